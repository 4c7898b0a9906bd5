"""The same ADMM with each station's problems handed to cvxpy: the baseline for the compiled search."""

from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from evshare import make_policy
from evshare.arrays import Floats
from evshare.envs import EVShareEnv
from evshare.envs.quantities import Reading
from evshare.policies.bid_segments import CHARGE, DISCHARGE, FIXED, SHED
from evshare.policies.market.curves import HIGH, KWH, LOW
from evshare.policies.market.protocol import Bidder
from evshare.policies.market.station import AGREED, LIMIT, OFFER, SCALED_DUAL, LocalStations

SEGMENTS = np.array([CHARGE, DISCHARGE, SHED])


class StationProblem:
    """Built once; a solve only updates Parameters. Offers are held between `low` and `high`."""

    def __init__(self, links: int) -> None:
        self.base, self.buy, self.sell = cp.Parameter(), cp.Parameter(), cp.Parameter()
        self.prices, self.most, self.steepness = (
            cp.Parameter(3),
            cp.Parameter(3),
            cp.Parameter(3, nonneg=True),
        )
        self.rho, self.pull, self.low, self.high = (
            cp.Parameter(nonneg=True),
            *(cp.Parameter(links) for _ in range(3)),
        )
        self.given_up, self.offers = cp.Variable(3, nonneg=True), cp.Variable(links)
        grid = cp.Variable(2, nonneg=True)
        cost = (
            self.buy * grid[0]
            - self.sell * grid[1]
            + self.prices @ self.given_up
            + self.steepness @ self.given_up**2
        )
        cost += self.pull @ self.offers + self.rho / 2 * cp.sum_squares(self.offers)
        balance = grid[0] - grid[1] == self.base - cp.sum(self.given_up) - cp.sum(self.offers)
        bounds = [self.given_up <= self.most, self.offers >= self.low, self.offers <= self.high]
        self.problem = cp.Problem(cp.Minimize(cost), [balance, *bounds])

    def read(self, curve: Floats, reading: Reading, price: float, rho: float) -> None:
        self.base.value, self.buy.value, self.sell.value = (
            curve[FIXED, KWH] + curve[CHARGE, KWH],
            reading.buy,
            reading.sell,
        )
        self.prices.value, self.most.value = curve[SEGMENTS, LOW], abs(curve[SEGMENTS, KWH])
        self.steepness.value = (curve[SEGMENTS, HIGH] - curve[SEGMENTS, LOW]) / (2 * self.most.value + 1e-12)
        self.price, self.rho.value = price, rho

    def solve(self, centre: Floats, low: Floats, high: Floats) -> Floats:
        self.pull.value = self.price - self.rho.value * centre
        self.low.value, self.high.value = low, high
        self.problem.solve(solver=cp.CLARABEL)
        return self.offers.value


class CvxpyStations(LocalStations):
    def start(self, episode: int) -> None:
        super().start(episode)
        self._own = [(slice(a, b), StationProblem(b - a)) for a, b in pairwise(self._starts)]

    def open(self, bidder: Bidder, reading: Reading, price: float, rho: float) -> Floats:
        super().open(bidder, reading, price, rho)
        for curve, (_, problem) in zip(self.curves, self._own, strict=True):
            problem.read(curve, reading, price, rho)
        return self._solved_offers()

    def hear(self, heard: Floats, answer: bool) -> Floats:
        offers = super().hear(heard, False)
        return self._solved_offers() if answer else offers

    def _solved_offers(self) -> Floats:
        for arcs, problem in self._own:
            own = self._ledger[:, arcs]
            own[OFFER] = problem.solve(own[AGREED] - own[SCALED_DUAL], -own[LIMIT], own[LIMIT])
        return self._ledger[OFFER]

    def accept(self, imports: Floats) -> tuple[Floats, Floats]:
        kept, outcome = super().accept(imports)
        if np.allclose(kept, imports, rtol=0, atol=1e-10):  # the flows are final: re-optimise around them
            for i, (curve, (arcs, problem)) in enumerate(zip(self.curves, self._own, strict=True)):
                problem.solve(kept[arcs], kept[arcs], kept[arcs])
                outcome[i, SEGMENTS] = curve[SEGMENTS, KWH].clip(min=0) - problem.given_up.value.clip(
                    0, problem.most.value
                )
        return kept, outcome


def make(env: EVShareEnv) -> Any:
    policy = make_policy("lyapunov-admm", env)
    policy.market.stations.__class__ = CvxpyStations
    return policy
