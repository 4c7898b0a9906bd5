"""What each row's vehicles and batteries need now, against its outlook. The features and the orders both read it."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import inlined
from evshare.controls.any_site import tables as series
from evshare.controls.any_site.outlook import LARGE, PRICED, THRESHOLDS, Outlook, add_ramp, below, step_at
from evshare.controls.any_site.tables import SURE_LINKS, Tables
from evshare.controls.ceilings.deadlines import connected, urgent_kwh, vehicle_at
from evshare.controls.ceilings.merit_order import shed_pace
from evshare.controls.ceilings.profile import NO_LIMIT_KWH, Profile, Records, records
from evshare.envs import System
from evshare.envs.batch import Batch
from evshare.envs.devices import battery, connection, demand
from evshare.envs.terms import term
from evshare.planning.lanes import LANES, clip, get, put

EVEN_HOURS = 8.0  # the least for which the even import looks ahead
# Past the lanes of prices come all the room under the ceiling, and two shares of the limit. The first of those guards
# the deadlines, whatever the orders. The second also counts on more arrivals than usual.
CHEAPER, UNDER_CEILING, GUARD, RISK = 1, *range(PRICED, PRICED + 3)
_CONSTANTS = np.array([[0.0], [1.0]], np.float32).repeat(LANES, axis=1)
_LIMIT_SHARE, _ARRIVALS = range(2)
_CONSTANTS[_LIMIT_SHARE, [GUARD, RISK]], _CONSTANTS[_ARRIVALS, RISK] = (0.9, 0.7), 1.5
USUAL, PAID = range(2)
DUE, UNDELAYED = range(2)

ROW_NEEDS = [
    # In this slot:
    ("net_kwh", float),  # demand less PV
    ("must_kwh", float),
    ("optional_kwh", float),
    ("undelayed_kwh", float),  # the part of that for which no cheaper slot is left
    ("guarded_kwh", float),  # and the part without which a limit would be too tight later
    ("short_kwh", float),  # the same, for the ceiling
    ("giving_kwh", float),  # what the batteries can give
    ("limit_kwh", float),
    ("ceiling_kwh", float),  # the usual or the paid peak, within the limit
    ("binding", np.int64),  # the demand charge that sets it, or −1
    # The even import that the deadlines need: with the batteries, without them, and without the usual arrivals.
    ("even_kwh", float),
    ("unaided_kwh", float),
    ("sure_kwh", float),
    ("highest_kwh", float),  # of the usual load in the next hours
    # Sums over its stations or vehicles.
    *(
        (name, float)
        for name in ("stored_kwh", "alone_kwh", "need_kwh", "laxity_kwh", "longest_slots", "pace")
    ),
]
STATION_NEEDS = [(name, float) for name in ("optional_kwh", "undelayed_kwh", "alone_kwh")]


class Needs(NamedTuple):
    outlook: Outlook
    rows: Records  # [environment, row]
    stations: Records  # [environment, station]
    peaks_kwh: (
        Floats  # [environment, row, demand charge, USUAL or PAID]; the first is NO_LIMIT_KWH unless it counts
    )
    chargers_kwh: (
        Floats  # [environment, charger, DUE or UNDELAYED]: what must be taken now; and with the undelayed
    )
    # Of the last environment, as [row, lane]: what its vehicles cannot put off to slots below the lane's threshold.
    undelayed_kwh: Floats  # each by itself, in this slot
    shortage_kwh: Floats  # together, beyond all that each lacks by itself; negative if there is room to spare
    constants: Floats

    @classmethod
    def of(cls, system: System, size: int, rows: int) -> "Needs":
        return cls(
            Outlook.of(system, rows),
            records((size, rows), ROW_NEEDS),
            records((size, system.stations), STATION_NEEDS),
            np.zeros((size, rows, len(system.peak_prices), 2)),
            np.zeros((size, system.chargers, 2)),
            np.zeros((rows + 1, LANES), np.float32),
            np.zeros((rows, LANES), np.float32),
            _CONSTANTS,
        )


@inlined
def find_needs(batch: Batch, profile: Profile, tables: Tables, needs: Needs, env: int) -> None:
    """The outlook must be that of the environment."""
    for row in range(needs.rows.shape[1]):
        _clear(needs, env, row)
    for i in range(len(tables.rows)):
        _add_station(batch, profile, tables, needs, env, i)
    for row in range(needs.rows.shape[1]):
        _find_ceiling(batch, needs, env, row)
        _find_imports(batch, tables, needs, env, row)


@inlined
def _clear(needs: Needs, env: int, row: int) -> None:
    need, steps = needs.rows[env, row], needs.outlook.steps[row]
    need.net_kwh = need.must_kwh = need.optional_kwh = need.giving_kwh = need.stored_kwh = need.alone_kwh = (
        0.0
    )
    need.need_kwh = need.laxity_kwh = need.longest_slots = need.pace = 0.0
    put(needs.undelayed_kwh, row, get(needs.constants, _ARRIVALS) * 0.0)
    put(needs.shortage_kwh, row, get(needs.undelayed_kwh, row))
    for k in range(needs.outlook.groups[row].steps):
        steps[k].slope = steps[k].offset = 0.0
    for c in range(needs.peaks_kwh.shape[2]):
        needs.peaks_kwh[env, row, c, PAID] = 0.0


@inlined
def _add_station(batch: Batch, profile: Profile, tables: Tables, needs: Needs, env: int, i: int) -> None:
    """To its group's row, and to its own if it has one."""
    group, own, params = needs.outlook.groups[tables.rows[i]], needs.stations[env, i], batch.params
    own.alone_kwh = tables.alone_kwh[group.page, group.fit, i] + group.size_kwh / 1000
    must_kwh = _add_vehicles(batch, tables, needs, env, i)
    stored_kwh, link_kwh = batch.state[env, batch.at[battery.STORED_KWH] + i], profile.link_kwh[i]
    taking_kwh, giving_kwh = battery.battery_room_kwh(params, i, stored_kwh)
    net_kwh = term(batch, env, i, demand.DEMAND_KWH) - term(batch, env, i, demand.PV_KWH)
    # PV that the links cannot carry is of no use to the others.
    shared_kwh = max(net_kwh, -link_kwh - must_kwh - own.optional_kwh - taking_kwh) if link_kwh else net_kwh
    charges = needs.peaks_kwh.shape[2]
    for row, kwh in ((tables.rows[i], shared_kwh), (tables.own_rows[i], net_kwh - SURE_LINKS * link_kwh)):
        if row >= 0:
            need = needs.rows[env, row]
            need.net_kwh += kwh
            need.must_kwh += must_kwh
            need.optional_kwh += own.optional_kwh
            need.giving_kwh += giving_kwh
            need.stored_kwh += (stored_kwh - params[i, battery.MIN_KWH]) * params[i, battery.ETA_DISCHARGE]
            need.alone_kwh += own.alone_kwh
            need.pace = max(need.pace, shed_pace(batch, env, i)) if profile.sheds[i] else need.pace
            for c in range(charges):
                peak_kw = batch.state[env, batch.at[connection.PEAK_KW] + i * charges + c]
                needs.peaks_kwh[env, row, c, PAID] += peak_kw * batch.slot_hours


@inlined
def _add_vehicles(batch: Batch, tables: Tables, needs: Needs, env: int, i: int) -> float:
    """Returns what must be taken now. That goes by the statements, as in the rule, and all else by their worth."""
    row, own_row, outlook = tables.rows[i], tables.own_rows[i], needs.outlook
    group, steps, cheaper_slots = outlook.groups[row], outlook.steps[row], outlook.cheaper_slots[row]
    own, undelayed = needs.stations[env, i], get(needs.undelayed_kwh, row)
    short, is_priced = (
        get(needs.shortage_kwh, row),
        1 - below(LARGE / 2, get(outlook.vectors[row], THRESHOLDS)),
    )
    spare = len(needs.undelayed_kwh) - 1  # a row through which to read one lane of a vector
    must = optional = all_need = laxity = longest = 0.0
    for place in connected(batch, env, i):
        need, left, rate = vehicle_at(batch, env, i, place, 0.0)
        claims_kwh = needs.chargers_kwh[env, np.uint32(batch.state[env, place])]
        can, due = min(need, rate), urgent_kwh(need, left, rate, not batch.by_station)
        claims_kwh[DUE] = claims_kwh[UNDELAYED] = due
        if need <= 0:
            continue
        need = min(max(group.asked_share * need, can), rate * left)
        busy = need / rate
        left = max(group.stayed_share * left, busy, 1.0)
        all_need, laxity, longest = all_need + need, laxity + need * (left - busy), max(longest, left)
        k = add_ramp(steps, group.steps, tables.step_slots, left - busy, left, rate)
        if own_row >= 0:
            add_ramp(
                outlook.steps[own_row],
                outlook.groups[own_row].steps,
                tables.step_slots,
                left - busy,
                left,
                rate,
            )
        must += due
        if can <= due:
            continue
        k = min(k, group.steps - 1)
        unused = min(max(steps[k].stop_slots - left, 0.0) / max(steps[k].slots, 1.0), 1.0)
        before = get(cheaper_slots, max(k - 1, 0)) * (unused * (k > 0))
        cheaper = before + get(cheaper_slots, k) * (1 - unused)
        own_short = clip(need - due - rate * cheaper, 0.0, LARGE)
        own_undelayed, short = clip(own_short, 0.0, can - due), short + own_short * is_priced
        put(needs.undelayed_kwh, spare, own_undelayed)
        claims_kwh[UNDELAYED] += needs.undelayed_kwh[spare, CHEAPER]
        optional, undelayed = optional + can - due, undelayed + own_undelayed
    own.optional_kwh, own.undelayed_kwh = optional, -needs.undelayed_kwh[row, CHEAPER]
    put(needs.undelayed_kwh, row, undelayed)
    put(needs.shortage_kwh, row, short)  # for now, what they lack each by itself
    own.undelayed_kwh += needs.undelayed_kwh[row, CHEAPER]
    for each in (row, own_row):
        if each >= 0:
            sums = needs.rows[env, each]
            sums.need_kwh, sums.laxity_kwh = sums.need_kwh + all_need, sums.laxity_kwh + laxity
            sums.longest_slots = max(sums.longest_slots, longest)
    return must


@inlined
def _find_ceiling(batch: Batch, needs: Needs, env: int, row: int) -> None:
    need, peaks, peak_kwh = needs.rows[env, row], needs.peaks_kwh[env, row], NO_LIMIT_KWH
    need.limit_kwh, need.binding = needs.outlook.steps[row, 0].limit_kwh, -1
    for c in range(len(peaks)):
        counts = term(batch, env, c, connection.COUNTS)
        peaks[c, USUAL] = needs.outlook.charges[row, c].usual_kwh if counts else NO_LIMIT_KWH
        if max(peaks[c, USUAL], peaks[c, PAID]) < peak_kwh:
            need.binding, peak_kwh = c, max(peaks[c, USUAL], peaks[c, PAID])
    need.ceiling_kwh = min(peak_kwh, need.limit_kwh)


@inlined
def _find_imports(batch: Batch, tables: Tables, needs: Needs, env: int, row: int) -> None:
    """With due(T) for the vehicles that are here and new(T) for those to come, over the ends T of the steps:

    shortage = max due(T) − the room in cheaper slots before T that new(T) leaves
    even import = max (due(T) + new(T) + net demand − the battery's part) / T, while the ceiling holds
    """
    outlook, need, peaks = needs.outlook, needs.rows[env, row], needs.peaks_kwh[env, row]
    group, steps, hour = outlook.groups[row], outlook.steps[row], 1 / batch.slot_hours
    staying = (
        step_at(steps, group.steps - 1, need.longest_slots, tables.step_slots) if need.optional_kwh else -1
    )
    reach = step_at(steps, group.steps - 1, max(EVEN_HOURS * hour, need.longest_slots), tables.step_slots)
    slope = offset = new = even = unaided = sure = highest = 0.0
    net, holds, power = need.net_kwh, True, tables.equipment[row, series.GIVING]
    limit_share, arrivals = get(needs.constants, _LIMIT_SHARE), get(needs.constants, _ARRIVALS)
    thresholds, has_ceiling = get(outlook.vectors[row], THRESHOLDS), 1 - below(0.0, limit_share)
    room, short = arrivals * 0.0, arrivals * -LARGE
    for k in range(reach + 1):
        ahead = steps[k]
        slope, offset, net = slope + ahead.slope, offset + ahead.offset, net + ahead.net_kwh * ahead.slots
        due, allowed = slope * ahead.stop_slots - offset, ahead.limit_kwh
        for c in range(len(peaks)):
            if tables.counts[group.page, group.step + k, c]:
                allowed = min(allowed, max(outlook.charges[row, c].usual_kwh, peaks[c, PAID]))
        holds &= allowed <= need.ceiling_kwh * 1.05 or need.ceiling_kwh >= need.limit_kwh
        if holds:
            aid, per_slot = min(need.stored_kwh, power * ahead.stop_slots), 1 / max(ahead.stop_slots, hour)
            sure = max(sure, (due + net - aid) / ahead.stop_slots)
            even = max(even, (due + net + ahead.arrivals_due_kwh - aid) * per_slot)
            unaided = max(unaided, (due + net + ahead.arrivals_due_kwh) * per_slot)
            if ahead.stop_slots <= 6 * hour:
                highest = max(highest, ahead.net_kwh + ahead.even_kwh)
        if k <= staying:
            grid = clip(has_ceiling * allowed + limit_share * ahead.limit_kwh - ahead.net_kwh, 0.0, LARGE)
            pv = below(ahead.sell, thresholds) * max(-ahead.net_kwh, 0.0)
            room = room + ahead.slots * (pv + below(ahead.buy, thresholds) * (grid - pv))
            room, new = (
                clip(room - arrivals * (ahead.arrivals_due_kwh - new), 0.0, LARGE),
                ahead.arrivals_due_kwh,
            )
            if due > 1e-4 * need.need_kwh:
                short = clip(due - room, short, LARGE)
    put(needs.shortage_kwh, row, short - get(needs.shortage_kwh, row) - need.must_kwh - 1e-4 * need.need_kwh)
    need.even_kwh, need.unaided_kwh, need.sure_kwh, need.highest_kwh = even, unaided, sure, highest
    need.undelayed_kwh, need.guarded_kwh = needs.undelayed_kwh[row, CHEAPER], needs.shortage_kwh[row, GUARD]
    need.short_kwh = max(need.guarded_kwh, needs.shortage_kwh[row, UNDER_CEILING])
    if row >= tables.groups:  # no agent acts on a station's own row, so its ceiling is guarded too
        need.guarded_kwh = need.short_kwh
