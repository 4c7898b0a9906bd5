"""The markets where tariffs differ, against a mixed-integer program of one slot."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from evshare import Battery, DemandCharge, Limit, Link, Sharing, Station, Tariff, make_policy
from evshare.envs import EVShareEnv
from evshare.policies import AdmmSettings
from evshare.policies.bid_segments import BID_COLUMNS, IMPORT, VALUE, BidSegments
from evshare.policies.bidding import DecidingMarket
from evshare.policies.market.curves import KWH
from evshare.policies.market.meter_prices import Meters, quotes_of
from evshare.policies.market.netting import Netting
from tests.grid.odd_grids import hourly

pytestmark = pytest.mark.filterwarnings("ignore:Some batteries are too fast")
KW = 8.0


def site(name, buy, sell=0.0, demand=0.0, pv=0.0, kw=KW, charges=()):
    """Its battery has no losses or wear, and room for a slot either way."""
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1, "wear_cost": 0}
    battery = Battery(max_kwh=100, min_kwh=0, initial_kwh=50, charge_kw=kw, discharge_kw=kw, **lossless)
    return Station(
        name, demand, pv, battery if kw else None, tariff=Tariff(buy, sell, demand_charges=charges)
    )


def community(stations, fee=None, limits=(), **more):
    return hourly(stations, *limits, sharing=Sharing() if fee is None else Sharing("grid", fee), **more)


def played(scenario, values, admm=None, slots=1):
    """The step's cost of a slot, less the worth of what the batteries gain at these values; and the step's info."""
    env = EVShareEnv(scenario, split="all")
    observation, _ = env.reset(options={"episode": 0})
    reading, segments = env.codec.read(observation), BidSegments.of(env)
    bids = np.zeros((len(values), BID_COLUMNS))
    bids[:, VALUE] = values
    market = DecidingMarket(env.system, segments, admm)
    market.start(0)
    for _ in range(slots):
        decision = market.clear(lambda seen: segments.curves(seen, bids), reading).decision
    _, reward, _, _, info = env.step(env.codec.write(*decision, **decision._extras()))
    return -reward - np.dot(values, info["battery_kw"]), info


def drawn(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    buy = rng.choice([0.08, 0.12, 0.2, 0.3, 0.4], n)
    sell, net = buy * rng.choice([0, 0.3, 0.8], n), rng.uniform(-6, 7, n).round(1)
    stations = [site(f"s{i}", buy[i], sell[i], max(net[i], 0), max(-net[i], 0)) for i in range(n)]
    return stations, buy, sell, net, rng.uniform(0, 0.42, n), rng.choice([0, 0.02, 0.1])


def least_cost(buy, sell, net, values, fee=None, links=(), room=1e3):
    """Over battery, bought, sold, taken from and given to the community, whether it imports, and flows."""
    n, m = len(buy), len(links)
    one, none, ends = np.eye(n), np.zeros((n, n)), np.zeros((n, m))
    for k, (first, second, _) in enumerate(links):
        ends[[first, second], k] = 1, -1
    below = [[none, one, none, none, none, -99 * one], [none, none, one, none, none, 99 * one]]
    below += [[none, -one, none, one, none, none], [none, none, -one, none, one, none]]
    total = np.repeat([[0, 1, -1, 0, 0, 0], [0, 0, 0, 1, -1, 0]], n, axis=1)
    below, total = (np.pad(rows, ((0, 0), (0, m))) for rows in (np.block(below), total))
    bounds = [(-KW, KW), (0, 99), (0, 99), *[(0, 0 if fee is None else 99)] * 2, (0, 1)]
    return linprog(
        np.concatenate([-values, buy, -sell, (fee or 0) - buy, sell, np.zeros(n + m)]),
        np.vstack([below, total[:1]]),
        np.append(np.repeat([0, 99, 0, 0], n), room),
        np.vstack([np.hstack([-one, one, -one, none, none, none, ends]), total[1:]]),
        np.append(net, 0),
        [*np.repeat(bounds, n, axis=0), *((-kw, kw) for *_, kw in links)],
        integrality=np.append(np.repeat([0, 0, 0, 0, 0, 1], n), np.zeros(m)),
        options={"mip_rel_gap": 0},
    ).fun


@pytest.mark.parametrize("seed", range(60))
def test_the_central_market_over_the_grid_finds_the_best_sides(seed):
    stations, *slot, fee = drawn(seed)
    assert played(community(stations, fee), slot[-1])[0] == pytest.approx(least_cost(*slot, fee), abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_with_links_the_central_market_is_exact_and_admm_converges_to_it(seed):
    stations, *slot, _ = drawn(seed)
    links = [(i, i + 1, 3.0 + 4 * i) for i in range(len(stations) - 1)]
    scenario = community(stations, links=[Link(f"s{a}", f"s{b}", kw) for a, b, kw in links])
    least = least_cost(*slot, links=links)
    assert played(scenario, slot[-1])[0] == pytest.approx(least, abs=1e-4)
    assert played(scenario, slot[-1], AdmmSettings(max_iterations=2000))[0] == pytest.approx(least, abs=2e-3)


@pytest.mark.parametrize("admm", [None, AdmmSettings(max_iterations=12)])
@pytest.mark.parametrize(("lack", "meter"), [(5, -5), (0.2, 2 + KW)])
def test_a_cheap_station_gives_up_importing_only_for_a_sale_that_is_worth_it(lack, meter, admm):
    # Importing 10 kWh at 0.10 that it values at 0.15 gains it 0.50. Each kWh that it exports saves 0.40 − 0.15.
    scenario = community([site("cheap", 0.1, demand=2), site("dear", 0.4, demand=lack, kw=0)], 0.0)
    assert played(scenario, [0.15, 0], admm)[1]["grid_kw"] == pytest.approx([meter, lack], abs=1e-4)


def test_the_coordinator_starts_from_the_last_price_where_its_rounds_are_too_few():
    stations = [site(f"s{i}", 0.1 + 0.05 * i, demand=1, kw=0) for i in range(6)] + [site("b", 0.5, kw=1.5)]
    scenario, values = community(stations, 0.0), [0] * 6 + [0.27]
    exact = played(scenario, values)[0]
    for warm_start in (True, False):
        cost = played(scenario, values, AdmmSettings(max_iterations=1, warm_start=warm_start), slots=8)[0]
        assert (cost == pytest.approx(exact, abs=1e-4)) == warm_start


def test_a_link_swings_from_one_way_to_the_other_within_a_few_slots():
    # The gap of 0.01 is a twentieth of buy − sell. With ρ held at its default, 20 rounds move 2.5 kWh.
    stations = [site("a", 0.2, demand=15, kw=0), site("b", 0.21, demand=15, kw=0)]
    info = played(community(stations, links=[Link("a", "b", 15)]), [0, 0], AdmmSettings(rho=0.1), slots=5)[1]
    assert info["flow_kw"] == pytest.approx([-15], abs=0.5)


def test_netting_rows_by_hand():
    scenario = community([site("a", 0.3, 0.08), site("b", 0.12, 0.05), site("c", 0.2, 0.15)], 0.02)
    env = EVShareEnv(scenario, split="all")
    quotes = quotes_of(env.codec.read(env.reset()[0]), 0.02)
    netting = Netting.of(
        Meters(0.02, np.zeros(3, int), np.empty(0, int)), quotes, np.array([True, False, False])
    )
    # a takes b's 2 kWh, which saves 0.28 − 0.05 each, and 3 of c's 4, which save 0.28 − 0.15.
    meters, rows = np.array([5.0, -2, -4]), netting.rows
    assert netting.netted == pytest.approx([0.23, 0.05, 0.03])
    assert 0.23 * 5 - rows.excess_costs @ np.maximum(rows.weights @ meters, 0) == pytest.approx(0.46 + 0.39)


@pytest.mark.parametrize("admm", [None, AdmmSettings(max_iterations=20)])
def test_under_a_shared_limit_the_meters_keep_it_and_come_near_the_best(admm):
    gaps = []
    for seed in range(12):
        stations, *slot, fee = drawn(seed)
        room = max(played(community(stations, fee), slot[-1])[1]["grid_kw"].sum() - 6, 1)
        scenario = community(stations, fee, limits=[Limit("all", import_kw=room, excess_cost=5)])
        cost, info = played(scenario, slot[-1], admm)
        assert info["grid_kw"].sum() <= room + 1e-3
        gaps.append(cost - least_cost(*slot, fee, room=room))
    assert min(gaps) > -1e-4 and np.median(gaps) < (0.05 if admm else 1e-3)


def test_a_station_holds_back_only_for_a_demand_charge_of_its_own():
    charges = ([DemandCharge(3000)], [DemandCharge(0.3)], [])
    stations = [site(name, 0.1, charges=own) for name, own in zip("abc", charges, strict=True)]
    assert played(community(stations), [0.2] * 3)[1]["grid_kw"] == pytest.approx([0, KW, KW])


def test_bids_price_a_higher_peak_at_the_stations_own_demand_charge():
    charges = ([DemandCharge(30)], [DemandCharge(6)], [])
    stations = [site(name, 0.1, demand=2, charges=own) for name, own in zip("abc", charges, strict=True)]
    env = EVShareEnv(community(stations), split="all")
    observation, _ = env.reset(options={"episode": 0})
    dearest = {}
    for name in ("adaptive", "lyapunov"):
        (policy := make_policy(name, env)).predict(observation)
        curves = (policy.curves if name == "adaptive" else policy.bidder)(policy.read(observation))[
            :, IMPORT:
        ]
        dearest[name] = np.where(curves[..., KWH] < 0, curves[..., 0], 0).max(axis=1) - 0.1
    assert dearest["adaptive"] == pytest.approx(env.system.peak_prices[0] * np.array([1, 0.2, 0]), abs=1e-6)
    assert (dearest["lyapunov"] > 1e-6).tolist() == [True, True, False]


def test_a_station_of_a_cluster_gets_its_own_prices_and_bids_the_same():
    stations = [
        site("a", np.linspace(0.1, 0.3, 24), demand=3),
        site("b", 0.4, 0.1, charges=[DemandCharge(9)]),
    ]
    env = EVShareEnv(replace(community(stations), links=[Link("a", "b", 4)]), split="all")
    policy, (observation, _) = make_policy("lyapunov-admm", env), env.reset(options={"episode": 0})
    for _ in range(3):
        observation = env.step(policy.predict(observation)[0])[0]
    bidder, reading = policy.bidder, policy.read(observation)
    for i in range(2):
        own = bidder.own_reading(i, reading)
        assert (own.buy.tolist(), own.sell.tolist()) == ([reading.buy[i]], [reading.sell[i]])
        assert bidder.for_station(i)(own)[0] == pytest.approx(bidder(reading)[i])
