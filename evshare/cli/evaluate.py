"""The commands that run and show comparisons."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

from evshare.cli import flags


@click.command()
@flags.scenario
@flags.stations
@click.option(
    "--policies", metavar="a,b:key=value", help="Names, or module:factory. Default: the paper's five."
)
@flags.episodes
@click.option("--seeds", default="0", metavar="0,1,2", help="Seeds for policies that draw at random.")
@flags.sharing
@click.option(
    "--charging", metavar="chargers|station", help="An action for each charger (default), or each station."
)
@flags.forecast_hours
@flags.forecast
@flags.unmet_cost
@click.option(
    "--bills",
    metavar="nash|shapley|core",
    help="Divide the gain from sharing, and find who would pay less by leaving. It reruns each policy.",
)
@click.option(
    "--bills-for", metavar="a,b", help="Bills for these policies only; alone, it implies --bills nash."
)
@click.option(
    "--shapley-samples", type=int, metavar="N", help="Orders to sample past 8 stations. Default: 16."
)
@click.option("--regret", is_flag=True, help="Work out what each station could have gained alone.")
@click.option(
    "--savings/--no-savings",
    default=None,
    help="Work out what each part saves, in up to two more runs. Default: with --episodes whole.",
)
@flags.jobs
@flags.scheduler
@flags.resume
@click.option("--out", type=flags.FOLDER, metavar="DIR", help="Write the report, results and CSV files here.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of tables.")
@flags.traceback
def compare(as_json: bool, **given: Any) -> None:
    """Run policies on the same episodes, and compare cost and constraints.

    --scenario also takes a task's id. Your own agents then play behind its control.
    """
    from evshare import evaluate
    from evshare.evaluate.saving.folder import REPORT

    if given["savings"] is None and given["episodes"] == "whole":
        given["savings"] = True
    with redirect_stdout(sys.stderr):  # a user's policy may print
        result = evaluate.compare(**{k: v for k, v in given.items() if v is not None}, progress=True)
    click.echo(json.dumps(result.to_dict()) if as_json else result)
    if given["out"]:
        click.echo(f"\nThe report is {given['out'] / REPORT}", err=True)
    if result.failures:
        flags.show_tracebacks(result.tracebacks.values())
        sys.exit(1)


@click.command()
@click.argument("folder", type=flags.FOLDER, metavar="DIR")
def report(folder: Path) -> None:
    """Draw the report again from the results that `compare --out DIR` saved."""
    from evshare.evaluate.saving.folder import redraw_report

    click.echo(f"The report is {redraw_report(folder)}")


@click.command()
@click.argument("studies", nargs=-1, metavar="[STUDY]...")
@flags.scenario
@flags.episodes
@flags.jobs
@flags.scheduler
@flags.resume
@click.option(
    "--out", type=flags.FOLDER, default="paper-studies", metavar="DIR", help="Default: paper-studies."
)
def reproduce(**given: Any) -> None:
    """Rerun the paper's experiments, and test its claims.

    \b
    With no STUDY, all run: costs, batteries, shedding, v-sweep, sharing,
    bills, interests, convergence, truncation, scaling and proposition-2.
    """
    from evshare.evaluate import studies

    done = studies.reproduce(**given, progress=True)
    click.echo(done)
    click.echo(f"\nThe page is {done.page}", err=True)
    if done.failures:
        sys.exit(1)


@click.command()
@click.argument("agents", nargs=-1, required=True, metavar="AGENT...")
@click.option(
    "--scenario",
    "scenarios",
    multiple=True,
    metavar="NAME|FILE|TASK",
    help="A scenario, or a task's id. Repeat it for several. Default: paper, volatile and workplace.",
)
@click.option("--charging", default="chargers", metavar="chargers|station", help="The agent's charging mode.")
@flags.stations
@flags.sharing
@flags.forecast_hours
@flags.forecast
@flags.jobs
@click.option("--out", type=flags.FOLDER, metavar="DIR", help="Keep the results here, to resume or report.")
@click.option("--json", "as_json", is_flag=True, help="Print the rows as JSON.")
@flags.traceback
def benchmark(agents: tuple[str, ...], scenarios: tuple[str, ...], as_json: bool, **given: Any) -> None:
    """Print the table to report for an agent. Name one AGENT for each training seed."""
    from evshare.evaluate import benchmark as protocol

    with redirect_stdout(sys.stderr):  # a user's policy may print
        table = protocol.benchmark(agents, scenarios or protocol.SCENARIOS, **given, progress=True)
    click.echo(table.reset_index().to_json(orient="records") if as_json else protocol.as_text(table))
    if as_json:
        click.echo("\n".join(table.attrs["notes"]), err=True)
    if table["failure"].notna().any():
        flags.show_tracebacks(table.attrs["tracebacks"].values())
        sys.exit(1)
