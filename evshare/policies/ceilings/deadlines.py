"""What the vehicles that are here cannot put off."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import inlined
from evshare.envs.batch import ROW, Batch
from evshare.envs.devices import vehicles
from evshare.envs.devices.vehicles import CONNECTED, COUNT, FIRST_CHARGER, NEED_KWH, SLOTS_LEFT
from evshare.policies.ceilings import usual
from evshare.policies.vehicle_segments import due_by_kwh

HORIZONS = len(usual.HORIZON_HOURS)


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
def _connected(batch: Batch, env: int, i: int) -> range:
    """Where the state lists station i's occupied chargers."""
    if not len(batch.stays):
        return range(np.uint64(0), np.uint64(0))
    listed = np.uint64(batch.at[CONNECTED] + batch.params[i, FIRST_CHARGER])
    return range(listed, listed + np.uint64(batch.state[env, batch.at[COUNT] + i]))


@inlined
def _vehicle(batch: Batch, env: int, i: int, place: int, margin: float) -> tuple[float, float, float]:
    """Its need, its slots left and its rate."""
    state, at, charger = batch.state, batch.at, np.uint32(batch.state[env, place])
    need, left = state[env, at[NEED_KWH] + charger], state[env, at[SLOTS_LEFT] + charger]
    return need, left - margin, vehicles.rate_of(batch, env, i, charger)


@inlined
def fill_due(batch: Batch, site: Site, env: int, mark: int, i: int, due: Floats) -> None:
    """For each horizon, what station i's vehicles must take within it."""
    horizons, margin = site.horizons, site.levels[mark, i, usual.MARGIN_SLOTS]
    for h in range(HORIZONS):
        due[h] = 0.0
    for place in _connected(batch, env, i):
        need, left, rate = _vehicle(batch, env, i, place, margin)
        for h in range(len(horizons)):
            due[h] += due_by_kwh(need, left, rate, horizons[h])


@inlined
def survey(batch: Batch, site: Site, env: int, mark: int, i: int, due: Floats) -> tuple[float, float]:
    """What station i's vehicles must take in this slot, and what they can. `due` is room to work in.

    A vehicle with under a slot of laxity must charge. So must all, as far as the connection could not catch up:

        must ≥ due(h) − room(h), for each horizon h
    """
    must = can = pace = 0.0
    for place in _connected(batch, env, i):
        need, left, rate = _vehicle(batch, env, i, place, site.levels[mark, i, usual.MARGIN_SLOTS])
        can += min(need, rate)
        must += min(need, rate) * (need > rate * (left - 1))
        pace += min(need / max(left - 1, 1.0), rate)
    if can > must and pace > site.levels[mark, i, usual.LEAST_ROOM]:  # else an even pace for each is in time
        fill_due(batch, site, env, mark, i, due)
        for h in range(HORIZONS):
            must = max(must, due[h] - site.ahead[mark, i, usual.ROOM, h])
    return min(must, can), can


@inlined
def share_out(batch: Batch, env: int, i: int, kwh: float, laxities: Floats, entries: Floats) -> None:
    """Write each charger's entry, so that station i's vehicles take `kwh` by least laxity."""
    state, places, first = batch.state, _connected(batch, env, i), int(batch.params[i, FIRST_CHARGER])
    for count, place in enumerate(places):
        laxity = vehicles.laxity_slots(*_vehicle(batch, env, i, place, 0.0))
        vehicles.insert(state, env, np.int64(places.start), laxities, count, laxity, state[env, place])
    for charger in range(first, first + int(batch.params[i, vehicles.CHARGERS])):
        entries[charger] = 0.0
    for place in places:
        need, _, rate = _vehicle(batch, env, i, place, 0.0)
        own = max(min(need, rate, kwh), 0.0)
        entries[int(state[env, place])] = own / batch.params[i, vehicles.RATE_KWH]
        kwh -= own
