"""Keeps the rooms of a shared grid, by changing a control's action as little and as late in its merit order as it can.

    over_r = Σ_i w_ri n_i − room_r ≤ 0        for each row r, with the meters n that the action would give

Rows are relieved one at a time, those of fewest stations first, so that nested limits waste no room. Each step of
`STEPS` moves one part of the stations' plans towards a bound, until the row is kept.
"""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import borrowing, compiled, inlined
from evshare.controls.ceilings.deadlines import connected, vehicle_at, write_charging
from evshare.controls.ceilings.merit_order import affordable_ratio, paid_kwh
from evshare.controls.ceilings.profile import Records, records
from evshare.envs import System
from evshare.envs.action_codec import write_action
from evshare.envs.batch import SLOT, Batch
from evshare.envs.devices import battery, connection, demand, links, own, vehicles
from evshare.envs.devices.shared_grid import ROOM_KW, SIDE, WEIGHTS
from evshare.envs.dynamics import Part
from evshare.envs.routing import route
from evshare.envs.terms import EXPORT_KWH, IMPORT_KWH, term

DUST_KWH = 1e-9
MOST_ROUNDS = 40
# Where rows on imports and on exports block each other, each side in turn is kept at all events, and the other as far
# as it then can be. If that keeps not all either, the excess is forced, and neither side leads.
LEADING_SIDES = (0, 1, -1, 0)
LIKE_WEIGHT = 0.8  # stations within this ratio of the heaviest in a row give way together, pro rata
# Beyond one slot; vehicles give way in classes with these edges.
LAXITY_HOURS = (8.0, 4.0, 2.0, 1.0, 0.5, 0.0)
CLASSES = len(LAXITY_HOURS)

CURTAILED, BATTERY, VEHICLES, UNSHED = range(4)  # the parts of a plan; each adds to the meter
# Their bounds. URGENT + c is what vehicles below edge c can take, and SPARING + c is that, or what cannot wait.
ZERO, ALL_PV, CHARGE, BOOST, DISCHARGE, MOST_SHED, CAN, URGENT = range(8)
SPARING = URGENT + CLASSES
_ABSORBING = [(BATTERY, ZERO), (VEHICLES, CAN), (BATTERY, CHARGE), (UNSHED, ZERO)]
_UNDER_CEILINGS = {
    1: [
        *((CURTAILED, ZERO), (BATTERY, ZERO), (BATTERY, BOOST)),
        *((VEHICLES, SPARING + c) for c in range(CLASSES)),
        *((BATTERY, DISCHARGE), (UNSHED, MOST_SHED)),
    ],
    -1: [*_ABSORBING, (CURTAILED, ALL_PV)],
}
_AT_NEW_PEAKS = {1: [*((VEHICLES, URGENT + c) for c in range(CLASSES)), (VEHICLES, ZERO)], -1: _ABSORBING}
# The side of the rows that a step serves, the part, its bound, and whether a meter may pass its ceiling.
STEPS = tuple(
    (side, part, bound, at_new_peaks)
    for at_new_peaks, by_side in enumerate((_UNDER_CEILINGS, _AT_NEW_PEAKS))
    for side, steps in by_side.items()
    for part, bound in steps
)

PLAN = [
    ("kwh", float, 4),  # by part
    ("bounds_kwh", float, SPARING + CLASSES),
    ("fixed_kwh", float),  # demand and users' own devices, less PV
    ("meter_kwh", float),  # before the connection cuts it
    ("ceiling_kwh", float),
    ("most_in_kwh", float),
    ("most_out_kwh", float),
    ("asked_kwh", float),  # for the vehicles, by the action as it came
    ("free_kwh", float),  # what it can give in the step in hand
]


class Work(NamedTuple):
    """Room to work in."""

    stations: Records  # each one's PLAN
    flow_kwh: Floats
    over_kwh: Floats  # by row
    is_waiting: Flags  # by row: whether this round has yet to relieve it
    members: Ints  # by row: how many stations it covers
    leading_side: Ints  # one of LEADING_SIDES
    position_kwh: Floats
    shed_ratio: Floats
    laxities: Floats  # by charger
    charger_kwh: Floats

    @classmethod
    def of(cls, system: System) -> "Work":
        n, grid = system.stations, system.grid
        by_row = np.zeros(grid.rows), np.zeros(grid.rows, bool), np.count_nonzero(grid.weights, axis=1)
        return cls(
            records(n, PLAN),
            np.zeros(system.links),
            *by_row,
            np.zeros(1, int),
            *np.zeros((2, n)),
            *np.zeros((2, system.chargers)),
        )


@compiled
def keep(batch: Batch, work: Work, orders: Records, actions: Floats, routed: Part) -> None:
    """Change the environment's own `actions`. `orders` is that of the ceilings, or zeros for another control."""
    for env in range(len(actions)):
        if batch.cursor[env, SLOT] == batch.episode_slots:
            continue
        rounds, is_over = 0, False
        for leading_side in LEADING_SIDES:
            work.leading_side[0] = leading_side
            read_plans(batch, work, env, actions[env])
            # Relieving one row can load another, and routed flows follow the new plan, so it goes in rounds. From
            # the third on, each asks for twice the last one's relief: they could creep up on the room for ever.
            for rounds in range(MOST_ROUNDS):
                find_positions(work)
                if routed is not None:
                    route(batch.network, work.position_kwh, work.flow_kwh)
                is_over = _measure(batch, work, env, 2.0 ** max(rounds - 1, 0))
                if not is_over:
                    break
                if not rounds:
                    _find_bounds(batch, work, orders[env], env)
                if not _relieve_rows(batch, work):
                    break
            if not is_over:
                break
        if rounds:
            _write(batch, work, env, actions[env])


@inlined
def read_plans(batch: Batch, work: Work, env: int, action: Floats) -> None:
    """Each station's plan, as the step would carry it out."""
    params, state, at, curtailing = batch.params, batch.state, batch.at, batch.at[connection.ENTRY]
    for link in range(len(work.flow_kwh) * (not batch.auto_sharing)):
        work.flow_kwh[link] = action[at[links.ENTRY] + link] * batch.network.limit_kwh[link]
    for i in range(len(params)):
        plan, pv_kwh = work.stations[i], term(batch, env, i, demand.PV_KWH)
        kwh, bounds = plan.kwh, plan.bounds_kwh
        plan.most_in_kwh, plan.most_out_kwh = term(batch, env, i, IMPORT_KWH), term(batch, env, i, EXPORT_KWH)
        plan.fixed_kwh = term(batch, env, i, demand.DEMAND_KWH) - pv_kwh
        if at[own.TAKING_KWH]:
            plan.fixed_kwh += state[env, at[own.TAKING_KWH] + i] - state[env, at[own.FEEDING_KWH] + i]
        kwh[UNSHED] = -action[at[demand.ENTRY] + i] * term(batch, env, i, demand.FLEXIBLE_KWH)

        kwh[CURTAILED] = bounds[ALL_PV] = 0.0
        if params[i, connection.CURTAILS]:
            kwh[CURTAILED], bounds[ALL_PV] = min(action[curtailing], 1.0) * pv_kwh, pv_kwh
            curtailing += 1

        charge_kwh, discharge_kwh = battery.battery_room_kwh(
            params, i, state[env, at[battery.STORED_KWH] + i]
        )
        bounds[CHARGE], bounds[DISCHARGE] = charge_kwh, -discharge_kwh
        asked_kwh = battery.battery_request_kwh(params, i, action[at[battery.ENTRY] + i])
        kwh[BATTERY] = min(max(asked_kwh, -discharge_kwh), charge_kwh)

        rating_kwh, asked_kwh, can_kwh = params[i, vehicles.RATE_KWH], 0.0, 0.0
        for place in connected(batch, env, i):
            need, _, rate = vehicle_at(batch, env, i, place, 0.0)
            can_kwh += min(need, rate)
            if not batch.by_station:
                asked_kwh += min(need, rate, action[at[vehicles.ENTRY] + int(state[env, place])] * rating_kwh)
        if batch.by_station and can_kwh:
            asked_kwh = min(
                action[at[vehicles.ENTRY] + i] * rating_kwh * params[i, vehicles.CHARGERS], can_kwh
            )
        kwh[VEHICLES], plan.asked_kwh, bounds[CAN] = asked_kwh, asked_kwh, can_kwh


@borrowing
def _find_bounds(batch: Batch, work: Work, orders: Records, env: int) -> None:
    """Those that only a row that is over its room needs."""
    for i in range(len(orders)):
        plan, order, bounds = work.stations[i], orders[i], work.stations[i].bounds_kwh
        plan.ceiling_kwh = min(max(order.ceiling_kwh, paid_kwh(batch, env, i)), plan.most_in_kwh)
        bounds[BOOST] = max(-order.boost_kwh, bounds[DISCHARGE])
        bounds[MOST_SHED] = -affordable_ratio(batch, env, i) * term(batch, env, i, demand.FLEXIBLE_KWH)
        for bound in range(URGENT, SPARING):
            bounds[bound] = 0.0
        for place in connected(batch, env, i):
            need, left, rate = vehicle_at(batch, env, i, place, 0.0)
            laxity = vehicles.laxity_slots(need, left, rate)
            for c, hours in enumerate(LAXITY_HOURS):
                bounds[URGENT + c] += min(need, rate) * (laxity < 1 + hours / batch.slot_hours)
        for c in range(CLASSES):
            bounds[SPARING + c] = max(bounds[URGENT + c], order.must_kwh)


@inlined
def find_positions(work: Work) -> None:
    """What each station's plan takes less what it gives, before any trade."""
    for i in range(len(work.stations)):
        plan = work.stations[i]
        kwh = plan.kwh
        work.position_kwh[i] = plan.fixed_kwh + kwh[CURTAILED] + kwh[BATTERY] + kwh[VEHICLES] + kwh[UNSHED]


@inlined
def _metered_kwh(plan: Records) -> float:
    return min(max(plan.meter_kwh, -plan.most_out_kwh), plan.most_in_kwh)


@inlined
def _measure(batch: Batch, work: Work, env: int, overshoot: float) -> bool:
    """Find the meters and how far each row is over its room, times `overshoot` if it is. True if any is."""
    stations, ends, is_over = work.stations, batch.network.ends, False
    for i in range(len(stations)):
        stations[i].meter_kwh = work.position_kwh[i]
    for link in range(len(work.flow_kwh)):
        stations[ends[link, 0]].meter_kwh -= work.flow_kwh[link]
        stations[ends[link, 1]].meter_kwh += work.flow_kwh[link]
    for link in range(len(work.flow_kwh)):  # the step cuts the sales of a station that is past its own limit
        sign, end = (1, 0) if work.flow_kwh[link] > 0 else (-1, 1)
        buyer, seller = stations[ends[link, end]], stations[ends[link, 1 - end]]
        kwh = min(sign * work.flow_kwh[link], max(seller.meter_kwh - seller.most_in_kwh, 0.0))
        work.flow_kwh[link] -= sign * kwh
        buyer.meter_kwh += kwh
        seller.meter_kwh -= kwh
    for i in range(len(stations)):
        work.position_kwh[i] = _metered_kwh(stations[i])
    for row in range(len(batch.grid)):
        over_kwh = -term(batch, env, row, ROOM_KW) * batch.slot_hours
        for i in range(len(stations)):
            over_kwh += batch.grid[row, WEIGHTS + i] * work.position_kwh[i]
        work.over_kwh[row] = over_kwh * overshoot if over_kwh > DUST_KWH else over_kwh
        is_over |= over_kwh > DUST_KWH
    return is_over


@borrowing
def _relieve_rows(batch: Batch, work: Work) -> bool:
    """One round. True if it changed anything."""
    over_kwh, members, moved_kwh = work.over_kwh, work.members, 0.0
    work.is_waiting[:] = True
    while True:
        row = -1
        for other in range(len(over_kwh)):
            if work.is_waiting[other] and over_kwh[other] > DUST_KWH:
                is_first = row < 0 or (members[other], over_kwh[row]) < (members[row], over_kwh[other])
                row = other if is_first else row
        if row < 0:
            return moved_kwh > DUST_KWH
        work.is_waiting[row] = False
        for side, part, bound, at_new_peaks in STEPS:
            if side == batch.grid[row, SIDE] and over_kwh[row] > DUST_KWH:
                moved_kwh += _over_links(batch, work, row, side, -1, bound, at_new_peaks)
                moved_kwh += _at_stations(batch, work, row, side, part, bound, at_new_peaks)
                moved_kwh += _over_links(batch, work, row, side, part, bound, at_new_peaks)


@borrowing
def _at_stations(
    batch: Batch, work: Work, row: int, side: int, part: int, bound: int, at_new_peaks: int
) -> float:
    """The stations that weigh most in the row give way first, since that takes the fewest kWh. Returns those."""
    stations, weights, moved_kwh = work.stations, batch.grid[row, WEIGHTS:], 0.0
    for i in range(len(stations)):
        stations[i].free_kwh = _free_kwh(stations[i], side, part, bound) if weights[i] else 0.0
        if stations[i].free_kwh > 0:
            stations[i].free_kwh = min(
                stations[i].free_kwh, _allowed_kwh(batch, work, side, i, -1, at_new_peaks)
            )
    while work.over_kwh[row] > DUST_KWH:
        heaviest = relief_kwh = 0.0
        for i in range(len(stations)):
            heaviest = max(heaviest, abs(weights[i]) * (stations[i].free_kwh > 0))
        if not heaviest:
            break
        for i in range(len(stations)):
            relief_kwh += abs(weights[i]) * stations[i].free_kwh * (abs(weights[i]) >= LIKE_WEIGHT * heaviest)
        share = min(work.over_kwh[row] / relief_kwh, 1.0)
        for i in range(len(stations)):
            if abs(weights[i]) >= LIKE_WEIGHT * heaviest and stations[i].free_kwh > 0:
                kwh = min(share * stations[i].free_kwh, _allowed_kwh(batch, work, side, i, -1, at_new_peaks))
                stations[i].kwh[part] -= side * kwh
                _move_meter(batch, work, i, -side * kwh)
                stations[i].free_kwh, moved_kwh = 0.0, moved_kwh + kwh
    return moved_kwh


@borrowing
def _over_links(
    batch: Batch, work: Work, row: int, side: int, part: int, bound: int, at_new_peaks: int
) -> float:
    """A station's neighbour j gives way for it; or, where `part` is −1, takes its load on to j's own meter."""
    network, weights, moved_kwh = batch.network, batch.grid[row, WEIGHTS:], 0.0
    for half in range(2 * len(work.flow_kwh) * (not batch.auto_sharing)):
        link, end = divmod(half, 2)
        i, j, sign = network.ends[link, end], network.ends[link, 1 - end], side * (1 - 2 * end)
        relief = abs(weights[i]) - abs(weights[j]) * (part < 0)
        if relief <= 0 or work.over_kwh[row] <= DUST_KWH:
            continue
        kwh = min(work.over_kwh[row] / relief, network.limit_kwh[link] - sign * work.flow_kwh[link])
        if part < 0:
            kwh = min(kwh, _connection_kwh(work.stations[j], -side, at_new_peaks))
        else:
            kwh = min(kwh, _free_kwh(work.stations[j], side, part, bound))
        if kwh > 0:
            kwh = min(kwh, _allowed_kwh(batch, work, side, i, j if part < 0 else -1, at_new_peaks))
            work.flow_kwh[link] += sign * kwh
            _move_meter(batch, work, i, -side * kwh)
            if part < 0:
                _move_meter(batch, work, j, side * kwh)
            else:
                work.stations[j].kwh[part] -= side * kwh
            moved_kwh += kwh
    return moved_kwh


@inlined
def _free_kwh(plan: Records, side: int, part: int, bound: int) -> float:
    return max(side * (plan.kwh[part] - plan.bounds_kwh[bound]), 0.0)


@inlined
def _connection_kwh(plan: Records, side: int, at_new_peaks: int) -> float:
    """How far a station's own limits let its meter move away from that side."""
    most_in_kwh = plan.most_in_kwh if at_new_peaks else plan.ceiling_kwh
    return max(plan.meter_kwh + plan.most_out_kwh if side > 0 else most_in_kwh - plan.meter_kwh, 0.0)


@inlined
def _allowed_kwh(batch: Batch, work: Work, side: int, i: int, j: int, at_new_peaks: int) -> float:
    """How far meter i may move away from that side, while meter j, if there is one, moves as far towards it.

    Unless its side leads, no other row may be pushed over its room. But while none leads, a meter may always go to
    zero, even if it offset another.
    """
    kwh, leading_side = np.inf, work.leading_side[0]
    for row in range(len(batch.grid) * (j >= 0 or side != leading_side)):
        load = side * ((batch.grid[row, WEIGHTS + j] if j >= 0 else 0.0) - batch.grid[row, WEIGHTS + i])
        if load > 0:
            kwh = min(kwh, max(-work.over_kwh[row], 0.0) / load)
    if j < 0 and not leading_side:
        kwh = max(kwh, side * work.stations[i].meter_kwh)
    return min(kwh, _connection_kwh(work.stations[i], side, at_new_peaks))


@inlined
def _move_meter(batch: Batch, work: Work, i: int, kwh: float) -> None:
    before_kwh = _metered_kwh(work.stations[i])
    work.stations[i].meter_kwh += kwh
    change_kwh = _metered_kwh(work.stations[i]) - before_kwh
    for row in range(len(batch.grid)):
        work.over_kwh[row] += batch.grid[row, WEIGHTS + i] * change_kwh


@borrowing
def _write(batch: Batch, work: Work, env: int, action: Floats) -> None:
    params, at, curtailing, battery_kwh = (
        batch.params,
        batch.at,
        batch.at[connection.ENTRY],
        work.position_kwh,
    )
    for i in range(len(params)):
        plan, flexible_kwh = work.stations[i], term(batch, env, i, demand.FLEXIBLE_KWH)
        battery_kwh[i] = plan.kwh[BATTERY]
        work.shed_ratio[i] = -plan.kwh[UNSHED] / flexible_kwh if flexible_kwh else 0.0
        if params[i, connection.CURTAILS]:
            action[curtailing] = (
                plan.kwh[CURTAILED] / plan.bounds_kwh[ALL_PV] if plan.bounds_kwh[ALL_PV] else 0.0
            )
            curtailing += 1
        if plan.kwh[VEHICLES] != plan.asked_kwh:
            write_charging(batch, env, i, plan.kwh[VEHICLES], work.laxities, work.charger_kwh, action)
    stop = at[links.ENTRY] + len(work.flow_kwh) * (not batch.auto_sharing)
    write_action(params, batch.network.limit_kwh, battery_kwh, work.shed_ratio, work.flow_kwh, action[:stop])
