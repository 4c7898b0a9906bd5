import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import load_env_creator
from gymnasium.utils.env_checker import check_env

from evshare import EvshareError, compare, make_policy
from evshare.controls import tasks
from evshare.data import synthetic_scenario
from evshare.envs.vector import EVShareVectorEnv
from evshare.evaluate import rollout
from evshare.evaluate.benchmark import AGENT, benchmark
from evshare.policies import CeilingWrapper
from tests.helpers import ENV_ID, short_days

WORKPLACE = "evshare/Workplace-v0"
# The return of episode 5 with every entry at 0.25. A change to one needs a new version of the task.
RETURNS = {
    "evshare/Paper-v0": -33.005,
    "evshare/Workplace-v0": -30.211,
    "evshare/BusDepot-v0": -22.108,
    "evshare/Apartments-v0": -19.421,
    "evshare/BusinessPark-v0": -27.737,
    "evshare/Paper-v1": -32.316,
    "evshare/Workplace-v1": -29.911,
    "evshare/BusDepot-v1": -22.108,
    "evshare/Apartments-v1": -19.421,
    "evshare/BusinessPark-v1": -27.537,
    "evshare/Community-v0": -190.446,
    "evshare/Auction-v0": -190.446,
    "evshare/Feeder-v0": -32.787,
}


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize("name", RETURNS)
def test_a_task_passes_the_checkers_and_is_as_its_docstring_says(name):
    env = gym.make(name, split="validation")
    check_env(env, skip_render_check=True)
    specification = load_env_creator(env.spec.entry_point).__doc__
    assert (
        f"{env.observation_space.shape[0]} features" in specification and "after 168 steps" in specification
    )
    assert gym.make(type(env.spec).from_json(env.spec.to_json())).action_space == env.action_space
    assert env.reset(seed=0)[1]["episode_index"] in env.unwrapped.scenario.episodes("validation")
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(env)


@pytest.mark.parametrize("name", RETURNS)
def test_a_task_keeps_its_numbers_alone_and_in_its_native_batch(name):
    env, envs = gym.make(name), gym.make_vec(name, 8)
    assert isinstance(envs, EVShareVectorEnv) and envs.single_observation_space == env.observation_space
    assert envs.observation_names == env.get_wrapper_attr("observation_names")
    for each in (env, envs):
        each.reset(options={"episode": 5})
        steps = [each.step(np.full(each.action_space.shape, 0.25, np.float32)) for _ in range(168)]
        assert sum(step[1] for step in steps) == pytest.approx(RETURNS[name], rel=1e-3) and np.all(
            steps[-1][3]
        )


def test_a_task_refuses_what_would_change_it():
    with pytest.raises(EvshareError, match="takes split, starts, render_mode, cost_signal, and not sharing"):
        gym.make("evshare/Workplace-v0", sharing="off")
    with pytest.raises(EvshareError, match="fixes stations"):
        benchmark(["greedy"], ["evshare/Workplace-v0"], stations=5)
    with pytest.raises(EvshareError, match="evshare/Workplace-v1"):
        benchmark(["greedy"], ["evshare/Workplace-v2"])


def test_a_batch_takes_a_step_limit_or_names_a_way_to_have_one():
    assert gym.make_vec("evshare/Apartments-v0", 2, max_episode_steps=168).num_envs == 2
    with pytest.raises(EvshareError, match='vectorization_mode="sync"'):
        gym.make_vec("evshare/Apartments-v0", 2, max_episode_steps=167)
    envs = gym.make_vec("evshare/Apartments-v0", 2, vectorization_mode="sync", max_episode_steps=2)
    envs.reset(seed=0)
    assert [envs.step(np.zeros((2, 1)))[3].all() for _ in range(2)] == [False, True]


def test_a_spec_that_a_release_stored_makes_the_task_with_its_wrappers():
    stored = json.loads(gym.wrappers.ClipAction(gym.make(WORKPLACE)).spec.to_json())
    stored["entry_point"] = "evshare.policies.ceilings.tasks:Workplace"
    stored["additional_wrappers"][0] = {
        "name": "CeilingWrapper",
        "entry_point": "evshare.policies.ceilings.wrapper:CeilingWrapper",
        "kwargs": {"hold_minutes": 60, "reward_scale": 0.05},
    }
    env = gym.make(gym.envs.registration.EnvSpec.from_json(json.dumps(stored)))
    assert isinstance(env, gym.wrappers.ClipAction) and env.observation_space.shape == (116,)


@pytest.mark.filterwarnings("ignore:The policy reads")
@pytest.mark.parametrize("name", ["ceilings", "ppo-workplace"])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: env,
        lambda env: gym.wrappers.NormalizeObservation(
            gym.wrappers.RescaleAction(env, np.float32(0), np.float32(4))
        ),
    ],
)
def test_a_tasks_agents_play_on_it_as_on_the_plain_environment(name, wrap):
    env, cost = (
        wrap(gym.make(WORKPLACE, split="all")),
        compare("workplace", name, 4).total(name, "total_cost"),
    )
    policy, total = make_policy(name, env), 0.0
    observation = env.reset(options={"episode": 4})[0]
    for _ in range(168):
        action = policy.predict(observation)[0]
        assert action in env.action_space
        observation, reward, *_ = env.step(action)
        total -= reward / 0.05
    assert total == pytest.approx(cost, rel=1e-5)
    assert compare("workplace", {name: policy}, 4).total(name, "total_cost") == pytest.approx(cost, rel=1e-5)
    played = rollout(env, make_policy(name, env.unwrapped), 4)
    assert played.station_costs.sum() == pytest.approx(cost, rel=1e-5)


def test_an_agent_is_refused_behind_another_hold_or_control():
    with pytest.raises(EvshareError, match=r"trained with .*60.* CeilingWrapper has .*30"):
        make_policy("ppo-workplace", CeilingWrapper(gym.make(ENV_ID, scenario="workplace"), 30))
    with pytest.raises(EvshareError, match="another meaning"):
        make_policy("ppo", gym.make("evshare/Paper-v0"))


def test_compare_takes_an_id_and_puts_own_wrappers_outside_the_control(cli):
    def negated(env):
        return gym.wrappers.TransformAction(env, np.negative, None)

    policies = {"up": lambda observation: np.full(9, 0.25), "down": lambda observation: np.full(9, -0.25)}
    result = compare(WORKPLACE, policies | {"llf": "llf"}, 5, wrappers={"down": negated})
    (env := gym.make(WORKPLACE, split="all")).reset(options={"episode": 5})
    cost = sum(env.step(np.full(9, 0.25))[1] for _ in range(168)) / -0.05
    assert [result.total(label, "total_cost") for label in policies] == pytest.approx([cost] * 2, rel=1e-5)
    printed = json.loads(
        cli("compare", "--scenario", WORKPLACE, "--policies", "llf", "--episodes", 5, "--json").stdout
    )
    assert printed["policies"]["llf"]["total_cost"] == pytest.approx(result.total("llf", "total_cost"))
    with pytest.raises(EvshareError, match="fixes stations, sharing"):
        compare(WORKPLACE, "llf", sharing="off")


def test_benchmark_takes_an_id_and_scores_in_money(monkeypatch):
    name = "evshare/Paper-v0"
    monkeypatch.setitem(tasks.TASKS, name, tasks.TASKS[name]._replace(scenario=short_days()))
    table = benchmark([lambda observation: np.zeros(6, np.float32), "ceilings"], [name]).loc[name]
    assert table.loc[AGENT, "captured"] == pytest.approx(table.loc["ceilings", "captured"])
    assert 0 < table.loc[AGENT, "captured"] < 1 and not table["sees_future"].any()


@pytest.mark.slow
def test_the_shipped_agent_beats_the_untrained_one_on_weeks_of_another_seed():
    scenario = synthetic_scenario("workplace", seed=5, weeks=40)
    result = compare(scenario, ["ppo-workplace", "ceilings"], range(4, 40, 4))
    scores = result.scores("ppo-workplace")
    assert scores["adjusted_cost"] < result.scores("ceilings")["adjusted_cost"]
    assert scores["delivered_kwh"] > 0.995 * scores["requested_kwh"] and result.keeps_constraints(
        "ppo-workplace"
    )
