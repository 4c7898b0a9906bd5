"""Tables and trajectories as CSV."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from pyarrow import Table, csv

from evshare.envs.dynamics import LINK_FIELDS
from evshare.envs.fields import RECORD
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.real_audit import charging_kw
from evshare.evaluate.scoring.run import Run
from evshare.files import atomic


def as_text(cell: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table without its index."""
    table = table.rename(columns=as_text)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].astype("category").map(as_text)
    with atomic(path) as scratch:
        # Faster than pandas, which matters for trajectories of hundreds of megabytes.
        csv.write_csv(Table.from_pandas(table.round(9), preserve_index=False), scratch)


def write_tables(result: Comparison, folder: Path) -> None:
    for name, table in (
        ("summary", result.summary),
        ("episodes", result.by_episode),
        ("stations", result.by_station),
        ("bills", result.bills),
    ):
        if table is not None:
            write_csv(table.reset_index(), folder / f"{name}.csv")
    for run in result.runs:
        # The number keeps apart labels that differ only in characters that a file name cannot hold.
        slug = re.sub(r"[^\w.=-]+", "_", run.label, flags=re.ASCII)[:60]
        stem = f"{result.policies.index(run.label) + 1}-{slug}-episode{run.episode}-seed{run.seed}"
        for part, table in _trajectory_tables(result, run).items():
            write_csv(table, folder / "trajectories" / f"{stem}-{part}.csv")


def _trajectory_tables(result: Comparison, run: Run) -> dict[str, pd.DataFrame]:
    scenario, played = result.scenario, run.trajectory()
    window, slots = scenario.episode_window(run.episode), scenario.episode_slots
    times = np.array([scenario.time_of(run.episode * slots + t).isoformat() for t in range(slots)], object)

    slot, station = np.indices(played.stored_kwh.shape).reshape(2, -1)
    columns = {"time": times[slot], "slot": slot, "station": np.array(scenario.names, object)[station]}
    columns |= {"buy_price": window.buy[slot], "sell_price": window.sell[slot]}
    for key in ("pv", "demand", "flexible"):
        columns[f"{key}_kw"] = getattr(window, f"{key}_kwh").ravel() / scenario.slot_hours
    arrays = played._asdict()
    for field in RECORD:
        if field.per.startswith("station") and field.name in arrays:
            columns[field.name] = arrays[field.name].ravel()
    if played.vehicle_kw is not None:
        columns["vehicle_kw"] = charging_kw(result.system, played).ravel()
    columns |= {
        f"{name}_cost": played.station_costs[:, k].ravel() for k, name in enumerate(result.system.components)
    }

    slot, link = np.nonzero(played.requested_flow_kw)  # most links of a large community are idle
    ends = np.array([(each.first, each.second) for each in scenario.links], object).reshape(-1, 2)
    flows = {"time": times[slot], "slot": slot, "first": ends[link, 0], "second": ends[link, 1]}
    flows |= {key: getattr(played, key)[slot, link] for key in LINK_FIELDS}
    tables = {"stations": pd.DataFrame(columns), "links": pd.DataFrame(flows)}
    if played.vehicle_kw is not None:
        slot, charger = np.nonzero(played.vehicle_kw)
        names = np.array(scenario.names, object)[result.system.charger_stations[charger]]
        places = {"time": times[slot], "slot": slot, "station": names, "charger": charger}
        tables["chargers"] = pd.DataFrame(places | {"vehicle_kw": played.vehicle_kw[slot, charger]})
    return tables
