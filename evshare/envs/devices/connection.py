"""A station's connection to the grid, which takes the balance: −export limit ≤ n ≤ import limit.

It curtails PV, keeps the plan within the limits, and bills energy and lost load.
"""

from typing import Any

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing, compiled
from evshare.data import Scenario
from evshare.envs import terms
from evshare.envs.batch import ROW, Batch
from evshare.envs.devices import battery, demand, links, vehicles
from evshare.envs.fields import (
    ACTION,
    COSTS,
    GRID_COST,
    IMPORTED_KWH,
    INPUTS,
    POSITION_KWH,
    PROJECTED,
    RECORD,
    REWARD,
    ROUNDING,
    SHARED,
    SHARING_COST,
    STATE,
    Groups,
    parameters,
)
from evshare.envs.network import LINK, PEER, SIGN
from evshare.envs.routing import cancel_circles

POWER_SCALE_KW = 20.0
DUST = 1e-14  # this share of a sum is rounding error


def _peak_scale_kw(system: Any) -> float:
    return POWER_SCALE_KW


# The limits are kWh per slot, and infinite where there is none.
IMPORT_KWH, EXPORT_KWH, CURTAILS, LOST_PRICE = parameters(
    "import_kwh", "export_kwh", "curtails", "lost_price"
)
COUNTS = INPUTS.add("peak_counts", "demand charge")  # 1 where the slot counts towards the charge
ENTRY = ACTION.add("curtail_ratio", "curtailing station")
PEAK_KW = STATE.add("peak_kw", "peak", _peak_scale_kw, logarithmic=True)  # by station, then charge
CURTAILED_KWH, LOST_KWH = map(STATE.add, ("curtailed_kwh", "lost_kwh"))
GRID_KW = RECORD.add("grid_kw")
ASKED_KW, CURTAILED_KW = (
    RECORD.add(name, "station with curtailing") for name in ("requested_curtailed_kw", "curtailed_kw")
)
LOST_KW = RECORD.add("lost_load_kw", "station with limits")
PEAK_COST, LOST_COST = (
    COSTS.add("demand_charge", "station with peaks"),
    COSTS.add("lost_load", "station with limits"),
)


def values(scenario: Scenario) -> list[list[Any]]:
    def kwh(limit_kw: float | None) -> float:
        return np.inf if limit_kw is None else limit_kw * scenario.slot_hours

    return [
        [kwh(station.import_limit_kw), kwh(station.export_limit_kw), station.curtail, price]
        for station, price in zip(scenario.stations, scenario.lost_load_costs, strict=True)
    ]


def groups(system: Any, by_station: bool) -> Groups:
    everyone, charges = np.arange(system.stations), len(system.peak_prices)
    found: dict[str, Ints] = {}
    if len(curtailing := np.flatnonzero(system.params[:, CURTAILS])):
        found |= {"curtailing station": curtailing, "station with curtailing": everyone}
    if np.isfinite(system.params[:, IMPORT_KWH]).any():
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


@borrowing
def _give_up(state: Floats, env: int, entry: int, side: float, most_kwh: float, excess_kwh: float) -> float:
    """Move an entry of the plan against `side` by up to `most_kwh`. Returns the excess that is left."""
    kwh = max(min(most_kwh, excess_kwh), 0.0)
    state[env, entry] -= side * kwh
    return excess_kwh - kwh


@compiled
def enforce(batch: Batch, live: range, records: Floats) -> None:
    """Cut each plan until it is within every limit.

    Over its import limit, a station gives up curtailing, charging its battery, selling to peers and charging
    vehicles, and then loses load. Over its export limit it curtails, then gives up discharging its battery, then its
    vehicles, and then buying from peers. A flow that shrinks changes its other end, so this repeats until none does.
    """
    params, state, at, network, inputs = batch.params, batch.state, batch.at, batch.network, batch.inputs
    arcs, starts, flows, n = network.arcs, network.starts, at[links.FLOW_KWH], len(params)
    for env in live:
        sweeps, again, row = 0, True, batch.cursor[env, ROW]
        while again:
            sweeps, again = sweeps + 1, False
            for i in range(n):
                position, imported = at[POSITION_KWH] + i, at[IMPORTED_KWH] + i
                grid = state[env, position] - state[env, imported]
                side = 1.0 if grid > 0 else -1.0
                excess = side * grid - terms.term(
                    batch, env, i, terms.IMPORT_KWH if grid > 0 else terms.EXPORT_KWH
                )
                if excess <= DUST * (abs(state[env, position]) + abs(state[env, imported])):
                    continue
                pv, curtailed = inputs[row, at[demand.PV_KWH] + i], at[CURTAILED_KWH] + i
                planned = at[battery.PLANNED_KWH] + i
                room = state[env, curtailed] if grid > 0 else pv - state[env, curtailed]
                left = _give_up(state, env, curtailed, side, room, excess)
                left = _give_up(state, env, planned, side, side * state[env, planned], left)
                if grid < 0 and at[vehicles.GIVING_KWH]:
                    giving = at[vehicles.GIVING_KWH] + i
                    left = _give_up(state, env, giving, 1.0, state[env, giving], left)
                traded = 0.0  # sold if it is over the import limit, and otherwise bought
                for arc in range(starts[i], starts[i + 1]):
                    traded += max(-side * arcs[arc, SIGN] * state[env, flows + arcs[arc, LINK]], 0.0)
                left *= left > DUST * traded  # too small a cut would change no flow, and come back for ever
                cut = min(left, traded)
                if cut > 0:
                    again, left = True, left - cut
                    for arc in range(starts[i], starts[i + 1]):
                        kwh = arcs[arc, SIGN] * state[env, flows + arcs[arc, LINK]]
                        if kwh * side < 0:
                            state[env, flows + arcs[arc, LINK]] *= 1 - cut / traded
                            state[env, at[IMPORTED_KWH] + arcs[arc, PEER]] += kwh * cut / traded
                    state[env, imported] += side * cut
                size = pv + inputs[row, at[demand.DEMAND_KWH] + i] + params[i, battery.MAX_KWH] + traded
                if grid > 0 and params[i, vehicles.CHARGERS]:
                    charging = at[vehicles.PLANNED_KWH] + i
                    size += state[env, charging] * vehicles.SCALE_HOURS / batch.slot_hours
                    left = _give_up(state, env, charging, side, state[env, charging], left)
                state[env, at[LOST_KWH] + i] += left * (grid > 0)
                state[env, position] -= side * (excess - cut)
                records[env, PROJECTED] += excess - left > ROUNDING * size
            if again:
                if sweeps >= n:  # a cut can travel round a circle almost for ever
                    cancel_circles(network, state[env, flows : flows + len(network.ends)])
                links.recount(batch, env, records)


@borrowing
def settle(batch: Batch, live: range, records: Floats) -> None:
    """Bill each station for the grid, and for its trades at the mid-market price. Those sum to zero."""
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
