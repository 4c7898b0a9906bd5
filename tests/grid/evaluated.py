"""Shared grids whose scores can be worked out on paper."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from evshare import Battery, Feeder, Limit, Scenario, Station, Tariff

DROP_PER_KW = 0.1 / 160  # R / V², for 0.1 Ω at 0.4 kV


def hub(**changes):
    """Two days from midnight on 31 March, when the clock skips from 02:00 to 03:00. The meters read 30, 10 and −4 kW.

    "hub" applies from 01:00 to 04:00, which is two hours on the first day and three on the second. It is exceeded by
    12 kW, of which A causes 9 and B 3. "roof" has room for 3.5 kW of exports, and is always exceeded by 0.5 kW.
    """
    stations = [Station("A", 30, flexible_share=0), Station("B", 10, flexible_share=0), Station("C", 0, 4)]
    limits = [
        Limit("hub", import_kw=24, hours=[1, 4], excess_cost=2),
        Limit("roof", ["C"], export_kw=2, background=1.5),  # at 20 × 0.2 per kWh
    ]
    time = {
        "start": datetime(2024, 3, 31),
        "timezone": "Europe/Berlin",
        "slot_minutes": 30,
        "episode_days": 1,
    }
    return Scenario(stations, Tariff(0.2, 0.05), **{"limits": limits, "slots": 96, **time, **changes})


def hub_with_battery(**changes):
    """A's lossless battery is full, and can give 20 kW for as long as "hub" applies."""
    scenario, size = hub(**changes), {"min_kwh": 0, "max_kwh": 100, "initial_kwh": 100, "charge_kw": 20}
    battery = Battery(**size, discharge_kw=20, charge_efficiency=1, discharge_efficiency=1, wear_cost=0.01)
    return replace(
        scenario, stations=[replace(scenario.stations[0], battery=battery), *scenario.stations[1:]]
    )


def voltage_pu(kw):
    """At the end of one resistive line:  v (1 − v) = P R / V²."""
    return (1 + np.sqrt(1 - 4 * DROP_PER_KW * kw)) / 2


def losses_kw(kw):
    return DROP_PER_KW * (kw / voltage_pu(kw)) ** 2


def street(demand_kw=(60, 0, 80, 0), **feeder):
    """One station behind that line, beside 20 kW of other load. Two episodes, of two slots of 12 hours each."""
    lines = [{"from": "root", "to": "end", "r_ohm": 0.1, "x_ohm": 0, "load_kw": 20}]
    station = Station(
        "A", np.array(demand_kw), np.array([0, 50, 0, 30]), flexible_share=0, import_limit_kw=100, bus="end"
    )
    feeder = Feeder(**{"lines": lines, "kv": 0.4, "excess_cost": 1} | feeder)
    return Scenario([station], Tariff(0.2, 0.05), feeder=feeder, slot_minutes=720, episode_days=1)
