"""Synthetic scenarios drawn over sizes, battery speeds, tariffs and slot lengths, for an agent that fits all."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from evshare.data import Scenario, Station, Tariff, synthetic_scenario
from evshare.errors import EvshareWarning

# The stations, the copies, and whether there are vehicles. With those, each copy needs a plan of its own.
GROUPS = (*((stations, 6, False) for stations in (1, 1, 2, 2, 3, 3, 3, 3, 4, 5)), (2, 2, True))


def draw(rng: np.random.Generator, stations: int, vehicles: bool = False) -> tuple[Scenario, int]:
    """A scenario with data of its own, and its last training episode, which may fall in any season."""
    name = "workplace" if vehicles else str(rng.choice(["paper", "volatile"]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EvshareWarning)  # they tell of the changes made here
        drawn = synthetic_scenario(
            name, stations, seed=int(rng.integers(1, 2**31)), weeks=int(rng.integers(6, 53))
        )
        hours = np.exp(rng.uniform(np.log(1.5), np.log(14)))
        drawn = replace(drawn, stations=[_resized(rng, station, hours) for station in drawn.stations])
        if not vehicles:
            drawn = replace(drawn, tariff=_tariff(rng, drawn.tariff))
        drawn = replace(drawn, slot_minutes=float(rng.choice([10, 10, 15, 30])))
    return drawn, drawn.episodes("train")[-1]


def _resized(rng: np.random.Generator, station: Station, battery_hours: float) -> Station:
    assert station.battery
    kwh = station.battery.max_kwh * rng.uniform(0.6, 1.5)
    sizes = {"min_kwh": kwh / 10, "max_kwh": kwh, "initial_kwh": kwh / 2}
    battery = replace(
        station.battery, **sizes, charge_kw=kwh / battery_hours, discharge_kw=kwh / battery_hours
    )
    powers = {key: getattr(station, key) * rng.uniform(0.6, 1.4) for key in ("demand_kw", "pv_kw")}
    shedding: dict[str, Any] = {"shed_cost": rng.uniform(0.005, 0.02), "shed_limit": rng.uniform(0.1, 0.3)}
    return replace(station, **powers, **shedding, battery=battery)


def _tariff(rng: np.random.Generator, tariff: Tariff) -> Tariff:
    """Prices for each slot or for each hour, which swing more or less, under another fee and sell price."""
    buy = tariff.buy if rng.random() < 0.6 else np.repeat(tariff.buy.reshape(-1, 6).mean(axis=1), 6)
    buy = np.median(buy) + rng.uniform(0.6, 1.4) * (buy - np.median(buy))
    return Tariff(buy, rng.uniform(0, 0.03), rng.uniform(0.03, 0.09))
