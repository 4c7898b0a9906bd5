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
    window_length: Ints  # [slot, charge]: the slots that its window's energy is divided by
    window_slots: Ints  # [charge]: that length while the clock does not change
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


def clock_windows(local_s: Floats, slot_s: float, size: int) -> tuple[Ints, Ints]:
    """For each of a run of slots, its place in its window of `size` slots, and that window's length.

    Windows are fixed on the local clock, and the first of a day opens at midnight. One that a change of the clock
    stretches or cuts has the length that it really lasts, and one that the clock repeats whole counts as two.
    """
    day, into_day_s = np.divmod(local_s, DAY_S)
    opens = (np.diff(day, prepend=np.nan) != 0) | (np.diff(into_day_s // slot_s // size, prepend=np.nan) != 0)
    firsts, window = np.flatnonzero(opens), np.cumsum(opens) - 1
    place, lasts = np.arange(len(local_s)) - firsts[window], np.diff(firsts, append=len(local_s))[window]
    before_change = np.flatnonzero(np.abs(np.diff(local_s) - slot_s) > 1)
    is_uneven = np.isin(window, window[np.append(before_change, before_change + 1)]) & (lasts < 2 * size)
    length = np.where(is_uneven, lasts, size)
    return place % length, length


def month_start_s(local_s: Floats) -> Floats:
    """Midnight on the first of each time's month."""
    return (local_s // DAY_S).astype(np.int64).astype("M8[D]").astype("M8[M]").astype("M8[s]").astype(float)


def month_shares(local_s: Floats) -> Floats:
    """For the times at which parts of months begin, and at which the last ends: the share of its month in each.

    The local clock measures them, so a whole month is 1 although summer time takes an hour from it.
    """
    begins_s = month_start_s(local_s[:-1])
    month_s = month_start_s(begins_s + 31 * DAY_S) - begins_s
    return np.diff(np.maximum.accumulate(local_s)).round(3) / month_s
