"""The shared grid as linear rows on the stations' meters n. Every kind of limit takes this one form:

excess of a limit = the largest, over its rows, of 0 and  Σ_i weight_i n_i − room
"""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints

IMPORT, EXPORT = 1, -1
SIDE_NAMES = {IMPORT: "import", EXPORT: "export"}


class GridRows(NamedTuple):
    """What does not change with time. A limit's rows lie together, and a scenario without any has empty arrays.

    | Field | Shape | Meaning |
    |---|---|---|
    | `names` | [limit] | those of the scenario's limits; then "feeder", for its voltages; then its rated lines |
    | `excess_costs` | [limit] | per kWh |
    | `limit` | [row] | the limit that a row belongs to |
    | `side` | [row] | 1 if it bounds imports, and −1 if exports |
    | `bus` | [row] | the place in `feeder.lines.buses` of the bus whose voltage it keeps, or else −1 |
    | `weights` | [row, station] | from 0 to 1, times the side |
    """

    names: tuple[str, ...]
    excess_costs: Floats
    limit: Ints
    side: Ints
    bus: Ints
    weights: Floats

    @classmethod
    def none(cls, stations: int) -> "GridRows":
        empty = np.empty(0, int)
        return cls((), np.empty(0), empty, empty, empty, np.empty((0, stations)))

    @property
    def rows(self) -> int:
        return len(self.limit)

    def only(self, rows: Ints) -> "GridRows":
        """Some rows, in order. The limits keep their numbers."""
        return GridRows._make([*self[:2], *(each[rows] for each in self[2:])])

    def joined(self, other: "GridRows") -> "GridRows":
        other = other._replace(limit=other.limit + len(self.names))
        arrays = (np.concatenate(pair) for pair in zip(self[1:], other[1:], strict=True))
        return GridRows._make([self.names + other.names, *arrays])

    def by_limit(self, by_row: Floats, least: float = 0.0) -> Floats:
        """[..., limit]: the largest of each limit's rows, and at least `least`."""
        found = np.full((*by_row.shape[:-1], len(self.names)), least)
        limits, firsts = np.unique(self.limit, return_index=True)
        found[..., limits] = np.maximum(np.maximum.reduceat(by_row, firsts, axis=-1), least)
        return found

    def excess(self, meters: Floats, room: Floats) -> Floats:
        """[..., limit], from [..., station] and [..., row] in one unit."""
        return self.by_limit(meters @ self.weights.T - room)

    def unpaid(self, over: Floats, held: Ints) -> Floats:
        """[..., row]: how far each row's load, less its room, passes the excess that the `held` rows show."""
        return over - self.only(held).by_limit(over[..., held])[..., self.limit]

    def surcharges(self, side: int) -> Floats:
        """[station]: the most that one more kWh on that side of its meter can add to the cost of excess."""
        return self.excess_costs @ self.by_limit(side * self.weights.T).T
