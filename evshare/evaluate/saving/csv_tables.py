"""Tables and trajectories as CSV."""

import json
import re
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import Table, array, csv

from evshare.arrays import Ints
from evshare.data.model.scenario import Scenario, Window
from evshare.envs.dynamics import LINK_FIELDS
from evshare.envs.own_devices import device_inputs
from evshare.evaluate.playing.frames import limit_columns, price_columns, station_columns
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.run import Run
from evshare.files import atomic

GRID_FILES = ("limit_excess.csv", "limit_values.csv", "local_prices.csv")
GROUP_FILES = ("group_costs.csv", "stability.csv")
TABLE_FILES = (
    "summary.csv",
    "episodes.csv",
    "stations.csv",
    "bills.csv",
    "months.csv",
    *GRID_FILES,
    *GROUP_FILES,
    "regret.csv",
    "statements.csv",
)
TRAJECTORIES = "trajectories"


def as_text(cell: object) -> object:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table without its index."""
    table = table.rename(columns=as_text)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].astype("category").map(as_text)
    _write(Table.from_pandas(table.round(9), preserve_index=False), path)


def _write(table: Table, path: Path) -> None:
    with atomic(path) as scratch:
        csv.write_csv(table, scratch)  # faster than pandas, which matters for hundreds of megabytes


def write_tables(result: Comparison, folder: Path) -> None:
    tables = [result.summary, result.by_episode, result.by_station, result.bills, result.by_month]
    tables += [result.by_limit, result.limit_values, _long_prices(result.local_prices)]
    tables += [
        _with_members_as_json(result.group_costs),
        _with_members_as_json(result.stability),
        result.regret,
        result.statements,
    ]
    for file, table in zip(TABLE_FILES, tables, strict=True):
        if table is not None:
            write_csv(table.reset_index(), folder / file)


def _with_members_as_json(table: pd.DataFrame | None) -> pd.DataFrame | None:
    if table is None:
        return None
    return table.assign(members=[json.dumps(members, ensure_ascii=False) for members in table["members"]])


def _long_prices(prices: pd.DataFrame | None) -> pd.DataFrame | None:
    """A row for each time and station, as in the trajectories, so that no station's name is taken for a heading."""
    if prices is None:
        return None
    rows = pd.MultiIndex.from_product([prices.index.map(pd.Timestamp.isoformat), prices.columns])
    return pd.DataFrame({"local_price": prices.to_numpy().ravel()}, rows)


def write_trajectories(result: Comparison, folder: Path) -> None:
    inputs = lru_cache(1)(partial(_inputs, result.scenario))
    for run in sorted(result.runs, key=lambda run: run.episode):
        # The number keeps apart labels that differ only in characters that a file name cannot hold.
        slug = re.sub(r"[^\w.=-]+", "_", run.label, flags=re.ASCII)[:60]
        stem = f"{result.policies.index(run.label) + 1}-{slug}-episode{run.episode}-seed{run.seed}"
        for part, columns in _trajectory_tables(result, run, *inputs(run.episode)).items():
            rounded = [each.round(9) if isinstance(each, np.ndarray) else each for each in columns.values()]
            table = Table.from_arrays(rounded, list(map(as_text, columns)))
            _write(table, folder / TRAJECTORIES / f"{stem}-{part}.csv")


def _inputs(scenario: Scenario, episode: int) -> tuple[Any, Window]:
    """The time of each slot as text, and what the slots bring."""
    slots = range(episode * scenario.episode_slots, (episode + 1) * scenario.episode_slots)
    return array([scenario.time_of(slot).isoformat() for slot in slots]), scenario.episode_window(episode)


def _trajectory_tables(result: Comparison, run: Run, times: Any, window: Window) -> dict[str, dict[str, Any]]:
    system, played = result.system, run.trajectory()
    names = array([str(as_text(name)) for name in system.names])

    def rows(slot: Ints, **stations: Ints) -> dict[str, Any]:
        return {"time": times.take(slot), "slot": slot} | {key: names.take(i) for key, i in stations.items()}

    slot, station = np.indices(played.stored_kwh.shape).reshape(2, -1)
    columns, arrays, first = rows(slot, station=station), played._asdict(), run.episode * system.episode_slots
    for key, prices in price_columns(result.scenario, first, window).items():
        columns[key] = prices[slot, station] if prices.ndim > 1 else prices[slot]
    inputs = device_inputs(result.scenario, first, first + system.episode_slots)
    columns |= {
        key: values.ravel() for key, values in (station_columns(system, window, arrays) | inputs).items()
    }

    slot, link = np.nonzero(played.requested_flow_kw)  # most links of a large community are idle
    flows = rows(slot, first=system.network.ends[link, 0], second=system.network.ends[link, 1])
    tables = {"stations": columns, "links": flows | {key: arrays[key][slot, link] for key in LINK_FIELDS}}
    if played.vehicle_kw is not None:
        slot, charger = np.nonzero(played.vehicle_kw)
        places = rows(slot, station=system.charger_stations[charger]) | {"charger": charger}
        tables["chargers"] = places | {"vehicle_kw": played.vehicle_kw[slot, charger]}
    if system.grid.rows:
        # A feeder can have a thousand rated lines, so it is listed only where it is exceeded.
        is_own = np.arange(len(system.grid.names)) < len(result.scenario.limits)
        slot, limit = np.nonzero(is_own | (played.limit_excess_kwh > 0))
        named = {"limit": array([str(as_text(name)) for name in system.grid.names]).take(limit)}
        values = limit_columns(result.scenario, first, arrays).items()
        tables["limits"] = rows(slot) | named | {key: each[slot, limit] for key, each in values}
    return tables
