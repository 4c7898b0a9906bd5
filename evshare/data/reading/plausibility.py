"""Checks of what was read that hold whatever the layout. Each gives a note, and changes nothing."""

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.local_time import DAY_S, standard_offset_s
from evshare.data.reading import units
from evshare.data.reading.measured import Measured

DOUBT = "Check: "  # how such a note begins
FEWEST_VALUES = 24
FEWEST_SESSIONS = 5
NIGHT_HOURS = 2.0  # to either side of midnight
NIGHT_SHARE = 0.02
NOON_REACH_HOURS = 2.5  # wide time zones put the sun's noon up to two hours from the clock's


def series_doubts(series: Measured) -> list[str]:
    doubts, rises = [], np.diff(series.values)
    is_long = len(rises) >= FEWEST_VALUES and series.end_s[-1] - series.start_s[0] >= DAY_S
    if series.quantity == units.POWER and is_long and rises.min() >= 0 and np.mean(rises > 0) > 0.1:
        doubts.append(f"{DOUBT}the values only rise. If they are a meter's running total, set cumulative.")
    covered = np.sum(series.end_s - series.start_s) / (series.end_s[-1] - series.start_s[0])
    if is_long and covered < 0.5:
        doubts.append(
            f"{DOUBT}values cover only {covered:.0%} of {series.span()}. If the file has no such gaps, set "
            "dayfirst or time_format."
        )
    if series.quantity == units.IRRADIANCE and series.zone not in (None, "UTC"):
        doubts += sunshine_doubts(series, str(series.zone))
    return doubts


def sunshine_doubts(series: Measured, zone: str) -> list[str]:
    lengths_s = series.end_s - series.start_s
    energy = series.values.clip(min=0) * lengths_s
    if lengths_s.sum() < DAY_S or lengths_s.max() > 3 * 3600 or not energy.any():
        return []
    hour = (series.start_s + lengths_s / 2 + standard_offset_s(zone)) % DAY_S / 3600
    peak_hour = np.angle(energy @ np.exp(2j * np.pi * hour / 24)) / (2 * np.pi) * 24 % 24
    at_night = energy[np.abs(hour - 12) > 12 - NIGHT_HOURS].sum() / energy.sum()
    fix = "Check the column, and set timezone to the zone of the stamps."
    if at_night > NIGHT_SHARE:
        return [f"{DOUBT}{at_night:.0%} of the sunshine comes at night in {zone}. {fix}"]
    if abs(peak_hour - 12) > NOON_REACH_HOURS:
        return [f"{DOUBT}the sunshine peaks {abs(peak_hour - 12):.1f} hours from noon in {zone}. {fix}"]
    return []


def session_doubts(local_start_s: Floats) -> list[str]:
    if len(local_start_s) < FEWEST_SESSIONS or np.any(local_start_s % DAY_S):
        return []
    return [f"{DOUBT}every session starts at midnight. If another column has the time, set start_column."]


def duration_doubts(end_s: Floats, departure_s: Floats, column: str) -> list[str]:
    """`end_s` follows from a column of durations. Clocks and their rounding may differ by a few minutes."""
    if np.sum(end_s > departure_s + 600) <= np.sum(end_s <= departure_s + 600):
        return []
    return [
        f"{DOUBT}by column {column!r}, most sessions last past their end. Check it, and set duration_unit."
    ]


def unit_doubts(unit: str, stated: str | None, column: str) -> list[str]:
    if stated in (None, unit) or units.is_only_a_unit(column):  # a bare "MW" is often just a column's name
        return []
    return [f"{DOUBT}column {column!r} seems to be in {stated}, and is read in {unit}, as unit says."]
