"""The audit, the scores and the bills of a shared grid."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from evshare import EvshareError, Feeder, Limit, Link, Scenario, Sharing, Station, Tariff, Vehicles, compare
from evshare.envs import System
from evshare.evaluate import vary
from evshare.evaluate.playing.job import Job
from evshare.evaluate.playing.other_future import with_other_future
from evshare.evaluate.playing.peeking import Replays
from evshare.evaluate.scoring.audit import audit, audit_episode
from evshare.evaluate.scoring.grid_scores import excess_scores
from evshare.evaluate.scoring.service import full_service_cost
from tests.grid.evaluated import hub, hub_with_battery, losses_kw, street, voltage_pu
from tests.helpers import MEASURED, needs_measured_data, random_real_scenario

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")


@pytest.fixture(scope="module")
def plain():
    return compare(hub(), "uncontrolled", [0, 1], seeds=[0, 1])


def test_the_excess_by_hand(plain):
    scores = plain.scores("uncontrolled")
    assert (scores["excess_kwh"], scores["excess_hours"]) == approx((12 * 5 + 0.5 * 48, 48))
    assert scores["excess_cost"] == approx(2 * 60 + 4 * 24)
    assert plain.by_station["excess"].tolist() == approx([2 * 9 * 5, 2 * 3 * 5, 4 * 24])
    assert plain.by_limit.to_numpy() == approx(np.array([[60, 5], [24, 48]]))
    assert plain.by_episode["excess_kwh"].tolist() == approx([36, 36, 48, 48])
    assert plain.keeps_constraints("uncontrolled") and "min_voltage_pu" not in scores


def test_a_frame_has_each_limits_load_and_room(plain):
    frame = plain.trajectory("uncontrolled").to_frame()
    keys = ["limit_load_kw", "import_room_kw", "export_room_kw", "limit_excess_kwh"]
    assert frame[keys].iloc[5].tolist() == approx([36, -4, 24, np.inf, np.inf, 3.5, 6, 0.25])
    assert frame["import_room_kw", "hub"].iloc[6] == np.inf and frame.index[6].hour == 4
    assert frame["excess_kwh"].iloc[5].tolist() == approx([4.5, 1.5, 0.25])
    room_kw = plain.trajectory("uncontrolled", 1).to_frame()["import_room_kw", "hub"]
    assert np.flatnonzero(room_kw == 24).tolist() == [0, 1, 2, 3, 4, 5]  # it starts at 01:00


def test_excess_is_in_no_bill():
    """The span has 23 hours of March and 25 of April. Energy costs 0.2 × 40 − 0.05 × 4 an hour."""
    months = compare(hub(), "uncontrolled", "whole").by_month.groupby("month").sum()
    assert months["bill"].tolist() == approx([7.8 * 23, 7.8 * 25])
    assert months["excess_kwh"].tolist() == approx([24 + 11.5, 36 + 12.5])
    assert (months["total_cost"] - months["bill"]).tolist() == approx([48 + 46, 72 + 50])


def test_voltages_and_added_losses_by_hand():
    share = np.array([1, 1, 0.5, 2])
    scores = compare(street(load_share=share), "uncontrolled", [0, 1]).scores("uncontrolled")
    kw = np.array([80, -30, 90, 10])
    assert (scores["min_voltage_pu"], scores["max_voltage_pu"]) == approx((voltage_pu(90), voltage_pu(-30)))
    assert scores["feeder_losses_kwh"] == approx(12 * (losses_kw(kw) - losses_kw(20 * share)).sum())
    room_kw = (voltage_pu(np.array([20, 10])) - 0.95) / ((voltage_pu(20) - voltage_pu(120)) / 100)
    assert scores["excess_kwh"] == approx(12 * (140 - room_kw.sum()))
    assert scores["cost_violations"] == 0


def test_a_feeder_that_no_station_moves_has_voltages_and_no_excess():
    scenario = street()
    at_root = replace(scenario, stations=[replace(scenario.stations[0], bus="root")])
    scores = compare(at_root, "uncontrolled", 0).scores("uncontrolled")
    assert (scores["min_voltage_pu"], scores["feeder_losses_kwh"]) == approx((voltage_pu(20), 0), abs=1e-6)
    assert "excess_kwh" not in scores and scores["cost_violations"] == 0


def test_a_flow_that_does_not_converge_names_its_slot():
    """The line carries at most 400 kW."""
    with pytest.raises(EvshareError, match=r"not converge in slot 1 \(2024-01-02 12:00\), when .* 100.0 kW"):
        compare(street((0, 0, 0, 130), load_share=np.array([1, 1, 1, 17])), "uncontrolled", 1)


def odd_grid(seed):
    """Two trunks, a station on the root, rated lines, and limits that overlap."""
    base, rng = random_real_scenario(seed, stations=5), np.random.default_rng(seed)
    lines = [
        {"from": int(rng.integers(k)) * (k > 2), "to": k, "r_ohm": rng.uniform(0.01, 0.04), "x_ohm": 0.01}
        | {"load_kw": rng.uniform(0, 20), "load_kvar": 3}
        | ({"rating_kw": rng.uniform(20, 80)} if k % 3 == 1 else {})
        for k in range(1, 9)
    ]
    stations = [
        replace(each, bus=int(rng.integers(1, 9)) * (i > 0), import_limit_kw=[90, 40, 0, 90, 120][i])
        for i, each in enumerate(base.stations)
    ]
    limits = [
        Limit("all", None, rng.uniform(0, 150, base.slots), 20, rng.uniform(-40, 60, base.slots)),
        Limit("some", ["S3", "S1"], 15, hours=[1, 9], excess_cost=0.7),
    ]
    feeder = Feeder(lines, 0.4, rng.uniform(0, 2, base.slots), min_pu=0.97, max_pu=1.002)
    return replace(base, stations=stations, limits=limits, feeder=feeder)


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 5])
def test_the_audit_agrees_with_the_step_and_sees_another_feeder(seed):
    result = compare(scenario := odd_grid(seed), "random", 0)
    assert not any(result.violations("random").values())
    assert result.by_limit.loc[("random", "feeder"), "excess_kwh"] > 0
    for change in ({"min_pu": 0.97001, "max_pu": 1.00201}, {"excess_cost": 0.123}):
        other = replace(scenario, feeder=replace(scenario.feeder, **change))
        assert audit_episode(other, 0, result.trajectory("random")).cost_violations


@pytest.mark.parametrize(
    "change",
    [
        {"import_kw": 24.001},
        {"import_kw": 23.999},
        {"hours": [1, 5]},
        {"stations": ["A", "B"]},
        {"excess_cost": 2.1},
    ],
)
def test_the_audit_sees_another_limit(plain, change):
    first, second = plain.scenario.limits
    other = hub(limits=[replace(first, **change), second])
    assert audit_episode(other, 0, plain.trajectory("uncontrolled")).cost_violations


def test_the_audit_sees_a_share_that_is_booked_to_another_station(plain):
    played = plain.trajectory("uncontrolled")
    swapped = played._replace(excess_kwh=played.excess_kwh[:, [1, 0, 2]])
    assert audit_episode(plain.scenario, 0, swapped).cost_violations == 2 * 4
    assert audit_episode(plain.scenario, 0, played._replace(limit_excess_kwh=None)).cost_violations


def test_either_of_two_worst_buses_may_be_billed_but_not_both():
    lines = [{"from": 0, "to": k, "r_ohm": 0.1, "x_ohm": 0} for k in (1, 2)]
    twins = [Station(f"S{k}", 90, flexible_share=0, import_limit_kw=100, bus=k) for k in (1, 2)]
    scenario = Scenario(twins, Tariff(0.2), feeder=Feeder(lines, 0.4), slot_minutes=720, episode_days=1)
    played = compare(scenario, "uncontrolled", 0).trajectory("uncontrolled")
    for mix, violations in ((np.eye(2), 0), (np.eye(2)[::-1], 0), (np.full((2, 2), 0.5), 4)):
        mixed = played._replace(excess_kwh=played.excess_kwh @ mix, station_costs=played.station_costs @ mix)
        assert audit_episode(scenario, 0, mixed).cost_violations == violations


def test_the_released_audit_needs_the_scenario(plain):
    given = System.of(plain.scenario), plain.scenario.episode_window(0), plain.trajectory("uncontrolled")
    assert audit(*given, plain.scenario).cost_violations == 0
    with pytest.raises(EvshareError, match="shared grid"):
        audit(*given)


def test_rounding_is_no_time_past_a_limit(plain):
    played, kwh = plain.trajectory("uncontrolled"), np.full((48, 2), 1e-6)
    kwh[7, 1] = 0.01
    assert excess_scores(plain.system, played._replace(limit_excess_kwh=kwh))[0]["excess_hours"] == 0.5


@needs_measured_data
@pytest.mark.parametrize("name", ["group", "flexible", "feeder"])
def test_uncontrolled_matches_the_references(name):
    weeks = pd.read_csv(MEASURED / f"acn-2019/acn-{name}-reference.csv", index_col="episode")[::4]
    found = compare(MEASURED / f"acn-2019/acn-{name}.toml", "uncontrolled", weeks.index.tolist()).by_episode
    assert found["adjusted_cost"].tolist() == approx(weeks["uncontrolled"].tolist(), rel=1e-3)
    for key in ["excess_kwh"] + ["min_voltage_pu"] * (name == "feeder"):
        assert found[key].tolist() == approx(weeks[f"uncontrolled_{key}"].tolist(), rel=1e-4)
    assert not found["cost_violations"].any()


def test_another_future_starts_after_each_notice():
    ramp, base = np.linspace(1, 2, 96), hub()
    scenario = replace(
        base,
        stations=[replace(each, bus=18, import_limit_kw=50) for each in base.stations],
        tariff=Tariff(ramp),
        limits=[Limit("flexible", None, 30 * ramp, 20 * ramp, ramp, notice_hours=3)],
        feeder=Feeder("ieee33", load_share=ramp / 4),
    )
    other = with_other_future(scenario, 10, 48, high=True)
    differs = other.grid.series(0, 96) != scenario.grid.series(0, 96)
    assert differs.argmax(axis=0).tolist() == [17, 17, 11, 11] and not differs[48:].any()
    assert other.grid.rows.excess_costs == approx([30, 30])


@pytest.mark.parametrize(("ahead", "peeks"), [(6, False), (7, True)])
def test_reading_a_limit_before_its_notice_is_found(ahead, peeks):
    def make(env):
        kw = env.unwrapped.scenario.limits[0].import_kw
        return lambda _: np.full(env.action_space.shape, kw[env.unwrapped.slot + ahead] / 100, np.float32)

    scenario = hub_with_battery(limits=[Limit("flexible", import_kw=np.linspace(20, 60, 96), notice_hours=3)])
    assert Replays(scenario, 0).verdict(Job("mine", make, 0, 0, "links")).sees_future == peeks


@pytest.mark.parametrize(
    "trade",
    [{}, {"sharing": Sharing(over="grid")}, {"links": [Link("A", "C", 3), Link("A2", "C", 3)]}],
    ids=["none", "grid", "links"],
)
def test_bills_keep_the_limits(trade):
    a, b, c = hub().stations
    scenario = replace(hub(), stations=[a, replace(a, name="A2"), b, c], **trade)
    result = compare(scenario, ["uncontrolled", "greedy-sharing"], 0, bills="shapley")
    off = compare(scenario, result.policies, 0, sharing="off")
    assert result.bills["alone"].tolist() == approx(off.by_station["total_cost"].tolist(), rel=1e-5)
    # 42 kW too much for two hours, of which A causes 30 / 70.
    assert result.bills.loc[("uncontrolled", "A"), "alone"] == approx(0.2 * 30 * 24 + 2 * 18 * 2)
    for policy in result.policies:
        bills = result.bills.loc[policy].drop(columns="alone")
        assert bills.sum().tolist() == approx([result.total(policy, "total_cost")] * 3)
        assert bills.loc["A"].tolist() == approx(bills.loc["A2"].tolist(), rel=1e-4)
    assert "pays its share of any excess" in result.notes[-1]


def test_vary_scales_the_shared_limits_and_keeps_them(cli):
    table = vary(hub(), "uncontrolled", 0, shared_limits=[1, 1.25], pv=[1])
    assert table["excess_kwh"].tolist() == approx([36, 2 * 6])  # the background is not scaled
    assert table["grid_bill"].tolist() == approx([7.8 * 24] * 2)
    assert "nothing for shared_limits" in cli("vary", "--shared-limits", "1,2").output


def test_full_service_outbids_the_excess():
    start = hub().start
    cars = Station("C", vehicles=Vehicles([(start, start + pd.Timedelta(hours=5), 10)], 11))
    assert full_service_cost(replace(hub(), stations=[cars])) == 5  # 2 × (0.2 + 2), rounded up
