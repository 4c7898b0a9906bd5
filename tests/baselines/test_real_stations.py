"""The bound and the vehicle rules, against an independent model, cases on paper and reference figures."""

from dataclasses import replace
from datetime import datetime, timedelta

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from evshare import DemandCharge, Link, Scenario, Station, Tariff, Vehicles, compare, load_scenario
from tests.helpers import MEASURED, needs_measured_data, random_real_scenario

ACN = MEASURED / "acn-2019"


def optimum(scenario):
    """The least adjusted cost of episode 0, modelled from the scenario alone."""
    hours, slots, window = scenario.slot_hours, scenario.slots, scenario.episode_window(0)
    flows = [(link, cp.Variable(slots)) for link in scenario.links]
    cost, rules = 0, [cp.abs(flow) <= link.limit_kw * hours for link, flow in flows]
    for i, station in enumerate(scenario.stations):
        bought, sold, ratio, curtailed, lost = (cp.Variable(slots, nonneg=True) for _ in range(5))
        shed = cp.multiply(ratio, window.flexible_kwh[:, i])
        use = window.demand_kwh[:, i] - shed - lost
        rules += [ratio <= 1, cp.mean(ratio) <= station.shed_limit, use >= 0]
        rules += [curtailed <= window.pv_kwh[:, i] * station.curtail]
        cost += window.buy @ bought - window.sell @ sold + station.shed_cost / hours * cp.sum_squares(shed)
        cost += scenario.lost_load_costs[i] * cp.sum(lost)
        rules += [lost == 0 if station.import_limit_kw is None else bought <= station.import_limit_kw * hours]
        rules += [sold <= station.export_limit_kw * hours] if station.export_limit_kw is not None else []
        if cell := station.battery:
            charge, discharge = (cp.Variable(slots, nonneg=True) for _ in range(2))
            gained = cp.cumsum(cell.charge_efficiency * charge - discharge / cell.discharge_efficiency)
            rules += [charge <= cell.charge_kw * hours, discharge <= cell.discharge_kw * hours]
            rules += [gained >= cell.min_kwh - cell.initial_kwh, gained <= cell.max_kwh - cell.initial_kwh]
            cost += cell.wear_cost * cp.sum(charge + discharge) - np.median(window.buy) * gained[-1]
            use += charge - discharge
        for owner, _, first, stop, kwh in zip(*scenario.stays, strict=True):
            if owner == i:
                taken, there = cp.Variable(slots, nonneg=True), np.isin(range(slots), range(first, stop))
                rules += [taken <= station.vehicles.charger_kw * hours * there, cp.sum(taken) <= kwh]
                cost += scenario.unmet_costs[i] * (kwh - cp.sum(taken))
                use += taken
        for charge, counts in zip(
            scenario.tariff.demand_charges, scenario.peak_slots(0, slots).T, strict=True
        ):
            cost += (
                charge.per_kw_month * slots * hours / 24 / 30 * cp.max(cp.multiply(bought, counts)) / hours
            )
        peers = sum(
            ((link.first == station.name) - (link.second == station.name)) * flow for link, flow in flows
        )
        rules += [bought - sold == use - window.pv_kwh[:, i] + curtailed - peers]
    return cp.Problem(cp.Minimize(cost), rules).solve(solver=cp.CLARABEL)


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_is_the_optimum_of_an_independent_model_and_its_replay_reaches_it(seed):
    scenario = random_real_scenario(seed, slots=24, lowest_price=0.02)
    result = compare(scenario, "offline")
    assert result.lower_bound == pytest.approx(optimum(scenario), rel=1e-6, abs=1e-4)
    assert result.total("offline", "adjusted_cost") == pytest.approx(result.lower_bound, rel=1e-4, abs=1e-2)


def parked(*hours_and_kwh, charger_kw=10):
    start = datetime(2024, 1, 1)
    return Vehicles(
        [(start, start + timedelta(hours=hours), kwh) for hours, kwh in hours_and_kwh], charger_kw, None, 1
    )


@pytest.mark.parametrize(("rule", "first_kw"), [("uncontrolled", [4, 8]), ("edf", [5, 7]), ("llf", [2, 10])])
def test_each_rule_shares_a_small_connection_its_own_way(rule, first_kw):
    # The first leaves sooner, with 1.5 hours to spare; the second has none. PV and demand leave 12 kW.
    station = Station("A", 3, 5, vehicles=parked((2, 5), (3, 30)), import_limit_kw=10)
    result = compare(Scenario([station], Tariff(0.1), slot_minutes=60, slots=3), rule)
    np.testing.assert_allclose(result.trajectory(rule).vehicle_kw[0], first_kw, atol=1e-4)


@pytest.mark.parametrize("policy", ["greedy-sharing", "lyapunov", "mpc", "offline"])
def test_a_peer_passes_on_just_what_a_full_connection_lacks(policy):
    stations = [Station("full", vehicles=parked((2, 20)), import_limit_kw=4), Station("roomy", 1)]
    scenario = Scenario(stations, Tariff(0.1), [Link("full", "roomy", 50)], slot_minutes=60, slots=2)
    played = compare(scenario, policy).trajectory(policy)
    np.testing.assert_allclose([*played.grid_kw[0], *played.flow_kw[0]], [4, 7, 6], atol=1e-3)


def test_the_optimum_spreads_charging_under_a_demand_charge():
    tariff = Tariff(0.1, demand_charges=[DemandCharge(180)])  # 1 per kW for these four hours
    scenario = Scenario([Station("A", vehicles=parked((4, 20)))], tariff, slot_minutes=60, slots=4)
    costs = compare(scenario, ["uncontrolled", "offline"]).summary["total_cost"]
    assert costs.tolist() == pytest.approx([2 + 10, 2 + 5], abs=1e-4)


@pytest.mark.slow
@needs_measured_data
@pytest.mark.parametrize("name", ["acn-tou", "acn-tight"])
def test_the_measured_sites_match_their_references(name):
    reference = pd.read_csv(ACN / f"{name}-reference.csv", index_col="episode")
    scenario = load_scenario(ACN / f"{name}.toml")
    weeks = compare(scenario, ["uncontrolled", "lyapunov-admm"], "test").by_episode
    ours = weeks.loc["uncontrolled", ["requested_kwh", "delivered_kwh", "adjusted_cost"]]
    np.testing.assert_allclose(ours, reference.iloc[:, :3], rtol=1e-4)
    assert weeks.loc["lyapunov-admm", "adjusted_cost"].sum() < reference["uncontrolled"].sum()
    bound = compare(scenario, "offline", 47).lower_bound
    assert bound == pytest.approx(reference.loc[47, "lower_bound"], rel=1e-4)


@needs_measured_data
@pytest.mark.parametrize(("limit_kw", "delivered_kwh"), [(60, [3584.99, 3628.10]), (150, [4298.42, 4302.69])])
def test_edf_and_llf_deliver_what_they_do_in_acn_sim(limit_kw, delivered_kwh):
    log = pd.read_csv(ACN / "sessions.csv.gz").query(
        "site == 'JPL' and '2019-09-09' <= arrival < '2019-09-16'"
    )
    log = log.assign(**{key: pd.to_datetime(log[key]) for key in ("arrival", "departure")})
    station = Station("JPL", vehicles=Vehicles(log.drop(columns="site"), 6.656), import_limit_kw=limit_kw)
    clock = {"start": datetime(2019, 9, 9), "timezone": "America/Los_Angeles", "slot_minutes": 5}
    scenario = Scenario([station], Tariff(0.1), **clock, episode_days=8, slots=8 * 288)
    assert compare(scenario, ["edf", "llf"]).summary["delivered_kwh"].tolist() == pytest.approx(
        delivered_kwh, rel=1e-3
    )
    free = replace(scenario, stations=[replace(station, import_limit_kw=None)])
    assert compare(free, "uncontrolled").summary["peak_kw"].item() == pytest.approx(272.86, rel=1e-3)
