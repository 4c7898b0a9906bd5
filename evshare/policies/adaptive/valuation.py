"""What a stored kWh and a unit of shedding budget are worth to one station, given possible futures."""

from typing import Any

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing, compiled
from evshare.data.model.scenario import MIN_SPREAD
from evshare.envs.devices.battery import (
    CHARGE_KWH,
    DISCHARGE_KWH,
    ETA_CHARGE,
    ETA_DISCHARGE,
    MAX_KWH,
    MIN_KWH,
    WEAR,
)
from evshare.envs.devices.demand import ALPHA

LEVELS = 48  # equal slices of a battery's range
_FAR = np.float32(1e30)  # beyond any price


@compiled
def storage_values(
    params: Floats,
    i: int,
    buy: Floats,
    sell: Floats,
    net_kwh: Floats,
    weights: Floats,
    switch_chance: float,
    end_value: float,
    table: Floats,
    spans: Ints | None = None,
) -> None:
    """Fill `table[step, level]` with the value of a kWh that station i holds before each of the first steps.

    `buy`, `sell` and `net_kwh` are [future, step], as means over the `spans` slots of each step (by default,
    one). This is dynamic programming, backwards, on the marginal value. In each slot the world jumps to a
    random future with `switch_chance`: at 0 the battery would foresee its future, and at 1 prices would not
    persist.

    A step's cost is convex in the battery's move, with three slopes between four kinks. The battery moves
    until its value meets a slope, so the value before is the sum of the values at the kinks, each clipped
    to the slopes on its two sides, less the slopes. The work is the same however fast the battery is.
    """
    eta_c, eta_d, wear = params[i, ETA_CHARGE], params[i, ETA_DISCHARGE], params[i, WEAR]
    per_kwh = LEVELS / (params[i, MAX_KWH] - params[i, MIN_KWH])
    futures, steps = buy.shape
    values = np.full((futures, LEVELS), end_value, np.float32)
    mean = np.full(LEVELS, end_value, np.float32)
    later = np.empty((futures, 3 * LEVELS + 1), np.float32)
    # An empty battery cannot discharge, nor a full one charge.
    later[:, :LEVELS], later[:, LEVELS:] = _FAR, -_FAR
    table[:] = end_value
    for step in range(steps - 1, -1, -1):
        span = 1 if spans is None else spans[step]
        switch = np.float32(1 - (1 - switch_chance) ** span)
        rise, fall = span * per_kwh * eta_c, span * per_kwh / eta_d  # slices for a kWh in each slot
        up, down = min(params[i, CHARGE_KWH] * rise, LEVELS), min(params[i, DISCHARGE_KWH] * fall, LEVELS)
        emptiest, fullest = _place(-down), _place(up)
        for k in range(futures):
            for j in range(LEVELS):
                later[k, LEVELS + j] = values[k, j] + switch * (mean[j] - values[k, j])
        for k in range(futures):
            high, net = buy[k, step], net_kwh[k, step]
            low = min(sell[k, step], high - MIN_SPREAD)
            # Discharging saves the buy price while there is a deficit; charging costs the sell price in a surplus.
            middle = np.float32((high - wear) * eta_d if net > 0 else (low + wear) / eta_c)
            sold = min(np.float32((low - wear) * eta_d), middle)
            paid = max(np.float32((high + wear) / eta_c), middle)
            covered, soaked = _place(-min(max(net * fall, 0.0), down)), _place(min(max(-net * rise, 0.0), up))
            for j in range(LEVELS):
                values[k, j] = (
                    (_clipped(later, k, j, emptiest, -_FAR, sold) - sold)
                    + _clipped(later, k, j, covered, sold, middle)
                    + (_clipped(later, k, j, soaked, middle, paid) - middle)
                    + (_clipped(later, k, j, fullest, paid, _FAR) - paid)
                )
        mean[:] = 0.0
        for k in range(futures):
            weight = np.float32(weights[k])
            for j in range(LEVELS):
                mean[j] += weight * values[k, j]
        if step < len(table):
            for j in range(LEVELS):
                table[step, j] = mean[j]


@borrowing
def _place(slices: float) -> tuple[Any, Any]:
    """Where a move of so many slices leads in a padded row: whole slices, and a share of the next.

    An unsigned index needs no check for wrapping, which would keep the loop from being vectorised.
    """
    whole = np.floor(slices)
    return np.uint64(LEVELS + whole), np.float32(slices - whole)


@borrowing
def _clipped(later: Floats, k: int, j: int, place: tuple[Any, Any], low: Any, high: Any) -> Any:
    """The mean of the clipped value over slice j, once it has moved to `place`."""
    at = place[0] + np.uint64(j)
    first, second = min(max(later[k, at], low), high), min(max(later[k, at + np.uint64(1)], low), high)
    return first + place[1] * (second - first)


@compiled
def value_at(params: Floats, i: int, values: Floats, stored_kwh: float) -> float:
    """One row of a `storage_values` table, read between the middles of its slices."""
    place = LEVELS * (stored_kwh - params[i, MIN_KWH]) / (params[i, MAX_KWH] - params[i, MIN_KWH]) - 0.5
    place = min(max(place, 0.0), LEVELS - 1.0)
    j = min(int(place), LEVELS - 2)
    return values[j] + (place - j) * (values[j + 1] - values[j])


@compiled
def shedding_price(params: Floats, i: int, price: Floats, flexible_kwh: Floats, mean_ratio: float) -> float:
    """The lowest μ at which station i would have averaged no more than `mean_ratio` over these past slots."""
    worth, full = price * flexible_kwh, 2 * params[i, ALPHA] * flexible_kwh**2 + 1e-100
    busy = worth > 0
    worth, per_worth = worth[busy], 1 / full[busy]
    if not len(worth):
        return 0.0
    low, high, mu = 0.0, worth.max(), 0.0
    for _ in range(40):  # Newton's method, kept inside a bracket
        excess, slope = -mean_ratio * len(price), 0.0
        for t in range(len(worth)):
            ratio = (worth[t] - mu) * per_worth[t]
            clipped = min(max(ratio, 0.0), 1.0)
            excess += clipped
            slope += per_worth[t] * (clipped == ratio)
        if (excess <= 0 and mu == 0) or (slope and abs(excess) <= 1e-5 * mean_ratio * len(price)):
            return mu
        low, high = (mu, high) if excess > 0 else (low, mu)
        mu += excess / slope
        if not low < mu < high:
            mu = (low + high) / 2
    return high


@compiled
def shedding_prices(
    params: Floats,
    stored_values: Floats,
    buy: Floats,
    sell: Floats,
    net_kwh: Floats,
    flexible_kwh: Floats,
    mean_ratios: Floats,
) -> Floats:
    """Each station's `shedding_price`, for a past given as [station, slot]."""
    prices, local = np.empty(len(params)), np.empty(len(buy))
    for i in range(len(params)):
        for t in range(len(buy)):
            # The local price is the grid's where the battery cannot close the gap, and else its value.
            local[t] = (
                buy[t]
                if net_kwh[i, t] >= params[i, DISCHARGE_KWH]
                else min(max(stored_values[i], sell[t]), buy[t])
            )
            if net_kwh[i, t] < -params[i, CHARGE_KWH]:
                local[t] = sell[t]
        prices[i] = shedding_price(params, i, local, flexible_kwh[i], mean_ratios[i])
    return prices
