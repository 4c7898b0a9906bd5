"""What a user sees of a shared grid: words, tables, files and figures."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from evshare import EvshareError, Limit, compare
from evshare.baselines.offline import OfflinePolicy
from evshare.data.model.lines import Lines
from evshare.evaluate import load_results
from evshare.evaluate.benchmark import as_text, row_of
from evshare.evaluate.report import answer
from evshare.evaluate.report.feeder_figure import tree_places
from evshare.evaluate.scoring import text
from evshare.planning.limit_values import LimitValues
from tests.grid.evaluated import hub, hub_with_battery, street, voltage_pu

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
NAME = "=$hub$ <b>"
POLICIES = ["uncontrolled", "offline"]


def weak_battery():
    """A's battery gives 5 of the 12 kW that the limit lacks, so 1 kW more saves 2 for each hour that it applies."""
    scenario = hub_with_battery(limits=[replace(hub().limits[0], name=NAME, export_kw=50)])
    a, *others = scenario.stations
    return replace(scenario, stations=[replace(a, battery=replace(a.battery, discharge_kw=5)), *others])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    return compare(weak_battery(), POLICIES, [1, 0], out=folder), folder


def test_the_worth_of_a_limit_by_hand(saved):
    """Each kWh from the battery costs 0.01 in wear, and saves as much at the meter as it loses in credit."""
    result, _ = saved
    assert result.limit_values.loc[NAME, "import"].tolist()[:3] == approx([5, 10, 10 * 30 / 2], rel=1e-3)
    assert result.limit_values.loc[NAME, "export"].tolist()[:3] == approx([0, 0, 0], abs=1e-3)
    caption, rows = text.limit_values_table(result, most=1)
    assert rows[1:] == [[NAME, "import", "5.0", "10.00", "150.00"]] and "the 1 of 2" in caption
    prices = result.local_prices
    assert prices.index.equals(result.scenario.times(0, 96)) and list(prices) == ["A", "B", "C"]
    applies = prices.index.hour.isin([1, 2, 3])
    assert prices["B"].to_numpy() == approx(0.2 + 2 * applies, abs=1e-3)
    assert prices["C"].to_numpy() == approx(0.05 + 2 * applies, abs=1e-3)
    assert text.price_sentence(result).startswith(
        "The optimum's mean local price is from 0.2583 at C to 0.4083"
    )


def test_words_lead_with_the_gap_and_the_excess(saved):
    result, _ = saved
    assert text.summary_table(result)[0][3:7] == ["gap", "excess kWh", "saving", "captured"]
    assert [row[3] for row in answer.ranking_table(result)] == ["excess kWh", "35.0", "60.0"]
    assert answer.ranking_table(result)[2][-1] == "has excess"
    # 7.8 an hour and 120 of excess; the optimum avoids 50 of that for 0.25 of wear.
    assert answer.headline(result).endswith(
        "It costs 494.40 USD, which is 11.2% above the optimum. It exceeds the shared limits by 60.0 kWh."
    )
    assert "Captured flatters, as uncontrolled pays for 60.0 kWh of excess." in str(result)
    assert r"Gap & Excess kWh & Captured" in result.to_latex()
    table = pd.DataFrame(
        [row_of(result, ["offline"], "uncontrolled")], pd.MultiIndex.from_tuples([("s", "p")])
    )
    assert as_text(table).splitlines()[1].split()[5:8] == ["0.0%", "35.0", "100.0%"]
    assert table["excess_kwh"].item() == approx(35, rel=1e-4) and "Captured flatters" in as_text(table)


def test_saving_is_said_to_flatter_only_where_greedy_has_excess():
    said = text.flattery(compare(hub(), "greedy", 0))
    assert said[0] == "Saving flatters, as greedy pays for 36.0 kWh of excess." and len(said) == 2
    assert not text.flattery(compare(hub(limits=[Limit("hub", import_kw=50)]), "greedy", 0))


def test_a_run_that_lost_its_excess_by_limit_is_refused(saved, tmp_path):
    folder = shutil.copytree(saved[1], tmp_path / "copy")
    run = load_results(folder).runs[0]
    run.played = run.trajectory()
    run.save(run.file)
    assert load_results(folder).by_limit.equals(saved[0].by_limit)
    del run.grid["excess_kwh"]
    run.save(run.file)
    with pytest.raises(EvshareError, match="is not the run of uncontrolled"):
        load_results(folder)


def test_a_policy_that_keeps_the_limits_is_said_to():
    result = compare(hub_with_battery(limits=hub().limits[:1]), "offline", 0)
    said = "It keeps the shared limits, where uncontrolled exceeds them by 24.0 kWh."
    assert answer.headline(result).endswith(said) and result.excess_kwh("offline") == 0
    assert result.limit_values.index.tolist() == [("hub", "import")]
    loose = compare(hub(limits=[Limit("hub", import_kw=36 - 1e-6)]), POLICIES, 0)
    assert loose.summary["excess_kwh"].all() and "keeps the shared limits." in answer.headline(loose)


def test_files_hold_the_values_and_they_load_again(saved):
    result, folder = saved
    again = load_results(folder)
    assert str(again) == str(result) and again.local_prices.equals(result.local_prices)
    document = json.loads((folder / "results.json").read_text(), parse_constant=pytest.fail)
    assert document["limit_values"][0]["worth_per_kw"] == approx(10, rel=1e-3)
    assert document["local_prices"][2]["highest"] == approx(2.05, rel=1e-3)
    for file in ("limit_values.csv", "limit_excess.csv"):
        assert set(pd.read_csv(folder / file)["limit"]) == {f"'{NAME}"}
    prices = pd.read_csv(folder / "local_prices.csv", index_col=["time", "station"])["local_price"]
    assert prices["2024-03-31T03:00:00+02:00", "C"] == approx(2.05, rel=1e-3)
    slots = pd.read_csv(folder / "trajectories/1-uncontrolled-episode0-seed0-limits.csv")
    assert slots.iloc[2, 2:].tolist() == [f"'{NAME}", 36, 24, 50, 6]
    page = (folder / "report.html").read_text()
    assert "<b>" not in page and "$hub$ &lt;b&gt;" in page and "figures/local-prices.pdf" in page


def test_only_offlines_own_runs_value_the_limits_and_they_resume(tmp_path, monkeypatch):
    calls = []

    def values(policy):
        calls.append(policy.env.episode)
        per_kw = np.array([[3.0 + len(calls), np.nan]])
        return LimitValues(np.zeros((48, 3)), per_kw, np.array([[len(calls) == 1, True]]))

    monkeypatch.setattr(OfflinePolicy, "limit_values", values)
    monkeypatch.setattr("evshare.evaluate.api.save_results", lambda *_: None)
    for _ in range(2):
        result = compare(weak_battery(), "offline", [0, 1], seeds=[0, 1], bills="nash", out=tmp_path)
        assert calls == [0, 1]
        assert text.limit_values_table(result)[1][1:] == [
            [NAME, "import", "5.0", "at most 9.00", "at most 135.00"]
        ]


def test_the_bound_outlives_a_failure_to_value_the_limits(monkeypatch):
    def fail(_):
        raise EvshareError("the solver gave up.")

    monkeypatch.setattr(OfflinePolicy, "limit_values", fail)
    result = compare(weak_battery(), "offline", 0)
    assert result.lower_bound and result.limit_values is result.local_prices is None
    assert any("the solver gave up" in said for said in result.notes)


def test_the_worst_limits_are_drawn_against_their_room():
    limits = [Limit(f"{kw} kW", import_kw=kw, background=1) for kw in (90, 30, 50, 20, 70)]
    result = compare(hub(limits=limits), "uncontrolled", 0)
    panels = result.plot("limits").axes
    assert [axes.get_title("left") for axes in panels] == ["20 kW", "30 kW", "50 kW", "70 kW"]
    assert [line.get_ydata()[0] for line in panels[0].lines] == approx([36, 19])
    for kind, why in (("feeder", "no feeder"), ("local-prices", "Add offline")):
        with pytest.raises(EvshareError, match=why):
            result.plot(kind)


def test_the_feeder_shows_its_lowest_voltage_over_all_episodes():
    result = compare(street(min_pu=0.99), "uncontrolled", [0, 1])
    assert (
        result.plot("feeder").axes[0].get_title("left") == f"uncontrolled: {voltage_pu(100):.4f} at bus end"
    )
    assert result.plot("limits").axes[0].lines[0].get_ydata() == approx([voltage_pu(80), 1])
    assert answer.headline(result).endswith(
        "Its lowest voltage is 0.9330 per unit, against a limit of 0.99; the other loads alone take it to 0.9873."
    )


def test_the_tree_runs_straight_along_its_longest_branch():
    lines = Lines.of("ieee33")
    places = dict(zip(lines.buses, tree_places(lines.near_ends).tolist(), strict=True))
    assert [places[bus] for bus in ("1", "18", "33", "25", "22")] == [
        [0, 0],
        [17, 0],
        [13, 1],
        [5, 2],
        [5, 3],
    ]
