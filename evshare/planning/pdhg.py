"""The primal-dual hybrid gradient method (PDHG), reflected, with Halpern's anchor.

For  min Σ cost x + square x²  with  low ≤ x ≤ high  and rows  A x = right  or  A x ≤ right,  a round is

    x⁺ = clip((x − τ (cost + Aᵀ y)) / (1 + 2 τ square), low, high)
    y⁺ = max(y + σ (A (2 x⁺ − x) − right), floor)
    (x, y) ← (1 − pull) (2 (x⁺, y⁺) − (x, y)) + pull × anchor,        pull = 1 / (age + 2)

where `age` counts the rounds since the anchor was set (Lu and Yang, 2024). A variable reads only the prices of its
own rows, and a row only its own variables. Arrays that can differ between futures are flat for one future, and
vectors of `lanes` for several. A variable that the futures share moves by their mean slope.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import borrowing, compiled, specialised
from evshare.planning.lanes import clip, get, put, total
from evshare.threads import together

LINE_TERMS = 4


class Matrix(NamedTuple):
    """Line k holds the terms from `starts[k]` up to `starts[k + 1]`. Unsigned indices need no check for a sign."""

    starts: Ints
    others: Ints  # a row's columns, or a column's rows
    factors: Floats


class Columns(NamedTuple):
    A: Matrix
    low: Floats
    high: Floats
    cost: Floats
    square: Floats
    tau: Floats
    shared: Flags
    chances: Floats  # one entry, with a lane for each future
    kind: Ints  # each one's entry in `low`, `high` and `cost`; a round is as slow as the memory that it reads


class Rows(NamedTuple):
    A: Matrix
    right: Floats
    floor: Floats  # 0 for an inequality, and otherwise −∞
    sigma: Floats


class Iterate(NamedTuple):
    """Values x, or prices y."""

    running: Floats
    anchor: Floats
    latest: Floats  # x⁺ or y⁺, which keep their bounds

    def restart(self, first: int = 0, stop: int | None = None) -> None:
        self.running[first:stop] = self.anchor[first:stop] = self.latest[first:stop]


@compiled
def by_line(line: Ints, other: Ints, factor: Floats, lines: int) -> Matrix:
    """Terms in any order, sorted by `line`."""
    starts = np.zeros(lines + 2, np.uint32)
    for k in line:
        starts[k + 2] += 1
    for k in range(lines):
        starts[k + 2] += starts[k + 1]
    others, factors = np.empty(len(line), np.uint32), np.empty_like(factor)
    for term, k in enumerate(line):
        others[starts[k + 1]], factors[starts[k + 1]] = other[term], factor[term]
        starts[k + 1] += 1
    return Matrix(starts[:-1], others, factors)


def step_sizes(
    row: Ints, column: Ints, factor: Floats, x_size: Floats, y_size: Floats
) -> tuple[Floats, Floats]:
    """τ = x_size / (|A|ᵀ y_size) and σ = y_size / (|A| x_size) converge for any sizes (Pock and Chambolle, 2011)."""
    pull = np.bincount(column, abs(factor) * y_size[row], len(x_size))
    reach = np.bincount(row, abs(factor) * x_size[column], len(y_size))
    return x_size / np.where(pull > 0, pull, y_size.max(initial=0)), y_size / np.where(
        reach > 0, reach, np.inf
    )


@borrowing
def run(
    columns: Columns, rows: Rows, x: Iterate, y: Iterate, reflected: Floats, age: int, rounds: int
) -> float:
    """Returns the squared length of the last round's move, which is zero at an optimum."""
    moved = 0.0
    for k in range(rounds):
        pull, is_last = 1 / (age + k + 2), k == rounds - 1
        moved = _move_values(columns, x, y.running, reflected, pull, is_last, 0, len(columns.tau))
        moved += _move_prices(rows, y, reflected, pull, is_last, 0, len(rows.sigma))
    return moved


def run_in_threads(
    columns: Columns, rows: Rows, x: Iterate, y: Iterate, reflected: Floats, rounds: int, threads: int
) -> None:
    """As `run` from a restart, to the bit: within half a round, no line reads what another writes."""
    halves: list[tuple[Any, tuple[Any, ...], list[tuple[int, int]]]] = [
        (_move_values, (columns, x, y.running, reflected), _balanced(columns.A, columns.tau > 0, threads)),
        (_move_prices, (rows, y, reflected), _balanced(rows.A, True, threads)),
    ]
    halves = [(specialised(move, *given, 0.0, True, 0, 0), given, parts) for move, given, parts in halves]
    for k in range(rounds):
        for move, given, parts in halves:
            together(move, [(*given, 1 / (k + 2), k == rounds - 1, *part) for part in parts])


def _balanced(A: Matrix, is_moved: Flags | bool, threads: int) -> list[tuple[int, int]]:
    """Ranges of lines that take about equally long. A line's own arrays cost as much as several terms."""
    work = np.cumsum(np.where(is_moved, np.diff(A.starts) + LINE_TERMS, 0))
    return list(
        pairwise([0, *np.searchsorted(work, work[-1] * np.arange(1, threads) / threads).tolist(), len(work)])
    )


@borrowing
def _move_values(
    columns: Columns,
    x: Iterate,
    y: Floats,
    reflected: Floats,
    pull: float,
    is_last: bool,
    first: int,
    stop: int,
) -> float:
    (starts, rows, factors), moved = columns.A, 0.0
    for j in range(np.uint64(first), np.uint64(stop)):
        tau = columns.tau[j]
        if tau == 0:  # it has no room, and `reflected` holds its value from the start
            continue
        kind = columns.kind[j]
        slope, old = get(columns.cost, kind), get(x.running, j)
        for k in range(starts[j], starts[j + 1]):
            slope = slope + factors[k] * get(y, rows[k])
        new = old - tau * total(get(columns.chances, 0) * slope) if columns.shared[j] else old - tau * slope
        if columns.square[j] > 0:
            new = new * (1 / (1 + 2 * tau * columns.square[j]))
        new = clip(new, get(columns.low, kind), get(columns.high, kind))
        if is_last:
            put(x.latest, j, new)
            moved += total((new - old) * (new - old)) / tau
        far = new + new - old
        put(reflected, j, far)
        put(x.running, j, far + pull * (get(x.anchor, j) - far))
    return moved


@borrowing
def _move_prices(
    rows: Rows, y: Iterate, reflected: Floats, pull: float, is_last: bool, first: int, stop: int
) -> float:
    (starts, columns, factors), moved = rows.A, 0.0
    for i in range(np.uint64(first), np.uint64(stop)):
        slack, sigma, old = get(rows.right, i), rows.sigma[i], get(y.running, i)
        for k in range(starts[i], starts[i + 1]):
            slack = slack - factors[k] * get(reflected, columns[k])
        new = clip(old - sigma * slack, rows.floor[i], np.inf)
        if is_last and sigma > 0:
            put(y.latest, i, new)
            moved += total((new - old) * (new - old)) / sigma
        far = new + new - old
        put(y.running, i, far + pull * (get(y.anchor, i) - far))
    return moved
