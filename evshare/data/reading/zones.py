"""Time zones as files state them, and the step from local clocks to UTC."""

import re
from datetime import tzinfo

import numpy as np
import pandas as pd

from evshare.arrays import Flags, Floats
from evshare.data.model.local_time import DAY_S, OFFSET, time_zone
from evshare.errors import EvshareError

FARTHEST_S = 9.21e9  # from 1970

# Hours ahead of UTC. CST, IST and the like are left out: they mean different things in different places.
_ABBREVIATIONS = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2,
    "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7,
    "PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9, "HST": -10, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "NZST": 12,
    "NZDT": 13,
}  # fmt: skip
# In a header, these stand for a whole year's clock, summer time included.
_PREVAILING = {
    "CET": "Europe/Brussels", "CEST": "Europe/Brussels", "MEZ": "Europe/Berlin", "EET": "Europe/Athens",
    "WET": "Europe/Lisbon", "BST": "Europe/London", "EPT": "America/New_York", "CPT": "America/Chicago",
    "MPT": "America/Denver", "PPT": "America/Los_Angeles",
}  # fmt: skip


def offset_seconds(text: str) -> float | None:
    """The offset that "Z", "+01:00", "UTC-7" or "CEST" stands for."""
    text = re.sub(r"\s*[(\[].*", "", text) or text.strip("()[]")
    if match := OFFSET.fullmatch(text):
        return (
            (3600 * int(match[2]) + 60 * int(match[3] or 0)) * (1 if match[1] == "+" else -1)
            if int(match[2]) <= 14
            else None
        )
    hours = _ABBREVIATIONS.get(text.upper())
    return None if hours is None else 3600 * hours


def offset_name(seconds: float) -> str:
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"UTC{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"


def stated_zone(text: str) -> str | None:
    """The zone that a header or a title names."""
    if re.fullmatch(r"[+-]?\d\d?([.,]\d+)?", text):
        return offset_name(3600 * float(text.replace(",", ".")))
    for name in re.findall(r"[A-Za-z]{2,}(?:/[A-Za-z_]{3,}){1,2}(?:[+-]\d+)?", text):
        try:
            time_zone(name)
            return name
        except EvshareError:
            continue
    if match := re.search(r"(?:UTC|GMT) ?[+-]\d\d?(?::?\d\d)?", text, re.IGNORECASE):
        return offset_name(offset_seconds(match[0]) or 0)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{3})(?=[A-Z][a-z])", " ", text).upper()
    for word in re.findall(r"[A-Z]{3,}", re.sub(r"(?<![A-Z])(UTC|GMT)|(UTC|GMT)(?![A-Z])", " UTC ", spaced)):
        if word in _PREVAILING or (word in _ABBREVIATIONS and word != "WEST"):
            return _PREVAILING.get(word) or offset_name(3600 * _ABBREVIATIONS[word])
    return None


def check_years(times_s: Floats) -> None:
    """pandas holds times in nanoseconds, which reach from 1677 to 2262."""
    for time_s in times_s[np.abs(times_s) > FARTHEST_S][:1]:
        raise EvshareError(
            f"a time lies in about the year {1970 + time_s / (365.2425 * DAY_S):.0f}, outside 1679 to 2261. "
            "Correct it, or check time_format."
        )


def to_utc(local_s: Floats, zone: tzinfo, first_pass: Flags | bool, skipped: str = "NaT") -> Floats:
    """Unix times for local ones. In the hour that repeats, `first_pass` says which; the skipped hour is NaN."""
    index = pd.DatetimeIndex(
        np.where(np.isnan(local_s), np.iinfo(np.int64).min, np.nan_to_num(local_s).astype(np.int64)).astype(
            "datetime64[s]"
        )
    )
    aware = index.tz_localize(
        zone, ambiguous=np.broadcast_to(first_pass, len(index)).copy(), nonexistent=skipped
    )
    return np.where(aware.isna(), np.nan, aware.as_unit("s").asi8)


def as_index(utc_s: Floats) -> pd.DatetimeIndex:
    check_years(utc_s)
    return (
        pd.DatetimeIndex(np.round(utc_s).astype(np.int64).astype("datetime64[s]"), name="time")
        .as_unit("ns")
        .tz_localize("UTC")
    )


def moment(utc_s: float) -> str:
    return f"{np.datetime64(round(utc_s), 's').astype('datetime64[m]')} UTC".replace("T", " ", 1)
