"""The paper's baseline B4, and the lower bound."""

from typing import Any

import gymnasium as gym
import numpy as np

from evshare.baselines.program import Program, check_on_course, follow
from evshare.envs.devices.battery import INITIAL_KWH
from evshare.envs.devices.demand import BETA
from evshare.envs.quantities import Reading
from evshare.policies import BasePolicy, Decision


class OfflinePolicy(BasePolicy):
    """Replays the plan with the lowest adjusted cost that keeps the promise, knowing the whole episode."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self._program = Program(self.system, self.system.episode_slots)

    def start(self) -> None:
        params = self.system.params
        self._future = future = self.env.future()
        budget = params[:, BETA] * self.system.episode_slots
        end_value = float(np.median(future.buy))
        self._plan = self._program.solve(
            future, params[:, INITIAL_KWH], np.ones(len(params)), budget, end_value
        )

    @property
    def lower_bound(self) -> float:
        """No policy that keeps the promise has a lower adjusted cost in this episode."""
        return float(self._plan.objective)

    def decide(self, reading: Reading) -> Decision:
        check_on_course(self._future, reading)
        return follow(
            self.system, reading, self._plan.stored_kwh[reading.slot], self._plan.shed_ratio[reading.slot]
        )

    def diagnostics(self) -> dict[str, float]:
        return {"lower_bound": self.lower_bound}
