"""Model predictive control: the paper's baseline B3 by default, and stronger forms by option."""

from collections import deque
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.baselines.following import bid, follow, room_holds, still_holds
from evshare.baselines.forecasts import ExactForecast, NoisyForecast, PastForecast, needs_reserve
from evshare.data.model import limits
from evshare.data.model.local_time import DAY_S
from evshare.envs.devices.demand import BETA
from evshare.envs.fields import BUDGET, ROUNDING, STORED
from evshare.envs.own_devices import observed_states
from evshare.envs.quantities import Reading
from evshare.errors import check_choice, check_number, check_whole
from evshare.forecasting.price_scale import PEAK_USE
from evshare.forecasting.timetable import week_slots
from evshare.planning.case import Case, Hedges
from evshare.planning.charges import Charges, charges_ahead
from evshare.planning.interior_point import solve_exactly
from evshare.planning.program import best_plan
from evshare.planning.steps import Steps
from evshare.planning.vehicle_pools import Pools, pool_numbers
from evshare.policies import BasePolicy, Decision
from evshare.policies.bid_segments import BidSegments

PAPER_HORIZON = 6
EARLY_CREDIT = 0.005  # of the price scale: what a kWh gains by an hour in a battery or vehicle


class MpcPolicy(BasePolicy):
    """Minimises cost over this slot and the next `horizon` (or `horizon_hours`), and applies the first.

    `forecast` is "exact", "noisy" (with a relative error of `noise`) or "past". `terminal_value` is what a
    kWh left at the end of the window is worth: a price, or "median" for the median of the latest
    episode's length of prices (a week's, with bills by the month). `shedding` is "slot" for r ≤ β in every slot,
    or "budget" to let the window spend its share of what is left of the episode's budget where it likes.

    **Steps.** With `step_hours`, they start at one slot and double up to that length, with their ends on the clock.
    A step has the mean price and the summed energy of its slots. A vehicle that stays past the end of the plan must
    get its share of its request, by time, within the plan.

    **Between plans.** With `replan_hours`, batteries and shedding bid the plan's marginal values in the market, and
    so answer prices that were not forecast. A tie goes to using the battery. Such bids would spend the reserve of a
    station with vehicles, limits or demand charges, so those follow the plan instead. They plan again as soon as a
    vehicle arrives, a price is 10% off its forecast, or demand or PV differs from it, except for extra PV that can be
    curtailed. With noisy demand, that is in every slot. A user's own device follows the plan too, until one of its
    inputs differs from the forecast. On a shared grid, a plan also ends when it no longer fits the room, or a room that
    held it back has grown.

    **A demand charge** is paid for the whole episode, and a plan covers only a part of it, so charging the plan in
    full would make it too shy of any peak. It pays the share

        min(1, its slots that count / a quarter of those left in the billing period)

    **With forecast="past"**, where there are vehicles or demand charges, the plan:

    - includes the mean of the arrivals that `adaptive` expects;
    - once a whole day has been seen, replaces that share: the mean peak that the episode is expected to need counts
      as paid, and any more pays the whole charge;
    - counts on 80% of the expected PV;
    - credits a kWh with 0.5% of the price scale for each hour in a battery or a vehicle, so that it charges early and
      keeps a reserve;
    - knows the rooms of a shared grid as far as they are announced, and forecasts the rest;
    - knows any timetable of prices, and allows in its shedding budget for slots with no demand.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        horizon: int | None = None,
        horizon_hours: float | None = None,
        forecast: str = "exact",
        noise: float = 0.2,
        terminal_value: float | str = 0.0,
        shedding: str = "slot",
        seed: int = 0,
        step_hours: float | str = 0.0,
        replan_hours: float = 0.0,
    ) -> None:
        super().__init__(env)
        if horizon is None and horizon_hours is not None:
            horizon = round(check_number("horizon_hours", horizon_hours, 0) / self.system.slot_hours)
        self.horizon = PAPER_HORIZON if horizon is None else check_whole("horizon", horizon)
        check_choice("forecast", forecast, ("exact", "noisy", "past"))
        check_choice("shedding", shedding, ("slot", "budget"))
        if terminal_value != "median":
            check_number("terminal_value, unless it is 'median',", terminal_value)
        self._forecast_kind, self._terminal_value, self._shedding = forecast, terminal_value, shedding
        self._noise, self._seed = check_number("noise", noise, 0), check_whole("seed", seed)
        slots = min(self.horizon + 1, self.system.episode_slots)
        if step_hours == "auto":  # vehicles make a program far larger
            step_hours = 2.0 if self.system.chargers else 1.0
        self._step_slots = self._whole_slots("step_hours", step_hours, slots)
        self._replan_slots = self._whole_slots("replan_hours", replan_hours, slots)
        # Under a limit, a plan is often indifferent at its margins, and bids of them would spend its reserve.
        must_follow = BidSegments.of(self.env).closed or needs_reserve(self.system) or self.system.devices
        self._bids = self._replan_slots > 1 and not must_follow
        self._slots, self._solver = slots, partial(solve_exactly, quick=self.horizon > PAPER_HORIZON)
        limits.check_limit(
            "(stations + links) × slots in one convex program",
            (self.system.stations + self.system.links) * slots,
            limits.PROGRAM_VALUES,
            "Shorten the horizon of mpc, or use fewer links.",
        )

    def _whole_slots(self, key: str, hours: object, most: int) -> int:
        return max(int(min(check_number(key, hours, 0) / self.system.slot_hours + 1e-9, most)), 1)

    def start(self) -> None:
        self._planned_at = -self._replan_slots
        self._forecast = self._make_forecast()
        self._segments, week = BidSegments.of(self.env), week_slots(self.system)
        self._prices = deque(self.env.past(week).buy, week)

    def _make_forecast(self) -> ExactForecast | PastForecast:
        if self._forecast_kind == "past":
            return PastForecast(self.env)
        if self._forecast_kind == "noisy":
            return NoisyForecast(self.env, self._noise, self._seed)
        return ExactForecast(self.env)

    def decide(self, reading: Reading) -> Decision:
        self._forecast.observe(reading)
        self._prices.append(reading.buy)
        age = reading.slot - self._planned_at
        if 0 < age < self._replan_slots:
            if self._bids:
                most_ratio = self.system.params[:, BETA]
                if self._shedding == "budget":
                    most_ratio = np.clip(reading.stations[:, BUDGET] * (1 - ROUNDING), 0, 1)
                return bid(self.system, self._segments, reading, self._plan, most_ratio)
            holds = all(np.allclose(getattr(reading, name), each[age]) for name, each in self._inputs.items())
            if (
                holds
                and not self._has_arrival(reading)
                and still_holds(self.system, self._window, reading, age)
                and room_holds(self.system, self._rooms, self._plan, reading, age)
            ):
                return follow(self.system, self._segments, reading, self._plan, age)
        self._replan(reading)
        return follow(self.system, self._segments, reading, self._plan, 0)

    def _has_arrival(self, reading: Reading) -> bool:
        if not self.system.chargers:
            return False
        if self.system.misjudges:
            # A stated departure moves, and a vehicle may be gone or full before its time.
            has_come = self.env.connected()[0].first.max(initial=0) > self._planned_at
            return bool(has_come or np.any((reading.need_kwh > 0) != self._were_waiting))
        return bool(
            np.any((reading.need_kwh > 0) & (reading.slot + reading.slots_left > self._planned_stops + 0.5))
        )

    def _replan(self, reading: Reading) -> None:
        slots_left = max(self.system.episode_slots - reading.slot, 1)
        slots = min(self._slots, slots_left)
        is_median = self._terminal_value == "median"
        end_value = np.median(self._prices, axis=0) if is_median else float(self._terminal_value)
        most_ratio = self.system.params[:, BETA]
        budget = most_ratio * slots
        if self._shedding == "budget":
            left = np.maximum(reading.stations[:, BUDGET], 0) * (1 - ROUNDING)
            most_ratio, budget = np.ones(self.system.stations), left * slots / slots_left
            if isinstance(self._forecast, PastForecast):
                # A mean has flexible demand in every slot, but the idle ones will spend no budget.
                most_ratio, budget = np.minimum(left, 1), budget / self._forecast.expected.busy_shares()
        self._window = window = self._forecast.window(reading, slots)
        self._inputs, charges = self._forecast.device_inputs(reading, slots), self._charges(reading, slots)
        self._planned_at, steps = reading.slot, Steps.single(slots)
        if self._step_slots > 1:
            slot_of_day = round(window.week_s[0] % DAY_S / (3600 * self.system.slot_hours))
            steps = Steps.growing(slots, self._replan_slots, self._step_slots, slot_of_day)
            steps = steps.split(charges.counts) if charges else steps
        steps, self._rooms = self._forecast.rooms(reading, steps)
        pools, price_scale = None, None
        early_credit: Any = 0.0
        if self.system.chargers:
            self._were_waiting = reading.need_kwh > 0
            self._planned_stops = reading.slot + reading.slots_left * (self._were_waiting | self.system.lends)
            pools = self._pools(reading, steps)
        if isinstance(self._forecast, PastForecast) and needs_reserve(self.system):
            price_scale = self._forecast.daily.price_scale
            early_credit = EARLY_CREDIT * self._forecast.daily.own_scales * self.system.slot_hours
        case = Case(
            steps,
            steps.window(window),
            self._forecast.terms.at(np.s_[min(reading.slot, self.system.episode_slots - 1) :]),
            reading.stations[:, STORED],
            end_value,
            most_ratio,
            budget,
            pools,
            charges,
            Hedges(early_credit, early_credit),
            unit_price=price_scale,
            margins_slot=self._replan_slots if self._bids else None,
            devices=self._inputs | observed_states(self.system.devices, reading),
            rooms=self._rooms,
        )
        self._plan = best_plan(self.system, case, self._solver)

    def _pools(self, reading: Reading, steps: Steps) -> Pools:
        """Each vehicle that is known is a pool of its own."""
        coming = self._forecast.arrivals(reading, steps.edges[-1])
        visits = self._forecast.present(reading).joined(coming)
        return Pools.of(
            self.system, visits, steps, pool_numbers(visits, reading.slot, self._step_slots, own=True)
        )

    def _charges(self, reading: Reading, slots: int) -> Charges | None:
        """A higher peak also serves the slots after the plan, so the plan bears only its share of the price.

        Where a usual peak is known, that stands for the later slots, and any more bears the whole price.
        """
        if not len(self.system.peak_prices):
            return None
        charges, slots_left = charges_ahead(self._segments.calendar, reading, slots)
        if isinstance(self._forecast, PastForecast) and self._forecast.daily.needed_kw is not None:
            return charges.at_least(self._forecast.daily.needed_kw.mean(axis=0))
        share = charges.counts.sum(axis=0) / np.maximum(PEAK_USE * slots_left, 1)
        return charges._replace(prices=np.minimum(share, 1) * charges.prices)
