"""What a kWh is worth to a vehicle that may discharge, given a plan's prices.

Its cost to go is convex in its need, and is held as pieces in order of slope. Going back a step merges in two more:
what it can take, at the price; and what it can give, at (price − wear) × round trip. The need stays in its range.
"""

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.envs.devices.vehicle_to_grid import GIVE_KWH, GIVE_WEAR, ROUND_TRIP
from evshare.policies.adaptive.worth import Prospects
from evshare.policies.vehicle_segments import Fleet, chargers_of

SLOPE, LENGTH = range(2)


@compiled
def discharge_prices(
    ahead: Prospects, slot: int, fleet: Fleet, lendable_kwh: Floats, unmet_prices: Floats
) -> Floats:
    """[charger, 3]: the worth of its last kWh after this slot, if it charges now, if it rests, and if it gives."""
    prices, pieces = np.zeros((len(lendable_kwh), 3)), np.empty((2 * len(ahead.edges) + 1, 2))
    futures = ahead.by_step.shape[1]
    for i, own in enumerate(fleet.params):
        drop = own[GIVE_KWH] / own[ROUND_TRIP]
        for charger in chargers_of(fleet.params, i):
            need, rate = fleet.need_kwh[charger], fleet.rate_kwh[charger]
            later = round(fleet.slots_left[charger]) - 1
            if later <= 0 or not drop:
                continue
            most = need + lendable_kwh[charger] / own[ROUND_TRIP]
            needs = np.minimum(np.maximum(need + np.array([-rate, 0.0, drop]), 0.0), min(most, rate * later))
            for future in range(futures):
                pieces[0], count = (unmet_prices[i], most), 1
                for step in range(len(ahead.edges) - 2, -1, -1):
                    slots = min(ahead.edges[step + 1], slot + 1 + later) - max(ahead.edges[step], slot + 1)
                    if slots > 0:
                        price = ahead.by_step[i, future, step]
                        _insert(pieces, count, price, rate * slots)
                        _insert(
                            pieces,
                            count + 1,
                            min((price - own[GIVE_WEAR]) * own[ROUND_TRIP], price),
                            drop * slots,
                        )
                        count = _keep(pieces, count + 2, drop * slots, most)
                for side in range(3):
                    prices[charger, side] += _slope_at(pieces, count, needs[side] - 1e-4 * rate) / futures
            prices[charger] += ahead.tilt * ahead.half_slots / (ahead.half_slots + later - needs / rate)
    return prices


@compiled
def _insert(pieces: Floats, count: int, slope: float, length: float) -> None:
    while count and pieces[count - 1, SLOPE] > slope:
        pieces[count, SLOPE], pieces[count, LENGTH] = pieces[count - 1, SLOPE], pieces[count - 1, LENGTH]
        count -= 1
    pieces[count, SLOPE], pieces[count, LENGTH] = slope, length


@compiled
def _keep(pieces: Floats, count: int, skipped: float, length: float) -> int:
    """Only the part of this length that follows `skipped`. Returns how many pieces are left."""
    kept, start = 0, -skipped
    for k in range(count):
        inside = min(start + pieces[k, LENGTH], length) - max(start, 0.0)
        start += pieces[k, LENGTH]
        if inside > 0:
            pieces[kept, SLOPE], pieces[kept, LENGTH] = pieces[k, SLOPE], inside
            kept += 1
    return kept


@compiled
def _slope_at(pieces: Floats, count: int, need: float) -> float:
    for k in range(count):
        need -= pieces[k, LENGTH]
        if need <= 0 or k == count - 1:
            return pieces[k, SLOPE]
    return 0.0
