"""The past on the local clock, against what the time zone itself says."""

from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from evshare import Scenario, Station, Tariff
from evshare.forecasting.history import (
    DailyMeans,
    DayWeights,
    History,
    RunningHistory,
    readable_slots,
    weighted_sum,
)
from evshare.forecasting.series import SeriesForecast

# In Berlin, the clock changes at slot 74 after either.
CHANGES = pytest.mark.parametrize("start", [datetime(2024, 3, 28), datetime(2024, 10, 24)])


def hourly_history(past, slots_to_come=48):
    """Of [series, slot], with the next slot at midnight on a Monday."""
    week_s = 3600.0 * (np.arange(-past.shape[1], slots_to_come) % 168)
    return RunningHistory(past.T, week_s, 1.0)


def hours_in_berlin(start):
    """A week of [slot, (hour on the clock, hour by the sun)], and its local times."""
    scenario = Scenario(
        [Station("A", 1)], Tariff(0.1), slot_minutes=60, start=start, timezone="Europe/Berlin"
    )
    hours = [(scenario.time_of(slot).hour, slot % 24) for slot in range(168)]
    return np.array(hours, float), scenario.week_seconds(0, 168)


@pytest.mark.parametrize(("in_play", "last_day"), [([0], False), ([0, 3], True)])
def test_gaps_are_never_read_and_test_episodes_only_for_a_test(in_play, last_day):
    scenario = Scenario(
        [Station("A", 1)], Tariff(0.1), slot_minutes=1440, episode_days=1, dropped_episodes=[1]
    )
    assert readable_slots(scenario, -1, 5, in_play).tolist() == [False, True, False, True, last_day, False]


def test_a_day_weighs_by_its_likeness_and_halves_with_age():
    weights = DayWeights(other_kind=1, same_kind=10, same_weekday=100, half_life_days=2)
    # For a Friday: a Thursday, a Sunday, and a Friday of the week before.
    assert_allclose(weights.of(11, np.array([10, 6, 4]), np.array([0, 2, 4])), [10, 0.5, 25])


def test_a_weighted_sum_keeps_the_shape_of_a_row():
    rng = np.random.default_rng(0)
    values, rows, weights = rng.random((9, 2, 3)), rng.integers(9, size=(4, 5)), rng.random((4, 5))
    weights[1], weights[3, 2] = 0, 0
    assert_allclose(weighted_sum(values, rows, weights), np.einsum("ik,ikab->iab", weights, values[rows]))


@CHANGES
def test_like_days_start_at_the_same_hour_and_hold_no_gap(start):
    hours, week_s = hours_in_berlin(start)
    history, now = History(hours, week_s, 1.0, np.arange(168) != 40), np.array([10, 132])
    sources, weights = history.like_days(now, 5, DayWeights(1, 1, 1, np.inf))
    assert_array_equal(hours[sources[1], 0], hours[132, 0])
    assert_allclose(weights, [[0] * 5, [0.25, 0.25, 0.25, 0, 0.25]])


@CHANGES
def test_daily_means_follow_the_clock_or_the_sun(start):
    hours, week_s = hours_in_berlin(start)
    now = np.arange(72, 120)
    means = DailyMeans(History(hours, week_s, 1.0, np.ones(168, bool), [False, True]), now, 2, 3)
    for ahead in (1, 7, 30):
        assert_array_equal(means.ahead(ahead), hours[now + ahead])


@CHANGES
@pytest.mark.parametrize("known", [50, 74, 100])
def test_a_running_history_keeps_whole_days_across_a_change(start, known):
    hours, week_s = hours_in_berlin(start)
    history = RunningHistory(hours[:known], week_s, 1.0, by_sun=[False, True])
    for row in hours[known:133]:
        history.append(row)
    assert_array_equal(history.recent(133)[:, 12::24].T, [hours[132]] * 6)


@CHANGES
def test_a_forecast_is_fitted_anew_when_the_clock_changes(start):
    values, week_s = np.random.default_rng(0).random((168, 2)), hours_in_berlin(start)[1]
    running = SeriesForecast(history := RunningHistory(values[:73], week_s, 1.0), 6, tells_weekends=False)
    running.futures(6)
    for row in values[73:76]:
        history.append(row)
    assert_allclose(running.futures(6), SeriesForecast(history, 6, tells_weekends=False).futures(6))
