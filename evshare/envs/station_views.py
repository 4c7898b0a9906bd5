"""Each station's part of the observation and of the action, for one agent per station."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from evshare.arrays import Floats, Ints
from evshare.envs.codec import Codec
from evshare.envs.network import LINK, MIRROR, PEER, SIGN
from evshare.envs.routing import repaired
from evshare.errors import EvshareError

ByStation = dict[str, Any]


class Views:
    """`observed` is a `Codec`, or a `Control`. The rest is of the joint action."""

    def __init__(self, stations: Sequence[str], observed: Any, owners: Ints, labels: Sequence[str]) -> None:
        self.state_space = whole = observed.observation_space()
        self._seen = {name: np.flatnonzero(observed.seen_by(i)) for i, name in enumerate(stations)}
        self.observation_spaces = {name: Box(whole.low[k], whole.high[k]) for name, k in self._seen.items()}
        self.observation_names = {
            name: [observed.observation_names[k] for k in seen] for name, seen in self._seen.items()
        }
        self._order = np.argsort(owners, kind="stable")
        self.action_names: dict[str, list[str]] = {name: [] for name in stations}
        for owner, label in zip(owners, labels, strict=True):
            self.action_names[stations[owner]].append(label)
        self.action_spaces = {
            name: Box(-1.0, 1.0, (len(own),), np.float32) for name, own in self.action_names.items()
        }

    def joint_action(self, actions: ByStation) -> Floats:
        for name, space in self.action_spaces.items():
            if np.shape(actions.get(name, ())) != space.shape or not np.isfinite(actions[name]).all():
                raise EvshareError(
                    f"Station {name!r} needs a finite action of shape {space.shape}, and got one of shape "
                    f"{np.shape(actions.get(name, ()))}. To score a padded policy, use MultiAgent(policy, padded=True)."
                )
        entries = np.empty(len(self._order))
        entries[self._order] = np.concatenate([actions[name] for name in self.action_spaces])
        return entries

    def observations(self, whole: Floats) -> ByStation:
        return {name: whole[seen] for name, seen in self._seen.items()}


class StationViews(Views):
    """Those of the plain environment, which `EVShareParallelEnv` specifies."""

    def __init__(self, codec: Codec) -> None:
        self._codec, names, network = codec, codec.system.names, codec.system.network
        self.arcs = dict(zip(names, np.split(network.arcs, network.starts[1:-1]), strict=True))
        self.neighbours = {name: [names[peer] for peer in arcs[:, PEER]] for name, arcs in self.arcs.items()}

        # The agents' actions, end to end, hold the whole action with an offer for each arc in place of the flows.
        flows, owners = codec.action.slices["flow"], codec.action.owners
        arcs = len(network.arcs) if codec.flows else 0
        owners = np.concatenate([owners[: flows.start], network.owners[:arcs], owners[flows.stop :]])
        labels = list(codec.action_names)
        offers = [f"{name}/flow from {peer}" for name in names for peer in self.neighbours[name]]
        labels[flows] = offers[:arcs]
        super().__init__(names, codec, owners, labels)

    def joint_action(self, actions: ByStation) -> Floats:
        codec = self._codec
        first, flows = codec.action.slices["flow"].start, np.zeros(codec.flows)
        before, offers, after = np.split(super().joint_action(actions), [first, first + 2 * codec.flows])
        for offer, arc in zip(offers, codec.system.network.arcs, strict=False):
            flows[arc[LINK]] = arc[SIGN] * repaired(offer, offers[arc[MIRROR]])
        return np.concatenate([before, flows, after])
