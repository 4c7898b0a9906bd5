"""The commands that help with a user's own data."""

from dataclasses import fields
from datetime import date, datetime
from pathlib import Path
from typing import Any

import click

from evshare.data.built_in import MEASURED
from evshare.errors import EvshareError

IMAGE_TYPES = (".png", ".pdf", ".svg")
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
DAY = click.DateTime(["%Y-%m-%d"])
QUICK_DAYS = 100  # a longer span takes minutes to play


def _day(_: click.Context, __: click.Parameter, midnight: datetime | None) -> date | None:
    return midnight and midnight.date()


@click.command()
@click.argument("path", type=click.Path(path_type=Path), default="scenario.toml")
@click.option(
    "--one-site", is_flag=True, help="Start from a session log. Any of the options below implies it."
)
@click.option("--sessions", type=FILE, metavar="LOG", help="Its session log. Default: a synthetic one.")
@click.option(
    "--tariff", type=FILE, metavar="JSON", help="Its Utility Rate Database record. Default: a synthetic one."
)
@click.option("--timezone", help="Its clock, such as America/Denver. Needed with a file of your own.")
@click.option(
    "--site",
    metavar="NAME",
    multiple=True,
    help="A station for this site of the log, or for a glob. Repeat it for several. Default: one for the whole log.",
)
@click.option(
    "--all-sites",
    is_flag=True,
    help="A station for each of the log's sites, or each that --site matches. A synthetic log then has three.",
)
@click.option("--charger-kw", type=float, help="Default: the lowest common rating that serves the log.")
@click.option("--group-limit-kw", type=float, help="A limit on what all the stations import together.")
@click.option(
    "--start", type=DAY, callback=_day, metavar="YYYY-MM-DD", help="The first day. Default: the log's."
)
@click.option("--end", type=DAY, callback=_day, metavar="YYYY-MM-DD", help="The day after the last.")
def init(path: Path, one_site: bool, **given: Any) -> None:
    """Write a commented scenario that runs as it stands. PATH is a .toml file or a folder."""
    from evshare.data import load_scenario
    from evshare.data.file_format.starter import next_command, write_site_starter, write_starter

    if not one_site and all(each is None or each is False or each == () for each in given.values()):
        file, series_file = write_starter(path)
        click.echo(f"Wrote {file} and {series_file}.\nNext: {next_command(file, from_log=False)}")
        return
    (file, *stand_ins), notes = write_site_starter(path, **given)
    click.echo("\n".join([f"Wrote {', '.join(map(str, [file, *stand_ins]))}.", *notes]))
    try:
        scenario = load_scenario(file)
    except EvshareError as error:
        raise EvshareError(
            f"{error}\nCorrect that in {file}, and check it with: evshare inspect {file}"
        ) from None
    click.echo("Every vehicle is served, whatever that costs. To change that, see full_service in the file.")
    if (days := scenario.slots / scenario.slots_per_day) > QUICK_DAYS:
        click.echo(
            f"It covers {days:,.0f} days. For a quicker first answer, set start and end (--start, --end)."
        )
    click.echo(f"Next: {next_command(file, from_log=True)}")


@click.command()
@click.argument("file")
@click.option("--column")
@click.option("--unit")
@click.option("--timezone", help="Of stamps that state none.")
@click.option(
    "--where", multiple=True, metavar="COLUMN=VALUE", help="Keep only these rows. Repeat it for more values."
)
@click.option("--stamp", metavar="start|middle|end", help="Which point of its interval a stamp marks.")
@click.option("--cumulative/--no-cumulative", default=None, help="The values are a meter's running total.")
@click.option("--dayfirst/--monthfirst", default=None)
@click.option("--time-column")
@click.option("--time-format", help="For strptime.")
@click.option("--decimal", metavar=".|,")
@click.option("--encoding")
@click.option("--sheet", help="Of a workbook; or which list in a JSON file, or which table in a text file.")
@click.option("--start-column", help="Of a session log, as are the five that follow.")
@click.option("--end-column")
@click.option("--duration-column")
@click.option("--duration-unit", metavar="d|h|min|s|ms")
@click.option("--energy-column")
@click.option("--site-column")
@click.option("--urdb-tier", type=int, help="Of a tariff record with tiers, from 1.")
@click.option("--out", type=click.Path(path_type=Path), metavar="IMAGE|DIR", help="Plot the series here.")
def inspect(file: str, where: tuple[str, ...], out: Path | None, **given: Any) -> None:
    """Show how a series file, a session log, a tariff record or a scenario is understood."""
    from evshare.data.inspecting.inspection import Inspection
    from evshare.data.reading.options import SeriesOptions, SessionOptions

    if not all("=" in condition for condition in where):
        raise EvshareError("Write --where as COLUMN=VALUE.")
    if out and out.suffix and out.suffix.lower() not in IMAGE_TYPES and not out.is_dir():
        raise EvshareError(f"--out must be a folder, or end in one of {', '.join(IMAGE_TYPES)}.")
    given["where"] = {}
    for column, value in (condition.split("=", 1) for condition in where):
        given["where"].setdefault(column, []).append(value)

    def options_of(kind: Any) -> Any:
        return kind(**{field.name: given[field.name] for field in fields(kind) if field.name in given})

    inspection = Inspection(file, options_of(SeriesOptions), options_of(SessionOptions), given["urdb_tier"])
    for line in inspection.lines():
        click.echo(line)
    if out:
        image = out if out.suffix.lower() in IMAGE_TYPES else out / "inspect.png"
        inspection.draw(image)
        click.echo(f"\nThe plot is {image}")


@click.command()
@click.argument("data", type=click.Choice(["acn-2019"]))
@click.option("--from", "origin", metavar="FOLDER|URL", help="Take the files from here, and not from GitHub.")
def download(data: str, origin: str | None) -> None:
    """Get measured data, into $EVSHARE_DATA or your cache folder."""
    from evshare.data.acn import fetch, pinned_files, store

    folder = fetch.download(origin)
    built = [name for name in MEASURED if not store.missing_files(name)]
    click.echo(f"{data} is in {folder}, for the scenarios {', '.join(built)}.\n\n{pinned_files.CREDITS}")
