"""Flows that the environment or the market choose: as much as the links allow, and the same in any order."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog

from evshare import Link, Scenario, Station, Tariff, compare
from evshare.envs.network import Network
from evshare.envs.routing import route
from tests.helpers import random_scenario


def imports(ends, limit_kwh, position):
    network = Network.build(len(position), ends, limit_kwh)
    route(network, np.array(position, float), flow := np.empty(len(ends)))
    assert np.all(abs(flow) <= network.limit_kwh + 1e-9)
    return network.imports(flow[None])[0]


@pytest.mark.parametrize(
    ("ends", "limit_kwh", "position", "right"),
    [
        # The last station has no link. Its neighbours' shares are 12 × 10 / 15 and 12 × 5 / 15.
        ([(0, 1), (0, 2)], [50, 50], [-12, 10, 5, 9], [-12, 8, 4, 0]),
        ([(0, 1), (0, 2)], [50, 50], [12, -10, -5, -9], [12, -8, -4, 0]),
        # Six get through the first link, for two that ask for 8 and 4.
        ([(0, 1), (1, 2), (1, 3)], [6, 50, 50], [-20, 0, 8, 4], [-6, 0, 4, 2]),
        # The nearer is served first.
        ([(0, 1), (1, 2)], [6, 50], [-20, 4, 8], [-6, 4, 2]),
    ],
)
def test_shares_worked_by_hand(ends, limit_kwh, position, right):
    assert imports(ends, limit_kwh, position) == pytest.approx(right)


@pytest.mark.parametrize("seed", range(30))
def test_the_most_is_traded_and_the_order_decides_nothing(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([4, 7, 12, 50])
    ends = np.array([(0, 1), *(pair for pair in list(combinations(range(n), 2))[1:] if rng.random() < 3 / n)])
    limit_kwh, position = rng.choice([0, 2, 5, 1e9], len(ends)), rng.normal(0, 6, n) * (rng.random(n) < 0.8)
    got = imports(ends, limit_kwh, position)
    assert np.all((got >= position.clip(max=0) - 1e-8) & (got <= position.clip(min=0) + 1e-8))

    taken = np.eye(n)[ends[:, 0]].T - np.eye(n)[ends[:, 1]].T  # [station, link]
    sides = np.r_[position.clip(min=0), -position.clip(max=0)]
    most = linprog(
        -taken[position > 0].sum(axis=0), np.r_[taken, -taken], sides, bounds=np.c_[-limit_kwh, limit_kwh]
    )
    assert got.clip(min=0).sum() == pytest.approx(-most.fun, abs=1e-6)

    number, links = rng.permutation(n), rng.permutation(len(ends))
    shuffled = imports(
        rng.permuted(number[ends[links]], axis=1), limit_kwh[links], position[np.argsort(number)]
    )
    assert shuffled[number] == pytest.approx(got, abs=1e-7)


@pytest.mark.parametrize("others", [1, 40])
def test_twins_get_one_bill_whoever_else_is_there(others):
    """Each takes 5 kW at the mid-market 0.175, and 5 kW at 0.30."""
    stations = [Station("a", 10), Station("roof", pv_kw=10), Station("b", 10)]
    stations += [Station(f"far {k}", 1) for k in range(others)]
    links = [Link("roof", "a", 50), Link("b", "roof", 50)]
    scenario = Scenario(stations, Tariff(0.3, 0.05), links, slot_minutes=60, slots=2)
    for policy, sharing in (("greedy-sharing", "links"), ("offline", "links"), ("idle", "auto")):
        bills = compare(scenario, policy, 0, sharing=sharing).by_station["total_cost"][policy]
        assert bills[["a", "b"]].tolist() == pytest.approx([2 * 2.375] * 2)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_copy_of_any_station_gets_its_bill(seed):
    base = random_scenario(seed, stations=5)
    peers = [({link.first, link.second} - {"S0"}, link.limit_kw) for link in base.links]
    links = [*base.links, *(Link("twin", *peer, kw) for peer, kw in peers if len(peer) == 1)]
    scenario = replace(base, stations=[*base.stations, replace(base.stations[0], name="twin")], links=links)
    policies = ["greedy-sharing", "lyapunov", "adaptive", "mpc-day-ahead", "offline"]
    bills = compare(scenario, policies, 0).by_station["total_cost"].unstack()
    assert bills["twin"].tolist() == pytest.approx(bills["S0"].tolist(), abs=1e-3)
