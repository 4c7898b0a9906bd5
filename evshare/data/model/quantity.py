"""The five kinds of quantity that a device declares, whether it is built in or a user's own.

The spaces, a `Reading`, a `Decision`, `info`, trajectories and saved runs all follow from these declarations.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, MISSING, dataclass, field
from typing import Any

Amount = float | str | Callable[..., Any]
"""A number, or the name of one of the device's fields. Built-in devices give a function of the `System`."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """It has one entry for each member of the group that `per` names: each station, each charger, and so on.

    Where the group is only some of the stations, `padded` gives a controller a value for every station all the same.
    """

    _: KW_ONLY
    per: str = field(default="station", repr=False)
    padded: bool = field(default=False, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Input(Quantity):
    """What a slot brings, such as a demand for heat. The device takes it as a number, or as a series of slots' means.

    Args:
        scale: A usual size. The present value is observed as asinh(x / scale) / 2.
        default: The value where none is given.
    """

    scale: Amount = 1.0
    default: Any = field(default_factory=lambda: MISSING)


@dataclass(frozen=True, eq=False, kw_only=True)
class Setpoint(Quantity):
    """What the action sets: the power that the device takes from its station. Its name ends in `_kw`.

    Args:
        high: What an entry of 1 asks for.
        low: What an entry of −1 asks for. It is 0 or less, and a device that feeds its station has less.
    """

    high: Amount
    low: Amount = 0.0
    entry: str = field(default="", repr=False)  # its name in the action, if not its own without the unit
    rounds_down: bool = field(default=False, repr=False)  # rounding up to float32 would break a promise


@dataclass(frozen=True, eq=False, kw_only=True)
class State(Quantity):
    """What lasts from slot to slot, such as the heat in a tank.

    Args:
        high: The most that it can be.
        low: The least.
        initial: Its value when an episode begins.
        scale: A usual size; by default the larger bound. It is observed as asinh(x / scale) / 2.
    """

    high: Amount | None = None
    low: Amount = 0.0
    initial: Amount = 0.0
    scale: Amount | None = None  # a built-in device's state is observed only if it has one
    logarithmic: bool = field(default=True, repr=False)  # or else it is observed as x / (x + scale)


@dataclass(frozen=True, eq=False)
class Record(Quantity):
    """What a slot did, for `info` and trajectories. Setpoints and states of a user's device are recorded anyway."""


@dataclass(frozen=True, eq=False)
class Cost(Quantity):
    """What the device adds to its station's cost in a slot, apart from its energy. It is a row of `station_costs`."""
