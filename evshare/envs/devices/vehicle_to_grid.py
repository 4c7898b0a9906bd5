"""Vehicle-to-grid: a vehicle may give y in place of taking x, and need' = need + y / round trip.

It gives at most its rating, and goes at most `lend_kwh` below its charge on arrival.
"""

from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing
from evshare.data import Scenario
from evshare.data.model.quantity import Cost, State
from evshare.envs.batch import Batch
from evshare.envs.devices import vehicles
from evshare.envs.devices.vehicles import (
    CHARGERS,
    CONNECTED,
    COUNT,
    FIRST_CHARGER,
    GIVE_KWH,
    GIVING_KWH,
    TAKEN_KWH,
)
from evshare.envs.fields import POSITION_KWH, PROJECTED, REWARD, ROUNDING, Groups, declare, parameters

LEND_KWH, ROUND_TRIP, GIVE_WEAR = parameters("lend_kwh", "round_trip", "give_wear")
LENDABLE_KWH = declare(
    "lendable_kwh",
    State(per="charger with vehicle-to-grid", scale=vehicles.need_scale_kwh, logarithmic=False),
)
LENDABLE_KW = declare(
    "lendable_kw",
    State(per="station summing up vehicle-to-grid", scale=vehicles.class_scale_kw, logarithmic=False),
)
OFFERED_KWH = declare("offered_to_give_kwh", State(per="charger with vehicle-to-grid"))
ALL_OFFERED_KWH = declare("all_offered_to_give_kwh", State(per="station with vehicle-to-grid"))
WEAR_COST = declare("vehicle_wear", Cost(per="station with vehicle-to-grid"))


def values(scenario: Scenario) -> dict[int, Any]:
    def of(key: str, absent: float) -> list[float]:
        every = (station.vehicles for station in scenario.stations)
        return [getattr(own, key) if own and own.discharge_kw else absent for own in every]

    return {LEND_KWH: of("lend_kwh", 0), ROUND_TRIP: of("round_trip", 1), GIVE_WEAR: of("wear_cost", 0)}


def groups(system: Any, by_station: bool) -> Groups:
    if not system.lends:
        return {}
    stations = ["station with vehicle-to-grid"] + ["station summing up vehicle-to-grid"] * by_station
    chargers = dict.fromkeys(
        ("charger with vehicle-to-grid", "charger with a tally"), system.charger_stations
    )
    return chargers | dict.fromkeys(stations, np.arange(system.stations))


@borrowing
def show(batch: Batch, live: range) -> None:
    """What each vehicle can still give: (lend_kwh + what it has gained) × round trip."""
    params, state, at = batch.params, batch.state, batch.at
    for env in live:
        for i in range(len(params)):
            first, total = int(params[i, FIRST_CHARGER]), 0.0
            for charger in range(first, first + int(params[i, CHARGERS])):
                kwh = (
                    max(params[i, LEND_KWH] + state[env, at[TAKEN_KWH] + charger], 0.0)
                    * params[i, ROUND_TRIP]
                )
                may_give = state[env, at[vehicles.SLOTS_LEFT] + charger] > 0 and params[i, GIVE_KWH] > 0
                state[env, at[LENDABLE_KWH] + charger] = kwh * may_give
                total += min(kwh * may_give, params[i, GIVE_KWH])
            if batch.by_station:
                state[env, at[LENDABLE_KW] + i] = total / batch.slot_hours


@borrowing
def request(batch: Batch, live: range, records: Floats) -> None:
    """A negative entry asks for a share of the rating. A station's is taken from those with most laxity first."""
    params, state, actions, at = batch.params, batch.state, batch.actions, batch.at
    lendable, offered, per_hour = at[LENDABLE_KWH], at[OFFERED_KWH], 1 / batch.slot_hours
    for env in live:
        for i in range(len(params)):
            first, chargers, rating = (
                int(params[i, FIRST_CHARGER]),
                int(params[i, CHARGERS]),
                params[i, GIVE_KWH],
            )
            total, slack = 0.0, ROUNDING * vehicles.SCALE_HOURS * params[i, vehicles.RATE_KWH] * per_hour
            if batch.by_station:
                asked = max(-actions[env, at[vehicles.ENTRY] + i], 0.0) * rating * chargers
                for each in range(first, first + chargers):
                    state[env, offered + each] = min(state[env, lendable + each], rating)
                listed = at[CONNECTED] + first
                by_laxity = state[env, listed : listed + int(state[env, at[COUNT] + i])]
                total = vehicles.allocate(state[env, offered:], by_laxity[::-1], asked)
                records[env, at[vehicles.ASKED_KW] + i] -= asked * per_hour
                records[env, PROJECTED] += asked - total > slack * chargers
            else:
                for each in range(first, first + chargers):
                    asked = max(-actions[env, at[vehicles.ENTRY] + each], 0.0) * rating
                    state[env, offered + each] = kwh = min(state[env, lendable + each], rating, asked)
                    total += kwh
                    records[env, at[vehicles.ASKED_KW] + each] -= asked * per_hour
                    records[env, PROJECTED] += asked - kwh > slack
            state[env, at[ALL_OFFERED_KWH] + i] = state[env, at[GIVING_KWH] + i] = total
            state[env, at[POSITION_KWH] + i] -= total


@borrowing
def settle(batch: Batch, live: range, records: Floats) -> None:
    """Discharge the vehicles, with any cut shared pro rata. It comes before any of them leaves."""
    params, state, at = batch.params, batch.state, batch.at
    need = vehicles.truth(at)[0]
    for env in live:
        for i in range(len(params)):
            given, listed = state[env, at[GIVING_KWH] + i], at[CONNECTED] + int(params[i, FIRST_CHARGER])
            records[env, at[WEAR_COST] + i] = params[i, GIVE_WEAR] * given
            records[env, REWARD] -= params[i, GIVE_WEAR] * given
            for k in range(listed, listed + int(state[env, at[COUNT] + i]) * (given > 0)):
                charger = np.uint32(state[env, k])
                kwh = state[env, at[OFFERED_KWH] + charger] * (given / state[env, at[ALL_OFFERED_KWH] + i])
                records[env, at[vehicles.DONE_KW] + charger] -= kwh / batch.slot_hours
                state[env, need + charger] += kwh / params[i, ROUND_TRIP]
                state[env, at[TAKEN_KWH] + charger] -= kwh / params[i, ROUND_TRIP]
