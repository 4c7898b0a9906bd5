"""What the market makes of bids, in cases worked on paper."""

from dataclasses import replace

import numpy as np
import pytest

from evshare import Battery, Link, Scenario, Station, Tariff, make_policy
from evshare.data import all_pairs
from evshare.envs import EVShareEnv
from evshare.evaluate import rollout
from evshare.policies import BidWrapper, bid_segments
from evshare.policies.market.central import CentralMarket
from tests.helpers import assert_no_resale_or_circles

LOSSY = Battery(
    max_kwh=100, charge_kw=10, discharge_kw=2, charge_efficiency=0.9, discharge_efficiency=0.8, wear_cost=0.01
)


def one_hour(stations, links=(), buy=0.3, sell=0.04):
    return EVShareEnv(Scenario(stations, Tariff(buy, sell), links, slot_minutes=60, slots=1))


def cheapest(env):
    return rollout(env, make_policy("greedy-sharing", env), 0)


def battery_kw(station, value, buy=0.3, sell=0.04):
    """What a lone station does where it values a stored kWh at `value`."""
    env = BidWrapper(one_hour([station], (), buy, sell))
    env.reset()
    return env.step(np.array([(value - buy) / (buy - sell), 0], np.float32))[-1]["battery_kw"][0]


@pytest.mark.parametrize(
    ("demand_kw", "pv_kw", "value", "below", "above"),
    [
        (20, 0, (0.3 + 0.01) / 0.9, 0, 10),  # charges from the grid
        (20, 0, (0.3 - 0.01) * 0.8, -2, 0),  # stops covering its deficit
        (1, 0, (0.3 - 0.01) * 0.8, -1, 0),
        (0, 20, (0.04 + 0.01) / 0.9, 0, 10),  # stores its surplus
        (0, 3, (0.04 + 0.01) / 0.9, 0, 3),
    ],
)
def test_a_battery_switches_just_where_its_losses_and_wear_are_paid(demand_kw, pv_kw, value, below, above):
    station = Station("A", demand_kw, pv_kw, LOSSY)
    assert [battery_kw(station, value * k) for k in (0.999, 1.001)] == pytest.approx([below, above], abs=1e-4)


@pytest.mark.parametrize("value", [(0.1 + 0.01) / 0.9, (0.1 - 0.01) * 0.8])
def test_a_battery_with_nothing_to_gain_stays_idle(value):
    assert battery_kw(Station("A", 20, battery=LOSSY), value, buy=0.1, sell=-0.3) == 0


@pytest.mark.parametrize(("charge_kw", "discharge_kw", "value"), [(10, 2, -22.72 / 11.5), (2, 10, -1.6)])
def test_where_charging_and_discharging_would_both_pay_it_does_the_better(charge_kw, discharge_kw, value):
    # In deficit at −1.9, a kWh charged earns 0.9 v + 1.89 and a kWh discharged −1.91 − v / 0.8.
    # At `value`, an hour of either earns the same.
    station = Station("A", 20, battery=replace(LOSSY, charge_kw=charge_kw, discharge_kw=discharge_kw))
    done = [battery_kw(station, value + step, buy=-1.9, sell=-3.0) for step in (-0.01, 0.01)]
    assert done == pytest.approx([-discharge_kw, charge_kw], abs=1e-4)


@pytest.mark.parametrize(("value", "expected_kw"), [(0.4, 0.05 / 0.81 / 0.02), (0.2, -0.04 * 0.64 / 0.02)])
def test_a_value_that_falls_with_the_charge_stops_the_battery_part_way(value, expected_kw):
    # It goes on until 0.9 (v − 0.02 × 0.9 c) − 0.01, or (v + 0.02 g / 0.8) / 0.8 + 0.01, is the buy price.
    env = one_hour([Station("A", 20, battery=LOSSY)])
    reading, bids = env.codec.read(env.reset()[0]), np.zeros((1, bid_segments.BID_COLUMNS))
    bids[0, [bid_segments.VALUE, bid_segments.VALUE_FALL]] = value, 0.02
    offered = bid_segments.BidSegments.of(env).curves(reading, bids)
    decision = bid_segments.BidSegments.of(env).decision(
        reading, CentralMarket(env.system.network).clear(lambda _: offered, reading)
    )
    assert decision.battery_kwh[0] == pytest.approx(expected_kw, abs=1e-3)


@pytest.mark.parametrize(("limit_kw", "shed_kw", "flow_kw"), [(1, 7.5, 1), (4, 6, 4), (50, 1, 9)])
def test_a_full_link_gives_the_station_behind_it_a_price_of_its_own(limit_kw, shed_kw, flow_kw):
    # B sheds its price / 0.04. That is the buy price, or 0.24 where it just needs no grid, or A's sell price.
    stations = [Station("A", 0, 20), Station("B", 10, flexible_share=1, shed_cost=0.02, shed_limit=1)]
    played = cheapest(one_hour(stations, [Link("B", "A", limit_kw)]))
    assert [10 * played.shed_ratio[0, 1], played.flow_kw[0, 0]] == pytest.approx([shed_kw, flow_kw], abs=1e-4)


def test_stations_at_one_price_shed_in_inverse_proportion_to_their_costs():
    # 6 kW are missing. At a price of 0.08 B sheds 4 and C sheds 2.
    short = [
        Station(name, 10, flexible_share=1, shed_cost=cost, shed_limit=1)
        for name, cost in (("B", 0.01), ("C", 0.02))
    ]
    played = cheapest(one_hour([Station("A", 0, 14), *short], all_pairs("ABC", 50)))
    assert list(played.shed_ratio[0]) == pytest.approx([0, 0.4, 0.2], abs=1e-5)
    assert list(played.grid_kw[0]) == pytest.approx([0, 0, 0], abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_what_is_scarce_is_shared_in_proportion(sign):
    net_kw = sign * np.array([-6.0, 8.0, 4.0])
    stations = [Station(name, max(kw, 0), max(-kw, 0)) for name, kw in zip("ABC", net_kw, strict=True)]
    played = cheapest(one_hour(stations, all_pairs("ABC", 50)))
    assert list(sign * played.grid_kw[0]) == pytest.approx([0, 4, 2], abs=1e-4)


def test_in_a_congested_mesh_nobody_resells_and_no_flow_runs_in_a_circle():
    # Circles are rare: it takes a large, sparse mesh for the search for flows to make one.
    rng, names = np.random.default_rng(0), [f"S{i}" for i in range(20)]
    net_kw = rng.normal(0, 10, (len(names), 300))
    stations = [
        Station(name, kw.clip(min=0), -kw.clip(max=0)) for name, kw in zip(names, net_kw, strict=True)
    ]
    links = [Link(link.first, link.second, rng.choice([0, 0, 1, 3])) for link in all_pairs(names, 1)]
    env = EVShareEnv(Scenario(stations, Tariff(0.3, 0.1), links))
    assert_no_resale_or_circles(env.system, cheapest(env))


@pytest.mark.parametrize(
    ("bid", "shed_cost", "shed_limit", "expected"),
    [
        (0.25, 0.02, 1, [0.425] * 4),  # (0.3 − 0.13) / 0.04 of the 10 kW
        (0.25, 0.02, 0.25, [0.425, 0.425, 0.15, 0]),  # until the budget ends
        (0.6, 0.02, 1, [0] * 4),  # the budget is worth more than the energy
        (0, 0.001, 1, [1] * 4),
    ],
)
def test_shedding_stops_at_its_price_its_budget_or_the_flexible_demand(bid, shed_cost, shed_limit, expected):
    station = Station("A", 20, flexible_share=0.5, shed_cost=shed_cost, shed_limit=shed_limit)
    env = BidWrapper(EVShareEnv(Scenario([station], Tariff(0.3, 0.04), slot_minutes=60, slots=4)))
    env.reset()
    infos = [env.step(np.array([0, bid], np.float32))[-1] for _ in expected]  # it asks 2 × bid × 0.26 per kWh
    assert [info["requested_shed_ratio"][0] for info in infos] == pytest.approx(expected, abs=1e-5)
    assert np.mean([info["shed_ratio"][0] for info in infos]) <= shed_limit  # not even by rounding
