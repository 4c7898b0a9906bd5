"""The run of `evshare train --scenario evshare/AnySite-v0`: its validations, its folder and its resumption."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from tqdm import tqdm

from evshare.arrays import Floats
from evshare.controls.agent import Agent
from evshare.controls.any_site import drawn
from evshare.controls.any_site.env import ID
from evshare.train import evolution
from evshare.train.checkpoint import Checkpoint

STEPS, VALIDATIONS = 1_000_000_000, 20
UNIT = "index"


def _validation_costs(networks: Floats, pool: ThreadPoolExecutor) -> Floats:
    """By network: 100 less what it saves, in % of the load's cost, as a mean over the validation sites."""
    weeks = pool.map(lambda seed: evolution.play_week(seed, networks), drawn.SEEDS["validation"])
    return 100 + 100 * np.mean([week.costs - week.uncontrolled for week in weeks], axis=0)


def run(settings: Any, checkpoint: Checkpoint, progress: bool, say: Callable[[str], None]) -> None:
    """A run that resumes goes on from its best agent, since no other state is worth a file."""
    steps, curve, started = settings.steps or STEPS, checkpoint.curve, time.monotonic()
    done, earlier_seconds = (int(curve[-1]["steps"]), curve[-1]["seconds"]) if curve else (0, 0.0)
    first = evolution.first_weights(settings.seed)
    weights = evolution.weights_of(Agent.load(checkpoint.agent_file)) if curve else first
    bar = tqdm(total=steps, initial=done, unit="step", unit_scale=True, disable=None if progress else True)

    def validate() -> None:
        origin = settings.stored | {"steps": steps, "kept_at_step": done, "task": ID}
        cost = _validation_costs(weights[None], pool)[0]
        seconds = earlier_seconds + time.monotonic() - started
        point = {"steps": done, "seconds": seconds, "validation_cost": cost}
        checkpoint.add(evolution.as_agent(weights, origin), point)
        checkpoint.write_record()
        bar.set_postfix(validation=f"{cost:.2f}", best=f"{checkpoint.best_cost():.2f}")
        if bar.disable:  # as in a log file
            say(f"{min(done, steps):,} of {steps:,} steps, {seconds:.0f} s: validation cost {cost:.2f}")

    with bar, ThreadPoolExecutor(settings.threads) as pool:
        if not curve:
            validate()
        for weights, done in evolution.generations(weights, settings.seed, done, steps, pool):  # noqa: B007, B020
            bar.update(min(done, steps) - bar.n)
            is_over = settings.minutes is not None and time.monotonic() - started >= 60 * settings.minutes
            if is_over or done >= min(checkpoint.curve[-1]["steps"] + steps / VALIDATIONS, steps):
                validate()
            if is_over:
                break
        references = {"untrained": _validation_costs(0 * first[None], pool)[0]}
    checkpoint.draw_curve(references, UNIT)
    say(
        f"Cost at the validation sites, with uncontrolled at 100: the best agent {checkpoint.best_cost():.2f}, "
        f"untrained {references['untrained']:.2f}."
    )
