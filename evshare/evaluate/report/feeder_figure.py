"""The feeder as a tree, coloured by each bus's lowest voltage."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from evshare.arrays import Floats, Ints
from evshare.data.model.feeder_rows import station_buses
from evshare.evaluate.report.answer import featured
from evshare.evaluate.report.style import ColumnFigure, short
from evshare.evaluate.scoring.quantities import per_unit
from evshare.evaluate.scoring.tables import Tables

MOST_DOTTED, MOST_NAMED = 150, 10  # buses, and stations
TOLERANCE_PU = 5e-5  # a voltage that prints as the limit is not drawn as below it
BELOW, AT, ABOVE = "#D7191C", "#E6B800", ("#44AA99", "#332288")


def tree_places(near_ends: Ints) -> Ints:
    """[bus, 2]: how many lines it is from the root, and its row. The longest branch goes straight on; none cross."""
    children: list[list[int]] = [[] for _ in range(len(near_ends) + 1)]
    for line, bus in enumerate(near_ends):
        children[bus].append(line + 1)
    outwards, reach = [0], np.zeros(len(children), int)
    for bus in outwards:
        outwards += children[bus]
    for bus in outwards[:0:-1]:
        reach[near_ends[bus - 1]] = max(reach[near_ends[bus - 1]], reach[bus] + 1)
    places, waiting, row = np.zeros((len(children), 2), int), [(0, 0)], 0
    while waiting:
        bus, depth = waiting.pop()
        places[bus] = depth, row
        waiting += [(child, depth + 1) for child in sorted(children[bus], key=reach.__getitem__)]
        row += not children[bus]
    return places


def feeder_tree(result: Tables) -> Figure:
    """Over all episodes, under the policy with the lowest voltage and under the featured one."""
    feeder = result.scenario.feeder
    assert feeder is not None
    policies = dict.fromkeys([str(result.summary["min_voltage_pu"].idxmin()), featured(result)])
    lowest = {
        p: np.min([run.grid["lowest_by_bus_pu"] for run in result.runs_of(p)], axis=0) for p in policies
    }
    places, top_pu = tree_places(feeder.lines.near_ends), max(feeder.root_pu, feeder.min_pu + 0.01)
    scale = LinearSegmentedColormap.from_list("voltage", [AT, *ABOVE]).with_extremes(under=BELOW)
    colours = {"cmap": scale, "norm": Normalize(feeder.min_pu - TOLERANCE_PU, top_pu)}
    figure = ColumnFigure(0.85 + len(lowest) * float(np.clip(0.4 + 0.32 * places[:, 1].max(), 0.9, 2.4)))
    for axes, (policy, pu) in zip(
        figure.subplots(len(lowest), squeeze=False)[:, 0], lowest.items(), strict=True
    ):
        drawn = _tree(axes, feeder.lines.near_ends, places, pu, colours)
        _stations(axes, places[station_buses(feeder, result.scenario.stations)], result.scenario.names)
        axes.plot(*places[pu.argmin()], "o", markersize=8, mfc="none", mec=BELOW, label="lowest", zorder=5)
        bus = short(feeder.lines.buses[pu.argmin()], 14)
        axes.set_title(f"{short(policy, 20)}: {per_unit(pu.min())} at bus {bus}")
    label = f"Lowest voltage (per unit); red is below {feeder.min_pu:g}"
    bar = figure.colorbar(drawn, ax=figure.axes, label=label, location="bottom", aspect=35, extend="min")
    bar.solids.set(rasterized=False, edgecolor="face")  # type: ignore[union-attr]
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _tree(axes: Axes, near_ends: Ints, places: Ints, pu: Floats, colours: dict[str, Any]) -> LineCollection:
    """Each line has the colour of its far end."""
    near, far, is_small = places[near_ends], places[1:], len(places) <= MOST_DOTTED
    elbows: Any = np.stack([near, np.column_stack([near[:, 0], far[:, 1]]), far], axis=1)
    drawn = LineCollection(elbows, array=pu[1:], linewidths=1.2 if is_small else 0.6, **colours)
    axes.add_collection(drawn)
    if is_small:
        axes.scatter(far[:, 0], far[:, 1], s=7, c=pu[1:], zorder=3, **colours)
    axes.plot(0, 0, "ks", label="root")
    rows = max(places[:, 1].max(), 1)
    axes.set(ylim=(1.04 * rows + 0.3, -0.04 * rows - 0.7))
    axes.margins(x=0.04)
    axes.set_axis_off()
    return drawn


def _stations(axes: Axes, places: Ints, names: tuple[str, ...]) -> None:
    are_few = len(names) <= MOST_NAMED
    look: dict[str, Any] = {
        "markersize": 6 if are_few else 2.8,
        "mfc": "white",
        "mew": 0.8 if are_few else 0.4,
    }
    axes.plot(*places.T, "k^", label="station", zorder=4, **look)
    last, is_below = np.full(2, -1), False
    for place in sorted(np.unique(places, axis=0), key=lambda place: place[1]) if are_few else ():
        here = ", ".join(name for name, own in zip(names, places, strict=True) if (own == place).all())
        is_near = place[1] == last[1] and place[0] - last[0] < 0.2 * axes.get_xlim()[1]
        last, is_below = place, is_near and not is_below  # neighbours take turns above and below their line
        side = "right" if place[0] > 0.85 * axes.get_xlim()[1] else "center"
        offset = 4 * (side == "right"), -10 if is_below else 5
        axes.annotate(short(here, 16), place, offset, textcoords="offset points", ha=side, size=6)
