"""Makes acn-tou, acn-tight, acn-paper and acn-drivers from the published files."""

from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data.acn.pinned_files import STATEMENTS
from evshare.data.model.parking import Vehicles
from evshare.data.model.parts import Station, Tariff, all_pairs
from evshare.data.model.scenario import Scenario
from evshare.data.model.session_table import Sessions
from evshare.data.model.tariff_rules import DemandCharge, Period
from evshare.data.reading.options import SeriesOptions, SessionOptions
from evshare.data.reading.series import measure_series
from evshare.data.reading.sessions import Log, read_log
from evshare.data.synthetic.generator import synthetic_scenario
from evshare.data.synthetic.workplace import paper_battery

ZONE = "America/Los_Angeles"
START = datetime(2019, 1, 1, tzinfo=ZoneInfo(ZONE))
EDGES_S = START.timestamp() + 600.0 * np.arange(52 * 7 * 144 + 1)
REPEATED_HOUR = datetime(2019, 11, 3, 1, tzinfo=ZoneInfo(ZONE))
LONGEST_STAY = timedelta(days=3)
DRIVERS_SLOT = 20 * 7 * 144  # statements begin in May, and this keeps the test weeks of acn-tou
CHARGER_KW = 6.656
SUMMER = (6, 7, 8, 9)
TOU_EV_4 = Tariff(
    buy=0.06087,
    sell=0.02,
    periods=[
        Period(0.07492, days="weekdays", hours=[8, 23]),
        Period(0.0869, days="weekdays", hours=[12, 18]),
        Period(0.05623, months=SUMMER),
        Period(0.0925, months=SUMMER, days="weekdays", hours=[8, 23]),
        Period(0.26668, months=SUMMER, days="weekdays", hours=[12, 18]),
    ],
    demand_charges=[DemandCharge(15.51)],
)


class AcnSite(NamedTuple):
    name: str
    log_file: str
    pv_file: str
    pv_scale: float
    battery_kwh: float
    connection_kw: float
    tight_import_kw: float


SITES = (
    AcnSite("Caltech", "caltech.csv", "HopkinsParkingPV.csv", 0.1, 50, 150, 20),
    AcnSite("JPL", "jpl.csv", "PriceCenterB_PV.csv", 0.35, 100, 150, 50),
    AcnSite("Office", "office.csv", "SME_SolarPV.csv", 1.0, 50, 50, 10),
)


def build(folder: Path) -> dict[str, Scenario]:
    notes = [
        "Sessions are left out if they have no energy or length, last three days or more, have a stamp in the "
        "repeated hour, or leave the 52 weeks. The office's log starts on 25 March.",
        "Negative PV readings are zero, and gaps take the mean of their two sides.",
    ]
    wholesale = _slotted(folder / "Clean_SDGE_RT5M_LMP_2019_5_min.csv", -np.inf, unit="per_kWh")
    real_time = Tariff(wholesale, sell=0.01, buy_fee=0.05)
    paper = synthetic_scenario("paper", len(SITES))
    roomy, tight, profiles = [], [], []
    for site, model in zip(SITES, paper.stations, strict=True):
        pv_kw = _slotted(folder / site.pv_file, 0, unit="kW", scale=site.pv_scale, dayfirst=False)
        stays = _log(folder / site.log_file, end_column="End").sessions
        sessions = Sessions(*(stays[key].to_numpy() for key in ("start_s", "end_s", "kwh")))
        station = Station(
            site.name,
            pv_kw=pv_kw,
            battery=paper_battery(site.battery_kwh, hours=2),
            vehicles=Vehicles(sessions, CHARGER_KW, unmet_cost=1.0),
            import_limit_kw=site.connection_kw,
            export_limit_kw=site.connection_kw,
            curtail=True,
        )
        roomy.append(station)
        tight.append(replace(station, import_limit_kw=site.tight_import_kw, export_limit_kw=10))
        charging = _log(
            folder / site.log_file, duration_column="Charge.Duration", duration_unit="min"
        ).demand()
        inside_s = EDGES_S.clip(charging.start_s[0], charging.end_s[-1])
        terms = {key: getattr(model, key) for key in ("battery", "flexible_share", "shed_cost", "shed_limit")}
        profiles.append(Station(site.name, charging.slot_means(inside_s), pv_kw, **terms))
    parts = {
        "acn-tou": (roomy, TOU_EV_4, 30.0),
        "acn-tight": (tight, real_time, 30.0),
        "acn-paper": (profiles, real_time, paper.links[0].limit_kw),
    }
    names = [site.name for site in SITES]
    scenarios = {
        name: Scenario(stations, tariff, all_pairs(names, link_kw), name, 10, START, ZONE, notes=notes)
        for name, (stations, tariff, link_kw) in parts.items()
    }
    if all((folder / file).is_file() for file in STATEMENTS):
        tou = scenarios["acn-tou"]
        stations = [_with_statements(folder, station) for station in tou.stations]
        scenarios["acn-drivers"] = Scenario(
            stations, tou.tariff, tou.links, "acn-drivers", 10, tou.time_of(DRIVERS_SLOT), ZONE, notes=notes
        )
    return scenarios


def _with_statements(folder: Path, station: Station) -> Station:
    """From DRIVERS_SLOT on. A session has the statement of the claimed one with its arrival and its energy."""
    assert station.vehicles
    sessions, stated = station.vehicles.sessions, dict[tuple[float, float], tuple[float, float]]()
    for file in STATEMENTS:
        if file.startswith(station.name.lower()):
            typed = pd.read_csv(folder / file).query("claimed")
            arrival_s, departure_s = (
                (pd.to_datetime(typed[key], utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
                for key in ("arrival", "estimated_departure")
            )
            keys = zip(arrival_s, typed["delivered_energy (kWh)"].round(3), strict=True)
            stated |= dict(
                zip(keys, zip(departure_s, typed["requested_energy (kWh)"], strict=True), strict=True)
            )
    keys = zip(sessions.arrival_s, sessions.energy_kwh.round(3), strict=True)
    stop_s, kwh = np.transpose([stated.get(key, (np.nan, np.nan)) for key in keys])
    sessions = replace(sessions, stated_departure_s=stop_s, stated_kwh=kwh)
    vehicles = replace(
        station.vehicles,
        sessions=sessions.moved(np.flatnonzero(sessions.departure_s > EDGES_S[DRIVERS_SLOT])),
    )
    return replace(station, pv_kw=station.pv_kw[DRIVERS_SLOT:], vehicles=vehicles)


def _slotted(file: Path, lowest: float, **options: Any) -> Floats:
    series = measure_series([file], SeriesOptions(timezone=ZONE, **options))
    return replace(series, values=series.values.clip(min=lowest)).slot_means(EDGES_S)


def _log(file: Path, **options: Any) -> Log:
    given = SessionOptions(timezone=ZONE, start_column="Start", energy_column="Energy", unit="kWh", **options)
    log = read_log([file], given, plugged_in=True)
    times_s = log.sessions[["start_s", "end_s"]].to_numpy()
    usable = (EDGES_S[0] <= times_s) & (times_s <= EDGES_S[-1])
    usable &= (times_s - REPEATED_HOUR.timestamp()) // 7200 != 0  # both of its passes
    is_short = np.diff(times_s)[:, 0] < LONGEST_STAY.total_seconds()
    return replace(log, sessions=log.sessions[usable.all(axis=1) & is_short])
