"""`compare`: every policy on the same episodes."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from evshare.agents.wrapping import Wrap
from evshare.catalog import Spec
from evshare.controls.tasks import scenario_and_task
from evshare.data import Scenario, ScenarioLike
from evshare.envs.codec import CHARGING_MODES
from evshare.envs.observed_forecasts import check_forecast
from evshare.envs.simulator import SHARING_MODES
from evshare.errors import EvshareError, check_choice, check_flag
from evshare.evaluate.bills import SAMPLES, SHARED_LIMITS, Billing
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.playing.job import Job
from evshare.evaluate.request import (
    Numbers,
    Policies,
    behind_task,
    chosen_episodes,
    chosen_labels,
    for_episodes,
    labelled_policies,
    notes_on_training_episodes,
    offline_beside,
    whole_numbers,
    with_unmet_cost,
    with_wrappers,
)
from evshare.evaluate.saving.folder import check_results_folder, save_results
from evshare.evaluate.savings import add_savings
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.regret import regret_notes
from evshare.evaluate.scoring.run import Failure, Run
from evshare.evaluate.scoring.service import shortfalls
from evshare.evaluate.scoring.stability import stability_notes
from evshare.tracebacks import kept_traceback, policy_error


class PolicyFailedWarning(UserWarning):
    """A policy raised an error, and is left out of a comparison or of its bills."""


def compare(
    scenario: ScenarioLike = "paper",
    policies: Policies = None,
    episodes: Numbers | None = None,
    *,
    stations: int | None = None,
    seeds: Numbers = 0,
    sharing: str = "links",
    bills: str | None = None,
    shapley_samples: int = SAMPLES,
    jobs: int = 1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = True,
    progress: bool = False,
    wrappers: Mapping[str, Wrap] | None = None,
    charging: str = "chargers",
    bills_for: str | Iterable[str] | None = None,
    forecast_hours: int = 0,
    forecast: str = "past",
    starts: str = "episodes",
    episode_days: float | None = None,
    unmet_cost: float | None = None,
    regret: bool = False,
    savings: bool | None = None,
) -> Comparison:
    """Play policies on the same episodes, and audit and score what they did.

    A policy that fails is left out, and named in the result's `failures` and `tracebacks`. If all fail, that is an
    error. What a policy assumed is listed in `notes`.

    **Kinds of policy.** Each is a name such as "mpc:horizon=12" or "package.module:factory", a policy object, a
    function from an environment to a policy, or a function from an observation to an action. The two kinds of function
    are told apart by the name of their argument, `env` or `observation`, and otherwise by trying.

    **On a task,** agents play behind its control, with their `wrappers` outside it. evshare's own policies, and those
    built on `BasePolicy`, play the plain environment. Scores are in money, whatever the task's reward scale. They
    include the price of excess, which the reward of a constrained task leaves out.

    **Seeing the future.** A run is marked if its policy calls `future()` on any environment that holds the episode,
    copies included, or steps one ahead of the scored one. Other threads and processes are not watched. Built-in
    policies play without forecasts, so only your own are marked for a forecast that sees the future.

    **The bound** always comes from the built-in `offline`, which plays with an action for each charger. If a policy of
    your own reports a `lower_bound`, the real one is solved beside it.

    **Resuming.** Runs of policy objects, and runs behind wrappers, are saved but never reused, since nothing tells
    whether they have changed. The code of "module:factory" is every module that was loaded in the process that ran it.
    One that was edited after its import gets a warning, because Python still runs the old code. A file that the policy
    opens by itself counts only if an option names it, as in "mine:make:weights=net.pt".

    Args:
        scenario: A built-in name, a path, a `Scenario`, or a task's id.
        policies: A list, or a dict that labels them. The default is the paper's five.
        episodes: "test", "train", "validation", "all" or numbers; by default the first test episode. "whole" plays
            the entire span as one, billed by the month.
        stations: The size of a built-in scenario.
        seeds: Each episode is played once with each.
        sharing: As in `gym.make`.
        bills: "nash", "shapley" or "core", to divide the gain from sharing; each adds a rule to the one before. It
            reruns each policy with links closed, and fills the result's `bills`, `group_costs` and `stability`.
        shapley_samples: The orders of joining to sample, beyond eight stations.
        jobs: How many local processes to use.
        scheduler: The address of a Dask cluster to run on.
        out: A folder for the report, the tables and the runs. Each run is saved as it ends.
        resume: Whether to reuse runs in `out` that have the same data, settings and code.
        progress: Whether to show a progress bar on a terminal.
        wrappers: By label, a function that wraps the environment for that policy. It is called anew for each run.
        charging: As in `gym.make`.
        bills_for: The labels to work out bills for; by default all.
        forecast_hours: As in `gym.make`.
        forecast: As in `gym.make`. It reads what it would with split="test" in a test episode, and with
            split="train" in any other.
        starts: Accepted with a note, so that the options of training can be passed as they are. Scores always cover
            the scenario's own episodes.
        episode_days: Likewise.
        unmet_cost: Replaces that of every station.
        regret: Whether to work out what each station could have gained alone, for the result's `regret`. It solves
            a program for each station and run, and adds `offline` to the policies.
        savings: For a span that is played whole: whether to work out what smart charging, the batteries and sharing
            each save, for the result's `savings` and `bill_savings`. It plays the cheapest policy up to twice more.
            By default it does so with `out`.
    """
    labelled, seed_list = with_wrappers(labelled_policies(policies), wrappers), whole_numbers("seeds", seeds)
    check_choice("sharing", sharing, SHARING_MODES)
    check_choice("charging", charging, CHARGING_MODES)
    forecast_hours = check_forecast(forecast_hours, forecast)
    if bills is None and bills_for is not None:
        bills = "nash"
    billing = None if bills is None else Billing(bills, shapley_samples)
    billed = chosen_labels("policy for bills", bills_for, labelled)
    runner = Runner(jobs, scheduler, None if out is None else Path(out), resume, progress)
    loaded, task = scenario_and_task(scenario, stations, sharing, forecast_hours)
    loaded, labelled = (
        for_episodes(with_unmet_cost(loaded, unmet_cost), episodes),
        behind_task(labelled, task),
    )
    numbers, notes = chosen_episodes(loaded, episodes)
    notes += notes_on_training_episodes(loaded, starts, episode_days)
    if savings is not None and check_flag("savings", savings) and not loaded.is_whole:
        raise EvshareError(
            'What each part saves is worked out for a whole span. Add episodes="whole" (--episodes whole).'
        )
    if runner.folder:
        check_results_folder(runner.folder)
    added = offline_beside(labelled) if check_flag("regret", regret) else {}
    notes += [f"{label} was added to the policies, to show its regret beside theirs." for label in added]
    with runner.workers:
        options = charging, forecast_hours, forecast
        result = play(loaded, labelled | added, numbers, seed_list, sharing, runner, *options, True, regret)
        result.notes += [*notes, *regret_notes(result)]
        complete(result, {label: labelled[label] for label in billed}, billing, runner)
        if loaded.is_whole and (runner.folder if savings is None else savings):
            add_savings(result, labelled, runner)
    for message in result.failure_messages():
        warnings.warn(message, PolicyFailedWarning, stacklevel=2)
    if runner.folder:
        save_results(result, runner.folder)
    return result


def play(
    scenario: Scenario,
    labelled: dict[str, Any],
    episodes: list[int],
    seeds: list[int],
    sharing: str,
    runner: Runner,
    charging: str = "chargers",
    forecast_hours: int = 0,
    forecast: str = "past",
    values_limits: bool = False,
    regret: bool = False,
) -> Comparison:
    """The runs of a comparison whose arguments are checked."""
    options: dict[str, Any] = {"charging": charging, "forecast_hours": forecast_hours, "forecast": forecast}
    specs = {label: str(policy) for label, policy in labelled.items() if isinstance(policy, Spec)}
    is_wanted = values_limits and scenario.grid.rows.rows
    valuing = [(label, seeds[0]) for label, spec in specs.items() if spec == "offline" and is_wanted][:1]
    work = [
        Job(
            label,
            policy,
            episode,
            seed,
            sharing,
            **options,
            values_limits=(label, seed) in valuing,
            regret=regret,
        )
        for label, policy in labelled.items()
        for episode in episodes
        for seed in seeds
    ]
    ended = runner.run(scenario, work, scenario.name)
    failures, tracebacks = dict[str, str](), dict[str, str]()
    for job, outcome in zip(work, ended, strict=True):
        if isinstance(outcome, Failure) and job.label not in failures:
            failures[job.label] = f"in episode {job.episode}: {outcome.message}"
            if outcome.traceback:
                tracebacks[job.label] = outcome.traceback
    runs = [run for run in ended if isinstance(run, Run) and run.label not in failures]
    notes = [*scenario.notes, *dict.fromkeys(f"{run.label}: {text}" for run in runs for text in run.notes)]
    return Comparison(
        scenario, episodes, seeds, sharing, runs, failures, notes, specs, tracebacks=tracebacks, **options
    )


def complete(result: Comparison, billed: dict[str, Any], billing: Billing | None, runner: Runner) -> None:
    """Add what takes further runs: the bound, what `uncontrolled` does, and the bills of some policies."""
    if not result.runs:
        raise policy_error("\n".join(result.failure_messages()), "\n".join(result.tracebacks.values()))
    # A policy that reports a bound may be a variant of `offline`, so the real one is solved beside it.
    reports_bound = any("lower_bound" in run.diagnostics for run in result.runs)
    if result.lower_bound is None and reports_bound and (reference := _reference(result, "offline", runner)):
        result.offline_bound = reference.lower_bound
    if result.lower_bound is not None or result.system.chargers or result.system.grid.rows:
        add_uncontrolled(result)
    result.notes += shortfalls(result)
    if billing:
        _add_bills(result, billed, billing, runner)


def _reference(result: Comparison, name: str, runner: Runner) -> Comparison | None:
    """A built-in policy on the same episodes, with an action for each charger."""
    labelled = labelled_policies(name)
    reference = play(result.scenario, labelled, result.episodes, result.seeds[:1], result.sharing, runner)
    result.notes += [f"Some scores are missing: {why}" for why in reference.failure_messages()]
    return reference if reference.runs else None


def add_uncontrolled(result: Comparison) -> None:
    """Its cost and its energy, from the comparison's own runs if it has them."""
    if label := result.uncontrolled_label:
        reference = result
    elif played := _reference(result, "uncontrolled", Runner()):
        reference, label = played, "uncontrolled"
    else:
        return
    result.uncontrolled_cost = reference.total(label, "adjusted_cost")
    if result.system.chargers:
        result.uncontrolled_kwh = reference.total(label, "delivered_kwh")
    if result.system.grid.rows:
        result.uncontrolled_excess_kwh = reference.excess_kwh(label)


def _add_bills(result: Comparison, labelled: dict[str, Any], billing: Billing, runner: Runner) -> None:
    tables = {}
    for label in (label for label in result.policies if label in labelled):
        try:
            tables[label] = billing.tables(result, label, labelled[label], runner)
        except EvshareError as error:
            result.failures[label] = str(error)
            if traceback := kept_traceback(error):
                result.tracebacks[label] = traceback
    if tables:
        totals, group_costs, shares = zip(*tables.values(), strict=True)
        result.bills = pd.concat(totals, keys=tables, names=["policy"])
        result.group_costs = pd.concat(group_costs, keys=tables, names=["policy"])
        if result.system.is_monthly:
            result.fair_shares = pd.concat(shares, keys=tables, names=["policy"])
        result.billing = {"bills": billing.rule, "shapley_samples": billing.samples}
        if (stability := result.stability) is not None:
            result.notes += stability_notes(
                stability, result.bills, result.scenario.currency, result.nil_cost
            )
        result.notes += [SHARED_LIMITS] * bool(result.system.grid.rows)
        if set(result.policies) - set(labelled):
            result.billing["bills_for"] = ",".join(result.specs.get(label, label) for label in tables)
