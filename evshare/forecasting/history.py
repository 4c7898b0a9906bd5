"""The past on the local clock. Every forecast reads it through this module, which alone handles clock changes."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evshare.arrays import Flags, Floats, Ints
from evshare.data import Scenario
from evshare.data.model.local_time import DAY_S, WEEK_S, clock_shifts
from evshare.data.model.scenario import is_test

ROUNDING_DAYS = 1e-7


def readable_slots(scenario: Scenario, first: int, stop: int, in_play: Iterable[int]) -> Flags:
    """Which slots may serve as the past of the episodes `in_play`.

    None outside the data or in a dropped episode may. A test episode's may only if one is in play.
    """
    episodes = np.arange(first, stop) // scenario.episode_slots
    readable = (episodes >= 0) & (episodes < scenario.episode_count)
    readable &= ~np.isin(episodes, scenario.dropped_episodes)
    return readable if any(map(is_test, in_play)) else readable & ~is_test(episodes)


def is_weekend(day: ArrayLike) -> Flags:
    """For whole days, counted from a Monday."""
    return np.mod(day, 7) >= 5


class DayWeights(NamedTuple):
    """weight = likeness × 2^(−age / half-life). The kinds of day are working day and weekend."""

    other_kind: float
    same_kind: float
    same_weekday: float
    half_life_days: float

    def of(self, day: ArrayLike, past_day: ArrayLike, age_days: ArrayLike) -> Floats:
        """How much `past_day` counts in a forecast of `day`. Both are counted from a Monday."""
        likeness = np.where(is_weekend(day) == is_weekend(past_day), self.same_kind, self.other_kind)
        likeness = np.where(np.mod(day, 7) == np.mod(past_day, 7), self.same_weekday, likeness)
        return likeness * 0.5 ** np.divide(age_days, self.half_life_days)


def weighted_sum(values: Floats, rows: Ints, weights: Floats) -> Floats:
    """Σ_k weights[i, k] × values[rows[i, k]], as [i, ...]."""
    from scipy import sparse  # slow to load, and most environments need no forecast

    i, k = np.nonzero(weights)
    starts = np.searchsorted(i, np.arange(len(rows) + 1))
    matrix = sparse.csr_array((weights[i, k], rows[i, k], starts), (len(rows), len(values)))
    return (matrix @ values.reshape(len(values), -1)).reshape(len(rows), *values.shape[1:])


class History:
    """Any series over a run of slots, which are counted from its first.

    `values` is [slot, series]. `week_s` is each slot's local time since Monday 00:00, and may run on into the slots to
    come. `by_sun` marks the series, such as PV, that keep their time when the clock changes. The others move with it.
    """

    def __init__(
        self,
        values: Floats,
        week_s: Floats,
        slot_hours: float,
        readable: Flags | None = None,
        by_sun: ArrayLike = False,
    ) -> None:
        self.values, self.week_s, self.slot_hours = values, week_s, slot_hours
        self.readable = np.ones(len(values), bool) if readable is None else readable
        self.by_sun = np.broadcast_to(by_sun, values.shape[1])
        self.day_slots = max(round(24 / slot_hours), 1)
        self._shifts = clock_shifts(week_s, slot_hours)
        # What the clock shows in each slot, in slots: it skips some numbers in spring, and repeats some in autumn.
        self._clock = np.arange(len(week_s)) + self._shifts

    @cached_property
    def local_days(self) -> Floats:
        """Each slot's local time, in days since a Monday. The hour that autumn repeats stands still."""
        return np.maximum.accumulate(np.unwrap(self.week_s, period=WEEK_S) / DAY_S + ROUNDING_DAYS)

    def slot_at(self, local_days: ArrayLike) -> Ints:
        """The first slot from that time on."""
        return np.searchsorted(self.local_days, np.subtract(local_days, 2 * ROUNDING_DAYS))

    def whole_days(self, today: int, most: int) -> Ints:
        """The latest days before `today` that are held from midnight to midnight, numbered as in `local_days`."""
        return np.arange(max(int(np.ceil(self.local_days[0] - 2 * ROUNDING_DAYS)), today - most), today)

    def changes_clock_at(self, slot: int) -> bool:
        return slot > 0 and self._shifts[slot] != self._shifts[slot - 1]

    def on_clock_of(self, slot: int) -> Floats:
        """[slot, series]: the values before a slot, as if its clock had always held, so that all days are equally long.

        A repeated hour keeps its second pass, and a skipped one is filled with the slot before it.
        """
        latest = np.minimum.accumulate(self._clock[:slot][::-1])[::-1]
        sources = np.searchsorted(latest, np.arange(slot) + self._shifts[slot], side="right") - 1
        return np.where(self.by_sun, self.values[:slot], self.values[sources.clip(min=0)])

    def like_days(self, slots: Ints, days: int, weights: DayWeights) -> tuple[Ints, Floats]:
        """[slot, age]: the same time on the clock 1 to `days` days earlier, and the weight of the day that starts then.

        The weights add up to 1 over the days that are readable throughout, and are all 0 if there is none. Of a
        repeated hour the second pass is taken, and for a skipped one the hour after it.
        """
        now, ages = slots[:, None], np.arange(1, days + 1)
        sources = np.maximum(now - np.round(ages * (24 / self.slot_hours)).astype(int), 0)
        sources = np.maximum(sources + self._shifts[now] - self._shifts[sources], 0)
        gaps, stops = np.append(0, np.cumsum(~self.readable)), sources + self.day_slots
        is_known = (stops <= now) & (gaps[stops] == gaps[sources])
        found = weights.of(self.week_s[now] // DAY_S, self.week_s[sources] // DAY_S, ages) * is_known
        return sources, found / np.maximum(found.sum(axis=1, keepdims=True), 1e-300)


class DailyMeans:
    """The mean at each time of day over the latest `days` days, of the last `searched_days`, that can be read then.

    It is as seen from each of `slots`. Of a repeated hour the first pass counts, and a skipped one does not count.
    """

    def __init__(self, history: History, slots: Ints, days: int, searched_days: int) -> None:
        self._slots, self._day, self._by_sun = slots, history.day_slots, history.by_sun
        self._tables = []
        sun = np.arange(len(history._clock))
        for clock in [history._clock, sun] if history._shifts.any() else [sun]:
            lowest, highest = clock[slots].min(), clock[slots].max() + self._day
            times = np.arange(lowest, highest + 1)[:, None] - self._day * np.arange(1, searched_days + 1)
            sources = np.searchsorted(np.maximum.accumulate(clock), times)
            counts = history.readable[sources] & (clock[sources] == times)
            counts &= counts.cumsum(axis=1) <= days
            totals = weighted_sum(history.values, sources, counts.astype(float))
            found = counts.sum(axis=1, keepdims=True)
            self._tables.append((clock - lowest, totals / np.where(found, found, np.nan)))

    def ahead(self, slots: int) -> Floats:
        """[slot, series], or NaN where no day can be read. It looks at most a day on, so it is made of the past."""
        found = []
        for clock, means in self._tables:
            now, then = clock[self._slots], clock[self._slots + slots]
            found.append(means[now + (then - now - 1) % self._day + 1])
        return np.where(self._by_sun, found[1], found[0]) if len(found) > 1 else found[0]
