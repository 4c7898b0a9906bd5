"""Shares compiled work among threads. Each part writes its own rows, so no result depends on their number."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

from evshare.errors import check_whole

MOST_THREADS = 256
Result = TypeVar("Result")


def check_threads(threads: object) -> int:
    return check_whole("threads", threads, 1, MOST_THREADS)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork has none of its parent's threads. It starts them as they are needed."""
    return ThreadPoolExecutor(MOST_THREADS, "evshare")


def together(function: Callable[..., Result], calls: Sequence[Sequence[Any]]) -> list[Result]:
    """Call it with each list of arguments at once. The caller's thread takes the first."""
    others = [_pool(os.getpid()).submit(function, *arguments) for arguments in calls[1:]]
    try:
        return [function(*calls[0]), *(each.result() for each in others)]
    except BaseException:
        wait(others)  # so that nothing still writes when the caller goes on
        raise


def mapped(function: Callable[[Any], Result], items: Sequence[Any], threads: int) -> list[Result]:
    """As `map`, for NumPy's work on large arrays, which lets other threads run."""
    parts = in_parts(lambda first, stop: list(map(function, items[first:stop])), (), len(items), threads)
    return [result for part in parts for result in part]


def bounds(size: int, threads: int) -> list[tuple[int, int]]:
    """Of as many nearly equal parts of a range as there are threads, with none empty."""
    parts = max(min(size, threads), 1)
    return [(size * k // parts, size * (k + 1) // parts) for k in range(parts)]


def in_parts(
    function: Callable[..., Result], arguments: Sequence[Any], size: int, threads: int
) -> list[Result]:
    """`function(*arguments, first, stop)`, for each part of a range."""
    return together(function, [(*arguments, *part) for part in bounds(size, threads)])
