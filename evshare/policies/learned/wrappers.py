"""Gymnasium wrappers that give an agent the features and controls that `evshare train` uses."""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from evshare.arrays import Floats
from evshare.envs.vector import EVShareVectorEnv
from evshare.errors import EvshareError
from evshare.policies.layers import check_plain, checked_action, name_of, unwrap
from evshare.policies.learned.control import Controls


class BidWrapper(gym.Wrapper[Floats, Floats, Floats, Floats], gym.utils.RecordConstructorArgs):
    """The action is each station's bid, v and μ, and the market does the rest. See `Controls`.

    Around the native vector environment, it gives a `BatchWrapper`.
    """

    control = "bids"

    def __new__(cls, env: Any = None) -> Any:
        return BatchWrapper(env, cls.control) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env[Floats, Floats]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        check_plain(env, name_of(self))
        self._controls = Controls(unwrap(env).codec, self.control, 1, unwrap(env).simulator)
        self.action_space = self._controls.action_space()
        self.observation_space = self._controls.observation_space()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._controls.features(observation[None])[0], info

    def step(self, action: Floats) -> tuple[Floats, SupportsFloat, bool, bool, dict[str, Any]]:
        chosen = checked_action(action, self.action_space.shape)
        observation, *rest = self.env.step(self._controls.actions(chosen[None])[0])
        return self._controls.features(observation[None])[0], *rest  # type: ignore[return-value]


class DirectWrapper(BidWrapper):
    """The action sets batteries and shedding. Shedding stops where the budget ends, and flows are routed."""

    control = "direct"


class BatchWrapper(VectorWrapper):
    """Either wrapper for all environments of `gym.make_vec`, in one compiled call."""

    def __init__(self, env: Any, control: str) -> None:
        if not isinstance(env, EVShareVectorEnv) or env.plant is not env.simulator:
            raise EvshareError(
                'Wrap what gym.make_vec("evshare/EVShare-v0") returns, with any other wrappers outside. For '
                "another vector environment, wrap each of its environments."
            )
        super().__init__(env)
        self._controls = Controls(env.codec, control, env.num_envs, env.simulator)
        self.single_action_space = self._controls.action_space()
        self.single_observation_space = self._controls.observation_space()
        self.action_space = batch_space(self.single_action_space, env.num_envs)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._controls.features(observations), infos

    def step(self, actions: Any) -> Any:
        chosen = checked_action(actions, self.action_space.shape)
        observations, *rest, infos = self.env.step(self._controls.actions(chosen))
        if "final_obs" in infos:
            ended, last = np.flatnonzero(infos["_final_obs"]), observations.copy()
            last[ended] = np.stack(infos["final_obs"][ended])
            features = self._controls.features(last)
            for k in ended:
                infos["final_obs"][k] = features[k]
        return self._controls.features(observations), *rest, infos
