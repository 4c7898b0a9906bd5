"""Devices and small sites for the tests of users' own devices."""

import numpy as np

from evshare import Scenario, Station, Tariff
from evshare.devices import Cost, Device, Input, Setpoint, State
from examples.heat_pump import HeatPump

BUY = [0.1, 0.5, 0.2, 0.6]


def pump(**changes):
    settings = {"rated_kw": 2, "size_kwh": 5, "loss_per_hour": 0, "heat_kw": [0, 6, 3, 12]}
    return HeatPump(**settings | changes)


def site(*devices, slot_minutes=60, **station):
    """The devices, by default one pump, are at the second of two stations. The first takes 1 kW."""
    stations = [Station("shop", 1.0), Station("office", devices=devices or [pump()], **station)]
    return Scenario(
        stations, Tariff(BUY, 0.05), slot_minutes=slot_minutes, episode_days=4 * slot_minutes / 1440
    )


class Generator(Device):
    """Feeds its station from a store of fuel, and has a standing cost. Its step is linear, so it needs no plan."""

    generator_kw = Setpoint(high=0, low=-4)
    fuel_kwh = State(high=6, initial=6)
    outside_c = Input(default=-5.0, scale=10)
    fuel = Cost()

    def limits(self, now):
        return -now.fuel_kwh / now.hours, 0

    def default(self, now):
        return -4

    def step(self, now):
        kwh = now.generator_kw * now.hours
        return {"fuel_kwh": now.fuel_kwh + kwh, "fuel": 0.25 * now.hours - 0.3 * kwh}


def week_of_heat(days=24, **station):
    """Cheap nights, dear days, and a demand for heat by day that differs from day to day."""
    hour = np.arange(24 * days) % 24
    weather = np.random.default_rng(1).uniform(0.8, 1.2, days).repeat(24)
    heat_kw = weather * np.where((hour >= 8) & (hour < 18), 9, 1)
    own = pump(rated_kw=5, size_kwh=80, start_kwh=10, loss_per_hour=0.005, heat_kw=heat_kw)
    stations = [Station("shop", 2.0), Station("office", 1.0, devices=[own], **station)]
    return Scenario(stations, Tariff(np.where(hour < 7, 0.1, 0.4), 0.02), slot_minutes=60, episode_days=2)
