"""Other people's agents: checks that one fits an environment, and calls it as it was trained."""

import inspect
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from evshare.errors import EvshareError, note
from evshare.policies.fitting import fitting_codec, how_to_pass, options_of
from evshare.policies.functions import with_state
from evshare.policies.layers import alters, control_of, is_vec_normalize, layers, name_of, same_space, unwrap
from evshare.policies.learned.control import Controls

KEYWORDS = ["state", "episode_start", "deterministic"]
LOST_NORMALISATION = (
    "The model was trained under VecNormalize, and a saved model does not hold that normalisation. Attach it "
    "first: model.set_env(VecNormalize.load(FILE, DummyVecEnv([lambda: env]))). For a model from "
    "`evshare train`, use the agent.npz beside it."
)


def is_model(policy: Any) -> bool:
    """Of Stable-Baselines3. Asked of the type: a proxy around a model may normalise by itself."""
    return hasattr(type(policy), "get_vec_normalize_env")


def training_layers(policy: Any) -> list[Any]:
    """The layers of the environment that a Stable-Baselines3 model still holds."""
    return layers(policy.get_env()) if is_model(policy) else []


def normaliser_of(policy: Any) -> Any:
    """The `VecNormalize` that a model holds, if it acts on observations."""
    normaliser = policy.get_vec_normalize_env() if is_model(policy) else None
    return normaliser if is_vec_normalize(normaliser) else None


def lost_normaliser(policy: Any) -> bool:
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
    if hasattr(policy, "replay_buffer"):  # off-policy algorithms keep an original without VecNormalize too
        return can_tell and _within(space, original) and not _within(space, last)
    return not (can_tell and _within(space, last))


def _within(space: Any, batch: Any) -> bool:
    return bool(np.all((batch >= space.low - 1e-4) & (batch <= space.high + 1e-4)))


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
        wanted, present = (
            options_of(codec) | {"sharing": sharing},
            options_of(core.codec) | {"sharing": core.sharing},
        )
        if advice := how_to_pass(wanted, present):
            raise EvshareError(f"The policy's {misfit.replace('_', ' ')} fits {advice}")


def brief(space: Any) -> str:
    if isinstance(space, Box):
        return f"a Box of shape {space.shape} from {space.low.min():g} to {space.high.max():g}"
    return f"{space!r:.80}"


class Caller:
    """Calls a policy's `predict`, or a function of the observation, through one episode, and carries its state."""

    def __init__(self, policy: Any, normaliser: Any) -> None:
        self._is_function = not hasattr(policy, "predict")
        self._predict, self._normaliser = policy if self._is_function else policy.predict, normaliser
        self._keywords = _accepted(self._predict, [] if self._is_function else KEYWORDS)
        self._state, self._is_first = None, True

    def act(self, observation: Any) -> Any:
        if self._normaliser is not None:
            observation = self._normaliser.normalize_obs(observation)
        offered = {"state": self._state, "episode_start": np.array([self._is_first]), "deterministic": True}
        answer = self._predict(observation, **{key: offered[key] for key in self._keywords})
        answer = with_state(answer) if self._is_function else answer
        self._state = answer[1] if isinstance(answer, tuple | list) and len(answer) > 1 else None
        self._is_first = False
        return answer[0]


class Player(Caller):
    """A `Caller` that is checked against `env`, which has just begun with `first_observation`."""

    def __init__(self, policy: Any, env: Any, first_observation: Any) -> None:
        check_spaces(policy, env)
        super().__init__(policy, _needed_normaliser(policy, env, first_observation))
        here = set(map(name_of, layers(env)))
        for layer in training_layers(policy):
            if isinstance(layer, gym.Wrapper) and alters(layer) and name_of(layer) not in here:
                note(
                    f"The model was trained behind {name_of(layer)}, and is played without it. See wrappers=."
                )


def _accepted(predict: Any, if_untold: list[str]) -> list[str]:
    try:
        parameters = inspect.signature(predict).parameters
    except (TypeError, ValueError):  # compiled code may not tell
        return if_untold
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    named = list(parameters)[1:]  # the first takes the observation, and may well be called `state`
    return [
        key for key in KEYWORDS if key in named or (takes_any and key in if_untold and key not in parameters)
    ]


def _needed_normaliser(policy: Any, env: Any, first_observation: Any) -> Any:
    """The model's `VecNormalize`, unless the wrappers of `env` already do its work."""
    stack = layers(env)
    if any(map(is_vec_normalize, stack)):
        return None
    if lost_normaliser(policy):
        if not any(_may_normalise(layer) for layer in stack):
            raise EvshareError(LOST_NORMALISATION)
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
