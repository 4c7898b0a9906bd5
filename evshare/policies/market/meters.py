"""Clears a community that shares over the grid: one price π on the meters, found by halving.

A station earns π for export, and pays π + fee for import. If the community imports even at π = buy − fee, or exports
even at π = sell, the grid sets the price. Otherwise the meters sum to zero in between. With no links there are no
copies of flows to agree on, so this search is all that is left of ADMM.
"""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.envs.quantities import Reading
from evshare.envs.routing import DUST_KWH
from evshare.policies.market.admm import Message, iteration_figures
from evshare.policies.market.curves import KWH, clearing_price, price_bounds, taken_at, write_outcome
from evshare.policies.market.protocol import Bidder, Clearing
from evshare.policies.market.settings import AdmmSettings

COORDINATOR = -1  # the receiver of a station's messages
CENTRAL_ROUNDS = 24
# Rows of a search, which has a column for each station: the prices around π and the one to ask about next, and the
# station's meter at the first two.
LOW, HIGH, ASKED, AT_LOW, AT_HIGH, SEARCH_ROWS = range(6)


class Meters(NamedTuple):
    fee: float
    community: Ints  # of each station
    grid_segments: Ints  # those of a closed curve that stand for the grid


@compiled
def _new_search(stations: int, buy: float, sell: float, fee: float) -> Floats:
    search = np.full((SEARCH_ROWS, stations), np.nan)
    search[LOW], search[HIGH], search[ASKED] = sell, max(buy - fee, sell), max(buy - fee, sell)
    return search


@compiled
def _offers(meters: Meters, curves: Floats, buy: float, sell: float, prices: Floats) -> Floats:
    """What each station's meter would show at its price."""
    kwh, moved, each = np.zeros(len(curves)), curves.copy(), np.arange(len(curves))
    for i in range(len(curves)):
        for segment in meters.grid_segments:
            is_export = curves[i, segment, KWH] > 0
            moved[i, segment, :KWH] += prices[i] - (sell if is_export else max(buy - meters.fee, sell))
        low, high = price_bounds(moved[i : i + 1], buy, sell, True)
        price, share = clearing_price(moved, each, i, i + 1, 0.0, 0.0, low, high)
        for segment in meters.grid_segments:
            kwh[i] -= taken_at(moved, i, segment, price, share)
    return kwh


@compiled
def _sums(community: Ints, kwh: Floats) -> Floats:
    """For each station, over its community. A missing message counts as nothing."""
    sums = np.zeros(len(kwh))
    for i, own in enumerate(community):
        sums[own] += 0.0 if np.isnan(kwh[i]) else kwh[i]
    return sums[community]


@compiled
def _narrow(search: Floats, community: Ints, offers: Floats, rounds: int, tolerance_kwh: float) -> bool:
    """Take in the answers of a round, counted from 1. Returns whether any community has to go on."""
    known = np.where(np.isnan(offers), search[AT_HIGH], offers)
    net, again = _sums(community, known), False
    for i in range(len(offers)):
        if rounds > 1 and search[LOW, i] == search[HIGH, i]:
            continue
        is_cleared = (
            abs(net[i]) <= tolerance_kwh or (rounds == 1 and net[i] > 0) or (rounds == 2 and net[i] < 0)
        )
        if is_cleared or net[i] > 0:
            search[LOW, i], search[AT_LOW, i] = search[ASKED, i], known[i]
        if is_cleared or net[i] < 0:
            search[HIGH, i], search[AT_HIGH, i] = search[ASKED, i], known[i]
        if rounds == 1:
            search[AT_LOW, i] = known[i]
        search[ASKED, i] = search[LOW, i] if rounds == 1 else (search[LOW, i] + search[HIGH, i]) / 2
        again |= search[LOW, i] < search[HIGH, i]
    return again


@compiled
def _agreed(search: Floats, community: Ints) -> Floats:
    """Between each station's two answers, at the point where its community's sum to zero."""
    more, less = _sums(community, search[AT_LOW]), _sums(community, search[AT_HIGH])
    share = np.minimum(np.maximum(more / np.maximum(more - less, 1e-300), 0.0), 1.0)
    return search[AT_LOW] + share * (search[AT_HIGH] - search[AT_LOW])


@compiled
def _outcome(meters: Meters, curves: Floats, buy: float, sell: float, meter_kwh: Floats) -> Floats:
    """Each station's best use of what its meter is to show."""
    outcome = np.empty((len(curves), curves.shape[1] + 1))
    devices, each = curves.copy(), np.arange(len(curves))
    for i in range(len(curves)):
        for segment in meters.grid_segments:
            devices[i, segment, KWH] = 0.0
        low, high = price_bounds(devices[i : i + 1], buy, sell, True)
        price, share = clearing_price(devices, each, i, i + 1, meter_kwh[i], 0.0, low, high)
        write_outcome(devices, i, price, share, outcome)
    return outcome


@compiled
def clear_meters(meters: Meters, curves: Floats, buy: float, sell: float) -> Floats:
    search = _new_search(len(curves), buy, sell, meters.fee)
    for rounds in range(1, CENTRAL_ROUNDS + 1):
        if not _narrow(
            search, meters.community, _offers(meters, curves, buy, sell, search[ASKED]), rounds, DUST_KWH
        ):
            break
    return _outcome(meters, curves, buy, sell, _agreed(search, meters.community))


class MeteredStations:
    """`Stations` with one arc each, to the coordinator. They hear a price, and offer what their meter would show."""

    def __init__(self, meters: Meters) -> None:
        self._meters = meters

    def start(self, episode: int) -> None:
        pass

    def open(self, bidder: Bidder, reading: Reading, rho: float) -> Floats:
        self._slot = (self._meters, bidder(reading), reading.buy, reading.sell)
        return self.hear(
            _new_search(len(reading.stations), reading.buy, reading.sell, self._meters.fee)[ASKED], True
        )

    def hear(self, heard: Floats, answer: bool) -> Floats:
        if answer:
            self._offers = _offers(*self._slot, heard)
        return self._offers

    def accept(self, imports: Floats) -> tuple[Floats, Floats]:
        """One that was not heard keeps to its last offer."""
        kwh = np.where(np.isnan(imports), self._offers, imports)
        return kwh, _outcome(*self._slot, kwh)

    def close(self) -> None:
        pass


class MeterMarket:
    """Clears exactly. Given `settings`, it asks the stations for at most `max_iterations` offers, and sees no more."""

    def __init__(self, meters: Meters, settings: AdmmSettings | None = None) -> None:
        self.meters, self.settings = meters, settings
        arcs = np.arange(len(meters.community) + 1)
        self.stations = settings and settings.placed(arcs, lambda first, stop: MeteredStations(meters))
        self.iterations: list[int] = []
        self.messages: list[Message] = []
        self._tolerance_kwh = DUST_KWH

    def resize(self, station_kwh: float, price_scale: float | None = None) -> None:
        if self.settings:
            self._tolerance_kwh = self.settings.tolerance_for(station_kwh)

    def start(self, episode: int) -> None:
        self.iterations, self.messages = [], []
        if self.stations:
            self.stations.start(episode)

    def clear(self, bidder: Bidder, reading: Reading) -> Clearing:
        if not (self.settings and self.stations):
            return Clearing(
                clear_meters(self.meters, bidder(reading), reading.buy, reading.sell), np.empty(0)
            )
        community, offers = self.meters.community, self.stations.open(bidder, reading, 0.0)
        search = _new_search(len(community), reading.buy, reading.sell, self.meters.fee)
        for rounds in range(1, self.settings.max_iterations + 1):
            if self.settings.record_messages:
                sent = enumerate(offers.tolist())
                self.messages += [
                    Message(reading.slot, i, COORDINATOR, kwh) for i, kwh in sent if not np.isnan(kwh)
                ]
            if (
                not _narrow(search, community, offers, rounds, self._tolerance_kwh)
                or rounds == self.settings.max_iterations
            ):
                break
            offers = self.stations.hear(search[ASKED], True)
        self.iterations.append(rounds)
        return Clearing(self.stations.accept(_agreed(search, community))[1], np.empty(0))

    def diagnostics(self) -> dict[str, float]:
        return iteration_figures(self.iterations) if self.settings else {}

    def close(self) -> None:
        if self.stations:
            self.stations.close()
