"""Measures each speed and memory target beside its baseline, and prints a Markdown table.

Each measurement runs in a fresh process, so that its peak memory is its own. Times are the best of a few
repeats after a warm-up, because other work on the machine can only add to them. Exits with 1 on a miss.

python -m benchmarks.speed [GROUP ...]
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import evshare
from benchmarks.bound import bound_rows
from benchmarks.first_use import first_use_rows
from benchmarks.grid import grid_rows
from benchmarks.interests import interest_rows
from benchmarks.mpc import mpc_rows
from benchmarks.scaling import scaling_rows
from benchmarks.sites import site_rows
from benchmarks.sizing import sizing_rows
from benchmarks.stepping import environment_rows
from benchmarks.tasks import task_rows
from benchmarks.threads import thread_rows
from benchmarks.timing import Figures, Row, best_seconds, measure
from benchmarks.year import year_rows


def week(policy: str, repeats: int, stations: int, neighbours: int | None = None, weeks: int = 1) -> Figures:
    """One episode through the evaluator: the first test week, or the first `weeks` weeks."""
    scenario = evshare.data.synthetic_scenario("paper", stations, weeks=max(weeks, 4), neighbours=neighbours)
    evshare.compare(replace(scenario, episode_days=0.1), policy)
    scenario, costs = replace(scenario, episode_days=7 * weeks), []
    episode = 3 if weeks == 1 else 0

    def work() -> None:
        costs.append(evshare.compare(scenario, policy, episode).total(policy, "adjusted_cost"))

    return best_seconds({"seconds": work}, repeats) | {"cost": costs[0]}


def reading(years: int) -> Figures:
    """Five-minute prices in local time, with both clock changes."""
    import pandas as pd

    times = pd.date_range("2010-01-01", periods=105_120 * years, freq="5min", tz="Europe/Berlin").tz_localize(
        None
    )
    prices = np.random.default_rng(0).normal(80, 40, len(times)).round(2)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "prices.csv")
        pd.DataFrame({"Time (CET)": times, "Node": "A", "EUR/MWh": prices}).to_csv(file, index=False)
        return best_seconds(
            {"seconds": lambda: evshare.data.read_series(file), "pandas": lambda: pd.read_csv(file)}, 3
        )


def controller_rows() -> Iterator[Row]:
    ours, slow = measure(week, "lyapunov-admm", 15, 3), measure(week, "benchmarks.cvxpy_stations:make", 1, 3)
    ratio = slow["seconds"] / ours["seconds"]
    result = f"{ours['seconds']:.3f} s, {ratio:.0f}×"
    baseline = f"cvxpy steps {slow['seconds']:.1f} s, cost {slow['cost'] / ours['cost'] - 1:+.3%}"
    met = ours["seconds"] <= 0.1 and ratio >= 200
    yield "`lyapunov-admm`, a week, 3 stations", result, baseline, "0.1 s, 200×", met, ours["megabytes"]

    ours, exact = measure(week, "lyapunov-admm", 3, 100), measure(week, "lyapunov", 1, 100)
    extra = ours["cost"] / exact["cost"] - 1
    result, met = f"{ours['seconds']:.2f} s, cost {extra:+.2%}", ours["seconds"] <= 2 and extra <= 0.005
    yield (
        "100 stations, all pairs",
        result,
        f"`lyapunov` {exact['seconds']:.2f} s",
        "2 s, +0.5%",
        met,
        ours["megabytes"],
    )

    small, wide = measure(week, "lyapunov-admm", 5, 100, 8), measure(week, "lyapunov-admm", 3, 1000, 8)
    met = wide["seconds"] <= 5 and wide["megabytes"] <= 1000
    yield "1,000 stations, 8 links each", f"{wide['seconds']:.2f} s", "", "5 s, 1 GB", met, wide["megabytes"]
    baseline = f"100 stations, 8 links each: {small['seconds']:.2f} s, {small['megabytes']:.0f} MB"
    for what, large in (("stations", wide), ("slots", measure(week, "lyapunov-admm", 3, 100, 8, 10))):
        slower, larger = (large[key] / small[key] for key in ("seconds", "megabytes"))
        result = f"{slower:.1f}× time, {larger:.1f}× memory"
        yield f"Ten times the {what}", result, baseline, "12×", max(slower, larger) <= 12, large["megabytes"]

    for policy in ("adaptive", "adaptive-admm"):
        took = measure(week, policy, 3, 3)
        yield (
            f"`{policy}`, a week",
            f"{took['seconds']:.2f} s",
            "",
            "1 s",
            took["seconds"] <= 1,
            took["megabytes"],
        )


def reader_rows() -> Iterator[Row]:
    one, ten = measure(reading, 1), measure(reading, 10)
    baseline = f"bare `read_csv` {one['pandas']:.2f} s"
    yield (
        "Reading a year of 5-minute data",
        f"{one['seconds']:.2f} s",
        baseline,
        "2 s",
        one["seconds"] <= 2,
        one["megabytes"],
    )
    ratio = ten["seconds"] / one["seconds"]
    yield "Reading ten years", f"{ratio:.1f}× time", "one year", "12×", ratio <= 12, ten["megabytes"]


GROUPS = {
    "first-use": first_use_rows,
    "environments": environment_rows,
    "tasks": task_rows,
    "threads": thread_rows,
    "controllers": controller_rows,
    "scaling": scaling_rows,
    "sites": site_rows,
    "grid": grid_rows,
    "interests": interest_rows,
    "mpc": mpc_rows,
    "bound": bound_rows,
    "year": year_rows,
    "sizing": sizing_rows,
    "readers": reader_rows,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=GROUPS, help=f"by default, all of {', '.join(GROUPS)}")
    if unknown := set(groups := parser.parse_args().groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(sorted(unknown))}. Choose from {', '.join(GROUPS)}.")
    measure(week, "adaptive-admm", 1, 3)  # compile, so that no row pays for it in memory
    measure(week, "lyapunov", 1, 3)
    print("| Work | Result | Baseline | Target | Met | Peak MB |\n|---|---|---|---|---|---|")
    missed = False
    for group in groups:
        for *texts, met, megabytes in GROUPS[group]():
            print("| " + " | ".join([*texts, "yes" if met else "NO", f"{megabytes:.0f}"]) + " |", flush=True)
            missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
