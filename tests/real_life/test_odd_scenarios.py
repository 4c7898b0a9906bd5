"""What must hold for every policy, whatever part of format 3 a scenario uses."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from evshare import Vehicles, compare, make_policy
from evshare.data.model.session_table import Sessions
from evshare.envs import EVShareEnv
from evshare.evaluate import load_results
from evshare.policies import BidWrapper
from tests.helpers import ENV_ID, parallel_env, random_lifelike_scenario

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
ONLINE = [
    *("idle", "random", "uncontrolled", "edf", "llf", "greedy", "greedy-sharing", "mpc-day-ahead"),
    *("lyapunov", "lyapunov-admm", "adaptive", "adaptive-admm", "ppo-station", "ceilings", "generalist"),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_every_policy_is_feasible_and_none_beats_the_bound(seed):
    scenario = random_lifelike_scenario(seed, 36, stations=1 + seed % 4)
    policies = [*ONLINE, "mpc", "offline", *["mpc-stochastic"] * (seed % 4 == 1)]
    result = compare(scenario, policies, 0, charging="station" if seed % 5 == 4 else "chargers")
    assert not result.failures
    slack = 1e-5 * (1 + abs(result.lower_bound))
    for policy in policies:
        scores = result.scores(policy)
        assert not any(scores[key] for key in scores if key.endswith("violations")), policy
        assert scores["keeps_shed_limit"] or policy == "random"
        assert scores["adjusted_cost"] >= result.lower_bound - slack or not scores["keeps_shed_limit"], policy
        assert scores["sees_future"] == (policy in ("mpc", "offline"))


@pytest.mark.parametrize("seed", range(24))
def test_the_simulator_reaches_the_bound(seed):
    """At positive prices nothing gains by charging and discharging at once, so the program is exact."""
    result = compare(random_lifelike_scenario(seed, lowest_price=0.02), "offline", 0)
    assert result.total("offline", "adjusted_cost") == pytest.approx(result.lower_bound, rel=1e-4, abs=1e-3)


def with_other_truths(scenario, slot):
    """Vehicles that are there in the slot stay longer and need more. What they stated is the same."""
    now_s, stations = scenario.time_of(slot + 1).timestamp(), []
    for station, chargers in zip(scenario.stations, scenario.chargers, strict=True):
        log = station.vehicles.sessions
        here = (log.arrival_s < now_s) & (log.departure_s >= now_s)
        log = replace(log, departure_s=log.departure_s + 7200 * here, energy_kwh=log.energy_kwh + 9 * here)
        stations.append(replace(station, vehicles=replace(station.vehicles, sessions=log, chargers=chargers)))
    return replace(scenario, stations=stations)


def played(scenario, policy, slots, episode, **options):
    """All that a policy was shown and did."""
    env = EVShareEnv(scenario, split="all", **options)
    observation, info = env.reset(options={"episode": episode})
    player, seen = make_policy(policy, env), [*env.past_stays(10_000)._asdict().values()]
    for _ in range(slots):
        action = player.predict(observation)[0]
        seen += [observation, action, *info.values(), *env.vehicles(), env.timetable(), *env.departed(500)]
        observation, *_, info = env.step(action)
    return np.concatenate([np.ravel(each) for each in seen])


@pytest.mark.parametrize("charging", ["chargers", "station"])
@pytest.mark.parametrize("policy", ONLINE[2:])
def test_no_online_policy_is_moved_by_the_truth_of_a_present_vehicle(policy, charging):
    """Some of them came before the episode. None is full by then, since that would rightly be seen."""
    scenario = random_lifelike_scenario(2, 120, stations=3, slot_minutes=30, episode_days=0.5)
    start_s, rng = scenario.start.timestamp(), np.random.default_rng(0)

    def stating(station):
        arrival_s = start_s + 1800 * np.sort(rng.uniform(1, 100, 40))
        stay_s = 1800 * rng.uniform(2, 14, 40)
        stated = {
            "stated_departure_s": arrival_s + stay_s * rng.uniform(0.3, 2, 40),
            "stated_kwh": rng.uniform(5, 50, 40),
        }
        log = Sessions(arrival_s, arrival_s + stay_s, np.full(40, 500.0), **stated)
        vehicles = Vehicles(log, 11, chargers=12, discharge_kw=5)
        return replace(station, vehicles=vehicles, import_limit_kw=40)

    scenario = replace(scenario, stations=[stating(each) for each in scenario.stations])
    options = {"charging": charging, "forecast_hours": 24}
    true, other = (
        played(each, policy, 4, 3, **options) for each in (scenario, with_other_truths(scenario, 3 * 24 + 3))
    )
    np.testing.assert_array_equal(true, other)


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy", ["mpc-day-ahead", "lyapunov-admm", "adaptive", "adaptive-admm", "ppo-station"]
)
@pytest.mark.parametrize("is_site", [False, True])
def test_prices_move_a_policy_only_once_they_are_published(policy, is_site):
    scenario = random_lifelike_scenario(3, 144, stations=2, slot_minutes=60, episode_days=3)
    scenario = replace(scenario, tariff=replace(scenario.tariff, published_at=13, price_range=None))
    # The default penalties follow the median price of all the data.
    fixed = [
        replace(s, lost_load_cost=9, vehicles=s.vehicles and replace(s.vehicles, unmet_cost=2))
        for s in scenario.stations
    ]
    scenario = replace(scenario, stations=fixed)
    if not is_site:
        bare = {"vehicles": None, "import_limit_kw": None, "export_limit_kw": None, "curtail": False}
        stations = [replace(each, **bare) for each in scenario.stations]
        scenario = replace(scenario, stations=stations, tariff=replace(scenario.tariff, demand_charges=()))
    # The episode starts at 22:00, so its slot 26 is a midnight, and that day appears in slot 15.
    buy = np.where(np.arange(144) >= 72 + 26, 0.9, scenario.tariff.buy)
    dearer = replace(scenario, tariff=replace(scenario.tariff, buy=buy))
    np.testing.assert_array_equal(
        *(played(each, policy, 15, 1, forecast_hours=48) for each in (scenario, dearer))
    )
    runs = [compare(each, policy, 1).trajectory(policy).stored_kwh[15:26] for each in (scenario, dearer)]
    assert np.array_equal(*runs) == (policy == "lyapunov-admm")


@pytest.mark.parametrize("charging", ["chargers", "station"])
@pytest.mark.parametrize("seed", [1, 2, 7, 13])
def test_all_faces_agree(seed, charging):
    scenario = random_lifelike_scenario(seed, 96, stations=3, episode_days=0.125, slot_minutes=10)
    options = {
        "scenario": scenario,
        "charging": charging,
        "sharing": "auto",
        "split": "all",
        "starts": "random",
    }
    check_env(EVShareEnv(**options), skip_render_check=True)
    batch, singles = (gym.make_vec(ENV_ID, 3, mode, **options) for mode in ("vector_entry_point", "sync"))
    np.testing.assert_array_equal(batch.reset(seed=0)[0], singles.reset(seed=0)[0])
    batch.action_space.seed(0)
    for _ in range(80):
        actions = batch.action_space.sample()
        ours, theirs = batch.step(actions), singles.step(actions)
        assert ours[0] in batch.observation_space
        np.testing.assert_array_equal(ours[0], theirs[0])
        np.testing.assert_array_equal(ours[1], theirs[1])
    codec = batch.unwrapped.codec
    again = codec.encode_observation(codec.decode_observation(ours[0][0]))
    assert again == pytest.approx(ours[0][0], abs=1e-5)

    team = parallel_env(**options, render_mode="ansi")
    team.reset(seed=0)
    _, rewards, _, _, infos = team.step({name: team.action_space(name).sample() for name in team.agents})
    assert list(rewards.values()) == pytest.approx([-info["costs"].sum() for info in infos.values()])
    assert "station" in team.render()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_bids_of_an_agent_are_feasible_and_results_open_again(seed, tmp_path):
    scenario = random_lifelike_scenario(seed, stations=3)
    size = BidWrapper(EVShareEnv(scenario, split="all")).action_space.shape
    policies = {
        "agent": lambda observation: np.full(size, 0.3, np.float32),
        "greedy-sharing": "greedy-sharing",
    }
    result = compare(scenario, policies, 0, wrappers={"agent": BidWrapper}, out=tmp_path, bills="shapley")
    assert not result.failures and result.keeps_constraints("agent")
    assert load_results(tmp_path).to_dict() == result.to_dict() and result.to_dict()["format"] == 3
