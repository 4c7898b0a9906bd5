"""The command that trains an agent."""

from pathlib import Path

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
@click.option("--algorithm", "--algo", default="ppo", metavar="ppo|sac", help="Default: ppo.")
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
@click.option("--steps", type=int, help="Steps in all. Default: 2 to 12 million, by algorithm and control.")
@click.option("--minutes", type=float, help="Stop after this long, whatever the steps.")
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
    out: Path | None,
) -> None:
    """Train an agent on a scenario's training episodes."""
    from evshare import train as training
    from evshare.controls.tasks import scenario_and_task

    loaded, tasks = zip(*(scenario_and_task(name, stations) for name in scenarios), strict=True)
    is_default = click.get_current_context().get_parameter_source("control") is ParameterSource.DEFAULT
    control = next((task.wrapper.control for task in tasks if task and is_default), control)
    settings = training.TrainSettings(algorithm, control, seed, steps, minutes, keep_room)
    if is_default and not any(tasks) and any(loaded[0].chargers):
        click.echo(
            "The control is bids, which learns little where there are vehicles. Try --control ceilings.",
            err=True,
        )
    if out is None:
        names = "+".join(Path(each.name).name for each in loaded)
        out = Path("agents", f"{names}-{algorithm}-{control}-{seed}")
        click.echo(f"The run is kept in {out}.", err=True)
    named = [task.id if task else each for task, each in zip(tasks, loaded, strict=True)]
    agent = training.train(named, out, settings, progress=True)
    click.echo(f"The best agent is {agent}. Run it in `evshare compare` as learned:path={agent}")
