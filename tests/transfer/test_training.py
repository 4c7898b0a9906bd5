import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from evshare import EvshareError, compare
from evshare.catalog import SHIPPED_GENERALIST
from evshare.controls import AnySiteWrapper
from evshare.controls.agent import Agent
from evshare.controls.any_site import drawn
from evshare.controls.policy import make_learned
from evshare.data import random_site
from evshare.envs import EVShareEnv

pytest.importorskip("stable_baselines3")
from evshare.train import TrainSettings, any_site, evolution, export_agent, train

ID = "evshare/AnySite-v0"


@pytest.fixture
def few_sites(monkeypatch):
    monkeypatch.setitem(drawn.SEEDS, "validation", drawn.SEEDS["validation"][:6])
    monkeypatch.setattr(evolution, "SITES", 3)
    monkeypatch.setattr(evolution, "PAIRS", 4)


@pytest.mark.parametrize("seed", [3, 5])
def test_a_compiled_week_costs_what_compare_says(seed, monkeypatch):
    site, weights = random_site(seed), evolution.weights_of(Agent.load(SHIPPED_GENERALIST))
    week = evolution.play_week(seed, np.array([weights, 0 * weights]))
    names = ["generalist", "any-site", "uncontrolled"]
    table = compare(site, names, 3).summary.loc[names]
    load_cost = drawn.STEP_REWARD * site.episode_slots / drawn.reward_scale_of(site)
    expected = (table["adjusted_cost"] + evolution.UNMET_EXTRA * table["unmet_cost"]) / load_cost
    assert [*week.costs, week.uncontrolled] == pytest.approx(expected.tolist(), rel=2e-3)


def test_the_gradient_points_to_the_cheaper_network(monkeypatch):
    """Where the cost is the first weight, and uncontrolled's is 0.48 above the best, the saving is 0.5."""

    def week(seed, networks, episode):
        assert seed in drawn.SEEDS["train"]
        return evolution.Week(networks[:, 0], networks[:, 0].min() + 0.48, 7)

    monkeypatch.setattr(evolution, "play_week", week)
    monkeypatch.setattr(evolution, "PAIRS", 4000)
    gradient, actions = evolution._site_gradient(np.zeros(2), 0.001, [1])
    assert gradient / 4000 == pytest.approx([-1 / 0.5, 0], abs=0.15) and actions == 8000 * 7


def test_the_validation_cost_worked_by_hand(monkeypatch):
    """It saves 30% of the load's cost at one site, and loses 10% at the other."""
    weeks = {1: evolution.Week(np.array([0.9]), 1.2, 7), 2: evolution.Week(np.array([3.1]), 3.0, 7)}
    monkeypatch.setitem(drawn.SEEDS, "validation", [1, 2])
    monkeypatch.setattr(evolution, "play_week", lambda seed, networks: weeks[seed])
    with ThreadPoolExecutor(1) as pool:
        assert any_site._validation_costs(None, pool) == pytest.approx([90])


def test_the_command_trains_resumes_and_gives_one_agent_on_any_threads(cli, tmp_path, few_sites):
    for threads in (1, 2):
        done = cli(
            "train",
            "--scenario",
            ID,
            "--steps",
            30_000,
            "--threads",
            threads,
            "--out",
            tmp_path / str(threads),
        )
        assert done.exit_code == 0 and "untrained" in done.output
    curves = [json.loads((tmp_path / name / "training.json").read_text())["curve"] for name in "12"]
    assert [point["validation_cost"] for point in curves[0]] == [
        point["validation_cost"] for point in curves[1]
    ]
    assert (
        len({point["validation_cost"] for point in curves[0]}) > 1
        and (tmp_path / "1/learning-curve.png").exists()
    )

    file = train(ID, tmp_path / "1", TrainSettings("es", "any-site", steps=curves[0][-1]["steps"] + 1))
    longer = json.loads((tmp_path / "1/training.json").read_text())["curve"]
    assert longer[:-1] == curves[0] and longer[-1]["steps"] > curves[0][-1]["steps"]
    assert (
        compare("apartments", f"learned:path={file},uncontrolled,offline", 9).summary["captured"].iloc[0]
        > 0.7
    )


def test_minutes_stop_it_after_a_generation(tmp_path, few_sites):
    train(ID, tmp_path, TrainSettings("es", "any-site", minutes=1e-6))
    assert len(json.loads((tmp_path / "training.json").read_text())["curve"]) == 2


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda out: train([ID, "paper"], out), "Name it alone"),
        (lambda out: train(ID, out, TrainSettings()), "Name it alone"),
        (lambda out: train("paper", out, TrainSettings("es", "any-site")), "draws its own sites"),
        (lambda out: TrainSettings("es"), "only with each other"),
        (lambda out: TrainSettings(threads=2), "Leave out threads"),
    ],
)
def test_a_wrong_setting_names_its_fix(attempt, message, tmp_path):
    with pytest.raises(EvshareError, match=message):
        attempt(tmp_path)


def test_a_model_of_the_task_is_exported_and_plays_any_scenario_as_it_did():
    import gymnasium as gym
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", gym.make(ID), n_steps=64, seed=0)
    for weights in model.policy.action_net.parameters():
        weights.data *= 100
    agent, plain = export_agent(model, None, "any-site"), EVShareEnv(random_site(24))
    behind, policy = AnySiteWrapper(EVShareEnv(plain.scenario)), make_learned(plain, agent)
    (own, _), (seen, _) = (env.reset(options={"episode": 3}) for env in (plain, behind))
    for _ in range(20):
        own, *_, info = plain.step(policy.predict(own)[0])
        seen, *_, expected = behind.step(model.predict(seen, deterministic=True)[0])
        assert info["grid_kw"] == pytest.approx(expected["grid_kw"], abs=1e-2)
    with pytest.raises(EvshareError, match="not those of AnySite-v0"):
        export_agent(PPO("MlpPolicy", gym.make("evshare/BusDepot-v1")), None, "any-site")


def test_the_shipped_agent_was_trained_on_random_sites_alone():
    origin = Agent.load(SHIPPED_GENERALIST).origin
    assert (origin["task"], origin["algorithm"], origin["seed"]) == (ID, "es", 0)
