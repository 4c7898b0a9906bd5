"""Calls whatever stands for a policy: an object with `predict`, a function that makes one, or one that acts."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from evshare.agents.sb3_models import altering_wrappers, needed_normaliser
from evshare.agents.spaces import check_spaces
from evshare.errors import EvshareError, note
from evshare.policies.layers import layers, name_of

KEYWORDS = ["state", "episode_start", "deterministic"]
BOTH_KINDS = (
    "A function must take an environment and return a policy, or take an observation and return an action. "
    "Name its argument env or observation to say which."
)
TORCH_MODULE = (
    "A torch module is no policy. Pass a function that calls the part that gives the action, such as "
    "lambda observation: agent.actor_mean(torch.as_tensor(observation)), with any normalisation of its training."
)


def is_ready(source: Any) -> bool:
    """Whether this is a policy already, and not a class or a function that gives one."""
    return hasattr(source, "predict") and not isinstance(source, type)


def policy_from(source: Callable[..., Any], env: Any, options: dict[str, Any]) -> Any:
    """What `source` makes of `env`; or `source` itself, if it is a policy or a function of the observation.

    The name of its first argument settles which. Any other name is tried as an environment first.
    """
    if is_ready(source):
        return source
    function = partial(source, **options) if options else source
    name = "env" if isinstance(source, type) else next(iter(_parameters(source) or [""])).lower().lstrip("_")
    if name.startswith("obs"):
        return function
    try:
        made = function(env)
    except Exception as error:
        if "env" not in name:
            if _acts(function, env):
                return function
            is_torch = hasattr(getattr(source, "__self__", source), "state_dict")
            error.add_note(TORCH_MODULE if is_torch else f"It was called with the environment. {BOTH_KINDS}")
        raise
    if hasattr(made, "predict") or (callable(made) and not isinstance(made, type)):
        return made
    if made is None or isinstance(source, type):
        raise EvshareError(f"It gave {made!r:.80}, which has no predict method. {BOTH_KINDS}")
    return function


def _with_state(answer: Any) -> Any:
    """A function may answer with its action alone, or as `predict` does, with a state beside it."""
    has_state = isinstance(answer, tuple) and len(answer) == 2 and (np.ndim(answer[0]) or answer[1] is None)
    return answer if has_state else (answer, None)


def _acts(function: Callable[..., Any], env: Any) -> bool:
    try:
        return _with_state(function(env.observation_space.sample()))[0] is not None
    except Exception:
        return False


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
        answer = _with_state(answer) if self._is_function else answer
        self._state = answer[1] if isinstance(answer, tuple | list) and len(answer) > 1 else None
        self._is_first = False
        action = answer[0]
        return action.detach().cpu().numpy() if hasattr(action, "requires_grad") else action


class Player(Caller):
    """A `Caller` that is checked against `env`, which has just begun with `first_observation`."""

    def __init__(self, policy: Any, env: Any, first_observation: Any) -> None:
        check_spaces(policy, env)
        super().__init__(policy, needed_normaliser(policy, env, first_observation))
        for name in altering_wrappers(policy):
            if name not in map(name_of, layers(env)):
                note(f"The model was trained behind {name}, and is played without it. See wrappers=.")
        self._shape = env.action_space.shape

    def act(self, observation: Any) -> Any:
        action = super().act(observation)
        if self._shape and len(self._shape) == 1:
            if isinstance(action, tuple) and len(action) > 1 and np.ndim(action[0]):
                raise EvshareError(f"The policy answered with {len(action)} values. Return the action alone.")
            if isinstance(action, np.ndarray) and action.shape == (1, *self._shape):  # a batch of one
                return action[0]
        return action


def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter] | None:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled code may not tell
        return None


def _accepted(predict: Any, if_untold: list[str]) -> list[str]:
    if (parameters := _parameters(predict)) is None:
        return if_untold
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    named = list(parameters)[1:]  # the first takes the observation, and may well be called `state`
    return [
        key for key in KEYWORDS if key in named or (takes_any and key in if_untold and key not in parameters)
    ]
