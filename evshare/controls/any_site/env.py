"""`AnySite-v0`, as one environment and as a native batch."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode

from evshare.arrays import Floats
from evshare.controls.any_site import control, many
from evshare.data import Scenario
from evshare.envs.env import RENDER_MODES, EVShareEnv
from evshare.envs.starts import checked_options
from evshare.envs.vector import NativeBatch
from evshare.errors import EvshareError, check_choice

ID, MOST_STEPS = "evshare/AnySite-v0", 7 * 24 * 12
OPTIONS = ("split", "render_mode")
SPACES = control.Spaces(control.ROWS)


def _draw(sites: many.ManySites, env: int, mode: str) -> Any:
    from evshare.envs.render import draw

    simulator = sites.in_play(env).simulator
    return draw(simulator, 0, sites.slots[env].records[0] if simulator.slots()[0] else None, mode)


class AnySiteEnv(gym.Env[Floats, Floats]):
    """One environment of `AnySite-v0`. `scenario` is the site in play, and `reward_scale` that of its rewards."""

    metadata = EVShareEnv.metadata
    action_names, observation_names = SPACES.action_names, SPACES.observation_names

    def __init__(self, split: str | Sequence[int] = "train", render_mode: str | None = None) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        self.render_mode, self._sites = render_mode, many.ManySites(1, split)
        self.action_space, self.observation_space = SPACES.action_space(), SPACES.observation_space()

    @property
    def scenario(self) -> Scenario:
        return self._sites.in_play(0).simulator.scenario

    @property
    def reward_scale(self) -> float:
        return self._sites.in_play(0).reward_scale

    def _info(self, records: Floats) -> dict[str, Any]:
        return {key: values[0] for key, values in self._sites.infos(records).items()}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        sites = self._sites
        sites.begin([0], [sites.choose(self.np_random, checked_options(options, ["site"]).get("site"))])
        return sites.observe()[0], self._info(sites.opening_records())

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if self._sites.ended()[0]:
            raise ResetNeeded("No episode is running. Call env.reset() first.")
        observations, records, ended = self._sites.step(action, ())
        return observations[0], records.item(many.REWARD), False, ended > 0, self._info(records)

    def render(self) -> Any:
        return self.render_mode and _draw(self._sites, 0, self.render_mode)


class AnySiteVectorEnv(NativeBatch):
    """The batch of `gym.make_vec`, with the results of `SyncVectorEnv`. `scenarios` are the sites in play."""

    action_names, observation_names = SPACES.action_names, SPACES.observation_names
    _reset_options, _episode_key = ("site",), "site"

    def __init__(
        self,
        num_envs: int = 1,
        split: str | Sequence[int] = "train",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
    ) -> None:
        self._take_modes(autoreset_mode, render_mode)
        self._take_simulator(many.ManySites(num_envs, split, threads), SPACES)

    @property
    def scenarios(self) -> list[Scenario]:
        return [each.simulator.scenario for _, each in sorted(self._simulator.controls.items())]

    def _begin(self, envs: list[int], given: Mapping[str, Any]) -> None:
        sites, chosen = self._simulator, self._each("site", given.get("site"))
        sites.begin(envs, [sites.choose(self._rngs[k], chosen[k]) for k in envs])

    def render(self) -> tuple[Any, ...] | None:
        mode = self.render_mode
        return tuple(_draw(self._simulator, k, mode) for k in range(self.num_envs)) if mode else None


def make(max_episode_steps: int | None = None, **options: Any) -> Any:
    """A new synthetic site in each episode, from `evshare.data.random_site`, to learn one policy for all sites.

    It is `AnySiteWrapper` around the site's fourth week. That wrapper's docstring gives the meaning of each entry.

    | | |
    |---|---|
    | Action | float32 in [-1, 1]: 9 entries for each of 4 rows. A row is a group of linked stations |
    | Observation | float32 in [-4, 4]: 67 features for each row, and zeros where the site has no such group |
    | Step | one slot, which the site sets to 5 to 60 minutes |
    | Reward | minus the adjusted cost, times 0.1 over what a slot's load cost in the three weeks before |
    | Episode | one week, truncated after 168 to 2,016 steps, and never terminated |
    | Info | `site`, its seed; the slot's `adjusted_cost`, in USD, and `unmet_kwh`; and `cost`, the mean shed_ratio |
    | Arguments | `split` and `render_mode`; and for a batch, `threads` |

    `split` is "train", for the seeds 0 to 999,999; "validation", for 200 from 1,000,000; "test", for 100 from
    2,000,000; or a list of seeds. `reset(options={"site": seed})` plays a chosen one.
    `evshare benchmark --scenario evshare/AnySite-v0` scores an agent on the test sites and on the named ones.
    """
    if max_episode_steps is not None and max_episode_steps < MOST_STEPS:  # only a batch is given this
        raise EvshareError(
            f'The native batch of {ID} plays whole weeks. To cut them short, add vectorization_mode="sync".'
        )
    known = (*OPTIONS, "num_envs", "autoreset_mode", "threads") if "num_envs" in options else OPTIONS
    for key in options.keys() - {*known}:
        raise EvshareError(
            f"{ID} takes {', '.join(known)}, and not {key}. For a scenario of your own, put AnySiteWrapper around "
            'gym.make("evshare/EVShare-v0", ...).'
        )
    return AnySiteVectorEnv(**options) if "num_envs" in options else AnySiteEnv(**options)


make.metadata = EVShareEnv.metadata  # type: ignore[attr-defined]


class RowPolicy:
    """Plays a saved agent on `AnySite-v0`, where it needs no more than the observation. With none, entries are 0."""

    def __init__(self, agent: control.Agent | None) -> None:
        if agent:
            agent.check_fit(control.AnySiteControl.fit)
        self.agent = agent

    def reset(self) -> None:
        pass

    def predict(
        self, observation: Floats, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        seen = np.asarray(observation, np.float32)
        entries = len(AnySiteEnv.observation_names)
        if seen.shape[-1:] != (entries,):
            raise EvshareError(f"An observation of {ID} has {entries} entries, not {seen.shape}.")
        if self.agent is None:
            return np.zeros((*seen.shape[:-1], len(AnySiteEnv.action_names)), np.float32), state
        return control.by_rows(self.agent, seen), state
