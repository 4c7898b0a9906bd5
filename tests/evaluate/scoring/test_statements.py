"""Statements worked on paper, for 31 March 2024, on which Berlin's clock skips an hour, and 1 April."""

import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from evshare import DemandCharge, EvshareError, Link, Scenario, Station, Tariff, compare, load_scenario
from evshare.data.file_format.snapshot import write_snapshot
from evshare.evaluate import load_results
from evshare.evaluate.report import monthly
from evshare.evaluate.report.style import drawing
from tests.helpers import ROOT

HOURS = np.array([23, 24])
DAY = 1 / np.array([31, 30])  # of each month
CHARGES = [DemandCharge(93), DemandCharge(60, months=[4], hours=(16, 21))]
TARIFF = Tariff(0.3, 0.1, demand_charges=CHARGES, fixed_per_month=310)


def street(tariff=TARIFF, shop_tariff=None):
    """The roof has 6 kW to spare, and the shop takes 10. A shared kWh costs 0.2."""
    stations = [Station("<roof>", 2, 8), Station("=shop", 10, tariff=shop_tariff), Station("kiosk", 1)]
    clock = {"timezone": "Europe/Berlin", "start": datetime(2024, 3, 31), "slots": 47, "episode_days": 1}
    return Scenario(stations, tariff, [Link("<roof>", "=shop", 6)], slot_minutes=60, **clock)


def lines(result, station, policy="greedy-sharing"):
    table = result.statements.loc[policy].xs(station, level="station")
    return {key: pytest.approx(column.tolist(), abs=1e-4) for key, column in table.items()}


def listed(**columns):
    return {key: list(np.broadcast_to(column, 2)) for key, column in columns.items()}


@pytest.mark.parametrize("rule", ["nash", "shapley", "core"])
def test_each_line_and_the_fair_share(rule):
    result = compare(street(), "greedy-sharing", "whole", bills=rule)
    per_kw, fixed = 93 * DAY + [0, 2], 310 * DAY
    bill = 4 * 0.3 * HOURS + 4 * per_kw + fixed + 6 * 0.2 * HOURS
    alone = 10 * 0.3 * HOURS + 10 * per_kw + fixed
    gain = 6 * 0.2 * HOURS + 6 * per_kw  # of both together
    share = alone - gain / (3 if rule == "nash" else 2)  # only Nash gives the kiosk a part
    assert lines(result, "=shop") == listed(
        energy=1.2 * HOURS,
        demand_charge_1=4 * 93 * DAY,
        demand_charge_2=[0, 8],
        fixed_charge=fixed,
        trades=1.2 * HOURS,
        bill=bill,
        alone=alone,
        fair_share=share,
        to_settle=share - bill,
    )
    assert lines(result, "<roof>")["trades"] == list(-1.2 * HOURS)
    table = result.statements
    assert table.loc[:, :"trades"].sum(axis=1).tolist() == pytest.approx(result.by_month["bill"].tolist())
    assert table["to_settle"].groupby("month").sum().tolist() == pytest.approx([0, 0], abs=1e-6)
    assert "2024-03 (1 day) 27.60 12.00 0.00 10.00 27.60 77.20 109.00" in " ".join(repr(result).split())
    assert "Sharing also" not in repr(result) and "Demand charge 2: 60 per kW; months 4; 16 to 21 h." in repr(
        result
    )


def test_only_money_is_stated_and_split():
    """Carbon costs 0.05 a kWh, and alone, the shop's connection of 8 kW would lose 2 at 5 each."""
    scenario = street(replace(TARIFF, carbon=0.5, carbon_price=0.1))
    roof, shop, kiosk = scenario.stations
    scenario = replace(scenario, stations=[roof, replace(shop, import_limit_kw=8, lost_load_cost=5), kiosk])
    result = compare(scenario, "greedy-sharing", "whole", bills="nash")
    found = lines(result, "=shop")
    assert found["energy"] == list(1.2 * HOURS) and found["trades"] == list(1.2 * HOURS)
    assert found["alone"] == list(8 * 0.3 * HOURS + 8 * (93 * DAY + [0, 2]) + 310 * DAY)
    assert (
        f"Sharing also lowers wear, penalties and other costs that nobody is paid by {47 * 10.2:.2f}."
        in repr(result)
    )


def test_each_station_pays_its_own_tariffs_charges():
    own = Tariff(0.3, 0.1, demand_charges=[DemandCharge(31)], fixed_per_day=2)
    result = compare(street(shop_tariff=own), "uncontrolled", "whole")
    shop, kiosk = (lines(result, name, "uncontrolled") for name in ("=shop", "kiosk"))
    assert (shop["fixed_charge"], shop["demand_charge_1"], shop["demand_charge_2"]) == (
        [2, 2],
        list(310 * DAY),
        [0, 0],
    )
    assert (kiosk["fixed_charge"], kiosk["demand_charge_1"]) == (list(310 * DAY), list(93 * DAY))
    assert "310 USD a month at <roof>, kiosk, 2 USD a day at =shop." in repr(result)
    assert any(
        "fixed charges do not apply at =shop" in text for text in street(shop_tariff=Tariff(0.3)).notes
    )


def test_fixed_charges_change_no_run(tmp_path):
    free, own = replace(TARIFF, fixed_per_month=0), replace(TARIFF, fixed_per_month=620)
    assert street(free).fingerprint == street().fingerprint and not street(shop_tariff=own).has_own_tariffs
    assert lines(compare(street(shop_tariff=own), "idle", "whole"), "=shop", "idle")["fixed_charge"] == list(
        620 * DAY
    )
    without, with_them = (
        compare(street(each), "greedy-sharing", "whole", out=tmp_path) for each in (free, TARIFF)
    )
    assert without.summary.equals(with_them.summary)  # even the seconds, as the run is reused
    for step, bill in with_them.bill_savings["greedy-sharing"].items():
        assert bill - without.bill_savings["greedy-sharing"][step] == pytest.approx(3 * 310 * DAY.sum())
    assert load_results(tmp_path / "earlier/1").statements["fixed_charge"].sum() == 0
    assert "For bills, add --episodes whole" in repr(compare(street(), "idle"))


def test_statements_are_saved_shown_and_checked(tmp_path):
    policies = ["greedy", "greedy-sharing"]
    result = compare(street(), policies, "whole", bills="shapley", bills_for="greedy", out=tmp_path)
    pd.testing.assert_frame_equal(load_results(tmp_path).statements, result.statements)
    saved = pd.read_csv(tmp_path / "statements.csv")
    assert saved["station"][1] == "'=shop" and saved["fair_share"].isna().tolist() == [False] * 6 + [True] * 6
    assert saved["bill"].tolist() == pytest.approx(result.by_month["bill"].tolist())
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "What each station pays under greedy," in page and "&lt;roof&gt;" in page and "<roof>" not in page
    assert page.count(">109.00<") == 3  # the shop's March: its bill, alone, and its fair share
    document = json.loads((tmp_path / "results.json").read_text())
    document["statements"][0]["fair_share"] += 1
    (tmp_path / "results.json").write_text(json.dumps(document))
    with pytest.raises(EvshareError, match="do not divide each month's bills"):
        load_results(tmp_path)


def test_what_each_part_saves_needs_no_folder(cli, tmp_path):
    write_snapshot(street(), file := tmp_path / "street.npz")
    words = "compare", "--scenario", file, "--policies", "greedy-sharing"
    saved = 47 * 1.2 + 6 * (93 * DAY.sum() + 2)
    assert f"sharing saves {saved:.2f}." in cli(*words, "--episodes", "whole").stdout
    assert "With savings=True (--savings)" in cli(*words, "--episodes", "whole", "--no-savings").stdout
    assert "--episodes whole" in cli(*words, "--savings").stderr
    assert not compare(street(), "greedy-sharing", "whole").savings


def test_stored_results_have_statements():
    older = load_results(ROOT / "tests/stored/format3/results").statements
    assert older.loc[:, :"trades"].sum(axis=1).tolist() == pytest.approx(older["bill"].tolist())
    folder = ROOT / "tests/stored/format4-statements"
    again = compare(load_scenario(folder / "scenario.npz"), "greedy-sharing", "whole", bills="nash")
    pd.testing.assert_frame_equal(load_results(folder).statements, again.statements)


@pytest.mark.parametrize(("rule", "roof"), [("shapley", 2 / 3), ("core", 1)])
def test_the_share_follows_the_rule_that_is_named(rule, roof):
    """Either of two shops can take all the roof's 6 kW. So in the core, the roof keeps the whole gain."""
    scenario = street(Tariff(0.3, 0.1))
    links = [*scenario.links, Link("<roof>", "kiosk", 6)]
    scenario = replace(scenario, stations=[*scenario.stations[:2], Station("kiosk", 7)], links=links)
    found = lines(compare(scenario, "greedy-sharing", "whole", bills=rule), "<roof>")
    assert found["fair_share"] == list(-0.6 * HOURS - roof * 1.2 * HOURS)


def test_the_bars_of_a_month_stack_up_to_its_bill():
    result = compare(street(), "uncontrolled", "whole")
    with drawing():
        figure = monthly._bills(result, "uncontrolled", result.by_month.groupby(["policy", "month"]).sum())
    fixed = figure.axes[0].patches[-2:]
    assert [bar.get_height() for bar in fixed] == pytest.approx(3 * 310 * DAY)
    bills = (11 * 0.3 - 0.6) * HOURS + 11 * (93 * DAY + [0, 2]) + 3 * 310 * DAY
    assert [bar.get_y() + bar.get_height() for bar in fixed] == pytest.approx(bills)
