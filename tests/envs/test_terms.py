"""The table of terms is the one source of prices and limits: put other values in it, and all else follows."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from evshare import Battery, Period, Scenario, Station, Tariff, Vehicles, make_policy
from evshare.baselines.forecasts import ExactForecast, NoisyForecast
from evshare.envs import EVShareEnv
from evshare.evaluate import rollout

MONDAY = datetime(2024, 1, 1)
IMPORT_KWH = np.array([[9, 1], [9, 5], [9, 2], [9, 4]], float)


def with_terms(monkeypatch, stations, **tables):
    true_terms = Scenario.terms

    def terms(scenario, first, stop):
        rows = np.arange(first, stop).clip(0, 3)
        return true_terms(scenario, first, stop)._replace(**{key: each[rows] for key, each in tables.items()})

    monkeypatch.setattr(Scenario, "terms", terms)
    return EVShareEnv(Scenario(stations, Tariff(0.2), slot_minutes=60, slots=4, start=MONDAY), split="all")


@pytest.mark.parametrize(
    "policy",
    ["uncontrolled", "llf", "greedy", "lyapunov", "offline", "mpc", "mpc:forecast=past", "mpc-stochastic"],
)
def test_controllers_ask_for_what_a_varying_limit_leaves(policy, monkeypatch):
    """The vehicle needs more than all 12 kWh, so it should be offered each slot's limit, and never more."""
    stay = {"arrival": [MONDAY], "departure": [MONDAY.replace(hour=4)], "energy_kwh": [30.0]}
    vehicles = Vehicles(pd.DataFrame(stay), charger_kw=10)
    stations = [Station("A", 1.0, import_limit_kw=9), Station("B", vehicles=vehicles, import_limit_kw=9)]
    env = with_terms(monkeypatch, stations, import_kwh=IMPORT_KWH)
    played = rollout(env, make_policy(policy, env), 0)
    assert_allclose(played.requested_vehicle_kw[:, 0], IMPORT_KWH[:, 1], atol=1e-3)


def test_the_step_keeps_a_varying_limit(monkeypatch):
    stations = [Station(name, 3.0, import_limit_kw=9) for name in "AB"]
    env = with_terms(monkeypatch, stations, import_kwh=IMPORT_KWH)
    assert rollout(env, make_policy("idle", env), 0).lost_load_kw.tolist() == [[0, 2], [0, 0], [0, 1], [0, 0]]


@pytest.mark.parametrize("policy", ["offline", "mpc"])
def test_each_station_is_billed_and_planned_for_at_its_own_prices(policy, monkeypatch):
    """Each battery moves 1 kWh from each of its station's cheap hours to the dear one after it."""
    ideal = {"charge_efficiency": 1, "discharge_efficiency": 1, "wear_cost": 0.001, "initial_kwh": 0}
    battery = Battery(max_kwh=1, charge_kw=1, discharge_kw=1, **ideal)
    buy = np.array([[0.1, 0.5], [0.4, 0.2], [0.3, 0.6], [0.5, 0.3]])
    env = with_terms(monkeypatch, [Station(name, 2.0, battery=battery) for name in "AB"], buy=buy)
    played = rollout(env, make_policy(policy, env), 0)
    assert_allclose(played.battery_kw.T, [[1, -1, 1, -1], [0, 1, -1, 0]], atol=1e-3)
    assert_allclose(played.station_costs[:, 0].sum(axis=0), [2 * 1.3 - 0.3 - 0.2, 2 * 1.6 - 0.4], atol=1e-3)


def test_a_policy_is_told_only_the_prices_that_it_may_know():
    stations = [Station("A", import_limit_kw=6), Station("B", export_limit_kw=2)]

    def told(tariff):
        env = EVShareEnv(Scenario(stations, tariff, slot_minutes=30, slots=4, start=MONDAY), split="all")
        env.reset()
        terms = env.terms()
        assert not env.future_was_read and env.future_terms().buy.min() > 0 and env.future_was_read
        return terms

    known = told(Tariff(0.2, 0.25, periods=[Period(buy=0.3, hours=(1, 2))]))
    assert_allclose([known.buy[:, 1], known.sell[:, 1]], [[0.2, 0.2, 0.3, 0.3], [0.199, 0.199, 0.25, 0.25]])
    assert np.array(known.at(3)[2:]).tolist() == [[3, np.inf], [np.inf, 1]]
    assert np.isnan(told(Tariff([0.2, 0.3, 0.4, 0.5], 0.25))[:2]).all()
    half = told(Tariff(0.2, [0.01, 0.02, 0.03, 0.04]))
    assert np.isnan(half.sell).all() and (half.buy == 0.2).all()


def test_a_noisy_forecast_does_not_get_the_true_prices_from_the_table():
    env = EVShareEnv(Scenario([Station("A")], Tariff(0.2), slots=4), split="all")
    env.reset()
    assert (
        np.isnan(NoisyForecast(env, 0.2, 0).terms.buy).all() and (ExactForecast(env).terms.buy == 0.2).all()
    )


def test_a_rolling_plan_reads_the_table_from_its_own_slot(monkeypatch):
    stations = [Station(name, 3.0, import_limit_kw=9) for name in "AB"]
    env = with_terms(monkeypatch, stations, import_kwh=IMPORT_KWH)
    rollout(env, policy := make_policy("mpc-stochastic", env), 0)
    assert policy.rolling.case.first_slot == 3 and policy.rolling.plan.bought_kwh[0] == pytest.approx(
        [3, 3], abs=1e-3
    )
