"""The convex program over a run of slots that MPC and the offline optimum both solve."""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from evshare.arrays import Floats
from evshare.data import limits
from evshare.data.scenario import Window
from evshare.envs.codec import DEMAND, FLEXIBLE, PV, STORED, Reading
from evshare.envs.routing import route
from evshare.envs.system import (
    ALPHA,
    CHARGE_KWH,
    DISCHARGE_KWH,
    ETA_CHARGE,
    ETA_DISCHARGE,
    LINK,
    MAX_KWH,
    MIN_KWH,
    SIGN,
    WEAR,
    System,
)
from evshare.errors import EvshareError
from evshare.policies import Decision

# cvxpy's cached map from Parameters to solver data takes memory that grows with the square of the
# size: a gigabyte for a week of three stations. Past this many station-slots it is cheaper to go without.
MOST_CACHED = 1000

# Six digits in half the time, for a program that is solved in every slot.
QUICK = {"iterative_refinement_enable": False, "tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7}


class Plan(NamedTuple):
    """An optimum. Arrays are [slot, station]."""

    objective: float
    stored_kwh: Floats  # after each slot
    shed_ratio: Floats


class Program:
    """Minimises cost, less the value of the energy gained, over up to `slots` slots. It is built once."""

    def __init__(self, system: System, slots: int, quick: bool = False) -> None:
        limits.check_limit(
            "(stations + links) × slots in one convex program",
            (system.stations + system.links) * slots,
            limits.PROGRAM_VALUES,
            "Leave out offline, shorten the horizon of mpc, or use fewer links.",
        )
        self.system, self.slots, self._quick = system, slots, quick
        shape = (slots, system.stations)
        self._is_large = slots * system.stations > MOST_CACHED
        self._buy, self._sell, self._live = (cp.Parameter(slots) for _ in range(3))
        self._net_load, self._ratio_per_kwh, self._most_shed = (cp.Parameter(shape) for _ in range(3))
        self._start_kwh, self._budget, self._end_value = (cp.Parameter(system.stations) for _ in range(3))
        self._charge, self._discharge, self._shed, self._bought, self._sold = (
            cp.Variable(shape, nonneg=True) for _ in range(5)
        )
        self._stored = cp.Variable(shape)
        constraints = [*self._battery(), *self._shedding(), *self._balance()]
        self._problem = cp.Problem(cp.Minimize(self._objective()), constraints)

    def _column(self, column: int) -> Floats:
        return np.tile(self.system.params[:, column], (self.slots, 1))

    def _battery(self) -> list[cp.Constraint]:
        gain = cp.multiply(self._column(ETA_CHARGE), self._charge) - self._discharge / self._column(
            ETA_DISCHARGE
        )
        before = sparse.eye(self.slots, k=-1) @ self._stored + cp.outer(
            np.eye(self.slots, 1)[:, 0], self._start_kwh
        )
        return [
            self._stored == before + gain,
            self._stored >= self._column(MIN_KWH),
            self._stored <= self._column(MAX_KWH),
            self._charge <= cp.outer(self._live, self.system.params[:, CHARGE_KWH]),
            self._discharge <= cp.outer(self._live, self.system.params[:, DISCHARGE_KWH]),
        ]

    def _shedding(self) -> list[cp.Constraint]:
        ratios = cp.multiply(self._ratio_per_kwh, self._shed)
        return [self._shed <= self._most_shed, cp.sum(ratios, axis=0) <= self._budget]

    def _balance(self) -> list[cp.Constraint]:
        position = self._net_load - self._shed + self._charge - self._discharge
        grid, network = self._bought - self._sold, self.system.network
        if not self.system.links:
            return [grid == position]
        flow = cp.Variable((self.slots, self.system.links))
        incidence = sparse.csr_matrix(
            (network.arcs[:, SIGN], (network.arcs[:, LINK], network.owners)),
            shape=(self.system.links, self.system.stations),
        )
        limit_kwh = np.tile(network.limit_kwh, (self.slots, 1))
        return [grid == position - flow @ incidence, flow <= limit_kwh, flow >= -limit_kwh]

    def _objective(self) -> cp.Expression:
        grid = self._buy @ cp.sum(self._bought, axis=1) - self._sell @ cp.sum(self._sold, axis=1)
        wear = cp.sum(cp.multiply(self._column(WEAR), self._charge + self._discharge))
        shedding = cp.sum(cp.multiply(self._column(ALPHA), cp.square(self._shed)))
        return grid + wear + shedding - self._end_value @ self._stored[-1]

    def solve(
        self, window: Window, start_kwh: Floats, most_ratio: Floats, budget: Floats, end_value: float
    ) -> Plan:
        """The best plan in which r ≤ `most_ratio` in each slot and Σr ≤ `budget`, at each station."""
        live, flexible = len(window.buy), window.flexible_kwh

        def padded(values: Floats, fill: float = 0.0) -> Floats:
            # A short window is followed by slots in which nothing can happen and trade only loses.
            return np.concatenate([values, np.full((self.slots - live, *values.shape[1:]), fill)])

        ratio_per_kwh = np.divide(1, flexible, out=np.zeros(flexible.shape), where=flexible > 1e-9)
        self._buy.value, self._sell.value = padded(window.buy, 1.0), padded(window.sell)
        self._live.value = padded(np.ones(live))
        self._net_load.value = padded(window.demand_kwh - window.pv_kwh)
        self._ratio_per_kwh.value, self._most_shed.value = (
            padded(ratio_per_kwh),
            padded(most_ratio * flexible),
        )
        self._start_kwh.value, self._budget.value = start_kwh, budget
        self._end_value.value = np.full(len(start_kwh), end_value)
        if not (self._quick and self._solved(QUICK)) and not self._solved({}):
            raise EvshareError("The solver found no optimum. Check the units and sizes in the scenario.")

        ratio = np.clip(self._shed.value[:live] * ratio_per_kwh, 0, most_ratio)
        ratio *= np.minimum(budget / np.maximum(ratio.sum(axis=0), 1e-300), 1)  # the solver's tolerance
        return Plan(self._problem.value + end_value * start_kwh.sum(), self._stored.value[:live], ratio)

    def _solved(self, settings: dict[str, Any]) -> bool:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status says the same
            try:
                # No warm start: a result must not depend on what the object solved before.
                self._problem.solve(
                    solver=cp.CLARABEL, warm_start=False, ignore_dpp=self._is_large, **settings
                )
            except cp.SolverError:
                return False
        return self._problem.status == cp.OPTIMAL or (
            not settings and self._problem.status == cp.OPTIMAL_INACCURATE
        )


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
    if not np.allclose(np.append(reading.stations[:, DEMAND], reading.buy), known, rtol=1e-4, atol=1e-6):
        raise EvshareError(
            "This observation is not from the environment that the policy was made for, so its plan does "
            "not apply. Call make_policy with the environment that you step."
        )
