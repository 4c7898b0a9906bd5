"""The limits that stations share. They cut nothing: what a limit's worst row exceeds its room by has a price.

The stations pay it in proportion to their terms in that row, as far as those push it.
"""

from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing, inlined
from evshare.data.model.grid_rows import GridRows
from evshare.data.model.quantity import Cost, Input, Record
from evshare.envs.batch import ROW, Batch
from evshare.envs.devices.battery import CHARGE_KWH
from evshare.envs.devices.connection import GRID_KW, POWER_SCALE_KW, RATED_IMPORT_KWH
from evshare.envs.devices.vehicles import class_scale_kw
from evshare.envs.fields import REWARD, ROUNDING, SHARED, Groups, declare

ROOM_KW = declare("room_kw", Input(per="grid row"))
EXCESS_KWH = declare("excess_kwh", Record(per="station on a shared grid"))  # its share, over all limits
LIMIT_EXCESS_KWH = declare("limit_excess_kwh", Record(per="limit"))
EXCESS_COST = declare("excess", Cost(per="station on a shared grid"))
LIMIT, SIDE, PRICE, WEIGHTS = range(4)  # columns of `Batch.grid`; each station has one from WEIGHTS on


def groups(system: Any, by_station: bool) -> Groups:
    if not (grid := system.grid).rows:
        return {}
    shared = {"grid row": np.full(grid.rows, SHARED), "limit": np.full(len(grid.names), SHARED)}
    return shared | {"station on a shared grid": np.arange(system.stations)}


def table(grid: GridRows) -> Floats:
    """For `Batch.grid`. It is one array, since each array of a batch slows every step."""
    return np.ascontiguousarray(
        np.column_stack([grid.limit, grid.side, grid.excess_costs[grid.limit], grid.weights])
    )


def station_sizes_kw(system: Any) -> Floats:
    """A usual import, by each station's ratings alone."""
    devices_kw = system.params[:, CHARGE_KWH] / system.slot_hours + class_scale_kw(system)
    rated_kw = system.params[:, RATED_IMPORT_KWH] / system.slot_hours
    unknown_kw = np.where(np.isfinite(rated_kw), rated_kw / 2, POWER_SCALE_KW)
    return np.where(devices_kw > 0, np.minimum(devices_kw, rated_kw), unknown_kw)


def safe_room_kwh(room_kw: Floats, slot_hours: float) -> Floats:
    """What a controller aims for: a hair less, since observations and actions are float32."""
    return room_kw * (slot_hours * (1 - 3 * ROUNDING))


def room_scales_kw(system: Any) -> Floats:
    """[row]: a room is observed as x / (x + scale)."""
    scales_kw = abs(system.grid.weights) @ station_sizes_kw(system)
    return np.where(scales_kw > 0, scales_kw, POWER_SCALE_KW)


@borrowing
def settle(batch: Batch, live: range, records: Floats) -> None:
    grid, at, stations = batch.grid, batch.at, len(batch.params)
    for env in live:
        rooms_kw, imports_kw, exports_kw = batch.inputs[batch.cursor[env, ROW], at[ROOM_KW] :], 0.0, 0.0
        meters_kw = records[env, at[GRID_KW] :]
        for i in range(stations):
            records[env, at[EXCESS_KWH] + i] = records[env, at[EXCESS_COST] + i] = 0.0
            imports_kw += max(meters_kw[i], 0.0)
            exports_kw += max(-meters_kw[i], 0.0)
        worst, excess_kw = 0, 0.0
        for row in range(len(grid)):
            # No weight is above 1, so most rows need no sum.
            if (imports_kw if grid[row, SIDE] > 0 else exports_kw) - rooms_kw[row] > excess_kw:
                over_kw = -rooms_kw[row]
                for i in range(stations):
                    over_kw += grid[row, WEIGHTS + i] * meters_kw[i]
                if over_kw > excess_kw:
                    worst, excess_kw = row, over_kw
            if row + 1 == len(grid) or grid[row + 1, LIMIT] != grid[row, LIMIT]:
                kwh = excess_kw * batch.slot_hours
                records[env, at[LIMIT_EXCESS_KWH] + int(grid[row, LIMIT])] = kwh
                if kwh > 0:
                    _bill(batch, env, worst, kwh, records)
                excess_kw = 0.0


@inlined
def _bill(batch: Batch, env: int, row: int, excess_kwh: float, records: Floats) -> None:
    grid, at, pushing_kw = batch.grid, batch.at, 0.0
    for i in range(len(batch.params)):
        pushing_kw += max(grid[row, WEIGHTS + i] * records[env, at[GRID_KW] + i], 0.0)
    for i in range(len(batch.params)):
        kwh = excess_kwh * max(grid[row, WEIGHTS + i] * records[env, at[GRID_KW] + i], 0.0) / pushing_kw
        records[env, at[EXCESS_KWH] + i] += kwh
        records[env, at[EXCESS_COST] + i] += grid[row, PRICE] * kwh
    records[env, REWARD] -= grid[row, PRICE] * excess_kwh
