"""`CeilingWrapper` is the same on every interface."""

import copy
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import RescaleAction

from evshare import EvshareError, compare
from evshare.data import synthetic_scenario
from evshare.envs import EVShareEnv
from evshare.errors import EvshareWarning
from evshare.policies import BidWrapper, CeilingWrapper, MultiAgent
from tests.helpers import ENV_ID, parallel_env, skip_without_extra_of

# An episode of 76 slots ends in the middle of a hold.
OPTIONS = {"scenario": synthetic_scenario("workplace", weeks=2), "episode_days": 76 / 144, "starts": "random"}
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (30, 3, 9)).astype(np.float32)


def single(**options):
    return CeilingWrapper(gym.make(ENV_ID, **OPTIONS | options), reward_scale=0.5)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_batch_gives_what_single_environments_give(mode):
    ours = CeilingWrapper(
        gym.make_vec(ENV_ID, 3, autoreset_mode=mode, forecast_hours=2, **OPTIONS), reward_scale=0.5
    )
    theirs = SyncVectorEnv([lambda: single(forecast_hours=2)] * 3, autoreset_mode=mode)
    np.testing.assert_array_equal(ours.reset(seed=3)[0], theirs.reset(seed=3)[0])
    for k, actions in enumerate(ACTIONS):
        if k == 4:  # from here on, they end at different times
            for envs in (ours, theirs):
                envs.reset(options={"reset_mask": np.array([True, False, False])})
        (*mine, my_infos), (*others, their_infos) = ours.step(actions), theirs.step(actions)
        for got, wanted in zip(mine, others, strict=True):
            np.testing.assert_allclose(got, wanted, atol=1e-9)
        for key in ("grid_kw", "stored_kwh", "station_costs", "unmet_kwh"):
            np.testing.assert_allclose(my_infos[key], their_infos[key], atol=1e-9)


def test_both_vec_envs_of_stable_baselines_agree():
    skip_without_extra_of("evshare.train")
    from stable_baselines3.common.vec_env import DummyVecEnv

    from evshare.train import EVShareVecEnv

    ours = CeilingWrapper(EVShareVecEnv(3, **OPTIONS))
    theirs = CeilingWrapper(DummyVecEnv([lambda: EVShareEnv(**OPTIONS)] * 3))
    ours.seed(5), theirs.seed(5)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for actions in ACTIONS:
        (*mine, my_infos), (*others, their_infos) = ours.step(actions), theirs.step(actions)
        for got, wanted in zip(mine, others, strict=True):
            np.testing.assert_allclose(got, wanted, rtol=1e-6)
        np.testing.assert_equal(*(infos[0].get("terminal_observation") for infos in (my_infos, their_infos)))


def test_each_station_as_an_agent_has_its_part():
    stations, whole = CeilingWrapper(parallel_env(**OPTIONS), reward_scale=0.5), single()
    from pettingzoo.test import parallel_api_test

    parallel_api_test(stations, 20)
    stations.reset(seed=1), whole.reset(seed=1)
    for action in ACTIONS[:13, 0]:
        own = dict(zip(stations.agents, action.reshape(3, 3).T, strict=True))
        (seen, rewards, *_), (observation, reward, *_) = stations.step(own), whole.step(action)
        assert sum(rewards.values()) == pytest.approx(reward)
        entries = [whole.observation_names.index(name) for name in stations.observation_names["CS2"]]
        np.testing.assert_array_equal(seen["CS2"], observation[entries])
    assert not stations.agents and stations.action_names["CS2"] == [
        "CS2/ceiling",
        "CS2/charging",
        "CS2/battery",
    ]


def test_a_step_reports_its_slots_together_and_scores_are_in_money():
    scenario, zeros = replace(OPTIONS["scenario"], episode_days=1), np.zeros(9, np.float32)
    policies = {
        "one": lambda observation: zeros,
        "team": MultiAgent(lambda observation: zeros[:3]),
        "own": "ceilings",
    }
    result = compare(scenario, policies, [8], wrappers={"one": CeilingWrapper, "team": CeilingWrapper})
    played, env = (
        result.trajectory("own"),
        CeilingWrapper(EVShareEnv(scenario, split="all"), reward_scale=0.5),
    )
    assert len(set(result.summary["total_cost"])) == 1
    env.reset(options={"episode": 8})
    for hour in range(24):
        _, reward, _, _, info = env.step(zeros)
        slots = slice(6 * hour, 6 * hour + 6)
        assert reward == pytest.approx(-0.5 * played.station_costs[slots].sum())
        np.testing.assert_allclose(info["station_costs"], played.station_costs[slots].sum(axis=0), atol=1e-9)
        np.testing.assert_allclose(info["vehicle_kw"], played.vehicle_kw[slots].mean(axis=0), atol=1e-9)
        np.testing.assert_array_equal(info["stored_kwh"], played.stored_kwh[slots][-1])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_as_its_original(clone):
    env = single()
    env.reset(seed=0), env.step(ACTIONS[0, 0])
    twin = clone(env)
    np.testing.assert_equal(env.step(ACTIONS[1, 0]), twin.step(ACTIONS[1, 0]))


def test_slips_are_named():
    env, batch = single(), CeilingWrapper(gym.make_vec(ENV_ID, 2))
    with pytest.raises(ResetNeeded):
        env.step(ACTIONS[0, 0])
    env.reset()
    for action in (np.zeros(8), np.full(9, np.nan), "all"):
        with pytest.raises(EvshareError, match=r"finite, with shape \(9,\)"):
            env.step(action)
    for wrap, inner, fix in (
        (CeilingWrapper, env, "Put that one outside"),
        (
            CeilingWrapper,
            RescaleAction(gym.make(ENV_ID), np.float32(0), np.float32(1)),
            "Put that one outside",
        ),
        (CeilingWrapper, batch, "already"),
        (BidWrapper, batch, "other wrappers outside"),
        (CeilingWrapper, SyncVectorEnv([EVShareEnv]), "wrap each"),
        (lambda env: CeilingWrapper(env, hold_minutes=0), EVShareEnv(), "hold_minutes must be above 0"),
    ):
        with pytest.raises(EvshareError, match=fix):
            wrap(inner)
    with pytest.warns(EvshareWarning, match="holds for 40"):
        CeilingWrapper(EVShareEnv(), hold_minutes=42)
