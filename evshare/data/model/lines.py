"""The lines of a radial network, and the tree that they form."""

import os
from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from evshare.arrays import Flags, Floats, Ints, frozen
from evshare.data.model import limits
from evshare.data.model.checked import Immutable, blaming
from evshare.data.model.declared import FORMAT_4
from evshare.data.model.line_table import NUMBERS, bus_name, line_columns
from evshare.data.model.tree import walk
from evshare.errors import EvshareError, check_number

NEGLIGIBLE = 1e-7  # of all impedance: a line with less would drown the power flow in rounding


@dataclass(frozen=True, eq=False)
class Lines(Immutable):
    """One value for each line. It runs away from the root, and its load and its shunt are at its far end, `to_bus`.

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
    shunt_kw: Floats | None = field(default=None, metadata=FORMAT_4)  # drawn at 1 per unit, and as v²
    shunt_kvar: Floats | None = field(default=None, metadata=FORMAT_4)
    ratio: Floats | None = field(default=None, metadata=FORMAT_4)  # of an ideal transformer at the near end
    rows: InitVar[Sequence[int] | None] = None  # their numbers in a file, for messages

    def __post_init__(self, rows: Sequence[int] | None) -> None:
        limits.check_buses(len(self))
        for key in ("from_bus", "to_bus"):
            self._set(key, tuple(map(bus_name, getattr(self, key))))
        self._set("notes", tuple(self.notes))

        def place(k: int) -> str:
            return f"row {rows[k] if rows else k + 1} (bus {self.from_bus[k]} to {self.to_bus[k]})"

        for key, (_, low, high) in NUMBERS.items():
            if getattr(self, key) is not None:
                self._set(key, values := frozen(np.array(getattr(self, key), float)))
                is_good = (values >= low) & (values <= high) | (values == np.inf) & (key == "rating_kw")
                for k in np.flatnonzero(~is_good).tolist():
                    check_number(f"{place(k)}: {key}", values[k].item(), low, high)
        for k in np.flatnonzero(self.rating_kw == 0).tolist():
            raise EvshareError(f"{place(k)}: rating_kw is 0. For a line with no rating, leave it blank.")

        fed = set(self.to_bus)
        root = next((bus for bus in self.from_bus if bus not in fed), self.from_bus[0])
        steps = walk(list(zip(self.from_bus, self.to_bus, strict=True)), root, place)
        for k in sorted(set(range(len(self))) - set(steps)):
            raise EvshareError(
                f"{place(k)} is on an island: no line joins it to bus {root}, which is taken as the root. Add the "
                "missing line, or correct a bus's name."
            )
        for k in (k for k, (near, _) in steps.items() if near != self.from_bus[k]):
            raise EvshareError(
                f"{place(k)} runs towards bus {root}, which is taken as the root. Swap its from and to: each line runs "
                "away from the root, and its load is at its far end."
            )
        self._set("_outwards", list(steps))

    @classmethod
    def of(cls, given: Any) -> "Lines":
        """From anything that `Feeder` takes as its `lines`."""
        if isinstance(given, Lines):
            return given
        source = given.get("file") if isinstance(given, dict) else given
        with blaming(source if isinstance(source, str | os.PathLike) else "lines"):
            return cls(**line_columns(given))

    def __len__(self) -> int:
        return len(self.to_bus)

    @property
    def outwards(self) -> list[int]:
        """The lines in an order in which each follows the one that feeds it."""
        return vars(self)["_outwards"]

    @cached_property
    def buses(self) -> tuple[str, ...]:
        return (self.from_bus[self.outwards[0]], *self.to_bus)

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
    def gains(self) -> Floats:
        """For each bus, the product of the ratios on its path."""
        found = np.ones(len(self) + 1)
        if self.ratio is not None:
            for k in self.outwards:
                found[k + 1] = found[self.near_ends[k]] * self.ratio[k]
        return found

    @cached_property
    def nodes(self) -> Ints:
        """For each bus, the one nearest the root to which lines with no impedance join it; most are their own."""
        z_ohm, found = np.hypot(self.r_ohm, self.x_ohm), np.arange(len(self) + 1)
        is_short = z_ohm <= NEGLIGIBLE * z_ohm.sum()
        for k in filter(is_short.__getitem__, self.outwards):
            found[k + 1] = found[self.near_ends[k]]
        return found

    @cached_property
    def trunks(self) -> Ints:
        """For each bus, the first line with an impedance on its path from the root; −1 where there is none."""
        found = np.full(len(self) + 1, -1)
        for k in filter(lambda k: self.nodes[k + 1], self.outwards):
            found[k + 1] = found[near] if self.nodes[near := self.near_ends[k]] else k
        return found
