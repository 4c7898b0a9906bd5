"""The program over several futures, by both of its solvers, against cases worked on paper."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from evshare import DemandCharge, Scenario, Station, Tariff
from evshare.envs import System
from evshare.planning.case import Case, Hedges
from evshare.planning.interior_point import solve_exactly
from evshare.planning.program import Charges, best_plan
from evshare.planning.steps import Steps
from evshare.planning.warm_pdhg import WarmPdhg
from examples.heat_pump import HeatPump
from tests.baselines.test_baselines import LOSSLESS

SOLVERS = pytest.mark.parametrize("make_solver", [lambda: solve_exactly, WarmPdhg], ids=["exact", "pdhg"])


def two_hours(station, buy, demand_kwh, charges=()):
    """`buy` and `demand_kwh` are those of the second hour, in each future. The first costs 0.2 and has no demand."""
    scenario = Scenario(
        [station], Tariff(0.2, demand_charges=charges), slot_minutes=60, start=datetime(2024, 1, 1)
    )
    window = scenario.window(0, 2)
    futures = np.size(demand_kwh)
    prices, demand = np.full((futures, 2), 0.2), np.zeros((futures, 2, 1))
    prices[:, 1], demand[:, 1, 0] = buy, demand_kwh
    case = Case(
        Steps.single(2),
        window._replace(buy=prices, demand_kwh=demand),
        scenario.terms(0, 2).unpriced(),
        np.zeros(1),
        0,
        np.ones(1),
        np.zeros(1),
    )
    return System.of(scenario), case._replace(chances=np.full(futures, 1 / futures), unit_price=0.1)


@SOLVERS
def test_the_battery_is_filled_as_a_newsvendor_would(make_solver):
    # The k-th kWh costs 0.2, and saves 0.5 in the 17 − k futures that need it: it pays up to k = 10.
    battery = replace(LOSSLESS, max_kwh=20, initial_kwh=0, charge_kw=20, discharge_kw=20, wear_cost=0)
    system, case = two_hours(Station("A", battery=battery), 0.5, np.arange(1, 17))
    plan = best_plan(system, case, make_solver())
    assert plan.stored_kwh[0, 0] == pytest.approx(10, abs=0.05)
    assert plan.objective == pytest.approx(0.2 * 10 + 0.5 * (1 + 2 + 3 + 4 + 5 + 6) / 16, rel=0.01)
    assert plan.prices[:, 1, 0] == pytest.approx([0] * 9 + [0.2] + [0.5] * 6, abs=0.01)


@SOLVERS
@pytest.mark.parametrize(("futures", "stored_kwh"), [(1, 1), (3, 2), (17, 11), (33, 20), (64, 39)])
def test_any_number_of_futures_counts_alike(make_solver, futures, stored_kwh):
    # As above: the k-th kWh pays while over two fifths of the futures need it.
    battery = replace(LOSSLESS, max_kwh=70, initial_kwh=0, charge_kw=70, discharge_kw=70, wear_cost=0)
    needs_kwh = np.arange(1, futures + 1)
    system, case = two_hours(Station("A", battery=battery), 0.5, needs_kwh)
    solver = make_solver()
    plan = [best_plan(system, case, solver) for _ in range(3)][-1]
    assert plan.stored_kwh[0, 0] == pytest.approx(stored_kwh, abs=0.05)
    assert plan.prices[needs_kwh > stored_kwh, 1, 0] == pytest.approx(0.5, abs=0.01)


@SOLVERS
@pytest.mark.parametrize(("blind_slots", "ceiling_kw"), [(0, 1), (5, 13)])
def test_a_plan_that_learns_slowly_raises_its_ceiling_early(make_solver, blind_slots, ceiling_kw):
    # With a fifth known, a kW of ceiling costs 1 in each future below it, and saves 4 in each one above.
    system, case = two_hours(Station("A", 1), 0.2, np.arange(1, 17), [DemandCharge(30)])
    charges = Charges(np.ones((2, 1), bool), np.ones(1), np.zeros((1, 1)))
    case = case._replace(charges=charges, hedges=Hedges(blind_slots=blind_slots))
    assert best_plan(system, case, make_solver()).ceiling_kw.item() == pytest.approx(ceiling_kw, rel=0.02)


def test_a_warm_start_carries_on_from_the_last_plan():
    battery = replace(LOSSLESS, max_kwh=20, initial_kwh=0, charge_kw=20, discharge_kw=20, wear_cost=0)
    system, case = two_hours(Station("A", battery=battery), 0.5, np.arange(1, 17))
    case, pdhg = case._replace(is_fresh=False, unit_price=1.0), WarmPdhg()
    errors = [abs(best_plan(system, case, pdhg).stored_kwh[0, 0] - 10) for _ in range(30)]
    assert errors[-1] < 0.05 and errors[0] > 1


@SOLVERS
def test_a_device_is_planned_for_in_steps_of_several_slots(make_solver):
    """Two steps of two hours. The second needs 2 × 9 kWh of heat, and the tank brings it 12, of which it had 3."""
    pump = HeatPump(rated_kw=2, size_kwh=12, loss_per_hour=0, heat_kw=0.0)
    system, case = two_hours(Station("A", devices=[pump]), 0.5, 0)
    case = case._replace(
        steps=Steps(np.array([0, 2, 4])),
        terms=case.terms.at([0, 0, 1, 1]),
        devices={"tank_kwh": np.array([3]), "heat_kw": np.c_[[0, 0, 8, 10]], "cop": np.c_[[2, 4, 2, 2]]},
    )
    plan = best_plan(system, case, make_solver())
    assert plan.device_kwh["pump_kwh"][:, 0] == pytest.approx([1.5, 1.5], rel=0.01)
    assert plan.objective == pytest.approx(3 * 0.2 + 3 * 0.5, rel=0.01)
