"""Writes a scenario to start from: the paper's stations, or sites from a log of sessions and a tariff record."""

import json
import os
import shlex
from collections.abc import Sequence
from datetime import date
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
from evshare.data.synthetic.generator import synthetic_scenario
from evshare.errors import EvshareError, check_number
from evshare.files import write_text

ENERGY = "energy (kWh)"
SYNTHETIC_SITES = ("campus", "laboratory", "office")
SYNTHETIC_END = pd.Timestamp("2024-03-01")  # of their log, which then holds two whole months


def next_command(file: Path, from_log: bool) -> str:
    """It gives a first answer: for a log, each site's monthly bills, with and without smart charging."""
    words = ["evshare", "compare", "--scenario", str(file)]
    if from_log:
        words += ["--policies", "uncontrolled,adaptive", "--episodes", "whole"]
        words += ["--out", str(file.with_name(f"{file.stem}-results"))]
    return shlex.join(words)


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
    _write_template("starter.toml", file, False, series=series_file.name)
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
    start: date | None = None,
    end: date | None = None,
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
    if start and end and start >= end:
        raise EvshareError(f"--end is the day after the last one, so it must be later than --start, {start}.")
    if timezone is None and (sessions or tariff):
        raise EvshareError(
            "A tariff and a log follow the site's clock. Add --timezone, such as America/Denver."
        )
    if sessions:
        plan = logged_stations(sessions, list(site), all_sites, timezone, charger_kw)
    elif site:
        raise EvshareError("--site chooses from a log. Add --sessions, or leave it out.")
    else:
        logs = _synthetic_logs(all_sites)
        stations = [
            LoggedStation(name, name if all_sites else None, charger_kw or _least_rating_kw(log))
            for name, log in logs.items()
        ]
        plan = StationPlan(stations, None, [])
        table = pd.concat(logs, names=["site", "row"]).sort_values("arrival").droplevel("row")
        write_text(sessions := others[0], table.to_csv(index=all_sites, lineterminator="\n"))
    if not tariff:
        write_text(tariff := others[-1], _tariff_text())
    paths = {"sessions": _relative(sessions, file.parent), "tariff": _relative(tariff, file.parent)}
    given = {"timezone": timezone or "UTC", "group_limit_kw": group_limit_kw, "start": start, "end": end}
    _write_template("site_starter.toml", file, True, **given, **plan._asdict() | paths)
    return [file, *others], [*plan.notes, *[plan.rating_note()] * (charger_kw is None)]


def _free_files(path: Path, *endings: str) -> list[Path]:
    """The scenario file that `path` stands for, and one beside it for each ending. None of them may exist."""
    file = path if path.suffix.lower() == ".toml" else path / "scenario.toml"
    files = [file, *(file.with_name(f"{file.stem}-{ending}") for ending in endings)]
    for existing in filter(Path.exists, files):
        raise EvshareError(f"{existing} exists, and would be overwritten. Give another name.")
    return files


def _write_template(name: str, file: Path, from_log: bool, **values: Any) -> None:
    """A Jinja template beside this module, for `file`. Its filter `toml` quotes text."""
    templates = Environment(
        loader=PackageLoader(__package__, "."),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=StrictUndefined,
    )
    templates.filters["toml"] = partial(json.dumps, ensure_ascii=False)
    command = next_command(Path(file.name), from_log)
    write_text(file, templates.get_template(name).render(values, file=file.name, command=command))


def _relative(file: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return file.resolve().as_posix()


def _synthetic_logs(several: bool) -> dict[str, pd.DataFrame]:
    """By site: two months at three car parks, or four weeks at one."""
    names, logs = SYNTHETIC_SITES if several else ("site",), {}
    stations = synthetic_scenario("workplace", len(names), weeks=9 if several else 4).stations
    for name, log in zip(names, (each.vehicles.sessions for each in stations if each.vehicles), strict=True):
        arrival, departure = (
            pd.to_datetime(each.round(), unit="s") for each in (log.arrival_s, log.departure_s)
        )
        table = pd.DataFrame({"arrival": arrival, "departure": departure, ENERGY: log.energy_kwh.round(2)})
        logs[name] = table[departure < SYNTHETIC_END]
    return logs


def _least_rating_kw(log: pd.DataFrame) -> float:
    hours = (log["departure"] - log["arrival"]).dt.total_seconds() / 3600
    return least_rating_kw(log[ENERGY].to_numpy(), hours.to_numpy())


def _tariff_text() -> str:
    """In the layout of the Utility Rate Database: a period for each month and hour, and a price for each period."""
    record = {
        "name": "A synthetic time-of-use tariff",
        "energyratestructure": [[{"rate": 0.08, "unit": "kWh"}], [{"rate": 0.2, "unit": "kWh"}]],
        "energyweekdayschedule": [[int(16 <= hour < 21) for hour in range(24)]] * 12,
        "energyweekendschedule": [[0] * 24] * 12,
        "flatdemandstructure": [[{"rate": 15}]],
        "flatdemandmonths": [0] * 12,
        "fixedchargefirstmeter": 120,
        "fixedchargeunits": "$/month",
    }
    return (
        "{\n"
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
        + "\n}\n"
    )
