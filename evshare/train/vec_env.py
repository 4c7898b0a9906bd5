"""The batched dynamics as a native Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from evshare.arrays import Floats, Ints
from evshare.controls.base import Control
from evshare.data import ScenarioLike, load_scenario
from evshare.envs import fields
from evshare.envs.batch import FIRST_SLOT, SLOT
from evshare.envs.simulator import Simulator
from evshare.envs.starts import Split, checked_options
from evshare.envs.vector import with_plant
from evshare.errors import EvshareError

SIGNALS = ("shed_ratio", "unmet_kwh", "excess_kwh")  # the constraint signals, per station


class BatchVecEnv(VecEnv):
    """A `VecEnv` that is one object, with no single environments inside to forward calls to."""

    render_mode = None

    def __init__(self, num_envs: int, observation_space: Any, action_space: Any) -> None:
        self._tags: list[dict[str, Any]] = [{} for _ in range(num_envs)]  # what `set_attr` gave each
        super().__init__(num_envs, observation_space, action_space)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def close(self) -> None:
        pass

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [
            self._tags[k][attr_name] if attr_name in self._tags[k] else self._attribute(attr_name, k)
            for k in self._get_indices(indices)
        ]

    def _attribute(self, name: str, env: int) -> Any:
        return getattr(self, name)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if hasattr(self, attr_name):
            raise EvshareError(
                f"{attr_name} belongs to the whole batch, and set_attr cannot change it. Make a new batch, or "
                "use Stable-Baselines3's make_vec_env for separate environments."
            )
        for k in self._get_indices(indices):
            self._tags[k][attr_name] = value

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        return [getattr(self, method_name)(*args, **kwargs)] * len(list(self._get_indices(indices)))

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class EVShareVecEnv(BatchVecEnv):
    """`num_envs` copies of `EVShareEnv`, stepped in one call. `episodes` replaces the split.

    An info holds `cost` and each station's constraint signals: `shed_ratio`; with vehicles, `unmet_kwh`; and on a
    shared grid, `excess_kwh`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "paper",
        stations: int | None = None,
        split: Split = "train",
        sharing: str = "links",
        episodes: Sequence[int] | None = None,
        charging: str = "chargers",
        starts: str = "episodes",
        episode_days: float | None = None,
        forecast_hours: int = 0,
        forecast: str = "past",
        cost_signal: str = "shedding",
        threads: int = 1,
    ) -> None:
        self.scenario, self.sharing, self.charging = load_scenario(scenario, stations), sharing, charging
        self.simulator = simulator = Simulator(
            self.scenario,
            num_envs,
            sharing,
            split if episodes is None else episodes,
            charging,
            starts,
            episode_days,
            forecast_hours,
            forecast,
            cost_signal,
            threads=threads,
        )
        self.system, self.codec = simulator.system, simulator.codec
        self.plant: Simulator | Control = simulator
        super().__init__(num_envs, simulator.codec.observation_space(), simulator.codec.action_space())
        self._rngs = [np.random.default_rng() for _ in range(num_envs)]

    def behind(self, plant: Control) -> Self:
        """The same environments, with the observations and actions of `plant`."""
        twin = with_plant(self, plant)
        twin.observation_space, twin.action_space = plant.observation_space(), plant.action_space()
        return twin

    @property
    def episode(self) -> Ints:
        return self.simulator.episode

    @property
    def first_slot(self) -> Ints:
        return self.simulator.cursor[:, FIRST_SLOT].copy()

    @property
    def slot(self) -> Ints:
        return self.simulator.cursor[:, SLOT].copy()

    def _attribute(self, name: str, env: int) -> Any:
        value = getattr(self, name)
        return value[env] if name in ("episode", "first_slot", "slot", "stored_kwh") else value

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
        simulator, asked = self.simulator, [checked_options(self._options[k]) for k in envs]
        stored_kwh = np.tile(simulator.initial_kwh, (len(envs), 1))
        firsts = []
        for k, options, stored in zip(envs, asked, stored_kwh, strict=True):
            firsts.append(
                simulator.starts.choose(self._rngs[k], options.get("episode"), options.get("start"))
            )
            if "stored_kwh" in options:
                stored[:] = simulator.checked_stored(options["stored_kwh"])[0]
        simulator.begin(envs, firsts, stored_kwh)
        for k, info in zip(envs, self._infos(simulator.opening_records()[envs]), strict=True):
            self.reset_infos[k] = info
        return self.plant.observe()

    def _infos(self, records: Floats) -> list[dict[str, Any]]:
        infos = [{"cost": cost} for cost in self.simulator.signal(records)]
        for key in SIGNALS:
            if entries := self.simulator.record.slices.get(key):
                for info, values in zip(infos, records[:, entries], strict=True):
                    info[key] = values
        return infos

    def step_wait(self) -> VecEnvStepReturn:
        observations, records, ended = self.plant.step(self._actions, (self.num_envs,))
        self.stored_kwh = self.simulator.state_of("stored_kwh").copy()  # after the step, before any restart
        dones = self.simulator.ended()
        infos = self._infos(records)
        if ended:
            for k in np.flatnonzero(dones):
                infos[k] |= {"terminal_observation": observations[k], "TimeLimit.truncated": True}
            observations = self.restart(np.flatnonzero(dones))
        return observations, records[:, fields.REWARD].astype(np.float32), dones, infos
