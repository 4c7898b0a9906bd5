"""The past on the local clock. Every forecast reads it through this module, which alone handles clock changes."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evshare.arrays import Flags, Floats, Ints
from evshare.data import Scenario
from evshare.data.model.local_time import DAY_S, WEEK_S, clock_shifts
from evshare.data.model.scenario import is_test

PAST_DAYS = 35  # that controllers learn from
ROUNDING_DAYS = 1e-7


def past_slots(slot_hours: float, days: int = PAST_DAYS) -> int:
    """How many slots to ask the environment for, so that they hold that many whole days."""
    return round((days + 0.5) * 24 / slot_hours)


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


def weight_matrix(rows: Ints, weights: Floats, size: int) -> Any:
    """The sparse matrix of `weighted_sum`, for values of that length."""
    from scipy import sparse  # slow to load, and most environments need no forecast

    i, k = np.nonzero(weights)
    starts = np.searchsorted(i, np.arange(len(rows) + 1))
    return sparse.csr_array((weights[i, k], rows[i, k], starts), (len(rows), size))


def weighted_sum(values: Floats, rows: Ints, weights: Floats) -> Floats:
    """Σ_k weights[i, k] × values[rows[i, k]], as [i, ...]."""
    matrix = weight_matrix(rows, weights, len(values))
    return (matrix @ values.reshape(len(values), -1)).reshape(len(rows), *values.shape[1:])


class LocalClock:
    """The local time of a run of slots, which are counted from its first. `week_s` is the time since Monday 00:00."""

    def __init__(self, week_s: Floats, slot_hours: float) -> None:
        self.week_s, self.slot_hours = week_s, slot_hours
        self.day_slots = max(round(24 / slot_hours), 1)
        self.shifts = clock_shifts(week_s, slot_hours)  # the slots by which it has been put forward so far

    @cached_property
    def local_days(self) -> Floats:
        """Each slot's local time, in days since a Monday. The hour that autumn repeats stands still."""
        return np.maximum.accumulate(np.unwrap(self.week_s, period=WEEK_S) / DAY_S + ROUNDING_DAYS)


class History(LocalClock):
    """Any [slot, series] array, for forecasts that are made for many slots at once.

    `by_sun` marks the series, such as PV, that keep their time when the clock changes. The others move with it.
    """

    def __init__(
        self, values: Floats, week_s: Floats, slot_hours: float, readable: Flags, by_sun: ArrayLike = False
    ) -> None:
        super().__init__(week_s, slot_hours)
        self.values, self.readable, self.by_sun = values, readable, np.broadcast_to(by_sun, values.shape[1])

    def like_days(self, slots: Ints, days: int, weights: DayWeights) -> tuple[Ints, Floats]:
        """[slot, age]: the same time on the clock 1 to `days` days earlier, and the weight of the day that starts then.

        The weights add up to 1 over the days that are readable throughout, and are all 0 if there is none. Of a
        repeated hour the second pass is taken, and for a skipped one the hour after it.
        """
        now, ages = slots[:, None], np.arange(1, days + 1)
        sources = np.maximum(now - np.round(ages * (24 / self.slot_hours)).astype(int), 0)
        sources = np.maximum(sources + self.shifts[now] - self.shifts[sources], 0)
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
        # Times are counted in slots. The clock's skip some numbers in spring, and repeat some in autumn.
        sun = np.arange(len(history.shifts))
        for clock in [sun + history.shifts, sun] if history.shifts.any() else [sun]:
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


class RunningHistory(LocalClock):
    """Any [slot, series] array, which grows by a slot at a time as an episode is played.

    `week_s` covers the past and the slots to come. When the clock changes, the past of all series that are not
    `by_sun` is moved to the new clock, so the same time of day always lies a whole number of `day_slots` back.
    """

    def __init__(self, past: Floats, week_s: Floats, slot_hours: float, by_sun: ArrayLike = False) -> None:
        super().__init__(week_s, slot_hours)
        self.start = self.known = len(past)  # the episode's first slot; and how many slots have values
        self.by_series = np.hstack([past.T, np.empty((past.shape[1], len(week_s) - len(past)))])
        self._by_clock = ~np.broadcast_to(by_sun, past.shape[1])
        self.changes = (1 + np.flatnonzero(np.diff(self.shifts))).tolist()  # the first slots on a new clock
        for slot in self.changes:
            if slot < self.known:
                self._move_past(slot)

    def only(self, series: slice) -> "RunningHistory":
        """A copy of some series, which then grows by itself."""
        part = copy(self)
        part.by_series, part._by_clock = self.by_series[series].copy(), self._by_clock[series]
        return part

    def append(self, values: Floats) -> None:
        if self.known in self.changes:
            self._move_past(self.known)
        self.by_series[:, self.known] = values
        self.known += 1

    def _move_past(self, slot: int) -> None:
        """A repeated hour keeps its second pass, and a skipped one is filled with the slot before it."""
        sources = np.clip(np.arange(slot) + self.shifts[slot] - self.shifts[slot - 1], 0, slot - 1)
        self.by_series[self._by_clock, :slot] = self.by_series[self._by_clock][:, sources]

    def recent(self, slots: int) -> Floats:
        """[series, slot]: the latest ones, or all that there are."""
        return self.by_series[:, max(self.known - slots, 0) : self.known]
