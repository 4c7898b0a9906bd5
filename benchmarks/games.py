"""Trains the reference learners of the games and of the constrained task, and scores them beside the baselines.

python -m benchmarks.games --jobs 2 --out games

It prints Markdown tables. Run again, it reuses the learners that are in the folder.
"""

import argparse
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
import torch

import evshare
from benchmarks.learning import CANDIDATES, SEEDS, best_built_in, print_table
from evshare.controls.tasks import TASKS
from evshare.evaluate import Comparison
from evshare.evaluate.benchmark import TO_BEAT, UNTRAINED
from evshare.evaluate.scoring.paired import mean_over_seeds
from evshare.evaluate.scoring.text import percent
from evshare.evaluate.task_scores import SELFISH, episode_costs, episode_regrets
from examples import blind_schedule

# As scripts, the examples import each other by their bare names.
sys.path.append(str(Path(blind_schedule.__file__).parent))
multi_agent_ppo, lagrangian_ppo = map(import_module, ("multi_agent_ppo", "lagrangian_ppo"))

GAMES, FEEDER = ("evshare/Community-v0", "evshare/Auction-v0"), "evshare/Feeder-v0"
METHODS = dict.fromkeys(GAMES, ("ippo", "mappo")) | {FEEDER: ("ppo", "lagrangian", "cautious")}
BLIND = "blind"
BLIND_COST_PRICE = 1.6e-3  # doubled from the Lagrangian's first, until the validation weeks kept the budget


def learner_of(out: Path, task: str, method: str, seed: int) -> Any:
    file = out / f"{Path(task).name}-{method}-{seed}.pt"
    if not file.exists():
        start = time.process_time()
        learner = (
            multi_agent_ppo.train(task, method, seed) if task in GAMES else lagrangian_ppo.train(method, seed)
        )
        learner.minutes = (time.process_time() - start) / 60
        torch.save(learner, file)
    return torch.load(file, weights_only=False)


def minutes_to_train(*run: Any) -> float:
    return learner_of(*run).minutes


def agents(out: Path, task: str) -> dict[str, Any]:
    learners = {
        f"{method} {seed}": learner_of(out, task, method, seed) for method in METHODS[task] for seed in SEEDS
    }
    return {
        label: multi_agent_ppo.team(learner, task) if task in GAMES else lagrangian_ppo.policy(learner)
        for label, learner in learners.items()
    }


def difference(values: pd.DataFrame, method: str, other: str) -> str:
    """Paired by week, and with another learner by seed too."""
    own, others = (
        values[[name] if name in values else [f"{name} {seed}" for seed in SEEDS]].to_numpy()
        for name in (method, other)
    )
    return "{:+,.0f} ({:+,.0f} to {:+,.0f})".format(*mean_over_seeds(own - others))


def weekly(result: Comparison, label: str, cost: float, *more: str) -> list[str]:
    """The cost, the excess, `more`, and the share delivered."""
    scores, excess_kwh = result.scores(label), result.excess_kwh(label) / len(result.episodes)
    return [
        f"{cost:,.0f}",
        f"{excess_kwh:,.0f}",
        *more,
        percent(scores["delivered_kwh"] / scores["requested_kwh"], 2),
    ]


Table = tuple[list[str], int, list[list[str]]]


def game_tables(out: Path, task: str, split: str) -> Iterable[Table]:
    references = {name: name for name in (UNTRAINED, SELFISH, TO_BEAT)}
    result = evshare.compare(task, agents(out, task) | references, split, regret=True)
    alone = evshare.compare(TASKS[task].load(), [SELFISH], split, sharing="off")
    costs, regrets, weeks = result.episode_costs, episode_regrets(result), len(result.episodes)
    bills, alone_bills = result.by_station["adjusted_cost"], alone.by_station["adjusted_cost"][SELFISH]
    rows = [
        [
            label,
            *weekly(result, label, costs[label].mean(), f"{regrets[label].mean():,.0f}"),
            *(f"{each / weeks:+,.0f}" for each in bills[label] - alone_bills),
        ]
        for label in result.policies
    ]
    alone_cells = weekly(alone, SELFISH, alone.episode_costs[SELFISH].mean(), "")
    rows.append(["alone", *alone_cells, *(f"{each / weeks:,.0f}" for each in alone_bills)])
    pairs = [(costs, UNTRAINED), (costs, SELFISH), (regrets, UNTRAINED)]
    return [
        ([Path(task).name, "Cost", "Excess kWh", "Regret", "Delivered", *alone_bills.index], 1, rows),
        (
            [Path(task).name, "Cost less untrained", "Cost less `selfish`", "Regret less untrained"],
            1,
            [
                [method, *(difference(values, method, other) for values, other in pairs)]
                for method in METHODS[task]
            ],
        ),
    ]


def feeder_tables(out: Path, task: str, split: str) -> Iterable[Table]:
    built_in = best_built_in(evshare.compare(task, CANDIDATES, "validation"))
    policies = agents(out, task)
    policies |= {
        f"{BLIND} {seed}": blind_schedule.fit(task, seed, cost_price=BLIND_COST_PRICE) for seed in SEEDS
    }
    policies |= {name: name for name in (UNTRAINED, built_in, TO_BEAT, "offline")}
    result = evshare.compare(task, policies, split)
    costs, others = episode_costs(result, TASKS[task]), ("ppo", "cautious", BLIND, UNTRAINED, TO_BEAT)
    rows = [[label, *weekly(result, label, costs[label].mean())] for label in result.policies]
    return [
        ([Path(task).name, "Cost", "Excess kWh", "Delivered"], 1, rows),
        (
            ["lagrangian, less", "Cost"],
            1,
            [[other, difference(costs, "lagrangian", other)] for other in others],
        ),
    ]


def main(out: Path, jobs: int, split: str) -> None:
    out.mkdir(parents=True, exist_ok=True)
    runs = [(out, task, method, seed) for task in METHODS for method in METHODS[task] for seed in SEEDS]
    with ProcessPoolExecutor(jobs) as pool:
        minutes = list(pool.map(minutes_to_train, *zip(*runs, strict=True)))
        print(f"A seed took {min(minutes):.1f} to {max(minutes):.1f} minutes of one core.\n")
        scoring = [
            pool.submit(game_tables if task in GAMES else feeder_tables, out, task, split) for task in METHODS
        ]
        for each in scoring:
            for table in each.result():
                print_table(*table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--split", choices=["validation", "test"], default="test")
    main(**vars(parser.parse_args()))
