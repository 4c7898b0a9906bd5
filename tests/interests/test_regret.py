"""Regret, and the best responses behind it."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pytest import approx

from evshare import Battery, EvshareError, Limit, Link, Station, Tariff, compare, load_scenario
from evshare.cli.evaluate import compare as command
from evshare.evaluate import load_results
from evshare.evaluate.studies import reproduce
from evshare.interests.station_env import station_env
from evshare.policies import MultiAgent
from tests.devices.sites import week_of_heat
from tests.helpers import MEASURED, needs_measured_data
from tests.interests.odd_interests import odd_interests
from tests.interests.slots import hours, station

LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1, "wear_cost": 0}
EMPTY = Battery(max_kwh=20, initial_kwh=0, charge_kw=20, discharge_kw=20, **LOSSLESS)


def regrets(scenario, policy="uncontrolled", **options):
    return compare(scenario, {"it": policy}, 0, regret=True, **options).regret.loc["it", "regret"].tolist()


def test_an_importer_takes_its_share_of_a_surplus_until_the_next_kwh_no_longer_pays():
    # The others import 4 and export 4. Charging n costs 0.30 n − 0.125 × 4 n / (4 + n) and 0.02 n of wear, and is
    # credited at 0.30 n. The best n has 2 / (4 + n)² = 0.02, so n = 6, and it gains 0.30 − 0.12.
    stations = [
        station("store", 0, battery=replace(EMPTY, wear_cost=0.02)),
        station("a", 4),
        station("roof", -4),
    ]
    assert regrets(hours(stations)) == approx([0.18, 0, 0], abs=2e-4)


def test_on_a_link_it_may_take_what_was_offered_and_no_more():
    stations = [station("store", 1, battery=EMPTY), station("roof", -5)]
    scenario = hours(stations, over="links", links=[Link("store", "roof", 10)])
    # Each kWh from the roof saves 0.125. It offers 5, of which 1 is taken; a joint policy offers only its flows.
    assert regrets(scenario, "selfish:policy=uncontrolled") == approx([4 * 0.125, 0], abs=1e-5)
    assert regrets(scenario, lambda observation: np.array([0, 0, 0, 0, 0.1])) == approx([0, 0], abs=1e-5)


def test_a_station_that_imports_for_a_peer_gains_by_refusing():
    stations = [station("dear", 4, 0.30), station("cheap", 0, 0.20, 0.02)]
    scenario = hours(stations, over="links", links=[Link("dear", "cheap", 10)])
    assert regrets(scenario, "offline") == approx([0, 4 * (0.20 - 0.16)], abs=1e-5)


def test_it_moves_load_out_of_an_excess_until_the_limit_is_kept():
    # The room is 10, and they take 12 in the second hour. Its share of 2 kWh at 1.0 is a third; 2 kWh earlier end it.
    stations = [station("store", [0, 4], battery=replace(EMPTY, wear_cost=0.01)), station("a", [1, 8])]
    scenario = hours(stations, 2, over="links", limits=[Limit("line", import_kw=10, excess_cost=1.0)])
    assert regrets(scenario) == approx([2 / 3 - 4 * 0.01, 0], abs=1e-4)


def test_in_the_auction_each_side_gains_by_naming_the_others_price():
    result = compare(
        hours([station("a", 6), station("roof", -4)], price="auction"), "uncontrolled", 0, regret=True
    )
    assert result.regret["regret"].tolist() == approx([4 * 0.125] * 4, abs=1e-3)
    assert result.best_response("uncontrolled", "a").actions[0] == approx([0, 0, -1], abs=1e-3)
    assert "only approximates the auction rule" in " ".join(result.notes)


def test_the_others_named_prices_are_held():
    # a bids 0.2375 and the roof asks 0.1125, so 4 kWh trade at 0.175. Either can move that to the other's price.
    scenario = hours([station("a", 6), station("roof", -4)], price="auction")
    assert regrets(scenario, lambda observation: np.array([0, 0, 0, 0, 0.5, -0.5])) == approx(
        [0.25] * 2, abs=1e-3
    )


def test_it_may_shed_in_order_to_sell():
    flexible = Station("flexible", 10, 10, flexible_share=1, shed_cost=0, shed_limit=0.5)
    assert regrets(hours([flexible, station("a", 8)])) == approx([5 * 0.175, 0], abs=1e-4)


def test_a_note_says_how_far_off_the_program_was():
    # At an agreed 0.50, its meter costs 0 at 0 kWh, 2 at 4 and 3.80 at 10. The chord is 1.52 at 4.
    battery = replace(EMPTY, charge_kw=6, discharge_kw=4, wear_cost=9)
    scenario = hours([station("a", 4, battery=battery), station("roof", -4)], price=0.5)
    result = compare(scenario, "offline", 0, regret=True)
    assert "expected up to 0.48 USD less, at a under offline" in " ".join(result.notes)


def test_a_plan_that_replays_worse_gives_way_to_what_was_played():
    result = compare(odd_interests(3), "offline", 0, regret=True)
    paid = result.regret.loc[("offline", "S0"), "adjusted_cost"]
    assert result.best_response("offline", "S0").cost <= paid + 1e-3


def test_the_table_the_words_and_the_files(tmp_path):
    stations = [station("=store", [0, 4], battery=EMPTY), station("a", [1, 8])]
    scenario = hours(stations, 2, Tariff([0.1, 0.3], 0.05), "links")
    result = compare(scenario, "uncontrolled", 0, seeds=[0, 1], regret=True, out=tmp_path)
    # It buys 20 kWh at 0.1, uses 4, and keeps 16 that are credited at 0.2.
    expected = [[1.2, -1.2, 2.4], [2.5, 2.5, 0], [-1.2, -1.2, 0], [2.5, 2.5, 0]]
    assert result.regret.to_numpy() == approx(np.array(expected), abs=1e-5)
    assert list(result.regret.columns) == ["adjusted_cost", "best_cost", "regret"]
    assert "uncontrolled =store 1.20 -1.20 2.40 0.00" in " ".join(str(result).split())
    notes = " ".join(result.notes)
    assert "offline was added" in notes and "worth of foresight" in notes and "approximates" not in notes
    assert str(result).count("worth of foresight") == 1
    assert r"uncontrolled & =store & 1.20 & $-$1.20 & 2.40 & 0.00 \\" in result.to_latex("regret")
    pd.testing.assert_frame_equal(load_results(tmp_path).regret, result.regret)
    saved = json.loads((tmp_path / "results.json").read_text())
    assert saved["regret"][0]["regret"] == approx(2.4) and saved["rerun"].endswith("--regret")
    assert pd.read_csv(tmp_path / "regret.csv")["station"][0] == "'=store"
    assert "What each station could gain alone" in (tmp_path / "report.html").read_text()
    printed = CliRunner().invoke(
        command, ["--scenario", tmp_path / "scenario.npz", "--policies", "idle", "--regret"]
    )
    assert "idle =store 1.20 -1.20 2.40" in " ".join(printed.output.split())


def test_without_regret_nothing_claims_it():
    result = compare(hours([station("a", 6), station("roof", -4)]), "uncontrolled", 0)
    assert result.regret is None and "regret" not in result.to_dict() and result.policies == ["uncontrolled"]
    for ask in (lambda: result.best_response("uncontrolled", "a"), lambda: result.to_latex("regret")):
        with pytest.raises(EvshareError, match="regret=True"):
            ask()


def test_many_stations_are_summed_up():
    stations = [station(f"s{k}", 0, battery=replace(EMPTY, max_kwh=k)) for k in range(1, 8)]
    result = compare(
        hours(stations, 2, Tariff([0.1, 0.3], 0.05), "links"), {"offline": "idle"}, 0, regret=True
    )
    assert "offline s7 0.70 2.80 offline (built in)" in " ".join(str(result).split())


def test_a_broken_promise_is_no_negative_regret():
    scenario = hours([station("a", 10, flexible_share=1, shed_cost=0, shed_limit=0.1)], over="links")
    result = compare(scenario, {"sheds": lambda observation: np.ones(2)}, 0, regret=True)
    assert result.regret.loc["sheds", "regret"].tolist() == [0] and "understates what sheds" in " ".join(
        result.notes
    )


@pytest.mark.parametrize("scenario", [*map(odd_interests, range(4)), week_of_heat()], ids=range(5))
def test_with_no_sharing_the_best_costs_sum_to_the_bound(scenario):
    result = compare(replace(scenario, limits=(), feeder=None), "uncontrolled", 0, sharing="off", regret=True)
    assert result.regret.loc["uncontrolled", "best_cost"].sum() == approx(
        result.lower_bound, rel=2e-3, abs=1e-3
    )


def adjusted_cost(env, choose):
    """Of the learner, in the first episode."""
    _, opening = env.reset(options={"episode": 0})
    steps = [env.step(choose(slot)) for slot in range(env.joint.system.episode_slots)]
    buy = env.joint.future_terms().buy[:, env.joint.system.names.index(env.station)]
    return -sum(step[1] for step in steps) - np.median(buy) * (
        steps[-1][4]["stored_kwh"] - opening["stored_kwh"]
    )


@pytest.mark.parametrize("seed", range(24))
def test_regret_is_never_negative_and_a_best_response_costs_what_was_reported(seed):
    scenario = odd_interests(seed)
    if (
        not scenario.nets_meters
    ):  # there a neighbour's meter follows the trades, and only the grid holds it still
        scenario = replace(scenario, limits=(), feeder=None)
    env = station_env(scenario, "S0", "greedy", split="all")
    idle = np.zeros(env.action_space.shape)
    team = MultiAgent(dict.fromkeys(scenario.names, "greedy") | {"S0": lambda observation: idle})
    result = compare(scenario, {"team": team}, 0, regret=True)
    assert (result.regret["regret"] >= 0).all() and len(result.regret) == 2 * len(scenario.stations)
    response, best_cost = result.best_response("team", "S0"), result.regret.loc[("team", "S0"), "best_cost"]
    assert adjusted_cost(env, response.actions.__getitem__) == approx(best_cost, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_no_station_in_station_env_beats_its_best_cost(seed):
    over = ["grid", "grid", "links"][seed % 3]
    scenario = odd_interests(
        seed, over=over, rule="mid-market", own_tariffs=over == "links", lowest_price=0.05
    )
    scenario = scenario if over == "grid" else replace(scenario, limits=(), feeder=None)
    result = compare(scenario, "selfish:policy=greedy", 0, regret=True)
    best, env = (
        result.best_response(result.policies[0], "S1"),
        station_env(scenario, "S1", "greedy", split="all"),
    )
    rng, size = (
        np.random.default_rng(seed),
        abs(result.total(result.policies[0], "station_costs")[:, 1]).sum(),
    )
    for spread in [0, *[0.01, 0.1, 1] * 10]:
        noise = rng.normal(0, spread, best.actions.shape) * (rng.random(best.actions.shape) < 0.1)
        noise[:, 1] = -abs(noise[:, 1])  # it keeps the promise
        assert (
            adjusted_cost(env, (best.actions + noise).clip(-1, 1).__getitem__)
            >= best.cost - 1e-3 * size - 1e-5
        )


@needs_measured_data
def test_best_costs_at_measured_sites_match_the_reference():
    reference = pd.read_csv(MEASURED / "acn-2019/acn-community-responses.csv").query("episode == 27")
    table = compare(
        load_scenario(MEASURED / "acn-2019/acn-community.toml"), "uncontrolled", 27, regret=True
    ).regret
    for key in ("adjusted_cost", "best_cost"):
        assert table.loc["uncontrolled", key].tolist() == approx(reference[key].tolist(), rel=1e-3)


def test_the_study_on_two_stations_with_nothing_to_control(tmp_path):
    done = reproduce(tmp_path, hours([station("a", 6), station("roof", -4)], 2), "interests")
    table = pd.read_csv(tmp_path / "studies/interests.csv").query("policy == 'selfish'").set_index("rule")
    ratio = 0.30 * 0.05 / (0.25 * 4 / 6 + 0.05)
    prices = {
        "mid-market": 0.175,
        "supply-demand-ratio": ratio,
        "agreed at 0.17": 0.17,
        "bill sharing": 0,
        "auction": 0.175,
    }
    for rule, price in prices.items():
        assert table.loc[rule, "gain"].tolist() == approx([8 * (0.30 - price), 8 * (price - 0.05)])
        assert table.loc[rule, "regret"].tolist() == approx([1.0 * (rule == "auction")] * 2, abs=1e-3)
    ((ours, held),) = done.claims[["ours", "held"]].to_numpy()
    assert held and ours == "0 of 2 pay more than alone at the paper's mid-market price; 1 under bill sharing"
    words = " ".join(block.get("words", "") for block in done.findings["interests"].blocks)
    assert "pays 1.20 USD, which is the same as under adaptive. With no sharing it pays 3.20." in words


def test_the_papers_studies_refuse_tariffs_of_their_own(tmp_path):
    with pytest.raises(EvshareError, match="one tariff and the mid-market price"):
        reproduce(tmp_path, hours([station("a", 6, 0.2), station("b", -4)], over="links"), "costs")
