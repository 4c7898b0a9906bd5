"""The benchmarks are too slow for the suite. These are the parts of them that reach into the package."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest

from benchmarks import cvxpy_stations, foresight
from evshare import compare, load_scenario

# acn_sim runs in an environment of its own.
SCRIPTS = sorted({file.stem for file in Path(foresight.__file__).parent.glob("*.py")} - {"acn_sim"})


@pytest.mark.parametrize("name", SCRIPTS)
def test_each_script_loads_and_says_what_it_measures(name):
    assert import_module(f"benchmarks.{name}").__doc__


def test_the_cvxpy_baseline_is_the_same_controller():
    scenario = replace(load_scenario("paper"), episode_days=0.25)
    result = compare(scenario, {"ours": "lyapunov-admm", "cvxpy": cvxpy_stations.make}, 86)
    ours, theirs = (run.trajectory() for run in result.runs)
    assert abs(ours.flow_kw).max() > 1
    assert theirs.flow_kw == pytest.approx(ours.flow_kw, abs=0.05)


def test_foresight_starts_from_adaptive_and_each_truth_changes_its_plan():
    policies = {
        name: lambda env, known=known: foresight.Knowing(env, known) for name, known in foresight.ROWS.items()
    }
    result = compare(
        replace(load_scenario("volatile+2h"), episode_days=1), policies | {"plain": "adaptive"}, 30
    )
    cost = result.summary["adjusted_cost"]
    assert cost["nothing"] == cost["plain"] > cost["prices and net load"]
    assert cost["nothing"] not in (cost["all prices"], cost["each station's share of the net load"])
