"""The convex program over a run of slots that MPC and the offline optimum both solve."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.baselines.solver import Model
from evshare.data import limits
from evshare.data.scenario import Window
from evshare.envs.devices.battery import (
    CHARGE_KWH,
    DISCHARGE_KWH,
    ETA_CHARGE,
    ETA_DISCHARGE,
    MAX_KWH,
    MIN_KWH,
    WEAR,
)
from evshare.envs.devices.demand import ALPHA
from evshare.envs.fields import DEMAND, FLEXIBLE, PV, STORED
from evshare.envs.network import Network
from evshare.envs.quantities import Reading
from evshare.envs.routing import route
from evshare.envs.system import System
from evshare.errors import EvshareError
from evshare.policies import Decision


class Plan(NamedTuple):
    """An optimum. Arrays are [slot, station]."""

    objective: float
    stored_kwh: Floats  # after each slot
    shed_ratio: Floats


class Program:
    """Minimises cost, less the value of the energy gained, over up to `slots` slots."""

    def __init__(self, system: System, slots: int, quick: bool = False) -> None:
        limits.check_limit(
            "(stations + links) × slots in one convex program",
            (system.stations + system.links) * slots,
            limits.PROGRAM_VALUES,
            "Leave out offline, shorten the horizon of mpc, or use fewer links.",
        )
        self.system, self.slots, self._quick = system, slots, quick

    def solve(
        self, window: Window, start_kwh: Floats, most_ratio: Floats, budget: Floats, end_value: float
    ) -> Plan:
        """The best plan in which r ≤ `most_ratio` in each slot and Σr ≤ `budget`, at each station."""
        params, flexible = self.system.params.T, window.flexible_kwh
        most_kwh = window.demand_kwh + window.pv_kwh + params[CHARGE_KWH] + params[DISCHARGE_KWH]
        model = Model(float(most_kwh.mean()) / 10 or 1.0, float(np.mean(window.buy - window.sell)))
        balance = model.rows(window.demand_kwh - window.pv_kwh)  # what is supplied, less what is taken
        stored = _battery(model, balance, params, start_kwh, end_value)
        shed = _shedding(model, balance, params, flexible, most_ratio, budget)
        _trade(model, balance, self.system.network, window, most_kwh)
        objective, values = model.solve(self._quick)
        ratio = np.divide(values[shed], flexible, out=np.zeros(flexible.shape), where=flexible > 0)
        ratio = np.minimum(ratio, most_ratio)
        ratio *= np.minimum(budget / np.maximum(ratio.sum(axis=0), 1e-300), 1)  # the solver's tolerance
        return Plan(objective + end_value * start_kwh.sum(), values[stored], ratio)


def _battery(model: Model, balance: Ints, params: Floats, start_kwh: Floats, end_value: float) -> Ints:
    nothing, slot = np.zeros(balance.shape), np.arange(len(balance))[:, None]
    charge, discharge = (
        model.variables(nothing, params[most], params[WEAR]) for most in (CHARGE_KWH, DISCHARGE_KWH)
    )
    stored = model.variables(params[MIN_KWH], params[MAX_KWH], -end_value * (slot == slot[-1]))
    kept = model.rows(np.clip(start_kwh, params[MIN_KWH], params[MAX_KWH]) * (slot == 0))
    model.add(kept, stored)
    model.add(kept[1:], stored[:-1], -1)
    model.add(kept, charge, -params[ETA_CHARGE])
    model.add(kept, discharge, 1 / params[ETA_DISCHARGE])
    model.add(balance, charge, -1)
    model.add(balance, discharge)
    return stored


def _shedding(
    model: Model, balance: Ints, params: Floats, flexible_kwh: Floats, most_ratio: Floats, budget: Floats
) -> Ints:
    shed = model.variables(0, most_ratio * flexible_kwh * (budget > 0), square=params[ALPHA])
    ratio_per_kwh = np.divide(1, flexible_kwh, out=np.zeros(shed.shape), where=flexible_kwh > 0)
    model.add(model.rows(budget, equal=False), shed, ratio_per_kwh)
    model.add(balance, shed)
    return shed


def _trade(model: Model, balance: Ints, network: Network, window: Window, most_kwh: Floats) -> None:
    # No optimum moves more than the whole community can, so a vast limit need not reach the solver.
    most_kwh = 2 * most_kwh.sum(axis=1, keepdims=True) + np.zeros(balance.shape)
    model.add(balance, model.variables(0, most_kwh, window.buy[:, None]))
    model.add(balance, model.variables(0, most_kwh, -window.sell[:, None]), -1)
    limit_kwh = np.minimum(network.limit_kwh, most_kwh[:, :1])
    flow = model.variables(-limit_kwh, limit_kwh)
    model.add(balance[:, network.ends[:, 0]], flow)
    model.add(balance[:, network.ends[:, 1]], flow, -1)


def follow(system: System, reading: Reading, stored_kwh: Floats, shed_ratio: Floats) -> Decision:
    """The decision that takes the batteries to `stored_kwh`, with the best flows for it.

    A program may charge and discharge at once at very low prices, and its flows may resell or run in
    circles. Steering by stored energy and routing afresh removes both.
    """
    params, seen = system.params, reading.stations
    gain = stored_kwh - seen[:, STORED]
    battery_kwh = np.where(gain > 0, gain / params[:, ETA_CHARGE], gain * params[:, ETA_DISCHARGE])
    battery_kwh = np.clip(battery_kwh, -params[:, DISCHARGE_KWH], params[:, CHARGE_KWH])
    shed_ratio = np.where(seen[:, FLEXIBLE] > 0, shed_ratio, 0.0)
    flow_kwh = np.empty(system.links)
    route(
        system.network, seen[:, DEMAND] - seen[:, PV] - shed_ratio * seen[:, FLEXIBLE] + battery_kwh, flow_kwh
    )
    return Decision(battery_kwh, shed_ratio, flow_kwh)


def check_on_course(future: Window, reading: Reading) -> None:
    """Refuse an observation that is not from the episode whose future the policy holds."""
    if reading.slot >= len(future.buy):
        raise EvshareError("The episode is over. Reset the environment before asking for another action.")
    known = np.append(future.demand_kwh[reading.slot], future.buy[reading.slot])
    if not np.allclose(np.append(reading.stations[:, DEMAND], reading.buy), known, rtol=1e-4, atol=1e-30):
        raise EvshareError(
            "This observation is not from the environment that the policy was made for, so its plan does "
            "not apply. Call make_policy with the environment that you step."
        )
