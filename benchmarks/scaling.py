"""How `adaptive` grows with the number of stations."""

from collections.abc import Iterator
from dataclasses import replace

import evshare
from benchmarks.timing import Figures, Row, best_seconds, growth_row, measure


def adaptive_week(stations: int, repeats: int) -> Figures:
    """The first test week, after three weeks of history, with eight links at each station."""
    warm_up = evshare.data.synthetic_scenario("paper", 40, weeks=1, neighbours=8)
    evshare.compare(replace(warm_up, episode_days=0.25), "adaptive", 8)
    scenario = evshare.data.synthetic_scenario("paper", stations, weeks=4, neighbours=8)
    return best_seconds({"seconds": lambda: evshare.compare(scenario, "adaptive", 3)}, repeats)


def scaling_rows() -> Iterator[Row]:
    small, large = measure(adaptive_week, 100, 2), measure(adaptive_week, 1000, 2)
    yield growth_row("`adaptive`, 1,000 stations, 8 links each", "100 stations", small, large, 30)
