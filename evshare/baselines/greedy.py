"""The paper's baselines B1 and B2."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.data.model.parts import MIN_SPREAD
from evshare.data.model.remarks import UNMET_FACTOR
from evshare.envs.devices.battery import ETA_CHARGE, WEAR
from evshare.envs.devices.demand import BETA
from evshare.envs.devices.vehicles import CHARGERS, UNMET_PRICE, laxity_slots
from evshare.envs.fields import DEMAND, ROUNDING
from evshare.envs.network import Network
from evshare.envs.quantities import Reading
from evshare.errors import check_number, note
from evshare.policies import BasePolicy, Decision
from evshare.policies.bid_segments import BID_COLUMNS, MOST_SHED_RATIO, VALUE, BidSegments
from evshare.policies.bidding import DecidingMarket
from evshare.policies.scale import HISTORY_DAYS
from evshare.policies.vehicle_segments import prices_by_laxity

_MARGIN = 100 * ROUNDING  # of the prices: enough to outbid the grid, and too little to pay for a higher peak
# On its dearest bid: the price at which it keeps a shared room, even far from a feeder's end.
_ROOM_FACTOR = 100


class GreedyPolicy(BasePolicy):
    """B1: each station, alone, charges at full power below `threshold`, and otherwise minimises this slot's cost.

    It keeps r ≤ β in every slot. As the baseline of every saving, it takes no chances with vehicles. Each measures its
    laxity at the power that it can count on whoever else arrives, min(rate, (import limit − demand) / chargers), and
    with less than a slot of it charges at any price. It can still deliver a little less than `uncontrolled` at a
    connection too small to fill everyone. No vehicle discharges: a slot's cost says nothing of taking the energy again.

    On a shared grid it keeps the present room, whatever the excess would cost, and the highest bids get it. A station
    counts on a part of the room that follows its size.
    """

    shares = False

    def __init__(self, env: gym.Env[Any, Any], threshold: float = 0.1) -> None:
        super().__init__(env)
        self.threshold = check_number("threshold", threshold)
        alone = Network.build(self.system.stations, np.empty(0, int), np.empty(0))
        traders = self.system if self.shares else replace(self.system, network=alone, nets_meters=False)
        self._market = DecidingMarket(traders, BidSegments.of(self.env))
        self._cheap_slots: Any = 0  # [station] where their tariffs differ
        self._bids = np.zeros((self.system.stations, BID_COLUMNS))
        self._bids[:, MOST_SHED_RATIO] = self.system.params[:, BETA]

    def start(self) -> None:
        self._cheap_slots, self._market.segments = 0, BidSegments.of(self.env)
        self._market.start(self.env.episode)

    def _curves(self, reading: Reading) -> Floats:
        # The margin keeps a price exactly at the threshold from rounding to below it.
        cheap = reading.buy < self.threshold - ROUNDING * abs(self.threshold)
        self._cheap_slots += cheap
        params, above_buy = self.system.params, reading.buy + _MARGIN * (abs(reading.buy) + abs(reading.sell))
        self._bids[:, VALUE] = cheap * (above_buy + params[:, WEAR]) / params[:, ETA_CHARGE]
        prices = self._vehicle_prices(reading, cheap * above_buy) if self.system.chargers else None
        if self.system.grid.rows:
            dearest = max(
                np.abs([above_buy, reading.sell]).max(), 0.0 if prices is None else prices.max(), MIN_SPREAD
            )
            self._market.price_excess(np.maximum(self.system.grid.excess_costs, _ROOM_FACTOR * dearest))
        return self._market.segments.curves(reading, self._bids, vehicle_prices=prices)

    def _vehicle_prices(self, reading: Reading, calm: float | Floats) -> Floats:
        """[charger, (low, high)]. A vehicle waits only as long as it is sure to be filled.

        Whoever else arrives, it can count on sure = min(rate, (import limit − demand) / chargers), so it bids by
        its laxity at that power. With less than a slot of laxity, it outbids the grid and any demand charge.
        """
        system, params = self.system, self.system.params.copy()
        step = self._market.segments.usual_steps(reading.slot).sum(axis=1)
        size = abs(reading.buy) + step
        urgent_price = np.maximum(params[:, UNMET_PRICE], reading.buy + step + _MARGIN * size)
        # An unmet_cost that is raised to demand full service must not make it hasty, and so a weaker baseline.
        params[:, UNMET_PRICE] = np.minimum(params[:, UNMET_PRICE], UNMET_FACTOR * size)
        room_kwh = self._market.segments.sure_import_kwh(reading) - reading.stations[:, DEMAND]
        share_kwh = room_kwh / np.maximum(params[:, CHARGERS], 1)
        fleet, stations = self._market.segments.fleet(reading), system.charger_stations
        sure_kwh = np.clip(share_kwh[stations], ROUNDING * fleet.rate_kwh, fleet.rate_kwh)
        prices = prices_by_laxity(fleet._replace(params=params, rate_kwh=sure_kwh), calm, system.slot_hours)
        is_urgent = laxity_slots(reading.need_kwh, reading.slots_left, sure_kwh) < 1 - _MARGIN
        prices[is_urgent] = urgent_price[stations[is_urgent], None]
        return prices

    def decide(self, reading: Reading) -> Decision:
        decision = self._market.clear(self._curves, reading).decision
        if reading.slot == self.system.episode_slots - 1:
            self._check_threshold()
        return decision if self.shares else decision._replace(flow_kwh=np.zeros(self.system.links))

    def _check_threshold(self) -> None:
        """The default is the paper's, in dollars, and may mean nothing at other prices."""
        system = self.system
        earlier = system.by_station(self.env.past(round(HISTORY_DAYS * system.slots_per_day)).buy)
        for slots, side, effect in ((system.episode_slots, "above", "always"), (0, "below", "never")):
            is_stuck = (self._cheap_slots == slots) & np.all(
                (earlier < self.threshold) == bool(slots), axis=0
            )
            if (is_stuck := is_stuck & system.has_battery).any():
                names = ", ".join(repr(system.names[i]) for i in np.flatnonzero(is_stuck))
                where, there = (f" of {names}", " there") if system.has_own_tariffs else ("", "")
                note(
                    f"Its threshold, {self.threshold:g} per kWh, is {side} every buy price{where}, so it {effect} "
                    f"charges from the grid{there}. Set threshold to a cheap price of this scenario."
                )


class GreedySharingPolicy(GreedyPolicy):
    """B2: as B1, but minimising the community's cost with sharing."""

    shares = True
