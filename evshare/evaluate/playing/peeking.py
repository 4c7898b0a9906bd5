"""Finds a policy that reads the future from the scenario, by replaying an episode with that future changed."""

import copy
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from evshare.agents.sb3_models import is_model
from evshare.agents.wrapping import Wrapped
from evshare.arrays import Floats
from evshare.catalog import Spec
from evshare.data import Scenario
from evshare.envs import EVShareEnv
from evshare.envs.watching import Watcher
from evshare.evaluate.playing.job import Job, play_job
from evshare.evaluate.playing.notes import collected_notes
from evshare.evaluate.playing.other_future import with_other_future
from evshare.policies.base import EpisodePolicy
from evshare.tracebacks import described

CUT_HOURS = (9, 14, 19, 83)  # after the episode's start: three times of the first day, and one of the fourth
TOLERANCE = 1e-5  # of an action's entries
# A difference counts once it has come back in each of these replays; True is one with the other future. The order is
# irregular, so that neither chance nor a policy that counts its episodes follows it.
CONFIRMATIONS = tuple(digit == "1" for digit in "1001101000111010")


class Verdict(NamedTuple):
    sees_future: bool
    note: str = ""


class Replays:
    """One episode, and its other futures."""

    def __init__(self, scenario: Scenario, episode: int) -> None:
        self._scenario, self._episode = scenario, episode
        last = max(scenario.episode_slots - 2, 0)
        self._cuts = sorted({min(round(hours / scenario.slot_hours), last) for hours in CUT_HOURS})

    @cached_property
    def _futures(self) -> list[tuple[int, Scenario]]:
        slots = self._scenario.episode_slots
        first = self._episode * slots
        with collected_notes():  # they tell of the changes
            return [
                (cut, with_other_future(self._scenario, first + cut, first + slots, high))
                for cut in self._cuts
                for high in (True, False)
            ]

    def verdict(self, job: Job) -> Verdict:
        """Whether the job's policy acts otherwise, up to some slot, when only later data differs."""
        try:
            with collected_notes():  # the scored run has made them
                return self._judge(job._replace(episode=self._episode))
        except Exception as error:
            return Verdict(
                False, f"It was not tested for reading the future, as a replay failed: {described(error)}"
            )

    def _judge(self, job: Job) -> Verdict:
        def play(scenario: Scenario, last: int) -> Floats:
            return _actions(
                scenario, job._replace(policy=_copy_for(job.policy, self._scenario, scenario)), last
            )

        unsure = Verdict(
            False,
            "It was not tested for reading the future, as it acts otherwise each time on the same data. Seed its "
            "random numbers to have it tested.",
        )
        plain = play(self._scenario, self._cuts[-1])
        if _first_difference(plain, play(self._scenario, self._cuts[-1])) is not None:
            return unsure
        for cut, other in self._futures:
            moved = play(other, cut)
            if (slot := _first_difference(plain, moved)) is None:
                continue
            for is_other in CONFIRMATIONS:
                again = play(other if is_other else self._scenario, slot)
                if _first_difference(moved if is_other else plain, again) is not None:
                    return unsure
            return Verdict(
                True,
                f"It reads the future: in episode {self._episode}, its action in slot {slot} moved when only the data "
                f"after slot {cut} was changed.",
            )
        return Verdict(False)


def _first_difference(whole: Floats, part: Floats) -> int | None:
    moved = np.flatnonzero(np.abs(whole[: len(part)] - part).max(axis=1) > TOLERANCE)
    return int(moved[0]) if len(moved) else None


def _copy_for(policy: Any, scenario: Scenario, other: Scenario) -> Any:
    """A copy of a policy object, in which `other` stands for the scenario. One that cannot be copied is used itself."""
    if isinstance(policy, Wrapped):
        return Wrapped(_copy_for(policy.policy, scenario, other), policy.wrap, policy.charging)
    if isinstance(policy, Spec) or is_model(policy):  # which keeps no state, and may hold a large buffer
        return policy
    stand_ins: dict[int, Any] = {id(scenario): other}
    if isinstance(policy, EpisodePolicy):
        old, outlook = policy.env, policy.env.simulator.outlook
        new = EVShareEnv(other, None, "all", old.sharing, None, old.charging, forecast_hours=outlook.hours)
        stand_ins[id(old)] = new
        stand_ins |= {
            id(getattr(old, key)): getattr(new, key) for key in ("scenario", "system", "codec", "simulator")
        }
    with suppress(Exception):
        return copy.deepcopy(policy, stand_ins)
    return policy


class _Enough(BaseException):
    """Ends a replay. No policy's `except Exception` catches it."""


class _Recorder(Watcher):
    """For each slot of the first environment to be reset, which is the scored one: what the policy chose, and what
    arrived through the wrappers."""

    def __init__(self, slots: int) -> None:
        self._slots, self.actions = slots, list[Floats]()
        self._env: Any = None
        self._chosen = np.empty(0)

    def on_reset(self, env: Any) -> None:
        if self._env is None or env is self._env:
            self._env, self.actions = env, []

    def on_action(self, env: Any, action: Any) -> None:
        if env is self._env:
            with suppress(TypeError, ValueError):  # as for a dict
                self._chosen = np.array(np.asarray(action), float).ravel()

    def on_step(self, env: Any, record: Floats) -> None:
        if env is self._env:
            self.actions.append(np.append(env.simulator.batch.actions[0], self._chosen))
            if len(self.actions) == self._slots:
                raise _Enough


def _actions(scenario: Scenario, job: Job, last: int) -> Floats:
    with _seeded(), _Recorder(last + 1) as recorder, suppress(_Enough):
        play_job(scenario, job)
    return np.array(recorder.actions)


@contextmanager
def _seeded() -> Iterator[None]:
    """The global random generators start alike in each replay, and are put back after it."""
    generators: list[tuple[Any, Any, Any]] = [
        (random.getstate, random.setstate, random.seed),
        (np.random.get_state, np.random.set_state, np.random.seed),
    ]
    if torch := sys.modules.get("torch"):
        generators.append((torch.get_rng_state, torch.set_rng_state, torch.default_generator.manual_seed))
    states = [read() for read, _, _ in generators]
    for _, _, seed in generators:
        seed(0)
    try:
        yield
    finally:
        for (_, write, _), state in zip(generators, states, strict=True):
            write(state)
