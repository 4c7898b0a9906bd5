"""The command that trains an agent."""

import os
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from evshare.cli import flags


@click.command()
@click.option(
    "--scenario",
    "scenarios",
    multiple=True,
    default=["paper"],
    metavar="NAME|FILE|TASK",
    help="A scenario, or a task's id. Repeat it to train on several. Default: paper.",
)
@flags.stations
@click.option(
    "--algorithm",
    "--algo",
    default="ppo",
    metavar="ppo|sac|es",
    help="Default: ppo; and es, evolution strategies, for AnySite-v0.",
)
@click.option(
    "--control",
    default="bids",
    metavar="ceilings|bids|direct|station",
    help="What the agent's action is. Default: ceilings for a task, and else bids. Use ceilings where there are "
    "vehicles. station trains one network for any station.",
)
@click.option(
    "--keep-room/--no-keep-room", default=True, help="Whether ceilings keep a shared grid's limits."
)
@click.option("--seed", type=int, default=0)
@click.option(
    "--steps",
    type=int,
    help="Steps in all. Default: 2 to 12 million, by algorithm and control; and a billion for es.",
)
@click.option("--minutes", type=float, help="Stop after this long, whatever the steps.")
@click.option(
    "--threads",
    type=int,
    help="For es. The result is the same with any number. Default: one for each core, up to 8.",
)
@click.option(
    "--out",
    type=flags.FOLDER,
    metavar="DIR",
    help="A run already here is resumed. Default: agents/SCENARIO-ALGORITHM-CONTROL-SEED.",
)
def train(
    scenarios: tuple[str, ...],
    stations: int | None,
    algorithm: str,
    control: str,
    keep_room: bool,
    seed: int,
    steps: int | None,
    minutes: float | None,
    threads: int | None,
    out: Path | None,
) -> None:
    """Train an agent on a scenario's training episodes."""
    from evshare import train as training
    from evshare.controls.tasks import is_any_site, scenario_and_task

    source = click.get_current_context().get_parameter_source
    is_default = source("control") is ParameterSource.DEFAULT
    named: list[Any] = list(scenarios)
    if any(map(is_any_site, scenarios)):
        if stations is not None:
            raise click.UsageError("AnySite-v0 draws the number of stations. Leave out --stations.")
        algorithm = "es" if source("algorithm") is ParameterSource.DEFAULT else algorithm
        control, names = "any-site" if is_default else control, "AnySite"
        threads = min(os.cpu_count() or 1, 8) if threads is None else threads
    else:
        loaded, tasks = zip(*(scenario_and_task(name, stations) for name in scenarios), strict=True)
        control = next((task.wrapper.control for task in tasks if task and is_default), control)
        names = "+".join(Path(each.name).name for each in loaded)
        named = [task.id if task else each for task, each in zip(tasks, loaded, strict=True)]
        if is_default and not any(tasks) and any(loaded[0].chargers):
            click.echo(
                "The control is bids, which learns little where there are vehicles. Try --control ceilings.",
                err=True,
            )
    settings = training.TrainSettings(
        algorithm, control, seed, steps, minutes, keep_room, 1 if threads is None else threads
    )
    if out is None:
        out = Path("agents", f"{names}-{algorithm}-{control}-{seed}")
        click.echo(f"The run is kept in {out}.", err=True)
    agent = training.train(named, out, settings, progress=True)
    click.echo(f"The best agent is {agent}. Run it in `evshare compare` as learned:path={agent}")
