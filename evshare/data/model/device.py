"""The base of a user's own device."""

from dataclasses import MISSING, dataclass, field, fields
from typing import Any, dataclass_transform

import numpy as np

from evshare.data.model import limits
from evshare.data.model.checked import HasSeries, check_same_length
from evshare.errors import EvshareError, suggest


def Input(meaning: str = "", *, default: Any = MISSING, scale: Any = None) -> Any:
    """A field that takes a number, or one value for each slot."""
    return field(default=default, repr=False, metadata={"input": (meaning, scale)})


@dataclass_transform(kw_only_default=True, frozen_default=True, eq_default=False)
@dataclass(frozen=True, eq=False)
class Device(HasSeries):
    """A subclass is a frozen dataclass with keyword fields. They are numbers, flags, text, or `Input` series."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, kw_only=True)(cls)

    def __post_init__(self, _placed: tuple[int, float] | None) -> None:
        self._set("_placed", _placed)
        try:
            for each in fields(self):
                if each.name in self.input_keys():
                    self._series(each.name, -limits.POWER_KW, limits.POWER_KW)
                elif each.type in (float, "float"):
                    self._number(each.name, -np.inf)
            check_same_length(self.series())
        except EvshareError as error:
            raise EvshareError(f"{self.kind()}: {error}") from None

    @classmethod
    def kind(cls) -> str:
        """The name by which files know the class."""
        return cls.__name__

    @classmethod
    def input_keys(cls) -> tuple[str, ...]:
        return tuple(each.name for each in fields(cls) if "input" in each.metadata)


def device_class(kind: str) -> type[Device]:
    """The latest class of that name. A file never imports code, so the program must have done so."""
    known, waiting = {}, Device.__subclasses__()
    for each in waiting:
        known[each.kind()] = each
        waiting += each.__subclasses__()
    if kind not in known:
        raise EvshareError(
            f"There is no device of kind {kind!r}. Import the module that defines it first; on the command line, "
            f"pass --import with its name or file. {suggest(kind, known) if known else ''}".rstrip()
        )
    return known[kind]
