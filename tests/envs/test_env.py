import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from evshare import EvshareError
from evshare.envs import EVShareEnv, simulator
from tests.helpers import ENV_ID, random_scenario, short_days

EPISODE_DIGEST = """
import gymnasium as gym, hashlib, sys
env = gym.make("evshare:evshare/EVShare-v0")
for seed in map(int, sys.argv[1:]):
    digest, done = hashlib.sha256(env.reset(seed=seed)[0]), False
    env.action_space.seed(0)
    while not done:
        observation, reward, _, done, _ = env.step(env.action_space.sample())
        digest.update(observation.tobytes() + repr(reward).encode())
    print(digest.hexdigest())
assert not {"cvxpy", "torch", "matplotlib", "pandas"} & set(sys.modules)
"""


@pytest.mark.parametrize("render_mode", [None, "ansi", "rgb_array"])
@pytest.mark.parametrize("sharing", ["links", "auto", "off"])
def test_check_env_passes_without_a_warning(sharing, render_mode):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = gym.make(ENV_ID, sharing=sharing, render_mode=render_mode)
        check_env(env.unwrapped)
    assert env.action_space.shape == (9 if sharing == "links" else 6,)


@pytest.mark.slow
def test_a_seed_fixes_the_episode_across_processes_and_no_heavy_library_loads():
    first, second = (
        subprocess.check_output([sys.executable, "-c", EPISODE_DIGEST, *seeds], text=True).split()
        for seeds in (["0", "1"], ["0"])
    )
    assert first[0] == second[0] != first[1]


@pytest.mark.parametrize(
    ("split", "remainders"), [("train", {0, 1, 2}), ("test", {3}), ("all", {0, 1, 2, 3})]
)
def test_reset_draws_from_the_split_unless_told(split, remainders):
    env = gym.make(ENV_ID, split=split)
    assert {env.reset(seed=seed)[1]["episode_index"] % 4 for seed in range(40)} == remainders
    assert env.reset(options={"episode": 7})[1]["episode_index"] == 7
    with pytest.raises(EvshareError, match="0 to 51"):
        env.reset(options={"episode": 52})


@pytest.mark.parametrize(
    "action", [np.full(9, np.nan), [0] * 8 + [np.inf], np.zeros(8), np.zeros((1, 9)), "go", None]
)
def test_a_bad_action_is_an_error_and_changes_nothing(action):
    env = EVShareEnv()
    env.reset(seed=0)
    twin = pickle.loads(pickle.dumps(env))
    with pytest.raises(EvshareError, match="action"):
        env.step(action)
    assert data_equivalence(env.step(np.ones(9)), twin.step(np.ones(9)), exact=True)


def test_a_pickled_environment_carries_on_mid_episode():
    env = gym.make(ENV_ID, scenario=short_days())
    env.reset(seed=1)
    for _ in range(70):
        env.step(env.action_space.sample())
    twin, action = pickle.loads(pickle.dumps(env)), env.action_space.sample()
    assert data_equivalence(env.step(action), twin.step(action), exact=True)
    assert data_equivalence(env.reset(), twin.reset(), exact=True)


def test_an_infeasible_action_is_projected_and_both_are_reported():
    env = EVShareEnv(short_days())
    env.reset(options={"episode": 0})
    assert not env.step(np.zeros(9))[4]["projected"]
    for _ in range(40):
        info = env.step([1, 0, 0, 0, 0, 0, 2, 0, 0])[4]
    assert info["projected"]
    assert (info["requested_battery_kw"][0], info["battery_kw"][0]) == pytest.approx((10, 0))
    assert (info["requested_flow_kw"][0], info["flow_kw"][0]) == pytest.approx((100, 50))


def test_stepping_past_the_end_asks_for_a_reset():
    env = EVShareEnv(random_scenario(0, slots=1))
    env.reset()
    assert env.step(env.action_space.sample())[3] is True
    with pytest.raises(gym.error.ResetNeeded):
        env.step(env.action_space.sample())


def test_the_helpers_convert_both_ways():
    env = EVShareEnv(scenario := short_days())
    env.reset(options={"episode": 2})
    action = env.codec.encode_action([5, -20, 0], 0.25, [10, -50, 0])
    np.testing.assert_allclose(
        np.hstack(env.codec.decode_action(action)), [5, -20, 0, *[0.25] * 3, 10, -50, 0], atol=1e-6
    )
    for _ in range(75):
        observation, _, _, _, info = env.step(action)
    seen = env.codec.decode_observation(observation)
    assert (seen.slot, seen.hour_of_week) == (75, pytest.approx(48 + 12.5))
    np.testing.assert_allclose(seen.pv_kw, [s.pv_kw[2 * 144 + 75] for s in scenario.stations], rtol=1e-6)
    np.testing.assert_allclose(seen.stored_kwh, info["stored_kwh"], rtol=1e-6)
    np.testing.assert_allclose(env.codec.encode_observation(seen), observation, atol=1e-6)


def test_episodes_are_right_when_the_cache_holds_only_one(monkeypatch):
    roomy = EVShareEnv(short_days())
    monkeypatch.setattr(simulator, "CACHE_BYTES", 0)
    tight = EVShareEnv(short_days())
    for seed in range(8):
        assert data_equivalence(roomy.reset(seed=seed), tight.reset(seed=seed), exact=True)


def test_rendering_shows_the_state():
    text, image = (gym.make(ENV_ID, render_mode=mode) for mode in ("ansi", "rgb_array"))
    text.reset(options={"episode": 1})
    assert "Mon 2024-01-08 00:00" in text.render() and "CS3" in text.render()
    image.reset(seed=0)
    before = image.render()
    image.step(np.ones(9, np.float32))
    assert before.dtype == np.uint8 and before.shape[2] == 3 and not np.array_equal(before, image.render())


def test_a_decision_that_is_not_a_number_reaches_the_step_and_is_refused():
    env = EVShareEnv()
    env.reset(seed=0)
    for key in ("battery_kw", "shed_ratio", "flow_kw"):
        with pytest.raises(EvshareError, match="NaN or infinite"):
            env.step(env.codec.encode_action(**{key: np.nan}))
