"""Writes a scenario to start from: the paper's stations, or sites from a log of sessions and a tariff record."""

import json
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from evshare.data.file_format.logged_stations import (
    LoggedStation,
    StationPlan,
    least_rating_kw,
    logged_stations,
)
from evshare.data.model.local_time import time_zone
from evshare.data.model.session_table import Sessions
from evshare.data.synthetic.generator import synthetic_scenario
from evshare.errors import EvshareError, check_number
from evshare.files import write_text


def write_starter(path: Path) -> tuple[Path, Path]:
    """A commented scenario file at `path`, or in that folder, and four weeks of synthetic series beside it."""
    file, series_file = _free_files(path, "synthetic.csv")
    scenario = synthetic_scenario("paper", 2, weeks=4)
    columns = {
        "time": [scenario.time_of(t).isoformat() for t in range(scenario.slots)],
        "price": scenario.tariff.buy,
    }
    for name, station in zip(("depot", "car park"), scenario.stations, strict=True):
        columns |= {f"{name} demand (kW)": station.demand_kw, f"{name} pv (kW)": station.pv_kw}
    write_text(
        series_file, pd.DataFrame(columns).to_csv(index=False, float_format="%.4f", lineterminator="\n")
    )
    _write_template("starter.toml", file, series=series_file.name)
    return file, series_file


def write_site_starter(
    path: Path,
    sessions: Path | None = None,
    tariff: Path | None = None,
    site: Sequence[str] = (),
    all_sites: bool = False,
    timezone: str | None = None,
    charger_kw: float | None = None,
    group_limit_kw: float | None = None,
) -> tuple[list[Path], list[str]]:
    """The files that were written, with the scenario first, and notes on what was assumed.

    A synthetic file stands in for a log or a record that is None. `site` and `all_sites` are for `logged_stations`.
    """
    stand_ins = ["synthetic-sessions.csv"] * (sessions is None) + ["synthetic-tariff.json"] * (tariff is None)
    file, *others = _free_files(path, *stand_ins)
    if timezone is not None:
        time_zone(timezone)
    for flag, kw in (("--charger-kw", charger_kw), ("--group-limit-kw", group_limit_kw)):
        if kw is not None:
            check_number(flag, kw, 0, above=True)
    if timezone is None and (sessions or tariff):
        raise EvshareError(
            "A tariff and a log follow the site's clock. Add --timezone, such as America/Denver."
        )
    if sessions:
        plan = logged_stations(sessions, list(site), all_sites, timezone, charger_kw)
    elif site or all_sites:
        raise EvshareError("--site and --all-sites choose from a log. Add --sessions, or leave them out.")
    else:
        log = synthetic_scenario("workplace", 1, weeks=4).stations[0].vehicles.sessions  # type: ignore[union-attr]
        kw = charger_kw or least_rating_kw(log.energy_kwh, (log.departure_s - log.arrival_s) / 3600)
        plan = StationPlan([LoggedStation("site", None, kw)], None, [])
        write_text(sessions := others[0], _sessions_text(log))
    if not tariff:
        write_text(tariff := others[-1], _tariff_text())
    paths = {"sessions": _relative(sessions, file.parent), "tariff": _relative(tariff, file.parent)}
    given = {"timezone": timezone or "UTC", "group_limit_kw": group_limit_kw}
    _write_template("site_starter.toml", file, **given, **plan._asdict() | paths)
    return [file, *others], [*plan.notes, *[plan.rating_note()] * (charger_kw is None)]


def _free_files(path: Path, *endings: str) -> list[Path]:
    """The scenario file that `path` stands for, and one beside it for each ending. None of them may exist."""
    file = path if path.suffix.lower() == ".toml" else path / "scenario.toml"
    files = [file, *(file.with_name(f"{file.stem}-{ending}") for ending in endings)]
    for existing in filter(Path.exists, files):
        raise EvshareError(f"{existing} exists, and would be overwritten. Give another name.")
    return files


def _write_template(name: str, file: Path, **values: Any) -> None:
    """A Jinja template beside this module, for `file`. Its filter `toml` quotes text."""
    templates = Environment(
        loader=PackageLoader(__package__, "."),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=StrictUndefined,
    )
    templates.filters["toml"] = partial(json.dumps, ensure_ascii=False)
    write_text(file, templates.get_template(name).render(values, file=file.name))


def _relative(file: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return file.resolve().as_posix()


def _sessions_text(log: Sessions) -> str:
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
