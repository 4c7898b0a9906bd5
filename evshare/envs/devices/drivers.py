"""Drivers who misjudge. The vehicles keep to the truth, and all that can be seen of them is what was stated:

time left   = max(stated departure − now, one slot), within the episode; 0 once it has gone
still needs = max(stated energy − taken so far, one slot at full power); 0 once it is full
"""

from typing import Any

from evshare.compiling import borrowing
from evshare.data import Scenario
from evshare.envs.batch import FIRST_SLOT, SLOT, Batch
from evshare.envs.devices import vehicles
from evshare.envs.devices.vehicles import CHARGERS, FIRST, FIRST_CHARGER, STATED_KWH, STATED_STOP
from evshare.envs.fields import Groups, parameters

FULL = 1e-9  # of a slot's energy: a need below this is rounding error

(MISJUDGES,) = parameters("misjudges")


def values(scenario: Scenario) -> dict[int, Any]:
    return {MISJUDGES: [bool(each.vehicles and each.vehicles.misjudges) for each in scenario.stations]}


def groups(system: Any, by_station: bool) -> Groups:
    names = ("charger with statements", "charger with a tally") * system.misjudges
    return dict.fromkeys(names, system.charger_stations)


@borrowing
def show(batch: Batch, live: range) -> None:
    params, state, stays, at = batch.params, batch.state, batch.stays, batch.at
    for env in live:
        begin = batch.cursor[env, FIRST_SLOT]
        now, end = begin + batch.cursor[env, SLOT], begin + batch.episode_slots
        for i in range(len(params)):
            first = int(params[i, FIRST_CHARGER])
            for charger in range(first, first + int(params[i, CHARGERS])):
                need, left = (
                    state[env, at[vehicles.TRUE_KWH] + charger],
                    state[env, at[vehicles.TRUE_SLOTS] + charger],
                )
                if left > 0 and params[i, MISJUDGES]:
                    stay = stays[int(state[env, at[vehicles.STAY] + charger])]
                    comes, goes = max(stay[FIRST], begin), min(stay[STATED_STOP], end)
                    stated = stay[STATED_KWH] * (max(goes - comes, 0) / (stay[STATED_STOP] - stay[FIRST]))
                    rate = vehicles.rate_of(batch, env, i, charger)
                    need = max(stated - state[env, at[vehicles.TAKEN_KWH] + charger], rate) * (
                        need > FULL * rate
                    )
                    left = max(goes - now, 1)
                state[env, at[vehicles.NEED_KWH] + charger], state[env, at[vehicles.SLOTS_LEFT] + charger] = (
                    need,
                    left,
                )
