"""What must hold for every policy in the catalog."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from evshare import EvshareError, Vehicles, compare, make_policy
from evshare.catalog import Spec
from evshare.envs import EVShareEnv, System
from evshare.evaluate import rollout
from tests.helpers import assert_no_resale_or_circles, random_real_scenario, random_scenario, short_days

ONLINE = [
    "idle",
    "random",
    "uncontrolled",
    "edf",
    "llf",
    "greedy",
    "greedy-sharing",
    "lyapunov",
    "lyapunov-admm",
    "adaptive",
    "adaptive-admm",
    "ceilings",
    "any-site",
    "generalist",
    "selfish",
]
ONLINE += ["mpc-day-ahead:horizon=8"]
SLOW = ["mpc-stochastic"]
SEERS = ["mpc", "mpc:forecast=noisy:shedding=budget", "offline"]
EVERY = ONLINE + SEERS


@pytest.mark.parametrize("sharing", ["links", "auto", "off"])
@pytest.mark.parametrize("seed", range(5))
def test_every_policy_is_feasible_and_none_that_keeps_the_promise_beats_the_bound(seed, sharing):
    result = compare(random_scenario(seed), EVERY, sharing=sharing)
    table = result.summary
    assert not result.failures
    assert not table[["battery_violations", "balance_violations", "link_violations"]].to_numpy().any()
    assert not table["projected_slots"].drop("random").any()
    assert table["keeps_shed_limit"].drop(["random", "lyapunov", "lyapunov-admm"]).all()
    assert table["adjusted_cost"][table["keeps_shed_limit"]].min() >= result.lower_bound - 1e-5
    assert list(table.index[table["sees_future"]]) == SEERS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "sharing"), [*((seed, "links") for seed in range(10)), (1, "auto"), (2, "off")]
)
def test_at_real_stations_too_every_policy_is_feasible_and_none_beats_the_bound(seed, sharing):
    scenario = random_real_scenario(seed)
    result = compare(scenario, EVERY, sharing=sharing)
    table = result.summary
    assert not result.failures and not table.filter(like="violations").to_numpy().any()
    assert table["keeps_shed_limit"].drop("random").all()
    assert table["adjusted_cost"][table["keeps_shed_limit"]].min() >= result.lower_bound - 1e-4
    if sharing != "auto":  # that routes surplus only, and so not what a policy planned to pass on
        # idle and selfish leave curtailing to the limit, and truncated ADMM may agree on a sale that it cuts.
        cut = ["idle", "selfish", "random", "lyapunov-admm", "adaptive-admm"]
        assert not table["projected_slots"].drop(cut).any()
    if sharing == "links" and not (system := System.of(scenario)).is_constrained:
        for policy in set(EVERY) - {
            "random",
            "ceilings",
            "any-site",
            "generalist",
        }:  # whose PV serves a peer before its own optional loads
            assert_no_resale_or_circles(system, result.trajectory(policy))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [random_scenario, random_real_scenario])
def test_the_slow_policies_are_feasible_and_do_not_beat_the_bound(make, seed):
    result = compare(make(seed), [*SLOW, "offline"])
    for policy in SLOW:
        assert result.keeps_constraints(policy) and not result.scores(policy)["sees_future"]
        assert result.total(policy, "adjusted_cost") >= result.lower_bound - 1e-4


@pytest.mark.parametrize("name", [*ONLINE, *SLOW, "offline"])
def test_a_later_arrival_moves_no_online_policy(name):
    scenario, actions = random_real_scenario(6, slots=24 * 9, slot_minutes=60, episode_days=1), []
    arrival = scenario.time_of(24 * 8 + 12)
    for kwh in (1, 200):
        log = [(scenario.time_of(24 * day + 6), scenario.time_of(24 * day + 16), 50) for day in range(9)]
        vehicles = Vehicles(
            [*log, (arrival + timedelta(hours=kwh == 1), arrival + timedelta(hours=5), kwh)], 40, 2
        )
        busy = replace(scenario.stations[0], vehicles=vehicles, import_limit_kw=20)
        env = EVShareEnv(replace(scenario, stations=[busy, *scenario.stations[1:]]))
        played = rollout(env, make_policy(name, env), 8)
        actions.append(np.hstack([*played[:3], played.requested_vehicle_kw])[:12])
    assert np.array_equal(*actions) == (name != "offline")


def with_another_future(scenario, slot):
    def changed(series):
        return np.concatenate([series[:slot], series[slot:][::-1] * 3 + 1])

    stations = [replace(s, demand_kw=changed(s.demand_kw), pv_kw=changed(s.pv_kw)) for s in scenario.stations]
    return replace(
        scenario, stations=stations, tariff=replace(scenario.tariff, buy=changed(scenario.tariff.buy))
    )


@pytest.mark.parametrize("episode", [0, 7])
@pytest.mark.parametrize("name", [*ONLINE, "ppo", "ppo-station", "offline"])
def test_future_data_changes_no_earlier_action_of_an_online_policy(name, episode):
    scenario, actions = short_days("volatile"), []
    for version in (scenario, with_another_future(scenario, 144 * episode + 80)):
        env = EVShareEnv(version)
        actions.append(np.hstack(rollout(env, make_policy(name, env), episode)[:3])[:80])
    assert np.array_equal(*actions) == (name != "offline")


@pytest.mark.parametrize("name", [*EVERY, "ppo", "ppo-station"])
def test_a_policy_carries_nothing_from_one_episode_to_the_next(name):
    env = EVShareEnv(short_days("volatile", episode_days=0.25))
    used = make_policy(name, env)
    rollout(env, used, 2)
    np.testing.assert_array_equal(
        rollout(env, used, 9).grid_kw, rollout(env, make_policy(name, env), 9).grid_kw
    )


def test_episode_start_resets_and_a_batch_of_one_keeps_its_shape():
    env = EVShareEnv(short_days())
    observation, _ = env.reset(seed=0)
    policy = make_policy("random", env)
    first, second = policy.predict(observation)[0], policy.predict(observation)[0]
    again, _ = policy.predict(observation[None], episode_start=np.array([True]))
    assert again.shape == (1, 9) and np.array_equal(again[0], first) and not np.array_equal(first, second)


@pytest.mark.parametrize(
    ("text", "name", "options"),
    [
        ("mpc:horizon=12", "mpc", {"horizon": 12}),
        ("lyapunov-admm:rho=0.2:warm_start=false", "lyapunov-admm", {"rho": 0.2, "warm_start": False}),
        ("my.module:make:path=C:\\a.npz", "my.module:make", {"path": "C:\\a.npz"}),
    ],
)
def test_specs_are_parsed(text, name, options):
    assert Spec.parse(text) == (name, options)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("gredy", "Did you mean 'greedy'"),
        ("mpc:horizn=3", "Did you mean 'horizon'"),
        ("mpc:3", "key=value"),
        ("mpc:horizon=-1", "horizon must be at least 0"),
        ("lyapunov:max_iterations=3", "no option 'max_iterations'"),
        ("lyapunov-admm:max_iterations=many", "whole number"),
        ("no.such:thing", "Cannot load"),
    ],
)
def test_bad_names_and_options_are_explained(name, message):
    with pytest.raises(EvshareError, match=message):
        make_policy(name, EVShareEnv(short_days()))
