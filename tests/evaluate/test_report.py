import csv
import html
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from evshare import EvshareError, Scenario, Station, Tariff, compare
from evshare.catalog import CATALOG
from evshare.data import all_pairs, synthetic_scenario
from evshare.evaluate.report import answer, cost_figures, glossary, supply
from evshare.evaluate.report.slot_figures import SlotFigures
from evshare.evaluate.report.style import MOST_POINTS, drawing, policy_looks, thinned
from evshare.evaluate.scoring.paired import paired_differences
from tests.evaluate.test_bills import one_hour
from tests.evaluate.test_compare import Constant
from tests.figures import full_figures
from tests.helpers import short_days

pytestmark = pytest.mark.slow

NAMES = ["<img src=x onerror=alert(1)>", '=HYPERLINK("x")', "_$a^{b$ 充電"]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A report in which every name is one that HTML, a plot or a spreadsheet could take for code."""
    plain, folder = short_days(), tmp_path_factory.mktemp("report")
    stations = [replace(station, name=name) for station, name in zip(plain.stations, NAMES, strict=True)]
    scenario = replace(plain, stations=stations, links=all_pairs(NAMES, 50), name="</title>", currency="$$")
    policies = {"greedy": "greedy", "+<script>": "adaptive", "offline": "offline"}
    with full_figures():
        return compare(scenario, policies, "test", bills="shapley", out=folder), folder


def test_the_answer_sets_apart_foresight_and_broken_promises():
    policies = {"idle": "idle", "greedy": "greedy", "adaptive": "adaptive", "offline": "offline"}
    result = compare(short_days(), policies | {"sheds all": Constant}, "test")
    cost = result.summary["adjusted_cost"]
    assert answer.headline(result).startswith("adaptive is the cheapest of the policies that keep their")
    assert f"{cost['greedy'] - cost['adaptive']:,.2f} (" in answer.headline(result)
    assert f"{cost['adaptive'] / result.lower_bound - 1:.1%} above the optimum" in answer.headline(result)
    assert answer.remarks(result)[0].startswith("Seeing the future, offline costs")
    assert [line.split(":")[0] for line in answer.breaches(result)] == [
        "sheds all broke the shedding promise"
    ]
    assert [row[0] for row in answer.ranking_table(result)][1::4] == ["offline *", "sheds all"]
    assert answer.headline(compare(short_days(), Constant)).startswith("No policy kept")


def test_the_interval_is_paired_and_near_the_normal_one():
    rng = np.random.default_rng(0)
    weather, extra = rng.normal(1000, 300, 200), rng.normal(5, 2, 200)
    row = paired_differences(pd.DataFrame({"a": weather, "b": weather + extra}), "a").loc["b"]
    half_width = 1.96 * extra.std() / np.sqrt(200)
    assert [row["mean"], row["low"], row["high"]] == pytest.approx(
        extra.mean() + half_width * np.array([0, -1, 1]), abs=0.05 * half_width
    )
    assert row["cheaper_in"] == np.sum(extra < 0)
    with pytest.raises(EvshareError, match="two episodes"):
        compare(short_days(), "idle,greedy").paired()


def test_names_stay_text(awkward):
    result, folder = awkward
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert not re.search(r"\+<script|<img src=x", page) and page.count("</title>") == 1
    assert all(name in html.unescape(page) for name in NAMES)
    with drawing():
        labels = SlotFigures(result).inputs().legends[0].findobj(Text)
    assert set(NAMES) <= {label.get_text() for label in labels if not label.get_parse_math()}
    for file in folder.rglob("*.csv"):
        cells = {cell for row in csv.reader(file.read_text(encoding="utf-8").splitlines()) for cell in row}
        assert not any(cell.startswith(("=", "+")) for cell in cells)
    assert f"'{NAMES[1]}" in set(pd.read_csv(folder / "bills.csv")["station"])


@full_figures()
def test_the_page_is_redrawn_from_saved_results(awkward, cli, tmp_path):
    _, folder = awkward
    first = (folder / "report.html").read_bytes()
    for file in [folder / "report.html", *(folder / "figures").iterdir()]:
        file.unlink()
    assert cli("report", folder).exit_code == 0 and (folder / "report.html").read_bytes() == first
    figures = {"cumulative-cost", "cost-difference", "paired-differences", "episode-differences", "inputs"}
    figures |= {
        "inputs-by-episode",
        "stored-energy",
        "shedding",
        "trade",
        "supply",
        "sharing",
        "bills",
        "cost-components",
    }
    assert all({file.stem for file in folder.glob(f"figures/*.{kind}")} == figures for kind in ("pdf", "png"))
    for pdf in map(Path.read_bytes, folder.glob("figures/*.pdf")):
        assert b"/MediaBox [ 0 0 252 " in pdf and b"/Subtype /Image" not in pdf  # 3.5 inches, and all vector
    assert "holds no results.json" in cli("report", tmp_path).stderr


def test_the_page_loads_offline_in_a_browser(awkward, check_in_browser):
    result, folder = awkward

    def drive_the_timeline(page):
        for key, index in (("policy", 2), ("episode", 1), ("station", 1)):
            page.select_option(f"#timeline-{key}", index=index)
        page.wait_for_selector("#timeline[data-shown='2,1,1']")
        drawn = page.evaluate("timeline.data.find(line => line.name == 'stored').y")
        assert drawn == pytest.approx(
            result.trajectory("offline", result.episodes[1]).stored_kwh[:, 1], abs=0.06
        )
        (panel := page.locator("#timeline .nsewdrag").first).scroll_into_view_if_needed()
        box = panel.bounding_box()
        page.mouse.move(box["x"] + 50, box["y"] + 20)
        page.wait_for_selector("#timeline .hoverlayer :text('buy price')")
        page.mouse.down()
        page.mouse.move(box["x"] + 150, box["y"] + 20, steps=4)
        page.mouse.up()
        assert page.evaluate("timeline.layout.xaxis.autorange") is False

    assert NAMES[0] in check_in_browser(folder / "report.html", drive_the_timeline)


def test_the_smallest_and_a_large_community_are_drawn(tmp_path):
    compare(Scenario([Station("A", 0)], Tariff(0.2), slots=1), "idle", bills="shapley", out=tmp_path / "one")
    page = (tmp_path / "one/report.html").read_text(encoding="utf-8")
    assert not re.search("Who shares|>(battery|shedding|sharing)<|(stored-energy|shedding).pdf", page)
    scenario = replace(synthetic_scenario("paper", 40, weeks=1, neighbours=4), episode_days=0.5)
    compare(scenario, "lyapunov-admm", bills="nash", out=tmp_path / "many")
    page = (tmp_path / "many/report.html").read_text(encoding="utf-8")
    assert "Only the 30 stations" in page and "<details>" in page


def test_the_ranking_is_in_order_and_has_the_bound(awkward):
    result, _ = awkward
    (axes,) = cost_figures.paired_differences(result).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["offline *", "+<script>", "greedy"]
    (bound,) = (line.get_xdata()[0] for line in axes.lines if line.get_gid() == "lower bound")
    assert bound == pytest.approx(result.paired().loc["offline", "mean"], rel=1e-4)


def test_arrows_run_from_seller_to_buyer():
    # S0 has 14 kWh to spare, and S1 and S2 lack 10 and 4.
    result = compare(one_hour([-14, 10, 4]), "greedy-sharing", bills="nash")
    (axes,) = supply.supply(result, "greedy-sharing").axes
    places = {label.get_text(): label.xy for label in axes.texts if hasattr(label, "xy")}
    assert [arrow._posA_posB for arrow in axes.patches] == [[places["S0"], places[to]] for to in ("S2", "S1")]
    assert [label.get_text() for label in axes.texts[:2]] == ["4.0", "10.0"]
    assert [len(dots.get_offsets()) for dots in axes.collections] == [1, 2]  # net sellers, and buyers
    assert "saves 2.80 USD, and 3 of 3" in answer.worth_of_sharing(result, "greedy-sharing")


def test_every_policy_is_explained():
    assert set(glossary.POLICIES) == set(CATALOG)


def test_a_policy_keeps_its_look_and_shares_it_with_no_other():
    names = [*CATALOG, *(f"own {k}" for k in range(10))]
    looks = policy_looks(names)
    assert len({tuple(look.values()) for look in looks.values()}) == len(names)
    assert policy_looks(["own", "mpc"])["mpc"] == looks["mpc"]


def test_long_series_are_drawn_as_means():
    values = np.arange(3.0 * MOST_POINTS)
    np.testing.assert_array_equal(thinned(values), values[1::3])
