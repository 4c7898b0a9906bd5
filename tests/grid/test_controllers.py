"""The bound, the markets and the controllers on a shared grid."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from evshare import (
    Battery,
    DemandCharge,
    EvshareError,
    Feeder,
    Limit,
    Link,
    Period,
    Sharing,
    Station,
    Tariff,
    Vehicles,
    compare,
    load_scenario,
    make_policy,
)
from evshare.baselines import offline_problem
from evshare.data.model import limits
from evshare.envs import EVShareEnv
from evshare.errors import EvshareWarning
from evshare.evaluate import rollout
from evshare.forecasting.expectations import Expectations
from evshare.planning import grid_screening, limit_values
from evshare.planning.rolling import DailyPlan
from evshare.planning.steps import Steps
from evshare.planning.warm_pdhg import WarmPdhg
from evshare.policies.bid_segments import BidSegments
from evshare.policies.market.envelopes import Envelopes
from evshare.policies.market.meters import COORDINATOR
from evshare.policies.queues import Scarcity
from tests.grid.odd_grids import MONDAY, hourly, line, odd_grid, odd_lifelike_grid
from tests.helpers import MEASURED, needs_measured_data, random_scenario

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


def parked(*stays, kw=10, unmet_cost=1.0, start=MONDAY):
    """Each stay is (hour of arrival, hour of departure, kWh)."""
    sessions = [(start + timedelta(hours=a), start + timedelta(hours=b), kwh) for a, b, kwh in stays]
    return Vehicles(sessions, kw, unmet_cost=unmet_cost)


def play(scenario, policy, episode=0, **options):
    env = EVShareEnv(scenario, split="all")
    player = make_policy(policy, env, **options)
    return rollout(env, player, episode), player


def optimum(scenario):
    env = EVShareEnv(scenario, split="all")
    env.reset(options={"episode": 0})
    policy = make_policy("offline", env)
    policy.reset()
    return policy


def night_shift(**limit):
    """30 kWh at A and 8 at B, from 0:00 to 4:00. The first two hours cost 0.1, and the rest of the day 0.3."""
    stations = [Station("A", vehicles=parked((0, 4, 30))), Station("B", vehicles=parked((0, 4, 8), kw=4))]
    tariff = Tariff(0.3, 0.0, periods=[Period(0.1, hours=[0, 2])])
    return hourly(stations, Limit("contract", **{"import_kw": 12, "excess_cost": 2} | limit), tariff=tariff)


@pytest.mark.parametrize(
    ("limit", "bound", "per_kw"),
    [
        # 24 kWh fit in the cheap hours, and 14 are dear. A kW more moves 2 kWh.
        ({}, 2.4 + 4.2, 2 * 0.2),
        # 32 kWh fit, and 6 are unmet. A kW more serves 4 of them.
        ({"import_kw": 8}, 1.6 + 4.8 + 6, 2 * 0.9 + 2 * 0.7),
        # At 0.05 the excess is worth paying, up to the chargers' 14 kW.
        ({"excess_cost": 0.05}, 2.8 + 4 * 0.05 + 3.0, 2 * 0.05),
        # The chargers can take only half of the kW, which the row's price does not tell.
        ({"import_kw": 13.5}, 2.7 + 3.3, 1 * 0.2),
        # Others take all the room and half of a further kW. Nothing is served, and then 2 kWh are.
        ({"background": 12.5}, 38.0, 1 * 0.9 + 1 * 0.7),
        # It applies to the first hour only.
        ({"import_kw": 5, "hours": [0, 1]}, 1.9 + 5.7, 0.2),
        ({"import_kw": 20}, 2.8 + 3.0, 0.0),
    ],
)
def test_the_bound_and_the_worth_of_a_kw_on_paper(limit, bound, per_kw):
    policy = optimum(night_shift(**limit))
    values = policy.limit_values()
    assert policy.lower_bound == pytest.approx(bound)
    assert values.per_kw[0, 0] == pytest.approx(per_kw, abs=1e-5) and np.isnan(values.per_kw[0, 1])
    assert values.is_exact.all()


def test_a_worth_that_is_not_solved_for_is_an_upper_bound(monkeypatch):
    monkeypatch.setattr(limit_values, "MOST_SOLVES", 0)
    values = optimum(night_shift(import_kw=13.5)).limit_values()
    assert values.per_kw[0, 0] == pytest.approx(0.4, abs=1e-5) and not values.is_exact[0, 0]
    values = optimum(night_shift(background=12.5)).limit_values()
    assert values.per_kw[0, 0] >= 1.6 - 1e-5


def test_local_prices_and_the_worth_of_exporting_on_paper():
    """A is past its limit, at 2 a kWh. B's spare PV is curtailed, and a kW would sell 24 kWh at 0.02."""
    stations = [Station("A", 10), Station("B", 1, 9, curtail=True), Station("C", 3)]
    own = Limit("in", ["A"], 4, excess_cost=2), Limit("out", ["B"], export_kw=5)
    values = optimum(hourly(stations, *own)).limit_values()
    assert values.local_prices == pytest.approx(np.tile([2.1, 0, 0.1], (24, 1)), abs=1e-5)
    assert values.per_kw[[0, 1], [0, 1]] == pytest.approx([48, 0.48])
    with pytest.raises(EvshareError, match="no shared limit"):
        optimum(hourly(stations)).limit_values()


def test_the_manuals_example_of_shares():
    stations = [Station("A", 50), Station("B", 30), Station("C", 0, 10)]
    played, _ = play(hourly(stations, Limit("L", import_kw=62)), "uncontrolled")
    assert played.excess_kwh[0] == pytest.approx([5, 3, 0])


def test_losing_load_is_no_way_round_an_excess():
    scenario = hourly(
        [Station("A", 10, import_limit_kw=20, lost_load_cost=1)], Limit("L", None, 4, excess_cost=5)
    )
    result = compare(scenario, ["offline", "greedy", "adaptive"], 0)
    assert result.lower_bound == pytest.approx(24 * (1 + 30))
    for policy in result.policies:
        assert result.total(policy, "adjusted_cost") == pytest.approx(result.lower_bound)


def test_a_bound_that_wastes_energy_says_so():
    full = Battery(max_kwh=10, initial_kwh=10, charge_kw=10, discharge_kw=10, wear_cost=0)
    scenario = hourly([Station("A", 0, 6, full)], Limit("L", export_kw=5, excess_cost=9))
    with pytest.warns(EvshareWarning, match="charge and discharge at once"):
        optimum(scenario)


def written_out(scenario, slots):
    """The least adjusted cost of the paper's stations, as the model's equations have it, with every row."""
    cp = pytest.importorskip("cvxpy")
    window, hours, count = scenario.window(0, slots), scenario.slot_hours, len(scenario.stations)
    meter, flow = cp.Variable((slots, count)), cp.Variable((slots, len(scenario.links) + 1))
    cost, rules = 0, [cp.abs(flow[:, k]) <= link.limit_kw * hours for k, link in enumerate(scenario.links)]
    for i, station in enumerate(scenario.stations):
        taken = window.demand_kwh[:, i] - window.pv_kwh[:, i]
        if b := station.battery:
            c, g = cp.Variable(slots, nonneg=True), cp.Variable(slots, nonneg=True)
            stored = b.initial_kwh + cp.cumsum(b.charge_efficiency * c - g / b.discharge_efficiency)
            rules += [
                c <= b.charge_kw * hours,
                g <= b.discharge_kw * hours,
                stored >= b.min_kwh,
                stored <= b.max_kwh,
            ]
            cost += b.wear_cost * cp.sum(c + g) - np.median(window.buy) * (stored[-1] - b.initial_kwh)
            taken = taken + c - g
        if station.flexible_share:  # the promise is left open
            rules += [(shed := cp.Variable(slots, nonneg=True)) <= window.flexible_kwh[:, i]]
            cost, taken = cost + station.shed_cost / hours * cp.sum_squares(shed), taken - shed
        if station.curtail:
            rules += [(cut := cp.Variable(slots, nonneg=True)) <= window.pv_kwh[:, i]]
            taken = taken + cut
        for k, link in enumerate(scenario.links):
            taken = taken - ((link.first == station.name) - (link.second == station.name)) * flow[:, k]
        rules.append(meter[:, i] == taken)
        if station.import_limit_kw:
            rules.append(meter[:, i] <= station.import_limit_kw * hours)
    spread = window.buy - window.sell
    netted = np.maximum(spread - scenario.sharing.fee, 0) * scenario.nets_meters
    cost += window.sell @ cp.sum(meter, axis=1) + (spread - netted) @ cp.sum(cp.pos(meter), axis=1)
    cost += netted @ cp.pos(cp.sum(meter, axis=1))
    rows, room = scenario.grid.rows, np.minimum(scenario.grid.rooms_kw(0, slots) * hours, 1e4)
    for k, price in enumerate(rows.excess_costs):
        own = rows.limit == k
        cost += price * cp.sum(cp.pos(cp.max(meter @ rows.weights[own].T - room[:, own], axis=1)))
    return cp.Problem(cp.Minimize(cost), rules).solve(solver=cp.CLARABEL)


def plain_stations(seed, slots, batteries=True):
    """Odd limits and feeders over stations with demand, PV and batteries."""
    odd, base = odd_grid(seed, slots, stations=4), random_scenario(seed, slots, 4, lowest_price=0.02)
    stations = [
        replace(
            each,
            flexible_share=0.8 * (k > 0),
            shed_cost=0.004 * k,
            shed_limit=1,
            curtail=k % 2 == 0,
            bus=placed.bus,
            battery=each.battery if batteries else None,
        )
        for k, (each, placed) in enumerate(zip(base.stations, odd.stations, strict=True))
    ]
    if odd.feeder:
        stations = [replace(each, import_limit_kw=130) for each in stations]
    sharing = {"links": (), "sharing": Sharing("grid", 0.02)} if seed % 3 == 0 else {}
    return replace(base, stations=stations, limits=odd.limits, feeder=odd.feeder, **sharing)


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_is_that_of_a_cvxpy_model_whichever_rows_it_starts_from(seed, monkeypatch):
    scenario = plain_stations(seed, 12)
    expected = pytest.approx(written_out(scenario, 12), rel=1e-5)
    assert optimum(scenario).lower_bound == expected
    assert offline_problem(scenario, 0).solve() == pytest.approx(expected.expected, rel=1e-4)
    monkeypatch.setattr("evshare.baselines.forecasts.likely_rows", lambda *_: np.zeros(1, int))
    assert optimum(scenario).lower_bound == expected


@pytest.mark.parametrize("seed", range(9))
def test_the_central_market_clears_each_slot_as_a_cvxpy_model_does(seed):
    """With no battery, the slots are apart, so the best of each is the optimum of all."""
    scenario = plain_stations(seed, 8, batteries=False)
    played, _ = play(scenario, "lyapunov", w=0)
    assert played.station_costs.sum() == pytest.approx(written_out(scenario, 8), rel=1e-4)


@pytest.mark.parametrize("seed", [0, 3, 6, 9])
def test_with_more_rounds_the_operator_comes_close_to_the_central_market(seed):
    scenario = plain_stations(seed, 8, batteries=False)
    central, asked = (
        play(scenario, "lyapunov", w=0)[0],
        play(scenario, "lyapunov-admm", w=0, max_iterations=30)[0],
    )
    assert asked.station_costs.sum() == pytest.approx(central.station_costs.sum(), rel=2e-3)


def test_the_cvxpy_form_has_each_limits_excess():
    problem = offline_problem(night_shift(excess_cost=0.05), 0)
    problem.solve()
    assert problem.limit_excess_kwh.value[:3, 0] == pytest.approx([2, 2, 0], abs=1e-4)
    assert problem.solve([problem.limit_excess_kwh <= 0]) == pytest.approx(6.6, rel=1e-5)


def test_a_program_past_the_limit_on_weights_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "PROGRAM_WEIGHTS", 10)
    with pytest.raises(EvshareError, match="48 weights of the shared grid"):
        optimum(night_shift())


def test_the_likely_rows_of_a_feeder_are_the_ends_of_its_branches():
    lines = [line(0, 1, 0.01), *(line(*ends, 0.05, load_kw=5) for ends in ((1, 2), (2, 3), (1, 4), (4, 5)))]
    stations = [
        Station(name, 1, bus=bus, import_limit_kw=200, export_limit_kw=0) for name, bus in ("A2", "B4")
    ]
    scenario = hourly(stations, Limit("L", import_kw=1e6), feeder=Feeder(lines, 0.4))
    rows = grid_screening.likely_rows(scenario, scenario.grid.rooms_kw(0, 24))
    assert rows[0] == 0 and scenario.grid.rows.bus[rows[1:]].tolist() == [3, 5]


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


@pytest.mark.parametrize("policy", ["greedy-sharing", "lyapunov", "lyapunov-admm", "adaptive-admm"])
def test_a_link_goes_round_a_limit_and_no_further(policy):
    stations = [Station("A", 10), Station("B", 3)]
    scenario = hourly(stations, Limit("L", ["A"], 6, excess_cost=2), links=[Link("A", "B", 20)])
    played, _ = play(scenario, policy)
    assert played.excess_kwh[1:].sum() < 1e-3
    # At one price for both, ADMM has no reason to take back what its first rounds overshot.
    assert played.grid_kw[-1] == pytest.approx([6, 7], abs=1.01 if "admm" in policy else 1e-3)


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


@pytest.mark.parametrize("seed", range(10))
def test_the_simulator_reaches_the_bound_or_a_note_says_that_it_does_not(seed):
    result = compare(odd_lifelike_grid(seed, 18, lowest_price=0.02), "offline", 0)
    is_reached = result.total("offline", "adjusted_cost") == pytest.approx(
        result.lower_bound, rel=1e-3, abs=0.02
    )
    assert is_reached or any("the optimum lies between" in text for text in result.notes)


@pytest.mark.parametrize("policy", CONTROLLERS)
def test_a_limit_that_never_binds_changes_nothing(policy):
    wide = night_shift(import_kw=1000)
    alone = replace(wide, limits=(), stations=[replace(each, import_limit_kw=500) for each in wide.stations])
    costs = [play(each, policy)[0].station_costs.sum() for each in (wide, alone)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-4)


@pytest.mark.parametrize("links", [[], [Link("A", "B", 5)]])
def test_the_operator_hears_one_number_from_each_station_in_a_round(links):
    played, policy = play(replace(night_shift(), links=links), "lyapunov-admm", record_messages=True)
    heard = pd.DataFrame(policy.market.messages).query(f"receiver == {COORDINATOR}")
    rounds = heard.groupby(["slot", "sender"]).size()
    assert rounds[0].tolist() == [rounds[0, 0]] * 2 and 1 < rounds[0, 0] <= 4 and rounds[23, 0] == 1
    assert heard.offer_kwh[:2].tolist() == pytest.approx([10, 4])  # what each wants at the grid's price
    assert played.grid_kw[0].sum() == pytest.approx(12, abs=1e-3)


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_few_rounds_still_keep_the_room(rounds):
    played, _ = play(night_shift(import_kw=8), "lyapunov-admm", max_iterations=rounds)
    assert played.excess_kwh.sum() < 1e-3 and played.vehicle_kw.sum() == pytest.approx(32, abs=0.01)


def test_envelopes_on_paper():
    """The group has 6 kWh to spare, or 2 for each. A's own limit leaves it 1, and B's limit on exports 4."""
    own = Limit("A", ["A"], 11, excess_cost=1), Limit("B", ["B"], export_kw=9, excess_cost=4)
    grid = hourly([Station(name, 1) for name in "ABC"], Limit("all", None, 14, excess_cost=2), *own).grid
    found = Envelopes.around(np.array([10.0, -5, 3]), grid.rows, grid.rooms_kw(0, 1)[0])
    assert found.high_kwh.tolist() == [11, -3, 5] and found.low_kwh.tolist() == [-np.inf, -9, -np.inf]
    assert found.over_price == pytest.approx([3, 2, 2], rel=1e-5)
    assert found.under_price == pytest.approx([0, 4, 0], rel=1e-5)


def test_a_station_that_supplies_a_neighbour_is_given_the_room_for_it():
    stations = [Station("A", 10), Station("B", 3), Station("C"), Station("D")]
    limits = Limit("closed", ["A"], 0, excess_cost=2), Limit("all", import_kw=16, excess_cost=2)
    played, _ = play(hourly(stations, *limits, links=[Link("A", "B", 10)]), "lyapunov-admm")
    assert played.grid_kw[-1, :2] == pytest.approx([0, 13], abs=0.05)


def test_the_operator_learns_in_one_round_who_can_give_way_on_each_branch():
    """Both are past their room, A by more. A can wait, and B cannot, so B's cheap excess is paid."""
    stations = [
        Station("A", vehicles=parked((0, 24, 60), kw=60), bus=1, import_limit_kw=60),
        Station("B", vehicles=parked((0, 1, 20), kw=20), bus=2, import_limit_kw=60),
    ]
    feeder = Feeder([line(0, 1, 0.4), line(0, 2, 0.4)], 0.4, excess_cost=0.5)
    scenario = hourly(stations, feeder=feeder, tariff=Tariff(0.3, 0.0, periods=[Period(0.1, hours=[0, 2])]))
    played, _ = play(scenario, "lyapunov-admm", max_iterations=2)
    assert played.grid_kw[0, 1] == pytest.approx(20, abs=0.01) and played.grid_kw[0, 0] < 21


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
        reserves.append(24 * policy.rolling.case.hedges.reserve / policy.rolling.price_scale)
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


@needs_measured_data
@pytest.mark.slow
@pytest.mark.parametrize("name", ["acn-group", "acn-flexible", "acn-feeder"])
def test_the_bound_of_a_measured_week_matches_its_reference(name):
    folder = MEASURED / "acn-2019"
    reference = pd.read_csv(folder / f"{name}-reference.csv", index_col="episode")
    played, policy = play(load_scenario(folder / f"{name}.toml"), "offline", 47)
    assert policy.lower_bound == pytest.approx(reference.lower_bound[47], rel=1e-4)
    assert played.excess_kwh.sum() < 0.01
