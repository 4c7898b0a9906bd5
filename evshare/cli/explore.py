"""The commands for a first look, and for what to build."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import click

from evshare.cli import flags


@click.command()
@click.option("--out", type=flags.FOLDER, default="results", metavar="DIR", help="Default: results.")
@click.option("--detail", is_flag=True, help="Also print every table.")
@click.option("--all-weeks", is_flag=True, help="Play all 13 test weeks, and mpc too.")
def demo(out: Path, detail: bool, all_weeks: bool) -> None:
    """Compare the main policies on test weeks of paper and workplace."""
    from evshare.evaluate.demo import brief, run
    from evshare.evaluate.saving.folder import REPORT

    results = run(out, all_weeks)
    click.echo("\n\n".join([brief(results), *map(str, results * detail)]))
    click.echo(f"Reports: {' and '.join(str(out / result.scenario.name / REPORT) for result in results)}")
    if any(result.failures for result in results):
        sys.exit(1)


def _numbers(_: click.Context, __: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError:
        raise click.BadParameter("give numbers between commas, as in 0.5,1,2.") from None


@click.command()
@flags.scenario
@click.option("--policy", default="adaptive", metavar="NAME", help="Default: adaptive.")
@click.option(
    "--battery", callback=_numbers, metavar="0.5,1,2", help="Factors on each battery's energy and power."
)
@click.option("--pv", callback=_numbers, metavar="0.5,1,2", help="Factors on each station's PV.")
@click.option("--connection", callback=_numbers, metavar="0.5,1", help="Factors on import and export limits.")
@click.option("--link-kw", callback=_numbers, metavar="0,30", help="Limits for every link.")
@click.option("--shared-limits", callback=_numbers, metavar="1,1.5", help="Factors on each shared limit.")
@flags.unmet_cost
@flags.episodes
@flags.jobs
@flags.scheduler
@flags.resume
@click.option("--out", type=flags.FOLDER, metavar="DIR", help="Write the table and its figure here.")
@flags.traceback
def vary(**given: Any) -> None:
    """Play one policy on every combination of some sizes."""
    from evshare.evaluate import sizing

    with redirect_stdout(sys.stderr):  # a user's policy may print
        table = sizing.vary(
            **{key: value for key, value in given.items() if value is not None}, progress=True
        )
    episodes = "whole" if table.attrs["whole"] else ", ".join(map(str, table.attrs["episodes"]))
    click.echo(f"{table.attrs['policy']}; episodes {episodes}; running costs in {table.attrs['currency']}")
    for text in table.attrs["notes"]:
        click.echo(text)
    formats: Any = {"min_voltage_pu": "{:.4f}".format}
    click.echo(table.reset_index().to_string(index=False, float_format="{:,.2f}".format, formatters=formats))
    if given["out"]:
        click.echo(f"\nThe figure is {given['out'] / 'sizing.png'}", err=True)
