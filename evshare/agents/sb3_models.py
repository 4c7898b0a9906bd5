"""What a Stable-Baselines3 model tells of its training: its wrappers, and its normalisation."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from evshare.controls.bids.control import Controls
from evshare.errors import EvshareError, note
from evshare.policies.layers import alters, control_of, is_vec_normalize, layers, name_of, same_space, unwrap

LOST_NORMALISATION = (
    "The model was trained under VecNormalize, and a saved model does not hold that normalisation. Load both: "
    "PPO.load(MODEL, VecNormalize.load(FILE, DummyVecEnv([lambda: env]))), or likewise for your algorithm. For a "
    "model from `evshare train`, use the agent.npz beside it."
)


def is_model(policy: Any) -> bool:
    """Of Stable-Baselines3. Asked of the type: a proxy around a model may normalise by itself."""
    return hasattr(type(policy), "get_vec_normalize_env")


def training_layers(policy: Any) -> list[Any]:
    """The layers of the environment that a Stable-Baselines3 model still holds."""
    return layers(policy.get_env()) if is_model(policy) else []


def altering_wrappers(policy: Any) -> list[str]:
    """The names of the Gymnasium wrappers that changed its observations or actions in training."""
    return [
        name_of(each) for each in training_layers(policy) if isinstance(each, gym.Wrapper) and alters(each)
    ]


def normaliser_of(policy: Any) -> Any:
    """The `VecNormalize` that a model holds, if it acts on observations. A model that has lost its own is refused."""
    if _lost_normaliser(policy):
        raise EvshareError(LOST_NORMALISATION)
    normaliser = policy.get_vec_normalize_env() if is_model(policy) else None
    return normaliser if is_vec_normalize(normaliser) else None


def _lost_normaliser(policy: Any) -> bool:
    """Whether a model learned from normalised observations, and no longer holds their statistics."""
    if not is_model(policy) or (original := getattr(policy, "_last_original_obs", None)) is None:
        return False
    if (held := policy.get_vec_normalize_env()) is not None:
        statistics = held.obs_rms if held.norm_obs else {}
        parts = statistics.values() if isinstance(statistics, dict) else [statistics]
        if not any(part.count < 1 for part in parts):  # a new VecNormalize has seen nothing
            return False
    # A model keeps the last observation that it saw. A normalised one lies outside the plain bounds.
    space, last = policy.observation_space, policy._last_obs
    can_tell = isinstance(space, Box) and space.is_bounded() and last is not None
    if can_tell and isinstance(original, np.ndarray) and _has_lost_clock(original, last):
        return True
    if hasattr(policy, "replay_buffer"):  # off-policy algorithms keep an original without VecNormalize too
        return can_tell and _within(space, original) and not _within(space, last)
    return not (can_tell and _within(space, last))


def _has_lost_clock(original: Any, last: Any) -> bool:
    """A task's bounds are too wide to tell by, but its first two features are a sine and its cosine."""
    before, after = (np.linalg.norm(each.reshape(len(each), -1)[:, :2], axis=1) for each in (original, last))
    after = after[after > 0]  # a stack of frames begins with zeros
    return np.allclose(before, 1, atol=1e-4) and not np.allclose(after, 1, atol=1e-4)


def _within(space: Any, batch: Any) -> bool:
    return bool(np.all((batch >= space.low - 1e-4) & (batch <= space.high + 1e-4)))


def needed_normaliser(policy: Any, env: Any, first_observation: Any) -> Any:
    """The model's `VecNormalize`, unless the wrappers of `env` already do its work."""
    stack = layers(env)
    if any(map(is_vec_normalize, stack)):
        return None
    if _lost_normaliser(policy) and any(map(_may_normalise, stack)):
        note(
            "The model was trained under a VecNormalize that it does not hold. The wrappers must do its work."
        )
        return None
    if (normaliser := normaliser_of(policy)) is None:
        return None
    if not same_space(normaliser.observation_space, env.observation_space):
        raise EvshareError(
            "The model's VecNormalize lies beneath other vector wrappers. Rebuild them all around the "
            "environment, normalisation included, with compare(wrappers={label: function})."
        )
    plain = unwrap(env).observe()
    for inner in (plain, Controls(unwrap(env).codec, "bids").features(plain[None])[0]):
        if inner.shape == normaliser.observation_space.shape and np.allclose(
            normaliser.normalize_obs(inner), first_observation, atol=1e-4
        ):
            return None
    note("Observations are normalised with the statistics of the model's VecNormalize.")
    return normaliser


def _may_normalise(layer: Any) -> bool:
    """Whether a layer is somebody's own code for observations."""
    if isinstance(layer, gym.wrappers.TransformObservation):
        return type(layer) is gym.wrappers.TransformObservation
    is_known = type(layer).__module__.startswith(("gymnasium.", "stable_baselines3.")) or control_of(layer)
    return isinstance(layer, gym.Wrapper) and not is_known and not isinstance(layer, gym.ActionWrapper)
