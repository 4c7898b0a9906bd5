"""Cost against size: for what `vary` varied, and around the optimum that `size` found."""

from functools import partial
from itertools import cycle, product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evshare.errors import EvshareError
from evshare.evaluate.report.page import Section
from evshare.evaluate.report.style import GREY, OTHER_COLOURS, drawing, finished, panels, short

LEAST_SPAN, LEAST_UNITS = 0.01, 0.1  # of an axis: as a share of its values, and in their unit
LABELS = {  # of each size: as the axis, and as a line
    "battery": ("Battery size (× the scenario's)", "battery × {:g}"),
    "pv": ("PV (× the scenario's)", "PV × {:g}"),
    "connection": ("Connection limits (× the scenario's)", "connection × {:g}"),
    "link_kw": ("Link limit (kW)", "links {:g} kW"),
    "shared_limits": ("Shared limits (× the scenario's)", "shared limits × {:g}"),
}
EQUIPMENT = {"battery_kwh": ("batteries", OTHER_COLOURS[0]), "pv_kw": ("PV", OTHER_COLOURS[3])}


def write_sizing_figure(table: pd.DataFrame, folder: Path) -> None:
    """The size with most values runs along the axis, and each combination of the others is a line."""
    rows = table.reset_index()
    along, *others = sorted(table.index.names, key=lambda key: -rows[key].nunique())
    currency = short(table.attrs["currency"], 10)
    shown = {"total_cost": f"Total cost\n({currency})"}
    if (rows["adjusted_cost"] - rows["total_cost"]).round(2).any():
        shown["adjusted_cost"] = f"Adjusted cost\n({currency})"
    if "delivered_kwh" in rows and rows["requested_kwh"].all():
        rows["delivered"] = 100 * rows["delivered_kwh"] / rows["requested_kwh"]
        shown["delivered"] = "Delivered\n(% of requested)"
    if "lost_load_kwh" in rows and rows["lost_load_kwh"].any():
        shown["lost_load_kwh"] = "Lost load (kWh)"
    if "excess_kwh" in rows:
        shown["excess_kwh"] = "Excess (kWh)"
    with drawing():
        stack = panels(len(shown), 1.35)
        looks = cycle(product(("-", "--", ":"), OTHER_COLOURS))
        for sizes, line in rows.groupby(others) if others else [((), rows)]:
            dash, colour = next(looks)
            name = ", ".join(LABELS[key][1].format(size) for key, size in zip(others, sizes, strict=True))
            for axes, (key, label) in zip(stack, shown.items(), strict=True):
                axes.plot(line[along], line[key], marker="o", linestyle=dash, color=colour, gid=name)
                axes.set_ylabel(label)
        for axes in stack:
            _widen(axes)
        Section("", folder).figure("sizing", finished(stack[-1], xlabel=LABELS[along][0]), "")


def flatness_figure(costs: pd.DataFrame, least: float, currency: str) -> Figure:
    """`costs` has a row for each factor on the best sizes, and a column for each kind of equipment."""
    if costs.empty:
        raise EvshareError(
            "Nothing is built at these prices, so there is no optimum to draw. Try lower ones."
        )
    with drawing():
        (axes,) = panels(1, 1.9)
        for key in costs.columns:
            name, colour = EQUIPMENT[key]
            more = costs[key].dropna() - least
            axes.plot(more.index, more, marker="o", color=colour, gid=name)
        axes.axhline(0, color=GREY, linewidth=0.6)
        if round(least, 2) > 0:
            to_share = partial(np.multiply, 100 / least), partial(np.multiply, least / 100)
            right = axes.secondary_yaxis("right", to_share)
            right.set_ylabel("% of the least total")
        ylabel = f"Yearly total above the least\n({short(currency, 10)}, future known)"
        return finished(axes, xlabel="Size (× the best)", ylabel=ylabel)


def _widen(axes: Axes) -> None:
    """An axis that spans next to nothing would magnify a solver's rounding."""
    low, high = axes.get_ylim()
    middle = (low + high) / 2
    if high - low < (least := max(LEAST_SPAN * abs(middle), LEAST_UNITS)):
        axes.set_ylim(middle - least / 2, middle + least / 2)
    axes.ticklabel_format(axis="y", useOffset=False)
