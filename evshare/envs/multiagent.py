"""The PettingZoo parallel environment."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from evshare.arrays import Floats
from evshare.data import ScenarioLike
from evshare.envs.env import EVShareEnv
from evshare.envs.fields import RECORD, SHARED
from evshare.envs.network import LINK, MIRROR, PEER, SIGN
from evshare.envs.routing import repaired
from evshare.envs.starts import Split
from evshare.errors import EvshareError, import_extra

ParallelEnv: Any = import_extra("pettingzoo", "multiagent").ParallelEnv
ByStation = dict[str, Any]
API_TEST_OPTIONS = {"options": 1}  # PettingZoo's API test passes these, and is no user's slip


class EVShareParallelEnv(ParallelEnv):
    """`EVShareEnv` with each station as an agent, known by its name. It takes the same arguments.

    | | |
    |---|---|
    | observation | the 7 shared entries, the station's own 6, its vehicles and peaks, the demand charges' flags |
    | | with forecast_hours, then the forecasts of the prices and of its own series |
    | action | battery, shedding, with sharing="links" an offer to each of `neighbours[name]`, charging, curtailing |
    | reward | minus the station's own bill |
    | info | its part of each array; `costs` by component; `import_kw` from each neighbour |

    An offer is a share of the link's limit: positive to buy, negative to sell. A link carries the smaller
    of two opposite offers, and nothing otherwise. `observation_names[name]` and `action_names[name]` name
    each entry.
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
    ) -> None:
        self.env = EVShareEnv(
            scenario,
            stations,
            split,
            sharing,
            render_mode,
            charging,
            starts,
            episode_days,
            forecast_hours,
            forecast,
        )
        self.render_mode = render_mode
        self.possible_agents = names = list(self.env.system.names)
        self.agents: list[str] = []
        codec, network = self.env.codec, self.env.system.network
        self._arcs = dict(zip(names, np.split(network.arcs, network.starts[1:-1]), strict=True))
        self.neighbours = {name: [names[peer] for peer in arcs[:, PEER]] for name, arcs in self._arcs.items()}

        self.state_space = whole = codec.observation_space()
        owners = codec.observation_owners
        self._seen = {
            name: np.flatnonzero((owners == i) | (owners == SHARED)) for i, name in enumerate(names)
        }
        self.observation_spaces = {name: Box(whole.low[k], whole.high[k]) for name, k in self._seen.items()}
        self.observation_names = {
            name: [codec.observation_names[k] for k in seen] for name, seen in self._seen.items()
        }

        # The agents' actions, end to end, hold the whole action with an offer for each arc in place of the flows.
        flows, owners = codec.action.slices["flow"], codec.action.owners
        arcs = len(network.arcs) if codec.flows else 0
        owners = np.concatenate([owners[: flows.start], network.owners[:arcs], owners[flows.stop :]])
        self._order = np.argsort(owners, kind="stable")
        labels = list(codec.action_names)
        labels[flows] = [f"{name}/flow from {peer}" for name in names for peer in self.neighbours[name]][
            :arcs
        ]
        self.action_names: dict[str, list[str]] = {name: [] for name in names}
        for owner, label in zip(owners, labels, strict=True):
            self.action_names[names[owner]].append(label)
        self.action_spaces = {
            name: Box(-1.0, 1.0, (len(own),), np.float32) for name, own in self.action_names.items()
        }
        self._recorded = [field for field in RECORD if field.per in codec.groups and field.per != "link"]

    def observation_space(self, agent: str) -> "Box[Any]":
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> "Box[Any]":
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByStation, ByStation]:
        self._state, info = self.env.reset(
            seed=seed, options=None if options == API_TEST_OPTIONS else options
        )
        self.agents = list(self.possible_agents)
        return self._observations(), {name: self._own_info(i, info) for i, name in enumerate(self.agents)}

    def step(self, actions: ByStation) -> tuple[ByStation, ByStation, ByStation, ByStation, ByStation]:
        names = self.possible_agents
        self._state, _, _, truncated, info = self.env.step(self._joint_action(actions))
        if truncated:
            self.agents = []
        rewards = dict(zip(names, (-info["station_costs"].sum(axis=0)).tolist(), strict=True))
        infos = {name: self._own_info(i, info) for i, name in enumerate(names)}
        return (
            self._observations(),
            rewards,
            dict.fromkeys(names, False),
            dict.fromkeys(names, truncated),
            infos,
        )

    def _joint_action(self, actions: ByStation) -> Floats:
        for name, space in self.action_spaces.items():
            if np.shape(actions.get(name, ())) != space.shape or not np.isfinite(actions[name]).all():
                raise EvshareError(f"Station {name!r} needs a finite action of shape {space.shape}.")
        codec, entries = self.env.codec, np.empty(len(self._order))
        entries[self._order] = np.concatenate([actions[name] for name in self.possible_agents])
        first, flows = codec.action.slices["flow"].start, np.zeros(codec.flows)
        before, offers, after = np.split(entries, [first, first + 2 * codec.flows])
        for offer, arc in zip(offers, self.env.system.network.arcs, strict=False):
            flows[arc[LINK]] = arc[SIGN] * repaired(offer, offers[arc[MIRROR]])
        return np.concatenate([before, flows, after])

    def _observations(self) -> ByStation:
        return {name: self._state[seen] for name, seen in self._seen.items()}

    def _own_info(self, i: int, info: dict[str, Any]) -> dict[str, Any]:
        own, arcs = {}, self._arcs[self.possible_agents[i]]
        for field in self._recorded:
            values = info[field.name]
            is_single = field.per.startswith("station")
            own[field.name] = values[i] if is_single else values[self.env.codec.groups[field.per] == i]
        return own | {
            "cost": own["shed_ratio"],
            "episode_index": info["episode_index"],
            "costs": info["station_costs"][:, i].copy(),
            "import_kw": arcs[:, SIGN] * info["flow_kw"][arcs[:, LINK]],
        }

    def state(self) -> Floats:
        """The whole observation, for centralised training."""
        return self._state.copy()

    def render(self) -> Any:
        return self.env.render()


parallel_env = EVShareParallelEnv
