"""Time zones, and the local clock of a run of slots."""

import os
import re
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model import limits
from evshare.errors import EvshareError

DAY_S = 86_400
WEEK_S = 7 * DAY_S
_EPOCH_AFTER_MONDAY_S = 3 * DAY_S  # 1970-01-01 was a Thursday
ROUNDING_S = 1e-5  # a Unix time is a float, and must not fall just short of an edge
OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d{1,2})(?::?(\d\d))?", re.IGNORECASE)


def time_zone(name: str) -> tzinfo:
    """A zone from its IANA name or from an offset such as `UTC+10` or `-07:00`."""
    try:
        if match := OFFSET.fullmatch(name):
            offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
            return timezone(offset if match[1] == "+" else -offset)
        return ZoneInfo(name)
    except (KeyError, ValueError, TypeError, OSError):
        raise EvshareError(
            f"Unknown timezone {name!r}. Use a name such as 'Europe/Berlin', or an offset such as 'UTC+10'."
        ) from None


def zone_name(zone: tzinfo | None) -> str | None:
    """The IANA name of a zone of zoneinfo, pytz (which pandas 2 uses) or dateutil, if it has one."""
    if key := getattr(zone, "key", None):
        return key
    name = getattr(zone, "zone", None) or getattr(zone, "_filename", "")
    if os.path.isabs(name):  # dateutil keeps the path of the zone's file
        name = re.split(r"zoneinfo[^/]*/", name if "zoneinfo" in name else os.path.realpath(name))[-1]
    try:
        return None if name == "UTC" else ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        return None


def changes_clock(moment: datetime) -> bool:
    """Whether a moment's zone has summer time in its year."""
    return len({moment.replace(month=month, day=1).utcoffset() for month in (1, 7)}) > 1


def unix_seconds(key: str, moment: datetime, zone: tzinfo) -> float:
    """`zone` is for a moment that has none."""
    if not limits.YEARS[0] <= moment.year <= limits.YEARS[1]:
        raise EvshareError(
            f"{key} must lie in the years {limits.YEARS[0]} to {limits.YEARS[1]}, not {moment}."
        )
    # A pytz zone passed as tzinfo= stays on the local mean time of the 1800s.
    if moment.tzname() == "LMT" and (name := zone_name(moment.tzinfo)):
        moment = moment.replace(tzinfo=ZoneInfo(name))
    return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()


def local_seconds(utc_s: Floats, zone: tzinfo) -> Floats:
    """The local clock in seconds since 1970, for ascending Unix times."""

    def offsets_s(times_s: Floats) -> Floats:
        local = (datetime.fromtimestamp(time_s, UTC).astimezone(zone) for time_s in times_s.tolist())
        return np.array([(moment.utcoffset() or timedelta()).total_seconds() for moment in local])

    if not len(utc_s):
        return utc_s
    if (fixed := zone.utcoffset(None)) is not None:
        return utc_s + fixed.total_seconds()
    # Asking the zone about every slot is slow, so do it only where daily probes show a clock change.
    day = ((utc_s - utc_s[0]) // DAY_S).astype(int)
    probes = offsets_s(np.append(utc_s[0] + DAY_S * np.arange(day[-1] + 1), utc_s[-1]))
    offset_s, changing = probes[day], (np.diff(probes) != 0)[day]
    offset_s[changing] = offsets_s(utc_s[changing])
    return utc_s + offset_s


def midnights_around(first_s: float, last_s: float, zone: tzinfo) -> tuple[float, float]:
    """The start and end of the whole local days that a span touches."""
    first, last = (datetime.fromtimestamp(s, zone).date() for s in (first_s, last_s))
    low, high = (datetime.combine(day, time(), zone).timestamp() for day in (first, last + timedelta(1)))
    return low, high


def into_week(local_s: Floats) -> Floats:
    """Seconds since Monday 00:00."""
    return (local_s + _EPOCH_AFTER_MONDAY_S) % WEEK_S


def month_of(local_s: Floats) -> Ints:
    """From 1 to 12."""
    return (local_s // DAY_S).astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64) % 12 + 1


def clock_shifts(week_s: Floats, slot_hours: float) -> Ints:
    """For each of a run of slots, by how many whole slots the local clock has been put forward since the first."""
    ahead_s = week_s - week_s[:1] - 3600 * slot_hours * np.arange(len(week_s))
    return np.round(((ahead_s + DAY_S / 2) % DAY_S - DAY_S / 2) / (3600 * slot_hours)).astype(np.int64)


def seasonal_offsets_s(name: str) -> list[float]:
    """A zone's offsets from UTC in January and in July."""
    offsets = (datetime(2024, month, 1, tzinfo=time_zone(name)).utcoffset() for month in (1, 7))
    return [(offset or timedelta()).total_seconds() for offset in offsets]


def standard_offset_s(name: str) -> float:
    return min(seasonal_offsets_s(name))
