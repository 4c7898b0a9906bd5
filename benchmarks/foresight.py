"""Prints the gap of `adaptive` when part of its forecast is replaced by the truth, on 13 training weeks.

python -m benchmarks.foresight FILE [FILE ...]
"""

import sys
from functools import partial
from typing import Any

import numpy as np

import evshare
from evshare.arrays import Floats, Ints
from evshare.policies.adaptive.policy import BUY, NET, AdaptivePolicy

SPIKE = 3  # times the week's median price
ROWS = {
    "nothing": (),
    "the spikes": ("spikes",),
    "all prices": ("prices",),
    "each station's share of the net load": ("loads",),
    "prices and net load": ("prices", "loads"),
}


class Knowing(AdaptivePolicy):
    def __init__(self, env: Any, known: tuple[str, ...]) -> None:
        super().__init__(env)
        self._known = known

    def start(self) -> None:
        super().start()
        future = self.env.future()
        net_kwh = (
            future.demand_kwh - future.pv_kwh - self._usual_shed(future.buy[:, None], future.flexible_kwh)
        )
        self._truth = np.vstack([future.buy, future.sell, self._sharing.past_parts(net_kwh, 1).T])
        self._forecast.mean_futures = partial(self._told, self._forecast.mean_futures)

    def _told(self, mean_futures: Any, spans: Ints) -> Floats:
        futures = mean_futures(spans)
        if not len(spans):
            return futures
        ahead = self._truth[:, self._slot + 1 :][:, : spans.sum()]
        true = (np.add.reduceat(ahead, np.cumsum(spans) - spans, axis=1) / spans)[:, None]
        if "spikes" in self._known:
            limit = SPIKE * np.median(self._truth[BUY])
            futures[BUY] = np.where(true[BUY] > limit, true[BUY], np.minimum(futures[BUY], limit))
        if "prices" in self._known:
            futures[:NET] = true[:NET]
        if "loads" in self._known:
            futures[NET:] = true[NET:]
        return futures


if __name__ == "__main__":
    policies = {name: partial(Knowing, known=known) for name, known in ROWS.items()} | {"offline": "offline"}
    for scenario in map(evshare.load_scenario, sys.argv[1:]):
        gaps = evshare.compare(scenario, policies, scenario.episodes("train")[1::3]).summary["gap"]
        print(scenario.name, gaps.drop("offline").map("{:.1%}".format).to_string(header=False), sep="\n")
