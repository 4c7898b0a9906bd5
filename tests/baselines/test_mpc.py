"""MPC's long steps, the slots between its plans, and what it expects at real stations."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

from evshare import (
    DemandCharge,
    EvshareError,
    Link,
    Scenario,
    Station,
    Tariff,
    Vehicles,
    compare,
    make_policy,
)
from evshare.baselines import mpc
from evshare.data.model.parking import Stays
from evshare.envs import EVShareEnv
from evshare.forecasting.visits import Visits
from evshare.planning.case import Case
from evshare.planning.interior_point import solve_exactly
from evshare.planning.program import Charges, best_plan
from evshare.planning.steps import Steps
from evshare.planning.vehicle_pools import Pools, pool_numbers
from tests.baselines.test_baselines import LOSSLESS, hourly
from tests.helpers import random_real_scenario

MONDAY = datetime(2024, 1, 1)


def started(scenario):
    env = EVShareEnv(scenario)
    env.reset(options={"episode": 0})
    return env


def test_steps_grow_keep_to_the_clock_and_end_where_a_demand_charge_begins():
    counts = np.arange(60)[:, None] >= 50
    edges = Steps.growing(60, 1, 12, 5).split(counts).edges
    assert edges.tolist() == [0, 1, 2, 3, 4, 5, 6, 7, 10, 13, 19, 25, 31, 43, 50, 55, 60]


def test_long_steps_lose_nothing_where_nothing_changes_within_them():
    def held(*values):
        return np.repeat(values, 3).astype(float)

    battery = replace(LOSSLESS, charge_kw=1, discharge_kw=2, charge_efficiency=0.9)
    cars = Vehicles([(MONDAY + timedelta(hours=3), MONDAY + timedelta(hours=9), 40)], 5, None, 1)
    shedding = {"flexible_share": 0.5, "shed_cost": 0.05, "shed_limit": 0.2}
    stations = [
        Station("A", held(2, 6, 9, 1), battery=battery, vehicles=cars, import_limit_kw=7, **shedding),
        Station("B", 1, held(0, 9, 2, 8), export_limit_kw=2, curtail=True),
    ]
    tariff = Tariff(held(0.1, 0.2, 0.5, 0.3), 0.01, demand_charges=[DemandCharge(20)])
    env = started(Scenario(stations, tariff, [Link("A", "B", 2)], slot_minutes=60, start=MONDAY))
    charges = Charges(env.peak_slots(), env.system.peak_prices, np.ones((2, 1)))

    def optimum(steps):
        pools = Pools.of(env.system, Visits.sure(env.system, env.future_stays()), steps, np.arange(1))
        case = Case(
            steps,
            steps.window(env.future()),
            np.zeros(2),
            0.1,
            np.ones(2),
            np.array([2.4, 0]),
            pools,
            charges,
        )
        return best_plan(env.system, case, solve_exactly)

    fine, coarse = (optimum(Steps(np.arange(0, 13, k))) for k in (1, 3))
    assert coarse.objective == pytest.approx(fine.objective, rel=1e-6)


def test_the_margins_are_what_a_little_more_would_save():
    # A stored kWh saves 0.5 less wear. The last slot sheds 5 kWh; a unit of budget is 10 more, at 0.5 - 2αs each.
    scenario = hourly(
        [0.6, 0.5], [0, 10], battery=LOSSLESS, flexible_share=1, shed_cost=0.01, shed_limit=0.25
    )
    env = started(scenario)
    case = Case(Steps.single(2), env.future(), np.ones(1), 0, np.ones(1), np.array([0.5]))
    plan = best_plan(env.system, case, solve_exactly)
    assert plan.shed_price == pytest.approx([4], rel=1e-4)
    probed = best_plan(env.system, case._replace(margins_slot=1), solve_exactly)
    assert probed.margins[:, 0] == pytest.approx([0.49, 4], rel=0.01)


def test_between_plans_the_battery_answers_a_spike_that_was_not_forecast():
    buy = np.where(np.arange(8) == 2, 2.0, 0.1)
    scenario = hourly(buy, 4, battery=replace(LOSSLESS, initial_kwh=10))
    policy = "mpc:forecast=past:terminal_value=0.1:replan_hours=4"
    assert compare(scenario, policy).trajectory(policy).battery_kw[:4, 0] == pytest.approx(
        [0, 0, -4, 0], abs=0.01
    )


@pytest.mark.parametrize(("options", "plans"), [("", 8), (":replan_hours=4", 3)])
def test_a_plan_serves_until_it_is_due_or_a_vehicle_arrives(monkeypatch, options, plans):
    solved = []
    monkeypatch.setattr(mpc, "best_plan", lambda *given: solved.append(1) or best_plan(*given))
    cars = Vehicles([(MONDAY + timedelta(hours=1), MONDAY + timedelta(hours=3), 20)], 10, None, 1)
    scenario = Scenario([Station("A", vehicles=cars)], Tariff(0.1), slot_minutes=60, slots=8, start=MONDAY)
    table = compare(scenario, "mpc:forecast=past" + options).summary
    assert (len(solved), table["delivered_kwh"].item()) == (plans, pytest.approx(20, abs=0.01))


def test_a_pool_asks_for_the_sum_and_lends_no_vehicle_the_time_of_another():
    cars = Vehicles([(MONDAY, MONDAY + timedelta(hours=1), 1)], 2)
    system = started(Scenario([Station(n, vehicles=cars) for n in "AB"], Tariff(0.1), slot_minutes=60)).system
    stays = Stays(*np.array([[0, 0, 1], [-1, -1, -1], [4, 7, 4], [9, 12, 16]]), np.array([6.0, 3.0, 12.0]))
    visits = Visits.sure(system, stays)
    pools = Pools.of(system, visits, Steps(np.array([0, 4, 8, 12])), pool_numbers(visits, 0, 4))
    assert (pools.kwh.tolist(), pools.later_kwh.tolist()) == ([[9, 12]], [[0, 4]])
    assert (pools.turn_step.tolist(), pools.most_kwh.tolist()) == ([1, 2, 1, 2], [[6 + 2, 2 + 3, 8, 8]])


def test_it_makes_room_for_the_vehicle_that_comes_every_day():
    # The connection serves one at a time. Prices favour the late hours, which the second vehicle needs.
    stays = [
        (MONDAY + timedelta(day, hours=hour), MONDAY + timedelta(day, hours=16), 40)
        for day in range(9)
        for hour in (8, 12)
    ]
    station = Station("A", vehicles=Vehicles(stays, 10, None, 1), import_limit_kw=10)
    tariff = Tariff(np.where(np.arange(9 * 24) % 24 < 12, 0.2, 0.1), 0.01)
    scenario = Scenario([station], tariff, slot_minutes=60, start=MONDAY, episode_days=1)
    delivered_kwh = compare(scenario, "mpc-day-ahead", 8).summary["delivered_kwh"].item()
    assert delivered_kwh == pytest.approx(80, rel=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_the_fast_options_keep_every_constraint(seed):
    policy = "mpc-day-ahead:step_hours=4:replan_hours=3"
    result = compare(random_real_scenario(seed, slots=24), [policy, "offline"])
    assert result.keeps_constraints(policy)
    assert result.total(policy, "adjusted_cost") >= result.lower_bound - 1e-3


@pytest.mark.parametrize("key", ["step_hours", "replan_hours"])
def test_a_negative_span_is_refused(key):
    with pytest.raises(EvshareError, match=f"{key} must be at least 0"):
        make_policy("mpc", started(hourly([0.1, 0.1], 1)), **{key: -1})
