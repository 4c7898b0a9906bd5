"""A station's connection to the grid, which takes the balance: −export limit ≤ n ≤ import limit.

It curtails PV, keeps the plan within the limits, and bills energy and lost load.
"""

from typing import Any

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing, compiled, inlined
from evshare.data import Scenario
from evshare.data.model.quantity import Cost, Input, Record, Setpoint, State
from evshare.envs import terms
from evshare.envs.batch import ROW, Batch
from evshare.envs.devices import battery, demand, links, own, vehicles
from evshare.envs.fields import (
    GRID_COST,
    IMPORTED_KWH,
    POSITION_KWH,
    PROJECTED,
    REWARD,
    ROUNDING,
    SHARED,
    SHARING_COST,
    Groups,
    declare,
    parameters,
)
from evshare.envs.network import LINK, PEER, SIGN
from evshare.envs.routing import cancel_circles
from evshare.envs.terms import term

POWER_SCALE_KW = 20.0
DUST = 1e-14  # this share of a sum is rounding error


def _peak_scale_kw(system: Any) -> float:
    return POWER_SCALE_KW


# The ratings are kWh per slot, and infinite where there is none. A slot's limits are among its terms.
RATED_IMPORT_KWH, RATED_EXPORT_KWH, CURTAILS, LOST_PRICE = parameters(
    "rated_import_kwh", "rated_export_kwh", "curtails", "lost_price"
)
COUNTS = declare("peak_counts", Input(per="demand charge"))  # 1 where the slot counts towards the charge
ENTRY = declare("curtail_ratio", Setpoint(high=1.0, per="curtailing station", padded=True))
PEAK_KW = declare("peak_kw", State(per="peak", scale=_peak_scale_kw))  # by station, then charge
CURTAILED_KWH, LOST_KWH = (declare(name, State()) for name in ("curtailed_kwh", "lost_kwh"))
GRID_KW = declare("grid_kw", Record())
ASKED_KW, CURTAILED_KW = (
    declare(name, Record(per="station with curtailing"))
    for name in ("requested_curtailed_kw", "curtailed_kw")
)
LOST_KW = declare("lost_load_kw", Record(per="station with limits"))
PEAK_COST, LOST_COST = (
    declare("demand_charge", Cost(per="station with peaks")),
    declare("lost_load", Cost(per="station with limits")),
)


def values(scenario: Scenario) -> dict[int, Any]:
    return {
        RATED_IMPORT_KWH: scenario.connection_kwh[0],
        RATED_EXPORT_KWH: scenario.connection_kwh[1],
        CURTAILS: [station.curtail for station in scenario.stations],
        LOST_PRICE: scenario.lost_load_costs,
    }


def groups(system: Any, by_station: bool) -> Groups:
    everyone, charges = np.arange(system.stations), len(system.peak_prices)
    found: dict[str, Ints] = {}
    if len(curtailing := np.flatnonzero(system.params[:, CURTAILS])):
        found |= {"curtailing station": curtailing, "station with curtailing": everyone}
    if np.isfinite(system.params[:, RATED_IMPORT_KWH]).any():
        found |= {"station with limits": everyone}
    if charges:
        found |= {"demand charge": np.full(charges, SHARED), "peak": np.repeat(everyone, charges)}
        found |= {"station with peaks": everyone}
    return found


@borrowing
def request(batch: Batch, live: range, records: Floats) -> None:
    params, state, at = batch.params, batch.state, batch.at
    entry = at[ENTRY]
    for i in range(len(params)):
        curtails = params[i, CURTAILS] > 0
        for env in live:
            pv = batch.inputs[batch.cursor[env, ROW], at[demand.PV_KWH] + i]
            asked = max(batch.actions[env, entry], 0.0) * pv if curtails else 0.0
            state[env, at[CURTAILED_KWH] + i], state[env, at[LOST_KWH] + i] = min(asked, pv), 0.0
            state[env, at[POSITION_KWH] + i] += min(asked, pv)
            records[env, PROJECTED] += asked > pv * (1 + ROUNDING)
            if at[ASKED_KW]:
                records[env, at[ASKED_KW] + i] = asked * (1 / batch.slot_hours)
        entry += curtails


@compiled
def enforce(batch: Batch, live: range, records: Floats) -> None:
    """Cut each station's plan until its meter is within its limits.

    A flow that shrinks changes the meter at its other end, so this sweeps over the stations until none does.
    """
    network, flows, stations = batch.network, batch.at[links.FLOW_KWH], len(batch.params)
    for env in live:
        sweeps, has_cut_flows = 0, True
        while has_cut_flows:
            sweeps, has_cut_flows = sweeps + 1, False
            for i in range(stations):
                has_cut_flows |= _keep_limits(batch, env, i, records)
            if has_cut_flows:
                if sweeps >= stations:  # a cut can travel round a circle almost for ever
                    cancel_circles(network, batch.state[env, flows : flows + len(network.ends)])
                links.recount(batch, env, records)


@inlined
def _keep_limits(batch: Batch, env: int, i: int, records: Floats) -> bool:
    """Bring station i's meter n = position − imported within its limits. Returns whether that cut a flow."""
    state, position, imported = batch.state, batch.at[POSITION_KWH] + i, batch.at[IMPORTED_KWH] + i
    n = state[env, position] - state[env, imported]
    excess = abs(n) - term(batch, env, i, terms.IMPORT_KWH if n > 0 else terms.EXPORT_KWH)
    if excess <= DUST * (abs(state[env, position]) + abs(state[env, imported])):
        return False
    side = 1.0 if n > 0 else -1.0
    traded = _traded_kwh(batch, env, i, side)
    slack = ROUNDING * _turnover_kwh(batch, env, i, traded, n > 0)
    if n > 0:
        from_flows, lost = _cut_import(batch, env, i, excess, traded)
        state[env, batch.at[LOST_KWH] + i] += lost
    else:
        from_flows, lost = _cut_export(batch, env, i, excess, traded)
    state[env, position] -= side * (excess - from_flows)
    records[env, PROJECTED] += excess - lost > slack  # lost load is no change to the action
    return from_flows > 0


@borrowing
def _cut_import(batch: Batch, env: int, i: int, excess: float, sold: float) -> tuple[float, float]:
    """In order: curtailing, the battery, sales, own devices, vehicles. Returns the cut in sales, and the rest."""
    state, at = batch.state, batch.at
    excess = _lower(state, env, at[CURTAILED_KWH] + i, excess)
    excess = _lower(state, env, at[battery.PLANNED_KWH] + i, excess)
    from_flows, excess = _cut_trade(batch, env, i, 1.0, sold, excess)
    if at[own.TAKING_KWH]:
        excess = _lower(state, env, at[own.TAKING_KWH] + i, excess)
    if at[vehicles.PLANNED_KWH]:
        excess = _lower(state, env, at[vehicles.PLANNED_KWH] + i, excess)
    return from_flows, excess


@borrowing
def _cut_export(batch: Batch, env: int, i: int, excess: float, bought: float) -> tuple[float, float]:
    """In order: PV, the battery, own devices, vehicles, purchases from peers. Returns as `_cut_import` does."""
    state, at, pv = batch.state, batch.at, term(batch, env, i, demand.PV_KWH)
    excess = _raise(state, env, at[CURTAILED_KWH] + i, pv, excess)
    excess = _raise(state, env, at[battery.PLANNED_KWH] + i, 0.0, excess)
    if at[own.FEEDING_KWH]:
        excess = _lower(state, env, at[own.FEEDING_KWH] + i, excess)
    if at[vehicles.GIVING_KWH]:
        excess = _lower(state, env, at[vehicles.GIVING_KWH] + i, excess)
    return _cut_trade(batch, env, i, -1.0, bought, excess)


@inlined
def _lower(state: Floats, env: int, entry: int, excess: float) -> float:
    """Lower an entry of the plan as far as zero. Returns the excess that is left."""
    kwh = max(min(state[env, entry], excess), 0.0)
    state[env, entry] -= kwh
    return excess - kwh


@inlined
def _raise(state: Floats, env: int, entry: int, most: float, excess: float) -> float:
    kwh = max(min(most - state[env, entry], excess), 0.0)
    state[env, entry] += kwh
    return excess - kwh


@borrowing
def _traded_kwh(batch: Batch, env: int, i: int, side: float) -> float:
    """What station i sells to its peers; or, where `side` is −1, buys from them."""
    arcs, starts, flows, kwh = batch.network.arcs, batch.network.starts, batch.at[links.FLOW_KWH], 0.0
    for arc in range(starts[i], starts[i + 1]):
        kwh += max(-side * arcs[arc, SIGN] * batch.state[env, flows + arcs[arc, LINK]], 0.0)
    return kwh


@borrowing
def _cut_trade(
    batch: Batch, env: int, i: int, side: float, traded: float, excess: float
) -> tuple[float, float]:
    """Shrink the flows of `_traded_kwh` pro rata. Returns by how much, and the excess that is left."""
    state, at, arcs, starts = batch.state, batch.at, batch.network.arcs, batch.network.starts
    excess *= excess > DUST * traded  # too small a cut would change no flow, and come back for ever
    cut = min(excess, traded)
    if cut > 0:
        for arc in range(starts[i], starts[i + 1]):
            flow = at[links.FLOW_KWH] + arcs[arc, LINK]
            bought = arcs[arc, SIGN] * state[env, flow]
            if bought * side < 0:
                state[env, flow] *= 1 - cut / traded
                state[env, at[IMPORTED_KWH] + arcs[arc, PEER]] += bought * cut / traded
        state[env, at[IMPORTED_KWH] + i] += side * cut
    return cut, excess - cut


@borrowing
def _turnover_kwh(batch: Batch, env: int, i: int, traded: float, imports: bool) -> float:
    """The size of the terms in station i's balance, which sets the size of its rounding errors."""
    state, at = batch.state, batch.at
    kwh = term(batch, env, i, demand.PV_KWH) + term(batch, env, i, demand.DEMAND_KWH)
    kwh += batch.params[i, battery.MAX_KWH] + traded
    if imports and at[vehicles.PLANNED_KWH]:
        kwh += state[env, at[vehicles.PLANNED_KWH] + i] * vehicles.SCALE_HOURS / batch.slot_hours
    if at[own.TAKING_KWH]:
        kwh += state[env, at[own.TAKING_KWH] + i] + state[env, at[own.FEEDING_KWH] + i]
    return kwh


@borrowing
def settle(batch: Batch, live: range, records: Floats) -> None:
    """Bill each station for the grid, and for its trades at the mid-market price of one tariff.

    `trade_prices` bills the trades again where they have another price. They sum to zero either way.
    """
    state, inputs, cursor = batch.state, batch.inputs, batch.cursor
    at, per_hour = batch.at, 1 / batch.slot_hours
    for i in range(len(batch.params)):
        buy_price, sell_price = at[terms.BUY] + i, at[terms.SELL] + i
        position, imported = at[POSITION_KWH] + i, at[IMPORTED_KWH] + i
        done, grid_cost, sharing_cost = at[GRID_KW] + i, at[GRID_COST] + i, at[SHARING_COST] + i
        for env in live:
            buy, sell = inputs[cursor[env, ROW], buy_price], inputs[cursor[env, ROW], sell_price]
            grid = state[env, position] - state[env, imported]
            records[env, grid_cost] = cost = buy * max(grid, 0.0) - sell * max(-grid, 0.0)
            records[env, sharing_cost] = (buy + sell) / 2 * state[env, imported]
            records[env, done] = grid * per_hour
            records[env, REWARD] -= cost


@borrowing
def settle_limits(batch: Batch, live: range, records: Floats) -> None:
    """Record what was curtailed and lost, and bill the lost load."""
    params, state, at, per_hour = batch.params, batch.state, batch.at, 1 / batch.slot_hours
    for env in live:
        for i in range(len(params)):
            if at[CURTAILED_KW]:
                records[env, at[CURTAILED_KW] + i] = state[env, at[CURTAILED_KWH] + i] * per_hour
            if at[LOST_KW]:
                records[env, at[LOST_KW] + i] = state[env, at[LOST_KWH] + i] * per_hour
                records[env, at[LOST_COST] + i] = cost = params[i, LOST_PRICE] * state[env, at[LOST_KWH] + i]
                records[env, REWARD] -= cost
