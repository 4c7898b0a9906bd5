"""One policy on one episode with one seed: the unit of work in a comparison, and its saved form."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.catalog import Spec
from evshare.data import Scenario
from evshare.envs import EVShareEnv
from evshare.envs.system import INITIAL_KWH
from evshare.errors import EvshareError
from evshare.evaluate.audit import audit
from evshare.evaluate.foresight import Foresight
from evshare.evaluate.notes import collected_notes
from evshare.evaluate.rollout import Trajectory, rollout
from evshare.evaluate.wrapping import Wrapped, wrapped
from evshare.files import open_archive, write_archive
from evshare.policies.base import EpisodePolicy

KIND, FORMAT = "run", 1


Groups = tuple[int, ...]  # a number for each station; links between different numbers are closed


class Task(NamedTuple):
    label: str
    policy: Any  # a Spec, a policy object, or a function from an environment to one; or any of them `Wrapped`
    episode: int
    seed: int
    sharing: str
    groups: Groups = ()  # such a run keeps its totals only


class Totals(NamedTuple):
    """The arrays of a run that tables and figures need. They are small beside its trajectory."""

    slot_cost: Floats
    station_costs: Floats  # [component, station]
    stored_credit: Floats  # per station: the energy gained, at the episode's median buy price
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

    def trajectory(self) -> Trajectory:
        if self.played is not None:
            return self.played
        if self.file is None:
            raise EvshareError("This trajectory was dropped to save memory. Pass out=DIR to keep them all.")
        with open_archive(self.file, KIND, FORMAT) as (_, arrays):
            return Trajectory(*(arrays[f"played.{key}"] for key in Trajectory._fields))

    def save(self, file: Path) -> None:
        header = {key: getattr(self, key) for key in ("episode", "seed", "scores", "diagnostics")}
        if self.notes:
            header["notes"] = self.notes
        played = self.played._asdict() if self.played else {}
        arrays = self.totals._asdict() | {f"played.{key}": array for key, array in played.items()}
        write_archive(file, {"kind": KIND, "format": FORMAT} | header, arrays)
        self.file = file

    @classmethod
    def load(cls, file: Path, label: str) -> "Run":
        with open_archive(file, KIND, FORMAT) as (header, arrays):
            totals = Totals(*(arrays[key] for key in Totals._fields))
            figures = header["scores"], header["diagnostics"]
            notes = [str(text) for text in header.get("notes", ())]
            return cls(label, header["episode"], header["seed"], *figures, totals, None, file, notes)


class Failure(NamedTuple):
    message: str


def attempt(scenario: Scenario, task: Task) -> Run | Failure:
    """Run a task. Whatever a policy raises becomes a `Failure`, so that the other tasks go on."""
    try:
        with collected_notes() as notes:
            run = _execute(scenario, task)
        run.notes = notes
        return run
    except (Exception, SystemExit) as error:
        return Failure(str(error) if isinstance(error, EvshareError) else f"{type(error).__name__}: {error}")


def _execute(scenario: Scenario, task: Task) -> Run:
    if task.groups:
        scenario = scenario.divided(task.groups)
    source, wrap = task.policy, None
    if isinstance(source, Wrapped):
        source, wrap = source.policy, source.wrap
    if isinstance(source, Spec) and "seed" in (source.known_options() or ()):
        source = Spec(source.name, {"seed": task.seed} | source.options)
    started = time.perf_counter()
    is_ready = hasattr(source, "predict") and not isinstance(source, type)
    core = _own_env(source, scenario, task.sharing) if is_ready else None
    core = core or EVShareEnv(scenario, split="all", sharing=task.sharing)
    core.future_was_read = False
    core.reset(seed=task.seed, options={"episode": task.episode})
    with Foresight(core, task.episode) as foresight:
        env = core if wrap is None else wrapped(core, wrap)
        policy = source if is_ready else source.build(env) if isinstance(source, Spec) else source(env)
        try:
            played = rollout(env, policy, task.episode, task.seed)
            figures = policy.diagnostics() if hasattr(policy, "diagnostics") else {}
        finally:
            if not is_ready and hasattr(policy, "close"):
                policy.close()
    core.future_was_read |= foresight.seen
    return _score(core, task, played, time.perf_counter() - started, figures)


def _own_env(policy: object, scenario: Scenario, sharing: str) -> EVShareEnv | None:
    """A ready-made evshare policy reads the past from the environment it was made for, so play that one."""
    if not isinstance(policy, EpisodePolicy):
        return None
    if policy.env.scenario.fingerprint != scenario.fingerprint:
        raise EvshareError("This policy was made for another scenario. Pass its name or its factory instead.")
    if policy.env.sharing != sharing:
        raise EvshareError(
            f"This policy was made for sharing={policy.env.sharing!r}, and the comparison has {sharing!r}. "
            "Give compare the same sharing, or pass the policy's name or its factory instead."
        )
    return policy.env


def _score(env: EVShareEnv, task: Task, played: Trajectory, seconds: float, figures: dict[str, Any]) -> Run:
    system, window = env.system, env.scenario.episode_window(task.episode)
    to_first = np.maximum(played.flow_kw, 0).sum(axis=0)
    link_kwh = np.zeros((2, len(env.scenario.links)))
    link_kwh[:, : system.links] = (
        np.array([to_first, to_first - played.flow_kw.sum(axis=0)]) * system.slot_hours
    )
    totals = Totals(
        slot_cost=played.station_costs.sum(axis=(1, 2)),
        station_costs=played.station_costs.sum(axis=0),
        stored_credit=np.median(window.buy) * (played.stored_kwh[-1] - system.params[:, INITIAL_KWH]),
        mean_shed_ratio=played.shed_ratio.mean(axis=0),
        link_kwh=link_kwh,
    )
    total_cost = float(totals.slot_cost.sum())
    scores = {
        "total_cost": total_cost,
        "adjusted_cost": total_cost - float(totals.stored_credit.sum()),
        "shared_kwh": float(np.maximum(system.network.imports(played.flow_kw), 0).sum() * system.slot_hours),
        "seconds": seconds,
        "sees_future": env.future_was_read,
    } | audit(system, window, played)._asdict()
    diagnostics = {key: float(value) for key, value in figures.items()}
    return Run(
        task.label, task.episode, task.seed, scores, diagnostics, totals, None if task.groups else played
    )
