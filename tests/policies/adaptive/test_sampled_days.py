"""The option `sampled_days`."""

from dataclasses import replace

import numpy as np
import pytest

from evshare import Battery, EvshareError, Scenario, Station, Tariff, compare, make_policy
from evshare.envs import EVShareEnv
from evshare.evaluate import rollout
from tests.helpers import random_real_scenario, random_scenario
from tests.planning.test_driver_errors import habits


@pytest.mark.parametrize("name", ["adaptive", "adaptive-admm", "mpc-stochastic"])
@pytest.mark.parametrize("make", [random_scenario, random_real_scenario])
@pytest.mark.parametrize(("days", "why"), [(0, "at least 1"), (65, "limit of 64"), (2.5, "whole number")])
def test_a_bad_number_is_refused(name, make, days, why):
    with pytest.raises(EvshareError, match=f"sampled_days .*{why}"):
        make_policy(name, EVShareEnv(make(0)), sampled_days=days)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "days"), [("adaptive", 1), ("adaptive", 64), ("adaptive-admm", 7), ("mpc-stochastic", 3)]
)
def test_a_site_is_planned_over_that_many_futures(name, days):
    env = EVShareEnv(replace(habits(), episode_days=1))
    policy = make_policy(f"{name}:sampled_days={days}", env)
    played = rollout(env, policy, 8)
    assert len(policy.rolling.plan.prices) == days
    assert played.vehicle_kw.sum() == pytest.approx(20 * 6, rel=0.01)


@pytest.mark.parametrize(("days", "stores"), [(1, False), (None, False), (64, True)])
def test_at_the_papers_stations_only_the_latest_days_are_futures(days, stores):
    """Demand came each evening until 40 days ago. It pays to store cheap energy if that may happen again."""
    hour, day = np.arange(70 * 24) % 24, np.arange(70 * 24) // 24
    battery = Battery(max_kwh=10, charge_kw=10, discharge_kw=10, initial_kwh=0, wear_cost=0)
    station = Station("A", 10.0 * ((hour == 18) & (day < 28)), battery=battery)
    tariff = Tariff(np.select([hour == 17, hour == 18], [0.11, 2], 0.1), 0)
    scenario = Scenario([station], tariff, slot_minutes=60, episode_days=1)
    policy = f"adaptive:sampled_days={days}"
    assert (compare(scenario, policy, 68).trajectory(policy).battery_kw.max() > 1) == stores
