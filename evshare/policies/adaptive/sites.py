"""The adaptive controller at stations with vehicles, limits or demand charges."""

from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.devices.vehicles import RATE_KWH, UNMET_PRICE, laxity_slots
from evshare.envs.fields import BUDGET, STORED
from evshare.envs.quantities import Reading
from evshare.planning import outlook
from evshare.policies.adaptive import forward
from evshare.policies.adaptive.expectations import Expectations
from evshare.policies.adaptive.policy import AdaptivePolicy
from evshare.policies.base import unwrap
from evshare.policies.bidding import PlanningPolicy
from evshare.policies.market.settings import AdmmSettings
from evshare.policies.ramps import (
    BID_COLUMNS,
    MOST_SHED_RATIO,
    SHED_PRICE,
    VALUE,
    VALUE_FALL,
    Peaks,
    affordable_ratio,
)

FIRST_ROUNDS, ROUNDS = 600, 70  # of the dry run: for the first plan, and for each ten minutes after it
HEDGES = forward.Hedges(delay=0.03, reserve=0.02, haste=0.3)
PV_SHARE = 0.9  # of the expected PV, which a plan counts on
# Between these multiples of the usual optimal peak, a higher peak goes from free to its full price. They are
# above 1 because a peak that is raised late has to be raised much further.
UNSURE = (1.2, 1.5)
LAST_SHARE = 0.25  # of the episode, after the plan: with less than this left, that range shrinks to zero
PEAK_HOURS = 2.0  # import above the planned peak must pay for the demand charge within this time


def make_adaptive(env: gym.Env[Any, Any], admm: AdmmSettings | None = None) -> PlanningPolicy:
    """The form of the adaptive controller that suits the stations."""
    system = unwrap(env).system
    return SitePolicy(env, admm) if system.chargers or system.is_constrained else AdaptivePolicy(env, admm)


class SitePolicy(PlanningPolicy):
    """Plans a day ahead on what the past suggests, and bids what the plan says each device's energy is worth."""

    def __init__(self, env: gym.Env[Any, Any], admm: AdmmSettings | None = None) -> None:
        super().__init__(env, admm)
        system = self.system
        self._step = forward.step_slots(system)
        self._steps = max(round(forward.LONGEST_HOURS / system.slot_hours / self._step), 1)
        self._rates_kwh, self._unmet = system.params[system.charger_stations][:, [RATE_KWH, UNMET_PRICE]].T

    def start(self) -> None:
        super().start()
        system = self.system
        past = self.env.past(outlook.history_slots(system.slot_hours))
        series = outlook.series_of(past)
        self._outlook = outlook.Outlook(
            series, system.episode_slots, system.slot_hours, self._steps * self._step
        )
        self._week_s, self._counts = self.env.clock(), self.env.peak_slots().T.astype(float)
        self._outlook.follow_clock(past.week_s, self._week_s, outlook.by_the_clock(system.stations))
        self._expected = Expectations(self.env)
        self._plan = forward.Plan.empty(system, self._steps, system.chargers + self._expected.groups)
        self._slot = self._step_number = -1

    def learn(self, reading: Reading) -> None:
        if not self._slot < reading.slot < self.system.episode_slots:
            return
        system, slot, seen = self.system, reading.slot, reading.stations
        now = outlook.present_of(reading)
        self._outlook.add(now)
        self._expected.add(reading)
        first = slot - slot % self._step
        edges = np.arange(first, first + self._steps * self._step + 1, self._step).clip(
            slot, system.episode_slots
        )
        edges = edges[: np.argmax(edges) + 1] - slot
        if slot // self._step != self._step_number:
            self._step_number = slot // self._step
            self._plan.move_on(system.chargers)
            self._forecast(slot, edges, now)
        self._series[:, 0] = now
        buy, sell = self._series[:2]
        pv_kw, demand_kw, flexible_kw = self._series[2:].reshape(3, system.stations, -1) / system.slot_hours
        horizon = forward.Horizon(
            edges * system.slot_hours,
            buy,
            sell,
            pv_kw,
            demand_kw,
            flexible_kw,
            seen[:, STORED].copy(),
            self._end_value,
            np.maximum(seen[:, BUDGET], 0) / (system.episode_slots - slot),
            self._step_counts,
            system.peak_prices,
            np.empty((system.stations, 0)) if reading.peak_kw is None else reading.peak_kw,
            self._unsure_kw,
        )
        rounds = FIRST_ROUNDS if self._slot < 0 else round(ROUNDS * min(max(6 * system.slot_hours, 0.25), 6))
        forward.improve(system, self._plan, horizon, self._visits(reading, edges), HEDGES, rounds)
        self._slot, self._haste = slot, HEDGES.haste * np.mean(buy - sell)

    def _forecast(self, slot: int, edges: Any, now: Floats) -> None:
        """Means over each step of the prices, PV, demand and flexible demand. Without a day of data, they hold."""
        system, past = self.system, self._outlook
        series = np.tile(now[:, None], edges[-1])
        if past.days:
            series[:, 1:] = past.weights(self._week_s[slot]) @ past.futures(edges[-1] - 1)
            series[2 : 2 + system.stations, 1:] *= PV_SHARE
        prices = past.recent(8 * past.day)[:2]
        if prices.shape[1] == 8 * past.day and np.allclose(
            prices[:, : past.day], prices[:, -past.day :], rtol=1e-4
        ):
            series[:2, 1:] = prices[:, past.day : past.day + edges[-1] - 1]  # a timetable repeats exactly
        series = np.add.reduceat(series, edges[:-1], axis=1) / np.diff(edges)
        self._series: Floats = series
        series[1], series[2:] = (
            np.minimum(series[1], series[0] - 1e-3 * (now[0] - now[1])),
            np.maximum(series[2:], 0),
        )
        self._end_value = float(np.median(past.recent(system.episode_slots)[0]))
        self._step_counts = np.ascontiguousarray(
            np.maximum.reduceat(self._counts[:, slot : slot + edges[-1]], edges[:-1], axis=1)
        )
        # A peak that later days will need anyway is free, so the closer the end, the less of it is.
        later_days = self._counts[:, slot + edges[-1] :].sum(axis=1) / (self._counts.sum(axis=1) + 1e-9)
        self._unsure_kw = np.multiply.outer(
            self._expected.usual_peak_kw * np.minimum(later_days / LAST_SHARE, 1), UNSURE
        )

    def _visits(self, reading: Reading, edges: Any) -> forward.Visits:
        system, hours = self.system, self.system.slot_hours
        if not system.chargers:
            return forward.Visits(np.empty(0, int), np.empty(0, int), *np.empty((4, 0)))
        here = np.flatnonzero(reading.need_kwh > 1e-5 * self._rates_kwh)
        keys, coming, count = self._expected.keyed_arrivals(reading.slot, max(edges[-1] - self._step, 1))
        first = np.maximum(coming.first, edges[1])  # the first step is for those that are here
        stations = np.concatenate([system.charger_stations[here], coming.station])
        return forward.Visits(
            np.concatenate([here, system.chargers + keys]),
            stations,
            hours * np.concatenate([np.zeros(len(here)), first]),
            hours * np.concatenate([reading.slots_left[here], coming.stop + first - coming.first]),
            np.concatenate([reading.need_kwh[here], coming.kwh]),
            np.concatenate([np.ones(len(here)), count]) * system.params[stations, RATE_KWH] / hours,
        )

    def curves(self, reading: Reading) -> Floats:
        system, plan, params = self.system, self._plan, self.system.params
        bids = np.zeros((system.stations, BID_COLUMNS))
        bids[:, VALUE] = plan.stations[:, forward.VALUE, 0]
        bids[:, VALUE_FALL] = self._haste / np.maximum(params[:, CHARGE_KWH], params[:, DISCHARGE_KWH]).clip(
            min=1e-100
        )
        bids[:, SHED_PRICE] = plan.shed_rent * system.slot_hours
        bids[:, MOST_SHED_RATIO] = [affordable_ratio(reading.stations, i) for i in range(system.stations)]
        prices = None
        if system.chargers:
            value, shares = (
                plan.vehicle_value[: system.chargers],
                np.minimum(reading.need_kwh / self._rates_kwh, 1),
            )
            laxity = laxity_slots(reading.need_kwh, reading.slots_left, self._rates_kwh)
            low = np.where(laxity + shares < 1 + 1e-3, self._unmet, value - self._haste * shares)
            prices = np.column_stack([low, np.where(laxity < 1 - 1e-3, self._unmet, np.maximum(value, low))])
        return self.ramps.curves(
            reading, bids, True, prices, Peaks(plan.peak_kw, system.peak_prices / PEAK_HOURS)
        )
