"""A trajectory as named columns, beside the inputs of its slots."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data import Scenario
from evshare.data.model.grid_rows import SIDE_NAMES
from evshare.data.model.quantity import Record
from evshare.data.model.scenario import Window
from evshare.envs import System
from evshare.envs.dynamics import LINK_FIELDS
from evshare.envs.own_devices import device_inputs


def station_columns(system: System, window: Window, played: Mapping[str, Floats]) -> dict[str, Floats]:
    """By name, [slot, station]. `played` holds a trajectory's arrays."""
    columns = {
        f"{key}_kw": getattr(window, f"{key}_kwh") / system.slot_hours for key in ("pv", "demand", "flexible")
    }
    columns |= {
        f.name: played[f.name]
        for f in system.fields(Record)
        if f.per.startswith("station") and f.name in played
    }
    if "vehicle_kw" in played:
        columns["vehicle_kw"] = system.station_sums(played["vehicle_kw"])
    return columns | {
        f"{name}_cost": played["station_costs"][:, k] for k, name in enumerate(system.components)
    }


def price_columns(scenario: Scenario, first: int, window: Window) -> dict[str, Floats]:
    """By name, [slot]; or [slot, station], for prices of tariffs that differ."""
    columns = {"buy_price": window.buy, "sell_price": window.sell}
    agreed = scenario.agreed_prices(first, first + len(window.buy))
    return columns if agreed is None else columns | {"agreed_price": agreed}


def limit_columns(scenario: Scenario, first: int, played: Mapping[str, Floats]) -> dict[str, Floats]:
    """By name, [slot, limit]. A room is infinite where nothing limits that side, or at that time.

    The limit on voltages has a load and a room for each bus, so those are NaN here.
    """
    grid, excess_kwh = scenario.grid, played["limit_excess_kwh"]
    stop, plain = first + len(excess_kwh), np.flatnonzero(grid.rows.bus < 0)
    rows, columns = grid.rows.only(plain), {"limit_load_kw": np.full(excess_kwh.shape, np.nan)}
    columns["limit_load_kw"][:, rows.limit] = rows.side * (played["grid_kw"] @ rows.weights.T)
    room_kw = grid.rooms_kw(first, stop, plain)
    for side, name in SIDE_NAMES.items():
        columns[f"{name}_room_kw"] = kw = np.inf + columns["limit_load_kw"]
        kw[:, rows.limit[rows.side == side]] = room_kw[:, rows.side == side]
    return columns | {"limit_excess_kwh": excess_kwh}


def frame_of(scenario: Scenario, episode: int, played: Mapping[str, Floats]) -> pd.DataFrame:
    system, first = System.of(scenario), episode * scenario.episode_slots
    window = scenario.window(first, stop := first + len(played["grid_kw"]))
    blocks: dict[str, tuple[Floats, Sequence[str]]] = {
        key: (prices, system.names if prices.ndim > 1 else [""])
        for key, prices in price_columns(scenario, first, window).items()
    }
    blocks |= {key: (values, system.names) for key, values in station_columns(system, window, played).items()}
    blocks |= {key: (values, system.names) for key, values in device_inputs(scenario, first, stop).items()}
    if played["flow_kw"].size:
        links = [f"{buyer} from {seller}" for buyer, seller in system.link_names]
        blocks |= {key: (played[key], links) for key in LINK_FIELDS}
    if "vehicle_kw" in played:
        counts = zip(system.names, scenario.chargers, strict=True)
        blocks["charger_kw"] = (
            played["vehicle_kw"],
            [f"{name}[{k}]" for name, count in counts for k in range(count)],
        )
    if system.grid.rows:
        blocks |= {
            key: (each, system.grid.names) for key, each in limit_columns(scenario, first, played).items()
        }
    names = [(key, member) for key, (_, members) in blocks.items() for member in members]
    # Levels in this order, and not alphabetical, so that pandas takes the columns as sorted.
    levels = [list(dict.fromkeys(level)) for level in zip(*names, strict=True)]
    codes = [
        pd.Index(level).get_indexer(labels)
        for level, labels in zip(levels, zip(*names, strict=True), strict=True)
    ]
    columns = pd.MultiIndex(levels, codes, names=["quantity", "member"])
    return pd.DataFrame(
        np.column_stack([values for values, _ in blocks.values()]), scenario.times(first, stop), columns
    )
