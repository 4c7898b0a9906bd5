"""Solves a model exactly, with Clarabel."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from evshare.arrays import Floats, Ints
from evshare.errors import EvshareError
from evshare.planning.sparse_model import Arrays, Model, Solution, joined

# The same tolerances in half the time. Where they are not reached, the solver's defaults are tried.
UNREFINED: dict[str, Any] = {"iterative_refinement_enable": False}
# Six digits, for a long program that is solved in every slot.
QUICK = UNREFINED | {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7}
# The last resort. A bound next to zero, such as a station's part of a full room, is lost in the usual regularization.
FINE = {"static_regularization_constant": 1e-10}


def solve_exactly(model: Model, quick: bool = False) -> Solution:
    """Several futures are written out side by side, with one copy of what they share."""
    given, chances = model.arrays(), model.chances[:, None]
    if len(chances) == 1:
        return solve_arrays(given, model, quick)
    column_of, row_of = _copies(model)
    first_row = np.unique(row_of, return_index=True)[1]
    first_column = np.unique(column_of, return_index=True)[1]
    is_first = np.isin(np.arange(row_of.size), first_row).reshape(row_of.shape)[:, given.row]
    weights = chances * len(chances)  # near 1, as the tolerances expect

    def summed(copy_of: Ints, by_future: Floats | float) -> Floats:
        return np.bincount(
            copy_of.ravel(), np.broadcast_to(weights * by_future, copy_of.shape).ravel()
        ).astype(float)

    written_out = Arrays(
        given.low.reshape(1, -1)[:, first_column],
        given.high.reshape(1, -1)[:, first_column],
        summed(column_of, given.cost)[None],
        summed(column_of, given.square),
        given.right.reshape(1, -1)[:, first_row],
        np.tile(given.equal, len(chances))[first_row],
        row_of[:, given.row][is_first],
        column_of[:, given.column][is_first],
        np.broadcast_to(given.factor, is_first.shape)[is_first],
    )
    objective, (values,), (prices,) = solve_arrays(written_out, model, quick)
    return Solution(objective / len(chances), values[column_of], (prices / summed(row_of, 1.0))[row_of])


def _copies(model: Model) -> list[Ints]:
    """[future, variable] and [future, row]: the number of each one's copy."""
    found = []
    for places in (model.variable_places, model.row_places):
        is_own = joined(places).shared == 0
        is_new = is_own | (np.arange(len(model.chances))[:, None] == 0)
        numbers = np.cumsum(is_new).reshape(is_new.shape) - 1
        found.append(np.where(is_own, numbers, numbers[0]))
    return found


def solve_arrays(arrays: Arrays, model: Model, quick: bool = False) -> Solution:
    """For one future, in the units of a model."""
    (low,), (high,), (cost,), square, (right,), equal, row, column, factor = arrays
    unit_kwh, unit_price = model.unit_kwh, model.unit_price

    # A variable with no room would leave the program without an interior, so it becomes a constant.
    free = high - low > 1e-12 * unit_kwh
    values, prices = np.where(free, 0.0, low), np.zeros(len(right))
    right = right - np.bincount(row, factor * values[column], len(right))
    kept = free[column] & (factor != 0)
    row, column, factor = row[kept], (np.cumsum(free) - 1)[column[kept]], factor[kept]
    if count := int(free.sum()):
        largest = np.zeros(len(right))
        np.maximum.at(largest, row, np.abs(factor))
        order = np.flatnonzero(largest)[np.argsort(~equal[largest > 0], kind="stable")]  # equations first
        place = np.zeros(len(right), int)
        place[order] = np.arange(len(order))
        each, bounds = np.arange(count), len(order) + np.arange(2 * count)
        sides = np.concatenate([right[order] / largest[order], high[free], -low[free]]) / unit_kwh
        matrix = _matrix(
            np.concatenate([factor / largest[row], np.ones(count), -np.ones(count)]),
            np.concatenate([place[row], bounds]),
            np.concatenate([column, each, each]),
            (len(sides), count),
        )
        curvature = 2 * square[free] * unit_kwh / unit_price
        curved = np.flatnonzero(curvature)
        hessian = _matrix(curvature[curved], curved, curved, (count, count))
        equations = int(equal[order].sum())
        cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(sides) - equations)]
        x, z = _optimum((hessian, (cost[free] / unit_price).tolist(), matrix, sides.tolist(), cones), quick)
        values[free], prices[order] = unit_kwh * x, unit_price * z[: len(order)] / largest[order]
    return Solution(float(values @ (cost + square * values)), np.clip(values, low, high)[None], prices[None])


def _matrix(factors: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Any:
    """Sorted here, as SciPy's conversion from coordinates takes as long as a small program's solve."""
    places, entry = np.unique(columns * shape[0] + rows, return_inverse=True)
    starts = np.searchsorted(places, shape[0] * np.arange(shape[1] + 1))
    return sparse.csc_array((np.bincount(entry, factors).astype(float), places % shape[0], starts), shape)


def _optimum(program: tuple[Any, ...], quick: bool) -> tuple[Floats, Floats]:
    for attempt, options in enumerate((QUICK if quick else UNREFINED, {}, FINE)):
        settings = clarabel.DefaultSettings()
        for key, value in (options | {"verbose": False}).items():
            setattr(settings, key, value)
        solution = clarabel.DefaultSolver(*program, settings).solve()
        if (status := str(solution.status)) == "Solved" or (status == "AlmostSolved" and attempt):
            return np.array(solution.x), np.array(solution.z)
    raise EvshareError(f"The solver found no optimum ({status}). Check the units and sizes in the scenario.")
