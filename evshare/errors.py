"""The error that evshare raises for bad input, and the checks that most modules need."""

import difflib
import math
import sys
import warnings
from collections.abc import Collection
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType


class EvshareError(ValueError):
    """Input that evshare cannot use. The message names the cause and the fix."""


class EvshareWarning(UserWarning):
    """Something that evshare assumed or changed on the user's behalf. Comparisons keep these as notes."""


def note(text: str) -> None:
    warnings.warn(text, EvshareWarning, stacklevel=3)


def suggest(word: object, known: Collection[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, and the choices."""
    names = list(known)
    near = difflib.get_close_matches(str(word), names, n=1)
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return (f"Did you mean {near[0]!r}? " if near else "") + f"Choose from: {listed}."


def some(items: list[str], most: int = 5) -> str:
    return ", ".join(items[:most]) + f" and {len(items) - most:,} more" * (len(items) > most)


def check_choice(key: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise EvshareError(f"Unknown {key} {value!r}. {suggest(value, known)}")


def check_number(
    key: str, value: object, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """`value` as a finite float in [low, high], or in (low, high] with `above`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(value) <= sys.float_info.max:  # type: ignore[operator]
        raise EvshareError(f"{key} must be a finite number, not {value!r:.60}.")
    number = float(value)
    if number < low or (above and number == low):
        raise EvshareError(f"{key} must be {'above' if above else 'at least'} {low:g}, not {number:g}.")
    if number > high:
        raise EvshareError(f"{key} must be at most {high:g}, not {number:g}.")
    return number


def check_whole(key: str, value: object, low: int = 0, high: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise EvshareError(f"{key} must be a whole number, not {value!r}.")
    number = int(value)
    if number < low:
        raise EvshareError(f"{key} must be at least {low}, not {number}.")
    if number > high:
        raise EvshareError(f"{key} is {number:,}, past the limit of {high:,}. Use a smaller number.")
    return number


def check_flag(key: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise EvshareError(f"{key} must be true or false, not {value!r}.")
    return value


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise EvshareError(
            f'This needs {module}. In the evshare checkout, run: pip install ".[{extra}]"'
        ) from error
