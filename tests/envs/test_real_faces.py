"""Real stations through the codec, and through each form of the environment."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from numpy.testing import assert_allclose, assert_array_equal

from evshare import DemandCharge, EvshareError, Link, Station
from evshare.envs import EVShareEnv
from evshare.envs.dynamics import BLOCK
from tests.envs.test_real_stations import cars, hourly, in_three_episodes, play
from tests.envs.test_vector import same
from tests.helpers import ENV_ID, short_days

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
either_charging = pytest.mark.parametrize("charging", ["chargers", "station"])


def depot(**settings):
    stations = [
        Station("depot", 3, vehicles=cars((0, 6, 30), (0, 3, 20)), import_limit_kw=15),
        Station("roof", 0, 9, export_limit_kw=4),
    ]
    return hourly(stations, [Link("depot", "roof", 5)], [DemandCharge(30)], **settings)


def test_every_entry_has_a_name():
    codec = depot().codec
    assert codec.action_names[4:] == [
        "depot/flow from roof",
        "depot/charging[0]",
        "depot/charging[1]",
        "roof/curtail_ratio",
    ]
    vehicles = [f"depot/{name}[{k}]" for name in ("need_kwh", "slots_left") for k in range(2)]
    assert codec.observation_names[19:] == [*vehicles, "depot/peak_kw", "roof/peak_kw", "peak_counts[0]"]
    assert_allclose(depot().observe()[19:], [30 / 62, 20 / 52, 6 / 10, 3 / 7, 0, 0, 1], rtol=1e-6)


def test_an_unknown_way_of_charging_is_refused_and_a_scenario_may_have_no_vehicles():
    with pytest.raises(EvshareError, match="charging"):
        depot(charging="stations")
    env = EVShareEnv(short_days(), charging="station")
    env.reset()
    assert env.action_space.shape == (9,) and [len(each) for each in env.vehicles()] == [0, 0]


@either_charging
@pytest.mark.parametrize("seed", range(6))
def test_the_codec_goes_both_ways(seed, charging):
    env = EVShareEnv(in_three_episodes(seed), charging=charging)
    codec, _ = env.codec, env.reset(seed=seed)
    assert len(set(codec.observation_names)) == len(codec.observation_owners) == codec.observation_size
    assert len(set(codec.action_names)) == len(codec.action.owners) == codec.action_size
    env.action_space.seed(seed)
    for _ in range(8):
        observation, *_, info = env.step(action := env.action_space.sample())
        assert_allclose(
            codec.encode_observation(codec.decode_observation(observation)), observation, atol=1e-5
        )
        asked = codec.decode_action(action)._asdict()
        for key, values in codec.decode_action(codec.encode_action(**asked))._asdict().items():
            assert_allclose(values, asked[key], rtol=1e-5)
            assert_allclose(values, info.get(f"requested_{key}", values), rtol=1e-5)


@either_charging
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_mid_episode(duplicate, charging):
    env = EVShareEnv(in_three_episodes(2), charging=charging)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(4):
        env.step(env.action_space.sample())
    twin = duplicate(env)
    for _ in range(8):
        same(twin.step(action := env.action_space.sample()), env.step(action))
    same(twin.reset(), env.reset())


@either_charging
@pytest.mark.parametrize(
    ("sharing", "mode", "size"),
    list(zip(["links", "auto", "off"], AutoresetMode, [BLOCK + 2, 3, 3], strict=True)),
)
def test_the_vector_form_matches_single_environments(sharing, mode, size, charging):
    settings = {"scenario": in_three_episodes(2), "sharing": sharing, "charging": charging}
    ours = gym.make_vec(ENV_ID, size, autoreset_mode=mode, **settings)
    theirs = gym.make_vec(ENV_ID, size, "sync", vector_kwargs={"autoreset_mode": mode}, **settings)
    same(ours.reset(seed=1), theirs.reset(seed=1))
    ours.action_space.seed(0)
    for t in range(28):
        same(step := ours.step(actions := ours.action_space.sample()), theirs.step(actions))
        mask = step[3] & (mode is AutoresetMode.DISABLED) | (np.arange(size) == 1) & (t == 5)
        if mask.any():
            same(ours.reset(options={"reset_mask": mask}), theirs.reset(options={"reset_mask": mask}))


@either_charging
def test_gymnasiums_checker_passes(charging):
    env = gym.make(ENV_ID, scenario=short_days("workplace"), charging=charging, render_mode="ansi")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped)


@either_charging
def test_stable_baselines3_accepts_it_and_its_vec_env_matches(charging):
    checker = pytest.importorskip("stable_baselines3.common.env_checker", reason="needs the train extra")
    from stable_baselines3.common.vec_env import DummyVecEnv

    from evshare.train.vec_env import EVShareVecEnv

    settings = {"scenario": in_three_episodes(2), "charging": charging}
    checker.check_env(EVShareEnv(**settings))
    ours, theirs = EVShareVecEnv(2, **settings), DummyVecEnv([lambda: EVShareEnv(**settings)] * 2)
    for each in (ours, theirs):
        each.seed(3)
    same(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (26, 2, *ours.action_space.shape)):
        (*mine, infos), (*other, their_infos) = ours.step(actions), theirs.step(actions)
        same(mine, other)
        same(infos[0].get("terminal_observation"), their_infos[0].get("terminal_observation"))


@either_charging
@pytest.mark.parametrize("sharing", ["links", "auto", "off"])
def test_each_agent_sees_and_sets_its_own_entries(sharing, charging):
    api = pytest.importorskip("pettingzoo.test", reason="needs the multiagent extra")
    from evshare.envs.multiagent import parallel_env

    settings = {"scenario": in_three_episodes(2), "sharing": sharing, "charging": charging}
    many, one, rng = parallel_env(**settings), EVShareEnv(**settings), np.random.default_rng(0)
    api.parallel_api_test(many, num_cycles=15)
    for env in (many, one):
        env.reset(seed=0)
    while many.agents:
        action = rng.uniform(-1, 1, one.codec.action_size)
        entries = dict(zip(one.codec.action_names, action, strict=True))
        for link in one.scenario.links * (sharing == "links"):
            entries[f"{link.second}/flow from {link.first}"] = -entries[
                f"{link.first}/flow from {link.second}"
            ]
        actions = {name: [entries[key] for key in many.action_names[name]] for name in many.agents}
        seen, rewards, _, _, infos = many.step(actions)
        whole, *_, info = one.step(action)
        assert_allclose(list(rewards.values()), -info["station_costs"].sum(axis=0))
        for key in ("vehicle_kw", "requested_vehicle_kw", "unmet_kwh", "curtailed_kw", "lost_load_kw"):
            assert_array_equal(np.hstack([own[key] for own in infos.values()]), info[key])
        for name, observation in seen.items():
            names = one.codec.observation_names
            own = [k for k, key in enumerate(names) if "/" not in key or key.startswith(f"{name}/")]
            assert_array_equal(observation, whole[own])
            assert many.observation_names[name] == [names[k] for k in own]
            assert observation in many.observation_space(name)


@either_charging
def test_the_text_shows_vehicles_limits_and_peaks(charging):
    env = depot(render_mode="ansi", charging=charging)
    play(env, vehicle_kw=16)
    rows = [line.split() for line in env.render().splitlines() if line.startswith("depot")]
    assert rows[1:] == [["depot", "2", "38.0", "0.0"], ["depot", "15.0", "-", "0.0", "0.0", "15.0"]]


def test_the_image_keeps_its_size_and_follows_the_vehicles():
    env = depot(render_mode="rgb_array")
    before = env.render()
    play(env, vehicle_kw=8)
    after = env.render()
    assert before.shape == after.shape and np.any(before[100:, -250:] != after[100:, -250:])
