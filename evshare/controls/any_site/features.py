"""The features of a group of linked stations. `AnySiteWrapper` says what each means."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing, inlined
from evshare.controls.any_site import tables as series
from evshare.controls.any_site import usual_peaks
from evshare.controls.any_site.outlook import (
    LARGE,
    LEVELS,
    LEVELS_KWH,
    PRICED,
    THRESHOLDS,
    Outlook,
    add_ramp,
    below,
    gain_ratio,
    look_ahead,
    place_of,
    refusal_terms,
    step_at,
)
from evshare.controls.any_site.tables import Tables
from evshare.controls.ceilings.deadlines import connected, vehicle_at
from evshare.controls.ceilings.merit_order import paid_kwh, shed_pace
from evshare.controls.ceilings.profile import NO_LIMIT_KWH, Profile, Records, records
from evshare.envs import System
from evshare.envs.batch import SLOT, Batch
from evshare.envs.devices import battery, connection, demand
from evshare.envs.terms import term
from evshare.planning.lanes import LANES, clip, get, put

BOUND = 4.0
EVEN_HOURS = 8.0  # the least for which the even import looks ahead
_LANES = ("much_cheaper", "cheaper", "little_dearer", "cheaper_than_selling")
OF_THE_OUTLOOK = (
    *(
        "is_there",
        "buy",
        "spread",
        "volatility",
        "is_paid_to_import",
        "lowest_buy",
        "highest_buy",
        "is_announced",
    ),
    *("load_soon", "load_later", "surplus_ahead", "pv_ratio", "arrivals_ratio", "community_surplus"),
    *("has_battery", "battery_hours", "battery_power", "unmet_price", "has_past", "episode_end"),
)
OF_THE_STATE = (
    *("optional", "must", "laxity", "early_leaving", "surplus", "shedding_pace", "limit"),
    *(f"{kind}_{lane}" for lane in _LANES for kind in ("own_share", "share", "shortage")),
    *(
        "shortage",
        "risk_at_limit",
        "even_import",
        "sure_import",
        "firm_load",
        "firm_past_battery",
        "load_ahead",
    ),
    *("stored", *(f"level_{name}" for name in LEVELS)),
    *("peak_counts", "peak_price", "refusal_hours", "paid_peak", "peak_gain", "thrift", "safe_peak"),
    *("weeks_left", "link_tightness"),
)
NAMES = OF_THE_OUTLOOK + OF_THE_STATE
COUNT, STATE = len(NAMES), len(OF_THE_OUTLOOK)
_BY_LANE, _IMPORTS, _BATTERY, _PEAKS = (
    NAMES.index(name) for name in ("own_share_much_cheaper", "shortage", "stored", "peak_counts")
)

# Past the lanes of prices: all the room under the ceiling, and two shares of the limit, with so many times the usual
# arrivals. The first of those two is the guard of the deadlines, which no order can put off.
UNDER_CEILING, GUARD, RISK = range(PRICED, PRICED + 3)
LIMIT_SHARES, ARRIVALS = {GUARD: 0.9, RISK: 0.7}, {RISK: 1.5}
_LIMIT_SHARES, _ARRIVALS, _SHORTAGES = range(3)

# What `orders` needs too. Energies are those of one slot.
GROUP_NEEDS = [
    *(
        (name, float)
        for name in ("must_kwh", "optional_kwh", "undelayed_kwh", "guarded_kwh", "even_kwh", "net_kwh")
    ),
    *((name, float) for name in ("stored_kwh", "giving_kwh", "alone_kwh", "paid_kwh", "limit_kwh")),
]
STATION_NEEDS = [
    ("optional_kwh", float),
    ("undelayed_kwh", float),  # the part of that for which no cheaper slot is left
    ("pace_kwh", float),  # its net demand, with an even pace for each vehicle
    ("alone_kwh", float),  # as `Tables` has it
]
GROUP_SUMS = [(name, float) for name in ("need_kwh", "laxity_kwh", "longest_slots", "pace", "cut_off_kwh")]


class Work(NamedTuple):
    outlook: Outlook
    common: Floats  # [row, feature of the outlook]
    sums: Records  # each row's GROUP_SUMS
    undelayed_kwh: Floats  # [row, lane]: what its vehicles, each by itself, cannot put off to cheaper slots
    vectors: Floats  # [_LIMIT_SHARES, _ARRIVALS or _SHORTAGES, lane]
    needs: Records  # [environment, row]
    stations: Records  # [environment, station]
    # [environment, row, demand charge]: the usual peak, and the paid one. Where none counts, the first is NO_LIMIT_KWH.
    peaks_kwh: Floats

    @classmethod
    def of(cls, system: System, size: int, rows: int) -> "Work":
        by_lane = [
            [each.get(lane, other) for lane in range(LANES)]
            for each, other in ((LIMIT_SHARES, 0), (ARRIVALS, 1), ({}, 0))
        ]
        return cls(
            Outlook.of(system, rows),
            np.zeros((rows, STATE), np.float32),
            records(rows, GROUP_SUMS),
            np.zeros((rows, LANES), np.float32),
            np.array(by_lane, np.float32),
            records((size, rows), GROUP_NEEDS),
            records((size, system.stations), STATION_NEEDS),
            np.zeros((size, rows, len(system.peak_prices), 2)),
        )


@inlined
def _soft(x: float) -> float:
    return x / (1 + abs(x) / BOUND)


@inlined
def _sign(x: float) -> float:
    """Smooth, from −1 to 1."""
    return x / (1 + abs(x))


@inlined
def _ratio(x: float, y: float) -> float:
    """For two values that are not negative: from −2 to 2, and about log(x / y) where they are near."""
    return 2 * (x - y) / (x + y + 1e-30)


@inlined
def _put(features: Floats, first: int, values: tuple[float, ...]) -> None:
    for k in range(len(values)):
        features[first + k] = values[k]


@borrowing
def observe(batch: Batch, profile: Profile, tables: Tables, work: Work, seen: Floats) -> None:
    """Fill [environment, row, feature], and `work.needs`."""
    for env in range(len(seen)):
        if look_ahead(batch, tables, work.outlook, env):
            for row in range(len(work.sums)):
                _of_the_outlook(batch, tables, work.outlook, env, row, work.common[row])
        _add_stations(batch, profile, tables, work, env)
        for row in range(len(work.sums)):
            features = seen[env, row]
            for k in range(STATE):
                features[k] = work.common[row, k]
            ceiling_kwh = _of_the_peaks(batch, tables, work, env, row, features)
            _of_the_vehicles(batch, tables, work, env, row, features)
            _of_the_imports(batch, tables, work, env, row, ceiling_kwh, features)
            _of_the_battery(tables, work, env, row, features)


@inlined
def _of_the_outlook(
    batch: Batch, tables: Tables, outlook: Outlook, env: int, row: int, features: Floats
) -> None:
    group, steps, parts = outlook.groups[row], outlook.steps[row], tables.equipment[row]
    (page, slot), hour, size = place_of(batch, tables, env), 1 / batch.slot_hours, group.size_kwh
    lowest = highest = group.buy
    soon = later = surplus = 0.0
    for k in range(step_at(steps, group.steps - 1, 12 * hour, tables.step_slots) + 1):
        ahead, load = steps[k], steps[k].net_kwh + steps[k].even_kwh
        lowest, highest = min(lowest, ahead.buy), max(highest, ahead.buy)
        soon += load * ahead.slots * (ahead.stop_slots <= 3 * hour)
        later, surplus = later + load * ahead.slots, surplus + max(-load, 0.0) * ahead.slots
    in_3_hours = group.step + step_at(steps, group.steps - 1, 3 * hour, tables.step_slots)
    has_battery = 1.0 * (parts[series.FULL] > 0)
    values = (
        1.0,
        _soft((group.buy - group.mean_buy) / group.deviation) / 2,
        _soft((group.buy - group.sell) / group.unit_price),
        3 * group.deviation / group.unit_price,
        1.0 * (group.buy < 0),
        _soft((lowest - group.buy) / group.deviation) / 2,
        _soft((highest - group.buy) / group.deviation) / 2,
        1.0 * (tables.known_from[page, row, in_3_hours, series.BUY] <= slot),
        _soft(soon / (3 * hour * size)) / 2,
        _soft(later / (12 * hour * size)) / 2,
        _soft(surplus / (parts[series.FULL] + 3 * hour * size)),
        _ratio(group.pv_ratio, 1.0),
        2 * _ratio(group.arrivals_ratio, 1.0),
        _sign(max(-tables.present[page, slot, row, series.OTHERS], 0.0) / size),
        has_battery,
        _soft(parts[series.FULL] / (4 * hour * size)),
        _soft(parts[series.GIVING] / (2 * size)),
        _ratio(parts[series.UNMET_PRICE], 10 * group.unit_price) * (parts[series.UNMET_PRICE] > 0),
        1.0 * tables.scales[page, row, group.step, series.HAS_PAST] - 1,
        max(1 - (batch.episode_slots - batch.cursor[env, SLOT]) / (12 * hour), 0.0),
    )
    _put(features, 0, values)


@inlined
def _add_stations(batch: Batch, profile: Profile, tables: Tables, work: Work, env: int) -> None:
    """Sum each row's stations. The vehicles' deadlines go into the ramps of its steps."""
    outlook, charges = work.outlook, work.peaks_kwh.shape[2]
    for row in range(len(work.sums)):
        need, sums = work.needs[env, row], work.sums[row]
        need.must_kwh = need.optional_kwh = need.net_kwh = need.stored_kwh = need.giving_kwh = 0.0
        need.alone_kwh = need.paid_kwh = 0.0
        sums.need_kwh = sums.laxity_kwh = sums.longest_slots = sums.pace = sums.cut_off_kwh = 0.0
        put(work.undelayed_kwh, row, get(work.vectors, _ARRIVALS) * 0.0)
        for k in range(outlook.groups[row].steps):
            outlook.steps[row, k].slope = outlook.steps[row, k].offset = 0.0
        for c in range(charges):
            work.peaks_kwh[env, row, c, 1] = 0.0
    for i, row in enumerate(tables.rows):
        need, sums, group, params = work.needs[env, row], work.sums[row], outlook.groups[row], batch.params
        net_kwh = term(batch, env, i, demand.DEMAND_KWH) - term(batch, env, i, demand.PV_KWH)
        stored_kwh = batch.state[env, batch.at[battery.STORED_KWH] + i]
        need.net_kwh += net_kwh
        need.stored_kwh += (stored_kwh - params[i, battery.MIN_KWH]) * params[i, battery.ETA_DISCHARGE]
        need.giving_kwh += battery.battery_room_kwh(params, i, stored_kwh)[1]
        need.paid_kwh += min(paid_kwh(batch, env, i), NO_LIMIT_KWH)
        for c in range(charges):
            peak_kw = batch.state[env, batch.at[connection.PEAK_KW] + i * charges + c]
            work.peaks_kwh[env, row, c, 1] += peak_kw * batch.slot_hours
        own = work.stations[env, i]
        own.alone_kwh = tables.alone_kwh[group.page, group.fit, i] + group.size_kwh / 1000
        own.pace_kwh = net_kwh
        need.alone_kwh += own.alone_kwh
        sums.cut_off_kwh += max(own.alone_kwh - profile.link_kwh[i], 0.0) * (profile.link_kwh[i] > 0)
        sums.pace = max(sums.pace, shed_pace(batch, env, i) * profile.sheds[i])
        _add_vehicles(batch, tables, work, env, i, row)


@inlined
def _add_vehicles(batch: Batch, tables: Tables, work: Work, env: int, i: int, row: int) -> None:
    """What must be taken now goes by the statements, as in the rule. All else goes by what they are worth."""
    group, steps, cheaper_slots = (
        work.outlook.groups[row],
        work.outlook.steps[row],
        work.outlook.cheaper_slots[row],
    )
    own, sums, undelayed = work.stations[env, i], work.sums[row], get(work.undelayed_kwh, row)
    own.undelayed_kwh, must, optional = -work.undelayed_kwh[row, 1], 0.0, 0.0
    for place in connected(batch, env, i):
        need, left, rate = vehicle_at(batch, env, i, place, 0.0)
        if need <= 0:
            continue
        can, is_urgent = min(need, rate), need > rate * (left - 1)
        need = min(max(group.asked_share * need, can), rate * left)
        left = max(group.stayed_share * left, need / rate, 1.0)
        own.pace_kwh += need / left
        sums.need_kwh += need
        sums.laxity_kwh += need * (left - need / rate)
        sums.longest_slots = max(sums.longest_slots, left)
        add_ramp(steps, group.steps, tables.step_slots, need, left, rate)
        if is_urgent:
            must += can
            continue
        k = step_at(steps, group.steps - 1, left, tables.step_slots)
        unused = min(max(steps[k].stop_slots - left, 0.0) / max(steps[k].slots, 1.0), 1.0)
        cheaper = get(cheaper_slots, k) * (1 - unused) + get(cheaper_slots, max(k - 1, 0)) * (
            unused * (k > 0)
        )
        optional, undelayed = optional + can, undelayed + clip(need - rate * cheaper, 0.0, can)
    put(work.undelayed_kwh, row, undelayed)
    own.optional_kwh = optional
    own.undelayed_kwh += work.undelayed_kwh[row, 1]
    work.needs[env, row].must_kwh += must
    work.needs[env, row].optional_kwh += optional


@inlined
def _of_the_peaks(batch: Batch, tables: Tables, work: Work, env: int, row: int, features: Floats) -> float:
    """Returns the ceiling that the other features count on: the usual or the paid peak, within the limit."""
    group, need, peaks = work.outlook.groups[row], work.needs[env, row], work.peaks_kwh[env, row]
    need.limit_kwh, binding, peak_kwh = work.outlook.steps[row, 0].limit_kwh, -1, NO_LIMIT_KWH
    for c, charge in enumerate(work.outlook.charges[row]):
        peaks[c, 0] = charge.usual_kwh if term(batch, env, c, connection.COUNTS) else NO_LIMIT_KWH
        if max(peaks[c, 0], peaks[c, 1]) < peak_kwh:
            binding, peak_kwh = c, max(peaks[c, 0], peaks[c, 1])
    if binding < 0:
        for k in range(_PEAKS, COUNT):
            features[k] = 0.0
        return need.limit_kwh
    charge, slack_kwh = work.outlook.charges[row, binding], group.size_kwh / 10
    unmet_margin, firm_slots = refusal_terms(batch, tables, group, row)
    gains = tables.gains[group.page, group.fit, row, binding]
    spacings = peak_kwh / (tables.spacing_kwh[group.page, group.fit, row] + 1e-30)
    j = int(min(spacings, usual_peaks.CEILINGS - 1))
    values = (
        1.0,
        _ratio(charge.price * batch.slot_hours, 25 * group.unit_price),
        _ratio(charge.price * batch.slot_hours, 3 * unmet_margin)
        * (tables.equipment[row, series.UNMET_PRICE] > 0),
        2 * _sign(2 * _ratio(peaks[binding, 1] + slack_kwh, charge.usual_kwh + slack_kwh)),
        _ratio(gain_ratio(gains, j, charge, unmet_margin, firm_slots), 1.0) / 2,
        _soft(3 * _ratio(charge.usual_kwh + slack_kwh, charge.thriftless_kwh + slack_kwh)),
        _soft(3 * _ratio(charge.safe_kwh + slack_kwh, peak_kwh + slack_kwh)),
        _ratio(max(charge.weeks_left, 0.0), 0.5) / 2,
        2 * work.sums[row].cut_off_kwh / need.alone_kwh,
    )
    _put(features, _PEAKS, values)
    return min(peak_kwh, need.limit_kwh)


@inlined
def _of_the_vehicles(batch: Batch, tables: Tables, work: Work, env: int, row: int, features: Floats) -> None:
    size, need, sums = work.outlook.groups[row].size_kwh, work.needs[env, row], work.sums[row]
    values = (
        2 * _sign(need.optional_kwh / (2 * size)),
        2 * _sign(need.must_kwh / size),
        2 * _sign(sums.laxity_kwh * batch.slot_hours / (6 * sums.need_kwh + 1e-30)),
        4 * (1 - work.outlook.groups[row].stayed_share),
        2 * _sign(max(-need.net_kwh - need.must_kwh, 0.0) / size),
        _soft(4 * sums.pace),
        2 * _sign(2 * size / (need.limit_kwh + 1e-30)),
    )
    _put(features, STATE, values)


@inlined
def _of_the_imports(
    batch: Batch, tables: Tables, work: Work, env: int, row: int, ceiling_kwh: float, features: Floats
) -> None:
    """With due(T) for the vehicles that are here and new(T) for those to come, over the ends T of the steps:

    shortage = max min(due(T), due(T) + new(T) − the room in cheaper slots before T)
    even import = max (due(T) + new(T) + net demand − the battery's part) / T, while the ceiling holds
    """
    group, steps, need, sums = (
        work.outlook.groups[row],
        work.outlook.steps[row],
        work.needs[env, row],
        work.sums[row],
    )
    peaks, hour, power = work.peaks_kwh[env, row], 1 / batch.slot_hours, tables.equipment[row, series.GIVING]
    staying = step_at(steps, group.steps - 1, sums.longest_slots, tables.step_slots)
    reach = max(staying, step_at(steps, group.steps - 1, EVEN_HOURS * hour, tables.step_slots))
    slope = offset = even = sure = highest = 0.0
    net, holds, thresholds = need.net_kwh, True, get(work.outlook.vectors[row], THRESHOLDS)
    limit_share, arrivals = get(work.vectors, _LIMIT_SHARES), get(work.vectors, _ARRIVALS)
    has_ceiling, room = 1 - clip(limit_share * LARGE, 0.0, 1.0), arrivals * 0.0
    short = room - LARGE
    for k in range(reach + 1):
        ahead = steps[k]
        slope, offset, net = slope + ahead.slope, offset + ahead.offset, net + ahead.net_kwh * ahead.slots
        due, allowed = slope * ahead.stop_slots - offset, ahead.limit_kwh
        for c in range(len(peaks)):
            if tables.counts[group.page, group.step + k, c]:
                allowed = min(allowed, max(work.outlook.charges[row, c].usual_kwh, peaks[c, 1]))
        holds &= allowed <= ceiling_kwh * 1.05 or ceiling_kwh >= need.limit_kwh
        if holds:
            kwh = due + net - min(need.stored_kwh, power * ahead.stop_slots)
            sure = max(sure, kwh / ahead.stop_slots)
            even = max(even, (kwh + ahead.arrivals_due_kwh) / max(ahead.stop_slots, hour))
            highest = (
                max(highest, ahead.net_kwh + ahead.even_kwh) if ahead.stop_slots <= 6 * hour else highest
            )
        if k <= staying:
            grid = clip(has_ceiling * allowed + limit_share * ahead.limit_kwh - ahead.net_kwh, 0.0, LARGE)
            pv = below(ahead.sell, thresholds) * max(-ahead.net_kwh, 0.0)
            room = room + ahead.slots * (pv + below(ahead.buy, thresholds) * (grid - pv))
            if due > 1e-4 * sums.need_kwh:
                short = clip(due + clip(arrivals * ahead.arrivals_due_kwh - room, -LARGE, 0.0), short, LARGE)
    put(work.vectors, _SHORTAGES, short - need.must_kwh)
    short_kwh = work.vectors[_SHORTAGES]

    # Where nothing can wait, the features of waiting are 0.
    per_optional, waits = 1 / (need.optional_kwh + 1e-30), 1.0 * (need.optional_kwh > 0)
    per_need, per_ceiling = 2 / (sums.need_kwh + 1e-9), 1 / (ceiling_kwh + group.size_kwh / 10)
    for lane in range(PRICED):
        own_share = min(work.undelayed_kwh[row, lane] * per_optional, 1.0)
        share = min(max(short_kwh[lane] * per_optional, own_share), 1.0)
        shortage = _sign(short_kwh[lane] * per_need)
        _put(features, _BY_LANE + 3 * lane, (waits * (own_share - 1), waits * (share - 1), waits * shortage))
    need.even_kwh, firm = even, need.net_kwh + need.must_kwh - ceiling_kwh
    need.undelayed_kwh, need.guarded_kwh = work.undelayed_kwh[row, 1], short_kwh[GUARD]
    values = (
        waits * _sign(short_kwh[UNDER_CEILING] * per_need),
        waits * (1 + _sign(2 * short_kwh[RISK] / (need.limit_kwh + 1e-9))),
        2 * _sign(3 * (even - ceiling_kwh) * per_ceiling),
        2 * _sign(3 * (sure - ceiling_kwh) * per_ceiling),
        2 * _sign(2 * firm * per_ceiling),
        2 * _sign(4 * max(firm - need.giving_kwh, 0.0) * per_ceiling),
        2 * _sign(2 * (highest - ceiling_kwh) * per_ceiling),
    )
    _put(features, _IMPORTS, values)


@inlined
def _of_the_battery(tables: Tables, work: Work, env: int, row: int, features: Floats) -> None:
    parts, stored_kwh = tables.equipment[row], work.needs[env, row].stored_kwh
    has_battery, unit_kwh = parts[series.FULL] > 0, max(parts[series.GIVING], parts[series.FULL] / 12) + 1e-30
    features[_BATTERY] = has_battery * (2 * stored_kwh / (parts[series.FULL] + 1e-30) - 1)
    for lane, level_kwh in enumerate(work.outlook.vectors[row, LEVELS_KWH, : len(LEVELS)]):
        features[_BATTERY + 1 + lane] = has_battery * min(max((level_kwh - stored_kwh) / unit_kwh, -1.0), 1.0)
