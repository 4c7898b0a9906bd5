"""Lengths of time as people write them: 1:17:00, 1h17m0s, 1 hour 17 minutes, PT1H17M, or a number."""

import re

import numpy as np

from evshare.data.model.local_time import DAY_S

# By the names that duration_unit takes: the seconds in each, and how a header or a cell spells it.
UNITS = {
    "d": (DAY_S, r"d|days?|tage?"),
    "h": (3600, r"h|hrs?|hours?|std|stunden?"),
    "min": (60, r"m|mins?|minutes?|minuten"),
    "s": (1, r"s|secs?|seconds?|sek|sekunden?"),
    "ms": (1e-3, r"ms|milliseconds?"),
}
_NUMBER = r"\d+(?:[.,]\d+)?"
_WORDED = re.compile(
    "".join(rf"(?:({_NUMBER}) ?(?:{spelt})(?![a-z])\.?,? ?)?" for _, spelt in UNITS.values()), re.IGNORECASE
)
_CLOCK = re.compile(r"(?:(\d+)(?: ?d(?:ays?)?,? |\.))?(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?h)?")


def worded_seconds(text: str) -> float:
    """NaN unless each number has its unit."""
    if iso := re.fullmatch(r"P(\d+D)?(?:T(.+))?", text):
        text = "".join(filter(None, iso.groups()))
    text = re.sub(r"(?i)^(\d+ ?h ?\d\d)$", r"\1m", text)  # 1h17
    if not text or not (found := _WORDED.fullmatch(text)):
        return np.nan
    return sum(
        _number(part) * seconds for part, (seconds, _) in zip(found.groups(), UNITS.values(), strict=True)
    )


def clock_seconds(text: str, in_minutes: bool) -> float:
    """Of hours:minutes, with days before or seconds after. With `in_minutes`, two parts are minutes:seconds."""
    if not (found := _CLOCK.fullmatch(text)):
        return np.nan
    days, hours, minutes, seconds = map(_number, found.groups())
    if in_minutes and found[4] is None:
        return 60 * hours + minutes
    return DAY_S * days + 3600 * hours + 60 * minutes + seconds


def stated_unit(header: str) -> str | None:
    """The last unit that a header in lower case names."""
    words = reversed(re.findall(r"[^\W\d]+(?:'\w+)?", header))
    return next(
        (unit for word in words for unit, (_, spelt) in UNITS.items() if re.fullmatch(spelt, word)), None
    )


def looks_like_duration(text: str) -> bool:
    return not np.isnan(worded_seconds(text))


def _number(text: str | None) -> float:
    return float((text or "0").replace(",", "."))
