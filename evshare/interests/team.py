"""Lets agents that each run one station be scored like any other policy."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from evshare.agents.calling import Caller
from evshare.agents.sb3_models import normaliser_of
from evshare.agents.spaces import brief, declared_space
from evshare.arrays import Floats
from evshare.envs.network import LINK
from evshare.envs.station_views import ByStation, StationViews, Views
from evshare.errors import EvshareError, note
from evshare.interests.selfish import SelfishStations
from evshare.policies.base import EpisodePolicy, Policy
from evshare.policies.layers import control_of, layers, name_of, same_space


class MultiAgent:
    """One policy that all stations share, or a dict with one for each station's name.

    Each has Stable-Baselines3's `predict`, or is a function of the observation, and gets and gives what a station
    does in the PettingZoo form. A shared one is called with a state for each station. Pass this to `compare`, or
    call it with an environment. Behind a control's wrapper, each station has its part of that wrapper's spaces.

    A built-in policy's name, as in `{"CS1": agent, "CS2": "adaptive"}`, plays that station for its own bill. It plans
    for the station alone, and trades only its own surplus or deficit.

    A policy may be padded to the largest station, as SuperSuit does it: its observations then end in zeros, and
    the spare entries of its actions are dropped. Spaces that it declares show this; otherwise pass `padded`.
    """

    def __init__(self, policies: Any, padded: bool = False) -> None:
        self.policies, self.padded = policies, padded

    def __call__(self, env: gym.Env[Any, Any]) -> Policy:
        if not (wrapper := next(filter(control_of, layers(env)), None)):
            return _Team(env, self.policies, self.padded)
        views = wrapper.views()
        names, agents = split_by_kind(self.policies, list(views.action_spaces))
        for station, name in names.items():
            raise EvshareError(
                f"Station {station!r} is to be played by {name!r}, which cannot act through {name_of(wrapper)}. Leave "
                "out the wrapper, or give that station an agent."
            )
        return Agents(views, agents, self.padded)


def make_selfish(env: gym.Env[Any, Any], policy: str = "adaptive") -> Policy:
    """Every station runs a built-in policy for its own bill."""
    if not isinstance(policy, str):
        raise EvshareError(f"policy must name a built-in one, such as adaptive, not {policy!r:.60}.")
    return _Team(env, policy, False)


def split_by_kind(policies: Any, stations: Sequence[str]) -> tuple[dict[str, str], ByStation]:
    """By station: the names of built-in policies, and the agents."""
    given = dict(policies) if isinstance(policies, Mapping) else dict.fromkeys(stations, policies)
    if set(given) != set(stations):
        raise EvshareError(
            f"Give one policy for each of {list(stations)!s:.200}, not for {list(given)!s:.200}."
        )
    names = {station: each for station, each in given.items() if isinstance(each, str)}
    return names, {station: each for station, each in given.items() if station not in names}


def _holds(outer: Any, inner: Any, size: int) -> bool:
    """Whether `outer` is `inner`, padded to `size`."""
    if not isinstance(outer, Box) or outer.shape != (size,):
        return False
    own = slice(inner.shape[0])
    return bool(np.all(outer.low[own] <= inner.low) and np.all(outer.high[own] >= inner.high))


class _Team(EpisodePolicy):
    def __init__(self, env: gym.Env[Any, Any], policies: Any, padded: bool) -> None:
        super().__init__(env)
        self._views, (names, agents) = StationViews(self.codec), split_by_kind(policies, self.system.names)
        self._agents, self._selfish = Agents(self._views, agents, padded), SelfishStations(self.env, names)

    def start(self) -> None:
        self._agents.reset()
        self._offers = np.zeros((self.system.episode_slots + 1, 2 * self.codec.flows), np.float32)

    def act(self, observation: Floats) -> Floats:
        entries = self._views.entries(self._agents.actions(observation) | self._selfish.actions())
        self._selfish.check_on_course()
        self._offers[self.env.slot] = entries[self._views.offers]
        return self._views.matched(entries)

    def offers_kw(self) -> Floats | None:
        """[slot, arc]: what each station offered to buy on each of its links. Regret reads it."""
        network = self.system.network
        limits_kw = network.limit_kwh[network.arcs[:, LINK]] / self.system.slot_hours
        return self._offers[:-1].clip(-1, 1) * limits_kw if self.codec.flows else None

    def close(self) -> None:
        self._selfish.close()


class Agents:
    """Those of some stations. Of all stations, they are one policy of the joint observation."""

    def __init__(self, views: Views, policies: ByStation, padded: bool) -> None:
        self._views, self._policies = views, policies
        for name, policy in self._policies.items():
            if not hasattr(policy, "predict") and not callable(policy):
                raise EvshareError(f"The policy of station {name!r} has no predict method: {policy!r:.80}.")
        self._normalisers = {name: normaliser_of(policy) for name, policy in self._policies.items()}
        self._zeros, self._spare = (
            self._padding(key, padded) for key in ("observation_space", "action_space")
        )
        if any([*self._zeros.values(), *self._spare.values()]):
            note(
                "Observations are padded with zeros at their end, and actions are cut to each station's size."
            )

    def _padding(self, key: str, padded: bool) -> dict[str, int]:
        """By station, how many entries its policy has beyond the station's own."""
        spaces, found = getattr(self._views, f"{key}s"), {}
        largest = max(space.shape[0] for space in spaces.values())
        for name, policy in self._policies.items():
            own, here = declared_space(policy, key), spaces[name]
            fits = not padded if own is None else same_space(own, here)
            if not fits and own is not None and not _holds(own, here, largest):
                raise EvshareError(
                    f"The policy of station {name!r} has the {key} {brief(own)}, and the station {brief(here)}; "
                    f"the largest station's has {largest} entries. Score it with the links, sharing, charging and "
                    "forecast_hours that it was trained with."
                )
            found[name] = 0 if fits else largest - here.shape[0]
        return found

    def reset(self) -> None:
        self._callers = {name: Caller(each, self._normalisers[name]) for name, each in self._policies.items()}
        for policy in {id(each): each for each in self._policies.values()}.values():
            if hasattr(policy, "reset"):
                policy.reset()

    def actions(self, observation: Floats) -> ByStation:
        actions = {}
        for name, caller in self._callers.items():
            own = observation[self._views.seen[name]]
            action = caller.act(np.pad(own, (0, self._zeros[name])) if self._zeros[name] else own)
            actions[name] = np.atleast_1d(action)[: -self._spare[name]] if self._spare[name] else action
        return actions

    def predict(
        self, observation: Floats, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        return self._views.joint_action(self.actions(observation)), state
