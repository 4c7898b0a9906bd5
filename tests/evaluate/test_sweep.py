import json
import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from evshare import compare, make_policy
from evshare.controls.agent import SHIPPED_PPO, Agent
from evshare.evaluate.api import PolicyFailedWarning
from evshare.evaluate.scoring import run as scoring
from tests.helpers import short_days

pytestmark = pytest.mark.slow

POLICIES = ["random", "lyapunov-admm:message_loss=0.2", "adaptive", "offline"]
HERE = "tests.evaluate.test_sweep"


def assert_same_results(first, second):
    assert first.by_episode.drop(columns="seconds").equals(second.by_episode.drop(columns="seconds"))
    for one, other in zip(first.runs, second.runs, strict=True):
        np.testing.assert_equal(one.trajectory(), other.trajectory())


def troubled(env, how, unless="/"):
    """Greedy, but in episode 2 it raises or kills its process; only once if `unless` names a new file."""
    if env.unwrapped.episode == 2 and not Path(unless).is_file():
        if unless != "/":
            Path(unless).touch()
        if how == "die":
            os._exit(1)
        raise ZeroDivisionError("oops")
    return make_policy("greedy", env)


@pytest.fixture
def executed(monkeypatch):
    """The tasks that are really run, not taken from disk."""
    tasks, execute = [], scoring.play_job
    monkeypatch.setattr(
        scoring, "play_job", lambda scenario, task: tasks.append(task) or execute(scenario, task)
    )
    return tasks


def test_processes_give_the_serial_result():
    serial, spread = (compare(short_days(), POLICIES, [1, 5], seeds=[0, 1], jobs=jobs) for jobs in (1, 2))
    assert_same_results(serial, spread)
    assert serial.by_episode.loc["random", "total_cost"].nunique() == 4


@pytest.mark.parametrize(
    ("how", "jobs", "why"), [("raise", 1, "ZeroDivisionError: oops"), ("die", 2, "process died")]
)
def test_one_failing_policy_loses_nothing_else(how, jobs, why):
    bad = f"{HERE}:troubled:how={how}"
    with pytest.warns(PolicyFailedWarning, match=why):
        result = compare(short_days(), ["idle", bad, "greedy"], [1, 2], jobs=jobs)
    assert list(result.failures) == [bad] and "episode 2" in result.failures[bad]
    assert_same_results(result, compare(short_days(), ["idle", "greedy"], [1, 2]))


def test_the_command_reports_a_failure_and_the_rest(cli):
    done = cli("compare", "--policies", f"idle,{HERE}:troubled:how=raise", "--episodes", 2, "--json")
    printed = json.loads(done.stdout)
    assert done.exit_code == 1 and list(printed["policies"]) == ["idle"] and len(printed["failures"]) == 1


def test_an_interrupted_comparison_resumes(tmp_path, executed, monkeypatch):
    execute = scoring.play_job

    def interrupted(scenario, task):
        if len(executed) == 3:
            raise KeyboardInterrupt
        return execute(scenario, task)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(scoring, "play_job", interrupted)
        compare(short_days(), ["greedy", "random"], [1, 2, 3], out=tmp_path)
    damaged, *_ = saved = list((tmp_path / "runs").iterdir())
    assert len(saved) == 3
    damaged.write_bytes(damaged.read_bytes()[:500])
    resumed = compare(short_days(), ["greedy", "random"], [1, 2, 3], out=tmp_path)
    assert len(executed) == 3 + 4
    assert_same_results(resumed, compare(short_days(), ["greedy", "random"], [1, 2, 3]))


def test_work_from_other_settings_or_data_is_never_reused(tmp_path, executed, monkeypatch):
    monkeypatch.setattr("evshare.evaluate.api.save_results", lambda *_: None)
    monkeypatch.syspath_prepend(tmp_path)
    scenario, agent, source = short_days(), tmp_path / "agent.npz", tmp_path / "own_policy.py"
    shutil.copy(SHIPPED_PPO, agent)
    source.write_text("from evshare.baselines.rules import IdlePolicy as make\n")

    def is_run(policy="greedy", data=scenario, **settings):
        before = len(executed)
        compare(data, [policy], 1, out=tmp_path / "out", **settings)
        return len(executed) > before

    for policy in ("greedy", f"learned:path={agent}", "own_policy:make"):
        assert is_run(policy) and not is_run(policy)
    assert (
        is_run("greedy:threshold=0.2") and is_run(sharing="off") and is_run(seeds=1) and is_run(resume=False)
    )
    assert is_run(data=replace(scenario, tariff=replace(scenario.tariff, buy=scenario.tariff.buy + 1e-9)))
    replace(Agent.load(agent), origin={}).save(agent)
    source.write_text(source.read_text() + "EDITED = True\n")
    del sys.modules["own_policy"]
    assert is_run(f"learned:path={agent}") and is_run("own_policy:make")
    assert all(is_run(lambda env: make_policy("idle", env)) for _ in range(2))
