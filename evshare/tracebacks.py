"""Finds where in a user's own code an error arose, and keeps its traceback across processes."""

import re
import sysconfig
import traceback
from pathlib import Path

from evshare.errors import EvshareError


class _Raised(Exception):
    """The traceback of an error, as text, since it may have been raised in another process."""


def policy_error(message: str, traceback: str) -> EvshareError:
    """An error under which Python shows a policy's traceback, as its cause."""
    error = EvshareError(message)
    error.__cause__ = _Raised(f"\n{traceback}") if traceback else None
    return error


def whole_traceback(error: BaseException) -> str:
    """Empty for one of evshare's own refusals, whose message says it all."""
    is_refusal = isinstance(error, EvshareError) and not place_of(error)
    return kept_traceback(error) if is_refusal else "".join(traceback.format_exception(error))


def kept_traceback(error: BaseException) -> str:
    """The one that `policy_error` was given, if it made this error."""
    return str(error.__cause__).lstrip() if isinstance(error.__cause__, _Raised) else ""


def place_of(error: BaseException) -> str:
    """The last line of the user's that ran, as the end of a message; empty if none did.

    The user's code is what is not installed. Failing that, it is the first installed code that evshare called.
    """
    own, installed = [], []
    for frame, line in traceback.walk_tb(error.__traceback__):
        code, module = frame.f_code, str(frame.f_globals.get("__name__"))
        file, place = Path(code.co_filename), f" (at {code.co_filename}, line {line}, in {code.co_name})"
        if re.match(r"evshare\b|namedtuple_", module) or re.match(
            r"<frozen|.*\.p(yx|xd|xi)$", code.co_filename
        ):
            continue
        if not {"site-packages", "dist-packages"}.isdisjoint(file.parts):
            installed.append(place)
        elif not file.is_relative_to(sysconfig.get_path("stdlib")):
            own.append(place)
    if own:
        return own[-1]
    return installed[0] if installed and not isinstance(error, EvshareError) else ""


def described(error: BaseException) -> str:
    """The error in one line, with its place and any hints that were added to it."""
    what = str(error) if isinstance(error, EvshareError) else f"{type(error).__name__}: {error}"
    return " ".join([what + place_of(error), *getattr(error, "__notes__", ())])
