"""Small cases on a shared grid, and the model written out in cvxpy."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from evshare import (
    Limit,
    Period,
    Sharing,
    Station,
    Tariff,
    Vehicles,
    make_policy,
)
from evshare.envs import EVShareEnv
from evshare.evaluate import rollout
from tests.grid.odd_grids import MONDAY, hourly, odd_grid
from tests.helpers import random_scenario


def parked(*stays, kw=10, unmet_cost=1.0, start=MONDAY):
    """Each stay is (hour of arrival, hour of departure, kWh)."""
    sessions = [(start + timedelta(hours=a), start + timedelta(hours=b), kwh) for a, b, kwh in stays]
    return Vehicles(sessions, kw, unmet_cost=unmet_cost)


def play(scenario, policy, episode=0, **options):
    env = EVShareEnv(scenario, split="all")
    player = make_policy(policy, env, **options)
    return rollout(env, player, episode), player


def night_shift(**limit):
    """30 kWh at A and 8 at B, from 0:00 to 4:00. The first two hours cost 0.1, and the rest of the day 0.3."""
    stations = [Station("A", vehicles=parked((0, 4, 30))), Station("B", vehicles=parked((0, 4, 8), kw=4))]
    tariff = Tariff(0.3, 0.0, periods=[Period(0.1, hours=[0, 2])])
    return hourly(stations, Limit("contract", **{"import_kw": 12, "excess_cost": 2} | limit), tariff=tariff)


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
