"""From a batch of agents' choices to the environment's actions. `Controls` says what they mean."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing, compiled, inlined
from evshare.envs.action_codec import write_action
from evshare.envs.devices.battery import battery_request_kwh, battery_room_kwh
from evshare.envs.devices.vehicles import CHARGERS, FIRST_CHARGER, RATE_KWH
from evshare.envs.fields import DEMAND, FLEXIBLE, PV, STORED
from evshare.envs.network import Network
from evshare.envs.routing import DUST_KWH, route
from evshare.policies import bid_segments
from evshare.policies.market.central import clear_centrally
from evshare.policies.market.curves import SEGMENT_COLUMNS, clearing_price, taken_at
from evshare.policies.market.meters import Meters, clear_meters
from evshare.policies.vehicle_segments import Fleet, add_taking, outcome_kwh, prices_by_laxity

PEAK_SHARE = 0.25  # of what a station can draw: the rise in its peak that an entry of 1 allows


class Seen(NamedTuple):
    """A row for each environment."""

    stations: Floats  # as in `Reading`
    prices: Floats  # buy and sell; where tariffs differ, the means over the stations
    usual: Floats  # the running means of the same


class SiteState(NamedTuple):
    """What vehicles, limits, peaks and tariffs add to `Seen`. The first seven have a row for each environment."""

    need_kwh: Floats
    slots_left: Floats
    rate_kwh: Floats
    peak_kw: Floats  # [environment, station, charge]
    limits_kwh: Floats  # [environment, (import, export), station]
    # [environment, station, charge]: the price per kWh above the free peak, where the slot counts.
    steps: Floats
    prices: Floats  # [environment, (buy, sell, usual buy, usual sell), station]
    slot_hours: float
    closed: bool
    link_kwh: Floats
    last_resort: float
    meters: Meters  # with no stations, unless they share over the grid


@borrowing
def _write_bids(seen: Seen, chosen: Floats, env: int, bids: Floats) -> None:
    usual, spread = seen.usual[env, 0], seen.usual[env, 0] - seen.usual[env, 1]
    for i in range(len(bids)):
        _write_bid(seen.stations[env], chosen[env], i, usual, spread, bids)


@inlined
def _write_bid(stations: Floats, chosen: Floats, i: int, usual: float, spread: float, bids: Floats) -> None:
    bids[i, bid_segments.VALUE] = usual + chosen[i] * spread
    bids[i, bid_segments.SHED_PRICE] = 2 * max(chosen[len(bids) + i], 0.0) * spread * stations[i, FLEXIBLE]
    bids[i, bid_segments.MOST_SHED_RATIO] = bid_segments.affordable_ratio(stations, i)


@borrowing
def _clear_at_one_price(
    network: Network,
    curves: Floats,
    everyone: Ints,
    stations: Floats,
    buy: float,
    sell: float,
    plan: Floats,
    flow: Floats,
) -> bool:
    """The usual case, which needs no memory: each buyer takes from each seller in proportion, and no link is full.

    Fills `plan` with the rows battery, shedding ratio and position. False if the links cannot do that.
    """
    price, share = clearing_price(curves, everyone, 0, len(curves), 0.0, 0.0, sell, buy)
    deficit = surplus = 0.0
    for i in range(len(curves)):
        battery = taken_at(curves, i, bid_segments.CHARGE, price, share) + taken_at(
            curves, i, bid_segments.DISCHARGE, price, share
        )
        shed = -taken_at(curves, i, bid_segments.SHED, price, share)
        plan[0, i], plan[1, i] = battery, shed / stations[i, FLEXIBLE] if shed > 0 else 0.0
        plan[2, i] = position = stations[i, DEMAND] - stations[i, PV] + battery - shed
        deficit, surplus = deficit + max(position, 0.0), surplus + max(-position, 0.0)
    unmet, fits = min(deficit, surplus), len(flow) > 0
    for link in range(len(flow)):
        first, second = plan[2, network.ends[link, 0]], plan[2, network.ends[link, 1]]
        flow[link] = first * abs(second) / max(deficit, surplus) if first * second < 0 else 0.0
        unmet, fits = unmet - abs(flow[link]), fits and abs(flow[link]) <= network.limit_kwh[link]
    return fits and unmet <= DUST_KWH


@compiled
def _clear(network: Network, curves: Floats, buy: float, sell: float, closed: bool) -> tuple[Floats, Floats]:
    return clear_centrally(
        network.ends, network.limit_kwh, network.starts, network.arcs, curves, buy, sell, closed
    )


@compiled
def bid(params: Floats, network: Network, seen: Seen, chosen: Floats, actions: Floats) -> None:
    n, flow = len(params), np.empty(len(network.ends))
    bids, curves = (
        np.zeros((n, bid_segments.BID_COLUMNS)),
        np.empty((n, bid_segments.PAPER_SEGMENTS, SEGMENT_COLUMNS)),
    )
    plan, everyone, done = np.empty((3, n)), np.arange(n), 0
    while done < len(chosen):
        done = _bid_while_easy(
            params, network, seen, chosen, done, bids, curves, everyone, plan, flow, actions
        )
        if done < len(chosen):
            buy, sell = seen.prices[done]
            outcome, cleared_flow = _clear(network, curves, buy, sell, False)
            battery, ratio = bid_segments.battery_and_shedding(outcome, seen.stations[done])
            write_action(params, network.limit_kwh, battery, ratio, cleared_flow, actions[done])
            done += 1


@borrowing
def _bid_while_easy(
    params: Floats,
    network: Network,
    seen: Seen,
    chosen: Floats,
    first: int,
    bids: Floats,
    curves: Floats,
    everyone: Ints,
    plan: Floats,
    flow: Floats,
    actions: Floats,
) -> int:
    """Returns the first environment that one price does not clear, and leaves its curves in `curves`."""
    for env in range(first, len(chosen)):
        stations, buy, sell = seen.stations[env], seen.prices[env, 0], seen.prices[env, 1]
        _write_bids(seen, chosen, env, bids)
        bid_segments.fill_curves(curves, params, stations, buy, sell, bids, True)
        if not _clear_at_one_price(network, curves, everyone, stations, buy, sell, plan, flow):
            return env
        write_action(params, network.limit_kwh, plan[0], plan[1], flow, actions[env])
    return len(chosen)


@compiled
def bid_at_sites(
    params: Floats, network: Network, seen: Seen, sites: SiteState, chosen: Floats, actions: Floats
) -> tuple[Floats, Floats]:
    """Fills the entries for batteries, shedding and flows. Returns each charger's kWh and the kWh curtailed."""
    n, charges, has_vehicles = len(params), sites.steps.shape[2], sites.need_kwh.shape[1] > 0
    bids, first_vehicle = np.zeros((n, bid_segments.BID_COLUMNS)), bid_segments.IMPORT + 1 + charges
    width, prices = first_vehicle + int(params[:, CHARGERS].max()), np.zeros((sites.need_kwh.shape[1], 2))
    vehicle_kwh, curtailed_kwh = np.empty(sites.need_kwh.shape), np.empty((len(chosen), n))
    free_kwh, terms = np.empty((n, charges)), np.empty((4, n))
    for env in range(len(chosen)):
        stations, buy, sell = seen.stations[env], sites.prices[env, 0], sites.prices[env, 1]
        usual, usual_sell = sites.prices[env, 2], sites.prices[env, 3]
        fleet = Fleet(
            params, sites.need_kwh[env], sites.slots_left[env], sites.rate_kwh[env], first_vehicle, 1
        )
        for i in range(n):
            _write_bid(stations, chosen[env], i, usual[i], usual[i] - usual_sell[i], bids)
        curves = bid_segments.make_curves(params, stations, buy, sell, bids, True, width)
        for i in range(n):
            terms[0, i], terms[1, i] = buy[i], sell[i]
            terms[2, i], terms[3, i] = sites.limits_kwh[env, :, i]
            if has_vehicles:
                calm = usual[i] + (1 + 2 * chosen[env, 2 * n + i]) * (usual[i] - usual_sell[i])
                own = slice(
                    int(params[i, FIRST_CHARGER]), int(params[i, FIRST_CHARGER] + params[i, CHARGERS])
                )
                alone = Fleet(
                    params[i : i + 1], fleet.need_kwh, fleet.slots_left, fleet.rate_kwh, first_vehicle, 1
                )
                prices[own] = prices_by_laxity(alone, calm, sites.slot_hours)[own]
            for k in range(charges):
                most_kwh = (
                    params[i, CHARGERS] * params[i, RATE_KWH]
                    + battery_request_kwh(params, i, 1.0)
                    + stations[i, DEMAND]
                )
                rise_kwh = PEAK_SHARE * most_kwh * max(chosen[env, chosen.shape[1] - n + i], 0.0)
                free_kwh[i, k] = sites.peak_kw[env, i, k] * sites.slot_hours + rise_kwh
        add_taking(curves, fleet, prices)
        bid_segments.add_connection(
            curves,
            params,
            stations,
            terms,
            sites.closed,
            sites.link_kwh,
            sites.last_resort,
            free_kwh,
            sites.steps[env],
        )
        if len(sites.meters.community):
            outcome, flow = clear_meters(sites.meters, curves, buy, sell), network.limit_kwh[:0].copy()
        else:
            outcome, flow = _clear(network, curves, seen.prices[env, 0], seen.prices[env, 1], sites.closed)
        battery, ratio = bid_segments.battery_and_shedding(outcome, stations)
        write_action(params, network.limit_kwh, battery, ratio, flow, actions[env])
        vehicle_kwh[env] = outcome_kwh(outcome, fleet, bid_segments.DUE)
        curtailed_kwh[env] = outcome[:, bid_segments.CURTAIL]
    return vehicle_kwh, curtailed_kwh


@compiled
def direct(params: Floats, network: Network, seen: Seen, chosen: Floats, actions: Floats) -> None:
    n, flow = len(params), np.empty(len(network.ends))
    battery, ratio, position = np.empty(n), np.empty(n), np.empty(n)
    for env, own in enumerate(seen.stations):
        for i in range(n):
            charge, discharge = battery_room_kwh(params, i, own[i, STORED])
            battery[i] = min(max(battery_request_kwh(params, i, chosen[env, i]), -discharge), charge)
            ratio[i] = min(max(chosen[env, n + i], 0.0), bid_segments.affordable_ratio(own, i)) * (
                own[i, FLEXIBLE] > 0
            )
            position[i] = own[i, DEMAND] - own[i, PV] - ratio[i] * own[i, FLEXIBLE] + battery[i]
        route(network, position, flow)
        write_action(params, network.limit_kwh, battery, ratio, flow, actions[env])
