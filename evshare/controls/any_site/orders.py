"""From a row's entries to its stations' orders for one slot. `AnySiteWrapper` says what each means."""

from evshare.arrays import Floats
from evshare.compiling import borrowing, inlined
from evshare.controls.any_site import tables as series
from evshare.controls.any_site.needs import PAID, USUAL, Needs
from evshare.controls.any_site.tables import Tables
from evshare.controls.ceilings.merit_order import paid_kwh
from evshare.controls.ceilings.orders import REFILL, SHARE_SLOPE
from evshare.controls.ceilings.profile import NO_LIMIT_KWH, Records
from evshare.envs.batch import Batch
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.devices.connection import CURTAILS
from evshare.envs.routing import DUST_KWH
from evshare.envs.terms import BUY, IMPORT_KWH, term

ENTRIES = (
    "ceiling",
    "catching_up",
    "refusing",
    "charging",
    "boost",
    "battery",
    "selling",
    "selling_pv",
    "shedding",
)
CEILING, CATCHING_UP, REFUSING, CHARGING, BOOST, BATTERY, SELLING, SELLING_PV, SHEDDING = range(len(ENTRIES))
CEILING_REACH = 0.5
CATCHING_UP_AT_ZERO = 0.75
GROUP_ORDERS = [(name, float) for name in ("ceiling_kwh", "least_kwh", "wanting_kwh", "room_kwh")]


@inlined
def _entry(entries: Floats, which: int) -> float:
    return min(max(entries[which], -1.0), 1.0)


@inlined
def _share(x: float) -> float:
    return min(max(x, 0.0), 1.0)


@inlined
def _priority(group: Records, own: Records, wanted_kwh: float) -> float:
    """A station's share of its optional charging over the group's, if what has no cheaper slot left goes first."""
    first = _share(wanted_kwh / (group.undelayed_kwh + DUST_KWH))
    rest = _share(
        (wanted_kwh - group.undelayed_kwh + DUST_KWH)
        / (abs(group.optional_kwh - group.undelayed_kwh) + DUST_KWH)
    )
    own_kwh = first * own.undelayed_kwh + rest * (own.optional_kwh - own.undelayed_kwh)
    return own_kwh * group.optional_kwh / (own.optional_kwh * wanted_kwh + 1e-300)


@borrowing
def give(
    batch: Batch, tables: Tables, needs: Needs, groups: Records, chosen: Floats, orders: Records
) -> None:
    """Fill `orders`, as [environment, station], from [environment, group, entry]. `groups` is room to work in."""
    for env in range(len(chosen)):
        _set_ceilings(batch, tables, needs, groups, env, chosen[env], orders[env])
        for i, row in enumerate(tables.rows):
            order, entries = orders[env, i], chosen[env, row]
            _share_sources(batch, tables, needs, groups[row], env, i, entries, order)
            if tables.own_rows[i] >= 0:
                _guard(needs.rows[env, tables.own_rows[i]], entries, order)
            order.claim_kwh, order.shed_multiple = NO_LIMIT_KWH, 1 + _entry(entries, SHEDDING)
            order.refused_share = _share(SHARE_SLOPE * _entry(entries, REFUSING))
            order.displaces_pv = batch.params[i, CURTAILS] * (term(batch, env, i, BUY) < 0)


@inlined
def _share_sources(
    batch: Batch,
    tables: Tables,
    needs: Needs,
    group: Records,
    env: int,
    i: int,
    entries: Floats,
    order: Records,
) -> None:
    """What is wanted for the group's vehicles comes from PV, the discharge, the grid and last the boost."""
    need, power = needs.rows[env, tables.rows[i]], tables.equipment[tables.rows[i], series.GIVING] + DUST_KWH
    own_part, firm = batch.params[i, DISCHARGE_KWH] / power, need.net_kwh + need.must_kwh
    order.sold_share = _share(SHARE_SLOPE * _entry(entries, SELLING_PV))
    wanted = _share(1 + SHARE_SLOPE * _entry(entries, CHARGING)) * need.optional_kwh
    wanted = min(max(wanted, need.guarded_kwh), need.optional_kwh)
    pv = min(max(-firm, 0.0) * (1 - order.sold_share), need.optional_kwh)

    a, refill = _entry(entries, BATTERY), REFILL * (group.ceiling_kwh < NO_LIMIT_KWH)
    rate = min(max(refill + SHARE_SLOPE * (a - refill * abs(a)), -1.0), 1.0)
    ordered = min(max(-rate, 0.0) * power, max(firm, 0.0) + max(wanted - pv, 0.0), need.giving_kwh)
    order.battery_kwh = rate * batch.params[i, CHARGE_KWH] if rate > 0 else -own_part * ordered
    sale = _share(SHARE_SLOPE * _entry(entries, SELLING)) * power
    order.sale_kwh = own_part * max(sale - ordered, 0.0) * (rate <= 0)

    served = pv + max(ordered - max(firm, 0.0), 0.0)
    room = max(group.room_kwh - max(firm - ordered, 0.0), 0.0)
    grid_share = _share((wanted - served) / (min(need.optional_kwh - served, room) + DUST_KWH))
    order.grid_share = _share(grid_share * _priority(need, needs.stations[env, i], wanted))
    boost = max(need.unaided_kwh - group.room_kwh, 0.0) + _entry(entries, BOOST) * power
    order.boost_kwh = own_part * max(min(boost, wanted - served - room), 0.0)


@inlined
def _guard(need: Records, entries: Floats, order: Records) -> None:
    """What its group has to spare may not reach a station, so it keeps up by its own row."""
    lacking_kwh = need.unaided_kwh - order.ceiling_kwh
    if lacking_kwh > 0 or need.guarded_kwh > 0:
        order.grid_share = 1.0
        order.boost_kwh = max(order.boost_kwh, lacking_kwh * (1 + _entry(entries, BOOST)))


@inlined
def _asked_ceiling(needs: Needs, env: int, row: int, entries: Floats) -> float:
    scale, ceiling, peaks = (
        1 + CEILING_REACH * _entry(entries, CEILING),
        NO_LIMIT_KWH,
        needs.peaks_kwh[env, row],
    )
    for c in range(len(peaks)):
        if peaks[c, USUAL] < NO_LIMIT_KWH:
            ceiling = min(ceiling, max(scale * peaks[c, USUAL], peaks[c, PAID]))
    catching_up = CATCHING_UP_AT_ZERO * (1 + _entry(entries, CATCHING_UP))
    return ceiling + catching_up * max(needs.rows[env, row].even_kwh - ceiling, 0.0)


@inlined
def _set_ceilings(
    batch: Batch, tables: Tables, needs: Needs, groups: Records, env: int, chosen: Floats, orders: Records
) -> None:
    """Each station has its paid peak, or its own row's ceiling. Its group's rest goes by what each needs alone."""
    for row, group in enumerate(groups):
        group.ceiling_kwh = _asked_ceiling(needs, env, row, chosen[row])
        group.least_kwh = group.wanting_kwh = group.room_kwh = 0.0
    for i, row in enumerate(tables.rows):
        group, order, limit = groups[row], orders[i], min(term(batch, env, i, IMPORT_KWH), NO_LIMIT_KWH)
        own = _asked_ceiling(needs, env, tables.own_rows[i], chosen[row]) if tables.own_rows[i] >= 0 else 0.0
        order.ceiling_kwh = min(max(paid_kwh(batch, env, i), own), limit)
        fair = group.ceiling_kwh * needs.stations[env, i].alone_kwh / needs.rows[env, row].alone_kwh
        order.claim_kwh = max(min(fair, limit) - order.ceiling_kwh, 0.0) + DUST_KWH  # for now, what it wants
        group.least_kwh += order.ceiling_kwh
        group.wanting_kwh += order.claim_kwh
    for i, row in enumerate(tables.rows):
        group, order = groups[row], orders[i]
        rise = max(group.ceiling_kwh - group.least_kwh, 0.0) * order.claim_kwh / group.wanting_kwh
        order.ceiling_kwh = min(order.ceiling_kwh + rise, term(batch, env, i, IMPORT_KWH))
        group.room_kwh += order.ceiling_kwh
