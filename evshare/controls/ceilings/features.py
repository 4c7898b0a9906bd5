"""What an agent observes. On the way it finds what the deadlines need, which bounds the next orders."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing, compiled, inlined
from evshare.controls.ceilings import room_features
from evshare.controls.ceilings.deadlines import fill_due, must_and_can_kwh
from evshare.controls.ceilings.merit_order import charge_price, paid_kwh, shed_pace
from evshare.controls.ceilings.profile import (
    HORIZON_HOURS,
    HORIZONS,
    Profile,
    Records,
    prices_of,
    profile_row,
    profile_row_at,
    records,
)
from evshare.envs import terms
from evshare.envs.batch import ROW, SLOT, Batch
from evshare.envs.devices import battery, connection, demand
from evshare.envs.fields import DAY_SIN

BOUND = 4.0
PRICE_HOURS, RANK_HOURS = (1, 2, 4, 6, 9, 13, 18, 24), (6, 12)
DUE_HOURS, AHEAD_HOURS = (1, 3, 6, 12), (2, 6, 12, 24)
DUE_HORIZONS, AHEAD_HORIZONS = (tuple(map(HORIZON_HOURS.index, hours)) for hours in (DUE_HOURS, AHEAD_HOURS))

# An observation is the shared features, each station's own, and with several stations the community's. Those of a
# shared grid follow in the same order. Last come each station's prices, where tariffs differ.
SHARED_NAMES = (
    *("day_sin", "day_cos", "week_sin", "week_cos", "progress", "ending"),
    *("buy_price", "buy_over_usual", "sell_price", "peak_price"),
    *(f"buy_price+{hours}h" for hours in PRICE_HOURS),
    *(f"cheaper_share+{hours}h" for hours in RANK_HOURS),
)
OWN_NAMES = (
    *("net_demand", "pv", "must_charge", "can_charge"),
    *("paid_peak", "usual_peak", "even_import", "even_with_battery"),
    *(f"due+{hours}h" for hours in DUE_HOURS),
    *(f"usual_{name}+{hours}h" for name in ("net_demand", "arrivals") for hours in AHEAD_HOURS),
    *("stored", "pv_ratio", "arrivals_ratio", "shed_pace"),
)
SHARED, OWN = len(SHARED_NAMES), len(OWN_NAMES)

# Where each feature, or the first of its kind, stands among the shared ones and among a station's own.
PROGRESS, ENDING, BUY, BUY_OVER_USUAL, SELL, PEAK_PRICE, BUY_AHEAD = range(4, 11)
PRICE_NAMES = SHARED_NAMES[BUY:]
CHEAPER = SHARED_NAMES.index("cheaper_share+6h")
NET, PV, MUST, CAN, PAID, USUAL_PEAK, EVEN, EVEN_WITH_BATTERY, DUE = range(9)
USUAL_NET, USUAL_ARRIVING = OWN_NAMES.index("usual_net_demand+2h"), OWN_NAMES.index("usual_arrivals+2h")
STORED, PV_RATIO, ARRIVALS_RATIO, SHED_PACE = range(OWN - 4, OWN)

SHORTFALL = [
    ("short_kwh", float, HORIZONS),  # demand and due charging less PV, up to each horizon
    ("battery_kwh", float),  # what the battery can give towards that
]
NEEDS = [
    ("least_ceiling_kwh", float),
    ("least_claim_kwh", float),  # the station's own even import over the next day, with its battery
    ("group_even_kwh", float),  # the even import of the station's group, without its batteries
    ("group_short_kwh", float, HORIZONS),  # what that group must import by each horizon, with them
    ("peak_slots", float),  # for how long its demand charges count, within a day and the episode
    ("day_slots", float),  # a day, within the episode
]


class Work(NamedTuple):
    """Room to work in."""

    own_kwh: Floats  # [station and then the community, own feature], not yet divided by its size
    stations: Records  # each one's SHORTFALL
    groups: Records  # their sums, kept at each group's first station
    due_kwh: Floats  # by horizon
    rooms: Floats  # [station, feature of a shared grid]

    @classmethod
    def of(cls, n: int) -> "Work":
        shortfalls, rooms = (records(n, SHORTFALL), records(n, SHORTFALL)), np.zeros((n, room_features.COUNT))
        return cls(np.zeros((n + 1, OWN)), *shortfalls, np.zeros(HORIZONS), rooms)


@borrowing
def observe(batch: Batch, profile: Profile, work: Work, needs: Records, features: Floats) -> None:
    """Fill the features, and the NEEDS of each [environment, station]."""
    n = len(batch.params)
    for env in range(len(features)):
        row = profile_row(batch, profile, env)
        _fill_clock(batch, env, features[env])
        if profile.prices.shape[1] > 1:
            _fill_own_prices(batch, profile, env, row, features[env])
        else:
            _fill_prices(batch, profile, env, row, np.int64(0), features[env])  # type: ignore[arg-type]
        for i in range(n):
            _fill_own(batch, profile, work, env, row, i)
        slots = min(batch.episode_slots - batch.cursor[env, SLOT], 24 / batch.slot_hours)
        _sum_stations(profile, work)
        _fill_needs(profile, work, row, slots, needs[env])

        community_size_kwh = 0.0
        for i in range(n):
            community_size_kwh += profile.stations[row, i].size_kwh
        for i in range(n + (n > 1)):
            per_kwh = 1 / (profile.stations[row, i].size_kwh if i < n else community_size_kwh)
            for k in range(OWN):
                features[env, SHARED + OWN * i + k] = squashed(work.own_kwh[i, k] * per_kwh)
        if len(batch.grid):
            _fill_rooms(batch, profile, work, env, features[env, SHARED + OWN * (n + (n > 1)) :])


@borrowing
def _fill_rooms(batch: Batch, profile: Profile, work: Work, env: int, features: Floats) -> None:
    """The community's are the stations' mean, by size."""
    n, count, at = len(batch.params), room_features.COUNT, _inputs_row(batch, env)
    usual, firm_kwh = profile.stations[profile_row_at(profile, at)], work.own_kwh[:, MUST]
    for i in range(n):
        firm_kwh[i] += work.own_kwh[i, NET]
    room_features.fill(batch, batch.inputs[at], usual, firm_kwh, work.own_kwh[:, EVEN], work.rooms)
    for k in range(count):
        total = size_kwh = 0.0
        for i in range(n):
            features[count * i + k] = entry = squashed(work.rooms[i, k])
            total, size_kwh = total + entry * usual[i].size_kwh, size_kwh + usual[i].size_kwh
        if n > 1:
            features[count * n + k] = total / size_kwh


@compiled
def squashed(x: float) -> float:
    return x / (1 + abs(x) / BOUND)


@inlined
def _inputs_row(batch: Batch, env: int) -> int:
    """That of the present slot. No slot follows an episode's last, so that one stands in."""
    return batch.cursor[env, ROW] - (batch.cursor[env, SLOT] == batch.episode_slots)


@inlined
def _fill_clock(batch: Batch, env: int, features: Floats) -> None:
    slot = batch.cursor[env, SLOT]
    for k in range(PROGRESS):
        features[k] = batch.templates[batch.cursor[env, ROW], DAY_SIN + k]
    hours_left = (batch.episode_slots - slot) * batch.slot_hours
    features[PROGRESS], features[ENDING] = slot / batch.episode_slots, max(1 - hours_left / 24, 0.0)


@borrowing
def _fill_own_prices(batch: Batch, profile: Profile, env: int, row: int, features: Floats) -> None:
    """Each station's go at the end. The shared ones are their mean, by size."""
    n, count, size_kwh = len(batch.params), SHARED - BUY, 0.0
    for i in range(n):
        size_kwh += profile.stations[row, i].size_kwh
    for k in range(BUY, SHARED):
        features[k] = 0.0
    for i in range(n):
        # A view in which its own prices have the indices of the shared ones.
        own = features[len(features) - count * (n - i) - BUY :]
        _fill_prices(batch, profile, env, row, i, own)
        for k in range(BUY, SHARED):
            features[k] += own[k] * profile.stations[row, i].size_kwh / size_kwh


@borrowing
def _fill_prices(batch: Batch, profile: Profile, env: int, row: int, i: int, features: Floats) -> None:
    """Station i's, from BUY up to SHARED."""
    at, inputs, prices = batch.at, batch.inputs[_inputs_row(batch, env)], profile.prices[row, i]
    buy, sell = inputs[at[terms.BUY] + i], inputs[at[terms.SELL] + i]
    per_price, peak_price = 1 / prices.deviation, 0.0
    for k in range(batch.peak_prices.shape[1]):
        peak_price += charge_price(batch, env, i, k) * inputs[at[connection.COUNTS] + k]
    features[BUY] = squashed((buy - prices.mean_buy) * per_price)
    features[BUY_OVER_USUAL] = squashed((buy - prices.usual_buy) * per_price)
    features[SELL] = squashed((sell - prices.mean_buy) * per_price / 4)
    features[PEAK_PRICE] = squashed(peak_price * per_price / 168)  # spread over a week's hours

    # The mean expected price from each of PRICE_HOURS to the next, less the present one.
    expected, start = profile.expected_buy[row, i], 1
    rows_per_hour = 1 / (profile.row_slots * batch.slot_hours)
    for k, hours in enumerate(PRICE_HOURS):
        stop = min(max(int(hours * rows_per_hour) + 1, start + 1), len(expected))
        start, total = min(start, stop - 1), 0.0
        for ahead in range(start, stop):
            total += expected[ahead]
        features[BUY_AHEAD + k] = squashed((total / (stop - start) - expected[0]) * per_price)
        start = stop
    # The share of cheaper hours less that of dearer ones. A quarter of a deviation counts in full.
    for k, hours in enumerate(RANK_HOURS):
        stop, cheaper = min(max(int(hours * rows_per_hour) + 1, 2), len(expected)), 0.0
        for ahead in range(1, stop):
            cheaper += min(max((expected[0] - expected[ahead]) * per_price * 4, -1.0), 1.0)
        features[CHEAPER + k] = cheaper / max(stop - 1, 1)


@inlined
def _fill_own(batch: Batch, profile: Profile, work: Work, env: int, row: int, i: int) -> None:
    """Station i's shortfall, and its features but for the even imports."""
    params, at, inputs = batch.params, batch.at, batch.inputs[_inputs_row(batch, env)]
    horizon_slots = profile.horizon_slots
    own, shortfall, usual, due_kwh = work.own_kwh[i], work.stations[i], profile.stations[row, i], work.due_kwh
    own[MUST], own[CAN] = must_and_can_kwh(batch, env, i, usual, horizon_slots, due_kwh)
    own[PV] = inputs[at[demand.PV_KWH] + i]
    own[NET] = inputs[at[demand.DEMAND_KWH] + i] - own[PV]
    paid = paid_kwh(batch, env, i)
    own[PAID], own[USUAL_PEAK] = paid if paid < np.inf else 0.0, usual.peak_kwh

    fill_due(batch, env, i, usual, horizon_slots, due_kwh)
    for k, h in enumerate(DUE_HORIZONS):
        own[DUE + k] = due_kwh[h] / horizon_slots[h]
    for k, h in enumerate(AHEAD_HORIZONS):
        own[USUAL_NET + k] = (usual.demand_kwh[h] - usual.pv_kwh[h]) / horizon_slots[h]
        own[USUAL_ARRIVING + k] = usual.arriving_kwh[h] / horizon_slots[h]
    for h in range(HORIZONS):
        shortfall.short_kwh[h] = due_kwh[h] + (usual.demand_kwh[h] - usual.pv_kwh[h] + usual.due_kwh[h])
    stored_kwh = batch.state[env, at[battery.STORED_KWH] + i]
    shortfall.battery_kwh = (stored_kwh - params[i, battery.MIN_KWH]) * params[i, battery.ETA_DISCHARGE]

    # Times the size, so that the community's are means that are weighted by it.
    size, has_battery = usual.size_kwh, params[i, battery.MAX_KWH] > 0
    own[STORED] = size * (2 * battery.stored_entry(params, i, stored_kwh) - 1) * has_battery
    own[PV_RATIO] = size * 2 * (usual.pv_ratio - 1)
    own[ARRIVALS_RATIO] = size * (usual.arrivals_ratio - 1)
    pace = shed_pace(batch, env, i) / (params[i, demand.BETA] + 1e-9)
    own[SHED_PACE] = size * 2 * (pace - 1) * profile.sheds[i]


@inlined
def _sum_stations(profile: Profile, work: Work) -> None:
    """Shortfalls by group, and features over the community."""
    community = work.own_kwh[-1]
    for k in range(OWN):
        community[k] = 0.0
    for i, first in enumerate(profile.groups):
        own, group, is_first = work.stations[i], work.groups[first], first == i
        for h in range(HORIZONS):
            group.short_kwh[h] = own.short_kwh[h] + (0.0 if is_first else group.short_kwh[h])
        group.battery_kwh = own.battery_kwh + (0.0 if is_first else group.battery_kwh)
        for k in range(OWN):
            community[k] += work.own_kwh[i, k]


@inlined
def _fill_needs(profile: Profile, work: Work, row: int, most_slots: float, needs: Records) -> None:
    """The needs, and the even imports for as long as demand charges count. The community's sums its groups'."""
    horizon_slots, community = profile.horizon_slots, work.own_kwh[-1]
    community[EVEN] = community[EVEN_WITH_BATTERY] = 0.0
    for i, first in enumerate(profile.groups):
        own, group, need = work.own_kwh[i], work.groups[first], needs[i]
        slots = min(prices_of(profile, row, i).counted_slots, most_slots)
        own[EVEN], own[EVEN_WITH_BATTERY] = _even_imports(work.stations[i], horizon_slots, slots)
        need.group_even_kwh, with_batteries_kwh = _even_imports(group, horizon_slots, slots)
        share_kwh = profile.stations[row, i].peak_share * with_batteries_kwh
        need.least_ceiling_kwh = max(share_kwh, own[EVEN_WITH_BATTERY] - profile.link_kwh[i])
        need.peak_slots, need.day_slots = slots, most_slots
        if profile.has_claims:
            need.least_claim_kwh = _even_imports(work.stations[i], horizon_slots, most_slots)[1]
        for h in range(HORIZONS):
            need.group_short_kwh[h] = group.short_kwh[h] - group.battery_kwh
        if first == i:
            community[EVEN] += need.group_even_kwh
            community[EVEN_WITH_BATTERY] += with_batteries_kwh


@inlined
def _even_imports(shortfall: Records, horizon_slots: Floats, slots: float) -> tuple[float, float]:
    """The least import per slot that covers the shortfall, without the battery and with it:

        max over horizons h of (short(h) − battery) / h

    The last horizon that counts is the first to reach `slots`.
    """
    without = with_battery = -np.inf
    for h in range(HORIZONS):
        without = max(without, shortfall.short_kwh[h] / horizon_slots[h])
        with_battery = max(with_battery, (shortfall.short_kwh[h] - shortfall.battery_kwh) / horizon_slots[h])
        if horizon_slots[h] >= slots:
            break
    return without, with_battery
