"""What the controllers must do at kinds of site that differ, whatever the units and the tariff's level."""

from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache

import numpy as np
import pytest

from evshare import (
    Battery,
    DemandCharge,
    EvshareError,
    Link,
    Period,
    Scenario,
    Station,
    Tariff,
    Vehicles,
    compare,
    load_scenario,
    make_policy,
)
from evshare.data import synthetic_scenario
from evshare.envs import EVShareEnv
from evshare.evaluate import rollout

MONDAY = datetime(2024, 1, 1)
CONTROLLERS = ["adaptive", "adaptive-admm", "ppo-station", "lyapunov-admm", "mpc-day-ahead"]


def yard(seed=0, power=1.0, money=1.0, fee=0.0, sell=0.0, unmet_cost=3.0):
    """Vans overnight and cars by day, at two linked meters with no PV. An episode is two days."""
    rng, stations = np.random.default_rng(seed), []
    for name, arrival_h in (("vans", 17), ("cars", 7)):
        hours = 24 * np.repeat(np.arange(10), 5) + arrival_h + rng.integers(0, 4, 50)
        log = [
            (
                MONDAY + timedelta(hours=int(h)),
                MONDAY + timedelta(hours=int(h) + 11),
                power * rng.uniform(10, 40),
            )
            for h in hours
        ]
        vehicles = Vehicles(log, 11 * power, unmet_cost=money * (unmet_cost + fee))
        stations.append(Station(name, 3 * power, vehicles=vehicles, import_limit_kw=60 * power))
    periods = [Period(0.1 * money, hours=(23, 7)), Period(0.35 * money, hours=(16, 21))]
    tariff = Tariff(
        0.2 * money, sell * money, fee * money, periods=periods, demand_charges=[DemandCharge(12 * money)]
    )
    links = [Link("vans", "cars", 10 * power)]
    return Scenario(stations, tariff, links, slot_minutes=60, start=MONDAY, slots=240, episode_days=2)


@cache
def captured(**changes):
    return compare(yard(**changes), [*CONTROLLERS, "offline"], [1, 4]).summary["captured"][CONTROLLERS]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("change", [{"fee": 0.25}, {"sell": 0.09}, {"power": 1000, "money": 150}], ids=str)
def test_a_flat_fee_an_unused_sell_price_and_other_units_leave_the_saving_as_it_is(seed, change):
    # Rounding can move one tie, and on four days one slot's peak is worth a few points.
    assert captured(seed=seed, **change).to_dict() == pytest.approx(captured(seed=seed).to_dict(), abs=0.04)
    assert captured(seed=seed).min() > 0.5


def test_a_high_unmet_cost_gets_everyone_served_and_still_saves():
    table = compare(yard(unmet_cost=1000), ["adaptive", "lyapunov-admm", "offline"], [0, 4]).summary
    assert table["delivered_kwh"].tolist() == pytest.approx(table["requested_kwh"].tolist(), rel=1e-5)
    assert table["captured"].min() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "adaptive", "queues"),
    [
        ("bus-depot", 0.85, 0.85),
        ("motorway-hub", 0.75, 0.35),
        ("apartments", 0.9, 0.5),
        ("business-park", 0.9, 0.6),
    ],
)
def test_the_shipped_sites_are_controlled_well(name, adaptive, queues):
    scenario = synthetic_scenario(name, seed=5, weeks=3)
    table = compare(scenario, ["adaptive", "lyapunov-admm", "offline"], 2).summary
    assert table["captured"]["adaptive"] > adaptive and table["captured"]["lyapunov-admm"] > queues
    assert table["delivered_kwh"].min() > 0.99 * table["delivered_kwh"]["offline"]


def test_a_shipped_site_is_a_synthetic_year_of_a_fixed_size():
    scenario = load_scenario("business-park")
    assert (scenario.episode_count, scenario.notes[0]) == (52, "The data is synthetic.")
    with pytest.raises(EvshareError, match="Leave it out"):
        load_scenario("business-park", 5)
    with pytest.raises(EvshareError, match="its own stations"):
        synthetic_scenario("bus-depot", 2)


def one_night(visits, tariff, **station):
    log = [(MONDAY + timedelta(hours=a), MONDAY + timedelta(hours=b), kwh) for a, b, kwh in visits]
    station = Station("A", vehicles=Vehicles(log, 10, unmet_cost=5), **station)
    return compare(
        Scenario([station], tariff, slot_minutes=60, start=MONDAY, slots=24), "lyapunov"
    ).trajectory("lyapunov")


def test_under_queues_a_vehicle_waits_for_the_cheap_hours_and_takes_no_more_than_is_due_before():
    played = one_night([(0, 8, 45)], Tariff(0.3, periods=[Period(0.1, hours=(4, 12))]))
    assert played.vehicle_kw[:8, 0] == pytest.approx([0, 0, 0, 5, 10, 10, 10, 10], abs=0.01)


def test_under_queues_a_peak_rises_only_to_the_even_power_of_the_deadlines():
    # 12 kWh are due within 4 hours and 20 within 10, so no peak below 3 kW will do.
    played = one_night([(0, 4, 12), (0, 10, 8)], Tariff(0.1, demand_charges=[DemandCharge(30)]))
    assert [played.grid_kw.max(), played.grid_kw.sum()] == pytest.approx([3, 20], abs=0.02)


def test_under_queues_vehicles_do_not_wait_for_cheap_hours_that_the_connection_cannot_serve():
    played = one_night(
        [(0, 8, 25)] * 3, Tariff(0.3, periods=[Period(0.1, hours=(4, 12))]), import_limit_kw=10
    )
    assert played.grid_kw.sum() == pytest.approx(75, abs=0.01)


def test_at_the_papers_stations_adaptive_follows_a_timetable_on_its_first_day():
    battery = Battery(max_kwh=10, charge_kw=5, discharge_kw=5)
    tariff = Tariff(0.1, periods=[Period(0.4, hours=(16, 18))])
    scenario = Scenario([Station("A", 5, battery=battery)], tariff, slot_minutes=60, start=MONDAY, slots=24)
    assert compare(scenario, ["adaptive", "offline"]).scores("adaptive")["captured"] > 0.9


@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_last_observation_of_an_episode_still_gets_an_action(name):
    env = EVShareEnv(yard())
    policy = make_policy(name, env)
    rollout(env, policy, 2)
    assert env.action_space.contains(policy.predict(env.observe())[0])


@pytest.mark.slow
@pytest.mark.parametrize("slot_minutes", [7, 360, 1440])
def test_odd_slots_and_a_start_at_noon_keep_every_constraint(slot_minutes):
    base = yard()
    start, slots = MONDAY + timedelta(hours=13), 4 * 1440 // slot_minutes
    scenario = Scenario(
        base.stations, base.tariff, base.links, "odd", slot_minutes, start, slots=slots, episode_days=2
    )
    result = compare(scenario, ["adaptive", "lyapunov", "mpc-day-ahead:horizon=4"], "all")
    assert not result.failures and all(map(result.keeps_constraints, result.policies))


def test_the_shipped_agent_leaves_no_bus_short_behind_a_tight_connection():
    depot = synthetic_scenario("bus-depot", weeks=2)
    stations = [replace(depot.stations[0], import_limit_kw=1250)]
    depot = replace(depot, stations=stations, tariff=replace(depot.tariff, demand_charges=[]))
    scores = compare(depot, "ppo-station", 1).scores("ppo-station")
    assert scores["delivered_kwh"] > 0.998 * scores["requested_kwh"]
