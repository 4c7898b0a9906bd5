"""The batched dynamics as a native Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from evshare.arrays import Floats, Ints
from evshare.data import ScenarioLike, load_scenario
from evshare.envs import fields
from evshare.envs.simulator import Simulator, checked_options


class BatchVecEnv(VecEnv):
    """A `VecEnv` that is one object, with no single environments inside to forward calls to."""

    render_mode = None

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return [getattr(self, method_name)(*args, **kwargs)] * len(list(self._get_indices(indices)))

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class EVShareVecEnv(BatchVecEnv):
    """`num_envs` copies of `EVShareEnv`, stepped in one call. `episodes` narrows the split."""

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "paper",
        stations: int | None = None,
        split: str = "train",
        sharing: str = "links",
        episodes: Sequence[int] | None = None,
        charging: str = "chargers",
    ) -> None:
        self.simulator = simulator = Simulator(
            load_scenario(scenario, stations), num_envs, sharing, split, charging
        )
        if episodes is not None:
            simulator.split_episodes = [simulator.scenario.check_episode(k) for k in episodes]
        super().__init__(num_envs, simulator.codec.observation_space(), simulator.codec.action_space())
        self._rngs = [np.random.default_rng() for _ in range(num_envs)]

    def reset(self) -> Floats:
        self._rngs = [
            rng if seed is None else np.random.default_rng(seed)
            for rng, seed in zip(self._rngs, self._seeds, strict=True)
        ]
        self._reset_seeds()
        observations = self.restart(np.arange(self.num_envs))
        self._reset_options()
        return observations

    def restart(self, envs: Ints) -> Floats:
        """Begin new episodes in some environments. Returns the observations of all."""
        asked = {k: checked_options(self._options[k]).get("episode") for k in envs}
        self.simulator.restart(envs, [self.simulator.choose_episode(self._rngs[k], asked[k]) for k in envs])
        return self.simulator.observe()

    def step_wait(self) -> VecEnvStepReturn:
        observations, records, ended = self.simulator.step(self._actions, (self.num_envs,))
        self.stored_kwh = self.simulator.state_of("stored_kwh").copy()  # after the step, before any restart
        dones = self.simulator.ended()
        infos: list[dict[str, Any]] = [{"cost": cost} for cost in records[:, fields.MEAN_SHED_RATIO].tolist()]
        if ended:
            for k in np.flatnonzero(dones):
                infos[k] |= {"terminal_observation": observations[k], "TimeLimit.truncated": True}
            observations = self.restart(np.flatnonzero(dones))
        return observations, records[:, fields.REWARD].astype(np.float32), dones, infos
