"""Returns that are the score, the signals of constrained learning, and how `benchmark` judges them."""

import json
from datetime import datetime

import gymnasium as gym
import numpy as np
import pytest

from evshare import Battery, EvshareError, Limit, Sharing, Station, Tariff, compare
from evshare.controls import CeilingWrapper, SafetyWrapper, tasks
from evshare.envs import EVShareEnv
from evshare.envs.vector import EVShareVectorEnv
from evshare.evaluate.benchmark import AGENT, as_text, benchmark
from evshare.evaluate.scoring.paired import mean_over_seeds
from tests.grid.odd_grids import hourly
from tests.grid.test_controls import cars, close
from tests.helpers import ENV_ID, parallel_env

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
FEEDER = "evshare/Feeder-v0"
FIVE = [f"evshare/{name}" for name in ("Paper", "Workplace", "BusDepot", "Apartments", "BusinessPark")]


def first_steps(scenario, action, **settings):
    """The reward in a compiled hold, slot by slot, in a batch, and by station."""
    one = EVShareEnv(scenario, split="all")
    forms = one, gym.Wrapper(EVShareEnv(scenario, split="all")), EVShareVectorEnv(2, scenario, split="all")
    rewards = []
    for env in (CeilingWrapper(each, **settings) for each in forms):
        env.reset(options={"episode": 0})
        rewards.append(np.mean(env.step(np.broadcast_to(np.float32(action), env.action_space.shape))[1]))
    stations = CeilingWrapper(parallel_env(scenario, split="all"), **settings)
    stations.reset(options={"episode": 0})
    actions = {name: np.full(stations.action_space(name).shape, action, np.float32) for name in "AB"}
    return rewards, list(stations.step(actions)[1].values())


def test_stored_energy_is_credited_at_each_stations_own_median_price_across_a_clock_change():
    """In two hours A buys 12 kWh at 0.1, and stores 80%, at a median of 0.3. B buys 4 at 0.5, and stores 90%."""

    def store(kw, efficiency):
        return Battery(
            max_kwh=100,
            charge_kw=kw,
            discharge_kw=kw,
            initial_kwh=0,
            charge_efficiency=efficiency,
            wear_cost=0,
        )

    stations = [
        Station("A", battery=store(6, 0.8), tariff=Tariff([0.1] * 4 + [0.3] * 20)),
        Station("B", battery=store(2, 0.9), tariff=Tariff(0.5)),
    ]
    scenario = hourly(stations, start=datetime(2024, 3, 31, 1), timezone="Europe/Berlin")
    rewards, own = first_steps(scenario, 1, hold_minutes=120, reward_scale=10, stored_credit=True)
    close(own, [10 * (9.6 * 0.3 - 1.2), 10 * (3.6 * 0.5 - 2)])
    close(rewards, 16.8 - 2)


@pytest.mark.parametrize(("pays_excess", "own"), [(True, [-0.4 - 3, -1.2 - 9]), (False, [-0.4, -1.2])])
def test_the_excess_leaves_the_reward_only_on_request(pays_excess, own):
    """6 kWh too many cost 2 each, shared by the meters of 4 and 12 kW."""
    scenario = hourly([Station("A", 4), Station("B", 12)], Limit("group", import_kw=10, excess_cost=2))
    rewards, found = first_steps(scenario, 0, keep_room=False, pays_excess=pays_excess)
    close(found, own)
    close(rewards, sum(own))


@pytest.mark.parametrize("name", [*(f"{each}-v1" for each in FIVE), FEEDER])
def test_a_return_is_minus_the_adjusted_cost_alone_and_in_a_batch(name):
    def act(observation):
        return np.sin(3 * observation[..., : env.action_space.shape[0]] + 1)

    env, envs, returns = gym.make(name, split="all"), gym.make_vec(name, 2, split="all"), []
    envs.reset(options={"episode": 9})  # its price of stored energy must not linger
    envs.step(envs.action_space.sample())
    for each, episode in ((env, 5), (envs, [9, 5])):
        observation, total = each.reset(options={"episode": episode})[0], 0
        for _ in range(gym.spec(name).max_episode_steps):
            observation, reward, _, truncated, _ = each.step(act(observation))
            total += reward
        assert np.all(truncated)
        returns.append(np.ravel(total)[-1])
    scores = compare(name, {"mine": act}, 5).scores("mine")
    cost = scores["adjusted_cost"] - scores.get("excess_cost", 0)
    assert returns == pytest.approx([-cost * tasks.TASKS[name].reward_scale] * 2, rel=1e-9)


@pytest.mark.parametrize("name", FIVE)
def test_the_two_versions_differ_in_their_rewards_alone(name):
    old, new = gym.make(f"{name}-v0"), gym.make(f"{name}-v1")
    assert (old.observation_space, old.action_space) == (new.observation_space, new.action_space)
    assert np.array_equal(old.reset(seed=1)[0], new.reset(seed=1)[0])
    for action in np.random.default_rng(0).uniform(-1, 1, (24, *old.action_space.shape)):
        (seen, _, _, _, info), (new_seen, _, _, _, new_info) = old.step(action), new.step(action)
        assert np.array_equal(seen, new_seen)
        assert np.array_equal(info["station_costs"], new_info["station_costs"])


@pytest.mark.parametrize(
    ("signal", "own", "whole"), [("shedding", [0, 1], 0.5), ("unmet", [6, 0], 6), ("excess", [2, 3], 5)]
)
def test_cost_signal_chooses_the_cost_in_every_form_and_leaves_the_reward(signal, own, whole):
    """A's vehicle takes 4 of its 10 kWh, and leaves. B sheds 2 of 8 kW, all that it may. So 10 kW meet a limit of 5."""
    stations = [Station("A", vehicles=cars((1, 10))), Station("B", 8, flexible_share=0.25)]
    options = {"scenario": hourly(stations, Limit("group", import_kw=5)), "split": "all"}
    options |= {"charging": "station"}
    plain, env = gym.make(ENV_ID, **options), SafetyWrapper(gym.make(ENV_ID, **options, cost_signal=signal))
    envs = SafetyWrapper(gym.make_vec(ENV_ID, 2, **options, cost_signal=signal))
    agents = parallel_env(**options, cost_signal=signal)
    for each in (plain, env, envs, agents):
        each.reset(options={"episode": 0})
    action = plain.unwrapped.codec.encode_action(shed_ratio=[0, 1], vehicle_kw=4)
    _, reward, cost, terminated, truncated, info = env.step(action)
    assert reward == plain.step(action)[1] and not terminated and not truncated
    close([cost, info["cost"], *envs.step(np.tile(action, (2, 1)))[2]], whole)
    infos = agents.step({"A": np.float32([0, 0, 0.4]), "B": np.float32([0, 1, 0])})[4]
    close([infos[name]["cost"] for name in "AB"], own)
    if signal != "shedding":
        venv = pytest.importorskip("evshare.train").EVShareVecEnv(1, **options, cost_signal=signal)
        venv.reset()
        close(venv.step(action[None])[3][0]["cost"], whole)


def test_a_signal_that_would_stay_zero_is_refused():
    with pytest.raises(EvshareError, match=r"has no shared limit or feeder\. Use 'shedding'"):
        gym.make(ENV_ID, cost_signal="excess")
    with pytest.raises(EvshareError, match="unmet"):
        gym.make(ENV_ID, cost_signal="unmett")
    with pytest.raises(EvshareError, match="and not cost_signal"):
        gym.make(FEEDER, cost_signal="unmet")


def test_the_feeders_cost_is_the_excess_that_is_scored_to_the_last_step():
    envs = SafetyWrapper(gym.make_vec(FEEDER, 1, split="all", autoreset_mode="SameStep"))
    env = SafetyWrapper(gym.make(FEEDER, split="all"))
    scored = compare(FEEDER, {"all in": lambda observation: np.ones(24)}, 5).excess_kwh("all in")
    for each in (env, envs):
        each.reset(options={"episode": 5})
        costs = [each.step(np.ones(each.action_space.shape, np.float32))[2] for _ in range(168)]
        assert np.sum(costs) == pytest.approx(scored, rel=1e-5) and scored > 3 * each.cost_limit
    assert SafetyWrapper(gym.make_vec(FEEDER, 1, vectorization_mode="sync")).cost_limit == env.cost_limit
    assert SafetyWrapper(gym.vector.VectorWrapper(envs.env)).cost_limit == env.cost_limit
    assert parallel_env(FEEDER).cost_limit == env.cost_limit == tasks.TASKS[FEEDER].cost_limit

    short = hourly([Station("A", 5)], Limit("group", import_kw=2))
    envs = SafetyWrapper(
        gym.make_vec(ENV_ID, 1, scenario=short, split="all", cost_signal="excess", autoreset_mode="SameStep")
    )
    envs.reset(seed=0)
    close([envs.step(np.zeros(envs.action_space.shape, np.float32))[2] for _ in range(25)], 3)


def test_the_interval_of_a_mean_resamples_both_episodes_and_seeds():
    """Of two values, a quarter of the resamples draw each one twice."""
    assert mean_over_seeds(np.array([[1.0], [3.0]])) == mean_over_seeds(np.array([[1.0, 3.0]])) == (2, 1, 3)


def on_paper(monkeypatch, name, scenario, **changes):
    monkeypatch.setitem(tasks.TASKS, name, tasks.TASKS[name]._replace(scenario=scenario, **changes))


@pytest.mark.slow
@pytest.mark.parametrize(("cost_limit", "verdict"), [(30, "BROKEN"), (48, "kept")])
def test_benchmark_holds_each_seed_to_the_budget(monkeypatch, cost_limit, verdict):
    """Loads of 4 and 12 kW cost 38.40 a day. One seed charges 4 kW more, which is 2 kW too many."""
    store = Battery(
        max_kwh=1000, charge_kw=4, discharge_kw=4, initial_kwh=0, charge_efficiency=1, wear_cost=0
    )
    stations = [Station("A", 4, battery=store), Station("B", 12)]
    on_paper(
        monkeypatch, FEEDER, hourly(stations, Limit("group", import_kw=18), days=8), cost_limit=cost_limit
    )
    table = benchmark([lambda observation: np.ones(4), lambda observation: -np.ones(4)], [FEEDER])
    row = table.loc[FEEDER, AGENT]
    assert [row["episode_cost"], row["episode_excess_kwh"]] == pytest.approx([38.4, 48], rel=1e-5)
    assert row["keeps_budget"] == (verdict == "kept") and table.loc[(FEEDER, "adaptive"), "keeps_budget"]
    assert f"{FEEDER} your agent 38.40 48.0 {cost_limit} {verdict}" in " ".join(as_text(table).split())


@pytest.mark.slow
def test_benchmark_gives_a_games_cost_against_selfish_and_its_regret(monkeypatch, cli):
    """6 kW could be shared, which saves 0.18 on each kWh. A bids below B's ask, so the community loses 25.92 a day.

    Each could then take the trade at the other's price. A's bid of 0.145 leaves B 0.045, and B's ask of 0.19 leaves A
    0.09.
    """
    name, sharing = "evshare/Auction-v0", Sharing("grid", 0.02)
    on_paper(
        monkeypatch,
        name,
        hourly([Station("A", 10), Station("B", 0, 6)], days=8, tariff=Tariff(0.3, 0.1), sharing=sharing),
    )
    table = benchmark([lambda observation: np.array([-0.75, 0.5]), "ceilings"], [name]).loc[name]
    assert list(table.index) == [AGENT, "selfish", "adaptive", "ceilings"]
    assert table.loc["selfish", "episode_cost"] == pytest.approx(24 * (4 * 0.3 + 6 * 0.02))
    assert list(table.loc[AGENT, ["against_selfish", "selfish_low", "selfish_high"]]) == pytest.approx(
        [12.96, 0, 25.92], abs=1e-4
    )
    assert table.loc["ceilings", "regret"] == pytest.approx(144 * 0.09, rel=0.01)
    assert table.loc[AGENT, "regret"] == pytest.approx(144 * (0.09 + (0.045 + 0.09) / 2) / 2, rel=0.01)
    assert "your agent 44.64 12.96 0.00 to 25.92" in " ".join(
        as_text(table.set_axis([[name] * 4, table.index])).split()
    )
    rows = json.loads(cli("benchmark", "ceilings", "--scenario", name, "--json").stdout)
    assert rows[0]["episode_cost"] == pytest.approx(31.68)
