"""Tables with a day to a row and an interval to a column, or the other way round. Each becomes a plain series."""

import re
from collections import defaultdict
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from evshare.data.model import limits
from evshare.data.model.local_time import DAY_S
from evshare.data.reading.calendars import PERIODS_A_DAY
from evshare.data.reading.publishers import matching
from evshare.data.reading.stamps import has_clock, is_range, looks_like_date, parse_stamps
from evshare.data.reading.table import TextTable, folded
from evshare.data.reading.timeline import END_WORDS, PARTS, START_WORDS
from evshare.data.reading.units import foreign_unit, stated_unit

_CLOCK = r"\d\d?(?:[:h]\d\d(?::00)?(?: ?[ap]m)?| ?[ap]m)"
# What stands before a column's time or number, that itself, and what follows it.
_TIMED = rf"(\D*?)({_CLOCK}(?: ?(?:-|–|to|bis) ?{_CLOCK})?)(\D*?)(?: #\d)?"
# With any other word, the numbers are more likely those of chargers or meters.
_WORDS = r"h|he|hh|hr|hour|hour ending|hora|ora|heure|stunde|uur|p|period|q|qh|interval|value|[km]?wh?"
_NUMBERED = rf"((?:{_WORDS})? ?)(\d{{1,3}})( ?h| ?[(\[].*|)"


def unrolled(table: TextTable) -> TextTable:
    """The table with a row for each interval. Any other kind is left as it is."""
    if table.of_kind("clock") or matching(PARTS["hour"], table.names):
        days = [name for name in table.names if looks_like_date(name)]
        if len(days) < 2 or table.of_kind("date"):
            return table
        return _melted(table, days, {"date": days}, "", "a day to a column")
    if any(has_clock(table.sample[name]) for name in table.of_kind("date")):
        return table
    for pattern in (_TIMED, _NUMBERED):
        groups: dict[str, dict[str, str]] = defaultdict(dict)  # by the words around the time
        for name in table.names:
            if found := re.fullmatch(pattern, folded(name)):
                groups[f"{found[1]} {found[3]}".strip()][name] = found[2]
        if len(groups) == 1:
            ((words, labels),) = groups.items()
            texts = list(labels.values())
            if times := _clock_times(texts, words) if pattern == _TIMED else _numbered_times(texts):
                return _melted(table, list(labels), times, words, "a day to a row")
    return table


def _hours_and_minutes(hour: str, seconds: np.ndarray) -> dict[str, list[str]]:
    return {hour: [f"{s // 3600:.0f}" for s in seconds], "minute": [f"{s % 3600 // 60:.0f}" for s in seconds]}


def _clock_times(labels: list[str], words: str) -> dict[str, list[str]] | None:
    """None unless they fill a day."""
    starts = pd.Series([re.split(" ?(?:-|–|to|bis)", label)[0] for label in labels])
    seconds = parse_stamps("1970-01-01 " + starts, None, None).local_s
    distinct = np.unique(seconds)
    if len(distinct) < PERIODS_A_DAY[0] or np.any(np.diff(distinct) != DAY_S / len(distinct)):
        return None
    if is_range(labels[0]) or re.search(START_WORDS, words):
        return _hours_and_minutes("hour beginning", seconds)
    return _hours_and_minutes("hour ending" if re.search(END_WORDS, words) else "hour", seconds)


def _numbered_times(labels: list[str]) -> dict[str, list[str]] | None:
    numbers, count = np.array(labels, int), len(labels)
    if numbers[0] > 1 or np.any(np.diff(numbers) != 1):
        return None
    if count in PERIODS_A_DAY:
        return _hours_and_minutes("hour beginning", np.arange(count) * DAY_S / count)
    # With room for a day of 25 hours, they count the time since midnight, whatever the clock does.
    return {"period": [str(k + 1) for k in range(count)]} if count * 24 / 25 in PERIODS_A_DAY else None


def _melted(
    table: TextTable, columns: list[str], times: dict[str, list[str]], words: str, layout: str
) -> TextTable:
    """`times` are the new columns, with a cell for each of the old `columns`. Rows keep their numbers."""
    rest, count = table.cells.drop(columns=columns), len(table.cells) * len(columns)
    limits.check_file(rows=count, cells=count * (rest.shape[1] + len(times) + 1))
    order: Literal["C", "F"] = "F" if "date" in times else "C"  # that of time, which a clock change needs
    row, column = (index.ravel(order) for index in np.indices((len(rest), len(columns))))
    name = f"values ({words.strip('()[]')})" if stated_unit(words) or foreign_unit(words) else "values"
    cells = rest.iloc[row].assign(**{key: np.array(each, object)[column] for key, each in times.items()})
    cells[name] = table.cells[columns].to_numpy()[row, column]
    if "period" in times:  # the last few are empty on all days but one
        cells = cells[cells[name].str.strip() != ""]
    note = f"It has {layout}, and its columns {columns[0]!r} to {columns[-1]!r} are read as one series."
    totals = frozenset(table.of_kind("number"))  # such as each day's sum
    return replace(table, cells=cells, notes=[*table.notes, note], nested=table.nested | totals)
