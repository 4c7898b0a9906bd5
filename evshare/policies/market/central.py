"""Clears the market exactly and centrally, link limits included."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.envs.network import LINK, PEER, SIGN, Network
from evshare.envs.quantities import Reading
from evshare.envs.routing import max_flow, route, trade_directly
from evshare.policies.base import Decision
from evshare.policies.market.curves import clearing_price, decide_at, demand_at

Bidder = Callable[[Reading], Floats]
"""From the stations' readings to their curves. Row i of the answer depends on station i's row alone."""

# Rows of a market's outcome, which has a column for each station.
BATTERY_KWH, SHED_RATIO, PRICE, OUTCOME_ROWS = range(4)
ABSENT = (0.0, 0.0, np.nan)  # the column of a station that takes no part


class Clearing(NamedTuple):
    outcome: Floats
    flow_kwh: Floats

    @property
    def decision(self) -> Decision:
        return Decision(self.outcome[BATTERY_KWH], self.outcome[SHED_RATIO], self.flow_kwh)


class Market(Protocol):
    def resize(self, station_kwh: float) -> None:
        """Fit the defaults to stations that move this much in a slot."""

    def start(self, episode: int) -> None: ...

    def clear(self, bidder: Bidder, reading: Reading) -> Clearing: ...

    def diagnostics(self) -> dict[str, float]: ...

    def close(self) -> None: ...


class CentralMarket:
    """Sees every station's curve. It keeps nothing between slots."""

    def __init__(self, network: Network) -> None:
        self.network = network

    def resize(self, station_kwh: float) -> None:
        pass

    def start(self, episode: int) -> None:
        pass

    def clear(self, bidder: Bidder, reading: Reading) -> Clearing:
        return Clearing(*clear_centrally(*self.network, bidder(reading), reading.buy, reading.sell))

    def diagnostics(self) -> dict[str, float]:
        return {}

    def close(self) -> None:
        pass


@compiled
def clear_centrally(
    ends: Ints, limit_kwh: Floats, starts: Ints, arcs: Ints, curves: Floats, buy: float, sell: float
) -> tuple[Floats, Floats]:
    """The outcome and flows that minimise the stations' summed objective.

    This is the decomposition algorithm for a separable convex cost on a network. Clear a group at one
    price. If the links cannot carry the trades, the links of a minimum cut are full at the optimum too:
    fix them, and clear the two sides apart.
    """
    network, n = Network(ends, limit_kwh, starts, arcs), len(curves)
    outcome, flow = np.empty((OUTCOME_ROWS, n)), np.zeros(len(ends))
    order, inside = np.arange(n), np.zeros(n, np.bool_)
    position, need, fixed_imports = np.empty(n), np.empty(n), np.zeros(n)
    groups = [(0, n)] if len(ends) else [(i, i + 1) for i in range(n)]
    while groups:
        first, stop = groups.pop()
        members, supply = order[first:stop], 0.0
        for i in members:
            supply += fixed_imports[i]
        price, share = clearing_price(curves, order, first, stop, supply, 0.0, sell, buy)
        for i in members:
            outcome[BATTERY_KWH, i], outcome[SHED_RATIO, i] = decide_at(curves, i, price, share)
            outcome[PRICE, i], position[i] = price, demand_at(curves, i, price, share)
        if len(members) == 1:
            continue
        _needs(members, position, fixed_imports, need)
        for i in members:
            inside[i] = True
            for arc in range(starts[i], starts[i + 1]):
                flow[arcs[arc, LINK]] = 0.0
        if not trade_directly(network, members, inside, need, flow):
            cheap = max_flow(network, members, inside, need, flow)
            middle = first
            for k in range(first, stop):
                i = order[k]
                if not cheap[i]:
                    continue
                order[middle], order[k] = i, order[middle]
                middle += 1
                for arc in range(starts[i], starts[i + 1]):
                    if inside[arcs[arc, PEER]] and not cheap[arcs[arc, PEER]]:
                        kwh = arcs[arc, SIGN] * flow[arcs[arc, LINK]]
                        fixed_imports[i] += kwh
                        fixed_imports[arcs[arc, PEER]] -= kwh
            if first < middle < stop:
                groups.append((first, middle))
                groups.append((middle, stop))
        for i in members:
            inside[i] = False
    # Optimal flows are not unique. Routing afresh picks the ones in which nobody resells.
    route(network, position, flow)
    return outcome, flow


@compiled
def _needs(members: Ints, position: Floats, fixed_imports: Floats, need: Floats) -> None:
    """What each member must get from the others, once the grid has taken the group's imbalance pro rata."""
    grid = weight = 0.0
    for i in members:
        grid += position[i] - fixed_imports[i]
    for i in members:
        weight += max(position[i] * grid, 0.0)
    for i in members:
        share = max(position[i] * grid, 0.0) / weight if weight > 0 else 1 / len(members)
        need[i] = position[i] - fixed_imports[i] - share * grid
