"""The least core, the groups that would leave, and how both are saved and shown."""

import html
import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from evshare import EvshareError, Link, Scenario, Station, Tariff, compare
from evshare.data import all_pairs
from evshare.evaluate import dispatch, load_results
from evshare.evaluate.scoring.least_core import least_core
from evshare.evaluate.scoring.settlement import all_coalitions
from evshare.evaluate.scoring.stability import group_table, stability_notes, stability_rows, stability_table
from tests.evaluate.test_bills import one_hour
from tests.helpers import ROOT, short_days

POLICY = "greedy-sharing"
STORED = ROOT / "tests/stored/format4-bills"


def game(stations, cost_of):
    return {group: float(cost_of(group)) for group in all_coalitions(stations) if group}


def talmud(estate):
    """Claims of 100, 200 and 300. A group is sure of what the others' claims leave; income is a negative cost."""
    return game(3, lambda group: -max(0, estate - 600 + sum(100 * (i + 1) for i in group)))


TEXTBOOK = {
    "one station": (game(1, lambda _: 7), [7]),
    "two halve their gain": (game(2, lambda group: 9 if len(group) == 2 else (10, 3)[min(group)]), [8, 1]),
    "two halve their loss": (game(2, lambda group: 17 if len(group) == 2 else (10, 3)[min(group)]), [12, 5]),
    "nothing to gain": (game(4, sum), [0, 1, 2, 3]),
    "estate of 100": (talmud(100), [-100 / 3] * 3),
    "estate of 200": (talmud(200), [-50, -75, -75]),
    "estate of 300": (talmud(300), [-50, -100, -150]),
    "one left glove": (game(3, lambda group: -(0 in group and len(group) > 1)), [-1, 0, 0]),
    # The first pays half of its runway of 6, and the second half of the 18 − 3 that is left of its own.
    "airport": (game(3, lambda group: (6, 18, 30)[max(group)]), [3, 7.5, 19.5]),
    "majority, with an empty core": (game(3, lambda group: -(len(group) > 1)), [-1 / 3] * 3),
    # The pair saves 10, and all three only 2. The pair and the third gain 8 between them, so 4 each.
    "billed above alone": (
        game(3, lambda group: -(2 if len(group) == 3 else 10 * (group == {0, 1}))),
        [-3, -3, 4],
    ),
}


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1, 1e7])
@pytest.mark.parametrize("name", TEXTBOOK)
def test_textbook_games_at_any_scale(name, scale):
    costs, bills = TEXTBOOK[name]
    found = least_core(len(bills), {group: scale * cost for group, cost in costs.items()})
    assert_allclose(found / scale, bills, atol=1e-9)


def test_a_small_gain_is_divided_among_large_bills():
    alone = np.array([1e7, 1e-3, -3e6])
    costs = {group: alone[list(group)].sum() + 1e-4 * cost for group, cost in talmud(200).items()}
    assert_allclose(least_core(3, costs) - alone, [-0.005, -0.0075, -0.0075], atol=1e-7)


def meets_kohlberg(bills, costs):
    """At each level, positive weights on the groups that gain at least so much cover every station equally."""
    groups = [group for group in costs if len(group) < len(bills)]
    members = np.array([[i in group for i in range(len(bills))] for group in groups], float)
    gains = members @ bills - [costs[group] for group in groups]
    for level in np.unique(gains.round(8))[::-1]:
        top = members[gains >= level - 1e-7]
        covers = np.column_stack([top.T, -np.ones(len(bills))])
        if not linprog(np.zeros(len(top) + 1), A_eq=covers, b_eq=0 * bills, bounds=(1, None)).success:
            return False
        if np.linalg.matrix_rank(top) == len(bills):
            break
    return True


@pytest.mark.parametrize("seed", range(40))
def test_random_games_meet_kohlbergs_criterion(seed):
    """Small whole costs make many ties, and so degenerate duals. Every third game lacks half of its groups."""
    rng, count = np.random.default_rng(seed), 3 + seed % 5
    costs = game(count, lambda group: rng.integers(3) + len(group) // 2 if seed % 2 else rng.normal())
    if seed % 3 == 0:
        costs = {g: cost for g, cost in costs.items() if len(g) in (1, count) or rng.random() < 0.5}
    bills = least_core(count, costs)
    assert bills.sum() == pytest.approx(costs[frozenset(range(count))], abs=1e-9)
    assert meets_kohlberg(bills, costs)
    assert not meets_kohlberg(bills + 1e-3 * (np.eye(count)[0] - np.eye(count)[1]), costs)


def roof(scale=1.0, names=("roof", "a", "b")):
    """The roof has 10 kWh spare, a lacks 10 and b lacks 4, and each kWh shared saves 0.3 − 0.1.

    Alone they pay −1, 3 and 1.2. The roof saves 2 with a or with both, and 0.8 with b.
    """
    stations = [
        Station(name, scale * max(kw, 0), scale * max(-kw, 0))
        for name, kw in zip(names, (-10, 10, 4), strict=True)
    ]
    return Scenario(stations, Tariff(0.3, 0.1), all_pairs(names, 100 * scale), slot_minutes=60, slots=1)


@pytest.fixture(scope="module")
def core():
    return compare(roof(), POLICY, 0, bills="core")


def test_a_case_worked_on_paper(core):
    # b adds nothing, so it saves nothing. a can save from 0 to 2 − 0.8, and gets the middle.
    bills = core.bills.loc[POLICY]
    assert list(bills) == ["alone", "mid_market", "nash", "shapley", "least_core"]
    assert_allclose(bills["least_core"], [-2.4, 2.4, 1.2], atol=1e-5)
    assert core.group_costs.loc[POLICY, "cost"].to_dict() == pytest.approx(
        {"roof": -1, "a": 3, "b": 1.2, "roof + a": 0, "roof + b": -0.6, "a + b": 4.2, "roof + a + b": 1.2},
        abs=1e-5,
    )
    # The roof and a gain by leaving whatever b is let off. As settled, that is 0.1 on its 4 / 14 of the 10 kWh.
    table = core.stability.loc[POLICY]
    assert list(table.index) == list(bills)[1:]
    assert_allclose(table["gain"], [2 / 7, 2 / 3, 2 / 15, 0], atol=1e-5)
    assert_allclose(table[["billed", "cost"]].loc["nash"], [2 / 3, 0], atol=1e-5)
    assert list(table["members"][:3]) == [("roof", "a")] * 3 and set(table["groups_checked"]) == {6}
    assert core.notes[-1] == (
        f"{POLICY}: a group of stations would pay less on its own: roof + a by 0.29 USD under mid_market; "
        "roof + a by 0.67 USD under nash; roof + a by 0.13 USD under shapley. Under least_core, no checked group would."
    )
    lines = [" ".join(line.split()) for line in str(core).splitlines()]
    assert f"{POLICY} nash roof + a 0.67 0.00 0.67 6 of 6" in lines


def test_shapley_gives_the_rest_and_names_the_least_core(core):
    result = compare(roof(), POLICY, 0, bills="shapley")
    pd.testing.assert_frame_equal(result.bills, core.bills.drop(columns="least_core"))
    pd.testing.assert_frame_equal(result.group_costs, core.group_costs)
    assert "group" in result.notes[-1] and 'bills="core"' in result.notes[-1]
    assert (result.to_dict()["format"], core.to_dict()["format"]) == (1, 4)


@pytest.mark.parametrize(("scale", "gain"), [(1e-3, "0.00067"), (1e6, "666,666.")])
def test_the_note_follows_the_size_of_the_bills(scale, gain):
    result = compare(roof(scale), POLICY, 0, bills="core")
    assert_allclose(result.bills["least_core"] / scale, [-2.4, 2.4, 1.2], atol=1e-4)
    assert f"roof + a by {gain}" in result.notes[-1] and result.notes[-1].endswith("no checked group would.")


def test_solver_noise_is_no_reason_to_leave():
    """Copies of one station have nothing to trade, so every gain is noise."""
    plain = short_days()
    stations = [replace(plain.stations[0], name=name) for name in "ABC"]
    result = compare(replace(plain, stations=stations, links=all_pairs("ABC", 50)), "offline", bills="core")
    assert 0 < result.stability["gain"].abs().max() < 1e-2
    assert not any("group" in text for text in result.notes)


@pytest.mark.parametrize(("gain", "nil_cost", "notes"), [(4e-5, 0, 0), (6e-5, 0, 1), (6e-5, 1e-4, 0)])
def test_noise_is_a_share_of_the_costs_alone(core, gain, nil_cost, notes):
    """Without their signs, those sum to 5.2."""
    assert len(list(stability_notes(core.stability.assign(gain=gain), core.bills, "USD", nil_cost))) == notes


def test_an_empty_core_is_said_and_each_policy_has_its_own_groups():
    """Under "any two", a pair saves as much as all three, 3. Under "all", only all three save it."""
    alone, games = np.array([5.0, 7, 9]), {"all": 3, "any two": 2}
    costs, bills = {}, {}
    for policy, needed in games.items():
        own = game(3, lambda group, needed=needed: alone[list(group)].sum() - 3 * (len(group) >= needed))
        costs[policy] = group_table((["ABC"[i] for i in sorted(g)], cost) for g, cost in own.items())
        columns = {"alone": alone, "least_core": least_core(3, own)}
        bills[policy] = pd.DataFrame(columns, pd.Index(list("ABC"), name="station"))
    bills, costs = (pd.concat(each, names=["policy"]) for each in (bills, costs))
    table = stability_table(bills, costs)
    assert list(table["gain"]) == pytest.approx([-1, 1]) and list(table["group"]) == ["A", "A + B"]
    assert list(stability_notes(table, bills, "EUR", 0)) == [
        "any two: a group of stations would pay less on its own: A + B by 1.00 EUR under least_core. "
        "No way of dividing this cost is stable."
    ]


def test_groups_are_priced_over_episodes_and_seeds_as_on_their_own():
    stations = [Station("roof", 0, [10, 6]), Station("a", [10, 2]), Station("b", [4, 8])]
    links = [Link("roof", "a", 50), Link("roof", "b", 50)]
    scenario = Scenario(stations, Tariff(0.3, 0.1), links, slot_minutes=60, episode_days=1 / 24)
    costs = compare(scenario, POLICY, [0, 1], seeds=[0, 1], bills="core").group_costs.loc[POLICY, "cost"]
    assert list(costs[["roof + a", "roof + b"]]) == pytest.approx([0 - 0.4, -0.6 + 0.6], abs=1e-5)


@pytest.fixture
def reruns(monkeypatch):
    """The divisions that were played."""
    played, sweep = [], dispatch.sweep

    def counting(scenario, jobs, *others):
        played.extend(job.groups for job in jobs.values() if job.groups)
        return sweep(scenario, jobs, *others)

    monkeypatch.setattr(dispatch, "sweep", counting)
    return played


def test_nash_reruns_once_and_says_that_it_checked_single_stations_only(reruns):
    result = compare(roof(), POLICY, 0, bills="nash")
    assert reruns == [(0, 1, 2)] and result.stability.loc[(POLICY, "nash"), "gain"] == pytest.approx(-2 / 3)
    assert (
        "3 of 6 groups that could leave: single stations only. An unchecked group could" in result.notes[-1]
    )
    assert str(result).count("3 of 6") == 3


def test_one_and_two_stations_leave_nothing_unchecked():
    one, two = (compare(one_hour(kw), POLICY, 0, bills="core") for kw in ([4], [-10, 4]))
    assert one.stability is None and list(one.bills["least_core"]) == pytest.approx([1.2])
    assert_allclose(two.bills["least_core"], [-1.4, 0.8], atol=1e-5)
    assert_allclose(two.stability["gain"], -0.4, atol=1e-5)
    for result in (one, two, compare(two.scenario, POLICY, 0, bills="nash")):
        assert not any("group" in text for text in result.notes)
    with pytest.raises(EvshareError, match="no table of stability"):
        one.to_latex("stability")


def test_beyond_eight_stations_every_group_that_was_rerun_counts(reruns):
    net_kw = np.array([-10, 10, 4, -3, 7, -9, 2, 5, -1])
    result = compare(scenario := one_hour(net_kw), POLICY, 0, bills="core", shapley_samples=2)
    places = [frozenset(map(scenario.names.index, members)) for members in result.group_costs["members"]]
    sides = {frozenset(np.flatnonzero(np.equal(groups, side))) for groups in reruns for side in groups}
    assert set(places[:-1]) == sides and sum(len(group) == 8 for group in places) == 9
    costs = {group: max(0.3 * (kw := net_kw[list(group)].sum()), 0.1 * kw) for group in places}
    assert_allclose(result.group_costs["cost"], list(costs.values()), atol=1e-4)
    found = dict(zip(places, result.group_costs["cost"], strict=True))
    assert meets_kohlberg(result.bills["least_core"].to_numpy(), found)
    for rule, gain in result.stability.loc[POLICY, "gain"].items():
        gains = [result.bills[rule].iloc[list(group)].sum() - costs[group] for group in places[:-1]]
        assert gain == pytest.approx(max(gains), abs=1e-4)
    assert (
        f"{len(sides)} of 510 groups that could leave: single stations, all but any one" in result.notes[-1]
    )
    assert "An unchecked group could gain more" in result.notes[-1]

    reruns.clear()
    fewer = compare(scenario, POLICY, 0, bills="shapley", shapley_samples=2)
    assert len(reruns) <= 1 + 2 * 8 and "all but any" not in fewer.notes[-1]
    pd.testing.assert_frame_equal(fewer.bills, result.bills.drop(columns="least_core"))


@pytest.mark.parametrize(
    ("count", "size", "words", "of_all"),
    [(9, 7, "all but 7, 8", "510"), (40, 20, "0 + 1 + 2 + 3 + 4 + 15 more", "2^40 - 2")],
)
def test_large_groups_are_named_briefly(count, size, words, of_all):
    names = [str(i) for i in range(count)]
    table = pd.DataFrame([("", names[:size], 3, 1, 2, 99)], pd.MultiIndex.from_tuples([("p", "nash")]))
    assert stability_rows(table, names)[1] == ["p", "nash", words, "3.00", "1.00", "2.00", f"99 of {of_all}"]


def test_the_command_saves_shows_and_resumes(cli, tmp_path, reruns):
    names = ["=roof<i>", "a + b", "50%_&"]
    compare(roof(names=names), POLICY, 0, bills="shapley", out=tmp_path)
    reruns.clear()
    words = "--scenario", tmp_path / "scenario.npz", "--policies", POLICY, "--episodes", 0, "--out", tmp_path
    printed = json.loads(cli("compare", *words, "--bills", "core", "--json").stdout)
    result = load_results(tmp_path)
    assert not reruns and "least_core" not in load_results(tmp_path / "earlier/1").bills
    assert result.to_dict() == printed and result.stability["members"].iloc[0] == tuple(names[:2])
    assert json.loads((tmp_path / "results.json").read_text())["rerun"].count("--bills core") == 1

    groups, leaving = (pd.read_csv(tmp_path / name) for name in ("group_costs.csv", "stability.csv"))
    assert list(groups.loc[3, ["group", "members"]]) == ["'=roof<i> + a + b", json.dumps(names[:2])]
    assert_allclose(groups["cost"], [-1, 3, 1.2, 0, -0.6, 4.2, 1.2], atol=1e-5)
    assert_allclose(leaving["gain"][1:], [2 / 3, 2 / 15, 0], atol=1e-5)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "roof<i>" not in page and ">=roof<i> + a + b</td>" in html.unescape(page)

    tables = result.to_latex("bills") + result.to_latex("stability")
    assert r"nash & =roof$<$i$>$ + a + b & 0.67 & 0.00 & 0.67 & 6 of 6 \\" in tables
    assert r"50\%\_\& & 1.20" in tables and r"$-$2.13 & $-$2.40 \\" in tables


def test_the_report_draws_four_rules_for_many_stations_and_says_what_it_checked(tmp_path):
    scenario = one_hour([-10, 10, 4, -3, 7, -9, 2, 5, -1])
    result = compare(scenario, POLICY, 0, bills="core", shapley_samples=2, out=tmp_path)
    pd.testing.assert_frame_equal(load_results(tmp_path).group_costs, result.group_costs)
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("An unchecked group could gain") == 2


def test_stored_results_open_with_and_without_groups(core):
    stored, older = load_results(STORED), load_results(ROOT / "tests/stored/format1")
    pd.testing.assert_frame_equal(stored.group_costs, core.group_costs, atol=1e-5)
    assert_allclose(stored.stability["gain"][1:], [2 / 3, 2 / 15, 0], atol=1e-5)
    assert older.bills is not None and older.group_costs is None and older.stability is None


DAMAGE = {
    "a station's cost": lambda saved: saved["bills"][0].update(alone=5.0),
    "a pair's cost": lambda saved: saved["group_costs"][5].update(cost=9.0),
    "no number": lambda saved: saved["group_costs"][5].update(cost=None),
    "a stranger": lambda saved: saved["group_costs"][5].update(members=["a", "c"]),
    "another policy": lambda saved: saved["group_costs"].append(saved["group_costs"][0] | {"policy": "idle"}),
    "a group twice": lambda saved: saved["group_costs"].append(saved["group_costs"][-1]),
    "a group less": lambda saved: saved["group_costs"].pop(4),
    "no groups": lambda saved: [saved.pop(key) for key in ("group_costs", "stability")],
    "no bills": lambda saved: saved.update(bills=None),
    "a bill": lambda saved: saved["bills"][1].update(least_core=0.0),
    "a gain": lambda saved: saved["stability"][1].update(gain=0.0),
}


@pytest.mark.parametrize("what", DAMAGE)
def test_damaged_bills_are_refused(what, tmp_path):
    file = shutil.copytree(STORED, tmp_path / "results") / "results.json"
    DAMAGE[what](saved := json.loads(file.read_text()))
    file.write_text(json.dumps(saved))
    with pytest.raises(EvshareError, match=r"results\.json is damaged"):
        load_results(file.parent)
