import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest.mock import Mock

import gymnasium as gym
import numpy as np
import pytest

from evshare import Battery, EvshareError, Scenario, Station, Tariff, compare, make_policy
from evshare.controls.agent import Agent
from evshare.envs import EVShareEnv
from evshare.errors import EvshareWarning
from evshare.files import locked
from evshare.policies import BidWrapper, DirectWrapper
from tests.damage import spoiled
from tests.helpers import ENV_ID, short_days

pytest.importorskip("stable_baselines3", reason="needs the train extra")

from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from evshare.train import EVShareVecEnv, TrainSettings, algorithms, train, training
from evshare.train.environment import TrainingEnv

pytestmark = pytest.mark.slow


@pytest.fixture
def small(monkeypatch):
    """The algorithms, scaled down to learn a toy problem in seconds."""
    ppo, sac = algorithms.ALGORITHMS["ppo"], algorithms.ALGORITHMS["sac"]
    quick = ppo.settings | {"n_steps": 32, "batch_size": 256, "learning_rate": 3e-3}
    monkeypatch.setitem(
        algorithms.ALGORITHMS, "ppo", ppo._replace(environments=32, steps_per_validation=2048, settings=quick)
    )
    quick = sac.settings | {"learning_starts": 2000, "batch_size": 256}
    monkeypatch.setitem(
        algorithms.ALGORITHMS, "sac", sac._replace(environments=32, steps_per_validation=2048, settings=quick)
    )


def cheap_nights():
    buy = np.tile(np.repeat([0.05, 0.3], 12), 16)
    station = Station("A", 10, battery=Battery(max_kwh=60, charge_kw=5, discharge_kw=5), flexible_share=0.2)
    return Scenario([station], Tariff(buy), slot_minutes=60, episode_days=2)


def curve(folder):
    return json.loads((folder / "training.json").read_text())["curve"]


@pytest.mark.parametrize("wrapper", [lambda env: env, BidWrapper, DirectWrapper])
@pytest.mark.parametrize("sharing", ["links", "auto", "off"])
def test_check_env_accepts_the_environment(sharing, wrapper):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(wrapper(gym.make(ENV_ID, sharing=sharing)))


@pytest.mark.parametrize("name", ["greedy", "lyapunov-admm", "adaptive", "offline", "ppo"])
def test_evaluate_policy_accepts_our_policies(name):
    scenario = short_days()
    env = Monitor(gym.make(ENV_ID, scenario=scenario, split="test"))
    rewards, _ = evaluate_policy(make_policy(name, env), env, n_eval_episodes=2, return_episode_rewards=True)
    costs = compare(scenario, name, "test").by_episode["total_cost"].to_numpy()
    assert all(np.isclose(-reward, costs, rtol=1e-6).any() for reward in rewards)


def test_the_native_vec_env_matches_the_dummy_one():
    scenario = short_days(episode_days=0.25)
    ours, theirs = EVShareVecEnv(3, scenario), DummyVecEnv([lambda: EVShareEnv(scenario)] * 3)
    for envs in (ours, theirs):
        envs.seed(5)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (80, 3, 9)):
        (*mine, my_infos), (*others, their_infos) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(mine, others)
        np.testing.assert_equal(
            my_infos, [{key: b[key] for key in a} for a, b in zip(my_infos, their_infos, strict=True)]
        )
        assert all(
            ("terminal_observation" in info) == done for info, done in zip(my_infos, mine[2], strict=True)
        )


@pytest.mark.parametrize(("algorithm", "steps"), [("ppo", 20_000), ("sac", 16_000)])
def test_training_improves_an_agent(small, tmp_path, algorithm, steps):
    file = train(cheap_nights(), tmp_path, TrainSettings(algorithm, "direct", steps=steps))
    result = compare(cheap_nights(), {"agent": f"learned:path={file}", "offline": "offline"}, "test")
    untrained = curve(tmp_path)[0]["validation_cost"] / (result.lower_bound / 2) - 1
    assert result.scores("agent")["gap"] < untrained / 3 and result.keeps_constraints("agent")


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_an_exported_agent_acts_as_its_original(small, tmp_path, monkeypatch, algorithm):
    exported, export = [], TrainingEnv.agent
    monkeypatch.setattr(
        TrainingEnv,
        "agent",
        lambda env, model, origin: exported.append((model, export(env, model, origin))) or exported[-1][1],
    )
    train(cheap_nights(), tmp_path, TrainSettings(algorithm, steps=3000))
    model, agent = exported[-1]
    agent.save(tmp_path / "last.npz")
    wrapped, env = BidWrapper(EVShareEnv(cheap_nights())), EVShareEnv(cheap_nights())
    (features, _), (observation, _) = wrapped.reset(seed=0), env.reset(seed=0)
    policy, loaded = (
        make_policy("learned", env, path=tmp_path / "last.npz"),
        Agent.load(tmp_path / "last.npz"),
    )
    for _ in range(48):
        original, _ = model.predict(model.get_vec_normalize_env().normalize_obs(features), deterministic=True)
        np.testing.assert_allclose(loaded.act(features), original, atol=1e-4)
        features, reward, *_ = wrapped.step(original)
        observation, our_reward, *_ = env.step(policy.predict(observation)[0])
        assert our_reward == pytest.approx(reward, abs=1e-3)


def test_a_seed_fixes_the_agent_and_test_episodes_play_no_part(small, tmp_path):
    scenario = cheap_nights()
    is_test = np.arange(scenario.slots) // 48 % 4 == 3
    altered = replace(scenario, tariff=Tariff(np.where(is_test, 9.0, scenario.tariff.buy)))
    runs = [(scenario, 1), (altered, 1), (scenario, 2)]
    first, same, other = (
        Agent.load(train(s, tmp_path / str(k), TrainSettings(seed=seed, steps=3000))).weights[0]
        for k, (s, seed) in enumerate(runs)
    )
    assert np.array_equal(first, same) and not np.array_equal(first, other)
    learn, validate = scenario.training_split()
    assert sorted(learn + validate) == scenario.episodes("train")


def test_a_damaged_or_busy_folder_is_named_and_loses_nothing(small, tmp_path, monkeypatch):
    def resume():
        train(cheap_nights(), tmp_path, TrainSettings(steps=1))

    monkeypatch.setattr(training.Checkpoint, "draw_curve", lambda *_: None)
    resume()
    with (
        locked(tmp_path, "training"),
        ThreadPoolExecutor(1) as pool,
        pytest.raises(EvshareError, match="Another"),
    ):
        pool.submit(resume).result()
    for file in (tmp_path / name for name in ("checkpoint.zip", "agent.npz", "training.json")):
        whole = file.read_bytes()
        half = len(whole) // 2
        for content in (b"", whole[:half], whole[:half] + bytes(200) + whole[half + 200 :]):
            file.write_bytes(content)
            with pytest.raises(EvshareError, match=file.name):
                resume()
            assert file.read_bytes() == content
        file.write_bytes(whole)

    accepted = set()
    with monkeypatch.context() as patch:
        patch.setattr(training, "_Session", Mock())
        for where, document in spoiled(json.loads(whole)):
            file.write_text(json.dumps(document))
            try:
                resume()
                accepted.add(where[0])
            except EvshareError as error:
                assert file.name in str(error)
    assert accepted <= {"curve", "obs_rms", "ret_rms"}  # a shorter curve or another mean is a possible one

    file.write_bytes(whole)
    (tmp_path / "checkpoint.zip").unlink()
    with pytest.warns(EvshareWarning, match="starts over"):
        resume()
    assert curve(tmp_path / "earlier/1") == json.loads(whole)["curve"]
    assert [point["steps"] for point in curve(tmp_path)] == [0, 1024] * 2
    assert json.loads(file.read_text())["restarted_at"] == 2


def test_an_interrupted_run_keeps_its_best_agent_and_resumes(small, tmp_path, monkeypatch, cli):
    def interrupt(session):
        if session.num_timesteps > 5000:
            raise KeyboardInterrupt
        return True

    with monkeypatch.context() as patch:
        patch.setattr(training._Session, "_on_step", interrupt)
        with pytest.raises(KeyboardInterrupt):
            train(cheap_nights(), tmp_path, TrainSettings(steps=9000))
    before = curve(tmp_path)
    assert (
        Agent.load(tmp_path).origin["kept_at_step"]
        == min(before, key=lambda point: point["validation_cost"])["steps"]
    )

    train(cheap_nights(), tmp_path, TrainSettings(steps=9000))
    steps = [point["steps"] for point in curve(tmp_path)]
    assert (
        curve(tmp_path)[: len(before)] == before and steps == sorted(set(steps)) and 9000 <= steps[-1] < 11000
    )
    assert (tmp_path / "learning-curve.png").exists()
    with pytest.raises(EvshareError, match="another seed"):
        train(cheap_nights(), tmp_path, TrainSettings(seed=1))
    assert "another scenario" in cli("train", "--out", tmp_path).stderr
