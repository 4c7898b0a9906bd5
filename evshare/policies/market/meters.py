"""Clears a community that shares over the grid, by a search for one price on the meters.

With no links there are no copies of flows to agree on, so this search is all that is left of ADMM.
"""

from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.envs.quantities import Reading
from evshare.envs.routing import DUST_KWH
from evshare.policies.market.admm import Message, iteration_figures
from evshare.policies.market.meter_prices import (
    ASKED,
    BID,
    BUY,
    QUOTE_ROWS,
    SELL,
    agreed_meters,
    best_meters,
    meters_at,
    narrow,
    new_search,
    outcome_at,
    quotes_of,
    search_meters,
)
from evshare.policies.market.meter_prices import Meters as Meters
from evshare.policies.market.protocol import Bidder, Clearing, Market
from evshare.policies.market.settings import AdmmSettings

COORDINATOR = -1  # the receiver of a station's messages


@compiled
def clear_meters(meters: Meters, curves: Floats, buy: Any, sell: Any) -> Floats:
    """One search, for compiled callers. It is exact with one tariff. The prices may be [station]."""
    quotes = np.zeros((QUOTE_ROWS, len(curves)))
    quotes[BUY], quotes[SELL] = buy, sell
    quotes[BID] = np.maximum(quotes[BUY] - meters.fee, quotes[SELL].min())
    return outcome_at(meters, curves, quotes, search_meters(meters, curves, quotes)[0])


class MeteredStations:
    """`Stations` with one arc each, to the coordinator. They hear a price, and offer what their meter would show.

    It is the community's price. With `own_prices` it is the station's own, which starts at its bid.
    """

    def __init__(self, meters: Meters, own_prices: bool = False) -> None:
        self._meters, self._own_prices = meters, own_prices

    def start(self, episode: int) -> None:
        pass

    def open(self, bidder: Bidder, reading: Reading, price: float, rho: float) -> Floats:
        self._slot = (self._meters, bidder(reading), quotes := quotes_of(reading, self._meters.fee))
        return self.hear(quotes[BID] if self._own_prices else np.full(quotes.shape[1], price), True)

    def hear(self, heard: Floats, answer: bool) -> Floats:
        if answer:
            self._offers = meters_at(*self._slot, heard, self._own_prices)[0]
        return self._offers

    def accept(self, imports: Floats) -> tuple[Floats, Floats]:
        """One that was not heard keeps to its last offer."""
        kwh = np.where(np.isnan(imports), self._offers, imports)
        return kwh, outcome_at(*self._slot, kwh)

    def close(self) -> None:
        pass


def count_questions(market: Market, stations: int, questions: int) -> None:
    """Each question is a price to every station and its answer. A last round gives each its meter."""
    market.count(stations * (2 * questions + 1), questions + 1)


class MeterMarket(Market):
    """Clears exactly. Given `settings`, it asks the stations for at most `max_iterations` offers, and sees no curve."""

    def __init__(self, meters: Meters, settings: AdmmSettings | None = None) -> None:
        self.meters, self.settings = meters, settings
        arcs = np.arange(len(meters.community) + 1)
        self.stations = settings and settings.placed(arcs, lambda first, stop: MeteredStations(meters))
        self.iterations: list[int] = []
        self.messages: list[Message] = []
        self._tolerance_kwh = DUST_KWH
        self._last: tuple[float, Floats] | None = None  # the last slot's price, and its quotes

    def resize(self, station_kwh: float, price_scale: float | None = None) -> None:
        if self.settings:
            self._tolerance_kwh = self.settings.tolerance_for(station_kwh)

    def start(self, episode: int) -> None:
        self.iterations, self.messages, self._last = [], [], None
        if self.stations:
            self.stations.start(episode)

    def clear(self, bidder: Bidder, reading: Reading) -> Clearing:
        meters, community, quotes = self.meters, self.meters.community, quotes_of(reading, self.meters.fee)
        if not (self.settings and self.stations):
            meter_kwh = best_meters(meters, curves := bidder(reading), quotes)
            return Clearing(outcome_at(meters, curves, quotes, meter_kwh), np.empty(0))
        search, prices = new_search(quotes), quotes[[SELL, BID]].ravel()
        if self._last:  # a price that was a station's quote follows that quote
            price, before = self._last
            search[ASKED] = (
                prices[before == price][0] if price in before else np.clip(price, prices.min(), prices.max())
            )
        offers = self.stations.open(bidder, reading, search[ASKED, 0], 0.0)
        for rounds in range(1, self.settings.max_iterations + 1):
            if self.settings.record_messages:
                sent = enumerate(offers.tolist())
                self.messages += [
                    Message(reading.slot, i, COORDINATOR, kwh) for i, kwh in sent if not np.isnan(kwh)
                ]
            if (
                not narrow(search, community, quotes, offers, self._tolerance_kwh)
                or rounds == self.settings.max_iterations
            ):
                break
            offers = self.stations.hear(search[ASKED], True)
        self.iterations.append(rounds)
        # A few rounds cannot try every quote.
        if self.settings.warm_start and isinstance(reading.buy, np.ndarray):
            self._last = np.sort(search[ASKED])[len(community) // 2], prices
        count_questions(self, len(community), rounds)
        return Clearing(self.stations.accept(agreed_meters(search, community, quotes)[0])[1], np.empty(0))

    def diagnostics(self) -> dict[str, float]:
        return iteration_figures(self.iterations) if self.settings else {}

    def close(self) -> None:
        if self.stations:
            self.stations.close()
