"""One test for each place where the paper must not be followed; docs/paper.md lists them."""

import numpy as np
import pytest

from evshare import Battery, Link, Scenario, Station, Tariff, compare, make_policy
from evshare.data import all_pairs
from evshare.envs import EVShareEnv
from evshare.envs.routing import repaired
from evshare.evaluate import rollout
from tests.helpers import assert_no_resale_or_circles, random_scenario

CONTROLLERS = ["greedy", "greedy-sharing", "mpc", "offline", "lyapunov", "lyapunov-admm"]


def play(scenario, name, **options):
    env = EVShareEnv(scenario)
    policy = make_policy(name, env, **options)
    return rollout(env, policy, 0), policy


def test_v_max_must_use_the_lowest_sell_price():
    battery = Battery(min_kwh=10, max_kwh=100, initial_kwh=50, charge_kw=10, discharge_kw=10)
    scenario = Scenario([Station("A", 0, 42, battery)], Tariff(0.15, 0.01, price_range=(0.1, 0.2)))
    step = 10 / 6
    paper_v = (90 - 0.95 * step - step / 0.95) / (0.2 / 0.95 - 0.95 * 0.1 + 0.01 * (0.95 + 1 / 0.95))
    theta, stored = 10 + step / 0.95 + paper_v * 0.21 / 0.95, 50
    while (stored - theta) * 0.95 + paper_v * (0.01 + 0.01) < 0:  # charging forgoes only the sell price
        stored += 0.95 * step
    assert (paper_v, stored) == pytest.approx((639.3, 140), abs=0.3)

    played, policy = play(scenario, "lyapunov", enforce_bounds=False)
    assert pytest.approx(433.3, abs=0.05) == policy.V
    assert 95 < played.stored_kwh.max() < 100


def admm_as_printed(rho, sign, stop_on_d):
    """One station has 5 kWh spare and the other lacks 3. Each step is a search over a fine grid."""
    grid = np.linspace(-10, 10, 20001)
    costs = [np.maximum(0.1 * (need - grid), 0.01 * (need - grid)) + 0.055 * grid for need in (-5, 3)]
    agreed, d = np.zeros(2), np.zeros(2)
    for _ in range(60):
        offers = np.array(
            [grid[np.argmin(costs[i] + rho / 2 * (grid - agreed[i] + d[i] / rho) ** 2)] for i in (0, 1)]
        )
        agreed = (offers - offers[::-1]) / 2 + (d - d[::-1]) / (2 * rho)
        d = d + sign * rho * (offers - agreed)
        if stop_on_d and np.allclose(offers, agreed):
            break
    return offers


def our_trade_kwh(rho):
    stations = [Station("spare", 0, 5), Station("short", 3)]
    scenario = Scenario(stations, Tariff(0.1, 0.01), [Link("short", "spare", 10)], slot_minutes=60, slots=1)
    return play(scenario, "lyapunov-admm", rho=rho / 0.09, max_iterations=200)[0].flow_kw[0, 0]


def test_the_multiplier_must_rise_with_e_minus_epsilon():
    assert admm_as_printed(0.02, sign=-1, stop_on_d=False).tolist() == [-10, -10]
    sold, bought = admm_as_printed(0.02, sign=+1, stop_on_d=False)
    assert bought == pytest.approx(-sold) and 3 <= bought <= 5  # past 3, the buyer only resells
    assert our_trade_kwh(0.02) == pytest.approx(3, abs=1e-3)


def test_mirrored_offers_are_no_reason_to_stop():
    assert admm_as_printed(0.1, sign=+1, stop_on_d=True) == pytest.approx([-0.45, 0.45])
    assert our_trade_kwh(0.1) == pytest.approx(3, abs=1e-3)


def test_repair_trades_nothing_where_both_want_to_buy():
    assert [repaired(*offers) for offers in [(4.0, 1.0), (-4.0, -1.0), (4.0, -1.0), (-4.0, 1.0)]] == [
        0,
        0,
        1,
        -1,
    ]


def test_the_balance_sums_over_neighbours():
    stations = [Station("A", 30), Station("B", 0, 18), Station("C", 0, 12)]
    played, _ = play(Scenario(stations, Tariff(0.1), all_pairs("ABC", 50), slots=1), "lyapunov")
    np.testing.assert_allclose([played.flow_kw[0], played.grid_kw[0]], [[18, 12, 0], [0, 0, 0]], atol=1e-4)


def test_an_idle_station_has_ratio_zero():
    scenario = Scenario(
        [Station("A", 0, flexible_share=0.4), Station("B", 9, min_demand_kw=9)], Tariff(5.0), slots=3
    )
    for name in [*CONTROLLERS, "random"]:
        played, _ = play(scenario, name)
        assert not played.shed_ratio.any() and np.isfinite(played.station_costs).all()


def test_a_negative_buy_price_leaves_the_programs_bounded():
    scenario = Scenario([Station("A", 6), Station("B", 6)], Tariff(-0.05, 0.01), all_pairs("AB", 50), slots=3)
    assert scenario.episode_window(0).sell == pytest.approx(-0.051)
    result = compare(scenario, CONTROLLERS)
    assert [result.lower_bound, *result.summary["total_cost"]] == pytest.approx([-0.3] * 7, abs=1e-6)


@pytest.mark.parametrize("name", [*CONTROLLERS, "lyapunov-admm:max_iterations=300"])
@pytest.mark.parametrize("seed", range(8))
def test_nobody_resells_and_no_flow_runs_in_a_circle(seed, name):
    played, policy = play(random_scenario(seed, stations=6), name)
    assert_no_resale_or_circles(policy.system, played)
