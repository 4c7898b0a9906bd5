"""What CleanRL and RL Zoo save is scored as it was trained, and a task comes back from a Minari data set."""

import runpy
import shutil
import sys
from collections import OrderedDict
from contextlib import chdir
from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers

from docs.tools.outputs import steps
from evshare import EvshareError, compare, make_policy
from evshare.agents.sb3_models import normaliser_of
from evshare.catalog import SHIPPED_WORKPLACE
from evshare.controls.agent import Agent
from evshare.errors import EvshareWarning
from tests.helpers import ROOT

torch, sb3, yaml = map(pytest.importorskip, ("torch", "stable_baselines3", "yaml"))
vec_env = sb3.common.vec_env
pytestmark = pytest.mark.slow

TASK, NAME, WEEK = "evshare/Workplace-v1", "evshare-Workplace-v1", 0


def score(policy, wrap=None, scenario=TASK):
    return compare(scenario, {"p": policy}, [WEEK], wrappers=wrap and {"p": wrap}, charging="station")


def cost(result):
    return pytest.approx(result.scores("p")["total_cost"], abs=0.01)


def cost_by_hand(env, act, week=WEEK):
    observation, total, truncated = env.reset(options={"episode": week})[0], 0.0, False
    while not truncated:
        observation, _, _, truncated, info = env.step(act(observation))
        total += info["station_costs"].sum()
    return total


def says(result, words):
    return any(words in text for text in result.notes)


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    """The names that the page defines."""
    names = {}
    with chdir(tmp_path_factory.mktemp("manual")):
        for step in steps(ROOT / "docs/libraries.md"):
            if step.language == "python":
                exec(step.code, names)
    return names


def as_cleanrl(env, obs_rms=None, learns=True):
    env = wrappers.ClipAction(wrappers.RecordEpisodeStatistics(wrappers.FlattenObservation(env)))
    env = wrappers.NormalizeObservation(env)
    env.obs_rms, env.update_running_mean = obs_rms or env.obs_rms, learns
    env = wrappers.TransformObservation(env, lambda seen: seen.clip(-10, 10), env.observation_space)
    return wrappers.TransformReward(wrappers.NormalizeReward(env), lambda reward: np.clip(reward, -10, 10))


@pytest.fixture(scope="module")
def cleanrl():
    """An actor, the statistics of its training, and its cost in the frozen training stack."""
    envs = gym.vector.SyncVectorEnv([lambda: as_cleanrl(gym.make(TASK))])
    envs.reset(seed=0)
    for _ in range(30):  # so few that later observations are clipped
        envs.step(np.zeros((1, 9), np.float32))
    torch.manual_seed(0)
    actor, obs_rms = torch.nn.Linear(116, 9), envs.get_attr("obs_rms")[0]
    stack = as_cleanrl(gym.make(TASK), obs_rms, learns=False)
    return actor, obs_rms, cost_by_hand(stack, lambda seen: actor(torch.Tensor(seen)).detach().numpy())


def test_the_manual_scores_a_torch_actor_as_its_frozen_training_stack_does(manual, cleanrl, tmp_path):
    actor, obs_rms, right = cleanrl
    np.savez(tmp_path / "saved.npz", mean=obs_rms.mean, var=obs_rms.var)
    assert cost(score(manual["frozen"](actor, tmp_path / "saved.npz"))) == right


def test_statistics_that_are_not_those_of_training_are_named(cleanrl):
    actor, obs_rms, right = cleanrl
    before = deepcopy(obs_rms)

    def behind(*settings):
        return score(lambda obs: actor(torch.Tensor(obs)[None]), lambda env: as_cleanrl(env, *settings))

    frozen, learning, empty = behind(obs_rms, False), behind(obs_rms, True), behind(None, False)
    assert cost(frozen) == right and not says(frozen, "obs_rms")
    assert cost(learning) != right and says(learning, "learns its statistics")
    assert cost(empty) != right and says(empty, "frozen with no statistics")
    np.testing.assert_array_equal(obs_rms.mean, before.mean)


def test_slips_with_a_torch_module_name_their_fix(cleanrl):
    actor = cleanrl[0]
    for module in (actor, actor.forward):
        with pytest.raises(EvshareError, match=r"torch\.as_tensor\(observation\)"):
            score(module)
    with pytest.raises(EvshareError, match=r"4 values\. Return the action alone"):
        score(lambda obs: (actor(torch.Tensor(obs)[None]), *torch.zeros(3, 1)))
    with pytest.raises(EvshareError, match=r"shape \(9,\)"):
        score(lambda obs: np.zeros((2, 9)))


def write_settings(run, algo="ppo", env=TASK, env_kwargs=None, **config):
    for name, settings in ("args", {"algo": algo, "env": env, "env_kwargs": env_kwargs}), ("config", config):
        (run / NAME / f"{name}.yml").write_text(yaml.dump(OrderedDict(settings, seed=0)))


def zoo_run(run, algo="ppo", normalize=False, frame_stack=None):
    """Saves as the Zoo does, and gives the model with what it makes of an observation."""
    (run / NAME).mkdir(parents=True)
    env = vec_env.DummyVecEnv([lambda: gym.make(TASK)] * 2)
    if normalize:
        env = vec_env.VecNormalize(env, **normalize)
    if frame_stack:
        env = vec_env.VecFrameStack(env, frame_stack)
    small = {"n_steps": 32, "n_epochs": 1} if algo == "ppo" else {"buffer_size": 100}
    model = getattr(sb3, algo.upper())("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **small)
    model.learn(64)
    if algo == "ppo":
        model.policy.action_net.weight.data *= 100  # so that what it sees matters
    model.save(run / f"{NAME}.zip")
    write_settings(run, algo, normalize=normalize, frame_stack=frame_stack)
    if normalize:
        model.get_vec_normalize_env().save(run / NAME / "vecnormalize.pkl")
    seen = model.get_vec_normalize_env().normalize_obs if normalize else np.asarray
    return model, seen


def right_cost(model, seen):
    return cost_by_hand(gym.make(TASK), lambda obs: model.predict(seen(obs), deterministic=True)[0])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    run = tmp_path_factory.mktemp("zoo")
    return run, right_cost(*zoo_run(run, normalize={"clip_obs": 2.0, "epsilon": 0.01}))


@pytest.fixture
def run(saved, tmp_path):
    return shutil.copytree(saved[0], tmp_path / "run")


@pytest.mark.parametrize(
    ("algo", "normalize"), [("ppo", False), ("ppo", {"norm_obs": False}), ("sac", {"clip_obs": 3.0})]
)
def test_a_model_of_the_zoo_is_scored_by_its_name(algo, normalize, tmp_path):
    right = right_cost(*zoo_run(tmp_path, algo, normalize))
    result = score(f"learned:path={tmp_path / NAME}.zip")
    assert cost(result) == right
    assert says(result, f"{algo.upper()}, trained on {TASK}.")
    assert says(result, "vecnormalize.pkl") == (algo == "sac")
    bare = getattr(sb3, algo.upper()).load(tmp_path / f"{NAME}.zip")
    if algo == "sac":
        with pytest.raises(EvshareError, match="trained under VecNormalize"):
            normaliser_of(bare)
    else:
        assert normaliser_of(bare) is None


def test_an_empty_first_frame_is_not_taken_for_a_normalisation():
    model = sb3.SAC(
        "MlpPolicy",
        vec_env.VecFrameStack(vec_env.DummyVecEnv([lambda: gym.make(TASK)]), 2),
        buffer_size=1,
        learning_starts=200,
        policy_kwargs={"net_arch": []},
    )
    assert not model.learn(168)._last_obs[0, :116].any()
    assert normaliser_of(model) is None


def test_a_run_and_its_earlier_models_get_its_statistics(saved, run):
    shutil.copy(run / f"{NAME}.zip", run / "best_model.zip")
    write_settings(run, env_kwargs={"split": "all"}, normalize=True)
    last, best = score(f"learned:path={run}"), score(f"learned:path={run / 'best_model.zip'}")
    assert cost(last) == saved[1] == cost(best)
    assert says(best, "later than this model") and not says(last, "later than this model")
    assert says(last, f"{TASK}, split=all.")
    shutil.copy(SHIPPED_WORKPLACE, run / "agent.npz")
    assert isinstance(make_policy("learned", gym.make(TASK), path=run).agent, Agent)


def test_it_normalises_in_a_loop_of_ones_own_and_leaves_the_global_generator_alone(saved):
    env = gym.make(TASK)
    np.random.seed(7)
    before = np.random.get_state()[1].copy()
    with pytest.warns(EvshareWarning):
        policy = make_policy("learned", env, path=saved[0])
    np.testing.assert_array_equal(np.random.get_state()[1], before)
    assert cost_by_hand(env, lambda obs: policy.predict(obs)[0]) == pytest.approx(saved[1], abs=0.01)


@pytest.mark.parametrize(
    ("settings", "lost", "message"),
    [
        ({"normalize": True}, "vecnormalize.pkl", "vecnormalize.pkl is missing"),
        ({}, "vecnormalize.pkl", "trained under VecNormalize"),
        ({}, "config.yml", "folder where RL Zoo saved it"),
        ({"env_wrapper": wrappers.ClipAction}, None, "Zoo's env_wrapper"),
        ({"vec_env_wrapper": ["some.Wrapper"]}, None, "Zoo's vec_env_wrapper"),
        ({"algo": "dqn"}, None, "Unknown algorithm 'dqn'"),
        ({"algo": "tqc"}, None, "needs sb3_contrib"),
        ({"algo": "sac"}, None, "damaged"),
    ],
)
def test_a_run_that_cannot_be_played_as_trained_is_refused(run, settings, lost, message, monkeypatch):
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    write_settings(run, **settings)
    if lost:
        (run / NAME / lost).unlink()
    with pytest.raises(EvshareError, match=message):
        score(f"learned:path={run / NAME}.zip")


def test_a_model_in_the_wrong_place_is_refused(run):
    name = f"learned:path={run}"
    with pytest.raises(EvshareError, match=f"task {TASK}. Name that as the scenario"):
        score(name, scenario="workplace")
    with pytest.raises(EvshareError, match="action space"):
        make_policy(name, gym.make("evshare/BusDepot-v1"))
    with pytest.raises(EvshareError, match="Leave VecNormalize out"):
        score(name, lambda env: vec_env.VecNormalize(vec_env.DummyVecEnv([lambda: env])))
    with pytest.raises(EvshareError, match=f"Choose from: {NAME}.zip"):
        score(f"{name}/model.zip")


def test_only_our_own_checkpoint_is_sent_to_the_agent_beside_it(tmp_path):
    (file := tmp_path / "checkpoint.zip").touch()
    with pytest.raises(EvshareError, match=r"PPO\.load"):
        Agent.load(file)
    (tmp_path / "agent.npz").touch()
    with pytest.raises(EvshareError, match=r"Use the agent\.npz beside it"):
        Agent.load(file)


def test_the_advice_for_a_lost_normalisation_works_for_several_environments(saved):
    file, statistics, env = saved[0] / f"{NAME}.zip", saved[0] / NAME / "vecnormalize.pkl", gym.make(TASK)
    with pytest.raises(EvshareError, match=r"PPO\.load\(MODEL.*\)\)\)") as refusal:
        score(sb3.PPO.load(file))
    advice = str(refusal.value).partition("Load both: ")[2].partition(", or likewise")[0]
    model = eval(advice, vars(vec_env) | {"PPO": sb3.PPO, "MODEL": file, "FILE": statistics, "env": env})
    assert cost(score(model)) == saved[1]


def test_the_advice_for_stacked_frames_can_be_followed(manual, tmp_path):
    model, seen = zoo_run(tmp_path, normalize={"norm_obs": True}, frame_stack=4)
    with pytest.raises(EvshareError, match=r"frame_stack.*docs/libraries\.md"):
        score(f"learned:path={tmp_path}")
    result, frames = manual["score_stacked"](tmp_path), [np.zeros(116)] * 3

    def act(observation):
        frames.append(seen(observation))
        return model.predict(np.concatenate(frames[-4:]), deterministic=True)[0]

    right = cost_by_hand(gym.make(TASK, split="test"), act, result.episodes[0])
    assert result.scores("mine")["total_cost"] == pytest.approx(right, rel=1e-3)  # it splits by charger


@pytest.mark.filterwarnings("ignore:.*(is set to None|out of date)")
def test_a_task_is_restored_from_a_minari_data_set(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    names = runpy.run_path(str(ROOT / "examples/offline_rl.py"), run_name="__main__")
    names["record"]("evshare/Workplace-v0", "older-v0", weeks=1)
    assert names["dataset"].total_steps == 3 * 168
    for task, dataset, k in (
        (TASK, names["dataset"], 2),
        ("evshare/Workplace-v0", minari.load_dataset("older-v0"), 0),
    ):
        assert dataset.recover_environment().spec.id == task
        assert names["replay"](dataset, k) == pytest.approx(dataset[k].rewards.sum())
