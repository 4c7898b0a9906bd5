"""Where the network that every station shares is trained. Each station of each copy is one environment."""

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from evshare.arrays import Floats
from evshare.envs import EVShareEnv
from evshare.envs.fields import BUDGET, FLEXIBLE, STORED
from evshare.policies.bid_segments import CHARGE, DISCHARGE, SHED
from evshare.policies.learned.corrections import ACTIONS, FEATURES, SPREAD, StationPolicy
from evshare.policies.market.curves import HIGH, LOW
from evshare.train.draws import draw
from evshare.train.vec_env import BatchVecEnv

# The stations, the copies, and whether there are vehicles. With those, each copy needs a plan of its own.
GROUPS = (*((stations, 6, False) for stations in (1, 1, 2, 2, 3, 3, 3, 3, 4, 5)), (2, 2, True))


class _Group:
    """Copies of one episode. A copy is rewarded for what it saves against their mean, so the weather cancels."""

    def __init__(self, stations: int, copies: int, vehicles: bool) -> None:
        self.stations, self.copies, self._vehicles = stations, copies, vehicles

    def begin(self, rng: np.random.Generator) -> Floats:
        scenario, episode = draw(rng, self.stations, self._vehicles)
        self._envs = [EVShareEnv(scenario) for _ in range(self.copies)]
        observations = [env.reset(options={"episode": episode})[0] for env in self._envs]
        self._policies = [
            StationPolicy(env, None) for env in self._envs[: self.copies if self._vehicles else 1]
        ]
        for policy in self._policies:
            policy.start()
        self._end_value = float(np.median(scenario.episode_window(episode).buy))
        self._shed_prices, self._worth = np.zeros(self.stations), np.zeros(self.copies)
        return self._look(observations)

    def _policy(self, copy: int) -> StationPolicy:
        return self._policies[copy % len(self._policies)]

    def _look(self, observations: list[Floats]) -> Floats:
        self._readings = [env.codec.read(seen) for env, seen in zip(self._envs, observations, strict=True)]
        for policy, reading in zip(self._policies, self._readings, strict=False):
            policy.planner.learn(reading)
        self._curves = [self._policy(k).planner.curves(reading) for k, reading in enumerate(self._readings)]
        seen = enumerate(zip(self._readings, self._curves, strict=True))
        return np.concatenate([self._policy(k).corrections.features(*both) for k, both in seen])

    def step(self, actions: Floats, rng: np.random.Generator) -> tuple[Floats, Floats, bool]:
        observations, rewards, ended = [], np.empty(self.copies), False
        for k, (env, own) in enumerate(zip(self._envs, np.split(actions, self.copies), strict=True)):
            policy = self._policy(k)
            curves = policy.corrections.corrected(self._curves[k], own)
            decision = policy.planner.market.clear(lambda _, bid=curves: bid, self._readings[k]).decision  # type: ignore[misc]
            observation, rewards[k], _, ended, _ = env.step(policy.write(decision))
            observations.append(observation)
        unit = self._policy(0).corrections.memory[0, SPREAD] * self._policy(0).planner.scale.station_kwh
        if ended:
            worth = self._end_value * np.array(
                [
                    env.codec.read(each).stations[:, STORED].sum()
                    for env, each in zip(self._envs, observations, strict=True)
                ]
            )
        else:
            features, worth = self._look(observations), self._holdings_worth()
        rewards += worth - self._worth
        self._worth = worth
        rewards = np.repeat((rewards - rewards.mean()) / unit, self.stations)
        return self.begin(rng) if ended else features, rewards, ended

    def _holdings_worth(self) -> Floats:
        """Each copy's stored energy and shedding budget, at the planner's prices.

        Its changes are added to the reward. They sum to the credit of adjusted cost, so the best policy is the same.
        """
        seen, curves = (
            np.array([reading.stations for reading in self._readings]),
            np.mean(self._curves, axis=0),
        )
        values = (curves[:, CHARGE, HIGH] + curves[:, DISCHARGE, LOW]) / 2
        flexible = seen[0, :, FLEXIBLE]
        self._shed_prices = np.where(flexible > 0, curves[:, SHED, LOW] * flexible, self._shed_prices)
        return seen[:, :, STORED] @ values + seen[:, :, BUDGET] @ self._shed_prices


class StationArena(BatchVecEnv):
    def __init__(self) -> None:
        self._groups = [_Group(*group) for group in GROUPS]
        self._sizes = [group.stations * group.copies for group in self._groups]
        spaces = Box(-3.0, 3.0, (FEATURES,), np.float32), Box(-1.0, 1.0, (ACTIONS,), np.float32)
        super().__init__(sum(self._sizes), *spaces)

    def reset(self) -> Floats:
        self._rng = np.random.default_rng(self._seeds[0])
        self._reset_seeds()
        return np.concatenate([group.begin(self._rng) for group in self._groups])

    def step_wait(self) -> VecEnvStepReturn:
        parts = zip(self._groups, np.split(self._actions, np.cumsum(self._sizes)[:-1]), strict=True)
        features, rewards, ended = zip(
            *(group.step(actions, self._rng) for group, actions in parts), strict=True
        )
        dones = np.repeat(ended, self._sizes)
        return np.concatenate(features), np.concatenate(rewards), dones, [{} for _ in dones]
