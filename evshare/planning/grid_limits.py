"""The shared grid in a program: Σ_i weight_i n_i − excess ≤ room, for each row, with one excess for each limit.

The plans and the market of a single slot both add it from here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data.model import limits
from evshare.data.model.grid_rows import GridRows
from evshare.planning.sparse_model import Model, Place

# Of what the limit's stations usually move: an excess is rare, so PDHG takes short steps in it.
EXCESS_SIZE = 0.2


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
    limits.check_limit(
        "weights of the shared grid in one program",
        int(can_bind.sum(axis=0) @ np.count_nonzero(weights, axis=1)),
        limits.PROGRAM_WEIGHTS,
        "Use shorter episodes (episode_days), fewer stations or fewer rated lines, or leave out this policy.",
    )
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
