"""One slot under the agent's orders: which load is served by which source, over which links."""

from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import borrowing, inlined
from evshare.envs import terms
from evshare.envs.batch import ROW, SLOT, Batch
from evshare.envs.codec import write_action
from evshare.envs.devices import battery, connection, demand, links, vehicles
from evshare.envs.fields import ROUNDING
from evshare.envs.network import Network
from evshare.envs.routing import DUST_KWH, augment
from evshare.policies.ceilings import usual
from evshare.policies.ceilings.deadlines import Site, mark_of, share_out, survey

# Columns of the orders. LEVEL and BATTERY are kWh per slot, and GRID_SHARE is of the room under the ceiling.
LEVEL, GRID_SHARE, BATTERY, SHEDDING, BOOST, ORDERS = range(6)
MOST_PACES = 2.0  # so that shedding that costs little does not spend its budget at once

# The rows of `Work.kwh` are NumPy's integers. For each of Python's, numba would compile `_serve` anew.
ROWS = 17
_rows: list[Any] = list(np.arange(ROWS))
# The loads: demand with the charging that must be done; other charging; the battery.
FIRM, OPTIONAL, STORING = _rows[:3]
# The sources: PV; the discharge that was ordered; the grid under the ceiling; the rest of the battery; a new peak.
SUN, ORDERED, UNDER, RESERVE, OVER = _rows[3:8]
# What the slot's entries are summed up in, and room for sums on the way.
MUST, VEHICLE_KWH, BATTERY_KWH, RATIO, ALLOWED, NEED, GROUP_WANTS, GROUP_ROOM, MOST_STORED = _rows[8:]


class Work(NamedTuple):
    """Room to work in, so that a slot allocates nothing."""

    kwh: Floats  # [row, station]
    flow_kwh: Floats
    due: Floats
    laxities: Floats
    everyone: Ints
    inside: Flags
    search: Ints


@inlined
def paid_kwh(batch: Batch, env: int, i: int) -> float:
    """The import that raises no peak in this slot. Infinite if no demand charge counts."""
    at, charges, paid_kw = batch.at, batch.peak_prices.shape[1], np.inf
    for k in range(charges):
        if batch.inputs[batch.cursor[env, ROW], at[connection.COUNTS] + k] and batch.peak_prices[env, k] > 0:
            paid_kw = min(paid_kw, batch.state[env, at[connection.PEAK_KW] + i * charges + k])
    return paid_kw * batch.slot_hours


@inlined
def _budget(batch: Batch, env: int, i: int) -> float:
    """The sum of the shedding ratios that station i has left."""
    return (
        batch.params[i, demand.BETA] * batch.episode_slots - batch.state[env, batch.at[demand.RATIO_SUM] + i]
    )


@inlined
def shed_pace(batch: Batch, env: int, i: int) -> float:
    """The ratio that would spend the rest of the shedding budget evenly."""
    return min(max(_budget(batch, env, i), 0.0) / max(batch.episode_slots - batch.cursor[env, SLOT], 1), 1.0)


@inlined
def _shed(batch: Batch, site: Site, work: Work, orders: Floats, env: int) -> None:
    """Where PV falls short, shed the ordered multiple of buy / 2α, at which a kWh costs as much to shed as to buy."""
    params, at, kwh, inputs = batch.params, batch.at, work.kwh, batch.inputs[batch.cursor[env, ROW]]
    for i in range(len(params)):
        kwh[NEED, i] = 0.0
    for i in range(len(params)):
        kwh[NEED, site.groups[i]] += kwh[FIRM, i] - kwh[SUN, i]
    for i in range(len(params)):
        flexible, ratio = inputs[at[demand.FLEXIBLE_KWH] + i], 0.0
        if flexible > 0 and kwh[NEED, site.groups[i]] > 0:
            pays = max(inputs[at[terms.BUY]], 0.0) / (2 * params[i, demand.ALPHA] * flexible + 1e-300)
            ratio = orders[i, SHEDDING] * min(pays, MOST_PACES * shed_pace(batch, env, i))
            ratio = max(min(ratio, _budget(batch, env, i) * (1 - ROUNDING), 1.0), 0.0)
        kwh[RATIO, i] = ratio
        kwh[FIRM, i] -= ratio * flexible


@inlined
def _serve(batch: Batch, work: Work, load: int, source: int, over_links: bool) -> bool:
    """Lower a load and a source by all that can go from one to the other: at each station, and then over the links.

    True if any of the load is left.
    """
    kwh, wanted, offered = work.kwh, 0.0, 0.0
    for i in range(kwh.shape[1]):
        own = min(kwh[load, i], kwh[source, i])
        kwh[load, i] -= own
        kwh[source, i] -= own
        wanted, offered = wanted + kwh[load, i], offered + kwh[source, i]
    if over_links and min(wanted, offered) > DUST_KWH:
        return _trade(batch.network, work, load, source, wanted, offered) > DUST_KWH
    return wanted > DUST_KWH


@borrowing
def _trade(network: Network, work: Work, load: int, source: int, wanted: float, offered: float) -> float:
    """The longer side takes part in proportion, as far as single links carry that. The rest goes by any way left.

    Returns what is left of the load.
    """
    kwh, flow, traded = work.kwh, work.flow_kwh, min(wanted, offered)
    load_share, source_share, left = traded / wanted, traded / offered, 0.0
    for i in range(kwh.shape[1]):
        kwh[NEED, i] = need = load_share * kwh[load, i] - source_share * kwh[source, i]
        kwh[load, i] -= need + kwh[source, i]
    for link in range(len(flow)):
        first, second, limit = network.ends[link, 0], network.ends[link, 1], network.limit_kwh[link]
        bought = max(min(kwh[NEED, first], -kwh[NEED, second], limit - flow[link]), 0.0)
        sold = max(min(-kwh[NEED, first], kwh[NEED, second], limit + flow[link]), 0.0)
        flow[link] += bought - sold
        kwh[NEED, first] -= bought - sold
        kwh[NEED, second] += bought - sold
        traded -= bought + sold
    for i in range(kwh.shape[1]):
        kwh[NEED, i] += kwh[load, i]
    if traded > DUST_KWH:
        augment(network, work.everyone, work.inside, kwh[NEED], flow, work.search)
    for i in range(kwh.shape[1]):
        kwh[load, i], kwh[source, i] = max(kwh[NEED, i], 0.0), max(-kwh[NEED, i], 0.0)
        left += kwh[load, i]
    return left


@inlined
def _open(batch: Batch, site: Site, work: Work, orders: Floats, env: int, mark: int) -> None:
    """Fill in each station's loads and sources."""
    params, at, kwh, inputs = batch.params, batch.at, work.kwh, batch.inputs[batch.cursor[env, ROW]]
    for i in range(len(params)):
        must, can = survey(batch, site, env, mark, i, work.due)
        kwh[FIRM, i] = inputs[at[demand.DEMAND_KWH] + i] + must
        kwh[OPTIONAL, i], kwh[MUST, i], kwh[VEHICLE_KWH, i] = can - must, must, can
        kwh[SUN, i], kwh[RATIO, i] = inputs[at[demand.PV_KWH] + i], 0.0

        charge, discharge = battery.battery_room_kwh(params, i, batch.state[env, at[battery.STORED_KWH] + i])
        kwh[ORDERED, i] = min(max(-orders[i, BATTERY], 0.0), discharge)
        kwh[RESERVE, i], kwh[STORING, i] = discharge - kwh[ORDERED, i], charge
        kwh[BATTERY_KWH, i] = -discharge

        limit = min(params[i, connection.IMPORT_KWH], usual.NO_LIMIT_KWH)
        kwh[UNDER, i] = min(max(orders[i, LEVEL], paid_kwh(batch, env, i)), limit)
        kwh[OVER, i] = limit - kwh[UNDER, i]


@inlined
def _from_grid(batch: Batch, work: Work, load: int, over_links: bool) -> None:
    """Serve the part of a load that is in the row ALLOWED from under the ceilings."""
    kwh = work.kwh
    for i in range(kwh.shape[1]):
        kwh[load, i] -= kwh[ALLOWED, i]
    _serve(batch, work, ALLOWED, UNDER, over_links)
    for i in range(kwh.shape[1]):
        kwh[load, i] += kwh[ALLOWED, i]


@inlined
def _charge_early(batch: Batch, site: Site, work: Work, orders: Floats, linked: bool, resells: bool) -> None:
    """Vehicles with time to spare take PV, the ordered discharge, their share of the grid, and then the boost."""
    kwh, n, groups = work.kwh, len(batch.params), site.groups
    for source in range(SUN, ORDERED + 1):
        if not _serve(batch, work, OPTIONAL, source, linked):
            return
    for i in range(n):
        kwh[GROUP_WANTS, i] = kwh[GROUP_ROOM, i] = 0.0
        kwh[GROUP_WANTS, groups[i]] += kwh[OPTIONAL, i]
        kwh[GROUP_ROOM, groups[i]] += kwh[UNDER, i]
    for i in range(n):
        wants = kwh[OPTIONAL, i]
        room = max(
            kwh[UNDER, i], kwh[GROUP_ROOM, groups[i]] * wants / (kwh[GROUP_WANTS, groups[i]] + DUST_KWH)
        )
        kwh[ALLOWED, i] = orders[i, GRID_SHARE] * min(wants, room)
    _from_grid(batch, work, OPTIONAL, resells)
    for i in range(n):
        kwh[ALLOWED, i] = min(orders[i, BOOST], kwh[RESERVE, i])
        kwh[RESERVE, i] -= kwh[ALLOWED, i]
    _serve(batch, work, OPTIONAL, ALLOWED, linked)
    for i in range(n):
        kwh[RESERVE, i] += kwh[ALLOWED, i]


@inlined
def _store(batch: Batch, work: Work, orders: Floats, linked: bool, resells: bool) -> None:
    """A battery that has given nothing takes spare PV, and then from under the ceilings as much as was ordered."""
    kwh, n = work.kwh, len(batch.params)
    for i in range(n):
        kwh[BATTERY_KWH, i] += kwh[ORDERED, i] + kwh[RESERVE, i]
        kwh[STORING, i] *= kwh[BATTERY_KWH, i] > -DUST_KWH
        kwh[MOST_STORED, i] = kwh[STORING, i]
    if _serve(batch, work, STORING, SUN, linked):
        for i in range(n):
            stored = kwh[MOST_STORED, i] - kwh[STORING, i]
            kwh[ALLOWED, i] = min(max(orders[i, BATTERY] - stored, 0.0), kwh[STORING, i])
        _from_grid(batch, work, STORING, resells)
    for i in range(n):
        kwh[BATTERY_KWH, i] += kwh[MOST_STORED, i] - kwh[STORING, i]


@inlined
def _export(batch: Batch, work: Work, sell: float, usual_buy: float, resells: bool) -> None:
    """Sell the PV that is left, unless that costs money; and the ordered discharge, if it earns more than it cost."""
    kwh = work.kwh
    for i in range(len(batch.params)):
        kwh[ALLOWED, i] = min(batch.params[i, connection.EXPORT_KWH], usual.NO_LIMIT_KWH) * (sell >= 0)
    _serve(batch, work, ALLOWED, SUN, resells)
    for i in range(len(batch.params) * (sell > usual_buy)):
        if kwh[BATTERY_KWH, i] <= DUST_KWH:
            kwh[BATTERY_KWH, i] -= min(kwh[ORDERED, i], kwh[ALLOWED, i])


@inlined
def _write(batch: Batch, work: Work, env: int, action: Floats) -> None:
    params, at, kwh, entry = batch.params, batch.at, work.kwh, batch.at[connection.ENTRY]
    for i in range(len(params)):
        if params[i, connection.CURTAILS]:
            pv = batch.inputs[batch.cursor[env, ROW], at[demand.PV_KWH] + i]
            action[entry] = min(kwh[SUN, i] / pv, 1.0) if pv else 0.0
            entry += 1
        charged = max(kwh[VEHICLE_KWH, i] - kwh[OPTIONAL, i] - min(kwh[FIRM, i], kwh[MUST, i]), 0.0)
        if at[vehicles.ENTRY] and batch.by_station:
            full = params[i, vehicles.RATE_KWH] * params[i, vehicles.CHARGERS]
            action[at[vehicles.ENTRY] + i] = charged / full if full else 0.0
        elif params[i, vehicles.CHARGERS]:
            share_out(batch, env, i, charged, work.laxities, action[at[vehicles.ENTRY] :])
    stop = at[links.ENTRY] + len(work.flow_kwh) * (not batch.auto_sharing)
    write_action(params, batch.network.limit_kwh, kwh[BATTERY_KWH], kwh[RATIO], work.flow_kwh, action[:stop])


@borrowing
def follow(batch: Batch, site: Site, work: Work, orders: Floats, actions: Floats) -> None:
    """Write the environment's own actions for this slot. `orders` is [environment, station, column]."""
    linked, sheds = len(work.flow_kwh) > 0, site.sheds.any()
    resells = linked and not batch.auto_sharing  # routed flows carry no energy from the grid
    for env in range(len(actions)):
        if batch.cursor[env, SLOT] == batch.episode_slots:
            continue
        mark, own = mark_of(batch, site, env), orders[env]
        for link in range(len(work.flow_kwh)):
            work.flow_kwh[link] = 0.0
        _open(batch, site, work, own, env, mark)
        if sheds:
            _shed(batch, site, work, own, env)
        for source in range(SUN, OVER + 1):
            if not _serve(batch, work, FIRM, source, resells if source in (UNDER, OVER) else linked):
                break
        _charge_early(batch, site, work, own, linked, resells)
        _store(batch, work, own, linked, resells)
        sell = batch.inputs[batch.cursor[env, ROW], batch.at[terms.SELL]]
        _export(batch, work, sell, site.prices[mark, usual.MEAN], resells)
        _write(batch, work, env, actions[env])
