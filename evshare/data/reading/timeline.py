"""Finds where a table keeps its time, and turns that into intervals in UTC."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data.model.local_time import DAY_S, standard_offset_s, time_zone
from evshare.data.reading.calendars import (
    in_one_year,
    nominal_year,
    run_as_ends,
    since_midnight_s,
    with_closing_midnights,
)
from evshare.data.reading.options import SeriesOptions
from evshare.data.reading.plausibility import DOUBT
from evshare.data.reading.publishers import Publisher, matching, solar_zone
from evshare.data.reading.stamps import Stamps, has_clock, is_range, parse_stamps, stated_dayfirst
from evshare.data.reading.table import TextTable, words_of
from evshare.data.reading.units import stated_unit
from evshare.data.reading.zone_columns import assumed_zone, find_zone, settle_zone, zone_column
from evshare.data.reading.zones import as_index, check_years, offset_name, stated_zone, to_utc
from evshare.errors import EvshareError

END_WORDS = (
    r"(?<![a-z])(end|ending|ende|eind|einde|bis|to|tot|until|hasta|stop|fin|fine|he)(?![a-z])|end(time|date)"
    r"|(interval|period|hour)end"
)
START_WORDS = r"start|begin|d[eé]but|ini[czt]io|(?<![a-z])(from|von|ab|van|fra|från|desde)(?![a-z])"
TIME_NAMES = r".*(time|date|stamp|epoch|unix|zeit|datum).*|ts"
PARTS = {
    "year": "year|yr|yyyy|jahr",
    "month": "month|mo|mm|monat",
    "day": "day|dy|dd|tag",
    "hour": r"(delivery ?|opr )?(hour|hr|hh|he|stunde)( ?(ending|beginning|of day))?( \(.*\))?",
    "minute": "minutes?|min|mi",
}
PERIOD_NAMES = r"(settlement |trading |delivery )?(period|interval|quarter)( id| number)?|deliveryinterval"
ENDS_STATED = r"(?i)end of (the )?(period|interval)|(period|interval|hour)[ -]ending"
STARTS_STATED = (
    r"(?i)(start|beginning) of (the )?(period|interval)|(period|interval|hour)[ -](beginning|starting)"
)
ASSUMED_ENDS = (
    "Its stamps run from one step after midnight to midnight, so they end their intervals; see stamp."
)
MOST_FOOTER_ROWS = 60
STEADY_RUN = 12  # this many equal distances in a row are a step of their own, not gaps


class Written(NamedTuple):
    """A table's times as they are written."""

    stamps: Stamps
    columns: list[str]
    are_ends: bool
    typical_year: bool = False
    elapsed_s: Floats | None = None  # since the stamp, whatever the clock does meanwhile


class Timeline(NamedTuple):
    utc_s: Floats  # the stamp of each row; NaN for a row to leave out
    are_ends: bool
    columns: list[str]
    zone: str | None  # the local zone, where the file or an option gives it
    typical_year: bool
    notes: list[str]
    are_middles: bool
    may_be_ends: bool  # nothing speaks against it, though the file may be too short to show it


def read_timeline(
    table: TextTable, options: SeriesOptions, publisher: Publisher, usual_zone: str | None, values: Floats
) -> Timeline:
    """`usual_zone` is the last resort. `values` tell a clock change's empty or equal rows from mistakes."""
    dayfirst = publisher.dayfirst if options.dayfirst is None else options.dayfirst
    if (key := (options.time_column, options.time_format, dayfirst)) not in table.parsed_times:
        table.parsed_times[key] = _written(table, options, dayfirst)
    written: Written = table.parsed_times[key]
    column, notes = written.columns[0], _check_readable(table, written)
    check_years(written.stamps.local_s)
    stamp = options.stamp or publisher.stamp
    are_ends = stamp == "end" if stamp else written.are_ends or bool(re.search(ENDS_STATED, table.above))
    if written.elapsed_s is not None:  # a period's number says where it starts
        stamp, are_ends = "start", False
    if not stamp and publisher.half_past_is_middle and np.all(written.stamps.local_s % 3600 == 1800):
        stamp = "middle"
    is_open = not (stamp or are_ends or options.cumulative or _says_start(table, written.columns))
    if (is_open or are_ends) and (closed_s := with_closing_midnights(written.stamps.local_s)) is not None:
        written, are_ends = written._replace(stamps=written.stamps._replace(local_s=closed_s)), True
        notes.append(
            "Each date has its 00:00 last, so that is read as 24:00, and stamps end their intervals."
        )
    are_ends = are_ends or (is_open and run_as_ends(written.stamps.local_s))
    if (nominal_s := in_one_year(written.stamps.local_s, are_ends)) is not None:
        written = written._replace(stamps=written.stamps._replace(local_s=nominal_s), typical_year=True)
        notes.append("Its months come from different years, so it is read as one typical year.")
    stated = find_zone(table, " ".join(written.columns))
    stamps, zone, shown_zone, doubts = settle_zone(
        table, written.stamps, zone_column(table, column), stated or publisher.timezone, options.timezone
    )
    is_local = np.isnan(stamps.offset_s) & ~np.isnan(stamps.local_s)
    zone = zone or shown_zone
    notes += doubts * bool(is_local.any() and not written.typical_year)
    if is_local.any() and np.isfinite(stamps.offset_s).any() and not (options.timezone or stated):
        zone = assumed_zone(table, column, is_local, None, notes)  # other stamps have one, so none is assumed
    if is_local.any() and zone is None:
        last_resort = usual_zone or (solar_zone(table) if written.typical_year else None)
        zone = assumed_zone(table, column, is_local, last_resort, notes)
    if written.typical_year and zone:  # such files keep standard time all year
        zone = offset_name(standard_offset_s(zone))

    utc_s = stamps.local_s - stamps.offset_s
    if zone and is_local.any():
        local_s = np.where(is_local, stamps.local_s, np.nan)
        rows = table.listed_labels(options.where)
        utc_s = np.where(is_local, _from_local(local_s, zone, are_ends, values, rows), utc_s)
    if written.elapsed_s is not None:
        utc_s = utc_s + written.elapsed_s
    place = options.timezone or (shown_zone if zone == "UTC" else zone)
    if is_open and not are_ends and (home := options.timezone or usual_zone):
        # Stamps in UTC may fill the days of the place. An hour's shift could be its summer time, so only less counts.
        clock = as_index(utc_s[~np.isnan(utc_s)]).tz_convert(time_zone(home)).tz_localize(None)
        are_ends = run_as_ends(clock.as_unit("s").asi8.astype(float), 1800)
    if is_open and are_ends:  # starts that fill the days of UTC look the same, an hour east of it
        notes.append(DOUBT * bool(np.nanmin(utc_s) % DAY_S == 0) + ASSUMED_ENDS)
    may_be_ends = are_ends or bool(is_open and np.nanmin(written.stamps.local_s) % DAY_S)
    return Timeline(
        utc_s, are_ends, written.columns, place, written.typical_year, notes, stamp == "middle", may_be_ends
    )


def time_columns(table: TextTable) -> list[str]:
    """Every column that could be part of the time."""
    named = matching("|".join([*PARTS.values(), TIME_NAMES, PERIOD_NAMES]), table.names)
    return [
        *table.of_kind("date"),
        *table.of_kind("clock"),
        *(name for name in named if stated_unit(name) is None),
    ]


def _is_end(name: str) -> bool:
    return bool(re.search(END_WORDS, words_of(name)))


def _says_start(table: TextTable, columns: list[str]) -> bool:
    """By a header or a title, by ranges, or by a column of ends beside them."""
    return (
        any(re.search(START_WORDS, words_of(name)) or is_range(table.sample[name][0]) for name in columns)
        or any(_is_end(name) for name in (*table.of_kind("date"), *table.of_kind("clock")))
        or bool(re.search(STARTS_STATED, table.above))
    )


def _written(table: TextTable, options: SeriesOptions, dayfirst: bool | None) -> Written:
    parts = {part: names[0] for part, pattern in PARTS.items() if (names := matching(pattern, table.names))}
    dated = (
        [table.find(options.time_column, "time_column")]
        if options.time_column
        else table.foremost(table.of_kind("date"))
    )
    if not dated and {"month", "day"} <= set(parts):
        return _from_parts(table, parts)
    dated = dated or matching(TIME_NAMES, table.names) or table.names[:1]

    def preference(name: str) -> tuple[object, ...]:
        cell = table.sample[name][0]
        states_zone = bool(re.search(r":\d\d.*(Z|[+-]\d\d:?\d\d)$", cell)) or stated_zone(name) == "UTC"
        return -round(np.log2(len(set(table.sample[name])))), _is_end(name), not states_zone

    column = min(dated, key=preference)
    text = table.text(column)
    clocks = sorted(table.of_kind("clock"), key=_is_end)
    dayfirst = stated_dayfirst(column) if dayfirst is None else dayfirst
    if clocks and not has_clock(table.sample[column]):
        stamps = parse_stamps(text, dayfirst, options.time_format, clock := table.text(clocks[0]))
        return Written(stamps, [column, clocks[0]], _is_end(clocks[0]) or _runs_to_24(clock, stamps))
    stamps = parse_stamps(text, dayfirst, options.time_format)
    if np.any(np.nan_to_num(stamps.local_s) % DAY_S):
        return Written(stamps, [column], _is_end(column) or _runs_to_24(text, stamps))
    if "hour" in parts and not np.any(_whole(table, parts["hour"]) == 25):
        seconds, are_ends = _time_of_day(table, parts)
        return Written(stamps._replace(local_s=stamps.local_s + seconds), [column, parts["hour"]], are_ends)
    if text.duplicated().mean() > 0.9:
        for name in (*matching(PERIOD_NAMES, table.names), *table.of_kind("number")):
            numbers = np.where(np.isnan(stamps.local_s), np.nan, _whole(table, name))  # not a footer's
            if (elapsed_s := since_midnight_s(numbers)) is not None:
                stamps.local_s[np.isnan(elapsed_s)] = np.nan
                return Written(stamps, [column, name], False, elapsed_s=elapsed_s)
    return Written(stamps, [column], _is_end(column))


def _runs_to_24(text: pd.Series, stamps: Stamps) -> bool:
    """Only stamps that end their intervals write every midnight as 24:00."""
    midnights = text[stamps.local_s % DAY_S == 0]
    return len(midnights) > 0 and all(re.fullmatch(r"(\S+[ T])?24:00(:00)?", cell) for cell in midnights)


def _whole(table: TextTable, name: str) -> Floats:
    return pd.to_numeric(table.text(name).str.replace(",", "."), errors="coerce").to_numpy(float)


def _time_of_day(table: TextTable, parts: dict[str, str]) -> tuple[Floats, bool]:
    hour, minute = (
        _whole(table, parts[key]) if key in parts else np.zeros(len(table.cells))
        for key in ("hour", "minute")
    )
    counts_to_24 = bool(np.any(hour == 24)) and not np.any(minute > 0)
    seconds = np.where(
        (hour >= 0) & (hour <= 24) & (minute >= 0) & (minute < 60), 3600 * hour + 60 * minute, np.nan
    )
    are_ends = counts_to_24 or _is_end(parts.get("hour", ""))
    for name in matching(PERIOD_NAMES, table.of_kind("number")) if "minute" not in parts else ():
        number = _whole(table, name)
        if np.nanmin(number) == 1 and (count := np.nanmax(number)) in (2, 4, 6, 12):  # parts of the hour
            return seconds + 3600 * ((number - 1) / count - are_ends), False
    return seconds, are_ends


def _from_parts(table: TextTable, parts: dict[str, str]) -> Written:
    month, day = _whole(table, parts["month"]), _whole(table, parts["day"])
    year = _whole(table, parts["year"]) if "year" in parts else np.zeros(len(month))
    pairs = pd.DataFrame({"month": month, "year": year}).dropna().drop_duplicates()
    # A typical year has no year, or takes each month from a different one.
    typical = "year" not in parts or (pairs["month"].is_unique and pairs["year"].nunique() > 2)
    if typical:
        year = np.full(len(month), nominal_year(month, day))
    seconds, are_ends = _time_of_day(table, parts)
    dates = pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce")
    local_s = (dates - pd.Timestamp(0)).dt.total_seconds().to_numpy() + seconds
    return Written(Stamps(local_s, np.full(len(month), np.nan)), list(parts.values()), are_ends, typical)


def _check_readable(table: TextTable, written: Written) -> list[str]:
    """Rows with no time are an error, except for comments and a footer. Returns a note on those."""
    unread = np.flatnonzero(np.isnan(written.stamps.local_s))
    last_read = np.flatnonzero(~np.isnan(written.stamps.local_s)).max(initial=-1)
    for k in unread:
        row = table.cells.iloc[k]
        text = " ".join(row[written.columns]).strip()
        in_footer = (
            0 <= last_read < k
            and len(table.cells) - last_read <= MOST_FOOTER_ROWS + 1
            and not re.match(r"\d(?![\d,.]* [^\W\d]{4,}\b(?! \d))", text)  # "72 rows" is no broken date
        )
        if not in_footer and not (last_read >= 0 and row.iloc[0].lstrip().startswith("#")):
            raise EvshareError(
                f"{text!r:.60} in row {row.name}, column {written.columns[0]!r}, is not a date and time. Correct "
                'it; or set time_column, dayfirst, or time_format such as "%d/%m/%Y %H:%M".'
            )
    return (
        [f"{len(unread)} comment or footer rows, from row {table.cells.index[unread[0]]}, were skipped."]
        if len(unread)
        else []
    )


def _from_local(local_s: Floats, zone: str, are_ends: bool, values: Floats, rows: pd.Series) -> Floats:
    """`rows` has the label of each row, by its number."""
    utc_s = _across_clock_changes(local_s, zone, values, rows)

    def faults(times_s: Floats) -> int:
        return len(times_s) - len(np.unique(times_s[~np.isnan(times_s)]))

    if are_ends:  # "hour ending" labels count on from the interval's start, whatever the clock does meanwhile
        labelled_s = _across_clock_changes(local_s - 1, zone, values, rows) + 1
        utc_s = min(utc_s, labelled_s, key=faults)
    for k in np.flatnonzero(np.isnan(utc_s) & ~np.isnan(local_s) & ~np.isnan(values)):
        raise EvshareError(
            f"row {rows.index[k]} is at {pd.Timestamp(local_s[k], unit='s')}, which the clocks of {zone} skipped. "
            f'If the file ignores summer time, set timezone to "{offset_name(standard_offset_s(zone))}".'
        )
    return utc_s


def _across_clock_changes(local_s: Floats, zone: str, values: Floats, rows: pd.Series) -> Floats:
    """In the hour that repeats, only the order of the rows tells the first pass from the second."""
    first, second = (to_utc(local_s, time_zone(zone), first_pass) for first_pass in (True, False))
    repeats = np.flatnonzero(first < second)
    if not len(repeats):
        return first
    moves = np.sign(np.diff(local_s[first == second]))
    direction = moves[moves != 0].mean() if moves.any() else 1.0
    times = pd.DataFrame({"time": local_s, "label": rows.to_numpy(), "value": values})
    seen = times.iloc[repeats].groupby(["time", "label"])
    if abs(direction) < 0.8 and seen["value"].nunique().max() > 1:
        raise EvshareError(
            f"row {rows.index[repeats[0]]} is in the hour that {zone} repeats, and the rows are in no order, so "
            "its two passes cannot be told apart. Export the file in order or with UTC times; with several nodes, set "
            "where."
        )
    again = repeats[seen.cumcount(ascending=direction >= 0).to_numpy() % 2 == 1]
    first[again] = second[again]
    return first


def interval_seconds(times_s: Floats, are_ends: bool) -> Floats:
    """The length of each interval, for ascending distinct stamps. The step may change along the way."""
    if len(times_s) < 2:
        raise EvshareError(
            "it has only one time, so the length of its interval is unknown. Supply more rows."
        )
    if are_ends:
        return interval_seconds(-times_s[::-1], False)[::-1]
    distances = pd.Series(np.diff(times_s))
    run = distances.groupby(distances.diff().ne(0).cumsum()).transform("size")
    common = distances.mode()[0] if (run > 1).any() else distances.quantile(0.5, interpolation="lower")
    step = distances.where(run >= STEADY_RUN).ffill().bfill().fillna(common).to_numpy()
    return np.append(np.where(distances < 1.5 * step, distances, step), step[-1])
