"""From a row's entries to its stations' orders for one slot. `AnySiteWrapper` says what each means."""

from evshare.arrays import Floats
from evshare.compiling import borrowing, inlined
from evshare.controls.any_site import tables as series
from evshare.controls.any_site.features import Work
from evshare.controls.any_site.tables import Tables
from evshare.controls.ceilings.merit_order import paid_kwh
from evshare.controls.ceilings.orders import REFILL, SHARE_SLOPE
from evshare.controls.ceilings.profile import NO_LIMIT_KWH, SURE_LIMIT, Profile, Records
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
SURE_LINKS = (
    0.5  # a linked station counts on this share of its links, and on SURE_LIMIT of its own connection
)
GROUP_ORDERS = [(name, float) for name in ("ceiling_kwh", "catching_up", "gross_rise_kwh", "room_kwh")]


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
    batch: Batch,
    profile: Profile,
    tables: Tables,
    work: Work,
    groups: Records,
    chosen: Floats,
    orders: Records,
) -> None:
    """Fill `orders`, as [environment, station], from [environment, row, entry]. `groups` is room to work in."""
    for env in range(len(chosen)):
        _set_ceilings(batch, profile, tables, work, groups, env, chosen[env], orders[env])
        for i, row in enumerate(tables.rows):
            order, need, entries = orders[env, i], work.needs[env, row], chosen[env, row]
            power = tables.equipment[row, series.GIVING] + DUST_KWH
            own_part, firm = batch.params[i, DISCHARGE_KWH] / power, need.net_kwh + need.must_kwh
            sold_share = _share(SHARE_SLOPE * _entry(entries, SELLING_PV))
            sale = _share(SHARE_SLOPE * _entry(entries, SELLING)) * power

            # What is wanted for the vehicles comes from PV, the discharge, the grid and last the boost.
            wanted = _share(1 + SHARE_SLOPE * _entry(entries, CHARGING)) * need.optional_kwh
            wanted = min(max(wanted, need.guarded_kwh), need.optional_kwh)
            pv = min(max(-firm, 0.0) * (1 - sold_share), need.optional_kwh)
            a, refill = _entry(entries, BATTERY), REFILL * (groups[row].ceiling_kwh < NO_LIMIT_KWH)
            rate = min(max(refill + SHARE_SLOPE * (a - refill * abs(a)), -1.0), 1.0)
            ordered = min(max(-rate, 0.0) * power, max(firm, 0.0) + max(wanted - pv, 0.0), need.giving_kwh)
            served = pv + max(ordered - max(firm, 0.0), 0.0)
            room = max(groups[row].room_kwh - max(firm - ordered, 0.0), 0.0)
            grid_share = _share((wanted - served) / (min(need.optional_kwh - served, room) + DUST_KWH))
            order.grid_share = _share(grid_share * _priority(need, work.stations[env, i], wanted))
            reach_kwh = SURE_LIMIT * term(batch, env, i, IMPORT_KWH) + SURE_LINKS * profile.link_kwh[i]
            if profile.link_kwh[i] > 0 and work.stations[env, i].pace_kwh > reach_kwh:
                order.grid_share = 1.0
            boost = max(need.even_kwh - groups[row].room_kwh, 0.0) + _entry(entries, BOOST) * power
            order.boost_kwh = own_part * max(min(boost, wanted - served - room), 0.0)

            order.battery_kwh = rate * batch.params[i, CHARGE_KWH] if rate > 0 else -own_part * ordered
            order.sale_kwh = own_part * max(sale - ordered, 0.0) * (rate <= 0)
            order.sold_share, order.claim_kwh = sold_share, NO_LIMIT_KWH
            order.refused_share = _share(SHARE_SLOPE * _entry(entries, REFUSING))
            order.shed_multiple = 1 + _entry(entries, SHEDDING)
            order.displaces_pv = batch.params[i, CURTAILS] * (term(batch, env, i, BUY) < 0)


@inlined
def _set_ceilings(
    batch: Batch,
    profile: Profile,
    tables: Tables,
    work: Work,
    groups: Records,
    env: int,
    chosen: Floats,
    orders: Records,
) -> None:
    """A group's ceiling is shared by what its stations would need alone, and no paid peak is wasted."""
    for row, group in enumerate(groups):
        scale, ceiling = 1 + CEILING_REACH * _entry(chosen[row], CEILING), NO_LIMIT_KWH
        for usual_kwh, peak_kwh in work.peaks_kwh[env, row]:
            ceiling = min(ceiling, max(scale * usual_kwh, peak_kwh)) if usual_kwh < NO_LIMIT_KWH else ceiling
        group.catching_up = 0.75 * (1 + _entry(chosen[row], CATCHING_UP))
        group.ceiling_kwh = ceiling + group.catching_up * max(work.needs[env, row].even_kwh - ceiling, 0.0)
        group.gross_rise_kwh = group.room_kwh = 0.0
    for i, row in enumerate(tables.rows):
        fair = groups[row].ceiling_kwh * work.stations[env, i].alone_kwh / work.needs[env, row].alone_kwh
        orders[i].ceiling_kwh = max(min(fair, term(batch, env, i, IMPORT_KWH)) - paid_kwh(batch, env, i), 0.0)
        orders[i].ceiling_kwh += DUST_KWH
        groups[row].gross_rise_kwh += orders[i].ceiling_kwh
    for i, row in enumerate(tables.rows):
        group, order = groups[row], orders[i]
        rise = max(group.ceiling_kwh - work.needs[env, row].paid_kwh, 0.0)
        order.ceiling_kwh = (
            min(paid_kwh(batch, env, i), NO_LIMIT_KWH) + rise * order.ceiling_kwh / group.gross_rise_kwh
        )
        if profile.link_kwh[i] > 0:  # what neither its links nor its battery can bring, it must import itself
            cut_off = (
                work.stations[env, i].pace_kwh - profile.link_kwh[i] - batch.params[i, DISCHARGE_KWH] / 2
            )
            order.ceiling_kwh += min(group.catching_up, 1.0) * max(cut_off - order.ceiling_kwh, 0.0)
        order.ceiling_kwh = min(order.ceiling_kwh, term(batch, env, i, IMPORT_KWH))
        group.room_kwh += order.ceiling_kwh
