"""Gymnasium wrappers that give an agent the features and controls that `evshare train` uses."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import ClipAction

from evshare.arrays import Floats
from evshare.errors import EvshareError
from evshare.policies.layers import layers, name_of, recodes_actions, recodes_observations, unwrap
from evshare.policies.learned.control import Controls


class BidWrapper(gym.Wrapper[Floats, Floats, Floats, Floats], gym.utils.RecordConstructorArgs):
    """The action is each station's bid, v and μ, and the market does the rest. See `Controls`."""

    control = "bids"

    def __init__(self, env: gym.Env[Floats, Floats]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        for layer in layers(env):
            if recodes_observations(layer) or (recodes_actions(layer) and not isinstance(layer, ClipAction)):
                raise EvshareError(
                    f"{name_of(self)} needs the environment's own observations and actions, which the "
                    f"wrapper {name_of(layer)} changes. Put that one outside it."
                )
        self._controls = Controls(unwrap(env).codec, self.control)
        self.action_space = self._controls.action_space()
        self.observation_space = self._controls.observation_space()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._controls.features(observation[None])[0], info

    def step(self, action: Floats) -> tuple[Floats, SupportsFloat, bool, bool, dict[str, Any]]:
        if np.shape(action) != self.action_space.shape or not np.isfinite(action).all():
            raise EvshareError(
                f"The action must be finite, with shape {self.action_space.shape}; got {action!r:.80}."
            )
        observation, *rest = self.env.step(self._controls.actions(np.asarray(action)[None])[0])
        return self._controls.features(observation[None])[0], *rest  # type: ignore[return-value]


class DirectWrapper(BidWrapper):
    """The action sets batteries and shedding. Shedding stops where the budget ends, and flows are routed."""

    control = "direct"
