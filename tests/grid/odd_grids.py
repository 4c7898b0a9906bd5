"""Scenarios with a shared grid, for the tests of the environment and its controls."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from evshare import Feeder, Limit, Scenario, Tariff
from tests.helpers import random_lifelike_scenario, random_real_scenario

MONDAY = datetime(2024, 1, 1)


def line(near, far, r_ohm, **more):
    return {"from": near, "to": far, "r_ohm": r_ohm, "x_ohm": 0.0} | more


def hourly(stations, *limits, days=1, tariff=None, **more):
    settings = {"slot_minutes": 60, "start": MONDAY, "slots": 24 * days, "episode_days": 1} | more
    return Scenario(stations, tariff or Tariff(0.1, 0.02), limits=limits, **settings)


def odd_grid(seed, slots=24, **overrides):
    """`random_real_scenario` under limits that overlap, vary, close and lapse; every other one is on a feeder too."""
    base, rng = random_real_scenario(seed, slots, **overrides), np.random.default_rng([seed, 3])
    size = len(base.stations)

    def kw():
        return [
            None,
            rng.uniform(0, 30 * size),
            rng.uniform(0, 40 * size, slots) * (rng.random(slots) > 0.2),
        ][rng.integers(3)]

    def limit(k):
        chosen = rng.choice(base.names, rng.integers(1, size + 1), replace=False).tolist()
        import_kw, export_kw = kw(), kw()
        return Limit(
            f"L{k}",
            chosen if k else None,
            20.0 if import_kw is None and export_kw is None else import_kw,
            export_kw,
            [0.0, rng.uniform(-20, 20, slots)][rng.integers(2)],
            excess_cost=rng.uniform(0.5, 3),
            hours=[None, (1, 9)][rng.integers(2)],
        )

    scenario = replace(base, limits=[limit(k) for k in range(rng.integers(1, 4))])
    if seed % 2:
        return scenario
    lines = [
        line(rng.integers(k + 1), k + 1, rng.uniform(0.01, 0.04), load_kw=rng.uniform(0, 20))
        | ({"rating_kw": 60} if rng.random() < 0.2 else {})
        for k in range(5)
    ]
    stations = [
        replace(each, bus=int(rng.integers(6)), import_limit_kw=each.import_limit_kw or 60)
        for each in base.stations
    ]
    feeder = Feeder(lines, 0.4, rng.uniform(0, 1.5, slots), 0.98, 1.01, excess_cost=2.0)
    return replace(scenario, stations=stations, feeder=feeder)


def odd_lifelike_grid(seed, slots=36, **overrides):
    """Mostly with a part of format 3. An excess costs from next to nothing to more than lost load."""
    base = (random_lifelike_scenario if seed % 3 else random_real_scenario)(seed, slots, **overrides)
    rng = np.random.default_rng([seed, 3])

    def kw(high):
        return [rng.uniform(0, high), rng.uniform(0, high, slots), 0.0][rng.choice(3, p=[0.45, 0.45, 0.1])]

    def limit(name):
        sides = [{"import_kw": kw(90)}, {"export_kw": kw(40)}, {"import_kw": kw(90), "export_kw": kw(40)}]
        return Limit(
            name,
            [each for each in base.names if rng.random() < 0.6] or None,
            **sides[rng.integers(3)],
            background=[0.0, rng.uniform(-20, 40, slots)][rng.integers(2)],
            excess_cost=[None, 0.03, 3.0, 500.0][rng.integers(4)],
            notice_hours=rng.choice([0, 1]),
            hours=[None, (22, 1)][rng.random() < 0.3],
        )

    limits = [limit(f"L{k}") for k in range(rng.integers(1 - seed % 2, 4))]
    if not seed % 2:
        return replace(base, limits=limits)
    lines = [
        {"from": rng.integers(bus), "to": bus, "r_ohm": rng.uniform(0.2, 2), "x_ohm": rng.uniform(0.1, 1)}
        | {"load_kw": rng.uniform(0, 30), "load_kvar": 5.0}
        | ({"rating_kw": rng.uniform(20, 120)} if bus == 1 else {})
        for bus in range(1, 8)
    ]
    stations = [
        replace(each, bus=rng.integers(1, 8), import_limit_kw=each.import_limit_kw or 120)
        for each in base.stations
    ]
    feeder = Feeder(lines, 3.0, rng.uniform(0, 1.5, slots), 0.98, 1.005, [None, 0.05, 5.0][rng.integers(3)])
    return replace(base, stations=stations, limits=limits, feeder=feeder)
