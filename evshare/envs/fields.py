"""Where each declared quantity lies in the vectors of the step. Spaces, names and `info` all follow from that.

`declare` returns a number that finds the quantity's first entry in compiled code: `vector[at[NUMBER] + member]`.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model.device import Device, device_classes
from evshare.data.model.quantity import Cost, Input, Quantity, Record, Setpoint, State

Groups = Mapping[str, Ints]  # by name, the station of each member, or SHARED; a scenario may lack a group
SHARED = -1


class Field(NamedTuple):
    name: str
    quantity: Any

    @property
    def per(self) -> str:
        return self.quantity.per

    @property
    def is_observed(self) -> bool:
        """For a state. Those of users' devices all are."""
        return self.quantity.scale is not None or self.per.startswith("own ")

    @property
    def key(self) -> str:
        """Its name in its vector. An action's entries have no unit."""
        is_action = isinstance(self.quantity, Setpoint)
        return self.quantity.entry or self.name.removesuffix("_kw") if is_action else self.name


BUILT_IN: list[Field] = []
PARAMETERS: list[str] = []


def declare(name: str, quantity: Quantity) -> int:
    """A quantity of a built-in device. Those of a kind lie in their vector in the order of these calls."""
    BUILT_IN.append(Field(name, quantity))
    return len(BUILT_IN) - 1


def parameters(*names: str) -> range:
    """New columns of `System.params`, which has a row for each station."""
    PARAMETERS.extend(names)
    return range(len(PARAMETERS) - len(names), len(PARAMETERS))


def fields_of(kind: type[Device]) -> list[Field]:
    """The quantities of a user's device, as a built-in one would declare them."""
    found, some = [], {"per": f"own {kind.kind()}", "padded": True}
    for name, quantity in kind.quantities.items():
        if isinstance(quantity, Input):  # the state holds its present value, so that it is observed
            found += [Field(name, State(**some))]  # type: ignore[arg-type]
        elif isinstance(quantity, Setpoint | State):
            found += [Field(name, replace(quantity, **some))]  # type: ignore[arg-type]
            recorded = [f"requested_{name}", name] if isinstance(quantity, Setpoint) else [name]
            found += [Field(each, Record()) for each in recorded]
        else:
            found += [Field(name, quantity)]
    return found


def known_fields(kind: type[Quantity]) -> list[Field]:
    """Those of every device that the program has defined."""
    own = [field for each in device_classes() for field in fields_of(each)]
    return [field for field in (*BUILT_IN, *own) if isinstance(field.quantity, kind)]


def per_slot(name: str) -> str:
    """What a `Decision` calls a setpoint."""
    return f"{name}h" if name.endswith("_kw") else name


class Layout:
    """Where some fields lie in their vector, for one scenario."""

    def __init__(self, fields: Iterable[Field], groups: Groups, first: int = 0) -> None:
        self.fields = [field for field in fields if field.per in groups]
        self.stations = {field.key: groups[field.per] for field in self.fields}  # whose each entry is
        self.slices, self.first, self.stop = {}, first, first
        for name, members in self.stations.items():
            self.slices[name] = slice(self.stop, self.stop + len(members))
            self.stop += len(members)

    @property
    def owners(self) -> Ints:
        """The station of each entry, or SHARED."""
        return np.concatenate([np.empty(0, int), *self.stations.values()])

    def cut(self, vectors: Floats) -> dict[str, Floats]:
        """By name, views of one vector or of a batch."""
        return {name: vectors[..., entries] for name, entries in self.slices.items()}

    def table(self, columns_of: Callable[[Field], tuple[Any, ...]]) -> Floats:
        """[entry, column], from three columns for each field that has members."""
        table = np.empty((self.stop, 3))
        for field in self.fields:
            if len(rows := table[self.slices[field.key]]):
                rows[:, 0], rows[:, 1], rows[:, 2] = columns_of(field)
        return table[self.first :]

    def names(self, stations: tuple[str, ...]) -> list[str]:
        """As "depot/need_kwh[4]". The number tells apart the entries that a station has in one field."""
        names = []
        for name, owners in self.stations.items():
            places = np.arange(len(owners)) - np.searchsorted(owners, owners)
            for owner, place in zip(owners.tolist(), places.tolist(), strict=True):
                prefix = "" if owner == SHARED else f"{stations[owner]}/"
                names.append(prefix + name + f"[{place}]" * bool(places.any()))
        return names


def offsets(*layouts: Layout) -> Ints:
    """By field number, where it starts in its vector. Unsigned, so that compiled code checks no sign."""
    starts = {
        (field.name, type(field.quantity)): layout.slices[field.key].start
        for layout in layouts
        for field in layout.fields
    }
    return np.array([starts.get((name, type(quantity)), 0) for name, quantity in BUILT_IN], np.uint32)


# A record starts with these.
REWARD, MEAN_SHED_RATIO, PROJECTED, TOTALS = range(4)
COMPONENTS = ("grid", "sharing", "battery", "shedding")  # every scenario has them, first and in this order
GRID_COST, SHARING_COST, WEAR_COST, SHEDDING_COST = (declare(name, Cost()) for name in COMPONENTS)

# An observation is HEADER shared entries, PER_STATION for each station, the observed states, and
# a flag for each demand charge.
BUY, SELL, DAY_SIN, DAY_COS, WEEK_SIN, WEEK_COS, PROGRESS, HEADER = range(8)
PV, DEMAND, FLEXIBLE, STORED, QUEUE, BUDGET, PER_STATION = range(7)

POSITION_KWH = declare("position_kwh", State())  # what a station's devices take, less what they give
IMPORTED_KWH = declare("imported_kwh", State())  # from its peers

# Observations and actions are float32, so a request may miss a bound by this share of the scale unnoticed.
ROUNDING = 1e-6
