"""A station's storage: E' = E + η_c c − g / η_d, within its range and its powers."""

from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing, compiled
from evshare.data import Scenario
from evshare.data.model.quantity import Record, Setpoint, State
from evshare.envs.batch import Batch
from evshare.envs.fields import (
    HEADER,
    PER_STATION,
    POSITION_KWH,
    PROJECTED,
    REWARD,
    ROUNDING,
    STORED,
    WEAR_COST,
    declare,
    parameters,
)

# Energies are kWh, and the two rates are kWh per slot.
MIN_KWH, MAX_KWH, INITIAL_KWH, CHARGE_KWH, DISCHARGE_KWH, ETA_CHARGE, ETA_DISCHARGE, WEAR = parameters(
    "min_kwh", "max_kwh", "initial_kwh", "charge_kwh", "discharge_kwh", "eta_charge", "eta_discharge", "wear"
)


def _charge_kwh(system: Any, by_station: bool) -> Floats:
    return system.params[:, CHARGE_KWH]


def _discharge_kwh(system: Any, by_station: bool) -> Floats:
    return -system.params[:, DISCHARGE_KWH]


ENTRY = declare("battery_kw", Setpoint(high=_charge_kwh, low=_discharge_kwh))
STORED_KWH = declare("stored_kwh", State())
PLANNED_KWH = declare("battery_kwh", State())  # positive charges
ASKED_KW, DONE_KW, AFTER_KWH = (
    declare(name, Record()) for name in ("requested_battery_kw", "battery_kw", "stored_kwh")
)


def values(scenario: Scenario) -> dict[int, Any]:
    def of(key: str, absent: float = 0.0) -> Floats:
        return np.array([getattr(each.battery, key, absent) for each in scenario.stations])

    return {
        MIN_KWH: of("min_kwh"),
        MAX_KWH: of("max_kwh"),
        INITIAL_KWH: of("initial_kwh"),
        CHARGE_KWH: of("charge_kw") * scenario.slot_hours,
        DISCHARGE_KWH: of("discharge_kw") * scenario.slot_hours,
        ETA_CHARGE: of("charge_efficiency", 1.0),
        ETA_DISCHARGE: of("discharge_efficiency", 1.0),
        WEAR: of("wear_cost"),
    }


@compiled
def battery_request_kwh(params: Floats, i: int, entry: float) -> float:
    # No branch: exploring agents' signs are unpredictable, which slowed a batch by a third.
    return max(entry, 0.0) * params[i, CHARGE_KWH] + min(entry, 0.0) * params[i, DISCHARGE_KWH]


@compiled
def battery_room_kwh(params: Floats, i: int, stored_kwh: float) -> tuple[float, float]:
    """The most that station i can charge, and discharge, in one slot."""
    charge = (params[i, MAX_KWH] - stored_kwh) / params[i, ETA_CHARGE]
    discharge = (stored_kwh - params[i, MIN_KWH]) * params[i, ETA_DISCHARGE]
    return max(min(charge, params[i, CHARGE_KWH]), 0.0), max(min(discharge, params[i, DISCHARGE_KWH]), 0.0)


@compiled
def stored_entry(params: Floats, i: int, stored_kwh: float) -> float:
    span_kwh = params[i, MAX_KWH] - params[i, MIN_KWH]
    return (stored_kwh - params[i, MIN_KWH]) / span_kwh if span_kwh else 0.0


@borrowing
def request(batch: Batch, live: range, records: Floats) -> None:
    params, state, actions = batch.params, batch.state, batch.actions
    at, per_hour = batch.at, 1 / batch.slot_hours
    for i in range(len(params)):
        entry, stored, planned = at[ENTRY] + i, at[STORED_KWH] + i, at[PLANNED_KWH] + i
        position, asked = at[POSITION_KWH] + i, at[ASKED_KW] + i
        for env in live:
            asked_kwh = battery_request_kwh(params, i, actions[env, entry])
            most_charge, most_discharge = battery_room_kwh(params, i, state[env, stored])
            state[env, planned] = kwh = min(max(asked_kwh, -most_discharge), most_charge)
            state[env, position] += kwh
            records[env, asked] = asked_kwh * per_hour
            records[env, PROJECTED] += abs(kwh - asked_kwh) > ROUNDING * params[i, MAX_KWH]


@borrowing
def settle(batch: Batch, live: range, records: Floats) -> None:
    params, state, at, per_hour = batch.params, batch.state, batch.at, 1 / batch.slot_hours
    for i in range(len(params)):
        stored, planned = at[STORED_KWH] + i, at[PLANNED_KWH] + i
        done, after, cost = at[DONE_KW] + i, at[AFTER_KWH] + i, at[WEAR_COST] + i
        eta_c, eta_d, wear = params[i, ETA_CHARGE], params[i, ETA_DISCHARGE], params[i, WEAR]
        least_kwh, most_kwh = params[i, MIN_KWH], params[i, MAX_KWH]
        for env in live:
            charge, discharge = max(state[env, planned], 0.0), max(-state[env, planned], 0.0)
            kwh = state[env, stored] + (eta_c * charge - discharge / eta_d)
            records[env, after] = state[env, stored] = min(max(kwh, least_kwh), most_kwh)  # rounding only
            records[env, done] = (charge - discharge) * per_hour
            records[env, cost] = wear * (charge + discharge)
            records[env, REWARD] -= wear * (charge + discharge)


@borrowing
def observe(batch: Batch, live: range, observations: Floats) -> None:
    params, state = batch.params, batch.state
    for i in range(len(params)):
        stored, entry = batch.at[STORED_KWH] + i, HEADER + PER_STATION * i + STORED
        for env in live:
            observations[env, entry] = stored_entry(params, i, state[env, stored])
