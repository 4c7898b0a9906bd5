"""The reference learners of `examples/`."""

import runpy
import sys
from importlib import import_module

import numpy as np
import pytest

from evshare import Sharing, Station, Tariff, compare
from evshare.controls.parallel_batch import parallel_batch
from tests.controls.test_rewards_and_costs import on_paper
from tests.grid.odd_grids import hourly
from tests.grid.test_controls import cars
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


@pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
def test_a_games_table_gives_each_bill_less_the_bill_alone(monkeypatch):
    """Alone, A pays 240 × 0.3 a day, and 3 for its vehicle; B earns 144 × 0.1. Sharing, B's kWh go for 0.1675.

    So A saves 144 × (0.28 − 0.1675) = 16.2, and B gains 144 × 0.0675 = 9.7. With no trade, the team would pay what they
    pay alone, which is 25.9 more.
    """
    games, task = import_module("benchmarks.games"), "evshare/Auction-v0"
    stations = [Station("A", 10, vehicles=cars((1, 10))), Station("B", 0, 6)]
    terms = {"tariff": Tariff(0.3, 0.1), "sharing": Sharing("grid", 0.02)}
    on_paper(monkeypatch, task, hourly(stations, **terms))

    def naming(*shifts):
        return lambda observation: np.array([0, 0, *shifts])

    team = {"team 0": naming(-0.25, 0), "team 1": naming(-0.25, 0), "team 2": naming(-0.75, 0.5)}
    monkeypatch.setattr(games, "agents", lambda out, task: team)
    monkeypatch.setitem(games.METHODS, task, ("team",))
    (_, _, rows), (_, _, differences) = games.game_tables(None, task, [0])
    assert rows[0][:3] + rows[0][4:] == ["team 0", "35", "0", "100.00%", "-16", "-10"]
    assert rows[-1] == ["alone", "61", "0", "", "100.00%", "75", "-14"]
    assert differences[0][2].startswith("+9 (") and differences[0][2].endswith("0 to +26)")
