"""Each station's part of the rooms of a shared grid, as limits of its own. If all keep to theirs, there is no excess.

    part = the least, over the rows that cover the station, of  room × its need / Σ weight × need

A station's need depends on no action, so neither does its part. It is known up to the present slot.
"""

from dataclasses import replace

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data import Limit, Scenario
from evshare.data.model.grid_rows import EXPORT, IMPORT, SIDE_NAMES
from evshare.data.model.limits import POWER_KW
from evshare.data.model.shared_grid import KEYS
from evshare.envs.observed_forecasts import side_rows
from evshare.envs.own_devices import range_kw

CHUNK_VALUES = 1 << 22  # slots × rows at a time


def own_limits(scenario: Scenario) -> list[list[Limit]]:
    """For each station, one for each side of each limit that covers it."""
    grid, found = scenario.grid.rows, [list[Limit]() for _ in scenario.stations]
    needs_kw = _needs_kw(scenario) if grid.rows else {}
    for rows in side_rows(grid):
        k, side = grid.limit[rows[0]], grid.side[rows[0]]
        name, cost = f"{grid.names[k]} {SIDE_NAMES[side]}s", float(grid.excess_costs[k])
        parts_kw = _parts_kw(scenario, rows, needs_kw[side])
        for i, part_kw in parts_kw.items():
            limit = Limit(name, import_kw=0.0)  # for a feeder, whose rooms follow from its load alone
            even_kw: Floats | float = 0.0
            if k < len(scenario.limits):  # an even part of the limit itself keeps its times and its notice
                limit = scenario.limits[k]
                even_kw = getattr(limit, KEYS[side]) / len(parts_kw)
            sides = dict.fromkeys(KEYS.values()) | {
                KEYS[side]: even_kw,
                "background": side * (even_kw - part_kw),
            }
            found[i].append(replace(limit, name=name, stations=None, excess_cost=cost, **sides))  # type: ignore[arg-type]
    return found


def _parts_kw(scenario: Scenario, rows: Ints, needs_kw: Floats) -> dict[int, Floats]:
    """By station, in each slot, whether the limit applies then or not."""
    grid, weights = scenario.grid, abs(scenario.grid.rows.weights[rows])
    coverings, kind = np.unique(weights.T > 0, axis=0, return_inverse=True)
    factors, step = np.empty((scenario.slots, len(coverings))), max(CHUNK_VALUES // len(rows), 1)
    for first in range(0, scenario.slots, step):
        series = grid.series(first, stop := min(first + step, scenario.slots))
        room_kw = grid.rooms_at_kw(series, np.ones((len(series), len(grid.rows.names)), bool), rows)
        by_row = room_kw / (needs_kw[first:stop] @ weights.T)
        factors[first:stop].T[:] = [by_row[:, covers].min(axis=1, initial=np.inf) for covers in coverings]
    covered = np.flatnonzero(weights.any(axis=0)).tolist()
    return {i: np.minimum(factors[:, kind.ravel()[i]] * needs_kw[:, i], POWER_KW) for i in covered}


def _needs_kw(scenario: Scenario) -> dict[int, Floats]:
    """By side, as [slot, station]: its net load or spare PV, with its vehicles spread evenly over their stated stays.

    To that come its own devices' ratings, and the power that would cycle its battery once a day.
    """
    window, stays, hours = scenario.window(0, scenario.slots), scenario.stays, scenario.slot_hours
    stated_stop, stated_kwh = (
        (stays.stop, stays.kwh) if stays.stated_stop is None else (stays.stated_stop, stays.stated_kwh)
    )
    even_kwh = stated_kwh / (stated_stop - stays.first)
    changes_kwh = np.zeros((scenario.slots + 1, len(scenario.stations)))
    for slots, sign in ((stays.first, 1), (stays.stop, -1)):
        np.add.at(changes_kwh, (slots.clip(0, scenario.slots), stays.station), sign * even_kwh)
    load_kw = (window.demand_kwh - window.pv_kwh + changes_kwh.cumsum(axis=0)[:-1]) / hours
    spare_kw = np.zeros((2, len(scenario.stations)))  # to give, and to take
    for i, station in enumerate(scenario.stations):
        spare_kw[:, i] += sum(np.abs(range_kw(device)) for device in station.devices)
        if battery := station.battery:
            spare_kw[:, i] += (battery.max_kwh - battery.min_kwh) / 12
    spare_kw += 1e-6  # so that stations that need nothing share evenly
    return {EXPORT: np.maximum(-load_kw, 0) + spare_kw[0], IMPORT: np.maximum(load_kw, 0) + spare_kw[1]}
