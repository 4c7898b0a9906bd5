"""The table to report for an agent: the saving that it captures on the test weeks, beside the rows to beat."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evshare.agents.wrapping import Wrap
from evshare.controls.tasks import NamedTask, scenario_and_task
from evshare.data import ScenarioLike
from evshare.errors import EvshareError
from evshare.evaluate.api import PolicyFailedWarning, compare
from evshare.evaluate.playing.job import Job
from evshare.evaluate.playing.peeking import Replays
from evshare.evaluate.request import behind_task, is_built_in, labelled_policies, with_wrappers
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.paired import interval, resampled_sums
from evshare.evaluate.scoring.text import aligned, percent, tenths, verdict, without
from evshare.evaluate.task_scores import OF_A_BUDGET, OF_A_GAME, SELFISH, task_scores, task_tables

SCENARIOS = ("paper", "volatile", "workplace")
TO_BEAT = "adaptive"
REFERENCES = ("lyapunov", TO_BEAT, "ppo-station")
AGENT, UNTRAINED = "your agent", "ceilings"
FIGURES = ("captured", "low", "high", "against_adaptive", "against_low", "against_high")
# Two shares of the energy that vehicles ask for, and the difference in kWh, as in `compare`.
DELIVERY = ("delivered", "uncontrolled_delivered", "short_of_uncontrolled_kwh")
ON_THE_GRID = ("gap", "excess_kwh")
FLATTERS = "Captured flatters where uncontrolled pays for excess. Judge by the gap and the excess."


def benchmark(
    agents: Sequence[Any],
    scenarios: Sequence[ScenarioLike] = SCENARIOS,
    *,
    charging: str = "chargers",
    jobs: int = 1,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
    stations: int | None = None,
    sharing: str = "links",
    forecast_hours: int = 0,
    forecast: str = "past",
    starts: str = "episodes",
    episode_days: float | None = None,
    wrapper: Wrap | None = None,
) -> pd.DataFrame:
    """One row for each scenario and policy. `agents` are the training seeds of one method, as `compare` takes them.

    Intervals are 95% percentile bootstraps that resample the test episodes, and the seeds too. The environment's
    options are those of `compare`, and `wrapper` wraps it for each agent. `attrs` holds `notes` and `tracebacks`.

    A task's id may stand for a scenario, as in `compare`. The row `ceilings` is then the untrained agent. `sees_future`
    also marks an agent whose actions move when only later data does. A shared grid adds `gap` and `excess_kwh`.

    A game adds the row `selfish`, and means over the episodes: `episode_cost`; `against_selfish`, with its interval
    from `selfish_low` to `selfish_high`; and a station's `regret`. A constrained task adds `episode_cost`, without the
    price of excess; the `episode_excess_kwh` of the worst seed; its `cost_limit`; and `keeps_budget`.
    """
    if isinstance(agents, str) or not len(agents):
        raise EvshareError("agents must list at least one policy, one for each training seed.")
    seeds, tables = labelled_policies({f"{AGENT} {k + 1}": agent for k, agent in enumerate(agents)}), {}
    options: dict[str, Any] = {"sharing": sharing, "charging": charging, "forecast_hours": forecast_hours}
    options |= {"forecast": forecast}
    rest: dict[str, Any] = {"starts": starts, "episode_days": episode_days}
    rest |= {"jobs": jobs, "progress": progress}
    wrappers = dict.fromkeys(seeds, wrapper) if wrapper else None
    notes, tracebacks = list[str](), dict[str, str]()
    for given in [scenarios] if isinstance(scenarios, str) else scenarios:
        scenario, task = scenario_and_task(given, stations, sharing, forecast_hours)
        name = task.id if task else scenario.name
        if name in tables:
            raise EvshareError(f"Two scenarios have the name {name!r}. Give each its own.")
        references = _references(task)
        policies = seeds | {each: each for each in (*references, "uncontrolled", "offline")}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PolicyFailedWarning)  # the table says it
            folder = None if out is None else Path(out, Path(name).name)
            played, rest["regret"] = task.id if task else scenario, bool(task and task.is_game)
            result = compare(played, policies, "test", out=folder, wrappers=wrappers, **options, **rest)
        groups = {AGENT: list(seeds)} | {each: [each] for each in references}
        rows = {key: row_of(result, own) | task_scores(result, own, task) for key, own in groups.items()}
        if rows[AGENT]["failure"] is None and not rows[AGENT]["sees_future"]:
            rows[AGENT]["sees_future"] = _any_peeks(
                result, behind_task(with_wrappers(seeds, wrappers), task), options
            )
        notes += [f"{name}: {text}" for text in result.notes]
        tracebacks |= {f"{name}: {label}": text for label, text in result.tracebacks.items()}
        tables[name] = pd.DataFrame(rows).T
    table = pd.concat(tables, names=["scenario", "policy"])
    numbers = FIGURES + DELIVERY + ON_THE_GRID + OF_A_GAME + OF_A_BUDGET
    table = table.astype({key: float for key in numbers if key in table})
    table.attrs = {"notes": notes, "tracebacks": tracebacks}
    return table


def _references(task: NamedTask | None) -> tuple[str, ...]:
    if task and task.learner:
        return SELFISH if task.is_game else "lyapunov", TO_BEAT, UNTRAINED
    return (*REFERENCES, UNTRAINED) if task else REFERENCES


def _any_peeks(result: Comparison, agents: dict[str, Any], options: dict[str, Any]) -> bool:
    """Replay each agent with other futures, and add what is found to the notes. Built-in policies mark themselves."""
    replays, found = Replays(result.scenario, result.episodes[0]), False
    for label, agent in agents.items():
        if not is_built_in(agent):
            finding = replays.verdict(Job(label, agent, result.episodes[0], 0, **options))
            result.notes += [f"{label}: {finding.note}"] * bool(finding.note)
            found |= finding.sees_future
    return found


def row_of(result: Comparison, labels: list[str], against: str = TO_BEAT) -> dict[str, Any]:
    """The figures of some seeds together. The paired difference is from the policy `against`."""
    for label in (*labels, against, "uncontrolled", "offline"):
        if label in result.failures:
            return dict.fromkeys((*FIGURES, *DELIVERY, "keeps_constraints", "sees_future")) | {
                "failure": f"{label} failed {result.failures[label]}"
            }
    costs = result.episode_costs
    possible = costs["uncontrolled"].to_numpy() - result.by_episode.loc["offline", "lower_bound"].to_numpy()
    episodes, drawn = resampled_sums(own := costs[labels].to_numpy())
    figures: list[float] = []
    drawn_possible = possible[episodes].sum(axis=1)
    defined = drawn_possible > result.nil_cost  # a resample may hold only episodes with nothing to save
    for start in (costs["uncontrolled"].to_numpy(), costs[against].to_numpy()):
        if possible.sum() <= result.nil_cost:
            figures += [np.nan] * 3
            continue
        shares = (start[episodes].sum(axis=1) - drawn)[defined] / drawn_possible[defined]
        figures += [(start.sum() - own.mean(axis=1).sum()) / possible.sum(), *interval(shares)]
    requested_kwh = result.total("uncontrolled", "requested_kwh") or np.nan
    for group in (labels, ["uncontrolled"]):
        figures.append(np.mean([result.total(label, "delivered_kwh") for label in group]) / requested_kwh)
    figures.append(sum(result.short_kwh(label) or 0.0 for label in labels) / len(labels))
    return (
        dict(zip(FIGURES + DELIVERY, figures, strict=True))
        | {
            "keeps_constraints": all(map(result.keeps_constraints, labels)),
            "sees_future": any(result.scores(label)["sees_future"] for label in labels),
            "failure": None,
        }
        | _on_the_grid(result, labels)
    )


def _on_the_grid(result: Comparison, labels: list[str]) -> dict[str, float]:
    """Where stations share limits, these say more than `captured` does."""
    if not result.system.grid.rows:
        return {}
    excess_kwh = sum(map(result.excess_kwh, labels)) / len(labels)
    return {"gap": float(result.summary.loc[labels, "gap"].mean()), "excess_kwh": excess_kwh}


def as_text(table: pd.DataFrame) -> str:
    rows = [["scenario", "policy", "captured", "95% interval", "less adaptive", "95% interval"]]
    rows[0] += ["delivered", "constraints"]
    remarks = []
    for (scenario, policy), row in table.iterrows():
        if isinstance(row["failure"], str):
            rows.append([scenario, policy, "cannot run", *[""] * 5])
            remarks.append(f"{scenario}: {row['failure']}")
            continue
        share, low, high, less, less_low, less_high = (percent(row[key]) for key in FIGURES)
        intervals = f"{low} to {high}", f"{less_low} to {less_high}"
        if np.isnan(row["captured"]):
            intervals = share, share
            remarks.append(f"{scenario}: control can save nothing here, so no share of it is captured.")
        name = policy + " (sees the future)" * bool(row["sees_future"])
        rows.append([scenario, name, share, intervals[0], less, intervals[1], percent(row["delivered"])])
        rows[-1].append(
            verdict(
                row["keeps_constraints"], row.get("short_of_uncontrolled_kwh"), row.get("excess_kwh", 0) > 0
            )
        )
    if "excess_kwh" in table:
        cells = [
            [percent(gap), "-" if np.isnan(kwh) else tenths(kwh)]
            for gap, kwh in table[[*ON_THE_GRID]].to_numpy()
        ]
        rows = [
            [*row[:2], *own, *row[2:]] for row, own in zip(rows, [["gap", "excess kWh"], *cells], strict=True)
        ]
        remarks.append(FLATTERS)
    shown = rows if table["delivered"].notna().any() else without(rows, "delivered")
    lines = [aligned(shown, left=2), *dict.fromkeys(remarks), *task_tables(table)]
    return "\n".join([*lines, *table.attrs.get("notes", ())])
