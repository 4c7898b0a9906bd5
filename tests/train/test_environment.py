"""What a learner meets in training."""

import pickle

import numpy as np
import pytest

from evshare import compare
from evshare.policies import CeilingWrapper
from tests.helpers import short_days

pytest.importorskip("stable_baselines3", reason="needs the train extra")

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


def test_the_buffer_that_released_checkpoints_name_is_found():
    assert pickle.loads(b"cevshare.train.ceiling_arena\nPairedBuffer\n.") is algorithms.PairedBuffer
