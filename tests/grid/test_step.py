"""The step on a shared grid: the excess, its cost, and who pays it."""

from datetime import datetime

import numpy as np
import pytest

from evshare import Feeder, Limit, Link, Station
from evshare.envs import EVShareEnv
from evshare.envs.vector import EVShareVectorEnv
from tests.grid.odd_grids import hourly, line, odd_grid
from tests.helpers import parallel_env

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")


def meters(*kw):
    return [Station(name, max(n, 0), max(-n, 0)) for name, n in zip("ABC", kw, strict=False)]


def first_slot(scenario, **action):
    env = EVShareEnv(scenario, split="all")
    env.reset(options={"episode": 0})
    _, reward, _, _, info = env.step(env.codec.encode_action(**action))
    assert reward == pytest.approx(-info["station_costs"].sum())
    return info | {"cost": info["station_costs"][env.system.components.index("excess")]}


@pytest.mark.parametrize(
    ("kw", "limit", "excess_kw"),
    [
        ((30, 10, 0), {"import_kw": 28}, [9, 3, 0]),
        ((30, 10, 0), {"import_kw": 40}, [0, 0, 0]),
        ((30, 10, 0), {"export_kw": 0}, [0, 0, 0]),
        ((-6, -18, 4), {"import_kw": 1, "export_kw": 12}, [2, 6, 0]),
        ((30, 10, -8), {"import_kw": 28}, [3, 1, 0]),  # the exporter makes room, and is paid nothing for it
        ((30, 10, 5), {"import_kw": 28, "stations": ["A", "C"]}, [6, 0, 1]),
        ((30, 10, 0), {"import_kw": 50, "background": 22}, [9, 3, 0]),
        ((30, 10, 0), {"import_kw": 50, "background": 70}, [30, 10, 0]),  # and not the others' 20 kW
        ((30, 10, 0), {"import_kw": 20, "background": -12}, [6, 2, 0]),
        ((-6, -18, 0), {"export_kw": 20, "background": -12}, [4, 12, 0]),
        ((-6, -18, 0), {"export_kw": 12, "background": 8}, [1, 3, 0]),
        ((-6, -18, 0), {"export_kw": 12, "background": -30}, [6, 18, 0]),
    ],
)
def test_those_that_push_share_the_excess_in_proportion(kw, limit, excess_kw):
    info = first_slot(hourly(meters(*kw), Limit("L", excess_cost=3, **limit), slot_minutes=30, slots=48))
    np.testing.assert_allclose(info["grid_kw"], kw)
    np.testing.assert_allclose(info["excess_kwh"], np.divide(excess_kw, 2))
    np.testing.assert_allclose(info["cost"], np.multiply(excess_kw, 3 / 2))
    np.testing.assert_allclose(info["limit_excess_kwh"], [sum(excess_kw) / 2])


def test_nested_limits_each_have_their_own_price():
    limits = Limit("group", import_kw=32, excess_cost=3), Limit("own", ["B"], 5), Limit("idle", ["A"], 31)
    info = first_slot(hourly(meters(30, 10), *limits))
    np.testing.assert_allclose(info["limit_excess_kwh"], [8, 5, 0])
    np.testing.assert_allclose(info["excess_kwh"], [6, 2 + 5])
    np.testing.assert_allclose(info["cost"], [6 * 3, 2 * 3 + 5 * 20 * 0.1])


def test_a_private_link_goes_round_a_limit_and_not_round_that_of_both():
    limits = Limit("own", ["A"], 20), Limit("both", import_kw=36)
    info = first_slot(hourly(meters(30, 10), *limits, links=[Link("A", "B", 8)]), flow_kw=8)
    np.testing.assert_allclose(info["limit_excess_kwh"], [2, 4])
    np.testing.assert_allclose(info["excess_kwh"], [2 + 4 * 22 / 40, 4 * 18 / 40])


@pytest.mark.parametrize(
    ("start", "slots"),
    [(datetime(2024, 3, 31), [1, 2, 24, 25, 26]), (datetime(2024, 10, 27), [1, 2, 3, 4, 26, 27, 28])],
)
def test_a_timed_limit_keeps_to_the_clock_when_it_changes(start, slots):
    """From 1:00 to 4:00 is two hours in the spring night, and four in the autumn one."""
    limit = Limit("night", import_kw=28, hours=(1, 4))
    scenario = hourly(meters(30, 10), limit, days=2, episode_days=2, start=start, timezone="Europe/Berlin")
    env = EVShareEnv(scenario, split="all")
    observation, _ = env.reset(seed=0)
    for slot in range(48):
        room_kw = env.codec.decode_observation(observation).room_kw
        assert room_kw == pytest.approx(28 if slot in slots else np.inf, rel=1e-5)
        observation, _, _, _, info = env.step(env.codec.encode_action())
        np.testing.assert_allclose(info["excess_kwh"], [9, 3] if slot in slots else 0)


def on_a_feeder(kw, **last_line):
    """0 ─ 1 (A) ─ 2 (B), and 1 ─ 3 (C), at 1 kV, with falls so small that they are nearly linear."""
    lines = [line(0, 1, 0.01), line(1, 2, 0.03), line(1, 3, 0.01, **last_line)]
    stations = [
        Station(name, max(n, 0), max(-n, 0), bus=bus, import_limit_kw=50)
        for name, n, bus in zip("ABC", kw, (1, 2, 3), strict=True)
    ]
    return first_slot(hourly(stations, feeder=Feeder(lines, 1.0, 1.0, 0.999, 1.001, excess_cost=3)))


@pytest.mark.parametrize(
    ("kw", "excess_kwh"),
    [
        ((40, 25, 20), 15 * np.array([10, 25, 5]) / 40),  # bus 2 alone is too low
        ((40, 15, 50), 27.5 * np.array([20, 7.5, 50]) / 77.5),  # bus 3 is 27.5 kW over, 2 is 12.5, and 1 is 5
        ((-40, 45, 20), 15 * np.array([0, 45, 5]) / 50),
        ((-40, -30, 20), 10 * np.array([10, 30, 0]) / 40),  # bus 2 is too high
        ((20, 10, 20), [0, 0, 0]),
    ],
)
def test_a_feeders_excess_is_that_of_its_worst_bus(kw, excess_kwh):
    """A kW lowers a voltage by the shared ohms / 1000 per unit. So the rows, either way, are:

    bus 1: A + B + C ≤ 100        bus 2: A/4 + B + C/4 ≤ 25        bus 3: A/2 + B/2 + C ≤ 50
    """
    info = on_a_feeder(kw)
    np.testing.assert_allclose(info["excess_kwh"], excess_kwh, rtol=0.01)
    np.testing.assert_allclose(info["cost"], np.multiply(excess_kwh, 3), rtol=0.01)
    np.testing.assert_allclose(info["limit_excess_kwh"], [sum(excess_kwh)], rtol=0.01)


@pytest.mark.parametrize(("kw", "excess_kwh"), [(20, 20 - (18 - 6)), (-29, 29 - (18 + 6))])
def test_a_rated_line_limits_the_stations_beyond_it_after_its_own_load(kw, excess_kwh):
    info = on_a_feeder((7, 3, kw), rating_kw=18, load_kw=6)
    np.testing.assert_allclose(info["limit_excess_kwh"], [0, excess_kwh], rtol=1e-3)
    np.testing.assert_allclose(info["excess_kwh"], [0, 0, excess_kwh], rtol=1e-3)


def reference(scenario, slot, meters_kw):
    """By limit, its excess in kWh; and by station, its kWh and its cost. The listed limits are read from the model."""
    grid, rows = scenario.grid.rows, []
    for limit in scenario.limits:
        covers = np.isin(scenario.names, limit.stations or scenario.names)
        kw = [
            np.broadcast_to(np.inf if x is None else x, scenario.slots)[slot]
            for x in (limit.import_kw, limit.export_kw, limit.background)
        ]
        applies = limit.hours is None or 1 <= scenario.time_of(slot).hour < 9
        rooms_kw = np.where(applies, np.maximum([kw[0] - kw[2], kw[1] + kw[2]], 0), np.inf)
        rows.append((np.outer([1, -1], covers), rooms_kw, limit.excess_cost))
    for k in range(len(rows), len(grid.names)):
        own = grid.limit == k
        rows.append(
            (grid.weights[own], scenario.grid.rooms_kw(slot, slot + 1)[0, own], scenario.feeder.excess_cost)
        )
    by_limit, kwh, cost = [], np.zeros(len(meters_kw)), np.zeros(len(meters_kw))
    for weights, rooms_kw, price in rows:
        over_kw = weights @ meters_kw - rooms_kw
        by_limit.append(max(over_kw.max(), 0) * scenario.slot_hours)
        if by_limit[-1]:
            pushes = np.maximum(weights[over_kw.argmax()] * meters_kw, 0)
            kwh += by_limit[-1] * pushes / pushes.sum()
            cost += price * by_limit[-1] * pushes / pushes.sum()
    return by_limit, kwh, cost


@pytest.mark.parametrize("seed", [0, 1, 2, *range(4, 11), 12])  # each has some excess
def test_every_interface_agrees_with_a_plain_reference(seed):
    scenario = odd_grid(seed)
    options = {
        "split": "all",
        "sharing": ["links", "auto", "off"][seed % 3],
        "charging": ["chargers", "station"][seed % 4 < 2],
    }
    team, one, batch = (
        parallel_env(scenario, **options),
        EVShareEnv(scenario, **options),
        EVShareVectorEnv(3, scenario, **options),
    )
    for env in (team, one, batch):
        env.reset(seed=0)
    rng, excess, total = np.random.default_rng(seed), one.system.components.index("excess"), 0.0
    for slot in range(one.system.episode_slots):
        actions = {name: rng.uniform(-1, 1, team.action_space(name).shape) for name in team.agents}
        action = team._views.joint_action(actions)
        observation, reward, _, _, info = one.step(action)
        by_limit, kwh, cost = reference(scenario, slot, info["grid_kw"])
        np.testing.assert_allclose(info["limit_excess_kwh"], by_limit, atol=1e-9)
        np.testing.assert_allclose(
            [info["excess_kwh"], info["station_costs"][excess]], [kwh, cost], atol=1e-9
        )
        assert cost.sum() == pytest.approx(one.system.grid.excess_costs @ info["limit_excess_kwh"])
        assert reward == pytest.approx(-info["station_costs"].sum())
        total += sum(by_limit)

        observations, rewards, _, _, infos = batch.step(np.array([-action, action, 0 * action]))
        assert np.array_equal(observations[1], observation) and rewards[1] == reward
        assert all(np.array_equal(infos[key][1], info[key]) for key in info)
        _, rewards, _, _, infos = team.step(actions)
        np.testing.assert_allclose(list(rewards.values()), -info["station_costs"].sum(axis=0))
        assert [each["excess_kwh"] for each in infos.values()] == info["excess_kwh"].tolist()
    assert total > 0
