"""A maximum flow over the links that does not depend on the order of the stations, so that equals get equal bills.

Energy moves in waves along the shortest paths from the sellers. A station spreads what it wants over its peers j that
are one link nearer, in proportion to their offers, and each of those grants one share of all that it is asked for:

    offered_i = Σ_j min(room_ji, offered_j)                    a seller offers its surplus
    taken_i   = (need_i + asked_i) / offered_i
    asked_j   = Σ_i min(room_ji, taken_i × j's offer to i)
    granted_j = (what it has or receives − what it keeps) / asked_j

Each wave empties a seller, fills a link or meets every need in reach, so the waves end.
"""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing, compiled, inlined
from evshare.envs.network import DUST_KWH, LINK, PEER, SIGN, Network

_UNSEEN = -2


@compiled
def fair_flow(network: Network, need: Floats, flow: Floats) -> None:
    """Add to `flow` until no surplus (−) in `need` can reach a deficit (+). Nearer stations are served first."""
    n = len(need)
    distance, queue = np.empty(n, np.int64), np.empty(n, np.int64)
    offered, asked, taken, granted = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    while True:
        found = queue[: _offer(network, need, flow, distance, queue, offered)]
        if not _ask(network, need, flow, distance, found, offered, asked, taken):
            return
        _grant(network, need, flow, distance, found, offered, asked, taken, granted)


@inlined
def _room_kwh(limit_kwh: float, carried_kwh: float) -> float:
    return limit_kwh - carried_kwh if limit_kwh - carried_kwh > DUST_KWH else 0.0


@inlined
def _asked_kwh(room_kwh: float, taken: float, offered_kwh: float) -> float:
    """What a station asks of one nearer peer: one term of asked_j."""
    return min(room_kwh, taken * min(room_kwh, offered_kwh))


@borrowing
def _offer(network: Network, need: Floats, flow: Floats, distance: Ints, queue: Ints, offered: Floats) -> int:
    """Search outwards from the sellers. Returns how many stations it finds, which are in `queue`, nearest first."""
    arcs, size, head = network.arcs, 0, 0
    for i in range(len(need)):
        distance[i], offered[i] = _UNSEEN, 0.0
        if need[i] < -DUST_KWH:
            distance[i], offered[i], queue[size] = 0, -need[i], i
            size += 1
    # Once all are found, the farthest have nobody to offer to.
    while head < size and (size < len(need) or distance[queue[head]] < distance[queue[size - 1]]):
        i = queue[head]
        head += 1
        for arc in range(network.starts[i], network.starts[i + 1]):
            peer, link = arcs[arc, PEER], arcs[arc, LINK]
            if distance[peer] != _UNSEEN and distance[peer] <= distance[i]:
                continue
            room = _room_kwh(network.limit_kwh[link], -arcs[arc, SIGN] * flow[link])
            if room > 0:
                if distance[peer] == _UNSEEN:
                    distance[peer], queue[size] = distance[i] + 1, peer
                    size += 1
                offered[peer] += min(room, offered[i])
    return size


@borrowing
def _ask(
    network: Network,
    need: Floats,
    flow: Floats,
    distance: Ints,
    found: Ints,
    offered: Floats,
    asked: Floats,
    taken: Floats,
) -> bool:
    """From the farthest station inwards. False if none asks for anything."""
    arcs, any_asks = network.arcs, False
    for i in found:
        asked[i] = taken[i] = 0.0
    for i in found[::-1]:
        wanted = asked[i] + need[i] * (need[i] > DUST_KWH)
        if distance[i] == 0 or wanted == 0:
            continue
        any_asks, taken[i] = True, wanted / offered[i]
        for arc in range(network.starts[i], network.starts[i + 1]):
            peer, link = arcs[arc, PEER], arcs[arc, LINK]
            if distance[peer] == distance[i] - 1:
                room = _room_kwh(network.limit_kwh[link], arcs[arc, SIGN] * flow[link])
                asked[peer] += _asked_kwh(room, taken[i], offered[peer])
    return any_asks


@borrowing
def _grant(
    network: Network,
    need: Floats,
    flow: Floats,
    distance: Ints,
    found: Ints,
    offered: Floats,
    asked: Floats,
    taken: Floats,
    granted: Floats,
) -> None:
    """From the sellers outwards. A station keeps what it needs before it passes any on."""
    arcs = network.arcs
    for i in found:
        spare = 0.0
        if distance[i] == 0:
            spare = min(offered[i], asked[i])
            need[i] += spare
        elif taken[i] > 0:
            for arc in range(network.starts[i], network.starts[i + 1]):
                peer, link = arcs[arc, PEER], arcs[arc, LINK]
                if distance[peer] == distance[i] - 1:
                    room = _room_kwh(network.limit_kwh[link], arcs[arc, SIGN] * flow[link])
                    kwh = granted[peer] * _asked_kwh(room, taken[i], offered[peer])
                    flow[link] += arcs[arc, SIGN] * kwh
                    spare += kwh
            kept = min(spare, max(need[i], 0.0))
            need[i], spare = need[i] - kept, spare - kept
        granted[i] = min(spare / asked[i], 1.0) if asked[i] > 0 else 0.0
