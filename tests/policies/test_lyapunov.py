from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from evshare import Battery, EvshareError, Scenario, Station, Tariff, make_policy
from evshare.envs import EVShareEnv
from evshare.evaluate import rollout
from tests.helpers import random_scenario, short_days

CONVERGED = "lyapunov-admm:max_iterations=20000:tolerance_kwh=1e-8"


def solve_p3(scenario, t, seen, policy, executed):
    """P3 over V, modelled from the scenario alone. Returns its optimum, and its value at `executed`."""
    hours, inputs = scenario.slot_hours, scenario.episode_window(0)
    buy, sell, n = inputs.buy[t], inputs.sell[t], len(scenario.stations)
    charge, discharge, ratio = (cp.Variable(n, nonneg=True) for _ in range(3))
    flow = cp.Variable(len(scenario.links) + 1)
    objective, constraints = (
        0,
        [cp.abs(flow) <= [link.limit_kw * hours for link in scenario.links] + [0], ratio <= 1],
    )
    for i, station in enumerate(scenario.stations):
        cell = station.battery or Battery(max_kwh=1, charge_kw=0, discharge_kw=0)
        constraints += [charge[i] <= cell.charge_kw * hours, discharge[i] <= cell.discharge_kw * hours]
        gain = cell.charge_efficiency * charge[i] - discharge[i] / cell.discharge_efficiency
        shed = ratio[i] * inputs.flexible_kwh[t, i]
        signs = [(link.first == station.name) - (link.second == station.name) for link in scenario.links]
        peers = np.array([*signs, 0]) @ flow
        grid = inputs.demand_kwh[t, i] - shed + charge[i] - discharge[i] - inputs.pv_kwh[t, i] - peers
        objective += cp.maximum(buy * grid, sell * grid) + (buy + sell) / 2 * peers
        objective += cell.wear_cost * (charge[i] + discharge[i]) + station.shed_cost / hours * cp.square(shed)
        objective += (
            (seen.stored_kwh[i] - policy.theta[i]) * gain + policy.w * seen.queue[i] * ratio[i]
        ) / policy.V
    optimum = cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)
    battery_kwh = executed["battery_kw"] * hours
    charge.value, discharge.value = battery_kwh.clip(min=0), -battery_kwh.clip(max=0)
    ratio.value, flow.value = executed["shed_ratio"], np.append(executed["flow_kw"] * hours, 0)
    return optimum, objective.value


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lyapunov", CONVERGED])
def test_each_slot_reaches_the_optimum_of_an_independent_model_of_p3(name):
    congested = 0
    for seed in range(25):
        scenario = random_scenario(seed, slots=4)
        env = EVShareEnv(scenario)
        observation, _ = env.reset()
        policy = make_policy(name, env, w_over_V=0.01)
        for t in range(scenario.slots):
            seen = env.codec.decode_observation(observation)
            observation, _, _, _, info = env.step(policy.predict(observation)[0])
            optimum, reached = solve_p3(scenario, t, seen, policy, info)
            assert reached == pytest.approx(optimum, abs=2e-5, rel=1e-6), (seed, t)  # actions are float32
            congested += any(
                0 < link.limit_kw <= abs(kw) + 1e-4
                for link, kw in zip(scenario.links, info["flow_kw"], strict=True)
            )
    assert congested > 20


@pytest.mark.parametrize("name", ["lyapunov", "lyapunov-admm"])
@pytest.mark.parametrize("seed", range(12))
def test_proposition_1_holds_without_the_bounds(seed, name):
    scenario = random_scenario(seed, slots=160)
    extremes = np.repeat([0.3, -0.05], 80)  # as long as possible at each end of the declared range
    for tariff in (
        scenario.tariff,
        replace(scenario.tariff, buy=extremes),
        replace(scenario.tariff, buy=extremes[::-1]),
    ):
        env = EVShareEnv(replace(scenario, tariff=tariff))
        played = rollout(env, make_policy(name, env, enforce_bounds=False, damping=False), 0)
        np.testing.assert_allclose(played.battery_kw, played.requested_battery_kw, atol=1e-3)


def one_station(tariff, **battery):
    sizes = {"min_kwh": 10, "max_kwh": 100, "initial_kwh": 50, "charge_kw": 10, "discharge_kw": 10} | battery
    return EVShareEnv(Scenario([Station("A", 30, battery=Battery(**sizes))], tariff))


def test_the_parameters_match_a_case_worked_on_paper():
    env = one_station(Tariff(0.15, 0.01, price_range=(0.01, 0.2)))
    policy = make_policy("lyapunov-admm", env, V=400, w_over_V=0.01, rho=0.1)
    assert (policy.V, policy.w, policy.rho) == (400, 4, 0.1)
    assert policy.V_max == pytest.approx(0.95 * (90 - 1.58333 - 1.75439) / 0.19)
    assert policy.theta[0] == pytest.approx(10 + 1.75439 + 400 * 0.21 / 0.95)
    assert policy.gap_bound == pytest.approx((1.75439**2 + 4 * 1.04) / 2 / 400, rel=1e-5)


def test_a_v_above_v_max_and_a_battery_against_a1_are_explained():
    tariff = Tariff(0.15, 0.01, price_range=(0.01, 0.2))
    with pytest.raises(EvshareError, match=r"above V_max = 433\.3"):
        make_policy("lyapunov", one_station(tariff), V=500)
    with pytest.raises(EvshareError, match="'A' breaks assumption A1"):
        make_policy("lyapunov", one_station(tariff, charge_kw=300))


def test_the_price_range_comes_from_the_past_without_its_spikes_and_bounds_are_counted():
    buy = np.full(2016, 0.1)
    buy[::50], buy[1008:] = 9.0, 0.5
    env = one_station(Tariff(buy, 0.01))
    policy = make_policy("lyapunov", env)
    played = rollout(env, policy, 1)
    assert policy.price_range == pytest.approx((0.01, 0.1))
    assert played.stored_kwh[-1, 0] == pytest.approx(10) and policy.bound_hits > 900


@pytest.mark.parametrize("options", [{}, {"warm_start": False, "repair": "grid"}])
def test_iterations_are_counted_and_truncated(options):
    env = EVShareEnv(short_days())
    truncated, longer = (make_policy("lyapunov-admm", env, max_iterations=k, **options) for k in (4, 60))
    for policy in (truncated, longer):
        rollout(env, policy, 1)
    assert len(truncated.iterations) == 144
    assert max(truncated.iterations) == 4 < max(longer.iterations) <= 60


def test_a_station_step_depends_on_no_other_stations_data():
    env = EVShareEnv(short_days())
    reading = env.codec.read(env.reset(options={"episode": 1})[0])
    changed = reading._replace(stations=reading.stations + np.outer([0, 1, 1], [5, 1, 1, 20, 3, 0]))
    offers = []
    for seen in (reading, changed):
        policy = make_policy("lyapunov-admm", env)
        offers.append(policy.market.stations.open(policy.bidder, seen, 0.05, 0.01))
    assert np.array_equal(offers[0][:2], offers[1][:2]) and not np.array_equal(offers[0][2:], offers[1][2:])
