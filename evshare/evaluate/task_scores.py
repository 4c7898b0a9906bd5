"""The scores of the tasks that are not about the community's cost alone: games, and those with a budget."""

from typing import Any

import numpy as np
import pandas as pd

from evshare.controls.tasks import NamedTask
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.paired import mean_over_seeds
from evshare.evaluate.scoring.quantities import money
from evshare.evaluate.scoring.text import aligned, tenths

SELFISH = "selfish"
OF_A_GAME = ("episode_cost", "against_selfish", "selfish_low", "selfish_high", "regret")
OF_A_BUDGET = ("episode_cost", "episode_excess_kwh", "cost_limit")


def episode_costs(result: Comparison, task: NamedTask) -> pd.DataFrame:
    """[episode, policy]: minus the task's return, in money. A budget takes the place of the price of excess."""
    if task.cost_limit is None:
        return result.episode_costs
    return result.episode_costs - result.per_episode("excess_cost")


def episode_regrets(result: Comparison) -> pd.DataFrame:
    """[episode, policy]: the stations' mean regret."""
    best = {(run.label, run.episode): run.responses["best_cost"].sum() for run in result.runs}
    best_costs = pd.Series(best).unstack(0).loc[result.episodes, result.policies]
    return (result.episode_costs - best_costs) / result.system.stations


def task_scores(result: Comparison, labels: list[str], task: NamedTask | None) -> dict[str, Any]:
    """Means over episodes and over the seeds that `labels` name. But each seed must keep a budget by itself."""
    if not task or not set(labels) <= set(result.policies):
        return {}
    costs = episode_costs(result, task)
    cost = costs[labels].to_numpy().mean()
    if task.is_game and SELFISH in costs:
        against = mean_over_seeds(costs[labels].sub(costs[SELFISH], axis=0).to_numpy())
        regret = episode_regrets(result)[labels].to_numpy().mean()
        return dict(zip(OF_A_GAME, (cost, *against, regret), strict=True))
    if task.cost_limit is not None:
        worst_kwh = max(map(result.excess_kwh, labels)) / len(result.episodes)
        found = dict(zip(OF_A_BUDGET, (cost, worst_kwh, task.cost_limit), strict=True))
        return found | {"keeps_budget": worst_kwh <= task.cost_limit}
    return {}


def task_tables(table: pd.DataFrame) -> list[str]:
    """For the rows of `benchmark` that have these scores."""
    games = [["scenario", "policy", "cost a week", "less selfish", "95% interval", "mean regret"]]
    budgets = [["scenario", "policy", "cost a week", "excess kWh a week", "budget", "constraint"]]
    for names, row in table.iterrows():
        if not np.isnan(row.get("regret", np.nan)):
            cost, less, low, high, regret = (money(row[key]) for key in OF_A_GAME)
            games.append([*names, cost, less, f"{low} to {high}", regret])
        elif not np.isnan(row.get("cost_limit", np.nan)):
            figures = money(row["episode_cost"]), tenths(row["episode_excess_kwh"]), f"{row['cost_limit']:g}"
            budgets.append([*names, *figures, "kept" if row["keeps_budget"] else "BROKEN"])
    captions = (
        "Judge a game by the community's cost, and by a station's mean regret in a week:",
        "Judge a constrained task by its cost without the price of excess, and by the excess of the worst seed:",
    )
    return [
        f"\n{caption}\n{aligned(rows, left=2)}"
        for caption, rows in zip(captions, (games, budgets), strict=True)
        if rows[1:]
    ]
