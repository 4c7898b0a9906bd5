from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from evshare import Battery, Link, Scenario, Station, Tariff
from evshare.envs import EVShareEnv
from evshare.envs.network import Network
from evshare.envs.routing import cancel_circles, route
from evshare.evaluate import rollout
from tests.helpers import assert_no_resale_or_circles, random_scenario

NO_BATTERY = Battery(max_kwh=1, initial_kwh=0, charge_kw=0, discharge_kw=0)


def at(series, t):
    return float(series if np.isscalar(series) else series[t])


def reference_step(scenario, t, stored, queues, action):
    """The model's equations in plain Python. Updates `stored` and `queues`; returns each station's costs."""
    hours, n = scenario.slot_minutes / 60, len(scenario.stations)
    buy = at(scenario.tariff.buy, t)
    sell = min(at(scenario.tariff.sell, t), buy - 0.001)
    action = [min(max(float(entry), -1), 1) for entry in action]
    costs = []
    for i, station in enumerate(scenario.stations):
        cell = station.battery or NO_BATTERY
        charge = min(
            max(action[i], 0) * cell.charge_kw * hours, (cell.max_kwh - stored[i]) / cell.charge_efficiency
        )
        discharge = min(
            max(-action[i], 0) * cell.discharge_kw * hours,
            (stored[i] - cell.min_kwh) * cell.discharge_efficiency,
        )
        most = at(station.demand_kw, t) * hours
        least = (1 - station.flexible_share) * most
        ratio = max(action[n + i], 0) if most > least else 0
        shed = ratio * (most - least)
        peers = sum(
            action[2 * n + k]
            * link.limit_kw
            * hours
            * ((link.first == station.name) - (link.second == station.name))
            for k, link in enumerate(scenario.links)
        )
        grid = most - shed + charge - discharge - at(station.pv_kw, t) * hours - peers
        stored[i] += cell.charge_efficiency * charge - discharge / cell.discharge_efficiency
        queues[i] = max(queues[i] - station.shed_limit, 0) + ratio
        paid = grid * (buy if grid > 0 else sell)
        wear = cell.wear_cost * (charge + discharge)
        costs.append([paid, (buy + sell) / 2 * peers, wear, station.shed_cost / hours * shed**2])
    return np.array(costs).T


class Wild:
    """Random actions that persist long enough to reach the bounds, and stray outside the box."""

    def __init__(self, env, seed):
        self.rng = np.random.default_rng(seed)
        self.bias = self.rng.uniform(-1, 1, env.action_space.shape)

    def predict(self, observation, **_):
        return (self.bias + self.rng.uniform(-1, 1, self.bias.shape)).astype(np.float32), None


@pytest.mark.parametrize("seed", range(30))
def test_the_dynamics_match_a_plain_python_reference(seed):
    scenario = random_scenario(seed, slots=60)
    env = EVShareEnv(scenario)
    observation, _ = env.reset()
    policy = Wild(env, seed)
    stored = [(station.battery or NO_BATTERY).initial_kwh for station in scenario.stations]
    queues = [0.0] * len(stored)
    for t in range(scenario.slots):
        action, _ = policy.predict(observation)
        costs = reference_step(scenario, t, stored, queues, action)
        observation, reward, terminated, truncated, info = env.step(action)
        np.testing.assert_allclose(info["station_costs"], costs, atol=1e-9)
        np.testing.assert_allclose(info["stored_kwh"], stored, atol=1e-9)
        np.testing.assert_allclose(env.codec.decode_observation(observation).queue, queues, atol=1e-4)
        assert reward == pytest.approx(-costs.sum())
        assert (terminated, truncated) == (False, t == scenario.slots - 1)
        assert observation in env.observation_space


@pytest.mark.parametrize("sharing", ["links", "auto", "off"])
@pytest.mark.parametrize("seed", range(12))
def test_energy_and_money_balance(seed, sharing):
    scenario = random_scenario(seed)
    env = EVShareEnv(scenario, sharing=sharing)
    played, inputs = rollout(env, Wild(env, seed), 0), scenario.episode_window(0)
    grid_kwh, battery_kwh = played.grid_kw * scenario.slot_hours, played.battery_kw * scenario.slot_hours
    served = inputs.demand_kwh - played.shed_ratio * inputs.flexible_kwh
    np.testing.assert_allclose((inputs.pv_kwh + grid_kwh).sum(1), (served + battery_kwh).sum(1), atol=1e-9)
    np.testing.assert_allclose(played.station_costs[:, 1].sum(1), 0, atol=1e-9)
    grid_takings = inputs.buy * grid_kwh.clip(min=0).sum(1) + inputs.sell * grid_kwh.clip(max=0).sum(1)
    np.testing.assert_allclose(played.station_costs[:, :2].sum((1, 2)), grid_takings, atol=1e-9)
    if sharing != "links":
        assert_no_resale_or_circles(env.system, played)


def test_observations_stay_in_their_space_at_the_largest_accepted_values():
    scenario = Scenario(
        [Station("A", [1e9, 0], [0, 1e9], flexible_share=1, shed_limit=0)], Tariff([1e6, -1e6], -1e6)
    )
    env = EVShareEnv(scenario)
    seen = [env.reset()[0], env.step([1, 1])[0], env.step([1, 1])[0]]
    assert all(observation in env.observation_space for observation in seen)


@pytest.mark.parametrize("seed", range(8))
def test_halving_the_slot_changes_neither_cost_nor_energy(seed):
    drawn = random_scenario(seed)
    stations = [replace(s, demand_kw=at(s.demand_kw, 0), pv_kw=at(s.pv_kw, 0)) for s in drawn.stations]
    totals = []
    for minutes in (20, 10):
        env = EVShareEnv(
            Scenario(stations, Tariff(0.2, 0.01), drawn.links, slot_minutes=minutes, episode_days=0.25)
        )
        env.reset()
        action = np.random.default_rng(seed).uniform(-1, 1, env.action_space.shape)
        action[: len(stations)] = 0.3 * np.array(
            [s.battery is not None and s.battery.initial_kwh < s.battery.max_kwh - 55 for s in stations]
        )
        infos = [env.step(action)[4] for _ in range(360 // minutes)]
        grid_kwh = sum(info["grid_kw"] for info in infos) * minutes / 60
        totals.append(
            np.vstack([sum(info["station_costs"] for info in infos), grid_kwh, infos[-1]["stored_kwh"]])
        )
    np.testing.assert_allclose(*totals, atol=1e-9)


def test_one_slot_worked_on_paper():
    battery = Battery(max_kwh=100, initial_kwh=50, charge_kw=12, discharge_kw=12, charge_efficiency=0.9)
    stations = [Station("A", 60, 0, battery, flexible_share=0.5), Station("B", 0, 48)]
    env = EVShareEnv(Scenario(stations, Tariff(0.2, 0.02), [Link("A", "B", 36)]))
    env.reset()
    _, reward, _, _, info = env.step(env.codec.encode_action([12, 0], [0.5, 0], 36))
    # A needs 10 kWh, sheds 2.5, charges 2, takes 6 from B and buys 3.5. B sells its other 2 to the grid.
    expected = [[0.7, -0.04], [0.66, -0.66], [0.02, 0], [0.06 * 2.5**2, 0]]
    np.testing.assert_allclose(info["station_costs"], expected)
    assert (reward, info["stored_kwh"][0], info["cost"]) == pytest.approx((-1.055, 51.8, 0.25))


@pytest.mark.parametrize("seed", range(40))
def test_routing_trades_as_much_as_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    network = EVShareEnv(random_scenario(seed, stations=9)).system.network
    position, flow = rng.normal(0, 5, 9) * (rng.random(9) > 0.2), np.empty(len(network.ends))
    route(network, position, flow)
    incidence = network.imports(np.eye(len(flow))).T
    best = linprog(
        -incidence[position > 0].sum(axis=0),
        A_ub=np.vstack([incidence, -incidence]),
        b_ub=np.concatenate([position.clip(min=0), -position.clip(max=0)]),
        bounds=np.column_stack([-network.limit_kwh, network.limit_kwh]),
    )
    assert (incidence @ flow).clip(min=0).sum() == pytest.approx(-best.fun, abs=1e-7)
    assert np.all(np.abs(flow) <= network.limit_kwh + 1e-9)


def test_scarce_surplus_is_shared_in_proportion():
    network, flow = Network.build(3, [(0, 1), (0, 2), (1, 2)], [9, 9, 9]), np.empty(3)
    route(network, np.array([6.0, -3.0, 3.0]), flow)
    np.testing.assert_allclose(flow, [2, 0, -1])


def test_a_circle_is_netted_out():
    network, flow = Network.build(3, [(0, 1), (1, 2), (2, 0)], [9, 9, 9]), np.array([5.0, 2.0, 3.0])
    cancel_circles(network, flow)
    assert flow.tolist() == [3, 0, 1]
