"""Which zone a column of times is in: by its header, by a column of zones beside it, or by an option."""

import re

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data.model.local_time import seasonal_offsets_s, time_zone
from evshare.data.reading.plausibility import DOUBT
from evshare.data.reading.stamps import Stamps
from evshare.data.reading.table import TextTable, words_of
from evshare.data.reading.zones import offset_name, offset_seconds, stated_zone, to_utc
from evshare.errors import EvshareError

ASSUMED_ZONE = "It states no time zone, and was read in {}; set timezone if that is wrong."
_ZONE_WORDS = r"\b(time ?zone|tz|(utc|gmt|tz|time ?zone) offset|zeitzone|(?<=\w )zone)\b"
_ROLE_WORDS = {
    "end": r"\b(end|ende|ended|stop|stopped|finish(ed)?|departure|disconnect(ed)?|unplug(ged)?|plug out)\b",
    "start": r"\b(start|started|begin|arrival|connect(ed|ion)?|plug in)\b",
}
_NO_MEANING = {"time", "date", "datetime", "timestamp", "at", "local", "name", "id"}


def find_zone(table: TextTable, column: str) -> str | None:
    """The zone that a column's header states, or the rows above it."""
    texts = (column, table.said_of(column), table.stated("time ?zone|zeitzone") or "")
    return next(filter(None, map(stated_zone, texts)), None)


def settle_zone(
    table: TextTable, stamps: Stamps, beside: str | None, stated: str | None, option: str | None
) -> tuple[Stamps, str | None, str | None, list[str]]:
    """The stamps with the offsets of the column `beside`; the zone of those that still have none; the local zone that
    the rows show; and a note if the option overrules what the file states.

    UTC and the clock of a format leave no doubt, and the option then tells only where the place is.
    """
    stamps, shown = _with_zone_column(table, stamps, beside)
    stated = stated or (shown if np.isnan(stamps.offset_s).all() else None)
    if table.clock or stated == "UTC" or not (stated and option):
        return stamps, table.clock or stated or option, shown, []
    doubt = f"{DOUBT}the stamps seem to be in {stated}, and are read in {option}, as timezone says."
    return stamps, option, shown, [doubt] * (seasonal_offsets_s(stated) != seasonal_offsets_s(option))


def assumed_zone(table: TextTable, column: str, rows: Flags, zone: str | None, notes: list[str]) -> str:
    """`zone` is the last resort for the `rows` whose stamps are in no known zone."""
    if zone is None:
        row = table.cells.iloc[np.argmax(rows)]
        raise EvshareError(
            f"{row[column]!r} in row {row.name}, column {column!r}, is in no known time zone. "
            'Set timezone, such as "Europe/Berlin", "UTC" or "UTC+10".'
        )
    notes.append(ASSUMED_ZONE.format(zone))
    return zone


def _subject(name: str) -> set[str]:
    """What a column is the time or the zone of: {"power", "start"} for "Power Start Time Zone"."""
    bare = re.sub(r"[(\[][^)\]]*[/:].*|#\d+$", "", words_of(name))  # without a date's format, or a "#2"
    words = re.sub(_ZONE_WORDS, " ", bare)
    for role, pattern in _ROLE_WORDS.items():
        words = re.sub(pattern, role, words)
    return set(re.findall(r"\w+", words)) - _NO_MEANING


def zone_column(table: TextTable, column: str) -> str | None:
    """The column that gives the zone of `column`: its own, or else the one that is most like it."""
    own = _subject(column)
    named = [
        name for name in table.names if re.search(_ZONE_WORDS, words_of(name)) and table.kinds[name] != "date"
    ]
    fitting = [name for name in named if _subject(name) <= own]
    if not any(_subject(name) for name in fitting):
        fitting = [name for name in named if _subject(name) & own & set(_ROLE_WORDS)] or fitting
    fitting = fitting or [name for name in named if _subject(name) == {"start"}]
    after = table.names[table.names.index(column) :]  # of two with one name, each follows its time
    return max(fitting, key=lambda name: (len(_subject(name)), name in after), default=None)


def _with_zone_column(table: TextTable, stamps: Stamps, name: str | None) -> tuple[Stamps, str | None]:
    """Stamps with the offsets of the column `name` where they have none, and the local zone that either shows."""
    offset_s = stamps.offset_s
    if re.fullmatch(r"-?\d{1,5}", fixed_s := table.stated("utc offset seconds") or ""):
        offset_s = np.where(np.isnan(offset_s), float(fixed_s), offset_s)
        stamps = stamps._replace(offset_s=offset_s)
    if name is not None:
        cells = table.text(name).to_numpy()
        if len(zones := set(cells) - {""}) == 1 and offset_seconds(only := zones.pop()) is None:
            return stamps, stated_zone(only)
        if not np.isnan(beside := _offsets_s(cells, stamps.local_s)).all():
            stamps = stamps._replace(offset_s=np.where(np.isnan(offset_s), beside, offset_s))
            offset_s = beside
    return stamps, offset_name(float(np.nanmin(offset_s))) if np.any(np.nan_to_num(offset_s)) else None


def _offsets_s(cells: np.ndarray, local_s: Floats) -> Floats:
    """NaN where a cell names no known zone."""
    offset_s, distinct = np.full(len(cells), np.nan), dict.fromkeys(cells)
    for cell in list(distinct)[:1000]:  # there are fewer zones, so a column of more is none
        rows = cells == cell
        if cell == "CST" and distinct.keys() & {"CDT", "EST", "MST", "PST"}:  # alone, it could be China's
            offset_s[rows] = -6 * 3600
        elif (fixed_s := offset_seconds(cell)) is not None:
            offset_s[rows] = fixed_s
        elif "/" in cell and (zone := stated_zone(cell)):
            offset_s[rows] = local_s[rows] - to_utc(local_s[rows], time_zone(zone), True, "shift_forward")
    return offset_s
