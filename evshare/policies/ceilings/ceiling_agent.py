"""Plays an agent that sets import ceilings on the plain environment, as one of our policies."""

from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.errors import note
from evshare.policies.base import EpisodePolicy
from evshare.policies.ceilings.steering import Steering
from evshare.policies.learned.agent import Agent, check_fit, check_options


class CeilingPolicy(EpisodePolicy):
    """With no agent, every entry is 0: the untrained form. It reads the environment, and not the observation."""

    def __init__(self, env: gym.Env[Any, Any], agent: Agent | None = None) -> None:
        super().__init__(env)
        self.agent = agent
        self._steering = Steering(self.env.simulator, agent.origin.get("hold_minutes") if agent else None)
        self._zeros = np.zeros(self._steering.action_space().shape)
        if agent:
            check_fit(agent.fit, self._steering.fit)
            check_options(agent, self.env)
            if self.env.scenario.name not in (
                trained := agent.origin.get("scenarios", [self.env.scenario.name])
            ):
                note(
                    f"The agent was trained on {', '.join(trained)}. Train one for this site with `evshare train`."
                )

    def start(self) -> None:
        self._next_order = 0

    def act(self, observation: Floats) -> Floats:
        steering, agent = self._steering, self.agent
        if self.env.slot >= self._next_order:
            self._next_order, features = self.env.slot + steering.hold_slots, steering.observe()[0]
            steering.order(agent.act(features[: len(agent.mean)]) if agent else self._zeros, ())
        return steering.actions()[0].copy()


def untrained(env: gym.Env[Any, Any]) -> CeilingPolicy:
    return CeilingPolicy(env)
