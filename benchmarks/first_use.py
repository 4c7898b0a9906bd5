"""What a new user waits for, with nothing compiled, beside an earlier release.

python -m benchmarks.first_use
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.release import RELEASE, ROOT, released_code
from benchmarks.timing import Row, in_megabytes

FIRST_STEP_TARGETS = {"paper": 0.85, "workplace": 1.05}  # of the release's time
TASK_TARGET, DEMO_TARGET = 4.0, 0.55  # of the first step of its scenario; and of the release's time
FIRST_STEP = """import gymnasium as gym, evshare
env = gym.make({})
env.reset(seed=0)
env.step(env.action_space.sample())"""


def from_cold(code: Path, *words: str) -> tuple[float, float, float]:
    """The seconds of a Python command, the MB that it writes, and the peak MB of its main process."""
    with tempfile.TemporaryDirectory() as work, tempfile.TemporaryDirectory() as cache:
        environment, started = (
            os.environ | {"PYTHONPATH": str(code), "NUMBA_CACHE_DIR": cache},
            time.perf_counter(),
        )
        with subprocess.Popen(
            [sys.executable, *words], cwd=work, env=environment, stdout=subprocess.DEVNULL
        ) as run:
            _, status, usage = os.wait4(run.pid, 0)
        assert status == 0, words
        written = sum(file.stat().st_size for file in Path(work).rglob("*"))
        return time.perf_counter() - started, written / 1e6, in_megabytes(usage.ru_maxrss)


def first_use_rows() -> Iterator[Row]:
    with released_code() as released:
        if not released:
            print(
                f"No rows for the first use: they need release {RELEASE} in the git history.", file=sys.stderr
            )
            return
        for name, most in FIRST_STEP_TARGETS.items():
            words = "-c", FIRST_STEP.format(f"'evshare/EVShare-v0', scenario={name!r}")
            turns = [[from_cold(code, *words) for code in (ROOT, released)] for _ in range(3)]
            (ours, _, megabytes), (theirs, *_) = np.min(turns, axis=0)
            result, baseline = f"{ours:.1f} s, {ours / theirs:.0%}", f"release {RELEASE} {theirs:.1f} s"
            yield (
                f"First step of `{name}`, from cold",
                result,
                baseline,
                f"{most:.0%}",
                ours <= most * theirs,
                megabytes,
            )
        task, _, megabytes = from_cold(ROOT, "-c", FIRST_STEP.format("'evshare/Workplace-v0'"))
        result, baseline = f"{task:.0f} s, {task / ours:.1f}×", f"`{name}` {ours:.1f} s"
        met = task <= TASK_TARGET * ours
        yield "First step of `Workplace-v0`, from cold", result, baseline, f"{TASK_TARGET:g}×", met, megabytes
        turns = [[from_cold(code, "-m", "evshare", "demo") for code in (ROOT, released)] for _ in range(2)]
        (ours, written, megabytes), (theirs, their_written, _) = np.min(turns, axis=0)
    result = f"{ours:.0f} s, {ours / theirs:.0%}; writes {written:.0f} MB"
    baseline = f"release {RELEASE} {theirs:.0f} s; {their_written:.0f} MB"
    yield (
        "`evshare demo`, from cold",
        result,
        baseline,
        f"{DEMO_TARGET:.0%}, 40 MB",
        ours <= DEMO_TARGET * theirs and written <= 40,
        megabytes,
    )


if __name__ == "__main__":
    for row in first_use_rows():
        print(*row, sep=" | ", flush=True)
