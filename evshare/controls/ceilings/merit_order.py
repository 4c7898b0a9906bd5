"""One slot under the agent's orders: which load is served by which source, over which links.

Each station has three loads and five sources. `_serve` lowers a load and a source by what goes from one to the other,
so each holds what is left of it. `follow` does that in merit order, and reads the actions from what is left.
"""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import borrowing, inlined
from evshare.controls.ceilings.deadlines import must_and_can_kwh, write_charging
from evshare.controls.ceilings.profile import (
    HORIZONS,
    NO_LIMIT_KWH,
    Profile,
    Records,
    prices_of,
    profile_row,
    records,
)
from evshare.envs import System
from evshare.envs.action_codec import write_action
from evshare.envs.batch import ROW, SLOT, Batch
from evshare.envs.devices import battery, billing, connection, demand, links
from evshare.envs.devices.own import TAKING_KWH
from evshare.envs.fields import ROUNDING
from evshare.envs.network import Network
from evshare.envs.routing import DUST_KWH, augment
from evshare.envs.terms import BUY, EXPORT_KWH, IMPORT_KWH, SELL, term

MOST_PACES = 2.0  # so that shedding that costs little does not spend its budget at once

BALANCE = [
    # The loads.
    ("firm_kwh", float),  # demand, and the charging that cannot wait
    ("optional_kwh", float),  # the other charging
    ("storing_kwh", float),  # what the battery can take
    # The sources.
    ("pv_kwh", float),
    ("sold_pv_kwh", float),  # spare PV that goes straight to the grid
    ("ordered_kwh", float),  # the discharge that was ordered
    ("under_ceiling_kwh", float),  # from the grid
    ("reserve_kwh", float),  # the rest of what the battery can give
    ("over_ceiling_kwh", float),  # from the grid, at a new peak
    # The part of a load or a source that may take part in the next `_serve`.
    ("allowed_kwh", float),
    # Where tariffs differ: the price of a kWh under the ceiling and over it, which orders the stations' meters.
    ("buy", float),
    ("buy_at_new_peak", float),
    ("held_kwh", float),  # the part of a source that is kept out of the next `_serve`, for its price
    ("waiting_kwh", float),  # and that of a load
    # What the vehicles must and can take, and the battery's room either way, before anything is served.
    ("must_kwh", float),
    ("can_kwh", float),
    ("charge_room_kwh", float),
    ("discharge_room_kwh", float),
    # The decisions.
    ("battery_kwh", float),
    ("shed_ratio", float),
    # Sums over a group, kept at its first station.
    ("group_load_kwh", float),
    ("group_room_kwh", float),
]


class Work(NamedTuple):
    """Room to work in, so that a slot allocates nothing."""

    stations: Records  # each one's BALANCE
    flow_kwh: Floats
    due_kwh: Floats  # by horizon
    laxities: Floats  # by charger
    charger_kwh: Floats
    # The arguments of `augment`.
    everyone: Ints
    inside: Flags
    need_kwh: Floats
    search: Ints
    has_own_tariffs: bool
    sells_discharge: bool  # whatever the grid pays, since peers may pay more

    @classmethod
    def of(cls, system: System, sells_discharge: bool) -> "Work":
        n, (laxities, charger_kwh) = system.stations, np.zeros((2, system.chargers))
        own = records(n, BALANCE), np.zeros(system.links), np.zeros(HORIZONS), laxities, charger_kwh
        routing = np.arange(n), np.ones(n, bool), np.zeros(n), np.zeros((3, n), np.int64)
        return cls(*own, *routing, system.has_own_tariffs, sells_discharge)


@borrowing
def follow(batch: Batch, profile: Profile, work: Work, orders: Records, actions: Floats) -> None:
    """Write the environment's own actions for this slot, over zeros. `orders` is [environment, station]."""
    linked, sheds = len(work.flow_kwh) > 0, profile.sheds.any()
    resells = linked and not batch.auto_sharing  # routed flows carry no energy from the grid
    for env in range(len(actions)):
        if batch.cursor[env, SLOT] == batch.episode_slots:
            continue
        row, own = profile_row(batch, profile, env), orders[env]
        _open(batch, profile, work, own, env, row)
        if work.has_own_tariffs:
            _price_meters(batch, work.stations, env)
        if sheds:
            _shed(batch, profile.groups, work.stations, own, env)
        _serve_firm_load(batch.network, work, own, linked, resells)
        _charge_early(batch.network, profile.groups, work, own, linked, resells)
        _store(batch.network, work, own, linked, resells)
        _export(batch, profile, work, own, env, row, resells)
        _write(batch, work, env, actions[env])


@inlined
def _open(batch: Batch, profile: Profile, work: Work, orders: Records, env: int, row: int) -> None:
    """Fill in each station's loads and sources."""
    at, inputs = batch.at, batch.inputs[batch.cursor[env, ROW]]
    for link in range(len(work.flow_kwh)):
        work.flow_kwh[link] = 0.0
    for i in range(len(orders)):
        own, usual = work.stations[i], profile.stations[row, i]
        own.must_kwh, own.can_kwh = must_and_can_kwh(
            batch, env, i, usual, profile.horizon_slots, work.due_kwh
        )
        orders[i].must_kwh = own.must_kwh
        own.firm_kwh = inputs[at[demand.DEMAND_KWH] + i] + own.must_kwh
        if at[TAKING_KWH]:
            own.firm_kwh += batch.state[env, at[TAKING_KWH] + i]
        own.optional_kwh = own.can_kwh - own.must_kwh
        own.pv_kwh, own.shed_ratio = inputs[at[demand.PV_KWH] + i], 0.0

        stored_kwh = batch.state[env, at[battery.STORED_KWH] + i]
        own.charge_room_kwh, own.discharge_room_kwh = battery.battery_room_kwh(batch.params, i, stored_kwh)
        own.ordered_kwh = min(max(-orders[i].battery_kwh, 0.0), own.discharge_room_kwh)
        own.reserve_kwh = own.discharge_room_kwh - own.ordered_kwh

        limit_kwh = min(term(batch, env, i, IMPORT_KWH), NO_LIMIT_KWH)
        ceiling_kwh = max(orders[i].ceiling_kwh, paid_kwh(batch, env, i))
        own.under_ceiling_kwh = min(ceiling_kwh, orders[i].claim_kwh, limit_kwh)
        own.over_ceiling_kwh = limit_kwh - own.under_ceiling_kwh


@inlined
def _price_meters(batch: Batch, stations: Records, env: int) -> None:
    for i in range(len(stations)):
        own = stations[i]
        own.buy = own.buy_at_new_peak = term(batch, env, i, BUY)
        for k in range(batch.peak_prices.shape[1]):
            per_kw = charge_price(batch, env, i, k) * term(batch, env, k, connection.COUNTS)
            own.buy_at_new_peak += per_kw / batch.slot_hours


@inlined
def _shed(batch: Batch, groups: Ints, stations: Records, orders: Records, env: int) -> None:
    """Where PV falls short, shed the ordered multiple of buy / 2α, at which a kWh costs as much to shed as to buy."""
    for i in range(len(stations)):
        stations[i].group_load_kwh = 0.0
        stations[groups[i]].group_load_kwh += stations[i].firm_kwh - stations[i].pv_kwh
    for i in range(len(stations)):
        flexible_kwh = batch.inputs[batch.cursor[env, ROW], batch.at[demand.FLEXIBLE_KWH] + i]
        if flexible_kwh > 0 and stations[groups[i]].group_load_kwh > 0:
            buy, alpha = max(term(batch, env, i, BUY), 0.0), batch.params[i, demand.ALPHA]
            paying = min(buy / (2 * alpha * flexible_kwh + 1e-300), MOST_PACES * shed_pace(batch, env, i))
            stations[i].shed_ratio = min(orders[i].shed_multiple * paying, affordable_ratio(batch, env, i))
            stations[i].firm_kwh -= stations[i].shed_ratio * flexible_kwh


@inlined
def _serve_firm_load(network: Network, work: Work, orders: Records, linked: bool, resells: bool) -> None:
    stations = work.stations
    for source_kwh, is_grid, sets_peak in (
        (stations.pv_kwh, False, False),
        (stations.ordered_kwh, False, False),
        (stations.under_ceiling_kwh, True, False),
        (stations.reserve_kwh, False, False),
        (stations.over_ceiling_kwh, True, True),
    ):
        for i in range(len(stations) * sets_peak):
            own = stations[i]
            refused_kwh = orders[i].refused_share * min(own.firm_kwh, own.must_kwh)
            own.firm_kwh -= refused_kwh
            own.optional_kwh += refused_kwh
        if is_grid and resells and work.has_own_tariffs:
            prices = stations.buy_at_new_peak if sets_peak else stations.buy
            _serve_by_price(network, work, stations.firm_kwh, source_kwh, prices, np.bool_(False))
        elif not _serve(network, work, stations.firm_kwh, source_kwh, resells if is_grid else linked):
            return


@inlined
def _charge_early(
    network: Network, groups: Ints, work: Work, orders: Records, linked: bool, resells: bool
) -> None:
    """Vehicles with time to spare take PV, the ordered discharge, their share of the grid, and then the boost."""
    stations = work.stations
    for i in range(len(stations)):
        stations[i].sold_pv_kwh = orders[i].sold_share * stations[i].pv_kwh
        stations[i].pv_kwh -= stations[i].sold_pv_kwh
    for source_kwh in (stations.pv_kwh, stations.ordered_kwh):
        if not _serve(network, work, stations.optional_kwh, source_kwh, linked):
            return
    for i in range(len(stations)):
        own, group = stations[i], stations[groups[i]]
        own.group_load_kwh = own.group_room_kwh = 0.0
        group.group_load_kwh += own.optional_kwh
        group.group_room_kwh += own.under_ceiling_kwh
    for i in range(len(stations)):
        own, group = stations[i], stations[groups[i]]
        fair_kwh = group.group_room_kwh * own.optional_kwh / (group.group_load_kwh + DUST_KWH)
        own.allowed_kwh = orders[i].grid_share * min(own.optional_kwh, max(own.under_ceiling_kwh, fair_kwh))
    _serve_allowed(network, work, stations.optional_kwh, stations.under_ceiling_kwh, resells)

    for i in range(len(stations)):
        stations[i].allowed_kwh = min(orders[i].boost_kwh, stations[i].reserve_kwh)
        stations[i].reserve_kwh -= stations[i].allowed_kwh
    _serve(network, work, stations.optional_kwh, stations.allowed_kwh, linked)
    for i in range(len(stations)):
        stations[i].reserve_kwh += stations[i].allowed_kwh


@inlined
def _store(network: Network, work: Work, orders: Records, linked: bool, resells: bool) -> None:
    """A battery that has given nothing takes spare PV, and then from under the ceilings as much as was ordered."""
    stations = work.stations
    for i in range(len(stations)):
        own = stations[i]
        own.battery_kwh = own.ordered_kwh + own.reserve_kwh - own.discharge_room_kwh
        own.charge_room_kwh *= own.battery_kwh > -DUST_KWH
        own.storing_kwh = own.charge_room_kwh
    if _serve(network, work, stations.storing_kwh, stations.pv_kwh, linked):
        for i in range(len(stations)):
            own = stations[i]
            from_pv_kwh = own.charge_room_kwh - own.storing_kwh
            own.allowed_kwh = min(max(orders[i].battery_kwh - from_pv_kwh, 0.0), own.storing_kwh)
        _serve_allowed(network, work, stations.storing_kwh, stations.under_ceiling_kwh, resells)
    for i in range(len(stations)):
        stations[i].battery_kwh += stations[i].charge_room_kwh - stations[i].storing_kwh


@inlined
def _export(
    batch: Batch, profile: Profile, work: Work, orders: Records, env: int, row: int, resells: bool
) -> None:
    """Sell the PV that is left, unless that costs money; and the ordered discharge, if it earns more than it cost."""
    stations = work.stations
    for i in range(len(stations)):
        limit_kwh = min(term(batch, env, i, EXPORT_KWH), NO_LIMIT_KWH)
        stations[i].allowed_kwh = limit_kwh * (term(batch, env, i, SELL) >= 0)
        stations[i].pv_kwh += stations[i].sold_pv_kwh
    _serve(batch.network, work, stations.allowed_kwh, stations.pv_kwh, resells)
    for i in range(len(stations)):
        own = stations[i]
        pays = work.sells_discharge or term(batch, env, i, SELL) > prices_of(profile, row, i).mean_buy
        if own.battery_kwh <= DUST_KWH:
            offered_kwh = pays * own.ordered_kwh + min(orders[i].sale_kwh, own.reserve_kwh)
            own.battery_kwh -= min(offered_kwh, own.allowed_kwh)
        own.pv_kwh += orders[i].displaces_pv * own.under_ceiling_kwh


@inlined
def _write(batch: Batch, work: Work, env: int, action: Floats) -> None:
    """PV that is left is curtailed. Firm load that is left comes off the vehicles first."""
    params, at, stations, curtailing = batch.params, batch.at, work.stations, batch.at[connection.ENTRY]
    for i in range(len(stations)):
        own = stations[i]
        if params[i, connection.CURTAILS]:
            all_pv_kwh = batch.inputs[batch.cursor[env, ROW], at[demand.PV_KWH] + i]
            action[curtailing] = min(own.pv_kwh / all_pv_kwh, 1.0) if all_pv_kwh else 0.0
            curtailing += 1
        charged_kwh = max(own.can_kwh - own.optional_kwh - min(own.firm_kwh, own.must_kwh), 0.0)
        write_charging(batch, env, i, charged_kwh, work.laxities, work.charger_kwh, action)
    stop, limit_kwh = at[links.ENTRY] + len(work.flow_kwh) * (not batch.auto_sharing), batch.network.limit_kwh
    write_action(params, limit_kwh, stations.battery_kwh, stations.shed_ratio, work.flow_kwh, action[:stop])


@inlined
def _serve(network: Network, work: Work, load_kwh: Floats, source_kwh: Floats, over_links: bool) -> bool:
    """Lower a load and a source by all that can go from one to the other: at each station, and then over the links.

    True if any of the load is left.
    """
    wanted = offered = 0.0
    for i in range(len(load_kwh)):
        own = min(load_kwh[i], source_kwh[i])
        load_kwh[i] -= own
        source_kwh[i] -= own
        wanted, offered = wanted + load_kwh[i], offered + source_kwh[i]
    if over_links and min(wanted, offered) > DUST_KWH:
        return _trade(network, work, load_kwh, source_kwh, wanted, offered) > DUST_KWH
    return wanted > DUST_KWH


@inlined
def _serve_allowed(
    network: Network, work: Work, load_kwh: Floats, source_kwh: Floats, over_links: bool
) -> None:
    """As `_serve`, for the allowed part of a load that can wait, from the grid."""
    allowed_kwh = work.stations.allowed_kwh
    for i in range(len(load_kwh)):
        load_kwh[i] -= allowed_kwh[i]
    if over_links and work.has_own_tariffs:
        _serve_by_price(network, work, allowed_kwh, source_kwh, work.stations.buy, np.bool_(True))
    else:
        _serve(network, work, allowed_kwh, source_kwh, over_links)
    for i in range(len(load_kwh)):
        load_kwh[i] += allowed_kwh[i]


@borrowing
def _serve_by_price(
    network: Network, work: Work, load_kwh: Floats, grid_kwh: Floats, prices: Floats, can_wait: np.bool_
) -> None:
    """From the cheapest tariff first. A load that can wait takes from none that is dearer than its station's."""
    stations, price = work.stations, -np.inf
    while True:
        last, price = price, np.inf
        for each in prices:
            price = min(price, each) if each > last else price
        if price == np.inf:
            return
        for i, own in enumerate(stations):
            own.held_kwh = grid_kwh[i] * (prices[i] > price)
            own.waiting_kwh = load_kwh[i] * (can_wait and prices[i] < price)
            grid_kwh[i] -= own.held_kwh
            load_kwh[i] -= own.waiting_kwh
        _serve(network, work, load_kwh, grid_kwh, True)
        for i, own in enumerate(stations):
            grid_kwh[i] += own.held_kwh
            load_kwh[i] += own.waiting_kwh


@borrowing
def _trade(
    network: Network, work: Work, load_kwh: Floats, source_kwh: Floats, wanted: float, offered: float
) -> float:
    """The longer side takes part in proportion, as far as single links carry that. The rest goes by any way left.

    Returns what is left of the load.
    """
    need, flow, traded = work.need_kwh, work.flow_kwh, min(wanted, offered)  # a seller's need is negative
    load_share, source_share, left = traded / wanted, traded / offered, 0.0
    for i in range(len(need)):
        need[i] = load_share * load_kwh[i] - source_share * source_kwh[i]
        load_kwh[i] -= need[i] + source_kwh[i]  # for now: the net load that takes no part
    for link in range(len(flow)):
        first, second, limit = network.ends[link, 0], network.ends[link, 1], network.limit_kwh[link]
        bought = max(min(need[first], -need[second], limit - flow[link]), 0.0)
        sold = max(min(-need[first], need[second], limit + flow[link]), 0.0)
        flow[link] += bought - sold
        need[first] -= bought - sold
        need[second] += bought - sold
        traded -= bought + sold
    for i in range(len(need)):
        need[i] += load_kwh[i]
    if traded > DUST_KWH:
        augment(network, work.everyone, work.inside, need, flow, work.search)
    for i in range(len(need)):
        load_kwh[i], source_kwh[i] = max(need[i], 0.0), max(-need[i], 0.0)
        left += load_kwh[i]
    return left


@inlined
def charge_price(batch: Batch, env: int, i: int, k: int) -> float:
    """What station i pays for a kW of demand charge k's peak."""
    share = batch.state[env, batch.at[billing.CHARGE_SHARE] + i * batch.peak_prices.shape[1] + k]
    return share * batch.peak_prices[env, k]


@inlined
def paid_kwh(batch: Batch, env: int, i: int) -> float:
    """The import that raises no peak in this slot. Infinite if none of its demand charges counts."""
    at, charges, paid_kw = batch.at, batch.peak_prices.shape[1], np.inf
    for k in range(charges):
        if term(batch, env, k, connection.COUNTS) and charge_price(batch, env, i, k) > 0:
            paid_kw = min(paid_kw, batch.state[env, at[connection.PEAK_KW] + i * charges + k])
    return paid_kw * batch.slot_hours


@inlined
def _budget(batch: Batch, env: int, i: int) -> float:
    """The sum of the shedding ratios that station i has left."""
    spent = batch.state[env, batch.at[demand.RATIO_SUM] + i]
    return batch.params[i, demand.BETA] * batch.episode_slots - spent


@inlined
def affordable_ratio(batch: Batch, env: int, i: int) -> float:
    return max(min(_budget(batch, env, i) * (1 - ROUNDING), 1.0), 0.0)


@inlined
def shed_pace(batch: Batch, env: int, i: int) -> float:
    """The ratio that would spend the rest of the shedding budget evenly."""
    return min(max(_budget(batch, env, i), 0.0) / max(batch.episode_slots - batch.cursor[env, SLOT], 1), 1.0)
