"""Scores, and how they add up over stations, episodes and seeds, in cases worked on paper."""

from dataclasses import replace

import numpy as np
import pytest

from evshare import Battery, Link, Scenario, Station, Tariff, compare
from evshare.policies import BasePolicy, Decision

VIOLATIONS = ("battery_violations", "balance_violations", "link_violations")


class Scripted(BasePolicy):
    """Asks for the same in every slot of an episode: `script[episode]` says what."""

    def __init__(self, env, script):
        super().__init__(env)
        self.script = script

    def decide(self, reading):
        asked, stations = self.script[self.env.episode], np.ones(self.system.stations)
        if asked.get("peek"):
            self.env.future()
        return Decision(
            asked.get("battery_kw", 0) * stations * self.system.slot_hours,
            asked.get("shed_ratio", 0) * stations,
            np.zeros(self.system.links),
        )


def two_episodes(*script, others=(), seeds=0):
    """Each is two slots of six hours, with median prices of 0.2 and 0.4. Shedding 1 kW for a slot costs 0.06."""
    battery = Battery(
        max_kwh=100,
        initial_kwh=50,
        charge_kw=5,
        discharge_kw=5,
        charge_efficiency=0.9,
        discharge_efficiency=0.8,
        wear_cost=0.01,
    )
    stations = [Station("A", 10, battery=battery, flexible_share=0.5, shed_cost=0.01, shed_limit=0.2)]
    scenario = Scenario(stations, Tariff([0.1, 0.3, 0.2, 0.6]), slot_minutes=360, episode_days=0.5)
    policies = {"mine": lambda env: Scripted(env, script)} | {name: name for name in others}
    return compare(scenario, policies, "all", seeds=seeds)


@pytest.mark.parametrize("ratios", [(0.3, 0.0), (0.0, 0.3), (0.1, 0.15)])
def test_the_promise_is_kept_only_if_every_episode_keeps_it(ratios):
    result = two_episodes(
        *({"shed_ratio": ratio} for ratio in ratios)
    )  # the mean of both is always in bounds
    kept = [ratio <= 0.2 for ratio in ratios]
    assert list(result.by_episode["keeps_shed_limit"]) == kept
    assert result.summary.loc["mine", "keeps_shed_limit"] == result.keeps_constraints("mine") == all(kept)
    assert result.to_dict()["policies"]["mine"]["keeps_shed_limit"] == all(kept)
    assert ("BROKEN" in str(result)) != all(kept)
    for table in (result.summary, result.by_station):
        assert list(table["max_shed_ratio"]) == pytest.approx([max(ratios)])


def test_one_look_at_the_future_marks_a_policy():
    result = two_episodes({"peek": True}, {})
    assert list(result.by_episode["sees_future"]) == [True, False]
    assert result.summary.loc["mine", "sees_future"]


def test_projected_slots_are_counted_over_all_episodes():
    # A slot at full power stores 27 kWh or draws 37.5, so from half full the second never fits.
    result = two_episodes({"battery_kw": 5}, {"battery_kw": -5})
    assert result.summary.loc["mine", "projected_slots"] == 2 and result.keeps_constraints("mine")


@pytest.mark.parametrize("key", VIOLATIONS)
def test_violations_add_up_and_any_one_disqualifies(key):
    sound = two_episodes({}, {})
    runs = [replace(run, scores=run.scores | {key: n}) for run, n in zip(sound.runs, (1, 2), strict=True)]
    result = replace(sound, runs=runs)
    assert result.summary.loc["mine", key] == 3 and not result.keeps_constraints("mine")


@pytest.mark.parametrize("seeds", [0, [0, 1, 2]])
def test_costs_are_sums_over_episodes_and_means_over_seeds(seeds):
    result = two_episodes({"battery_kw": 1}, {"battery_kw": -2, "shed_ratio": 0.2}, seeds=seeds)
    # First: 66 kWh a slot at 0.1 and 0.3, wear on 12 kWh, and 10.8 kWh gained, worth 0.2 each.
    # Second: 42 kWh a slot at 0.2 and 0.6, wear on 24 kWh, 1 kW shed, and 30 kWh lost, worth 0.4 each.
    totals, credits = np.array([26.4 + 0.12, 33.6 + 0.24 + 0.12]), np.array([2.16, -12])
    assert list(result.episode_costs["mine"]) == pytest.approx(totals - credits)
    for row in (result.summary.loc["mine"], result.by_station.loc[("mine", "A")]):
        assert row["total_cost"] == pytest.approx(totals.sum())
        assert row["adjusted_cost"] == pytest.approx(totals.sum() - credits.sum())
    parts = result.by_station.loc[("mine", "A"), ["grid", "sharing", "battery", "shedding"]]
    assert list(parts) == pytest.approx([60, 0, 0.36, 0.12])
    so_far = result.cumulative_cost["mine"]
    assert dict(so_far) == pytest.approx({0.25: 6.66, 0.5: 26.52, 0.75: 35.1, 1.0: 60.48})


def test_stored_energy_is_credited_at_each_episodes_own_median_buy_price():
    # Four slots at 1 kW store 24 kWh in each episode. With the fee, the medians are 0.35 and 0.15.
    battery = Battery(max_kwh=100, charge_kw=1, discharge_kw=1, charge_efficiency=1)
    tariff = Tariff([0.2, 9.0, 0.1, 0.4, 0.1, -3.0, 0.1, 0.2], buy_fee=0.05)
    scenario = Scenario([Station("A", 0, battery=battery)], tariff, slot_minutes=360, episode_days=1)
    table = compare(scenario, {"mine": lambda env: Scripted(env, [{"battery_kw": 1}] * 2)}, "all").by_episode
    assert list(table["total_cost"] - table["adjusted_cost"]) == pytest.approx([24 * 0.35, 24 * 0.15])


def test_the_gap_is_a_ratio_of_sums_whatever_the_seeds():
    # Idle pays 2 and 8. The bound sheds a quarter of the demand for nothing, all in the dear slot: 1.25 and 4.5.
    station = Station("A", 5 / 6, flexible_share=1, shed_cost=0, shed_limit=0.25)
    scenario = Scenario([station], Tariff([0.1, 0.3, 0.2, 1.4]), slot_minutes=360, episode_days=0.5)
    result = compare(scenario, ["idle", "offline"], "all", seeds=[0, 1])
    assert result.lower_bound == pytest.approx(5.75)
    assert list(result.summary["gap"]) == pytest.approx([10 / 5.75 - 1, 0], abs=1e-5)


def test_an_episode_that_ties_is_not_a_cheaper_one():
    row = two_episodes({}, {"shed_ratio": 0.2}, others=["idle"]).paired("idle").loc["mine"]
    assert row["cheaper_in"] == 1 and row["mean"] == pytest.approx((0.12 - 6 * 0.8) / 2)


def relay(slot_minutes):
    """For an hour A sends C 6 kW by way of B, and for another C sends A 2 kW. A sells the rest of its PV."""

    def hourly(*values):
        return np.repeat(values, 60 // slot_minutes)

    stations = [
        Station("A", hourly(0, 2), hourly(46, 0)),
        Station("B", 0),
        Station("C", hourly(6, 0), hourly(0, 2)),
    ]
    return Scenario(
        stations, Tariff(0.3, 0.1), [Link("A", "B", 20), Link("C", "B", 20)], slot_minutes=slot_minutes
    )


@pytest.mark.parametrize("slot_minutes", [10, 30, 60])
def test_shared_energy_is_in_kwh_and_counts_once_however_far_it_goes(slot_minutes):
    result = compare(relay(slot_minutes), ["greedy", "greedy-sharing"], seeds=[0, 1])
    assert list(result.summary["shared_kwh"]) == pytest.approx([0, 8], abs=1e-4)
    # Each link's energy to its first station, and to its second.
    np.testing.assert_allclose(result.total("greedy-sharing", "link_kwh"), [[2, 6], [6, 2]], atol=1e-4)
    assert list(result.by_station.loc["greedy-sharing", "sharing"]) == pytest.approx([-0.8, 0, 0.8], abs=1e-4)


def test_earning_more_than_a_baseline_that_earns_is_a_saving():
    # Alone the stations sell 48 kWh at 0.1 and buy 8 at 0.3; together they sell 40.
    table = compare(relay(60), ["greedy", "greedy-sharing"]).summary
    assert list(table["adjusted_cost"]) == pytest.approx([-2.4, -4], abs=1e-4)
    assert list(table["saving"]) == pytest.approx([0, 1.6 / 2.4], abs=1e-4)
