"""Figures of a whole comparison: costs, trade and bills."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evshare.evaluate.report.answer import ranked
from evshare.evaluate.report.style import (
    GREY,
    LIMIT,
    MOST_POINTS,
    OTHER_COLOURS,
    ColumnFigure,
    finished,
    panels,
    policy_looks,
    short,
)
from evshare.evaluate.report.supply import supplied_kwh
from evshare.evaluate.scoring.quantities import described_components
from evshare.evaluate.scoring.tables import Tables
from evshare.evaluate.scoring.text import MOST_STATION_ROWS, episode_noun, extra_over_alone, marked

RULE_NAMES = {
    "mid_market": "as settled",
    "nash": "equal gains (Nash)",
    "shapley": "Shapley",
    "least_core": "least core",
}


def cumulative_cost(result: Tables, baseline: str | None = None) -> Figure:
    """With a `baseline`, the difference from it."""
    costs = result.cumulative_cost
    costs = costs.iloc[np.unique(np.linspace(0, len(costs) - 1, MOST_POINTS).round().astype(int))]
    return finished(_policy_lines(result, costs, "Cumulative cost", baseline), xlabel="Time played (days)")


def episode_differences(result: Tables) -> Figure:
    axes = _policy_lines(
        result, result.episode_costs.sort_index(), "Adjusted cost", result.baseline, marker="."
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finished(axes, xlabel="Episode")


def _policy_lines(result: Tables, costs: pd.DataFrame, what: str, baseline: str | None, **marks: Any) -> Axes:
    (axes,) = panels()
    for policy, look in policy_looks(result.policies).items():
        axes.plot(costs[policy] - (costs[baseline] if baseline else 0), gid=policy, **look, **marks)
    less = f", less that of\n{short(baseline, 24)}" if baseline else ""
    axes.set_ylabel(f"{what}{less} ({short(result.scenario.currency)})")
    return axes


def _rows_of_policies(labels: list[str]) -> Axes:
    """A panel with a row for each, from the top. Two of these stand side by side at one height."""
    (axes,) = panels(height_in=0.7 + 0.175 * max(len(labels), 4))
    axes.set_yticks(range(len(labels)), [short(label, 22) for label in labels])
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.grid(False, axis="y")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(lambda amount, _: f"{round(amount, 9) + 0:,.10g}".replace("-", "−"))
    return axes


def paired_differences(result: Tables) -> Figure:
    """The ranking, as each policy's mean difference from the baseline, and the lower bound."""
    order, looks, costs = ranked(result), policy_looks(result.policies), result.episode_costs
    differences = costs.sub(costs[result.baseline], axis=0)
    intervals = result.paired() if len(costs) > 1 else pd.DataFrame()
    axes = _rows_of_policies([marked(result, policy) for policy in order])
    axes.axvline(0, color=GREY, linewidth=0.8)
    for k, policy in enumerate(order):
        colour = looks[policy]["color"]
        if policy in intervals.index:
            axes.plot(differences[policy], np.full(len(costs), k), "|", color=colour, alpha=0.45)
            axes.plot(intervals.loc[policy, ["low", "high"]], [k, k], color=colour, linewidth=2.5)
        axes.plot(differences[policy].mean(), k, "o", color=colour, markersize=5)
    if len(intervals):
        axes.plot([], [], "o-", color=GREY, gid="mean, 95% interval")
    if result.lower_bound is not None:
        axes.axvline(
            result.lower_bound / len(costs) - costs[result.baseline].mean(), gid="lower bound", **LIMIT
        )
    per = f"{short(result.scenario.currency, 10)} per {episode_noun(result.scenario)}"
    axes.set_xlabel(f"Cost, less that of {short(result.baseline, 14)} ({per})", loc="right")
    return finished(axes, grow=False)


def trade(result: Tables, policies: list[str]) -> Figure:
    """The energy that each link carried each way. A large community shows its busiest stations."""
    shown, matrices = supplied_kwh(result, policies)
    labels = [short(result.system.names[i], 14) for i in shown]
    highest, count = max(np.max(list(matrices.values())), 1e-9), len(labels)

    columns = 1 if count > MOST_STATION_ROWS else min(len(policies), 2)
    rows = -(-len(policies) // columns)
    height_in = 2.9 if count > MOST_STATION_ROWS else 0.9 + 1.0 / columns
    turned = len("".join(labels)) > 26 / columns
    height_in += turned * 0.06 * max(map(len, labels))
    figure = ColumnFigure(0.8 + rows * height_in)
    for k, (policy, matrix) in enumerate(matrices.items()):
        axes = figure.add_subplot(rows, columns, k + 1, title=short(policy, 42 // columns))
        image = axes.pcolormesh(matrix, cmap="Blues", vmin=0, vmax=highest)
        ticks, size = np.arange(count) + 0.5, 5.5 if count > 12 else 7
        axes.set_xticks(ticks, labels, fontsize=size, rotation=90 * turned)
        axes.set_yticks(ticks, labels if k % columns == 0 else [""] * count, fontsize=size)
        axes.invert_yaxis()
        axes.grid(False)
        for seller, buyer in np.argwhere(matrix >= 0.5) if count * columns <= 8 else ():
            value = matrix[seller, buyer]
            colour = "white" if value > 0.55 * highest else "black"
            axes.text(
                ticks[buyer], ticks[seller], f"{value:,.0f}", ha="center", va="center", color=colour, size=6.5
            )
    figure.supxlabel("To")
    figure.supylabel("From")
    bar = figure.colorbar(image, ax=figure.axes, label="Energy carried (kWh)", location="top", aspect=35)
    bar.ax.locator_params(axis="x", nbins=4)
    bar.solids.set(rasterized=False, edgecolor="face")  # type: ignore[union-attr]
    return figure


def savings(bills: pd.DataFrame, currency: str) -> Figure:
    """What each station saves against being alone, by policy and rule."""
    groups = list((-extra_over_alone(bills)).groupby("policy", sort=False))
    groups = [group for group in groups if group[1].to_numpy().any()] or groups[:1]
    stack = panels(len(groups), 0.75 + 1.2 / len(groups), sharey=True)
    for axes, (policy, saved) in zip(stack, groups, strict=True):
        few, width = len(saved) <= MOST_STATION_ROWS, 0.8 / saved.shape[1]
        at = np.arange(1, len(saved) + 1)
        for k, rule in enumerate(saved):
            look: dict[str, Any] = {"color": OTHER_COLOURS[k], "gid": RULE_NAMES[rule]}
            if few:
                axes.bar(at - 0.4 + (k + 0.5) * width, saved[rule], width, **look)
            else:
                axes.plot(at, saved[rule], "o_x+"[k], markersize=3, **look)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set_title(short(policy))
    if few:
        axes.set_xticks(at, [short(name, 36 // len(at)) for name in saved.index.get_level_values("station")])
    axes.figure.supylabel(f"Saving against being alone ({short(currency)})")
    return finished(axes, xlabel="Station")


def by_component(result: Tables) -> pd.DataFrame:
    """[policy, component], in the order of the ranking. Each row sums to the adjusted cost."""
    costs = result.by_station[result.community_components].groupby("policy").sum().loc[ranked(result)]
    costs["stored_credit"] = result.summary["adjusted_cost"] - result.summary["total_cost"]
    return costs.loc[:, costs.round(2).any()]


def components(costs: pd.DataFrame, currency: str) -> Figure:
    """`costs` has a row for each policy. Income is stacked to the left of zero, and a mark then shows the sum."""
    axes = _rows_of_policies(list(costs.index))
    right, left = np.zeros((2, len(costs)))
    for name, component in described_components(list(costs.columns)).items():
        amounts = costs[name].to_numpy()
        bars = axes.barh(
            range(len(costs)), amounts, left=np.where(amounts < 0, left, right), color=component.colour
        )
        bars[0].set_gid(component.label)
        right, left = right + amounts.clip(min=0), left + amounts.clip(max=0)
    if left.any():
        axes.plot(left + right, range(len(costs)), "kD", markerfacecolor="white", clip_on=False, gid="sum")
    return finished(axes, grow=False, xlabel=f"Adjusted cost ({short(currency, 10)})")
