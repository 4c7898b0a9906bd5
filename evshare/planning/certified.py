"""The bound of a large episode, with a plan whose real cost says how good that bound is."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from evshare.arrays import Ints
from evshare.data.model import limits
from evshare.envs import System
from evshare.envs.network import Network
from evshare.planning.case import Case, Plan
from evshare.planning.interior_point import solve_exactly
from evshare.planning.program import Frame, best_plan
from evshare.planning.restarted_pdhg import RestartedPdhg
from evshare.planning.sparse_model import Model, Solution
from evshare.planning.time_decomposition import solve_by_periods

EXACT_GAP, CLOSE_GAP, ENOUGH_GAP = 1e-6, 1e-4, 1e-3
RELAXED_FLOWS = 20_000  # links × slots, below which an exact program is quick as it stands
EASY_WORK = 2e9  # steps × coefficients, up to which the search goes on from ENOUGH_GAP towards CLOSE_GAP
LONG_VARIABLES, OVERLAP_DAYS = 2_000_000, 4
ROUND_STEPS, PATIENT_ROUNDS, MOST_ROUNDS = 480, 10, 60


class Certificate(NamedTuple):
    """The optimum lies between the plan's objective, which is a dual value, and what the plan really costs."""

    plan: Plan
    cost: float

    @property
    def gap(self) -> float:
        bound = float(self.plan.objective)
        return max(self.cost - bound, 0.0) / (max(abs(self.cost), abs(bound)) or 1.0)

    def joined(self, other: "Certificate") -> "Certificate":
        """The cheaper plan, with the higher bound."""
        plan, cost = self if self.cost <= other.cost else other
        return Certificate(plan._replace(objective=max(self.plan.objective, other.plan.objective)), cost)


def check_size(system: System) -> None:
    limits.check_limit(
        "variables in the program of offline",
        _variables(system, is_dense(system.network)),
        limits.BOUND_VARIABLES,
        "Leave out offline, or use shorter episodes (episode_days), fewer stations or fewer links.",
    )


def is_dense(network: Network) -> bool:
    """Whether a quarter of all pairs are linked, and there are enough links for the copper plate to save work."""
    stations, links = network.stations, len(network.ends)
    return links > 2 * stations and 8 * links >= stations * (stations - 1)


def copper_plate(frame: Frame) -> None:
    """A station trades up to the sum of its links with anyone. That allows all that the links do, and more."""
    model, at = frame.model, frame.at
    limit_kwh = np.minimum(at.slots * frame.system.network.capacity_kwh, frame.reach_kwh)
    taken = model.variables(at, -limit_kwh, limit_kwh)
    model.add(frame.balance, taken)
    model.add(model.rows(at.only(np.s_[:, :1]), 0), taken)


def optimum(system: System, case: Case, cost_of: Callable[[Plan], float]) -> Plan:
    """The copper plate solves far faster than dense links, and its optimum is theirs if they can carry its plan."""
    if is_dense(system.network) and system.links * system.episode_slots > RELAXED_FLOWS:
        plan = best_plan(system, case, solve_exactly, copper_plate)
        if Certificate(plan, cost_of(plan)).gap <= EXACT_GAP:
            return plan
    return best_plan(system, case, solve_exactly)


def is_long(system: System) -> bool:
    """Whether a program that is billed by the month is too large to be solved in one piece."""
    return system.is_monthly and _variables(system, relaxed=False) > LONG_VARIABLES


def by_months(system: System, case: Case, cost_of: Callable[[Plan], float], edges: Ints) -> Certificate:
    """Little joins one month to the next: the batteries, the vehicles that stay over, and the shedding budget."""
    overlap_slots = round(OVERLAP_DAYS * system.slots_per_day)
    plan = best_plan(system, case, lambda model: solve_by_periods(model, edges, overlap_slots))
    return Certificate(plan, cost_of(plan))


def certify(system: System, case: Case, cost_of: Callable[[Plan], float]) -> Certificate:
    """Tries the copper plate where links are dense, and the links themselves if that leaves too wide a gap."""
    best = None
    for relaxed in (True, False) if is_dense(system.network) else (False,):
        if best and (best.gap <= ENOUGH_GAP or _variables(system, relaxed) > limits.BOUND_VARIABLES):
            break
        gaps: list[float] = []
        for plan, work in _rounds(system, case, relaxed):
            found = Certificate(plan, cost_of(plan))
            best = best.joined(found) if best else found
            gaps.append(min([found.gap, *gaps]))
            stalled = len(gaps) >= PATIENT_ROUNDS and gaps[-1] > 0.8 * gaps[len(gaps) // 2]
            if stalled or best.gap <= (CLOSE_GAP if work < EASY_WORK else ENOUGH_GAP):
                break
    assert best
    return best


def _rounds(system: System, case: Case, relaxed: bool) -> Iterator[tuple[Plan, int]]:
    """Plans that get better, each with the work done so far."""
    pdhg: RestartedPdhg | None = None

    def solver(model: Model) -> Solution:
        nonlocal pdhg
        pdhg = pdhg or RestartedPdhg(model)
        return pdhg.advance(ROUND_STEPS)

    for _ in range(MOST_ROUNDS):
        plan = best_plan(system, case, solver, copper_plate if relaxed else None)
        assert pdhg
        yield plan, pdhg.work


def _variables(system: System, relaxed: bool) -> int:
    """At most: 8 for a station in each slot, and one for each charger, link or trade on the copper plate."""
    trades = system.stations if relaxed else system.links
    return (8 * system.stations + system.chargers * (1 + 2 * system.lends) + trades) * system.episode_slots
