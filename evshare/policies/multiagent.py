"""Lets agents that each run one station be scored like any other policy."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from evshare.arrays import Floats
from evshare.envs.station_views import StationViews
from evshare.errors import EvshareError
from evshare.policies.base import EpisodePolicy
from evshare.policies.foreign import (
    LOST_NORMALISATION,
    Caller,
    declared_space,
    lost_normaliser,
    normaliser_of,
)
from evshare.policies.layers import same_space


class MultiAgent:
    """One policy that all stations share, or a dict with one for each station's name.

    Each has Stable-Baselines3's `predict`, and gets and gives what a station does in the PettingZoo form.
    A shared one is called with a state for each station. Pass this to `compare`, or call it with an environment.
    """

    def __init__(self, policies: Any) -> None:
        self.policies = policies

    def __call__(self, env: gym.Env[Any, Any]) -> EpisodePolicy:
        return _Team(env, self.policies)


class _Team(EpisodePolicy):
    def __init__(self, env: gym.Env[Any, Any], policies: Any) -> None:
        super().__init__(env)
        names, self._views = self.system.names, StationViews(self.codec)
        self._policies = dict(policies) if isinstance(policies, Mapping) else dict.fromkeys(names, policies)
        if set(self._policies) != set(names):
            raise EvshareError(
                f"Give one policy for each of {list(names)!s:.200}, not for {list(self._policies)!s:.200}."
            )
        for name, policy in self._policies.items():
            if not hasattr(policy, "predict"):
                raise EvshareError(f"The policy of station {name!r} has no predict method: {policy!r:.80}.")
            if lost_normaliser(policy):
                raise EvshareError(LOST_NORMALISATION)
            for key in ("observation_space", "action_space"):
                own, here = declared_space(policy, key), getattr(self._views, f"{key}s")[name]
                if own is not None and not same_space(own, here):
                    raise EvshareError(
                        f"The policy of station {name!r} has the {key} {own!s:.80}, and the station {here!s:.80}. "
                        "Score it with the links, sharing and charging that it was trained with."
                    )

    def start(self) -> None:
        self._callers = {name: Caller(each, normaliser_of(each)) for name, each in self._policies.items()}
        for policy in {id(each): each for each in self._policies.values()}.values():
            if hasattr(policy, "reset"):
                policy.reset()

    def act(self, observation: Floats) -> Floats:
        seen = self._views.observations(observation)
        return self._views.joint_action(
            {name: caller.act(seen[name]) for name, caller in self._callers.items()}
        )
