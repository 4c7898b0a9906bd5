"""The lines of a radial network, and the tree that they form."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib.resources import files
from numbers import Real
from typing import Any

import numpy as np

from evshare.arrays import Flags, Floats, Ints, frozen
from evshare.data.model import limits
from evshare.data.model.checked import Immutable
from evshare.errors import EvshareError

BUILT_IN_KV = {"ieee33": 12.66}  # the feeder of Baran and Wu (1989)


def bus_name(bus: object) -> str:
    """Bus 18 is the same as "18" and 18.0."""
    return str(int(bus)) if isinstance(bus, Real) and float(bus).is_integer() else str(bus).strip()  # type: ignore[call-overload]


@dataclass(frozen=True, eq=False)
class Lines(Immutable):
    """One value for each line. It runs away from the root, and its load is at its far end, `to_bus`.

    `buses` lists the root and then each line's far end, so line k feeds bus k + 1. An infinite rating is none.
    """

    from_bus: Sequence[str]
    to_bus: Sequence[str]
    r_ohm: Floats
    x_ohm: Floats
    load_kw: Floats
    load_kvar: Floats
    rating_kw: Floats
    notes: Sequence[str] = field(default=(), compare=False)  # what was done to them on their way in

    def __post_init__(self) -> None:
        limits.check_limit("buses", len(self.to_bus) + 1, limits.BUSES, "Merge buses that have no station.")
        for key in ("from_bus", "to_bus"):
            self._set(key, tuple(map(bus_name, getattr(self, key))))
        for key in ("r_ohm", "x_ohm", "load_kw", "load_kvar", "rating_kw"):
            self._set(key, frozen(np.array(getattr(self, key), float)))
        self._set("notes", tuple(self.notes))
        if len(set(self.to_bus)) < len(self.to_bus) or len(set(self.from_bus) - set(self.to_bus)) != 1:
            raise EvshareError("the lines do not form a tree.")

    @classmethod
    def of(cls, given: Any) -> "Lines":
        """From a built-in name, the path of a table, or rows."""
        if isinstance(given, Lines):
            return given
        if isinstance(given, str) and given in BUILT_IN_KV:
            given = files(__package__).joinpath(f"{given}.csv")
        rows: Sequence[Mapping[str, Any]] = given
        if not isinstance(given, list | tuple):
            with open(given) as file:
                rows = list(csv.DictReader(file))
        needed = ([row[key] for row in rows] for key in ("from", "to", "r_ohm", "x_ohm"))
        others = {"load_kw": 0.0, "load_kvar": 0.0, "rating_kw": np.inf}
        return cls(*needed, *([row.get(key, default) for row in rows] for key, default in others.items()))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.to_bus)

    @cached_property
    def buses(self) -> tuple[str, ...]:
        return (*set(self.from_bus) - set(self.to_bus), *self.to_bus)

    @cached_property
    def numbers(self) -> dict[str, int]:
        """Each bus's place in `buses`."""
        return {bus: j for j, bus in enumerate(self.buses)}

    @cached_property
    def near_ends(self) -> Ints:
        """For each line, the number of the bus that it starts at."""
        return np.array([self.numbers[bus] for bus in self.from_bus])

    def feeding(self, buses: Ints) -> Flags:
        """[line, member]: whether the line lies between the root and that member of `buses`."""
        found, members, at = np.zeros((len(self), len(buses)), bool), np.arange(len(buses)), np.array(buses)
        while len(members := members[at[members] > 0]):
            found[at[members] - 1, members] = True
            at[members] = self.near_ends[at[members] - 1]
        return found

    @cached_property
    def trunks(self) -> Ints:
        """For each bus, the line by which its path leaves the root; −1 for the root."""
        ancestors = np.append(0, np.where(self.near_ends > 0, self.near_ends, 1 + np.arange(len(self))))
        for _ in range(len(ancestors).bit_length()):
            ancestors = ancestors[ancestors]
        return ancestors - 1
