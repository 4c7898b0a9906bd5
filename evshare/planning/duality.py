"""Lower bounds on a model's optimum, from prices on its rows.

Every variable has finite bounds, so with the rows priced into the objective each variable has a best value in closed
form. The total is a lower bound for any prices, however they were found, if those of inequalities are not negative.
"""

import numpy as np
from scipy import sparse

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.planning.pdhg import Columns, Rows


def dual_value(columns: Columns, rows: Rows, prices: Floats) -> float:
    prices, square = np.maximum(prices, rows.floor), columns.square
    slope = _slopes(columns, prices)
    best = np.divide(-slope, 2 * square, out=np.where(slope > 0, -np.inf, np.inf), where=square > 0)
    best = np.clip(best, columns.low, columns.high)
    return float(best @ (slope + square * best) - prices @ rows.right)


def polished(columns: Columns, rows: Rows, prices: Floats, least_move: float, sweeps: int = 3) -> Floats:
    """Moves each price in turn to its best value. A price just past the tariff, times a vast limit, ruins a bound."""
    prices = np.maximum(prices, rows.floor)
    slope = _slopes(columns, prices)
    for _ in range(sweeps):
        _sweep(columns, rows, slope, prices, least_move)
    return prices


def _slopes(columns: Columns, prices: Floats) -> Floats:
    """cost + Aᵀ y"""
    return columns.cost + sparse.csr_matrix(columns.A[::-1], (len(columns.cost), len(prices))) @ prices


@compiled
def _sweep(variables: Columns, rows: Rows, slope: Floats, prices: Floats, least_move: float) -> None:
    (starts, columns, factors), right = rows.A, rows.right
    low, high, square = variables.low, variables.high, variables.square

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
        most = 1e15 * least_move if rows.floor[row] < 0 or sign > 0 else prices[row]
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
