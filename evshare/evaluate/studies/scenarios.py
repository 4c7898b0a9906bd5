"""Scenarios that studies derive from the one they are given."""

from dataclasses import replace

import numpy as np

from evshare.arrays import Floats
from evshare.data import Scenario, Station, Tariff, all_pairs
from evshare.data.model.scenario import Window
from evshare.data.model.sharing_terms import MID_MARKET
from evshare.data.synthetic.generator import LINK_KW
from evshare.envs import System
from evshare.errors import EvshareError
from evshare.policies.lyapunov import RANGE_DAYS, usual_price_range

INDEPENDENT_SLOTS = 10_000
INDEPENDENT_VALUES = 120_000  # (stations + links) × slots, to keep the offline program quick
SOURCE_EPISODES = 40


def check_paper_stations(scenario: Scenario) -> None:
    if System.of(scenario).is_real:
        raise EvshareError(
            f"The paper's studies cover the paper's stations, and {scenario.name} has vehicles, limits, "
            "curtailing or demand charges. Use `evshare compare` for it, or a scenario without them."
        )
    if scenario.has_own_tariffs or scenario.sharing.rule != MID_MARKET:
        raise EvshareError(
            f"The paper's studies cover one tariff and the mid-market price, and {scenario.name} has others. Use "
            "`evshare compare` or the study `interests` for it."
        )


def _station(like: Station, name: str, pv_kw: Floats, demand_kw: Floats, flexible_kw: Floats) -> Station:
    least_kw = np.maximum(demand_kw - flexible_kw, 0)
    return replace(
        like,
        name=name,
        pv_kw=pv_kw,
        demand_kw=demand_kw,
        min_demand_kw=least_kw,
        flexible_share=0,
        tariff=None,
    )


def _powers_kw(scenario: Scenario, window: Window) -> Floats:
    """[station, PV or demand or flexible demand, slot]."""
    return (
        np.transpose([window.pv_kwh, window.demand_kwh, window.flexible_kwh], (2, 0, 1)) / scenario.slot_hours
    )


def independent_states(scenario: Scenario) -> Scenario:
    """One long episode of training slots drawn with replacement. It declares the range of its prices."""
    check_paper_stations(scenario)
    episodes = scenario.episodes_or_all("train")[0][:SOURCE_EPISODES]
    pool = Window(*map(np.concatenate, zip(*map(scenario.episode_window, episodes), strict=True)))
    low, high = System.of(scenario).price_range or usual_price_range(pool.buy, pool.sell)
    inside = np.flatnonzero((pool.sell >= low) & (pool.buy <= high))
    slots = max(
        min(INDEPENDENT_SLOTS, INDEPENDENT_VALUES // (len(scenario.stations) + len(scenario.links))), 100
    )
    chosen = np.random.default_rng(0).choice(inside if len(inside) else len(pool.buy), slots)
    drawn = Window(*(part[chosen] for part in pool))
    powers = _powers_kw(scenario, drawn)
    return replace(
        scenario,
        stations=[_station(like, like.name, *kw) for like, kw in zip(scenario.stations, powers, strict=True)],
        tariff=Tariff(drawn.buy, drawn.sell, price_range=(drawn.sell.min(), drawn.buy.max())),
        episode_days=slots / scenario.slots_per_day,
        dropped_episodes=(),
    )


def resized(scenario: Scenario, episode: int, count: int) -> Scenario:
    """`count` stations, all pairs linked, ending with `episode`. They repeat the scenario's stations in turn,
    each round with its demand a day later, so that copies have something to trade."""
    check_paper_stations(scenario)
    history = min(episode, int(np.ceil(RANGE_DAYS * scenario.slots_per_day / scenario.episode_slots)))
    first = (episode - history) * scenario.episode_slots
    window = scenario.window(first, (episode + 1) * scenario.episode_slots)
    powers, stations = _powers_kw(scenario, window), []
    for k in range(count):
        days, i = divmod(k, len(scenario.stations))
        demands = np.roll(powers[i, 1:], round(days * scenario.slots_per_day), axis=1)
        stations.append(_station(scenario.stations[i], f"CS{k + 1}", powers[i, 0], *demands))
    limit_kw = float(np.median([link.limit_kw for link in scenario.links] or LINK_KW))
    return replace(
        scenario,
        stations=stations,
        tariff=Tariff(window.buy, window.sell, price_range=System.of(scenario).price_range),
        links=all_pairs([station.name for station in stations], limit_kw),
        start=scenario.time_of(first),
        dropped_episodes=(),
    )
