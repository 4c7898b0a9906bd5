"""A year of `workplace` in one piece: `adaptive` beside its 52 weeks, and the bound."""

from collections.abc import Iterator
from dataclasses import replace

import evshare
from benchmarks.timing import Figures, Row, best_seconds, measure


def year(policy: str, episodes: str) -> Figures:
    warm_up = evshare.data.synthetic_scenario("workplace", weeks=1)
    evshare.compare(replace(warm_up, episode_days=0.25), policy, 8)
    scenario, results = evshare.load_scenario("workplace"), []
    took = best_seconds({"seconds": lambda: results.append(evshare.compare(scenario, policy, episodes))}, 1)
    return took | {"gap": results[0].runs[0].diagnostics.get("bound_gap", 0.0)}


def year_rows() -> Iterator[Row]:
    weeks, whole = measure(year, "adaptive", "all"), measure(year, "adaptive", "whole")
    ratio = whole["seconds"] / weeks["seconds"]
    result, baseline = f"{whole['seconds']:.0f} s, {ratio:.2f}×", f"its 52 weeks {weeks['seconds']:.0f} s"
    yield (
        "`adaptive`, a whole year of `workplace`",
        result,
        baseline,
        "1.3×",
        ratio <= 1.3,
        whole["megabytes"],
    )
    bound = measure(year, "offline", "whole")
    met = bound["seconds"] <= 600 and bound["gap"] <= 0.001 and bound["megabytes"] <= 4000
    result = f"{bound['seconds']:.0f} s, within {bound['gap']:.3%}"
    yield "The bound of that year", result, "", "600 s, 0.1%, 4 GB", met, bound["megabytes"]
