"""Figures of one episode, slot by slot. Past a few stations, each summarises them."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evshare.arrays import Floats
from evshare.data import Scenario
from evshare.data.model.sharing_terms import AGREED
from evshare.envs.devices.battery import MAX_KWH, MIN_KWH
from evshare.envs.devices.demand import BETA
from evshare.evaluate.report.style import (
    GREY,
    LIMIT,
    MOST_PANELS,
    OTHER_COLOURS,
    PALE,
    finished,
    panels,
    policy_looks,
    short,
    thinned,
)
from evshare.evaluate.scoring.tables import Tables

Colours = tuple[str, ...]  # by station
GREYS = ("#B0B0B0", "#484848", "#808080", PALE)


def running_mean(ratio: Floats) -> Floats:
    return np.cumsum(ratio, axis=0) / np.arange(1, len(ratio) + 1)[:, None]


def _demand_kwh(scenario: Scenario, episode: int) -> Floats:
    """[slot, station], with each vehicle's request spread evenly over its stay."""
    slots = scenario.episode_slots
    kwh = np.zeros((slots, len(scenario.stations)))
    for station, _, first, stop, request in zip(
        *scenario.stays.cut(episode * slots, (episode + 1) * slots), strict=True
    ):
        kwh[first:stop, station] += request / (stop - first)
    return scenario.episode_window(episode).demand_kwh + kwh


class _Panel(NamedTuple):
    title: str
    unit: str
    values: Floats  # [policy, slot]
    limits: tuple[float, ...]


class SlotFigures:
    """Of the first episode and seed of a comparison."""

    def __init__(self, result: Tables, policies: list[str] | None = None) -> None:
        self._result, self._scenario = result, result.scenario
        self._system, self._window = result.system, result.scenario.episode_window(result.episodes[0])
        looks = policy_looks(result.policies)
        self._looks = {policy: looks[policy] for policy in policies or result.policies}
        self._days = thinned(np.arange(1, self._system.episode_slots + 1) / self._system.slots_per_day)
        self._few = self._system.stations <= MOST_PANELS

    def inputs(self) -> Figure:
        price, *powers = panels(3 + self._system.has_own_tariffs, 1.0)
        self._price(price)
        if self._system.has_own_tariffs:
            self._own_prices(powers.pop(0), self._window.sell, "Sell price")
        else:
            self._line(price, self._window.sell, color=GREY, linestyle=":", gid="sell price")
        if self._system.price_rule == AGREED:
            first = self._result.episodes[0] * (slots := self._system.episode_slots)
            agreed: Any = self._scenario.agreed_prices(first, first + slots)
            self._line(price, agreed, color="black", linestyle="--", gid="agreed price")
        demand_kwh = _demand_kwh(self._scenario, self._result.episodes[0])
        for axes, name, kwh in zip(powers, ("Demand", "PV"), (demand_kwh, self._window.pv_kwh), strict=True):
            self._stations(axes, kwh / self._system.slot_hours)
            axes.set_ylabel(f"{name} (kW)")
        return self._finished(axes)

    def stored_energy(self) -> Figure:
        batteries = np.flatnonzero(self._system.has_battery)
        low, high = self._system.params[batteries][:, [MIN_KWH, MAX_KWH]].T
        price, *stack = panels(1 + (len(batteries) if self._few else 3), 1.0)
        self._price(price, GREYS)  # the colours are the policies' here
        kwh = np.array([self._result.trajectory(policy).stored_kwh[:, batteries] for policy in self._looks])
        if self._few:
            names = [self._system.names[i] for i in batteries]
            shown = [
                _Panel(name, "Stored (kWh)", kwh[..., k], (low[k], high[k])) for k, name in enumerate(names)
            ]
        else:
            shares = (kwh - low) / (high - low)
            shown = [
                _Panel("All batteries", "Stored (kWh)", kwh.sum(axis=2), (low.sum(), high.sum())),
                _Panel("The fullest", "Of its range (%)", 100 * shares.max(axis=2), (0, 100)),
                _Panel("The emptiest", "Of its range (%)", 100 * shares.min(axis=2), (0, 100)),
            ]
        return self._policies(stack, shown, "bounds")

    def shedding(self) -> Figure:
        beta, names = self._system.params[:, BETA], self._system.names
        means = np.array([running_mean(self._result.trajectory(policy).shed_ratio) for policy in self._looks])
        if self._few:
            shown = [
                _Panel(name, "Mean ratio so far", means[..., i], (beta[i],)) for i, name in enumerate(names)
            ]
        else:
            shown = [
                _Panel("Average of the stations", "Mean ratio so far", means.mean(axis=2), (beta.mean(),)),
                _Panel("The worst station", "Mean ratio, less β", (means - beta).max(axis=2), (0,)),
            ]
        return self._policies(panels(len(shown), 1.15), shown, "promise β")

    def sharing(self) -> Figure:
        stack = panels(len(self._looks), 1.2, sharey=True)
        for axes, policy in zip(stack, self._looks, strict=True):
            self._stations(axes, self._result.trajectory(policy).from_peers_kw(self._system.network))
            axes.set(title=short(policy), ylabel="From peers (kW)")
        return self._finished(axes)

    def _line(self, axes: Axes, values: Floats, linewidth: float = 0.8, **look: Any) -> None:
        axes.plot(self._days, thinned(values), linewidth=linewidth, **look)

    def _price(self, axes: Axes, colours: Colours = OTHER_COLOURS) -> None:
        if self._system.has_own_tariffs:
            self._own_prices(axes, self._window.buy, "Buy price", colours)
            return
        self._line(axes, self._window.buy, color=GREY, gid="buy price")
        axes.set_ylabel(f"Price\n({short(self._scenario.currency, 10)}/kWh)")

    def _own_prices(self, axes: Axes, prices: Floats, name: str, colours: Colours = OTHER_COLOURS) -> None:
        """A station's line is wider for each later one that would hide it."""
        if self._few:
            for i, station in enumerate(self._system.names):
                hiding = (prices[:, i + 1 :] == prices[:, [i]]).all(axis=0).sum()
                label = f"price at {station}" if colours is GREYS else station
                self._line(axes, prices[:, i], color=colours[i], linewidth=0.8 + 1.2 * hiding, gid=label)
        else:
            self._stations(axes, prices)
        axes.set_ylabel(f"{name}\n({short(self._scenario.currency, 10)}/kWh)")

    def _stations(self, axes: Axes, values: Floats) -> None:
        if self._few:
            for name, column, colour in zip(self._system.names, values.T, OTHER_COLOURS, strict=False):
                self._line(axes, column, color=colour, gid=name)
            return
        bands = {"all stations": ((0, 100), PALE), "their middle half": ((25, 75), OTHER_COLOURS[0])}
        for name, (edges, colour) in bands.items():
            band = thinned(np.percentile(values, edges, axis=1).T).T
            axes.fill_between(self._days, *band, color=colour, linewidth=0.3, gid=name)

    def _policies(self, stack: list[Axes], shown: list[_Panel], limits_name: str) -> Figure:
        for axes, panel in zip(stack, shown, strict=True):
            for (policy, look), values in zip(self._looks.items(), panel.values, strict=True):
                self._line(axes, values, gid=policy, **look)
            for level in panel.limits:
                axes.axhline(level, gid=limits_name, **LIMIT)
            axes.set(title=short(panel.title), ylabel=panel.unit)
        return self._finished(axes)

    def _finished(self, lowest: Axes) -> Figure:
        start = self._scenario.time_of(self._result.episodes[0] * self._system.episode_slots)
        lowest.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
        return finished(lowest, xlabel=f"Time from {start:%a %Y-%m-%d %H:%M} (days)")


def inputs_by_episode(result: Tables) -> Figure:
    scenario, episodes = result.scenario, sorted(result.episodes)
    low, median, high = np.transpose(
        [np.percentile(scenario.episode_window(k).buy, [10, 50, 90]) for k in episodes]
    )
    demand_kw = [_demand_kwh(scenario, k).sum(axis=1).mean() / scenario.slot_hours for k in episodes]
    pv_kw = [scenario.episode_window(k).pv_kwh.sum(axis=1).mean() / scenario.slot_hours for k in episodes]
    price, power = panels(2, 1.2)
    price.fill_between(episodes, low, high, color=PALE, linewidth=0, gid="10% to 90% of prices")
    price.plot(episodes, median, ".-", color=GREY, gid="median price")
    price.set_title("Over all stations' tariffs" * scenario.has_own_tariffs)
    price.set_ylabel(f"Buy price\n({short(scenario.currency, 10)}/kWh)")
    power.plot(episodes, demand_kw, ".-", color=OTHER_COLOURS[0], gid="demand")
    power.plot(episodes, pv_kw, ".-", color=OTHER_COLOURS[2], gid="PV")
    power.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finished(power, xlabel="Episode", ylabel="Mean power of\nall stations (kW)", ylim=(0, None))
