"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.random import Generator

from evshare.arrays import Flags, Floats, frozen
from evshare.data import ScenarioLike, load_scenario
from evshare.envs import fields
from evshare.envs.env import RENDER_MODES, EVShareEnv
from evshare.envs.simulator import RESET_OPTIONS, Simulator, checked_options
from evshare.errors import EvshareError, check_choice


class EVShareVectorEnv(VectorEnv[Floats, Floats, Any]):
    """`num_envs` copies of `EVShareEnv` stepped in one compiled call, with the results of `SyncVectorEnv`.

    `autoreset_mode` is an `AutoresetMode` or its value: "NextStep" (default), "SameStep" or "Disabled".
    In `reset`, `seed` and `options["episode"]` may each be one value, or one per environment.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "paper",
        stations: int | None = None,
        split: str = "train",
        sharing: str = "links",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        charging: str = "chargers",
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        self.autoreset_mode, self.render_mode = AutoresetMode(autoreset_mode), render_mode
        self.metadata = EVShareEnv.metadata | {"autoreset_mode": self.autoreset_mode}
        self.scenario = load_scenario(scenario, stations)
        self._simulator = Simulator(self.scenario, num_envs, sharing, split, charging)
        self.num_envs, self.system, self.codec = num_envs, self._simulator.system, self._simulator.codec
        self.single_action_space = self.codec.action_space()
        self.single_observation_space = self.codec.observation_space()
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._rngs: dict[int, Generator] = {}
        self._records: Floats | None = None
        self._any_waiting = True  # for a reset
        # Most steps share these read-only masks: making them anew takes a tenth of a step.
        self._all_present = dict.fromkeys(
            [f"_{key}" for key in self._simulator.info_keys], frozen(np.ones(num_envs, bool))
        )

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        given = checked_options(options, (*RESET_OPTIONS, "reset_mask"))
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        seeds, episodes = self._each("seed", seed), self._each("episode", given.get("episode"))
        chosen = np.array(self._each("reset_mask", given.get("reset_mask", True)), bool)
        for k in np.flatnonzero(chosen).tolist():
            if seeds[k] is not None or k not in self._rngs:
                self._rngs[k] = np_random(None if seeds[k] is None else int(seeds[k]))[0]
        self._records = None
        return self._restart(chosen, episodes)

    def _each(self, key: str, value: Any) -> list[Any]:
        if np.shape(value) not in ((), (self.num_envs,)):
            raise EvshareError(
                f"{key} must be one value, or one for each of the {self.num_envs} environments."
            )
        return list(value) if np.ndim(value) else [value] * self.num_envs

    def _restart(self, chosen: Flags, episodes: list[Any] | None = None) -> tuple[Floats, dict[str, Any]]:
        simulator, envs = self._simulator, np.flatnonzero(chosen)
        simulator.restart(
            envs, [simulator.choose_episode(self._rngs[k], episodes and episodes[k]) for k in envs.tolist()]
        )
        self._any_waiting = bool(simulator.ended().any())
        return simulator.observe(), {"episode_index": simulator.episode * chosen, "_episode_index": chosen}

    def step(self, actions: Floats) -> tuple[Floats, Floats, Flags, Flags, dict[str, Any]]:
        simulator, mode = self._simulator, self.autoreset_mode
        waiting = simulator.ended() if self._any_waiting else None
        if self._any_waiting and (mode is not AutoresetMode.NEXT_STEP or len(self._rngs) < self.num_envs):
            raise ResetNeeded("Some environments have no episode running. Call reset first.")
        observations, records, ended = simulator.step(actions, (self.num_envs,))
        self._records, self._any_waiting = records, ended > 0
        truncated = simulator.ended() if ended else np.zeros(self.num_envs, bool)
        if waiting is not None:
            truncated &= ~waiting
            observations, restarted = self._restart(waiting)
            infos = self._infos(records, ~waiting) | restarted
        elif ended and mode is AutoresetMode.SAME_STEP:
            final = np.full(self.num_envs, None, object)
            for k in np.flatnonzero(truncated):
                final[k] = observations[k]
            infos = self._infos(records * ~truncated[:, None], ~truncated)
            infos |= {"final_obs": final, "final_info": self._infos(records * truncated[:, None], truncated)}
            infos |= {"_final_obs": truncated.copy(), "_final_info": truncated.copy()}
            observations, restarted = self._restart(truncated.copy())
            infos |= restarted
        else:
            infos = simulator.infos(records)
            infos.update(self._all_present)
        rewards = records[:, fields.REWARD].copy()
        return observations, rewards, np.zeros(self.num_envs, bool), truncated, infos

    def _infos(self, records: Floats, present: Flags) -> dict[str, Any]:
        """Gymnasium's layout: each key holds a row per environment, and `_key` says which rows count."""
        if not present.any():
            return {}
        return self._simulator.infos(records) | dict.fromkeys(self._all_present, frozen(present.copy()))

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        from evshare.envs.render import draw

        records = [None] * self.num_envs if self._records is None else self._records
        return tuple(draw(self._simulator, k, record, self.render_mode) for k, record in enumerate(records))
