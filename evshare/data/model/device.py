"""The base of a user's own device."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import numpy as np

from evshare.data.model import limits
from evshare.data.model.checked import HasSeries, blaming, check_same_length
from evshare.data.model.declared import Series
from evshare.data.model.quantity import Amount, Input, Quantity, Setpoint, State
from evshare.errors import EvshareError, check_number, suggest

Kind = TypeVar("Kind", bound=Quantity)


@dataclass_transform(kw_only_default=True, frozen_default=True, eq_default=False)
@dataclass(frozen=True, eq=False)
class Device(HasSeries):
    """Something of your own that takes power from a station, or feeds it. List it in `Station(devices=...)`.

    A subclass becomes a frozen dataclass with keyword fields, with no decorator. Its annotated attributes are its
    settings: numbers, flags or text. Its other attributes declare one `Setpoint`, and any number of `Input`, `State`,
    `Record` and `Cost`.

    The methods are given `now`, which has each input, each state as the slot begins, and `hours`, the slot's length.
    These are arrays, with a value for each environment of a batch or each step of a plan, so use NumPy and no `if`.
    A method must depend on nothing else but the settings.
    """

    quantities: ClassVar[Mapping[str, Quantity]] = {}

    def limits(self, now: Any) -> tuple[Any, Any]:
        """The least and the most kW that the device can take in this slot. Zero must lie between them.

        A request is cut to these, and to the setpoint's own range.
        """
        return -np.inf, np.inf

    def step(self, now: Any) -> Mapping[str, Any]:
        """Each state after the slot, each record and each cost, by name.

        `now` also has the setpoint, as it was carried out. A full connection may have cut it towards zero.
        """
        raise EvshareError(f"{self.kind()} needs a method step(self, now) that returns its states and costs.")

    def default(self, now: Any) -> Any:
        """The kW that it asks for under a policy that does not plan for it, as a thermostat would."""
        return 0.0

    def plan(self, now: Any, program: Any) -> Mapping[str, Any]:
        """As `step`, for the planners' linear program. A device whose `step` is linear needs none.

        The setpoint and the states in `now` are expressions, which can be added, and multiplied by numbers and
        inputs. `program.variable(low, high)` makes another, and `program.require(a <= b)` adds a constraint. The
        declared ranges hold by themselves. `now.hours` can span several slots.
        """
        return self.step(now)

    def check(self) -> None:
        """Raise `EvshareError` if the settings make no sense."""

    def __init_subclass__(cls) -> None:
        own = {name: each for name, each in vars(cls).items() if isinstance(each, Quantity)}
        cls.quantities, annotations = {**cls.quantities, **own}, inspect.get_annotations(cls)
        for name, each in own.items():
            annotations.pop(name, None)
            if isinstance(each, Input):
                annotations[name] = Series
                setattr(cls, name, field(default=each.default, repr=False))
        cls.__annotations__ = annotations
        dataclass(frozen=True, eq=False, kw_only=True)(cls)

    def __post_init__(self, _placed: tuple[int, float] | None) -> None:
        self._set("_placed", _placed)
        with blaming(self.kind()):
            for each in fields(self):
                if each.name in self.input_keys():
                    self._series(each.name, -limits.POWER_KW, limits.POWER_KW)
                elif each.type in (float, "float"):
                    self._number(each.name, -np.inf)
            check_same_length(self.series())
            self._check_quantities()
            self.check()

    def _check_quantities(self) -> None:
        if len(setpoints := self.declared(Setpoint)) != 1 or not self.setpoint().endswith("_kw"):
            raise EvshareError(
                f"declare one Setpoint, with a name that ends in _kw; it has {', '.join(setpoints) or 'none'}. "
                "Something with two powers is two devices."
            )
        for name in self.quantities:
            if not name.isidentifier() or name[0] == "_":
                raise EvshareError(f"{name!r} must be a name in Python, and not start with an underscore.")
        for name, setpoint in setpoints.items():
            self._check_amount(name, setpoint, "high", 0, limits.POWER_KW)
            self._check_amount(name, setpoint, "low", -limits.POWER_KW, 0)
        for name, state in self.declared(State).items():
            low = self._check_amount(name, state, "low", -limits.POWER_KW, limits.POWER_KW)
            high = self._check_amount(name, state, "high", low, limits.POWER_KW)
            self._check_amount(name, state, "initial", low, high)
        for name in (*self.declared(State), *self.input_keys()):
            check_number(f"the scale of {name}", self.scale(name), 1 / limits.POWER_KW)

    def _check_amount(self, name: str, quantity: Quantity, key: str, low: float, high: float) -> float:
        amount = getattr(quantity, key)
        origin = f", which is {amount}," if isinstance(amount, str) else ""
        return check_number(f"the {key} of {name}{origin}", self.amount(amount), low, high)

    def amount(self, amount: Amount | None) -> Any:
        """The number that a declaration stands for."""
        if isinstance(amount, str) and not hasattr(self, amount):
            known = [each.name for each in fields(self)]
            raise EvshareError(
                f"a declaration names {amount!r}, which is no setting. {suggest(amount, known)}"
            )
        return getattr(self, amount) if isinstance(amount, str) else amount

    def scale(self, name: str) -> float:
        """By which an input or a state is observed."""
        quantity: Any = self.quantities[name]
        if quantity.scale is None:
            return max(abs(self.amount(quantity.low)), abs(self.amount(quantity.high))) or 1.0
        return self.amount(quantity.scale)

    def without_inputs(self) -> Self:
        """A copy that any policy may know."""
        blind = copy.copy(self)
        for key in self.input_keys():
            blind._set(key, None)
        return blind

    @classmethod
    def kind(cls) -> str:
        """The name by which files know the class."""
        return cls.__name__

    @classmethod
    def declared(cls, kind: type[Kind]) -> dict[str, Kind]:
        return {name: each for name, each in cls.quantities.items() if isinstance(each, kind)}

    @classmethod
    def input_keys(cls) -> tuple[str, ...]:
        return tuple(cls.declared(Input))

    @classmethod
    def setpoint(cls) -> str:
        return next(iter(cls.declared(Setpoint)))


def device_classes() -> list[type[Device]]:
    """Those that the program has defined so far."""
    found = Device.__subclasses__()
    for each in found:
        found += each.__subclasses__()
    return found


def device_class(kind: str) -> type[Device]:
    """The latest class of that name. A file never imports code, so the program must have done so."""
    known = {each.kind(): each for each in device_classes()}
    if kind not in known:
        raise EvshareError(
            f"There is no device of kind {kind!r}. Import the module that defines it first; on the command line, "
            f"pass --import with its name or file. {suggest(kind, known) if known else ''}".rstrip()
        )
    return known[kind]
