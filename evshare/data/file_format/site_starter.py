"""Writes a scenario for some sites, from a log of charging sessions and a tariff record."""

import json
import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from evshare.data.file_format.logged_stations import (
    SERVED_SHARE,
    LoggedStation,
    StationPlan,
    least_rating_kw,
    logged_stations,
)
from evshare.data.file_format.starter import free_files, from_template
from evshare.data.model.local_time import time_zone
from evshare.data.model.session_table import Sessions
from evshare.data.synthetic.generator import synthetic_scenario
from evshare.errors import EvshareError, check_number
from evshare.files import write_text


class SiteStart(NamedTuple):
    """What the user gave. A synthetic file stands in for a log or a record that is None."""

    sessions: Path | None = None
    tariff: Path | None = None
    site: str | Sequence[str] | None = None  # a station for each name or glob
    timezone: str | None = None
    charger_kw: float | None = None
    all_sites: bool = False  # a station for each site that is chosen


def write_site_starter(path: Path, given: SiteStart) -> tuple[list[Path], list[str]]:
    """The files that were written, with the scenario first, and notes on what was assumed."""
    stand_ins = {"sessions": "synthetic-sessions.csv", "tariff": "synthetic-tariff.json"}
    stand_ins = {key: ending for key, ending in stand_ins.items() if getattr(given, key) is None}
    file, *others = free_files(path, *stand_ins.values())
    files = {"sessions": given.sessions, "tariff": given.tariff} | dict(zip(stand_ins, others, strict=True))
    if given.timezone is not None:
        time_zone(given.timezone)
    if given.charger_kw is not None:
        check_number("--charger-kw", given.charger_kw, 0, above=True)
    if given.timezone is None and len(stand_ins) < 2:
        raise EvshareError(
            "A tariff and a log follow the site's clock. Add --timezone, such as America/Denver."
        )
    patterns = [given.site] if isinstance(given.site, str) else list(given.site or ())
    if (patterns or given.all_sites) and not given.sessions:
        raise EvshareError("--site and --all-sites choose from a log. Add --sessions, or leave them out.")
    if given.sessions:
        plan = logged_stations(given.sessions, patterns, given.all_sites, given.timezone, given.charger_kw)
    else:
        log = _synthetic_sessions()
        kw = given.charger_kw or least_rating_kw(log.energy_kwh, (log.departure_s - log.arrival_s) / 3600)
        plan = StationPlan([LoggedStation("site", None, kw)], None, [])
    for key, make in (("sessions", _sessions_text), ("tariff", _tariff_text)):
        if key in stand_ins:
            write_text(files[key], make())  # type: ignore[arg-type]
    paths = {key: _relative(each, file.parent) for key, each in files.items() if each}
    keys = plan._asdict() | paths | {"timezone": given.timezone or "UTC"}
    write_text(file, from_template("site_starter.toml", file, keys))
    return [file, *others], [*plan.notes, *[_rating_note(plan)] * (given.charger_kw is None)]


def _rating_note(plan: StationPlan) -> str:
    ratings = [f"{each.charger_kw:g} at {each.name}" for each in plan.stations]
    if len({each.charger_kw for each in plan.stations}) == 1:
        ratings = [f"{plan.stations[0].charger_kw:g}"]
    return (
        f"charger_kw is {', '.join(ratings)}, the lowest common rating that delivers {SERVED_SHARE:.0%} of the logged "
        f"energy within the {'charging times' if plan.charging_time_column else 'stays'}. Correct it if your chargers "
        "differ."
    )


def _relative(file: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return file.resolve().as_posix()


@cache
def _synthetic_sessions() -> Sessions:
    vehicles = synthetic_scenario("workplace", 1, weeks=4).stations[0].vehicles
    assert vehicles
    return vehicles.sessions


def _sessions_text() -> str:
    log = _synthetic_sessions()
    arrival, departure = (
        pd.to_datetime(times_s.round(), unit="s") for times_s in (log.arrival_s, log.departure_s)
    )
    table = pd.DataFrame(
        {"arrival": arrival, "departure": departure, "energy (kWh)": log.energy_kwh.round(2)}
    )
    return table.sort_values("arrival").to_csv(index=False, lineterminator="\n")


def _tariff_text() -> str:
    """In the layout of the Utility Rate Database: a period for each month and hour, and a price for each period."""
    record = {
        "name": "A synthetic time-of-use tariff",
        "energyratestructure": [[{"rate": 0.08, "unit": "kWh"}], [{"rate": 0.2, "unit": "kWh"}]],
        "energyweekdayschedule": [[int(16 <= hour < 21) for hour in range(24)]] * 12,
        "energyweekendschedule": [[0] * 24] * 12,
        "flatdemandstructure": [[{"rate": 15}]],
        "flatdemandmonths": [0] * 12,
    }
    return (
        "{\n"
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
        + "\n}\n"
    )
