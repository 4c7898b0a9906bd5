"""A controller that learns what to bid from the past, and needs no forecast and no tuning."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH, MAX_KWH, MIN_KWH
from evshare.envs.devices.demand import ALPHA, BETA
from evshare.envs.fields import BUDGET, DEMAND, FLEXIBLE, PV, STORED
from evshare.envs.quantities import Reading
from evshare.errors import EvshareError
from evshare.policies import lyapunov
from evshare.policies.adaptive import outlook
from evshare.policies.adaptive.pooling import Pool
from evshare.policies.adaptive.valuation import LEVELS, shedding_price, storage_values, value_at
from evshare.policies.base import Decision
from evshare.policies.bidding import MarketPolicy, make_market
from evshare.policies.market.settings import AdmmSettings
from evshare.policies.ramps import (
    BID_COLUMNS,
    MOST_SHED_RATIO,
    SHED_PRICE,
    VALUE,
    VALUE_FALL,
    affordable_ratio,
)

HORIZON_HOURS = 36.0
REPLAN_HOURS = 1.0
SWITCH_HOURS = 4.0  # how long the world is taken to follow one past day before it jumps to another
SHED_DAYS = 14
SHED_REPLAN_HOURS = 2.0

BUY, SELL, NET = range(3)  # rows of the outlook; the stations' net loads start at NET


class AdaptivePolicy(MarketPolicy):
    """Bids the value of stored energy by time of day and state of charge, and a price for shedding that
    spreads the budget over the dearest slots. Until it has seen a day, it bids as the Lyapunov controller."""

    def __init__(self, env: gym.Env[Any, Any], admm: AdmmSettings | None = None) -> None:
        if admm and admm.scheduler:
            raise EvshareError("Only lyapunov-admm can run its stations on a cluster. Leave out scheduler.")
        super().__init__(env, admm)
        dry_run = admm and replace(admm, seed=admm.seed + 1, record_messages=False)  # with faults of its own
        self._pool = Pool(self.system, make_market(self.system.network, dry_run))
        self._shed_per_price = 1 / (2 * self.system.params[:, ALPHA] + 1e-100)
        self._usual_ratio = np.minimum(2 * self.system.params[:, BETA], 1)  # idle slots spend no budget
        self._batteries = np.flatnonzero(self.system.has_battery).tolist()
        self._horizon, self._replan, self._shed_replan = (
            max(round(hours / self.system.slot_hours), 1)
            for hours in (HORIZON_HOURS, REPLAN_HOURS, SHED_REPLAN_HOURS)
        )

    def start(self) -> None:
        super().start()
        system = self.system
        past = self.env.past(outlook.history_slots(system.slot_hours))
        self._pool.market.start(self.env.episode)
        net_kwh = past.demand_kwh - past.pv_kwh - self._usual_shed(past.buy[:, None], past.flexible_kwh)
        parts = np.reshape([self._pool.parts(row) for row in np.ascontiguousarray(net_kwh)], net_kwh.shape)
        series = np.vstack([past.buy, past.sell, parts.T])
        self._outlook = outlook.Outlook(series, system.episode_slots, system.slot_hours, self._horizon)
        self._flexible_kwh = np.hstack(
            [past.flexible_kwh.T, np.empty((system.stations, system.episode_slots + 1))]
        )
        self._values = np.zeros((system.stations, self._replan, LEVELS))
        self._shed_prices = np.zeros(system.stations)
        self._slot = -1
        self._planned_at = self._shed_planned_at = -system.episode_slots - self._shed_replan
        self._week_s = self.env.clock()

    def resize(self) -> None:
        super().resize()
        self._pool.market.resize(self.scale.station_kwh)

    def _usual_shed(self, buy: Any, flexible_kwh: Floats) -> Floats:
        """Roughly what a station sheds at a price, for planning."""
        return np.minimum(np.maximum(buy, 0) * self._shed_per_price, flexible_kwh * self._usual_ratio)

    def decide(self, reading: Reading) -> Decision:
        if reading.slot > self._slot:  # asking twice about one slot teaches nothing
            self._learn(reading)
        return self.market.clear(self._curves, reading).decision

    def _learn(self, reading: Reading) -> None:
        self._slot, seen = reading.slot, reading.stations
        net_kwh = seen[:, DEMAND] - seen[:, PV] - self._usual_shed(reading.buy, seen[:, FLEXIBLE])
        self._flexible_kwh[:, self._outlook.known] = seen[:, FLEXIBLE]
        self._outlook.add(np.concatenate([(reading.buy, reading.sell), self._pool.parts(net_kwh)]))
        if not self._outlook.days:
            return
        if self._slot - self._planned_at >= self._replan:
            self._plan_storage()
        if self._slot - self._shed_planned_at >= self._shed_replan:
            self._plan_shedding(seen[:, BUDGET])

    def _plan_storage(self) -> None:
        system, self._planned_at = self.system, self._slot
        futures = self._outlook.futures(min(self._horizon, max(system.episode_slots - 1 - self._slot, 0)))
        weights = self._outlook.weights(self._week_s[self._slot])
        switch_chance = 1 - np.exp(-system.slot_hours / SWITCH_HOURS)
        # Energy left at the end is credited at the episode's median price. The latest slots estimate it.
        self._end_value = float(np.median(self._outlook.recent(system.episode_slots)[BUY]))
        for i in self._batteries:
            inputs = futures[BUY], futures[SELL], futures[NET + i], weights
            storage_values(system.params, i, *inputs, switch_chance, self._end_value, self._values[i])

    def _plan_shedding(self, budget: Floats) -> None:
        params, self._shed_planned_at = self.system.params, self._slot
        recent = self._outlook.recent(SHED_DAYS * self._outlook.day)
        flexible_kwh = self._flexible_kwh[:, self._outlook.known - recent.shape[1] : self._outlook.known]
        slots_left = max(self.system.episode_slots - self._slot, 1)
        for i, net_kwh in enumerate(recent[NET:]):
            # The local price is the grid's where the battery cannot close the gap, and else its value.
            price = np.clip(self._values[i, 0].mean(), recent[SELL], recent[BUY])
            price = np.where(net_kwh >= params[i, DISCHARGE_KWH], recent[BUY], price)
            price = np.where(net_kwh < -params[i, CHARGE_KWH], recent[SELL], price)
            self._shed_prices[i] = shedding_price(
                params, i, price, flexible_kwh[i], max(budget[i], 0) / slots_left
            )

    def _curves(self, reading: Reading) -> Floats:
        params, seen = self.system.params, reading.stations
        if self._outlook.days:
            bids = _bids(
                params, self._values, max(reading.slot - self._planned_at, 0), self._shed_prices, seen
            )
        else:
            bids = self._first_day_bids(reading)
        return self.ramps.curves(reading, bids)

    def _first_day_bids(self, reading: Reading) -> Floats:
        prices = self._outlook.recent(self._outlook.known)
        price_range = self.system.price_range or lyapunov.usual_price_range(prices[BUY], prices[SELL])
        return lyapunov.bids_for_any_battery(self.system, self.scale, price_range, reading.stations)


@compiled
def _bids(params: Floats, values: Floats, lead: int, shed_prices: Floats, stations: Floats) -> Floats:
    bids = np.zeros((len(params), BID_COLUMNS))
    for i in range(len(params)):
        bids[i, SHED_PRICE], bids[i, MOST_SHED_RATIO] = shed_prices[i], affordable_ratio(stations, i)
        step_kwh = max(params[i, CHARGE_KWH], params[i, DISCHARGE_KWH])
        if params[i, MAX_KWH] > params[i, MIN_KWH] and step_kwh > 0:
            row, stored = values[i, lead], stations[i, STORED]
            bids[i, VALUE] = value_at(params, i, row, stored)
            fall = value_at(params, i, row, stored - step_kwh) - value_at(params, i, row, stored + step_kwh)
            bids[i, VALUE_FALL] = max(fall, 0.0) / (2 * step_kwh)
    return bids
