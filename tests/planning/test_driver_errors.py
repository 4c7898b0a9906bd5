"""What is learnt of drivers who always misjudge in the same way."""

from datetime import UTC, datetime

import numpy as np
import pytest

from evshare import Scenario, Station, Tariff, Vehicles
from evshare.data.model.session_table import Sessions
from evshare.envs import EVShareEnv
from evshare.forecasting.driver_errors import EARLY, DriverErrors, PastDrivers, departure_exponent
from tests.planning.test_expectations import told


def likeliest(drivers, hour, stay, kwh):
    guesses, weights = drivers.guesses(hour, np.log([[stay], [kwh]]))
    return guesses @ weights / weights.sum()


def test_a_statement_counts_as_far_as_it_has_proved_true():
    """Stays are always half of what is stated, and needs are 10 kWh whatever is stated."""
    stated = np.random.default_rng(0).uniform(10, 40, (2, 2000))
    true = np.array([stated[0] / 2, np.full(2000, 10)])
    drivers = PastDrivers(np.log(stated), np.log(true), np.full(2000, 8.0))
    assert likeliest(drivers, 8, 16, 15) == pytest.approx([8, 10], rel=0.01)
    assert likeliest(drivers, 8, 36, 35) == pytest.approx([18, 10], rel=0.01)


def test_drivers_who_came_at_a_like_hour_count_most_across_midnight():
    hours = np.tile([23.5, 12], 500)
    true = np.array([np.where(hours > 20, 30, 5), np.full(1000, 10)])
    drivers = PastDrivers(np.log(np.full((2, 1000), 10)), np.log(true), hours)
    assert likeliest(drivers, 48.0, 10, 10)[0] > 25


def test_the_departure_exponent_passes_through_the_early_quantile():
    assert 0.6 ** departure_exponent(0.6) / 2 == pytest.approx(EARLY)


def habits():
    """Each day, ten drivers come at 08:00 and stay two hours, and ten at 09:00 and stay eight.

    All state five hours and 12 kWh, and need 6.
    """
    start = datetime(2024, 1, 1, tzinfo=UTC)
    hours = np.array(
        [24 * day + np.array(own) for day in range(21) for own in [(8, 10, 13), (9, 17, 14)] * 10]
    )
    comes_s, goes_s, stated_s = start.timestamp() + 3600.0 * hours.T
    kwh = np.full(len(hours), 6.0)
    sessions = Sessions(comes_s, goes_s, kwh, stated_departure_s=stated_s, stated_kwh=2 * kwh)
    station = Station("A", vehicles=Vehicles(sessions, 10))
    return Scenario([station], Tariff(0.1), slot_minutes=60, start=start, slots=21 * 24)


def test_habits_are_learnt_by_the_hour_of_arrival():
    draws = told(habits(), 2, 9)[0].driver_errors.draws
    assert sorted(np.median(draws.slots_left, axis=1)) == [1] * 10 + [8] * 10
    assert np.median(draws.need_kwh) == pytest.approx(6)


def test_no_draw_has_a_vehicle_gone_that_is_still_here():
    """On the first day there is only the prior, whose stays run from two to fourteen hours."""
    for slot in (9, 11, 15):
        draws = told(habits(), 0, slot)[0].driver_errors.draws
        assert slot + draws.slots_left.max() == 9 + 14
        assert np.mean(draws.slots_left[-1] == 1) < 0.3


def test_what_a_vehicle_has_taken_is_no_longer_needed():
    env = EVShareEnv(habits())
    observation, _ = env.reset(options={"episode": 2})
    errors = DriverErrors(env)
    for _ in range(11):
        observation = env.step(np.full(env.action_space.shape, 0.1, np.float32))[0]
        errors.add(env.codec.read(observation), today=0)
    assert np.median(errors.draws.need_kwh) == pytest.approx(6 - 2 * 1)  # after two hours at a tenth of 10 kW


@pytest.mark.parametrize("futures", [7, 16, 63])
def test_a_future_does_not_give_like_vehicles_the_same_draw(futures):
    expected, reading = told(habits(), 0, 8, futures)
    here = expected.arrivals.present(reading)
    assert len(here.kwh) == 10 * futures and np.ptp(here.kwh[here.future == 0]) > 1
