"""Sites whose stations share a grid. Their sizes, habits and prices are guesses, fitted to no measurement.

Each kind of station takes a `size`, which scales its vehicles, its loads, its PV, its battery and its connection.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.feeder import Feeder
from evshare.data.model.parts import Battery, Station, Tariff
from evshare.data.model.shared_limit import Limit
from evshare.data.model.sharing_terms import Sharing
from evshare.data.synthetic import weather
from evshare.data.synthetic.site_kinds import Draws, Parts

PER_HOUR = 4
UNMET_COST = 2.0
CONTRACT_KW = 300.0


def _battery(kwh: float) -> Battery:
    return Battery(max_kwh=kwh, charge_kw=kwh / 2, discharge_kw=kwh / 2)


def _office(draws: Draws, name: str, size: int, sunshine: Floats) -> Station:
    rng, day_h = draws.rng, draws.midnights_h(30 * size, 2 * size)
    arrival_h = day_h + rng.normal(8.5, 1, len(day_h)).clip(6, 13)
    stay_h = rng.normal(8.5, 1.5, len(day_h)).clip(3, 11)
    cars = draws.vehicles(arrival_h, arrival_h + stay_h, rng.gamma(3, 6, len(day_h)), 11, UNMET_COST)
    own_kw = size * (10 + 35 * draws.bell(13, 3.5) * draws.is_weekday * draws.jitter(0.1))
    return Station(name, own_kw, 60 * size * sunshine, vehicles=cars, import_limit_kw=250 * size)


def _shops(draws: Draws, name: str, size: int, sunshine: Floats) -> Station:
    rng, day_h = draws.rng, draws.midnights_h(20 * size, 30 * size)
    arrival_h = day_h + rng.normal(14.5, 3, len(day_h)).clip(8, 20)
    stay_h = rng.uniform(1, 3, len(day_h))
    cars = draws.vehicles(
        arrival_h, arrival_h + stay_h, rng.uniform(3, 8, len(day_h)) * stay_h, 11, UNMET_COST
    )
    own_kw = size * (12 + 30 * draws.bell(14, 4.5) * draws.jitter(0.1))
    return Station(
        name, own_kw, 150 * size * sunshine, _battery(150 * size), vehicles=cars, import_limit_kw=160 * size
    )


def _depot(draws: Draws, name: str, size: int, _: Floats) -> Station:
    rng, day_h = draws.rng, draws.midnights_h(16 * size, 6 * size, fleet=True)
    back_h, out_h = (day_h + rng.uniform(a, b, len(day_h)) for a, b in ((16.5, 19.5), (29, 31)))
    vans = draws.vehicles(back_h, out_h, rng.uniform(40, 80, len(day_h)), 22, UNMET_COST)
    return Station(name, 8 * size, vehicles=vans, import_limit_kw=300 * size)


def _homes(draws: Draws, name: str, size: int, _: Floats) -> Station:
    rng, day_h = draws.rng, draws.midnights_h(20 * size, 15 * size)
    home_h = day_h + rng.normal(18.5, 1.8, len(day_h)).clip(14, 23.5)
    away_h = day_h + rng.normal(31.5, 1, len(day_h)).clip(29, 35)
    cars = draws.vehicles(home_h, away_h, rng.gamma(4, 5, len(day_h)).clip(3, 50), 11, UNMET_COST)
    own_kw = size * (12 + 10 * draws.bell(7.5, 1.2) + 28 * draws.bell(19, 2)) * draws.jitter(0.15)
    return Station(name, own_kw, vehicles=cars, import_limit_kw=160 * size)


def _fast_charger(draws: Draws, name: str, size: int, _: Floats) -> Station:
    rng, day_h = draws.rng, draws.midnights_h(16 * size, 20 * size)
    arrival_h = day_h + rng.normal(14, 4, len(day_h)) % 24
    stay_h = rng.integers(2, 4, len(day_h)) / PER_HOUR
    kwh = rng.uniform(50, 70, len(day_h)) * stay_h
    cars = draws.vehicles(arrival_h, arrival_h + stay_h, kwh, 75, UNMET_COST)
    return Station(name, 2 * size, battery=_battery(200 * size), vehicles=cars, import_limit_kw=300 * size)


def _sunshine(draws: Draws) -> Floats:
    region = weather.persistent(draws.rng, draws.slots, 20, PER_HOUR)
    return weather.clear_sky(draws.slots, PER_HOUR) * weather.sky(draws.rng, 1.5, region, PER_HOUR)


def _tariff(draws: Draws) -> Tariff:
    return Tariff(draws.hourly_prices(), sell=0.03, buy_fee=0.12)


def _hub(draws: Draws, sunshine: Floats, contract_kw: float) -> Parts:
    kinds = {"office": _office, "shops": _shops, "depot": _depot, "homes": _homes, "fast": _fast_charger}
    return {
        "stations": [make(draws, name, 1, sunshine) for name, make in kinds.items()],
        "tariff": _tariff(draws),
        "sharing": Sharing("grid", fee=0.02),
        "limits": [Limit("contract", import_kw=contract_kw)],
    }


def _energy_hub(draws: Draws) -> Parts:
    return _hub(draws, _sunshine(draws), CONTRACT_KW)


def _community(draws: Draws) -> Parts:
    """One station has all the PV, and the others have the batteries and loads that could use it."""
    parts = _hub(draws, sunshine := _sunshine(draws), 280.0)
    battery_kwh = {"office": 150, "shops": 100, "depot": 400, "homes": 250, "fast": 300}
    stations = [
        replace(each, pv_kw=750 * sunshine * (each.name == "shops"), battery=_battery(battery_kwh[each.name]))
        for each in parts["stations"]
    ]
    return parts | {"stations": stations}


def _ieee33(draws: Draws) -> Parts:
    # The main line ends at bus 18. Branches end at 22, 25 and 33.
    placed = (
        (7, "fast", _fast_charger, 1),
        (13, "office", _office, 2),
        (18, "homes", _homes, 1),
        (22, "shops", _shops, 2),
        (25, "depot", _depot, 2),
        (28, "shops", _shops, 1),
        (30, "depot", _depot, 1),
        (33, "homes", _homes, 2),
    )
    sunshine = _sunshine(draws)
    stations = [
        replace(make(draws, f"{kind}-{bus}", size, sunshine), bus=bus) for bus, kind, make, size in placed
    ]
    daily = 0.24 + (0.06 + 0.07 * draws.is_weekday) * draws.bell(11, 3.5) + 0.17 * draws.bell(19, 2.3)
    winter = np.cos(2 * np.pi * (np.arange(draws.slots) / (24 * PER_HOUR) - 15) / 365)
    cold, noise = (weather.persistent(draws.rng, draws.slots, hours, PER_HOUR) for hours in (72, 1))
    return {
        "stations": stations,
        "tariff": _tariff(draws),
        "sharing": Sharing("grid", fee=0.02),
        "feeder": Feeder("ieee33", load_share=daily * np.exp(0.08 * winter + 0.05 * cold + 0.02 * noise)),
    }


def _night_tariff(draws: Draws) -> Parts:
    """The same feeder, with batteries at its far ends. Four cheap hours draw all that can wait into one peak."""
    parts, hours = _ieee33(draws), weather.hours_of_day(draws.slots, PER_HOUR)
    battery_kwh = {"office-13": 500, "homes-18": 300, "depot-30": 500, "homes-33": 500}
    stations = [
        replace(each, battery=_battery(battery_kwh[each.name])) if each.name in battery_kwh else each
        for each in parts["stations"]
    ]
    network_fee = np.where((hours >= 1) & (hours < 5), 0.02, 0.16)
    return parts | {"stations": stations, "tariff": Tariff(draws.hourly_prices() + network_fee, sell=0.03)}


KINDS: dict[str, tuple[Callable[[Draws], Parts], int]] = {
    "energy-hub": (_energy_hub, PER_HOUR),
    "ieee33": (_ieee33, PER_HOUR),
    "community": (_community, PER_HOUR),
    "night-tariff": (_night_tariff, PER_HOUR),
}
