"""Four kinds of charging site. Their sizes, habits and prices are plausible guesses, fitted to no measurement."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from evshare.arrays import Flags, Floats
from evshare.data.model.parking import Vehicles
from evshare.data.model.parts import Battery, Link, Station, Tariff
from evshare.data.model.session_table import Sessions
from evshare.data.model.slot_grid import DEFAULT_START_S
from evshare.data.model.tariff_rules import DemandCharge, Period
from evshare.data.synthetic import weather

Parts = dict[str, Any]  # keywords of `Scenario`


class Draws(NamedTuple):
    """A random stream, and the slots that it fills."""

    rng: Generator
    days: int
    per_hour: int

    @property
    def slots(self) -> int:
        return 24 * self.days * self.per_hour

    @property
    def is_weekday(self) -> Flags:
        return np.arange(self.slots) // (24 * self.per_hour) % 7 < 5

    def midnights_h(self, weekday: int, weekend: int, fleet: bool = False) -> Floats:
        """An entry for each vehicle: the hour at which its day starts. Only a fleet's number is sure."""
        usual = np.where(np.arange(self.days) % 7 < 5, weekday, weekend)
        return np.repeat(24.0 * np.arange(self.days), usual if fleet else self.rng.poisson(usual))

    def bell(self, hour: float, width_h: float) -> Floats:
        """Each day, a bell curve with a top of 1."""
        apart_h = (weather.hours_of_day(24 * self.per_hour, self.per_hour) - hour + 12) % 24 - 12
        return np.tile(np.exp(-((apart_h / width_h) ** 2) / 2), self.days)

    def jitter(self, share: float) -> Floats:
        return self.rng.uniform(1 - share, 1 + share, self.slots)

    def hourly_prices(self) -> Floats:
        """Wholesale, with peaks in the morning and the evening, and a level that drifts from day to day."""
        shape = 0.08 + 0.04 * self.bell(8, 1.5) + 0.09 * self.bell(19, 2) - 0.03 * self.bell(3, 2)
        hourly = shape.reshape(-1, self.per_hour).mean(axis=1)
        hourly *= np.exp(0.25 * weather.persistent(self.rng, len(hourly), 24, per_hour=1))
        return (hourly + self.rng.normal(0, 0.008, len(hourly))).repeat(self.per_hour)

    def vehicles(
        self,
        arrival_h: Floats,
        departure_h: Floats,
        kwh: Floats,
        charger_kw: float,
        unmet_cost: float,
        misjudge: str | None = None,
    ) -> Vehicles:
        """On whole slots, and with requests that their stays allow. A stay that the span would cut is left out."""
        first, stop = (np.floor(hours * self.per_hour + 1e-9) for hours in (arrival_h, departure_h))
        kwh, whole = np.minimum(kwh, charger_kw * (stop - first) / self.per_hour), stop <= self.slots
        arrival_s, departure_s = (
            DEFAULT_START_S + 3600 / self.per_hour * slot[whole] for slot in (first, stop)
        )
        sessions = Sessions(arrival_s, departure_s, kwh[whole])
        return Vehicles(sessions, charger_kw, unmet_cost=unmet_cost, misjudge=misjudge)


def _bus_depot(draws: Draws) -> Parts:
    day_h = draws.midnights_h(30, 20, fleet=True)
    back_h, out_h = (day_h + draws.rng.uniform(a, b, len(day_h)) for a, b in ((18.5, 24.5), (28.5, 31)))
    buses = draws.vehicles(back_h, out_h, draws.rng.normal(300, 40, len(day_h)).clip(150, 420), 150, 1.8)
    tariff = Tariff(0.18, periods=[Period(0.09, hours=(22, 6))], demand_charges=[DemandCharge(15)])
    return {"stations": [Station("depot", 40, vehicles=buses, import_limit_kw=2500)], "tariff": tariff}


def _motorway_hub(draws: Draws) -> Parts:
    rng, day_h = draws.rng, draws.midnights_h(100, 140)
    arrival_h = day_h + rng.normal(14, 4, len(day_h)) % 24
    stay_h = rng.integers(4, 9, len(day_h)) / draws.per_hour
    cars = draws.vehicles(arrival_h, arrival_h + stay_h, rng.uniform(90, 100, len(day_h)) * stay_h, 100, 1.4)
    battery = Battery(max_kwh=600, charge_kw=400, discharge_kw=400)
    hub = Station("hub", 20, battery=battery, vehicles=cars, import_limit_kw=2000)
    return {"stations": [hub], "tariff": Tariff(0.14, demand_charges=[DemandCharge(25)])}


def _apartments(draws: Draws) -> Parts:
    rng, day_h = draws.rng, draws.midnights_h(20, 15)
    home_h = day_h + rng.normal(18.5, 1.8, len(day_h)).clip(14, 23.5)
    away_h = day_h + rng.normal(31.5, 1, len(day_h)).clip(29, 35)
    cars = draws.vehicles(home_h, away_h, rng.gamma(4, 5, len(day_h)).clip(3, 50), 11, 2.0)
    flats_kw = (18 + 15 * draws.bell(7.5, 1.2) + 40 * draws.bell(19, 2)) * draws.jitter(0.15)
    tariff = Tariff(draws.hourly_prices(), buy_fee=0.12)
    return {"stations": [Station("block", flats_kw, vehicles=cars, import_limit_kw=90)], "tariff": tariff}


def _business_park(draws: Draws) -> Parts:
    rng, day_h = draws.rng, draws.midnights_h(30, 2)
    arrival_h = day_h + rng.normal(8.5, 1.2, len(day_h)).clip(6, 13)
    stay_h = rng.normal(8.5, 1.5, len(day_h)).clip(3, 11)
    kwh = np.minimum(rng.gamma(3, 6, len(day_h)), 8 * stay_h)
    commuters = draws.vehicles(arrival_h, arrival_h + stay_h, kwh, 11, 2.0)
    day_h = draws.midnights_h(20, 5, fleet=True)
    back_h, out_h = (day_h + rng.uniform(a, b, len(day_h)) for a, b in ((16, 20), (29, 31)))
    vans = draws.vehicles(back_h, out_h, rng.uniform(30, 70, len(day_h)), 22, 2.0)

    office_kw = 15 + 45 * draws.bell(13, 3.5) * draws.is_weekday * draws.jitter(0.1)
    region = weather.persistent(rng, draws.slots, 20, draws.per_hour)
    pv_kw = (
        200 * weather.clear_sky(draws.slots, draws.per_hour) * weather.sky(rng, 1.5, region, draws.per_hour)
    )
    battery = Battery(max_kwh=200, charge_kw=100, discharge_kw=100)
    stations = [
        Station("office", office_kw, vehicles=commuters, import_limit_kw=160),
        Station("warehouse", 20, pv_kw, battery, import_limit_kw=100),
        Station("vans", vehicles=vans, import_limit_kw=150),
    ]
    periods = [Period(0.10, hours=(23, 7)), Period(0.35, days="weekdays", hours=(16, 21))]
    tariff = Tariff(0.20, 0.04, periods=periods, demand_charges=[DemandCharge(12)])
    links = [Link("office", "warehouse", 80), Link("warehouse", "vans", 80)]
    return {"stations": stations, "tariff": tariff, "links": links}


# By name: what makes the site, and its slots in an hour.
KINDS: dict[str, tuple[Callable[[Draws], Parts], int]] = {
    "bus-depot": (_bus_depot, 4),
    "motorway-hub": (_motorway_hub, 12),
    "apartments": (_apartments, 4),
    "business-park": (_business_park, 4),
}
