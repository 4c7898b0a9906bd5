"""What results.json must hold, and whether the scenario and the runs beside it are the ones it describes."""

from itertools import product
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, Field, FiniteFloat, NonNegativeInt

from evshare.data import Scenario
from evshare.data.model import quantity
from evshare.envs.codec import CHARGING_MODES
from evshare.envs.fields import Layout
from evshare.envs.observed_forecasts import KINDS
from evshare.envs.simulator import SHARING_MODES
from evshare.evaluate.saving.bill_records import BillRecords
from evshare.evaluate.saving.resuming import is_sealed
from evshare.evaluate.saving.validation import Record, adds_up
from evshare.evaluate.scoring.grid_scores import array_shapes
from evshare.evaluate.scoring.run import Run, system_played

FileName = Annotated[str, Field(pattern=r"^[\w-]+\.npz$")]
RunFile = Annotated[tuple[str, FileName], Field(strict=False)]  # with its label; JSON has lists only


class RunFiles(Record):
    run_files: list[RunFile] = Field(min_length=1)


class _RunScores(Record):
    model_config = ConfigDict(extra="allow")

    episode: int
    seed: int
    total_cost: float
    adjusted_cost: float
    shared_kwh: float
    seconds: FiniteFloat = Field(ge=0)
    sees_future: bool
    battery_violations: int
    balance_violations: int
    link_violations: int
    projected_slots: int
    max_shed_ratio: float
    keeps_shed_limit: bool
    diagnostics: dict[str, float]


class _Policy(Record):
    runs: list[_RunScores]


class Results(RunFiles, BillRecords):
    """The keys that are read back. The others follow from the runs, and are worked out again."""

    scenario: str
    scenario_fingerprint: str
    # Of the scenario as it reads back, which differs if it was made with numpy's strings. Older records lack it.
    snapshot_fingerprint: str | None = None
    episodes: list[NonNegativeInt]
    seeds: list[NonNegativeInt]
    sharing: str = Field(pattern=f"^({'|'.join(SHARING_MODES)})$")
    charging: str = Field("chargers", pattern=f"^({'|'.join(CHARGING_MODES)})$")
    forecast_hours: NonNegativeInt = 0
    forecast: str = Field("past", pattern=f"^({'|'.join(KINDS)})$")
    uncontrolled_cost: FiniteFloat | None = None
    uncontrolled_kwh: FiniteFloat | None = None
    uncontrolled_excess_kwh: FiniteFloat | None = None
    lower_bound: FiniteFloat | None = None
    policies: dict[str, _Policy]
    specs: dict[str, str]
    billing: dict[str, str | int]
    failures: dict[str, str]
    tracebacks: dict[str, str] = Field(default_factory=dict)
    notes: list[str]
    savings: dict[str, dict[str, FiniteFloat]] = Field(default_factory=dict)
    bill_savings: dict[str, dict[str, FiniteFloat]] = Field(default_factory=dict)

    def run_scores(self) -> list[_RunScores]:
        return [run for label in dict(self.run_files) for run in self.policies[label].runs]

    def check(self) -> None:
        labels = dict(self.run_files)
        if set(labels) != set(self.policies):
            raise ValueError("run_files and policies name different policies")
        listed = [(label, run.episode, run.seed) for label in labels for run in self.policies[label].runs]
        if listed != list(product(labels, self.episodes, self.seeds)):
            raise ValueError("its episodes and seeds are not those of its runs")
        if [label for label, _ in self.run_files] != [label for label, *_ in listed]:
            raise ValueError("run_files does not list one file for each run")


def is_the_run(run: Run, file: Path, scores: _RunScores, scenario: Scenario) -> bool:
    """Whether a run is whole, and gave these scores. A rerun writes the same file with other seconds."""
    if not isinstance(run.scores, dict):
        return False
    found = run.scores | {"episode": run.episode, "seed": run.seed, "diagnostics": run.diagnostics}
    needed = {*_RunScores.model_fields, *found, *(key for key, _ in scores if key.endswith("_violations"))}
    if not all(_same(found.get(key), value) for key, value in scores if key in needed - {"seconds"}):
        return False
    return is_sealed(file) or _arrays_fit(run, scenario)  # the seal saves reading every trajectory


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    return bool(one == other or (one != one and other != other))  # a diagnostic may be NaN


def _arrays_fit(run: Run, scenario: Scenario) -> bool:
    totals, played = run.totals, run.trajectory()
    slots, stations, links = scenario.episode_slots, len(scenario.stations), len(scenario.links)
    system = system_played(scenario, played)
    by_station = getattr(played.requested_vehicle_kw, "shape", ())[1:] == (stations,)
    groups, components = system.groups(by_station), len(system.components)
    shapes: list[tuple[Any, tuple[int, ...]]] = [
        (totals.slot_cost, (slots,)),
        (totals.station_costs, (components, stations)),
        (totals.stored_credit, (stations,)),
        (totals.mean_shed_ratio, (stations,)),
        (totals.link_kwh, (2, links)),
        (played.station_costs, (slots, components, stations)),
    ]
    shapes += [
        (getattr(played, key), (slots, len(own)))
        for key, own in Layout(system.fields(quantity.Record), groups).stations.items()
    ]
    if system.is_monthly:
        months = len(scenario.billing_periods(run.episode * slots, (run.episode + 1) * slots)[1])
        shapes += [
            (each, (months, stations)) for each in (run.months.get("total_cost"), *run.months.values())
        ]
    if run.responses:
        shapes += [(run.responses.get(key), (stations,)) for key in ("best_cost", "planned_cost")]
        shapes += [(each, (slots, 2 * links)) for key, each in run.responses.items() if key == "offers_kw"]
    if not all(np.shape(a) == shape and a.dtype.kind == "f" and not np.isnan(a).any() for a, shape in shapes):
        return False
    if {key: each.shape for key, each in run.grid.items()} != array_shapes(scenario, "per_kw" in run.grid):
        return False
    cost, size = run.scores["total_cost"], np.abs(played.station_costs).sum()
    return all(
        adds_up(costs, cost, size) for costs in (totals.slot_cost, totals.station_costs, played.station_costs)
    ) and adds_up(totals.stored_credit, cost - run.scores["adjusted_cost"], size)
