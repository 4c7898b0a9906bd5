"""Threads change no bit of any result."""

import multiprocessing
import pickle
import sys

import gymnasium as gym
import numpy as np
import pytest

from evshare import EvshareError, compare, make_policy, threads
from evshare.controls import AnySiteWrapper, BidWrapper, CeilingWrapper
from evshare.envs import EVShareEnv
from evshare.errors import EvshareWarning
from evshare.evaluate import rollout
from evshare.planning import warm_pdhg
from tests.helpers import ENV_ID, random_lifelike_scenario, short_days


def played(envs, steps=30):
    rng, found = np.random.default_rng(0), [envs.reset(seed=0)]
    return found + [
        envs.step(rng.uniform(-1, 1, envs.action_space.shape).astype(np.float32)) for _ in range(steps)
    ]


def test_a_range_is_shared_out_whole():
    assert threads.bounds(7, 3) == [(0, 2), (2, 4), (4, 7)] and threads.bounds(2, 5) == [(0, 1), (1, 2)]
    assert threads.mapped(str, range(5), 3) == list("01234")


def test_an_error_in_any_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.together(divmod, [(1, 1), (1, 0)])


@pytest.mark.parametrize("name", ["Workplace-v0", "Paper-v1", "Auction-v0", "Feeder-v0"])
def test_a_tasks_batch_is_the_same_on_any_threads(name):
    batches = [gym.make_vec(f"evshare/{name}", 70, threads=count) for count in (1, 3)]
    np.testing.assert_equal(*(played(each, 12) for each in batches))
    # Threads that shared their orders would show it only where they happen to overlap.
    assert np.array_equal(*(each.plant._ordering.orders for each in batches))


@pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
@pytest.mark.parametrize("seed", range(12))
def test_any_batch_is_the_same_on_any_threads_through_its_resets(seed):
    wrap = [lambda envs: envs, CeilingWrapper, AnySiteWrapper][seed % 3]
    options = {"scenario": random_lifelike_scenario(seed, 48, episode_days=0.2), "split": "all"}
    options |= {"sharing": ["links", "auto"][seed % 4 == 3], "charging": ["station", "chargers"][seed % 2]}
    one, more = (played(wrap(gym.make_vec(ENV_ID, 9, threads=count, **options))) for count in (1, 2 + seed))
    np.testing.assert_equal(one, more)


def test_the_threads_are_used_by_the_step_and_by_a_control(monkeypatch):
    counts = []
    for module in ("envs.simulator", "controls.ceilings.control"):
        monkeypatch.setattr(
            f"evshare.{module}.together",
            lambda *given: counts.append(len(given[1])) or threads.together(*given),
        )
    for wrap in (CeilingWrapper, BidWrapper):
        played(wrap(gym.make_vec(ENV_ID, 5, scenario=short_days("workplace"), threads=3)), 1)
    assert counts == [3, 3]


def test_a_bad_action_in_the_last_part_steps_none():
    envs = gym.make_vec(ENV_ID, 4, scenario=short_days("workplace"), threads=2)
    envs.reset(seed=0)
    actions = np.zeros(envs.action_space.shape, np.float32)
    actions[3, 0] = np.nan
    with pytest.raises(EvshareError, match="environment 3"):
        envs.step(actions)
    assert not envs.simulator.slots().any()


def _goes_on(envs, answers):
    answers.put(played(envs, 3)[-1][1])


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_and_a_copy_of_a_batch_that_has_used_its_threads_go_on():
    envs = CeilingWrapper(gym.make_vec(ENV_ID, 6, scenario=short_days("workplace"), threads=2))
    rewards, context = played(envs, 3)[-1][1], multiprocessing.get_context("fork")
    child = context.Process(target=_goes_on, args=(envs, answers := context.Queue()), daemon=True)
    child.start()
    np.testing.assert_array_equal(answers.get(timeout=120), rewards)
    np.testing.assert_array_equal(played(pickle.loads(pickle.dumps(envs)), 3)[-1][1], rewards)


def test_adaptive_is_the_same_on_any_threads(monkeypatch):
    monkeypatch.setattr(warm_pdhg, "LEAST_TERMS", 100)
    calls, run = [], warm_pdhg.run_in_threads
    monkeypatch.setattr(warm_pdhg, "run_in_threads", lambda *given: calls.append(given[-1]) or run(*given))
    env = EVShareEnv(short_days("workplace", episode_days=0.5))
    one, three = (rollout(env, make_policy("adaptive", env, threads=count), 16) for count in (1, 3))
    np.testing.assert_equal(one._asdict(), three._asdict())
    assert max(calls) == 3


def test_adaptive_has_threads_in_worker_processes_too():
    scenario = short_days("workplace", stations=30, episode_days=0.125)
    costs = compare(scenario, ["adaptive", "adaptive:threads=2"], 67, jobs=2).episode_costs
    assert costs["adaptive"].tolist() == costs["adaptive:threads=2"].tolist()


def test_adaptive_says_where_it_has_no_use_for_threads():
    with pytest.warns(EvshareWarning, match="uses one thread"):
        make_policy("adaptive", EVShareEnv(short_days()), threads=2)


@pytest.mark.parametrize("count", [0, 1.5, "2", 1000])
def test_threads_are_a_small_whole_number(count):
    with pytest.raises(EvshareError, match="threads"):
        gym.make_vec("evshare/Workplace-v1", 2, threads=count)
    with pytest.raises(EvshareError, match="threads"):
        make_policy("adaptive", EVShareEnv(short_days("workplace")), threads=count)
