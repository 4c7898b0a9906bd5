"""Scenarios and checks that several test modules share."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csgraph

from evshare import Battery, Link, Scenario, Station, Tariff
from evshare.data import synthetic_scenario

ROOT = Path(__file__).parent.parent
MEASURED = ROOT.parent / "shared" / "data"
ENV_ID = "evshare/EVShare-v0"
needs_measured_data = pytest.mark.skipif(
    not MEASURED.is_dir(), reason="the measured data is not beside the checkout"
)


def random_scenario(seed, slots=24, stations=None, lowest_price=-0.05, **overrides):
    """Any topology and slot length, with idle slots, missing parts and links tight enough to congest."""
    rng = np.random.default_rng(seed)

    def sometimes_zero(high):
        return rng.uniform(0, high, slots) * (rng.random(slots) > 0.25)

    def battery():
        low, span = rng.uniform(0, 20), rng.uniform(70, 150)
        return Battery(
            min_kwh=low,
            max_kwh=low + span,
            initial_kwh=low + span * rng.choice([0, rng.uniform(0, 0.99), 1]),
            charge_kw=rng.uniform(5, 30),
            discharge_kw=rng.uniform(5, 25),
            charge_efficiency=rng.uniform(0.9, 1),
            discharge_efficiency=rng.uniform(0.9, 1),
            wear_cost=rng.uniform(0.01, 0.02),
        )

    members = [
        Station(
            f"S{i}",
            sometimes_zero(80),
            sometimes_zero(120) if rng.random() < 0.7 else 0.0,
            battery() if rng.random() < 0.8 else None,
            flexible_share=rng.choice([0, rng.random(), 1]),
            shed_cost=rng.choice([0, 0.002, 0.01]),
            shed_limit=rng.uniform(0.05, 0.5),
        )
        for i in range(stations or rng.integers(1, 8))
    ]
    density = rng.choice([0.3, 0.6, 1])
    links = [
        Link(*rng.permutation([a.name, b.name]).tolist(), rng.choice([0, 3, 10, 25, 200]))
        for a, b in combinations(members, 2)
        if rng.random() < density
    ]
    buy = rng.uniform(lowest_price, 0.3, slots)
    tariff = Tariff(buy, 0.01, price_range=(min(lowest_price - 0.001, 0.01), 0.3))
    return Scenario(members, tariff, links, **{"slot_minutes": rng.choice([5, 10, 30, 60])} | overrides)


def short_days(name="paper", stations=3, episode_days=1.0):
    """Two weeks of a built-in scenario, cut into short episodes."""
    return replace(synthetic_scenario(name, stations, weeks=2), episode_days=episode_days)


def assert_no_resale_or_circles(system, played):
    from_peers, dust = system.network.imports(played.flow_kw), 1e-3
    assert not np.any((from_peers < -dust) & (played.grid_kw > dust)), "a net seller imports"
    assert not np.any((from_peers > dust) & (played.grid_kw < -dust)), "a net buyer exports"
    for flow in played.flow_kw:
        carries = np.zeros((system.stations, system.stations))
        carries[*system.network.ends.T] = flow > dust
        carries[*system.network.ends.T[::-1]] = flow < -dust
        assert csgraph.connected_components(carries, connection="strong")[0] == system.stations, "a circle"
