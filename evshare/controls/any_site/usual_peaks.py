"""What a higher ceiling would have been worth in the last weeks, found by serving them again under each of a range.

Vehicles are pooled in classes by laxity. Let U(t) and L(t) be a class's energy by slot t if all charge as early, or as
late, as they can. What it has taken must stay between the two, and whatever the ceiling and the battery then cannot
give is short. Pooling makes the figures a little low.
"""

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import compiled, inlined
from evshare.controls.ceilings.past_needs import CompiledStays, known_stay
from evshare.controls.ceilings.profile import Records

CEILINGS = 32  # that are tried, evenly spaced from 0
LAXITY_HOURS = (2.0, 14.0)  # the edges of the classes
CLASSES = len(LAXITY_HOURS) + 1
EARLIEST, LATEST = range(2)
# What one more kWh a slot gains in a week: kWh for vehicles, kWh of demand, and money by charging in cheap slots.
VEHICLES, FIRM, THRIFT, GAINS = range(4)


@compiled
def envelopes(
    stays: CompiledStays, stayed: Floats, rows: Ints, own_rows: Ints, now: int, slot_hours: float
) -> Floats:
    """[row, slot before `now`, EARLIEST or LATEST, class]: the steps of U and L. The rows are those of `Tables`.

    No controller knows when a misjudging driver leaves, so only each station's share `stayed` of a stay counts.
    """
    steps_kwh = np.zeros((max(rows.max(), own_rows.max()) + 1, now, 2, CLASSES), np.float32)
    for k in range(np.searchsorted(stays.first, now)):
        stop, kwh = known_stay(stays, k, now)
        first, rate = stays.first[k], stays.rate_kwh[k]
        stop = min(stop, first + int(np.ceil(max(stayed[stays.station[k]] * (stop - first), kwh / rate))))
        laxity_hours = (stop - first - kwh / rate) * slot_hours
        kind = int(laxity_hours >= LAXITY_HOURS[0]) + int(laxity_hours >= LAXITY_HOURS[1])
        for row in (rows[stays.station[k]], own_rows[stays.station[k]]):
            for j in range(min(int(np.ceil(kwh / rate)), stop - first) * (row >= 0)):
                if first + j < now:
                    steps_kwh[row, first + j, EARLIEST, kind] += min(kwh - j * rate, rate)
                if stop - 1 - j < now:
                    steps_kwh[row, stop - 1 - j, LATEST, kind] += min(kwh - j * rate, rate)
    return steps_kwh


@compiled
def shortfalls(
    steps_kwh: Floats,
    battery: Floats,
    net_kwh: Floats,
    limit_kwh: Floats,
    spacing_kwh: Floats,
    weights: Floats,
) -> Floats:
    """[VEHICLES or FIRM, ceiling]: the weighted sum of what is short. All is float32, and has a row for each slot.

    Ceiling j allows the lesser of `limit_kwh` and j × `spacing_kwh`, or all of the limit where that spacing is
    negative. `battery` holds the kWh that it can give, those that it gives and takes in a slot, and its round trip.
    """
    zero, found = np.float32(0), np.zeros((2, CEILINGS), np.float32)
    full, power, intake, round_trip = battery[0], battery[1], battery[2], battery[3]
    # By class: L less what was taken, and U less what was taken. Then the battery.
    state = np.zeros((2 * CLASSES + 1, CEILINGS), np.float32)
    state[6] = full
    for t in range(len(net_kwh)):
        early, late = steps_kwh[t, EARLIEST], steps_kwh[t, LATEST]
        u0, u1, u2, l0, l1, l2 = early[0], early[1], early[2], late[0], late[1], late[2]
        net, limit, spacing, weight = net_kwh[t], limit_kwh[t], spacing_kwh[t], weights[t]
        free = limit if spacing < 0 else zero
        for j in range(CEILINGS):
            room = min(max(np.float32(j) * spacing, free), limit) - net
            due0, due1, due2, stored = state[0, j] + l0, state[1, j] + l1, state[2, j] + l2, state[6, j]
            must0, must1, must2 = max(due0, zero), max(due1, zero), max(due2, zero)
            spare, giving = room - must0 - must1 - must2, min(power, stored)
            firm_short = max(-room - giving, zero)
            found[VEHICLES, j] += weight * (max(-spare - giving, zero) - firm_short)
            found[FIRM, j] += weight * firm_short
            given, spare = min(max(-spare, zero), giving), max(spare, zero)

            # The upper half of the battery also charges ahead, except for the vehicles with most time.
            ahead = spare + max(min(giving, stored - full * np.float32(0.5)) - given, zero)
            can0, can1, can2 = state[3, j] + u0 - must0, state[4, j] + u1 - must1, state[5, j] + u2 - must2
            x0 = min(can0, ahead)
            x1 = min(can1, ahead - x0)
            given, spare = given + max(x0 + x1 - spare, zero), max(spare - x0 - x1, zero)
            taken = min(spare, intake, (full - stored) / round_trip)
            x2 = min(can2, spare - taken)
            state[0, j], state[1, j], state[2, j] = due0 - must0 - x0, due1 - must1 - x1, due2 - must2 - x2
            state[3, j], state[4, j], state[5, j] = can0 - x0, can1 - x1, can2 - x2
            state[6, j] = stored - given + taken * round_trip
    return found


def gains(
    steps_kwh: Floats,
    net_kwh: Floats,
    limit_kwh: Floats,
    spacing_kwh: Floats,
    weights: Floats,
    premiums: list[Floats],
    battery: Floats,
) -> Floats:
    """[GAINS, ceiling]: the gain of a kWh a slot, half-way to the next ceiling. The last is 0.

    For THRIFT, the weeks are served from the slots alone that have no premium, and what is then short pays it.
    """
    totals, spacing = np.zeros((GAINS, CEILINGS)), spacing_kwh.max()

    def short(limit_kwh: Floats, weights: Floats) -> Floats:
        by_slot = (np.asarray(each, np.float32) for each in (net_kwh, limit_kwh, spacing_kwh, weights))
        return shortfalls(steps_kwh, battery, *by_slot)

    totals[:THRIFT] = short(limit_kwh, weights)
    for premium in premiums:
        is_dear = premium > 0
        paid = np.where(is_dear, premium, premium[is_dear].mean())
        totals[THRIFT] += short(limit_kwh * ~is_dear, weights * paid).sum(axis=0)
    totals[:, :-1] -= totals[:, 1:]
    totals[:, -1] = 0
    return np.maximum(totals, 0) / spacing


def price_premiums(buy: Floats, readable: Flags) -> list[Floats]:
    """From [day, slot]: what each slot's price lies above the mean of its day's cheap slots, and 0 in those.

    The cheap slots are those at or below the mean. A second premium divides them again, so the two add up.
    """
    found, is_open = [], np.ones(buy.shape, bool)

    def mean_of(slots: Flags) -> Floats:
        return (buy * slots).sum(axis=1, keepdims=True) / slots.sum(axis=1, keepdims=True)

    for _ in range(2):
        is_cheap = is_open & (buy <= mean_of(is_open) + 1e-4 * abs(buy).max())
        paid = np.where(is_open, buy, np.where(is_open, buy, -np.inf).max(axis=1, keepdims=True))
        premium, is_open = ((paid - mean_of(is_cheap)) * ~is_cheap).ravel() * readable, is_cheap
        if premium.max() > 1e-3 * abs(buy).mean():
            found.append(premium)
    return found


@inlined
def gain_ratio(gains: Floats, j: int, charge: Records, unmet_margin: float, firm_slots: float) -> float:
    """What ceiling j's next kWh a slot gains, without thrift, against its price."""
    gain = gains[VEHICLES, j] * unmet_margin / charge.price + gains[FIRM, j] / firm_slots
    return charge.weeks_left * gain


@inlined
def best_ceiling(
    gains: Floats, charge: Records, unmet_margin: float, firm_slots: float, thrift: float, least: float
) -> float:
    """In spacings: the highest at which the gain is `least` times the price."""
    above = 0.0
    for j in range(CEILINGS - 2, -1, -1):
        ratio = gain_ratio(gains, j, charge, unmet_margin, firm_slots)
        ratio += thrift * charge.weeks_left * gains[THRIFT, j] / charge.price
        if ratio > least:
            return j + 0.5 + (ratio - least) / (ratio - above)
        above = ratio
    return 0.0
