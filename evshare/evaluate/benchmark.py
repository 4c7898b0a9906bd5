"""The table to report for an agent: the saving that it captures on the test weeks, beside the rows to beat."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from evshare.agents.wrapping import Wrap
from evshare.controls.any_site.drawn import SEEDS
from evshare.controls.tasks import ANY_SITE, NamedTask, is_any_site, scenario_and_task
from evshare.data import Scenario, ScenarioLike
from evshare.errors import EvshareError
from evshare.evaluate import transfer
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
REFERENCES = ("lyapunov", TO_BEAT)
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

    With `AnySite-v0`, agents play every scenario behind `AnySiteWrapper`, and the others listed are the named sites;
    by default, seven built-in ones. The table then starts with rows over its test sites and over those. There
    `captured` is the median over `sites`, intervals resample the sites, and `worst`, `worst_site` and `under_half` tell
    of the low end. `short_of_offline` is the mean share of offline's energy that is not delivered. `attrs["by_site"]`
    has each test site's `captured`. Those sites are played in one process, and are not kept in `out`.
    """
    if isinstance(agents, str) or not len(agents):
        raise EvshareError("agents must list at least one policy, one for each training seed.")
    seeds = labelled_policies({f"{AGENT} {k + 1}": agent for k, agent in enumerate(agents)})
    tables: dict[str, dict[str, dict[str, Any]]] = {}
    options: dict[str, Any] = {"sharing": sharing, "charging": charging, "forecast_hours": forecast_hours}
    options |= {"forecast": forecast}
    rest: dict[str, Any] = {
        "starts": starts,
        "episode_days": episode_days,
        "jobs": jobs,
        "progress": progress,
    }
    scoring = _Scoring(
        with_wrappers(seeds, dict.fromkeys(seeds, wrapper) if wrapper else None), out, options, rest
    )
    listed = [scenarios] if isinstance(scenarios, str) else list(scenarios)
    if transfers := any(map(is_any_site, listed)):
        listed = [each for each in listed if not is_any_site(each)] or list(transfer.NAMED_SITES)
    loaded = [scenario_and_task(given, stations, sharing, forecast_hours) for given in listed]
    for scenario, task in loaded:
        if transfers and task:
            raise EvshareError(
                f"An agent of {ANY_SITE.id} cannot play {task.id}. Name the scenario {task.scenario!r}."
            )
        if (name := task.id if task else scenario.name) in tables:
            raise EvshareError(f"Two scenarios have the name {name!r}. Give each its own.")
        tables[name] = scoring.rows(name, scenario, ANY_SITE if transfers else task)
    if transfers:
        # One check for peeking is enough, and the sites' notes would drown those of the user's own scenarios.
        sites = tqdm(
            transfer.drawn_sites(), ANY_SITE.id, len(SEEDS["test"]), disable=None if progress else True
        )
        by_site = {site.name: scoring.rows(site.name, site, ANY_SITE, is_drawn=True) for site in sites}
        tables = {ANY_SITE.id: transfer.summary(by_site), transfer.NAMED: transfer.summary(tables)} | tables
    table = pd.concat(
        {name: pd.DataFrame(rows).T for name, rows in tables.items()}, names=["scenario", "policy"]
    )
    numbers = FIGURES + DELIVERY + ON_THE_GRID + OF_A_GAME + OF_A_BUDGET + transfer.OVER_SITES
    table = table.astype({key: float for key in numbers if key in table})
    table.attrs = {"notes": scoring.notes, "tracebacks": scoring.tracebacks}
    if transfers:
        table.attrs["by_site"] = {
            site: {key: row["captured"] for key, row in rows.items()} for site, rows in by_site.items()
        }
    return table


@dataclass
class _Scoring:
    seeds: dict[str, Any]  # the agents by label, each in its wrapper
    out: str | os.PathLike[str] | None
    options: dict[str, Any]  # of the environment
    rest: dict[str, Any]  # of `compare`
    notes: list[str] = field(default_factory=list)
    tracebacks: dict[str, str] = field(default_factory=dict)

    def rows(
        self, name: str, scenario: Scenario, task: NamedTask | None, is_drawn: bool = False
    ) -> dict[str, dict[str, Any]]:
        """By policy, at one scenario."""
        references = _references(task)
        policies = behind_task(self.seeds | labelled_policies([*references, "uncontrolled", "offline"]), task)
        # A drawn site is played in less time than processes take to start.
        rest: dict[str, Any] = self.rest | ({"jobs": 1, "progress": False} if is_drawn else {})
        folder = None if self.out is None or is_drawn else Path(self.out, Path(name).name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PolicyFailedWarning)  # the table says it
            result = compare(
                scenario,
                policies,
                "test",
                out=folder,
                regret=bool(task and task.is_game),
                **self.options,
                **rest,
            )
        groups = {AGENT: list(self.seeds)} | {each: [each] for each in references}
        rows = {key: row_of(result, own) | task_scores(result, own, task) for key, own in groups.items()}
        if not (is_drawn or rows[AGENT]["failure"] or rows[AGENT]["sees_future"]):
            rows[AGENT]["sees_future"] = _any_peeks(result, behind_task(self.seeds, task), self.options)
        if task is ANY_SITE:
            for key, own in groups.items():
                rows[key]["short_of_offline"] = (
                    np.nan if rows[key]["failure"] else _short_of_offline(result, own)
                )
        self.notes += [f"{name}: {text}" for text in result.notes if not is_drawn]
        self.tracebacks |= {f"{name}: {label}": text for label, text in result.tracebacks.items()}
        return rows


def _short_of_offline(result: Comparison, labels: list[str]) -> float:
    """The share of what `offline` delivers that some seeds do not, in the mean."""
    delivered_kwh = np.mean([result.total(label, "delivered_kwh") for label in labels])
    return float(1 - delivered_kwh / (result.total("offline", "delivered_kwh") or np.nan))


def _references(task: NamedTask | None) -> tuple[str, ...]:
    if task is ANY_SITE:
        return TO_BEAT, transfer.UNTRAINED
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
    if (is_summary := transfer.is_summary(table)).any():
        return "\n".join([*transfer.summary_lines(table[is_summary]), "", as_text(table[~is_summary])])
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
