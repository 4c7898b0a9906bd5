"""The reward and each key of `info` over the slots for which an action holds, in every form of `CeilingWrapper`.

A day has four slots of six hours. An action holds for three of them, so the second step has only one.
"""

from datetime import datetime

import gymnasium as gym
import numpy as np
import pytest

from evshare import Battery, DemandCharge, Link, Scenario, Sharing, Station, Tariff, Vehicles
from evshare.envs import EVShareEnv
from evshare.policies import CeilingWrapper
from tests.by_hand.community import stay
from tests.helpers import ENV_ID, parallel_env, skip_without_extra_of

START, SCALE = datetime(2024, 1, 1), 0.25
BUY = np.array([[0.2, 0.4, 0.3, 0.6], [0.4, 0.1, 0.5, 0.2]])  # of each episode
SHEDDING = 0, 0.5  # the entry in each episode
HOLDS = slice(0, 3), slice(3, 4)


def site():
    """No vehicle has time to spare. The roof's takes a quarter of what its driver stated."""
    vans = [
        stay(day + first, day + stop, kwh, START)
        for day in (0, 4)
        for first, stop, kwh in ((0, 2, 48), (2, 3, 6))
    ]
    car = [stay(day, day + 2, 6, START, stated_kwh=24) for day in (0, 4)]
    store = Battery(max_kwh=60, charge_kw=1, discharge_kw=1, charge_efficiency=0.5, discharge_efficiency=1)
    roof = {"shed_cost": 1, "shed_limit": 0.5, "vehicles": Vehicles(car, 2), "export_limit_kw": 5}
    stations = [
        Station(
            "depot",
            [1, 1, 4, 0] * 2,
            vehicles=Vehicles(vans, 4, unmet_cost=0.7),
            import_limit_kw=3,
            lost_load_cost=5,
        ),
        Station("roof", [2, 2, 0, 2] * 2, [0, 0, 8, 0] * 2, store, 0.5, **roof),
    ]
    tariff = Tariff(BUY.ravel(), 0.05, demand_charges=[DemandCharge(62)], billing="month")  # 2 per kW
    timing = {"slot_minutes": 360, "episode_days": 1, "start": START}
    return Scenario(stations, tariff, sharing=Sharing("grid", 0.03), **timing)


def action(episode):
    """The highest ceilings, and a battery that discharges."""
    return np.array([1, 1, 0, 0, -1, -1, *[SHEDDING[episode]] * 2], np.float32)


def expected(episode, hold):
    """The info, from tables that are [station, slot]."""
    buy, none, slots = BUY[episode], np.zeros(4), HOLDS[hold]
    ratio = (1 + SHEDDING[episode]) * buy / 2 * [1, 1, 0, 1]  # a flexible kW, at a shed_cost of 1
    grid = np.array([[3, 3, 3, 0], [2 + 1 - 1, 2 - 1, -5, 2 - 1] - ratio])
    shared = np.outer([3, -3], [0, 0, 1, 0])
    means = {
        "shed_ratio": [none, ratio],
        "battery_kw": [none, [-1, -1, 1, -1]],
        "curtailed_kw": [none, [0, 0, 8 - 1 - 5, 0]],
    }
    means |= {f"requested_{key}": each for key, each in means.items()}
    means |= {
        "requested_vehicle_kw": [[2, 2, 0, 0], [2, 0, 0, 0]],
        "vehicle_kw": [[2, 2, 0, 0], [1, 0, 0, 0]],
        "grid_kw": grid,
        "shared_kw": shared,
        "lost_load_kw": [[0, 0, 1, 0], none],
        "flow_kw": np.empty((0, 4)),
        "requested_flow_kw": np.empty((0, 4)),
    }
    unmet = np.array([[0, 48 - 24, 6, 0], none])
    costs = [
        6 * (grid - shared) * np.where(grid > 0, buy, 0.05),
        6 * shared * ((buy - 0.03 + 0.05) / 2 + np.array([[0.03], [0]])),
        [none, [6 * 0.01] * 4],
        [none, (6 * ratio) ** 2 / 6],
        0.7 * unmet,
        2 * grid * [1, 0, 0, 0],
        [[0, 0, 6 * 5, 0], none],
    ]
    return {key: np.array(each)[:, slots].mean(axis=1) for key, each in means.items()} | {
        "unmet_kwh": unmet[:, slots].sum(axis=1),
        "station_costs": np.array(costs)[..., slots].sum(axis=2),
        "stored_kwh": [0, (30 - 6 - 6 + 3, 15)[hold]],
        "cost": ratio[slots].mean() / 2,
        "projected": hold == 0,  # in the first slot, where the car fills up early
        "episode_index": episode,
    }


def assert_step(reward, info, episode, hold):
    worked = expected(episode, hold)
    assert set(info) == set(worked)
    for key, figures in worked.items():
        assert np.array(info[key], float) == pytest.approx(np.array(figures, float), abs=1e-5), key
    assert reward == pytest.approx(-SCALE * worked["station_costs"].sum(), abs=1e-5)


def wrapped(env):
    return CeilingWrapper(env, hold_minutes=18 * 60, reward_scale=SCALE)


@pytest.mark.parametrize("charging", ["chargers", "station"])
def test_one_environment(charging):
    env = wrapped(EVShareEnv(site(), split="all", charging=charging))
    for episode in (0, 1):
        env.reset(options={"episode": episode})
        for hold in (0, 1):
            _, reward, terminated, truncated, info = env.step(action(episode))
            assert_step(reward, info, episode, hold)
            assert (terminated, truncated) == (False, hold == 1)


def test_a_batch():
    envs = wrapped(gym.make_vec(ENV_ID, 4, scenario=site(), split="all"))
    episodes = envs.reset(seed=0)[1]["episode_index"].tolist()
    assert set(episodes) == {0, 1}
    for hold in (0, 1):
        _, rewards, _, truncated, infos = envs.step(np.array([action(episode) for episode in episodes]))
        for k, episode in enumerate(episodes):
            assert_step(
                rewards[k], {key: each[k] for key, each in infos.items() if key[0] != "_"}, episode, hold
            )
        assert list(truncated) == [hold == 1] * 4


def test_the_batch_of_stable_baselines():
    skip_without_extra_of("evshare.train")
    from evshare.train import EVShareVecEnv

    envs = wrapped(EVShareVecEnv(2, site(), split="all"))
    envs.set_options([{"episode": 0}, {"episode": 1}])
    envs.reset()
    for hold in (0, 1):
        _, rewards, _, infos = envs.step(np.array([action(0), action(1)]))
        for episode, info in enumerate(infos):
            worked = expected(episode, hold)
            assert rewards[episode] == pytest.approx(-SCALE * worked["station_costs"].sum(), abs=1e-5)
            for key in ("cost", "shed_ratio", "unmet_kwh"):
                assert info[key] == pytest.approx(worked[key], abs=1e-5), key


def test_each_station_is_rewarded_with_its_own_bill():
    env = wrapped(parallel_env(site(), split="all"))
    env.reset(options={"episode": 1})
    for hold in (0, 1):
        _, rewards, _, _, infos = env.step({"depot": action(1)[::2], "roof": action(1)[1::2]})
        worked = expected(1, hold)
        for i, name in enumerate(("depot", "roof")):
            assert rewards[name] == pytest.approx(-SCALE * worked["station_costs"][:, i].sum(), abs=1e-5)
            assert infos[name]["costs"] == pytest.approx(worked["station_costs"][:, i], abs=1e-5)
            for key in ("unmet_kwh", "shed_ratio", "grid_kw", "shared_kw", "stored_kwh"):
                assert infos[name][key] == pytest.approx(worked[key][i], abs=1e-5), key


def test_a_links_flow_is_a_mean_too():
    """The shop takes the roof's PV, up to the link's 3 kW, and buys the rest of its 4 kW."""
    stations = [Station("shop", 4), Station("roof", 0, [0, 1.5, 6, 0])]
    scenario = Scenario(stations, Tariff(0.3, 0.1), [Link("shop", "roof", 3)], slot_minutes=360)
    env = wrapped(EVShareEnv(scenario, split="all"))
    env.reset(seed=0)
    _, reward, _, _, info = env.step(np.zeros(2, np.float32))
    assert [*info["flow_kw"], *info["requested_flow_kw"]] == pytest.approx([(1.5 + 3) / 3] * 2)
    assert reward == pytest.approx(-SCALE * 6 * (0.3 * (4 + 2.5 + 1) - 0.1 * 3))


@pytest.mark.parametrize(
    ("task", "scenario", "per_usd"),
    [
        ("Paper", "paper", 0.02),
        ("Workplace", "workplace", 0.05),
        ("BusDepot", "bus-depot", 0.002),
        ("Apartments", "apartments", 0.01),
        ("BusinessPark", "business-park", 0.01),
    ],
)
def test_a_tasks_reward_is_the_hours_cost_at_its_stated_scale(task, scenario, per_usd):
    env = gym.make(f"evshare/{task}-v0")
    env.reset(options={"episode": 0})
    steps = [env.step(np.zeros(env.action_space.shape, np.float32)) for _ in range(24)]
    costs = np.array([step[4]["station_costs"].sum() for step in steps])
    assert costs.any() and [step[1] for step in steps] == pytest.approx(-per_usd * costs)
    core = env.unwrapped
    assert (core.scenario.name, core.slot * core.scenario.slot_hours) == (scenario, pytest.approx(24))
