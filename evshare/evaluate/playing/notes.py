"""Collects what a policy says it has assumed, so that the results can repeat it."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from evshare.errors import EvshareWarning

_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)

# Python's warning filters belong to the process, and a Dask worker may play runs in several threads.
# So the first run to begin diverts the warnings, and the last to end restores them.
_lock, _diversion = threading.Lock(), ExitStack()
_listeners = 0


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    """A list that takes the text of each `EvshareWarning`, once. Other warnings go their usual way."""
    global _listeners
    notes: list[str] = []
    token = _heard.set(notes)
    with _lock:
        if not _listeners:
            _divert()
        _listeners += 1
    try:
        yield notes
    finally:
        _heard.reset(token)
        with _lock:
            _listeners -= 1
            if not _listeners:
                _diversion.close()


def _divert() -> None:
    _diversion.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", EvshareWarning)
    show = warnings.showwarning

    def keep_or_show(message: Warning | str, category: type[Warning], *where: Any, **named: Any) -> None:
        notes = _heard.get()
        if notes is None or not issubclass(category, EvshareWarning):
            show(message, category, *where, **named)
        elif str(message) not in notes:
            notes.append(str(message))

    warnings.showwarning = keep_or_show
