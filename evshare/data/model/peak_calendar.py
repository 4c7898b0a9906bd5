"""When demand charges count, over which windows they average, and when their peaks start again."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data.model.local_time import DAY_S


@dataclass(frozen=True, eq=False)
class PeakCalendar:
    """For a run of slots, counted from its first. A billing period is the whole run, or its part of a month."""

    counts: Flags  # [slot, charge]: whether the slot counts towards the peak
    window_place: Ints  # [slot, charge]: how many slots of its window come before it
    window_slots: Ints  # [charge]
    edges: Ints  # period p holds the slots from edges[p] up to edges[p + 1]
    prices: Floats  # [period, charge]: per kW

    def period_of(self, slot: Any) -> Any:
        """Of a slot or of an array of them. It is the last period for any slot after the run."""
        return self.edges[1:-1].searchsorted(slot, side="right")

    @cached_property
    def slots_left(self) -> Floats:
        """[slot, charge]: how many slots of its period count, from each on."""
        parts = np.split(self.counts, self.edges[1:-1])
        return np.concatenate([np.cumsum(part[::-1], axis=0, dtype=float)[::-1] for part in parts])


def window_places(local_s: Floats, slot_s: float, window_slots: Ints) -> Ints:
    """[slot, charge]. Windows are fixed on the local clock, and the first of a day opens at midnight."""
    return (local_s % DAY_S // slot_s).astype(np.int64)[:, None] % window_slots


def month_shares(local_s: Floats) -> Floats:
    """For the times at which parts of months begin, and at which the last ends: the share of its month in each.

    The local clock measures them, so a whole month is 1 although summer time takes an hour from it.
    """
    months = (local_s[:-1] // DAY_S).astype(np.int64).astype("M8[D]").astype("M8[M]")
    days = (months + 1).astype("M8[D]") - months.astype("M8[D]")
    return np.diff(local_s).round(3) / DAY_S / days.astype(float)
