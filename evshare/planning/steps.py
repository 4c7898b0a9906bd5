"""Steps of several slots, so that a plan's far hours make a small program."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data.model.parking import Stays
from evshare.data.model.scenario import Window

GROWTH = 0.5  # a step is at most this share of the time until it starts


class Steps(NamedTuple):
    """Step k holds the slots from `edges[k]` up to `edges[k + 1]`."""

    edges: Ints

    @classmethod
    def single(cls, slots: int) -> "Steps":
        return cls(np.arange(slots + 1))

    @classmethod
    def growing(cls, slots: int, single: int, longest: int, slot_of_day: int, counts: Flags) -> "Steps":
        """After `single` steps of one slot, they double up to `longest` slots. They keep to the clock, as
        tariffs do, and end where `counts`, [slot, demand charge], changes."""
        edges = list(range(min(single, slots) + 1))
        while (now := edges[-1]) < slots:
            size = longest
            while size > max(GROWTH * now, 1):
                size //= 2
            edges.append(min(now + size - (slot_of_day + now) % size, slots))
        return cls(np.union1d(edges, 1 + np.flatnonzero((counts[1:] != counts[:-1]).any(axis=1))))

    @property
    def slots(self) -> Ints:
        return self.edges[1:] - self.edges[:-1]

    def holding(self, slot: Ints | int) -> Ints:
        """The step that holds each slot; the last one for any slot after it."""
        return np.searchsorted(self.edges[1:-1], slot, side="right")

    def total(self, by_slot: Floats) -> Floats:
        return np.add.reduceat(by_slot, self.edges[:-1])

    def window(self, window: Window) -> Window:
        """Each step's mean prices and summed energies."""
        buy, sell, *energies = map(self.total, window[:-1])
        return Window._make([buy / self.slots, sell / self.slots, *energies, window.week_s[self.edges[:-1]]])

    def merged(self, stays: Stays, vehicles: Floats) -> tuple[Stays, Floats]:
        """One entry for the expected vehicles of a station that come in the same step and leave in the same step."""
        size = len(self.edges)
        keys = (stays.station * size + self.holding(stays.first)) * size + self.holding(stays.stop - 1)
        keys, group = np.unique(keys, return_inverse=True)
        count, kwh = np.bincount(group, vehicles), np.bincount(group, stays.kwh)
        first, stop = (np.bincount(group, vehicles * slot) / count for slot in (stays.first, stays.stop))
        first = np.rint(first).astype(int)
        stop = np.maximum(np.rint(stop).astype(int), first + 1)
        return Stays(
            keys // size**2, np.full(len(keys), -1), first.astype(int), stop.astype(int), kwh.astype(float)
        ), count.astype(float)
