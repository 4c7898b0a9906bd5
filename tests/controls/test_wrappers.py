"""A control is the same on every interface."""

import copy
import pickle
from dataclasses import replace
from unittest.mock import Mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import Autoreset, RescaleAction, TimeLimit, TransformReward

from evshare import EvshareError, compare
from evshare.controls.base import Control
from evshare.controls.wrappers import ControlWrapper
from evshare.data import synthetic_scenario
from evshare.envs import EVShareEnv
from evshare.envs.watching import Watcher
from evshare.errors import EvshareWarning
from evshare.policies import BidWrapper, CeilingWrapper, MultiAgent
from tests.helpers import ENV_ID, parallel_env, skip_without_extra_of

# An episode of 76 slots ends in the middle of a hold.
OPTIONS = {"scenario": synthetic_scenario("workplace", weeks=2), "episode_days": 76 / 144, "starts": "random"}
ACTIONS = np.random.default_rng(0).uniform(-1, 1, (30, 3, 9)).astype(np.float32)


def single(**options):
    return CeilingWrapper(gym.make(ENV_ID, **OPTIONS | options), reward_scale=0.5)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_batch_gives_what_single_environments_give(mode):
    ours = CeilingWrapper(
        gym.make_vec(ENV_ID, 3, autoreset_mode=mode, forecast_hours=2, **OPTIONS), reward_scale=0.5
    )
    theirs = SyncVectorEnv([lambda: single(forecast_hours=2)] * 3, autoreset_mode=mode)
    np.testing.assert_array_equal(ours.reset(seed=3)[0], theirs.reset(seed=3)[0])
    for k, actions in enumerate(ACTIONS):
        if k == 4:  # from here on, they end at different times
            for envs in (ours, theirs):
                envs.reset(options={"reset_mask": np.array([True, False, False])})
        (*mine, my_infos), (*others, their_infos) = ours.step(actions), theirs.step(actions)
        for got, wanted in zip(mine, others, strict=True):
            np.testing.assert_allclose(got, wanted, atol=1e-9)
        for key in ("grid_kw", "stored_kwh", "station_costs", "unmet_kwh"):
            np.testing.assert_allclose(my_infos[key], their_infos[key], atol=1e-9)


@pytest.mark.parametrize("wrapper", [CeilingWrapper, BidWrapper])
def test_both_vec_envs_of_stable_baselines_agree(wrapper):
    skip_without_extra_of("evshare.train")
    from stable_baselines3.common.vec_env import DummyVecEnv

    from evshare.train import EVShareVecEnv

    ours = wrapper(EVShareVecEnv(3, **OPTIONS))
    theirs = wrapper(DummyVecEnv([lambda: EVShareEnv(**OPTIONS)] * 3))
    ours.seed(5), theirs.seed(5)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (80, 3, *ours.action_space.shape)):
        (*mine, my_infos), (*others, their_infos) = ours.step(actions), theirs.step(actions)
        for got, wanted in zip(mine, others, strict=True):
            np.testing.assert_allclose(got, wanted, rtol=1e-6)
        np.testing.assert_equal(*(infos[0].get("terminal_observation") for infos in (my_infos, their_infos)))


def test_each_station_as_an_agent_has_its_part():
    stations, whole = CeilingWrapper(parallel_env(**OPTIONS), reward_scale=0.5), single()
    from pettingzoo.test import parallel_api_test

    parallel_api_test(stations, 20)
    stations.reset(seed=1), whole.reset(seed=1)
    for action in ACTIONS[:13, 0]:
        own = dict(zip(stations.agents, action.reshape(3, 3).T, strict=True))
        (seen, rewards, *_), (observation, reward, *_) = stations.step(own), whole.step(action)
        assert sum(rewards.values()) == pytest.approx(reward)
        entries = [whole.observation_names.index(name) for name in stations.observation_names["CS2"]]
        np.testing.assert_array_equal(seen["CS2"], observation[entries])
    assert not stations.agents and stations.action_names["CS2"] == [
        "CS2/ceiling",
        "CS2/charging",
        "CS2/battery",
    ]


def test_a_step_reports_its_slots_together_and_scores_are_in_money():
    scenario, zeros = replace(OPTIONS["scenario"], episode_days=1), np.zeros(9, np.float32)
    policies = {
        "one": lambda observation: zeros,
        "team": MultiAgent(lambda observation: zeros[:3]),
        "own": "ceilings",
    }
    result = compare(scenario, policies, [8], wrappers={"one": CeilingWrapper, "team": CeilingWrapper})
    played, env = (
        result.trajectory("own"),
        CeilingWrapper(EVShareEnv(scenario, split="all"), reward_scale=0.5),
    )
    assert len(set(result.summary["total_cost"])) == 1
    env.reset(options={"episode": 8})
    for hour in range(24):
        _, reward, _, _, info = env.step(zeros)
        slots = slice(6 * hour, 6 * hour + 6)
        assert reward == pytest.approx(-0.5 * played.station_costs[slots].sum())
        np.testing.assert_allclose(info["station_costs"], played.station_costs[slots].sum(axis=0), atol=1e-9)
        np.testing.assert_allclose(info["vehicle_kw"], played.vehicle_kw[slots].mean(axis=0), atol=1e-9)
        np.testing.assert_array_equal(info["stored_kwh"], played.stored_kwh[slots][-1])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_as_its_original(clone):
    env = single()
    env.reset(seed=0), env.step(ACTIONS[0, 0])
    twin = clone(env)
    np.testing.assert_equal(env.step(ACTIONS[1, 0]), twin.step(ACTIONS[1, 0]))


@pytest.mark.parametrize("scenario", ["workplace", "paper"])
def test_a_hold_in_one_call_equals_one_slot_by_slot(scenario, monkeypatch):
    options = OPTIONS | {"scenario": synthetic_scenario(scenario, weeks=2), "forecast_hours": 2}
    quick, by_simulator = single(**options), single(**options)
    by_wrapper = CeilingWrapper(gym.Wrapper(gym.make(ENV_ID, **options)), reward_scale=0.5)
    by_simulator.plant.compiled_hold = None
    monkeypatch.setattr(quick.env, "step", stepped := Mock(wraps=quick.env.step))
    played = []
    for env in (quick, by_simulator, by_wrapper):
        env.reset(seed=0)
        actions = ACTIONS[:13, 0, : env.action_space.shape[0]]
        played.append([(env.step(action), env.unwrapped.record) for action in actions])
        with pytest.raises(ResetNeeded):
            env.step(actions[0])
    np.testing.assert_equal(played[0], played[1])
    np.testing.assert_equal(played[0], played[2])
    assert stepped.call_count == 76 % 6 + 1  # the last hold, and the step that was refused


def test_wrappers_watchers_and_subclasses_beneath_get_every_slot():
    slots = []

    class Listener(Watcher):
        def on_step(self, env, record):
            slots.append(env.slot)

    class Counting(EVShareEnv):
        def step(self, action):
            slots.append(self.slot + 1)
            return super().step(action)

    def first_step(env):
        slots.clear(), env.reset(seed=0)
        return env.step(ACTIONS[0, 0])

    with Listener():
        first_step(single())
        assert slots == [1, 2, 3, 4, 5, 6]
    first_step(CeilingWrapper(Counting(**OPTIONS)))
    assert slots == [1, 2, 3, 4, 5, 6]
    _, reward, _, truncated, _ = first_step(
        CeilingWrapper(TimeLimit(TransformReward(EVShareEnv(**OPTIONS), lambda _: 1.0), 4), reward_scale=0.5)
    )
    assert (reward, truncated) == (2.0, True)


def test_an_autoreset_beneath_begins_the_next_episode():
    inner, outer = (
        CeilingWrapper(Autoreset(EVShareEnv(**OPTIONS))),
        Autoreset(CeilingWrapper(EVShareEnv(**OPTIONS))),
    )
    inner.reset(seed=0), outer.reset(seed=0)
    for action in ACTIONS[:, 0]:
        np.testing.assert_equal(inner.step(action), outer.step(action))


@pytest.mark.parametrize("wrap", [BidWrapper, lambda envs: CeilingWrapper(envs, 30, reward_scale=0.5)])
def test_the_spec_of_a_wrapped_batch_makes_it_again(wrap):
    first = wrap(gym.make_vec(ENV_ID, 2, **OPTIONS))
    again, actions = gym.make_vec(first.spec), np.full(first.action_space.shape, 0.3)
    first.reset(seed=0), again.reset(seed=0)
    np.testing.assert_equal(first.step(actions), again.step(actions))


def test_a_dummy_vec_env_keeps_its_seeds_and_options():
    make_vec_env = pytest.importorskip("stable_baselines3.common.env_util").make_vec_env

    def episodes(wrap, options=None):
        envs = make_vec_env(ENV_ID, 4, seed=0)
        envs.set_options(options)
        (envs := wrap(envs)).reset()
        return [info["episode_index"] for info in envs.reset_infos]

    assert episodes(CeilingWrapper) == episodes(lambda envs: envs)
    assert episodes(CeilingWrapper, {"episode": 5}) == [5] * 4


def test_a_subclass_takes_arguments_of_its_own_and_is_never_passed_over():
    class Shaped(CeilingWrapper):
        def __init__(self, env, bonus):
            super().__init__(env, reward_scale=0.5)
            self.bonus = bonus

        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward + self.bonus, *rest

    shaped, plain = Shaped(EVShareEnv(**OPTIONS), bonus=7), single()
    shaped.reset(seed=0), plain.reset(seed=0)
    assert shaped.step(ACTIONS[0, 0])[1] == plain.step(ACTIONS[0, 0])[1] + 7
    with pytest.raises(EvshareError, match="would not run the methods of Shaped"):
        Shaped(gym.make_vec(ENV_ID, 2), bonus=7)


STORED = [10, 16, 22]  # entries of the plain observation


class BatteryControl(Control):
    """Sees each battery's charge, and sets its power for three slots."""

    name, entries, hold_slots = "batteries", ("battery",), 3
    observation_names, observation_owners = ("a", "b", "c"), np.arange(3)

    def observation_space(self):
        return gym.spaces.Box(0, 1, (3,))

    def observe(self, observations=None):
        return (self.simulator.observe() if observations is None else observations)[:, STORED]

    def order(self, chosen):
        self.chosen = chosen

    def write_actions(self, actions):
        actions[:, :3] = self.chosen


class BatteryWrapper(ControlWrapper):
    kind = BatteryControl


def test_four_methods_make_a_new_control_on_every_interface():
    plain, action = EVShareEnv(), np.array([1, -0.5, 0.25], np.float32)
    plain.reset(seed=0)
    steps = [plain.step(np.pad(action, (0, 6))) for _ in range(3)]
    expected = pytest.approx([*steps[-1][0][STORED], sum(step[1] for step in steps)])

    for env, given in ((EVShareEnv(), action), (gym.make_vec(ENV_ID, 1), action[None])):
        (env := BatteryWrapper(env)).reset(seed=0)
        assert np.append(*env.step(given)[:2]) == expected
    (env := BatteryWrapper(parallel_env())).reset(seed=0)
    seen, rewards, *_ = env.step(dict(zip(env.agents, action[:, None], strict=True)))
    assert np.append([*seen.values()], sum(rewards.values())) == expected


def test_a_batch_whose_episode_ends_within_a_hold_shows_its_last_observation():
    envs = BatteryWrapper(gym.make_vec(ENV_ID, 200, episode_days=1 / 144))
    plain = gym.make_vec(ENV_ID, 200, episode_days=1 / 144)
    envs.reset(seed=0), plain.reset(seed=0)
    seen = envs.step(np.ones((200, 3)))[0]
    np.testing.assert_array_equal(seen, plain.step(np.pad(np.ones((200, 3)), ((0, 0), (0, 6))))[0][:, STORED])


def test_a_reward_is_scaled_in_a_batch_without_a_hold():
    envs = CeilingWrapper(gym.make_vec(ENV_ID, 2), hold_minutes=10, reward_scale=0.5)
    envs.plant.compiled_hold = None
    envs.reset(seed=0)
    _, rewards, _, _, infos = envs.step(np.ones((2, 6)))
    assert rewards.all() and rewards == pytest.approx(-0.5 * infos["station_costs"].sum(axis=(1, 2)))


def test_slips_are_named():
    env, batch = single(), CeilingWrapper(gym.make_vec(ENV_ID, 2))
    with pytest.raises(ResetNeeded):
        env.step(ACTIONS[0, 0])
    env.reset()
    for action in (np.zeros(8), np.full(9, np.nan), "all"):
        with pytest.raises(EvshareError, match=r"finite, with shape \(9,\)"):
            env.step(action)
    for wrap, inner, fix in (
        (CeilingWrapper, env, "Put that one outside"),
        (
            CeilingWrapper,
            RescaleAction(gym.make(ENV_ID), np.float32(0), np.float32(1)),
            "Put that one outside",
        ),
        (CeilingWrapper, batch, "already"),
        (BidWrapper, batch, "other wrappers outside"),
        (CeilingWrapper, SyncVectorEnv([EVShareEnv]), "wrap each"),
        (lambda env: CeilingWrapper(env, hold_minutes=0), EVShareEnv(), "hold_minutes must be above 0"),
    ):
        with pytest.raises(EvshareError, match=fix):
            wrap(inner)
    with pytest.warns(EvshareWarning, match="holds for 40"):
        CeilingWrapper(EVShareEnv(), hold_minutes=42)
