"""Moves energy from surplus to deficit over links with limits."""

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import borrowing, compiled
from evshare.envs.fair_flow import fair_flow
from evshare.envs.network import DUST_KWH as DUST_KWH
from evshare.envs.network import LINK, PEER, SIGN, Network

_UNSEEN, _ROOT = -2, -1


@compiled
def repaired(mine: float, theirs: float) -> float:
    """What I import: the smaller of two opposite offers; nothing if they point one way, or one is missing."""
    return np.sign(mine) * min(abs(mine), abs(theirs)) if mine * theirs < 0 else 0.0


@compiled
def route(network: Network, position: Floats, flow: Floats) -> None:
    """Fill `flow` with the most trade that the links allow, given each station's deficit (+) or surplus (−).

    No station trades past its own position, so none resells grid energy, and no flow runs in a circle.
    Where the links allow it, the short side of the market is shared in proportion to position. Where they do not,
    nearer stations come first, and those that are equally near share pro rata.
    """
    flow[:] = 0.0
    deficit = surplus = 0.0
    for kwh in position:
        deficit += max(kwh, 0.0)
        surplus += max(-kwh, 0.0)
    traded = min(deficit, surplus)
    if traded <= DUST_KWH:
        return
    need = np.empty(len(position))
    for i in range(len(need)):
        need[i] = position[i] * traded / (deficit if position[i] > 0 else surplus)
    everyone, inside = np.arange(len(need)), np.ones(len(need), np.bool_)
    if trade_directly(network, everyone, inside, need, flow):
        return
    for _ in range(2):  # first the fair shares, and then whatever else the links can carry
        fair_flow(network, need, flow)
        for i in range(len(need)):
            need[i] += position[i] * (1 - traded / (deficit if position[i] > 0 else surplus))
    cancel_circles(network, flow)


@compiled
def trade_directly(network: Network, members: Ints, inside: Flags, need: Floats, flow: Floats) -> bool:
    """Let each buyer among `members` take from each linked seller in proportion. True if that meets all needs.

    It settles a fully linked, uncongested group in one pass, and is a head start for any other.
    """
    wanted, total = need.copy(), 0.0
    for i in members:
        total += max(need[i], 0.0)
    unmet = 0.0
    for i in members:
        if wanted[i] <= 0:
            continue
        for arc in range(network.starts[i], network.starts[i + 1]):
            peer, link = network.arcs[arc, PEER], network.arcs[arc, LINK]
            if inside[peer] and wanted[peer] < 0:
                kwh = min(-wanted[peer] * wanted[i] / total, network.limit_kwh[link])
                flow[link] = network.arcs[arc, SIGN] * kwh
                need[i] -= kwh
                need[peer] += kwh
        unmet += abs(need[i])
    return unmet <= DUST_KWH


@compiled
def max_flow(network: Network, members: Ints, inside: Flags, need: Floats, flow: Floats) -> Flags:
    """Add to `flow` until no surplus in `need` can reach a deficit, using only stations that are `inside`.

    Returns the stations that the stranded surplus can still reach: one side of a minimum cut. The cut does not depend
    on the order of the stations, but the flow does.
    """
    search = np.empty((3, len(need)), np.int64)
    augment(network, members, inside, need, flow, search)
    return search[0] != _UNSEEN


@borrowing
def augment(network: Network, members: Ints, inside: Flags, need: Floats, flow: Floats, search: Ints) -> None:
    """The work of `max_flow`, by shortest augmenting paths. `search` is room for three numbers for each station."""
    arcs, limit_kwh, via, source, queue = network.arcs, network.limit_kwh, search[0], search[1], search[2]
    while True:
        for i in range(len(via)):
            via[i] = _UNSEEN
        size = 0
        for i in members:
            if need[i] < -DUST_KWH:
                via[i], queue[size] = _ROOT, i
                size += 1
        head = 0
        while head < size < len(members):
            i = queue[head]
            head += 1
            for arc in range(network.starts[i], network.starts[i + 1]):
                peer, link = arcs[arc, PEER], arcs[arc, LINK]
                room = limit_kwh[link] + arcs[arc, SIGN] * flow[link]
                if inside[peer] and via[peer] == _UNSEEN and room > DUST_KWH:
                    via[peer], source[peer], queue[size] = arc, i, peer
                    size += 1
        moved = False
        for buyer in queue[:size]:
            kwh, i = need[buyer], buyer
            while via[i] != _ROOT and kwh > DUST_KWH:
                link = arcs[via[i], LINK]
                kwh = min(kwh, limit_kwh[link] + arcs[via[i], SIGN] * flow[link])
                i = source[i]
            kwh = min(kwh, -need[i])
            if kwh > DUST_KWH:
                need[buyer] -= kwh
                need[i] += kwh
                i = buyer
                while via[i] != _ROOT:
                    flow[arcs[via[i], LINK]] -= arcs[via[i], SIGN] * kwh
                    i = source[i]
                moved = True
        if not moved:
            return


@compiled
def push_flow(network: Network, members: Ints, inside: Flags, need: Floats, flow: Floats) -> None:
    """Add as much to `flow` as `max_flow` would, by push and relabel.

    Surpluses merge as they travel, so a long way is walked once and not once for each buyer.
    """
    before = need.copy()
    for sign in (-1.0, 1.0):  # in the second pass, what is stranded goes back to those that sent some
        _push(network, members, inside, need, flow)
        for i in members:
            need[i] += sign * min(before[i], 0.0)


@compiled
def _push(network: Network, members: Ints, inside: Flags, need: Floats, flow: Floats) -> None:
    """Let surplus run downhill to the deficits, until what is left can reach none."""
    starts, arcs, limit_kwh, n = network.starts, network.arcs, network.limit_kwh, len(members)
    height, queue = np.empty(len(need), np.int64), np.empty(n, np.int64)
    while True:
        size = head = 0
        for i in members:
            height[i] = n
            if need[i] > DUST_KWH:
                height[i], queue[size] = 0, i
                size += 1
        while head < size < n:  # a height starts as the number of links to the nearest deficit
            i = queue[head]
            head += 1
            for arc in range(starts[i], starts[i + 1]):
                peer, link = arcs[arc, PEER], arcs[arc, LINK]
                if (
                    inside[peer]
                    and height[peer] == n
                    and limit_kwh[link] - arcs[arc, SIGN] * flow[link] > DUST_KWH
                ):
                    height[peer], queue[size] = height[i] + 1, peer
                    size += 1
        waiting = 0
        for i in queue[:size][::-1].copy():
            if need[i] < -DUST_KWH:
                queue[waiting] = i
                waiting += 1
        if not waiting:
            return
        head, tail, raised = 0, waiting % n, 0
        while waiting and raised <= size:  # after that many guesses, measuring the heights afresh pays
            i = queue[head]
            head, waiting = head + 1 if head + 1 < n else 0, waiting - 1
            while need[i] < -DUST_KWH and height[i] < n:
                lowest = n
                for arc in range(starts[i], starts[i + 1]):
                    peer, link = arcs[arc, PEER], arcs[arc, LINK]
                    kwh = min(limit_kwh[link] + arcs[arc, SIGN] * flow[link], -need[i])
                    if not inside[peer] or kwh <= DUST_KWH:
                        continue
                    if height[peer] >= height[i]:
                        lowest = min(lowest, height[peer])
                        continue
                    if need[peer] - kwh < -DUST_KWH <= need[peer]:
                        queue[tail] = peer
                        tail, waiting = tail + 1 if tail + 1 < n else 0, waiting + 1
                    flow[link] -= arcs[arc, SIGN] * kwh
                    need[i] += kwh
                    need[peer] -= kwh
                if need[i] < -DUST_KWH:
                    height[i], raised = min(lowest + 1, n), raised + 1


@compiled
def cancel_circles(network: Network, flow: Floats) -> Ints:
    """Net out every circular flow. No station's imports change, so no bill does.

    Returns the stations in an order in which each comes after all that supply it.
    """
    arcs, stations = network.arcs, len(network.starts) - 1
    next_arc = network.starts[:-1].copy()
    depth_of = np.full(stations, _UNSEEN)  # the place on the path; `stations` once no circle passes through
    path, order, done = np.empty(stations, np.int64), np.empty(stations, np.int64), 0
    for root in range(stations):
        if depth_of[root] != _UNSEEN:
            continue
        depth, path[0], depth_of[root] = 0, root, 0
        while depth >= 0:
            i = path[depth]
            arc = next_arc[i]
            if arc == network.starts[i + 1]:
                depth_of[i], order[done] = stations, i
                done += 1
                depth -= 1
                continue
            peer = arcs[arc, PEER]
            if depth_of[peer] == stations or arcs[arc, SIGN] * flow[arcs[arc, LINK]] <= 0:
                next_arc[i] += 1
            elif depth_of[peer] == _UNSEEN:
                depth += 1
                path[depth], depth_of[peer] = peer, depth
            else:
                first, kwh = depth_of[peer], np.inf
                for j in path[first : depth + 1]:
                    kwh = min(kwh, abs(flow[arcs[next_arc[j], LINK]]))
                for j in path[first : depth + 1]:
                    flow[arcs[next_arc[j], LINK]] -= arcs[next_arc[j], SIGN] * kwh
                    depth_of[j] = _UNSEEN
                depth = depth_of[peer] = first
    return order
