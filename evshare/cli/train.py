"""The command that trains an agent."""

from pathlib import Path

import click
from click.core import ParameterSource

from evshare.cli import flags
from evshare.errors import EvshareError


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
    seed: int,
    steps: int | None,
    minutes: float | None,
    out: Path | None,
) -> None:
    """Train an agent on a scenario's training episodes."""
    from evshare import train as training
    from evshare.data import load_scenario
    from evshare.policies.ceilings.tasks import task_of

    tasks = [task_of(name) for name in scenarios]
    if stations and any(tasks):
        raise EvshareError("A task fixes its stations. Leave out --stations, or name a scenario.")
    is_default = click.get_current_context().get_parameter_source("control") is ParameterSource.DEFAULT
    control = "ceilings" if is_default and any(tasks) else control
    settings = training.TrainSettings(algorithm, control, seed, steps, minutes)
    loaded = [
        load_scenario(task.scenario if task else name, stations)
        for task, name in zip(tasks, scenarios, strict=True)
    ]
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
