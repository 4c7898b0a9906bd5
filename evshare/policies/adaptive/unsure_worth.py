"""What a kWh is worth to a vehicle whose need and departure are known only as draws.

All that can be learnt of it is that it is still here and not yet full, so one schedule serves all the draws. With
S(t, j) the mean need, after j slots of charging, of the draws that are still here in slot t:

    G(t, j) = unmet price × (S(t, j) − S(t + 1, j)) + W(t + 1, j)          the cost to go after slot t
    W(t, j) = min(G(t, j), price(t) × (S(t, j) − S(t, j + 1)) + G(t, j + 1))
"""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.forecasting.driver_errors import Draws
from evshare.policies.adaptive.worth import Prospects


@compiled
def unsure_prices(
    ahead: Prospects, slot: int, draws: Draws, stations: Ints, rates_kwh: Floats, unmet_prices: Floats
) -> Floats:
    """[vehicle, 2]: the worth of what it would take now, and of a slot's energy that it would give."""
    found = np.zeros((len(draws.charger), 2))
    for v, charger in enumerate(draws.charger):
        i, rate, slots = stations[charger], rates_kwh[charger], draws.slots_left[v].max()
        # Level 0 is a slot's energy below the present.
        levels = min(int(draws.need_kwh[v].max() / rate), slots) + 3
        leaving = np.zeros((slots, levels))
        for k, need in enumerate(draws.need_kwh[v]):
            for j in range(min(int(need / rate) + 2, levels)):
                leaving[draws.slots_left[v, k] - 1, j] += need - (j - 1) * rate
        S, G, step = np.zeros(levels), np.zeros(levels), len(ahead.edges) - 2
        for t in range(slots - 1, -1, -1):
            while ahead.edges[step] > slot + t:
                step -= 1
            price = ahead.mean_prices[i, step]
            for j in range(levels):
                S[j] += leaving[t, j]
                G[j] += unmet_prices[i] * leaving[t, j]
            for j in range(levels - 1 if t else 0):
                G[j] = min(G[j], price * (S[j] - S[j + 1]) + G[j + 1])
        found[v, 0] = (G[1] - G[2]) / max(S[1] - S[2], 1e-100)
        found[v, 1] = (G[0] - G[1]) / (S[0] - S[1])
    return found
