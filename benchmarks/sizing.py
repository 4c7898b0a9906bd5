"""The rows of the speed table for `size`, on the test weeks of `workplace`."""

import time
from collections.abc import Iterator
from dataclasses import replace

import evshare
from benchmarks.bound import bound
from benchmarks.timing import Figures, Row, measure
from evshare.evaluate.investment.api import POLICY
from evshare.evaluate.investment.optimum import Study

PRICES = {"battery_per_kwh": 150, "pv_per_kw": 1000}  # at which some of each is built


def sizing() -> Figures:
    """The seconds of `size` leave out the runs of `adaptive`."""
    scenario, played, aside_s = evshare.load_scenario("workplace"), Study.played, []
    evshare.evaluate.size(replace(scenario, episode_days=0.25), 8, **PRICES)

    def timed(study: Study, policy: str, sizes):
        started = time.perf_counter()
        result = played(study, policy, sizes)
        aside_s.append((time.perf_counter() - started) * (policy == POLICY))
        return result

    Study.played = timed
    bound_s = sum(bound("workplace", 3, week)["seconds"] for week in scenario.episodes("test"))
    started = time.perf_counter()
    found = evshare.evaluate.size(scenario, "test", **PRICES)
    ended, seconds_aside = time.perf_counter(), sum(aside_s)
    found.plot()
    return {
        "bound": bound_s,
        "seconds": ended - started - seconds_aside,
        "figure": time.perf_counter() - ended,
    }


def sizing_rows() -> Iterator[Row]:
    took = measure(sizing)
    ratio, baseline = took["seconds"] / took["bound"], f"the bound of those weeks {took['bound']:.1f} s"
    result = f"{took['seconds']:.0f} s, {ratio:.1f}×; its plot {took['figure']:.0f} s more"
    met = ratio <= 3 and took["megabytes"] < 4000
    yield (
        "`size`, 13 weeks of `workplace`, but for `adaptive`",
        result,
        baseline,
        "3×, 4 GB",
        met,
        took["megabytes"],
    )
