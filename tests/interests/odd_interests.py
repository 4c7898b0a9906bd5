"""Scenarios whose stations have interests of their own."""

from dataclasses import replace

import numpy as np

from evshare import DemandCharge, Period, Sharing, Tariff
from tests.grid.odd_grids import odd_lifelike_grid
from tests.helpers import random_lifelike_scenario, random_real_scenario, random_scenario

KINDS = random_scenario, random_real_scenario, random_lifelike_scenario, odd_lifelike_grid
RULES = "mid-market", "supply-demand-ratio", "auction", "number", "series"


def odd_tariff(rng, slots):
    """Flat, timed or dynamic. Some pay more for exports than others charge for imports, and some are below zero."""
    buy = [rng.choice([0.1, 0.2, 0.3]), rng.uniform(-0.05, 0.4, slots)][rng.integers(2)]
    charges = [
        DemandCharge(rng.uniform(0, 300), hours=[None, (0, 1), (1, 9)][rng.integers(3)])
        for _ in range(rng.choice([0, 0, 1, 2]))
    ]
    periods = [Period(buy=0.35, hours=(1, 2))] * rng.integers(2)
    return Tariff(buy, rng.choice([-0.02, 0, 0.05, 0.15]), periods=periods, demand_charges=charges)


def with_rule(scenario, rule, seed=0):
    agreed = {"number": 0.08, "series": np.random.default_rng(seed).uniform(-0.02, 0.2, scenario.slots)}
    return replace(scenario, sharing=replace(scenario.sharing, price=agreed.get(rule, rule)))


def odd_interests(seed, slots=24, *, over=None, rule=None, own_tariffs=None, **overrides):
    """Any kind of station, with or without a shared grid. Whatever is not given is drawn."""
    rng = np.random.default_rng([seed, 4])
    base = KINDS[seed % 4](seed, slots, **{"stations": rng.integers(2, 6)} | overrides)
    drawn = rng.choice(["links", "grid"]), rng.choice(RULES), rng.random() < 0.7
    rule, own_tariffs = rule or str(drawn[1]), drawn[2] if own_tariffs is None else own_tariffs
    over = over or ("grid" if rule == "auction" else str(drawn[0]))
    if over == "grid":
        base = replace(base, links=(), sharing=Sharing("grid", rng.choice([0, 0.02, 0.12])))
    else:
        base = replace(base, sharing=Sharing())
    if own_tariffs:
        stations = [
            replace(each, tariff=odd_tariff(rng, base.slots)) if not i or rng.random() < 0.6 else each
            for i, each in enumerate(base.stations)
        ]
        base = replace(base, stations=stations)
    return with_rule(base, rule, seed)
