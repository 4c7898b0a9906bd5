"""From an agent's entries to the orders that hold until its next action. `CeilingWrapper` says what each means."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing, inlined
from evshare.controls.ceilings.merit_order import paid_kwh
from evshare.controls.ceilings.profile import NO_ROOM_LIMIT, Profile, Records, profile_row, records
from evshare.envs.batch import Batch
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.devices.billing import CHARGE_SHARE
from evshare.envs.devices.vehicles import CHARGERS, RATE_KWH
from evshare.envs.terms import IMPORT_KWH, term

CEILING_REACH = 0.6
SHARE_SLOPE = 1.25  # so that an entry short of −1 is enough to wait
SURE_CEILING = 0.9  # the share of the ceiling that later charging counts on
REFILL = 0.3  # of its power: how fast a battery charges at an entry of 0, where a peak or a limit may need it

ENTRIES = ("ceiling", "charging", "battery", "shedding", "claim", "price")
CEILING, CHARGING, BATTERY, SHEDDING, CLAIM, PRICE = range(len(ENTRIES))

ORDERS = [
    ("ceiling_kwh", float),  # the most to import in a slot
    ("claim_kwh", float),  # the same, for the sake of a shared grid; it holds below a paid peak too
    ("grid_share", float),  # of the room under the ceiling, for vehicles with time to spare
    ("boost_kwh", float),  # what the battery may give them beyond that
    ("battery_kwh", float),  # to charge from the grid, or if negative, to discharge
    ("shed_multiple", float),  # of what pays
    ("price_shift", float),  # from the true price, on the auction's scale of −1 to 1
    # These four are 0 behind `CeilingWrapper`.
    ("refused_share", float),  # of the charging that would set a new peak; it is left undone
    ("sold_share", float),  # of the spare PV; it is kept from vehicles with time to spare, and from batteries
    ("sale_kwh", float),  # what the battery gives to the grid, beyond the ordered discharge
    ("displaces_pv", float),  # 1 if PV is curtailed, to import all that the ceiling allows
    ("must_kwh", float),  # the charging that cannot wait; the rule finds it in each slot, for `rooms.keep`
]
GROUP_SUMS = [
    ("net_rise_kwh", float),  # of the ceilings that were asked for, over the paid peaks
    ("gross_rise_kwh", float),  # the same, of those ceilings alone that lie above
    ("ceiling_kwh", float),
    ("claim_kwh", float),
    ("discharge_kwh", float),
    ("charges", float),  # the shares of demand charges that its stations pay
]


class Work(NamedTuple):
    orders: Records  # [environment, station]
    starts: Ints  # where each of ENTRIES begins in an action, or −1 if the scenario has no use for it
    groups: Records  # room for the GROUP_SUMS

    @classmethod
    def of(cls, size: int, n: int, entries: list[str]) -> "Work":
        starts = [n * entries.index(name) if name in entries else -1 for name in ENTRIES]
        return cls(records((size, n), ORDERS), np.array(starts), records(n, GROUP_SUMS))


@inlined
def _entry(work: Work, chosen: Floats, kind: int, i: int) -> float:
    return min(max(chosen[work.starts[kind] + i], -1.0), 1.0) if work.starts[kind] >= 0 else 0.0


@inlined
def _claim_kwh(params: Floats, i: int, usual: Records, limit_kwh: float, a: float) -> float:
    """Nothing at a = −1, the station's own part of the room at 0, and all that it can take at 1."""
    equipment_kwh = params[i, CHARGERS] * params[i, RATE_KWH] + params[i, CHARGE_KWH]
    most_kwh = min(limit_kwh, equipment_kwh + 2 * usual.size_kwh)
    part_kwh = min(usual.rooms_ahead[0] * usual.size_kwh, most_kwh)
    return part_kwh + a * (most_kwh - part_kwh if a > 0 else part_kwh)


@inlined
def _least_share(need: Records, horizon_slots: Floats, ceiling_kwh: float, slots: float, hold: int) -> float:
    """Vehicles wait only for as long as a ceiling can catch up, by each horizon up to the first to reach `slots`."""
    share = -np.inf
    for h in range(len(horizon_slots) * (0 < ceiling_kwh < np.inf)):
        late = need.group_short_kwh[h] / ceiling_kwh - SURE_CEILING * max(horizon_slots[h] - hold, 0)
        share = max(share, late / min(hold, horizon_slots[h]))
        if horizon_slots[h] >= slots:
            break
    return share


@inlined
def _set_ceilings(
    batch: Batch, profile: Profile, work: Work, env: int, needs: Records, chosen: Floats
) -> None:
    """Linked stations raise their peaks only as far as their ceilings, taken together, lie above their peaks."""
    row, charges = profile_row(batch, profile, env), batch.peak_prices.shape[1]
    for i, first in enumerate(profile.groups):
        order, group, usual = work.orders[env, i], work.groups[first], profile.stations[row, i]
        if first == i:
            group.net_rise_kwh = group.gross_rise_kwh = group.ceiling_kwh = group.discharge_kwh = 0.0
            group.charges = group.claim_kwh = 0.0
        for k in range(charges):
            group.charges += batch.state[env, batch.at[CHARGE_SHARE] + i * charges + k]
        limit = term(batch, env, i, IMPORT_KWH)
        asked = usual.peak_kwh + _entry(work, chosen, CEILING, i) * CEILING_REACH * usual.reach_kwh
        order.ceiling_kwh = min(max(asked, needs[i].least_ceiling_kwh), limit)
        order.claim_kwh = np.inf
        if work.starts[CLAIM] >= 0 and usual.rooms_ahead[0] < NO_ROOM_LIMIT:
            asked = _claim_kwh(batch.params, i, usual, limit, _entry(work, chosen, CLAIM, i))
            order.claim_kwh = max(asked, needs[i].least_claim_kwh)
        group.claim_kwh += order.claim_kwh
        paid = min(paid_kwh(batch, env, i), limit)
        group.net_rise_kwh += order.ceiling_kwh - paid if paid < np.inf else 0.0
        group.gross_rise_kwh += max(order.ceiling_kwh - paid, 0.0)
    for i, first in enumerate(profile.groups):
        order, group = work.orders[env, i], work.groups[first]
        paid = min(paid_kwh(batch, env, i), term(batch, env, i, IMPORT_KWH))
        if order.ceiling_kwh > paid:  # one that is not stays, for a demand charge that begins during the hold
            share = max(group.net_rise_kwh, 0.0) / group.gross_rise_kwh
            order.ceiling_kwh = paid + share * (order.ceiling_kwh - paid)
        group.ceiling_kwh += max(order.ceiling_kwh, paid)
        group.discharge_kwh += batch.params[i, DISCHARGE_KWH]


@borrowing
def give(batch: Batch, profile: Profile, work: Work, needs: Records, chosen: Floats, hold: int) -> None:
    """Fill `work.orders`, for a hold of so many slots."""
    params = batch.params
    for env in range(len(chosen)):
        _set_ceilings(batch, profile, work, env, needs[env], chosen[env])
        usual = profile.stations[profile_row(batch, profile, env)]
        for i, first in enumerate(profile.groups):
            order, need = work.orders[env, i], needs[env, i]
            ceiling, power = work.groups[first].ceiling_kwh, work.groups[first].discharge_kwh
            has_peaks, claim = work.groups[first].charges > 0, work.groups[first].claim_kwh

            a = _entry(work, chosen[env], CHARGING, i)
            share = 1 + SHARE_SLOPE * a
            if has_peaks:
                share = max(share, _least_share(need, profile.horizon_slots, ceiling, need.peak_slots, hold))
            share = max(share, _least_share(need, profile.horizon_slots, claim, need.day_slots, hold))
            order.grid_share = min(max(share, 0.0), 1.0)
            needed_boost = min(max(need.group_even_kwh - ceiling, 0.0) / power, 1.0) if power else 0.0
            order.boost_kwh = max(needed_boost + a, 0.0) * params[i, DISCHARGE_KWH]

            a = _entry(work, chosen[env], BATTERY, i)
            is_limited = (
                min(term(batch, env, i, IMPORT_KWH), order.claim_kwh) < np.inf or usual[i].keeps_room > 0
            )
            refill = REFILL * (has_peaks or is_limited)
            rate = refill + (a - refill * abs(a))
            order.battery_kwh = rate * params[i, CHARGE_KWH if rate > 0 else DISCHARGE_KWH]
            order.shed_multiple = 1 + _entry(work, chosen[env], SHEDDING, i)
            order.price_shift = 2 * _entry(work, chosen[env], PRICE, i)
