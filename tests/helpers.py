"""Scenarios and checks that several test modules share."""

from dataclasses import replace
from datetime import datetime, timedelta
from importlib import import_module
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csgraph

from evshare import Battery, DemandCharge, Link, Period, Scenario, Sharing, Station, Tariff, Vehicles
from evshare.data import synthetic_scenario

ROOT = Path(__file__).parent.parent
MEASURED = ROOT.parent / "shared" / "data"
ENV_ID = "evshare/EVShare-v0"
needs_measured_data = pytest.mark.skipif(
    not MEASURED.is_dir(), reason="the measured data is not beside the checkout"
)
# The parts of evshare that need an extra, with the library that it brings.
EXTRAS = {"evshare.train": "stable_baselines3", "evshare.envs.multiagent": "pettingzoo"}


def skip_without_extra_of(part):
    if part in EXTRAS:
        pytest.importorskip(EXTRAS[part], reason=f"{part} needs an extra")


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


def random_real_scenario(seed, slots=36, **overrides):
    """`random_scenario` with vehicles, tight or closed connections, curtailing and several demand charges."""
    base, rng = random_scenario(seed, slots, **overrides), np.random.default_rng([seed, 1])

    def vehicles():
        first = rng.uniform(-3, slots, count := rng.integers(2, 4 + slots // 3))
        stop = first + rng.uniform(0.2, 16, count)
        times = [
            [base.start + timedelta(minutes=t * base.slot_minutes) for t in each] for each in (first, stop)
        ]
        sessions = list(zip(*times, rng.uniform(0.5, 60, count), strict=True))
        chargers, unmet_cost = [None, None, 2][rng.integers(3)], [None, 0.15, 2.0][rng.integers(3)]
        return Vehicles(sessions, rng.choice([3.3, 11, 150]), chargers, unmet_cost)

    def real(station):
        return replace(
            station,
            demand_kw=station.demand_kw * rng.choice([0, 0.3, 1]),
            vehicles=vehicles() if rng.random() < 0.8 else None,
            import_limit_kw=[None, 0, 10, 40][rng.integers(4)] if seed % 5 else None,
            export_limit_kw=[None, 0, 15][rng.integers(3)] if seed % 5 else None,
            curtail=bool(rng.random() < 0.5),
        )

    charges = [DemandCharge(rng.uniform(1, 200)), DemandCharge(rng.uniform(1, 100), hours=(1, 2))]
    tariff = replace(base.tariff, demand_charges=charges[: seed % 5 % 3])
    return replace(base, stations=[real(station) for station in base.stations], tariff=tariff)


def across_a_clock_change(start, days=21):
    """Hourly. Prices, demand and a vehicle keep to the clock of Berlin, and PV to the sun."""
    hours = pd.date_range(start, periods=24 * days, freq="h", tz="Europe/Berlin")
    stays = [(start + timedelta(day, hours=13), start + timedelta(day, hours=22), 7) for day in range(days)]
    station = Station(
        "A", 9 + (hours.hour == 7), 2 * (hours.tz_convert("UTC").hour == 11), vehicles=Vehicles(stays, 7)
    )
    tariff = Tariff(0.3, 0.29, periods=[Period(0.1, 0.09, hours=[18, 19])])
    return Scenario([station], tariff, slot_minutes=60, start=start, timezone="Europe/Berlin")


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


def parallel_env(*given, **options):
    skip_without_extra_of("evshare.envs.multiagent")
    return import_module("evshare.envs.multiagent").parallel_env(*given, **options)


def random_lifelike_scenario(seed, slots=48, **overrides):
    """`random_real_scenario` across the end of a month, with a random part of format 3."""
    start = datetime(2024, 1, 31, 22)
    base = random_real_scenario(seed, slots, **{"start": start} | overrides)
    rng = np.random.default_rng([seed, 2])

    def sometimes(values):
        return np.where(rng.random(len(values)) < 0.2, np.nan, values)

    def lifelike(vehicles):
        log, keys = vehicles.sessions, {}
        if rng.random() < 0.6:
            stay_s = (log.departure_s - log.arrival_s) * rng.uniform(-0.2, 2, len(log))
            stated_kwh = log.energy_kwh * rng.uniform(0, 3, len(log))
            log = replace(
                log, stated_departure_s=sometimes(log.arrival_s + stay_s), stated_kwh=sometimes(stated_kwh)
            )
        if rng.random() < 0.5:
            log = replace(log, max_kw=sometimes(vehicles.charger_kw * rng.uniform(0.2, 1.3, len(log))))
        if rng.random() < 0.5:
            keys = {
                "discharge_kw": rng.choice([2, 20]),
                "lend_kwh": rng.choice([0, 8]),
                "wear_cost": rng.choice([0, 0.02]),
            }
        return replace(vehicles, sessions=log, **keys)

    stations = [replace(each, vehicles=each.vehicles and lifelike(each.vehicles)) for each in base.stations]
    charges = [
        replace(charge, window_minutes=base.slot_minutes * rng.integers(1, 5))
        for charge in base.tariff.demand_charges
    ]
    tariff = replace(
        base.tariff,
        demand_charges=charges,
        billing=["episode", "month"][seed % 3 > 0],
        published_at=[None, 23][seed % 2],
    )
    if seed % 4 < 2:
        base = replace(base, links=(), sharing=Sharing("grid", rng.choice([0, 0.02, 0.1])))
    return replace(base, stations=stations, tariff=tariff)
