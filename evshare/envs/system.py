"""The fixed parameters of a community, as arrays that compiled code can read. It holds no series."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.data import Scenario, Station

# Columns of `System.params`. Energies are kWh, and the two battery rates are kWh per slot.
MIN_KWH, MAX_KWH, INITIAL_KWH, CHARGE_KWH, DISCHARGE_KWH, ETA_CHARGE, ETA_DISCHARGE, WEAR, ALPHA, BETA = (
    range(10)
)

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


@dataclass(frozen=True, eq=False)
class System:
    """What a policy may know in advance."""

    names: tuple[str, ...]
    params: Floats  # [station, column]
    network: Network  # has no links where sharing is off
    slot_hours: float
    episode_slots: int
    price_range: tuple[float, float] | None  # declared lowest sell price and highest buy price

    @classmethod
    def of(cls, scenario: Scenario, linked: bool = True) -> "System":
        hours, links = scenario.slot_hours, scenario.links if linked else ()
        index = {name: i for i, name in enumerate(scenario.names)}
        network = Network.build(
            len(index),
            np.array([(index[link.first], index[link.second]) for link in links]),
            np.array([link.limit_kw * hours for link in links]),
        )
        params = np.array([_parameters(station, hours) for station in scenario.stations], dtype=float)
        prices, sell = scenario.tariff.price_range, scenario.tariff.sell
        if prices and isinstance(sell, float):
            prices = (min(prices[0], sell), prices[1])  # a range of buy prices alone would overflow batteries
        return cls(scenario.names, params, network, hours, scenario.episode_slots, prices)

    @property
    def stations(self) -> int:
        return len(self.names)

    @property
    def links(self) -> int:
        return len(self.network.ends)

    @property
    def slots_per_day(self) -> float:
        return 24 / self.slot_hours

    @property
    def has_battery(self) -> np.ndarray:
        return self.params[:, MAX_KWH] > self.params[:, MIN_KWH]


def _parameters(station: Station, slot_hours: float) -> list[float | None]:
    shedding = [station.shed_cost / slot_hours, station.shed_limit]
    if (battery := station.battery) is None:
        return [0, 0, 0, 0, 0, 1, 1, 0, *shedding]
    return [
        battery.min_kwh,
        battery.max_kwh,
        battery.initial_kwh,
        battery.charge_kw * slot_hours,
        battery.discharge_kw * slot_hours,
        battery.charge_efficiency,
        battery.discharge_efficiency,
        battery.wear_cost,
        *shedding,
    ]
