"""Two plans over sampled days, made afresh as an episode goes on.

A demand charge is paid once, so a peak today is free if a later day will need it anyway. Once a day, the coarse
`DailyPlan` looks up to a week ahead and finds the peaks that will be needed. Several times in a stay, the fine
`RollingPlan` looks over the coming hours, and pays only for rising above those peaks. Its prices become bids.
"""

from collections.abc import Callable

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model.grid_rows import IMPORT
from evshare.envs.fields import BUDGET, ROUNDING, STORED
from evshare.envs.own_devices import observed_states
from evshare.envs.quantities import Reading
from evshare.forecasting.expectations import Expectations, Futures
from evshare.planning.case import Case, Hedges, Plan
from evshare.planning.charges import Charges, charges_ahead
from evshare.planning.grid_limits import Rooms
from evshare.planning.grid_screening import likely_rows
from evshare.planning.hedges import hedges_for, is_billed_long, unmet_margin
from evshare.planning.pace import LONGEST_HOURS, Pace
from evshare.planning.program import best_plan
from evshare.planning.sparse_model import Solver
from evshare.planning.steps import Steps
from evshare.planning.vehicle_pools import Pools, pool_numbers

# A controller needs more than a plan that knows its future, so each future's peak is raised to this quantile of all.
LEAST_QUANTILE = 0.6
LEAST_STATED_QUANTILE = 0.3  # where drivers misjudge, since the risk that they go is a hedge already
TIGHT_PRICE = 0.05  # of the price scale: a row with a lower price is slack, but for the error of PDHG


class DailyPlan:
    """What changes slowly. It is renewed each day, and in each slot until a whole day has been seen."""

    pace: Pace
    price_scale: float
    own_scales: float | Floats  # the same; or each station's, where their tariffs differ
    needed_kw: Floats | None = None  # [future, station, charge]; None with no demand charge, or no past day

    def __init__(self, expected: Expectations, solver: Solver) -> None:
        self.expected, self._solver, self.day = expected, solver, -1
        self._rows, self._rows_at = np.empty(0, int), -1

    def renew(self, reading: Reading) -> bool:
        """Does so if that is due, and says whether it was. `expected` must have been told of the slot."""
        expected, system = self.expected, self.expected.system
        if expected.today == self.day and expected.has_past:
            return False
        self.day, prices = expected.today, expected.prices()
        self.price_scale, self.own_scales = prices.price_scale(system), prices.own_scales(system)
        self.pace = Pace.of(expected.stay_slots(), system.slot_hours)
        if len(system.peak_prices) and expected.has_past and reading.slot < system.episode_slots:
            self.needed_kw = self._needed_peaks_kw(reading)
        return True

    def _needed_peaks_kw(self, reading: Reading) -> Floats:
        """Each future is planned by itself, for the rest of the episode or a week of it."""
        expected, system = self.expected, self.expected.system
        slots = min(system.episode_slots - reading.slot, int(np.ceil(LONGEST_HOURS / system.slot_hours)))
        steps = Steps.even(slots, self.pace.even_step, expected.slot_of_day())
        case = self.case(reading, steps, expected.replayed)
        case = case._replace(shares_first=False, hedges=Hedges(unmet_margin=unmet_margin(expected)))
        peaks_kw = best_plan(system, case, self._solver).peaks_kw
        least = LEAST_STATED_QUANTILE if system.misjudges else LEAST_QUANTILE
        return np.maximum(peaks_kw, np.quantile(peaks_kw, least, axis=0))

    def case(self, reading: Reading, steps: Steps, forecast: Callable[[Ints], Futures]) -> Case:
        """What both plans start from. The steps get their share, by time, of the demand charges and shedding budget."""
        expected, system, futures = self.expected, self.expected.system, self.expected.days.futures
        steps = self.at_rooms(steps.split(expected.signals[reading.slot :]))
        window, grid_series = forecast(steps.slots)
        slot, slots, pools, charges = reading.slot, steps.edges[-1], None, None
        if expected.arrivals:
            visits = expected.arrivals.present(reading).joined(expected.arrivals.coming(slot, slots))
            pools = Pools.of(
                system, visits, steps, pool_numbers(visits, slot, self.pace.longest_step), futures
            )
        if len(system.peak_prices):
            charges, slots_left = charges_ahead(expected.calendar, reading, slots)
            share = charges.counts.sum(axis=0) / np.maximum(slots_left, 1)
            charges = charges._replace(prices=share * charges.prices)
        budget_left = np.maximum(reading.stations[:, BUDGET], 0) * (1 - ROUNDING)
        return Case(
            steps=steps,
            window=window,
            terms=expected.terms.at(np.s_[slot:]),
            start_kwh=reading.stations[:, STORED],
            end_value=expected.end_value(),
            most_ratio=np.minimum(budget_left, 1),
            budget=budget_left * slots / (system.episode_slots - slot),
            pools=pools,
            charges=charges,
            chances=np.full(futures, 1 / futures),
            first_slot=slot,
            unit_price=self.price_scale,
            devices=expected.device_inputs(slots) | observed_states(system.devices, reading),
            rooms=self.rooms(steps, grid_series),
        )

    def at_rooms(self, steps: Steps) -> Steps:
        """With edges where a shared grid's room is known to change."""
        return steps.split(rooms.signals(steps.edges[-1])) if (rooms := self.expected.rooms) else steps

    def rooms(self, steps: Steps, grid_series: Floats) -> Rooms | None:
        """For steps from the present slot on, given each one's forecast. The market keeps the other rows."""
        if not (rooms := self.expected.rooms):
            return None
        if self._rows_at != rooms.widenings:
            self._rows_at = rooms.widenings
            self._rows = likely_rows(rooms.scenario, rooms.sample_rooms_kw())
        return Rooms(self._rows, rooms.rooms_kwh(self._rows, steps.edges, grid_series))


class RollingPlan:
    """Made at the start of an episode, and told of each slot. `case` and `plan` are the latest."""

    case: Case
    plan: Plan
    _is_tight = False  # whether a shared limit on imports has held a plan of this episode back

    def __init__(self, expected: Expectations, make_solver: Callable[[], Solver]) -> None:
        # Each plan has a solver of its own, which can start from its last solution.
        self.expected, self._solver, self.daily = expected, make_solver(), DailyPlan(expected, make_solver())

    def add(self, reading: Reading) -> bool:
        """Plans again if that is due, and says whether it did."""
        expected, system, daily = self.expected, self.expected.system, self.daily
        expected.add(reading)
        is_new_day = expected.today != daily.day
        if daily.renew(reading):
            self._renew_hedges()
        # On a first day, any slot may set a peak that nothing foretold. A user's device has no bids between plans.
        is_urgent = is_new_day or system.devices or (len(system.peak_prices) and not expected.has_past)
        if not is_urgent and reading.slot - self.case.first_slot < daily.pace.replan:
            return False
        slots = min(daily.pace.horizon, system.episode_slots - reading.slot)
        steps = Steps.growing(slots, 1, daily.pace.longest_step, expected.slot_of_day())
        case = daily.case(reading, steps, expected.sampled)
        charges = case.charges and self._as_billed(case.charges)
        self.case = case._replace(hedges=self._hedges, charges=charges, is_fresh=is_new_day)
        self.plan = best_plan(system, self.case, self._solver)
        if case.rooms and not self._is_tight:
            prices = self.plan.room_prices[:, system.grid.side[case.rooms.rows] == IMPORT]  # type: ignore[index]
            if prices.max(initial=0) > TIGHT_PRICE * daily.price_scale:
                self._is_tight = True
                self._renew_hedges()
        return True

    def _renew_hedges(self) -> None:
        self._hedges = hedges_for(self.expected, self.daily.own_scales, self.daily.pace.stay, self._is_tight)

    def _as_billed(self, by_share: Charges) -> Charges:
        """A peak costs its whole price, but only above what the daily plan says will be needed anyway.

        With no past day to judge that by, the price is the geometric mean of the whole and the steps' share of it,
        unless a long part of a month is billed.
        """
        calendar = self.expected.calendar
        whole = calendar.prices[calendar.period_of(self.expected.slot) :].ravel()[: len(by_share.prices)]
        if self.daily.needed_kw is not None:
            return by_share._replace(prices=whole).at_least(self.daily.needed_kw)
        return by_share._replace(
            prices=whole if is_billed_long(self.expected) else np.sqrt(whole * by_share.prices)
        )
