"""The controllers and the bound where tariffs differ."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from evshare import DemandCharge, Limit, Link, Period, Tariff, compare, make_policy
from evshare.baselines import offline_problem
from evshare.envs import EVShareEnv
from evshare.errors import EvshareWarning
from evshare.forecasting.expectations import Expectations
from evshare.planning.hedges import hedges_for
from tests.baselines.test_bound import figures, treat_as_large
from tests.grid.cases import play
from tests.interests.odd_interests import odd_interests
from tests.interests.test_markets import KW, community, site

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
ONLINE = [
    "greedy",
    "greedy-sharing",
    "mpc-day-ahead",
    "lyapunov",
    "lyapunov-admm",
    "adaptive",
    "adaptive-admm",
]


def at_slot(scenario, episode):
    env = EVShareEnv(scenario, split="all")
    observation, _ = env.reset(options={"episode": episode})
    (expected := Expectations(env)).add(env.codec.read(observation))
    return expected


def days(count, stations, **more):
    return community(stations, slots=24 * count, episode_days=1, **more)


@pytest.mark.parametrize("seed", range(4))
def test_every_policy_keeps_the_rules_and_none_beats_offline(seed):
    scenario = odd_interests(
        seed, own_tariffs=True, over=["links", "grid"][seed % 2], rule="mid-market", slots=12
    )
    result = compare(scenario, [*ONLINE, "mpc:forecast=noisy", "offline"], [0])
    costs = result.summary["adjusted_cost"]
    assert not any(any(result.violations(policy).values()) for policy in result.policies)
    assert result.lower_bound - 1e-4 <= costs["offline"] <= costs.min() + 1e-3 * abs(costs.min())


def written_out(net, buy, sell, per_kw, fee, link_kw):
    """The optimum of two stations with `site`'s batteries. Over the grid, each meter has one side."""
    cp = pytest.importorskip("cvxpy")
    battery, flow = (
        cp.Variable(net.shape, bounds=[-KW, KW]),
        cp.Variable((len(net), 1), bounds=[-link_kw, link_kw]),
    )
    bought, sold, taken, given = (cp.Variable(net.shape, nonneg=True) for _ in range(4))
    rows = [
        bought - sold + flow @ np.array([[1, -1]]) == net + battery,
        cp.abs(cp.cumsum(battery, axis=0)) <= 50,
    ]
    rows += [taken <= bought * (not link_kw), given <= sold, cp.sum(taken - given, axis=1) == 0]
    if not link_kw:
        imports = cp.Variable(net.shape, boolean=True)
        rows += [bought <= 30 * imports, sold <= 30 * (1 - imports)]
    cost = cp.sum(cp.multiply(buy, bought - taken) - cp.multiply(sell, sold - given) + fee * taken)
    cost += per_kw @ cp.max(bought, axis=0) - np.median(buy, axis=0) @ cp.sum(battery, axis=0)
    return cp.Problem(cp.Minimize(cost), rows).solve(cp.HIGHS)


def pair(seed, over_grid, slots=8):
    rng = np.random.default_rng(seed)
    net, buy = rng.uniform(-4, 7, (slots, 2)), rng.uniform([0.08, 0.15], [0.2, 0.45], (slots, 2))
    stations = [
        site(
            name,
            buy[:, i],
            sell,
            net[:, i].clip(min=0),
            -net[:, i].clip(max=0),
            charges=[DemandCharge(price)],
        )
        for i, (name, sell, price) in enumerate([("a", 0.01, 20), ("b", 0.07, 5)])
    ]
    span = {"slots": slots, "episode_days": slots / 24}
    scenario = (
        community(stations, 0.02, **span)
        if over_grid
        else community(stations, links=[Link("a", "b", 5)], **span)
    )
    # Each station's charge is pro rata to the episode's hours, as it is with one tariff.
    per_kw = (
        np.array([20, 5]) * replace(scenario, stations=stations[:1], links=()).peak_prices(0, slots)[0] / 20
    )
    return scenario, written_out(
        net, buy, np.tile([0.01, 0.07], (slots, 1)), per_kw, 0.02, 0 if over_grid else 5
    )


@pytest.mark.parametrize("seed", range(2))
def test_with_links_the_bound_is_the_optimum_written_out(seed, monkeypatch):
    scenario, optimum = pair(seed, over_grid=False)
    result = compare(scenario, ["offline"], [0])
    assert [result.lower_bound, result.summary["adjusted_cost"].item()] == pytest.approx(
        [optimum] * 2, abs=1e-4
    )
    treat_as_large(monkeypatch)
    assert optimum - 2e-3 * abs(optimum) <= figures(scenario)["lower_bound"] <= optimum + 1e-6


@pytest.mark.parametrize("seed", range(2))
def test_over_the_grid_the_optimum_lies_between_the_bound_and_offline_and_a_note_says_so(seed, monkeypatch):
    scenario, optimum = pair(seed, over_grid=True)
    problem = offline_problem(scenario, 0)
    relaxed = problem.solve()
    result = compare(scenario, {"offline": "offline", "replay": problem.policy()}, [0])
    bound, (cost, replayed) = result.lower_bound, result.summary["adjusted_cost"]
    assert bound == pytest.approx(relaxed, abs=1e-4) and bound < optimum <= cost + 1e-4 < replayed
    assert cost - optimum < 0.5 * (replayed - optimum)
    notes = " ".join(result.notes)
    assert f"costs {cost:,.2f} when it is played, which is {cost - bound:,.2f} more" in notes
    assert f"is {replayed:,.2f}, and the solution's {bound:,.2f}" in notes
    treat_as_large(monkeypatch)
    run = compare(scenario, ["offline"], [0]).runs[0]
    cost, certified = run.scores["adjusted_cost"], run.diagnostics["lower_bound"]
    assert certified <= bound + 1e-6
    assert run.diagnostics["bound_gap"] == pytest.approx(
        (cost - certified) / max(abs(cost), abs(certified)), rel=1e-4
    )


@pytest.mark.parametrize("limits", [[], [Limit("cheap", import_kw=300, stations=["a"], excess_cost=5)]])
def test_a_link_fills_where_one_station_sells_for_more_than_another_buys(limits):
    stations = [site("a", 0.1, demand=1, kw=0), site("b", 0.3, 0.15, kw=0)]
    result = compare(
        community(stations, links=[Link("a", "b", 500)], limits=limits), ["offline", "lyapunov"], [0]
    )
    cost = 24 * (0.1 - 0.05 * (299 if limits else 500))
    assert [result.lower_bound, *result.summary["adjusted_cost"]] == pytest.approx([cost] * 3, rel=1e-4)


def test_offline_does_not_lose_to_adaptive_where_its_first_sides_are_poor(monkeypatch):
    monkeypatch.setattr("evshare.baselines.offline.sides_in_turn", lambda bought, *_: bought > -1)
    scenario = days(3, [site("cheap", 0.1, demand=1), site("dear", 0.4, demand=5, kw=0)], fee=0.0)
    offline, adaptive = compare(scenario, ["offline", "adaptive"], [2]).summary["adjusted_cost"]
    assert offline <= adaptive + 1e-3 < 24 * (0.1 + 2) - 5


def test_greedy_compares_each_stations_own_price_with_its_threshold():
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", EvshareWarning)
        played, _ = play(community([site("low", 0.05, demand=1), site("high", 0.2, demand=1)]), "greedy")
    assert played.battery_kw[0] == pytest.approx([KW, -1], abs=1e-4)
    said = " ".join(str(each.message) for each in notes)
    assert "above every buy price of 'low', so" in said and "below every buy price of 'high', so" in said


@pytest.mark.parametrize("policy", ["lyapunov", "mpc-day-ahead"])
def test_stations_that_do_not_share_do_not_mind_each_others_prices(policy):
    rng = np.random.default_rng(0)
    own = site("a", 0.2 + 0.1 * np.sin(np.arange(96) * np.pi / 12), demand=rng.uniform(0, 9, 96))
    first, second = (
        play(days(4, [site("b", buy, demand=2), own]), policy, 3)[0].station_costs[..., 1].sum()
        for buy in (0.05, 0.9)
    )
    assert first == pytest.approx(second, rel=1e-3)


def test_price_scales_end_values_and_hedges_by_hand():
    timed = replace(site("a", 0.1), tariff=Tariff(0.1, 0, periods=[Period(buy=0.3, hours=(12, 24))]))
    stations = [timed, site("b", 0.4, 0.1, pv=1), site("c", np.full(72, 0.3), charges=[DemandCharge(9)])]
    expected = at_slot(days(3, stations), 2)
    per_kw = expected.system.peak_prices[0]
    scales = expected.prices().own_scales(expected.system)
    assert scales == pytest.approx([0.2, 0.3, per_kw / 6], rel=1e-3)
    assert expected.end_value() == pytest.approx([0.2, 0.4, 0.3])
    assert hedges_for(expected, scales, 1, False).reserve * 24 == pytest.approx(
        0.15 * scales + [0, 0, per_kw / 6]
    )


def test_each_stations_price_is_forecast_from_its_own_past():
    hours = np.arange(24 * 12)
    rising, daily = np.where(hours < 24 * 9, 0.1, 0.3), 0.5 + 0.2 * np.sin(hours * np.pi / 12)
    window = at_slot(days(12, [site("a", daily, 0.02), site("b", rising, 0.05)]), 11).mean(8).window
    alone = at_slot(days(12, [site("b", rising, 0.05)]), 11).mean(8).window
    assert window.buy[:, 0] == pytest.approx(daily[:8], abs=1e-4) and np.allclose(window.sell, [0.02, 0.05])
    assert window.buy[:, 1] == pytest.approx(alone.buy, rel=0.05)


@pytest.mark.parametrize("published_at", [None, 13])
@pytest.mark.parametrize("policy", ["lyapunov", "mpc-day-ahead", "adaptive"])
def test_no_online_policy_reads_a_price_that_is_not_published(policy, published_at):
    def actions(later):
        buy = np.random.default_rng(1).uniform(0.1, 0.3, 144)
        buy[96 + (24 if published_at else 12) :] *= later
        stations = [site("a", 0.2, demand=2), site("b", buy, demand=3)]
        scenario = community(stations, slots=144, episode_days=2, links=[Link("a", "b", 2)])
        env = EVShareEnv(
            replace(scenario, tariff=replace(scenario.tariff, published_at=published_at)), split="all"
        )
        player, (observation, _), found = make_policy(policy, env), env.reset(options={"episode": 2}), []
        for _ in range(16):
            found.append(player.predict(observation)[0])
            observation = env.step(found[-1])[0]
        return np.array(found)

    usual, dear = actions(1), actions(9)
    assert np.array_equal(usual[:12], dear[:12])
    assert policy == "lyapunov" or not np.array_equal(usual, dear)
