"""Variants that a suffix on a scenario's name asks for: `paper+2h` is `paper` with batteries that fill in two hours."""

import os
import re
from dataclasses import replace
from typing import Any

from evshare.data.model.parts import Battery
from evshare.data.model.scenario import Scenario
from evshare.errors import EvshareError, check_number


def split_hours(given: Any) -> tuple[Any, float | None]:
    """The scenario before a suffix such as "+2h", and its hours. A file that really has such a name has no suffix."""
    match = isinstance(given, str | os.PathLike) and re.fullmatch(r"(.+)\+(\d*\.?\d+)h", os.fspath(given))
    if not match or os.path.isfile(match[0]):
        return given, None
    return match[1], check_number(f"The hours in {match[0]!r}", float(match[2]), 0, above=True)


def filling_in(scenario: Scenario, hours: float) -> Scenario:
    """Each battery charges and discharges at `max_kwh` / `hours`."""
    if not any(station.battery for station in scenario.stations):
        raise EvshareError(f"{scenario.name} has no battery for +{hours:g}h to change. Leave the suffix out.")

    def changed(battery: Battery) -> Battery:
        return replace(battery, charge_kw=battery.max_kwh / hours, discharge_kw=battery.max_kwh / hours)

    return replace(
        scenario,
        stations=[
            replace(each, battery=each.battery and changed(each.battery)) for each in scenario.stations
        ],
        name=f"{scenario.name}+{hours:g}h",
        notes=[*scenario.notes, f"Each battery's power, in kW, is its max_kwh / {hours:g}."],
    )
