"""Options that several commands share."""

import sys
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path

import click

from evshare.data.built_in import BUILT_IN, MEASURED
from evshare.tracebacks import described, place_of, policy_error, whole_traceback

FOLDER = click.Path(file_okay=False, path_type=Path)

scenario = click.option(
    "--scenario",
    default="paper",
    metavar="NAME|FILE",
    help=f"A file, or one of {', '.join(BUILT_IN + MEASURED)}. A suffix, as in paper+2h, sets the hours in "
    "which batteries fill. Default: paper.",
)
stations = click.option("--stations", type=int, metavar="N", help="The size of a built-in scenario.")
episodes = click.option(
    "--episodes",
    metavar="test|train|all|whole|3,7",
    help="whole is the entire span in one piece. Default: the first test episode.",
)
jobs = click.option("--jobs", type=int, default=1, metavar="N", help="Local processes to use.")
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="A Dask scheduler to run on, as tcp://HOST:PORT."
)
resume = click.option(
    "--resume/--fresh", default=True, help="Reuse matching runs saved under --out (default), or not."
)
sharing = click.option(
    "--sharing", default="links", metavar="links|auto|off", help="The environment's sharing mode."
)
forecast_hours = click.option(
    "--forecast-hours", type=int, default=0, metavar="H", help="Hours of forecasts in an agent's observation."
)
forecast = click.option(
    "--forecast", default="past", metavar="past|noisy|exact", help="Their kind. The last two see the future."
)
unmet_cost = click.option(
    "--unmet-cost",
    type=float,
    metavar="PRICE",
    help="Per kWh that a vehicle lacks, in place of the scenario's.",
)
TRACEBACK = "evshare.traceback"  # a key of the context's `meta`
traceback = click.option(
    "--traceback",
    is_flag=True,
    expose_value=False,
    callback=lambda context, _, wanted: context.meta.update({TRACEBACK: wanted}),
    help="Print the whole traceback of a policy that fails.",
)


def show_tracebacks(tracebacks: Iterable[str]) -> None:
    """Print them if --traceback asks for that, and otherwise say that it would."""
    if text := "\n".join(filter(None, tracebacks)):
        is_wanted = click.get_current_context().meta.get(TRACEBACK)
        click.echo(text if is_wanted else "Add --traceback to see every call that led to it.", err=True)


def _import(_: click.Context, __: click.Parameter, modules: tuple[str, ...]) -> None:
    for module in modules:
        path = Path(module)
        folder, name = (path.resolve().parent, path.stem) if path.suffix == ".py" else (Path.cwd(), module)
        sys.path.append(str(folder))  # worker processes then find it too
        try:
            import_module(name)
        except Exception as error:
            raise policy_error(
                f"Cannot import {module}: {described(error)}. Name a Python file, or a module that is installed or in "
                "the current folder.",
                whole_traceback(error) if place_of(error) else "",
            ) from None


import_option = click.option(
    "--import",
    "imports",
    multiple=True,
    metavar="MODULE",
    is_eager=True,
    expose_value=False,
    callback=_import,
    help="A module or Python file that defines the scenario's own devices. It is run.",
)
