"""Odd scenarios on a shared grid."""

from dataclasses import replace

import numpy as np

from evshare import Feeder, Limit
from tests.helpers import random_lifelike_scenario, random_real_scenario


def odd_scenario(seed, slots=36, **overrides):
    """Up to three limits that nest or overlap, and for odd seeds a weak feeder with a rated line."""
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
