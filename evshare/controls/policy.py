"""Plays a saved agent through its control, as one of our policies."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats, Ints
from evshare.controls.agent import OWN_TARIFFS, Agent
from evshare.controls.any_site.control import AnySiteControl
from evshare.controls.any_site.env import AnySiteEnv, AnySiteVectorEnv, RowPolicy
from evshare.controls.base import Control
from evshare.controls.bids.control import BidControl, DirectControl
from evshare.controls.ceilings.control import CeilingControl
from evshare.controls.station import StationControl
from evshare.errors import EvshareError, check_choice, note
from evshare.policies.base import EpisodePolicy
from evshare.policies.layers import Passage, layers, name_of, unwrap

CONTROLS: dict[str, type[Control]] = {
    kind.name: kind for kind in (BidControl, DirectControl, CeilingControl, StationControl, AnySiteControl)
}


class ControlPolicy(EpisodePolicy):
    """With no agent, every entry is 0: the control's untrained form.

    On the plain environment it runs the control itself. Behind that control's wrapper, as on a task, it gives the
    agent's own actions.
    """

    def __init__(self, env: gym.Env[Any, Any], control: str, agent: Agent | None = None) -> None:
        super().__init__(unwrap(env))
        check_choice("control", control, CONTROLS)
        kind, origin = CONTROLS[control], agent.origin if agent else {}
        self.agent, kind = agent, kind.playing(agent) if agent else kind
        self.control = kind.of(
            self.env, **{key: origin[key] for key in kind.stored_settings if key in origin}
        )
        if agent:
            self.control.check_agent(agent)
            if OWN_TARIFFS in self.control.further_prices.keys() - agent.fit.keys():
                note(
                    "The agent was trained with one tariff, so it sees only the mean of the stations' prices. Train "
                    "one for these tariffs with `evshare train`."
                )
        self._passage = self._passage_through(env)

    def _passage_through(self, env: gym.Env[Any, Any]) -> Passage:
        passage, trained = Passage(env, self.control.name), self.control.settings
        if not (self.agent and passage.wrapper):
            return passage
        if (here := passage.wrapper.plant.settings) != trained:
            raise EvshareError(
                f"The agent was trained with {trained}, and {name_of(passage.wrapper)} has {here}. Give the wrapper "
                "the same, or make this policy on the environment without it."
            )
        self.agent.check_fit(passage.wrapper.plant.fit)
        return passage

    @contextmanager
    def behind(self, env: gym.Env[Any, Any]) -> Iterator[None]:
        with super().behind(self.env):  # which puts the policy's own passage back
            self._passage = self._passage_through(env)
            yield

    def start(self) -> None:
        self.control.start()
        self._ordered_at, self._choices, self._summed_features = -np.inf, 0, np.zeros(1)

    def act(self, observation: Floats) -> Floats:
        control, slot = self.control, self.env.slot
        if self._passage.wrapper:
            if observation.shape != (shape := self._passage.wrapper.observation_space.shape):
                raise EvshareError(
                    f"An observation of this environment has shape {shape}, not {observation.shape}."
                )
            return self._choose(observation[None])[0].astype(np.float32)
        if not self._ordered_at < slot < self._ordered_at + control.hold_slots:
            self._ordered_at, chosen = slot, self._choose(control.observe(observation[None]))
            control.order(control.checked(chosen, (len(chosen),)))
        return control.slot_actions()[0]

    @cached_property
    def _unknown(self) -> Ints:
        assert self.agent
        return self.control.unknown_to(self.agent)

    def _choose(self, features: Floats) -> Floats:
        agent, control = self.agent, self.control
        if agent is None:
            return np.zeros((len(features), len((self._passage.wrapper or control).action_names)))
        if (self.codec.forecast_hours or control.further_prices) and len(self._unknown):
            features = np.delete(features, self._unknown, axis=1)
        self._choices, self._summed_features = self._choices + 1, self._summed_features + features[0]
        if self.env.slot + control.hold_slots >= self.system.episode_slots:
            control.check_familiar(agent, self._summed_features / self._choices)
        return control.choices_of(agent, features)


def _through(env: gym.Env[Any, Any], control: str, agent: Agent | None) -> ControlPolicy | RowPolicy:
    core = getattr(layers(env)[-1], "unwrapped", None)
    if control == AnySiteControl.name and isinstance(core, AnySiteEnv | AnySiteVectorEnv):
        return RowPolicy(agent)
    return ControlPolicy(env, control, agent)


def make_learned(env: gym.Env[Any, Any], path: str | os.PathLike[str] | Agent | None = None) -> Any:
    """The policy that runs the agent at `path`, which may also be an `Agent`."""
    if not isinstance(path, str | os.PathLike | Agent):
        raise EvshareError(
            "Name the agent's file, as in learned:path=DIR/agent.npz. `evshare train` writes one."
        )
    agent = path if isinstance(path, Agent) else Agent.load(path)
    return _through(env, agent.control, agent)


def untrained_ceilings(env: gym.Env[Any, Any]) -> ControlPolicy:
    return ControlPolicy(env, CeilingControl.name)


def untrained_any_site(env: gym.Env[Any, Any]) -> ControlPolicy | RowPolicy:
    return _through(env, AnySiteControl.name, None)
