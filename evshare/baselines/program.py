"""The convex program over a run of slots that MPC and the offline optimum both solve.

Each device adds its variables to `balance`: at each station and slot, what is supplied less what is taken
equals demand less PV.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evshare.aliases import released_names
from evshare.arrays import Flags, Floats, Ints
from evshare.baselines.solver import Model, Solution
from evshare.data import limits
from evshare.data.scenario import Window
from evshare.data.vehicles import Stays
from evshare.envs.devices.battery import (
    CHARGE_KWH,
    DISCHARGE_KWH,
    ETA_CHARGE,
    ETA_DISCHARGE,
    MAX_KWH,
    MIN_KWH,
    WEAR,
)
from evshare.envs.devices.connection import CURTAILS, EXPORT_KWH, IMPORT_KWH, LOST_PRICE
from evshare.envs.devices.demand import ALPHA
from evshare.envs.devices.vehicles import CHARGERS, RATE_KWH, UNMET_PRICE
from evshare.envs.network import Network
from evshare.envs.system import System

__getattr__ = released_names(__name__)


class Charges(NamedTuple):
    """The demand charges that a run of slots faces."""

    counts: Flags  # [slot, charge]
    prices: Floats  # per kW, for each charge
    paid_kw: Floats  # [station, charge]: peaks up to here cost nothing more


class Plan(NamedTuple):
    """An optimum. Arrays are [slot, station], unless they say otherwise."""

    objective: float
    stored_kwh: Floats  # after each slot
    shed_ratio: Floats
    vehicle_kwh: Floats  # [slot, charger]
    peak_kw: Floats  # [station, charge]


class Program:
    """Minimises cost, less the value of the energy gained, over up to `slots` slots.

    `links` adds what joins the stations, in place of a flow for each link, and `solver` solves the model.
    A caller that gives either answers for the program's size.
    """

    def __init__(
        self,
        system: System,
        slots: int,
        quick: bool = False,
        links: Callable[[Model, Ints, Network, Floats], object] | None = None,
        solver: Callable[[Model], Solution] | None = None,
    ) -> None:
        if links is None and solver is None:
            limits.check_limit(
                "(stations + links) × slots in one convex program",
                (system.stations + system.links) * slots,
                limits.PROGRAM_VALUES,
                "Leave out offline, shorten the horizon of mpc, or use fewer links.",
            )
        self.system, self.slots = system, slots
        self._links = links or _links
        self._solver = solver or (lambda model: model.solve(quick))

    def solve(
        self,
        window: Window,
        start_kwh: Floats,
        most_ratio: Floats,
        budget: Floats,
        end_value: float,
        stays: Stays | None = None,
        charges: Charges | None = None,
    ) -> Plan:
        """The best plan in which r ≤ `most_ratio` in each slot and Σr ≤ `budget`, at each station."""
        system, params, flexible = self.system, self.system.params.T, window.flexible_kwh
        most_kwh = window.demand_kwh + window.pv_kwh + params[CHARGE_KWH] + params[DISCHARGE_KWH]
        most_kwh += params[CHARGERS] * params[RATE_KWH]
        # No optimum moves more than the whole community can, so a vast limit need not reach the solver.
        reach_kwh = 2 * most_kwh.sum(axis=1, keepdims=True)
        model = Model(float(most_kwh.mean()) / 10 or 1.0, float(np.mean(window.buy - window.sell)))
        balance = model.rows(window.demand_kwh - window.pv_kwh)
        stored = _battery(model, balance, params, start_kwh, end_value)
        shed = _shedding(model, balance, params, flexible, most_ratio, budget)
        self._links(model, balance, system.network, reach_kwh)
        bought = _connection(model, balance, params, window, shed, reach_kwh)
        charging = _vehicles(model, balance, params, stays, end_value) if stays is not None else None
        rise = _peaks(model, bought, charges, system.slot_hours, reach_kwh) if charges else None
        solution = self._solver(model)
        objective, values = solution.objective, solution.values

        ratio = np.divide(values[shed], flexible, out=np.zeros(flexible.shape), where=flexible > 0)
        ratio = np.minimum(ratio, most_ratio)
        ratio *= np.minimum(budget / np.maximum(ratio.sum(axis=0), 1e-300), 1)  # the solver's tolerance
        vehicle_kwh = np.zeros((len(flexible), system.chargers))
        if charging:
            np.add.at(vehicle_kwh, charging[1:], values[charging[0]])
        peak_kw = (
            charges.paid_kw + values[rise] / system.slot_hours if charges else np.empty((system.stations, 0))
        )
        return Plan(objective + end_value * start_kwh.sum(), values[stored], ratio, vehicle_kwh, peak_kw)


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


def _links(model: Model, balance: Ints, network: Network, reach_kwh: Floats) -> None:
    limit_kwh = np.minimum(network.limit_kwh, reach_kwh)
    flow = model.variables(-limit_kwh, limit_kwh)
    model.add(balance[:, network.ends[:, 0]], flow)
    model.add(balance[:, network.ends[:, 1]], flow, -1)


def _connection(
    model: Model, balance: Ints, params: Floats, window: Window, shed: Ints, reach_kwh: Floats
) -> Ints:
    bought = model.variables(0, np.minimum(params[IMPORT_KWH], reach_kwh), window.buy[:, None])
    model.add(balance, bought)
    model.add(
        balance, model.variables(0, np.minimum(params[EXPORT_KWH], reach_kwh), -window.sell[:, None]), -1
    )
    if params[CURTAILS].any():
        model.add(balance, model.variables(0, window.pv_kwh * params[CURTAILS]), -1)
    if (can_lose := (window.demand_kwh > 0) & np.isfinite(params[IMPORT_KWH])).any():
        lost = model.variables(0, window.demand_kwh[can_lose], params[LOST_PRICE, can_lose.nonzero()[1]])
        model.add(balance[can_lose], lost)
        model.add(model.rows(window.demand_kwh[can_lose], equal=False), np.array([lost, shed[can_lose]]))
    return bought


def _vehicles(
    model: Model, balance: Ints, params: Floats, stays: Stays, end_value: float
) -> tuple[Ints, Ints, Ints]:
    """A stay that outlasts the slots may leave its later share for then. Returns variables, slots and chargers."""
    lengths = np.minimum(stays.stop, len(balance)) - stays.first
    stay = np.repeat(np.arange(len(lengths)), lengths)
    slot = stays.first[stay] + np.arange(len(stay)) - (np.cumsum(lengths) - lengths)[stay]
    charge = model.variables(0, np.minimum(params[RATE_KWH, stays.station], stays.kwh)[stay])
    asked = model.rows(stays.kwh)
    model.add(asked[stay], charge)
    model.add(asked, model.variables(0, stays.kwh, params[UNMET_PRICE, stays.station]))
    model.add(asked, model.variables(0, stays.kwh * (1 - lengths / (stays.stop - stays.first)), end_value))
    model.add(balance[slot, stays.station[stay]], charge, -1)
    return charge, slot, stays.charger[stay]


def _peaks(model: Model, bought: Ints, charges: Charges, slot_hours: float, reach_kwh: Floats) -> Ints:
    """Returns [station, charge]: how far each peak rises, in kWh per slot."""
    nothing = np.zeros(charges.paid_kw.shape)
    rise = model.variables(nothing, reach_kwh.max() * charges.counts.any(axis=0), charges.prices / slot_hours)
    slot, charge = np.nonzero(charges.counts)
    below = model.rows(charges.paid_kw.T[charge] * slot_hours, equal=False)
    model.add(below, bought[slot])
    model.add(below, rise.T[charge], -1)
    return rise
