"""What the optimum says of the shared grid: the stations' local prices, and the worth of more room."""

from functools import partial
from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data.model.grid_rows import EXPORT
from evshare.envs import System
from evshare.planning.case import Case, Plan
from evshare.planning.grid_screening import with_missed_rows
from evshare.planning.interior_point import solve_exactly
from evshare.planning.program import best_plan

MOST_SOLVES = 6
DUST = 1e-6  # of the bound: a smaller saving is the solver's error


class LimitValues(NamedTuple):
    """Of one episode. A limit has two sides: import, and then export."""

    local_prices: Floats  # [slot, station]: what one more kWh of demand there would cost the community
    per_kw: Floats  # [limit, side]: what 1 kW more in every slot would save; NaN without such a side
    is_exact: Flags  # [limit, side]: or else it would save at most that


def limit_values(
    system: System, case: Case, plan: Plan, margins_kw: Floats, solves_again: bool
) -> LimitValues:
    """`margins_kw` is [slot, row]. The prices of a limit's rows bound what a kW saves, as the optimum is convex in it.

    That bound can be far off where a row is met exactly, as an export limit of 0 is all night. So for the dearest
    limits the program is solved again with the kW.
    """
    assert case.rooms and plan.room_prices is not None
    grid, rows, hours = system.grid, case.rooms.rows, system.slot_hours
    gains_kwh = hours * np.clip(margins_kw[:, rows] + 1, 0, 1)  # other customers may take the kW first
    per_kw, column = np.full((len(grid.names), 2), np.nan), (grid.side == EXPORT).astype(int)
    per_kw[grid.limit, column] = 0.0
    np.add.at(per_kw, (grid.limit[rows], column[rows]), np.sum(plan.room_prices * gains_kwh, axis=0))
    dust, solve = DUST * abs(plan.objective), partial(best_plan, system, solver=solve_exactly)
    is_exact = ~(per_kw > dust)
    for place in np.argsort(-per_kw, axis=None)[: MOST_SOLVES * solves_again]:
        if not is_exact[limit := place // 2, side := place % 2]:
            more_kw = (grid.limit == limit) & (column == side)
            _, wider = with_missed_rows(system, case, np.maximum(margins_kw + more_kw, 0) * hours, solve)
            per_kw[limit, side] = plan.objective - wider.objective
            is_exact[limit, side] = True
    return LimitValues(plan.prices[0], np.where(per_kw <= dust, 0.0, per_kw), is_exact)
