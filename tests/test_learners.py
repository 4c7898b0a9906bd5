"""The reference learners of `examples/`."""

import runpy
import sys
from importlib import import_module

import numpy as np
import pytest

from evshare import compare
from evshare.controls.parallel_batch import parallel_batch
from tests.helpers import ROOT

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.slow


@pytest.fixture
def ppo(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    module = import_module("ppo")
    monkeypatch.setattr(module, "ENVIRONMENTS", 8)
    return module


@pytest.mark.parametrize(
    ("script", "flags", "printed"),
    [
        ("multi_agent_ppo", ["--rounds=1"], "mappo"),
        ("lagrangian_ppo", ["--rounds=1"], "lagrangian"),
        ("blind_schedule", ["--generations=1"], "blind schedule"),
    ],
)
def test_a_learner_runs_as_a_script(script, flags, printed, ppo, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, *flags])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert printed in capsys.readouterr().out


def test_advantages_end_with_the_week_and_are_taken_against_the_copies(ppo, monkeypatch):
    """With gamma = λ = ½, the last advantage is 4 − 2, and the first 1 + 2 / 2 − 1 + 2 / 4."""
    for name, value in {"STEPS": 2, "GAMMA": 0.5, "COPIES": 2}.items():
        monkeypatch.setattr(ppo, name, value)
    advantages = ppo.generalised_advantages(
        torch.tensor([[1.0, 0, 4, 0]]), torch.tensor([[1.0, 0, 2, 0]]), 0.5
    )
    assert advantages.tolist() == [[1.5, 0, 2, 0]]
    assert ppo.against_copies(advantages).tolist() == [[0.75, -0.75, 1, -1]]


def test_each_agent_learns_from_its_own_reward(ppo):
    ppo.seeded(0)
    learner, seen = ppo.PPO(2, 1, 1, 2, 1), np.ones((ppo.STEPS, 8, 2, 1), np.float32)
    for _ in range(3):
        actions = np.array([learner.act(each, explore=True) for each in seen])
        learner.update(seen, actions, seen, actions[..., 0] * [1, -1], 0)
    up, down = learner.act(seen[0])[0, :, 0]
    assert up > 0.05 and down < -0.05


def test_a_team_is_scored_as_it_plays_in_the_batch(ppo):
    example, task = runpy.run_path(str(ROOT / "examples/multi_agent_ppo.py")), "evshare/Auction-v0"
    learner, envs = example["train"](task, "ippo", 0, rounds=1), parallel_batch(task, split="all")
    observations, returns = envs.reset(options={"episode": 5})[0], 0
    for _ in range(168):
        observations, rewards, *_ = envs.step(learner.act(observations))
        returns += rewards[0]
    bills = compare(task, {"team": example["team"](learner, task)}, 5).by_station["adjusted_cost"]
    np.testing.assert_allclose(returns / -0.02, bills, rtol=1e-4)
