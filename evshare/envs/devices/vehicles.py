"""Vehicles at chargers: each takes 0 ≤ x ≤ min(rate, need), and what it lacks when it leaves is paid for.

Each station lists its occupied chargers in CONNECTED, so that empty ones cost no time. Where drivers misjudge,
the step works on TRUE_KWH and TRUE_SLOTS, and `drivers` fills the observed fields.
"""

from typing import Any

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing, compiled, inlined
from evshare.data import Scenario, Stays
from evshare.data.model.quantity import Cost, Record, Setpoint, State
from evshare.envs.batch import FIRST_SLOT, NEXT_STAY, SLOT, Batch
from evshare.envs.fields import POSITION_KWH, PROJECTED, REWARD, ROUNDING, Groups, declare, parameters

SCALE_HOURS = 4.0  # a time left, or a time needed at full power, is observed as h / (h + 4)
LAXITY_HOURS = (1.0, 2.0, 4.0)  # with one slot, these are the edges of the summary's classes
CLASSES = len(LAXITY_HOURS) + 2
STAY_COLUMNS = (*Stays._fields, *Stays._extra_fields)  # of `Batch.stays`
_STATION, _CHARGER, FIRST, _STOP, _KWH, STATED_STOP, STATED_KWH, _MAX_KW = range(len(STAY_COLUMNS))

# The two rates are kWh per slot. Chargers are numbered over the community, station by station.
FIRST_CHARGER, CHARGERS, RATE_KWH, GIVE_KWH, UNMET_PRICE = parameters(
    "first_charger", "chargers", "rate_kwh", "give_kwh", "unmet_price"
)


def _scale_slots(system: Any) -> float:
    return SCALE_HOURS / system.slot_hours


def need_scale_kwh(system: Any) -> Floats:
    return _scale_slots(system) * system.params[:, RATE_KWH]


def _class_scale_kwh(system: Any) -> Floats:
    """What all of a station's chargers give in an hour."""
    return system.params[:, RATE_KWH] / system.slot_hours * system.params[:, CHARGERS]


def _rate_scale_kw(system: Any) -> Floats:
    return system.params[:, RATE_KWH] / system.slot_hours


def class_scale_kw(system: Any) -> Floats:
    return _class_scale_kwh(system) / SCALE_HOURS


def _entry_kwh(system: Any, by_station: bool, column: int) -> Floats:
    rating_kwh = system.params[:, column]
    return rating_kwh * system.params[:, CHARGERS] if by_station else rating_kwh[system.charger_stations]


def _charging_kwh(system: Any, by_station: bool) -> Floats:
    return _entry_kwh(system, by_station, RATE_KWH)


def _discharging_kwh(system: Any, by_station: bool) -> Floats:
    return -_entry_kwh(system, by_station, GIVE_KWH)


ENTRY = declare(
    "vehicle_kw", Setpoint(high=_charging_kwh, low=_discharging_kwh, entry="charging", per="charging entry")
)
NEED_KWH = declare("need_kwh", State(per="charger", scale=need_scale_kwh, logarithmic=False))
SLOTS_LEFT = declare("slots_left", State(per="charger", scale=_scale_slots, logarithmic=False))
OWN_KW = declare("max_kw", State(per="charger with own rates", scale=_rate_scale_kw, logarithmic=False))
CLASS_KW = declare("drawable_kw", State(per="laxity class", scale=class_scale_kw, logarithmic=False))
CLASS_KWH = declare("needed_kwh", State(per="laxity class", scale=_class_scale_kwh, logarithmic=False))
CONNECTED, OFFERED_KWH = (declare(name, State(per="charger")) for name in ("connected", "offered_kwh"))
# What the station offers its vehicles, and what is left of that once the connection has had its say.
COUNT, ALL_OFFERED_KWH, PLANNED_KWH = (
    declare(name, State(per="station with vehicles")) for name in ("count", "all_offered_kwh", "vehicle_kwh")
)
# Of the devices that build on this one. STAY is a row of `Batch.stays`, and TAKEN_KWH is net of what was given.
TRUE_KWH, TRUE_SLOTS, STAY = (
    declare(name, State(per="charger with statements")) for name in ("true_kwh", "true_slots", "stay")
)
TAKEN_KWH, GIVING_KWH = (
    declare("taken_kwh", State(per="charger with a tally")),
    declare("giving_kwh", State(per="station with vehicle-to-grid")),
)
ASKED_KW, DONE_KW = (
    declare("requested_vehicle_kw", Record(per="charging entry")),
    declare("vehicle_kw", Record(per="charger")),
)
UNMET_KWH, UNMET_COST = (
    declare("unmet_kwh", Record(per="station with vehicles")),
    declare("unmet", Cost(per="station with vehicles")),
)


def values(scenario: Scenario) -> dict[int, Any]:
    def kwh(key: str) -> Floats:
        return (
            np.array([getattr(each.vehicles, key, 0.0) for each in scenario.stations]) * scenario.slot_hours
        )

    return {
        FIRST_CHARGER: np.cumsum(scenario.chargers) - scenario.chargers,
        CHARGERS: scenario.chargers,
        RATE_KWH: kwh("charger_kw"),
        GIVE_KWH: kwh("giving_kw"),
        UNMET_PRICE: scenario.unmet_costs,
    }


def groups(system: Any, by_station: bool) -> Groups:
    if not system.chargers:
        return {}
    everyone = np.arange(system.stations)
    found = {"station with vehicles": everyone, "charger": system.charger_stations}
    if system.has_own_rates:
        found["charger with own rates"] = system.charger_stations
    if by_station:
        return found | {"charging entry": everyone, "laxity class": np.repeat(everyone, CLASSES)}
    return found | {"charging entry": system.charger_stations}


def own_rates_kwh(ratings_kwh: Floats, max_kw: Floats, slot_hours: float) -> Floats:
    """A charger that is free shows no rate, and gets its rating, so that it can be divided by."""
    return np.where(max_kw > 0, np.minimum(max_kw * slot_hours, ratings_kwh), ratings_kwh)


@compiled
def laxity_slots(need_kwh: Any, slots_left: Any, rate_kwh: Any) -> Any:
    """The time left, less the time needed at full power."""
    return slots_left - need_kwh / rate_kwh


@inlined
def allocate(kwh: Floats, order: Any, total_kwh: float) -> float:
    """Serve the chargers of `order` in turn, by cutting each one's `kwh` to what is left. Returns their sum.

    With the chargers sorted by laxity, this is least laxity first.
    """
    given_kwh = 0.0
    for place in range(len(order)):
        charger = np.uint32(order[place])
        kwh[charger] = max(min(kwh[charger], total_kwh - given_kwh), 0.0)
        given_kwh += kwh[charger]
    return given_kwh


@borrowing
def truth(at: Ints) -> tuple[Any, Any]:
    """Where the state holds each vehicle's true need, and its true slots left."""
    return (at[TRUE_KWH], at[TRUE_SLOTS]) if at[TRUE_KWH] else (at[NEED_KWH], at[SLOTS_LEFT])


@borrowing
def rate_of(batch: Batch, env: int, i: int, charger: Any) -> float:
    """The most that the vehicle at a charger of station i takes in a slot."""
    own = batch.at[OWN_KW]
    return batch.state[env, own + charger] * batch.slot_hours if own else batch.params[i, RATE_KWH]


@borrowing
def arrive(batch: Batch, live: range) -> None:
    """Plug in the vehicles of the present slot. A stay is cut at the episode's edges, and its request with it."""
    stays, state, cursor, at = batch.stays, batch.state, batch.cursor, batch.at
    need, left = truth(at)
    for env in live:
        now, end = cursor[env, FIRST_SLOT] + cursor[env, SLOT], cursor[env, FIRST_SLOT] + batch.episode_slots
        k = cursor[env, NEXT_STAY]
        while k < len(stays) and stays[k, FIRST] <= now:
            slots = min(stays[k, _STOP], end) - now
            if slots > 0:
                i, charger = int(stays[k, _STATION]), int(stays[k, _CHARGER])
                state[env, need + charger] = stays[k, _KWH] * (slots / (stays[k, _STOP] - stays[k, FIRST]))
                state[env, left + charger] = slots
                for field, value in ((OWN_KW, stays[k, _MAX_KW]), (STAY, float(k)), (TAKEN_KWH, 0.0)):
                    if at[field]:
                        state[env, at[field] + charger] = value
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
    need, offered, own, done = truth(at)[0], at[OFFERED_KWH], at[OWN_KW], at[DONE_KW]
    for env in live:
        for i in range(len(params)):
            first, chargers = int(params[i, FIRST_CHARGER]), int(params[i, CHARGERS])
            rate = params[i, RATE_KWH]
            total, slack = 0.0, ROUNDING * SCALE_HOURS * rate * per_hour
            records[env, done + first : done + first + chargers] = 0.0
            if batch.by_station:
                asked = max(actions[env, at[ENTRY] + i], 0.0) * rate * chargers
                listed = at[CONNECTED] + first
                by_laxity = state[env, listed : listed + int(state[env, at[COUNT] + i])]
                for k in range(len(by_laxity)):
                    charger = np.uint32(by_laxity[k])
                    most = state[env, own + charger] * batch.slot_hours if own else rate
                    state[env, offered + charger] = min(state[env, need + charger], most)
                total = allocate(state[env, offered:], by_laxity, min(asked, rate * chargers))
                records[env, at[ASKED_KW] + i] = asked * per_hour
                records[env, PROJECTED] += asked - total > slack * chargers
            else:
                for each in range(first, first + chargers):
                    asked = max(actions[env, at[ENTRY] + each], 0.0) * rate
                    most = state[env, own + each] * batch.slot_hours if own else rate
                    state[env, offered + each] = kwh = min(state[env, need + each], most, asked)
                    total += kwh
                    records[env, at[ASKED_KW] + each] = asked * per_hour
                    records[env, PROJECTED] += asked - kwh > slack
            state[env, at[ALL_OFFERED_KWH] + i] = state[env, at[PLANNED_KWH] + i] = total
            state[env, at[POSITION_KWH] + i] += total


@borrowing
def settle(batch: Batch, live: range, records: Floats) -> None:
    """Charge the vehicles, with any cut shared pro rata, and let those go whose time is up."""
    params, state, at, per_hour = batch.params, batch.state, batch.at, 1 / batch.slot_hours
    (need, left), offered, done, taken, own = (
        truth(at),
        at[OFFERED_KWH],
        at[DONE_KW],
        at[TAKEN_KWH],
        at[OWN_KW],
    )
    for env in live:
        for i in range(len(params)):
            first, all_offered = int(params[i, FIRST_CHARGER]), state[env, at[ALL_OFFERED_KWH] + i]
            share, unmet = state[env, at[PLANNED_KWH] + i] / all_offered if all_offered else 0.0, 0.0
            staying = listed = at[CONNECTED] + first
            for k in range(listed, listed + int(state[env, at[COUNT] + i])):
                charger = np.uint32(state[env, k])
                kwh = share * state[env, offered + charger]
                records[env, done + charger] += kwh * per_hour
                if taken:
                    state[env, taken + charger] += kwh
                state[env, need + charger] -= kwh
                state[env, left + charger] -= 1
                if state[env, left + charger] > 0:
                    state[env, staying] = charger
                    staying += 1
                else:
                    unmet += state[env, need + charger]
                    state[env, need + charger] = 0.0
                    if own:
                        state[env, own + charger] = 0.0
            state[env, at[COUNT] + i] = staying - listed
            records[env, at[UNMET_KWH] + i], records[env, at[UNMET_COST] + i] = (
                unmet,
                params[i, UNMET_PRICE] * unmet,
            )
            records[env, REWARD] -= params[i, UNMET_PRICE] * unmet


@borrowing
def insert(
    state: Floats, env: int, listed: Any, laxities: Floats, count: int, laxity: float, charger: Any
) -> None:
    """Add a charger to the `count` that are in order of laxity from `listed` on. That changes little between slots."""
    place = count
    while place and laxities[place - 1] > laxity:
        laxities[place], state[env, listed + place] = laxities[place - 1], state[env, listed + place - 1]
        place -= 1
    laxities[place], state[env, listed + place] = laxity, charger


@compiled
def summarise(batch: Batch, live: range) -> None:
    """Sort each station's vehicles by laxity, and sum them up by class.

    Those that are full leave the order, unless they may discharge.
    """
    params, state, at, hours = batch.params, batch.state, batch.at, batch.slot_hours
    need, left, own, may_give = at[NEED_KWH], at[SLOTS_LEFT], at[OWN_KW], at[GIVING_KWH]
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
                if need_kwh <= 0 and not may_give:
                    state[env, left + charger] = state[env, truth(at)[1] + charger] = 0.0
                    continue
                rate = state[env, own + charger] * hours if own else rate
                laxity = laxity_slots(need_kwh, state[env, left + charger], rate)
                insert(state, env, listed, laxities, waiting, laxity, charger)
                waiting += 1
                group = 1
                for edge in LAXITY_HOURS:
                    group += laxity * hours >= edge
                group *= laxity >= 1
                state[env, kw + group] += min(need_kwh, rate) / hours
                state[env, kwh + group] += need_kwh
            state[env, at[COUNT] + i] = waiting
