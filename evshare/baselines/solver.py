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

# Six digits in half the time, for a program that is solved in every slot.
QUICK = {"iterative_refinement_enable": False, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7}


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
        self._terms: list[tuple[Ints, Ints, Floats]] = []

    def variables(
        self, low: ArrayLike, high: ArrayLike, cost: ArrayLike = 0.0, square: ArrayLike = 0.0
    ) -> Ints:
        """New variables in the shape of the arguments, broadcast together."""
        return _append(self._columns, low, high, cost, square)

    def rows(self, right: ArrayLike, equal: bool = True) -> Ints:
        """New constraints: the terms that `add` gives each one equal `right`, or else stay below it."""
        return _append(self._rows, right, equal)

    def add(self, rows: Ints, variables: Ints, factor: ArrayLike = 1.0) -> None:
        row, variable, factors = (part.ravel() for part in np.broadcast_arrays(rows, variables, factor))
        self._terms.append((row, variable, factors))

    def standard(self) -> Standard:
        low, high, cost, square = np.hstack(self._columns)
        right, equal = np.hstack(self._rows)
        row, column, factor = map(np.concatenate, zip(*self._terms, strict=True))
        matrix = sparse.csr_matrix((factor, (row, column)), (len(right), len(low)))
        return Standard(low, high, cost, square, matrix, right, equal > 0, self._unit_kwh, self._unit_price)

    def solve(self, quick: bool = False) -> Solution:
        low, high, cost, square = np.hstack(self._columns)
        right, equal = np.hstack(self._rows)
        row, column, factor = map(np.concatenate, zip(*self._terms, strict=True))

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
            matrix = sparse.csc_matrix(
                (
                    np.concatenate([factor / largest[row], np.ones(count), -np.ones(count)]),
                    (np.concatenate([place[row], bounds]), np.concatenate([column, each, each])),
                )
            )
            sides = np.concatenate([right[order] / largest[order], high[free], -low[free]]) / self._unit_kwh
            curvature = 2 * square[free] * self._unit_kwh / self._unit_price
            hessian = sparse.csc_matrix((curvature, each, np.arange(count + 1)))
            hessian.eliminate_zeros()
            equations = int(equal[order].sum())
            cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(sides) - equations)]
            program = hessian, cost[free] / self._unit_price, matrix, sides, cones
            values[free] = self._unit_kwh * _optimum(program, quick)
        return Solution(float(values @ (cost + square * values)), np.clip(values, low, high))


def _append(blocks: list[Floats], *parts: ArrayLike) -> Ints:
    first, block = sum(each.shape[1] for each in blocks), np.array(np.broadcast_arrays(*parts), float)
    blocks.append(block.reshape(len(parts), -1))
    return first + np.arange(block[0].size).reshape(block.shape[1:])


def _optimum(program: tuple[Any, ...], quick: bool) -> Floats:
    attempts: list[dict[str, Any]] = [QUICK, {}] if quick else [{}]
    for options in attempts:
        settings = clarabel.DefaultSettings()
        for key, value in (options | {"verbose": False}).items():
            setattr(settings, key, value)
        solution = clarabel.DefaultSolver(*program, settings).solve()
        if (status := str(solution.status)) == "Solved" or (status == "AlmostSolved" and not options):
            return np.array(solution.x)
    raise EvshareError(f"The solver found no optimum ({status}). Check the units and sizes in the scenario.")
