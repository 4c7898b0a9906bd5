"""Each part of format 3 on a case that is worked on paper. Slots are hours, unless a case says otherwise."""

from dataclasses import replace
from datetime import datetime, timedelta

import cvxpy as cp
import numpy as np
import pytest

from evshare import (
    Battery,
    DemandCharge,
    EvshareError,
    Scenario,
    Sharing,
    Station,
    Tariff,
    Vehicles,
    compare,
    make_policy,
)
from evshare.data import synthetic_scenario
from evshare.envs import EVShareEnv
from evshare.errors import EvshareWarning
from evshare.evaluate.scoring.audit import audit_episode
from evshare.planning import certified

START = datetime(2024, 1, 1)


def at(hours):
    return START + timedelta(hours=hours)


def car_park(sessions, buy=0.2, hours=12, station=None, **keys):
    rows = [
        {key: at(value) if key.endswith(("arrival", "departure")) else value for key, value in row.items()}
        for row in sessions
    ]
    own = Station("A", vehicles=Vehicles(rows, 10, unmet_cost=1, **keys), **station or {})
    return Scenario([own], Tariff(buy, 0.05), slot_minutes=60, start=START, slots=hours)


def started(scenario, episode=0, **options):
    env = EVShareEnv(scenario, split="all", **options)
    env.reset(options={"episode": episode})
    return env


def charge(env, kw):
    return env.step(env.codec.encode_action(vehicle_kw=kw))[-1]


def views(env, powers_kw):
    seen = []
    for kw in powers_kw:
        now = env.codec.decode_observation(env.observe())
        seen.append((round(now.need_kwh[0], 3), now.slots_left[0]))
        charge(env, kw)
    return seen


def test_a_driver_who_outstays_and_outdraws_the_statement():
    stay = {"arrival": 0, "departure": 5, "energy_kwh": 35, "stated_departure": 2.5, "stated_kwh": 22}
    seen = views(started(car_park([stay])), [10] * 6)
    assert seen == [(22, 2), (12, 1), (10, 1), (10, 1), (0, 1), (0, 0)]


def test_a_driver_who_leaves_early_is_short_of_the_truth():
    scenario = car_park(
        [{"arrival": 0, "departure": 2, "energy_kwh": 15, "stated_departure": 8, "stated_kwh": 40}]
    )
    result = compare(
        scenario, {"slow": lambda observation: np.array([0, 0, 0.5], np.float32), "u": "uncontrolled"}, 0
    )
    rows = result.summary[["vehicles", "vehicles_short", "unmet_cost", "delivered_kwh"]]
    assert rows.to_numpy().ravel() == pytest.approx([1, 1, 5, 10, 1, 0, 0, 15])


def test_an_episode_s_edge_shares_the_statement_over_the_stated_stay():
    stay = {"arrival": 4, "departure": 8, "energy_kwh": 40, "stated_departure": 10, "stated_kwh": 90}
    scenario = replace(car_park([stay]), episode_days=0.25)
    assert views(started(scenario), [0] * 5)[4] == (30, 2)
    second = started(scenario, 1)
    assert second.past_stays(6).kwh == pytest.approx([30])
    assert views(second, [0] * 3) == [(60, 4), (60, 3), (0, 0)]
    left = second.departed(12)
    assert (left.first, left.stop, left.kwh, left.stated_stop, left.stated_kwh) == (-2, 2, 40, 4, 90)


def test_statements_change_neither_uncontrolled_nor_the_bound():
    true, stated = (synthetic_scenario(name, 2, weeks=1) for name in ("workplace", "workplace-drivers"))
    tight = [
        replace(
            each, episode_days=1, stations=[replace(station, import_limit_kw=40) for station in each.stations]
        )
        for each in (true, stated)
    ]
    results = [compare(each, ["uncontrolled", "offline"], 1) for each in tight]
    assert results[1].uncontrolled_cost == pytest.approx(results[0].uncontrolled_cost, rel=1e-6)
    assert results[1].lower_bound == pytest.approx(results[0].lower_bound, rel=1e-9)
    assert 1.6 < stated.stays.stated_kwh.sum() / stated.stays.kwh.sum() < 2.2


def test_a_vehicle_keeps_to_its_own_rate():
    scenario = car_park([{"arrival": 0, "departure": 4, "energy_kwh": 30, "max_kw": 4}])
    assert started(scenario).codec.decode_observation(started(scenario).observe()).max_kw == pytest.approx(
        [4]
    )
    played = compare(scenario, "uncontrolled", 0).trajectory("uncontrolled")
    assert (
        played.vehicle_kw[:5, 0] == pytest.approx([4, 4, 4, 4, 0], abs=1e-5) and played.unmet_kwh.sum() < 1e-4
    )


@pytest.mark.parametrize("charging", ["chargers", "station"])
def test_a_vehicle_lends_down_to_its_floor(charging):
    keys = {"discharge_kw": 6, "lend_kwh": 10, "round_trip": 0.8, "wear_cost": 0.5}
    env = started(car_park([{"arrival": 0, "departure": 4, "energy_kwh": 5}], **keys), charging=charging)
    infos = [charge(env, kw) for kw in (-6, -6, -6, 10)]
    assert [info["vehicle_kw"][0] for info in infos] == pytest.approx([-6, -2, 0, 10])
    assert [bool(info["projected"]) for info in infos] == [False, True, True, False]
    costs = dict(zip(env.system.components, sum(info["station_costs"][:, 0] for info in infos), strict=True))
    assert (costs["unmet"], costs["vehicle_wear"], costs["grid"]) == pytest.approx((5, 4, 2 - 0.4))


def test_over_the_export_limit_vehicles_stop_giving_after_the_battery():
    station = {"export_limit_kw": 4, "pv_kw": 3, "battery": Battery(max_kwh=50, charge_kw=5, discharge_kw=5)}
    env = started(
        car_park(
            [{"arrival": 0, "departure": 4, "energy_kwh": 5}], station=station, discharge_kw=6, lend_kwh=20
        )
    )
    info = env.step(env.codec.encode_action(battery_kw=-5, vehicle_kw=-6))[-1]
    assert [info[key][0] for key in ("curtailed_kw", "battery_kw", "vehicle_kw")] == pytest.approx([3, 0, -4])


def test_the_optimum_lends_at_a_dear_hour_and_the_audit_knows_the_floor():
    """It gives 8 kWh in place of import at 1.0, and takes 10 more at 0.1."""
    buy, keys = (
        [1.0, 0.1, 0.1, 0.1],
        {"discharge_kw": 9, "lend_kwh": 10, "round_trip": 0.8, "wear_cost": 0.05},
    )
    scenario = car_park(
        [{"arrival": 0, "departure": 4, "energy_kwh": 5}], buy, 4, {"demand_kw": [20, 0, 0, 0]}, **keys
    )
    result = compare(scenario, ["offline", "mpc"], 0)
    assert [result.lower_bound, *result.summary["total_cost"]] == pytest.approx(
        [12 + 0.4 + 1.5] * 3, abs=1e-4
    )
    assert result.scores("offline")["delivered_kwh"] == pytest.approx(5, abs=1e-4)
    stricter = replace(scenario.stations[0], vehicles=replace(scenario.stations[0].vehicles, lend_kwh=9))
    assert audit_episode(
        replace(scenario, stations=[stricter]), 0, result.trajectory("offline")
    ).vehicle_violations


def meter(kw, charge, start=START, **keys):
    tariff = Tariff(0.0, -1, demand_charges=[charge], billing=keys.pop("billing", "episode"))
    return Scenario(
        [Station("A", np.maximum(kw, 0), np.maximum(np.negative(kw), 0))], tariff, start=start, **keys
    )


def test_a_window_is_fixed_on_the_clock_and_counts_export_as_zero():
    """From 00:10, so the windows hold (9, 9), (30, −60, 6) and (12,)."""
    scenario = meter([9, 9, 30, -60, 6, 12], DemandCharge(720, window_minutes=30), at(1 / 6), slot_minutes=10)
    env, seen = started(scenario), []
    for _ in range(5):
        now = env.codec.decode_observation(env.step(np.zeros(2, np.float32))[0])
        seen.append([now.window_kwh[0, 0], now.peak_kw[0, 0]])
    assert np.ravel(seen) == pytest.approx([1.5, 3, 0, 6, 5, 10, 5, 10, 0, 12], abs=1e-4)
    assert compare(scenario, "idle", 0).scores("idle")["demand_charge_cost"] == pytest.approx(12)


def test_a_window_that_fits_no_slots_names_one_that_would():
    with pytest.warns(EvshareWarning, match="each slot is its own window.*slot_minutes = 15"):
        scenario = meter([9, 0, 0, 0, 0, 0], DemandCharge(720, window_minutes=15), slot_minutes=10)
    assert compare(scenario, "idle", 0).scores("idle")["demand_charge_cost"] == pytest.approx(9)


def test_each_month_pays_its_share_on_its_own_peak():
    """Two days of February 2024, which has 29; all of March, with its clock change; and one day of April."""
    kw = np.repeat([10.0, 4, 6], [48, 743, 24])
    keys = {"slot_minutes": 60, "timezone": "Europe/Berlin"}
    result = compare(meter(kw, DemandCharge(30), datetime(2024, 2, 28), **keys), "idle", "whole")
    months = result.by_month.loc["idle"].droplevel("station")
    assert list(months.index) == ["2024-02", "2024-03", "2024-04"] and result.keeps_constraints("idle")
    assert list(months["demand_charge"]) == pytest.approx([300 * 2 / 29, 120, 6])
    assert list(months["peak_kw"]) == [10, 4, 6] and list(months["imported_kwh"]) == [480, 2972, 144]
    weeks = compare(
        meter(kw, DemandCharge(30), datetime(2024, 2, 28), billing="month", **keys), "idle", "all"
    )
    assert list(weeks.by_month["demand_charge"]) == pytest.approx([300 * 2 / 29, 120 * 26 / 31])


def test_a_span_with_a_gap_is_not_played_whole():
    scenario = replace(
        meter(np.ones(72), DemandCharge(1), slot_minutes=60), episode_days=1, dropped_episodes=[1]
    )
    with pytest.raises(EvshareError, match="gap after 2024-01-02"):
        compare(scenario, "idle", "whole")


def test_the_bound_by_months_holds_the_exact_one(monkeypatch):
    scenario = synthetic_scenario("workplace", 1, weeks=2)
    station = replace(scenario.stations[0], demand_kw=5, flexible_share=0.2)
    shift = replace(station.vehicles, sessions=station.vehicles.sessions.moved(np.arange(300), 24 * 86400))
    with pytest.warns(EvshareWarning):
        scenario = replace(
            scenario, stations=[replace(station, vehicles=shift)], start=at(24 * 24), slot_minutes=30
        )
    exact = compare(scenario, "offline", "whole").lower_bound
    monkeypatch.setattr(certified, "LONG_VARIABLES", 0)
    result = compare(scenario, "offline", "whole")
    assert (
        0.995 * exact
        < result.lower_bound
        <= exact + 1e-5
        <= result.total("offline", "adjusted_cost") + 1e-4
        < 1.005 * exact
    )
    assert "bound_gap" in result.by_episode


def community(fee, **keys):
    stations = [Station("A", pv_kw=6), Station("B", 3), Station("C", 9)]
    return Scenario(
        stations, Tariff(0.3, 0.1), slot_minutes=60, slots=1, sharing=Sharing("grid", fee), **keys
    )


def test_a_community_nets_its_meters_pro_rata():
    """6 kWh earn 0.18 and cost 0.22. Alone with A, B shares 3 kWh and C shares 6; each saves 0.16."""
    result = compare(community(0.04), "idle", 0, bills="shapley")
    assert result.trajectory("idle").shared_kw[0] == pytest.approx([-6, 1.5, 4.5])
    assert list(result.by_station["total_cost"]) == pytest.approx([-1.08, 0.78, 2.34])
    assert list(result.bills["alone"]) == pytest.approx([-0.6, 0.9, 2.7])
    assert list(result.bills["alone"] - result.bills["shapley"]) == pytest.approx([0.56, 0.08, 0.32])
    assert compare(community(0.04), "idle", 0, sharing="off").scores("idle")["total_cost"] == pytest.approx(3)
    with pytest.warns(EvshareWarning, match="nothing is shared"):
        assert compare(community(0.25), "idle", 0).scores("idle")["shared_kwh"] == 0


@pytest.mark.parametrize("seed", range(6))
def test_one_price_clears_a_community_as_a_solver_does(seed):
    """Greedy minimises the slot's cost. Batteries are full, so at no price does it charge."""
    rng, fee = np.random.default_rng(seed), [0, 0.05][seed % 2]
    demand, pv = rng.uniform(0, 30, 4), rng.uniform(0, 25, 4)
    store = Battery(max_kwh=99, initial_kwh=99, charge_kw=4, discharge_kw=4, wear_cost=0.15)
    stations = [
        Station(f"S{i}", demand[i], pv[i], store, 0.5, shed_cost=0.02, shed_limit=1) for i in range(4)
    ]
    scenario = Scenario(stations, Tariff(0.3, 0.1), slot_minutes=60, slots=1, sharing=Sharing("grid", fee))
    shed, given = cp.Variable(4, bounds=[0, demand / 2]), cp.Variable(4, bounds=[0, 4])
    n = demand - pv - shed - given
    grid = fee * cp.sum(cp.pos(n)) + cp.maximum((0.3 - fee) * cp.sum(n), 0.1 * cp.sum(n))
    best = cp.Problem(cp.Minimize(grid + 0.15 * cp.sum(given) + 0.02 * cp.sum_squares(shed))).solve(
        cp.CLARABEL
    )
    assert compare(scenario, "greedy-sharing", 0).scores("greedy-sharing")["total_cost"] == pytest.approx(
        best, abs=1e-5
    )


def test_stations_reveal_only_meter_readings_and_survive_faults():
    scenario = replace(
        synthetic_scenario("paper", weeks=1), links=(), sharing=Sharing("grid", 0.02), episode_days=1
    )
    names = [
        "lyapunov",
        "lyapunov-admm:max_iterations=30",
        "lyapunov-admm",
        "lyapunov-admm:message_loss=0.3:outage=0.1",
    ]
    result = compare(scenario, names, 2)
    exact, converged, truncated, _ = result.summary["adjusted_cost"]
    assert converged == pytest.approx(exact, rel=1e-4) and truncated == pytest.approx(exact, rel=0.01)
    assert all(map(result.keeps_constraints, names))
    env = started(scenario, 2)
    policy = make_policy("lyapunov-admm", env, record_messages=True)
    grid_kw = env.step(policy.predict(env.observe())[0])[-1]["grid_kw"]
    messages = policy.market.messages
    offers_kw = 6 * np.reshape([message.offer_kwh for message in messages], (-1, 3))
    assert {message.receiver for message in messages} == {-1} and len(offers_kw) <= 4
    assert np.all((offers_kw.min(axis=0) - 1e-3 <= grid_kw) & (grid_kw <= offers_kw.max(axis=0) + 1e-3))


def test_past_forecasts_hold_published_prices_where_they_reach():
    buy = np.random.default_rng(0).uniform(0.1, 0.3, 96)
    env = started(
        Scenario([Station("A", 1)], Tariff(buy, published_at=13), slot_minutes=60), forecast_hours=40
    )
    for slot in range(14):
        known = 24 if slot < 13 else 48
        ahead = env.codec.decode_observation(env.observe()).forecast[0]
        assert list(np.isclose(ahead, buy[slot + 1 :][:40])) == [
            k < known for k in range(slot + 1, slot + 41)
        ]
        assert np.isfinite(env.timetable()[0]).sum() == known
        env.step(np.zeros(2, np.float32))
    assert not env.future_was_read


def test_the_bound_by_months_allows_a_stay_that_the_connection_cannot_fill(monkeypatch):
    """It lasts 20 days across a month's end, and gets 1 kW until a load takes that too."""
    station = {"import_limit_kw": 1, "demand_kw": np.repeat([0.0, 1.0], [38 * 24, 12 * 24])}
    scenario = car_park(
        [{"arrival": 25 * 24, "departure": 45 * 24, "energy_kwh": 400}], 0.2, 50 * 24, station
    )
    monkeypatch.setattr(certified, "LONG_VARIABLES", 0)
    result = compare(scenario, "offline", "whole")
    assert (
        result.lower_bound
        <= 0.2 * 25 * 24 + (400 - 13 * 24) + 1e-5
        <= result.scores("offline")["total_cost"] + 1e-4
    )
