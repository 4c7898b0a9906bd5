"""How much caution the rolling plan adds.

A sampled future is known to the plan in full, and its far steps are coarse, so the plan is too sure of itself. Four
hedges make up for that. They follow the price scale and the stays, so they hold in any unit and under any flat fee.
"""

import numpy as np

from evshare.arrays import Floats
from evshare.forecasting.expectations import Expectations
from evshare.forecasting.price_scale import own_peak_prices
from evshare.forecasting.timetable import week_slots
from evshare.planning.case import Hedges

EARLY_CREDIT = 0.05  # of the price scale: what a kWh gains by being in a vehicle one median stay sooner
RESERVE = 0.15  # of the price scale: what a kWh gains by a day in a battery
# And this much more behind a shared limit that has held a plan back: a day can be worse than all that are sampled.
GRID_RESERVE = 0.35
# It also gains this many times the demand charges, spread over the episode's hours. With no past day, it gains far
# more, as all that has not been seen is a surprise.
PEAK_RESERVE, FIRST_PEAK_RESERVE = 4.0, 40.0
UNMET_MARGIN, FIRST_UNMET_MARGIN = 0.8, 3.0  # see `program.hedged`
# A month's peak that is billed for over a week is too dear to be set by the guesses of a first day. Later, its
# price makes refusing energy look cheaper than it turns out.
LONG_UNMET_MARGIN, LONG_FIRST_UNMET_MARGIN = 2.0, 0.8
# Which future is true shows within so many median stays, and at most so many hours.
BLIND_STAYS, BLIND_HOURS = 0.8, 8.0


def hedges_for(
    expected: Expectations, price_scale: float | Floats, stay_slots: float, is_tight: bool
) -> Hedges:
    system = expected.system
    peaks_per_kwh = own_peak_prices(system) / (system.episode_slots * system.slot_hours)
    peak_reserve = PEAK_RESERVE if expected.has_past else FIRST_PEAK_RESERVE
    reserve = (RESERVE + GRID_RESERVE * is_tight) * price_scale
    return Hedges(
        early_credit=EARLY_CREDIT * price_scale / stay_slots,
        reserve=(reserve + peak_reserve * peaks_per_kwh) / system.slots_per_day,
        unmet_margin=unmet_margin(expected),
        blind_slots=min(BLIND_STAYS * stay_slots, BLIND_HOURS / system.slot_hours),
    )


def unmet_margin(expected: Expectations) -> float:
    if is_billed_long(expected):
        return LONG_UNMET_MARGIN if expected.has_past else LONG_FIRST_UNMET_MARGIN
    return UNMET_MARGIN if expected.has_past else FIRST_UNMET_MARGIN


def is_billed_long(expected: Expectations) -> bool:
    """Whether the present billing period has a demand charge, and over a week in the episode."""
    calendar = expected.calendar
    slots = np.diff(calendar.edges)[calendar.period_of(expected.slot)]
    return bool(calendar.prices.size and slots > week_slots(expected.system))
