"""A convex program with a separable objective, put together from blocks of variables and rows.

It is held as plain arrays. A modelling layer took longer to translate it than the solver to solve it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evshare.arrays import Flags, Floats, Ints

SURE = np.ones(1)  # the chances of a future that is known


class Place(NamedTuple):
    """What the members of a block stand for. `owner` gives the block its shape, and the rest broadcast to it.

    A warm start finds a member's last value by its owner and slot, and scales it by its `slots`.
    """

    owner: Ints  # a number for a station, a link or a pool of vehicles
    slot: Any = 0  # at which its step starts
    slots: Any = 1  # of that step; 1 for a level, which does not grow with its step
    size_kwh: Any = np.inf  # of a usual value, where the bounds are far wider
    shared: Any = False  # whether it is decided now, and so the same in every future

    def only(self, members: Any) -> "Place":
        return Place._make(np.broadcast_to(part, self.owner.shape)[members] for part in self)


class Arrays(NamedTuple):
    """Σ factor × x[column] equals `right` in each row that is `equal`, and stays below it in the others."""

    low: Floats  # [future, variable]
    high: Floats
    cost: Floats
    square: Floats  # [variable]
    right: Floats  # [future, row]
    equal: Flags  # [row]
    row: Ints  # [term]
    column: Ints
    factor: Floats


class Output(NamedTuple):
    """A part of one of a trajectory's arrays: array[where] += factor × x[variables], in kWh per step."""

    variables: Ints
    factor: ArrayLike
    where: Any  # an index into [step, member]


class Solution(NamedTuple):
    objective: float
    values: Floats  # [future, what `variables` returned]
    prices: Floats  # [future, what `rows` returned]: what a unit less of the right side would cost there


class Model:
    """Minimises the mean of Σ cost × x + square × x² over futures that have these `chances`.

    Every variable is in kWh, and has finite bounds. Bounds, costs and right sides may have a first axis of futures;
    factors may not. Solvers see energies over `unit_kwh` and prices over `unit_price`, so tolerances have no unit.
    """

    def __init__(
        self, unit_kwh: float, unit_price: float, chances: Floats = SURE, is_fresh: bool = True
    ) -> None:
        self.unit_kwh, self.unit_price, self.chances = unit_kwh, unit_price, chances
        self.is_fresh = is_fresh  # whether a warm start is far off
        self.variable_places: list[Place] = []
        self.row_places: list[Place] = []
        self.outputs: dict[str, list[Output]] = {}  # by the name of a trajectory's array
        self._columns: list[Floats] = []  # low, high, cost, square
        self._rows: list[Floats] = []  # right side, whether it is an equation
        self._terms: list[Floats] = []  # row, variable, factor
        self._costs: list[tuple[Ints, Any]] = []
        self._lifted: list[Ints] = []

    def variables(
        self, at: Place, low: ArrayLike, high: ArrayLike, cost: ArrayLike = 0.0, square: ArrayLike = 0.0
    ) -> Ints:
        self.variable_places.append(at)
        return self._append(self._columns, at, low, high, cost, square)

    def rows(self, at: Place, right: ArrayLike, equal: bool = True) -> Ints:
        """New constraints: the terms that `add` gives each one equal `right`, or else stay below it."""
        self.row_places.append(at)
        return self._append(self._rows, at, right, equal)

    def add(self, rows: Ints, variables: Ints, factor: ArrayLike = 1.0) -> None:
        shape = np.broadcast(rows, variables, factor).shape
        self._terms.append(stacked(shape, rows, variables, factor).reshape(3, -1))

    def add_cost(self, variables: Ints, cost: ArrayLike) -> None:
        """A further cost on variables that exist, each of which it names once."""
        self._costs.append((variables, cost))

    def lift(self, variables: Ints) -> None:
        """Drops upper bounds that rows imply. Only the interior-point solver can take such a model."""
        self._lifted.append(variables)

    def output(self, name: str, variables: Ints, factor: ArrayLike = 1.0, where: Any = ...) -> None:
        """Say what some variables stand for. Solvers do not read this; a user's constraints do."""
        self.outputs.setdefault(name, []).append(Output(variables, factor, where))

    def arrays(self) -> Arrays:
        low, high, cost = np.concatenate([block[:3] for block in self._columns], axis=2)
        square = np.concatenate([block[3, 0] for block in self._columns])
        for variables, more in self._costs:
            cost[:, variables] += more
        for variables in self._lifted:
            high[:, variables] = np.inf
        right, equal = np.concatenate(self._rows, axis=2)
        row, column, factor = np.concatenate(self._terms, axis=1)
        return Arrays(
            low, high, cost, square, right, equal[0] > 0, row.astype(int), column.astype(int), factor
        )

    def _append(self, blocks: list[Floats], at: Place, *parts: ArrayLike) -> Ints:
        first, futures, owner = sum(each.shape[2] for each in blocks), len(self.chances), at.owner
        blocks.append(stacked((futures, *owner.shape), *parts).reshape(len(parts), futures, owner.size))
        return np.arange(first, first + owner.size).reshape(owner.shape)


Solver = Callable[[Model], Solution]


def stacked(shape: tuple[int, ...], *parts: Any) -> Floats:
    """The parts, broadcast to a shape, along a new first axis."""
    block = np.empty((len(parts), *shape))
    for k, part in enumerate(parts):
        block[k] = part
    return block


def joined(places: list[Place]) -> Place:
    """Of all blocks, end to end."""
    return Place(*np.hstack([stacked(at.owner.shape, *at).reshape(len(at), -1) for at in places]))
