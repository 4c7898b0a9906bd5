import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from evshare import Battery, EvshareError, Link, Scenario, Station, Tariff, compare
from evshare.baselines import offline_problem
from evshare.envs import EVShareEnv
from tests.helpers import (
    assert_no_resale_or_circles,
    random_lifelike_scenario,
    random_real_scenario,
    random_scenario,
    short_days,
)

cp = pytest.importorskip("cvxpy", reason="needs the cvxpy extra")
pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
FORMATS = [random_scenario, random_real_scenario, random_lifelike_scenario]


def cheap_then_dear(**more):
    """Two hours at 0.1 and 0.5, with 10 kW of demand, and a lossless battery of 10 kWh that starts empty."""
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1, "wear_cost": 0}
    battery = Battery(max_kwh=10, initial_kwh=0, charge_kw=10, discharge_kw=10, **lossless | more)
    return Scenario([Station("A", 10, battery=battery)], Tariff([0.1, 0.5]), slot_minutes=60)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("make", FORMATS)
def test_its_optimum_is_the_bound_and_its_expressions_are_a_trajectorys(make, seed):
    program = offline_problem(scenario := make(seed, lowest_price=0.03))
    optimum = program.problem.solve()
    assert program.solve() == pytest.approx(optimum, rel=1e-5)
    result = compare(scenario, {"replay": program.policy(), "offline": "offline"})
    assert optimum == pytest.approx(result.lower_bound, rel=1e-5)
    assert result.keeps_constraints("replay") and result.scores("replay")["sees_future"]
    played = {key: each for key, each in result.trajectory("replay")._asdict().items() if each.size}
    shapes = {key: each.shape for key, each in played.items() if not key.startswith(("req", "sta", "shared"))}
    assert {key: each.shape for key, each in program.expressions.items()} == shapes
    if not any("The replay differs" in text for text in result.notes):
        assert result.total("replay", "adjusted_cost") == pytest.approx(optimum, rel=1e-4)
        for key, expression in program.expressions.items():
            assert_allclose(expression.value, played[key], atol=0.2, err_msg=key)


@pytest.mark.parametrize("name", ["volatile", "workplace"])
def test_a_built_in_day_is_replayed_to_the_letter_with_no_resale(name):
    program = offline_problem(scenario := short_days(name), 2)
    program.solve()
    result = compare(scenario, [pickle.loads(pickle.dumps(program.policy()))], 2)
    for key, expression in program.expressions.items():
        assert_allclose(expression.value, getattr(result.trajectory("ReplayPolicy"), key), atol=1e-2)
    assert not any(text.startswith("ReplayPolicy") for text in result.notes)
    if name == "volatile":
        assert_no_resale_or_circles(result.system, result.trajectory("ReplayPolicy"))


def test_a_constraint_and_a_cost_worked_on_paper():
    program = offline_problem(scenario := cheap_then_dear())
    assert program.solve() == pytest.approx(20 * 0.1)
    assert program.solve(program.grid_kw <= 14) == pytest.approx(14 * 0.1 + 6 * 0.5)
    capped = program.policy()
    # Storing x saves 0.4 x and costs 0.1 x², so x = 2.
    assert program.solve(cost=0.1 * cp.square(program.battery_kw[0, 0])) == pytest.approx(6 - 0.8 + 0.4)
    result = compare(scenario, {"capped": capped, "taxed": program.policy})
    assert_allclose(result.summary["adjusted_cost"], [4.4, 5.2], rtol=1e-4)
    assert_allclose(result.trajectory("capped").grid_kw, [[14], [6]], rtol=1e-4)


def test_a_problem_of_the_users_own_keeps_its_flows_and_says_that_they_resell():
    scenario = Scenario([Station("A", 5), Station("B")], Tariff(0.2), [Link("A", "B", 9)], slots=2)
    program = offline_problem(scenario)
    cp.Problem(program.problem.objective, [*program.problem.constraints, program.flow_kw == 3]).solve()
    result = compare(scenario, {"mine": program.policy()})
    assert_allclose(result.trajectory("mine").grid_kw, [[2, 3]] * 2, rtol=1e-5)
    assert any("Stations pass 1 kWh" in text for text in result.notes)


def test_a_plan_that_no_battery_can_follow_is_told():
    scenario = cheap_then_dear(charge_efficiency=0.5)
    program = offline_problem(scenario)
    program.solve([program.battery_kw == 2, program.stored_kwh == 0])  # it must burn the energy
    notes = compare(scenario, {"mine": program.policy()}).notes
    assert any("differs from the solution in 2 slots: battery_kw by up to 2," in text for text in notes)


def test_mistakes_are_named():
    program = offline_problem(scenario := short_days(), 1)
    with pytest.raises(EvshareError, match="Call solve first"):
        program.policy()
    program.solve()
    with pytest.raises(EvshareError, match="for episode 1, not 2"):
        compare(scenario, program.policy(), 2)
    with pytest.raises(EvshareError, match="another environment"):
        program.policy(EVShareEnv(replace(scenario, links=())))
    with pytest.raises(EvshareError, match="infeasible"):
        program.solve([program.stored_kwh >= 1e4])
    with pytest.raises(EvshareError, match="Call solve first"):
        program.policy()
    with pytest.raises(AttributeError, match=r"no vehicle_kw.*battery_kw"):
        _ = program.vehicle_kw
    assert np.shape(program.times) == (144,) and program.times[0] == scenario.time_of(144)


@pytest.mark.slow
def test_all_else_runs_without_cvxpy(tmp_path):
    code = """import sys; sys.modules["cvxpy"] = None
import evshare
evshare.compare(evshare.Scenario([evshare.Station("A", 1)], evshare.Tariff(0.2), slots=2), "offline")
evshare.baselines.offline_problem()"""
    ended = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert ended.stderr.strip().endswith('pip install ".[cvxpy]"')


@pytest.mark.parametrize("solver", ["OSQP", "HIGHS"])
def test_a_solver_that_takes_no_cones_can_be_named(solver):
    """Shedding s of the 10 kW costs 0.05 s², and saves 0.3 s: it sheds 3."""
    station = Station("A", 10, flexible_share=1, shed_cost=0.05, shed_limit=1)
    program = offline_problem(Scenario([station], Tariff(0.3), slot_minutes=60, slots=1), 0)
    right = pytest.approx(7 * 0.3 + 0.05 * 9, rel=1e-3)
    assert program.solve(solver=solver) == right and program.problem.solve(solver=solver) == right
    assert program.problem.status == "optimal" and program.shed_ratio.value == pytest.approx(0.3, abs=1e-3)
