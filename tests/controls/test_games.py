"""The games: what each station sees, sets and earns, one at a time and in a batch."""

from datetime import timedelta

import gymnasium as gym
import numpy as np
import pytest

from evshare import EvshareError, Limit, Sharing, Station, Tariff, Vehicles, compare
from evshare.controls import CeilingWrapper, GameWrapper
from evshare.controls.parallel_batch import parallel_batch
from evshare.envs import EVShareEnv
from evshare.policies import MultiAgent
from tests.grid.odd_grids import MONDAY, hourly
from tests.grid.test_controls import battery, close, first_slot
from tests.helpers import ENV_ID, parallel_env

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
COMMUNITY, AUCTION = GAMES = "evshare/Community-v0", "evshare/Auction-v0"


def market(stations, *limits, price="mid-market", days=1):
    return hourly(
        stations, *limits, days=days, tariff=Tariff(0.3, 0.1), sharing=Sharing("grid", 0.02, price=price)
    )


@pytest.mark.parametrize(
    ("claims", "grid_kw", "excess_kwh"),
    [((0, 0), [10, 26], 0), ((1, 1), [24, 32], 20), ((-1, -1), [0, 0], 0), ((0.5, -0.25), [20, 19.5], 3.5)],
)
def test_a_claim_runs_from_nothing_through_a_stations_part_to_all_it_can_take(claims, grid_kw, excess_kwh):
    """Sizes are 5 and 13, with a twentieth of the batteries, so the parts are 10 and 26. A can take 20 + 2 × 5 kW."""
    stations = [Station("A", 4, battery=battery(20)), Station("B", 12, battery=battery(20))]
    orders = {"A/battery": 1, "B/battery": 1, "A/claim": claims[0], "B/claim": claims[1]}
    info = first_slot(market(stations, Limit("group", import_kw=36)), GameWrapper, orders)
    close(info["grid_kw"], grid_kw)
    close(info["excess_kwh"].sum(), excess_kwh)


def test_a_claim_of_nothing_still_meets_the_deadlines():
    """And evenly: left to the last three hours, the two vehicles would take 20 kW."""
    arrival = MONDAY + timedelta(days=1, hours=8)
    vehicles = Vehicles([(arrival, arrival + timedelta(hours=10), 30)] * 2, 10)
    stations = [Station("A", vehicles=vehicles), Station("B", 5)]
    env = GameWrapper(EVShareEnv(market(stations, Limit("group", import_kw=32), days=2), split="all"))
    env.reset(options={"episode": 1})
    infos = [env.step(-np.ones(env.action_space.shape, np.float32))[4] for _ in range(24)]
    grid_kw = np.array([info["grid_kw"] for info in infos])
    assert grid_kw[:, 0].sum() == pytest.approx(60, abs=1e-3) and grid_kw[:, 0].max() < 15
    close(grid_kw[:, 1], 5)


def test_a_station_sells_its_discharge_to_a_peer_only_when_it_is_told_to():
    scenario = market([Station("A", 1, battery=battery(6)), Station("B", 9)], Limit("group", import_kw=4))
    close(first_slot(scenario, GameWrapper, {"A/battery": -1})["shared_kw"], [-5, 5])
    close(first_slot(scenario, GameWrapper)["shared_kw"], 0)
    assert first_slot(scenario, CeilingWrapper)["battery_kw"][0] == pytest.approx(-6, abs=1e-4)


@pytest.mark.parametrize(
    ("shifts", "price", "position"),
    [((0, 0), 0.19, 0), ((-0.25, 0), 0.1675, -0.25), ((1, 0.5), 0.235, 0.5), ((-0.75, 0.5), None, 0)],
)
def test_a_named_price_moves_the_market_and_all_see_where_it_cleared(shifts, price, position):
    """The true prices are 0.28 and 0.10. So a shift of a is 0.18 a, and 6 kWh trade halfway between the two."""
    scenario = market([Station("A", 10), Station("B", 0, 6)], price="auction")
    env = GameWrapper(parallel_env(scenario, split="all"), reward_scale=2)
    assert not env.reset(options={"episode": 0})[0]["A"][-4:].any()
    seen, rewards, *_ = env.step(
        {name: np.array([a], np.float32) for name, a in zip("AB", shifts, strict=True)}
    )
    bills = [3, -0.6] if price is None else [4 * 0.3 + 6 * (price + 0.02), -6 * price]
    close(list(rewards.values()), -2 * np.array(bills))
    for name, meter in ("A", 1), ("B", -1):
        close(seen[name][-4:] / (1 - abs(seen[name][-4:]) / 4), [meter, 10 / 16, 6 / 16, position])


def test_a_station_sees_nothing_of_another_but_the_market():
    """The depot's orders change everything at the depot. Elsewhere they change no device, and no other feature."""
    envs = parallel_batch(COMMUNITY, 2)
    envs.reset(options={"episode": 5})
    actions = np.zeros(envs.action_space.shape, np.float32)
    actions[:, depot := envs.possible_agents.index("depot")] = [[-1], [1]]
    seen = np.array([envs.step(actions)[0] for _ in range(48)])
    differs = (seen[:, 0] != seen[:, 1]).any(axis=0)
    names = np.array(envs.observation_names["office"])[np.delete(differs, depot, axis=0).any(axis=0)]
    assert {name.split("/")[-1] for name in names} == {"market_imports", "market_exports"}
    assert differs[depot].sum() > 8


@pytest.mark.parametrize("name", GAMES)
def test_a_game_passes_pettingzoos_tests_over_whole_episodes(name):
    tests, env = pytest.importorskip("pettingzoo.test"), parallel_env(name)
    tests.parallel_api_test(env, num_cycles=400)
    tests.parallel_seed_test(lambda: parallel_env(name), num_cycles=200)
    tests.state_test.__globals__["test_parallel_env"](env)
    first = env.possible_agents[0]
    assert len(env.possible_agents) == 5 and env.action_space(first).shape == (3 + (name == AUCTION),)
    assert all(env.observation_space(each) == env.observation_space(first) for each in env.possible_agents)
    assert all(env.action_space(each) == env.action_space(first) for each in env.possible_agents)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", GAMES)
def test_a_game_is_one_torchrl_group(name):
    envs, env = pytest.importorskip("torchrl.envs"), parallel_env(name)
    group = envs.PettingZooWrapper(
        env, group_map={"all": env.possible_agents}, categorical_actions=False, return_state=True
    )
    after = group.rollout(200)["next"]
    assert after["all", "observation"].shape == (168, 5, 56) and after["state"].shape == (168, 250)
    assert after["done"][-1].all() and after["all", "reward"].std(dim=1).max() > 0


@pytest.mark.parametrize("name", [*GAMES, "evshare/Feeder-v0", "evshare/Workplace-v1"])
@pytest.mark.parametrize("autoreset_mode", ["NextStep", "SameStep"])
def test_the_batch_plays_as_single_copies_do(name, autoreset_mode):
    env, envs = parallel_env(name), parallel_batch(name, 2, autoreset_mode=autoreset_mode)
    one, many = env.reset(options={"episode": 5})[0], envs.reset(options={"episode": [9, 5]})[0]
    envs.action_space.seed(0)
    assert envs.possible_agents == env.possible_agents
    for _ in range(168):
        close(many[1], list(one.values()))
        close(envs.state()[1], env.state())
        actions = envs.action_space.sample()
        one, reward, _, _, info = env.step(dict(zip(env.agents, actions[1], strict=True)))
        many, rewards, _, truncated, infos = envs.step(actions)
        close(rewards[1], list(reward.values()))
    assert truncated.all() and not env.agents and many in envs.observation_space
    if autoreset_mode == "SameStep":
        close(infos["final_obs"][1], list(one.values()))
    else:
        assert infos["cost"][1] == pytest.approx(np.sum([own["cost"] for own in info.values()]), abs=1e-4)
        assert not envs.step(actions)[1].any()  # the step that resets


@pytest.mark.parametrize("name", GAMES)
def test_a_stations_return_is_minus_its_adjusted_cost(name):
    def play(observation):
        return np.sin(observation[[0, 1, 20, 6]] * 3)[: 3 + (name == AUCTION)]

    env, returns = parallel_env(name, split="all"), 0
    seen = env.reset(options={"episode": 5})[0]
    while env.agents:
        seen, rewards, *_ = env.step({station: play(own) for station, own in seen.items()})
        returns += np.array(list(rewards.values()))
    table = compare(name, {"team": MultiAgent(play)}, 5).by_station
    np.testing.assert_allclose(returns / -0.02, table["adjusted_cost"], rtol=1e-5)
    assert abs(table["adjusted_cost"] - table["total_cost"]).max() > 5


def test_what_is_no_game_is_refused_with_the_fix():
    with pytest.raises(EvshareError, match="share over the grid"):
        GameWrapper(gym.make(ENV_ID))
    with pytest.raises(EvshareError, match=r"takes split, .* and not forecast_hours"):
        parallel_env(COMMUNITY, forecast_hours=3)
    with pytest.raises(EvshareError, match="evshare/Community-v0"):
        parallel_batch("comunity")
    with pytest.raises(EvshareError, match="native batch behind a control"):
        parallel_batch(gym.make_vec(ENV_ID, 2))
    with pytest.raises(gym.error.ResetNeeded):
        (envs := parallel_batch(COMMUNITY, 5)).state()
    envs.reset(seed=0)
    with pytest.raises(EvshareError, match=r"\[environment, station, entry\], with shape \(5, 5, 3\)"):
        envs.step(np.zeros((5, 3, 5)))
    with pytest.raises(EvshareError, match=r"multi_agent_ppo\.py"):
        pytest.importorskip("evshare.train").train(COMMUNITY, "unused")
