import json

import numpy as np
import pandas as pd
import pytest

from evshare import EvshareError, Scenario, Station, Vehicles, compare
from evshare.controls.any_site import drawn, features
from evshare.data import random_site
from evshare.data.file_format.snapshot import write_snapshot
from evshare.evaluate import transfer
from evshare.evaluate.benchmark import AGENT, _short_of_offline, as_text, benchmark
from tests.helpers import short_days
from tests.transfer.test_control import MONDAY, NIGHT, daily

ID = "evshare/AnySite-v0"


@pytest.fixture
def two_sites(monkeypatch):
    monkeypatch.setitem(drawn.SEEDS, "test", [59, 74])


def row(captured, less, short=0.0, **more):
    figures = {
        "captured": captured,
        "against_adaptive": less,
        "delivered": 1 - short,
        "short_of_offline": short,
    }
    return {"it": figures | {"keeps_constraints": True, "sees_future": False, "failure": None} | more}


def test_a_summary_worked_by_hand():
    sites = {"a": row(0.9, -0.1), "b": row(0.2, -0.5, 0.04), "c": row(np.nan, np.nan), "d": row(0.8, 0.1)}
    found = transfer.summary(sites)["it"]
    assert [found[key] for key in ("sites", "captured", "worst", "worst_site", "under_half")] == [
        3,
        0.8,
        0.2,
        "b",
        1,
    ]
    # The median of three draws is the lowest, or the highest, in 7 of 27 cases.
    assert [found[key] for key in ("low", "high", "against_adaptive", "against_low")] == [
        0.2,
        0.9,
        -0.1,
        -0.5,
    ]
    assert found["short_of_offline"] == pytest.approx(0.01) and found["keeps_constraints"]
    assert not transfer.summary(sites | {"e": row(1, 0, keeps_constraints=False)})["it"]["keeps_constraints"]
    assert (
        transfer.summary(sites | {"e": row(1, 0, failure="It broke.")})["it"]["failure"] == "It broke. (at e)"
    )


def test_a_summary_is_printed_as_it_was_worked():
    sites = {"a": row(0.9, -0.1), "b": row(0.2, -0.5, 0.03, sees_future=True, keeps_constraints=False)}
    rows = pd.DataFrame(transfer.summary(sites | {"c": row(0.8, 0.1)})).T
    table, remark = transfer.summary_lines(pd.concat({ID: rows}))
    figures = "80.0% 20.0% to 90.0% 20.0% 1 of 3 -10.0% -50.0% to 10.0% 1.00%"
    assert " ".join(table.splitlines()[1].split()) == f"{ID} it (sees the future) {figures}"
    assert remark == f"{ID}: it breaks a constraint at one site or more."


def test_short_of_offline_worked_by_hand():
    """Each day A's vehicle asks for 10 kWh and B's for 30. `offline` gives all, and this agent nothing at B."""
    stations = [
        Station(name, vehicles=Vehicles(daily(0, 4, kwh), 10)) for name, kwh in (("A", 10), ("B", 30))
    ]
    scenario = Scenario(stations, NIGHT, slot_minutes=60, slots=28 * 24, start=MONDAY)
    result = compare(scenario, {"it": lambda observation: [0, 0, 0, 0, 1, 0], "offline": "offline"}, 3)
    assert _short_of_offline(result, ["it"]) == pytest.approx(30 / 40, abs=1e-5)
    assert _short_of_offline(result, ["it", "offline"]) == pytest.approx(15 / 40, abs=1e-5)


def test_an_agent_of_the_task_is_scored_at_its_test_sites_and_at_the_named_ones(two_sites):
    def refusing(observation):
        assert observation.shape == (4 * features.COUNT,)
        return np.tile([-1, -1, 1, 0, 0, 0, 0, 0, 0], 4)

    table = benchmark([refusing], [ID, short_days()])
    assert table.index.unique("scenario").tolist() == [ID, "named sites", "paper"]
    assert table.loc[ID].index.tolist() == [AGENT, "adaptive", "any-site"]
    results = [
        compare(random_site(seed), ["any-site", "uncontrolled", "offline"], 3) for seed in drawn.SEEDS["test"]
    ]
    captured = [each.summary.loc["any-site", "captured"] for each in results]
    assert table.loc[(ID, "any-site"), ["captured", "worst"]].tolist() == pytest.approx(
        [np.mean(captured), min(captured)]
    )
    short = [
        1 - each.total("any-site", "delivered_kwh") / each.total("offline", "delivered_kwh")
        for each in results
    ]
    assert table.loc[(ID, "any-site"), "short_of_offline"] == pytest.approx(np.mean(short))
    assert table.loc[(ID, AGENT), "short_of_offline"] > 0.01
    assert table.loc[("named sites", AGENT), "captured"] == table.loc[("paper", AGENT), "captured"]
    assert len(table.attrs["by_site"]) == 2 and "under 50%" in as_text(table)


def test_the_command_prints_both_tables_or_says_where_an_agent_cannot_run(cli, two_sites, tmp_path):
    write_snapshot(short_days(), file := tmp_path / "own.npz")
    rows = json.loads(cli("benchmark", "generalist", "--scenario", ID, "--scenario", file, "--json").stdout)
    assert rows[0]["sites"] == 2 and rows[0]["worst_site"].startswith("random-site-")
    failed = cli("benchmark", "ppo", "--scenario", ID, "--scenario", file)
    assert failed.exit_code == 1 and "(at random-site-" in failed.stdout


def test_another_task_cannot_be_a_named_site():
    with pytest.raises(EvshareError, match="Name the scenario 'paper'"):
        benchmark(["generalist"], [ID, "evshare/Paper-v1"])
