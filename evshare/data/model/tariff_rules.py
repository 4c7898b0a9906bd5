"""The parts of a tariff that apply at some times only: time-of-use periods and demand charges."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Annotated, Any

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data.model.checked import Immutable, listed
from evshare.data.model.declared import FORMAT_3, Choices, Price, Range, UnitCost
from evshare.data.model.local_time import DAY_S, ROUNDING_S, into_week, month_of
from evshare.errors import EvshareError, check_choice, check_number, check_whole

MONTHS = tuple(range(1, 13))
MONTH_DAYS = 30  # unless bills are by the month, a demand charge bills this many days as one
Days = Annotated[str, Choices(("all", "weekdays", "weekends"))]
Window = Annotated[float, Range(0, DAY_S / 60, above=True)]  # minutes
Hours = Sequence[Any] | None
"""[from, to) on the local clock, or a list of such ranges. [22, 6] wraps past midnight. Stored as ranges."""


class Timed(Immutable):
    """The filters `months`, `days` and `hours`. A slot matches if its start passes all three."""

    months: Sequence[int] | None
    days: str
    hours: Hours

    def __post_init__(self) -> None:
        self._check_fields()
        if self.months is not None:
            months = listed("months", [self.months] if isinstance(self.months, Real) else self.months)
            if not months or any(month not in MONTHS for month in months):
                raise EvshareError(f"months must list numbers from 1 to 12, not {self.months!r}.")
            self._set("months", tuple(sorted({check_whole("months", month) for month in months})))
        if self.hours is not None:
            given = listed("hours", self.hours)
            ranges = given if given and all(np.iterable(each) for each in given) else [given]
            self._set("hours", tuple(_hour_range(tuple(each)) for each in ranges))

    def matches(self, local_s: Floats) -> Flags:
        """`local_s` is the local clock, in seconds since 1970."""
        found = np.ones(len(local_s), bool)
        if self.months is not None:
            found &= np.isin(month_of(local_s), self.months)
        if self.days != "all":
            found &= (into_week(local_s) >= 5 * DAY_S) == (self.days == "weekends")
        if self.hours is not None:
            hour = local_s % DAY_S / 3600
            found &= np.any(
                [
                    (low <= hour) & (hour < high) if low < high else (low <= hour) | (hour < high)
                    for low, high in self.hours
                ],
                axis=0,
            )
        return found


def _hour_range(pair: tuple[Any, ...]) -> tuple[float, float]:
    if len(pair) != 2:
        raise EvshareError(f"hours must be [from, to], or a list of such ranges, not {list(pair)!r}.")
    low, high = (check_number("hours", hour) for hour in pair)
    if not (0 <= low <= 24 and 0 <= high <= 24):
        raise EvshareError(
            f"hours must lie from 0 to 24, not [{low:g}, {high:g}]. To pass midnight, write it as in [22, 6]."
        )
    if low == high or (low, high) == (24, 0):
        raise EvshareError(f"hours [{low:g}, {high:g}] holds no time. For the whole day, leave hours out.")
    return low, high


@dataclass(frozen=True)
class Times(Timed):
    """A further set of times for a `DemandCharge`."""

    months: Sequence[int] | None = None
    days: Days = "all"
    hours: Hours = None


@dataclass(frozen=True)
class Period(Timed):
    """Replaces the tariff's `buy`, `sell` or both in the slots that match. A later period wins."""

    buy: Price | None = None
    sell: Price | None = None
    months: Sequence[int] | None = None
    days: Days = "all"
    hours: Hours = None

    def __post_init__(self) -> None:
        if self.buy is None and self.sell is None:
            raise EvshareError("A period sets no price. Give it buy, sell or both.")
        super().__post_init__()


@dataclass(frozen=True)
class DemandCharge(Timed):
    """A price on each station's highest import, in kW, over the matching slots of an episode.

    A kW costs `per_kw_month` × days / 30, for the episode's days in the months of the charge.
    `also` adds other times to the same peak, each a dict of `months`, `days` and `hours`.
    With `window_minutes`, the peak is the highest mean import over windows of that length, fixed on the clock.
    """

    per_kw_month: UnitCost
    months: Sequence[int] | None = None
    days: Days = "all"
    hours: Hours = None
    also: Sequence[Any] = ()
    window_minutes: Window | None = field(default=None, metadata=FORMAT_3)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("also", tuple(_times(each) for each in listed("also", self.also)))

    def window_slots(self, slot_minutes: float) -> int | None:
        """None where the window is no whole number of slots."""
        slots = (self.window_minutes or slot_minutes) / slot_minutes
        return round(slots) if abs(slots - round(slots)) < 1e-9 * slots else None

    @property
    def season(self) -> tuple[int, ...]:
        """The months in which any of its times lie."""
        return tuple(sorted({month for times in (self, *self.also) for month in times.months or MONTHS}))

    def matches(self, local_s: Floats) -> Flags:
        return np.any([super().matches(local_s), *(times.matches(local_s) for times in self.also)], axis=0)


def _times(given: object) -> Times:
    if isinstance(given, Times):
        return given
    if not isinstance(given, Mapping):
        raise EvshareError(f"also must list tables of months, days and hours, not {given!r}.")
    for key in given:
        check_choice("key of also", key, ("months", "days", "hours"))
    return Times(**given)


def splits_slots(rules: Sequence[Timed], local_s: Floats, slot_s: float, monthly: bool) -> bool:
    """Whether a rule, a demand window or a billed month begins or ends inside any of the slots that start at `local_s`.

    A change of the clock can move long slots off the times that they met before.
    """
    every = [times for rule in rules for times in (rule, *getattr(rule, "also", ()))]
    charges = [rule for rule in rules if isinstance(rule, DemandCharge)]
    hours = [hour for times in every for pair in times.hours or () for hour in pair]
    has_windows = any((charge.window_slots(slot_s / 60) or 1) > 1 for charge in charges)
    if any(times.months or times.days != "all" for times in every) or has_windows or (monthly and charges):
        hours.append(0)
    starts_s = np.unique(((local_s + ROUNDING_S) % DAY_S).round(3))
    slots = (3600 * np.array(hours)[:, None] - starts_s) % DAY_S / slot_s
    return bool(np.any((slots > 1e-3) & (slots < 1 - 1e-3)))


def times_in_words(rule: Any) -> str:
    words = [
        "months " + ", ".join(map(str, rule.months)) if rule.months else "",
        rule.days * (rule.days != "all"),
        " and ".join(f"{low:g} to {high:g} h" for low, high in rule.hours or ()),
    ]
    return "; ".join(filter(None, words)) or "at all times"
