"""Lower bounds on a model's optimum, from prices on its rows.

Every variable has finite bounds, so with the rows priced into the objective each variable has a best value in closed
form. The total is a lower bound for any prices, however they were found, if those of inequalities are not negative.
"""

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import compiled
from evshare.planning.solver import Standard


def dual_value(form: Standard, prices: Floats) -> float:
    prices = np.where(form.equal, prices, np.maximum(prices, 0))
    slope = form.cost + form.matrix.T @ prices
    best = np.divide(-slope, 2 * form.square, out=np.where(slope > 0, -np.inf, np.inf), where=form.square > 0)
    best = np.clip(best, form.low, form.high)
    return float(best @ (slope + form.square * best) - prices @ form.right)


def polished(form: Standard, prices: Floats, sweeps: int = 3) -> Floats:
    """Moves each price in turn to its best value. A price just past the tariff, times a vast limit, ruins a bound."""
    prices, matrix = np.where(form.equal, prices, np.maximum(prices, 0)), form.matrix
    slope = form.cost + matrix.T @ prices
    rows = matrix.indptr, matrix.indices, matrix.data, form.right, form.equal
    for _ in range(sweeps):
        _sweep(*rows, form.low, form.high, form.square, slope, prices, 1e-9 * form.unit_price)
    return prices


@compiled
def _sweep(
    starts: Ints,
    columns: Ints,
    factors: Floats,
    right: Floats,
    equal: Flags,
    low: Floats,
    high: Floats,
    square: Floats,
    slope: Floats,
    prices: Floats,
    least_move: float,
) -> None:
    def excess(row: int, move: float) -> float:
        """The slope of the bound along this row's price."""
        total = -right[row]
        for k in range(starts[row], starts[row + 1]):
            j = columns[k]
            tilt = slope[j] + factors[k] * move
            if square[j] > 0:
                total += factors[k] * min(max(-tilt / (2 * square[j]), low[j]), high[j])
            else:
                total += factors[k] * (low[j] if tilt > 0 else high[j])
        return total

    for row in range(len(right)):
        sign = 1.0 if excess(row, 0.0) > 0 else -1.0
        most = 1e15 * least_move if equal[row] or sign > 0 else prices[row]
        near, far = 0.0, min(least_move, most)
        while near < most and sign * excess(row, sign * far) > 0:
            near, far = far, min(16 * far, most)
        for _ in range(40):
            if far - near <= least_move:
                break
            middle = (near + far) / 2
            near, far = (middle, far) if sign * excess(row, sign * middle) > 0 else (near, middle)
        prices[row] += sign * near
        for k in range(starts[row], starts[row + 1]):
            slope[columns[k]] += factors[k] * sign * near
