"""The progress bar of a sweep, which says when the wait is for compiling."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from tqdm import tqdm

from evshare.code_cache import last_saved

LOOK_S = 0.5
LONGEST_FUNCTION_S = 10.0  # no function takes longer to compile


@contextmanager
def progress_bar(title: str, done: int, total: int, shown: bool) -> Iterator[tqdm]:
    """The bar appears on a terminal only."""
    with tqdm(
        desc=title, total=total, initial=done, unit="run", leave=False, disable=None if shown else True
    ) as bar:
        ended = threading.Event()
        watcher = threading.Thread(target=_watch, args=(bar, time.time(), ended), daemon=True)
        if shown:
            watcher.start()
        try:
            yield bar
        finally:
            ended.set()
            if shown:
                watcher.join()


def _watch(bar: tqdm, began: float, ended: threading.Event) -> None:
    """Other processes may do the compiling, so it is seen in the files that they save."""
    while not ended.wait(LOOK_S):
        if compiling := last_saved() > max(began, time.time() - LONGEST_FUNCTION_S):
            _explain_once()
        bar.set_postfix_str("compiling" * compiling)


@cache
def _explain_once() -> None:
    tqdm.write("Compiling for this machine, which takes up to a minute. Later runs need not.", sys.stderr)
