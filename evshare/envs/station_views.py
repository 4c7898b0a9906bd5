"""Each station's part of the observation, the action and the info, for one agent per station."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.envs.codec import Codec
from evshare.envs.env import EVShareEnv
from evshare.envs.network import LINK, MIRROR, PEER, SIGN
from evshare.envs.routing import repaired
from evshare.errors import EvshareError

ByStation = dict[str, Any]


class Views:
    """`observed` is a `Codec`, or a `Control`. The rest is of the joint action."""

    def __init__(self, stations: Sequence[str], observed: Any, owners: Ints, labels: Sequence[str]) -> None:
        self.state_space = whole = observed.observation_space()
        self.seen = {name: np.flatnonzero(observed.seen_by(i)) for i, name in enumerate(stations)}
        self.observation_spaces = {name: Box(whole.low[k], whole.high[k]) for name, k in self.seen.items()}
        self.observation_names = {
            name: [observed.observation_names[k] for k in seen] for name, seen in self.seen.items()
        }
        self.size = len(owners)
        self.places = {name: np.flatnonzero(owners == i) for i, name in enumerate(stations)}
        self.action_names: dict[str, list[str]] = {name: [] for name in stations}
        for owner, label in zip(owners, labels, strict=True):
            self.action_names[stations[owner]].append(label)
        self.action_spaces = {
            name: Box(-1.0, 1.0, (len(own),), np.float32) for name, own in self.action_names.items()
        }

    def checked(self, name: str, action: Any) -> Any:
        shape = self.places[name].shape
        # A sum is finite only if all its terms are, and takes half as long to check.
        if np.shape(action) != shape or not math.isfinite(sum(np.asarray(action).tolist())):
            raise EvshareError(
                f"Station {name!r} needs a finite action of shape {shape}, and got one of shape "
                f"{np.shape(action)}. To score a padded policy, use MultiAgent(policy, padded=True)."
            )
        return action

    def entries(self, actions: ByStation) -> Floats:
        """Some stations' actions in their places, with zeros for the others."""
        entries = np.zeros(self.size)
        for name, action in actions.items():
            entries[self.places[name]] = self.checked(name, action)
        return entries

    def matched(self, entries: Floats) -> Floats:
        """The joint action that they come to."""
        return entries

    def joint_action(self, actions: ByStation) -> Floats:
        return self.matched(self.entries({name: actions.get(name, ()) for name in self.places}))

    def observations(self, whole: Floats) -> ByStation:
        return {name: whole[seen] for name, seen in self.seen.items()}


class StationViews(Views):
    """Those of the plain environment, which `EVShareParallelEnv` specifies."""

    def __init__(self, codec: Codec) -> None:
        self._codec, names, network = codec, codec.system.names, codec.system.network
        self.neighbours = {
            name: [names[j] for j in network.arcs_of(i)[:, PEER]] for i, name in enumerate(names)
        }

        # The agents' actions, end to end, hold the whole action with an offer for each arc in place of the flows.
        flows, owners = codec.action.slices["flow"], codec.action.owners
        arcs = len(network.arcs) if codec.flows else 0
        owners = np.concatenate([owners[: flows.start], network.owners[:arcs], owners[flows.stop :]])
        labels = list(codec.action_names)
        offers = [f"{name}/flow from {peer}" for name in names for peer in self.neighbours[name]]
        self.offers, labels[flows] = slice(flows.start, flows.start + arcs), offers[:arcs]
        super().__init__(names, codec, owners, labels)

    def matched(self, entries: Floats) -> Floats:
        if not self._codec.flows:
            return entries
        flows = _flows(self._codec.system.network.arcs, entries[self.offers].astype(float))
        return np.concatenate([entries[: self.offers.start], flows, entries[self.offers.stop :]])


@compiled
def _flows(arcs: Ints, offers: Floats) -> Floats:
    flows = np.empty(len(arcs) // 2)
    for arc in range(len(arcs)):
        flows[arcs[arc, LINK]] = arcs[arc, SIGN] * repaired(offers[arc], offers[arcs[arc, MIRROR]])
    return flows


class StationInfos:
    """Cuts a station's own `info` out of the environment's."""

    def __init__(self, env: EVShareEnv) -> None:
        system, groups, grid = env.system, env.codec.groups, env.system.grid
        recorded = [field for field in env.simulator.record.fields if field.per not in ("link", "limit")]

        def place(per: str, i: int) -> int | slice:
            return (
                i if per.startswith("station") else slice(*np.searchsorted(groups[per], [i, i + 1]).tolist())
            )

        self._places = [
            [(field.name, place(field.per, i)) for field in recorded] for i in range(system.stations)
        ]
        arcs = map(system.network.arcs_of, range(system.stations))
        self._links = [(own[:, LINK].copy(), own[:, SIGN].astype(float)) for own in arcs]
        self._signal_key = env.simulator.signal_key
        self._is_covered = grid.by_limit(abs(grid.weights.T)) > 0 if grid.rows else None  # [station, limit]

    def of(self, i: int, info: dict[str, Any]) -> dict[str, Any]:
        own, (links, signs) = {key: info[key][place] for key, place in self._places[i]}, self._links[i]
        own["cost"], own["episode_index"] = own[self._signal_key], info["episode_index"]
        own["costs"] = info["station_costs"][:, i].copy()
        own["import_kw"] = signs * info["flow_kw"][links] if len(links) else np.empty(0)
        if self._is_covered is not None:
            own["limit_excess_kwh"] = info["limit_excess_kwh"] * self._is_covered[i]
        return own
