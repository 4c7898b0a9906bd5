"""One slot of the system, for a batch of environments. Every interface steps through `step_batch`."""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.envs.codec import battery_request_kwh, write_state
from evshare.envs.routing import route
from evshare.envs.system import (
    ALPHA,
    BETA,
    CHARGE_KWH,
    DISCHARGE_KWH,
    ETA_CHARGE,
    ETA_DISCHARGE,
    MAX_KWH,
    MIN_KWH,
    WEAR,
    Network,
)

COMPONENTS = ("grid", "sharing", "battery", "shedding")

# A record is three totals, then a block of one value per station for each of STATION_FIELDS, then one
# block for each cost component, then a block of one value per link for each of LINK_FIELDS.
REWARD, MEAN_SHED_RATIO, PROJECTED, TOTALS = range(4)
STATION_FIELDS = (
    "requested_battery_kw",
    "requested_shed_ratio",
    "battery_kw",
    "shed_ratio",
    "grid_kw",
    "stored_kwh",
)
LINK_FIELDS = ("requested_flow_kw", "flow_kw")
_ASKED_BATTERY, _ASKED_SHED, _BATTERY, _SHED, _GRID, _STORED = range(6)
_GRID_COST, _SHARING_COST, _BATTERY_COST, _SHEDDING_COST, STATION_BLOCKS = range(6, 11)

# Observations and actions are float32, so a request may miss a bound by this share of the scale unnoticed.
ROUNDING = 1e-6


@compiled
def battery_room_kwh(params: Floats, i: int, stored_kwh: float) -> tuple[float, float]:
    """The most that station i can charge, and discharge, in one slot."""
    charge = (params[i, MAX_KWH] - stored_kwh) / params[i, ETA_CHARGE]
    discharge = (stored_kwh - params[i, MIN_KWH]) * params[i, ETA_DISCHARGE]
    return max(min(charge, params[i, CHARGE_KWH]), 0.0), max(min(discharge, params[i, DISCHARGE_KWH]), 0.0)


@compiled
def _all_finite(values: Floats) -> bool:
    finite = 0
    for k in range(len(values)):  # counting, with no early exit, vectorises
        finite += abs(values[k]) < np.inf
    return finite == len(values)


@compiled
def step_batch(
    params: Floats,
    ends: Ints,
    limit_kwh: Floats,
    starts: Ints,
    arcs: Ints,
    auto_sharing: bool,
    slot_hours: float,
    episode_slots: int,
    inputs: Floats,
    templates: Floats,
    cursor: Ints,
    state: Floats,
    actions: Floats,
    observations: Floats,
    records: Floats,
) -> int:
    """Advance each environment by a slot, and fill its observation and record.

    `cursor[env]` is (first row of its episode in `inputs` and `templates`, slot). A row of `inputs` is the
    buy price, the sell price, then PV, demand and flexible demand for each station. `state[env, i]` is
    (E, H, Σr). An environment at the end of its episode is left as it is, with a record of zeros.

    Returns how many environments have just ended; or −1 − env, with nothing changed, where the action
    of `env` is not finite. The network comes as four arrays, which numba unpacks faster than a tuple.
    """
    if not _all_finite(actions.ravel()):
        for env in range(len(actions)):
            if cursor[env, 1] < episode_slots and not _all_finite(actions[env]):
                return -1 - env

    # The masks change nothing, but prove to the compiler that no index is negative.
    n, links = len(params) & 0xFFFFFF, len(ends) & 0xFFFFFF
    per_hour = 1 / slot_hours
    asked_flows = TOTALS + STATION_BLOCKS * n
    position, imported, flow = np.empty(n), np.empty(n), np.empty(links)
    ended = 0
    for env in range(len(actions)):
        if cursor[env, 1] == episode_slots:
            records[env] = 0.0
            continue
        row = (cursor[env, 0] + cursor[env, 1]) & 0xFFFFFFFF
        buy, sell = inputs[row, 0], inputs[row, 1]
        projected, shed_sum, total = False, 0.0, 0.0
        for k in range(templates.shape[1]):
            observations[env, k] = templates[row + 1, k]

        for i in range(n):
            pv, demand, flexible = inputs[row, 2 + i], inputs[row, 2 + n + i], inputs[row, 2 + 2 * n + i]
            stored = state[env, i, 0]
            asked_kwh = battery_request_kwh(params, i, actions[env, i])
            most_charge, most_discharge = battery_room_kwh(params, i, stored)
            charge = min(max(asked_kwh, 0.0), most_charge)
            discharge = min(max(-asked_kwh, 0.0), most_discharge)
            asked_ratio = max(actions[env, n + i], 0.0)
            ratio = min(asked_ratio, 1.0) * (flexible > 0)
            shed = ratio * flexible
            projected |= abs(charge - discharge - asked_kwh) > ROUNDING * params[i, MAX_KWH]
            projected |= asked_ratio - ratio > ROUNDING

            stored += params[i, ETA_CHARGE] * charge - discharge / params[i, ETA_DISCHARGE]
            stored = min(max(stored, params[i, MIN_KWH]), params[i, MAX_KWH])  # rounding only
            state[env, i, 0] = stored
            state[env, i, 1] = max(state[env, i, 1] - params[i, BETA], 0.0) + ratio
            state[env, i, 2] += ratio
            write_state(params, episode_slots, state, observations, env, i)
            position[i], imported[i] = demand - shed + charge - discharge - pv, 0.0

            wear_cost, shed_cost = params[i, WEAR] * (charge + discharge), params[i, ALPHA] * shed * shed
            total += wear_cost + shed_cost
            shed_sum += ratio
            at = TOTALS + i
            records[env, at + _ASKED_BATTERY * n] = asked_kwh * per_hour
            records[env, at + _ASKED_SHED * n] = asked_ratio
            records[env, at + _BATTERY * n] = (charge - discharge) * per_hour
            records[env, at + _SHED * n] = ratio
            records[env, at + _STORED * n] = stored
            records[env, at + _BATTERY_COST * n] = wear_cost
            records[env, at + _SHEDDING_COST * n] = shed_cost

        if auto_sharing:
            route(Network(ends, limit_kwh, starts, arcs), position, flow)
        for link in range(links):
            asked_kwh = flow[link] if auto_sharing else actions[env, 2 * n + link] * limit_kwh[link]
            kwh = min(max(asked_kwh, -limit_kwh[link]), limit_kwh[link])
            projected |= abs(kwh - asked_kwh) > ROUNDING * limit_kwh[link]
            imported[ends[link, 0]] += kwh
            imported[ends[link, 1]] -= kwh
            records[env, asked_flows + link] = asked_kwh * per_hour
            records[env, asked_flows + links + link] = kwh * per_hour

        for i in range(n):
            grid = position[i] - imported[i]
            grid_cost = buy * max(grid, 0.0) - sell * max(-grid, 0.0)
            total += grid_cost  # the sharing payments sum to zero
            records[env, TOTALS + i + _GRID * n] = grid * per_hour
            records[env, TOTALS + i + _GRID_COST * n] = grid_cost
            records[env, TOTALS + i + _SHARING_COST * n] = (buy + sell) / 2 * imported[i]
        records[env, REWARD] = -total
        records[env, MEAN_SHED_RATIO] = shed_sum / n
        records[env, PROJECTED] = projected

        cursor[env, 1] += 1
        ended += cursor[env, 1] == episode_slots
    return ended


@compiled
def observe(
    params: Floats, episode_slots: int, templates: Floats, cursor: Ints, state: Floats, observations: Floats
) -> None:
    """Fill the observation of every environment as it stands."""
    for env in range(len(cursor)):
        for k in range(templates.shape[1]):
            observations[env, k] = templates[cursor[env, 0] + cursor[env, 1], k]
        for i in range(len(params)):
            write_state(params, episode_slots, state, observations, env, i)
