"""The controls for learners on a shared grid: what they keep, in which order, and what they see."""

import copy
from dataclasses import replace
from datetime import timedelta

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import linprog

from evshare import (
    Battery,
    DemandCharge,
    EvshareError,
    Feeder,
    Limit,
    Link,
    Station,
    Tariff,
    Vehicles,
    make_policy,
)
from evshare.controls import BidWrapper, CeilingWrapper, DirectWrapper
from evshare.data import synthetic_scenario
from evshare.envs import EVShareEnv
from evshare.envs.devices.battery import battery_room_kwh
from evshare.envs.devices.connection import CURTAILS
from evshare.envs.devices.demand import BETA
from evshare.envs.vector import EVShareVectorEnv
from tests.controls.test_ceilings_rule import at_random, constant, daily, play
from tests.devices.sites import Generator, pump
from tests.grid.odd_grids import MONDAY, hourly, line, odd_grid
from tests.helpers import ENV_ID, parallel_env

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
DUST_KWH = 1e-4  # actions are float32


def battery(kw):
    return Battery(max_kwh=1000, initial_kwh=500, charge_kw=kw, discharge_kw=kw)


def cars(*stays, kw=10):
    """From (hours until it leaves, kWh), all here at midnight."""
    return Vehicles([(MONDAY, MONDAY + timedelta(hours=hours), kwh) for hours, kwh in stays], kw)


def first_slot(scenario, wrapper=CeilingWrapper, orders=None, sharing="links", **settings):
    env = wrapper(EVShareEnv(scenario, split="all", sharing=sharing), **settings)
    env.reset(options={"episode": 0})
    return env.step(np.array([(orders or {}).get(name, 0) for name in env.action_names], np.float32))[4]


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=DUST_KWH)


@pytest.mark.parametrize(
    ("room_kw", "battery_kw", "vehicle_kw", "shed_ratio", "excess_kwh"),
    [
        (50, 6, [10, 10, 10], 0, 0),
        (44, 2, [10, 10, 10], 0, 0),
        (38, 0, [10, 6, 10], 0, 0),  # the vehicle with 22 hours to spare
        (29, 0, [10, 0, 7], 0, 0),  # and then that with 6, at the other station
        (18, -4, [10, 0, 0], 0, 0),  # the battery is at A, and makes room for B
        (15, -6, [10, 0, 0], 1 / 3, 0),
        (9, -6, [6, 0, 0], 1, 0),
        (1, -6, [0, 0, 0], 1, 2),  # 9 kW of fixed demand, less the battery's 6
    ],
)
def test_what_is_least_urgent_gives_way_first(room_kw, battery_kw, vehicle_kw, shed_ratio, excess_kwh):
    """With all that was ordered, they would import 12 + 6 + 30 kW."""
    a = Station("A", battery=battery(6), vehicles=cars((1, 10), (23, 10)))
    b = Station("B", 12, flexible_share=0.25, shed_limit=0.5, vehicles=cars((7, 10)))
    room = np.append(room_kw, np.full(23, 100))
    scenario = hourly([a, b], Limit("group", import_kw=room, notice_hours=24))
    info = first_slot(scenario, orders={"A/battery": 1, "B/shedding": -1})
    close(info["battery_kw"], [battery_kw, 0])
    close(info["vehicle_kw"], vehicle_kw)
    close([info["shed_ratio"][1], info["excess_kwh"].sum()], [shed_ratio, excess_kwh])


@pytest.mark.parametrize(
    ("room_kw", "vehicle_kw", "battery_kw", "curtailed_kw", "excess_kwh"),
    [(40, 0, 0, 0, 0), (33, 7, 0, 0, 0), (26, 10, 4, 0, 0), (15, 10, 5, 10, 0), (2, 10, 5, 20, 3)],
)
def test_pv_past_a_limit_goes_to_vehicles_and_batteries_before_it_is_curtailed(
    room_kw, vehicle_kw, battery_kw, curtailed_kw, excess_kwh
):
    stations = [
        Station("A", 0, 20, curtail=True),
        Station("B", 0, 20),
        Station("C", 0, 0, battery(5), vehicles=cars((20, 10))),
    ]
    info = first_slot(hourly(stations, Limit("group", export_kw=room_kw)), orders={"C/charging": -1})
    found = [info[key].sum() for key in ("vehicle_kw", "battery_kw", "curtailed_kw", "excess_kwh")]
    close(found, [vehicle_kw, battery_kw, curtailed_kw, excess_kwh])


def test_a_neighbour_curtails_sooner_than_it_sets_a_new_peak_to_take_pv():
    stations = [Station("A", 0, 20, curtail=True), Station("B", battery=battery(5))]
    scenario = hourly(
        stations, Limit("group", export_kw=12), tariff=Tariff(0.1, 0.02, demand_charges=[DemandCharge(300)])
    )
    close(first_slot(scenario, orders={"B/ceiling": -1})["grid_kw"], [-12, 0])
    fixed = replace(scenario, stations=[replace(stations[0], curtail=False), stations[1]])
    close(first_slot(fixed, orders={"B/ceiling": -1})["grid_kw"], [-20, 5])


def test_nested_limits_waste_no_room():
    """A's own limit takes 15 kW off its vehicles. That leaves the group 1 kW over, which B's battery gives."""
    stations = [Station("A", vehicles=cars((20, 10), (20, 10))), Station("B", battery=battery(8))]
    scenario = hourly(stations, Limit("group", import_kw=12), Limit("own", ["A"], import_kw=5))
    close(first_slot(scenario, orders={"B/battery": 1})["grid_kw"], [5, 7])


def test_a_limit_on_imports_makes_way_for_one_on_exports_that_it_overlaps():
    """Only C's battery can take A's PV, and only if B's vehicle leaves it the room."""
    stations = [Station("A", 0, 20), Station("B", vehicles=cars((20, 10))), Station("C", battery=battery(9))]
    scenario = hourly(stations, Limit("out", ["A", "C"], export_kw=12), Limit("in", ["B", "C"], 10))
    close(first_slot(scenario, orders={"C/battery": -0.4})["grid_kw"], [-20, 2, 8])


def test_a_station_keeps_its_own_limit_sooner_than_offset_another():
    """One of the two limits must be passed, since A's PV cannot be curtailed."""
    stations = [Station("A", 0, 20), Station("B", vehicles=cars((1, 10)))]
    scenario = hourly(stations, Limit("out", export_kw=10), Limit("own", ["B"], 4))
    close(first_slot(scenario)["limit_excess_kwh"], [6, 0])


def test_stations_that_are_as_urgent_give_way_pro_rata():
    stations = [Station("A", vehicles=cars((20, 10), (20, 10))), Station("B", vehicles=cars((20, 10)))]
    close(first_slot(hourly(stations, Limit("group", import_kw=21)))["grid_kw"], [14, 7])


def test_on_a_feeder_the_worst_placed_gives_way_first():
    stations = [
        Station(name, vehicles=cars((20, 10)), bus=bus, import_limit_kw=10) for name, bus in ("A1", "B2")
    ]
    scenario = hourly(stations, feeder=Feeder([line(0, 1, 0.1), line(1, 2, 0.3)], 0.4, min_pu=0.98))
    (near, _), room_kw = scenario.grid.rows.weights[1], scenario.grid.rooms_kw(0, 1)[0, 1]
    assert near == pytest.approx(0.25, abs=0.01) and room_kw == pytest.approx(8, abs=0.3)
    close(first_slot(scenario)["grid_kw"], [10, room_kw - 10 * near])


@pytest.mark.parametrize(
    ("neighbour", "flow_kw", "grid_kw", "battery_kw"),
    [
        (Station("B"), 7, [3, 7], 0),
        (Station("B", import_limit_kw=2), 2, [8, 2], 0),
        (Station("B", battery=battery(4), import_limit_kw=0), 4, [6, 0], -4),
    ],
)
def test_a_link_goes_round_a_limit(neighbour, flow_kw, grid_kw, battery_kw):
    scenario = hourly(
        [Station("A", 10), neighbour], Limit("own", ["A"], import_kw=3), links=[Link("A", "B", 9)]
    )
    info = first_slot(scenario)
    close([*info["flow_kw"], *info["grid_kw"], info["battery_kw"][1]], [flow_kw, *grid_kw, battery_kw])


def test_a_positive_entry_for_charging_lends_the_battery_to_vehicles_behind_a_full_limit():
    room_kw = np.append(4, np.full(23, 50))
    station = Station("A", battery=battery(8), vehicles=cars((20, 10)))
    scenario = hourly([station], Limit("group", import_kw=room_kw, notice_hours=24))
    for entry, vehicle_kw in ((0, 4), (0.5, 8)):
        close(first_slot(scenario, orders={"A/charging": entry})["vehicle_kw"], [vehicle_kw])


def test_the_battery_serves_a_vehicle_whose_time_to_spare_the_room_would_not_fill():
    """It has nine hours to spare at full power, but twelve hours of the room give only 24 of its 40 kWh."""
    scenario = hourly(
        [Station("A", battery=battery(7), vehicles=cars((13, 40)))], Limit("group", import_kw=2)
    )
    close(first_slot(scenario)["vehicle_kw"], [2 + 7])


def test_users_own_devices_count_against_the_room():
    stations = [
        Station("A", vehicles=cars((20, 10)), devices=[pump(heat_kw=6)]),
        Station("B", devices=[Generator()]),
    ]
    info = first_slot(hourly(stations, Limit("group", import_kw=3)))
    assert info["pump_kw"][0] > 1
    close(info["grid_kw"], [3 + 4, -4])


def test_a_battery_behind_a_shared_limit_refills_as_behind_its_own():
    scenario = hourly(
        [Station(name, battery=battery(10)) for name in "AB"], Limit("own", ["A"], import_kw=50)
    )
    close(first_slot(scenario)["battery_kw"], [3, 0])


def test_an_agent_that_always_waits_is_made_to_start_before_an_announced_cut():
    """Each vehicle alone could wait until 20:00, and from 18:00 there is no room."""
    station = Station("A", vehicles=Vehicles(daily(9, *[(10, 23, 20)] * 3), 11))
    scenario = hourly(
        [station], Limit("evening", import_kw=0, hours=(18, 24)), Limit("all day", import_kw=30), days=9
    )
    infos = play(CeilingWrapper(EVShareEnv(scenario, split="all")), constant(-1), 8)[1]
    assert infos["unmet_kwh"].sum() < 1e-3 and infos["grid_kw"][10] == 0


def can_be_kept(core):
    """Whether a linear program over each station's range of meters finds a way to keep every row."""
    simulator, params, hours = core.simulator, core.system.params, core.system.slot_hours
    demand, pv, flexible, most_in, most_out = (
        simulator.input_of(f"{key}_kwh")[0] for key in ("demand", "pv", "flexible", "import", "export")
    )
    stored, spent = (simulator.state_of(key)[0] for key in ("stored_kwh", "summed_shed_ratio"))
    charge, discharge = np.transpose([battery_room_kwh(params, i, kwh) for i, kwh in enumerate(stored)])
    can = core.system.station_sums(np.minimum(core.vehicles()[0], core.system.rates_kwh(None)))
    shed = flexible * np.clip(params[:, BETA] * core.system.episode_slots - spent, 0, 1)
    ends = demand - shed - pv - discharge, demand + can + charge - pv * (1 - params[:, CURTAILS])
    room = np.minimum(core.rooms()[0] * hours, 1e9)
    return linprog(0 * pv, core.system.grid.weights, room, bounds=np.clip(ends, -most_out, most_in).T).success


@pytest.mark.parametrize("seed", [*range(10), 55, 237])  # the last sells while it loses load
def test_with_any_orders_there_is_excess_only_where_it_is_forced(seed):
    """Links may keep a row that the program, which knows none, cannot."""
    wrapper, sharing = [CeilingWrapper, BidWrapper][seed % 4 == 3], ["links", "off", "auto"][seed % 3]
    core = EVShareEnv(
        odd_grid(seed), split="all", sharing=sharing, charging=["chargers", "station"][seed % 5 < 2]
    )
    env = wrapper(core, **{"hold_minutes": 60 * core.system.slot_hours} if wrapper is CeilingWrapper else {})
    env.action_space.seed(seed)
    env.reset(options={"episode": 0})
    for _ in range(core.system.episode_slots):
        before = copy.deepcopy(core)
        observation, _, _, _, info = env.step(env.action_space.sample())
        assert env.observation_space.contains(observation)
        assert info["excess_kwh"].sum() < DUST_KWH or not can_be_kept(before)
    assert np.all(
        core.simulator.state_of("summed_shed_ratio") <= core.system.params[:, BETA] * core.slot + 1e-9
    )


def test_routed_flows_that_follow_each_cut_do_not_leave_an_excess():
    """A has no room, and gets its part of C's PV in proportion to what it draws, so it can draw nothing."""
    stations = [Station("A", vehicles=cars((20, 10))), Station("B", 10), Station("C", 0, 10)]
    scenario = hourly(
        stations, Limit("own", ["A"], import_kw=0), links=[Link(name, "C", 50) for name in "AB"]
    )
    assert first_slot(scenario, sharing="auto")["excess_kwh"].sum() < DUST_KWH


@pytest.fixture(scope="module")
def car_parks():
    limits = [
        Limit("group", import_kw=25, export_kw=10),
        Limit("own", [synthetic_scenario("workplace", weeks=1).names[0]], 4, hours=(9, 12)),
    ]
    return replace(synthetic_scenario("workplace", weeks=2), limits=limits, episode_days=1)


def test_the_compiled_hold_keeps_the_room_as_single_slots_do_unless_told_not_to(car_parks):
    for keep_room in (True, False):
        plain = [EVShareEnv(car_parks, split="all", charging="station") for _ in range(2)]
        envs = [CeilingWrapper(env, keep_room=keep_room) for env in (plain[0], gym.Wrapper(plain[1]))]
        (seen, infos), (slow_seen, slow_infos) = (play(env, at_random, 8) for env in envs)
        np.testing.assert_allclose(seen, slow_seen, atol=1e-6)
        np.testing.assert_allclose(infos["station_costs"], slow_infos["station_costs"], atol=1e-9)
        excess_kwh = infos["limit_excess_kwh"].sum()
        assert excess_kwh < 24 * DUST_KWH if keep_room else excess_kwh > 10

        batch = CeilingWrapper(
            EVShareVectorEnv(2, car_parks, split="all", charging="station"), keep_room=keep_room
        )
        batch.reset(options={"episode": [1, 8]})
        batch = copy.deepcopy(batch)
        envs[0].action_space.seed(0)
        costs = [batch.step(np.tile(at_random(envs[0]), (2, 1)))[4]["station_costs"][1] for _ in range(24)]
        np.testing.assert_allclose(costs, infos["station_costs"], atol=1e-9)


def features(env, observation, prefix):
    """In the stations' sizes, with the squashing undone."""
    entries = observation.astype(float)
    found = zip(env.observation_names, entries / np.maximum(1 - abs(entries) / 4, 1e-9), strict=True)
    return {name.removeprefix(prefix): x for name, x in found if name.startswith(prefix) and "_room" in name}


def test_the_features_of_the_room_on_paper():
    """Each station's size is its steady turnover: 4, 12 and 5 kW."""
    stations = [Station("A", 4), Station("B", 2, 10), Station("C", 5)]
    limits = Limit("pair", ["A", "B"], 24, 16), Limit("own", ["A"], 5), Limit("night", ["B"], 6, hours=(3, 4))
    env = CeilingWrapper(EVShareEnv(hourly(stations, *limits, days=9), split="all"))
    seen = env.reset(options={"episode": 8})[0]
    a, b, c = (features(env, seen, f"{name}/") for name in "ABC")
    close(list(a.values()), [5 / 4, 1 / 4, 1 / 4, 1, 12 / 16, *[5 / 4] * 3, 1, 1, 1])
    assert b.pop("import_room_less_even") == pytest.approx(28 / 16, rel=0.03)  # it reads the usual PV
    close(list(b.values()), [24 / 16, 28 / 16, 1, 12 / 16, 24 / 16, 6 / 12, 24 / 16, 1, 1, 1])
    assert min(c.values()) > 1e4
    entries = [
        seen[env.observation_names.index(f"{each}import_room")] for each in ("A/", "B/", "C/", "community_")
    ]
    assert entries[3] == pytest.approx(np.average(entries[:3], weights=[4, 12, 5]))


@pytest.mark.parametrize("forecast_hours", [0, 6])
def test_neither_features_nor_the_rule_know_a_limit_before_its_notice(forecast_hours):
    def played(cut_kw):
        import_kw = np.where(np.arange(24 * 9) == 24 * 8 + 15, cut_kw, 30)
        station = Station("A", vehicles=Vehicles(daily(9, *[(8, 17, 40)] * 3), 11))
        scenario = hourly([station], Limit("flexible", import_kw=import_kw, notice_hours=4), days=9)
        env = EVShareEnv(scenario, split="all", forecast_hours=forecast_hours)
        return play(CeilingWrapper(env), constant(-1), 8)[0]

    assert np.flatnonzero((played(0) != played(30)).any(axis=1))[0] == 15 - 4


def test_exact_forecasts_change_neither_the_other_features_nor_the_rule():
    scenario = hourly([Station("A", 1)], Limit("own", import_kw=np.arange(48.0, 0, -1)), days=2)
    envs = (EVShareEnv(scenario, split="all", forecast_hours=1, forecast=kind) for kind in ("past", "exact"))
    past, exact = (play(CeilingWrapper(env), constant(0), 1)[0][:, : 44 + 11] for env in envs)
    np.testing.assert_array_equal(past, exact)


def test_the_last_features_do_not_show_the_next_episodes_room():
    def last(next_kw):
        scenario = hourly([Station("A", 1)], Limit("own", import_kw=np.repeat([9, next_kw], [12, 12])))
        env = EVShareEnv(scenario, split="all", episode_days=0.5, forecast_hours=2)
        return play(CeilingWrapper(env), constant(0), 0)[0][-1]

    np.testing.assert_array_equal(last(2), last(50))


def test_the_features_do_not_grow_with_the_buses():
    def size(buses):
        feeder = Feeder([line(k, k + 1, 0.001) for k in range(buses)], 0.4)
        return CeilingWrapper(
            EVShareEnv(hourly([Station("A", 1, bus=2, import_limit_kw=9)], feeder=feeder))
        ).observation_space.shape

    assert size(2) == size(40) == (44 + 11,)


@pytest.mark.parametrize("wrapper", [CeilingWrapper, BidWrapper])
def test_behind_a_control_a_station_sees_no_room_that_does_not_cover_it(wrapper):
    def seen(import_kw):
        scenario = hourly([Station("A", 3), Station("B", 4)], Limit("own", ["A"], import_kw))
        return wrapper(parallel_env(scenario, split="all", forecast_hours=2)).reset(seed=0)[0]

    first, second = seen(5), seen(50)
    assert np.array_equal(first["B"], second["B"]) and not np.array_equal(first["A"], second["A"])


def test_what_cannot_know_a_shared_grid_refuses_it(car_parks):
    with pytest.raises(EvshareError, match="the shared grid is present here, and absent in training"):
        make_policy("ppo-workplace", EVShareEnv(car_parks))
    paper = EVShareEnv(
        replace(synthetic_scenario("paper", weeks=1), limits=[Limit("group", import_kw=50)]), split="all"
    )
    with pytest.raises(EvshareError, match="its limits, chargers or demand charges differ"):
        make_policy("ppo", paper)
    with pytest.raises(EvshareError, match="no entries for vehicles, limits or peaks"):
        DirectWrapper(paper)
    with pytest.raises(EvshareError, match="keep_room"):
        CeilingWrapper(paper, keep_room="no")


def test_the_station_agent_keeps_the_room_through_its_market(car_parks):
    def excess_kwh(name):
        env = EVShareEnv(car_parks, split="all")
        policy = make_policy(name, env)
        return play(env, lambda env: policy.predict(env.observe())[0], 8)[1]["excess_kwh"].sum()

    assert excess_kwh("ppo-station") < excess_kwh("uncontrolled") / 100


def test_a_spec_restores_keep_room(car_parks):
    env = CeilingWrapper(gym.make(ENV_ID, scenario=car_parks), keep_room=False)
    assert gym.make(env.spec).plant.keep_room is False


@pytest.mark.slow
def test_training_and_the_saved_agent_carry_keep_room(car_parks, tmp_path):
    training = pytest.importorskip("evshare.train")
    settings = training.TrainSettings(control="ceilings", steps=1, keep_room=False)
    path = training.train(car_parks, tmp_path, settings)
    assert make_policy("learned", EVShareEnv(car_parks), path=path).control.keep_room is False
    with pytest.raises(EvshareError, match="'keep_room': False"):
        make_policy("learned", CeilingWrapper(EVShareEnv(car_parks)), path=path)
    with pytest.raises(EvshareError, match="always keeps the room"):
        training.TrainSettings(control="bids", keep_room=False)
