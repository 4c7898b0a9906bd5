"""The command that trains an agent."""

from pathlib import Path

import click

from evshare.cli import flags


@click.command()
@click.option(
    "--scenario",
    "scenarios",
    multiple=True,
    default=["paper"],
    metavar="NAME|FILE",
    help="Repeat it to train on several. Default: paper.",
)
@flags.stations
@click.option("--algorithm", "--algo", default="ppo", metavar="ppo|sac", help="Default: ppo.")
@click.option(
    "--control",
    default="bids",
    metavar="bids|direct|station",
    help="What the agent's action is. Default: bids. station trains one network for any station.",
)
@click.option("--seed", type=int, default=0)
@click.option("--steps", type=int, help="Steps in all. Default: 2 million for PPO, 4 million for SAC.")
@click.option("--minutes", type=float, help="Stop after this long, whatever the steps.")
@click.option("--out", type=flags.FOLDER, required=True, metavar="DIR", help="A run already here is resumed.")
def train(
    scenarios: tuple[str, ...],
    stations: int | None,
    algorithm: str,
    control: str,
    seed: int,
    steps: int | None,
    minutes: float | None,
    out: Path,
) -> None:
    """Train an agent on a scenario's training episodes."""
    from evshare import train as training
    from evshare.data import load_scenario

    settings = training.TrainSettings(algorithm, control, seed, steps, minutes)
    agent = training.train([load_scenario(s, stations) for s in scenarios], out, settings, progress=True)
    click.echo(f"The best agent is {agent}. Run it in `evshare compare` as learned:path={agent}")
