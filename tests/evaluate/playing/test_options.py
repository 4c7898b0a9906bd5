"""Agents that were trained with the environment's options, plain functions, and policies that raise."""

import json
import traceback
from functools import partial

import numpy as np
import pytest

from evshare import EvshareError, compare, make_policy
from evshare.baselines.offline import OfflinePolicy
from evshare.data.file_format.snapshot import write_snapshot
from evshare.envs import EVShareEnv
from evshare.evaluate import load_results, rollout
from evshare.evaluate.api import PolicyFailedWarning
from evshare.evaluate.benchmark import AGENT, benchmark
from evshare.policies import BidWrapper
from tests.helpers import short_days

SCENARIO = short_days()


def by_hand(env, act, episode=3):
    (observation, _), cost, ended = env.reset(options={"episode": episode}), 0.0, False
    while not ended:
        observation, reward, _, ended, _ = env.step(act(observation))
        cost -= reward
    return cost


class Forecaster:
    """Its batteries follow the last entry of the forecasts."""

    def __init__(self, env):
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def predict(self, observation, state=None):
        return np.full(self.action_space.shape, np.sin(50 * observation[-1]), np.float32), state


@pytest.mark.parametrize(("episode", "split"), [(3, "test"), (4, "train")])
@pytest.mark.parametrize("forecast", ["past", "noisy", "exact"])
def test_an_agent_with_forecasts_costs_what_it_does_by_hand(forecast, episode, split):
    options = {"forecast_hours": 5, "forecast": forecast, "sharing": "auto"}
    agent = Forecaster(env := EVShareEnv(SCENARIO, split=split, **options))
    result = compare(SCENARIO, {"mine": agent, "greedy": "greedy"}, [episode], **options)
    assert result.total("mine", "total_cost") == pytest.approx(
        by_hand(env, lambda o: agent.predict(o)[0], episode)
    )
    assert result.summary["sees_future"].tolist() == [forecast != "past", False]


@pytest.mark.slow
def test_forecasts_reach_the_bills_the_saved_results_and_the_benchmark(cli, tmp_path):
    spec = f"{__name__}:Forecaster"
    result = compare(SCENARIO, spec, forecast_hours=2, bills="nash", out=tmp_path)
    alone = compare(SCENARIO.divided(range(3)), spec, forecast_hours=2).total(spec, "total_cost")
    assert result.bills["alone"].sum() == pytest.approx(alone)
    assert load_results(tmp_path).forecast_hours == 2
    assert (
        "--forecast-hours 2 --forecast past" in json.loads((tmp_path / "results.json").read_text())["rerun"]
    )
    flags = [
        "--scenario",
        tmp_path / "scenario.npz",
        "--forecast-hours",
        2,
        "--forecast",
        "exact",
        "--sharing",
        "auto",
    ]
    rows = json.loads(cli("benchmark", spec, *flags, "--json").stdout)
    assert [row["sees_future"] for row in rows] == [True, False, False]


def test_the_options_of_training_can_be_passed_as_they_are():
    options = {"starts": "random", "episode_days": 0.5, "forecast_hours": 1, "sharing": "off"}
    agent = Forecaster(BidWrapper(EVShareEnv(SCENARIO, **options)))
    table = benchmark([agent], [SCENARIO], wrapper=BidWrapper, **options)
    assert np.isfinite(table.loc[("paper", AGENT), "captured"])
    assert any("do not follow starts='random' or episode_days=0.5" in text for text in table.attrs["notes"])


@pytest.mark.parametrize(
    ("options", "wrap", "flags"),
    [
        ({"forecast_hours": 6}, None, "--forecast-hours 6"),
        ({"forecast_hours": 3, "charging": "station"}, BidWrapper, "--charging station --forecast-hours 3"),
        ({"sharing": "auto"}, None, "--sharing auto"),
    ],
)
def test_an_agent_that_misses_its_options_is_told_them(options, wrap, flags):
    env = EVShareEnv(scenario := short_days("workplace"), **options)
    with pytest.raises(EvshareError, match=f"or {flags}\\.$"):
        compare(scenario, {"mine": Forecaster(wrap(env) if wrap else env)}, wrappers=wrap and {"mine": wrap})


def charging(observation, share=1.0):
    return np.array([share * np.sign(0.6 - observation[0])] * 3 + [0] * 6, np.float32)


@pytest.mark.parametrize(
    "function",
    [
        charging,
        f"{__name__}:charging:share=1",
        partial(charging, share=1),
        lambda x: charging(x),
        lambda state: (charging(state), None),
        lambda seen: charging(seen).tolist(),
        lambda env: charging,
    ],
)
def test_a_function_of_the_observation_is_a_policy(function):
    right = by_hand(EVShareEnv(SCENARIO), charging)
    assert compare(SCENARIO, {"f": function}, [3]).total("f", "total_cost") == pytest.approx(right)


def test_a_function_may_ignore_its_argument_and_be_rolled_out():
    idle = compare(SCENARIO, {"f": lambda _: np.zeros(9), "idle": "idle"}).summary["total_cost"]
    assert idle["f"] == idle["idle"]
    assert rollout(EVShareEnv(SCENARIO), charging, 3).battery_kw.any()


@pytest.mark.parametrize("function", [lambda env: None, lambda x: x[99]])
def test_a_function_that_is_neither_kind_is_told_both(function):
    with pytest.raises(EvshareError, match="take an observation and return an action"):
        compare(SCENARIO, {"f": function})


CODE = """import numpy as np

def helper():
    return np.zeros(3).reshape(2, 2)

def mine(observation):
    return helper()

def misuse(env):
    return env.unwrapped.codec.encode_action(battery_kw=[1, 2])
"""


@pytest.fixture
def users_module(tmp_path, monkeypatch, request):
    name = "own_" + "".join(filter(str.isalnum, request.node.name))
    (tmp_path / f"{name}.py").write_text(CODE)
    (tmp_path / f"{name}_broken.py").write_text("\n1 / 0\n")
    write_snapshot(SCENARIO, tmp_path / "days.npz")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return name


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_failure_names_the_users_line_and_keeps_its_traceback(users_module, jobs, tmp_path):
    with pytest.warns(PolicyFailedWarning, match=rf"{users_module}\.py, line 4, in helper"):
        result = compare(
            SCENARIO, {"mine": f"{users_module}:mine", "idle": "idle"}, jobs=jobs, out=tmp_path / "out"
        )
    assert "line 7, in mine" in result.tracebacks["mine"]
    assert load_results(tmp_path / "out").tracebacks == result.tracebacks


def test_where_all_fail_the_traceback_is_the_cause(users_module):
    with pytest.raises(EvshareError, match=r"battery_kw must be .*line 10, in misuse") as caught:
        compare(SCENARIO, f"{users_module}:misuse")
    assert "in encode_action" in "".join(traceback.format_exception(caught.value))


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "compare --policies {}:mine",
        "compare --policies idle,{}:mine",
        "compare --policies {}_broken:mine",
        "vary --pv 1 --policy {}:mine",
        "benchmark {}:mine",
    ],
)
def test_the_command_prints_a_traceback_only_if_asked(cli, users_module, words):
    words = [*words.format(users_module).split(), "--scenario", "days.npz"]
    plain, asked = cli(*words), cli(*words, "--traceback")
    assert plain.exit_code == asked.exit_code == 1
    assert ".py, line " in plain.output and "--traceback" in plain.output and "Traceback" not in plain.output
    assert "Traceback (most recent call last)" in asked.stderr


def test_evshares_own_refusal_names_no_line(cli):
    output = cli("compare", "--policies", "lyapunov-admm:max_iterations=-1").output
    assert "max_iterations" in output and ", line " not in output and "traceback" not in output


class Restricted(OfflinePolicy):
    def diagnostics(self):
        return {"lower_bound": 1.1 * self.lower_bound}


@pytest.mark.slow
@pytest.mark.parametrize(
    "policies", [[Restricted, "offline"], {"offline": Restricted}, [lambda env: make_policy("offline", env)]]
)
def test_only_the_built_in_offline_gives_the_bound(policies, tmp_path):
    right = compare(SCENARIO, "offline").lower_bound
    assert compare(SCENARIO, policies, out=tmp_path).lower_bound == pytest.approx(right)
    assert load_results(tmp_path).lower_bound == pytest.approx(right)
