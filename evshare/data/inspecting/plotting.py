"""Draws series and tariffs, for `evshare inspect`."""

import calendar
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from evshare.data.reading.measured import Measured
from evshare.data.reading.urdb import Rate
from evshare.data.reading.zones import as_index


def draw_series(shown: list[tuple[str, Measured]], path: Path) -> None:
    figure = Figure(figsize=(9, 0.8 + 1.5 * len(shown)), layout="constrained")
    for axes, (name, measured) in zip(
        figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0], shown, strict=True
    ):
        times_s = np.column_stack([measured.start_s, measured.end_s, measured.end_s]).ravel()
        before_gap = np.append(measured.start_s[1:] > measured.end_s[:-1], False)
        values = np.column_stack(
            [measured.values, measured.values, np.where(before_gap, np.nan, measured.values)]
        )
        axes.plot(as_index(times_s).tz_localize(None), values.ravel(), linewidth=0.6, color="#0072B2")
        axes.set_title(name, loc="left", fontsize=10, parse_math=False)
        axes.set_ylabel(measured.quantity)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    axes.set_xlabel("Time (UTC)")
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context({"agg.path.chunksize": 10_000}):  # years of spiky data overflow one path
        figure.savefig(path, dpi=130)


def draw_rate(rate: Rate, path: Path) -> None:
    figure = Figure(figsize=(10, 7), layout="constrained")
    figure.suptitle(rate.name, parse_math=False)
    tables = {"Energy, USD per kWh": rate.per_kwh, "Demand charges, USD per kW and month": rate.per_kw_month}
    for row, (label, table) in zip(
        figure.subplots(2, 2, sharex=True, sharey=True), tables.items(), strict=True
    ):
        for axes, days, prices in zip(row, ("Weekdays", "Weekends"), table, strict=True):
            mesh = axes.pcolormesh(prices, cmap="YlOrBr", vmin=min(table.min(), 0), vmax=table.max() or 1)
            axes.set(title=days, xticks=range(0, 25, 3), ylim=(12, 0))
            axes.set_yticks(np.arange(12) + 0.5, calendar.month_abbr[1:])
        figure.colorbar(mesh, ax=row, label=label).solids.set(rasterized=False, edgecolor="face")  # type: ignore[union-attr]
    figure.supxlabel("Hour of the local clock", fontsize=10)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
