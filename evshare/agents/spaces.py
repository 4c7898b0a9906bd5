"""Checks an agent's spaces, and works out from them which options of the environment it was trained with."""

import inspect
from itertools import product
from typing import Any

import gymnasium as gym
from gymnasium.spaces import Box

from evshare.agents.sb3_models import training_layers
from evshare.controls.agent import how_to_pass, options_of
from evshare.controls.bids.control import CONTROLS, EXTRA_FEATURES, Controls
from evshare.envs import Codec
from evshare.envs.codec import CHARGING_MODES
from evshare.envs.observed_forecasts import MOST_HOURS
from evshare.errors import EvshareError
from evshare.policies.layers import alters, control_of, layers, name_of, same_space, unwrap


def declared_space(policy: Any, key: str) -> Any:
    own = getattr(policy, key) if inspect.getattr_static(policy, key, None) is not None else None
    return own if isinstance(own, gym.Space) else None


def check_spaces(policy: Any, env: Any) -> None:
    """Refuse a policy that declares other spaces than the environment's."""
    for key in ("action_space", "observation_space"):
        own = declared_space(policy, key)
        if own is not None and not same_space(own, here := getattr(env, key)):
            _check_options(policy, env, key)
            trained = ", ".join(name_of(layer) for layer in training_layers(policy) if alters(layer))
            raise EvshareError(
                f"The policy's {key.replace('_', ' ')} is {brief(own)}, and the environment's is "
                f"{brief(here)}. Score it with the stations and the sharing that it was trained with, and "
                f"behind the same wrappers{f' ({trained})' * bool(trained)}: compare(wrappers={{label: function}})."
            )


def _check_options(policy: Any, env: Any, misfit: str) -> None:
    """Name the options of the environment under which the policy would fit, if there are any."""
    core, control = unwrap(env), next(filter(None, map(control_of, layers(env))), None)
    observed, acted = (declared_space(policy, key) for key in ("observation_space", "action_space"))
    if codec := fitting_codec(core.codec, observed, acted, control):
        sharing = core.sharing if codec.flows == core.codec.flows else "links" if codec.flows else "auto"
        present = options_of(core.codec) | {"sharing": core.sharing}
        if advice := how_to_pass(options_of(codec) | {"sharing": sharing}, present):
            raise EvshareError(f"The policy's {misfit.replace('_', ' ')} fits {advice}")


def brief(space: Any) -> str:
    if isinstance(space, Box):
        return f"a Box of shape {space.shape} from {space.low.min():g} to {space.high.max():g}"
    return f"{space!r:.80}"


def fitting_codec(
    like: Codec, observation_space: Any, action_space: Any, control: str | None = None
) -> Codec | None:
    """The codec of the same stations that has these spaces behind `control`. A space of None fits any.

    Where several fit, it is the one that differs least from `like`.
    """
    if control not in (None, *CONTROLS):
        return None
    system = like.system
    modes = CHARGING_MODES[::-1] if like.by_station else CHARGING_MODES
    for flows, charging in product((bool(like.flows), not like.flows), modes):
        hours, plain = like.forecast_hours, Codec(system, flows, charging)
        if observation_space is not None:
            (size, *_) = observation_space.shape or (0,)
            spare = size - plain.observation_size - EXTRA_FEATURES * bool(control)
            hours = min(max(spare // len(plain.forecast_series), 0), MOST_HOURS)
        codec = Codec(system, flows, charging, hours)
        spaces = Controls(codec, control) if control else codec
        pairs = (observation_space, spaces.observation_space()), (action_space, spaces.action_space())
        if all(own is None or same_space(own, here) for own, here in pairs):
            return codec
    return None
