"""A user's own device in each interface of the environment."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose

from evshare import EvshareError, Station
from evshare.devices import Cost, Device, Input, Record, Setpoint, State
from evshare.envs import EVShareEnv
from evshare.policies import Decision
from examples.heat_pump import HeatPump
from tests.devices.sites import Generator, pump, site, week_of_heat
from tests.helpers import ENV_ID, ROOT


def begun(scenario, **options):
    env = EVShareEnv(scenario, split="all", **options)
    return env, *env.reset(options={"episode": 0})


def test_the_example_is_short_and_uses_public_names():
    lines = (ROOT / "examples" / "heat_pump.py").read_text(encoding="utf-8").splitlines()
    assert len(lines) < 100
    assert {line.split()[1] for line in lines if "import " in line and "evshare" in line} == {
        "evshare",
        "evshare.devices",
    }


def test_only_its_station_gains_entries():
    codec = begun(site())[0].codec
    assert codec.action_names[-2:] == ["office/shed_ratio", "office/pump"]
    assert codec.observation_names[-4:] == [
        "office/shed_budget",
        "office/heat_kw",
        "office/cop",
        "office/tank_kwh",
    ]
    assert codec.system.components[-1] == "cold"


def test_two_half_hours_by_hand():
    own = pump(start_kwh=4, loss_per_hour=0.5, heat_kw=[1, 20, 0, 0], cop=[4, 2, 3, 3])
    env, observation, info = begun(site(own, slot_minutes=30))
    assert info["tank_kwh"].tolist() == [0, 4]
    assert_allclose(observation[-3:], np.arcsinh([1 / 2, 4, 4 / 5]) / 2, rtol=1e-6)
    # 3 kWh are kept and 0.5 are used, so 2.5 fit: 1.25 kW of the 2 that are asked for.
    observation, reward, _, _, info = env.step(env.codec.encode_action(pump_kw=2))
    assert_allclose(
        [info[key][1] for key in ("requested_pump_kw", "pump_kw", "tank_kwh", "grid_kw")], [2, 1.25, 5, 1.25]
    )
    assert info["projected"] and reward == pytest.approx(-0.1 * (1 + 1.25) / 2)
    reading = env.codec.read(observation)
    assert_allclose([reading.heat_kw, reading.cop, reading.tank_kwh], [[0, 20], [0, 2], [0, 5]], rtol=1e-6)
    # 3.75 kWh are kept and 1 is made, against 10 that are needed.
    _, reward, _, _, info = env.step(env.codec.write(*Decision(), pump_kwh=0.5))
    assert_allclose([info["cold_kw"], info["station_costs"][-1]], [[0, 10.5], [0, 2 * 5.25]])
    assert not info["projected"] and reward == pytest.approx(-0.5 * (1 + 1) / 2 - 10.5)


def test_a_full_connection_cuts_what_is_taken_before_any_load_is_lost():
    env = begun(site(demand_kw=1.0, import_limit_kw=1.5))[0]
    info = env.step(env.codec.encode_action(pump_kw=1))[-1]
    assert_allclose(
        [info[key][1] for key in ("pump_kw", "tank_kwh", "grid_kw", "lost_load_kw")], [0.5, 1.5, 1.5, 0]
    )
    assert info["projected"]


def test_a_full_connection_curtails_and_then_cuts_only_what_is_fed():
    env, observation, _ = begun(site(pump(), Generator(), pv_kw=2.0, export_limit_kw=1.0))
    assert (
        env.codec.read(observation).outside_c == pytest.approx([0, -5])
        and observation in env.observation_space
    )
    info = env.step(env.codec.encode_action(pump_kw=1, generator_kw=-4))[-1]
    found = [info[key][1] for key in ("curtailed_kw", "generator_kw", "pump_kw", "fuel_kwh", "grid_kw")]
    assert_allclose(found, [2, -2, 1, 4, -1])


def test_the_codec_goes_both_ways():
    env, observation, _ = begun(site(pump(start_kwh=1), Generator(), slot_minutes=30))
    codec = env.codec
    assert_allclose(codec.encode_observation(codec.decode_observation(observation)), observation, atol=1e-6)
    action = codec.encode_action(pump_kw=[9, 0.5], generator_kw=-1)
    assert action[-2:].tolist() == [0.25, -0.25]
    asked = codec.decode_action(action)
    assert_allclose([asked.pump_kw, asked.generator_kw], [[0, 0.5], [0, -1]])
    with pytest.raises(TypeError, match="pump_kw"):
        Decision(pump_kw=1)
    with pytest.raises(TypeError, match="pmup_kwh"):
        codec.write(*Decision(), pmup_kwh=1)


@pytest.mark.parametrize("options", [{}, {"starts": "random", "episode_days": 0.25, "forecast_hours": 2}])
def test_a_batch_plays_as_single_environments_do(options):
    scenario = week_of_heat(import_limit_kw=4.0)
    batch = gym.make_vec(ENV_ID, 3, scenario=scenario, **options)
    singles = gym.make_vec(ENV_ID, 3, "sync", scenario=scenario, **options)
    assert_allclose(batch.reset(seed=0)[0], singles.reset(seed=0)[0])
    for actions in np.random.default_rng(0).uniform(-1, 1, (60, *batch.action_space.shape)):
        ours, theirs = batch.step(actions), singles.step(actions)
        for k in (0, 1, 3):
            assert_allclose(ours[k], theirs[k], atol=1e-12)
        for key in ("pump_kw", "tank_kwh", "station_costs"):
            assert_allclose(ours[-1][key], theirs[-1][key], atol=1e-12)


def test_the_last_observation_shows_no_input_of_the_next_episode():
    env = begun(replace(site(), episode_days=2 / 24))[0]
    env.step(np.zeros(5))
    assert env.codec.read(env.step(np.zeros(5))[0]).heat_kw[1] == pytest.approx(6)


def test_its_station_alone_sees_it_and_pays_for_it():
    parallel_env = pytest.importorskip("evshare.envs.multiagent").parallel_env
    env = parallel_env(site(pump(heat_kw=9.0)), split="all")
    env.reset()
    assert [env.action_space(name).shape for name in env.agents] == [(2,), (3,)]
    assert [env.observation_space(name).shape for name in env.agents] == [(13,), (16,)]
    _, rewards, _, _, infos = env.step({"shop": np.zeros(2), "office": np.array([0, 0, 1.0])})
    assert rewards == pytest.approx({"shop": -0.1, "office": -0.2 - 2 * 3})
    assert (infos["office"]["pump_kw"], infos["office"]["cold_kw"], infos["shop"]["pump_kw"]) == (2, 3, 0)


def test_gymnasium_accepts_it_and_a_copy_goes_on_alike():
    env = gym.make(ENV_ID, scenario=week_of_heat()).unwrapped
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    env.step(np.ones(5))
    copy = pickle.loads(pickle.dumps(env))
    np.testing.assert_equal(copy.step(np.ones(5)), env.step(np.ones(5)))


def test_later_inputs_are_the_future():
    env = begun(site())[0]
    env.step(np.zeros(5))
    assert env.system.devices[HeatPump][1].heat_kw is None
    assert env.device_inputs(-9, 2)["heat_kw"].tolist() == [[0, 0], [0, 6]] and not env.future_was_read
    assert env.device_inputs(2, 3)["heat_kw"].tolist() == [[0, 3]] and env.future_was_read


def variant(**attributes):
    return type("Odd", (Device,), {"odd_kw": Setpoint(high=1), "step": lambda self, now: {}} | attributes)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"odd_kw": None}, "declare one Setpoint"),
        ({"more_kw": Setpoint(high=1)}, "two powers is two devices"),
        ({"odd_kw": Setpoint(high="rating")}, "'rating', which is no setting"),
        ({"odd_kw": Setpoint(high=1, low=0.5)}, "low of odd_kw must be at most 0"),
        ({"level": State()}, "high of level must be a finite number"),
        ({"level": State(high=1, initial=2)}, "initial of level must be at most 1"),
        ({"wind": Input(default=1.0, scale=0)}, "scale of wind"),
        ({"stored_kwh": Record()}, "declares stored_kwh, which already names"),
        ({"total": Cost()}, "declares total, which already names"),
        ({"tank_kwh": Record()}, "declares tank_kwh, which already names"),
        ({"step": Device.step}, "needs a method step"),
        ({"noise": Record()}, "step must return a dict with the keys noise"),
        ({"step": lambda self, now: {"noise": 1}}, "step must return a dict"),
        ({"noise": Cost(), "step": lambda self, now: {"noise": np.nan}}, "noise as finite numbers"),
        ({"limits": lambda self, now: (0.5, 1)}, "must allow a power of zero"),
        ({"limits": lambda self, now: (0, np.nan)}, "must allow a power of zero"),
    ],
)
def test_a_mistake_in_a_device_is_named(attributes, message):
    with pytest.raises(EvshareError, match=message):
        begun(site(pump(), variant(**attributes)()))[0].step(np.zeros(6))


def test_settings_are_checked():
    with pytest.raises(
        EvshareError, match="HeatPump: the initial of tank_kwh, which is start_kwh, must be at most 5"
    ):
        pump(start_kwh=6)
    with pytest.raises(EvshareError, match="Two classes of device are called Odd"):
        begun(replace(site(), stations=[Station(name, devices=[variant()()]) for name in "ab"]))
