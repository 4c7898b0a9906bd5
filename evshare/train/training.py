"""Trains an agent on training episodes, and keeps the one that does best on others held back from them."""

import copy
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize
from tqdm import tqdm

from evshare.controls.agent import FEATURE_CLIP, difference
from evshare.controls.any_site.control import AnySiteControl
from evshare.controls.policy import CONTROLS, make_learned
from evshare.controls.station import StationControl
from evshare.controls.tasks import is_any_site, scenario_and_task
from evshare.data import Scenario, ScenarioLike
from evshare.envs import EVShareEnv
from evshare.errors import EvshareError, check_choice, check_flag, check_number, check_whole
from evshare.evaluate import compare
from evshare.files import locked
from evshare.threads import check_threads
from evshare.train import any_site
from evshare.train.algorithms import ALGORITHMS
from evshare.train.checkpoint import EVOLUTION, KIND, Checkpoint
from evshare.train.recipes import RECIPES

ANY_SITE = AnySiteControl.name


@dataclass(frozen=True)
class TrainSettings:
    algorithm: str = "ppo"
    control: str = "bids"
    seed: int = 0
    steps: int | None = None  # in all, counting those before a resumption; the default suits the algorithm
    minutes: float | None = None  # stop this call after so long, whatever the steps
    keep_room: bool = True  # with "ceilings": whether the rule keeps the rooms of a shared grid
    threads: int = field(default=1, repr=False)  # for "es"; the result is the same with any number

    def __post_init__(self) -> None:
        check_choice("algorithm", self.algorithm, [*ALGORITHMS, EVOLUTION])
        check_choice("control", self.control, [*RECIPES, ANY_SITE])
        if (self.algorithm == EVOLUTION) != (self.control == ANY_SITE):
            raise EvshareError(
                f"The algorithm {EVOLUTION!r} and the control {ANY_SITE!r} go only with each other, on {any_site.ID}."
            )
        if check_threads(self.threads) > 1 and self.algorithm != EVOLUTION:
            raise EvshareError(f"{self.algorithm.upper()} trains on one thread. Leave out threads.")
        if self.control in RECIPES and self.algorithm not in RECIPES[self.control].algorithms:
            raise EvshareError(
                f"The control {self.control!r} is trained by PPO only. Leave out the algorithm."
            )
        check_whole("seed", self.seed, 0, 2**31)
        if self.steps is not None:
            check_whole("steps", self.steps, 1)
        if self.minutes is not None:
            check_number("minutes", self.minutes, 0, above=True)
        if not check_flag("keep_room", self.keep_room) and self.control != "ceilings":
            raise EvshareError(
                f"The control {self.control!r} always keeps the room. Use 'ceilings', or leave out keep_room."
            )

    @property
    def of_control(self) -> dict[str, Any]:
        return {} if self.keep_room else {"keep_room": False}

    @property
    def stored(self) -> dict[str, Any]:
        """Newer settings are left out at their defaults, so that a run of an earlier release resumes."""
        return {
            key: value for key, value in asdict(self).items() if key not in ("keep_room", "threads")
        } | self.of_control


def train(
    scenario: ScenarioLike | Sequence[ScenarioLike],
    out: str | os.PathLike[str],
    settings: TrainSettings | None = None,
    progress: bool = False,
) -> Path:
    """Train on one scenario or several, or resume the run in `out`. Returns the best agent's file.

    A task's id stands for its scenario with the control "ceilings". `AnySite-v0` has the control "any-site", which
    evolution strategies train, as the algorithm "es".

    For training only, the reward credits stored energy. With the controls "bids" and "direct", it also leaves out the
    bill that no action can change, and scales down price spikes. With "ceilings", the features of a validation episode
    read all earlier weeks as their past, as `adaptive` does. SAC's replay buffer is not saved, so a run that resumes
    refills it.
    """
    given = [scenario] if isinstance(scenario, str | os.PathLike | Scenario) else list(scenario)
    if any(map(is_any_site, given)) or (settings and settings.control == ANY_SITE):
        return _train_for_any_site(given, Path(out), settings or TrainSettings(EVOLUTION, ANY_SITE), progress)
    scenarios, tasks = zip(*map(scenario_and_task, given), strict=True)
    for task in filter(None, tasks):
        if task.learner:
            raise EvshareError(
                f"`evshare train` learns one agent with no constraint, which is not what {task.id} asks for. Train "
                f"with {task.learner} of evshare's repository, or name the scenario {task.scenario!r}."
            )
    fixed = [task.wrapper.control for task in tasks if task]
    settings = settings or (TrainSettings(control=fixed[0]) if fixed else TrainSettings())
    for control in set(fixed) - {settings.control}:
        raise EvshareError(
            f"A task has the control {control!r}. Use that, or name a scenario for {settings.control!r}."
        )
    if settings.control == StationControl.name and [each.name for each in scenarios] != ["paper"]:
        raise EvshareError(
            "The control 'station' draws synthetic scenarios of its own. Leave out the scenario."
        )
    fits = [
        CONTROLS[settings.control].of(EVShareEnv(each, None, "all", charging="station")).fit
        for each in scenarios
    ]
    for other, fit in zip(scenarios, fits, strict=True):
        if reason := difference(fits[0], fit):
            raise EvshareError(f"One agent cannot serve {other.name} too: {reason}. Train them apart.")
    with _opened(Path(out), settings, [each.fingerprint for each in scenarios]) as checkpoint:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # small networks gain nothing from more, and a seed then fixes the result
        try:
            _Session(scenarios, settings, checkpoint, progress).run()
        finally:
            torch.set_num_threads(threads)
    return checkpoint.agent_file


@contextmanager
def _opened(out: Path, settings: TrainSettings, scenarios: list[str]) -> Iterator[Checkpoint]:
    identity = {key: value for key, value in settings.stored.items() if key not in ("steps", "minutes")}
    with locked(out, KIND, wait=False):
        checkpoint = Checkpoint(out, identity | {"scenario": scenarios})
        if not checkpoint.resumes:
            checkpoint.start_over()
        yield checkpoint


def _train_for_any_site(
    given: list[ScenarioLike], out: Path, settings: TrainSettings, progress: bool
) -> Path:
    if settings.control != ANY_SITE or not all(map(is_any_site, given)):
        raise EvshareError(
            f"{any_site.ID} draws its own sites, and has the algorithm {EVOLUTION!r} and the control {ANY_SITE!r}. "
            "Name it alone, and with no other algorithm or control."
        )
    with _opened(out, settings, [any_site.ID]) as checkpoint:
        any_site.run(settings, checkpoint, progress, partial(_say, progress))
    return checkpoint.agent_file


def _say(progress: bool, text: str) -> None:
    if progress:
        print(text, file=sys.stderr, flush=True)


class _Session(BaseCallback):
    def __init__(
        self, scenarios: Sequence[Scenario], settings: TrainSettings, checkpoint: Checkpoint, progress: bool
    ) -> None:
        super().__init__()
        self._scenarios, self._settings, self._checkpoint = scenarios, settings, checkpoint
        self._started = time.monotonic()
        self._earlier_seconds = checkpoint.curve[-1]["seconds"] if checkpoint.curve else 0.0
        self._recipe, self._say = RECIPES[settings.control], partial(_say, progress)
        self._algorithm = algorithm = self._recipe.algorithms[settings.algorithm]
        self._steps, self._held_back = settings.steps or algorithm.steps, self._recipe.held_back(scenarios)
        gamma = float(np.exp(-scenarios[0].slot_hours / algorithm.discount_hours))
        self._training_env = self._recipe.training_env(
            settings.control, scenarios, algorithm, **settings.of_control
        )
        self._env = VecNormalize(self._training_env, gamma=gamma, clip_obs=FEATURE_CLIP)
        self.model = self._resumed_model() if checkpoint.resumes else self._new_model(gamma)
        self._bar = tqdm(
            total=self._steps,
            initial=self.model.num_timesteps,
            unit="step",
            unit_scale=True,
            disable=None if progress else True,
        )

    def _new_model(self, gamma: float) -> Any:
        settings = copy.deepcopy(self._algorithm.settings)  # Stable-Baselines3 writes into policy_kwargs
        return self._algorithm.model(
            "MlpPolicy", self._env, gamma=gamma, seed=self._settings.seed, device="cpu", **settings
        )

    def _resumed_model(self) -> Any:
        model = self._checkpoint.load_model(self._algorithm.model, self._env)
        model.set_random_seed((self._settings.seed + model.num_timesteps) % 2**31)
        if hasattr(model, "learning_starts"):  # SAC's replay buffer is not saved, so let it refill
            model.learning_starts = model.num_timesteps + self._algorithm.settings["learning_starts"]
        return model

    def run(self) -> None:
        try:
            if not self._checkpoint.curve:
                self._validate()
            if (left := self._steps - self.model.num_timesteps) > 0:
                self.model.learn(left, callback=self, reset_num_timesteps=False)
            if self.model.num_timesteps > self._checkpoint.curve[-1]["steps"]:
                self._validate()
        finally:
            self._checkpoint.save(self.model, self._env)
            self._bar.close()
        costs = {label: self._validation_cost(policy) for label, policy in self._recipe.references.items()}
        self._checkpoint.draw_curve(costs, self._scenarios[0].currency)
        beside = ", ".join(f"{label} {cost:,.2f}" for label, cost in costs.items())
        self._say(
            f"Adjusted cost of the validation episodes: the best agent {self._checkpoint.best_cost():,.2f}, {beside}."
        )

    def _on_rollout_start(self) -> None:
        if (
            self.model.num_timesteps - self._checkpoint.curve[-1]["steps"]
            >= self._algorithm.steps_per_validation
        ):
            self._validate()

    def _on_step(self) -> bool:
        self._bar.update(min(self.model.num_timesteps, self._steps) - self._bar.n)
        return (
            self._settings.minutes is None or time.monotonic() - self._started < 60 * self._settings.minutes
        )

    def _validate(self) -> None:
        steps = self.model.num_timesteps
        origin = self._settings.stored | {"steps": self._steps, "kept_at_step": steps}
        agent = self._training_env.agent(self.model, origin)
        cost = self._validation_cost(partial(make_learned, path=agent))
        seconds = self._earlier_seconds + time.monotonic() - self._started
        self._checkpoint.add(agent, {"steps": steps, "seconds": seconds, "validation_cost": cost})
        self._checkpoint.save(self.model, self._env)
        self._bar.set_postfix(validation=f"{cost:.2f}", best=f"{self._checkpoint.best_cost():.2f}")
        if self._bar.disable:  # as in a log file
            self._say(
                f"{min(steps, self._steps):,} of {self._steps:,} steps, {seconds:.0f} s: validation cost {cost:,.2f}"
            )

    def _validation_cost(self, policy: Any) -> float:
        results = (compare(s, {"it": policy}, episodes) for s, episodes in self._held_back)
        return sum(result.total("it", "adjusted_cost") for result in results)
