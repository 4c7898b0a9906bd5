"""What a kWh is worth to each vehicle, given a plan's prices. So a vehicle can bid before any plan has held it.

A vehicle's cost to go is convex in its need, and is held as pieces in order of slope. Going back a step merges in what
it can take, at the price; and with vehicle-to-grid what it can give, at (price − wear) × round trip. The need stays in
its range. Without vehicle-to-grid, this is the dearest price that it pays if it takes the cheapest slots of its stay.
"""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled, inlined
from evshare.envs.devices.vehicle_to_grid import GIVE_WEAR, ROUND_TRIP
from evshare.envs.devices.vehicles import GIVE_KWH
from evshare.planning.case import Case, Plan
from evshare.policies.vehicle_segments import Fleet, chargers_of

SLOPE, LENGTH = range(2)


class Prospects(NamedTuple):
    """What a vehicle would pay later."""

    edges: Ints  # of the steps, as slots of the episode
    prices: Floats  # [station, future, step]
    mean_prices: Floats  # [station, step]
    tilt: Floats  # [station]: added to the price of a vehicle with no laxity,
    half_slots: float  # and half of it at this laxity

    @classmethod
    def of(cls, case: Case, plan: Plan, tilt: float | Floats, half_slots: float) -> "Prospects":
        """One more step holds all the time after the plan, at the usual price."""
        edges, by_step = case.steps.edges, plan.prices.transpose(2, 0, 1)
        usual, credit = (np.reshape(each, (-1, 1, 1)) for each in (case.end_value, case.hedges.early_credit))
        prices = np.concatenate([by_step, np.full((*by_step.shape[:2], 1), usual)], axis=2)
        prices += credit * np.append((edges[:-1] + edges[1:] - 1) / 2, edges[-1])
        edges = case.first_slot + np.append(edges, 1 << 40)
        return cls(
            edges, np.ascontiguousarray(prices), prices.mean(axis=1), np.full(len(prices), tilt), half_slots
        )


@compiled
def vehicle_prices(
    ahead: Prospects, slot: int, fleet: Fleet, spare_kwh: Floats, unmet_prices: Floats
) -> Floats:
    """[charger, 3]: the worth of its last kWh after this slot, if it charges now, if it rests, and if it gives.

    `spare_kwh` is what each can still discharge.
    """
    prices, pieces = np.zeros((len(spare_kwh), 3)), np.empty((2 * len(ahead.edges) + 1, 2))
    futures = ahead.prices.shape[1]
    for i, own in enumerate(fleet.params):
        drop = own[GIVE_KWH] / own[ROUND_TRIP]  # how far a slot of discharge raises the need
        for charger in chargers_of(fleet.params, i):
            need, rate = fleet.need_kwh[charger], fleet.rate_kwh[charger]
            later = round(fleet.slots_left[charger]) - 1
            if later <= 0 or not (drop or need > 0):
                continue
            most = need + spare_kwh[charger] / own[ROUND_TRIP]
            needs = np.minimum(np.maximum(need + np.array([-rate, 0.0, drop]), 0.0), min(most, rate * later))
            for future in range(futures):
                pieces[0], count = (unmet_prices[i] if drop else 1e300, most), 1
                for step in range(len(ahead.edges) - 2, -1, -1):
                    slots = min(ahead.edges[step + 1], slot + 1 + later) - max(ahead.edges[step], slot + 1)
                    if slots <= 0:
                        continue
                    price = ahead.prices[i, future, step]
                    count = _insert(pieces, count, price, rate * slots)
                    if drop:
                        earned = min((price - own[GIVE_WEAR]) * own[ROUND_TRIP], price)
                        count = _keep(
                            pieces, _insert(pieces, count, earned, drop * slots), drop * slots, most
                        )
                for side in range(3):
                    prices[charger, side] += _slope_at(pieces, count, needs[side] - 1e-4 * rate) / futures
            prices[charger] += ahead.tilt[i] * ahead.half_slots / (ahead.half_slots + later - needs / rate)
    return prices


@inlined
def _insert(pieces: Floats, count: int, slope: float, length: float) -> int:
    """Returns how many pieces there now are."""
    k = count
    while k and pieces[k - 1, SLOPE] > slope:
        pieces[k, SLOPE], pieces[k, LENGTH] = pieces[k - 1, SLOPE], pieces[k - 1, LENGTH]
        k -= 1
    pieces[k, SLOPE], pieces[k, LENGTH] = slope, length
    return count + 1


@inlined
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


@inlined
def _slope_at(pieces: Floats, count: int, need: float) -> float:
    for k in range(count):
        need -= pieces[k, LENGTH]
        if need <= 0 or k == count - 1:
            return pieces[k, SLOPE]
    return 0.0
