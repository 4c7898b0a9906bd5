"""The cost of a station's meter in each slot, as a program can take it: the convex hull of points on the true cost."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import isotonic_regression

from evshare.arrays import Floats
from evshare.planning.response import MeterCosts

MOST_HALVINGS = 40  # in each slot
STRAIGHT = 1e-9  # of the steepest slope: segments that differ by less are one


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
        errors = abs(y[1] - (y[0] + y[2]) / 2)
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
    return _hull(np.column_stack([left[:, 0], right]), np.column_stack([low[:, 0], high]))


def _hull(kwh: Floats, costs: Floats) -> MeterCosts:
    """The slopes of the greatest convex function below some points are the isotonic regression of theirs."""
    points_kwh, slopes = np.repeat(kwh[:, -1:], kwh.shape[1], axis=1), np.zeros((len(kwh), kwh.shape[1] - 1))
    for t, (x, y) in enumerate(zip(kwh, costs, strict=True)):
        is_new = np.diff(x, prepend=-np.inf) > STRAIGHT * (x[-1] - x[0])
        if len(x := x[is_new]) > 1:
            rising = isotonic_regression(np.diff(y[is_new]) / np.diff(x), weights=np.diff(x)).x
            starts = np.flatnonzero(np.diff(rising, prepend=-np.inf) > STRAIGHT * abs(rising).max())
            points_kwh[t, : len(starts)], slopes[t, : len(starts)] = x[starts], rising[starts]
    return MeterCosts(points_kwh, costs[:, 0], slopes)
