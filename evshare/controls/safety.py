"""The step of Safety-Gymnasium, which libraries for constrained learning expect."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from evshare.errors import EvshareError
from evshare.policies.layers import layers, name_of


class SafetyWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """`step` gives six values: observation, reward, cost, terminated, truncated and info.

    The cost is `info["cost"]`, which `cost_signal` chooses. It takes one environment or the batch of `gym.make_vec`.
    Put it outermost, since Gymnasium's wrappers expect five values. `cost_limit` is a constrained task's budget.
    """

    def __new__(cls, env: Any = None) -> Any:
        if isinstance(env, VectorEnv):
            return _SafetyBatch(env)
        if env is not None and not isinstance(env, gym.Env):
            raise EvshareError(
                f"SafetyWrapper takes a Gymnasium environment or vector, not {name_of(env)}. In the other forms, read "
                'each info["cost"].'
            )
        return super().__new__(cls)

    def __init__(self, env: Any = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    @property
    def cost_limit(self) -> float | None:
        return _cost_limit_in(self.env)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, float(info["cost"]), terminated, truncated, info


class _SafetyBatch(VectorWrapper):
    @property
    def cost_limit(self) -> float | None:
        return _cost_limit_in(self.unwrapped)

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        return observations, rewards, of_the_step(infos, "cost"), terminated, truncated, infos


def _cost_limit_in(env: Any) -> float | None:
    return next((vars(layer)["cost_limit"] for layer in layers(env) if "cost_limit" in vars(layer)), None)


def of_the_step(infos: dict[str, Any], key: str) -> Any:
    """A vector that resets in the same step shows the reset's zeros, and keeps the step's values apart."""
    return np.add(infos[key], infos.get("final_info", {}).get(key, 0.0))
