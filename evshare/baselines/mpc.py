"""Model predictive control: the paper's baseline B3."""

from typing import Any

import gymnasium as gym

from evshare.baselines.program import Program, check_on_course, follow
from evshare.data.scenario import Window
from evshare.envs.codec import STORED, Reading
from evshare.envs.system import BETA
from evshare.errors import check_whole
from evshare.policies import BasePolicy, Decision


class MpcPolicy(BasePolicy):
    """Minimises cost over this slot and the next `horizon`, known exactly, and applies the first."""

    def __init__(self, env: gym.Env[Any, Any], horizon: int = 6) -> None:
        super().__init__(env)
        self._program = Program(
            self.system, min(check_whole("horizon", horizon) + 1, self.system.episode_slots)
        )

    def start(self) -> None:
        self._future = self.env.future()

    def decide(self, reading: Reading) -> Decision:
        check_on_course(self._future, reading)
        window = Window(*(part[reading.slot : reading.slot + self._program.slots] for part in self._future))
        beta = self.system.params[:, BETA]
        plan = self._program.solve(window, reading.stations[:, STORED], beta, beta * self._program.slots, 0.0)
        return follow(self.system, reading, plan.stored_kwh[0], plan.shed_ratio[0])
