"""Which past day stands for each coming day, in each of the sampled futures."""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.errors import check_whole
from evshare.forecasting.history import PAST_DAYS, ROUNDING_DAYS, DayWeights, RunningHistory

SAMPLED_DAYS, MOST_SAMPLED_DAYS = 16, 64
DAY_WEIGHTS = DayWeights(other_kind=0.003, same_kind=0.15, same_weekday=1, half_life_days=21 * np.log(2))


def check_sampled_days(days: object) -> int:
    return check_whole("sampled_days", days, 1, MOST_SAMPLED_DAYS)


class PastDays:
    """Days are on the local clock, and counted from a Monday. Slots are counted from the episode's first.

    The `futures` are equally likely.
    """

    def __init__(self, history: RunningHistory, futures: int) -> None:
        self.history, self.futures = history, futures

    def time_of(self, slot: Ints | int) -> Floats:
        """In days."""
        return self.history.local_days[self.history.start + slot]

    def slot_at(self, time: Floats | float) -> Ints:
        """The first slot from that time on."""
        return np.searchsorted(self.history.local_days, time - 2 * ROUNDING_DAYS) - self.history.start

    def whole(self, today: int) -> Ints:
        """The past days that are known from midnight to midnight."""
        first = int(np.ceil(self.history.local_days[0] - 2 * ROUNDING_DAYS))
        return np.arange(max(first, today - PAST_DAYS), today)

    def sample(self, day: int, today: int) -> Ints:
        """A past day for each future. Each gets futures in proportion to its weight, in an order seeded by `day`."""
        days = self.whole(today)
        shares = np.cumsum(DAY_WEIGHTS.of(day, days, today - days))
        order = np.random.default_rng(day).permutation(self.futures)
        return days[np.searchsorted(shares / shares[-1], (order + 0.5) / self.futures)]
