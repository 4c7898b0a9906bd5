import warnings

import numpy as np
import pytest

from evshare import EvshareError
from evshare.envs import EVShareEnv
from tests.helpers import random_scenario, short_days

pytest.importorskip("pettingzoo", reason="needs the multiagent extra")

from pettingzoo.test import parallel_api_test

from evshare.envs.multiagent import parallel_env


@pytest.mark.parametrize("sharing", ["links", "auto", "off"])
def test_pettingzoos_api_test_passes(sharing):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        parallel_api_test(parallel_env(short_days(), sharing=sharing), num_cycles=200)


@pytest.mark.parametrize("seed", range(4))
def test_whole_episodes_match_the_single_agent_environment(seed):
    scenario = random_scenario(seed, slots=96, stations=5, slot_minutes=60, episode_days=1)
    many, one = parallel_env(scenario), EVShareEnv(scenario)
    many.reset(seed=seed)
    one.reset(seed=seed)
    rng = np.random.default_rng(seed)
    while many.agents:
        actions = {name: rng.uniform(-1, 1, many.action_space(name).shape) for name in many.agents}
        flows = []
        for link in scenario.links:
            mine, theirs = (
                actions[a][2 + many.neighbours[a].index(b)]
                for a, b in ((link.first, link.second), (link.second, link.first))
            )
            flows.append(max(min(mine, -theirs), 0) - max(min(-mine, theirs), 0))
        seen, rewards, *_ = many.step(actions)
        whole, _, _, _, info = one.step(
            [*(a[0] for a in actions.values()), *(a[1] for a in actions.values()), *flows]
        )
        np.testing.assert_allclose(list(rewards.values()), -info["station_costs"].sum(axis=0))
        np.testing.assert_array_equal(seen["S2"], whole[[*range(7), *range(19, 25)]])
        assert seen["S2"] in many.observation_space("S2")


def test_a_missing_action_names_the_station():
    env = parallel_env(short_days())
    env.reset()
    with pytest.raises(EvshareError, match="'CS2'"):
        env.step({"CS1": np.zeros(4)})
