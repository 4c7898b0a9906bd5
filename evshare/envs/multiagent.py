"""The PettingZoo parallel environment. `parallel_batch` and `station_env` are found here too."""

import copy
import inspect
from collections.abc import Sequence
from importlib import import_module
from typing import Any, Self

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from evshare.arrays import Floats
from evshare.data import ScenarioLike
from evshare.envs.env import EVShareEnv
from evshare.envs.starts import Split
from evshare.envs.station_views import ByStation, StationInfos, StationViews, Views
from evshare.errors import import_extra
from evshare.importing import lazy_names

ParallelEnv: Any = import_extra("pettingzoo", "multiagent").ParallelEnv
API_TEST_OPTIONS = {"options": 1}  # PettingZoo's API test passes these, and is no user's slip


class _StackableInfo(dict[str, Any]):
    """An info whose `items` fill some arrays up with zeros, and whose lookups give them as they are.

    Libraries such as TorchRL stack the items of a group of agents, which needs equal shapes. A program that asks
    for a key gets one entry for each charger or neighbour.
    """

    def __init__(self, info: dict[str, Any], zeros: dict[str, int]) -> None:
        self._filled = {key: np.append(info[key], np.zeros(count)) for key, count in zeros.items()}
        self._own = {key: info[key] for key in zeros}
        super().__init__(info | self._filled)

    def __getitem__(self, key: str) -> Any:
        value = super().__getitem__(key)
        return self._own[key] if key in self._own and value is self._filled[key] else value

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401  # dict.get skips __getitem__


class EVShareParallelEnv(ParallelEnv):
    """`EVShareEnv` with each station as an agent, known by its name. It takes the same arguments.

    A task's id may stand for the scenario. Each station then has its part of that task's spaces and reward, and the
    other arguments are those that the task takes.

    | A station's | Holds |
    |---|---|
    | observation | the 7 shared entries, its own 6, its vehicles, peaks and prices, the charges' flags, forecasts |
    | action | battery, shedding, an offer on each link to `neighbours[name]`, charging, curtailing, a price |
    | reward | minus the station's own bill, with its share of any excess |
    | info | its part of each array, and of `cost`; `costs` by component; `import_kw` from each neighbour |

    On a shared grid, a station also observes the rooms of the rows that cover it, and no others. Its `limit_excess_kwh`
    has every limit, with 0 for those that do not cover it.

    An offer is a share of the link's limit: positive to buy, negative to sell. A link carries the smaller
    of two opposite offers, and nothing otherwise. `observation_names[name]` and `action_names[name]` name
    each entry.

    The infos of stations with equal spaces can be stacked: where they differ in chargers or neighbours,
    `info.items()` fills `vehicle_kw` and `import_kw` up with zeros. `info[key]` never does.
    """

    metadata = EVShareEnv.metadata | {"name": "evshare_v0"}

    def __init__(
        self,
        scenario: ScenarioLike = "paper",
        stations: int | None = None,
        split: Split = "train",
        sharing: str = "links",
        render_mode: str | None = None,
        charging: str = "chargers",
        starts: str = "episodes",
        episode_days: float | None = None,
        forecast_hours: int = 0,
        forecast: str = "past",
        cost_signal: str = "shedding",
    ) -> None:
        options = {key: value for key, value in locals().items() if key not in ("self", "scenario")}
        # The tasks lie in a layer above.
        if task := import_module("evshare.controls.tasks").task_of(scenario):
            usual = inspect.signature(EVShareEnv).parameters
            given = {key: it for key, it in options.items() if not np.array_equal(it, usual[key].default)}
            joint = task.make(**given)
            self.cost_limit = task.cost_limit
        else:
            joint = EVShareEnv(scenario, **options)
        self.env = joint.unwrapped
        self.render_mode = render_mode
        self.possible_agents = list(self.env.system.names)
        self.agents: list[str] = []
        codec = self.env.codec
        views = StationViews(codec)
        self.neighbours = views.neighbours
        self._play(joint, *((joint.views(), task.reward_scale) if task else (views, 1.0)))
        self._infos = StationInfos(self.env)

    def _play(self, joint: Any, views: Views, reward_scale: float) -> None:
        self.joint, self._views, self._reward_scale = joint, views, reward_scale
        self.state_space = views.state_space
        self.observation_spaces, self.action_spaces = views.observation_spaces, views.action_spaces
        self.observation_names, self.action_names = views.observation_names, views.action_names
        self._zeros = {
            "import_kw": self._missing([len(self.neighbours[name]) for name in self.possible_agents]),
            "vehicle_kw": self._missing(self.env.scenario.chargers),
        }

    def behind(self, joint: Any, views: Views, reward_scale: float) -> Self:
        """The same stations, whose joint action goes to `joint`: a wrapper around `env`."""
        twin = copy.copy(self)
        twin._play(joint, views, reward_scale)
        return twin

    def _missing(self, counts: Sequence[int]) -> list[int]:
        """For each station, how far its count is below the largest among the stations with its spaces."""
        kinds = [
            (self.observation_space(name).shape, self.action_space(name).shape)
            for name in self.possible_agents
        ]
        largest = dict(sorted(zip(kinds, counts, strict=True)))
        return [largest[kind] - count for kind, count in zip(kinds, counts, strict=True)]

    def observation_space(self, agent: str) -> "Box[Any]":
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> "Box[Any]":
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByStation, ByStation]:
        self._state, info = self.joint.reset(
            seed=seed, options=None if options == API_TEST_OPTIONS else options
        )
        self.agents = list(self.possible_agents)
        return self._views.observations(self._state), {
            name: self._own_info(i, info) for i, name in enumerate(self.agents)
        }

    def step(self, actions: ByStation) -> tuple[ByStation, ByStation, ByStation, ByStation, ByStation]:
        names = self.possible_agents
        self._state, _, _, truncated, info = self.joint.step(self._views.joint_action(actions))
        if truncated:
            self.agents = []
        bills = info["station_costs"].sum(axis=0)
        if self.joint is not self.env:
            bills -= self.joint.plant.additions.by_station[0]
        rewards = dict(zip(names, (-self._reward_scale * bills).tolist(), strict=True))
        infos = {name: self._own_info(i, info) for i, name in enumerate(names)}
        return (
            self._views.observations(self._state),
            rewards,
            dict.fromkeys(names, False),
            dict.fromkeys(names, truncated),
            infos,
        )

    def _own_info(self, i: int, info: dict[str, Any]) -> dict[str, Any]:
        own = self._infos.of(i, info)
        zeros = {key: counts[i] for key, counts in self._zeros.items() if counts[i]}
        return _StackableInfo(own, zeros) if zeros else own

    def state(self) -> Floats:
        """The whole observation, for centralised training."""
        if not self.env.resets:
            raise ResetNeeded("No episode has started. Call env.reset() first.")
        return self._state.copy()

    def render(self) -> Any:
        return self.env.render()


parallel_env = EVShareParallelEnv


# These need the layers above.
_ABOVE = dict.fromkeys(("station_env", "StationEnv"), "interests.station_env")
_ABOVE["parallel_batch"] = "controls.parallel_batch"
__getattr__ = lazy_names(__name__, _ABOVE)
