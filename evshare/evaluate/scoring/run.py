"""The scores of one job, and their saved form."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.data import Scenario
from evshare.envs import System
from evshare.envs.devices.battery import INITIAL_KWH
from evshare.envs.fields import COMPONENTS
from evshare.errors import EvshareError, note
from evshare.evaluate.playing.episode import Trajectory
from evshare.evaluate.playing.job import Job, Played, play_job
from evshare.evaluate.playing.notes import collected_notes
from evshare.evaluate.scoring.audit import REAL_VIOLATIONS, audit_episode
from evshare.evaluate.scoring.audit_basis import AuditBasis
from evshare.evaluate.scoring.grid_scores import GridArrays, excess_scores, feeder_scores, valued
from evshare.evaluate.scoring.months import Months, carbon_costs, months_of
from evshare.evaluate.scoring.quantities import TRAFFIC
from evshare.evaluate.scoring.regret import Responses, responses_to
from evshare.files import open_archive, write_archive
from evshare.tracebacks import described, whole_traceback

KIND, FORMAT = "run", 4
SHORT_SHARE = 0.05  # of its request: a vehicle that lacks more leaves short
DUST_KWH = 1e-6
_PARTS = "months", "grid", "responses"  # of a run: arrays by name, which only some scenarios have
# Of a stored run that lacks them: its stations are the paper's.
_PAPER_SCORES = {"requested_kwh": 0.0, "delivered_kwh": 0.0, "carbon_kg": None} | dict.fromkeys(
    REAL_VIOLATIONS, 0
)


class Totals(NamedTuple):
    """The arrays of a run that tables and figures need. They are small beside its trajectory."""

    slot_cost: Floats
    station_costs: Floats  # [component, station]
    stored_credit: Floats  # per station: the energy gained, at the median of its buy price in the episode
    mean_shed_ratio: Floats
    link_kwh: Floats  # [2, link]: carried to the link's first station, and to its second


@dataclass
class Run:
    label: str
    episode: int
    seed: int
    scores: dict[str, Any]
    diagnostics: dict[str, float]
    totals: Totals
    played: Trajectory | None
    file: Path | None = None
    notes: list[str] = field(default_factory=list)  # what was assumed on the user's behalf
    months: Months = field(default_factory=dict)  # with bills by the month
    least_format: int = 1  # that its scenario needs
    grid: GridArrays = field(default_factory=dict)  # with a shared grid
    responses: Responses = field(default_factory=dict)  # with regret

    def trajectory(self) -> Trajectory:
        if self.played is not None:
            return self.played
        if self.file is None:
            raise EvshareError("This trajectory was dropped to save memory. Pass out=DIR to keep them all.")
        with open_archive(self.file, KIND, FORMAT) as (_, arrays):
            keys = dict.fromkeys(
                [
                    *Trajectory._fields,
                    *(key.removeprefix("played.") for key in arrays if key.startswith("played.")),
                ]
            )
            return Trajectory(**{key: arrays[f"played.{key}"] for key in keys})

    def set_carbon_apart(self, scenario: Scenario) -> None:
        """For a stored run from before 0.4, whose bills hold the carbon price."""
        is_apart = "sharing_carbon_cost" in self.months if self.months else "carbon_cost" in self.scores
        if scenario.tariff.carbon_price and not is_apart:
            played = self.trajectory()
            system = system_played(scenario, played)
            self.scores["carbon_cost"] = float(carbon_costs(scenario, system, self.episode, played).sum())
            if self.months:
                months = months_of(scenario, system, self.episode, played)
                self.months |= {key: months[key] for key in ("carbon_cost", "sharing_carbon_cost", "bill")}

    def save(self, file: Path) -> None:
        header = {key: getattr(self, key) for key in ("episode", "seed", "scores", "diagnostics")}
        if self.notes:
            header["notes"] = self.notes
        played = self.played._asdict() if self.played else {}
        arrays = self.totals._asdict() | {f"played.{key}": array for key, array in played.items()}
        arrays |= {f"{part}.{key}": each for part in _PARTS for key, each in getattr(self, part).items()}
        is_real = len(self.totals.station_costs) > len(COMPONENTS) or "curtailed_kwh" in self.scores
        write_archive(file, {"kind": KIND, "format": max(1 + is_real, self.least_format)} | header, arrays)
        self.file = file

    @classmethod
    def load(cls, file: Path, label: str) -> "Run":
        with open_archive(file, KIND, FORMAT) as (header, arrays):
            totals = Totals(*(arrays[key] for key in Totals._fields))
            scores = header["scores"]
            if isinstance(scores, dict) and "peak_kw" not in scores and "played.grid_kw" in arrays:
                scores = _PAPER_SCORES | scores | {"peak_kw": float(arrays["played.grid_kw"].max(initial=0))}
            figures = scores, header["diagnostics"]
            notes = [str(text) for text in header.get("notes", ())]
            months, grid, responses = (
                {key.partition(".")[2]: arrays[key] for key in arrays if key.startswith(f"{part}.")}
                for part in _PARTS
            )
            return cls(
                label,
                header["episode"],
                header["seed"],
                *figures,
                totals,
                None,
                file,
                notes,
                months,
                header["format"],
                grid,
                responses,
            )


class Failure(NamedTuple):
    message: str
    traceback: str = ""


def attempt(scenario: Scenario, job: Job) -> Run | Failure:
    """Run a job. Whatever a policy raises becomes a `Failure`, so that the other jobs go on."""
    try:
        with collected_notes() as notes:
            run = _score(job, play_job(scenario, job))
        run.notes = notes
        return run
    except (Exception, SystemExit) as error:
        return Failure(described(error), whole_traceback(error))


def _energy_scores(
    scenario: Scenario, system: System, episode: int, played: Trajectory
) -> dict[str, float | None]:
    hours, first = scenario.slot_hours, episode * scenario.episode_slots
    stop, imported_kw = first + scenario.episode_slots, np.maximum(played.grid_kw, 0)
    carbon = scenario.carbon(first, stop)
    basis, vehicle_kw = AuditBasis(scenario, first, stop, ()), played.vehicle_kw
    vehicle_kw = played.grid_kw[:, :0] if vehicle_kw is None else vehicle_kw
    gained_kwh, lacking_kwh = basis.gained_kwh(vehicle_kw), basis.lacking_kwh(vehicle_kw)
    scores = {
        "requested_kwh": float(basis.stays.kwh.sum()),
        "delivered_kwh": float(gained_kwh.sum()),
        "vehicles": len(lacking_kwh),
        "vehicles_short": int(np.sum(lacking_kwh > SHORT_SHARE * basis.stays.kwh + DUST_KWH)),
        "peak_kw": float(imported_kw.max()),
        "carbon_kg": None if carbon is None else float(carbon @ imported_kw.sum(axis=1) * hours),
    }
    powers = {"curtailed_kwh": played.curtailed_kw, "lost_load_kwh": played.lost_load_kw}
    if basis.vehicles("discharge_kw").any():
        powers["lent_kwh"] = np.maximum(-vehicle_kw, 0)
    powers |= {f"{name}_kwh": played.or_zeros(f"{name}_kw") for name in system.own_loads}
    return scores | {key: float(kw.sum() * hours) for key, kw in powers.items() if kw is not None}


def system_played(scenario: Scenario, played: Trajectory) -> System:
    """The system of a stored run, which may have been played with sharing off."""
    return System.of(scenario, linked=bool(played.flow_kw.size) or played.shared_kw is not None)


def _score(job: Job, outcome: Played) -> Run:
    env, played, seconds, figures, _ = outcome
    system, window = env.system, env.scenario.episode_window(job.episode)
    to_first = np.maximum(played.flow_kw, 0).sum(axis=0)
    link_kwh = np.zeros((2, len(env.scenario.links)))
    link_kwh[:, : system.links] = (
        np.array([to_first, to_first - played.flow_kw.sum(axis=0)]) * system.slot_hours
    )
    totals = Totals(
        slot_cost=played.station_costs.sum(axis=(1, 2)),
        station_costs=played.station_costs.sum(axis=0),
        stored_credit=np.median(window.buy, axis=0) * (played.stored_kwh[-1] - system.params[:, INITIAL_KWH]),
        mean_shed_ratio=played.shed_ratio.mean(axis=0),
        link_kwh=link_kwh,
    )
    total_cost = float(totals.slot_cost.sum())
    scores = {
        "total_cost": total_cost,
        "adjusted_cost": total_cost - float(totals.stored_credit.sum()),
        "shared_kwh": float(np.maximum(played.from_peers_kw(system.network), 0).sum() * system.slot_hours),
        "seconds": seconds,
        "sees_future": env.future_was_read,
    } | audit_episode(env.scenario, job.episode, played, env.charging)._asdict()
    scores |= _energy_scores(env.scenario, system, job.episode, played)
    costs = dict(zip(system.components, totals.station_costs.sum(axis=1).tolist(), strict=True))
    scores |= {f"{name}_cost": cost for name, cost in costs.items() if name not in COMPONENTS}
    diagnostics = {key: float(value) for key, value in figures.items()}
    if diagnostics.keys() >= set(TRAFFIC):
        scores |= {key: diagnostics[key] for key in TRAFFIC}
    # A copy drops the scenario, which a worker need not send back.
    kept = None if job.groups else played._replace()
    run = Run(job.label, job.episode, job.seed, scores, diagnostics, totals, kept)
    if env.scenario.tariff.carbon_price:
        scores["carbon_cost"] = float(carbon_costs(env.scenario, system, job.episode, played).sum())
    if system.is_monthly:
        run.months = months_of(env.scenario, system, job.episode, played)
    run.least_format = env.scenario.format if env.scenario.format > 2 else 1
    _score_grid(run, job, outcome)
    if job.regret:
        try:
            run.responses = responses_to(outcome, totals.station_costs.sum(axis=0) - totals.stored_credit)
        except EvshareError as error:  # the run stands without them
            note(f"Its regret is not known, as in episode {job.episode}: {error}")
    return run


def _score_grid(run: Run, job: Job, outcome: Played) -> None:
    scenario, system, played = outcome.env.scenario, outcome.env.system, outcome.trajectory
    parts = [excess_scores(system, played)] if system.grid.rows else []
    if scenario.feeder and not job.groups:  # of a rerun, only the costs are read
        parts.append(feeder_scores(scenario, scenario.feeder, job.episode, played))
    for scores, arrays in parts:
        run.scores |= scores
        run.grid |= arrays
    if job.values_limits:
        try:
            run.grid |= valued(scenario, system, job.episode, played, outcome.policy.limit_values())
        except EvshareError as error:  # the bound stands without them
            note(
                f"The local prices and the worth of the limits are not known, as in episode {job.episode}: {error}"
            )
