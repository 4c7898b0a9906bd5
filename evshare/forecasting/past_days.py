"""Which past day stands for each coming day, in each of the sampled futures."""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model.local_time import DAY_S, WEEK_S
from evshare.forecasting.series import DAYS
from evshare.planning.lanes import LANES

FUTURES = LANES
CHANCES = np.full(FUTURES, 1 / FUTURES)
MEMORY_DAYS = 21.0  # a day's weight falls to 1/e at this age
OTHER_DAY_WEIGHTS = (
    0.15,
    0.003,
)  # of another day of the same kind, working or weekend, and of the other kind


def is_weekend(day: Ints | int) -> np.ndarray:
    return np.asarray(day % 7 >= 5)


class PastDays:
    """Days are on the local clock, and counted from a Monday. Slots are counted from the episode's first."""

    def __init__(self, past_week_s: Floats, week_s: Floats) -> None:
        self.past_slots = len(past_week_s)
        local_days = np.unwrap(np.append(past_week_s, week_s), period=WEEK_S) / DAY_S + 1e-7
        self._times = np.maximum.accumulate(local_days)  # the hour that autumn repeats stands still
        self._first_whole = int(np.ceil(local_days[0] - 2e-7))

    def time_of(self, slot: Ints | int) -> Floats:
        """In days."""
        return self._times[self.past_slots + slot]

    def slot_at(self, time: Floats | float) -> Ints:
        """The first slot from that time on."""
        return np.searchsorted(self._times, time - 2e-7) - self.past_slots

    def whole(self, today: int) -> Ints:
        """The past days that are known from midnight to midnight."""
        return np.arange(max(self._first_whole, today - DAYS), today)

    def sample(self, day: int, today: int) -> Ints:
        """A past day for each future. Each gets futures in proportion to its weight, in an order seeded by `day`."""
        days = self.whole(today)
        weights = np.where(is_weekend(days) == is_weekend(day), *OTHER_DAY_WEIGHTS)
        shares = np.cumsum(np.where(days % 7 == day % 7, 1, weights) * np.exp((days - today) / MEMORY_DAYS))
        order = np.random.default_rng(day).permutation(FUTURES)
        return days[np.searchsorted(shares / shares[-1], (order + 0.5) / FUTURES)]
