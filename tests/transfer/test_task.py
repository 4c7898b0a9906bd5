"""`AnySite-v0` and its agents."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import load_env_creator
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env

from evshare import EvshareError, compare, make_policy
from evshare.controls import AnySiteWrapper
from evshare.controls.any_site import drawn, features
from evshare.data import random_site
from evshare.envs import EVShareEnv

ID = "evshare/AnySite-v0"


def week(env, act, site):
    observation, _ = env.reset(options={"site": site})
    steps = [env.step(act(observation))]
    while not steps[-1][3]:
        steps.append(env.step(act(steps[-1][0])))
    return steps


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_it_passes_the_checkers_and_is_as_its_docstring_says():
    env = gym.make(ID, split="validation")
    check_env(env, skip_render_check=True)
    assert f"{features.COUNT} features" in load_env_creator(env.spec.entry_point).__doc__
    assert all(f"{name}" in AnySiteWrapper.__doc__ for name in AnySiteWrapper.kind.entries)
    assert len(env.get_wrapper_attr("observation_names")) == env.observation_space.shape[0]
    assert gym.make(type(env.spec).from_json(env.spec.to_json())).action_space == env.action_space
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(env)


@pytest.mark.parametrize("split", ["train", "validation", "test", [4, 9]])
def test_each_episode_has_a_new_site_of_the_split(split):
    env = gym.make(ID, split=split)
    seeds = [env.reset(seed=3)[1]["site"], *(env.reset()[1]["site"] for _ in range(5))]
    assert len(set(seeds)) > 1 and all(
        int(seed) in (drawn.SEEDS[split] if isinstance(split, str) else split) for seed in seeds
    )
    assert env.unwrapped.scenario.fingerprint == random_site(seeds[-1]).fingerprint


# The return with every entry at 0.25. A change to one needs a new version of the task.
@pytest.mark.parametrize(("site", "expected"), [(3, -44.516), (21, -192.733), (43, -159.183)])
def test_it_keeps_its_numbers(site, expected):
    steps = week(gym.make(ID), lambda _: np.full(36, 0.25), site)
    assert sum(step[1] for step in steps) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("site", [3, 10, 21, 24, 36, 53])
def test_it_is_the_wrapper_around_the_sites_fourth_week(site):
    env, rng = gym.make(ID), np.random.default_rng(site)
    observation, _ = env.reset(options={"site": site})
    plain = AnySiteWrapper(EVShareEnv(random_site(site)), env.unwrapped.reward_scale)
    np.testing.assert_array_equal(observation, plain.reset(options={"episode": 3})[0])
    for action in rng.uniform(-1, 1, (plain.unwrapped.system.episode_slots, 36)):
        own, other = env.step(action), plain.step(action)
        np.testing.assert_array_equal(own[0], other[0])
        assert own[1:4] == pytest.approx(other[1:4], abs=1e-9)
        assert own[4]["unmet_kwh"] == pytest.approx(np.sum(other[4].get("unmet_kwh", 0)))
        assert own[4]["cost"] == other[4]["cost"]
    assert own[3]


@pytest.mark.parametrize("name", ["generalist", "any-site"])
def test_the_return_is_minus_the_adjusted_cost_that_compare_gives(name):
    env, site = gym.make(ID), random_site(5)
    policy = make_policy(name, env)
    steps = week(env, lambda observation: policy.predict(observation)[0], 5)
    cost = compare(site, [name], 3).total(name, "adjusted_cost")
    assert sum(step[4]["adjusted_cost"] for step in steps) == pytest.approx(cost, rel=1e-9)
    assert sum(step[1] for step in steps) == pytest.approx(-cost * env.unwrapped.reward_scale, rel=1e-9)


def test_the_reward_scale_is_a_tenth_over_the_cost_of_a_past_slots_load():
    from tests.transfer.test_control import MONDAY, NIGHT, Scenario, Station, Vehicles, daily

    station = Station("A", 3, vehicles=Vehicles(daily(8, 16, 24), 10))
    scenario = Scenario([station, Station("B", 1)], NIGHT, slot_minutes=30, slots=28 * 48, start=MONDAY)
    assert drawn.reward_scale_of(scenario) == pytest.approx(0.1 / (2.5 * (0.3 * 21 + 0.1 * 3) / 24))


@pytest.mark.parametrize(("mode", "threads"), [("NextStep", 1), ("SameStep", 3)])
def test_the_native_batch_gives_what_a_sync_vector_does(mode, threads):
    split = [seed for seed in range(150) if random_site(seed).slot_minutes >= 30][:12]
    native = gym.make_vec(ID, 4, split=split, autoreset_mode=mode, threads=threads)
    each = gym.make_vec(ID, 4, "sync", {"autoreset_mode": mode}, split=split)
    np.testing.assert_array_equal(native.reset(seed=2)[0], each.reset(seed=2)[0])
    ends = 0
    for action in np.random.default_rng(0).uniform(-1, 1, (400, 4, 36)):
        own, other = native.step(action), each.step(action)
        for first, second in zip(own[:4], other[:4], strict=True):
            np.testing.assert_array_equal(first, second)
        for key in ("site", "adjusted_cost", "unmet_kwh"):
            np.testing.assert_array_equal(own[4][key], other[4][key])
        if "final_obs" in other[4]:
            np.testing.assert_array_equal(own[4]["final_info"]["site"], other[4]["final_info"]["site"])
        ends += own[3].sum()
    assert ends >= 4 and [each.name for each in native.scenarios] == [
        f"random-site-{k}" for k in own[4]["site"]
    ]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_by_itself(duplicate):
    env, action = gym.make(ID).unwrapped, np.full(36, -0.2)
    env.reset(options={"site": 4})
    for _ in range(50):
        env.step(action)
    twin = duplicate(env)
    own, others = ([each.step(action)[:2] for _ in range(50)] for each in (env, twin))
    np.testing.assert_equal(own, others)


def test_it_renders_the_site_in_play():
    envs = gym.make_vec(ID, 2, render_mode="ansi")
    envs.reset(options={"site": [1, 2]})
    envs.step(np.zeros((2, 36)))
    assert all("station 1" in text for text in envs.render())


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: gym.make(ID, scenario="paper"), "put AnySiteWrapper around"),
        (lambda: gym.make(ID, threads=2), "and not threads"),
        (lambda: gym.make(ID, split="all"), "Choose from: train, validation, test"),
        (lambda: gym.make(ID, split=[]), "list of sites' seeds"),
        (lambda: gym.make_vec(ID, 2, max_episode_steps=5), "whole weeks"),
        (lambda: gym.make_vec(ID, 5000), "past the limit of 4,096"),
        (lambda: gym.make(ID).reset(options={"site": -1}), "site must be at least 0"),
        (lambda: compare(ID, "generalist"), "random_site"),
        (lambda: make_policy("generalist", gym.make(ID)).predict(np.zeros(7)), "entries, not"),
    ],
)
def test_a_wrong_use_names_its_fix(attempt, message):
    with pytest.raises(EvshareError, match=message):
        attempt()


def test_a_bad_action_steps_nothing_and_an_ended_episode_needs_a_reset():
    env = gym.make(ID).unwrapped
    with pytest.raises(ResetNeeded):
        env.step(np.zeros(36))
    env.reset(options={"site": 1})
    with pytest.raises(EvshareError, match="finite"):
        env.step(np.full(36, np.nan))
    steps = 1
    while not env.step(np.zeros(36))[3]:
        steps += 1
    assert steps == env.scenario.episode_slots
    with pytest.raises(ResetNeeded):
        env.step(np.zeros(36))


@pytest.mark.parametrize("name", ["motorway-hub", "apartments", "business-park"])
def test_generalist_captures_most_of_the_saving_at_a_kind_of_site_that_it_never_saw(name):
    result = compare(name, ["generalist", "any-site", "uncontrolled", "offline"], 9)
    captured = result.summary["captured"]
    assert captured["generalist"] > max(0.8, captured["any-site"])
    assert result.total("generalist", "delivered_kwh") >= 0.995 * result.total("offline", "delivered_kwh")
