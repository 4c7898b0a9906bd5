"""Stations that a built-in policy plays for their own bills, in a team and around a learner."""

import copy
from dataclasses import replace
from datetime import UTC, timedelta

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from pytest import approx

from evshare import Battery, EvshareError, Limit, Link, Tariff, Vehicles, compare
from evshare.data import all_pairs
from evshare.data.model.session_table import Sessions
from evshare.envs import EVShareEnv
from evshare.interests import selfish
from evshare.interests import station_env as module
from evshare.interests.own_rooms import own_limits
from evshare.interests.station_env import station_env
from evshare.policies import DirectWrapper, MultiAgent
from tests.grid.odd_grids import odd_grid
from tests.helpers import parallel_env, random_real_scenario, short_days
from tests.interests.odd_interests import odd_interests
from tests.interests.slots import hours, station

STORE = Battery(max_kwh=20, initial_kwh=10, charge_kw=5, discharge_kw=5)


def linked(*stations, limit_kw=50, slots=1, **more):
    return hours(
        stations, slots, over="links", links=all_pairs([each.name for each in stations], limit_kw), **more
    )


def flows_kw(scenario, policy="selfish:policy=uncontrolled"):
    return compare(scenario, {"team": policy}, 0).trajectory("team").flow_kw[0]


def test_named_stations_share_their_surplus_pro_rata_and_around_a_full_link():
    stations = station("a", 6), station("b", 2), station("roof", -4)
    assert flows_kw(linked(*stations)) == approx([0, 3, 1])
    tight = hours(stations, over="links", links=[Link("a", "roof", 2.5), Link("b", "roof", 9)])
    assert flows_kw(tight) == approx([2.5, 1.5])


def test_a_named_station_sells_a_greedy_peer_its_surplus_and_no_more():
    scenario = linked(station("a", 30), station("b", 30), station("roof", -4, battery=STORE))
    team = {"roof": "uncontrolled"} | dict.fromkeys("ab", lambda observation: np.array([0, 0, 1, 1]))
    assert flows_kw(scenario, MultiAgent(team)) == approx([0, 2, 2])


@pytest.mark.parametrize(("price", "kw"), [(0.04, 0), (0.05, 4), (0.30, 4), (0.31, 0)])
def test_nobody_trades_on_a_link_at_an_agreed_price_that_loses_to_the_grid(price, kw):
    assert flows_kw(linked(station("a", 6), station("roof", -4), price=price)) == approx([kw])


def test_nor_where_the_sellers_export_earns_more_than_the_buyer_pays():
    assert flows_kw(linked(station("a", 6, 0.10), station("roof", -4, 0.30, 0.12))) == approx([0])


def test_it_sells_what_its_export_limit_would_curtail_and_buys_what_its_import_limit_would_lose():
    scenario = linked(station("a", 6, import_limit_kw=1), station("roof", -9, export_limit_kw=1))
    slot = compare(scenario, "selfish:policy=uncontrolled", 0).trajectory("selfish:policy=uncontrolled")
    assert slot.flow_kw[0] == approx([6]) and slot.curtailed_kw[0] == approx([0, 2], abs=1e-5)


def test_a_room_is_divided_by_what_each_station_needs_now():
    start = hours([station("a", 0)]).start
    vehicles = Vehicles([(start + timedelta(hours=1), start + timedelta(hours=3), 12)], 11)
    stations = [station("a", 3), station("b", 0, vehicles=vehicles), station("c", 1), station("outside", 50)]
    limit = Limit("transformer", ["a", "b", "c"], [24, 24, 12], background=4, notice_hours=2)
    scenario = hours(stations, 3, limits=[limit])
    limits = own_limits(scenario)
    rooms_kw = [scenario.alone(i, limits[i]).grid.rooms_kw(0, 3)[:, 0] for i in range(3)]
    assert rooms_kw == approx(np.array([[15, 6, 2.4], [0, 12, 4.8], [5, 2, 0.8]]), abs=1e-4)
    assert limits[0][0].notice_hours == 2 and limits[3] == []


def test_a_need_counts_a_batterys_daily_cycle_and_what_a_driver_stated():
    # 24 kWh in 12 hours are 2 kW, and the stated 12 kWh in 2 hours are 6. The driver truly needs 1 kWh.
    start_s = hours([station("a", 0)]).start.replace(tzinfo=UTC).timestamp()
    sessions = Sessions([start_s], [start_s + 7200], [1], local=True, stated_kwh=[12])
    stations = [
        station("a", 0, battery=replace(STORE, max_kwh=24)),
        station("b", 0, vehicles=Vehicles(sessions, 11)),
    ]
    scenario = hours(stations, 2, limits=[Limit("transformer", import_kw=16)])
    rooms_kw = [scenario.alone(*each).grid.rooms_kw(0, 1)[0, 0] for each in enumerate(own_limits(scenario))]
    assert rooms_kw == approx([4, 12], abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_stations_that_keep_to_their_parts_leave_no_excess(seed):
    scenario = odd_grid(seed)
    parts, grid = [scenario.alone(*each).grid for each in enumerate(own_limits(scenario))], scenario.grid
    for side in (1, -1):
        most_kw = [part.rooms_kw(0, 24)[:, part.rows.side == side].min(axis=1, initial=1e6) for part in parts]
        assert grid.rows.excess(side * np.transpose(most_kw), grid.rooms_kw(0, 24)) == approx(0, abs=1e-6)


def test_a_part_that_is_next_to_nothing_can_be_planned_for():
    scenario = odd_interests(347)
    assert compare(scenario.alone(2, own_limits(scenario)[2]), "offline", 0).keeps_constraints("offline")


@pytest.mark.parametrize("seed", range(24))
def test_no_selfish_station_pays_more_than_alone_or_passes_grid_energy_on(seed):
    scenario = replace(odd_interests(seed), limits=(), feeder=None)
    if scenario.nets_meters and scenario.sharing.rule == "agreed":  # netting cannot be refused
        scenario = replace(scenario, sharing=replace(scenario.sharing, price="auction"))
    policy = "selfish:policy=" + ["random", "greedy", "adaptive"][seed % 3]
    charging = ["chargers", "station"][seed % 5 == 1]
    shared, alone = (
        compare(scenario, policy, 0, sharing=mode, charging=charging) for mode in ("links", "off")
    )
    assert not any(shared.violations(policy).values()) and "otherwise" not in " ".join(shared.notes)
    assert np.all(shared.by_station["adjusted_cost"] <= alone.by_station["adjusted_cost"] + 1e-3)
    run, apart = shared.trajectory(policy), alone.trajectory(policy)
    assert run.stored_kwh == approx(apart.stored_kwh, abs=1e-3) and not shared.scores(policy)["sees_future"]
    sold_kw = -shared.system.network.imports(run.flow_kw)
    assert np.minimum(sold_kw, run.grid_kw).max() < 1e-3


def test_a_named_station_plays_as_the_policy_does_on_that_station_alone():
    scenario = random_real_scenario(3, slots=72, stations=3, slot_minutes=60, episode_days=1)
    team = compare(scenario, "selfish", 2, sharing="off").by_station["adjusted_cost"]
    for each in scenario.stations:
        own = compare(replace(scenario, stations=[each], links=()), "adaptive", 2).summary["adjusted_cost"]
        assert team["selfish", each.name] == approx(own["adaptive"])


def test_a_named_station_names_its_true_price():
    result = compare(hours([station("a", 6), station("roof", -4)], price="auction"), "selfish", 0)
    assert result.trajectory("selfish").named_price[0] == approx([0.30, 0.05])


def test_a_named_station_takes_the_episodes_length_and_opening_charge():
    battery = replace(STORE, discharge_efficiency=1, wear_cost=0)
    scenario = hours([station("a", 5, battery=battery)], 48, Tariff([0.1] * 24 + [0.5] * 24), episode_days=1)
    env = EVShareEnv(scenario, split="all", episode_days=2)
    team = MultiAgent("offline")(env)
    observation, _ = env.reset(options={"episode": 0, "stored_kwh": [1]})
    team.reset()
    for _ in range(24):
        observation, *_, info = env.step(team.predict(observation)[0])
    assert info["stored_kwh"] == approx([20], abs=1e-3)  # it is full for the dear day
    assert env.future_was_read


def test_a_team_sees_the_future_only_if_one_of_its_names_does():
    scenario, teams = (
        short_days(stations=1),
        {"online": MultiAgent("greedy"), "seer": MultiAgent({"CS1": "offline"})},
    )
    assert compare(scenario, teams, 0).summary["sees_future"].tolist() == [False, True]


def test_a_wrapper_that_changes_a_named_stations_actions_gets_a_note():
    def halved(env):
        return gym.wrappers.TransformAction(env, lambda action: action / 2, None)

    result = compare(short_days(), {"team": MultiAgent("random")}, 0, wrappers={"team": halved})
    assert sum("did otherwise than its policy asked" in text for text in result.notes) == 1


def test_bad_teams_are_refused_with_the_fix():
    env = EVShareEnv(short_days())
    for make, words in (
        (lambda: MultiAgent("adaptve")(env), "Did you mean 'adaptive'"),
        (lambda: MultiAgent("greedy:treshold=1")(env), "no option 'treshold'"),
        (lambda: MultiAgent("greedy")(DirectWrapper(env)), "cannot act through DirectWrapper"),
        (lambda: station_env(env.scenario, "CS9"), "Unknown station 'CS9'"),
        (
            lambda: station_env(env.scenario, "CS1", {"CS2": "idle"}),
            r"one policy for each of \['CS2', 'CS3'\]",
        ),
        (lambda: station_env(env.scenario, "CS1", {"CS1": "idle"}), "which the learner plays"),
    ):
        with pytest.raises(EvshareError, match=words):
            make()


@pytest.mark.parametrize("seed", range(8))
def test_station_env_is_the_teams_episode_from_one_stations_side(seed):
    scenario = odd_interests(seed, stations=3)
    others = {"S0": "greedy", "S2": "uncontrolled"}
    if seed % 2:
        size = station_env(scenario, "S2").action_space.shape
        others["S2"] = lambda observation: np.full(size, np.sin(9 * observation.sum()))
    env = station_env(scenario, "S1", others, split="all")

    def agent(observation):
        return np.sin(np.arange(1, env.action_space.shape[0] + 1) * 7 * observation.sum()).astype(np.float32)

    bills = (
        compare(scenario, {"team": MultiAgent(others | {"S1": agent})}, 0).trajectory("team").station_costs
    )
    for slots in (5, 24, 24):  # the first playing is cut short, and the last is wholly remembered
        observation, _ = env.reset(options={"episode": 0})
        for slot in range(slots):
            observation, reward, _, truncated, info = env.step(agent(observation))
            assert info["costs"] == approx(bills[slot, :, 1], abs=1e-4) and reward == approx(
                -info["costs"].sum()
            )
            assert truncated == (slot == 23)
    with pytest.raises(ResetNeeded):
        env.step(agent(observation))


def test_station_env_has_the_spaces_and_the_info_of_the_parallel_form():
    scenario = odd_interests(1, rule="auction")
    parallel = parallel_env(scenario, split="all")
    from evshare.envs.multiagent import station_env as public

    env = public(scenario, "S1", "idle", split="all")
    assert (env.observation_space, env.action_space) == (
        parallel.observation_space("S1"),
        parallel.action_space("S1"),
    )
    assert env.action_names == parallel.action_names["S1"] and "S1/price" in env.action_names
    assert env.reset()[1].keys() == parallel.reset()[1]["S1"].keys()
    with pytest.raises(EvshareError, match="Station 'S1' needs a finite action"):
        env.step(np.full(env.action_space.shape, np.nan))
    check_env(copy.deepcopy(env), skip_render_check=True)


def test_the_others_play_is_worked_out_once_for_each_start(monkeypatch):
    stations = [station("a", 3, battery=STORE), station("b", -2, battery=STORE)]
    env = station_env(
        hours(stations, 48, Tariff(np.tile([0.05, 0.3], 24)), episode_days=1), "a", "greedy", split="all"
    )
    calls, actions = [], selfish.SelfishStations.actions
    monkeypatch.setattr(selfish.SelfishStations, "actions", lambda self: calls.append(1) or actions(self))

    def worked_out(**options):
        calls.clear(), env.reset(options=options)
        for _ in range(24):
            env.step(np.ones(2))
        return len(calls)

    assert [worked_out(episode=k) for k in (0, 1, 0, 1)] == [24, 24, 0, 0]
    assert [worked_out(episode=0, stored_kwh=kwh) for kwh in ([3, 10], [10, 3])] == [0, 24]
    monkeypatch.setattr(module, "KEPT_BYTES", 0)
    assert [worked_out(episode=k) for k in (1, 0, 1, 1)] == [0, 24, 24, 0]
