"""Dates and times as people write them.

A stamp is cut into its date and its time of day, and each distinct one is parsed once: a year of
five-minute data has only 365 of the one and 288 of the other.
"""

import contextlib
import re
from datetime import date, datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data.model.local_time import DAY_S
from evshare.data.reading.numbers import looks_numeric
from evshare.data.reading.zones import offset_seconds
from evshare.errors import EvshareError

_MONTH_NAMES = (  # how they start in English, German, French, Spanish, Italian and Dutch
    "jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aoû|aou|ago", "sep|set", "oct|okt|ott", "nov", "dec|dez|déc|dic",
)  # fmt: skip
_TIME_STARTS = re.compile(
    r"[\s,_]+(?=\d{1,2}(?:[:h]\d\d|\s*[ap]\.?m|\.\d\d(?:\.\d\d)?$))"  # 13:00, 1 pm, 13.00
    r"|(?<=\d)T(?=\d)"  # ISO 8601
    r"|(?<=\d{8})[: ](?=\d{4})"  # 20240131:1300
    r"|(?<=\d{4}):(?=\d\d:\d\d:)",  # 31/Jan/2024:13:00:00
    re.IGNORECASE,
)
_RANGE_TAIL = re.compile(r"(?:\s+(?:-|to|bis)\s+|\s*[–—]\s*|/(?=\d{4}-\d\d-)).*")
_CLOCK = re.compile(
    r"(\d{1,3}(?=[:h.])|\d{1,2})(?:[:h.]?(\d\d)(?:[:.]?(\d\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\.?)?\s*(?:uhr)?\s*(.*)",
    re.IGNORECASE,
)
# What a spreadsheet or a database adds to a plain date.
MIDNIGHT_TAIL = re.compile(r"[ T]0?0:00(:00(\.0+)?)?(Z|\+00(:?00)?)?$")
_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH_DAYS = 25569


class Stamps(NamedTuple):
    local_s: Floats  # the clock as written, in seconds since 1970; NaN where unreadable
    offset_s: Floats  # the UTC offset that the stamp states; NaN where it states none


def _cut(text: str) -> tuple[str, str]:
    day, *clock = _TIME_STARTS.split(text, 1)
    return day, clock[0] if clock else ""


def _month(word: str) -> int:
    return next((k + 1 for k, names in enumerate(_MONTH_NAMES) if re.match(names, word)), 0)


def _date_readings(text: str) -> dict[str, int]:
    """Days since 1970 under each order of day, month and year that gives a real date."""
    if re.fullmatch(r"(19|20)\d{6}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    digits = re.findall(r"\d+", text)
    months = [month for word in re.findall(r"[^\W\d_]{3,}", text.lower()) if (month := _month(word))]
    if len(text) > 40 or ":" in text or len(digits) != 3 - bool(months):
        return {}
    if months:
        year, day = digits if len(digits[0]) == 4 else digits[::-1]
        orders = dict.fromkeys(("day", "month"), (year, str(months[-1]), day))
    elif len(digits[0]) == 4:
        orders = dict.fromkeys(("day", "month"), (digits[0], digits[1], digits[2]))
    else:
        a, b, c = digits
        orders = {"day": (c, b, a), "month": (c, a, b)} | ({"year": (a, b, c)} if len(c) == 2 else {})
    readings = {}
    for order, (year, month_, day) in orders.items():
        full_year = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 70 else 1900)
        if 1900 <= full_year <= 2200 and len(month_) <= 2 and len(day) <= 2:
            with contextlib.suppress(ValueError):
                readings[order] = date(full_year, int(month_), int(day)).toordinal() - _EPOCH
    return readings


def looks_like_date(text: str) -> bool:
    # Eight digits alone could be any number; columns of those are known by their names.
    return not looks_numeric(text) and bool(_date_readings(_cut(_RANGE_TAIL.sub("", text))[0]))


def stated_dayfirst(header: str) -> bool | None:
    """The order that a header such as "Date (DD/MM/YYYY)" states."""
    found = re.search(r"(?<![a-z./-])(dd|tt|mm)[./-](mm|dd)[./-](yy|jj)", header.lower())
    return found[1] != "mm" if found else None


def has_clock(texts: list[str]) -> bool:
    """Whether some date comes with a time of day, other than the midnight that a spreadsheet adds."""
    return any(re.search(r"\d[:h]\d\d", text) and not MIDNIGHT_TAIL.search(text) for text in texts)


def is_range(text: str) -> bool:
    """Whether a cell gives both ends of its interval. "00:00-01:00" after a date has an offset instead."""
    return bool(_RANGE_TAIL.search(text) or re.fullmatch(r"\d\d?[:.h]\d\d ?- ?\d\d?[:.h]\d\d", text))


def looks_like_clock(text: str) -> bool:
    return bool(re.match(r"\d{1,3}:\d\d|\d{1,2} ?[ap]m$", text, re.IGNORECASE))


def parse_stamps(
    text: pd.Series, dayfirst: bool | None, time_format: str | None, clocks: pd.Series | None = None
) -> Stamps:
    """Parse a column of stamps, or of dates with a column of `clocks`. A range gives its start."""
    if time_format:
        return _by_format(text if clocks is None else text + " " + clocks, time_format)
    cells = text.tolist()
    if clocks is None and all(re.fullmatch(r"\d+([.,]\d+)?", cell) for cell in cells[:20] if cell):
        return _from_numbers(text, dayfirst)
    if any(_RANGE_TAIL.search(cell) for cell in cells[:20]):
        cells = [_RANGE_TAIL.sub("", cell) for cell in cells]
    # Flat, because a list of pairs would keep the garbage collector busy.
    pieces = [piece for cell in cells for piece in _cut(cell)]
    days, times = pieces[::2], pieces[1::2]
    day_codes, distinct_days = pd.factorize(np.array(days, object))
    time_codes, distinct_times = pd.factorize(np.array(times if clocks is None else clocks, object))
    day_s = DAY_S * _days(
        distinct_days.tolist(), dayfirst, text.index[np.unique(day_codes, return_index=True)[1]]
    )
    seconds, offset_s = _clocks([_RANGE_TAIL.sub("", clock) for clock in distinct_times])
    return Stamps(day_s[day_codes] + seconds[time_codes], offset_s[time_codes])


def _days(texts: list[str], dayfirst: bool | None, rows: pd.Index) -> Floats:
    readings = [_date_readings(text) for text in texts]
    day, month, year = (
        np.array([each.get(order, np.nan) for each in readings]) for order in ("day", "month", "year")
    )
    if dayfirst is not None:
        return day if dayfirst else month
    only_day, only_month = np.isnan(month) & ~np.isnan(day), np.isnan(day) & ~np.isnan(month)

    def place(where: np.ndarray) -> str:
        return f"{texts[np.argmax(where)]!r} in row {rows[np.argmax(where)]}"

    if only_day.any() and only_month.any():
        raise EvshareError(
            f"{place(only_day)} has the day first, and {place(only_month)} the month. Make them agree."
        )
    chosen = month if only_month.any() else day
    if np.isfinite(year).all() and (
        (len(texts) == 1 and "-" in texts[0]) or not np.ptp(year) >= np.ptp(chosen)
    ):
        raise EvshareError(
            f"{place(np.isfinite(year))} may start with the year. Set dayfirst, or time_format such "
            'as "%y-%m-%d %H:%M".'
        )
    # Dates with points have the day first wherever they are used.
    undecided = np.isfinite(day + month) & (day != month) & np.array(["." not in text for text in texts])
    if undecided.any() and not only_day.any() and not only_month.any():
        raise EvshareError(
            f"{place(undecided)} could have the day or the month first. Set dayfirst to true or false."
        )
    return chosen


def _clocks(texts: list[str]) -> tuple[Floats, Floats]:
    seconds, offset_s = np.full((2, len(texts)), np.nan)
    matches = [_CLOCK.fullmatch(text or "0") for text in texts]
    # In "00:00-01:00" the tail is a range's end if it moves with the time, and otherwise an offset.
    are_ranges = len({match[5] for match in matches if match and match[5].startswith("-")}) > 2
    for k, match in enumerate(matches):
        if not match:
            continue
        hour, minute, second = (float((part or "0").replace(",", ".")) for part in match.groups()[:3])
        half, zone = match[4], "" if are_ranges else match[5]
        if hour > (12 if half else 24) or minute > 59 or second >= 61:
            continue
        if zone and (offset := offset_seconds(zone)) is not None:
            offset_s[k] = offset
        elif zone and not re.fullmatch(r"\(?[A-Za-z]{2,5}\)?", zone):
            continue
        if half:
            hour = hour % 12 + 12 * (half.lower() == "p")
        seconds[k] = 3600 * hour + 60 * minute + round(second)
    return seconds, offset_s


def _from_numbers(text: pd.Series, dayfirst: bool | None) -> Stamps:
    """Compact stamps such as 202401311200, Unix times, or a spreadsheet's day numbers."""
    first = next((cell for cell in text if cell), "")
    if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])(\d\d){0,3}", first):
        return parse_stamps(text.str[:8], dayfirst, None, text.str[8:])
    values = pd.to_numeric(text.str.replace(",", "."), errors="coerce").to_numpy(float)
    in_days = (values > 20_000) & (values < 80_000)
    if in_days.any():
        return Stamps(
            np.where(in_days, np.round((values - _SPREADSHEET_EPOCH_DAYS) * DAY_S), np.nan),
            np.full(len(text), np.nan),
        )
    for _ in ("ms", "µs", "ns"):
        values = np.where(values > 1e11, values / 1000, values)
    return Stamps(np.where((values > 3e8) & (values < 7e9), np.round(values), np.nan), np.zeros(len(text)))


def _by_format(text: pd.Series, time_format: str) -> Stamps:
    stamps = Stamps(*np.full((2, len(text)), np.nan))
    for k, cell in enumerate(text.tolist()):
        with contextlib.suppress(ValueError, re.error):
            moment = datetime.strptime(cell, time_format)
            stamps.local_s[k] = (moment.replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds()
            if (offset := moment.utcoffset()) is not None:
                stamps.offset_s[k] = offset.total_seconds()
    return stamps
