"""Fair bills: reruns a policy with some links closed, to learn what parts of the community would pay."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evshare.arrays import Floats, Ints
from evshare.errors import check_choice, check_whole
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.playing.job import Groups
from evshare.evaluate.scoring import settlement
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.least_core import least_core
from evshare.evaluate.scoring.months import month_table
from evshare.evaluate.scoring.run import Failure, Run
from evshare.evaluate.scoring.settlement import Coalition
from evshare.evaluate.scoring.stability import group_table
from evshare.evaluate.scoring.statements import SPLIT
from evshare.tracebacks import policy_error

COLUMNS = {"nash": "nash", "shapley": "shapley", "core": "least_core"}  # that each rule adds
RULES = tuple(COLUMNS)
MOST_EXACT_STATIONS = 8  # 128 reruns, as many as sampling takes for nine
SAMPLES = 16
SHARED_LIMITS = (
    "In the bills, a station that is alone trades with nobody. It still shares the grid's limits with the others, and "
    "pays its share of any excess."
)


class Bills(NamedTuple):
    by_station: pd.DataFrame  # the total cost, under each rule
    group_costs: pd.DataFrame
    fair_shares: pd.DataFrame | None  # by month and station: the money alone, under the chosen rule


@dataclass(frozen=True)
class Billing:
    """The rule "nash" gives bills alone, as settled and by Nash bargaining. "shapley" and "core" each add one more."""

    rule: str
    samples: int = SAMPLES  # orders of joining, each also taken in reverse

    def __post_init__(self) -> None:
        check_choice("rule for bills", self.rule, RULES)
        check_whole("shapley_samples", self.samples, 2, 10_000)

    def tables(self, result: Comparison, label: str, policy: Any, runner: Runner) -> Bills:
        """For the policy that `result` knows as `label`."""
        names, count = result.scenario.names, len(result.scenario.stations)
        orders = settlement.random_orders(count, self.samples)
        everybody, apart = (0,) * count, tuple(range(count))
        divisions = {frozenset({i}): apart for i in range(count)} | {frozenset(range(count)): everybody}
        divisions |= {each: _division(each, count) for each in self._coalitions(orders) if len(each) > 1}
        runs = _reruns(result, label, policy, sorted({*divisions.values()} - {everybody}), runner)
        runs[everybody] = result.runs_of(label)

        def split(costs: dict[Groups, Floats]) -> tuple[pd.DataFrame, dict[Coalition, float]]:
            group_costs = {
                members: float(costs[divisions[members]][list(members)].sum())
                for members in sorted(divisions, key=lambda members: (len(members), sorted(members)))
            }
            columns = {"alone": costs[apart], "mid_market": costs[everybody]}
            columns |= self._by_rule(costs[apart], costs[everybody].sum(), group_costs, orders)
            return pd.DataFrame(columns, pd.Index(names, name="station")), group_costs

        seeds = len(result.seeds)
        totals, group_costs = split(
            {
                key: np.sum([run.totals.station_costs for run in own], (0, 1)) / seeds
                for key, own in runs.items()
            }
        )
        named = (([names[i] for i in sorted(members)], cost) for members, cost in group_costs.items())
        if not result.system.is_monthly:
            return Bills(totals, group_table(named), None)
        paid = {key: month_table(result.scenario, own)["bill"] for key, own in runs.items()}
        months = {
            month: split({key: bills[month].to_numpy() for key, bills in paid.items()})[0]
            for month in paid[everybody].index.unique("month")
        }
        shares = pd.concat(months, names=["month"])[["alone", COLUMNS[self.rule]]].set_axis(SPLIT, axis=1)
        return Bills(totals, group_table(named), shares)

    def _by_rule(
        self, alone: Floats, together: float, group_costs: dict[Coalition, float], orders: Ints
    ) -> dict[str, Floats]:
        def cost_of(members: Coalition) -> float:
            return group_costs[members] if members else 0.0

        columns, count = {"nash": settlement.nash_bills(alone, together)}, len(alone)
        if self.rule != "nash" and count <= MOST_EXACT_STATIONS:
            columns["shapley"] = settlement.exact_shapley(count, cost_of)
        elif self.rule != "nash":
            columns["shapley"], columns["shapley_error"] = settlement.sampled_shapley(orders, cost_of)
        if self.rule == "core":
            columns["least_core"] = least_core(count, group_costs)
        return columns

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


def _reruns(
    result: Comparison, label: str, policy: Any, divisions: list[Groups], runner: Runner
) -> dict[Groups, list[Run]]:
    jobs = [result.rerun(run, policy, groups) for groups in divisions for run in result.runs_of(label)]
    runs: dict[Groups, list[Run]] = {groups: [] for groups in divisions}
    for job, outcome in zip(jobs, runner.run(result.scenario, jobs, f"bills of {label}"), strict=True):
        if isinstance(outcome, Failure):
            raise policy_error(
                f"with links closed, in episode {job.episode}: {outcome.message}", outcome.traceback
            )
        runs[job.groups].append(outcome)
        for text in outcome.notes:
            said = f"{label}, with links closed: {text}"
            if said not in result.notes and f"{label}: {text}" not in result.notes:
                result.notes.append(said)
    return runs
