"""Vehicles, limits, curtailing and demand charges in the step."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from evshare import Battery, DemandCharge, Link, Scenario, Station, Tariff, Vehicles
from evshare.envs import EVShareEnv
from tests.envs.reference import Reference
from tests.helpers import random_real_scenario

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")

START = datetime(2024, 1, 1)
BATTERY = Battery(
    min_kwh=0,
    max_kwh=100,
    initial_kwh=50,
    charge_kw=8,
    discharge_kw=8,
    charge_efficiency=1,
    discharge_efficiency=1,
)


def in_three_episodes(seed):
    return random_real_scenario(seed, 36, slot_minutes=30, episode_days=0.25)


def wild_action(rng, size):
    """Uniform, at the corners, of a few round values that cancel, or far outside the space."""
    kinds = [rng.uniform(-1, 1, size), rng.choice([-1.0, 1.0], size), rng.choice([-0.3, 0, 0.1, 1], size)]
    return [*kinds, rng.normal(0, 1e6, size), np.ones(size)][rng.integers(5)]


def without_circles(scenario):
    """Round a circle, the model does not say which flow is cut first."""
    groups, links = {name: {name} for name in scenario.names}, []
    for link in scenario.links:
        if link.second not in groups[link.first]:
            joined = groups[link.first] | groups[link.second]
            groups |= dict.fromkeys(joined, joined)
            links.append(link)
    return replace(scenario, links=links)


@pytest.mark.parametrize("charging", ["chargers", "station"])
@pytest.mark.parametrize("seed", range(25))
def test_the_step_matches_the_reference(seed, charging):
    scenario, rng = without_circles(in_three_episodes(seed)), np.random.default_rng(seed)
    env = EVShareEnv(scenario, charging=charging)
    for episode in (1, 0, 2):
        observation, _ = env.reset(options={"episode": episode})
        model = Reference(scenario, episode)
        for slot in range(scenario.episode_slots):
            seen = env.codec.decode_observation(observation)
            if seen.need_kwh is not None:
                expected = np.zeros((2, env.system.chargers))
                for v in (v for i in range(env.system.stations) for v in model.present(i)):
                    expected[:, v.charger] = v.need, v.stop - slot
                assert_allclose([seen.need_kwh, seen.slots_left], expected, rtol=1e-5, atol=1e-8)
            if seen.peak_kw is not None:
                assert_allclose(seen.peak_kw, model.peaks, rtol=1e-5, atol=1e-8)
                assert_allclose(seen.peak_counts, model.counts[slot])
            action = wild_action(rng, env.codec.action_size)
            observation, reward, _, _, info = env.step(action)
            asked = env.codec.decode_action(action)
            arrays, bills = model.step(asked, charging == "station", info.get("vehicle_kw"))
            for key, values in arrays.items():
                assert_allclose(info.get(key, 0), values, atol=1e-8, err_msg=key)
            assert_allclose(info["station_costs"].sum(axis=0), bills, atol=1e-7)
            assert reward == pytest.approx(-bills.sum(), abs=1e-7)


@pytest.mark.parametrize("charging", ["chargers", "station"])
@pytest.mark.parametrize("sharing", ["links", "auto", "off"])
def test_no_action_gets_past_a_limit_or_overfills_a_vehicle(sharing, charging):
    for seed in range(30):
        scenario, rng = random_real_scenario(seed), np.random.default_rng(seed)
        env = EVShareEnv(scenario, sharing=sharing, charging=charging)
        observations, infos = [env.reset(seed=0)[0]], []
        for _ in range(scenario.episode_slots):
            observation, *_, info = env.step(wild_action(rng, env.codec.action_size))
            observations.append(observation)
            infos.append(info)
        assert all(each in env.observation_space for each in observations)
        done = {key: np.array([info[key] for info in infos]) for key in infos[0]}
        hours, window, dust = scenario.slot_hours, scenario.episode_window(0), 1e-9
        curtailed, lost = done.get("curtailed_kw", 0.0), done.get("lost_load_kw", 0.0)
        served = (window.demand_kwh - done["shed_ratio"] * window.flexible_kwh) / hours - lost
        pv, vehicles = window.pv_kwh / hours - curtailed, np.zeros_like(served)
        assert min(np.min(each) for each in (curtailed, lost, served, pv)) >= -dust
        for i, station in enumerate(scenario.stations):
            assert (
                station.import_limit_kw is None
                or done["grid_kw"][:, i].max() <= station.import_limit_kw + dust
            )
            assert (
                station.export_limit_kw is None
                or -done["grid_kw"][:, i].min() <= station.export_limit_kw + dust
            )
        assert np.all(np.abs(done["flow_kw"]) * hours <= env.system.network.limit_kwh + dust)
        for i, charger, first, stop, kwh in zip(*scenario.stays, strict=True):
            kw = done["vehicle_kw"][first:stop, charger]
            assert 0 <= kw.min() <= kw.max() <= scenario.stations[i].vehicles.charger_kw + dust
            assert kw.sum() * hours <= kwh + dust
            vehicles[first:stop, i] += kw
        delivered = np.sum(done.get("vehicle_kw", 0)) * hours
        assert delivered == pytest.approx(vehicles.sum() * hours), "an empty charger draws nothing"
        assert delivered + np.sum(done.get("unmet_kwh", 0)) == pytest.approx(scenario.stays.kwh.sum())
        peers = env.system.network.imports(done["flow_kw"])
        assert_allclose(done["grid_kw"], served + vehicles + done["battery_kw"] - pv - peers, atol=dust)


@pytest.mark.parametrize("seed", range(12))
def test_a_feasible_action_is_carried_out_unchanged(seed):
    """What one environment did with a wild action is feasible for its twin."""
    scenario, rng = random_real_scenario(seed), np.random.default_rng(seed)
    wild, twin = EVShareEnv(scenario), EVShareEnv(scenario)
    for env in (wild, twin):
        env.reset(seed=0)
    for pv_kwh in scenario.episode_window(0).pv_kwh:
        done = wild.step(wild_action(rng, wild.codec.action_size))[-1]
        ratio = done.get("curtailed_kw", 0) * scenario.slot_hours / np.maximum(pv_kwh, 1e-12)
        kept = (done.get(key, 0.0) for key in ("battery_kw", "shed_ratio", "flow_kw", "vehicle_kw"))
        again = twin.step(twin.codec.encode_action(*kept, ratio))[-1]
        for key in {"battery_kw", "flow_kw", "vehicle_kw", "curtailed_kw", "lost_load_kw", "grid_kw"} & set(
            done
        ):
            assert_allclose(again[key], done[key], atol=1e-3, err_msg=key)


def cars(*stays, charger_kw=8, **more):
    """Each stay is an hour of arrival, an hour of departure and kWh."""
    rows = [(START + timedelta(hours=a), START + timedelta(hours=b), kwh) for a, b, kwh in stays]
    return Vehicles(rows, charger_kw, **more)


def hourly(stations, links=(), charges=(), episode=0, **settings):
    tariff = Tariff(0.2, 0.05, demand_charges=charges)
    env = EVShareEnv(
        Scenario(stations, tariff, links, slot_minutes=60, start=START, slots=48, episode_days=1), **settings
    )
    env.reset(options={"episode": episode})
    return env


def play(env, **decisions):
    return env.step(env.codec.encode_action(**decisions))[-1]


def check(info, **expected):
    for key, values in expected.items():
        assert_allclose(info[key], values, atol=1e-5, err_msg=key)


@pytest.mark.parametrize(
    ("limit", "curtailed", "battery", "sold", "vehicles", "lost"),
    [
        (34, 4, 8, 4, [8, 4], 0),
        (31, 1, 8, 4, [8, 4], 0),
        (25, 0, 3, 4, [8, 4], 0),
        (19, 0, 0, 1, [8, 4], 0),
        (12, 0, 0, 0, [4, 2], 0),
        (1, 0, 0, 0, [0, 0], 5),
    ],
)
def test_the_order_of_giving_up_at_the_import_limit(limit, curtailed, battery, sold, vehicles, lost):
    """The plan imports 10 of demand + 12 for vehicles + 8 for the battery + 4 for the peer = 34."""
    parked = cars((0, 9, 50), (0, 9, 50))
    station = Station(
        "A", 10, 4, BATTERY, vehicles=parked, import_limit_kw=limit, curtail=True, lost_load_cost=7
    )
    env = hourly([station, Station("B", 0)], [Link("B", "A", 4)])
    info = play(env, battery_kw=[8, 0], flow_kw=4, vehicle_kw=[8, 4], curtail_ratio=1)
    check(info, grid_kw=[limit, -sold], curtailed_kw=[curtailed, 0], battery_kw=[battery, 0], flow_kw=[sold])
    check(info, vehicle_kw=vehicles, lost_load_kw=[lost, 0], requested_vehicle_kw=[8, 4])
    assert info["projected"] == (limit < 34)
    assert info["station_costs"][env.system.components.index("lost_load"), 0] == pytest.approx(7 * lost)


@pytest.mark.parametrize(
    ("limit", "curtailed", "discharge", "bought"), [(18, 0, 8, 4), (14, 4, 8, 4), (7, 6, 3, 4), (1, 6, 0, 1)]
)
def test_the_order_of_giving_up_at_the_export_limit(limit, curtailed, discharge, bought):
    env = hourly([Station("A", 0, 6, BATTERY, export_limit_kw=limit), Station("B", 0)], [Link("A", "B", 4)])
    info = play(env, battery_kw=[-8, 0], flow_kw=4)
    check(
        info,
        grid_kw=[-limit, bought],
        curtailed_kw=[curtailed, 0],
        battery_kw=[-discharge, 0],
        flow_kw=[bought],
    )


def closed(name, demand_kw=0):
    return Station(name, demand_kw, import_limit_kw=0, export_limit_kw=0)


def test_a_cut_travels_along_links():
    stations = [closed("C", 8), closed("B", 1), Station("A", 0, import_limit_kw=5)]
    info = play(hourly(stations, [Link("B", "A", 16), Link("C", "B", 16)]), flow_kw=[9, 8])
    check(info, flow_kw=[5, 4], grid_kw=[0, 0, 5], lost_load_kw=[4, 0, 0])


def test_a_cut_round_a_circle_ends():
    """Each lap would take only a billionth of a kWh off the flows."""
    ring = [Link("A", "B", 100), Link("B", "C", 100), Link("C", "A", 100)]
    info = play(hourly([closed("A", 1e-9), closed("B"), closed("C")], ring), flow_kw=100)
    check(info, flow_kw=0, grid_kw=0, lost_load_kw=0)


def test_flows_that_cancel_but_for_rounding_pass_through_a_closed_connection():
    stations = [closed("hub"), *(Station(name, 0) for name in "ABC")]
    env, rng = hourly(stations, [Link("hub", name, 7) for name in "ABC"]), np.random.default_rng(0)
    for a, b in rng.uniform(0, 0.5, (24, 2)):
        info = env.step(np.array([*[0] * 8, a, b, -a - b, 0]))[-1]
        check(info, flow_kw=[7 * a, 7 * b, -7 * (a + b)])
        assert not info["projected"]


def test_each_demand_charge_bills_what_a_slot_adds_to_its_own_peak():
    """For an episode of a day, they cost 1 and 2 per kW."""
    demand = np.array([5, 9, 4, 6, 12, *[0] * 43])
    env = hourly([Station("A", demand)], charges=[DemandCharge(30), DemandCharge(60, hours=(2, 4))])
    row = env.system.components.index("demand_charge")
    assert_allclose([play(env)["station_costs"][row, 0] for _ in range(6)], [5, 4, 8, 4, 3, 0])
    assert_allclose(env.codec.decode_observation(env.observe()).peak_kw, [[12, 6]], rtol=1e-5)
    assert not env.codec.decode_observation(env.reset()[0]).peak_kw.any()


def test_a_stay_across_the_edge_of_an_episode_is_shared_by_time():
    stations = [Station("A", 0, vehicles=cars((22, 27, 20), unmet_cost=3))]
    for episode, last_slot, kwh in ((0, 23, 8), (1, 2, 12)):
        env = hourly(stations, episode=episode)
        assert_allclose(
            [env.step(np.zeros(3))[1] for _ in range(24)], -3 * kwh * (np.arange(24) == last_slot)
        )


def test_a_stations_entry_is_shared_by_least_laxity():
    """The laxities are 6 − 1 = 5, 3 − 2.5 = 0.5 and 2 − 0.5 = 1.5 hours."""
    env = hourly([Station("A", 0, vehicles=cars((0, 6, 8), (0, 3, 20), (0, 2, 4)))], charging="station")
    seen = env.codec.decode_observation(env.observe())
    check(seen._asdict(), needed_kwh=[[20, 0, 4, 0, 8]], drawable_kw=[[8, 0, 4, 0, 8]])
    check(play(env, vehicle_kw=9), vehicle_kw=[0, 8, 1])
    check(play(env, vehicle_kw=12), vehicle_kw=[1, 8, 3], unmet_kwh=0)


@pytest.mark.parametrize("charging", ["chargers", "station"])
def test_a_later_arrival_moves_no_observation(charging):
    def observations(*later):
        env = hourly([Station("A", 0, vehicles=cars((0, 30, 90), *later, chargers=3))], charging=charging)
        return np.array(
            [env.observe(), *(env.step(np.full(env.codec.action_size, 0.1))[0] for _ in range(24))]
        )

    differs = np.any(observations() != observations((5, 8, 10)), axis=1)
    assert differs.argmax() == 5
    assert np.array_equal(observations(), observations((24, 26, 10)))
