"""Cost and delivered energy against what was varied."""

from itertools import cycle, product
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from evshare.evaluate.report.page import Section
from evshare.evaluate.report.style import OTHER_COLOURS, drawing, finished, panels, short

LEAST_SPAN, LEAST_UNITS = 0.01, 0.1  # of an axis: as a share of its values, and in their unit
LABELS = {  # of each size: as the axis, and as a line
    "battery": ("Battery size (× the scenario's)", "battery × {:g}"),
    "pv": ("PV (× the scenario's)", "PV × {:g}"),
    "connection": ("Connection limits (× the scenario's)", "connection × {:g}"),
    "link_kw": ("Link limit (kW)", "links {:g} kW"),
    "shared_limits": ("Shared limits (× the scenario's)", "shared limits × {:g}"),
}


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


def _widen(axes: Axes) -> None:
    """An axis that spans next to nothing would magnify a solver's rounding."""
    low, high = axes.get_ylim()
    middle = (low + high) / 2
    if high - low < (least := max(LEAST_SPAN * abs(middle), LEAST_UNITS)):
        axes.set_ylim(middle - least / 2, middle + least / 2)
    axes.ticklabel_format(axis="y", useOffset=False)
