"""Tariffs of their own and the price rules, in the step and in the audit."""

from dataclasses import replace
from datetime import datetime

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from evshare import (
    Battery,
    DemandCharge,
    EvshareError,
    Link,
    Sharing,
    Tariff,
    compare,
    load_scenario,
    make_policy,
)
from evshare.envs import EVShareEnv
from evshare.evaluate import rollout
from evshare.evaluate.scoring import trade_audit
from evshare.evaluate.scoring.audit import audit_episode
from tests.helpers import ENV_ID, MEASURED, needs_measured_data, random_lifelike_scenario
from tests.interests.odd_interests import RULES, odd_interests, with_rule
from tests.interests.slots import Fixed, hours, played, station

GRID, SHARING = range(2)
# With a fee of 0.02, b = 0.28 and s = 0.05. The surplus is 4 and the deficit 10, so r = 0.4.
PRICES = {
    "mid-market": 0.165,
    "supply-demand-ratio": 0.28 * 0.05 / (0.23 * 0.4 + 0.05),
    0.12: 0.12,
    0.0: 0.0,
}
UNEQUAL = [station("a", 6, 0.30), station("b", 4, 0.20), station("c", 5, 0.09)]
UNEQUAL += [station("x", -3, 0.4, 0.02), station("y", -5, 0.4, 0.10), station("z", -9, 0.4, 0.25)]


@pytest.mark.parametrize("rule", PRICES)
def test_a_slot_over_the_grid_under_each_rule(rule):
    slot = played(hours([station("a", 7.5), station("b", 2.5), station("roof", -4)], fee=0.02, price=rule))
    price = PRICES[rule]
    assert slot.shared_kw[0] == approx([3, 1, -4])
    assert slot.station_costs[0, SHARING] == approx([3 * (price + 0.02), price + 0.02, -4 * price])
    assert slot.station_costs[0, GRID] == approx([4.5 * 0.30, 1.5 * 0.30, 0])


@pytest.mark.parametrize(
    ("surplus", "sell", "price"),
    [(12, 0.05, 0.05), (10, 0.05, 0.05), (4, 0.0, 0.18), (4, -0.1, 0.14), (12, -0.1, -0.1)],
)
def test_the_ratio_ends_at_the_sell_price_and_is_straight_where_that_is_not_positive(surplus, sell, price):
    scenario = hours(
        [station("a", 10), station("roof", -surplus)], 1, Tariff(0.30, sell), price="supply-demand-ratio"
    )
    assert played(scenario).station_costs[0, SHARING, 0] == approx(min(surplus, 10) * price)


def test_an_agreed_series_prices_each_slot():
    slots = played(hours([station("a", 2), station("roof", -3)], 3, price=[0.1, 0.2, -0.05]))
    assert slots.station_costs[:, SHARING, 0] == approx([0.2, 0.4, -0.1])


@pytest.mark.parametrize(
    ("rule", "price"), [("mid-market", 0.14), ("supply-demand-ratio", 0.10), (0.07, 0.07)]
)
def test_the_highest_bids_meet_the_lowest_asks_and_the_last_pair_sets_the_price(rule, price):
    # Bids: 6 at 0.28, 4 at 0.18 and 5 at 0.07. Asks: 3 at 0.02, 5 at 0.10 and 9 at 0.25. The last pair is b and y.
    slot = played(hours(UNEQUAL, fee=0.02, price=rule))
    assert slot.shared_kw[0] == approx([6, 2, 0, -3, -5, 0])
    paid = price + 0.02
    assert slot.station_costs[0, SHARING] == approx([6 * paid, 2 * paid, 0, -3 * price, -5 * price, 0])
    assert slot.station_costs[0, GRID] == approx([0, 2 * 0.20, 5 * 0.09, 0, 0, -9 * 0.25])


@pytest.mark.parametrize(
    "others",
    [
        [station("b", 4, 0.10), station("x", -0.1), station("y", -0.2)],
        [station("b", 1e-15, 0.10), station("x", -9)],
    ],
)
def test_the_rounding_of_a_sum_sets_no_price(others):
    slot = played(hours([station("a", 0.3, 0.30), *others]))
    assert slot.station_costs[0, SHARING, 0] == approx(0.3 * (0.30 + 0.05) / 2)


@pytest.mark.parametrize(
    ("named", "shared", "price"),
    [
        ([1, 1, -1], [3, 1, -4], 0.15),  # true prices: 0.25 and 0.05
        (
            [0, 0.5, -0.5],
            [1.5, 2.5, -4],
            0.125,
        ),  # b bids 0.20 and comes first; a's 0.15 meets the ask of 0.10
        ([-0.5, 0.5, 0], [0, 2.5, -2.5], 0.175),  # a's 0.10 is below the ask of 0.15
        ([0, 0, 0], [0, 0, 0], 0),  # equal prices do not meet
    ],
)
def test_a_slot_of_the_auction(named, shared, price):
    scenario = hours([station("a", 7.5), station("b", 2.5), station("roof", -4)], fee=0.05, price="auction")
    slot = played(scenario, price_position=named)
    assert slot.named_price[0] == approx(0.15 + 0.1 * np.array(named))
    assert slot.shared_kw[0] == approx(shared)
    assert slot.station_costs[0, SHARING] == approx(np.multiply(shared, price + 0.05 * np.array([1, 1, 0])))


def test_in_an_auction_nobody_trades_at_a_loss_when_the_fee_is_above_the_spread():
    scenario = hours(
        [station("a", 5), station("roof", -4)], 2, Tariff([0.30, 0.10], 0.05), fee=0.1, price="auction"
    )
    assert played(scenario, price_position=[-1, 1]).shared_kw == approx(0)


@pytest.mark.parametrize(
    ("rule", "prices"),
    [
        ("mid-market", [0.16, 0.11]),
        # Before they trade, the surplus is 3 and the deficit 12.
        ("supply-demand-ratio", [0.30 * 0.02 / (0.28 / 4 + 0.02), 0.20 * 0.02 / (0.18 / 4 + 0.02)]),
        (0.07, [0.07, 0.07]),
    ],
)
def test_a_link_settles_between_its_own_buyer_and_seller(rule, prices):
    stations = [station("a", 8, 0.30, 0.09), station("x", -3, 0.10, 0.02), station("b", 4, 0.20, 0.01)]
    scenario = hours(stations, over="links", price=rule, links=[Link("a", "x", 8), Link("x", "b", 8)])
    slot = played(scenario, flow_kw=[4, -1])
    assert slot.station_costs[0, SHARING] == approx([4 * prices[0], -4 * prices[0] - prices[1], prices[1]])
    assert slot.station_costs[0, GRID] == approx([4 * 0.30, 2 * 0.10, 3 * 0.20])  # x buys 2 kWh for its peers


def test_each_station_pays_its_own_demand_charges_across_a_clock_change():
    # The clocks go back on 27 October, so the three days have 73 hours, and 02:00 comes twice.
    load = np.ones(73)
    load[[12, 27]] = 9, 5
    evening = Tariff(0.2, demand_charges=[DemandCharge(6, hours=(2, 3)), DemandCharge(3)])
    stations = [
        station("common", load),
        replace(station("own", load), tariff=evening),
        station("flat", load, 0.2),
    ]
    common = Tariff(0.1, demand_charges=[DemandCharge(12)])
    scenario = hours(stations, 73, common, "links", start=datetime(2024, 10, 26), timezone="Europe/Berlin")
    result = compare(scenario, "uncontrolled", 0)
    months = 73 / 24 / 30
    assert result.by_station["demand_charge"].tolist() == approx(
        [12 * 9 * months, (6 * 5 + 3 * 9) * months, 0]
    )
    assert result.keeps_constraints("uncontrolled") and len(scenario.demand_charges) == 2


def test_defaults_and_the_credit_follow_a_stations_own_median():
    battery = Battery(
        max_kwh=10, initial_kwh=0, charge_kw=2, discharge_kw=2, charge_efficiency=1, wear_cost=0
    )
    stations = [station("a", 1, battery=battery), station("b", 1, [0.1, 0.2, 0.9], battery=battery)]
    scenario = hours(stations, 3, over="links")
    assert scenario.lost_load_costs == approx([30, 20]) and scenario.unmet_costs == approx([3, 2])
    table = compare(scenario, lambda observation: np.array([1, 1, 0, 0]), 0).by_station
    assert table["total_cost"].tolist() == approx([2.7, 3.6])
    assert table["adjusted_cost"].tolist() == approx([2.7 - 6 * 0.3, 3.6 - 6 * 0.2])


def test_the_bound_passes_grid_energy_on_as_far_as_the_link_carries_it():
    stations = [station("cheap", 0.1, 0.05), station("paid", 0.1, 0.30, 0.15)]
    scenario = hours(stations, over="links", links=[Link("cheap", "paid", 500)])
    assert compare(scenario, "offline", 0).lower_bound == approx(500.1 * 0.05 - 499.9 * 0.15)


def test_equal_tariffs_are_one_tariff():
    scenario = random_lifelike_scenario(1)
    stations = [replace(each, tariff=replace(scenario.tariff)) for each in scenario.stations]
    other = replace(scenario.tariff, buy=9.0, periods=(), demand_charges=())
    envs = [
        EVShareEnv(each, split="all")
        for each in (scenario, replace(scenario, stations=stations, tariff=other))
    ]
    assert envs[0].observation_space == envs[1].observation_space
    first, second = (rollout(env, Fixed(env), 0) for env in envs)
    assert np.array_equal(first.station_costs, second.station_costs)


def test_each_station_observes_its_own_prices_and_an_agreed_series():
    stations = [station("a", 2, [0.3, 0.5], 0.1), station("b", -1)]
    env = EVShareEnv(hours(stations, 2, Tariff(0.2, 0.04), price=[0.11, 0.12]), split="all", forecast_hours=1)
    env.reset()
    observation, codec = env.step(np.zeros(4))[0], env.codec
    seen = codec.decode_observation(observation)
    assert (seen.buy_price, seen.sell_price) == (approx([0.5, 0.2]), approx([0.1, 0.04]))
    assert seen.agreed_price == approx(0.12) and np.sinh(2 * observation[:2]) * 0.05 == approx([0.35, 0.07])
    assert codec.encode_observation(seen) == approx(observation, abs=1e-6)
    own = [name for name in np.compress(codec.seen_by(1), codec.observation_names) if "price" in name]
    assert own[2:] == ["b/buy_price", "b/sell_price", "agreed_price", "b/buy_price+1h", "b/sell_price+1h"]
    assert env.terms().buy[1] == approx([np.nan, 0.2], nan_ok=True)


@pytest.mark.parametrize("seed", range(40))
def test_payments_sum_to_the_fees_and_no_rule_but_the_auction_moves_the_communitys_cost(seed):
    base, totals = odd_interests(seed, rule="mid-market"), []
    for rule in RULES if base.nets_meters else set(RULES) - {"auction"}:
        scenario = with_rule(base, rule)
        env = EVShareEnv(scenario, split="all")
        run = rollout(env, Fixed(env), 0)
        fees = (
            scenario.sharing.fee * np.maximum(run.or_zeros("shared_kw"), 0).sum(axis=1) * scenario.slot_hours
        )
        assert run.station_costs[:, SHARING].sum(axis=1) == approx(fees, abs=1e-9)
        assert run.or_zeros("shared_kw").sum(axis=1) == approx(0, abs=1e-9)
        assert audit_episode(scenario, 0, run).cost_violations == 0
        totals += [run.station_costs.sum(axis=(1, 2))] * (rule != "auction")
    assert np.ptp(totals, axis=0) == approx(0, abs=1e-9)


@pytest.mark.parametrize("rule", ["series", "supply-demand-ratio"])
@pytest.mark.parametrize("block", [1, 40])
def test_the_audit_settles_links_a_few_slots_at_a_time(monkeypatch, rule, block):
    monkeypatch.setattr(trade_audit, "BLOCK", block)
    rising = np.linspace(1, 2, 24)
    stations = [station("a", 9 * rising, 0.2 * rising), station("b", -3 * rising[::-1]), station("c", -2)]
    links = [Link("a", "b", 5), Link("b", "c", 4)]
    scenario = with_rule(hours(stations, 24, over="links", links=links, episode_days=1), rule)
    env = EVShareEnv(scenario, split="all")
    run = rollout(env, Fixed(env), 0)
    assert run.station_costs[-1, SHARING].any() and audit_episode(scenario, 0, run).cost_violations == 0
    run.station_costs[-1, SHARING, 0] += 1
    assert audit_episode(scenario, 0, run).cost_violations == 1


@pytest.mark.parametrize("seed", range(8))
def test_a_batch_gives_the_rewards_of_single_environments_and_they_are_the_bills(seed):
    scenario = odd_interests(seed)
    single = EVShareEnv(scenario, split=[0], forecast_hours=2)
    batch = gym.make_vec(ENV_ID, 30, scenario=scenario, split=[0], forecast_hours=2)
    single.reset(), batch.reset(), batch.action_space.seed(seed)
    for _ in range(scenario.episode_slots):
        actions = batch.action_space.sample()
        (observation, reward, *_, info), (observations, rewards, *_) = (
            single.step(actions[7]),
            batch.step(actions),
        )
        assert reward == rewards[7] == approx(-info["station_costs"].sum())
        assert np.array_equal(observation, observations[7]) and observation in single.observation_space


@pytest.mark.parametrize("policy", ["uncontrolled", "random", "greedy-sharing"])
@pytest.mark.parametrize("seed", range(4))
def test_built_in_policies_name_their_true_prices(seed, policy):
    costs = []
    for rule in ("mid-market", "auction"):
        env = EVShareEnv(odd_interests(4 * seed + seed % 2, over="grid", rule=rule), split="all")
        costs.append(rollout(env, make_policy(policy, env), 0).station_costs.sum())
    assert costs[0] == approx(costs[1], abs=1e-4)


def test_the_audit_finds_a_wrong_price_and_a_price_that_could_not_be_named():
    slot = played(scenario := hours(UNEQUAL, fee=0.02))
    assert audit_episode(with_rule(scenario, "number"), 0, slot).cost_violations == 4
    slot = played(scenario := hours(UNEQUAL, price="auction"), price_position=[1, 1, 1, -1, -1, -1])
    slot.named_price[0, 0] = 0.31
    assert audit_episode(scenario, 0, slot).cost_violations == 1


def test_sharings_compare_by_value():
    assert (
        Sharing("grid", price=[1, 2])
        == Sharing("grid", price=np.array([1.0, 2.0]))
        != Sharing("grid", price=[1, 3])
    )
    assert len({Sharing(), Sharing("links"), Sharing(price=0)}) == 2


def test_a_rule_of_your_own_settles_a_finished_run():
    stations = [station("a", [7.5, 1, 2]), station("b", [2.5, 0, 0]), station("roof", [-4, -3, 0])]
    result = compare(hours(stations, 3, fee=0.02), "uncontrolled", 0, seeds=[0, 1])
    trades = result.trades("uncontrolled").query("seed == 0")
    expected = [[4, 0.28, 0.05, 4, 10, 0.165], [1, 0.28, 0.05, 3, 1, 0.165]]
    assert trades.iloc[:, 3:].to_numpy() == approx(np.array(expected)) and trades[
        "time"
    ].dt.hour.tolist() == [0, 1]
    table = result.settle("uncontrolled", lambda trades: (0.1 + 0.1 * trades["time"].dt.hour)[::-1])
    assert table["sharing"].tolist() == approx([3 * 0.12 + 0.22, 0.12, -0.4 - 0.2])
    assert table["total_cost"].tolist() == approx([0.58 + 6.5 * 0.3, 0.12 + 1.5 * 0.3, -0.6 - 2 * 0.05])
    for rule, words in (
        (lambda _: [1, 2, 3], "each of the 4 trades"),
        (lambda _: None, "no finite"),
        (0.1, "function"),
    ):
        with pytest.raises(EvshareError, match=words):
            result.settle("uncontrolled", rule)


@pytest.mark.parametrize("seed", range(6))
def test_a_rule_of_your_own_agrees_with_playing_under_it(seed):
    scenario = odd_interests(seed, rule="mid-market", over=["links", "grid"][seed % 2])
    result, agreed = (compare(each, "random", 0) for each in (scenario, with_rule(scenario, "number")))
    table = result.settle("random", lambda trades: 0.08)
    pd.testing.assert_frame_equal(table, agreed.by_station.loc["random", table.columns], atol=1e-9)
    if not scenario.nets_meters:
        trades, flow_kwh = result.trades("random"), result.trajectory("random").flow_kw * scenario.slot_hours
        bought = trades.groupby("buyer")["kwh"].sum().sub(trades.groupby("seller")["kwh"].sum(), fill_value=0)
        expected = result.system.network.imports(flow_kwh).sum(axis=0)
        assert bought.reindex(scenario.names, fill_value=0).tolist() == approx(expected)


@needs_measured_data
def test_three_tariffs_at_measured_sites_match_the_reference():
    reference = pd.read_csv(MEASURED / "acn-2019/acn-tariffs-reference.csv", index_col=0).loc[43]
    result = compare(load_scenario(MEASURED / "acn-2019/acn-tariffs.toml"), "offline", 43)
    assert result.lower_bound == approx(reference["lower_bound"], 1e-5)
    assert result.uncontrolled_cost == approx(reference["uncontrolled"], 1e-5)
