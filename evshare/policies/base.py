"""What every policy offers, and a base class that works in physical units."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.data.model.sharing_terms import AUCTION
from evshare.data.model.terms import Terms
from evshare.envs.action_codec import spread
from evshare.envs.quantities import Decision as Decision
from evshare.envs.quantities import Reading
from evshare.envs.terms import present_terms
from evshare.policies.layers import Passage
from evshare.policies.layers import unwrap as unwrap
from evshare.policies.true_prices import with_true_prices


class Policy(Protocol):
    """Stable-Baselines3's `predict`, and a `reset` to call after each `env.reset`."""

    def reset(self) -> None: ...

    def predict(
        self, observation: Floats, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]: ...


class EpisodePolicy(ABC):
    """A policy tied to one environment. It notices when that is reset, and starts afresh."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self.env = unwrap(env)
        self.system, self.codec = self.env.system, self.env.codec
        self._started_at_reset, self._has_acted = -1, False
        self._passage = Passage(env)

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
        self._started_at_reset, self._has_acted = self.env.resets, False

    @contextmanager
    def behind(self, env: gym.Env[Any, Any]) -> Iterator[None]:
        """For a while, work through the wrappers of `env`, and not those that the policy was made over."""
        own, self._passage = self._passage, Passage(env)
        try:
            yield
        finally:
            self._passage = own

    def predict(
        self, observation: Floats, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        """The action for an observation, or for a batch of one."""
        starts_again = self._has_acted and episode_start is not None and np.any(episode_start)
        if self._started_at_reset != self.env.resets or starts_again:
            self.reset()
        self._has_acted = True
        entries = self._passage.observation(observation)
        batched = entries.ndim == 2 and len(entries) == 1
        action = self._passage.action(self.act(entries[0] if batched else entries))
        return (action[None] if batched else action), state


class BasePolicy(EpisodePolicy):
    """The base of a controller that works in kWh. Write `decide`, and `start` if it keeps any state.

    It has `env`, the environment without its wrappers, and `system`, the stations' fixed parameters. It supplies
    `predict` and `reset`, and notices by itself when the environment has been reset.
    """

    _terms: tuple[int, Terms] | None = None  # and the count of resets at which they were read

    @abstractmethod
    def decide(self, reading: Reading) -> Decision:
        """This slot's decisions."""

    def terms(self, reading: Reading) -> Terms:
        """Each station's prices and limits in this slot. `env.terms()` has those of the slots ahead."""
        return Terms(*present_terms(self._opening_terms(), reading))

    def _opening_terms(self) -> Terms:
        """The episode's table, as it was known when it was first asked for."""
        if self._terms is None or self._terms[0] != self.env.resets:
            self._terms = self.env.resets, self.env.terms()
        return self._terms[1]

    def read(self, observation: Floats) -> Reading:
        reading = self.codec.read(observation)
        if self.codec.by_station and self.system.chargers:  # a station knows more than their summary
            vars(reading).update(self.env.by_charger())
        return reading

    def act(self, observation: Floats) -> Floats:
        return self.write(self.decide(reading := self.read(observation)), reading)

    def write(self, decision: Decision, reading: Reading | None = None) -> Floats:
        """The action. In an auction, the reading tells which price is each station's true one."""
        if self.system.price_rule == AUCTION:
            decision = with_true_prices(self.system, reading or self.read(self.env.observe()), decision)
        if not isinstance(decision, Decision) or not vars(decision):
            return self.codec.write(*decision)
        more, chargers = decision._extras(), self.system.chargers
        if self.codec.by_station and chargers and "vehicle_kwh" in more:
            more["vehicle_kwh"] = self.system.station_sums(
                spread("vehicle_kwh", more["vehicle_kwh"], chargers)
            )
        return self.codec.write(*decision, **more)
