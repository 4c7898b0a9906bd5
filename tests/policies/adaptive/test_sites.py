from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from evshare import DemandCharge, Scenario, Station, Tariff, Vehicles, compare, load_scenario
from tests.helpers import MEASURED, across_a_clock_change, needs_measured_data

pytestmark = pytest.mark.slow

BOTH = ["adaptive", "adaptive-admm"]


def depot(visits, import_limit_kw=None, buy=0.1, charges=()):
    """Three weeks of hourly slots in which every working day brings `visits`: from, to and kWh."""
    days = [datetime(2024, 1, 1) + timedelta(k) for k in range(21) if k % 7 < 5]
    log = [(day + timedelta(hours=a), day + timedelta(hours=b), kwh) for day in days for a, b, kwh in visits]
    station = Station("A", vehicles=Vehicles(log, 10, unmet_cost=5), import_limit_kw=import_limit_kw)
    return Scenario([station], Tariff(buy, demand_charges=charges), slot_minutes=60, slots=21 * 24)


def test_it_keeps_room_for_a_vehicle_that_has_not_arrived():
    # Afternoons are cheap, but the second vehicle will need the whole connection then.
    buy = np.tile(np.where(np.arange(24) < 12, 0.2, 0.1), 21)
    result = compare(depot([(8, 16, 40), (12, 16, 40)], 10, buy), [*BOTH, "offline"], 2)
    assert result.summary["delivered_kwh"].tolist() == pytest.approx([400] * 3, abs=1)


def test_it_waits_for_cheap_hours_and_spreads_charging_under_a_demand_charge():
    buy = np.tile(np.where(np.arange(24) < 12, 0.2, 0.1), 21)
    cheap = compare(depot([(8, 16, 30)], buy=buy), "adaptive", 2).trajectory("adaptive").grid_kw
    assert cheap[buy[:168] > 0.1].sum() < 1 and cheap.sum() == pytest.approx(150, abs=0.01)
    scores = compare(depot([(8, 16, 16)], charges=[DemandCharge(30)]), "adaptive", 2).scores("adaptive")
    assert 2 <= scores["peak_kw"] < 3.1 and scores["delivered_kwh"] == pytest.approx(80, abs=0.1)


def test_its_share_of_the_saving_is_the_same_in_any_unit():
    base, costs = depot([(8, 16, 40), (11, 14, 25)], 12, charges=[DemandCharge(30)]), []
    (station,) = base.stations
    for power, money in ((1, 1), (1000, 150)):
        sessions = station.vehicles.sessions
        vehicles = Vehicles(
            replace(sessions, energy_kwh=power * sessions.energy_kwh), 10 * power, None, 5 * money
        )
        tariff = Tariff(0.1 * money, demand_charges=[DemandCharge(30 * money)])
        scaled = replace(
            base, stations=[replace(station, vehicles=vehicles, import_limit_kw=12 * power)], tariff=tariff
        )
        costs.append(compare(scaled, "adaptive", 2).total("adaptive", "adjusted_cost") / power / money)
    assert costs[0] == pytest.approx(costs[1], rel=1e-3)


def test_it_beats_the_rules_on_the_synthetic_workplace():
    costs = compare(load_scenario("workplace"), [*BOTH, "llf", "lyapunov"], 5).summary["adjusted_cost"]
    assert costs[BOTH].max() < costs[["llf", "lyapunov"]].min()


@needs_measured_data
@pytest.mark.parametrize(("name", "least"), [("acn-tou", 0.85), ("acn-tight", 0.93)])
def test_it_captures_most_of_the_saving_at_the_measured_sites(name, least):
    """On four of the test weeks, a holiday week among them; the leaderboard has all thirteen."""
    weeks = pd.read_csv(MEASURED / f"acn-2019/{name}-reference.csv", index_col="episode")[::4]
    result = compare(MEASURED / f"acn-2019/{name}.toml", "adaptive", weeks.index.tolist())
    uncontrolled, bound = weeks[["uncontrolled", "lower_bound"]].sum()
    assert (uncontrolled - result.total("adaptive", "adjusted_cost")) / (uncontrolled - bound) > least
    assert result.keeps_constraints("adaptive")


def test_a_timetable_is_read_on_the_right_weekday():
    """Each day of the week has another cheap hour, in which that day's vehicle must take its 7 kWh."""
    start, buy = datetime(2024, 1, 1), np.full((21, 24), 0.3)
    buy[range(21), [9, 15, 11, 17, 13, 19, 10] * 3] = 0.1
    stays = [(start + timedelta(day, hours=8), start + timedelta(day, hours=21), 7) for day in range(21)]
    scenario = Scenario(
        [Station("A", vehicles=Vehicles(stays, 7))], Tariff(buy.ravel(), buy.ravel() - 0.01), slot_minutes=60
    )
    assert compare(scenario, "adaptive", [2]).total("adaptive", "total_cost") == pytest.approx(
        49 * 0.1, rel=0.05
    )


@pytest.mark.parametrize("policy", ["adaptive", "mpc-day-ahead:step_hours=0"])
@pytest.mark.parametrize("start", [datetime(2024, 3, 14), datetime(2024, 10, 10)])
def test_the_cheap_hour_is_found_across_a_clock_change(policy, start):
    """The clock changes on the fourth day of episode 2."""
    result = compare(across_a_clock_change(start, 28), policy, [2, 3])
    for episode in (2, 3):
        buy = result.scenario.episode_window(episode).buy
        assert result.trajectory(policy, episode).vehicle_kw[buy < 0.2].sum() > 0.9 * 49
