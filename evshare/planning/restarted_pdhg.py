"""Solves a model that is too large to factorise, by rounds of PDHG that restart as they slow down."""

import numpy as np

from evshare.planning.duality import dual_value, polished
from evshare.planning.pdhg import Columns, Iterate, Rows, by_line, run, step_sizes
from evshare.planning.sparse_model import Model, Solution

STRIDE = 40  # rounds between looks at whether to restart
WIDEST_SCALE = 300


class RestartedPdhg:
    """For one future. It holds its place, so that a caller can go on until the answer is good enough."""

    def __init__(self, model: Model) -> None:
        (low,), (high,), (cost,), square, (right,), equal, row, column, factor = model.arrays()
        # A variable with a wide range, such as stored energy, has far to go and gets long steps.
        span = (high - low) / model.unit_kwh
        x_size = np.where(span > 1e-12, np.clip(span, 1, WIDEST_SCALE), 0) * model.unit_kwh
        largest = np.zeros(len(right))
        np.maximum.at(largest, row, abs(factor))
        y_size = model.unit_price / np.where(largest > 0, largest, np.inf)
        tau, sigma = step_sizes(row, column, factor, x_size, y_size)
        by_column, is_shared = by_line(column, row, factor, len(low)), np.zeros(len(low), bool)
        each = np.arange(len(low), dtype=np.uint32)
        self.columns = Columns(by_column, low, high, cost, square, tau, is_shared, model.chances, each)
        self.rows = Rows(by_line(row, column, factor, len(right)), right, np.where(equal, -np.inf, 0), sigma)
        self._x, self._y = (
            Iterate(*np.tile(start, (3, 1))) for start in (np.clip(0, low, high), np.zeros(len(right)))
        )
        self._reflected, self._least_move = self._x.latest.copy(), 1e-9 * model.unit_price
        self._bound, self.rounds = -np.inf, 0
        self._age, self._first, self._last = 0, np.inf, np.inf

    @property
    def work(self) -> int:
        return self.rounds * len(self.rows.A.factors)

    def advance(self, rounds: int) -> Solution:
        """The best bound so far, and values that keep their bounds but meet the rows only nearly."""
        for _ in range(-(-rounds // STRIDE)):
            if not self._age:
                self._first = self._run(1)
            moved = self._run(STRIDE - self._age % STRIDE)
            stalled = self._last < moved < 0.25 * self._first
            self._last = moved
            if moved < 0.04 * self._first or stalled or self._age >= 0.2 * self.rounds:
                self._rebalance()
                self._restart()
        prices = polished(self.columns, self.rows, self._y.latest, self._least_move)
        self._bound = max(self._bound, dual_value(self.columns, self.rows, prices))
        return Solution(self._bound, self._x.latest[None].copy(), prices[None])

    def _run(self, rounds: int) -> float:
        moved = run(self.columns, self.rows, self._x, self._y, self._reflected, self._age, rounds)
        self._age, self.rounds = self._age + rounds, self.rounds + rounds
        return moved

    def _rebalance(self) -> None:
        """Shares the step between values and prices by how far each has moved. A sudden shift undoes progress."""
        tau, sigma = self.columns.tau, self.rows.sigma
        x, y = (
            np.sqrt(np.sum((each.latest - each.anchor)[step > 0] ** 2 / step[step > 0]))
            for each, step in ((self._x, tau), (self._y, sigma))
        )
        if x > 0 and y > 0:
            shift = np.clip(np.sqrt(y / x), 1 / 2, 2)
            tau /= shift
            sigma *= shift

    def _restart(self) -> None:
        self._x.restart()
        self._y.restart()
        self._age, self._first, self._last = 0, np.inf, np.inf
