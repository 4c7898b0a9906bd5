"""The native Gymnasium vector environment."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.random import Generator

from evshare.arrays import Flags, Floats, frozen
from evshare.data import ScenarioLike
from evshare.envs import fields
from evshare.envs.env import RENDER_MODES, EVShareEnv
from evshare.envs.simulator import Simulator
from evshare.envs.spec import scenario_of
from evshare.envs.starts import RESET_OPTIONS, Split, checked_options
from evshare.errors import EvshareError, check_choice


def with_plant(batch: Any, plant: Any) -> Any:
    """A copy of a native batch that steps the same simulator through a control."""
    if batch.plant is not batch.simulator:
        raise EvshareError(
            "This batch has a control already. Wrap a plain one, with any other wrappers outside."
        )
    twin = copy.copy(batch)
    twin.plant = plant
    return twin


class NativeBatch(VectorEnv[Floats, Floats, Any]):
    """Gymnasium's seeding, automatic resets and layout of infos, around a simulator that steps all at once."""

    _reset_options: Sequence[str] = RESET_OPTIONS
    _episode_key = "episode_index"  # of the info that says what is played

    def _take_modes(self, autoreset_mode: AutoresetMode | str, render_mode: str | None) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        self.autoreset_mode, self.render_mode = AutoresetMode(autoreset_mode), render_mode
        self.metadata = EVShareEnv.metadata | {"autoreset_mode": self.autoreset_mode}

    def _take_simulator(self, simulator: Any, spaces: Any) -> None:
        self._simulator, self.num_envs = simulator, simulator.size
        self.plant: Any = simulator  # what it observes and steps; or else a `Control` before that
        self._take_spaces(spaces)
        self._rngs: dict[int, Generator] = {}
        self._records: Floats | None = None
        self._any_waiting = True  # for a reset
        # Most steps share these read-only masks: making them anew takes a tenth of a step.
        self._all_present = dict.fromkeys(
            [f"_{key}" for key in self._simulator.info_keys], frozen(np.ones(self.num_envs, bool))
        )

    def _take_spaces(self, source: Any) -> None:
        self.single_action_space, self.single_observation_space = (
            source.action_space(),
            source.observation_space(),
        )
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def _begin(self, envs: list[int], given: Mapping[str, Any]) -> None:
        """Start these environments' episodes, with the options of a reset."""
        raise NotImplementedError

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        given = checked_options(options, (*self._reset_options, "reset_mask"))
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        seeds = self._each("seed", seed)
        chosen = np.array(self._each("reset_mask", given.get("reset_mask", True)), bool)
        for k in np.flatnonzero(chosen).tolist():
            if seeds[k] is not None or k not in self._rngs:
                self._rngs[k] = np_random(None if seeds[k] is None else int(seeds[k]))[0]
        simulator = self._simulator
        self._begin(np.flatnonzero(chosen).tolist(), given)
        self._records, self._any_waiting = None, bool(simulator.ended().any())
        return self.plant.observe(), self._infos(simulator.opening_records(), chosen)

    def _each(self, key: str, value: Any) -> list[Any]:
        if np.shape(value) not in ((), (self.num_envs,)):
            raise EvshareError(
                f"{key} must be one value, or one for each of the {self.num_envs} environments."
            )
        return list(value) if np.ndim(value) else [value] * self.num_envs

    def _restart(self, chosen: Flags, records: Floats) -> tuple[Floats, Floats]:
        """Draw new episodes. Returns the observations, and `records` with those of a reset in their rows."""
        simulator = self._simulator
        self._begin(np.flatnonzero(chosen).tolist(), {})
        self._any_waiting = bool(simulator.ended().any())
        return self.plant.observe(), np.where(chosen[:, None], simulator.opening_records(), records)

    def step(self, actions: Floats) -> tuple[Floats, Floats, Flags, Flags, dict[str, Any]]:
        simulator, mode = self._simulator, self.autoreset_mode
        waiting = simulator.ended() if self._any_waiting else None
        if self._any_waiting and (mode is not AutoresetMode.NEXT_STEP or len(self._rngs) < self.num_envs):
            raise ResetNeeded("Some environments have no episode running. Call reset first.")
        observations, records, ended = self.plant.step(actions, (self.num_envs,))
        self._records, self._any_waiting = records, ended > 0
        truncated = simulator.ended() if ended else np.zeros(self.num_envs, bool)
        rewards, last = records[:, fields.REWARD].copy(), None
        if waiting is not None:
            truncated &= ~waiting
            observations, records = self._restart(waiting, records)
        elif ended and mode is AutoresetMode.SAME_STEP:
            final = np.full(self.num_envs, None, object)
            for k in np.flatnonzero(truncated):
                final[k] = observations[k]
            last = {"final_obs": final, "final_info": self._infos(records, truncated)}
            last |= {"_final_obs": truncated.copy(), "_final_info": truncated.copy()}
            observations, records = self._restart(truncated, records)
        infos = simulator.infos(records)
        infos.update(self._all_present)
        if last:
            infos.update(last)
        return observations, rewards, np.zeros(self.num_envs, bool), truncated, infos

    def _infos(self, records: Floats, present: Flags) -> dict[str, Any]:
        """Gymnasium's layout: each key holds a row per environment, and `_key` says which rows count."""
        if not present.any():
            return {}
        infos = self._simulator.infos(records * present[:, None])
        infos[self._episode_key] = infos[self._episode_key] * present
        return infos | dict.fromkeys(self._all_present, frozen(present.copy()))


class EVShareVectorEnv(NativeBatch):
    """`num_envs` copies of `EVShareEnv` stepped in one compiled call, with the results of `SyncVectorEnv`.

    `autoreset_mode` is an `AutoresetMode` or its value: "NextStep" (default), "SameStep" or "Disabled".
    In `reset`, `seed` and each option may be one value, or one per environment. `threads` share the environments
    among them, with the same results to the bit for any number.

    It refuses `max_episode_steps`. Use `episode_days`, which also scales the shedding budget and the demand charges.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "paper",
        stations: int | None = None,
        split: Split = "train",
        sharing: str = "links",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        charging: str = "chargers",
        starts: str = "episodes",
        episode_days: float | None = None,
        forecast_hours: int = 0,
        forecast: str = "past",
        max_episode_steps: int | None = None,
        cost_signal: str = "shedding",
        threads: int = 1,
    ) -> None:
        if max_episode_steps is not None:
            raise EvshareError(
                "The batched environment takes no max_episode_steps. Set episode_days, which also fits the "
                "shedding budget and the demand charges to the shorter episode."
            )
        self._take_modes(autoreset_mode, render_mode)
        self.scenario = scenario_of(scenario, stations)
        options = charging, starts, episode_days, forecast_hours, forecast, cost_signal
        simulator = Simulator(self.scenario, num_envs, sharing, split, *options, threads=threads)
        self.system, self.codec = simulator.system, simulator.codec
        self._take_simulator(simulator, self.codec)

    @property
    def simulator(self) -> Simulator:
        return self._simulator

    def behind(self, plant: Any) -> Self:
        """The same environments, with the observations and actions of `plant`."""
        twin = with_plant(self, plant)
        twin._take_spaces(plant)
        return twin

    def _begin(self, envs: list[int], given: Mapping[str, Any]) -> None:
        simulator = self._simulator
        episodes, starts = (self._each(key, given.get(key)) for key in ("episode", "start"))
        stored_kwh = simulator.checked_stored(given.get("stored_kwh"), self.num_envs)[envs] if given else None
        firsts = [simulator.starts.choose(self._rngs[k], episodes[k], starts[k]) for k in envs]
        simulator.begin(envs, firsts, stored_kwh)

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        from evshare.envs.render import draw

        records = [None] * self.num_envs if self._records is None else self._records
        return tuple(draw(self._simulator, k, record, self.render_mode) for k, record in enumerate(records))
