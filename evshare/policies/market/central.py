"""Clears the market exactly and centrally, link limits included."""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.envs.network import LINK, PEER, SIGN, Network
from evshare.envs.quantities import Reading
from evshare.envs.routing import max_flow, push_flow, route, trade_directly
from evshare.policies.market.curves import clearing_price, demand_at, price_bounds, write_outcome
from evshare.policies.market.protocol import Bidder, Clearing, Market, mean_prices

BULK_STATIONS = 32  # among more than this, pushing flow is faster than finding paths


class CentralMarket(Market):
    """Sees every station's curve. It keeps nothing between slots. For `closed`, see `price_bounds`."""

    def __init__(self, network: Network, closed: bool = False) -> None:
        self.network, self.closed = network, closed

    def clear(self, bidder: Bidder, reading: Reading) -> Clearing:
        curves, large = bidder(reading), self.network.stations > BULK_STATIONS or None
        return Clearing(*clear_centrally(*self.network, curves, *mean_prices(reading), self.closed, large))


@compiled
def clear_centrally(
    ends: Ints,
    limit_kwh: Floats,
    starts: Ints,
    arcs: Ints,
    curves: Floats,
    buy: float,
    sell: float,
    closed: bool,
    large: bool | None = True,
) -> tuple[Floats, Floats]:
    """The outcome and flows that minimise the stations' summed objective.

    This is the decomposition algorithm for a separable convex cost on a network. Clear a group at one
    price. If the links cannot carry the trades, the links of a minimum cut are full at the optimum too:
    fix them, and clear the two sides apart.

    `large` may be None for up to BULK_STATIONS, so that the method for more is not compiled.
    """
    network, n = Network(ends, limit_kwh, starts, arcs), len(curves)
    outcome, flow = np.empty((n, curves.shape[1] + 1)), np.zeros(len(ends))
    (low, high), shares = price_bounds(curves, buy, sell, closed), np.empty(n)
    order, inside = np.arange(n), np.zeros(n, np.bool_)
    position, need, fixed_imports = np.empty(n), np.empty(n), np.zeros(n)
    groups = [(0, n)] if len(ends) else [(i, i + 1) for i in range(n)]
    while groups:
        first, stop = groups.pop()
        members, supply = order[first:stop], 0.0
        for i in members:
            supply += fixed_imports[i]
        price, share = clearing_price(curves, order, first, stop, supply, 0.0, low, high)
        if closed:
            _self_supply(curves, members, price, fixed_imports, position, shares)
        else:
            for i in members:
                position[i], shares[i] = demand_at(curves, i, price, share), share
        for i in members:
            write_outcome(curves, i, price, shares[i], outcome)
        if len(members) == 1:
            continue
        _needs(members, position, fixed_imports, need)
        for i in members:
            inside[i] = True
            for arc in range(starts[i], starts[i + 1]):
                flow[arcs[arc, LINK]] = 0.0
        if not trade_directly(network, members, inside, need, flow):
            if large is not None and len(members) > BULK_STATIONS:
                push_flow(network, members, inside, need, flow)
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


@compiled
def _self_supply(
    curves: Floats, members: Ints, price: float, fixed_imports: Floats, position: Floats, shares: Floats
) -> None:
    """Divide the steps at the price so that each member trades no more than the others make necessary.

    The grid is such a step. Given one share for all, stations would buy from it only to resell.
    """
    before, after, excess, room = np.empty(len(members)), np.empty(len(members)), 0.0, 0.0
    for k, i in enumerate(members):
        before[k], after[k] = demand_at(curves, i, price, 0.0), demand_at(curves, i, price, 1.0)
        position[i] = min(max(fixed_imports[i], after[k]), before[k])
        excess += position[i] - fixed_imports[i]
    ends = after if excess > 0 else before
    for k, i in enumerate(members):
        room += position[i] - ends[k]
    for k, i in enumerate(members):
        if room:
            position[i] -= (position[i] - ends[k]) * min(excess / room, 1.0)
        shares[i] = (before[k] - position[i]) / (before[k] - after[k]) if before[k] > after[k] else 0.0
