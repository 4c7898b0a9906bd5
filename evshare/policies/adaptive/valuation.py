"""What a stored kWh and a unit of shedding budget are worth to one station, given possible futures."""

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.data.scenario import MIN_SPREAD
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
) -> None:
    """Fill `table[lead, level]` with the value of a kWh that station i holds before the slot `lead`.

    `buy`, `sell` and `net_kwh` are [future, lead]. This is dynamic programming, backwards, on the marginal
    value. In each slot the world jumps to a random future with `switch_chance`: at 0 the battery would
    foresee its future, and at 1 prices would not persist.

    Where a slot's price beats a slice's value, the battery moves, and the slice takes on the value of its
    neighbour, but no further than to that price.
    """
    eta_c, eta_d, wear = params[i, ETA_CHARGE], params[i, ETA_DISCHARGE], params[i, WEAR]
    slice_kwh = (params[i, MAX_KWH] - params[i, MIN_KWH]) / LEVELS
    up, down = params[i, CHARGE_KWH] * eta_c / slice_kwh, params[i, DISCHARGE_KWH] / eta_d / slice_kwh
    moves = min(max(int(np.ceil(max(up, down))), 1), LEVELS)  # each may cross one slice at most
    up, down = min(up / moves, 1.0), min(down / moves, 1.0)
    futures, leads = buy.shape
    values = np.full((futures, LEVELS), end_value, np.float32)
    mean, total = np.full(LEVELS, end_value, np.float32), np.empty(LEVELS, np.float32)
    later = np.empty(LEVELS + 2, np.float32)
    later[0], later[-1] = np.inf, -np.inf  # an empty battery cannot discharge, nor a full one charge
    switch = np.float32(switch_chance)
    table[:] = end_value
    for lead in range(leads - 1, -1, -1):
        total[:] = 0.0
        for k in range(futures):
            high = buy[k, lead]
            low, slices = min(sell[k, lead], high - MIN_SPREAD), net_kwh[k, lead] / slice_kwh / moves
            # Discharging saves the buy price while there is a deficit; charging costs the sell price in a surplus.
            covers, soaks = min(max(slices / eta_d, 0.0), down), min(max(-slices * eta_c, 0.0), up)
            shares = np.float32(covers), np.float32(down - covers), np.float32(soaks), np.float32(up - soaks)
            saved, sold = np.float32((high - wear) * eta_d), np.float32((low - wear) * eta_d)
            forgone, paid = np.float32((low + wear) / eta_c), np.float32((high + wear) / eta_c)
            for j in range(LEVELS):
                values[k, j] += switch * (mean[j] - values[k, j])
            for _ in range(moves):
                for j in range(LEVELS):
                    later[j + 1] = values[k, j]
                for j in range(LEVELS):
                    emptier, here, fuller = later[j], later[j + 1], later[j + 2]
                    values[k, j] = (
                        here
                        + shares[0] * (min(max(saved, here), emptier) - here)
                        + shares[1] * (min(max(sold, here), emptier) - here)
                        + shares[2] * (max(min(forgone, here), fuller) - here)
                        + shares[3] * (max(min(paid, here), fuller) - here)
                    )
            weight = np.float32(weights[k])
            for j in range(LEVELS):
                total[j] += weight * values[k, j]
        for j in range(LEVELS):
            mean[j] = total[j]
        if lead < len(table):
            for j in range(LEVELS):
                table[lead, j] = mean[j]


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
    for _ in range(20):
        used = 0.0
        for t in range(len(worth)):
            used += min(max((worth[t] - mu) * per_worth[t], 0.0), 1.0)
        if used > mean_ratio * len(price):
            low = mu
        elif mu == 0:
            return 0.0
        else:
            high = mu
        mu = (low + high) / 2
    return high
