"""Policies that any controller should beat."""

from typing import Any

import gymnasium as gym
import numpy as np

from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.quantities import Reading
from evshare.errors import check_whole
from evshare.policies import BasePolicy, Decision


class IdlePolicy(BasePolicy):
    """No battery, no shedding and no trade: the grid covers everything."""

    def decide(self, reading: Reading) -> Decision:
        return Decision(
            np.zeros(self.system.stations), np.zeros(self.system.stations), np.zeros(self.system.links)
        )


class RandomPolicy(BasePolicy):
    """Uniform draws from the action space. A seed and an episode fix the draws."""

    def __init__(self, env: gym.Env[Any, Any], seed: int = 0) -> None:
        super().__init__(env)
        self._seed = check_whole("seed", seed)

    def start(self) -> None:
        self._rng = np.random.default_rng([self._seed, self.env.episode])

    def decide(self, reading: Reading) -> Decision:
        params, limit_kwh = self.system.params, self.system.network.limit_kwh
        battery, shed = self._rng.uniform(-1, 1, (2, len(params)))
        full_kwh = np.where(battery > 0, params[:, CHARGE_KWH], params[:, DISCHARGE_KWH])
        return Decision(battery * full_kwh, np.maximum(shed, 0), self._rng.uniform(-limit_kwh, limit_kwh))
