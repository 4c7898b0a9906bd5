"""Times work, and measures its memory."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

Figures = dict[str, float]


def best_seconds(works: dict[str, Callable[[], object]], repeats: int) -> Figures:
    """The works take turns, so that a slow spell of the machine falls on all of them."""
    seconds = dict.fromkeys(works, np.inf)
    for _ in range(repeats):
        for name, work in works.items():
            started = time.perf_counter()
            work()
            seconds[name] = min(seconds[name], time.perf_counter() - started)
    return seconds


def in_megabytes(maxrss: int) -> float:
    return maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def peak_megabytes(who: int) -> float:
    return in_megabytes(resource.getrusage(who).ru_maxrss)


def measure(function: Callable[..., Figures], *arguments: Any) -> Figures:
    """Call a function of this folder in a fresh process."""
    module = f"benchmarks.{Path(function.__code__.co_filename).stem}"
    command = [sys.executable, "-m", "benchmarks.timing", module, function.__name__, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parent.parent).splitlines()[-1])


Row = tuple[str, str, str, str, bool, float]  # work, result, baseline, target, whether it is met, peak MB


def growth_row(
    work: str, baseline: str, small: Figures, large: Figures, most_seconds: float | None = None
) -> Row:
    """For work that is ten times its baseline's."""
    slower, larger = (large[key] / small[key] for key in ("seconds", "megabytes"))
    return (
        work,
        f"{large['seconds']:.1f} s, {slower:.1f}× time, {larger:.1f}× memory",
        f"{baseline}: {small['seconds']:.2f} s, {small['megabytes']:.0f} MB",
        f"{most_seconds} s, 12×" if most_seconds else "12×",
        large["seconds"] <= (most_seconds or np.inf) and max(slower, larger) <= 12,
        large["megabytes"],
    )


if __name__ == "__main__":
    figures = getattr(import_module(sys.argv[1]), sys.argv[2])(*json.loads(sys.argv[3]))
    print(json.dumps({"megabytes": peak_megabytes(resource.RUSAGE_SELF)} | figures))
