"""Fair bills: reruns a policy with some links closed, to learn what parts of the community would pay."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.errors import check_choice, check_whole
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.playing.job import Groups
from evshare.evaluate.scoring import settlement
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.run import Failure
from evshare.evaluate.scoring.settlement import Coalition
from evshare.tracebacks import policy_error

RULES = ("nash", "shapley")
MOST_EXACT_STATIONS = 8  # 128 reruns, as many as sampling takes for nine
SAMPLES = 16
SHARED_LIMITS = (
    "In the bills, a station that is alone trades with nobody. It still shares the grid's limits with the others, and "
    "pays its share of any excess."
)


@dataclass(frozen=True)
class Billing:
    """The rule "nash" gives bills alone, at mid-market and by Nash bargaining; "shapley" adds a fourth."""

    rule: str
    samples: int = SAMPLES  # orders of joining, each also taken in reverse

    def __post_init__(self) -> None:
        check_choice("rule for bills", self.rule, RULES)
        check_whole("shapley_samples", self.samples, 2, 10_000)

    def bills(self, result: Comparison, label: str, policy: Any, runner: Runner) -> pd.DataFrame:
        """One row per station, for the policy that `result` knows as `label`."""
        count = len(result.scenario.stations)
        orders = settlement.random_orders(count, self.samples)
        if self.rule == "nash":
            coalitions = []
        elif count <= MOST_EXACT_STATIONS:
            coalitions = list(settlement.all_coalitions(count))
        else:
            coalitions = [each for order in orders[:, 0] for each in settlement.growing_coalitions(order)]
        everybody, apart = (0,) * count, tuple(range(count))
        reruns = {apart, *(_division(members, count) for members in coalitions)} - {everybody}
        costs = _station_costs(result, label, policy, sorted(reruns), runner)
        costs[everybody] = result.total(label, "station_costs").sum(axis=0)

        def cost_of(members: Coalition) -> float:
            return float(
                costs[apart if len(members) == 1 else _division(members, count)][list(members)].sum()
            )

        columns = {"alone": costs[apart], "mid_market": costs[everybody]}
        columns["nash"] = settlement.nash_bills(costs[apart], costs[everybody].sum())
        if self.rule == "shapley" and count <= MOST_EXACT_STATIONS:
            columns["shapley"] = settlement.exact_shapley(count, cost_of)
        elif self.rule == "shapley":
            columns["shapley"], columns["shapley_error"] = settlement.sampled_shapley(orders, cost_of)
        return pd.DataFrame(columns, pd.Index(result.scenario.names, name="station"))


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
