"""The shared grid in a program: Σ_i weight_i n_i − excess ≤ room, for each row, with one excess for each limit.

The plans and the market of a single slot both add it from here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import compiled
from evshare.data.model.grid_rows import GridRows
from evshare.envs import System
from evshare.envs.devices.connection import RATED_EXPORT_KWH, RATED_IMPORT_KWH
from evshare.planning.sparse_model import Model, Place

EXCESS_SIZE = (
    0.2  # of what the limit's stations usually move: an excess is rare, so PDHG takes short steps in it
)


class Rooms(NamedTuple):
    """A plan holds only the rows that can matter."""

    rows: Ints  # of the grid, in order
    kwh: Floats  # [step, row], perhaps with a first axis of futures; infinite where a limit does not apply


class Added(NamedTuple):
    rows: Ints  # of the model, for the true entries of `can_bind`
    can_bind: Flags  # [step, row of `Rooms`]

    def prices(self, by_model_row: Floats) -> Floats:
        """[step, row of `Rooms`]: what a kWh more of room would save."""
        found = np.zeros(self.can_bind.shape)
        found[self.can_bind] = np.maximum(by_model_row[self.rows], 0)
        return found


def add_limits(
    model: Model,
    at: Place,
    grid: GridRows,
    rooms: Rooms,
    meters: Sequence[tuple[Ints, float]],
    range_kwh: tuple[Floats, Floats],
) -> Added:
    """A meter is the sum of `meters`, each [step, station] variables with their sign. It lies within `range_kwh`."""
    weights, limit = grid.weights[rooms.rows], grid.limit[rooms.rows]
    low, high = range_kwh
    most_kwh = high @ np.maximum(weights, 0).T + low @ np.minimum(weights, 0).T
    can_bind = np.array(rooms.kwh, ndmin=3).min(axis=0) < most_kwh
    step, row = np.nonzero(can_bind)
    by_step = at.only(np.s_[:, 0])
    below = model.rows(
        by_step.only(step)._replace(owner=rooms.rows[row]), rooms.kwh[..., step, row], equal=False
    )
    term, i = np.nonzero(weights[row])
    for variables, sign in meters:
        model.add(below[term], variables[step[term], i], sign * weights[row[term], i])

    _, first, own = np.unique(step * len(grid.names) + limit[row], return_index=True, return_inverse=True)
    each = by_step.only(step[first])._replace(owner=limit[row[first]])
    if np.ndim(at.size_kwh):
        each = each._replace(size_kwh=EXCESS_SIZE * (at.size_kwh @ abs(weights.T))[step[first], row[first]])
    most_excess_kwh = np.maximum.reduceat(most_kwh[step, row], first)
    excess = model.variables(each, 0, most_excess_kwh, grid.excess_costs[each.owner])
    model.add(below, excess[own], -1)
    model.output("limit_excess_kwh", excess, where=(step[first], each.owner))
    return Added(below, can_bind)


def needed_rows(system: System, room_kw: Floats, slack: float = 0.0) -> Ints:
    """Those that can set their limit's excess, at any of the [sample, row] rooms and within the connections' limits.

    Most buses of a feeder cannot, as a bus further out falls first. With `slack`, a row is also left out if it can
    pass another only by that share of what its stations may draw.
    """
    grid, most_kw = system.grid, system.params[:, [RATED_EXPORT_KWH, RATED_IMPORT_KWH]].T / system.slot_hours
    low, high = np.minimum(most_kw, 1e30) * [[-1], [1]]
    order = np.lexsort((np.minimum(room_kw, 1e30).mean(axis=0), grid.side, grid.limit))
    groups = (2 * grid.limit + (grid.side > 0))[order]
    by_row = np.ascontiguousarray(room_kw.T[order])
    return np.sort(order[_undominated(grid.weights[order], groups, by_row, low, high, slack)])


@compiled
def _undominated(
    weights: Floats, groups: Ints, room: Floats, low: Floats, high: Floats, slack: float
) -> Flags:
    """Row b covers row a if (w_a − w_b) · n ≤ room_a − room_b for all n, wherever a can bind. Tight rows come first."""
    is_kept, kept, count = np.zeros(len(weights), np.bool_), np.empty(len(weights), np.int64), 0
    for a in range(len(weights)):
        if a and groups[a] != groups[a - 1]:
            count = 0
        most = 0.0
        for i in range(len(low)):
            most += max(weights[a, i] * low[i], weights[a, i] * high[i])
        is_open = room[a] < most  # by sample: it can bind, and no row covers it yet
        for b in kept[:count][::-1]:
            if not is_open.any():
                break
            gap = -slack * most
            for i in range(len(low)):
                gap += max(
                    (weights[a, i] - weights[b, i]) * low[i], (weights[a, i] - weights[b, i]) * high[i]
                )
            for sample in range(len(is_open)):
                is_open[sample] &= gap > room[a, sample] - room[b, sample]
        if is_open.any():
            is_kept[a], kept[count] = True, a
            count += 1
    return is_kept
