"""The yearly cost with the future known: at the best sizes, and at any others."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.baselines.offline import REPLAY_GAP, SIDE_SOLVES, ZERO_METER, episode_case
from evshare.data import Scenario
from evshare.data.model import limits
from evshare.envs import EVShareEnv
from evshare.errors import EvshareError, EvshareWarning, some
from evshare.evaluate.api import play
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.investment.equipment import SIZES, YEAR_DAYS, Equipment
from evshare.evaluate.request import labelled_policies
from evshare.evaluate.scoring.comparison import Comparison
from evshare.planning.case import Case
from evshare.planning.grid_screening import likely_rows
from evshare.planning.sizes import SizingProgram
from evshare.tracebacks import policy_error

# Times the stations' usual power: the largest sizes to try. The solver is faster with the first, which seldom binds.
REACHES = (3, 1000)
DUST = 1e-5  # of that power: a size below this is the solver's error
DIGITS = 6


@dataclass(eq=False)
class Study:
    """Some episodes, which stand for a year, with the equipment that may be built."""

    equipment: Equipment
    episodes: list[int]
    annuity_factor: float
    runner: Runner
    _costs: dict[bytes, float] = field(default_factory=dict)  # what `cost_with_foresight` has found, by sizes

    @property
    def days(self) -> float:
        scenario = self.equipment.scenario
        return len(self.episodes) * scenario.episode_slots / scenario.slots_per_day

    @property
    def per_year(self) -> float:
        return YEAR_DAYS / self.days

    @property
    def yearly_fixed_charges(self) -> float:
        return float(self.equipment.scenario.fixed_charges(12, YEAR_DAYS).sum())

    def investments(self, sizes: Floats) -> Floats:
        """By station."""
        return self.equipment.prices @ sizes

    def best_sizes(self) -> Floats:
        """[(battery kWh, PV kW), station]"""
        equipment = self.equipment
        _check_size(equipment.scenario, self.episodes)
        for reach in REACHES:
            most = reach * equipment.usual_kw * np.array([[equipment.battery_hours], [1]])
            largest = np.minimum(equipment.caps, most.clip(max=limits.POWER_KW / 100))
            sizes = self._best_up_to(largest)
            if not (is_endless := (sizes > 0.99 * largest) & (largest < equipment.caps)).any():
                return sizes
        kind = int(is_endless.any(axis=1).argmax())
        key, names = SIZES[kind], list(compress(equipment.scenario.names, is_endless[kind]))
        raise EvshareError(
            f"At these prices, more {key} always pays at {some(names)}. Cap it with max_{key} "
            f"(--max-{key.replace('_', '-')}), or give the stations an import_limit_kw and an export_limit_kw."
        )

    def _best_up_to(self, largest: Floats) -> Floats:
        equipment, scenario = self.equipment, self.equipment.scenario
        with warnings.catch_warnings(action="ignore", category=EvshareWarning):  # on sizes that nobody builds
            env = EVShareEnv(equipment.built(largest), split="all")
        cases = []
        for episode in self.episodes:
            env.reset(options={"episode": episode})
            cases.append(episode_case(env, merged=not self.is_local))
        rooms_kw = [
            case.rooms.kwh / (scenario.slot_hours * case.steps.slots[:, None]) for case in cases if case.rooms
        ]
        rows = likely_rows(scenario, np.vstack(rooms_kw)) if rooms_kw else np.zeros(0, int)
        prices = equipment.prices * self.annuity_factor / self.per_year
        program = SizingProgram(env.system, largest, prices, equipment.usual_kw)

        def solve(given: list[Case]) -> tuple[Floats, float]:
            found = program.best(given, rows)
            rounded = np.vectorize(lambda size: float(f"{size:.{DIGITS}g}"))(found.sizes)
            is_built = rounded > DUST * np.minimum(equipment.usual_kw, largest)
            return np.minimum(rounded, largest) * is_built, found.running_cost

        if self.is_local:
            return self._search_sides(cases, solve)
        sizes, running_cost = solve(cases)
        self._keep(sizes, running_cost)
        return sizes

    @property
    def is_local(self) -> bool:
        """Whether the program could gain by importing and exporting at once, so that the sizes need a search."""
        return self.equipment.scenario.nets_meters and self.equipment.scenario.has_own_tariffs

    def _search_sides(self, cases: list[Case], solve: Callable[[list[Case]], tuple[Floats, float]]) -> Floats:
        """Takes turns: the best sizes for each meter's side in each slot, and `offline`'s sides at those sizes."""
        imports, tried = np.ones((len(cases), *cases[0].window.pv_kwh.shape), bool), list[Floats]()
        for _ in range(SIDE_SOLVES):
            sizes, _ = solve(
                [case._replace(imports=sides) for case, sides in zip(cases, imports, strict=True)]
            )
            before = min(map(self.cost_with_foresight, tried), default=np.inf)
            tried.append(sizes)
            result = self._play_offline(sizes)
            if before - (cost := self.cost_with_foresight(sizes)) <= REPLAY_GAP * abs(cost):
                break
            meter_kw = np.array([run.trajectory().grid_kw for run in result.runs])
            is_zero = abs(meter_kw) <= ZERO_METER * abs(meter_kw).mean(axis=(0, 1))
            imports = np.where(is_zero, ~imports, meter_kw > 0)
        return min(tried, key=self.cost_with_foresight)

    def cost_with_foresight(self, sizes: Floats) -> float:
        """For a year: the adjusted cost under `offline`, the fixed charges and the annuity."""
        if sizes.tobytes() not in self._costs:
            self._play_offline(sizes)
        return self._costs[sizes.tobytes()]

    def _play_offline(self, sizes: Floats) -> Comparison:
        result = self.played("offline", sizes)
        cost: Any = result.total("offline", "adjusted_cost") if self.is_local else result.lower_bound
        self._keep(sizes, cost)
        return result

    def _keep(self, sizes: Floats, running_cost: float) -> None:
        annuity = self.annuity_factor * float(self.investments(sizes).sum())
        self._costs[sizes.tobytes()] = self.per_year * running_cost + self.yearly_fixed_charges + annuity

    def played(self, policy: str, sizes: Floats) -> Comparison:
        with self.runner.workers:
            scenario = self.equipment.built(sizes)
            result = play(scenario, labelled_policies(policy), self.episodes, [0], "links", self.runner)
        if result.failures:
            raise policy_error(result.failure_messages()[0], "".join(result.tracebacks.values()))
        return result


def _check_size(scenario: Scenario, episodes: list[int]) -> None:
    """The program has about seven variables for each station in a slot, and one for each link and parked vehicle."""
    slots, variables = scenario.episode_slots, 0
    lends = any(each.vehicles and each.vehicles.discharge_kw for each in scenario.stations)
    for first in np.multiply(episodes, slots).tolist():
        stays = scenario.stays.cut(first, first + slots)
        variables += (7 * len(scenario.stations) + len(scenario.links)) * slots
        variables += (1 + 2 * lends) * int((stays.stop - stays.first).sum())
    fix = "Choose fewer episodes, spread over the seasons; or use longer slots (slot_minutes), or fewer stations."
    limits.check_limit("variables in the program of size", variables, limits.SIZING_VARIABLES, fix)
