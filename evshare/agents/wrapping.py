"""The wrappers that a policy is scored behind."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.envs import EVShareEnv
from evshare.envs.watching import Watcher
from evshare.errors import EvshareError, note
from evshare.policies.layers import is_vec_normalize, layers, name_of

Wrap = Callable[[Any], Any]
AS_TRAINED = (
    "To score an agent as it was trained, give it the obs_rms of training, and set update_running_mean to False. "
    "Set both on that wrapper itself, not on one around it."
)


@dataclass(frozen=True, eq=False)
class Wrapped:
    """A policy with the function that wraps its environment. Not being a `Spec`, it is never resumed."""

    policy: Any
    wrap: Wrap
    charging: str | None = None  # what its environment must have, whatever the comparison's


class SameOpening(Watcher):
    """Starts a scored environment at the scenario's charge, as the bound and every other policy start."""

    def __init__(self, core: EVShareEnv) -> None:
        self._core = core

    def opening_kwh(self, env: Any, asked_kwh: Floats, initial_kwh: Floats) -> Floats:
        if env is not self._core:
            return asked_kwh
        if not np.allclose(asked_kwh, initial_kwh):
            note(
                "A wrapper set the batteries' opening charge. Scored episodes start at the scenario's initial_kwh, so "
                "stored_kwh was left aside. To score from another charge, change initial_kwh."
            )
        return initial_kwh


def is_vec_env(env: Any) -> bool:
    """Whether this is a Stable-Baselines3 `VecEnv`."""
    return hasattr(type(env), "step_async") and hasattr(type(env), "set_options")


def wrapped(core: EVShareEnv, wrap: Wrap) -> Any:
    env = wrap(core)
    stack = layers(env)
    is_single = isinstance(env, gym.Env) or (is_vec_env(env) and env.num_envs == 1)
    if not is_single or stack[-1] is not core:
        raise EvshareError(
            f"The function in wrappers returned {env!r:.80}. It must return the environment that it is "
            "given, inside Gymnasium wrappers or a Stable-Baselines3 DummyVecEnv of one."
        )
    if stack[:-1]:
        note(f"Played behind {', '.join(map(name_of, stack[:-1]))}.")
    for layer in stack:
        if is_vec_normalize(layer):
            if layer.training:
                layer.training = False
                note("The statistics of VecNormalize are frozen while it is scored.")
        elif isinstance(layer, gym.wrappers.NormalizeObservation):
            _check_statistics(layer)
    return env


def _check_statistics(layer: "gym.wrappers.NormalizeObservation[Any, Any]") -> None:
    if layer.update_running_mean:
        layer.obs_rms = deepcopy(layer.obs_rms)  # the caller's own must not learn from scored episodes
        note(f"NormalizeObservation learns its statistics during each episode. {AS_TRAINED}")
    elif not layer.obs_rms.mean.any() and np.all(layer.obs_rms.var == 1):
        note(f"NormalizeObservation is frozen with no statistics, so it changes nothing. {AS_TRAINED}")
