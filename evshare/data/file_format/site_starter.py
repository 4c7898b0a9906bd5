"""Writes a scenario for one site, from a log of charging sessions and a tariff record."""

import json
import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from evshare.data.file_format.starter import free_files, from_template
from evshare.data.model.local_time import time_zone
from evshare.data.model.session_table import Sessions
from evshare.data.reading.visits import read_visits
from evshare.data.synthetic.generator import synthetic_scenario
from evshare.errors import EvshareError, check_number
from evshare.files import write_text

RATINGS_KW = (3.7, 7.4, 11.0, 22.0, 50.0, 150.0, 350.0)  # of common chargers
SERVED_SHARE = 0.99  # of the logged energy: the rest may be slips in the log


class SiteStart(NamedTuple):
    """What the user gave. A synthetic file stands in for a log or a record that is None."""

    sessions: Path | None = None
    tariff: Path | None = None
    site: str | None = None
    timezone: str | None = None
    charger_kw: float | None = None


def write_site_starter(path: Path, given: SiteStart) -> tuple[list[Path], list[str]]:
    """The files that were written, with the scenario first, and notes on what was assumed."""
    stand_ins = {"sessions": "synthetic-sessions.csv", "tariff": "synthetic-tariff.json"}
    stand_ins = {key: ending for key, ending in stand_ins.items() if getattr(given, key) is None}
    file, *others = free_files(path, *stand_ins.values())
    files = {"sessions": given.sessions, "tariff": given.tariff} | dict(zip(stand_ins, others, strict=True))
    zone, charger_kw, notes = given.timezone, given.charger_kw, []
    if zone is not None:
        time_zone(zone)
    if charger_kw is not None:
        check_number("--charger-kw", charger_kw, 0, above=True)
    if zone is None and len(stand_ins) < 2:
        raise EvshareError(
            "A tariff and a log follow the site's clock. Add --timezone, such as America/Denver."
        )
    if given.site and not given.sessions:
        raise EvshareError("--site chooses from a log. Add --sessions, or leave it out.")
    if charger_kw is None:
        charger_kw = _least_rating_kw(_logged(given) if given.sessions else _synthetic_sessions())
        notes.append(
            f"charger_kw is {charger_kw:g}, the lowest common rating that delivers {SERVED_SHARE:.0%} of the logged "
            "energy within the stays. Correct it if your chargers differ."
        )
    for key, make in (("sessions", _sessions_text), ("tariff", _tariff_text)):
        if key in stand_ins:
            write_text(files[key], make())  # type: ignore[arg-type]
    values = {f'"{key.upper()}_FILE"': _relative(each, file.parent) for key, each in files.items() if each}
    values |= {'"TIMEZONE"': zone or "UTC", '"SITE"': given.site or "NAME"}
    text = from_template("site_starter.toml", file, values).replace('"CHARGER_KW"', f"{charger_kw:g}")
    write_text(file, text.replace("# site = ", "site = ") if given.site else text)
    return [file, *others], notes


def _logged(given: SiteStart) -> Sessions:
    assert given.sessions
    try:
        return read_visits(given.sessions, given.site, skip_backwards=True, timezone=given.timezone)
    except EvshareError as error:
        raise EvshareError(
            f"{error}\nTo write the scenario anyway, and set the log's options in it, add --charger-kw."
        ) from None


def _least_rating_kw(log: Sessions) -> float:
    hours = (log.departure_s - log.arrival_s) / 3600
    enough = (
        kw
        for kw in RATINGS_KW
        if np.minimum(log.energy_kwh, kw * hours).sum() >= SERVED_SHARE * log.energy_kwh.sum()
    )
    return next(enough, RATINGS_KW[-1])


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
