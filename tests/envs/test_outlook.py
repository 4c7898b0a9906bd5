from datetime import datetime
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import evshare
from evshare import Scenario, Station, Tariff
from evshare.envs import EVShareEnv
from tests.envs.test_starts import HOURS, counting, play
from tests.helpers import across_a_clock_change


def demand_ahead(env, start):
    forecast = env.codec.decode_observation(env.reset(options={"start": start})[0]).forecast
    return forecast[env.codec.forecast_series.index("A/demand_kw")]


def test_forecasts_worked_on_paper():
    past, exact = (
        EVShareEnv(counting(), episode_days=0.125, forecast_hours=3, forecast=kind)
        for kind in ("past", "exact")
    )
    assert_allclose(demand_ahead(past, 5), [5, 5, 5], rtol=1e-5)  # no earlier day
    assert_allclose(demand_ahead(past, 50), [15, 16, 17], rtol=1e-5)  # the mean of 27 and 3, ...
    assert_allclose(demand_ahead(past, 98), [27, 28, 29], rtol=1e-5)  # without 75, which is a test slot
    assert_allclose(demand_ahead(exact, 69), [70, 71, 24], rtol=1e-5)  # as is 72


@pytest.mark.parametrize("starts", ["episodes", "random"])
def test_the_past_forecast_is_unmoved_by_future_data(starts):
    settings = {"split": "all", "starts": starts, "forecast_hours": 60}
    ours, theirs = (
        play(EVShareEnv(counting(demand), **settings), options={"start": 200})
        for demand in (HOURS, np.where(HOURS > 210, 999, HOURS))
    )
    assert_array_equal(ours[:11], theirs[:11])
    assert (ours[11] != theirs[11]).any()


@pytest.mark.parametrize("kind", ["past", "noisy", "exact"])
def test_no_training_observation_depends_on_test_data(kind):
    settings = {"starts": "random", "forecast_hours": 30, "forecast": kind}
    ours, theirs = (
        EVShareEnv(counting(d), **settings) for d in (HOURS, np.where(HOURS // 24 % 4 == 3, 999, HOURS))
    )
    for reset in [{"options": {"start": 48}}, *({"seed": seed} for seed in range(12))]:
        assert_array_equal(play(ours, **reset), play(theirs, **reset))


@pytest.mark.parametrize("kind", ["past", "noisy", "exact"])
def test_a_comparison_marks_forecasts_that_see_the_future(kind):
    env = EVShareEnv(counting(), forecast_hours=2, forecast=kind)
    result = evshare.compare(env.scenario, {"mine": evshare.make_policy("greedy", env)})
    assert [run.scores["sees_future"] for run in result.runs] == [kind != "past"]


def test_forecasts_follow_the_usual_entries_and_hold_the_arrivals():
    env, plain = EVShareEnv("workplace", forecast_hours=12, forecast="exact"), EVShareEnv("workplace")
    observation, usual = (each.reset(options={"episode": 1})[0] for each in (env, plain))
    assert_array_equal(observation[: len(usual)], usual)
    assert observation in env.observation_space
    assert len(set(env.codec.observation_names)) == len(observation)
    seen = env.codec.decode_observation(observation)
    assert_allclose(env.codec.encode_observation(seen), observation, atol=1e-6)
    stays = env.future_stays()
    soon = (stays.first > 0) & (stays.first <= 12 / env.system.slot_hours)
    arriving = ["arriving" in name for name in env.codec.forecast_series]
    assert seen.forecast[arriving].sum() == pytest.approx(stays.kwh[soon].sum(), rel=1e-5) != 0


def test_each_agent_sees_its_own_forecasts():
    pytest.importorskip("pettingzoo", reason="needs the multiagent extra")
    from evshare.envs.multiagent import parallel_env

    env = parallel_env(starts="random", episode_days=1, forecast_hours=2)
    observations, _ = env.reset(seed=0)
    for name, names in env.observation_names.items():
        assert len(observations[name]) == len(names) == 13 + 4 * 2
        assert names[-1] == f"{name}/demand_kw+2h"


@pytest.mark.parametrize("start", [datetime(2024, 3, 20), datetime(2024, 10, 16)])
def test_the_past_follows_the_clock_across_its_change_and_pv_follows_the_sun(start):
    scenario = across_a_clock_change(start)
    past, exact = (
        EVShareEnv(scenario, split="all", forecast_hours=30, forecast=kind).simulator.outlook.forecasts(
            72, 400
        )
        for kind in ("past", "exact")
    )
    assert_allclose(past, exact)


@pytest.mark.parametrize("start", [datetime(2024, 3, 20), datetime(2024, 10, 16)])
def test_a_clock_change_lets_no_later_slot_into_the_past(start):
    rising = Scenario(
        [Station("A", np.arange(504.0))], Tariff(0.2), slot_minutes=60, start=start, timezone="CET"
    )
    outlook = EVShareEnv(rising, split="all", forecast_hours=30).simulator.outlook
    with mock.patch("evshare.envs.observed_forecasts.AVERAGED_DAYS", 1):
        assert_array_equal(outlook.forecasts(48, 400)[:, 3].max(axis=1) <= np.arange(48, 400), True)
