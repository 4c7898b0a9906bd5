"""The replay that finds a policy which reads the future from the scenario."""

from dataclasses import replace

import numpy as np
import pytest

from evshare import Battery, Scenario, Station, Tariff
from evshare.agents.wrapping import Wrapped
from evshare.catalog import Spec
from evshare.envs import EVShareEnv
from evshare.evaluate.benchmark import AGENT, as_text, benchmark
from evshare.evaluate.playing.job import Job
from evshare.evaluate.playing.peeking import Replays
from evshare.policies import BasePolicy, CeilingWrapper, Decision
from tests.helpers import random_lifelike_scenario, short_days

RNG = np.random.default_rng(0)
STATION = Station("A", 30, RNG.uniform(0, 50, 384), Battery(max_kwh=40, charge_kw=10, discharge_kw=10))
SCENARIO = Scenario([STATION], Tariff(RNG.uniform(0.05, 0.5, 384)), slot_minutes=60, episode_days=2)


def charging_if(condition):
    """A policy that charges its batteries where `condition(policy, slot of the whole series)` holds."""

    class Policy(BasePolicy):
        def decide(self, reading):
            kwh = 10.0 if condition(self, self.env.first_slot + reading.slot) else -10.0
            stations = self.system.stations
            return Decision(np.full(stations, kwh), np.zeros(stations), np.zeros(self.system.links))

    return Policy


def dearer_in(slots):
    return charging_if(
        lambda own, now: own.env.scenario.tariff.buy[now + slots] > own.env.scenario.tariff.buy[now]
    )


def verdict(policy, scenario=SCENARIO, episode=3):
    return Replays(scenario, episode).verdict(Job("it", policy, episode, 0, "links"))


@pytest.mark.parametrize(
    "policy",
    [
        dearer_in(1),
        dearer_in(24),
        dearer_in(1)(EVShareEnv(SCENARIO)),
        charging_if(lambda own, now: own.env.scenario.stations[0].pv_kw[now + 2] < 25),
        charging_if(lambda own, now: own.env.scenario.tariff.buy[now + 1] > np.random.uniform(0, 0.5)),
    ],
)
def test_reading_ahead_is_marked(policy):
    assert verdict(policy).sees_future


def test_reading_later_arrivals_is_marked():
    def is_busy(own, now):
        stays = own.env.scenario.stays
        return np.any((now < stays.first) & (stays.first < now + 12))

    assert verdict(charging_if(is_busy), short_days("workplace")).sees_future


def test_behind_a_wrapper_a_choice_that_has_no_effect_counts_too():
    def agent(env):
        core = env.unwrapped
        return lambda observation: np.array([core.scenario.tariff.buy[core.first_slot + core.slot + 1]])

    no_battery = replace(SCENARIO, stations=[replace(STATION, battery=None)])
    assert verdict(Wrapped(agent, CeilingWrapper), no_battery).sees_future


def test_published_prices_may_be_read_but_no_later_ones():
    scenario = replace(SCENARIO, tariff=replace(SCENARIO.tariff, published_at=13))
    assert verdict(dearer_in(11), scenario) == (False, "") and verdict(dearer_in(24), scenario).sees_future


def test_the_past_and_training_episodes_may_be_read():
    def below_training_mean(own, now):
        return own.env.scenario.tariff.buy[now] < own.env.scenario.episode_window(4).buy.mean()

    assert verdict(dearer_in(-1)) == verdict(charging_if(below_training_mean)) == (False, "")


def test_drawing_at_random_is_never_marked():
    class OwnGenerator:
        rng = None

        def predict(self, observation):
            self.rng = self.rng or np.random.default_rng(1)
            return self.rng.uniform(-1, 1, 2), None

    assert verdict(OwnGenerator()) == verdict(charging_if(lambda *_: np.random.random() < 0.5)) == (False, "")
    assert "Seed its random numbers" in verdict(lambda observation: RNG.uniform(-1, 1, 2)).note

    def one_coin(env):
        entry = RNG.choice([-1.0, 1.0])
        return lambda observation: np.full(2, entry)

    rarely = charging_if(lambda *_: RNG.random() < 0.005)
    assert not any(verdict(policy).sees_future for policy in [one_coin, rarely] * 5)


def test_the_global_generator_is_left_as_it_was():
    before = np.random.get_state()[1].copy()
    verdict(charging_if(lambda *_: np.random.random() < 0.5))
    np.testing.assert_array_equal(np.random.get_state()[1], before)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
@pytest.mark.parametrize("seed", range(4))
def test_no_online_policy_moves_whatever_the_scenario_holds(seed):
    scenario = random_lifelike_scenario(seed, 96, slot_minutes=60, episode_days=1, stations=2)
    for name in ("lyapunov", "adaptive", "ceilings"):
        assert verdict(Spec(name, {}), scenario) == (False, "")
    assert verdict(Spec("offline", {}), scenario).sees_future


def test_benchmark_marks_the_row_and_says_why():
    table = benchmark([dearer_in(-1), dearer_in(-2)], [SCENARIO])
    assert not table["sees_future"].any()
    text = as_text(
        benchmark([dearer_in(-1), lambda env: dearer_in(1 if env.episode < 7 else 0)(env)], [SCENARIO])
    )
    assert f"{AGENT} (sees the future)" in text and f"{AGENT} 2: It reads the future: in episode 3" in text
