"""Moves a series from other years onto the days of a scenario."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta, tzinfo

import numpy as np

from evshare.data.model.local_time import standard_offset_s, time_zone
from evshare.data.model.session_table import Sessions
from evshare.data.reading.measured import Measured
from evshare.data.reading.zones import moment, offset_name
from evshare.errors import EvshareError

YEAR_DAYS = 365.2425
REACH_DAYS = 7  # where the matching day is just outside the source, one this near stands in


def aligned(source: Measured, first_s: float, last_s: float, zone: str, keep_weekdays: bool) -> Measured:
    """Each day from `first_s` to `last_s` takes the same day of the nearest year that the source has.

    Local time of day is kept, so a source from another place has its noon at noon. With `keep_weekdays`
    the day moves by whole weeks and follows summer time, as people do; without, it follows the sun.
    """
    pieces = []
    for low_s, high_s, shift_s in _days(source, first_s, last_s, zone, keep_weekdays):
        part = slice(np.searchsorted(source.end_s, low_s, "right"), np.searchsorted(source.start_s, high_s))
        times_s = [edge[part].clip(low_s, high_s) + shift_s for edge in (source.start_s, source.end_s)]
        pieces.append(np.array([*times_s, source.values[part]]))
    if not sum(piece.size for piece in pieces):
        raise EvshareError(
            f"it runs from {source.span()}, which has no time of year in common with the other series, "
            f"{moment(first_s)} to {moment(last_s)}. Supply the same season, or move it with shift_days."
        )
    start_s, end_times_s, values = np.hstack(pieces)
    note = f"Aligned from {source.span()}, keeping {'weekdays' if keep_weekdays else 'dates'} and local time of day."
    return replace(source, start_s=start_s, end_s=end_times_s, values=values).noted(note)


def aligned_sessions(
    sessions: Sessions, source: Measured, first_s: float, last_s: float, zone: str
) -> Sessions:
    """The same for the sessions of the log `source`. Each moves whole, with the day of its arrival."""
    rows, shifts_s = list[int](), list[float]()
    for low_s, high_s, shift_s in _days(source, first_s, last_s, zone, keep_weekdays=True):
        today = np.flatnonzero((low_s <= sessions.arrival_s) & (sessions.arrival_s < high_s)).tolist()
        rows += today
        shifts_s += [shift_s] * len(today)
    return sessions.moved(np.array(rows, int), np.array(shifts_s))


def _days(
    source: Measured, first_s: float, last_s: float, zone: str, keep_weekdays: bool
) -> Iterator[tuple[float, float, float]]:
    """For each day that the source can supply: where that begins and ends in the source, and how far it moves."""
    # UTC is a way to write times, and says nothing of the place.
    place = zone if source.zone in (None, "UTC") else str(source.zone)
    is_elsewhere = standard_offset_s(place) != standard_offset_s(zone)
    names = (zone, place if is_elsewhere else zone)
    here, there = (
        time_zone(name if keep_weekdays else offset_name(standard_offset_s(name))) for name in names
    )
    years = range(
        *(
            datetime.fromtimestamp(s, UTC).year + side
            for s, side in ((source.start_s[0], -1), (source.end_s[-1], 2))
        )
    )
    step = 7 if keep_weekdays else 1
    nudges = sorted(range(-REACH_DAYS, REACH_DAYS + 1, step), key=abs)

    day = datetime.fromtimestamp(first_s, here).date()
    while (begin_s := _at(day, 0, here)) < last_s:
        end_s = _at(day + timedelta(1), 0, here)
        nearest_first = sorted((year - day.year for year in years), key=abs)
        moves = [
            step * round(k * YEAR_DAYS / step) if keep_weekdays else _years_in_days(day, k)
            for k in nearest_first
        ]
        for move in (move + nudge for nudge in nudges for move in moves):
            shift_s = _at(day, 12, here) - _at(day + timedelta(move), 12, there)
            low_s, high_s = max(begin_s, first_s) - shift_s, min(end_s, last_s) - shift_s
            if source.start_s[0] <= low_s and high_s <= source.end_s[-1]:
                yield low_s, high_s, shift_s
                break
        day += timedelta(1)


def _at(day: date, hour: int, zone: tzinfo) -> float:
    return datetime.combine(day, time(hour), zone).timestamp()


def _years_in_days(day: date, years: int) -> int:
    return (date(day.year + years, day.month, 28 if (day.month, day.day) == (2, 29) else day.day) - day).days
