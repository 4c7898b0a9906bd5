"""The row of the speed table for the lower bound of a large community."""

import time
import warnings
from collections.abc import Iterator

import gymnasium as gym

import evshare
from benchmarks.timing import Figures, Row, measure
from evshare.errors import EvshareWarning


def bound(scenario: str, stations: int) -> Figures:
    """The first test week."""
    warnings.simplefilter("ignore", EvshareWarning)  # the row has the gap
    env = gym.make("evshare/EVShare-v0", scenario=scenario, stations=stations)
    env.reset(options={"episode": 3})
    policy = evshare.make_policy("offline", env)
    started, used = time.perf_counter(), time.process_time()
    policy.reset()
    took = {"seconds": time.perf_counter() - started, "processor_seconds": time.process_time() - used}
    return took | policy.diagnostics()


def bound_rows() -> Iterator[Row]:
    exact, found = measure(bound, "paper", 10), measure(bound, "paper", 100)
    result = f"{found['seconds']:.0f} s, within {found['bound_gap']:.3%}"
    baseline = f"10 stations, exactly, {exact['seconds']:.1f} s"
    met = found["seconds"] < 60 and found["bound_gap"] <= 1e-3 and found["megabytes"] < 4000
    yield "The bound, a week of 100 stations", result, baseline, "60 s, 0.1%, 4 GB", met, found["megabytes"]
