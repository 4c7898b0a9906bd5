"""What a learner meets in training."""

import pickle

import numpy as np
import pytest

from evshare import Battery, Scenario, Station, Tariff, compare
from evshare.policies import CeilingWrapper
from tests.helpers import short_days

pytest.importorskip("stable_baselines3", reason="needs the train extra")

from stable_baselines3 import PPO

from evshare.train import algorithms
from evshare.train.recipes import RECIPES


def training_env(control, scenario, **changes):
    recipe = RECIPES[control]
    env = recipe.training_env(control, [scenario], recipe.algorithms["ppo"]._replace(**changes))
    env.seed(11)
    env.reset()
    return env


def test_a_copys_return_is_its_saving_in_adjusted_cost_against_its_set():
    scenario, entries = short_days("workplace"), np.array([[0.5, 0.5, 1], [-0.5, -1, -1]], np.float32)
    env = training_env("ceilings", scenario, environments=2, copies=2)
    (episode,) = set(env._parts[0].control.simulator.episode.tolist())
    assert episode < 3  # so the features have no test week in their past, which only scoring would read
    steps = [env.step(entries) for _ in range(24)]
    assert [step[2].all() for step in steps] == [False] * 23 + [
        True
    ] and episode in scenario.training_split()[0]

    agents = {k: lambda observation, own=own: own.repeat(3) for k, own in enumerate(entries)}
    result = compare(scenario, agents, episode, wrappers=dict.fromkeys(agents, CeilingWrapper))
    costs = np.array([result.total(label, "adjusted_cost") for label in "01"])
    assert sum(step[1] for step in steps) == pytest.approx(costs.mean() - costs, abs=1e-3)


def test_bidders_are_spread_over_the_episode_and_end_one_by_one():
    env = training_env("bids", short_days(episode_days=0.25), environments=4)
    dones = np.array([env.step(np.zeros((4, 6)))[2] for _ in range(36)])
    assert dones.sum(axis=0).tolist() == [1] * 4 and dones.argmax(axis=0).tolist() == [0, 9, 18, 27]


def test_a_bidder_is_rewarded_for_its_saving_in_the_slot_that_it_played():
    """Buying to charge costs what the energy is worth, less the losses. The load's bill is left out."""
    battery = Battery(max_kwh=1000, charge_kw=10, discharge_kw=10, charge_efficiency=0.9, wear_cost=0)
    station = Station("A", np.tile([5, 20], 96), battery=battery)
    scenario = Scenario([station], Tariff(0.2, 0.1), slot_minutes=60, episode_days=1)
    env = training_env("direct", scenario, environments=1)
    assert env.step(np.array([[1.0, 0]]))[1] == pytest.approx([-0.2 * 10 * (1 - 0.9)], abs=1e-4)


def test_the_saved_agent_is_the_model_widened_to_the_controls_spaces():
    env = training_env("ceilings", short_days("workplace"), environments=8)
    model, narrow = PPO("MlpPolicy", env, seed=0), env.reset()
    whole = env._parts[0].control.observe()
    assert narrow.shape == (8, 44) and whole.shape == (8, 116)
    shared = model.predict(narrow, deterministic=True)[0]
    np.testing.assert_allclose(env.agent(model, {}).act(whole), shared.repeat(3, axis=1), atol=1e-6)


def test_the_buffer_that_released_checkpoints_name_is_found():
    assert pickle.loads(b"cevshare.train.ceiling_arena\nPairedBuffer\n.") is algorithms.PairedBuffer
