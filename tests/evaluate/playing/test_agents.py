"""Other people's agents and wrappers are scored by what the environment did."""

import copy
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.spaces import Box, MultiDiscrete

from evshare import EvshareError, compare, make_policy
from evshare.catalog import Spec
from evshare.envs import EVShareEnv
from evshare.errors import EvshareWarning, note
from evshare.evaluate import rollout
from evshare.evaluate.api import PolicyFailedWarning, play
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.playing.notes import collected_notes
from evshare.evaluate.request import with_wrappers
from evshare.policies import BidWrapper
from tests.helpers import short_days

SCENARIO = short_days("volatile", episode_days=0.25)


def score(policy, wrap=None, **arguments):
    return compare(SCENARIO, {"p": policy}, [2], wrappers=wrap and {"p": wrap}, **arguments)


def cost(policy, wrap=None):
    return score(policy, wrap).scores("p")["total_cost"]


def cost_by_hand(env, act):
    observation, total, truncated = env.reset(options={"episode": 2})[0], 0.0, False
    while not truncated:
        observation, reward, _, truncated, _ = env.step(act(observation))
        total -= reward
    return pytest.approx(total, abs=1e-4)


class Fixed:
    def __init__(self, action, **spaces):
        vars(self).update(spaces, action=np.array(action))

    def predict(self, state):
        return self.action, None


def in_levels(env):
    return wrappers.TransformAction(env, lambda indices: indices - 1.0, MultiDiscrete([3] * 9))


class Boastful(gym.Wrapper):
    def step(self, action):
        observation, _, terminated, truncated, info = self.env.step(action)
        info["station_costs"][:] = 0
        return observation, 1.0, terminated, truncated, {}


class Repeating(gym.Wrapper):
    def step(self, action):
        return [self.env.step(action) for _ in range(3)][-1]


class Forgetful(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(options={"episode": 0})


def test_state_is_carried_and_starts_afresh_with_each_episode():
    calls = []

    class Recurrent:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            calls.append((state, episode_start.tolist(), deterministic))
            return np.zeros(9), (state or 0) + 1

    compare(SCENARIO, [Recurrent()], [1, 2])
    assert calls == [(slot or None, [slot == 0], True) for slot in range(36)] * 2


@pytest.mark.parametrize(
    "spaces",
    [
        {"action_space": MultiDiscrete([3] * 9)},
        {"action_space": Box(0, 1, (9,))},
        {"observation_space": Box(-np.inf, np.inf, (25,))},
    ],
)
def test_a_policy_with_other_spaces_is_refused(spaces):
    with pytest.raises(EvshareError, match=f"{next(iter(spaces)).replace('_', ' ')}.*wrappers="):
        score(Fixed([1] * 9, **spaces))


@pytest.mark.slow
def test_wrappers_hold_in_other_processes_and_for_bills():
    indices = Fixed([2, 0, 1, 1, 1, 1, 2, 1, 0], action_space=MultiDiscrete([3] * 9))
    policies = {"indices": indices, "plain": Fixed(indices.action - 1.0)}
    result = compare(SCENARIO, policies, [2], wrappers={"indices": in_levels}, jobs=2)
    assert result.scores("indices")["total_cost"] == cost_by_hand(
        EVShareEnv(SCENARIO), lambda _: indices.action - 1.0
    )
    assert "indices: Played behind TransformAction." in result.notes
    bills = compare(SCENARIO, policies, [2], wrappers={"indices": in_levels}, bills="shapley").bills
    np.testing.assert_allclose(bills.loc["indices"], bills.loc["plain"])


@pytest.mark.parametrize(
    "wrap", [Boastful, Repeating, wrappers.NormalizeReward, lambda env: wrappers.TimeLimit(env, 5)]
)
def test_scores_are_those_of_the_environment_inside(wrap):
    policy = Fixed([0.3] * 9)
    assert cost(policy, wrap) == cost_by_hand(EVShareEnv(SCENARIO), lambda _: policy.action)


def test_a_bidding_agent_is_scored_behind_its_wrapper():
    policy = Fixed([0.2] * 6)
    assert cost(policy, BidWrapper) == cost_by_hand(BidWrapper(EVShareEnv(SCENARIO)), lambda _: policy.action)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (BidWrapper, "must be a dict"),
        ({"idel": BidWrapper}, "Did you mean 'idle'"),
        ({"idle": 3}, "must be a function"),
        ({"idle": lambda env: None}, "must return the environment"),
        ({"idle": lambda env: EVShareEnv(SCENARIO)}, "must return the environment"),
        ({"idle": Forgetful}, "did not begin episode 2"),
        ({"idle": lambda env: wrappers.Autoreset(wrappers.TimeLimit(env, 5))}, "reset after 5 of"),
    ],
)
def test_wrappers_that_cannot_be_scored_are_explained(given, message):
    with pytest.raises(EvshareError, match=message):
        compare(SCENARIO, "idle", [2], wrappers=given)


def test_a_run_with_a_wrapper_is_never_mixed_up_with_a_saved_one(tmp_path):
    def saved(factor):
        def wrap(env):
            return wrappers.TransformAction(env, lambda action: action * factor, None)

        labelled = with_wrappers({"p": Spec.parse("random")}, None if factor is None else {"p": wrap})
        result = play(SCENARIO, labelled, [2], [5], "links", Runner(folder=tmp_path))
        assert bool(result.specs) == (factor is None)  # no command reruns a wrapper
        return result.scores("p")["total_cost"]

    plain = saved(None)
    assert saved(0) == cost("idle") != plain == saved(1) == saved(None)


RECODINGS = [
    wrappers.NormalizeObservation,
    lambda env: wrappers.FrameStackObservation(env, 1),
    lambda env: wrappers.RescaleObservation(env, np.float32(0), np.float32(1)),
    lambda env: wrappers.NormalizeObservation(wrappers.RescaleAction(env, np.float32(0), np.float32(5))),
]


@pytest.mark.parametrize("wrap", RECODINGS)
def test_our_policies_cost_the_same_behind_another_coding(wrap):
    env = wrap(EVShareEnv(SCENARIO))
    with pytest.warns(EvshareWarning, match="own observation"):
        policy = make_policy("adaptive", env)
    right = cost_by_hand(env, lambda observation: policy.predict(observation)[0])
    assert cost("adaptive") == right
    assert cost("adaptive", wrap) == right
    assert cost(policy) == right
    assert cost(make_policy("adaptive", EVShareEnv(SCENARIO)), wrap) == right
    assert cost(lambda env: copy.deepcopy(make_policy("adaptive", env)), wrap) == right
    assert cost("adaptive") == cost_by_hand(env, lambda observation: policy.predict(observation)[0])


def test_our_policies_bear_a_disturbance_and_say_so():
    result = score("adaptive", lambda env: wrappers.TransformObservation(env, lambda seen: seen * 0.9, None))
    assert result.scores("p")["total_cost"] != cost("adaptive")
    assert any("true readings" in text for text in result.notes)


def test_codings_that_cannot_be_undone_are_refused():
    for env in (in_levels(EVShareEnv(SCENARIO)), BidWrapper(EVShareEnv(SCENARIO, sharing="auto"))):
        with pytest.raises(EvshareError, match="another meaning"):
            make_policy("greedy", env)
    with pytest.raises(EvshareError, match="NormalizeObservation changes"):
        BidWrapper(wrappers.NormalizeObservation(EVShareEnv(SCENARIO)))


def test_a_policy_made_for_another_sharing_is_refused():
    with pytest.raises(EvshareError, match="sharing='off'"):
        score(make_policy("idle", EVShareEnv(SCENARIO, sharing="off")))


class Planner(Fixed):
    """Plays a copy of its environment before it acts."""

    def __init__(self, env, episode):
        super().__init__([0.0] * 9)
        self.env, self.episode = env, episode

    def reset(self):
        rollout(copy.deepcopy(self.env), Fixed([1.0] * 9), self.episode)


@pytest.mark.parametrize(
    ("factory", "sees_future"),
    [
        (lambda env: make_policy("offline", copy.deepcopy(env)), True),
        (lambda env: make_policy("mpc", pickle.loads(pickle.dumps(env))), True),
        (lambda env: copy.deepcopy(make_policy("offline", env)), True),
        (lambda env: Planner(env, 2), True),
        (lambda env: Planner(env, 1), False),
        (lambda env: copy.deepcopy(make_policy("adaptive", env)), False),
    ],
)
def test_a_copy_is_marked_if_it_sees_the_future(factory, sees_future):
    assert score(factory).scores("p")["sees_future"] is sees_future


def test_what_a_copy_plays_is_not_scored():
    assert cost(lambda env: Planner(env, 2)) == cost("idle")


def assuming(env):
    note("Prices are taken as given.")
    note("Prices are taken as given.")
    if not env.system.network.limit_kwh.any():
        note("Nobody can trade.")
    warnings.warn("somebody else's warning", RuntimeWarning, stacklevel=1)
    return make_policy("idle", env)


def failing(env):
    note("This belongs to no result.")
    raise RuntimeError


def test_notes_reach_the_result_once_and_outlast_a_resume(tmp_path):
    with pytest.warns((RuntimeWarning, PolicyFailedWarning)) as caught:
        result = compare(SCENARIO, {"a": assuming, "b": failing}, [1, 2], bills="nash")
    assert {warning.category for warning in caught} == {RuntimeWarning, PolicyFailedWarning}
    assert result.notes[:-1] == [  # the last says which groups were checked
        *SCENARIO.notes,
        "a: Prices are taken as given.",
        "a, with links closed: Nobody can trade.",
    ]
    labelled, runner = {"a": Spec.parse(f"{__name__}:assuming")}, Runner(folder=tmp_path)
    with pytest.warns(RuntimeWarning):
        play(SCENARIO, labelled, [1], [0], "links", runner)
    resumed = play(SCENARIO, labelled, [1], [0], "links", runner)
    assert resumed.runs[0].played is None and "a: Prices are taken as given." in resumed.notes


def test_runs_in_threads_keep_their_notes_apart():
    together, before = threading.Barrier(2), warnings.showwarning

    def run(text):
        with collected_notes() as notes:
            together.wait(60)
            note(text)
        return notes

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, "ab")) == [["a"], ["b"]]
    assert warnings.showwarning is before
