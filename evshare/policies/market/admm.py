"""Clears the market by truncated ADMM. The exchange relays link offers, and sees nothing else."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.envs.network import LINK, MIRROR, PEER, SIGN, Network
from evshare.envs.quantities import Reading
from evshare.envs.routing import DUST_KWH, cancel_circles, repaired
from evshare.policies.market.protocol import Bidder, Clearing, Market, mean_prices
from evshare.policies.market.settings import REFERENCE_KWH, AdmmSettings


class Message(NamedTuple):
    """All that passes between two stations, known by number. The offer is positive to buy."""

    slot: int
    sender: int
    receiver: int
    offer_kwh: float


def iteration_figures(iterations: list[int]) -> dict[str, float]:
    counts = iterations or [0]
    return {"mean_iterations": float(np.mean(counts)), "max_iterations": max(counts)}


class AdmmMarket(Market):
    """Runs the rounds of each slot between the stations."""

    def __init__(self, network: Network, settings: AdmmSettings, closed: bool = False) -> None:
        self.network, self.settings, self._closed = network, settings, closed
        self.resize(REFERENCE_KWH)
        self.stations = settings.stations(network, closed)
        self.iterations: list[int] = []  # one count per slot of the episode
        self.residuals_kwh: list[float] = []  # one per iteration of the last slot
        self.messages: list[Message] = []  # of the episode, with `record_messages`
        self._agreed = np.zeros(len(network.arcs))

    def resize(self, station_kwh: float, price_scale: float | None = None) -> None:
        self._price_scale = price_scale
        self.rho = self.settings.rho_for(self.network, station_kwh)
        self._tolerance_kwh = self.settings.tolerance_for(station_kwh)

    def start(self, episode: int) -> None:
        self.iterations, self.messages = [], []
        self._agreed[:] = 0.0
        self.stations.start(episode)

    def clear(self, bidder: Bidder, reading: Reading) -> Clearing:
        stations, settings, arcs = self.stations, self.settings, self.network.arcs
        if not settings.warm_start:
            self._agreed[:] = 0.0
        heard, imports, flow = np.empty(len(arcs)), np.zeros(len(arcs)), np.empty(len(self.network.ends))
        self.residuals_kwh = residuals = []
        # Under limits or demand charges, buy − sell says nothing of local prices.
        buy, sell = mean_prices(reading)
        rho = self.rho * self._price_scale / (buy - sell) if self._price_scale else self.rho
        # There the sell price may never be used, so offers are measured from the buy price.
        middle = buy if self._closed else (buy + sell) / 2
        offers, again = stations.open(bidder, reading, middle, rho * (buy - sell)), True
        while again:
            self._record(reading.slot, offers)
            residuals.append(_relay(arcs, offers, self._agreed, heard, imports))
            again = residuals[-1] > self._tolerance_kwh and len(residuals) < settings.max_iterations
            offers = stations.hear(heard, again)
        self.iterations.append(len(residuals))

        order, rounds = _net_out(*self.network, imports, flow), len(residuals)
        while True:  # at most twice, and once more for each station that falls silent meanwhile
            kept, outcome = stations.accept(imports)
            self._record(reading.slot, kept)
            rounds += 1
            if not _withdraw(self.network.starts, arcs, order, kept, imports, flow):
                self.count(rounds * len(arcs), rounds)
                return Clearing(outcome, flow)

    def _record(self, slot: int, offers: Floats) -> None:
        if self.settings.record_messages:
            sent = zip(
                self.network.owners.tolist(),
                self.network.arcs[:, PEER].tolist(),
                offers.tolist(),
                strict=True,
            )
            self.messages += [Message(slot, *message) for message in sent if not np.isnan(message[2])]

    def diagnostics(self) -> dict[str, float]:
        return {"rho": self.rho} | iteration_figures(self.iterations)

    def close(self) -> None:
        self.stations.close()


@compiled
def _relay(arcs: Ints, offers: Floats, agreed: Floats, heard: Floats, imports: Floats) -> float:
    """Pass each offer to the other end. Returns the larger of max |e − ε| and the largest change in ε."""
    residual = 0.0
    for arc in range(len(arcs)):
        mine, theirs = offers[arc], offers[arcs[arc, MIRROR]]
        if np.isnan(mine + theirs):  # unless both ends skip the round, their ε and d drift apart
            heard[arc], residual = np.nan, np.inf
            continue
        heard[arc], imports[arc] = theirs, repaired(mine, theirs)
        residual = max(residual, abs(mine + theirs) / 2, abs((mine - theirs) / 2 - agreed[arc]))
        agreed[arc] = (mine - theirs) / 2
    return residual


@compiled
def _net_out(ends: Ints, limit_kwh: Floats, starts: Ints, arcs: Ints, imports: Floats, flow: Floats) -> Ints:
    _write_flows(arcs, imports, flow)
    order = cancel_circles(Network(ends, limit_kwh, starts, arcs), flow)
    for arc in range(len(arcs)):
        imports[arc] = arcs[arc, SIGN] * flow[arcs[arc, LINK]]
    return order


@compiled
def _write_flows(arcs: Ints, imports: Floats, flow: Floats) -> None:
    for arc in range(len(arcs)):
        flow[arcs[arc, LINK]] = arcs[arc, SIGN] * imports[arc]


@compiled
def _withdraw(starts: Ints, arcs: Ints, order: Ints, kept: Floats, imports: Floats, flow: Floats) -> bool:
    """Cut the flows until no station's net trade is more than it stands by. True if that changed any.

    A station that loses supply passes the cut on to its buyers, so one sweep goes downstream; cuts in
    demand go upstream in another. Net trades only move towards zero, which suits every station.
    """
    net, changed = np.zeros(len(order)), False
    for i in range(len(order)):
        for arc in range(starts[i], starts[i + 1]):
            if np.isnan(kept[arc]):
                changed |= imports[arc] != 0
                imports[arc] = imports[arcs[arc, MIRROR]] = 0.0
            else:
                changed |= abs(kept[arc] - imports[arc]) > DUST_KWH * (1 + abs(kept[arc]))
                net[i] += kept[arc]
    if not changed:
        return False
    for side in (-1.0, 1.0):  # sales, then purchases
        for k in range(len(order)):
            i = order[k] if side < 0 else order[-1 - k]
            this_side, covered = 0.0, max(side * net[i], 0.0)
            for arc in range(starts[i], starts[i + 1]):
                this_side += max(side * imports[arc], 0.0)
                covered += max(-side * imports[arc], 0.0)
            if this_side > covered:
                for arc in range(starts[i], starts[i + 1]):
                    if side * imports[arc] > 0:
                        imports[arc] *= covered / this_side
                        imports[arcs[arc, MIRROR]] = -imports[arc]
    _write_flows(arcs, imports, flow)
    return True
