"""The links between stations, as arrays that compiled code can read."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled

DUST_KWH = 1e-10  # less than this is rounding error

# Columns of `Network.arcs`. An arc is a link as one of its ends sees it: that station imports
# SIGN × flow[LINK] from PEER, and MIRROR is the arc of the other end.
PEER, LINK, SIGN, MIRROR = range(4)


class Network(NamedTuple):
    """The links. Station i owns the arcs from `starts[i]` up to `starts[i + 1]`."""

    ends: Ints  # [link, 2]; a positive flow goes to the first
    limit_kwh: Floats
    starts: Ints
    arcs: Ints

    @classmethod
    def build(cls, stations: int, ends: Ints, limit_kwh: Floats) -> "Network":
        ends = np.array(ends, dtype=np.int64).reshape(-1, 2)
        owner = ends.ravel()  # link k has the half-links 2k and 2k + 1
        half = np.argsort(owner, kind="stable")
        arcs = np.column_stack([owner[half ^ 1], half // 2, 1 - 2 * (half % 2), np.argsort(half)[half ^ 1]])
        starts = np.searchsorted(owner[half], np.arange(stations + 1))
        return cls(ends, np.array(limit_kwh, dtype=float), starts, arcs)

    @property
    def stations(self) -> int:
        return len(self.starts) - 1

    @property
    def owners(self) -> Ints:
        """The station that owns each arc."""
        return np.repeat(np.arange(self.stations), np.diff(self.starts))

    @property
    def capacity_kwh(self) -> Floats:
        """The most that each station's links carry in a slot."""
        return np.bincount(self.ends.ravel(), np.repeat(self.limit_kwh, 2), self.stations).astype(float)

    def arcs_of(self, i: int) -> Ints:
        return self.arcs[self.starts[i] : self.starts[i + 1]]

    def imports(self, flow: Floats) -> Floats:
        """What each station takes from its peers, for flows given as [slot, link]."""
        return _imports(self.ends, self.stations, np.ascontiguousarray(flow, float))


@compiled
def _imports(ends: Ints, stations: int, flow: Floats) -> Floats:
    imports = np.zeros((len(flow), stations))
    for t in range(len(flow)):
        for link in range(len(ends)):
            imports[t, ends[link, 0]] += flow[t, link]
            imports[t, ends[link, 1]] -= flow[t, link]
    return imports
