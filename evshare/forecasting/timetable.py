"""The prices of an episode that a controller may know in advance."""

import numpy as np

from evshare.arrays import Floats
from evshare.envs import EVShareEnv, System

WEEK_DAYS = 7


def week_slots(system: System) -> int:
    """Over which a controller judges the usual prices: the episode, or a week of one that is billed by the month."""
    week = round(WEEK_DAYS * system.slots_per_day)
    return min(week, system.episode_slots) if system.is_monthly else system.episode_slots


class Timetable:
    """`prices` is [series, slot], with NaN for what is not known. It is filled in place as prices appear.

    The series are buy and sell. Where the stations' tariffs differ, they are each one's buy and then each one's sell.
    """

    def __init__(self, env: EVShareEnv) -> None:
        self._env, self.prices, first = env, _by_series(env.timetable()), env.first_slot
        self.is_published = env.scenario.tariff.published_at is not None and bool(np.isnan(self.prices).any())
        if self.is_published:
            self._stops = env.scenario.published_stops(first, first + env.system.episode_slots + 1) - first
        self._known = 0

    def follow(self, slot: int) -> slice | None:
        """The slots whose prices have just appeared, if any have."""
        if not self.is_published or self._stops[slot] <= self._known:
            return None
        fresh, first = _by_series(self._env.published(self._known)), self._known
        self._known += fresh.shape[1]
        self.prices[:, first : self._known] = fresh
        return slice(first, self._known)

    def week_of(self, slot: int) -> Floats:
        """The buy prices of the week of the episode that holds a slot, as a window has them."""
        week, slots = week_slots(self._env.system), self.prices.shape[1]
        buy = self.prices[: len(self.prices) // 2].T if self._env.system.has_own_tariffs else self.prices[0]
        return buy[max(min(slot - slot % week, slots - week), 0) :][:week]


def _by_series(prices: Floats) -> Floats:
    return prices if prices.ndim == 2 else np.vstack(list(prices.transpose(0, 2, 1)))
