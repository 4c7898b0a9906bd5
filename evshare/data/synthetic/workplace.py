"""The stations and the tariff of the synthetic scenario `workplace`.

The waves of arrivals are fitted to the training weeks of three measured sites; docs/data-sources.md sets the
statistics side by side. Batteries and connections are our choice.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from evshare.arrays import Flags, Floats
from evshare.data.model.local_time import DAY_S
from evshare.data.model.parking import Vehicles, first_free
from evshare.data.model.parts import Battery, Station, Tariff
from evshare.data.model.session_table import Sessions
from evshare.data.model.slot_grid import DEFAULT_START_S
from evshare.data.model.tariff_rules import DemandCharge, Period

CHARGER_KW = 6.656  # 32 A at 208 V
CLEARNESS = 2.1
HOLIDAY_SHARE = 0.07  # of weekdays, which look like weekends at every station
LINK_KW = 30.0
SUMMER = (6, 7, 8, 9)
TARIFF = Tariff(
    buy=0.06,
    sell=0.02,
    periods=[
        Period(0.075, days="weekdays", hours=(8, 23)),
        Period(0.087, days="weekdays", hours=(12, 18)),
        Period(0.093, months=SUMMER, days="weekdays", hours=(8, 23)),
        Period(0.267, months=SUMMER, days="weekdays", hours=(12, 18)),
    ],
    demand_charges=[DemandCharge(15.5)],
)


class Wave(NamedTuple):
    """Vehicles that come at about one time of day. Each pair is a mean and a standard deviation."""

    per_day: float
    arrival_h: tuple[float, float]
    stay_h: tuple[float, float]
    kwh: tuple[float, float]


class Workplace(NamedTuple):
    chargers: int
    limit_kw: float
    battery_kwh: float
    pv_peak_kw: float
    workdays: tuple[Wave, ...]
    days_off: tuple[Wave, ...]


_CAMPUS = Workplace(
    36, 150, 50, 30,
    (
        Wave(2.2, (7.2, 0.7), (7.1, 3.9), (11.4, 10.7)),
        Wave(20.2, (9.4, 0.8), (7.2, 2.8), (9.1, 8.6)),
        Wave(8.1, (12.8, 1.1), (4.6, 2.9), (7.1, 7.9)),
        Wave(6.3, (18.3, 2.0), (3.6, 4.3), (8.5, 9.1)),
    ),
    (Wave(10.2, (13.7, 4.1), (3.8, 4.1), (10.4, 11.6)),),
)  # fmt: skip
_LABORATORY = Workplace(
    52, 150, 100, 41,
    (
        Wave(45.1, (6.9, 0.7), (8.9, 2.2), (16.0, 12.4)),
        Wave(4.0, (9.3, 0.9), (6.0, 2.8), (13.3, 11.0)),
        Wave(11.5, (13.0, 1.2), (4.2, 1.9), (13.5, 9.6)),
        Wave(9.0, (16.9, 2.2), (2.7, 1.9), (9.3, 6.8)),
    ),
    (Wave(3.6, (11.4, 3.9), (4.8, 2.8), (13.9, 10.2)),),
)  # fmt: skip
_OFFICE = Workplace(
    7, 50, 50, 116,
    (
        Wave(0.7, (7.5, 0.4), (7.9, 2.4), (21.8, 14.0)),
        Wave(1.7, (9.3, 0.8), (5.7, 2.9), (14.7, 11.3)),
        Wave(2.1, (12.7, 1.2), (5.1, 2.3), (14.9, 9.9)),
        Wave(0.3, (16.3, 1.0), (3.3, 1.5), (9.6, 8.3)),
    ),
    (),
)  # fmt: skip
WORKPLACES = (_CAMPUS, _LABORATORY, _OFFICE)


def paper_battery(kwh: float, hours: float) -> Battery:
    """It keeps a tenth in reserve and starts at half, as the paper's do, and fills in `hours`."""
    kw = kwh / hours
    return Battery(min_kwh=kwh / 10, max_kwh=kwh, initial_kwh=kwh / 2, charge_kw=kw, discharge_kw=kw)


def days_off(rng: Generator, days: int) -> Flags:
    return (np.arange(days) % 7 >= 5) | (rng.random(days) < HOLIDAY_SHARE)


def station(name: str, index: int, rng: Generator, sunshine: Floats, is_off: Flags) -> Station:
    """`sunshine` is PV as a share of its peak in each slot, and `is_off` marks the days with no work."""
    site = WORKPLACES[index % len(WORKPLACES)]
    storage, solar, size = rng.uniform(0.7, 1.3, 3) if index >= len(WORKPLACES) else np.ones(3)
    kwh, chargers, limit_kw = (
        round(each) for each in (site.battery_kwh * storage, site.chargers * size, site.limit_kw * size)
    )
    waves = [
        _visits(rng, wave, np.flatnonzero(days), size)
        for days, waves in ((~is_off, site.workdays), (is_off, site.days_off))
        for wave in waves
    ]
    slot_s = DAY_S * len(is_off) / len(sunshine)
    sessions = _sessions(np.hstack(waves), chargers, slot_s)
    return Station(
        name,
        pv_kw=(solar * site.pv_peak_kw * sunshine).astype(np.float32),
        battery=paper_battery(kwh, hours=2),
        vehicles=Vehicles(sessions, CHARGER_KW, chargers, unmet_cost=1.0),
        import_limit_kw=limit_kw,
        export_limit_kw=limit_kw,
    )


def misjudging(plain: Station) -> Station:
    return replace(plain, vehicles=plain.vehicles and replace(plain.vehicles, misjudge="typical"))


def _visits(rng: Generator, wave: Wave, days: np.ndarray, size: float) -> Floats:
    """[3, vehicle]: hours from the start to its arrival and departure, and its kWh."""
    day = np.repeat(days, rng.poisson(size * wave.per_day, len(days)))
    arrival_h = 24 * day + rng.normal(*wave.arrival_h, len(day)) % 24
    stay_h, kwh = (
        rng.gamma((mean / sd) ** 2, sd**2 / mean, len(day)) for mean, sd in (wave.stay_h, wave.kwh)
    )
    # A driver who needs more stays for it.
    return np.array([arrival_h, arrival_h + np.maximum(stay_h, kwh / CHARGER_KW), kwh])


def _sessions(visits: Floats, chargers: int, slot_s: float) -> Sessions:
    """On whole slots. As in a measured log, a driver who finds the car park full leaves no record."""
    arrival_h, departure_h, kwh = visits[:, np.argsort(visits[0])]
    first = (arrival_h * 3600 / slot_s).astype(np.int64)
    stop = np.maximum((departure_h * 3600 / slot_s).astype(np.int64), first + 1)
    kwh = np.minimum(kwh, CHARGER_KW * (stop - first) * slot_s / 3600)
    served = first_free(first, stop, chargers) >= 0
    return Sessions(
        DEFAULT_START_S + slot_s * first[served], DEFAULT_START_S + slot_s * stop[served], kwh[served]
    )
