"""Demand as a power profile, of which a share r of the flexible part is shed: H' = max(H − β, 0) + r."""

from typing import Any

from evshare.arrays import Floats
from evshare.compiling import borrowing, compiled
from evshare.data import Scenario
from evshare.data.model.quantity import Input, Record, Setpoint, State
from evshare.envs.batch import ROW, Batch
from evshare.envs.fields import (
    BUDGET,
    HEADER,
    MEAN_SHED_RATIO,
    PER_STATION,
    POSITION_KWH,
    PROJECTED,
    QUEUE,
    REWARD,
    ROUNDING,
    SHEDDING_COST,
    declare,
    parameters,
)

QUEUE_SCALE = 25.0

ALPHA, BETA = parameters("alpha", "beta")
PV_KWH, DEMAND_KWH, FLEXIBLE_KWH = (
    declare(name, Input()) for name in ("pv_kwh", "demand_kwh", "flexible_kwh")
)
ENTRY = declare("shed_ratio", Setpoint(high=1.0, rounds_down=True))
H, RATIO_SUM = (declare(name, State()) for name in ("queue", "summed_shed_ratio"))
ASKED_RATIO, RATIO = (declare(name, Record()) for name in ("requested_shed_ratio", "shed_ratio"))


def values(scenario: Scenario) -> dict[int, Any]:
    return {
        ALPHA: [station.shed_cost / scenario.slot_hours for station in scenario.stations],
        BETA: [station.shed_limit for station in scenario.stations],
    }


@borrowing
def step(batch: Batch, live: range, records: Floats) -> None:
    """Shed, and open each station's position with what is left of its demand, less its PV."""
    params, state, inputs = batch.params, batch.state, batch.inputs
    cursor, actions, at = batch.cursor, batch.actions, batch.at
    share = 1 / len(params)
    for i in range(len(params)):
        pv, demand, flexible = at[PV_KWH] + i, at[DEMAND_KWH] + i, at[FLEXIBLE_KWH] + i
        entry, queue, summed, position = at[ENTRY] + i, at[H] + i, at[RATIO_SUM] + i, at[POSITION_KWH] + i
        asked, done, cost = at[ASKED_RATIO] + i, at[RATIO] + i, at[SHEDDING_COST] + i
        alpha, beta = params[i, ALPHA], params[i, BETA]
        for env in live:
            row, asked_ratio = cursor[env, ROW], max(actions[env, entry], 0.0)
            ratio = min(asked_ratio, 1.0) * (inputs[row, flexible] > 0)
            shed = ratio * inputs[row, flexible]
            state[env, position] = inputs[row, demand] - shed - inputs[row, pv]
            state[env, queue] = max(state[env, queue] - beta, 0.0) + ratio
            state[env, summed] += ratio
            records[env, asked], records[env, done], records[env, cost] = (
                asked_ratio,
                ratio,
                alpha * shed * shed,
            )
            records[env, REWARD] -= alpha * shed * shed
            records[env, MEAN_SHED_RATIO] += ratio * share
            records[env, PROJECTED] += asked_ratio - ratio > ROUNDING


@compiled
def queue_entry(queue: float) -> float:
    return queue / (queue + QUEUE_SCALE)


@borrowing
def observe(batch: Batch, live: range, observations: Floats) -> None:
    state, slots = batch.state, batch.episode_slots
    for i in range(len(batch.params)):
        queue, summed, beta = batch.at[H] + i, batch.at[RATIO_SUM] + i, batch.params[i, BETA]
        own = HEADER + PER_STATION * i
        for env in live:
            observations[env, own + QUEUE] = queue_entry(state[env, queue])
            observations[env, own + BUDGET] = beta - state[env, summed] / slots
