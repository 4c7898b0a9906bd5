import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from evshare import DemandCharge, Sharing, compare, load_scenario
from evshare.data import synthetic_scenario
from evshare.data.file_format.snapshot import write_snapshot
from evshare.evaluate import load_results
from evshare.evaluate.api import PolicyFailedWarning
from tests.helpers import MEASURED, needs_measured_data

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fortnight():
    """Across the end of January."""
    scenario = replace(synthetic_scenario("paper", 2, weeks=2), start=datetime(2024, 1, 22))
    with pytest.warns(match="resampled"):
        scenario = replace(scenario, slot_minutes=60)
    return replace(
        scenario, tariff=replace(scenario.tariff, demand_charges=[DemandCharge(10, window_minutes=120)])
    )


def test_the_report_leads_with_the_months_and_what_each_part_saves(fortnight, tmp_path, cli):
    write_snapshot(fortnight, file := tmp_path / "site.npz")
    words = ("compare", "--scenario", file, "--policies", "uncontrolled,lyapunov", "--episodes", "whole")
    assert "2024-02 (4 days)" in cli(*words).output
    printed = json.loads(cli(*words, "--out", tmp_path / "out", "--json").stdout)
    result, months = load_results(tmp_path / "out"), pd.read_csv(tmp_path / "out/months.csv")
    assert len(months) == len(printed["by_month"]) == 8
    assert list(months.groupby("policy", sort=False)["total_cost"].sum()) == pytest.approx(
        list(result.summary["total_cost"])
    )

    alone = replace(fortnight, links=())
    bare = replace(alone, stations=[replace(each, battery=None) for each in alone.stations])
    steps = [(bare, "uncontrolled"), (bare, "lyapunov"), (alone, "lyapunov"), (fortnight, "lyapunov")]
    played = [compare(scenario, policy, "whole") for scenario, policy in steps]
    costs = [each.summary["adjusted_cost"].item() for each in played]
    bills = [round(each.by_month["bill"].sum(), 2) for each in played]
    assert list(result.savings["lyapunov"].values()) == pytest.approx(costs)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert (
        page.index("the bills of these 14 days")
        < page.index(f"sharing saves {bills[2] - bills[3]:,.2f}")
        < page.index("The answer")
    )


def test_the_savings_of_a_community_say_that_they_start_from_unnetted_meters(fortnight, tmp_path):
    alone = replace(fortnight, links=())
    community = replace(alone, sharing=Sharing("grid", 0.002))
    result = compare(community, "uncontrolled,lyapunov", "whole", out=tmp_path)
    start = compare(alone, "uncontrolled", "whole").total("uncontrolled", "adjusted_cost")
    assert start > result.total("uncontrolled", "adjusted_cost") + 1
    assert f"They start from {start:,.2f}" in str(result)


def test_vary_plays_whole_and_counts_the_fee_in_the_grid_bill(fortnight, tmp_path, cli):
    scenario = replace(fortnight, links=(), sharing=Sharing("grid", 0.02))
    write_snapshot(scenario, file := tmp_path / "site.npz")
    words = (
        "vary",
        "--scenario",
        file,
        "--policy",
        "idle",
        "--episodes",
        "whole",
        "--pv",
        "1",
        "--out",
        tmp_path / "out",
    )
    assert "episodes whole" in cli(*words).output
    bills = compare(scenario, "idle", "whole").by_month["bill"]
    assert pd.read_csv(tmp_path / "out/sizing.csv")["grid_bill"].item() == pytest.approx(bills.sum())


@needs_measured_data
@pytest.mark.parametrize("name", ["drivers", "community", "v2g", "months"])
def test_the_bound_and_uncontrolled_match_the_references(name):
    reference = pd.read_csv(MEASURED / f"acn-2019/acn-{name}-reference.csv").iloc[-1]
    scenario = load_scenario(MEASURED / f"acn-2019/acn-{name}.toml")
    result = compare(scenario, "offline", "whole" if name == "months" else int(reference["episode"]))
    found = [
        result.total("offline", "requested_kwh"),
        result.uncontrolled_kwh,
        result.uncontrolled_cost,
        result.lower_bound,
    ]
    assert found == pytest.approx(np.array(reference[1:], float), rel=1e-5)


def test_a_report_leaves_out_a_built_in_policy_that_fails(fortnight, tmp_path):
    with pytest.warns(PolicyFailedWarning):
        compare(fortnight, ["idle", "ppo"], "whole", out=tmp_path)
    assert "ppo failed" in (tmp_path / "report.html").read_text(encoding="utf-8")
