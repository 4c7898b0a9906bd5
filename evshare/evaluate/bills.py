"""Fair bills: reruns a policy with some links closed, to learn what parts of the community would pay."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evshare.arrays import Floats, Ints
from evshare.errors import check_choice, check_whole
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.playing.job import Groups
from evshare.evaluate.scoring import settlement
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.least_core import least_core
from evshare.evaluate.scoring.run import Failure
from evshare.evaluate.scoring.settlement import Coalition
from evshare.evaluate.scoring.stability import group_table
from evshare.tracebacks import policy_error

RULES = ("nash", "shapley", "core")
MOST_EXACT_STATIONS = 8  # 128 reruns, as many as sampling takes for nine
SAMPLES = 16
SHARED_LIMITS = (
    "In the bills, a station that is alone trades with nobody. It still shares the grid's limits with the others, and "
    "pays its share of any excess."
)


@dataclass(frozen=True)
class Billing:
    """The rule "nash" gives bills alone, as settled and by Nash bargaining. "shapley" and "core" each add one more."""

    rule: str
    samples: int = SAMPLES  # orders of joining, each also taken in reverse

    def __post_init__(self) -> None:
        check_choice("rule for bills", self.rule, RULES)
        check_whole("shapley_samples", self.samples, 2, 10_000)

    def tables(
        self, result: Comparison, label: str, policy: Any, runner: Runner
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Each station's bills and each group's cost, for the policy that `result` knows as `label`."""
        names, count = result.scenario.names, len(result.scenario.stations)
        orders = settlement.random_orders(count, self.samples)
        everybody, apart = (0,) * count, tuple(range(count))
        divisions = {frozenset({i}): apart for i in range(count)} | {frozenset(range(count)): everybody}
        divisions |= {each: _division(each, count) for each in self._coalitions(orders) if len(each) > 1}
        costs = _station_costs(result, label, policy, sorted({*divisions.values()} - {everybody}), runner)
        costs[everybody] = result.total(label, "station_costs").sum(axis=0)
        group_costs = {
            members: float(costs[divisions[members]][list(members)].sum())
            for members in sorted(divisions, key=lambda members: (len(members), sorted(members)))
        }

        def cost_of(members: Coalition) -> float:
            return group_costs[members] if members else 0.0

        columns = {"alone": costs[apart], "mid_market": costs[everybody]}
        columns["nash"] = settlement.nash_bills(costs[apart], costs[everybody].sum())
        if self.rule != "nash" and count <= MOST_EXACT_STATIONS:
            columns["shapley"] = settlement.exact_shapley(count, cost_of)
        elif self.rule != "nash":
            columns["shapley"], columns["shapley_error"] = settlement.sampled_shapley(orders, cost_of)
        if self.rule == "core":
            columns["least_core"] = least_core(count, group_costs)
        named = (([names[i] for i in sorted(members)], cost) for members, cost in group_costs.items())
        return pd.DataFrame(columns, pd.Index(names, name="station")), group_table(named)

    def _coalitions(self, orders: Ints) -> list[Coalition]:
        """Those to price, besides single stations. The reverse of an order has the complements of its coalitions."""
        count = orders.shape[-1]
        if self.rule == "nash":
            return []
        if count <= MOST_EXACT_STATIONS:
            return list(settlement.all_coalitions(count))
        sampled = [each for pair in orders for order in pair for each in settlement.growing_coalitions(order)]
        # These keep the least core from billing a station less than it adds to the others' cost, for N more reruns.
        all_but_one = [frozenset(range(count)) - {i} for i in range(count)]
        return sampled + all_but_one * (self.rule == "core")


def _division(members: Coalition, count: int) -> Groups:
    """A coalition and the rest. The rest is a coalition too, so one rerun prices both."""
    return tuple(int((i in members) != (0 in members)) for i in range(count))


def _station_costs(
    result: Comparison, label: str, policy: Any, divisions: list[Groups], runner: Runner
) -> dict[Groups, Floats]:
    jobs = [result.rerun(run, policy, groups) for groups in divisions for run in result.runs_of(label)]
    costs: dict[Groups, Floats] = {groups: np.zeros(len(groups)) for groups in divisions}
    for job, outcome in zip(jobs, runner.run(result.scenario, jobs, f"bills of {label}"), strict=True):
        if isinstance(outcome, Failure):
            raise policy_error(
                f"with links closed, in episode {job.episode}: {outcome.message}", outcome.traceback
            )
        costs[job.groups] += outcome.totals.station_costs.sum(axis=0) / len(result.seeds)
        for text in outcome.notes:
            said = f"{label}, with links closed: {text}"
            if said not in result.notes and f"{label}: {text}" not in result.notes:
                result.notes.append(said)
    return costs
