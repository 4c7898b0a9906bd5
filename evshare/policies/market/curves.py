"""A station's demand for energy as a function of its local price, and the search for the price that clears.

`curves[station, segment]` is (LOW, HIGH, KWH): so many kWh, given up evenly between two prices, or in a step
where the two are equal. A positive amount is wanted below LOW; a negative one is supplied above HIGH. A
station's deficit is the sum of its segments, so it falls with the price. What a segment stands for is no matter here.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled

LOW, HIGH, KWH, SEGMENT_COLUMNS = range(4)


def own_price(prices: Any, i: int) -> float:
    """Station i's, of one price for all or one for each. Compiled code may call it."""
    return prices[i] if np.ndim(prices) else prices


@overload(own_price)
def _own_price(prices, i):  # type: ignore[no-untyped-def]
    return (lambda prices, i: prices[i]) if isinstance(prices, types.Array) else lambda prices, i: prices


@compiled
def put(curves: Floats, i: int, segment: int, low: float, high: float, kwh: float) -> None:
    curves[i, segment, LOW], curves[i, segment, HIGH], curves[i, segment, KWH] = low, high, kwh


@compiled
def put_fixed(curves: Floats, i: int, segment: int, kwh: float) -> None:
    """An amount that is wanted, or supplied, at any price."""
    price = np.inf if kwh > 0 else -np.inf
    put(curves, i, segment, price, price, kwh)


@compiled
def taken_at(curves: Floats, i: int, segment: int, price: float, step_share: float) -> float:
    """What a segment adds to the deficit at a price, where `step_share` of a step at exactly that price is given up."""
    low, high, kwh = curves[i, segment, LOW], curves[i, segment, HIGH], curves[i, segment, KWH]
    if price < low:
        return max(kwh, 0.0)
    if price > high:
        return min(kwh, 0.0)
    return max(kwh, 0.0) - abs(kwh) * ((price - low) / (high - low) if high > low else step_share)


@compiled
def demand_at(curves: Floats, i: int, price: float, step_share: float) -> float:
    kwh = 0.0
    for segment in range(curves.shape[1]):
        kwh += taken_at(curves, i, segment, price, step_share)
    return kwh


@compiled
def worth_at(curves: Floats, i: int, price: float, step_share: float) -> float:
    """The area under station i's bids for what it takes, less that for what it supplies. Fixed amounts add nothing."""
    worth = 0.0
    for segment in range(curves.shape[1]):
        low, high, whole = curves[i, segment, LOW], curves[i, segment, HIGH], curves[i, segment, KWH]
        if whole and abs(low) < np.inf:
            kwh = taken_at(curves, i, segment, price, step_share)
            worth += kwh * (high if whole > 0 else low) - kwh**2 * (high - low) / (2 * abs(whole))
    return worth


@compiled
def write_outcome(curves: Floats, i: int, price: float, step_share: float, outcome: Floats) -> None:
    """Row i of an outcome: what each segment takes, and last the price."""
    for segment in range(curves.shape[1]):
        outcome[i, segment] = taken_at(curves, i, segment, price, step_share)
    outcome[i, -1] = price


@compiled
def price_bounds(curves: Floats, buy: float, sell: float, closed: bool) -> tuple[float, float]:
    """Where a local price can lie. An open market has a grid that takes any amount at `buy` and `sell`.

    In a closed one, the curves hold the grid too, and any price that they name can come about.
    """
    low, high = sell, buy
    if closed:
        for i in range(len(curves)):
            for segment in range(curves.shape[1]):
                if curves[i, segment, KWH] and abs(curves[i, segment, LOW]) < np.inf:
                    low, high = min(low, curves[i, segment, LOW]), max(high, curves[i, segment, HIGH])
        low, high = low - (buy - sell), high + (buy - sell)
    return low, high


@compiled
def _excess(
    curves: Floats, order: Ints, first: int, stop: int, price: float, supply: float
) -> tuple[float, float]:
    """Demand over supply, before the steps at a price and after them."""
    before = after = -supply
    for k in range(first, stop):
        i = order[k]
        for segment in range(curves.shape[1]):
            if curves[i, segment, KWH]:
                before += taken_at(curves, i, segment, price, 0.0)
                after += taken_at(curves, i, segment, price, 1.0)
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
        for segment in range(curves.shape[1]):
            for column in range(KWH):
                kink = curves[order[k], segment, column]
                if not (low < kink < high and curves[order[k], segment, KWH]):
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
