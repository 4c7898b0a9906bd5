"""A first-order solver for models too large to factorise: PDHG with reflection, Halpern's anchor and restarts."""

import numpy as np
from scipy import sparse

from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing
from evshare.planning.duality import dual_value, polished
from evshare.planning.solver import Solution, Standard

STRIDE = 40  # steps between looks at whether to restart
WIDEST_SCALE = 300


class Descent:
    """Holds its place, so that a caller can go on until the answer is good enough."""

    def __init__(self, form: Standard) -> None:
        self._form, self.steps = form, 0
        span = (form.high - form.low) / form.unit_kwh
        # A variable with a wide range, such as stored energy, has far to go and gets long steps.
        scale = np.where(span > 1e-12, np.clip(span, 1, WIDEST_SCALE), 0)
        size = abs(form.matrix)
        largest = size.max(axis=1).toarray().ravel()
        weight = np.divide(1, largest, out=np.zeros(len(largest)), where=largest > 0)
        # Pock and Chambolle's steps converge for any positive scales of the columns and weights of the rows.
        rows, columns = size @ scale, size.T @ weight
        self._row_step = np.divide(weight, rows, out=np.zeros(len(rows)), where=rows > 0)
        self._column_step = scale / np.where(columns > 0, columns, 1)
        self._balance = form.unit_price / form.unit_kwh
        self._by_row, self._by_column = _arrays(form.matrix), _arrays(form.matrix.T.tocsr())
        self._floor = np.where(form.equal, -np.inf, 0)
        self._x, self._y = np.clip(0, form.low, form.high), np.zeros(len(rows))
        self._bound = -np.inf
        self._last = np.inf
        self._restart()

    @property
    def work(self) -> int:
        return int(self.steps * self._form.matrix.nnz)

    def advance(self, steps: int) -> Solution:
        """The best bound so far, and values that keep their bounds but meet the rows only nearly."""
        form = self._form
        for _ in range(-(-steps // STRIDE)):
            moved = self._stride()
            self.steps += STRIDE
            stalled = self._last < moved < 0.25 * self._first
            self._last = moved
            if moved < 0.04 * self._first or stalled or self._age >= 0.2 * self.steps:
                self._rebalance()
                self._restart()
        self._bound = max(self._bound, dual_value(form, polished(form, self._y)))
        return Solution(self._bound, self._x.copy())

    def _stride(self) -> float:
        """Returns the squared length of the last step, which is zero at an optimum."""
        form = self._form
        columns = *self._by_column, form.low, form.high, form.cost, form.square, self._column_step
        rows = *self._by_row, form.right, self._floor, self._row_step
        x, y, far, balance = self._x_run, self._y_run, self._x_far, self._balance
        for k in range(STRIDE):
            pull, look = 1 / (self._age + 2), k == STRIDE - 1 or not self._age
            moved = _primal(*columns, 1 / balance, y, self._x_anchor, pull, x, far, self._x, look)
            moved += _dual(*rows, balance, far, self._y_anchor, pull, y, self._y, look)
            if not self._age:
                self._first = moved
            self._age += 1
        return moved

    def _rebalance(self) -> None:
        """Shares the step between values and prices by how far each has moved. A sudden shift undoes progress."""
        x, y = (
            np.sqrt(np.sum(move[step > 0] ** 2 / step[step > 0]))
            for move, step in (
                (self._x - self._x_anchor, self._column_step),
                (self._y - self._y_anchor, self._row_step),
            )
        )
        if x > 0 and y > 0:
            self._balance *= float(np.clip(np.sqrt(y / x / self._balance), 1 / 2, 2))

    def _restart(self) -> None:
        self._x_anchor, self._x_run, self._x_far = (self._x.copy() for _ in range(3))
        self._y_anchor, self._y_run = self._y.copy(), self._y.copy()
        self._age, self._first, self._last = 0, np.inf, np.inf


def _arrays(matrix: sparse.csr_matrix) -> tuple[Ints, Ints, Floats]:
    """Unsigned indices spare numba its check for negative ones."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


@borrowing
def _primal(
    starts: Ints,
    rows: Ints,
    factors: Floats,
    low: Floats,
    high: Floats,
    cost: Floats,
    square: Floats,
    steps: Floats,
    gain: float,
    y: Floats,
    anchor: Floats,
    pull: float,
    x: Floats,
    far: Floats,
    out: Floats,
    look: bool,
) -> float:
    moved = 0.0
    for j in range(len(x)):
        slope, step = cost[j], gain * steps[j]
        for k in range(starts[j], starts[j + 1]):
            slope += factors[k] * y[rows[k]]
        new = x[j] - step * slope
        if square[j] > 0:
            new /= 1 + 2 * step * square[j]
        new = min(max(new, low[j]), high[j])
        if look and step > 0:
            out[j] = new
            moved += (new - x[j]) ** 2 / step
        far[j] = 2 * new - x[j]
        x[j] = far[j] + pull * (anchor[j] - far[j])
    return moved


@borrowing
def _dual(
    starts: Ints,
    columns: Ints,
    factors: Floats,
    right: Floats,
    floor: Floats,
    steps: Floats,
    gain: float,
    x: Floats,
    anchor: Floats,
    pull: float,
    y: Floats,
    out: Floats,
    look: bool,
) -> float:
    moved = 0.0
    for i in range(len(y)):
        excess, step = -right[i], gain * steps[i]
        for k in range(starts[i], starts[i + 1]):
            excess += factors[k] * x[columns[k]]
        new = max(y[i] + step * excess, floor[i])
        if look and step > 0:
            out[i] = new
            moved += (new - y[i]) ** 2 / step
        far = 2 * new - y[i]
        y[i] = far + pull * (anchor[i] - far)
    return moved
