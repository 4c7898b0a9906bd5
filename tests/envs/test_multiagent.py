import pickle
import warnings
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from gymnasium.error import ResetNeeded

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


def test_the_state_asks_for_a_reset():
    with pytest.raises(ResetNeeded):
        parallel_env("paper").state()


def in_a_row(sharing):
    """Three stations with equal spaces, but with unequal chargers and neighbours."""
    scenario = short_days("workplace")
    return parallel_env(replace(scenario, links=scenario.links[:2]), charging="station", sharing=sharing)


def test_the_infos_of_equal_stations_stack_and_are_looked_up_as_they_are():
    env = in_a_row("auto")
    for infos in (env.reset(seed=0)[1], env.step({name: np.ones(4) for name in env.agents})[4]):
        shapes = [{key: np.shape(value) for key, value in info.items()} for info in deepcopy(infos).values()]
        assert shapes[0] == shapes[1] == shapes[2]
        assert [len(info["vehicle_kw"]) for info in infos.values()] == list(env.env.scenario.chargers)
        assert [len(info.get("import_kw")) for info in infos.values()] == [2, 1, 1]
    for copied in (deepcopy(infos["CS3"]), pickle.loads(pickle.dumps(infos["CS3"]))):
        assert len(copied["import_kw"]) == 1
        copied["import_kw"] = [4, 5, 6]
        assert copied["import_kw"] == [4, 5, 6]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sharing", ["auto", "off"])
def test_equal_stations_are_one_torchrl_group(sharing):
    envs, env = pytest.importorskip("torchrl.envs"), in_a_row(sharing)
    group = envs.PettingZooWrapper(env, group_map={"all": env.possible_agents}, categorical_actions=False)
    after = group.rollout(3)["next", "all"]
    assert after["reward"].shape == (3, 3, 1)
    bills = after["info", "costs"].sum(-1, keepdim=True).numpy()
    assert bills.any() and after["reward"].numpy() == pytest.approx(-bills, abs=1e-5)
