"""Rules that divide a community's cost among its stations. Each gives bills that sum to that cost."""

from collections.abc import Callable, Iterator
from itertools import combinations
from math import comb

import numpy as np

from evshare.arrays import Floats, Ints

Coalition = frozenset[int]
CostOf = Callable[[Coalition], float]


def nash_bills(alone: Floats, community_cost: float) -> Floats:
    """Nash bargaining: each pays what it would alone, less an equal part of the gain."""
    return alone - (alone.sum() - community_cost) / len(alone)


def all_coalitions(stations: int) -> Iterator[Coalition]:
    for size in range(stations + 1):
        yield from map(frozenset, combinations(range(stations), size))


def exact_shapley(stations: int, cost_of: CostOf) -> Floats:
    """What each station adds to the cost of those before it, averaged over every order of joining."""
    bills = np.zeros(stations)
    for before in all_coalitions(stations):
        for i in set(range(stations)) - before:
            bills[i] += (cost_of(before | {i}) - cost_of(before)) / (
                stations * comb(stations - 1, len(before))
            )
    return bills


def random_orders(stations: int, pairs: int) -> Ints:
    """[pair, 2, place]: random orders, each with its reverse, whose error tends to cancel its own."""
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(stations), (pairs, 1)), axis=1)
    return np.stack([orders, orders[:, ::-1]], axis=1)


def growing_coalitions(order: Ints) -> list[Coalition]:
    """From nobody to everybody, as the stations join in this order."""
    return [frozenset(order[:size].tolist()) for size in range(len(order) + 1)]


def sampled_shapley(orders: Ints, cost_of: CostOf) -> tuple[Floats, Floats]:
    """Shapley values averaged over `random_orders` only, and their standard errors."""
    added = np.empty(orders.shape)
    for pair, side in np.ndindex(orders.shape[:2]):
        order = orders[pair, side]
        added[pair, side, order] = np.diff([cost_of(members) for members in growing_coalitions(order)])
    by_pair = added.mean(axis=1)
    return by_pair.mean(axis=0), by_pair.std(axis=0, ddof=1) / np.sqrt(len(by_pair))
