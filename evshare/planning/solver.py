"""A convex program with a separable objective, put together from blocks of variables and rows.

It goes to Clarabel as sparse matrices. A modelling layer took longer to translate it than the solver to solve it.
"""

from typing import Any, NamedTuple

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from evshare.arrays import Flags, Floats, Ints
from evshare.errors import EvshareError

# The same tolerances in half the time. Where they are not reached, the solver's defaults are tried.
UNREFINED: dict[str, Any] = {"iterative_refinement_enable": False}
# Six digits, for a long program that is solved in every slot.
QUICK = UNREFINED | {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7}


class Solution(NamedTuple):
    objective: float
    values: Floats  # indexed by what `variables` returned


class Standard(NamedTuple):
    """A model as arrays: `matrix` @ x equals `right` where `equal`, and stays below it elsewhere."""

    low: Floats
    high: Floats
    cost: Floats
    square: Floats
    matrix: sparse.csr_matrix
    right: Floats
    equal: Flags
    unit_kwh: float
    unit_price: float


class Model:
    """Minimises Σ cost × x + square × x². Every variable is in kWh, and has finite bounds.

    The solver sees energies over `unit_kwh` and prices over `unit_price`, so its tolerances have no unit.
    """

    def __init__(self, unit_kwh: float, unit_price: float) -> None:
        self._unit_kwh, self._unit_price = unit_kwh, unit_price
        self._columns: list[Floats] = []  # low, high, cost, square
        self._rows: list[Floats] = []  # right-hand side, whether it is an equation
        self._terms: list[Floats] = []  # row, variable, factor

    def variables(
        self, low: ArrayLike, high: ArrayLike, cost: ArrayLike = 0.0, square: ArrayLike = 0.0
    ) -> Ints:
        """New variables in the shape of the arguments, broadcast together."""
        return _append(self._columns, low, high, cost, square)

    def rows(self, right: ArrayLike, equal: bool = True) -> Ints:
        """New constraints: the terms that `add` gives each one equal `right`, or else stay below it."""
        return _append(self._rows, right, equal)

    def add(self, rows: Ints, variables: Ints, factor: ArrayLike = 1.0) -> None:
        self._terms.append(_stacked((rows, variables, factor)).reshape(3, -1))

    def _entries(self) -> tuple[Ints, Ints, Floats]:
        row, column, factor = np.hstack(self._terms)
        return row.astype(int), column.astype(int), factor

    def standard(self) -> Standard:
        low, high, cost, square = np.hstack(self._columns)
        right, equal = np.hstack(self._rows)
        row, column, factor = self._entries()
        matrix = sparse.csr_matrix((factor, (row, column)), (len(right), len(low)))
        return Standard(low, high, cost, square, matrix, right, equal > 0, self._unit_kwh, self._unit_price)

    def solve(self, quick: bool = False) -> Solution:
        low, high, cost, square = np.hstack(self._columns)
        right, equal = np.hstack(self._rows)
        row, column, factor = self._entries()

        # A variable with no room would leave the program without an interior, so it becomes a constant.
        free = high - low > 1e-12 * self._unit_kwh
        values = np.where(free, 0.0, low)
        right = right - np.bincount(row, factor * values[column], len(right))
        kept = free[column] & (factor != 0)
        row, column, factor = row[kept], (np.cumsum(free) - 1)[column[kept]], factor[kept]
        if count := int(free.sum()):
            largest = np.zeros(len(right))
            np.maximum.at(largest, row, np.abs(factor))
            order = np.flatnonzero(largest)[np.argsort(-equal[largest > 0], kind="stable")]  # equations first
            place = np.zeros(len(right), int)
            place[order] = np.arange(len(order))
            each, bounds = np.arange(count), len(order) + np.arange(2 * count)
            sides = np.concatenate([right[order] / largest[order], high[free], -low[free]]) / self._unit_kwh
            matrix = _Columns.of(
                np.concatenate([factor / largest[row], np.ones(count), -np.ones(count)]),
                np.concatenate([place[row], bounds]),
                np.concatenate([column, each, each]),
                (len(sides), count),
            )
            curvature = 2 * square[free] * self._unit_kwh / self._unit_price
            curved = np.flatnonzero(curvature)
            hessian = _Columns.of(curvature[curved], curved, curved, (count, count))
            equations = int(equal[order].sum())
            cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(sides) - equations)]
            program = hessian, (cost[free] / self._unit_price).tolist(), matrix, sides.tolist(), cones
            values[free] = self._unit_kwh * _optimum(program, quick)
        return Solution(float(values @ (cost + square * values)), np.clip(values, low, high))


class _Columns(NamedTuple):
    """What Clarabel reads of a scipy CSC matrix. Making one of those takes as long as a small program's solve."""

    data: list[float]
    indices: list[int]
    indptr: list[int]
    shape: tuple[int, int]
    nnz: int
    has_canonical_format: bool = True

    @classmethod
    def of(cls, factors: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> "_Columns":
        places, entry = np.unique(columns * shape[0] + rows, return_inverse=True)
        starts = np.searchsorted(places, shape[0] * np.arange(shape[1] + 1))
        sums = np.bincount(entry, factors).tolist()
        return cls(sums, (places % shape[0]).tolist(), starts.tolist(), shape, len(places))


def _stacked(parts: tuple[Any, ...]) -> Floats:
    """The parts, broadcast together, along a new first axis."""
    block = np.empty((len(parts), *np.broadcast(*parts).shape))
    for k, part in enumerate(parts):
        block[k] = part
    return block


def _append(blocks: list[Floats], *parts: ArrayLike) -> Ints:
    first, block = sum(each.shape[1] for each in blocks), _stacked(parts)
    blocks.append(block.reshape(len(parts), -1))
    return np.arange(first, first + block[0].size).reshape(block.shape[1:])


def _optimum(program: tuple[Any, ...], quick: bool) -> Floats:
    for options in (QUICK if quick else UNREFINED, {}):
        settings = clarabel.DefaultSettings()
        for key, value in (options | {"verbose": False}).items():
            setattr(settings, key, value)
        solution = clarabel.DefaultSolver(*program, settings).solve()
        if (status := str(solution.status)) == "Solved" or (status == "AlmostSolved" and not options):
            return np.array(solution.x)
    raise EvshareError(f"The solver found no optimum ({status}). Check the units and sizes in the scenario.")
