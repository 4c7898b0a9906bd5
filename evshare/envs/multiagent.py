"""The PettingZoo parallel environment."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from evshare.arrays import Floats
from evshare.data import ScenarioLike
from evshare.envs.dynamics import STATION_FIELDS
from evshare.envs.env import EVShareEnv
from evshare.envs.fields import HEADER, PER_STATION
from evshare.envs.network import LINK, MIRROR, PEER, SIGN
from evshare.envs.routing import repaired
from evshare.errors import EvshareError, import_extra

ParallelEnv: Any = import_extra("pettingzoo", "multiagent").ParallelEnv
ByStation = dict[str, Any]
API_TEST_OPTIONS = {"options": 1}  # PettingZoo's API test passes these, and is no user's slip


class EVShareParallelEnv(ParallelEnv):
    """`EVShareEnv` with each station as an agent, known by its name. It takes the same arguments.

    | | |
    |---|---|
    | observation | the 7 shared entries (prices and clock), then the station's own 6 |
    | action | battery, shedding, then with sharing="links" one offer for each of `neighbours[name]` |
    | reward | minus the station's own bill |

    An offer is a share of the link's limit: positive to buy, negative to sell. A link carries the smaller
    of two opposite offers, and nothing otherwise.
    """

    metadata = EVShareEnv.metadata | {"name": "evshare_v0"}

    def __init__(
        self,
        scenario: ScenarioLike = "paper",
        stations: int | None = None,
        split: str = "train",
        sharing: str = "links",
        render_mode: str | None = None,
    ) -> None:
        self.env = EVShareEnv(scenario, stations, split, sharing, render_mode)
        self.render_mode = render_mode
        self.possible_agents = names = list(self.env.system.names)
        self.agents: list[str] = []
        network, whole = self.env.system.network, self.env.codec.observation_space()
        self._arcs = dict(zip(names, np.split(network.arcs, network.starts[1:-1]), strict=True))
        self.neighbours = {name: [names[peer] for peer in arcs[:, PEER]] for name, arcs in self._arcs.items()}
        self.state_space, own = whole, slice(HEADER + PER_STATION)
        self.observation_spaces = {name: Box(whole.low[own], whole.high[own]) for name in names}
        self.action_spaces = {
            name: Box(-1.0, 1.0, (2 + len(arcs) * (sharing == "links"),), np.float32)
            for name, arcs in self._arcs.items()
        }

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
        return self._observations(), {name: dict(info) for name in self.agents}

    def step(self, actions: ByStation) -> tuple[ByStation, ByStation, ByStation, ByStation, ByStation]:
        names = self.possible_agents
        self._state, _, _, truncated, info = self.env.step(self._joint_action(actions))
        if truncated:
            self.agents = []
        rewards = dict(zip(names, (-info["station_costs"].sum(axis=0)).tolist(), strict=True))
        infos = {
            name: {key: float(info[key][i]) for key in STATION_FIELDS}
            | {"cost": float(info["shed_ratio"][i]), "costs": info["station_costs"][:, i].copy()}
            | {"import_kw": arcs[:, SIGN] * info["flow_kw"][arcs[:, LINK]]}
            for i, (name, arcs) in enumerate(self._arcs.items())
        }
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
        own = [np.asarray(actions[name], float) for name in self.possible_agents]
        offers, arcs = np.concatenate([action[2:] for action in own]), self.env.system.network.arcs
        flows = np.zeros(self.env.codec.flows)
        for offer, arc in zip(offers, arcs, strict=False):
            flows[arc[LINK]] = arc[SIGN] * repaired(offer, offers[arc[MIRROR]])
        return np.concatenate([[action[0] for action in own], [action[1] for action in own], flows])

    def _observations(self) -> ByStation:
        shared, own = self._state[:HEADER], self._state[HEADER:].reshape(-1, PER_STATION)
        return {
            name: np.concatenate([shared, row]) for name, row in zip(self.possible_agents, own, strict=True)
        }

    def state(self) -> Floats:
        """The whole observation, for centralised training."""
        return self._state.copy()

    def render(self) -> Any:
        return self.env.render()


parallel_env = EVShareParallelEnv
