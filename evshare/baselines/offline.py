"""The paper's baseline B4, and the lower bound."""

from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Flags, Floats
from evshare.baselines.following import check_on_course, follow
from evshare.baselines.forecasts import episode_rooms
from evshare.baselines.rehearsal import rehearse
from evshare.data.model import limits
from evshare.data.model.parts import MIN_SPREAD
from evshare.envs import EVShareEnv
from evshare.envs.devices.battery import INITIAL_KWH
from evshare.envs.devices.connection import LOST_PRICE
from evshare.envs.devices.demand import BETA
from evshare.envs.own_devices import opening_states
from evshare.envs.quantities import Reading
from evshare.errors import EvshareError, note
from evshare.forecasting.visits import Visits
from evshare.planning.call_auction import meter_reach_kwh, sides_in_turn
from evshare.planning.case import Case, Plan
from evshare.planning.certified import (
    CLOSE_GAP,
    ENOUGH_GAP,
    Certificate,
    by_months,
    certify,
    check_size,
    is_long,
    optimum,
)
from evshare.planning.charges import charges_ahead
from evshare.planning.grid_screening import screened, with_missed_rows
from evshare.planning.limit_values import LimitValues, limit_values
from evshare.planning.steps import Steps
from evshare.planning.vehicle_pools import Pools
from evshare.policies import BasePolicy, Decision
from evshare.policies.adaptive.sites import SitePolicy
from evshare.policies.bid_segments import BidSegments

# A program is solved exactly up to this many (stations + links) × slots, or where stations are so few that the
# time only grows in step with the slots.
EXACT_VALUES, EXACT_STATIONS = 100_000, 10
CERTIFIED_SOLVES = 2  # of a large program on a feeder. Rows that it still misses widen its `bound_gap`.
SIDE_SOLVES, ZERO_METER = 6, 1e-3  # the second is of a station's mean meter
FAR_GAP = 0.01  # of the cost: by more, an online policy might come closer to the bound
REPLAY_GAP = 1e-3  # of the cost: by less, a replay differs from its plan through rounding


def episode_case(env: EVShareEnv, merged: bool = False) -> Case:
    """The whole episode that `env` has begun, with a pool for each vehicle.

    Each slot is a step. If `merged`, so is each run of slots in which nothing changes, which has the same optimum.
    """
    system, params = env.system, env.system.params
    future, steps = env.future(), Steps.single(system.episode_slots)
    end_value, budget = np.median(future.buy, axis=0), params[:, BETA] * system.episode_slots
    terms = env.future_terms()
    devices = env.device_inputs(0, system.episode_slots) | opening_states(system.devices, system.stations)
    case = Case(
        steps, future, terms, params[:, INITIAL_KWH], end_value, np.ones(len(params)), budget, devices=devices
    )
    case = case._replace(rooms=episode_rooms(env))
    if len(system.peak_prices):
        none = np.zeros((system.stations, len(system.peak_prices)))
        opening = Reading(0, 0.0, 0.0, none, peak_kw=none, window_kwh=none if system.has_windows else None)
        case = case._replace(charges=charges_ahead(env.peak_calendar(), opening, system.episode_slots)[0])
    visits = Visits.sure(system, env.future_stays()) if system.chargers else None
    if merged and not (system.devices or system.has_windows):  # these count each slot
        case = _merged(case, visits)
    if visits:
        case = case._replace(pools=Pools.of(system, visits, case.steps, np.arange(len(visits.kwh))))
    return case


def _merged(case: Case, visits: Visits | None) -> Case:
    """The program is convex, so within such a run, the mean of any plan is as good."""
    signals: list[Any] = [*case.window[:-1], *case.terms]
    signals += [case.charges.counts] if case.charges else []
    signals += [case.rooms.kwh] if case.rooms else []
    edges = np.concatenate([case.steps.edges[[0, -1]], *([visits.first, visits.stop] if visits else [])])
    steps = Steps(np.unique(edges)).split(np.column_stack(signals))
    rooms = case.rooms and case.rooms._replace(kwh=steps.total(case.rooms.kwh))
    return case._replace(steps=steps, window=steps.window(case.window), rooms=rooms)


def _meters_of_adaptive(env: EVShareEnv) -> Floats:
    """[slot, station], in kW, from a copy of the environment."""
    policy, records = SitePolicy(env := deepcopy(env)), []
    env.simulator.begin([0], [env.first_slot], env.system.params[:, INITIAL_KWH])
    # Through the simulator, so that the evaluator does not score the copy.
    for _ in range(env.system.episode_slots):
        records.append(env.simulator.step(policy.predict(env.observe())[0], ())[1][0])
    return env.simulator.infos(np.array(records))["grid_kw"]


class OfflinePolicy(BasePolicy):
    """Replays the plan with the lowest adjusted cost that keeps the promise, knowing the whole episode."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        system = self.system
        # With bills by the month, a long episode is solved a month at a time.
        self._by_months = is_long(system)
        slots = min(system.episode_slots, 31 * system.slots_per_day if self._by_months else np.inf)
        # A feeder's rows join the stations about as half of all pairs would.
        joins = system.links + system.stations**2 // 2 * bool(self.env.scenario.feeder)
        values = (system.stations + joins) * slots
        self._is_exact = values <= EXACT_VALUES or (
            system.stations <= EXACT_STATIONS and values <= limits.PROGRAM_VALUES
        )
        self._found: Certificate | None = None  # where the program is not solved exactly
        if self._by_months or not self._is_exact:
            check_size(system)

    def start(self) -> None:
        system, self._segments, case = self.system, BidSegments.of(self.env), episode_case(self.env)
        self._future = case.window
        self._case, self._plan = self._solve_all_rows(case)
        self._played, found = self._plan, self._found
        if system.nets_meters and system.has_own_tariffs:
            cost = self._keep_meters_one_way(case)
            self._found = found = found and Certificate(self._plan, cost)
            self._check_auction(cost)
            if self._is_off(cost):
                return
        elif system.devices:
            self._check_devices(found.cost if found else self._cost_of(self._plan))
        elif case.rooms and not found and self._may_cheat():
            self._check_relaxation(self._cost_of(self._plan))
        if found and found.gap > CLOSE_GAP:
            note(
                f"Episode {self.env.episode} is too large to solve exactly. Its lower bound holds, and is at most "
                f"{found.gap:.3%} below the optimum, which lies between {self.lower_bound:,.2f} and {found.cost:,.2f}."
            )

    def _solve_all_rows(self, case: Case) -> tuple[Case, Plan]:
        if not case.rooms:
            return case, self._solve(case)
        rounds = () if self._is_exact and not self._by_months else (ENOUGH_GAP, CERTIFIED_SOLVES)
        likely = case._replace(rooms=screened(self.env.scenario, case.rooms))
        return with_missed_rows(self.system, likely, case.rooms.kwh, self._solve, *rounds)

    def _keep_meters_one_way(self, case: Case) -> float:
        """The bound's plan may import and export at once. Finds a better one to play, and returns its cost.

        The search is local. If it ends far from the bound, it starts again from the sides that `adaptive` takes.
        """
        cost, meter_kwh = self._rehearsed(self._plan)
        if self._is_off(cost):
            reach_kwh = meter_reach_kwh(self.system, case, case.terms)
            cost = self._search_sides(case, sides_in_turn(self._plan.bought_kwh, meter_kwh, reach_kwh), cost)
        if self._is_off(cost, FAR_GAP) and not self._found:
            cost = self._search_sides(case, _meters_of_adaptive(self.env) > 0, cost)
        return cost

    def _search_sides(self, case: Case, imports: Flags, least: float) -> float:
        """Each solve presumes the sides that the last one took. A meter at zero tries its other, at no cost."""
        before = np.inf
        for _ in range(1 if self._found else SIDE_SOLVES):
            cost, meter_kwh = self._rehearsed(plan := self._solve_all_rows(case._replace(imports=imports))[1])
            if cost < least:
                least, self._played = cost, plan
            if before - cost <= REPLAY_GAP * abs(cost) or not self._is_off(cost):
                break
            is_zero = abs(meter_kwh) <= ZERO_METER * abs(meter_kwh).mean(axis=0)
            imports, before = np.where(is_zero, ~imports, meter_kwh > 0), cost
        return least

    def _solve(self, case: Case) -> Plan:
        if self._is_exact and not self._by_months:
            return optimum(self.system, case, self._cost_of)
        if self._is_exact:
            self._found = by_months(self.system, case, self._cost_of, self._segments.calendar.edges)
        else:
            self._found = certify(self.system, case, self._cost_of)
        return self._found.plan

    def _cost_of(self, plan: Plan) -> float:
        return self._rehearsed(plan, keeps_meters=False)[0]

    def _rehearsed(self, plan: Plan, keeps_meters: bool = True) -> tuple[float, Floats]:
        def decide(reading: Reading) -> Decision:
            return follow(self.system, self._segments, reading, plan, reading.slot)

        cost, done = rehearse(self.env, decide, np.median(self._future.buy, axis=0), keeps_meters)
        return cost, done["grid_kw"] * self.system.slot_hours

    def _check_auction(self, cost: float) -> None:
        if self._is_off(cost):
            devices = " Check too that `plan` says the same as `step` in your own devices." * bool(
                self.system.devices
            )
            note(
                f"In episode {self.env.episode}, the lower bound is {self.lower_bound:,.2f}, and the best plan found "
                f"costs {cost:,.2f} when it is played, which is {cost - self.lower_bound:,.2f} more. The optimum "
                "lies between them. Where tariffs differ, the program may import and export at once, and a meter "
                f"cannot.{devices}"
            )

    def _check_devices(self, cost: float) -> None:
        """A user's device is described twice, and the bound is only as good as the two agree."""
        if self._is_off(cost):
            kinds = ", ".join(kind.kind() for kind in self.system.devices)
            note(
                f"In episode {self.env.episode}, its plan should cost {self.lower_bound:,.2f}, and costs {cost:,.2f} "
                f"when it is played. Check that `plan` says the same as `step` and `limits` in {kinds}. The lower "
                "bound holds only if `plan` allows all that they do."
            )

    def _may_cheat(self) -> bool:
        """Whether an excess takes local prices so far that the program gains by what no station can do."""
        prices, lowest = self._plan.prices, min(self._future.sell.min(), 0)
        highest = self.system.params[:, LOST_PRICE]
        return bool(np.any((prices < lowest - MIN_SPREAD) | (prices > highest - MIN_SPREAD)))

    def _check_relaxation(self, cost: float) -> None:
        if self._is_off(cost):
            note(
                f"In episode {self.env.episode}, the lower bound is {self.lower_bound:,.2f}, and its plan costs "
                f"{cost:,.2f} when it is played, so the optimum lies between them. To avoid an excess, the program may "
                "charge and discharge at once, or lose load below a connection's limit, and a station cannot. Set "
                "curtail = true where PV can be turned down, and keep lost_load_cost above excess_cost."
            )

    def _is_off(self, cost: float, gap: float = REPLAY_GAP) -> bool:
        return abs(cost - self.lower_bound) > gap * max(abs(cost), abs(self.lower_bound)) + 1e-6

    @property
    def lower_bound(self) -> float:
        """No policy that keeps the promise has a lower adjusted cost in this episode."""
        return float(self._plan.objective)

    def limit_values(self) -> LimitValues:
        """On a shared grid: the stations' local prices in this episode, and what more room would be worth."""
        if not self.system.grid.rows:
            raise EvshareError("This scenario has no shared limit and no feeder. Add one to learn its worth.")
        first, grid = self.env.first_slot, self.env.scenario.grid
        span = first, first + self.system.episode_slots
        margins_kw = grid.margins_kw(grid.series(*span), grid.applies(*span))
        return limit_values(self.system, self._case, self._plan, margins_kw, solves_again=not self._found)

    def decide(self, reading: Reading) -> Decision:
        check_on_course(self._future, reading)
        return follow(self.system, self._segments, reading, self._played, reading.slot)

    def diagnostics(self) -> dict[str, float]:
        return {"lower_bound": self.lower_bound} | ({"bound_gap": self._found.gap} if self._found else {})
