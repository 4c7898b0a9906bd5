"""What every policy offers, and a base class that works in physical units."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.envs import EVShareEnv
from evshare.envs.codec import Reading
from evshare.errors import EvshareError


class Policy(Protocol):
    """Stable-Baselines3's `predict`, and a `reset` to call after each `env.reset`."""

    def reset(self) -> None: ...

    def predict(
        self, observation: Floats, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]: ...


class Decision(NamedTuple):
    """One slot's decisions, in kWh per slot."""

    battery_kwh: Floats  # per station; positive charges
    shed_ratio: Floats  # per station
    flow_kwh: Floats  # per link; positive when its first station buys


def unwrap(env: gym.Env[Any, Any]) -> EVShareEnv:
    """The evshare environment inside wrappers, or inside a vector of one."""
    if len(inner := getattr(env, "envs", [])) == 1:
        env = inner[0]
    core = getattr(env, "unwrapped", None)
    if not isinstance(core, EVShareEnv):
        raise EvshareError(
            f'A policy needs one environment from gym.make("evshare/EVShare-v0"), not {env!r:.80}.'
        )
    return core


class EpisodePolicy(ABC):
    """A policy tied to one environment. It notices when that is reset, and starts afresh."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self.env = unwrap(env)
        self.system, self.codec = self.env.system, self.env.codec
        self._started_at_reset = -1

    @abstractmethod
    def act(self, observation: Floats) -> Floats:
        """The action for one float32 observation."""

    def start(self) -> None:  # noqa: B027
        """Prepare for the episode that the environment has just begun."""

    def diagnostics(self) -> dict[str, float]:
        """Figures about the episode so far, which results keep."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Release anything held outside this process."""

    def reset(self) -> None:
        self.start()
        self._started_at_reset = self.env.resets

    def predict(
        self, observation: Floats, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        """The action for an observation, or for a batch of one."""
        if self._started_at_reset != self.env.resets or (episode_start is not None and np.any(episode_start)):
            self.reset()
        entries = np.ascontiguousarray(observation, np.float32)
        batched = entries.ndim == 2 and len(entries) == 1
        action = self.act(entries[0] if batched else entries)
        return (action[None] if batched else action), state


class BasePolicy(EpisodePolicy):
    """A policy in physical units. Subclasses write `decide`, and `start` if they keep any state."""

    @abstractmethod
    def decide(self, reading: Reading) -> Decision:
        """This slot's decisions."""

    def act(self, observation: Floats) -> Floats:
        return self.codec.write(*self.decide(self.codec.read(observation)))
