"""The segments of vehicles, and back from their outcome to what each charger does."""

from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import compiled, inlined
from evshare.envs.devices.vehicle_to_grid import GIVE_WEAR, ROUND_TRIP
from evshare.envs.devices.vehicles import CHARGERS, FIRST_CHARGER, GIVE_KWH, UNMET_PRICE, laxity_slots
from evshare.envs.fields import ROUNDING
from evshare.policies.market.curves import HIGH, KWH, own_price, put
from evshare.policies.market.protocol import PRICE

URGENCY_HOURS = 1.0  # a vehicle's bid falls from its unmet cost by 1/e with each such span of laxity


class Fleet(NamedTuple):
    """The vehicles of some stations, by charger, and where they stand in the stations' curves."""

    params: Floats  # by station
    need_kwh: Floats
    slots_left: Floats
    rate_kwh: Floats
    first_segment: int
    segments_each: int  # 1 to take; or 2, to take and to give


@compiled
def chargers_of(params: Floats, i: int) -> range:
    return range(int(params[i, FIRST_CHARGER]), int(params[i, FIRST_CHARGER] + params[i, CHARGERS]))


@compiled
def _segment(fleet: Fleet, i: int, charger: int) -> int:
    return fleet.first_segment + fleet.segments_each * (charger - int(fleet.params[i, FIRST_CHARGER]))


@compiled
def prices_by_laxity(fleet: Fleet, calm: Any, slot_hours: float) -> Floats:
    """A vehicle bids by the laxity that it would have after the slot: its unmet cost at none, and less with more.

    It tends to `calm`, which may be [station].
    """
    prices = np.zeros((len(fleet.need_kwh), 2))
    for i in range(len(fleet.params)):
        unmet, own = fleet.params[i, UNMET_PRICE], own_price(calm, i)
        least = min(own + ROUNDING * (abs(own) + unmet), unmet)
        for charger in chargers_of(fleet.params, i):
            need, rate = fleet.need_kwh[charger], fleet.rate_kwh[charger]
            if need > 0:
                for side, kwh in enumerate((min(need, rate), 0.0)):
                    hours = slot_hours * laxity_slots(need - kwh, fleet.slots_left[charger] - 1, rate)
                    prices[charger, side] = least + (unmet - least) * np.exp(-max(hours, 0.0) / URGENCY_HOURS)
    return prices


@compiled
def add_taking(curves: Floats, fleet: Fleet, prices: Floats) -> None:
    for i in range(len(fleet.params)):
        for charger in chargers_of(fleet.params, i):
            kwh = min(fleet.need_kwh[charger], fleet.rate_kwh[charger])
            put(curves, i, _segment(fleet, i, charger), prices[charger, 0], prices[charger, 1], kwh)


@compiled
def add_giving(curves: Floats, fleet: Fleet, lendable_kwh: Floats, refill_prices: Floats) -> None:
    """A vehicle gives above refill price / round trip + wear, and only what it has time to take again."""
    for i, own in enumerate(fleet.params):
        for charger in chargers_of(fleet.params, i):
            room_kwh = (
                fleet.rate_kwh[charger] * (np.rint(fleet.slots_left[charger]) - 1) - fleet.need_kwh[charger]
            )
            kwh = max(min(lendable_kwh[charger], own[GIVE_KWH], room_kwh * own[ROUND_TRIP]), 0.0)
            low, high = refill_prices[charger] / own[ROUND_TRIP] + own[GIVE_WEAR]
            taking = _segment(fleet, i, charger)
            low = max(low, curves[i, taking, HIGH])  # it cannot do both at one price
            put(curves, i, taking + 1, low, max(low, high), -kwh)


@inlined
def due_by_kwh(need_kwh: float, slots_left: float, rate_kwh: float, horizon: float) -> float:
    """What a vehicle must take within the horizon, if it charges at full power after that."""
    return max(need_kwh - rate_kwh * max(slots_left - horizon, 0.0), 0.0)


@compiled
def due_kwh(need_kwh: float, slots_left: float, rate_kwh: float, within: float = 1.0) -> float:
    """What a vehicle must take in each of the next slots, evenly over `within` of them, or leave short."""
    return min(due_by_kwh(need_kwh, np.rint(slots_left), rate_kwh, within) / within, rate_kwh)


@compiled
def split_off_due(curves: Floats, fleet: Fleet, due_segment: int, price: Floats) -> None:
    for i in range(len(fleet.params)):
        total_kwh = 0.0
        for charger in chargers_of(fleet.params, i):
            kwh = due_kwh(fleet.need_kwh[charger], fleet.slots_left[charger], fleet.rate_kwh[charger])
            curves[i, _segment(fleet, i, charger), KWH] -= kwh
            total_kwh += kwh
        put(curves, i, due_segment, price[i], price[i], total_kwh)


@compiled
def outcome_kwh(outcome: Floats, fleet: Fleet, due_segment: int) -> Floats:
    """For each charger. What is due goes to them in order: a kWh that is not given is as dear at any of them.

    At a station that is out of the market, the chargers run by themselves.
    """
    kwh = np.minimum(fleet.need_kwh, fleet.rate_kwh)
    for i in range(len(fleet.params)):
        left_kwh = outcome[i, due_segment]
        for charger in chargers_of(fleet.params, i):
            if not np.isnan(outcome[i, PRICE]):
                due = min(
                    due_kwh(fleet.need_kwh[charger], fleet.slots_left[charger], fleet.rate_kwh[charger]),
                    left_kwh,
                )
                kwh[charger] = outcome[i, _segment(fleet, i, charger) :][: fleet.segments_each].sum() + due
                left_kwh -= due
    return kwh
