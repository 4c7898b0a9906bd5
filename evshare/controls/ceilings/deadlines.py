"""What the vehicles that are here cannot put off."""

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import inlined
from evshare.controls.ceilings.profile import HORIZONS, Records
from evshare.envs.batch import Batch
from evshare.envs.devices import vehicles
from evshare.envs.devices.vehicles import CONNECTED, COUNT, FIRST_CHARGER, NEED_KWH, SLOTS_LEFT
from evshare.policies.vehicle_segments import due_by_kwh


@inlined
def connected(batch: Batch, env: int, i: int) -> range:
    """Where the state lists station i's occupied chargers."""
    if not len(batch.stays):
        return range(np.uint64(0), np.uint64(0))
    listed = np.uint64(batch.at[CONNECTED] + batch.params[i, FIRST_CHARGER])
    return range(listed, listed + np.uint64(batch.state[env, batch.at[COUNT] + i]))


@inlined
def vehicle_at(batch: Batch, env: int, i: int, place: int, margin_slots: float) -> tuple[float, float, float]:
    """Its need, its slots left and its rate."""
    state, at, charger = batch.state, batch.at, np.uint32(batch.state[env, place])
    need, left = state[env, at[NEED_KWH] + charger], state[env, at[SLOTS_LEFT] + charger]
    return need, left - margin_slots, vehicles.rate_of(batch, env, i, charger)


@inlined
def fill_due(batch: Batch, env: int, i: int, usual: Records, horizon_slots: Floats, due_kwh: Floats) -> None:
    """For each horizon, what station i's vehicles must take within it. `usual` is the station's profile."""
    margin_slots = usual.margin_slots
    for h in range(HORIZONS):
        due_kwh[h] = 0.0
    for place in connected(batch, env, i):
        need, left, rate = vehicle_at(batch, env, i, place, margin_slots)
        for h in range(len(horizon_slots)):
            due_kwh[h] += due_by_kwh(need, left, rate, horizon_slots[h])


@inlined
def urgent_kwh(need: float, left: float, rate: float, splits_slots: bool) -> float:
    """What a vehicle must take in this slot. Where least laxity shares the energy out, that is all or nothing."""
    if splits_slots:
        return min(max(need - rate * (left - 1), 0.0), need, rate)
    return min(need, rate) * (need > rate * (left - 1))


@inlined
def must_and_can_kwh(
    batch: Batch, env: int, i: int, usual: Records, horizon_slots: Floats, due_kwh: Floats
) -> tuple[float, float]:
    """What station i's vehicles must take in this slot, and what they can. `due_kwh` is room to work in.

    A vehicle with under a slot of laxity must charge. So must all, as far as the connection could not catch up:

        must ≥ due(h) − room(h), for each horizon h
    """
    must = can = pace = 0.0
    for place in connected(batch, env, i):
        need, left, rate = vehicle_at(batch, env, i, place, usual.margin_slots)
        can += min(need, rate)
        must += urgent_kwh(need, left, rate, usual.splits_slots > 0)
        pace += min(need / max(left - 1, 1.0), rate)
    if can > must and pace > usual.least_room_kwh:  # else an even pace for each is in time
        fill_due(batch, env, i, usual, horizon_slots, due_kwh)
        for h in range(HORIZONS):
            must = max(must, due_kwh[h] - usual.room_kwh[h])
    return min(must, can), can


@inlined
def write_charging(
    batch: Batch, env: int, i: int, kwh: float, laxities: Floats, charger_kwh: Floats, action: Floats
) -> None:
    """Write station i's entry, or each of its chargers', so that its vehicles take `kwh` by least laxity."""
    params, state, places = batch.params, batch.state, connected(batch, env, i)
    if not params[i, vehicles.CHARGERS]:
        return
    entries = action[batch.at[vehicles.ENTRY] :]
    if batch.by_station:
        entries[i] = kwh / (params[i, vehicles.RATE_KWH] * params[i, vehicles.CHARGERS])
        return
    for count, place in enumerate(places):
        need, left, rate = vehicle_at(batch, env, i, place, 0.0)
        charger, laxity = np.uint32(state[env, place]), vehicles.laxity_slots(need, left, rate)
        charger_kwh[charger] = min(need, rate)
        vehicles.insert(state, env, np.int64(places.start), laxities, count, laxity, charger)
    by_laxity = state[env, places.start : places.stop]
    vehicles.allocate(charger_kwh, by_laxity, kwh)
    for listed in by_laxity:
        entries[int(listed)] = charger_kwh[int(listed)] / params[i, vehicles.RATE_KWH]
