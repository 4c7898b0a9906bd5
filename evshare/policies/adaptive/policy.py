"""A controller that learns what to bid from the past, and needs no forecast and no tuning."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH, MAX_KWH, MIN_KWH
from evshare.envs.devices.demand import ALPHA, BETA
from evshare.envs.fields import BUDGET, DEMAND, FLEXIBLE, PV, STORED
from evshare.envs.quantities import Reading
from evshare.forecasting.history import PAST_DAYS, RunningHistory, past_slots
from evshare.forecasting.past_days import check_sampled_days
from evshare.forecasting.series import SeriesForecast
from evshare.forecasting.timetable import Timetable, week_slots
from evshare.policies import lyapunov
from evshare.policies.adaptive.load_sharing import LoadSharing
from evshare.policies.adaptive.valuation import LEVELS, shedding_prices, storage_values, value_at
from evshare.policies.bid_segments import (
    BID_COLUMNS,
    MOST_SHED_RATIO,
    SHED_PRICE,
    VALUE,
    VALUE_FALL,
    affordable_ratio,
)
from evshare.policies.bidding import PlanningPolicy, make_market
from evshare.policies.market.own import MarketFactory
from evshare.policies.market.settings import AdmmSettings

HORIZON_HOURS = 36.0
REPLAN_HOURS = 0.5
SWITCH_HOURS = 3.0  # how long the world is taken to follow one past day before it jumps to another
SURPRISE = 0.2  # a price that has moved by this share since the last plan calls for a new one
LINGER_HOURS = 1.0  # how long net load that the plan did not expect is taken to last
STEP_SHARE = 0.15  # a step of the plan is about this share of its distance
LONGEST_STEP_HOURS = 1.0
DRY_RUN_HOURS = 0.5  # the past's net load is shared out in spans of this length
SHED_DAYS = 14
SHED_REPLAN_HOURS = 2.0

BUY, SELL, NET = range(3)  # series of the history; the stations' net loads start at NET


class AdaptivePolicy(PlanningPolicy):
    """Bids the value of stored energy by time of day and state of charge, and a price for shedding that
    spreads the budget over the dearest slots. Until it has seen a day, it bids as the Lyapunov controller, unless
    the tariff is a timetable.

    The backward pass takes steps from one slot to an hour. Between two passes, net load above the plan's is taken to
    last an hour, as far as the battery could cover it, and the battery bids as if that energy were gone.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        admm: AdmmSettings | None = None,
        sampled_days: int = PAST_DAYS,
        market: MarketFactory | None = None,
    ) -> None:
        super().__init__(env, admm, market)
        self._sampled_days = check_sampled_days(sampled_days)
        dry_run = admm and replace(admm, seed=admm.seed + 1, record_messages=False)  # with faults of its own
        self._sharing = LoadSharing(self.system, make_market(self.system.network, dry_run))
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
        past = self.env.past(past_slots(system.slot_hours, max(self._sampled_days, PAST_DAYS)))
        self._sharing.market.start(self.env.episode)
        net_kwh = past.demand_kwh - past.pv_kwh - self._usual_shed(past.buy[:, None], past.flexible_kwh)
        parts = self._sharing.past_parts(net_kwh, max(round(DRY_RUN_HOURS / system.slot_hours), 1))
        series, self._timetable = np.column_stack([past.buy, past.sell, parts]), Timetable(self.env)
        timetable = self._timetable.prices
        is_uneven = bool(np.ptp(timetable[0]) > 0)
        self._knows_prices = is_uneven or self._timetable.is_published
        clock = np.append(past.week_s, self.env.clock()), system.slot_hours
        # Net loads hold PV, which stays with the sun, and flexible demand is read beside them.
        self._history = RunningHistory(series, *clock, by_sun=np.arange(series.shape[1]) >= NET)
        self._flexible_kwh = RunningHistory(past.flexible_kwh, *clock, by_sun=True)
        self._forecast = SeriesForecast(self._history, self._horizon, timetable, self._sampled_days)
        self._values = np.zeros((system.stations, self._replan, LEVELS))
        self._shed_prices: Floats = np.zeros(system.stations)
        self._slot = -1
        self._planned_at = self._shed_planned_at = -system.episode_slots - self._shed_replan

    def resize(self) -> None:
        super().resize()
        self._sharing.market.resize(self.scale.station_kwh)

    def _usual_shed(self, buy: Any, flexible_kwh: Floats) -> Floats:
        """Roughly what a station sheds at a price, for planning."""
        return np.minimum(np.maximum(buy, 0) * self._shed_per_price, flexible_kwh * self._usual_ratio)

    def learn(self, reading: Reading) -> None:
        if reading.slot <= self._slot:
            return
        self._slot, seen = reading.slot, reading.stations
        net_kwh = seen[:, DEMAND] - seen[:, PV] - self._usual_shed(reading.buy, seen[:, FLEXIBLE])
        self._flexible_kwh.append(seen[:, FLEXIBLE])
        self._history.append(np.concatenate([(reading.buy, reading.sell), self._sharing.parts(net_kwh)]))
        self._timetable.follow(reading.slot)
        if not self._can_plan:
            return
        if self._slot - self._planned_at >= self._replan or self._is_surprise(reading.buy):
            self._plan_storage(reading.buy)
        if self._slot - self._shed_planned_at >= self._shed_replan:
            self._plan_shedding(seen[:, BUDGET])

    @property
    def _can_plan(self) -> bool:
        return self._knows_prices or self._forecast.days > 0

    def _is_surprise(self, buy: float) -> bool:
        return abs(buy - self._planned_buy) > SURPRISE * max(abs(self._planned_buy), abs(self._end_value))

    def _plan_storage(self, buy: float) -> None:
        system, self._planned_at = self.system, self._slot
        self._planned_buy: float = buy
        spans = step_spans(
            min(self._horizon, system.episode_slots - 1 - self._slot), self._replan, system.slot_hours
        )
        futures = self._forecast.mean_futures(spans)
        weights = self._forecast.weights()
        switch_chance = 1 - np.exp(-system.slot_hours / SWITCH_HOURS)
        self._expected_kwh = weights @ futures[NET:, :, : self._replan]
        # Energy left at the end is credited at the episode's median price. The latest slots estimate it.
        self._end_value: float = float(np.median(self._history.recent(week_slots(system))[BUY]))
        for i in self._batteries:
            inputs = futures[BUY], futures[SELL], futures[NET + i], weights
            storage_values(system.params, i, *inputs, switch_chance, self._end_value, self._values[i], spans)

    def _plan_shedding(self, budget: Floats) -> None:
        params, self._shed_planned_at = self.system.params, self._slot
        slots = SHED_DAYS * self._history.day_slots
        recent, flexible_kwh = self._history.recent(slots), self._flexible_kwh.recent(slots)
        slots_left = max(self.system.episode_slots - self._slot, 1)
        past = recent[BUY], recent[SELL], recent[NET:], flexible_kwh
        self._shed_prices = shedding_prices(
            params, self._values[:, 0].mean(axis=1), *past, budget.clip(min=0) / slots_left
        )

    def curves(self, reading: Reading) -> Floats:
        params, seen = self.system.params, reading.stations
        if self._can_plan:
            lead = max(reading.slot - self._planned_at, 0)
            bids = _bids(params, self._values, lead, self._shed_prices, seen, self._owed_kwh(lead))
        else:
            bids = self._first_day_bids(reading)
        return self.segments.curves(reading, bids)

    def _owed_kwh(self, lead: int) -> Floats:
        """Net load above the plan's will last a while, so stored energy is valued as if that much were gone."""
        if not 0 < lead <= self._expected_kwh.shape[1]:
            return np.zeros(self.system.stations)
        reach = -self.system.params[:, CHARGE_KWH], self.system.params[:, DISCHARGE_KWH]
        seen, expected = self._history.recent(1)[NET:, 0], self._expected_kwh[:, lead - 1]
        return (seen.clip(*reach) - expected.clip(*reach)) * (LINGER_HOURS / self.system.slot_hours)

    def _first_day_bids(self, reading: Reading) -> Floats:
        prices = self._history.recent(self._history.known)
        price_range = self.system.price_range or lyapunov.usual_price_range(prices[BUY], prices[SELL])
        return lyapunov.bids_for_any_battery(self.system, self.scale, price_range, reading.stations)


def step_spans(slots: int, single: int, slot_hours: float) -> Ints:
    """Divide the slots ahead into steps: `single` of one slot, and then ones that grow with their distance."""
    spans, done, longest = [], 0, max(round(LONGEST_STEP_HOURS / slot_hours), 1)
    while done < slots:
        spans.append(1 if done < single else min(max(round(STEP_SHARE * done), 1), longest, slots - done))
        done += spans[-1]
    return np.array(spans, np.int64)


@compiled
def _bids(
    params: Floats, values: Floats, lead: int, shed_prices: Floats, stations: Floats, owed_kwh: Floats
) -> Floats:
    bids = np.zeros((len(params), BID_COLUMNS))
    for i in range(len(params)):
        bids[i, SHED_PRICE], bids[i, MOST_SHED_RATIO] = shed_prices[i], affordable_ratio(stations, i)
        step_kwh = max(params[i, CHARGE_KWH], params[i, DISCHARGE_KWH])
        if params[i, MAX_KWH] > params[i, MIN_KWH] and step_kwh > 0:
            row, stored = values[i, lead], stations[i, STORED] - owed_kwh[i]
            bids[i, VALUE] = value_at(params, i, row, stored)
            fall = value_at(params, i, row, stored - step_kwh) - value_at(params, i, row, stored + step_kwh)
            bids[i, VALUE_FALL] = max(fall, 0.0) / (2 * step_kwh)
    return bids
