"""What the vehicles that are here cannot put off."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import inlined
from evshare.envs.batch import ROW, Batch
from evshare.envs.devices import vehicles
from evshare.envs.devices.connection import IMPORT_KWH
from evshare.envs.devices.vehicles import CONNECTED, COUNT, FIRST_CHARGER, NEED_KWH, SLOTS_LEFT
from evshare.policies.ceilings import usual
from evshare.policies.ceilings.past_needs import due_kwh

HORIZONS = len(usual.HORIZON_HOURS)
# The guard counts on these shares of the connection's limit and of the usual PV. The rest covers busier days, and
# deadlines that fall between two horizons.
SURE_LIMIT, SURE_PV = 0.85, 0.3


class Site(NamedTuple):
    """What the compiled controls read beside the `Batch`. The first three are those of `Usual`, page after page."""

    ahead: Floats
    levels: Floats
    prices: Floats
    horizons: Floats  # in slots
    groups: Ints  # stations that can import for each other have the same number
    link_kwh: Floats  # the most that a station can import through the others
    sheds: Flags  # whether a station has flexible demand
    page_rows: int
    mark_slots: int


@inlined
def mark_of(batch: Batch, site: Site, env: int) -> int:
    """The environment's row in `Usual`."""
    page, row = divmod(batch.cursor[env, ROW], site.page_rows)
    return page * ((site.page_rows - 1) // site.mark_slots + 1) + row // site.mark_slots


@inlined
def survey(batch: Batch, site: Site, env: int, mark: int, i: int, due: Floats) -> tuple[float, float]:
    """What station i's vehicles must take in this slot, and what they can. Fills `due` for each horizon.

    A vehicle with under a slot of laxity must charge. So must all, as far as the connection could not catch up:

        must ≥ due(h) − (SURE_LIMIT × limit × h + SURE_PV × PV(h) − demand(h) − due of arrivals(h)) × (h − 1) / h
    """
    state, at, horizons = batch.state, batch.at, site.horizons
    must = can = 0.0
    for h in range(HORIZONS):
        due[h] = 0.0
    if not len(batch.stays):
        return must, can
    listed, margin = (
        at[CONNECTED] + int(batch.params[i, FIRST_CHARGER]),
        site.levels[mark, i, usual.MARGIN_SLOTS],
    )
    for k in range(listed, listed + int(state[env, at[COUNT] + i])):
        charger = np.uint32(state[env, k])
        need, left = state[env, at[NEED_KWH] + charger], state[env, at[SLOTS_LEFT] + charger] - margin
        rate = vehicles.rate_of(batch, env, i, charger)
        can += min(need, rate)
        must += min(need, rate) * (need > rate * (left - 1))
        for h in range(len(horizons)):
            due[h] += due_kwh(need, left, rate, horizons[h])
    limit, ahead = batch.params[i, IMPORT_KWH], site.ahead[mark, i]
    if can > must and limit < np.inf:
        for h in range(HORIZONS):
            others = ahead[usual.DEMAND, h] + ahead[usual.DUE, h] - SURE_PV * ahead[usual.PV, h]
            room = max(SURE_LIMIT * limit * horizons[h] - others, 0.0) * (1 - 1 / horizons[h])
            must = max(must, due[h] - room)
    return min(must, can), can


@inlined
def share_out(batch: Batch, env: int, i: int, kwh: float, laxities: Floats, entries: Floats) -> None:
    """Write each charger's entry, so that station i's vehicles take `kwh` by least laxity."""
    state, at, params = batch.state, batch.at, batch.params
    first, count = int(params[i, FIRST_CHARGER]), int(state[env, at[COUNT] + i])
    listed = at[CONNECTED] + first
    for k in range(count):
        charger = np.uint32(state[env, listed + k])
        need, left = state[env, at[NEED_KWH] + charger], state[env, at[SLOTS_LEFT] + charger]
        laxity = vehicles.laxity_slots(need, left, vehicles.rate_of(batch, env, i, charger))
        vehicles.insert(state, env, listed, laxities, k, laxity, charger)
    for charger in range(first, first + int(params[i, vehicles.CHARGERS])):
        entries[charger] = 0.0
    for k in range(listed, listed + count):
        charger = np.uint32(state[env, k])
        own = max(min(state[env, at[NEED_KWH] + charger], vehicles.rate_of(batch, env, i, charger), kwh), 0.0)
        entries[charger] = own / params[i, vehicles.RATE_KWH]
        kwh -= own
