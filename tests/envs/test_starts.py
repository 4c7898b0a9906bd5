import pickle
from dataclasses import replace
from datetime import datetime

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from evshare import Battery, DemandCharge, EvshareError, Scenario, Station, Tariff, make_policy
from evshare.envs import EVShareEnv
from evshare.envs.fields import REWARD
from evshare.errors import EvshareWarning
from tests.envs.test_vector import same
from tests.helpers import ENV_ID

HOURS = np.arange(24.0 * 12)


def counting(demand_kw=HOURS, **more):
    """Twelve episodes of a day, in which demand tells the slot."""
    station = Station("A", demand_kw, battery=Battery(min_kwh=0, max_kwh=20, charge_kw=5, discharge_kw=5))
    tariff = Tariff(0.2, demand_charges=[DemandCharge(30)])
    return Scenario([station], tariff, slot_minutes=60, episode_days=1, **more)


def play(env, **reset):
    observations, over = [env.reset(**reset)[0]], False
    while not over:
        observation, _, _, over, _ = env.step(np.zeros(env.action_space.shape, np.float32))
        observations.append(observation)
    return np.array(observations)


@pytest.mark.parametrize("days", [0.25, 1, 2.5])
def test_random_starts_use_every_slot_that_fits_and_no_other(days):
    env = EVShareEnv(counting(dropped_episodes=[5]), starts="random", episode_days=days)
    slots, rng = round(24 * days), np.random.default_rng(0)
    fits = {t for t in range(289 - slots) if not {*(np.arange(t, t + slots) // 24)} & {3, 5, 7, 11}}
    assert {env._simulator.starts.choose(rng) for _ in range(3000)} == fits
    for seed in range(10):
        seen = [env.codec.decode_observation(each) for each in play(env, seed=seed)]
        played = env.first_slot + np.arange(slots)
        assert_allclose([each.demand_kw[0] for each in seen], [*played, played[-1]], atol=1e-3)
        assert [each.slot for each in seen] == list(range(slots + 1))
        assert_allclose(env.future().demand_kwh[:, 0], played)
        assert_allclose(env.clock() / 3600, (env.first_slot + np.arange(slots + 1)) % 168)
        earliest = 144 if played[0] >= 144 else 0
        assert_allclose(env.past(30).demand_kwh[:, 0], np.arange(max(played[0] - 30, earliest), played[0]))
        assert len(env.peak_slots()) == slots
    assert env.system.peak_prices == pytest.approx([days])


def test_short_episodes_lie_end_to_end_in_a_listed_split():
    env = EVShareEnv(counting(), split=[1, 6], episode_days=0.5)
    assert {(env.reset(seed=seed), env.first_slot)[1] for seed in range(40)} == {24, 36, 144, 156}


def test_validation_is_every_fifth_training_episode():
    env = EVShareEnv(counting(), split="validation")
    assert {env.reset(seed=seed)[1]["episode_index"] for seed in range(20)} == {2, 9}
    assert counting().training_split() == ([0, 1, 4, 5, 6, 8, 10], [2, 9])


@pytest.mark.parametrize("start", [30, "2024-01-02 06:00", datetime(2024, 1, 2, 6), "2024-01-02T07:00+01:00"])
def test_a_chosen_start_and_charge_hold_for_one_episode(start):
    env = EVShareEnv(counting())
    usual = env.reset()[1]["stored_kwh"]
    observation, info = env.reset(options={"start": start, "stored_kwh": 7})
    seen = env.codec.decode_observation(observation)
    assert_allclose([seen.demand_kw[0], seen.stored_kwh[0], info["stored_kwh"][0]], [30, 7, 7], rtol=1e-5)
    assert env.reset()[1]["stored_kwh"] == usual != 7


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"episode_days": 4}, {}, "longest unbroken stretch is 3 days"),
        ({"split": []}, {}, "list of episodes"),
        ({"forecast": "exact"}, {}, "forecast_hours"),
        ({}, {"start": 280}, "from 0 to 264"),
        ({}, {"start": 110}, "dropped"),
        ({}, {"start": "2024-01-02 06:30"}, "No slot begins"),
        ({}, {"start": "noon"}, "slot number or a time"),
        ({}, {"start": 0, "episode": 0}, "Give one"),
        ({}, {"stored_kwh": 21}, "must be from"),
        ({}, {"stored_kwh": np.nan}, "must be from"),
        ({}, {"stored_kwh": [5, 5]}, "one for each"),
    ],
)
def test_what_cannot_be_played_is_refused(settings, options, message):
    with pytest.raises(EvshareError, match=message):
        EVShareEnv(counting(dropped_episodes=[5]), **settings).reset(options=options)


def test_a_chosen_start_that_leaves_the_split_is_noted():
    with pytest.warns(EvshareWarning, match="outside the split"):
        EVShareEnv(counting()).reset(options={"start": 60})


def test_a_batch_takes_more_starts_than_there_are_episodes_and_pickles():
    envs = gym.make_vec(ENV_ID, 40, scenario=counting(), split="all")
    for starts in (np.arange(40), np.arange(100, 140)):
        infos = envs.reset(options={"start": starts, "stored_kwh": np.linspace(5, 9, 40)[:, None]})[1]
        assert_allclose(infos["stored_kwh"][:, 0], np.linspace(5, 9, 40))
        for each in (pickle.loads(pickle.dumps(envs)), envs):
            assert_allclose(each.step(np.zeros((40, 2)))[4]["grid_kw"][:, 0], starts)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_batch_matches_single_environments(mode):
    settings = {"scenario": counting(), "starts": "random", "episode_days": 0.25, "forecast_hours": 3}
    ours = gym.make_vec(ENV_ID, 3, autoreset_mode=mode, **settings)
    theirs = gym.make_vec(ENV_ID, 3, "sync", vector_kwargs={"autoreset_mode": mode}, **settings)
    same(ours.reset(seed=1), theirs.reset(seed=1))
    for actions in np.random.default_rng(0).uniform(-1, 1, (15, 3, 2)):
        same(ours.step(actions), theirs.step(actions))


def test_a_rehearsal_plays_the_same_episode():
    env = EVShareEnv("workplace", starts="random", episode_days=0.5)
    env.reset(
        options={
            "start": 60,
            "stored_kwh": [s.battery.max_kwh if s.battery else 0 for s in env.scenario.stations],
        }
    )
    rehearsal, action = env.rehearsal(), np.full(env.action_space.shape, 0.3, np.float32)
    assert_array_equal(rehearsal.observe()[0], env.observe())
    for _ in range(env.system.episode_slots):
        assert rehearsal.step(action, ())[1][0, REWARD] == env.step(action)[1]


def test_offline_is_a_tight_bound_from_any_start_and_charge():
    prices = np.random.default_rng(0).uniform(0.1, 0.5, len(HOURS))
    scenario = replace(counting(HOURS % 7), tariff=Tariff(prices))
    env = EVShareEnv(scenario, episode_days=0.75, forecast_hours=2)
    observation, cost = env.reset(options={"start": 37, "stored_kwh": 17})[0], 0
    policy = make_policy("offline", env)
    policy.reset()
    for _ in range(18):
        observation, reward, _, _, info = env.step(policy.predict(observation)[0])
        cost -= reward
    cost -= np.median(prices[37:55]) * (info["stored_kwh"][0] - 17)
    assert cost == pytest.approx(policy.lower_bound, abs=1e-3)
