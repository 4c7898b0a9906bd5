"""The plan over sampled days, made afresh as an episode goes on.

A sampled future is known to the plan in full, and its far steps are coarse, so the plan is too sure of itself. Four
hedges make up for that. They are shares of the price scale, so they hold in any unit and under any flat fee.
"""

from collections.abc import Callable

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.scenario import Window
from evshare.envs import EVShareEnv
from evshare.envs.fields import BUDGET, ROUNDING, STORED
from evshare.envs.quantities import Reading
from evshare.forecasting.expectations import Expectations
from evshare.forecasting.past_days import CHANCES
from evshare.forecasting.timetable import week_slots
from evshare.planning.case import Case, Hedges, Plan
from evshare.planning.charges import Charges, charges_ahead
from evshare.planning.pace import LONGEST_HOURS, Pace
from evshare.planning.program import best_plan
from evshare.planning.sparse_model import Solver
from evshare.planning.steps import Steps
from evshare.planning.vehicle_pools import Pools, pool_numbers

EARLY_CREDIT = 0.05  # of the price scale: what a kWh gains by being in a vehicle one typical stay sooner
RESERVE = 0.15  # of the price scale: what a kWh gains by a day in a battery
PEAK_RESERVE = 4.0  # it also gains this many times the demand charges, spread over the episode's hours
UNMET_MARGIN = 0.8  # see `unmet_prices`
BLIND_STAYS, BLIND_HOURS = (
    0.8,
    8.0,
)  # which future is true shows within so many stays, and at most so many hours
# With no past day, all that has not been seen is a surprise.
FIRST_PEAK_RESERVE, FIRST_UNMET_MARGIN = 40.0, 3.0
# A month's peak that is billed for over a week is too dear to be set by the guesses of a first day. Later, its
# price makes refusing energy look cheaper than it turns out.
LONG_FIRST_UNMET_MARGIN, LONG_UNMET_MARGIN = 0.8, 2.0
LEAST_QUANTILE = 0.6  # no future's peak is taken to be lower than that of this share of them
LEAST_STATED_QUANTILE = 0.3  # where drivers misjudge, since the risk that they go is a hedge already


class RollingPlan:
    """Made at the start of an episode, and told of each slot. `case` and `plan` are the latest.

    `make_solver` is called once for the plans of the coming hours, and once for those of the coming days.
    """

    case: Case
    plan: Plan

    def __init__(self, env: EVShareEnv, make_solver: Callable[[], Solver]) -> None:
        self.system, self.expected = env.system, Expectations(env)
        self._solver, self._peak_solver = make_solver(), make_solver()
        self._today = -1
        self._needed_kw: Floats | None = None

    def add(self, reading: Reading) -> bool:
        """Plans again if that is due, and says whether it did."""
        expected, has_peaks = self.expected, len(self.system.peak_prices) > 0
        expected.add(reading)
        is_new_day, self._today = expected.today != self._today, expected.today
        if is_new_day or not expected.has_past:
            self._review()
            if has_peaks and expected.has_past:
                self._needed_kw = needed_peaks_kw(
                    expected, reading, self.pace, self.price_scale, self._peak_solver
                )
        is_unsure = has_peaks and not expected.has_past
        if not (is_new_day or is_unsure or reading.slot - self.case.first_slot >= self.pace.replan):
            return False
        slots = min(self.pace.horizon, self.system.episode_slots - reading.slot)
        steps = Steps.growing(slots, 1, self.pace.longest_step, expected.slot_of_day())
        steps = steps.split(expected.signals[reading.slot :])
        case = sampled_case(expected, reading, self.pace, self.price_scale, steps, expected.sampled(steps))
        self.case = case._replace(
            hedges=self._hedges,
            charges=case.charges and self._billed(case.charges, reading),
            is_fresh=is_new_day,
        )
        self.plan = best_plan(self.system, self.case, self._solver)
        return True

    def _review(self) -> None:
        """What changes slowly."""
        system, has_past = self.system, self.expected.has_past
        self.pace, self.price_scale = self.expected.pace(), self.expected.price_scale()
        per_kwh = system.peak_prices.sum() / (system.episode_slots * system.slot_hours)
        per_day = RESERVE * self.price_scale + (PEAK_RESERVE if has_past else FIRST_PEAK_RESERVE) * per_kwh
        self._hedges = Hedges(
            EARLY_CREDIT * self.price_scale / self.pace.stay,
            per_day / system.slots_per_day,
            _unmet_margin(self.expected),
            min(BLIND_STAYS * self.pace.stay, BLIND_HOURS / system.slot_hours),
        )

    def _billed(self, own_share: Charges, reading: Reading) -> Charges:
        """A peak costs its whole price, but only above what its billing period will need anyway.

        With no past day to judge that by, the price is the geometric mean of the whole and the plan's own share,
        unless a long part of a month is billed.
        """
        calendar = self.expected.calendar
        prices = calendar.prices[calendar.period_of(reading.slot) :].ravel()[: len(own_share.prices)]
        if self._needed_kw is None:
            is_long = _is_billed_long(self.expected)
            return own_share._replace(prices=prices if is_long else np.sqrt(prices * own_share.prices))
        return own_share._replace(prices=prices).at_least(self._needed_kw)


def _is_billed_long(expected: Expectations) -> bool:
    calendar = expected.calendar
    slots = np.diff(calendar.edges)[calendar.period_of(expected.slot)]
    return bool(calendar.prices.size and slots > week_slots(expected.system))


def _unmet_margin(expected: Expectations) -> float:
    if _is_billed_long(expected):
        return LONG_UNMET_MARGIN if expected.has_past else LONG_FIRST_UNMET_MARGIN
    return UNMET_MARGIN if expected.has_past else FIRST_UNMET_MARGIN


def needed_peaks_kw(
    expected: Expectations, reading: Reading, pace: Pace, price_scale: float, solver: Solver
) -> Floats:
    """[future, station, charge]: the best peaks for the rest of the episode, or for a week of it."""
    system = expected.system
    slots = min(system.episode_slots - reading.slot, int(np.ceil(LONGEST_HOURS / system.slot_hours)))
    steps = Steps.even(slots, pace.even_step, expected.slot_of_day()).split(expected.signals[reading.slot :])
    case = sampled_case(expected, reading, pace, price_scale, steps, expected.replayed(steps))
    case = case._replace(shares_first=False, hedges=Hedges(unmet_margin=_unmet_margin(expected)))
    peaks_kw = best_plan(system, case, solver).peaks_kw
    least = LEAST_STATED_QUANTILE if system.misjudges else LEAST_QUANTILE
    return np.maximum(peaks_kw, np.quantile(peaks_kw, least, axis=0))


def sampled_case(
    expected: Expectations, reading: Reading, pace: Pace, price_scale: float, steps: Steps, window: Window
) -> Case:
    """With its slots' share of the demand charges and of the shedding budget that are left."""
    system, slot, slots = expected.system, reading.slot, steps.edges[-1]
    pools = charges = None
    if expected.arrivals:
        visits = expected.arrivals.present(reading).joined(expected.arrivals.coming(slot, slots))
        pools = Pools.of(system, visits, steps, pool_numbers(visits, slot, pace.longest_step), len(CHANCES))
    if len(system.peak_prices):
        charges, slots_left = charges_ahead(expected.calendar, reading, slots)
        charges = charges._replace(
            prices=charges.counts.sum(axis=0) / np.maximum(slots_left, 1) * charges.prices
        )
    budget = np.maximum(reading.stations[:, BUDGET], 0) * (1 - ROUNDING)
    return Case(
        steps,
        window,
        reading.stations[:, STORED],
        expected.end_value(),
        np.minimum(budget, 1),
        budget * slots / (system.episode_slots - slot),
        pools,
        charges,
        chances=CHANCES,
        first_slot=slot,
        unit_price=price_scale,
    )
