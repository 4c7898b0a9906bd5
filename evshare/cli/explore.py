"""The commands for a first look, and for what to build."""

import json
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


def _by_station(given: tuple[str, ...], kind: Any = str) -> Any:
    """One value for all stations, or STATION=VALUE for each of some. A file's name may hold = too."""
    pairs = [("", text) if Path(text).is_file() else text.rpartition("=")[::2] for text in given]
    names = [name for name, _ in pairs]
    if len(set(names)) < len(names) or ("" in names and len(names) > 1):
        raise click.BadParameter("give one value for all stations, or STATION=VALUE once for each of some.")
    try:
        values = {name: kind(value) for name, value in pairs}
    except ValueError:
        raise click.BadParameter("give a number, or STATION=NUMBER.") from None
    return values.get("", values or None)


def _for_stations(flag: str, metavar: str, words: str, kind: Any = float) -> Any:
    return click.option(
        flag,
        multiple=True,
        metavar=f"[STATION=]{metavar}",
        callback=lambda _, __, given: _by_station(given, kind),
        help=words,
    )


@click.command()
@flags.scenario
@click.option(
    "--battery-per-kwh", type=float, metavar="PRICE", help="What a kWh of battery costs, installed."
)
@click.option("--battery-hours", type=float, metavar="H", help="Its energy over its power. Default: 2.")
@click.option("--pv-per-kw", type=float, metavar="PRICE", help="What a kW of PV costs, installed.")
@click.option("--years", type=float, help="Over which the equipment is paid off. Default: 10.")
@click.option("--interest", type=float, metavar="SHARE", help="Each year. Default: 0.05.")
@_for_stations("--max-battery-kwh", "KWH", "A cap for each station. Repeat it to cap some by name.")
@_for_stations("--max-pv-kw", "KW", "Likewise.")
@_for_stations(
    "--pv-profile",
    "FILE|NAME",
    "A file of irradiance or PV, or a station with PV. Default: each one's own.",
    str,
)
@click.option("--pv-column", help="Of that file.")
@click.option(
    "--episodes",
    metavar="test|train|all|whole|3,7",
    help="Default: twelve, spread over the scenario's last year.",
)
@flags.unmet_cost
@flags.jobs
@flags.resume
@click.option("--out", type=flags.FOLDER, metavar="DIR", help="Write the sized scenario and the figure here.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of tables.")
@flags.traceback
def size(as_json: bool, **given: Any) -> None:
    """Find the batteries and PV that pay best, and what they save.

    Give a price for either, or for both. The sizes replace the scenario's own.
    """
    from evshare import evaluate
    from evshare.evaluate.investment.api import FIGURE, SIZED
    from evshare.evaluate.investment.wording import on_flatness

    with redirect_stdout(sys.stderr):  # a user's device may print
        sizing = evaluate.size(**{k: v for k, v in given.items() if v is not None}, progress=True)
    click.echo(json.dumps(sizing.to_dict()) if as_json else sizing)
    if not (out := given["out"]):
        click.echo(
            "\nFor the sized scenario as a file, and a figure of how flat the optimum is, add --out DIR.",
            err=True,
        )
        return
    if flatness := " ".join(on_flatness(sizing)):
        click.echo(f"\n{flatness}", err=as_json)
    figure = f", and the figure is {out / FIGURE}.png" * bool(sizing.best.any())
    click.echo(f"\nThe sized scenario is {out / SIZED}{figure}", err=True)
