from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from evshare import Battery, EvshareError, Scenario, Station, Tariff, compare, make_policy
from evshare.envs import EVShareEnv
from tests.helpers import MEASURED, needs_measured_data, short_days

LOSSLESS = Battery(
    max_kwh=10,
    initial_kwh=0,
    charge_kw=10,
    discharge_kw=10,
    charge_efficiency=1,
    discharge_efficiency=1,
    wear_cost=0.01,
)


def hourly(buy, demand, **station):
    return Scenario([Station("A", demand, **station)], Tariff(buy, 0.01), slot_minutes=60)


def test_greedy_charges_below_the_threshold_discharges_above_and_idles_on_a_tie():
    # At exactly 0.1 it does not charge. In the last slot, selling would earn just what the wear costs.
    scenario = hourly([0.1, 0.05, 0.2, 0.2], [0, 0, 4, 0], battery=LOSSLESS)
    assert compare(scenario, "greedy").trajectory("greedy").battery_kw[:, 0] == pytest.approx([0, 10, -4, 0])


def test_mpc_sees_exactly_its_horizon():
    scenario = hourly([0.1, 0.11, 0.12, 0.5, 0.1], [0, 0, 0, 10, 0], battery=LOSSLESS)
    result = compare(scenario, [f"mpc:horizon={k}" for k in (0, 1, 2, 3, 99)])
    assert list(result.summary["total_cost"]) == pytest.approx([5, 1.4, 1.3, 1.2, 1.2], abs=1e-5)


def test_offline_spends_the_shedding_budget_in_the_dear_slot():
    scenario = hourly([0.1, 0.1, 0.1, 1.0], 10, flexible_share=1, shed_cost=0.001, shed_limit=0.25)
    result = compare(scenario, ["offline", "greedy"])
    assert result.trajectory("offline").shed_ratio[:, 0] == pytest.approx([0, 0, 0, 1], abs=1e-5)
    assert result.lower_bound == pytest.approx(3 + 0.001 * 100, abs=1e-6)
    assert result.trajectory("greedy").shed_ratio[:, 0] == pytest.approx(0.25)


def test_a_plan_is_refused_for_another_environments_observation():
    env, other = EVShareEnv(short_days()), EVShareEnv(short_days())
    env.reset(options={"episode": 0})
    with pytest.raises(EvshareError, match="not from the environment"):
        make_policy("mpc", env).predict(other.reset(options={"episode": 1})[0])


@pytest.mark.slow
@needs_measured_data
@pytest.mark.parametrize("year", ["nsw-2024", "germany-2024"])
def test_on_a_measured_year(year):
    policies = ["greedy", "greedy-sharing", "lyapunov", "lyapunov-admm", "offline"]
    result = compare(MEASURED / year / "scenario.toml", policies, "test")
    reference, weekly = pd.read_csv(MEASURED / year / "reference.csv"), result.by_episode
    np.testing.assert_allclose(weekly.loc["greedy", "adjusted_cost"], reference["greedy"], rtol=1e-3)
    np.testing.assert_allclose(weekly.loc["offline", "lower_bound"], reference["lower_bound"], rtol=1e-3)
    cost = result.summary["adjusted_cost"]
    assert all(map(result.keeps_constraints, policies)) and cost.min() >= result.lower_bound
    assert cost["lyapunov-admm"] <= 1.0025 * cost["lyapunov"] < cost["greedy-sharing"]


def test_a_terminal_value_makes_mpc_store_what_it_cannot_use_in_its_window():
    scenario = hourly([0.1, 0.1, 0.1], 0, battery=LOSSLESS)
    result = compare(scenario, ["mpc:horizon=1", "mpc:horizon=1:terminal_value=0.2"])
    assert [result.trajectory(name).stored_kwh[-1, 0] for name in result.policies] == pytest.approx(
        [0, 10], abs=1e-4
    )


def test_forecasts_from_the_past_are_exact_where_days_repeat_and_noise_costs_money():
    hours = np.arange(24 * 4) % 24
    days = replace(hourly(0.2 + 0.1 * np.sin(hours / 3.8), 3.0 + hours % 5, battery=LOSSLESS), episode_days=1)
    kinds = ["past", "exact", "noisy:noise=0", "noisy:noise=1"]
    table = compare(days, [f"mpc-day-ahead:forecast={kind}" for kind in kinds], 3).summary
    past, exact, quiet, noisy = table["adjusted_cost"]
    assert [past, quiet] == pytest.approx([exact, exact], rel=1e-4) and noisy > 1.005 * exact
    assert list(table["sees_future"]) == [False, True, True, True]
