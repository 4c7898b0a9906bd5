"""Steps of several slots, so that a plan's far hours make a small program."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data.model.scenario import Window

GROWTH = 0.5  # a step is at most this share of the time until it starts


class Steps(NamedTuple):
    """Step k holds the slots from `edges[k]` up to `edges[k + 1]`."""

    edges: Ints

    @classmethod
    def single(cls, slots: int) -> "Steps":
        return cls(np.arange(slots + 1))

    @classmethod
    def even(cls, slots: int, size: int, slot_of_day: int) -> "Steps":
        """Of `size` slots each. They keep to the clock, as tariffs do."""
        return cls(np.union1d(np.arange(-slot_of_day % size, slots, size), [0, slots]))

    @classmethod
    def growing(cls, slots: int, single: int, longest: int, slot_of_day: int) -> "Steps":
        """After `single` steps of one slot, they double up to `longest` slots. They too keep to the clock."""
        edges = list(range(min(single, slots) + 1))
        while (now := edges[-1]) < slots:
            size = longest
            while size > max(GROWTH * now, 1):
                size //= 2
            edges.append(min(now + size - (slot_of_day + now) % size, slots))
        return cls(np.array(edges))

    def split(self, signals: Floats | Flags) -> "Steps":
        """With an edge wherever one of [slot, signal] changes."""
        signals = signals[: self.edges[-1]]
        return Steps(np.union1d(self.edges, 1 + np.flatnonzero((signals[1:] != signals[:-1]).any(axis=1))))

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
        prices = [(summed.T / self.slots).T for summed in (buy, sell)]
        return Window._make([*prices, *energies, window.week_s[self.edges[:-1]]])
