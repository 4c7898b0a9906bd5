"""What smart charging, the batteries and sharing each save over a whole span: they are added one by one."""

from dataclasses import replace
from statistics import fmean
from typing import Any

from evshare.catalog import Spec
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.report.answer import winner
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.months import month_table
from evshare.evaluate.scoring.run import Failure, Run


def add_savings(result: Comparison, labelled: dict[str, Any], runner: Runner) -> None:
    """For the cheapest policy. It is played again with each station alone, and then also without the batteries."""
    if (label := winner(result)) is None or result.specs.get(label) == "uncontrolled":
        return
    scenario, policy = result.scenario, labelled[label]
    bare = replace(scenario, stations=[replace(station, battery=None) for station in scenario.stations])
    steps = {"uncontrolled": (bare, Spec("uncontrolled", {})), "smart_charging": (bare, policy)}
    if result.system.has_battery.any():
        steps["battery"] = scenario, policy
    if result.shares:
        steps["sharing"] = scenario, policy
    runs, alone = {}, tuple(range(len(scenario.stations)))
    for step, (changed, played) in list(steps.items())[:-1]:
        jobs = [result.rerun(run, played, alone) for run in result.runs_of(label)]
        outcomes = runner.run(changed, jobs, f"savings: {step.replace('_', ' ')}")
        if failure := next((each for each in outcomes if isinstance(each, Failure)), None):
            result.notes.append(
                f"What each part saves is not known, as {label} failed without one: {failure.message}"
            )
            return
        runs[step] = [run for run in outcomes if isinstance(run, Run)]
    runs[list(steps)[-1]] = result.runs_of(label)
    result.savings = {
        label: {step: fmean(run.scores["adjusted_cost"] for run in runs[step]) for step in runs}
    }
    result.bill_savings = {
        label: {step: float(month_table(scenario, runs[step])["bill"].sum()) for step in runs}
    }
