"""Markets on a shared grid. An operator gives out its room as envelopes, and the stations trade within them.

Netting a community's meters is one more row to the operator: Σ n ≤ 0, with an excess cost of buy − fee − sell.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from evshare.cluster import LOCAL, connect
from evshare.data.model.grid_rows import IMPORT, GridRows
from evshare.envs.devices.shared_grid import safe_room_kwh
from evshare.envs.fields import ROUNDING
from evshare.envs.network import Network
from evshare.envs.quantities import Reading
from evshare.policies.market.admm import AdmmMarket, Message, iteration_figures
from evshare.policies.market.allocation import Allocator
from evshare.policies.market.central import CentralMarket
from evshare.policies.market.curves import KWH
from evshare.policies.market.envelopes import Enveloped, Envelopes, enveloped_segments, without_excess
from evshare.policies.market.meters import MeterMarket, Meters
from evshare.policies.market.operator import Operator, SlotRows
from evshare.policies.market.protocol import PRICE, Bidder, Clearing
from evshare.policies.market.settings import AdmmSettings


class GridMarket:
    """What both forms share. Where meters are not netted, `meters.fee` is infinite.

    A policy may set `grid` to one with other excess costs. `surcharges` holds what the limits added to each station's
    prices in the last slot: Σ weight × the row's price.
    """

    def __init__(self, grid: GridRows, slot_hours: float, network: Network, meters: Meters) -> None:
        self.grid, self.network, self.meters, self._slot_hours = grid, network, meters, slot_hours
        self.surcharges = np.zeros(network.stations)
        count = (meters.community.max() + 1) * np.isfinite(meters.fee)
        members = np.arange(count)[:, None] == meters.community
        rows = np.arange(count), np.full(count, IMPORT), np.full(count, -1), members.astype(float)
        self._netting = GridRows(("netting",) * count, np.zeros(count), *rows)

    def _slot_rows(self, reading: Reading) -> SlotRows:
        room_kwh = safe_room_kwh(reading.room_kw, self._slot_hours)
        return SlotRows(
            self.grid, room_kwh, self._netting, max(reading.buy - self.meters.fee - reading.sell, 0.0)
        )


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

    def resize(self, station_kwh: float, price_scale: float | None = None) -> None:
        pass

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
        slot, relative = self._slot_rows(reading), curves.copy()
        relative[..., :KWH] -= reading.buy
        relative[:, segments[1:], :KWH] -= slot.netted
        problem = relative, *slot.all(), wanted_kwh, reading.buy - reading.sell, segments, self.network
        meter_kwh, row_prices = self._allocator(*problem)
        self.surcharges = row_prices[: self.grid.rows] @ self.grid.weights
        envelopes = Envelopes.around(meter_kwh, self.grid, slot.room_kwh)
        enveloped = Enveloped(lambda _: curves, segments, envelopes)
        outcome, flow_kwh = self._within.clear(enveloped, reading)
        return Clearing(enveloped.plain(outcome), flow_kwh)

    def diagnostics(self) -> dict[str, float]:
        return {}

    def close(self) -> None:
        pass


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
        operator, segments, slot = self._operator, self.meters.grid_segments, self._slot_rows(reading)
        asked = Enveloped(bidder, segments, Envelopes.holding(self._held_kwh)) if self._links else bidder
        meter_kwh, row_prices = operator.agree(asked, reading, slot)
        self.surcharges = row_prices[: self.grid.rows] @ self.grid.weights
        if not self._links:
            return Clearing(operator.stations.accept(meter_kwh)[1], np.empty(0))
        # Trade may yet spare an excess, so none is granted. A station that needs one pays its price.
        meter_kwh = without_excess(np.nan_to_num(meter_kwh), self.grid, slot.room_kwh)
        enveloped = Enveloped(bidder, segments, Envelopes.around(meter_kwh, self.grid, slot.room_kwh))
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
