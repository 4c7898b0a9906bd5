"""Vehicles at chargers: each takes 0 ≤ x ≤ min(rate, need), and what it lacks when it leaves is paid for.

Each station lists its occupied chargers in CONNECTED, so that empty ones cost no time.
"""

from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing, compiled
from evshare.data import Scenario
from evshare.envs.batch import FIRST_SLOT, NEXT_STAY, SLOT, Batch
from evshare.envs.fields import (
    ACTION,
    COSTS,
    POSITION_KWH,
    PROJECTED,
    RECORD,
    REWARD,
    ROUNDING,
    STATE,
    Groups,
    parameters,
)

SCALE_HOURS = 4.0  # a time left, or a time needed at full power, is observed as h / (h + 4)
LAXITY_HOURS = (1.0, 2.0, 4.0)  # with one slot, these are the edges of the summary's classes
CLASSES = len(LAXITY_HOURS) + 2
_STATION, _CHARGER, _FIRST, _STOP, _KWH = range(5)  # columns of `Batch.stays`

# The rate is kWh per slot. Chargers are numbered over the community, station by station.
FIRST_CHARGER, CHARGERS, RATE_KWH, UNMET_PRICE = parameters(
    "first_charger", "chargers", "rate_kwh", "unmet_price"
)


def _scale_slots(system: Any) -> float:
    return SCALE_HOURS / system.slot_hours


def _need_scale_kwh(system: Any) -> Floats:
    return _scale_slots(system) * system.params[:, RATE_KWH]


def _class_scale_kwh(system: Any) -> Floats:
    """What all of a station's chargers give in an hour."""
    return system.params[:, RATE_KWH] / system.slot_hours * system.params[:, CHARGERS]


def _class_scale_kw(system: Any) -> Floats:
    return _class_scale_kwh(system) / SCALE_HOURS


ENTRY = ACTION.add("charging", "charging entry")
NEED_KWH = STATE.add("need_kwh", "charger", _need_scale_kwh)
SLOTS_LEFT = STATE.add("slots_left", "charger", _scale_slots)
CLASS_KW = STATE.add("drawable_kw", "laxity class", _class_scale_kw)
CLASS_KWH = STATE.add("needed_kwh", "laxity class", _class_scale_kwh)
CONNECTED, OFFERED_KWH = (STATE.add(name, "charger") for name in ("connected", "offered_kwh"))
# What the station offers its vehicles, and what is left of that once the connection has had its say.
COUNT, ALL_OFFERED_KWH, PLANNED_KWH = (
    STATE.add(name, "station with vehicles") for name in ("count", "all_offered_kwh", "vehicle_kwh")
)
ASKED_KW, DONE_KW = RECORD.add("requested_vehicle_kw", "charging entry"), RECORD.add("vehicle_kw", "charger")
UNMET_KWH, UNMET_COST = (
    RECORD.add("unmet_kwh", "station with vehicles"),
    COSTS.add("unmet", "station with vehicles"),
)


def values(scenario: Scenario) -> Floats:
    chargers = np.array(scenario.chargers)
    rates_kwh = [
        each.vehicles.charger_kw * scenario.slot_hours if each.vehicles else 0 for each in scenario.stations
    ]
    return np.column_stack([np.cumsum(chargers) - chargers, chargers, rates_kwh, scenario.unmet_costs])


def groups(system: Any, by_station: bool) -> Groups:
    if not system.chargers:
        return {}
    everyone = np.arange(system.stations)
    found = {"station with vehicles": everyone, "charger": system.charger_stations}
    if by_station:
        return found | {"charging entry": everyone, "laxity class": np.repeat(everyone, CLASSES)}
    return found | {"charging entry": system.charger_stations}


@compiled
def laxity_slots(need_kwh: Any, slots_left: Any, rate_kwh: Any) -> Any:
    """The time left, less the time needed at full power."""
    return slots_left - need_kwh / rate_kwh


@borrowing
def arrive(batch: Batch, live: range) -> None:
    """Plug in the vehicles of the present slot. A stay is cut at the episode's edges, and its request with it."""
    stays, state, cursor, at = batch.stays, batch.state, batch.cursor, batch.at
    for env in live:
        now, end = cursor[env, FIRST_SLOT] + cursor[env, SLOT], cursor[env, FIRST_SLOT] + batch.episode_slots
        k = cursor[env, NEXT_STAY]
        while k < len(stays) and stays[k, _FIRST] <= now:
            slots = min(stays[k, _STOP], end) - now
            if slots > 0:
                i, charger = int(stays[k, _STATION]), int(stays[k, _CHARGER])
                state[env, at[NEED_KWH] + charger] = stays[k, _KWH] * (
                    slots / (stays[k, _STOP] - stays[k, _FIRST])
                )
                state[env, at[SLOTS_LEFT] + charger] = slots
                state[
                    env, at[CONNECTED] + int(batch.params[i, FIRST_CHARGER] + state[env, at[COUNT] + i])
                ] = charger
                state[env, at[COUNT] + i] += 1
            k += 1
        cursor[env, NEXT_STAY] = k


@borrowing
def request(batch: Batch, live: range, records: Floats) -> None:
    """Each charger offers what its entry asks; or a station's one entry is shared out by least laxity."""
    params, state, actions = batch.params, batch.state, batch.actions
    at, per_hour = batch.at, 1 / batch.slot_hours
    need, offered = at[NEED_KWH], at[OFFERED_KWH]
    for env in live:
        for i in range(len(params)):
            first, chargers = int(params[i, FIRST_CHARGER]), int(params[i, CHARGERS])
            rate = params[i, RATE_KWH]
            total, slack = 0.0, ROUNDING * SCALE_HOURS * rate * per_hour
            if batch.by_station:
                asked = max(actions[env, at[ENTRY] + i], 0.0) * rate * chargers
                allowed = min(asked, rate * chargers)
                for k in range(at[CONNECTED] + first, at[CONNECTED] + first + int(state[env, at[COUNT] + i])):
                    charger = np.uint32(state[env, k])
                    state[env, offered + charger] = kwh = max(
                        min(state[env, need + charger], rate, allowed - total), 0.0
                    )
                    total += kwh
                records[env, at[ASKED_KW] + i] = asked * per_hour
                records[env, PROJECTED] += asked - total > slack * chargers
            else:
                for each in range(first, first + chargers):
                    asked = max(actions[env, at[ENTRY] + each], 0.0) * rate
                    state[env, offered + each] = kwh = min(state[env, need + each], rate, asked)
                    total += kwh
                    records[env, at[ASKED_KW] + each] = asked * per_hour
                    records[env, PROJECTED] += asked - kwh > slack
            state[env, at[ALL_OFFERED_KWH] + i] = state[env, at[PLANNED_KWH] + i] = total
            state[env, at[POSITION_KWH] + i] += total


@borrowing
def settle(batch: Batch, live: range, records: Floats) -> None:
    """Charge the vehicles, with any cut shared pro rata, and let those go whose time is up."""
    params, state, at, per_hour = batch.params, batch.state, batch.at, 1 / batch.slot_hours
    need, left, offered, done = at[NEED_KWH], at[SLOTS_LEFT], at[OFFERED_KWH], at[DONE_KW]
    for env in live:
        for i in range(len(params)):
            first, all_offered = int(params[i, FIRST_CHARGER]), state[env, at[ALL_OFFERED_KWH] + i]
            records[env, done + first : done + first + int(params[i, CHARGERS])] = 0.0
            share, unmet = state[env, at[PLANNED_KWH] + i] / all_offered if all_offered else 0.0, 0.0
            staying = listed = at[CONNECTED] + first
            for k in range(listed, listed + int(state[env, at[COUNT] + i])):
                charger = np.uint32(state[env, k])
                kwh = share * state[env, offered + charger]
                records[env, done + charger] = kwh * per_hour
                state[env, need + charger] -= kwh
                state[env, left + charger] -= 1
                if state[env, left + charger] > 0:
                    state[env, staying] = charger
                    staying += 1
                else:
                    unmet += state[env, need + charger]
                    state[env, need + charger] = 0.0
            state[env, at[COUNT] + i] = staying - listed
            records[env, at[UNMET_KWH] + i], records[env, at[UNMET_COST] + i] = (
                unmet,
                params[i, UNMET_PRICE] * unmet,
            )
            records[env, REWARD] -= params[i, UNMET_PRICE] * unmet


@compiled
def summarise(batch: Batch, live: range) -> None:
    """Sort each station's vehicles by laxity, and sum them up by class. Those that are full leave the order."""
    params, state, at, hours = batch.params, batch.state, batch.at, batch.slot_hours
    need, left = at[NEED_KWH], at[SLOTS_LEFT]
    laxities = np.empty(int(params[:, CHARGERS].max()))
    for env in live:
        for i in range(len(params)):
            listed, rate = at[CONNECTED] + int(params[i, FIRST_CHARGER]), params[i, RATE_KWH]
            kw, kwh = at[CLASS_KW] + CLASSES * i, at[CLASS_KWH] + CLASSES * i
            for group in range(CLASSES):
                state[env, kw + group] = state[env, kwh + group] = 0.0
            waiting = 0
            for k in range(listed, listed + int(state[env, at[COUNT] + i])):
                charger = np.uint32(state[env, k])
                need_kwh = state[env, need + charger]
                if need_kwh <= 0:
                    state[env, left + charger] = 0.0
                    continue
                laxity, place = laxity_slots(need_kwh, state[env, left + charger], rate), waiting
                while place and laxities[place - 1] > laxity:  # the order changes little from slot to slot
                    laxities[place], state[env, listed + place] = (
                        laxities[place - 1],
                        state[env, listed + place - 1],
                    )
                    place -= 1
                laxities[place], state[env, listed + place] = laxity, charger
                waiting += 1
                group = 1
                for edge in LAXITY_HOURS:
                    group += laxity * hours >= edge
                group *= laxity >= 1
                state[env, kw + group] += min(need_kwh, rate) / hours
                state[env, kwh + group] += need_kwh
            state[env, at[COUNT] + i] = waiting
