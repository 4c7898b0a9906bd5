"""What a batched environment steps: its simulator, or controls that stand before it."""

import copy
from typing import Any, Protocol, TypeVar

from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from evshare.arrays import Floats
from evshare.errors import EvshareError

Batched = TypeVar("Batched", bound=Any)


class Plant(Protocol):
    def observe(self) -> Floats: ...

    def step(self, actions: ArrayLike, batch: tuple[int, ...]) -> tuple[Floats, Floats, int]: ...


class Controlled(Plant, Protocol):
    def action_space(self) -> "Box[Any]": ...

    def observation_space(self) -> "Box[Any]": ...


def with_plant(env: Batched, plant: Controlled) -> Batched:
    """A copy of a batched environment that steps the same simulator through `plant`."""
    if env.plant is not env.simulator:
        raise EvshareError(
            "This batch is behind a control already. Wrap a plain one, with any other wrappers outside."
        )
    twin = copy.copy(env)
    twin.plant = plant
    return twin
