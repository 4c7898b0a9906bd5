"""Sharing over the public grid, as a call auction of each community's meters.

An importer bids buy − fee, and an exporter asks sell, unless the action names a price. The highest bids meet the lowest
asks while the bid is higher, and equal prices take part pro rata. The last pair that met sets the price for all.
"""

from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing, inlined
from evshare.data import Scenario
from evshare.data.model import sharing_terms
from evshare.data.model.quantity import Record, Setpoint, State
from evshare.envs.batch import Batch
from evshare.envs.devices import trade_prices
from evshare.envs.devices.connection import GRID_KW
from evshare.envs.fields import GRID_COST, REWARD, SHARING_COST, Groups, declare, parameters
from evshare.envs.terms import BUY, SELL, term

DUST = 1e-12  # of what was traded: a smaller trade is the rounding of a sum, and must not set the price
FEE, COMMUNITY = parameters("fee", "community")  # communities are numbered from 0
# −1 names the station's sell price, and 1 its buy price less the fee.
ENTRY = declare("price_position", Setpoint(high=1.0, low=-1.0, per="station in an auction", entry="price"))
QUOTE = declare("quote", State(per="station with netting"))  # an importer's bid, or an exporter's ask
# The price that its market last cleared at, on the same scale; 0 if nothing was traded.
CLEARING_POSITION = declare("clearing_position", State(per="station with netting"))
SHARED_KW = declare("shared_kw", Record(per="station with netting"))  # positive for a buyer
NAMED_PRICE = declare("named_price", Record(per="station in an auction"))


def values(scenario: Scenario) -> dict[int, Any]:
    numbers = np.unique(scenario.sharing.communities or [0], return_inverse=True)[1]
    return {FEE: scenario.sharing.fee, COMMUNITY: numbers}


def groups(system: Any, by_station: bool) -> Groups:
    names = ["station with netting"] * system.nets_meters
    names += ["station in an auction"] * (system.price_rule == sharing_terms.AUCTION)
    return dict.fromkeys(names, np.arange(system.stations))


@borrowing
def settle(batch: Batch, live: range, records: Floats) -> None:
    """Move the shared energy from each station's grid bill to its bill for sharing."""
    for env in live:
        communities = 0
        for i in range(len(batch.params)):
            communities = max(communities, int(batch.params[i, COMMUNITY]) + 1)
            _quote(batch, env, i, records)
        for community in range(communities):
            _clear(batch, env, community, records)


@inlined
def _quote(batch: Batch, env: int, i: int, records: Floats) -> None:
    at, is_buyer = batch.at, records[env, batch.at[GRID_KW] + i] >= 0
    b, s = term(batch, env, i, BUY) - batch.params[i, FEE], term(batch, env, i, SELL)
    quote = b if is_buyer else s
    if at[NAMED_PRICE] and b > s:  # where the fee leaves no room between them, it names its true price
        w = (min(max(batch.actions[env, at[ENTRY] + i], -1.0), 1.0) + 1) / 2
        quote = w * b + (1 - w) * s
    if at[NAMED_PRICE]:
        records[env, at[NAMED_PRICE] + i] = quote
    batch.state[env, at[QUOTE] + i], batch.state[env, at[CLEARING_POSITION] + i] = quote, 0.0
    records[env, at[SHARED_KW] + i] = records[env, at[SHARING_COST] + i] = 0.0


@inlined
def _next_best(
    batch: Batch, env: int, community: int, side: float, after: float, records: Floats
) -> tuple[float, float]:
    """The highest bid below `after`, and the kW at it. Where `side` is −1, the lowest ask above. No kW means none."""
    best, total_kw = after, 0.0
    for i in range(len(batch.params)):
        kw, quote = side * records[env, batch.at[GRID_KW] + i], batch.state[env, batch.at[QUOTE] + i]
        if kw > 0 and batch.params[i, COMMUNITY] == community and side * quote < side * after:
            if not total_kw or side * quote > side * best:
                best, total_kw = quote, kw
            elif quote == best:
                total_kw += kw
    return best, total_kw


@inlined
def _clear(batch: Batch, env: int, community: int, records: Floats) -> None:
    params, at = batch.params, batch.at
    bid, bid_kw = _next_best(batch, env, community, 1.0, np.inf, records)
    ask, ask_kw = _next_best(batch, env, community, -1.0, -np.inf, records)
    wanted_kw, offered_kw, traded_kw = bid_kw, ask_kw, 0.0
    b = s = b_share = s_share = 0.0  # the last pair that met, and the share of the kW at each that is traded
    while wanted_kw and offered_kw and bid > ask:
        kw = min(wanted_kw, offered_kw)
        wanted_kw, offered_kw, traded_kw = wanted_kw - kw, offered_kw - kw, traded_kw + kw
        if kw > DUST * traded_kw:
            b, s, b_share, s_share = bid, ask, 1 - wanted_kw / bid_kw, 1 - offered_kw / ask_kw
        if not wanted_kw:
            bid, bid_kw = _next_best(batch, env, community, 1.0, bid, records)
            wanted_kw = bid_kw
        if not offered_kw:
            ask, ask_kw = _next_best(batch, env, community, -1.0, ask, records)
            offered_kw = ask_kw
    if not traded_kw:
        return

    surplus_kw = deficit_kw = 0.0
    for i in range(len(params)):
        kw = records[env, at[GRID_KW] + i] * (params[i, COMMUNITY] == community)
        surplus_kw, deficit_kw = surplus_kw + max(-kw, 0.0), deficit_kw + max(kw, 0.0)
    price = trade_prices.price(batch, env, b, s, surplus_kw, deficit_kw)
    for i in range(len(params)):
        if params[i, COMMUNITY] == community:
            kw, quote = records[env, at[GRID_KW] + i], batch.state[env, at[QUOTE] + i]
            if kw > 0:
                kw *= b_share if quote == b else 1.0 * (quote > b)
            else:
                kw *= s_share if quote == s else 1.0 * (quote < s)
            spared = term(batch, env, i, BUY if kw > 0 else SELL) * kw * batch.slot_hours
            cost = (price + params[i, FEE] * (kw > 0)) * kw * batch.slot_hours
            records[env, at[SHARED_KW] + i], records[env, at[SHARING_COST] + i] = kw, cost
            records[env, at[GRID_COST] + i] -= spared
            records[env, REWARD] += spared - cost
            most, least = term(batch, env, i, BUY) - params[i, FEE], term(batch, env, i, SELL)
            if most > least:
                batch.state[env, at[CLEARING_POSITION] + i] = 2 * (price - least) / (most - least) - 1
