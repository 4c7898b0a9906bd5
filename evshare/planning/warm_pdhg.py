"""Solves one model after another, each by a few rounds of PDHG from where the last one stopped."""

from operator import call
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.planning.lanes import from_lanes, to_lanes, zero_lanes
from evshare.planning.pdhg import Columns, Iterate, Rows, by_line, run, run_in_threads, step_sizes
from evshare.planning.sparse_model import Model, Place, Solution, joined
from evshare.threads import in_parts, mapped

ROUNDS = 50  # between two restarts
RESTARTS, FRESH_RESTARTS = 3, 12  # for one model; and for one whose futures are not those of the last
# The size of a price, in the model's units. Scarcity takes prices far above the price scale.
STIFFNESS = 10.0
LEAST_TERMS = 40_000  # for each further thread; with fewer, handing over takes longer than the work
SLOT_BITS, OWNER_BITS = 24, 33  # of a key; the rest number the block


class _Memory(NamedTuple):
    keys: Ints  # sorted
    per_slot: Floats  # [key, future]

    @classmethod
    def of(cls, keys: Ints, per_slot: Floats) -> "_Memory":
        order = np.argsort(keys, kind="stable")
        return cls(keys[order], per_slot[order])

    def recall(self, keys: Ints) -> Floats:
        """What the same owner had in the step that held each slot, or else zero."""
        at = np.searchsorted(self.keys, keys, side="right") - 1
        return self.per_slot[at] * (self.keys[at] >> SLOT_BITS == keys >> SLOT_BITS)[:, None]


class WarmPdhg:
    """For models that have the same number of futures, and are built in the same order of blocks.

    The rounds are counted and not measured, so no figure has to pass between stations but those of their links.
    """

    def __init__(self, threads: int = 1) -> None:
        self._threads = threads
        self._values = self._prices = _Memory(np.full(1, -1), np.zeros((1, 1), np.float32))

    def __call__(self, model: Model) -> Solution:
        """The values keep their bounds, but meet the rows only nearly."""
        given, at, futures = model.arrays(), joined(model.variable_places), len(model.chances)
        threads = min(self._threads, 1 + len(given.factor) // LEAST_TERMS)
        # Most variables are flows, and have the bounds and the cost of the one before them.
        is_new = np.any(mapped(_differs_from_last, [given.low, given.high, given.cost], threads), axis=0)
        kind, firsts = np.cumsum(is_new, dtype=np.uint32) - np.uint32(1), np.flatnonzero(is_new)
        lows, highs, costs = (each[:, firsts] for each in (given.low, given.high, given.cost))
        low, high, cost, right = (to_lanes(each.T) for each in (lows, highs, costs, given.right))
        dust_kwh = 1e-9 * model.unit_kwh  # a range this small would make steps too long for float32
        x_size = np.minimum((highs - lows).max(axis=0)[kind], at.size_kwh)
        x_size *= x_size > dust_kwh
        # Many variables are always zero, such as PV at night, and their terms would only cost time.
        counts = ((x_size > 0) | (abs(highs).max(axis=0) > dust_kwh)[kind])[given.column]
        row, column, factor = given.row[counts], given.column[counts], given.factor[counts].astype(np.float32)
        tau, sigma = step_sizes(
            row, column, factor, x_size, np.full(len(right), STIFFNESS * model.unit_price)
        )
        columns = Columns(
            by_line(column, row, factor, len(kind)),
            low,
            high,
            cost,
            given.square.astype(np.float32),
            tau.astype(np.float32),
            at.shared > 0,
            to_lanes(model.chances[None]),
            kind,
        )
        floor = np.where(given.equal, -np.inf, 0).astype(np.float32)
        rows = Rows(by_line(row, column, factor, len(right)), right, floor, sigma.astype(np.float32))

        x_keys, y_keys = _keys(model.variable_places, at), _keys(model.row_places, joined(model.row_places))
        slots = at.slots[:, None].astype(np.float32)
        x, y = (Iterate(*(zero_lanes(len(each), futures) for _ in range(3))) for each in (kind, right))
        reflected, start = zero_lanes(len(kind), futures), from_lanes(x.latest, futures)

        def recall(first: int, stop: int) -> None:
            start[first:stop] = self._values.recall(x_keys[first:stop]) * slots[first:stop]

        def open_within_bounds(first: int, stop: int) -> None:
            own = x.latest[first:stop]
            reflected[first:stop] = np.clip(own, low[kind[first:stop]], high[kind[first:stop]], out=own)
            x.restart(first, stop)

        in_parts(recall, (), len(kind), threads)
        start[columns.shared] = start[columns.shared] @ from_lanes(columns.chances, futures).T
        in_parts(open_within_bounds, (), len(kind), threads)
        from_lanes(y.latest, futures)[:] = self._prices.recall(y_keys)
        y.restart()
        for _ in range(FRESH_RESTARTS if model.is_fresh else RESTARTS):
            if threads > 1:
                run_in_threads(columns, rows, x, y, reflected, ROUNDS, threads)
            else:
                run(columns, rows, x, y, reflected, 0, ROUNDS)
            for each in (x, y):
                in_parts(each.restart, (), len(each.latest), threads)
        values, prices = from_lanes(x.latest, futures), from_lanes(y.latest, futures)
        works: list[Any] = [lambda: values.T.astype(float), lambda: _Memory.of(x_keys, values / slots)]
        found, self._values = mapped(call, works, threads)
        self._prices, curved = _Memory.of(y_keys, prices), np.flatnonzero(given.square)
        linear = np.sum(np.add.reduceat(found, firsts, axis=1) * costs, axis=1)
        objective = model.chances @ (linear + found[:, curved] ** 2 @ given.square[curved])
        return Solution(float(objective), found, prices.T.astype(float))


def _differs_from_last(by_future: Floats) -> Flags:
    return np.append(True, (by_future[:, 1:] != by_future[:, :-1]).any(axis=0))


def _keys(places: list[Place], at: Place) -> Ints:
    """Numbers that sort by block, then owner, then slot."""
    block = np.repeat(np.arange(len(places)), [each.owner.size for each in places])
    return (((block << OWNER_BITS) + at.owner.astype(int)) << SLOT_BITS) + np.asarray(at.slot, int)
