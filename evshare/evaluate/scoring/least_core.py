"""The bills that leave any group of stations least to gain by leaving, with ties broken as the nucleolus does.

Group S pays c(S) on its own, so under bills x it gains x(S) − c(S) by leaving. Each round solves

    min t   such that   x(S) − c(S) ≤ t   for each group whose bill is still open,

keeping the sum of all bills, and that of each group which an earlier round has fixed. No bill is capped at the
station's cost alone, since that could raise the largest gain where no bills are stable. So this is the prenucleolus.
"""

from collections.abc import Mapping

import numpy as np

from evshare.arrays import Floats
from evshare.errors import EvshareError
from evshare.evaluate.scoring.settlement import Coalition, nash_bills

TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
ROUNDING = 1e-9
CLEAR_DUAL = 1e-3  # of the largest


def least_core(stations: int, costs: Mapping[Coalition, float]) -> Floats:
    """`costs` has any groups, but each single station and all together: those keep every round bounded."""
    from scipy.linalg import null_space

    members = np.array([[i in group for i in range(stations)] for group in costs], float)
    alone = np.array([costs[frozenset({i})] for i in range(stations)])
    start = nash_bills(alone, costs[frozenset(range(stations))])
    # The solver's tolerances are absolute, so it sees only the gains under `start`, scaled to at most 1.
    gains = members @ start - np.array(list(costs.values()))
    scale = np.abs(gains).max() or 1.0
    gains, change = gains / scale, np.zeros(stations)
    free = null_space(np.ones((1, stations)))  # [station, direction in which the bills may still move]
    while free.shape[1]:
        slopes = members @ free
        is_open = np.abs(slopes).max(axis=1) > ROUNDING
        step, duals = _lower_the_largest((gains + members @ change)[is_open], slopes[is_open])
        change += free @ step
        # Only a positive dual shows that a group gains t in every optimum. The duals sum to 1, so each round fixes
        # a direction. A group that is missed, as its dual is degenerate or small, is fixed later at the same t.
        free = free @ null_space(slopes[is_open][duals >= CLEAR_DUAL * duals.max()], ROUNDING)
    return start + scale * change


def _lower_the_largest(gains: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """The step that minimises max(gains + slopes · step), and each group's dual."""
    from scipy.optimize import linprog  # slow to load

    rows = np.column_stack([slopes, -np.ones(len(gains))])
    only_t = np.eye(rows.shape[1])[-1]
    solved = linprog(only_t, rows, -gains, bounds=(None, None), method="highs-ds", options=TOLERANCES)
    if not solved.success:
        raise EvshareError(f'in finding the least core: {solved.message} bills="shapley" does without it.')
    return solved.x[:-1], -solved.ineqlin.marginals
