"""The rows of the speed table for `size`, on the test weeks of `workplace`."""

import time
from collections.abc import Iterator
from dataclasses import replace

import evshare
from benchmarks.bound import bound
from benchmarks.timing import Figures, Row, best_seconds, measure
from evshare.evaluate.investment.api import POLICY
from evshare.evaluate.investment.optimum import Study

# The solver's steps vary with the prices. At the first, some of each is built; at the last, nothing.
PRICES = {
    "batteries at 150 and PV at 1,000": {"battery_per_kwh": 150, "pv_per_kw": 1000},
    "PV alone": {"pv_per_kw": 1000},
    "batteries alone, at 60": {"battery_per_kwh": 60},
    "the same, at 300": {"battery_per_kwh": 300},
}


def sizing(prices: dict[str, float], draws: bool) -> Figures:
    """The seconds of `size` leave out the runs of `adaptive`. The bound's are those of solving it alone."""
    scenario, played, aside_s = evshare.load_scenario("workplace"), Study.played, []
    evshare.evaluate.size(replace(scenario, episode_days=0.25), 8, **prices)

    def timed(study: Study, policy: str, sizes):
        started = time.perf_counter()
        result = played(study, policy, sizes)
        aside_s.append((time.perf_counter() - started) * (policy == POLICY))
        return result

    Study.played = timed
    figures = {"bound": sum(bound("workplace", 3, week)["seconds"] for week in scenario.episodes("test"))}
    started = time.perf_counter()
    found = evshare.evaluate.size(scenario, "test", **prices)
    figures["seconds"] = time.perf_counter() - started - sum(aside_s)
    return figures | (best_seconds({"plot": found.plot}, 1) if draws else {})


def sizing_rows() -> Iterator[Row]:
    for k, (name, prices) in enumerate(PRICES.items()):
        took = measure(sizing, prices, k == 0)
        ratio, baseline = took["seconds"] / took["bound"], f"their bound {took['bound']:.1f} s"
        result = f"{took['seconds']:.0f} s, {ratio:.2f}×" + (
            f"; its plot {took['plot']:.0f} s" if k == 0 else ""
        )
        met = ratio <= 3 and took["megabytes"] < 4000
        yield f"`size`, 13 weeks of `workplace`: {name}", result, baseline, "3×, 4 GB", met, took["megabytes"]
