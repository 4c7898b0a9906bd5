import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from evshare import EvshareError, Scenario, Station, Tariff, load_scenario, make_policy
from evshare.data import all_pairs, synthetic_scenario
from evshare.envs import EVShareEnv
from evshare.envs.vector import EVShareVectorEnv
from tests.helpers import ENV_ID, random_scenario

SCENARIO = random_scenario(4, slots=24 * 4, stations=4, slot_minutes=60, episode_days=0.25)


def same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, list | tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        for mine, other in zip(ours, theirs, strict=True):
            same(mine, other)
    else:
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("sharing", ["links", "auto", "off"])
def test_it_matches_sync_vector_env_step_for_step(sharing, mode):
    settings = {"scenario": SCENARIO, "sharing": sharing}
    ours = gym.make_vec(ENV_ID, 4, autoreset_mode=mode, **settings)
    theirs = gym.make_vec(ENV_ID, 4, "sync", vector_kwargs={"autoreset_mode": mode}, **settings)
    assert isinstance(ours, EVShareVectorEnv) and ours.metadata["autoreset_mode"] is mode
    for seed in (7, [3, 1, None, 5]):
        same(ours.reset(seed=seed), theirs.reset(seed=seed))
    ours.action_space.seed(0)
    for t in range(40):
        actions = ours.action_space.sample()
        same(step := ours.step(actions), theirs.step(actions))
        # Resetting one environment early takes the batch out of step.
        mask = step[3] & (mode is AutoresetMode.DISABLED) | (np.arange(4) == 1) & (t == 15)
        if mask.any():
            same(ours.reset(options={"reset_mask": mask}), theirs.reset(options={"reset_mask": mask}))


def test_async_workers_under_spawn_agree_with_it():
    theirs = gym.make_vec(ENV_ID, 2, "async", vector_kwargs={"context": "spawn"}, scenario=SCENARIO)
    ours = gym.make_vec(ENV_ID, 2, scenario=SCENARIO)
    try:
        same(ours.reset(seed=1), theirs.reset(seed=1))
        for _ in range(9):
            actions = ours.action_space.sample()
            same(ours.step(actions), theirs.step(actions))
    finally:
        theirs.close()


def test_one_bad_action_steps_no_environment():
    envs, twin = (gym.make_vec(ENV_ID, 3, scenario=SCENARIO, render_mode="ansi") for _ in range(2))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(envs.action_space.sample())
    for each in (envs, twin):
        assert each.reset(options={"episode": [2, 0, 5]})[1]["episode_index"].tolist() == [2, 0, 5]
    actions = envs.action_space.sample()
    with pytest.raises(EvshareError, match="environment 2"):
        envs.step(actions * [[1], [1], [np.nan]])
    same(envs.step(actions), twin.step(actions))
    assert len(set(envs.render())) == 3


@pytest.mark.parametrize(
    "build",
    [
        lambda: load_scenario("paper", stations=10**7),
        lambda: load_scenario("paper", stations=5000),
        lambda: synthetic_scenario(weeks=10**6),
        lambda: all_pairs([str(i) for i in range(5000)], 1),
        lambda: Scenario([Station("A", 1)], Tariff(0.1), slots=10**9),
        lambda: Station("A", np.broadcast_to(1.0, 10**9)),
        lambda: gym.make_vec(ENV_ID, 10**9, scenario=SCENARIO),
        lambda: gym.make_vec(ENV_ID, 10**6, scenario=random_scenario(0, stations=30)),
        lambda: make_policy("mpc", EVShareEnv(synthetic_scenario(stations=50, weeks=1)), horizon=1000),
    ],
)
def test_sizes_past_the_limits_are_refused_before_memory_is_taken(build):
    import evshare.baselines.mpc  # noqa: F401  its import is not what is measured

    tracemalloc.start()
    with pytest.raises(EvshareError, match="past the limit"):
        build()
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 50e6
