import gymnasium as gym
import numpy as np
import pytest

from evshare import EvshareError, compare
from evshare.controls.agent import Agent
from evshare.data import synthetic_scenario
from evshare.data.file_format.snapshot import write_snapshot
from evshare.policies import CeilingWrapper
from tests.helpers import ENV_ID, short_days

pytest.importorskip("stable_baselines3", reason="needs the train extra")

from stable_baselines3 import PPO

from evshare.train import TrainSettings, algorithms, export_agent, train
from evshare.train.recipes import RECIPES

pytestmark = pytest.mark.slow


@pytest.fixture
def small(monkeypatch):
    for name, changes in (
        ("ppo", {"n_steps": 48, "batch_size": 768, "learning_rate": 2e-3}),
        ("sac", {"learning_starts": 500, "batch_size": 64}),
    ):
        full = algorithms.CEILINGS[name]
        quick = full._replace(environments=64, steps_per_validation=30_000, settings=full.settings | changes)
        monkeypatch.setitem(algorithms.CEILINGS, name, quick)


def test_training_learns_to_charge_in_the_cheap_hours(small, tmp_path, monkeypatch):
    monkeypatch.setitem(RECIPES, "ceilings", RECIPES["ceilings"]._replace(references={}))
    scenario = synthetic_scenario("apartments", weeks=8, seed=5)
    file = train(scenario, tmp_path, TrainSettings(control="ceilings", steps=90_000))
    result = compare(
        scenario, {"agent": f"learned:path={file}", "untrained": "ceilings", "offline": "offline"}, "test"
    )
    scores = result.scores("agent")
    assert result.scores("untrained")["captured"] < 0.1 and scores["captured"] > 0.7
    assert scores["delivered_kwh"] > 0.995 * scores["requested_kwh"]


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_the_command_shows_its_progress_resumes_and_saves_a_network_for_the_wrapper(
    small, cli, tmp_path, monkeypatch, algorithm
):
    monkeypatch.chdir(tmp_path)
    write_snapshot(scenario := short_days("workplace", episode_days=0.5), tmp_path / "site.npz")
    monkeypatch.delitem(RECIPES["ceilings"].references, "adaptive")
    words = "train", "--scenario", "site.npz", "--control", "ceilings", "--algorithm", algorithm, "--steps"
    assert "0 of 1,000 steps" in cli(*words, 1000).stderr
    assert "untrained" in (said := cli(*words, 4000).stderr) and "\n0 of" not in said
    folder = tmp_path / "agents" / f"workplace-{algorithm}-ceilings-0"
    agent = Agent.load(folder)
    policies = {"file": f"learned:path={folder}", "network": lambda observation: agent.act(observation)}
    costs = compare(scenario, policies, [7], wrappers={"network": CeilingWrapper}).summary["total_cost"]
    assert costs["file"] == costs["network"] and (folder / "learning-curve.png").exists()


def test_a_model_of_a_task_is_exported_with_its_hold(tmp_path):
    scenario = short_days("workplace")

    def wrap(env):
        return CeilingWrapper(env, hold_minutes=30)

    env = wrap(gym.make(ENV_ID, scenario=scenario))
    model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64)
    export_agent(model, env.unwrapped.system, "ceilings").save(tmp_path)
    result = compare(
        scenario, {"model": model, "file": f"learned:path={tmp_path}"}, [7], wrappers={"model": wrap}
    )
    np.testing.assert_allclose(*result.summary["total_cost"], rtol=1e-4)
    with pytest.raises(EvshareError, match="list of controls"):
        compare("paper", f"learned:path={tmp_path}")
    with pytest.raises(EvshareError, match=r"same wrappers \(CeilingWrapper\)"):
        compare(scenario, [model], [7])
    model.env = None
    with pytest.raises(EvshareError, match="set_env"):
        export_agent(model, env.unwrapped.system, "ceilings")


def test_slips_are_named(tmp_path):
    with pytest.raises(EvshareError, match="A task has the control 'ceilings'"):
        train("evshare/Paper-v0", tmp_path, TrainSettings())
    with pytest.raises(EvshareError, match="cannot serve workplace too: the list of controls"):
        train([short_days(), short_days("workplace")], tmp_path, TrainSettings(control="ceilings"))
