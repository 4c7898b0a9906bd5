import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from evshare import Battery, EvshareError, Scenario, Station, Tariff, compare
from evshare.cli.evaluate import reproduce as command
from evshare.data import synthetic_scenario
from evshare.evaluate.studies import STUDIES, convergence, published, reproduce, scenarios
from tests.figures import full_figures
from tests.helpers import short_days

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, full_figures():
        patch.setattr(convergence, "SIZES", (3, 12))
        patch.setattr(scenarios, "INDEPENDENT_SLOTS", 1500)
        return reproduce(tmp_path_factory.mktemp("studies"), short_days())


def verdict(done, words):
    (held,) = done.claims["held"][done.claims["claim"].str.contains(words, regex=False)]
    return held


def test_every_figure_and_table_of_the_paper_has_a_counterpart(done):
    assert not done.failures and set(done.claims["study"]) == set(STUDIES)
    assert all(name in command.help for name in STUDIES)
    figures = "inputs cumulative-cost stored-energy shedding v-shedding v-cost sharing iterations residuals"
    files = [f"{name}.pdf" for name in [*figures.split(), "scaling-time", "scaling-cost", "proposition-2"]]
    assert {*files, "costs.csv", "truncation.csv"} <= {
        file.name for file in done.page.parent.glob("studies/*")
    }


def test_verdicts_follow_from_the_runs(done):
    cost = compare(short_days()).summary["adjusted_cost"]
    assert verdict(done, "cheaper than B3") == (cost["lyapunov-admm"] < cost["mpc"])
    assert verdict(done, "closest to B4") == (cost.drop("offline").idxmin() == "lyapunov-admm")
    assert verdict(done, "Proposition 1") and verdict(done, "Proposition 2")
    bound = pd.read_csv(done.page.parent / "studies/proposition-2.csv")
    assert all(bound["excess_per_slot"] > 0) and np.ptp(bound["bound"] * bound["V_share"]) < 1e-6


def test_a_claim_that_fails_is_shown_as_failing(tmp_path):
    # Prices far below the declared range make the batteries overflow.
    scenario = replace(short_days(), tariff=Tariff(0.02, 0.01, price_range=(0.2, 0.3)))
    scenario = replace(scenario, tariff=replace(scenario.tariff, sell=np.full(scenario.slots, 0.01)))
    found = reproduce(tmp_path, scenario, "batteries")
    assert verdict(found, "Proposition 1") is False and verdict(found, "high prices") is None
    assert "The claims that did not hold" in found.page.read_text(encoding="utf-8")


def test_the_page_loads_offline_in_a_browser(done, check_in_browser):
    assert done.tally() in check_in_browser(done.page)


def test_studies_run_alone_add_up_and_other_settings_are_set_aside(tmp_path, cli):
    assert cli("reproduce", "shedding", "--out", tmp_path).exit_code == 0
    assert list(reproduce(tmp_path, studies=["sharing"], jobs=2).findings) == ["shedding", "sharing"]
    assert list(reproduce(tmp_path, studies="shedding", episodes=7).findings) == ["shedding"]
    assert list(json.loads((tmp_path / "earlier/1/studies.json").read_text())["studies"]) == [
        "shedding",
        "sharing",
    ]
    assert "Did you mean 'scaling'" in cli("reproduce", "scale", "--out", tmp_path).stderr


def test_a_failing_study_loses_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr("evshare.data.model.limits.PROGRAM_VALUES", 10)
    found = reproduce(tmp_path, short_days(), ["costs", "shedding"])
    assert "past the limit" in found.failures["costs"] and set(found.claims["study"]) == {"shedding"}


def test_a_scenario_with_nothing_to_show_says_so(tmp_path):
    bare = Scenario([Station("A", 10)], Tariff(0.2), slots=3)
    found = reproduce(tmp_path, bare, ["batteries", "shedding", "sharing", "convergence"])
    assert set(found.claims["held"]) == {None}
    fast = Station("A", 10, battery=Battery(max_kwh=1, charge_kw=50, discharge_kw=50))
    with pytest.raises(EvshareError, match="assumption A1"):
        reproduce(tmp_path, replace(bare, stations=[fast]))


def test_independent_states_are_training_slots_in_no_order():
    source = synthetic_scenario("volatile", weeks=8)
    drawn = scenarios.independent_states(source).episode_window(0)
    training = np.concatenate([source.episode_window(k).buy for k in source.episodes("train")])
    assert np.isin(drawn.buy, training).all() and drawn.buy.max() < np.percentile(training, 91)
    assert abs(np.corrcoef(drawn.buy[1:], drawn.buy[:-1])[0, 1]) < 0.05


def test_a_scenario_resized_to_its_own_size_costs_the_same():
    source = synthetic_scenario("volatile", weeks=8)
    same = scenarios.resized(source, 7, 3)
    costs = [compare(s, "lyapunov", k).total("lyapunov", "total_cost") for s, k in ((source, 7), (same, 4))]
    assert costs[0] == pytest.approx(costs[1]) and len(scenarios.resized(source, 0, 10).links) == 45


def test_the_published_table_adds_up():
    parts = published.COSTS.drop(columns="total").sum(axis=1)
    np.testing.assert_allclose(parts, published.COSTS["total"], atol=0.021)
    np.testing.assert_allclose(
        parts.groupby("policy").sum()[published.TOTALS.index], published.TOTALS, atol=0.03
    )
