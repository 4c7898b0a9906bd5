import json
from dataclasses import replace
from itertools import permutations

import loky
import numpy as np
import pandas as pd
import pytest

from evshare import Battery, EvshareError, Scenario, Station, Tariff, compare, make_policy
from evshare.data import all_pairs
from evshare.envs import EVShareEnv
from evshare.evaluate import bills, load_results
from evshare.evaluate.api import PolicyFailedWarning
from evshare.evaluate.scoring import settlement
from evshare.evaluate.scoring.text import rerun_command
from tests.helpers import random_scenario, short_days


def one_hour(net_kw):
    stations = [Station(f"S{i}", max(kw, 0), max(-kw, 0)) for i, kw in enumerate(net_kw)]
    links = all_pairs([station.name for station in stations], 100)
    return Scenario(stations, Tariff(0.3, 0.1), links, slot_minutes=60, slots=1)


def test_bills_match_a_case_worked_on_paper():
    # S0 has 10 kWh spare, S1 lacks 10 and S2 lacks 4; each kWh shared saves 0.3 − 0.1. So {S0, S1} and all three
    # save 2, {S0, S2} saves 0.8, and the rest nothing. Over the six orders of joining, S0 adds
    # (0 + 0 + 2 + 2 + 0.8 + 2) / 6 = 17/15 to the saving, S1 (2 + 1.2 + 1.2) / 6 = 11/15, and S2 0.8 / 6.
    table = compare(one_hour([-10, 10, 4]), "greedy-sharing", bills="shapley").bills.loc["greedy-sharing"]
    alone = np.array([-1, 3, 1.2])
    np.testing.assert_allclose(table["alone"], alone, atol=1e-5)
    np.testing.assert_allclose(table["shapley"], alone - [17 / 15, 11 / 15, 2 / 15], atol=1e-5)
    np.testing.assert_allclose(table["nash"], alone - 2 / 3, atol=1e-5)
    assert table["mid_market"]["S0"] == pytest.approx(-2, abs=1e-5)


def test_exact_shapley_is_the_mean_over_every_order():
    rng = np.random.default_rng(0)
    cost = {members: rng.normal() * len(members) for members in settlement.all_coalitions(5)}
    added = np.zeros(5)
    for order in permutations(range(5)):
        for k, i in enumerate(order):
            added[i] += cost[frozenset(order[: k + 1])] - cost[frozenset(order[:k])]
    np.testing.assert_allclose(settlement.exact_shapley(5, cost.get), added / 120)


def test_sampled_shapley_is_near_the_exact_one_and_sums_to_the_cost(monkeypatch):
    scenario = one_hour([-10, 10, 4, -3, 7, -9])
    exact = compare(scenario, "greedy-sharing", bills="shapley").bills
    monkeypatch.setattr(bills, "MOST_EXACT_STATIONS", 5)
    sampled = compare(scenario, "greedy-sharing", bills="shapley", shapley_samples=200).bills
    assert sampled["shapley"].sum() == pytest.approx(exact["mid_market"].sum())
    assert all(abs(sampled["shapley"] - exact["shapley"]) < 4 * sampled["shapley_error"])
    assert sampled["shapley_error"].between(1e-4, 0.03).all()


def test_bills_sum_to_the_cost_and_under_nash_nobody_loses_when_the_community_gains():
    gains = 0
    for seed in range(12):
        scenario = random_scenario(seed, stations=seed % 4 + 1)
        result = compare(scenario, ["lyapunov-admm", "random"], seeds=[0, 1], bills="shapley")
        for policy, table in result.bills.groupby("policy"):
            cost = result.summary.loc[policy, "total_cost"]
            np.testing.assert_allclose(table[["mid_market", "nash", "shapley"]].sum(), cost)
            if table["alone"].sum() > cost + 1e-6:
                gains += 1
                assert all(table["nash"] < table["alone"])
    assert gains >= 5


def test_mid_market_can_leave_a_station_worse_off_where_nash_does_not():
    # A sells its stored 10 kWh for 0.1 each, and must then buy at 0.9. Later it gets B's PV at 0.25, not 0.5.
    battery = Battery(max_kwh=10, initial_kwh=10, charge_kw=0, discharge_kw=10, discharge_efficiency=1)
    stations = [Station("A", [0, 10, 20], battery=battery), Station("B", [10, 0, 0], [0, 0, 20])]
    scenario = Scenario(stations, Tariff([0.2, 0.9, 0.5]), all_pairs("AB", 50), slot_minutes=60)
    table = compare(scenario, "greedy-sharing", bills="nash").bills
    np.testing.assert_allclose(
        table[["alone", "mid_market", "nash"]].T, [[10.1, 2], [13.1, -4], [8.6, 0.5]], 1e-4
    )


@pytest.mark.parametrize("policy", ["lyapunov", "adaptive", "ppo"])
def test_alone_is_the_same_controller_with_sharing_off(policy):
    alone = compare(short_days(), policy, bills="nash").bills["alone"]
    unshared = compare(short_days(), policy, sharing="off").by_station["total_cost"]
    np.testing.assert_allclose(alone, unshared, rtol=1e-4)


@pytest.mark.slow
def test_bills_are_printed_saved_and_the_same_from_other_processes(tmp_path, cli):
    result = compare(scenario := short_days(), "greedy-sharing", bills="shapley", jobs=2, out=tmp_path)
    pd.testing.assert_frame_equal(result.bills, compare(scenario, "greedy-sharing", bills="shapley").bills)
    pd.testing.assert_frame_equal(load_results(tmp_path).bills, result.bills)
    assert list(pd.read_csv(tmp_path / "bills.csv")["nash"]) == pytest.approx(list(result.bills["nash"]))
    assert "worse off: mid market" in str(result)
    words = (
        "--scenario",
        tmp_path / "scenario.npz",
        "--policies",
        "greedy-sharing",
        "--bills",
        "shapley",
        "--json",
    )
    assert json.loads(cli("compare", *words).stdout)["bills"] == result.to_dict()["bills"]


def test_a_policy_that_cannot_be_rerun_keeps_its_scores():
    scenario = replace(short_days(), name="mine")
    policies = {"object": make_policy("lyapunov", EVShareEnv(scenario)), "named": "lyapunov"}
    with pytest.warns(PolicyFailedWarning, match="with links closed.*its name or its factory"):
        result = compare(scenario, policies, bills="nash")
    assert result.policies == ["object", "named"] and set(result.bills.index.unique("policy")) == {"named"}
    with pytest.raises(EvshareError, match="Did you mean 'shapley'"):
        compare(scenario, "idle", bills="shapely")


@pytest.mark.slow
def test_bills_for_some_policies_use_the_same_processes_and_can_be_repeated(cli, tmp_path, monkeypatch):
    pools, make = [], loky.ProcessPoolExecutor
    monkeypatch.setattr(loky, "ProcessPoolExecutor", lambda *a, **k: pools.append(make(*a, **k)) or pools[-1])
    policies = {"alone": "greedy", "together": "greedy-sharing"}
    result = compare(short_days(), policies, "test", bills_for="together", jobs=2, out=tmp_path)
    assert len(pools) == 1 and list(result.bills.index.unique("policy")) == ["together"]
    np.testing.assert_allclose(result.bills["alone"], result.by_station.loc["alone", "total_cost"], rtol=1e-6)
    monkeypatch.chdir(tmp_path)
    again = json.loads(cli(*rerun_command(load_results(tmp_path)).split()[1:], "--json").stdout)
    assert [bill["nash"] for bill in again["bills"]] == pytest.approx(list(result.bills["nash"]))
    assert "Did you mean 'greedy'" in cli("compare", "--bills-for", "gredy").stderr


@pytest.mark.parametrize(("billed", "ending"), [("mine", "--seeds 0"), ("mine,idle", "--bills-for idle")])
def test_the_command_that_repeats_a_comparison_bills_only_policies_that_it_names(billed, ending):
    policies = {"mine": lambda env: make_policy("idle", env), "idle": "idle", "greedy": "greedy"}
    assert rerun_command(compare(short_days(episode_days=0.1), policies, 0, bills_for=billed)).endswith(
        ending
    )
