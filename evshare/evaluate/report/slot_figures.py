"""Figures of one episode, slot by slot. Past a few stations, each summarises them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evshare.arrays import Floats
from evshare.data import Scenario
from evshare.envs import System
from evshare.envs.devices.battery import MAX_KWH, MIN_KWH
from evshare.envs.devices.demand import BETA
from evshare.evaluate.report.style import (
    GREY,
    LIMIT,
    MOST_PANELS,
    OTHER_COLOURS,
    PALE,
    add_legend,
    panels,
    policy_looks,
    short,
    thinned,
)
from evshare.evaluate.scoring.tables import Tables


def running_mean(ratio: Floats) -> Floats:
    return np.cumsum(ratio, axis=0) / np.arange(1, len(ratio) + 1)[:, None]


def _vehicle_demand_kwh(scenario: Scenario, episode: int) -> Floats:
    """[slot, station]: each vehicle's request, spread evenly over its stay."""
    slots = scenario.episode_slots
    kwh = np.zeros((slots, len(scenario.stations)))
    for station, _, first, stop, request in zip(
        *scenario.stays.cut(episode * slots, (episode + 1) * slots), strict=True
    ):
        kwh[first:stop, station] += request / (stop - first)
    return kwh


class SlotFigures:
    """Of the first episode and seed of a comparison."""

    def __init__(self, result: Tables, policies: list[str] | None = None) -> None:
        self._result, self._scenario = result, result.scenario
        self._system, self._window = (
            System.of(result.scenario),
            result.scenario.episode_window(result.episodes[0]),
        )
        looks = policy_looks(result.policies)
        self._looks = {policy: looks[policy] for policy in policies or result.policies}
        self._days = thinned(np.arange(1, self._system.episode_slots + 1) / self._system.slots_per_day)
        self._few = self._system.stations <= MOST_PANELS

    def inputs(self) -> Figure:
        figure, (price, *powers) = panels(3, 1.0)
        self._price(price)
        self._line(price, self._window.sell, color=GREY, linestyle=":", gid="sell price")
        demand_kwh = self._window.demand_kwh + _vehicle_demand_kwh(self._scenario, self._result.episodes[0])
        for axes, name, kwh in zip(powers, ("Demand", "PV"), (demand_kwh, self._window.pv_kwh), strict=True):
            self._stations(axes, kwh / self._system.slot_hours)
            axes.set_ylabel(f"{name} (kW)")
        return self._finished(figure)

    def stored_energy(self) -> Figure:
        batteries = np.flatnonzero(self._system.has_battery)
        low, high = self._system.params[batteries][:, [MIN_KWH, MAX_KWH]].T
        stored = {p: self._result.trajectory(p).stored_kwh[:, batteries] for p in self._looks}
        figure, (price, *stack) = panels(1 + (len(batteries) if self._few else 3), 1.0)
        self._price(price)
        if self._few:
            for k, axes in enumerate(stack):
                series = {policy: kwh[:, k] for policy, kwh in stored.items()}
                self._policies(
                    axes,
                    self._system.names[batteries[k]],
                    "Stored (kWh)",
                    series,
                    "bounds",
                    (low[k], high[k]),
                )
            return self._finished(figure)
        totals = {policy: kwh.sum(axis=1) for policy, kwh in stored.items()}
        self._policies(stack[0], "All batteries", "Stored (kWh)", totals, "bounds", (low.sum(), high.sum()))
        for axes, title, pick in ((stack[1], "The fullest", np.max), (stack[2], "The emptiest", np.min)):
            shares = {
                policy: 100 * pick((kwh - low) / (high - low), axis=1) for policy, kwh in stored.items()
            }
            self._policies(axes, title, "Of its range (%)", shares, "bounds", (0, 100))
        return self._finished(figure)

    def shedding(self) -> Figure:
        beta = self._system.params[:, BETA]
        means = {policy: running_mean(self._result.trajectory(policy).shed_ratio) for policy in self._looks}
        figure, stack = panels(len(beta) if self._few else 2, 1.15)
        if self._few:
            for i, axes in enumerate(stack):
                series = {policy: ratio[:, i] for policy, ratio in means.items()}
                self._policies(
                    axes, self._system.names[i], "Mean ratio so far", series, "promise β", (beta[i],)
                )
            return self._finished(figure)
        average = {policy: ratio.mean(axis=1) for policy, ratio in means.items()}
        self._policies(
            stack[0], "Average of the stations", "Mean ratio so far", average, "promise β", (beta.mean(),)
        )
        worst = {policy: (ratio - beta).max(axis=1) for policy, ratio in means.items()}
        self._policies(stack[1], "The worst station", "Mean ratio, less β", worst, "promise β", (0,))
        return self._finished(figure)

    def sharing(self) -> Figure:
        figure, stack = panels(len(self._looks), 1.2, sharey=True)
        for axes, policy in zip(stack, self._looks, strict=True):
            self._stations(axes, self._result.trajectory(policy).from_peers_kw(self._system.network))
            axes.set(title=short(policy), ylabel="From peers (kW)")
        return self._finished(figure)

    def _line(self, axes: Axes, values: Floats, **look: Any) -> None:
        axes.plot(self._days, thinned(values), linewidth=0.8, **look)

    def _price(self, axes: Axes) -> None:
        self._line(axes, self._window.buy, color=GREY, gid="buy price")
        axes.set_ylabel(f"Price\n({short(self._scenario.currency, 10)}/kWh)")

    def _stations(self, axes: Axes, values: Floats) -> None:
        if self._few:
            for name, column, colour in zip(self._system.names, values.T, OTHER_COLOURS, strict=False):
                self._line(axes, column, color=colour, gid=name)
            return
        bands = {"all stations": ((0, 100), PALE), "their middle half": ((25, 75), OTHER_COLOURS[0])}
        for name, (edges, colour) in bands.items():
            band = thinned(np.percentile(values, edges, axis=1).T).T
            axes.fill_between(self._days, *band, color=colour, linewidth=0.3, gid=name)

    def _policies(
        self,
        axes: Axes,
        title: str,
        unit: str,
        series: dict[str, Floats],
        limit: str,
        levels: tuple[float, ...],
    ) -> None:
        for policy, values in series.items():
            self._line(axes, values, gid=policy, **self._looks[policy])
        for level in levels:
            axes.axhline(level, gid=limit, **LIMIT)
        axes.set(title=short(title), ylabel=unit)

    def _finished(self, figure: Figure) -> Figure:
        start = self._scenario.time_of(self._result.episodes[0] * self._system.episode_slots)
        figure.axes[-1].set_xlabel(f"Time from {start:%a %Y-%m-%d %H:%M} (days)")
        figure.axes[-1].xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
        figure.align_ylabels()
        add_legend(figure)
        return figure


def inputs_by_episode(result: Tables) -> Figure:
    episodes, hours = sorted(result.episodes), result.scenario.slot_hours
    rows = [
        [
            *np.percentile(w.buy, [10, 50, 90]),
            *(
                kwh.sum(axis=1).mean() / hours
                for kwh in (w.demand_kwh + _vehicle_demand_kwh(result.scenario, k), w.pv_kwh)
            ),
        ]
        for k, w in zip(episodes, map(result.scenario.episode_window, episodes), strict=True)
    ]
    low, median, high, demand_kw, pv_kw = np.transpose(rows)
    figure, (price, power) = panels(2, 1.2)
    price.fill_between(episodes, low, high, color=PALE, linewidth=0, gid="10% to 90% of prices")
    price.plot(episodes, median, ".-", color=GREY, gid="median price")
    price.set_ylabel(f"Buy price\n({short(result.scenario.currency, 10)}/kWh)")
    power.plot(episodes, demand_kw, ".-", color=OTHER_COLOURS[0], gid="demand")
    power.plot(episodes, pv_kw, ".-", color=OTHER_COLOURS[2], gid="PV")
    power.set(xlabel="Episode", ylabel="Mean power of\nall stations (kW)", ylim=(0, None))
    power.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.align_ylabels()
    add_legend(figure)
    return figure
