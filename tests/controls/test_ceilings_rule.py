"""The fixed rule under `CeilingWrapper`, and what its features know."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

from evshare import Battery, DemandCharge, Link, Scenario, Station, Tariff, Vehicles, compare
from evshare.data import synthetic_scenario
from evshare.envs import EVShareEnv
from evshare.evaluate.playing.other_future import with_other_future
from evshare.policies import CeilingWrapper
from tests.helpers import random_lifelike_scenario, random_real_scenario, random_scenario

MONDAY = datetime(2024, 1, 1)
PEAKS = Tariff(0.1, 0.02, demand_charges=[DemandCharge(300)])


def daily(days, *stays):
    """Sessions from (hour of arrival, hour of departure, kWh)."""
    return [
        (MONDAY + timedelta(day, hours=comes), MONDAY + timedelta(day, hours=goes), kwh)
        for day in range(days)
        for comes, goes, kwh in stays
    ]


def hourly(stations, tariff=PEAKS, links=(), days=9):
    return Scenario(stations, tariff, links, slot_minutes=60, start=MONDAY, slots=24 * days, episode_days=1)


def play(env, choose, episode, seed=0):
    """The observations, and each key of the infos, stacked."""
    env.action_space.seed(seed)
    seen, infos, over = [env.reset(options={"episode": episode})[0]], [], False
    while not over:
        observation, _, _, over, info = env.step(choose(env))
        assert env.observation_space.contains(observation)
        seen.append(observation)
        infos.append(info)
    return np.array(seen), {key: np.array([info[key] for info in infos]) for key in infos[0]}


def constant(entry):
    return lambda env: np.full(env.action_space.shape, entry, np.float32)


def at_random(env):
    return env.action_space.sample()


@pytest.mark.parametrize(("entries", "peak_kw"), [([0, 0], 6), ([1, 0], 6 * 1.6), ([-1, 0], 6)])
def test_the_ceiling_is_measured_from_the_usual_peak_and_yields_to_deadlines(entries, peak_kw):
    """60 kWh in ten hours need 6 kW."""
    scenario = hourly([Station("A", vehicles=Vehicles(daily(9, (8, 18, 30), (8, 18, 30)), 11))])
    infos = play(CeilingWrapper(EVShareEnv(scenario, split="all")), constant(entries), 8)[1]
    assert infos["grid_kw"].max() == pytest.approx(peak_kw, rel=1e-3)
    assert infos["unmet_kwh"].sum() < 1e-3


def test_a_demand_charge_that_begins_during_a_hold_meets_a_ceiling():
    """The vehicle can wait until the charge ends, so the usual peak is zero."""
    tariff = Tariff(0.1, demand_charges=[DemandCharge(300, hours=(9, 12))])
    scenario = hourly([Station("A", vehicles=Vehicles(daily(9, (8, 18, 30)), 11))], tariff)
    infos = play(CeilingWrapper(EVShareEnv(scenario, split="all"), hold_minutes=240), constant(0), 8)[1]
    assert infos["station_costs"].sum() == pytest.approx(0.1 * 30)


def test_the_usual_peak_is_that_of_the_optimum_on_a_day_that_repeats():
    battery = Battery(
        max_kwh=20, charge_kw=5, discharge_kw=5, initial_kwh=20, charge_efficiency=1, discharge_efficiency=1
    )
    pv_kw = np.tile(4.0 * (abs(np.arange(24) - 12) < 2), 9)
    vehicles = Vehicles(daily(9, (8, 16, 50), (10, 14, 30)), 11, unmet_cost=100)
    scenario = hourly([Station("A", 1, pv_kw, battery, vehicles=vehicles)])
    env = CeilingWrapper(EVShareEnv(scenario, split="all"))
    empty = env.reset(options={"episode": 8, "stored_kwh": 0})[0]
    assert empty[env.observation_names.index("A/stored")] < 0
    filling_kw = env.step(np.array([0, 0, 1], np.float32))[4]["grid_kw"][
        0
    ]  # up to the ceiling, or at 1 + 5 kW
    optimum_kw = compare(scenario, "offline", [8]).scores("offline")["peak_kw"]
    assert optimum_kw == pytest.approx((80 + 8 - 12 - 20) / 8, rel=1e-3) and filling_kw == pytest.approx(6)
    assert play(env, constant([0, 0, 1]), 8)[1]["grid_kw"][:12].max() == pytest.approx(optimum_kw, rel=0.03)


def test_a_load_takes_pv_and_then_a_battery_over_the_links_before_a_new_peak():
    """B needs 10 kW: 3 from A's PV, which fills that link, and 4 from C's battery."""
    battery = Battery(max_kwh=1000, charge_kw=4, discharge_kw=4)
    stations = [Station("A", 0, 8), Station("B", 10), Station("C", battery=battery)]
    env = CeilingWrapper(EVShareEnv(hourly(stations, links=[Link("B", "A", 3), Link("B", "C", 50)])))
    env.reset(options={"episode": 0})
    info = env.step(np.array([-1, -1, -1, 0, 0, -1], np.float32))[4]
    np.testing.assert_allclose(info["battery_kw"], [0, 0, -4], atol=1e-5)
    np.testing.assert_allclose(info["flow_kw"][0], 3, atol=1e-5)
    np.testing.assert_allclose([info["grid_kw"][0], info["grid_kw"][1:].sum()], [-5, 3], atol=1e-5)


def test_an_agent_that_always_waits_is_made_to_start_in_time_for_the_connection():
    """Each vehicle alone could wait until 3:00. Together they need eight hours of the connection."""
    vehicles = Vehicles(daily(9, *[(12, 23, 20)] * 8), 11)
    scenario = hourly([Station("A", vehicles=vehicles, import_limit_kw=20)], Tariff(0.1))
    infos = play(CeilingWrapper(EVShareEnv(scenario, split="all")), constant(-1), 8)[1]
    assert infos["unmet_kwh"].sum() < 1e-3 and infos["grid_kw"][12] == 0


@pytest.mark.parametrize(
    "name", ["workplace", "workplace-drivers", "bus-depot", "motorway-hub", "apartments", "business-park"]
)
def test_random_actions_deliver_99_percent(name):
    scenario = synthetic_scenario(name, weeks=3, seed=5)
    env = CeilingWrapper(EVShareEnv(scenario, charging="station"))
    for episode in (0, 2):
        infos = play(env, at_random, episode)[1]
        assert infos["unmet_kwh"].sum() < 0.01 * env.unwrapped.future_stays().kwh.sum()


@pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
@pytest.mark.parametrize("make", [random_scenario, random_real_scenario, random_lifelike_scenario])
@pytest.mark.parametrize("seed", range(8))
def test_any_action_is_feasible_at_any_scenario_and_in_either_charging_mode(make, seed):
    scenario, sharing = make(seed), ["links", "links", "auto", "off"][seed % 4]

    def agent(env):
        env.action_space.seed(seed)
        return lambda observation: env.action_space.sample()

    results = [
        compare(scenario, {"it": agent}, sharing=sharing, charging=mode, wrappers={"it": CeilingWrapper})
        for mode in ("chargers", "station")
    ]
    assert all(
        result.keeps_constraints("it") and not result.scores("it")["sees_future"] for result in results
    )
    if scenario.format < 3:  # with statements, the modes part ways where a vehicle is fuller than it seems
        assert results[0].total("it", "total_cost") == pytest.approx(
            results[1].total("it", "total_cost"), rel=1e-3
        )


@pytest.mark.parametrize("name", ["paper", "workplace-drivers", "apartments"])
def test_no_feature_reads_the_future(name):
    scenario = synthetic_scenario(name, weeks=2)
    scenario = replace(scenario, episode_days=2, tariff=replace(scenario.tariff, published_at=13))
    first, per_hour = 4 * scenario.episode_slots, round(1 / scenario.slot_hours)
    seen = [
        play(CeilingWrapper(EVShareEnv(each, split="all")), at_random, 4)[0]
        for each in (scenario, with_other_future(scenario, first + 24 * per_hour, scenario.slots, True))
    ]
    np.testing.assert_array_equal(seen[0][:25], seen[1][:25])
    assert not np.array_equal(seen[0][25:], seen[1][25:])


def test_training_reads_nothing_of_a_test_episode():
    scenario = replace(synthetic_scenario("workplace", weeks=2), episode_days=1)
    day = scenario.episode_slots
    other = with_other_future(
        scenario, 3 * day - 1, 4 * day - 72, True
    )  # those who come by noon leave that day
    for split, is_equal in (("train", True), ("all", False)):
        first, second = (
            CeilingWrapper(EVShareEnv(each, split=split)).reset(options={"episode": 8})[0]
            for each in (scenario, other)
        )
        assert np.array_equal(first, second) == is_equal


def test_features_have_no_unit():
    def site(kw, money):
        battery = Battery(max_kwh=20 * kw, charge_kw=5 * kw, discharge_kw=5 * kw, wear_cost=0.01 * money)
        vehicles = Vehicles(daily(9, (8, 16, 50 * kw), (9, 20, 30 * kw)), 11 * kw)
        buy = money * (2 + np.sin(np.arange(24 * 9)))
        tariff = Tariff(buy, demand_charges=[DemandCharge(300 * money)])
        return hourly(
            [Station("A", 2 * kw, battery=battery, vehicles=vehicles, import_limit_kw=30 * kw)], tariff
        )

    small, large = (
        play(CeilingWrapper(EVShareEnv(site(*units))), at_random, 8)[0] for units in ((1, 1), (64, 8))
    )
    np.testing.assert_allclose(small, large, atol=0.02)
