"""The wrappers around an environment, and how one of our policies works through them."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.wrappers import ClipAction, RescaleAction

from evshare.arrays import Floats
from evshare.envs import EVShareEnv
from evshare.errors import EvshareError, note


def layers(env: Any) -> list[Any]:
    """From `env` inwards, through Gymnasium's and Stable-Baselines3's wrappers and a vector's first member."""
    found = []
    while env is not None:
        found.append(env)
        held = getattr(env, "__dict__", {})  # not getattr, which wrappers pass inwards
        env = env.env if isinstance(env, gym.Wrapper) else held.get("venv") or (held.get("envs") or [None])[0]
    return found


def unwrap(env: gym.Env[Any, Any]) -> EVShareEnv:
    """The evshare environment inside wrappers, or inside a vector of one."""
    core = layers(env)[-1] if env is not None and getattr(env, "num_envs", 1) == 1 else None
    core = getattr(core, "unwrapped", None)
    if not isinstance(core, EVShareEnv):
        raise EvshareError(
            f'A policy needs one environment from gym.make("evshare/EVShare-v0"), not {env!r:.80}.'
        )
    return core


def name_of(layer: Any) -> str:
    return type(layer).__name__


def same_space(first: Any, second: Any) -> bool:
    """Equal, but for the precision of the numbers."""
    if isinstance(first, Box) and isinstance(second, Box):
        return (
            (first.shape, first.dtype.kind) == (second.shape, second.dtype.kind)
            and np.allclose(first.low, second.low)
            and np.allclose(first.high, second.high)
        )
    return bool(first == second)


def control_of(layer: Any) -> str | None:
    """The name of a `ControlWrapper`'s control."""
    return getattr(type(layer), "control", None)


def is_vec_normalize(layer: Any) -> bool:
    """Whether this is Stable-Baselines3's `VecNormalize`, and set to act on observations."""
    return hasattr(type(layer), "normalize_obs") and bool(getattr(layer, "norm_obs", False))


def _changes_space(layer: Any, key: str) -> bool:
    inner = layers(layer)[1:2]
    if not inner or hasattr(layer, f"single_{key}"):
        return False
    return not same_space(getattr(layer, key), getattr(inner[0], key))


def recodes_observations(layer: Any) -> bool:
    return is_vec_normalize(layer) or _changes_space(layer, "observation_space")


def recodes_actions(layer: Any) -> bool:
    return control_of(layer) is not None or _changes_space(layer, "action_space")


def alters(layer: Any) -> bool:
    """Whether a layer is known to change observations or actions, within their space or not."""
    known = isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper)
    return known or recodes_observations(layer) or recodes_actions(layer)


def check_plain(env: Any, wrapper: str) -> None:
    """Refuse to put one of our wrappers around a layer that recodes."""
    for layer in layers(env):
        if recodes_observations(layer) or (recodes_actions(layer) and not isinstance(layer, ClipAction)):
            raise EvshareError(
                f"{wrapper} needs the environment's own observations and actions, which the "
                f"wrapper {name_of(layer)} changes. Put that one outside it."
            )


class Passage:
    """Takes a policy that knows only the plain environment through the wrappers of `env`.

    A wrapper with a space of its own is another coding, which is undone or else refused. One that keeps
    the space is a disturbance, such as noise or a delay, which the policy has to bear.

    For a policy that also knows a `control`, the way ends at that control's wrapper, if there is one.
    """

    def __init__(self, env: gym.Env[Any, Any], control: str | None = None) -> None:
        self._core, self._is_vector = unwrap(env), hasattr(env, "num_envs")
        self._rescalings: list[tuple[Any, Any]] = []  # inner and outer space, from the core outwards
        stack = layers(env)[::-1]
        self.wrapper = next((layer for layer in stack if control and control_of(layer) == control), None)
        stack = stack[stack.index(self.wrapper) + 1 :] if self.wrapper else stack
        for layer in stack:
            if isinstance(layer, RescaleAction):
                self._rescalings.append((layer.env.action_space, layer.action_space))
            elif isinstance(layer, ClipAction):
                continue
            elif recodes_actions(layer):
                raise EvshareError(
                    f"The wrapper {name_of(layer)} gives actions another meaning, which evshare's policies "
                    "cannot write. Make and run this policy on the environment without that wrapper."
                )
            elif isinstance(layer, gym.ActionWrapper):
                note(
                    f"The wrapper {name_of(layer)} changes the actions, and the policy does not allow for it."
                )
        recoding = [name_of(layer) for layer in stack if recodes_observations(layer)]
        self._reads_core = bool(recoding)
        if recoding:
            note(f"The policy reads the environment's own observation, not the one from {recoding[-1]}.")
        elif disturbing := [name_of(layer) for layer in stack if isinstance(layer, gym.ObservationWrapper)]:
            note(
                f"The policy takes the observations of {disturbing[-1]} for true readings, as that wrapper "
                "keeps the observation space. If it recodes them, give it a space of its own."
            )

    def observation(self, given: Any) -> Floats:
        """The observation in the environment's own coding, in a batch of one if it came in one."""
        if not self._reads_core:
            return np.ascontiguousarray(given, np.float32)
        own = self.wrapper.plant.observe() if self.wrapper else self._core.observe()[None]
        return own if self._is_vector else own[0]

    def action(self, plain: Floats) -> Floats:
        """What the outermost wrapper must be given for `plain` to arrive."""
        for inner, outer in self._rescalings:
            share = (plain.astype(float) - inner.low) / (inner.high - inner.low)
            plain = (outer.low + share * (outer.high - outer.low)).astype(outer.dtype)
        return plain
