"""Forecasts of the prices that are not yet published."""

import numpy as np
import pandas as pd
import pytest

from evshare import Scenario, Station, Tariff, Vehicles, compare
from evshare.forecasting.series import SeriesForecast
from tests.planning.test_history import hourly_history


@pytest.mark.parametrize("drift", [0, 0.2])
def test_a_vehicle_fills_in_a_cheap_morning_that_is_known_to_end(drift):
    """Nights cost 0.2 and days 0.3, around a level that drifts. One morning costs a tenth of any of them."""
    times = pd.date_range("2025-06-02", periods=21 * 24, freq="h", tz="Europe/Berlin")
    level = np.exp(np.cumsum(np.random.default_rng(4).normal(0, drift / 24**0.5, len(times))))
    price = pd.Series(np.where((times.hour >= 1) & (times.hour < 5), 0.2, 0.3) * level, times)
    price["2025-06-21 10:00":"2025-06-21 12:00"] = price.min() / 10
    cars = Vehicles([("2025-06-21 09:00", "2025-06-22 07:00", 30)], charger_kw=11)
    scenario = Scenario([Station("home", 1, vehicles=cars)], Tariff(price, published_at=13))
    result = compare(scenario, ["adaptive", "mpc-day-ahead"], 2)
    for policy in result.policies:
        assert result.trajectory(policy).vehicle_kw[130:133].sum() > 29, policy


def test_the_rounding_of_observations_is_no_sign_that_a_surprise_will_last():
    """Three weeks of one day's pattern, the last of them in float32; and then one slot that is far off."""
    past = np.tile(0.3 + 0.1 * (np.arange(24) < 6), (2, 21))
    past[:, 14 * 24 :] = past[:, 14 * 24 :].astype(np.float32)
    forecast = SeriesForecast(history := hourly_history(past), 12, tells_weekends=False)
    forecast.futures(12)
    history.append(np.array([0.02, 0.02]))
    assert forecast.futures(12) == pytest.approx(np.broadcast_to(past[:, None, 1:13], (2, 21, 12)), abs=0.01)


def test_forecasts_take_up_the_days_pattern_where_the_published_prices_end():
    """Nights cost 0.2 until 06:00, and days 0.3. At midnight, the prices until 04:00 are known."""
    day = np.where(np.arange(24) < 6, 0.2, 0.3)
    timetable = np.tile(np.where(np.arange(24) < 4, day, np.nan), (2, 1))
    forecast = SeriesForecast(history := hourly_history(np.tile(day, (2, 21))), 12, timetable)
    history.append(timetable[:, 0])
    assert forecast.futures(12) == pytest.approx(np.broadcast_to(day[1:13], (2, 21, 12)))
