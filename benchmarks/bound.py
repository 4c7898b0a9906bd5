"""The row of the speed table for the lower bound. Run as a module, it prints the table of docs/bound.md."""

import time
import warnings
from collections.abc import Iterator

import gymnasium as gym

import evshare
from benchmarks.timing import Figures, Row, measure
from evshare.errors import EvshareWarning


def bound(scenario: str, stations: int, week: int = 3) -> Figures:
    """By default, of the first test week."""
    warnings.simplefilter("ignore", EvshareWarning)  # the row has the gap
    env = gym.make("evshare/EVShare-v0", scenario=scenario, stations=stations)
    env.reset(options={"episode": week})
    policy = evshare.make_policy("offline", env)
    started = time.perf_counter()
    policy.reset()
    return {"seconds": time.perf_counter() - started} | policy.diagnostics()


def bound_rows() -> Iterator[Row]:
    exact, found = measure(bound, "paper", 10), measure(bound, "paper", 100)
    result = f"{found['seconds']:.0f} s, within {found['bound_gap']:.3%}"
    baseline = f"10 stations, exactly, {exact['seconds']:.1f} s"
    met = found["seconds"] < 60 and found["bound_gap"] <= 1e-3 and found["megabytes"] < 4000
    yield "The bound, a week of 100 stations", result, baseline, "60 s, 0.1%, 4 GB", met, found["megabytes"]


if __name__ == "__main__":
    print("| Scenario | Stations | Seconds | Peak MB | `bound_gap` |\n|---|--:|--:|--:|--:|")
    for case in (("paper", 30), ("paper", 100), ("paper", 120), ("workplace", 10), ("workplace", 30)):
        found = measure(bound, *case)
        gap = f"{found['bound_gap']:.3%}" if "bound_gap" in found else "exact"
        print(f"| `{case[0]}` | {case[1]} | {found['seconds']:.0f} | {found['megabytes']:.0f} | {gap} |")
