"""What a kWh is worth to each vehicle, given a plan's prices. So a vehicle can bid before any plan has held it."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.planning.case import Case, Plan


class Prospects(NamedTuple):
    """What a vehicle would pay later."""

    edges: Ints  # of the steps, as slots of the episode
    prices: Floats  # [station, future, rank], with the cheapest step first
    steps: Ints  # likewise
    by_step: Floats  # [station, future, step]
    mean_prices: Floats  # [station, step]
    tilt: float  # added to the price of a vehicle with no laxity,
    half_slots: float  # and half of it at this laxity

    @classmethod
    def of(cls, case: Case, plan: Plan, tilt: float, half_slots: float) -> "Prospects":
        """One more step holds all the time after the plan, at the usual price."""
        edges, by_step = case.steps.edges, plan.prices.transpose(2, 0, 1)
        prices = np.concatenate([by_step, np.full((*by_step.shape[:2], 1), case.end_value)], axis=2)
        prices += case.hedges.early_credit * np.append((edges[:-1] + edges[1:] - 1) / 2, edges[-1])
        steps, edges = np.argsort(prices, axis=2), case.first_slot + np.append(edges, 1 << 40)
        return cls(
            edges,
            np.take_along_axis(prices, steps, 2),
            steps,
            np.ascontiguousarray(prices),
            prices.mean(axis=1),
            tilt,
            half_slots,
        )


@compiled
def vehicle_prices(
    ahead: Prospects, slot: int, stations: Ints, slots_needed: Floats, slots_left: Floats
) -> Floats:
    """[charger, (low, high)]: the price of its last kWh in the later slots, if it charges now and if it does not."""
    prices = np.zeros((len(stations), 2))
    for charger, i in enumerate(stations):
        needed, later = slots_needed[charger], round(slots_left[charger]) - 1
        if needed > 0 and later > 0:
            for side, rest in enumerate((min(max(needed - 1, 0.0), later), min(needed, later))):
                prices[charger, side] = _last_price(ahead, i, slot + 1, slot + 1 + later, rest - 1e-4)
                prices[charger, side] += ahead.tilt * ahead.half_slots / (ahead.half_slots + later - rest)
    return prices


@compiled
def _last_price(ahead: Prospects, i: int, first: int, stop: int, slots_needed: float) -> float:
    """The mean over futures of the dearest price that a vehicle pays, if it takes the cheapest slots of its stay."""
    total, futures = 0.0, ahead.prices.shape[1]
    for future in range(futures):
        left, price = slots_needed, 0.0
        for rank in range(ahead.steps.shape[2]):
            step = ahead.steps[i, future, rank]
            slots = min(ahead.edges[step + 1], stop) - max(ahead.edges[step], first)
            if slots > 0:
                left, price = left - slots, ahead.prices[i, future, rank]
                if left <= 0:
                    break
        total += price
    return total / futures
