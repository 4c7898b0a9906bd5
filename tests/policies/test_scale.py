"""Defaults follow the scenario's sizes, prices and slot length."""

from dataclasses import replace

import numpy as np
import pytest

from evshare import Tariff, compare, make_policy
from evshare.envs import EVShareEnv
from evshare.errors import EvshareWarning
from evshare.evaluate import rollout
from tests.helpers import short_days

POLICIES = ["lyapunov", "lyapunov-admm", "adaptive", "adaptive-admm", "mpc-day-ahead:horizon=3", "offline"]
SIZES = ("min_kwh", "max_kwh", "initial_kwh", "charge_kw", "discharge_kw")


def rescaled(scenario, power, money):
    """The same problem with `power` times the kW and `money` times the prices."""

    def station(old):
        sizes = {key: power * getattr(old.battery, key) for key in SIZES}
        battery = replace(old.battery, **sizes, wear_cost=money * old.battery.wear_cost)
        series = {"demand_kw": power * old.demand_kw, "pv_kw": power * old.pv_kw}
        return replace(old, **series, battery=battery, shed_cost=old.shed_cost * money / power)

    old = scenario.tariff
    price_range = old.price_range and [money * price for price in old.price_range]
    return replace(
        scenario,
        stations=[station(each) for each in scenario.stations],
        links=[replace(link, limit_kw=power * link.limit_kw) for link in scenario.links],
        tariff=Tariff(money * old.buy, money * old.sell, money * old.buy_fee, price_range),
    )


def with_each(scenario, change):
    return replace(scenario, stations=[change(station) for station in scenario.stations])


@pytest.mark.slow
@pytest.mark.parametrize("declared", [True, False])
def test_gaps_are_the_same_in_any_unit_of_power_and_money(declared):
    scenario = short_days()
    if not declared:
        scenario = replace(scenario, tariff=replace(scenario.tariff, price_range=None))
    usual = compare(scenario, POLICIES, [0, 9])  # without a past, and with one
    for power, money in ((1e5, 1400), (1e-3, 0.3)):
        other = compare(rescaled(scenario, power, money), POLICIES, [0, 9])
        assert other.lower_bound == pytest.approx(usual.lower_bound * power * money, rel=1e-6)
        np.testing.assert_allclose(other.summary["gap"], usual.summary["gap"], atol=1e-3)
        assert other.summary["keeps_shed_limit"].all()


@pytest.mark.parametrize("shed_limit", [0, 0.02, 0.08])
def test_lyapunov_keeps_the_promise_unless_it_is_given_a_weight(shed_limit):
    scenario = with_each(short_days(), lambda station: replace(station, shed_limit=shed_limit))
    kept = compare(scenario, ["lyapunov", "lyapunov-admm", "lyapunov:w=0"], [9]).summary["keeps_shed_limit"]
    assert kept.tolist() == [True, True, False]


def test_fast_batteries_are_damped_and_that_is_said():
    def one_hour(station):
        kw = station.battery.max_kwh
        return replace(station, battery=replace(station.battery, charge_kw=kw, discharge_kw=kw))

    env, costs = EVShareEnv(with_each(short_days(episode_days=3), one_hour)), {}
    for name, said in (("lyapunov", "are damped"), ("lyapunov:damping=false", "Set damping=true")):
        with pytest.warns(EvshareWarning, match=said):
            costs[name] = rollout(env, make_policy(name, env), 1).station_costs.sum()
    idle = rollout(env, make_policy("idle", env), 1).station_costs.sum()
    assert costs["lyapunov"] < idle < costs["lyapunov:damping=false"]


@pytest.mark.parametrize(("money", "said"), [(150, "never charges"), (0.1, "always charges")])
def test_greedy_says_when_its_threshold_is_outside_the_prices(money, said):
    env = EVShareEnv(rescaled(short_days(), 1, money))
    with pytest.warns(EvshareWarning, match=said):
        rollout(env, make_policy("greedy", env), 3)


@pytest.mark.parametrize(
    ("power", "money", "said"), [(100, 1, "powers"), (0.01, 1, "powers"), (1, 150, "prices")]
)
def test_an_agent_says_when_it_was_trained_at_another_scale(power, money, said):
    (note,) = compare(rescaled(short_days(), power, money), "ppo", [3]).notes[1:]
    assert f"trained on {said} of another size" in note


@pytest.mark.filterwarnings("error")
def test_the_built_in_scenario_needs_no_note():
    env = EVShareEnv(short_days())
    for name in ("greedy", "lyapunov", "ppo"):
        assert rollout(env, make_policy(name, env), 3).battery_kw.any()


def test_a_vast_link_limit_is_the_same_as_any_that_never_binds():
    def costs(limit_kw):
        scenario = short_days()
        scenario = replace(scenario, links=[replace(link, limit_kw=limit_kw) for link in scenario.links])
        return compare(scenario, POLICIES, [9]).summary["adjusted_cost"]

    np.testing.assert_allclose(costs(1e9), costs(1e4), rtol=1e-4)
