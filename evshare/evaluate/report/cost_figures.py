"""Figures of a whole comparison: costs, trade and bills."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evshare.envs import System
from evshare.evaluate.report.style import (
    GREY,
    MOST_POINTS,
    OTHER_COLOURS,
    WIDTH_IN,
    add_legend,
    panels,
    policy_looks,
    short,
)
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.text import MOST_STATION_ROWS, extra_over_alone

COMPONENT_NAMES = {"grid": "energy", "battery": "battery wear", "unmet": "unmet charging"}
COMPONENT_COLOURS = ("#332288", "#88CCEE", "#44AA99", "#DDCC77", "#CC6677", "#882255", "#999933")
MOST_TRADERS = 30


def cumulative_cost(result: Comparison, baseline: str | None = None) -> Figure:
    """With a `baseline`, the difference from it."""
    costs = result.cumulative_cost
    costs = costs.iloc[np.unique(np.linspace(0, len(costs) - 1, MOST_POINTS).round().astype(int))]
    figure, (axes,) = panels()
    for policy, look in policy_looks(result.policies).items():
        axes.plot(costs.index, costs[policy] - (costs[baseline] if baseline else 0), gid=policy, **look)
    what = f"Cumulative cost, less that of\n{short(baseline, 24)}" if baseline else "Cumulative cost"
    axes.set(xlabel="Time played (days)", ylabel=f"{what} ({short(result.scenario.currency)})")
    add_legend(figure)
    return figure


def paired_differences(result: Comparison) -> Figure:
    table, costs, looks = result.paired(), result.episode_costs, policy_looks(result.policies)
    figure, (axes,) = panels(height_in=0.5 + 0.34 * len(table))
    axes.axvline(0, color=GREY, linewidth=0.8)
    for k, (policy, row) in enumerate(table.iterrows()):
        each, colour = costs[policy] - costs[result.baseline], looks[policy]["color"]
        axes.plot(each, np.full(len(each), k + 0.25), "|", color=colour, alpha=0.6)
        axes.plot([row["low"], row["high"]], [k, k], color=colour, linewidth=2)
        axes.plot(row["mean"], k, "o", color=colour, markersize=6)
    axes.set_yticks(range(len(table)), [short(policy, 22) for policy in table.index])
    axes.set_ylim(len(table) - 0.4, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    currency = short(result.scenario.currency)
    axes.set_xlabel(f"Adjusted cost, less that of\n{short(result.baseline, 22)} ({currency} per episode)")
    return figure


def episode_differences(result: Comparison) -> Figure:
    costs = result.episode_costs.sort_index()
    figure, (axes,) = panels()
    for policy, look in policy_looks(result.policies).items():
        axes.plot(costs.index, costs[policy] - costs[result.baseline], marker=".", gid=policy, **look)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    what = f"Adjusted cost, less that of\n{short(result.baseline, 24)}"
    axes.set(xlabel="Episode", ylabel=f"{what} ({short(result.scenario.currency)})")
    add_legend(figure)
    return figure


def trade(result: Comparison, policies: list[str]) -> Figure:
    """The energy that each link carried each way. A large community shows its busiest stations."""
    first, second = System.of(result.scenario).network.ends.T
    sellers, buyers = np.concatenate([second, first]), np.concatenate([first, second])
    carried = {policy: result.total(policy, "link_kwh").ravel() for policy in policies}
    names = result.scenario.names
    volume = sum(np.bincount(end, kwh, len(names)) for kwh in carried.values() for end in (sellers, buyers))
    shown = np.sort(np.argsort(-np.asarray(volume), kind="stable")[:MOST_TRADERS])
    place = np.full(len(names), -1)
    place[shown] = range(len(shown))
    inside = (place[sellers] >= 0) & (place[buyers] >= 0)
    highest = max(max(kwh[inside].max(initial=0) for kwh in carried.values()), 1e-9)

    columns = 1 if len(shown) > MOST_STATION_ROWS else min(len(policies), 2)
    rows = -(-len(policies) // columns)
    height_in = 3.4 if len(shown) > MOST_STATION_ROWS else 1.2 + 1.2 / columns
    labels = [short(names[i], 14) for i in shown]
    turned = len("".join(labels)) > 30 / columns
    height_in += turned * 0.06 * max(map(len, labels))
    figure = Figure(figsize=(WIDTH_IN, 0.9 + rows * height_in), layout="constrained")
    for k, (policy, kwh) in enumerate(carried.items()):
        axes = figure.add_subplot(rows, columns, k + 1, title=short(policy, 48 // columns))
        matrix = np.zeros((len(shown), len(shown)))
        matrix[place[sellers[inside]], place[buyers[inside]]] = kwh[inside]
        image = axes.pcolormesh(matrix, cmap="Blues", vmin=0, vmax=highest)
        ticks, size = np.arange(len(shown)) + 0.5, 6.5 if len(shown) > 12 else 8
        axes.set_xticks(ticks, labels, fontsize=size, rotation=90 * turned)
        axes.set_yticks(ticks, labels if k % columns == 0 else [""] * len(shown), fontsize=size)
        axes.invert_yaxis()
        axes.grid(False)
        for seller, buyer in np.argwhere(matrix >= 0.5) if len(shown) * columns <= 8 else ():
            value = matrix[seller, buyer]
            colour = "white" if value > 0.55 * highest else "black"
            axes.text(
                ticks[buyer], ticks[seller], f"{value:,.0f}", ha="center", va="center", color=colour, size=8
            )
    figure.supxlabel("To", fontsize=9)
    figure.supylabel("From", fontsize=9)
    figure.colorbar(image, ax=figure.axes, label="Energy carried (kWh)", location="top", aspect=35)
    return figure


def savings(bills: pd.DataFrame, currency: str) -> Figure:
    """What each station saves against being alone, by policy and rule."""
    groups = list((-extra_over_alone(bills)).groupby("policy", sort=False))
    groups = [group for group in groups if group[1].to_numpy().any()] or groups[:1]
    figure, stack = panels(len(groups), 0.9 + 1.5 / len(groups), sharey=True)
    for axes, (policy, saved) in zip(stack, groups, strict=True):
        few, width = len(saved) <= MOST_STATION_ROWS, 0.8 / saved.shape[1]
        at = np.arange(1, len(saved) + 1)
        for k, rule in enumerate(saved):
            look = {"color": OTHER_COLOURS[k], "gid": rule.replace("_", " ")}
            if few:
                axes.bar(at - 0.4 + (k + 0.5) * width, saved[rule], width, **look)
            else:
                axes.plot(at, saved[rule], "o_x"[k], markersize=3, **look)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set_title(short(policy))
    if few:
        axes.set_xticks(at, [short(name, 40 // len(at)) for name in saved.index.get_level_values("station")])
    axes.set_xlabel("Station")
    figure.supylabel(f"Saving against being alone ({short(currency)})", fontsize=9)
    add_legend(figure)
    return figure


def components(costs: pd.DataFrame, currency: str) -> Figure:
    """`costs` has a row for each policy. Income is stacked to the left of zero."""
    figure, (axes,) = panels(1, 0.4 + 0.24 * len(costs))
    right, left = np.zeros((2, len(costs)))
    for (name, column), colour in zip(costs.items(), cycle(COMPONENT_COLOURS)):
        amounts = column.to_numpy()
        bars = axes.barh(range(len(costs)), amounts, left=np.where(amounts < 0, left, right), color=colour)
        bars[0].set_gid(COMPONENT_NAMES.get(name, str(name).replace("_", " ")))
        right, left = right + amounts.clip(min=0), left + amounts.clip(max=0)
    axes.set_yticks(range(len(costs)), [short(policy, 20) for policy in costs.index])
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.set_xlabel(f"Cost ({short(currency, 10)})")
    add_legend(figure)
    return figure
