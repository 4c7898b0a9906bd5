"""The report's figures, one at a time, under the names of their files."""

from collections.abc import Callable

from matplotlib.figure import Figure

from evshare.errors import EvshareError, check_choice
from evshare.evaluate.report import cost_figures
from evshare.evaluate.report.feeder_figure import feeder_tree
from evshare.evaluate.report.grid_figures import GridFigures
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
    "limits": lambda result: GridFigures(result).limits(),
    "feeder": feeder_tree,
    "local-prices": lambda result: GridFigures(result).local_prices(),
}


def plot(result: Tables, kind: str) -> Figure:
    check_choice("kind of plot", kind, KINDS)
    needs = {
        "stored-energy": ("battery", result.system.has_battery.any()),
        "feeder": ("feeder", result.scenario.feeder),
    } | dict.fromkeys(("limits", "local-prices"), ("shared limit", result.system.grid.rows))
    if kind in needs and not needs[kind][1]:
        raise EvshareError(
            f"{result.scenario.name} has no {needs[kind][0]} to draw. Choose another kind of plot."
        )
    if kind == "local-prices" and result.local_prices is None:
        raise EvshareError("Local prices come from the optimum. Add offline to the policies.")
    with drawing():
        return KINDS[kind](result)
