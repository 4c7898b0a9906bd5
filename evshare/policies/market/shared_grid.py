"""Markets on a shared grid. An operator gives out its room as envelopes, and the stations trade within them."""

from dataclasses import replace
from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.cluster import LOCAL, connect
from evshare.data.model.grid_rows import GridRows
from evshare.envs.devices.shared_grid import safe_room_kwh
from evshare.envs.fields import ROUNDING
from evshare.envs.network import Network
from evshare.envs.quantities import Reading
from evshare.policies.market.admm import AdmmMarket, Message, iteration_figures
from evshare.policies.market.allocation import Allocation, Allocator
from evshare.policies.market.central import CentralMarket
from evshare.policies.market.curves import KWH
from evshare.policies.market.envelopes import Enveloped, Envelopes, enveloped_segments, without_excess
from evshare.policies.market.meter_prices import BID, SELL, quotes_of
from evshare.policies.market.meters import MeterMarket, Meters, count_questions
from evshare.policies.market.netting import Netting
from evshare.policies.market.operator import Operator
from evshare.policies.market.protocol import PRICE, Bidder, Clearing, Market, mean_prices
from evshare.policies.market.settings import AdmmSettings

SIDE_TRIES = 3  # allocations of one slot, each from the sides that the last one's meters took


class GridMarket(Market):
    """What both forms share. Where meters are not netted, `meters.fee` is infinite.

    A policy may set `grid` to one with other excess costs. `surcharges` holds what the limits added to each station's
    prices in the last slot: Σ weight × the row's price.
    """

    def __init__(self, grid: GridRows, slot_hours: float, network: Network, meters: Meters) -> None:
        self.grid, self.network, self.meters, self._slot_hours = grid, network, meters, slot_hours
        self.surcharges = np.zeros(network.stations)


class CentralGridMarket(GridMarket):
    """Sees every station's curve, and clears exactly. In a slot with room enough, it is the market without limits."""

    def __init__(self, grid: GridRows, slot_hours: float, network: Network, meters: Meters) -> None:
        super().__init__(grid, slot_hours, network, meters)
        within = meters._replace(grid_segments=enveloped_segments(meters.grid_segments))
        self._free, self._within = (
            MeterMarket(each) if np.isfinite(meters.fee) else CentralMarket(network, closed=True)
            for each in (meters, within)
        )
        self._allocator = Allocator()

    def start(self, episode: int) -> None:
        self._allocator = Allocator()

    def clear(self, bidder: Bidder, reading: Reading) -> Clearing:
        curves, segments = bidder(reading), self.meters.grid_segments
        free = self._free.clear(lambda _: curves, reading)
        taken_kwh = free.outcome[:, :PRICE].sum(axis=1) - free.outcome[:, segments].sum(axis=1)
        wanted_kwh = taken_kwh - self.network.imports(free.flow_kwh[None])[0]
        dust_kwh = ROUNDING * abs(free.outcome[:, :PRICE]).sum() / 10
        if np.all(self.grid.weights @ wanted_kwh <= reading.room_kw * self._slot_hours + dust_kwh):
            self.surcharges = np.zeros(len(curves))
            return free
        room_kwh = safe_room_kwh(reading.room_kw, self._slot_hours)
        meter_kwh, row_prices = self._allocate(curves, reading, room_kwh, wanted_kwh)
        self.surcharges = row_prices[: self.grid.rows] @ self.grid.weights
        envelopes = Envelopes.around(meter_kwh, self.grid, room_kwh)
        enveloped = Enveloped(lambda _: curves, segments, envelopes)
        outcome, flow_kwh = self._within.clear(enveloped, reading)
        return Clearing(enveloped.plain(outcome), flow_kwh)

    def _allocate(self, curves: Floats, reading: Reading, room_kwh: Floats, wanted_kwh: Floats) -> Allocation:
        (buy, sell), quotes = mean_prices(reading), quotes_of(reading, self.meters.fee)
        segments, imports = self.meters.grid_segments, wanted_kwh > 0
        has_sides = isinstance(reading.buy, np.ndarray) and np.isfinite(self.meters.fee)
        for _ in range(SIDE_TRIES if has_sides else 1):
            netting, relative = Netting.of(self.meters, quotes, imports), curves.copy()
            relative[..., :KWH] -= buy
            relative[:, segments[1:], :KWH] -= netting.netted[:, None, None]
            relative[:, segments[0], :KWH] -= (netting.netted - (quotes[BID] - quotes[SELL]))[:, None]
            rows = netting.beside(self.grid, room_kwh)
            found = self._allocator(relative, *rows, wanted_kwh, buy - sell, segments, self.network)
            is_wrong = np.where(imports, -found.meter_kwh, found.meter_kwh) > ROUNDING * abs(wanted_kwh).sum()
            if not is_wrong.any():
                break
            imports = imports ^ is_wrong
        return found


class DistributedGridMarket(GridMarket):
    """The operator hears only what each meter would show at the prices that it names, and neighbours only offers.

    With links, the stations answer the operator as if they traded what they did in the last slot. ADMM then settles
    this slot's flows within the envelopes.
    """

    def __init__(
        self, grid: GridRows, slot_hours: float, network: Network, meters: Meters, settings: AdmmSettings
    ) -> None:
        super().__init__(grid, slot_hours, network, meters)
        self.settings, self._cluster, self._links = settings, None, None
        if len(network.ends):
            if settings.scheduler == LOCAL:  # one cluster for both kinds of round
                self._cluster = connect(LOCAL, network.stations)
                settings = replace(settings, scheduler=self._cluster.scheduler.address)
            self._links = AdmmMarket(network, settings, closed=True)
            self._links.traffic = self.traffic
            meters = meters._replace(grid_segments=enveloped_segments(meters.grid_segments))
        self._operator, self._held_kwh = Operator(meters, settings), np.zeros(network.stations)

    @property
    def rho(self) -> float | None:
        return self._links.rho if self._links else None

    @property
    def iterations(self) -> list[int]:
        return (self._links or self._operator).iterations

    @property
    def messages(self) -> list[Message]:
        both = self._operator.messages + (self._links.messages if self._links else [])
        return sorted(both, key=lambda message: message.slot)

    def resize(self, station_kwh: float, price_scale: float | None = None) -> None:
        self._operator.resize(station_kwh, price_scale)
        if self._links:
            self._links.resize(station_kwh, price_scale)

    def start(self, episode: int) -> None:
        self._held_kwh = np.zeros(self.network.stations)
        self._operator.start(episode)
        if self._links:
            self._links.start(episode)

    def clear(self, bidder: Any, reading: Reading) -> Clearing:
        operator, segments = self._operator, self.meters.grid_segments
        room_kwh = safe_room_kwh(reading.room_kw, self._slot_hours)
        asked = Enveloped(bidder, segments, Envelopes.holding(self._held_kwh)) if self._links else bidder
        meter_kwh, row_prices = operator.agree(asked, reading, self.grid, room_kwh)
        count_questions(self, len(meter_kwh), operator.iterations[-1])
        self.surcharges = row_prices[: self.grid.rows] @ self.grid.weights
        if not self._links:
            return Clearing(operator.stations.accept(meter_kwh)[1], np.empty(0))
        # Trade may yet spare an excess, so none is granted. A station that needs one pays its price.
        meter_kwh = without_excess(np.nan_to_num(meter_kwh), self.grid, room_kwh)
        enveloped = Enveloped(bidder, segments, Envelopes.around(meter_kwh, self.grid, room_kwh))
        outcome, flow_kwh = self._links.clear(enveloped, reading)
        self._held_kwh = self.network.imports(flow_kwh[None])[0]
        return Clearing(enveloped.plain(outcome), flow_kwh)

    def diagnostics(self) -> dict[str, float]:
        figures = iteration_figures(self._operator.iterations)
        if not self._links:
            return figures
        return self._links.diagnostics() | {"mean_operator_iterations": figures["mean_iterations"]}

    def close(self) -> None:
        for part in (self._operator.stations, self._links, self._cluster):
            if part:
                part.close()
