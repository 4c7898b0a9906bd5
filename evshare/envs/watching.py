"""Lets the evaluator see what environments do, beneath any wrapper and in any copy."""

from contextvars import ContextVar
from typing import Any, Self

from evshare.arrays import Floats

# Kept outside the environments, so that a copy of one is watched too, and copies no watcher.
WATCHERS: ContextVar[tuple["Watcher", ...]] = ContextVar("watchers", default=())
IN_ANY_THREAD: list["Watcher"] = []  # a step asks this first, as that is quicker


class Watcher:
    """Inside a `with` block, hears from every `EVShareEnv` that this thread uses."""

    def __enter__(self) -> Self:
        self._token = WATCHERS.set((*WATCHERS.get(), self))
        IN_ANY_THREAD.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        IN_ANY_THREAD.remove(self)
        WATCHERS.reset(self._token)

    def opening_kwh(self, env: Any, asked_kwh: Floats, initial_kwh: Floats) -> Floats:
        """What the batteries start an episode with, as [1, station], given what `reset` asks for and the scenario's."""
        return asked_kwh

    def on_reset(self, env: Any) -> None:
        """An episode has begun."""

    def on_action(self, env: Any, action: Any) -> None:
        """In a rollout, the policy has chosen. Wrappers may yet change its action."""

    def on_step(self, env: Any, record: Floats) -> None:
        """A slot was played. The arrays of its `info` are views of `record`."""

    def on_future(self, env: Any) -> None:
        """The episode was read in advance."""
