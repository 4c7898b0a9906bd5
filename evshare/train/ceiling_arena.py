"""Where an agent with import ceilings is trained. Several copies play each episode, so that the weather cancels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from evshare.arrays import Floats
from evshare.data import Scenario
from evshare.envs import fields
from evshare.envs.simulator import Simulator
from evshare.policies.ceilings.features import BOUND
from evshare.policies.ceilings.steering import CONTROL, Steering
from evshare.policies.learned.agent import Agent
from evshare.train.export import network_of
from evshare.train.vec_env import BatchVecEnv

COPIES = 8
NOISE_STEPS = 24  # for which PPO keeps one draw of its exploration


class _Copies:
    """Sets of environments that play alike, on one scenario's episodes for learning."""

    def __init__(self, scenario: Scenario, sets: int, copies: int) -> None:
        self._copies = copies
        self._simulator = Simulator(
            scenario, sets * copies, split=scenario.training_split()[0], charging="station"
        )
        self.steering, self._prices = Steering(self._simulator), dict[int, float]()

    def begin(self, rng: np.random.Generator) -> Floats:
        simulator, slots = self._simulator, self._simulator.system.episode_slots
        firsts = [simulator.starts.choose(rng) for _ in range(simulator.size // self._copies)]
        simulator.begin(np.arange(simulator.size), np.repeat(firsts, self._copies))
        for first in set(firsts) - self._prices.keys():
            self._prices[first] = float(np.median(simulator.scenario.prices(first, first + slots)[0]))
        self._median_price = np.repeat([self._prices[first] for first in firsts], self._copies)
        features = self.steering.observe()
        self._worth = self._holdings_worth()
        return features

    def _holdings_worth(self) -> Floats:
        """Stored energy, less what vehicles still need, at the price of adjusted cost.

        Its changes are added to the reward. They sum to that cost's credit, so the best policy is the same.
        """
        state_of = self._simulator.state_of
        return self._median_price * (state_of("stored_kwh").sum(axis=1) - state_of("need_kwh").sum(axis=1))

    def step(self, actions: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, bool]:
        features, records, ended = self.steering.step(actions, (len(actions),))
        before, self._worth = self._worth, self._holdings_worth()
        gains = (records[:, fields.REWARD] + self._worth - before).reshape(-1, self._copies)
        rewards = (gains - gains.mean(axis=1, keepdims=True) * (self._copies > 1)).ravel()
        return self.begin(rng) if ended else features, rewards, ended > 0


class CeilingArena(BatchVecEnv):
    """Linked stations share their entries, and where all are linked, the agent sees only the community's features.

    A year holds few weeks to learn from, and a network with more freedom learns them by heart.
    """

    def __init__(self, scenarios: Sequence[Scenario], environments: int, copies: int) -> None:
        sets = max(environments // (copies * len(scenarios)), 1)
        self._parts = [_Copies(scenario, sets, copies) for scenario in scenarios]
        self._steering = steering = self._parts[0].steering
        groups, stations = steering.groups, steering.system.stations
        if not all(np.array_equal(groups, part.steering.groups) for part in self._parts):
            groups = np.arange(stations)
        firsts, places = np.unique(groups, return_inverse=True)
        controls = len(steering.action_names) // stations
        self._entries = (len(firsts) * np.arange(controls)[:, None] + places).ravel()
        is_one_group = len(firsts) == 1 and stations > 1
        self._is_seen = (steering.observation_owners == fields.SHARED) | (not is_one_group)
        spaces = Box(-BOUND, BOUND, (self._is_seen.sum(),)), Box(-1.0, 1.0, (controls * len(firsts),))
        super().__init__(sets * copies * len(scenarios), *spaces)

    def reset(self) -> Floats:
        self._rng = np.random.default_rng(self._seeds[0])
        self._reset_seeds()
        return np.concatenate([part.begin(self._rng) for part in self._parts])[:, self._is_seen]

    def step_wait(self) -> VecEnvStepReturn:
        parts = zip(self._parts, np.split(self._actions[:, self._entries], len(self._parts)), strict=True)
        features, rewards, ended = zip(*(part.step(own, self._rng) for part, own in parts), strict=True)
        dones = np.repeat(ended, self.num_envs // len(self._parts))
        return np.concatenate(features)[:, self._is_seen], np.concatenate(rewards), dones, [{} for _ in dones]

    def agent(self, model: BaseAlgorithm, origin: dict[str, Any]) -> Agent:
        """The model's actor, widened to the spaces of `CeilingWrapper`."""
        own_mean, own_scale, weights, biases, activations = network_of(model)
        seen, steering = self._is_seen, self._steering
        mean, scale, first = (
            np.zeros(len(seen)),
            np.ones(len(seen)),
            np.zeros((len(weights[0]), len(seen)), np.float32),
        )
        mean[seen], scale[seen], first[:, seen] = own_mean, own_scale, weights[0]
        weights[0], weights[-1], biases[-1] = first, weights[-1][self._entries], biases[-1][self._entries]
        origin = origin | {"hold_minutes": steering.hold_minutes}
        return Agent(CONTROL, steering.fit, mean, scale, weights, biases, activations, origin)


class PairedBuffer(RolloutBuffer):
    """Sets each copy's advantage against the mean of its set. The critic then learns only how copies differ.

    Steps that share a draw of the noise all get the advantage of the first. A later one's own would count the gain
    from a higher ceiling, and not the peak that was paid for it.
    """

    def compute_returns_and_advantage(self, last_values: Any, dones: np.ndarray) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        sets = self.advantages.reshape(self.buffer_size, -1, COPIES)
        sets -= sets.mean(axis=2, keepdims=True)
        self.returns = self.values + self.advantages
        for step in range(self.buffer_size):
            if step % NOISE_STEPS:
                goes_on = self.episode_starts[step] == 0
                self.advantages[step, goes_on] = self.advantages[step - 1, goes_on]
