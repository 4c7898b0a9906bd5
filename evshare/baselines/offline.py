"""The paper's baseline B4, and the lower bound."""

from typing import Any

import gymnasium as gym
import numpy as np

from evshare.baselines.following import check_on_course, follow
from evshare.baselines.program import Charges, Program
from evshare.envs.devices.battery import INITIAL_KWH
from evshare.envs.devices.demand import BETA
from evshare.envs.quantities import Reading
from evshare.policies import BasePolicy, Decision
from evshare.policies.ramps import Ramps


class OfflinePolicy(BasePolicy):
    """Replays the plan with the lowest adjusted cost that keeps the promise, knowing the whole episode."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self._program = Program(self.system, self.system.episode_slots)

    def start(self) -> None:
        system, params = self.system, self.system.params
        self._ramps, prices = Ramps.of(self.env), system.peak_prices
        stays = self.env.future_stays() if system.chargers else None
        charges = (
            Charges(self.env.peak_slots(), prices, np.zeros((len(params), len(prices))))
            if len(prices)
            else None
        )
        self._future = future = self.env.future()
        budget = params[:, BETA] * self.system.episode_slots
        end_value = float(np.median(future.buy))
        self._plan = self._program.solve(
            future, params[:, INITIAL_KWH], np.ones(len(params)), budget, end_value, stays, charges
        )

    @property
    def lower_bound(self) -> float:
        """No policy that keeps the promise has a lower adjusted cost in this episode."""
        return float(self._plan.objective)

    def decide(self, reading: Reading) -> Decision:
        check_on_course(self._future, reading)
        return follow(self.system, self._ramps, reading, self._plan, reading.slot)

    def diagnostics(self) -> dict[str, float]:
        return {"lower_bound": self.lower_bound}
