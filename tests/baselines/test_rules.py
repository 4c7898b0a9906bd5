"""Greedy and the lower bound against a convex model that is written from the scenario alone."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from evshare import Battery, Scenario, Station, Tariff, compare
from tests.helpers import random_scenario

NO_BATTERY = Battery(max_kwh=1, initial_kwh=0, charge_kw=0, discharge_kw=0)


def least_cost(scenario, rule):
    """The optimum in kW and hours, where `rule(i, battery, charge_kw, discharge_kw, ratio)` gives a station's
    own constraints and the credit that it gets."""
    hours, slots, buy = scenario.slot_hours, scenario.slots, scenario.tariff.buy
    sell = np.minimum(scenario.tariff.sell, buy - 0.001)
    flows = [(link, cp.Variable(slots)) for link in scenario.links]
    cost, constraints = 0, [cp.abs(kw) <= link.limit_kw for link, kw in flows]
    for i, station in enumerate(scenario.stations):
        battery = station.battery or NO_BATTERY
        charge, discharge, ratio = (cp.Variable(slots, nonneg=True) for _ in range(3))
        shed = cp.multiply(ratio, station.flexible_share * station.demand_kw)
        peers = sum(((link.first == station.name) - (link.second == station.name)) * kw for link, kw in flows)
        grid = station.demand_kw - shed + charge - discharge - station.pv_kw - peers
        hourly = cp.maximum(cp.multiply(buy, grid), cp.multiply(sell, grid))
        hourly += battery.wear_cost * (charge + discharge) + station.shed_cost * cp.square(shed)
        own, credit = rule(i, battery, charge, discharge, ratio)
        cost += hours * cp.sum(hourly) - credit
        constraints += [charge <= battery.charge_kw, discharge <= battery.discharge_kw, ratio <= 1, *own]
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_is_the_least_adjusted_cost_that_keeps_the_promise(seed):
    scenario = random_scenario(seed, stations=3)
    buy = scenario.tariff.buy * np.where(np.arange(24) % 8, 1, 10)  # spikes part the mean from the median
    scenario = replace(scenario, tariff=Tariff(buy, 0.01))

    def whole_episode(i, battery, charge, discharge, ratio):
        gain_kw = battery.charge_efficiency * charge - discharge / battery.discharge_efficiency
        stored = battery.initial_kwh + scenario.slot_hours * cp.cumsum(gain_kw)
        promise = cp.sum(ratio) <= scenario.slots * scenario.stations[i].shed_limit
        credit = np.sort(buy)[11:13].mean() * (stored[-1] - battery.initial_kwh)
        return [stored >= battery.min_kwh, stored <= battery.max_kwh, promise], credit

    result, optimum = compare(scenario, "offline"), least_cost(scenario, whole_episode)
    assert result.lower_bound == pytest.approx(optimum, abs=1e-4)
    assert result.total("offline", "adjusted_cost") == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("name", ["greedy", "greedy-sharing"])
@pytest.mark.parametrize("seed", range(4))
def test_greedy_fills_up_while_energy_is_cheap_and_otherwise_pays_the_least_in_each_slot(seed, name):
    scenario = random_scenario(seed, slots=48, stations=4, slot_minutes=30)
    result, cheap = compare(scenario, name), scenario.tariff.buy < 0.1
    stored_kwh = result.trajectory(name).stored_kwh

    def slot_by_slot(i, battery, charge, discharge, ratio):
        before = np.append(battery.initial_kwh, stored_kwh[:-1, i])
        room_kw = (battery.max_kwh - before) / battery.charge_efficiency / scenario.slot_hours
        left_kw = (before - battery.min_kwh) * battery.discharge_efficiency / scenario.slot_hours
        return [
            charge == cheap * room_kw.clip(0, battery.charge_kw),
            discharge <= ~cheap * left_kw.clip(min=0),
            ratio <= scenario.stations[i].shed_limit,
        ], 0

    optimum = least_cost(replace(scenario, links=()) if name == "greedy" else scenario, slot_by_slot)
    assert result.total(name, "total_cost") == pytest.approx(optimum, abs=1e-3)


def test_greedys_threshold_is_on_the_buy_price_with_its_fee_and_is_sharp():
    station = Station("A", 0, battery=Battery(max_kwh=100, charge_kw=10, discharge_kw=0))
    scenario = Scenario([station], Tariff([0.0599, 0.0601], 0.01, buy_fee=0.04), slot_minutes=60)
    assert compare(scenario, "greedy").trajectory("greedy").battery_kw[:, 0] == pytest.approx([10, 0])
