"""What is paid in money, and the savings that are stated in it."""

import re
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from evshare import Battery, DemandCharge, Link, Scenario, Sharing, Station, Tariff, compare
from evshare.evaluate import load_results, vary
from evshare.evaluate.saving.folder import save_results
from evshare.evaluate.scoring import monthly_text

TIMES = {"slot_minutes": 60, "start": datetime(2024, 6, 3)}
JOINS = {"links": {"links": [Link("shop", "roof", 50)]}, "grid": {"sharing": Sharing("grid", 0.02)}}


def with_carbon(join):
    """Two hours in which the shop takes 10 kW, 4 of them from the roof. Carbon adds 0.1 and then 0.2 to 0.3."""
    tariff = Tariff(0.3, 0.1, carbon=[0.5, 1], carbon_price=0.2)
    return Scenario([Station("shop", 10), Station("roof", pv_kw=4)], tariff, **JOINS[join], **TIMES)


@pytest.mark.parametrize(("join", "paid", "earned"), [("links", 0.2, 0.2), ("grid", 0.21, 0.19)])
def test_a_carbon_price_is_in_the_costs_and_in_no_bill(join, paid, earned):
    result = compare(with_carbon(join), "greedy-sharing", "whole")
    table = result.by_month
    assert table["bill"].tolist() == pytest.approx([12 * 0.3 + 8 * paid, -8 * earned])
    assert table["carbon_cost"].tolist() == pytest.approx([(6 + 4 / 2) * 0.3, -4 / 2 * 0.3])
    assert (table["bill"] + table["carbon_cost"]).tolist() == pytest.approx(table["total_cost"].tolist())
    assert result.scores("greedy-sharing")["carbon_cost"] == pytest.approx(6 * 0.3)
    assert "Costs include the carbon price" in str(result) and re.search(
        r"carbon cost\n.* 1\.80\n", str(result)
    )
    sizes = vary(with_carbon(join), "greedy-sharing", "whole", pv=[1])
    assert sizes["grid_bill"].item() == pytest.approx(12 * 0.3 + 8 * (paid - earned))


def test_a_stored_run_that_billed_the_carbon_price_is_corrected(tmp_path):
    result = compare(with_carbon("links"), "greedy-sharing", "whole")
    (run,) = result.runs
    run.months["bill"] += run.months.pop("carbon_cost")
    del run.scores["carbon_cost"], run.months["sharing_carbon_cost"]
    (tmp_path / "runs").mkdir()
    run.save(tmp_path / "runs/stored.npz")
    save_results(result, tmp_path)
    loaded = load_results(tmp_path)
    assert loaded.by_month["bill"].tolist() == pytest.approx([5.2, -1.6])
    assert loaded.scores("greedy-sharing")["carbon_cost"] == pytest.approx(1.8)


def empties(observation):
    return np.array([-1, 0, 0, 0], np.float32)


def test_the_parts_of_the_first_box_add_up_to_the_fall_in_the_bills(tmp_path):
    """Over two hours the battery gives 3 of the shop's 10 kW, and the roof's 4 kW are netted.

    Alone, the bills are 20 × 0.3 − 8 × 0.1 + 10 × 0.2, with a peak at 72 × 2 / 720 a kW. The battery saves
    6 × 0.3 + 3 × 0.2, of which wear and its charge take nothing, and netting saves 8 × (0.3 − 0.02 − 0.1).
    """
    battery = Battery(max_kwh=20, charge_kw=3, discharge_kw=3, wear_cost=0.01, discharge_efficiency=1)
    stations = [Station("shop", 10, battery=battery), Station("roof", pv_kw=4)]
    tariff = Tariff(0.3, 0.1, demand_charges=[DemandCharge(72)])
    scenario = Scenario(stations, tariff, **JOINS["grid"], **TIMES, slots=2)
    result = compare(
        scenario, {"mine": empties, "uncontrolled": "uncontrolled"}, "whole", seeds=[0, 1], out=tmp_path
    )
    steps = {"uncontrolled": 7.2, "smart_charging": 7.2, "battery": 4.8, "sharing": 3.36}
    assert result.bill_savings["mine"] == pytest.approx(steps)
    assert result.savings["mine"]["battery"] == pytest.approx(4.8 + 6 * 0.01 + 6 * 0.3)
    box = re.search(r"Under mine, the bills[^<]*", (tmp_path / "report.html").read_text(encoding="utf-8"))[0]
    assert "come to 3.36 USD, against 7.20 uncontrolled and with no meters netted." in box
    assert (
        "load control saves 0.00, the battery saves 2.40 and sharing saves 1.44. Bills leave out wear" in box
    )
    loaded = load_results(tmp_path)
    assert "They start from 7.20" in str(loaded)

    older = " ".join(monthly_text.savings_sentences(replace(loaded, bill_savings={})))
    assert "the battery saves 0.54" in older and "in adjusted cost" in older
    rounded = replace(
        loaded, bill_savings={"mine": {"uncontrolled": 1.008, "battery": 1.004, "sharing": 1.0}}
    )
    assert "battery saves 0.01 and sharing saves 0.00" in next(monthly_text.savings_sentences(rounded))
