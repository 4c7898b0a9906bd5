"""A shared grid in each interface of the environment, in its forecasts, and in `render`."""

import pickle
from dataclasses import replace
from datetime import datetime

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from evshare import Feeder, Limit, Station
from evshare.controls import CeilingWrapper
from evshare.envs import EVShareEnv
from evshare.envs.render import Frame, canvas_of
from evshare.envs.vector import EVShareVectorEnv
from evshare.interests.team import MultiAgent
from tests.grid.odd_grids import hourly, line, odd_grid
from tests.helpers import ENV_ID, parallel_env

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
TWO = [Station("A", 30), Station("B", 10)]


def estate(days=1):
    """A and B are on one trunk, and C on another."""
    lines = [line("root", "mill", 0.01), line("mill", "farm", 0.03), line("root", "quay", 0.02, rating_kw=4)]
    stations = [
        Station(name, kw, bus=bus, import_limit_kw=50)
        for name, kw, bus in (("A", 40, "mill"), ("B", 25, "farm"), ("C", 7, "quay"))
    ]
    limits = Limit("$own$", ["A"], 34, excess_cost=2), Limit("noon", ["B", "C"], export_kw=9, hours=(12, 13))
    return hourly(stations, *limits, days=days, feeder=Feeder(lines, 1.0, 1.0, 0.999, 1.002, excess_cost=3))


def rooms_in(names):
    return [name for name in names if "room_kw" in name]


def test_a_station_sees_the_rooms_that_cover_it_by_name():
    env = parallel_env(estate(), split="all", forecast_hours=1)
    feeder = [f"feeder/{side}_room_kw" for side in ("import", "export")]
    assert rooms_in(env.observation_names["A"]) == [
        "$own$/import_room_kw",
        *(f"{name}[{bus}]" for name in feeder for bus in ("mill", "farm")),
        *(f"{name}+1h" for name in ("$own$/import_room_kw", *feeder)),
    ]
    assert rooms_in(env.observation_names["C"])[:5] == [
        "noon/export_room_kw",
        *(f"{name}[quay]" for name in feeder),
        *(f"line root-quay/{side}_room_kw" for side in ("import", "export")),
    ]
    seen, _ = env.reset(seed=0)
    whole = dict(zip(env.env.codec.observation_names, env.state(), strict=True))
    assert seen["C"].tolist() == [whole[name] for name in env.observation_names["C"]]

    _, rewards, _, _, infos = env.step({name: np.zeros(2) for name in env.agents})
    by_limit = [infos[name]["limit_excess_kwh"] for name in "ABC"]
    np.testing.assert_allclose(by_limit, [[6, 0, 10, 0], [0, 0, 10, 0], [0, 0, 10, 3]], rtol=0.01)
    bills = [4 + 2 * 6 + 3 * 10 * 10 / 35, 2.5 + 3 * 10 * 25 / 35, 0.7 + 3 * 3]
    np.testing.assert_allclose(list(rewards.values()), np.negative(bills), rtol=0.01)

    policies = {
        name: lambda own, name=name: np.full(2, float(np.array_equal(own, seen[name]))) for name in "ABC"
    }
    plain = EVShareEnv(estate(), split="all", forecast_hours=1)
    team = MultiAgent(policies)(plain)
    assert team.predict(plain.reset(seed=0)[0])[0].tolist() == [1] * 6


@pytest.mark.parametrize("charging", ["chargers", "station"])
def test_the_checkers_pass_and_observations_decode(charging):
    options = {"split": "all", "charging": charging, "forecast_hours": 2}
    scenario = odd_grid(4)
    env = gym.make(ENV_ID, scenario=scenario, **options).unwrapped
    check_env(env, skip_render_check=True)
    names, (observation, _) = env.codec.observation_names, env.reset(seed=0)
    assert len(set(names)) == len(names) == len(env.codec.observation_owners) == len(observation)
    for slot in range(env.system.episode_slots):
        seen = env.codec.decode_observation(observation)
        np.testing.assert_allclose(
            seen.room_kw, scenario.grid.rooms_kw(slot, slot + 1)[0], rtol=1e-4, atol=1e-4
        )
        np.testing.assert_allclose(env.codec.encode_observation(seen), observation, atol=1e-6)
        assert env.observation_space.contains(observation)
        observation = env.step(env.codec.encode_action())[0]
    pytest.importorskip("pettingzoo.test").parallel_api_test(parallel_env(scenario, **options), 30)
    for each in (env, CeilingWrapper(EVShareEnv(scenario, **options))):
        pytest.importorskip("stable_baselines3.common.env_checker").check_env(each, warn=False)


def rising(days=3, **limit):
    """The room in slot t is 10 + t kW."""
    return hourly(TWO, Limit("L", import_kw=10.0 + np.arange(24 * days), **limit), days=days)


@pytest.mark.parametrize("starts", ["episodes", "random"])
@pytest.mark.parametrize("episode_days", [1, 0.25])
def test_a_batch_shows_each_slots_room_and_never_the_next_episodes(starts, episode_days):
    envs = EVShareVectorEnv(3, rising(), split="all", starts=starts, episode_days=episode_days)
    observations, slots, ended = envs.reset(seed=0)[0], envs.system.episode_slots, np.zeros(3, bool)
    for step in range(2 * slots + 4):
        now = envs.simulator.present_slots()
        rooms_kw = [envs.codec.decode_observation(each).room_kw[0] for each in observations]
        np.testing.assert_allclose(rooms_kw, 10 + now, rtol=1e-5)
        envs = pickle.loads(pickle.dumps(envs)) if step == 3 else envs
        observations, _, _, truncated, infos = envs.step(np.zeros(envs.action_space.shape))
        np.testing.assert_allclose(infos["limit_excess_kwh"][:, 0], np.maximum(30 - now, 0) * ~ended)
        ended = truncated


def test_the_vec_env_gives_the_excess_and_the_last_room():
    envs = pytest.importorskip("evshare.train").EVShareVecEnv(2, rising(), episodes=[0], episode_days=0.25)
    envs.set_options({"start": 6})
    envs.reset()
    for _ in range(6):
        _, rewards, dones, infos = envs.step(np.zeros((2, 4), np.float32))
    assert dones.all() and rewards[1] == pytest.approx(-4 - 2 * 19)
    np.testing.assert_allclose(infos[1]["excess_kwh"], [19 * 3 / 4, 19 / 4])
    assert envs.codec.decode_observation(infos[1]["terminal_observation"]).room_kw == pytest.approx(
        21, rel=1e-5
    )


def ahead_kw(scenario, start, series="L/import_room_kw", hours=4, **options):
    env = EVShareEnv(scenario, **{"split": "all", "forecast_hours": hours} | options)
    seen = env.codec.decode_observation(env.reset(options={"start": start})[0])
    return seen.forecast[env.codec.forecast_series.index(series)]


@pytest.mark.parametrize(
    ("limit", "options", "expected_kw"),
    [
        ({}, {}, [23, 24, 25, 26]),  # the mean of two earlier days
        ({"notice_hours": 2}, {}, [59, 60, 25, 26]),
        ({"notice_hours": 2, "background": np.arange(72) / 2}, {}, [59 - 6.5, 60 - 7, 25 - 7.5, 26 - 8]),
        ({"notice_hours": 9, "hours": (2, 4)}, {}, [np.inf, 60, 61, np.inf]),
        ({"background": np.arange(72) / 2}, {"forecast": "exact"}, [59 - 24.5, 60 - 25, 61 - 25.5, 62 - 26]),
        ({"background": 24.5}, {}, [0, 0, 0.5, 1.5]),
    ],
)
def test_the_room_ahead_is_announced_or_else_from_past_days(limit, options, expected_kw):
    np.testing.assert_allclose(ahead_kw(rising(**limit), 48, **options), expected_kw, rtol=1e-4)


def test_a_training_episode_is_not_told_a_test_episodes_limits():
    scenario = rising(4, notice_hours=48)
    assert ahead_kw(scenario, 48, hours=25, split="all")[-2:] == pytest.approx([82, 83], rel=1e-4)
    assert ahead_kw(scenario, 48, hours=25, split="train")[-2:] == pytest.approx([34, 23], rel=1e-4)


def test_a_timetable_counts_in_each_hour_that_it_touches_across_a_clock_change():
    """At 0:30 in the spring night, the hours ahead begin at 1:00, 3:00, 4:00 and 5:00."""
    limit = Limit("L", import_kw=7, hours=(3.5, 4.5))
    scenario = hourly(
        TWO, limit, slot_minutes=30, slots=96, start=datetime(2024, 3, 31), timezone="Europe/Berlin"
    )
    np.testing.assert_allclose(ahead_kw(scenario, 1), [np.inf, 7, 7, np.inf], rtol=1e-5)


def test_a_feeders_room_ahead_is_the_least_of_its_buses():
    np.testing.assert_allclose(ahead_kw(estate(), 0, "feeder/import_room_kw"), 25, rtol=0.01)
    np.testing.assert_allclose(ahead_kw(estate(), 0, "feeder/export_room_kw"), 50, rtol=0.01)
    env = EVShareEnv(estate(), split="all", forecast_hours=1)
    entry = env.reset(seed=0)[0][env.codec.observation_names.index("feeder/import_room_kw+1h")]
    assert entry == pytest.approx(
        25 / (25 + 50), rel=0.01
    )  # A and B weigh fully at the mill, with sizes of 25 kW


def test_noise_falls_on_the_room_and_leaves_the_other_forecasts_alone():
    scenario = hourly(TWO, Limit("L", import_kw=20), days=30, episode_days=30)
    envs = [
        EVShareEnv(each, split="all", forecast_hours=4, forecast="noisy")
        for each in (scenario, replace(scenario, limits=()))
    ]
    found, without = (env.simulator.outlook.forecasts(0, 700) for env in envs)
    np.testing.assert_array_equal(found[:, :-1], without)
    np.testing.assert_allclose(np.log(found[:, -1]).std(axis=0), 0.1 * np.sqrt([1, 2, 3, 4]), rtol=0.1)
    np.testing.assert_allclose(found[:, -1].mean(axis=0), 20, rtol=0.03)


def test_render_shows_each_limits_load_against_its_room():
    env = EVShareEnv(estate(), split="all", render_mode="ansi")
    env.reset(seed=0)
    env.step(env.codec.encode_action())
    rows = {" ".join(words[:-3]): words[-3:] for words in map(str.split, env.render().splitlines())}
    assert rows["$own$, import"] == ["40.0", "34.0", "6.0"]
    assert rows["noon, export"] == ["-32.0", "-", "0.0"]
    assert np.array(rows["feeder, import"], float) == pytest.approx([35, 25, 10], rel=0.01)  # at the farm
    axes = canvas_of(Frame(env.simulator, 0, env.record)).figure.axes[-1]
    assert [text.get_text() for text in axes.texts[:2]] == ["$own$, import", "40 of 34 kW"]
    assert not axes.texts[0].get_parse_math()
    assert [bar.get_width() for bar in axes.patches[:2]] == pytest.approx([40 / 34, 1])
