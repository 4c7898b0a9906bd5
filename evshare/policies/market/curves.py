"""A station's demand for energy as a function of its local price, and the search for the price that clears.

A controller bids a value v for a stored kWh and a price μ for a unit of shedding ratio. The station then
needs BASE kWh at a very low price, and gives up three amounts as the price rises: it stops charging, it
discharges, and it sheds. Each is a ramp between two prices, or a step where the two are equal.
"""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.envs.devices.battery import (
    CHARGE_KWH,
    DISCHARGE_KWH,
    ETA_CHARGE,
    ETA_DISCHARGE,
    WEAR,
    battery_room_kwh,
)
from evshare.envs.devices.demand import ALPHA
from evshare.envs.fields import BUDGET, DEMAND, FLEXIBLE, PV, ROUNDING, STORED

# Columns of a bid. VALUE_FALL is how much v falls with each further kWh stored.
VALUE, VALUE_FALL, SHED_PRICE, MOST_SHED_RATIO, BID_COLUMNS = range(5)

# Columns of a curve. A ramp takes three: its lower price, its upper price and its kWh.
BASE, STOP_CHARGING, DISCHARGE, SHED, FLEXIBLE_KWH, CURVE_COLUMNS = 0, 1, 4, 7, 10, 11
HIGH, KWH = 1, 2


@compiled
def battery_prices(params: Floats, i: int, value: float) -> tuple[float, float]:
    """Station i charges below the first price and discharges above the second."""
    return params[i, ETA_CHARGE] * value - params[i, WEAR], value / params[i, ETA_DISCHARGE] + params[i, WEAR]


@compiled
def affordable_ratio(stations: Floats, i: int) -> float:
    """The largest r that station i's remaining budget covers, with room for the observation's rounding."""
    return min(max(stations[i, BUDGET] * (1 - ROUNDING), 0.0), 1.0)


@compiled
def make_curves(
    params: Floats, stations: Floats, buy: float, sell: float, bids: Floats, bounded: bool
) -> Floats:
    """The curves of stations whose readings are `stations`. `bounded` keeps stored energy within its range."""
    curves = np.empty((len(params), CURVE_COLUMNS))
    tie = ROUNDING * (abs(buy) + abs(sell))  # a station indifferent up to rounding stays idle
    for i in range(len(params)):
        charge, discharge = params[i, CHARGE_KWH], params[i, DISCHARGE_KWH]
        if bounded:
            charge, discharge = battery_room_kwh(params, i, stations[i, STORED])
        charge_below, discharge_above = battery_prices(params, i, bids[i, VALUE])
        if charge_below > discharge_above and charge + discharge > 0:
            # With v far below zero, doing both at once would pay. Switch where the two are equally good.
            both = (charge * charge_below + discharge * discharge_above) / (charge + discharge)
            charge_below = discharge_above = both
        fall, flexible = bids[i, VALUE_FALL], stations[i, FLEXIBLE]
        shed = bids[i, MOST_SHED_RATIO] * flexible
        shed_above = (bids[i, SHED_PRICE] / flexible if flexible > 0 else 0.0) + tie

        curves[i, BASE] = stations[i, DEMAND] - stations[i, PV] + charge
        curves[i, STOP_CHARGING] = charge_below - tie - fall * charge * params[i, ETA_CHARGE] ** 2
        curves[i, STOP_CHARGING + HIGH] = charge_below - tie
        curves[i, STOP_CHARGING + KWH] = charge
        curves[i, DISCHARGE] = discharge_above + tie
        curves[i, DISCHARGE + HIGH] = discharge_above + tie + fall * discharge / params[i, ETA_DISCHARGE] ** 2
        curves[i, DISCHARGE + KWH] = discharge
        curves[i, SHED] = shed_above
        curves[i, SHED + HIGH] = shed_above + 2 * params[i, ALPHA] * shed
        curves[i, SHED + KWH] = shed
        curves[i, FLEXIBLE_KWH] = flexible
    return curves


@compiled
def _given_up(curves: Floats, i: int, ramp: int, price: float, step_share: float) -> float:
    low, high, kwh = curves[i, ramp], curves[i, ramp + HIGH], curves[i, ramp + KWH]
    if price < low:
        return 0.0
    if price > high:
        return kwh
    return kwh * ((price - low) / (high - low) if high > low else step_share)


@compiled
def demand_at(curves: Floats, i: int, price: float, step_share: float) -> float:
    """Station i's deficit at a price, where `step_share` of any step at exactly that price is taken."""
    kwh = curves[i, BASE]
    for ramp in range(STOP_CHARGING, FLEXIBLE_KWH, 3):
        kwh -= _given_up(curves, i, ramp, price, step_share)
    return kwh


@compiled
def decide_at(curves: Floats, i: int, price: float, step_share: float) -> tuple[float, float]:
    """Station i's battery energy and shedding ratio at a price."""
    battery = curves[i, STOP_CHARGING + KWH] - _given_up(curves, i, STOP_CHARGING, price, step_share)
    battery -= _given_up(curves, i, DISCHARGE, price, step_share)
    shed = _given_up(curves, i, SHED, price, step_share)
    return battery, shed / curves[i, FLEXIBLE_KWH] if shed > 0 else 0.0


@compiled
def _excess(
    curves: Floats, order: Ints, first: int, stop: int, price: float, supply: float
) -> tuple[float, float]:
    before = after = -supply
    for k in range(first, stop):
        before += demand_at(curves, order[k], price, 0.0)
        after += demand_at(curves, order[k], price, 1.0)
    return before, after


@compiled
def clearing_price(
    curves: Floats, order: Ints, first: int, stop: int, supply: float, slope: float, low: float, high: float
) -> tuple[float, float]:
    """Where the stations `order[first:stop]` demand `supply + slope × price`, for a price in [low, high].

    Returns the price and the step share. The answer is exact: every kink inside the bracket narrows it,
    and what is left is a straight line.
    """
    excess_high, after = _excess(curves, order, first, stop, high, supply + slope * high)
    if excess_high >= 0:
        return high, excess_high / (excess_high - after) if after < 0 else 1.0
    before, excess_low = _excess(curves, order, first, stop, low, supply + slope * low)
    if excess_low <= 0:
        return low, before / (before - excess_low) if before > 0 else 0.0
    for k in range(first, stop):
        for ramp in range(STOP_CHARGING, FLEXIBLE_KWH, 3):
            for column in range(ramp, ramp + KWH):
                kink = curves[order[k], column]
                if not low < kink < high:
                    continue
                before, after = _excess(curves, order, first, stop, kink, supply + slope * kink)
                if after > 0:
                    low, excess_low = kink, after
                elif before < 0:
                    high, excess_high = kink, before
                else:
                    return kink, before / (before - after) if before > after else 0.0
    price = min(low + (high - low) * excess_low / (excess_low - excess_high), high)
    return price, 1.0 if price == low else 0.0
