"""What the rules and the controllers do on a shared grid, and what they may know of it."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from evshare import (
    Battery,
    DemandCharge,
    Limit,
    Period,
    Station,
    Tariff,
    compare,
    make_policy,
)
from evshare.envs import EVShareEnv
from evshare.forecasting.expectations import Expectations
from evshare.planning.rolling import DailyPlan
from evshare.planning.steps import Steps
from evshare.planning.warm_pdhg import WarmPdhg
from evshare.policies.bid_segments import BidSegments
from evshare.policies.queues import Scarcity
from tests.grid.cases import night_shift, parked, play
from tests.grid.odd_grids import MONDAY, hourly, odd_grid, odd_lifelike_grid

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
CONTROLLERS = [
    "greedy",
    "greedy-sharing",
    "lyapunov",
    "lyapunov-admm",
    "adaptive",
    "adaptive-admm",
    "mpc-day-ahead",
]
ONLINE = ["uncontrolled", "edf", "llf", "ceilings", *CONTROLLERS]
IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1, "wear_cost": 0}


def test_the_manuals_example_of_shares():
    stations = [Station("A", 50), Station("B", 30), Station("C", 0, 10)]
    played, _ = play(hourly(stations, Limit("L", import_kw=62)), "uncontrolled")
    assert played.excess_kwh[0] == pytest.approx([5, 3, 0])


@pytest.mark.parametrize(("policy", "first_kw"), [("edf", [4, 10, 1]), ("llf", [1, 10, 4])])
def test_a_load_manager_gives_the_room_in_turn(policy, first_kw):
    """17 kW less 2 of demand. A leaves first, B has no laxity, and C has less than A but a limit of its own."""
    stations = [
        Station("A", 2, vehicles=parked((0, 3, 4))),
        Station("B", vehicles=parked((0, 4, 40))),
        Station("C", vehicles=parked((0, 5, 35))),
    ]
    scenario = hourly(stations, Limit("all", import_kw=17), Limit("own", ["C"], 4))
    assert play(scenario, policy)[0].vehicle_kw[0] == pytest.approx(first_kw, abs=1e-3)
    assert play(scenario, "uncontrolled")[0].vehicle_kw[0] == pytest.approx([4, 10, 10])


def test_a_load_manager_curtails_pro_rata_where_it_may():
    stations = [Station("A", 2, 12, curtail=True), Station("B", 0, 30, curtail=True), Station("C", 0, 5)]
    played, _ = play(hourly(stations, Limit("L", export_kw=25)), "llf")
    assert played.grid_kw[0] == pytest.approx([-5, -15, -5], abs=1e-3) and not played.excess_kwh.any()


def test_greedy_fills_the_room_and_keeps_it_however_cheap_the_excess():
    played, _ = play(night_shift(import_kw=8, excess_cost=0.001), "greedy", threshold=0.2)
    assert played.grid_kw[:2].sum(axis=1) == pytest.approx(8, abs=1e-3) and played.excess_kwh.sum() < 1e-5


@pytest.mark.parametrize("policy", CONTROLLERS[2:])
@pytest.mark.parametrize(("excess_cost", "excess_kwh"), [(1.2, 0), (0.3, 4)])
def test_a_controller_leaves_a_vehicle_short_only_if_the_excess_is_dearer(policy, excess_cost, excess_kwh):
    stations = [Station("A", vehicles=parked((0, 2, 20))), Station("B", 1)]
    played, _ = play(hourly(stations, Limit("L", import_kw=9, excess_cost=excess_cost)), policy)
    assert played.excess_kwh.sum() == pytest.approx(excess_kwh, abs=1e-3)
    assert played.unmet_kwh.sum() == pytest.approx(4 - excess_kwh, abs=1e-3)


def cut_back(notice_hours, start=MONDAY, **more):
    """A full week. On its sixth day alone, the connection is cut from 14:00 to 18:00, when A's vehicle is due."""
    times = pd.date_range(start, periods=24 * 7, freq="h", tz=more.get("timezone", "UTC"))
    kw = np.where((times.day == (start + timedelta(5)).day) & (times.hour >= 14) & (times.hour < 18), 0.0, 50)
    stays = [(24 * day + 8, 24 * day + 18, 30) for day in range(7)]
    tariff = Tariff(0.2, 0.0, periods=[Period(0.1, hours=[14, 18])])
    limit = Limit("flexible", import_kw=kw, notice_hours=notice_hours, excess_cost=5)
    station = Station("A", vehicles=parked(*stays, start=start))
    return hourly([station], limit, days=7, tariff=tariff, start=start, **more)


@pytest.mark.parametrize("policy", ["adaptive", "adaptive-admm", "mpc-day-ahead", "mpc-stochastic"])
@pytest.mark.parametrize(("notice_hours", "unmet_kwh"), [(6, 0), (0, 30)])
def test_planners_use_the_notice_that_they_get(policy, notice_hours, unmet_kwh):
    played, _ = play(cut_back(notice_hours), policy, 5)
    assert played.unmet_kwh.sum() == pytest.approx(unmet_kwh, abs=0.5) and played.excess_kwh.sum() < 1e-3


@pytest.mark.parametrize("policy", ["adaptive", "mpc-day-ahead"])
@pytest.mark.parametrize("how", ["background", "hours"])
def test_planners_expect_a_room_that_closes_every_day_after_a_change_of_the_clock(policy, how):
    start, zone = datetime(2024, 3, 26), "Europe/Berlin"
    hour = pd.date_range(start, periods=24 * 7, freq="h", tz=zone).hour
    closing = {"import_kw": 50, "background": 50.0 * ((hour >= 14) & (hour < 18))}
    limit = Limit(
        "L", **closing if how == "background" else {"import_kw": 0, "hours": [14, 18]}, excess_cost=5
    )
    played, _ = play(replace(cut_back(0, start, timezone=zone), limits=[limit]), policy, 6)
    assert played.unmet_kwh.sum() < 0.5 and played.excess_kwh.sum() < 1e-3


def test_the_rooms_that_a_policy_may_read():
    limit = Limit("L", None, np.arange(24.0), 7, notice_hours=2.5, hours=[0, 6])
    other = Limit("M", import_kw=30, background=np.arange(24.0), notice_hours=9)
    env = EVShareEnv(hourly([Station("A", 1)], limit, other), split="all")
    env.reset()
    env.step(np.zeros(env.action_space.shape, np.float32))
    nan, inf = np.nan, np.inf
    expected = [[1, 7, 29], [2, 7, nan], [3, 7, nan], [nan, 7, nan], [nan, 7, nan], [inf, inf, nan]]
    np.testing.assert_array_equal(env.rooms(6), expected)
    assert not env.future_was_read
    assert env.future_rooms()[4].tolist() == [4, 7, 26] and env.future_was_read


def seen_and_done(scenario, policy, slots):
    env = EVShareEnv(scenario, split="all", forecast_hours=6)
    observation, _ = env.reset(options={"episode": 2})
    player, seen = make_policy(policy, env), []
    for _ in range(slots):
        seen += [observation, action := player.predict(observation)[0], np.nan_to_num(env.rooms(9)).ravel()]
        observation, *_ = env.step(action)
    return np.concatenate(seen)


@pytest.mark.parametrize("policy", ONLINE)
@pytest.mark.parametrize("seed", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_no_online_policy_is_moved_by_a_limit_before_its_notice(policy, seed):
    base, rng = odd_grid(seed, 72, stations=3, slot_minutes=60, episode_days=1), np.random.default_rng(seed)
    kw, background, share = rng.uniform(5, 60, 72), rng.uniform(0, 10, 72), rng.uniform(0, 1, 72)
    now = 48 + 5  # the last slot that is played

    def with_future(changes_from, value):
        def changed(series, first, value):
            return np.where(np.arange(72) >= first, value, series)

        own = Limit(
            "L", None, changed(kw, changes_from, value), 20, changed(background, now + 1, value / 9), 2, 3
        )
        feeder = base.feeder and replace(base.feeder, load_share=changed(share, now + 1, value / 60))
        return seen_and_done(replace(base, limits=[own], feeder=feeder), policy, 6)

    np.testing.assert_array_equal(with_future(now + 4, 0), with_future(now + 4, 90))
    assert not np.array_equal(with_future(now + 4, 0), with_future(now + 3, 0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_every_policy_is_feasible_pays_its_excess_and_none_beats_the_bound(seed):
    scenario = odd_lifelike_grid(seed, 24, stations=1 + seed % 4)
    policies = [*ONLINE, "idle", "mpc", "lyapunov-admm:message_loss=0.3:outage=0.2", "offline"]
    result = compare(scenario, policies, 0)
    assert not result.failures
    for policy in policies:
        scores, played = result.scores(policy), result.trajectory(policy)
        assert not any(scores[key] for key in scores if key.endswith("violations")), policy
        assert scores["adjusted_cost"] >= result.lower_bound - 1e-5 * (1 + abs(result.lower_bound)), policy
        assert scores["sees_future"] == (policy in ("mpc", "offline"))
        shares = played.station_costs[:, result.system.components.index("excess")].sum(axis=1)
        assert shares == pytest.approx(played.limit_excess_kwh @ scenario.grid.rows.excess_costs)


@pytest.mark.parametrize("policy", CONTROLLERS)
def test_a_limit_that_never_binds_changes_nothing(policy):
    wide = night_shift(import_kw=1000)
    alone = replace(wide, limits=(), stations=[replace(each, import_limit_kw=500) for each in wide.stations])
    costs = [play(each, policy)[0].station_costs.sum() for each in (wide, alone)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-4)


def test_a_station_counts_on_a_part_of_the_room_that_follows_its_size():
    """Their sizes are 10, 30 and 20 kW. C's own connection is tighter than its part, and D is not covered."""
    stations = [
        Station(name, battery=Battery(max_kwh=100, charge_kw=kw, discharge_kw=1), import_limit_kw=limit_kw)
        for name, kw, limit_kw in (("A", 10, None), ("B", 30, None), ("C", 20, 25), ("D", 5, None))
    ]
    env = EVShareEnv(hourly(stations, Limit("L", list("ABC"), 90, 1), slot_minutes=30), split="all")
    reading = env.codec.read(env.reset()[0])
    assert BidSegments.of(env).sure_import_kwh(reading) == pytest.approx([7.5, 22.5, 12.5, np.inf], rel=1e-5)


def test_the_rooms_of_a_plan_on_paper():
    """Half-hour slots. The others take more as each day goes on. With notice, the limit falls at 9:30."""
    kw = np.where(np.arange(144) >= 96 + 19, 10.0, 30)
    limit = Limit("L", import_kw=kw, background=np.arange(144) % 48 / 10, notice_hours=24)
    tariff = Tariff(0.1, 0.02, demand_charges=[DemandCharge(1)])
    env = EVShareEnv(hourly([Station("A", 1)], limit, slot_minutes=30, slots=144, tariff=tariff), split="all")
    reading = env.codec.read(env.reset(options={"episode": 2})[0])
    (expected := Expectations(env)).add(reading)
    (daily := DailyPlan(expected, WarmPdhg())).renew(reading)
    for forecast, edges in ((expected.replayed, [0, 19, 24, 48]), (expected.sampled, [0, 1, 19, 24, 48])):
        case = daily.case(reading, Steps(np.array([each for each in edges if each != 19])), forecast)
        assert case.steps.edges.tolist() == edges
        by_slot = (np.where(np.arange(48) < 19, 30, 10) - np.arange(48) / 10) / 2
        assert case.rooms.kwh[..., 0] == pytest.approx(np.tile(case.steps.total(by_slot), (16, 1)), rel=0.01)


def test_a_plan_hedges_an_excess_as_it_does_unmet_energy_and_holds_a_reserve_behind_a_tight_limit():
    reserves = []
    for kw in (9, 100):
        stations = [Station("A", vehicles=parked((0, 2, 20)))]
        env = EVShareEnv(hourly(stations, Limit("L", import_kw=kw, excess_cost=1.2)), split="all")
        observation, policy = env.reset()[0], make_policy("mpc-stochastic", env)
        observation = env.step(policy.predict(observation)[0])[0]
        policy.predict(observation)
        assert policy.rolling.plan.meter_kwh[0, 0] == pytest.approx(min(kw, 10), abs=0.01)
        reserves.append(24 * policy.rolling.case.hedges.reserve / policy.rolling.daily.price_scale)
    assert reserves == pytest.approx([0.5, 0.15])


@pytest.mark.parametrize(("later_kw", "meter_kw"), [(8, 4), (0, 10)])
def test_mpc_plans_again_when_the_room_is_not_as_forecast(later_kw, meter_kw):
    limit = Limit("L", import_kw=12, background=np.append(4.0, np.full(23, later_kw)), excess_cost=5)
    played, _ = play(
        hourly([Station("A", vehicles=parked((0, 4, 40)))], limit), "mpc-day-ahead", replan_hours=4
    )
    assert played.grid_kw[:2, 0] == pytest.approx([8, meter_kw], abs=0.01)


def test_scarce_room_raises_the_worth_of_stored_energy_until_its_queue_has_drained():
    queue = Scarcity(2, slot_hours=0.25)
    for _ in range(2):
        queue.add(np.array([0.25, 0.15]), price_scale=0.1)
    assert queue.reserve_shares() == pytest.approx([0.49, 0])
    for _ in range(49):
        queue.add(np.zeros(2), 0.1)
    assert queue.reserve_shares() == pytest.approx([0.245, 0])


def test_lyapunov_fills_its_battery_once_the_room_has_been_scarce():
    battery = Battery(max_kwh=40, initial_kwh=0, charge_kw=10, discharge_kw=10, **IDEAL)
    station = Station("A", np.tile(np.where(np.arange(24) // 2 == 9, 20.0, 0), 2), battery=battery)
    tariff = Tariff(0.1, 0.02, price_range=(0.02, 0.1))
    scenario = hourly([station], Limit("L", import_kw=10), days=2, tariff=tariff, episode_days=2)
    excess_kwh = play(scenario, "lyapunov")[0].excess_kwh[:, 0]
    assert excess_kwh[:24].sum() > 5 and excess_kwh[24:].sum() < 1e-3
