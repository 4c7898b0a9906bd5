import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from numpy.testing import assert_array_equal

from evshare import EvshareError, load_scenario
from evshare.envs import EVShareEnv
from tests.by_hand.community import community
from tests.envs.test_starts import counting
from tests.helpers import ENV_ID, parallel_env

KINDS = {
    "paper": lambda: gym.make("evshare:evshare/EVShare-v0"),
    "community": lambda: gym.make(ENV_ID, scenario=community(), split="all"),
    "task": lambda: gym.make("evshare/Workplace-v0"),
}


def types(info):
    return {key: (value.dtype, value.shape) for key, value in info.items()}


@pytest.mark.parametrize("scenario", ["paper", "workplace"])
def test_reset_and_step_give_the_same_keys_and_numpy_types(scenario):
    for env in (EVShareEnv(scenario), gym.make_vec(ENV_ID, 2, scenario=scenario)):
        assert types(env.reset(seed=0)[1]) == types(env.step(env.action_space.sample())[4])
    env = parallel_env(scenario)
    infos = env.reset(seed=0)[1]
    for name, info in env.step({name: env.action_space(name).sample() for name in env.agents})[4].items():
        assert types(info) == types(infos[name])


def test_the_sb3_batch_gives_each_stations_signals_and_attributes():
    pytest.importorskip("stable_baselines3", reason="needs the train extra")
    from evshare.train.vec_env import EVShareVecEnv

    settings = {"scenario": "workplace", "starts": "random", "episode_days": 0.25, "forecast_hours": 1}
    env, batch = EVShareEnv(**settings), EVShareVecEnv(2, **settings)
    batch.set_options([{"start": 48}, {"start": 0}])
    assert_array_equal(batch.reset()[0], env.reset(options={"start": 48})[0])
    assert batch.get_attr("first_slot") == [48, 0]
    action, unmet_kwh = env.codec.encode_action(shed_ratio=[1, 0, 0]), 0
    for _ in range(env.system.episode_slots):
        ours, theirs = batch.step(np.array([action] * 2))[3][0], env.step(action)[4]
        for key in ("cost", "shed_ratio", "unmet_kwh"):
            assert_array_equal(ours[key], theirs[key])
        unmet_kwh += ours["unmet_kwh"].sum()
    assert unmet_kwh == pytest.approx(env.future_stays().kwh.sum()) != 0
    batch.set_attr("tag", 0)
    batch.set_attr("tag", 1, indices=[0])
    assert batch.get_attr("tag") == [1, 0]
    with pytest.raises(EvshareError, match="whole batch"):
        batch.set_attr("scenario", "paper")


def test_the_batch_refuses_a_time_limit():
    with pytest.raises(EvshareError, match="episode_days"):
        gym.make_vec(ENV_ID, 2, max_episode_steps=24)


def test_a_spec_goes_through_json_with_its_scenario():
    for scenario in (counting(), load_scenario("workplace", stations=1)):
        text = gym.make(ENV_ID, scenario=scenario, split=range(2)).spec.to_json()
        assert gym.make(EnvSpec.from_json(text)).unwrapped.scenario.fingerprint == scenario.fingerprint


@pytest.mark.filterwarnings("ignore")
def test_minari_records_infos_and_recovers_the_environment(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gym.make(ENV_ID, scenario=counting()), record_infos=True)
    env.reset(seed=0)
    while not env.step(env.action_space.sample())[3]:
        pass
    dataset = env.create_dataset("evshare/own-v0")
    env.close()
    assert dataset[0].infos["shed_ratio"].shape == (25, 1)
    assert dataset.recover_environment().unwrapped.scenario.fingerprint == counting().fingerprint


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["community", "task"])
def test_a_minari_data_set_replays_in_its_recovered_environment(kind, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    collector = minari.DataCollector(KINDS[kind](), record_infos=True)
    collector.reset(seed=1)
    collector.action_space.seed(0)
    for _ in range(4):
        collector.step(collector.action_space.sample())
    collector.create_dataset("evshare/own-v0")
    collector.close()
    dataset = minari.load_dataset("evshare/own-v0")
    env, episode = dataset.recover_environment(), dataset[0]
    assert_array_equal(env.reset(seed=1)[0], episode.observations[0])
    for k, action in enumerate(episode.actions):
        observation, reward, _, _, info = env.step(action)
        assert_array_equal(observation, episode.observations[k + 1])
        assert reward == episode.rewards[k] and info.keys() == episode.infos.keys()
        for key, value in info.items():
            assert_array_equal(value, episode.infos[key][k + 1], key)
    assert k == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", KINDS)
def test_a_torchrl_rollout_holds_every_key_of_info(kind):
    envs = pytest.importorskip("torchrl.envs")
    wrapped, env = envs.GymWrapper(KINDS[kind]()).auto_register_info_dict(), KINDS[kind]()
    wrapped.set_seed(1)
    rollout = wrapped.rollout(4)
    assert len(rollout) == 4
    env.reset(options={"episode": rollout["next", "episode_index"][0].item()})
    for step in rollout:
        observation, reward, _, _, info = env.step(step["action"].numpy())
        for key, value in (info | {"observation": observation, "reward": [reward]}).items():
            assert step["next", key].numpy() == pytest.approx(value, rel=1e-5, abs=1e-5), key
