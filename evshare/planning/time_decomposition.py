"""Decomposition in time: solves a long model one period after another, each exactly.

A first pass makes the plan: each period starts where the last one ended, and looks a few days past its own end. That
also prices the rows that cross from one period to the next. A second pass solves each period alone, with those rows
in its objective at those prices. By weak duality, the sum is a lower bound, whatever the prices.
"""

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.planning.interior_point import solve_arrays
from evshare.planning.sparse_model import Arrays, Model, Place, Solution

NEVER = np.iinfo(np.int64).max


def solve_by_periods(model: Model, edges: Ints, overlap_slots: int) -> Solution:
    """For one future. Period k holds the slots from `edges[k]` up to `edges[k + 1]`. The objective is the bound."""
    given = model.arrays()
    row_slot, column_slot = _slots(model, given, 1)
    values, prices = np.zeros(len(column_slot)), np.zeros(len(row_slot))
    # A variable is settled in its last period, so unmet energy stays open for as long as its vehicle is there.
    period = edges[1:-1].searchsorted(_slots(model, given, -1)[1], side="right")
    first, last = np.full(len(row_slot), len(edges)), np.zeros(len(row_slot), int)
    np.minimum.at(first, given.row, period[given.column])
    np.maximum.at(last, given.row, period[given.column])

    for k, stop in enumerate(edges[1:] + overlap_slots):
        # A request, a budget or a peak's price counts by its share of the terms that come before the stop.
        is_due = (column_slot[given.column] < stop) & (row_slot[given.row] < stop)
        right = given.right[0] * _share(given.row, is_due, len(row_slot))
        cost = given.cost[0] * np.where(
            column_slot + overlap_slots >= stop, _share(given.column, is_due, len(values)), 1
        )
        right -= np.bincount(given.row, given.factor * (values * (period < k))[given.column], len(right))
        columns, rows = (period >= k) & (column_slot < stop), (last >= k) & (row_slot < stop)
        _, (values[columns],), (found,) = solve_arrays(_part(given, columns, rows, cost, right), model)
        # A row takes the mean of its prices in the periods whose end it crosses.
        prices[rows] += found * ((first <= k) & (k < last))[rows] / np.maximum(last - first, 1)[rows]

    cost = given.cost[0] + np.bincount(given.column, given.factor * prices[given.row], len(values))
    bound = -prices @ given.right[0]
    for k in range(len(edges) - 1):
        rows = (first == k) & (last == k)
        objective, _, (prices[rows],) = solve_arrays(
            _part(given, period == k, rows, cost, given.right[0]), model
        )
        bound += objective
    return Solution(float(bound), values[None], prices[None])


def _slots(model: Model, given: Arrays, sign: int) -> tuple[Ints, Ints]:
    """Of each row and each variable. One that belongs to no slot gets the first that it meets, or with −1 the last."""

    def stated(places: list[Place]) -> Ints:
        slots = (
            np.broadcast_to(sign * at.slot if np.ndim(at.slot) else NEVER, at.owner.shape) for at in places
        )
        return np.concatenate([each.ravel() for each in slots])

    def filled(own: Ints, line: Ints, others: Ints) -> Ints:
        least = np.full(len(own), NEVER)
        np.minimum.at(least, line, others)
        return np.where(own < NEVER, own, least * (least < NEVER))

    columns = stated(model.variable_places)
    rows = filled(stated(model.row_places), given.row, columns[given.column])
    return sign * rows, sign * filled(columns, given.column, rows[given.row])


def _share(line: Ints, counts: Flags, lines: int) -> Floats:
    terms = np.bincount(line, minlength=lines)
    return np.where(terms, np.bincount(line, counts, lines) / np.maximum(terms, 1), 1.0)


def _part(given: Arrays, columns: Flags, rows: Flags, cost: Floats, right: Floats) -> Arrays:
    terms = columns[given.column] & rows[given.row]
    return Arrays(
        given.low[:, columns],
        given.high[:, columns],
        cost[None, columns],
        given.square[columns],
        right[None, rows],
        given.equal[rows],
        (np.cumsum(rows) - 1)[given.row[terms]],
        (np.cumsum(columns) - 1)[given.column[terms]],
        given.factor[terms],
    )
