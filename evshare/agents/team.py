"""Lets agents that each run one station be scored like any other policy."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from evshare.agents.calling import Caller
from evshare.agents.sb3_models import normaliser_of
from evshare.agents.spaces import brief, declared_space
from evshare.arrays import Floats
from evshare.envs.station_views import StationViews, Views
from evshare.errors import EvshareError, note
from evshare.policies.base import EpisodePolicy, Policy
from evshare.policies.layers import control_of, layers, same_space


class MultiAgent:
    """One policy that all stations share, or a dict with one for each station's name.

    Each has Stable-Baselines3's `predict`, or is a function of the observation, and gets and gives what a station
    does in the PettingZoo form. A shared one is called with a state for each station. Pass this to `compare`, or
    call it with an environment. Behind a control's wrapper, each station has its part of that wrapper's spaces.

    A policy may be padded to the largest station, as SuperSuit does it: its observations then end in zeros, and
    the spare entries of its actions are dropped. Spaces that it declares show this; otherwise pass `padded`.
    """

    def __init__(self, policies: Any, padded: bool = False) -> None:
        self.policies, self.padded = policies, padded

    def __call__(self, env: gym.Env[Any, Any]) -> Policy:
        if wrapper := next(filter(control_of, layers(env)), None):
            return _Members(wrapper.views(), self.policies, self.padded)
        return _Team(env, self.policies, self.padded)


def _holds(outer: Any, inner: Any, size: int) -> bool:
    """Whether `outer` is `inner`, padded to `size`."""
    if not isinstance(outer, Box) or outer.shape != (size,):
        return False
    own = slice(inner.shape[0])
    return bool(np.all(outer.low[own] <= inner.low) and np.all(outer.high[own] >= inner.high))


class _Team(EpisodePolicy):
    def __init__(self, env: gym.Env[Any, Any], policies: Any, padded: bool) -> None:
        super().__init__(env)
        self._members = _Members(StationViews(self.codec), policies, padded)

    def start(self) -> None:
        self._members.reset()

    def act(self, observation: Floats) -> Floats:
        return self._members.predict(observation)[0]


class _Members:
    """The stations' policies, as one policy of the joint observation."""

    def __init__(self, views: Views, policies: Any, padded: bool) -> None:
        names, self._views = list(views.action_spaces), views
        self._policies = dict(policies) if isinstance(policies, Mapping) else dict.fromkeys(names, policies)
        if set(self._policies) != set(names):
            raise EvshareError(
                f"Give one policy for each of {list(names)!s:.200}, not for {list(self._policies)!s:.200}."
            )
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
        for name, here in spaces.items():
            own = declared_space(self._policies[name], key)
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

    def predict(
        self, observation: Floats, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        seen = self._views.observations(observation)
        actions = {}
        for name, caller in self._callers.items():
            own = np.pad(seen[name], (0, self._zeros[name])) if self._zeros[name] else seen[name]
            action = caller.act(own)
            actions[name] = np.atleast_1d(action)[: -self._spare[name]] if self._spare[name] else action
        return self._views.joint_action(actions), state
