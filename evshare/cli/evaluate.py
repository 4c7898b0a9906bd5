"""The commands that run and show comparisons."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

import click

from evshare.cli import options


@click.command()
@options.scenario
@options.stations
@click.option(
    "--policies", metavar="a,b:key=value", help="Names, or module:factory. Default: the paper's five."
)
@options.episodes
@click.option("--seeds", default="0", metavar="0,1,2", help="Seeds for policies that draw at random.")
@click.option("--sharing", default="links", metavar="links|auto|off", help="The environment's sharing mode.")
@options.jobs
@options.scheduler
@options.resume
@click.option("--out", type=options.FOLDER, metavar="DIR", help="Write results, trajectories and plots here.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of tables.")
def compare(
    scenario: str,
    stations: int | None,
    policies: str | None,
    episodes: str | None,
    seeds: str,
    sharing: str,
    jobs: int,
    scheduler: str | None,
    resume: bool,
    out: Path | None,
    as_json: bool,
) -> None:
    """Run policies on the same episodes, and compare cost and constraints."""
    from evshare import evaluate

    with redirect_stdout(sys.stderr):  # a user's policy may print
        result = evaluate.compare(
            scenario,
            policies,
            episodes,
            stations=stations,
            seeds=seeds,
            sharing=sharing,
            jobs=jobs,
            scheduler=scheduler,
            resume=resume,
            out=out,
            progress=True,
        )
    click.echo(json.dumps(result.to_dict()) if as_json else result)
    if out:
        click.echo(f"\nResults are in {out}", err=True)
    if result.failures:
        sys.exit(1)
