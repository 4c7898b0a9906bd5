"""What the run of the times tells: numbered periods, days that end at 00:00, and the months of a typical year."""

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data.model.local_time import DAY_S

NOMINAL_YEAR, NOMINAL_LEAP_YEAR = 2001, 2000
PERIODS_A_DAY = (24, 48, 96, 144, 288)
LONGEST_STEP_S = 4 * 3600  # with a longer one, stamps too easily run to midnight by chance


def since_midnight_s(numbers: Floats) -> Floats | None:
    """When each period starts, if `numbers` count from 1 through days of 23, 24 or 25 hours."""
    seen = np.unique(numbers[~np.isnan(numbers)])
    if not np.array_equal(seen, np.arange(1, len(seen) + 1)):
        return None
    fitting = (count for count in PERIODS_A_DAY if 24 * len(seen) / count in (23, 24, 25))
    return next(((numbers - 1) * DAY_S / count for count in fitting), None)


def run_as_ends(local_s: Floats, longest_step_s: float = LONGEST_STEP_S) -> bool:
    """Whether the times run from one step after a midnight to a midnight, as the ends of whole days' intervals do."""
    times_s = np.unique(local_s[~np.isnan(local_s)])
    if len(times_s) < 2 or times_s[-1] % DAY_S:
        return False
    return bool(times_s[0] % DAY_S == np.diff(times_s[:12]).min() <= longest_step_s)


def with_closing_midnights(local_s: Floats) -> Floats | None:
    """The times, if the rows show that 00:00 stands for 24:00: it comes next to 23:30 of its date, and not to 00:30."""
    known_s = local_s[~np.isnan(local_s)]
    midnights = np.flatnonzero(known_s % DAY_S == 0)
    if len(known_s) < 3 or not 0 < (step_s := np.median(np.abs(np.diff(known_s)))) <= LONGEST_STEP_S:
        return None
    beside_s = known_s[(midnights + np.array([[-1], [1]])).clip(0, len(known_s) - 1)] - known_s[midnights]
    closing = (beside_s == DAY_S - step_s).any(axis=0) & (beside_s != step_s).all(axis=0)
    return local_s + DAY_S * (local_s % DAY_S == 0) if closing.sum() > len(closing) / 2 else None


def nominal_year(month: Floats, day: Floats) -> int:
    """The year that a typical year is put in."""
    return NOMINAL_LEAP_YEAR if np.any((month == 2) & (day == 29)) else NOMINAL_YEAR


def in_one_year(local_s: Floats, are_ends: bool) -> Floats | None:
    """The times in a nominal year, if the rows run once through the calendar while their years jump about."""
    known = ~np.isnan(local_s)
    inside_s = local_s[known] - are_ends  # 24:00 belongs to the day that it ends
    if not known.any() or np.ptp(inside_s) < 300 * DAY_S:
        return None
    codes, days = pd.factorize(inside_s // DAY_S)
    dates = pd.DatetimeIndex(days.astype(np.int64).astype("M8[D]"))
    if dates.year.nunique() < (3 if dates.is_monotonic_increasing else 2):
        return None
    year = nominal_year(dates.month, dates.day)
    nominal = pd.to_datetime(pd.DataFrame({"year": year, "month": dates.month, "day": dates.day}))
    folded_s = (nominal - pd.Timestamp(0)).dt.total_seconds().to_numpy()[codes] + inside_s % DAY_S
    if np.any(np.diff(folded_s) <= 0):
        return None
    times_s = local_s.copy()
    times_s[known] = folded_s + are_ends
    return times_s
