"""The convex program over a run of slots that MPC and the offline optimum both solve.

Each device adds its variables to `balance`: at each station and step, what is supplied less what is taken
equals demand less PV. A step is one slot, unless the caller gives longer ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data.model import limits
from evshare.data.model.parking import Stays
from evshare.data.model.scenario import Window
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
from evshare.planning.solver import Model, Solution
from evshare.planning.steps import Steps

PROBE = 0.01  # of a typical slot's energy: what a probe buys at a price one spread above its own


class Charges(NamedTuple):
    """The demand charges that a run of slots faces."""

    counts: Flags  # [slot, charge]
    prices: Floats  # per kW, for each charge
    paid_kw: Floats  # [station, charge]: peaks up to here cost nothing more


class Plan(NamedTuple):
    """An optimum. Arrays are [step, station], unless they say otherwise."""

    objective: float
    stored_kwh: Floats  # after each step
    shed_ratio: Floats
    vehicle_kwh: Floats  # [step, charger]
    peak_kw: Floats  # [station, charge]
    margins: Floats | None = None  # [2, station]: the worth of a stored kWh, and of a unit of shedding budget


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
                "Shorten the horizon of mpc, or use fewer links.",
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
        *,
        steps: Steps | None = None,
        vehicles: Floats | float = 1.0,
        haste: float = 0.0,
        margins_slot: int | None = None,
    ) -> Plan:
        """The best plan in which r ≤ `most_ratio` in each slot and Σr ≤ `budget`, at each station.

        Each stay stands for a number of `vehicles`, and has charger -1 if it is only expected. `haste` is
        credited for each slot that a kWh spends in a battery or a vehicle. With `margins_slot`, the plan
        has the margins at that slot's start, and is only nearly feasible.
        """
        system, params, steps = self.system, self.system.params.T, steps or Steps.single(len(window.buy))
        window, slots = steps.window(window), steps.slots[:, None]
        flexible = window.flexible_kwh
        most_kwh = window.demand_kwh + window.pv_kwh + slots * (params[CHARGE_KWH] + params[DISCHARGE_KWH])
        most_kwh += slots * params[CHARGERS] * params[RATE_KWH]
        # No optimum moves more than the whole community can, so a vast limit need not reach the solver.
        reach_kwh = 2 * most_kwh.sum(axis=1, keepdims=True)
        unit_kwh, spread = float(most_kwh.mean()) / 10 or 1.0, float(np.mean(window.buy - window.sell))
        model = Model(unit_kwh, spread)
        balance = model.rows(window.demand_kwh - window.pv_kwh)
        stored, kept = _battery(model, balance, params, slots, start_kwh, end_value, haste)
        shed, spent = _shedding(model, balance, params, slots, flexible, most_ratio, budget)
        network = system.network
        if slots.max() > 1:
            network = network._replace(limit_kwh=slots * network.limit_kwh)
        self._links(model, balance, network, reach_kwh)
        bought = _connection(model, balance, params, slots, window, shed, reach_kwh)
        if stays is not None:
            charge, step, charger = _vehicles(
                model, balance, params, steps, stays, vehicles, end_value, haste
            )
        rise = _peaks(model, bought, charges, steps, system.slot_hours, reach_kwh) if charges else None
        if margins_slot is not None:
            rows = np.array([kept[steps.holding(margins_slot)], spent])
            row_kwh = np.array([np.ones(len(budget)), flexible.sum(axis=0) / slots.sum() + PROBE * unit_kwh])
            read_margins = _probe(model, rows, row_kwh, np.array([[end_value], [0]]), unit_kwh, spread)
        solution = self._solver(model)
        objective, values = solution.objective + end_value * start_kwh.sum(), solution.values

        ratio = np.divide(values[shed], flexible, out=np.zeros(flexible.shape), where=flexible > 0)
        ratio = np.minimum(ratio, most_ratio)
        ratio *= np.minimum(budget / np.maximum((slots * ratio).sum(axis=0), 1e-300), 1)  # solver's tolerance
        vehicle_kwh = np.zeros((len(flexible), system.chargers))
        if stays is not None:
            known = charger >= 0
            np.add.at(vehicle_kwh, (step[known], charger[known]), values[charge[known]])
        peak_kw = (
            charges.paid_kw + values[rise] / system.slot_hours if charges else np.empty((system.stations, 0))
        )
        margins = None if margins_slot is None else read_margins(values)
        return Plan(objective, values[stored], ratio, vehicle_kwh, peak_kw, margins)


def _probe(
    model: Model, rows: Ints, row_kwh: Floats, price: Floats, unit_kwh: float, spread: float
) -> Callable[[Floats], Floats]:
    """Lets the plan buy a little more of each row, at a price that rises steeply from `price`.

    It stops where that price is the row's worth. A unit of a row is `row_kwh` of energy.
    """
    square, most_kwh = spread / (2 * PROBE * unit_kwh), np.full(rows.shape, 10 * unit_kwh)
    extra = model.variables(-most_kwh, most_kwh, price, square)
    model.add(rows, extra, -1 / row_kwh)
    return lambda values: (price + 2 * square * values[extra]) * row_kwh


def _battery(
    model: Model,
    balance: Ints,
    params: Floats,
    slots: Ints,
    start_kwh: Floats,
    end_value: float,
    haste: float,
) -> tuple[Ints, Ints]:
    """Returns the stored energy, and the rows that carry it from step to step."""
    step = np.arange(len(balance))[:, None]
    charge, discharge = (
        model.variables(0, slots * params[most], params[WEAR]) for most in (CHARGE_KWH, DISCHARGE_KWH)
    )
    stored = model.variables(
        params[MIN_KWH], params[MAX_KWH], -end_value * (step == step[-1]) - haste * slots
    )
    kept = model.rows(np.clip(start_kwh, params[MIN_KWH], params[MAX_KWH]) * (step == 0))
    model.add(kept, stored)
    model.add(kept[1:], stored[:-1], -1)
    model.add(kept, charge, -params[ETA_CHARGE])
    model.add(kept, discharge, 1 / params[ETA_DISCHARGE])
    model.add(balance, charge, -1)
    model.add(balance, discharge)
    return stored, kept


def _shedding(
    model: Model,
    balance: Ints,
    params: Floats,
    slots: Ints,
    flexible_kwh: Floats,
    most_ratio: Floats,
    budget: Floats,
) -> tuple[Ints, Ints]:
    """Returns the energy shed, and the rows of the budget."""
    shed = model.variables(0, most_ratio * flexible_kwh * (budget > 0), square=params[ALPHA] / slots)
    ratio_per_kwh = np.divide(slots, flexible_kwh, out=np.zeros(shed.shape), where=flexible_kwh > 0)
    spent = model.rows(budget, equal=False)
    model.add(spent, shed, ratio_per_kwh)
    model.add(balance, shed)
    return shed, spent


def _links(model: Model, balance: Ints, network: Network, reach_kwh: Floats) -> None:
    limit_kwh = np.minimum(network.limit_kwh, reach_kwh)
    flow = model.variables(-limit_kwh, limit_kwh)
    model.add(balance[:, network.ends[:, 0]], flow)
    model.add(balance[:, network.ends[:, 1]], flow, -1)


def _connection(
    model: Model, balance: Ints, params: Floats, slots: Ints, window: Window, shed: Ints, reach_kwh: Floats
) -> Ints:
    bought = model.variables(0, np.minimum(slots * params[IMPORT_KWH], reach_kwh), window.buy[:, None])
    model.add(balance, bought)
    model.add(
        balance,
        model.variables(0, np.minimum(slots * params[EXPORT_KWH], reach_kwh), -window.sell[:, None]),
        -1,
    )
    if params[CURTAILS].any():
        model.add(balance, model.variables(0, window.pv_kwh * params[CURTAILS]), -1)
    if (can_lose := (window.demand_kwh > 0) & np.isfinite(params[IMPORT_KWH])).any():
        lost = model.variables(0, window.demand_kwh[can_lose], params[LOST_PRICE, can_lose.nonzero()[1]])
        model.add(balance[can_lose], lost)
        model.add(model.rows(window.demand_kwh[can_lose], equal=False), np.array([lost, shed[can_lose]]))
    return bought


def _vehicles(
    model: Model,
    balance: Ints,
    params: Floats,
    steps: Steps,
    stays: Stays,
    vehicles: Floats | float,
    end_value: float,
    haste: float,
) -> tuple[Ints, Ints, Ints]:
    """A stay that outlasts the slots may leave its later share for then. Returns variables, steps and chargers."""
    edges, first_step = steps.edges, steps.holding(stays.first)
    lengths = np.minimum(stays.stop, edges[-1]) - stays.first
    spans = steps.holding(stays.stop - 1) + 1 - first_step
    stay = np.repeat(np.arange(len(spans)), spans)
    step = first_step[stay] + np.arange(len(stay)) - (np.cumsum(spans) - spans)[stay]
    slots = np.minimum(stays.stop[stay], edges[step + 1]) - np.maximum(stays.first[stay], edges[step])
    most_kwh = np.minimum(slots * (vehicles * params[RATE_KWH, stays.station])[stay], stays.kwh[stay])
    charge = model.variables(0, most_kwh, haste * (edges[step] - edges[-1]))
    asked = model.rows(stays.kwh)
    model.add(asked[stay], charge)
    model.add(asked, model.variables(0, stays.kwh, params[UNMET_PRICE, stays.station]))
    model.add(asked, model.variables(0, stays.kwh * (1 - lengths / (stays.stop - stays.first)), end_value))
    model.add(balance[step, stays.station[stay]], charge, -1)
    return charge, step, stays.charger[stay]


def _peaks(
    model: Model, bought: Ints, charges: Charges, steps: Steps, slot_hours: float, reach_kwh: Floats
) -> Ints:
    """Returns [station, charge]: how far each peak rises, in kWh per slot."""
    nothing = np.zeros(charges.paid_kw.shape)
    rise = model.variables(nothing, reach_kwh.max() * charges.counts.any(axis=0), charges.prices / slot_hours)
    step, charge = np.nonzero(charges.counts[steps.edges[:-1]])
    below = model.rows(charges.paid_kw.T[charge] * slot_hours, equal=False)
    model.add(below, bought[step], 1 / steps.slots[step, None])
    model.add(below, rise.T[charge], -1)
    return rise
