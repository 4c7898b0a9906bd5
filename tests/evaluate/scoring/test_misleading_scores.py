"""Shares of nothing, runs that start elsewhere, and agents that serve nobody."""

from datetime import datetime

import gymnasium as gym
import numpy as np
import pytest

from evshare import Battery, EvshareError, Scenario, Station, Tariff, Vehicles, compare, make_policy
from evshare.evaluate import rollout
from evshare.evaluate.benchmark import AGENT, as_text, benchmark, row_of
from evshare.evaluate.report.answer import headline, ranking_table
from tests.helpers import ENV_ID

BATTERY = Battery(
    max_kwh=40, initial_kwh=0, charge_kw=5, discharge_kw=5, charge_efficiency=1, discharge_efficiency=1
)
SHORT = {"slot_minutes": 360, "episode_days": 0.5}  # two slots


def acting(*entries):
    return lambda observation: np.array(entries, np.float32)


def resetting(**changes):
    class Changed(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options=options | changes)

    return Changed


def test_benchmark_captures_nothing_where_nothing_can_be_saved():
    table = benchmark([acting(0.5, 0)], [Scenario([Station("A", 8, battery=BATTERY)], Tariff(0.2), **SHORT)])
    assert table.filter(regex="captured|low|high|against").isna().all(axis=None)
    assert "%" not in as_text(table).partition("\n")[2] and "control can save nothing" in as_text(table)


def test_an_interval_leaves_out_resamples_with_nothing_to_save():
    """Only the first episode has a dear slot, so a quarter of the resamples have none."""
    scenario = Scenario([Station("A", 8, battery=BATTERY)], Tariff([0.1, 0.3, 0.2, 0.2]), **SHORT)
    result = compare(scenario, ["uncontrolled", "offline"], [0, 1])
    row = row_of(result, ["offline"], against="uncontrolled")
    assert [row["captured"], row["low"], row["high"]] == pytest.approx([1, 1, 1], abs=1e-4)


def test_costs_that_cancel_give_no_gap_and_no_saving():
    """It buys 0.3 kWh at 1, and sells as much for a billionth less."""
    stations = [Station("A", [0.1, 0.2, 0], [0, 0, 0.3])]
    scenario = Scenario(stations, Tariff([1, 1, 2], 1 - 1e-9 + np.array([-1, -1, 0])), slot_minutes=60)
    result = compare(scenario, {"greedy": "greedy", "sheds": acting(0, 1), "offline": "offline"}, 0)
    assert 0 < result.total("greedy", "adjusted_cost") < 1e-8
    assert result.summary[["saving", "gap", "captured"]].isna().all(axis=None) and "%" not in headline(result)


def test_a_scored_run_starts_at_the_scenarios_charge_whatever_a_wrapper_asks():
    scenario = Scenario([Station("A", 5, battery=BATTERY)], Tariff([1.0, 0.1] * 4), **SHORT)
    full = resetting(stored_kwh=40)
    result = compare(scenario, {"mine": acting(-1, 0), "offline": "offline"}, 0, wrappers={"mine": full})
    assert result.total("mine", "adjusted_cost") == pytest.approx(30 * 1.1) and result.keeps_constraints(
        "mine"
    )
    assert sum("opening charge" in text for text in result.notes) == 1
    same = compare(scenario, "idle", 0, wrappers={"idle": resetting(stored_kwh=0)})
    assert not any("opening charge" in text for text in same.notes)
    env = full(gym.make(ENV_ID, scenario=scenario))  # only scores are held to it
    assert rollout(env, make_policy("idle", env), 0).stored_kwh[0, 0] == 40


def test_a_wrapper_cannot_move_the_start_of_a_scored_run():
    scenario = Scenario([Station("A", 5)], Tariff([1.0, 0.1, 0.1, 0.1] * 2), **SHORT)
    with pytest.raises(EvshareError, match="at its first slot"):
        compare(scenario, "idle", 0, wrappers={"idle": resetting(episode=None, start=1)})


def test_an_agent_that_delivers_nothing_is_not_said_to_have_kept_all():
    cars = Vehicles([("2024-01-02 12:00", "2024-01-03 00:00", 20)], 7)  # in the test episode
    scenario = Scenario(
        [Station("A", vehicles=cars)], Tariff([0.3, 0.1] * 4), start=datetime(2024, 1, 1), **SHORT
    )
    table = benchmark([acting(0, 0, 0)], [scenario])
    row = table.loc[("custom", AGENT)]
    assert [row["delivered"], row["short_of_uncontrolled_kwh"], row["keeps_constraints"]] == [0, 20, True]
    lines = as_text(table).splitlines()
    assert lines[1].endswith("0.0%  delivers less") and lines[3].endswith("kept")
    result = compare(scenario, ["idle", "uncontrolled"], 3)
    assert [row[-1] for row in ranking_table(result)[1:]] == ["kept", "delivers less"]


def test_numbers_serve_as_labels():
    scenario = Scenario([Station("A", 5)], Tariff(0.2), **SHORT)
    policies = {10: "greedy:threshold=0.1", 0.5: "idle"}
    result = compare(scenario, policies, [0, 1], wrappers={0.5: gym.Wrapper}, bills_for=[10])
    assert result.policies == ["10", "0.5"] and result.scores(10)["total_cost"] == pytest.approx(24)
    assert result.paired(0.5).index.tolist() == ["10"] and "0.5" in result.to_latex()
    with pytest.raises(EvshareError, match="listed twice"):
        compare(scenario, {1: "idle", "1": "greedy"})
