"""Cost and delivered energy against what was varied."""

from itertools import cycle, product
from pathlib import Path

import pandas as pd

from evshare.evaluate.report.page import Section
from evshare.evaluate.report.style import OTHER_COLOURS, add_legend, drawing, panels, short

AXES = {
    "battery": "Battery size (× the scenario's)",
    "pv": "PV (× the scenario's)",
    "connection": "Connection limits (× the scenario's)",
    "link_kw": "Link limit (kW)",
}
LINES = {
    "battery": "battery × {:g}",
    "pv": "PV × {:g}",
    "connection": "connection × {:g}",
    "link_kw": "links {:g} kW",
}


def write_sizing_figure(table: pd.DataFrame, folder: Path) -> None:
    """The size with most values runs along the axis, and each combination of the others is a line."""
    rows = table.reset_index()
    along, *others = sorted(table.index.names, key=lambda key: -rows[key].nunique())
    shown = {"adjusted_cost": f"Cost ({short(table.attrs['currency'], 10)})"}
    if "delivered_kwh" in rows and rows["requested_kwh"].all():
        rows["delivered"] = 100 * rows["delivered_kwh"] / rows["requested_kwh"]
        shown["delivered"] = "Delivered\n(% of requested)"
    if "lost_load_kwh" in rows and rows["lost_load_kwh"].any():
        shown["lost_load_kwh"] = "Lost load (kWh)"
    with drawing():
        figure, stack = panels(len(shown), 1.7)
        looks = cycle(product(("-", "--", ":"), OTHER_COLOURS))
        for (sizes, line), (dash, colour) in zip(
            rows.groupby(others) if others else [((), rows)], looks, strict=False
        ):
            name = ", ".join(LINES[key].format(size) for key, size in zip(others, sizes, strict=True))
            for axes, (key, label) in zip(stack, shown.items(), strict=True):
                axes.plot(line[along], line[key], marker="o", linestyle=dash, color=colour, gid=name)
                axes.set_ylabel(label)
        stack[-1].set_xlabel(AXES[along])
        figure.align_ylabels()
        if others:
            add_legend(figure)
        Section("", folder).figure("sizing", figure, "")
