"""Options that several commands share."""

from pathlib import Path

import click

FOLDER = click.Path(file_okay=False, path_type=Path)

scenario = click.option(
    "--scenario",
    default="paper",
    metavar="NAME|FILE",
    help="paper (default), volatile, workplace, acn-tou, acn-tight, acn-paper or a file.",
)
stations = click.option("--stations", type=int, metavar="N", help="The size of a built-in scenario.")
episodes = click.option("--episodes", metavar="test|train|all|3,7", help="Default: the first test episode.")
jobs = click.option("--jobs", type=int, default=1, metavar="N", help="Local processes to use.")
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler to run on, as tcp://HOST:PORT."
)
resume = click.option(
    "--resume/--fresh", default=True, help="Reuse matching runs saved under --out (default), or not."
)
