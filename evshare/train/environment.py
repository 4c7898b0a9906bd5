"""The environment as an agent meets it in training, whatever its control."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.random import Generator
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from evshare.arrays import Flags, Floats, Ints
from evshare.controls.agent import Agent
from evshare.controls.base import Control
from evshare.controls.rewards import EndPrices
from evshare.envs import fields
from evshare.train.export import network_of
from evshare.train.vec_env import BatchVecEnv


class Episodes:
    """The environments behind one control. Each set of `copies` plays the same episode.

    A copy is rewarded for what it saves against the mean of its set, so that the weather cancels.
    """

    def __init__(self, control: Control, copies: int, name: str) -> None:
        self.control, self.copies, self.name = control, copies, name
        self.rows = control.size  # of features; a control may have several for each environment
        self.rngs: Sequence[Generator] = ()  # by environment
        by_station = (control.system.stations,) * control.system.has_own_tariffs
        self._end_price, self._end_prices = (
            np.zeros((control.size, *by_station)),
            EndPrices(control.simulator),
        )

    def start(self, envs: Ints) -> Floats:
        """Draw episodes for some environments. Returns each one's `end_price`, as `holdings_worth` takes it."""
        simulator = self.control.simulator
        firsts = np.repeat([simulator.starts.choose(self.rngs[k]) for k in envs[:: self.copies]], self.copies)
        simulator.begin(envs, firsts)
        return self._end_prices.current()[envs]

    def begin(self, envs: Ints) -> Floats:
        """Returns the features of all."""
        self._end_price[envs] = self.start(envs)
        features = self.control.observe()
        self._worth = self.control.holdings_worth(self._end_price)
        return features

    def reset(self, staggered: bool) -> Floats:
        """`staggered` spreads the environments over the episode. In step, a short rollout shows one time of day."""
        size = self.control.size
        features, slots = self.begin(np.arange(size)), self.control.system.episode_slots
        restart_at = np.arange(size) * slots // size
        for slot in range(1, slots if staggered else 0):
            features = self.step(np.zeros((self.rows, len(self.control.action_names))))[0]
            if len(late := np.flatnonzero(restart_at == slot)):
                features = self.begin(late)
        return features

    def step(self, actions: Floats) -> tuple[Floats, Floats, Flags]:
        control, before = self.control, self._worth
        features, records, ended = control.step(actions, (self.rows,))
        self._worth = control.holdings_worth(self._end_price)
        gains = control.training_rewards(records[:, fields.REWARD], self._worth, before).reshape(
            -1, self.copies
        )
        rewards = gains - gains.mean(axis=1, keepdims=True) if self.copies > 1 else gains
        dones = np.broadcast_to(control.simulator.ended(), control.size)
        if ended:
            features = self.begin(np.flatnonzero(dones))
        return features, rewards.repeat(self.rows // control.size), dones.repeat(self.rows // control.size)


class TrainingEnv(BatchVecEnv):
    """Several `Episodes` as one `VecEnv`, whose spaces may be narrower than their control's.

    The learner sees the features that `is_seen` marks, and `sources` says which of its entries sets each of the
    control's. The saved agent has the control's full spaces.
    """

    def __init__(
        self,
        parts: Sequence[Episodes],
        staggered: bool = False,
        is_seen: Flags | None = None,
        sources: Ints | None = None,
    ) -> None:
        self._parts, self._staggered, control = parts, staggered, parts[0].control
        whole = control.observation_space()
        self._is_seen = np.ones(whole.shape, bool) if is_seen is None else is_seen
        self._sources = np.arange(len(control.action_names)) if sources is None else sources
        self._edges = np.cumsum([part.rows for part in parts])
        seen = Box(whole.low[self._is_seen], whole.high[self._is_seen])
        super().__init__(int(self._edges[-1]), seen, Box(-1.0, 1.0, (int(self._sources.max()) + 1,)))

    def reset(self) -> Floats:
        rngs = [np.random.default_rng(seed) for seed in self._seeds]
        self._reset_seeds()
        for part, stop in zip(self._parts, self._edges, strict=True):
            part.rngs = rngs[stop - part.rows : stop] if self._staggered else rngs[:1] * part.rows
        return np.concatenate([part.reset(self._staggered) for part in self._parts])[:, self._is_seen]

    def step_wait(self) -> VecEnvStepReturn:
        actions = np.split(self._actions[:, self._sources], self._edges[:-1])
        steps = [part.step(own) for part, own in zip(self._parts, actions, strict=True)]
        features, rewards, dones = map(np.concatenate, zip(*steps, strict=True))
        # Scores end with the episode and the agent sees the clock, so no info asks to bootstrap past it.
        return features[:, self._is_seen], rewards, dones, [{} for _ in dones]

    def agent(self, model: BaseAlgorithm, origin: dict[str, Any]) -> Agent:
        """The model's actor, widened to the control's spaces."""
        own_mean, own_scale, weights, biases, activations = network_of(model)
        seen, control = self._is_seen, self._parts[0].control
        mean, scale = np.zeros(len(seen)), np.ones(len(seen))
        first = np.zeros((len(weights[0]), len(seen)), np.float32)
        mean[seen], scale[seen], first[:, seen] = own_mean, own_scale, weights[0]
        weights[0] = first
        weights[-1], biases[-1] = weights[-1][self._sources], biases[-1][self._sources]
        names = list(dict.fromkeys(part.name for part in self._parts))
        origin = origin | {"scenarios": names} | control.settings
        return Agent(control.name, control.fit, mean, scale, weights, biases, activations, origin)
