import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import load_env_creator
from gymnasium.utils.env_checker import check_env

from evshare import EvshareError, compare
from evshare.controls import tasks
from evshare.data import synthetic_scenario
from evshare.envs.vector import EVShareVectorEnv
from evshare.evaluate.benchmark import AGENT, benchmark
from tests.helpers import short_days

# The return of episode 5 with every entry at 0.25. A change to one needs a new version of the task.
RETURNS = {
    "evshare/Paper-v0": -33.005,
    "evshare/Workplace-v0": -30.211,
    "evshare/BusDepot-v0": -22.108,
    "evshare/Apartments-v0": -19.421,
    "evshare/BusinessPark-v0": -27.737,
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
    with pytest.raises(EvshareError, match="takes split, starts, render_mode, and not sharing"):
        gym.make("evshare/Workplace-v0", sharing="off")
    with pytest.raises(EvshareError, match="fixes stations"):
        benchmark(["greedy"], ["evshare/Workplace-v0"], stations=5)
    with pytest.raises(EvshareError, match="evshare/Workplace-v0"):
        benchmark(["greedy"], ["evshare/Workplace-v1"])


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
