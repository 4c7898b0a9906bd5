"""`adaptive` at stations with vehicles: its time beside an earlier release's, and how it grows with the stations."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace

import evshare
from benchmarks.release import RELEASE, ROOT, released_code
from benchmarks.timing import Figures, Row, best_seconds, growth_row, measure


def workplace_week(stations: int, repeats: int) -> Figures:
    """A training week with five weeks of history. Larger communities have eight links at each station."""
    warm_up = evshare.data.synthetic_scenario("workplace", weeks=1)
    evshare.compare(replace(warm_up, episode_days=0.25), "adaptive", 8)
    scenario = evshare.data.synthetic_scenario("workplace", stations, weeks=6, neighbours=8)
    return best_seconds({"seconds": lambda: evshare.compare(scenario, "adaptive", 5)}, repeats)


def released_week() -> Figures | None:
    """The same week under RELEASE, which is taken from the git history."""
    with released_code() as folder:
        if not folder:
            return None
        command = [sys.executable, "-m", "benchmarks.timing", "benchmarks.sites", "workplace_week", "[3, 3]"]
        printed = subprocess.check_output(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(ROOT)})
    return json.loads(printed.splitlines()[-1])


def site_rows() -> Iterator[Row]:
    measure(workplace_week, 3, 1)  # compiles, so that no row pays for it in memory
    if released := released_week():
        ours = measure(workplace_week, 3, 3)
        ratio = ours["seconds"] / released["seconds"]
        result, baseline = (
            f"{ours['seconds']:.2f} s, {ratio:.1f}×",
            f"release {RELEASE} {released['seconds']:.2f} s",
        )
        yield "`adaptive`, a week of `workplace`", result, baseline, "4×", ratio <= 4, ours["megabytes"]
    else:
        print(
            f"No row for adaptive on workplace: it needs release {RELEASE} in the git history.",
            file=sys.stderr,
        )
    small, large = measure(workplace_week, 10, 2), measure(workplace_week, 100, 1)
    yield growth_row("`adaptive`, 100 such stations", "10 stations", small, large)
