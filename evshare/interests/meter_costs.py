"""The cost of a station's meter in each slot, as a program can take it: the convex hull of points on the true cost."""

from collections.abc import Callable

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.planning.response import MeterCosts

MOST_HALVINGS = 40  # in each slot
NARROWEST = 1e-4  # of the range: where a price jumps, halving would never end
DUST = 1e-10  # of the range, or of the costs: points that differ by less are one, or on one line


def meter_costs(cost_at: Callable[[Floats], Floats], kwh: Floats, tolerance: float) -> MeterCosts:
    """From [slot, point], which holds both ends and the kinks that are known.

    In each slot, the segment whose middle is furthest from the true cost is halved, until none is off by `tolerance`.
    """
    kwh, every = np.sort(kwh, axis=1), np.arange(len(kwh))
    costs = np.transpose([cost_at(each) for each in kwh.T])
    # Segments lie in the order in which they were made: [(left, middle, right), slot, segment].
    x = np.array([kwh[:, :-1], (kwh[:, :-1] + kwh[:, 1:]) / 2, kwh[:, 1:]])
    y = np.array([costs[:, :-1], np.transpose([cost_at(each) for each in x[1].T]), costs[:, 1:]])
    for _ in range(MOST_HALVINGS):
        errors = abs(y[1] - (y[0] + y[2]) / 2) * (x[2] - x[0] > NARROWEST * np.ptp(kwh, axis=1)[:, None])
        worst, is_off = errors.argmax(axis=1), errors.max(axis=1) > tolerance
        if not is_off.any():
            break
        (x0, x1, x2), (y0, y1, y2) = x[:, every, worst], y[:, every, worst]
        x1, y1 = np.where(is_off, x1, x2), np.where(is_off, y1, y2)  # elsewhere the new segment has no width
        left, right = (x0 + x1) / 2, (x1 + x2) / 2
        x[:, every, worst], y[:, every, worst] = (x0, left, x1), (y0, cost_at(left), y1)
        x, y = np.dstack([x, np.array([x1, right, x2])]), np.dstack([y, np.array([y1, cost_at(right), y2])])
    order = np.lexsort((x[2], x[0]))
    (left, _, right), (low, _, high) = (np.take_along_axis(each, order[None], 2) for each in (x, y))
    kwh, costs = np.column_stack([left[:, 0], right]), np.column_stack([low[:, 0], high])
    _keep_hull(kwh, costs)
    widths_kwh = np.diff(kwh)
    return MeterCosts(kwh, costs[:, 0], np.diff(costs) / np.where(widths_kwh > 0, widths_kwh, np.inf))


@compiled
def _keep_hull(kwh: Floats, costs: Floats) -> None:
    """Leave in each row the corners of its lower convex hull, with the last repeated. It is Andrew's monotone chain."""
    for t in range(len(kwh)):
        x, y, last = kwh[t], costs[t], 0
        near_kwh, near_cost = DUST * (x[-1] - x[0]), DUST * (abs(y[0]) + abs(y[-1]))
        for k in range(1, len(x)):
            if x[k] - x[last] > near_kwh:
                while last:
                    share = (x[last] - x[last - 1]) / (x[k] - x[last - 1])
                    if y[last] < y[last - 1] + share * (y[k] - y[last - 1]) - near_cost:
                        break
                    last -= 1
                last += 1
                x[last], y[last] = x[k], y[k]
        for k in range(last + 1, len(x)):
            x[k], y[k] = x[last], y[last]
