from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

from evshare import DemandCharge, Period, Scenario, Station, Tariff, Vehicles
from evshare.envs import EVShareEnv
from evshare.forecasting.expectations import Expectations
from evshare.forecasting.past_days import SAMPLED_DAYS
from evshare.planning.pace import Pace
from evshare.planning.rolling import DailyPlan
from evshare.planning.warm_pdhg import WarmPdhg
from evshare.policies.scale import Scale

MONDAY = datetime(2024, 1, 1)


def site(visits_of, tariff=None, **station):
    """Three weeks of hourly slots. `visits_of(day)` gives each vehicle's hours and kWh."""
    log = [
        (MONDAY + timedelta(day, hours=a), MONDAY + timedelta(day, hours=b), kwh)
        for day in range(21)
        for a, b, kwh in visits_of(day)
    ]
    station = Station("A", vehicles=Vehicles(log, 10, unmet_cost=5), **station)
    return Scenario([station], tariff or Tariff(0.1), slot_minutes=60, slots=21 * 24, start=MONDAY)


def told(scenario, episode, slot, futures=SAMPLED_DAYS):
    """The expectations in a slot, and its reading."""
    env = EVShareEnv(scenario)
    observation, _ = env.reset(options={"episode": episode})
    expected = Expectations(env, futures)
    for _ in range(slot + 1):
        expected.add(reading := env.codec.read(observation))
        observation = env.step(np.zeros(env.action_space.shape, np.float32))[0]
    return expected, reading


def test_it_expects_the_working_days_arrivals_and_the_peak_that_they_need():
    scenario = site(lambda day: [(8, 16, 40)] * (day % 7 < 5), Tariff(0.1, demand_charges=[DemandCharge(30)]))
    expected, reading = told(scenario, 2, 0)
    monday = expected.arrivals.coming(0, 24)
    assert sorted(monday.future) == list(range(SAMPLED_DAYS))
    assert set(zip(monday.first, monday.stop, monday.kwh, strict=True)) == {(8, 16, 40)}
    daily = DailyPlan(expected, WarmPdhg())
    assert daily.renew(reading) and not daily.renew(reading)
    assert daily.needed_kw.ravel() == pytest.approx(40 / 8, rel=0.03)
    assert not len(told(scenario, 2, 5 * 24)[0].arrivals.coming(5 * 24, 24).kwh)


def test_a_stay_that_the_episodes_start_cut_is_expected_whole():
    expected, _ = told(site(lambda day: [(20, 30, 50)]), 1, 0)
    saturday = expected.arrivals.coming(0, 6 * 24).only(np.s_[-SAMPLED_DAYS:])
    assert set(saturday.stop - saturday.first) == {10} and saturday.kwh == pytest.approx(50)


@pytest.mark.parametrize(("today", "least", "most"), [(40, 1, 1), (44, 1, 1), (80, 1.5, 2), (0, 0, 0.5)])
def test_the_rest_of_a_day_follows_its_morning_beyond_chance(today, least, most):
    scenario = site(lambda day: [(8, 10, 1)] * (today if day == 14 else 40) + [(15, 17, 1)] * 10)
    afternoon_kwh = told(scenario, 2, 12)[0].arrivals.coming(12, 12).kwh.sum() / SAMPLED_DAYS
    assert least - 1e-6 <= afternoon_kwh / 10 <= most + 1e-6


def test_a_site_that_has_doubled_is_expected_to_stay_so():
    expected, _ = told(site(lambda day: [(8, 10, 1)] * (100 if day >= 14 else 50)), 2, 24)
    assert expected.arrivals.coming(24, 24).kwh.sum() / SAMPLED_DAYS == pytest.approx(100, rel=0.1)


def test_a_timetable_is_known_from_the_first_slot_and_a_series_is_not():
    periods = [Period(0.3, hours=(16, 21))]
    known, _ = told(site(lambda day: [(8, 10, 1)], Tariff(0.1, buy_fee=0.05, periods=periods)), 0, 0)
    assert known.mean(24).window.buy == pytest.approx([0.15] * 16 + [0.35] * 5 + [0.15] * 3)
    series, _ = told(site(lambda day: [(8, 10, 1)], Tariff(0.1 + np.arange(21 * 24) % 24 / 100)), 0, 0)
    assert series.mean(24).window.buy == pytest.approx(0.1)


def test_the_price_scale_ignores_a_flat_fee_and_a_sell_price_without_pv():
    tariff = Tariff(0.1, periods=[Period(0.3, hours=(12, 24))], demand_charges=[DemandCharge(18)])

    def price_scale(pv_kw=0, **changes):
        expected, _ = told(site(lambda day: [(8, 10, 1)], replace(tariff, **changes), pv_kw=pv_kw), 2, 0)
        return expected.prices().price_scale(expected.system)

    # The swing is 0.2, and 4.2 per kW over a quarter of the week's hours is 0.1.
    assert [price_scale(), price_scale(buy_fee=0.25), price_scale(sell=0.09)] == pytest.approx([0.3] * 3)
    assert price_scale(pv_kw=1, sell=0.05) == pytest.approx(0.3 + 0.15)


def test_the_horizon_and_the_steps_follow_the_stays():
    assert Pace.of(np.array([6]), 1 / 12) == (6, 288, 24, 3, 2)
    assert Pace.of(np.array([120]), 1.0) == (120, 120, 8, 8, 1)


def test_a_crowd_on_a_quiet_sunday_does_not_multiply_mondays_vehicles():
    scenario = site(lambda day: [(8, 10, 1)] * (22 if day == 13 else 100 if day % 7 < 5 else 2))
    assert 100 <= told(scenario, 2, 0)[0].arrivals.coming(0, 24).kwh.sum() / SAMPLED_DAYS <= 120


@pytest.mark.parametrize("episode", [0, 2])
def test_spare_pv_that_may_not_be_exported_earns_nothing(episode):
    """So it loses the whole buy price, for the controllers that plan and for those that only scale their bids."""
    scenario = site(lambda day: [(8, 10, 1)], Tariff(0.1, 0.04), pv_kw=1, export_limit_kw=0, curtail=True)
    expected, reading = told(scenario, episode, 3)
    env = EVShareEnv(scenario)
    env.reset(options={"episode": episode})
    (scale := Scale(env.system)).start(env)
    scale.add(reading)
    assert [expected.prices().price_scale(env.system), scale.price_scale] == pytest.approx([0.1, 0.1])
