"""The report's figures, one at a time, under the names of their files."""

from collections.abc import Callable

from matplotlib.figure import Figure

from evshare.errors import EvshareError, check_choice
from evshare.evaluate.report import cost_figures
from evshare.evaluate.report.slot_figures import SlotFigures
from evshare.evaluate.report.style import drawing
from evshare.evaluate.scoring.tables import Tables

KINDS: dict[str, Callable[[Tables], Figure]] = {
    "paired-differences": cost_figures.paired_differences,
    "cost-components": lambda result: cost_figures.components(
        cost_figures.by_component(result), result.scenario.currency
    ),
    "cumulative-cost": cost_figures.cumulative_cost,
    "cost-difference": lambda result: cost_figures.cumulative_cost(result, result.baseline),
    "episode-differences": cost_figures.episode_differences,
    "inputs": lambda result: SlotFigures(result).inputs(),
    "stored-energy": lambda result: SlotFigures(result).stored_energy(),
    "shedding": lambda result: SlotFigures(result).shedding(),
    "sharing": lambda result: SlotFigures(result).sharing(),
}


def plot(result: Tables, kind: str) -> Figure:
    check_choice("kind of plot", kind, KINDS)
    if kind == "stored-energy" and not result.system.has_battery.any():
        raise EvshareError(f"{result.scenario.name} has no battery to draw. Choose another kind of plot.")
    with drawing():
        return KINDS[kind](result)
