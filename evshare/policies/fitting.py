"""Works out from an agent's spaces which options of the environment it was trained with."""

from itertools import product
from typing import Any

from evshare.envs import Codec
from evshare.envs.codec import CHARGING_MODES
from evshare.envs.observed_forecasts import MOST_HOURS
from evshare.policies.layers import same_space
from evshare.policies.learned.control import CONTROLS, EXTRA_FEATURES, Controls

PLAIN_OPTIONS = {"charging": "chargers", "forecast_hours": 0}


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


def options_of(codec: Codec) -> dict[str, Any]:
    """Those that shape an observation, as `gym.make` and `compare` take them."""
    by_station = codec.by_station and codec.system.chargers
    return {"charging": "station" if by_station else "chargers", "forecast_hours": codec.forecast_hours}


def how_to_pass(wanted: dict[str, Any], present: dict[str, Any]) -> str:
    """The end of a message that names the options which differ; empty if none does."""
    keys = [key for key in wanted if wanted[key] != present[key]]
    if not keys:
        return ""
    theirs, ours = (", ".join(f"{key}={options[key]!r}" for key in keys) for options in (wanted, present))
    flags = " ".join(f"--{key.replace('_', '-')} {wanted[key]}" for key in keys)
    return f"{theirs}, and the environment has {ours}. Pass {theirs}, or {flags}."
