from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from evshare import Battery, Link, Period, Scenario, Station, Tariff, compare, make_policy
from evshare.envs import EVShareEnv, System
from evshare.envs.devices.battery import INITIAL_KWH
from evshare.forecasting.series import SeriesForecast
from evshare.policies import AdmmSettings
from evshare.policies.adaptive.load_sharing import LoadSharing
from evshare.policies.adaptive.valuation import LEVELS, shedding_price, storage_values
from evshare.policies.bidding import make_market
from tests.helpers import (
    MEASURED,
    assert_no_resale_or_circles,
    needs_measured_data,
    random_scenario,
    short_days,
)
from tests.planning.test_history import hourly_history

BOTH = ["adaptive", "adaptive-admm"]


def test_values_are_the_slope_of_the_offline_optimum():
    rng = np.random.default_rng(0)
    # Every move is a whole number of slices, so the backward pass is exact.
    battery = Battery(
        max_kwh=LEVELS, charge_kw=2, discharge_kw=2, charge_efficiency=1, discharge_efficiency=1
    )
    buy, net = rng.uniform(0.05, 0.3, 30), rng.choice([-4.0, 0.0, 4.0], 30)
    station = Station("A", net.clip(min=0), -net.clip(max=0), battery)

    def optimum(start_kwh):
        begun = replace(station, battery=replace(battery, initial_kwh=start_kwh))
        bound = compare(Scenario([begun], Tariff(buy, 0.02), slot_minutes=60), "offline").lower_bound
        return bound - np.median(buy) * start_kwh

    params, table = System.of(Scenario([station], Tariff(buy), slot_minutes=60)).params, np.empty((1, LEVELS))
    storage_values(
        params, 0, buy[None], np.full((1, 30), 0.02), net[None], np.ones(1), 0.0, np.median(buy), table
    )
    for level in (0, 5, 20, 47):
        assert table[0, level] == pytest.approx(optimum(level) - optimum(level + 1), abs=1e-5)


def test_the_shedding_price_spends_just_the_budget():
    params = System.of(Scenario([Station("A", 1, shed_cost=0.01)], Tariff(0.1), slot_minutes=60)).params
    price, flexible = np.array([0.1, 0.2]), np.array([10.0, 10.0])
    # r = (price − μ / 10) / 0.2 gives 0.5 and 1 for free, and 0 and 0.4 at μ = 1.2.
    assert shedding_price(params, 0, price, flexible, 0.8) == 0
    assert shedding_price(params, 0, price, flexible, 0.2) == pytest.approx(1.2, abs=1e-4)


def test_the_forecast_repeats_a_daily_pattern_and_carries_a_lasting_shift():
    pattern = np.sin(np.arange(24 * 30) * 2 * np.pi / 24)
    drift = np.repeat(np.cumsum(np.random.default_rng(1).normal(0, 1, 10)), 72)
    series = np.array([pattern, pattern + drift])
    forecast = SeriesForecast(hourly_history(series[:, :-30]), 30, tells_weekends=False)
    futures = forecast.futures(30)
    np.testing.assert_allclose(
        futures[0], np.tile(pattern[-30:], (28, 1)), atol=1e-3
    )  # running means settle slowly
    usual_error = abs(drift[-1] - drift.mean())
    assert abs(futures[1, :, 0].mean() - series[1, -30]) < 0.2 * usual_error


def test_the_forecast_of_long_steps_is_the_mean_of_their_slots():
    forecast = SeriesForecast(hourly_history(1 + np.random.default_rng(0).normal(0, 0.1, (2, 24 * 9))), 30)
    slots, steps = forecast.futures(30)[1], forecast.mean_futures(np.array([1, 5, 24]))[1]
    np.testing.assert_allclose(steps[:, 0], slots[:, 0])
    np.testing.assert_allclose(steps[:, 1:].T, [slots[:, 1:6].mean(1), slots[:, 6:].mean(1)], atol=0.04)


def test_a_quiet_sunday_does_not_lower_the_forecast_for_monday():
    load = np.tile(np.repeat([10.0, 4.0], [5 * 24, 2 * 24]), 5) + np.random.default_rng(0).normal(0, 0.1, 840)
    forecast = SeriesForecast(hourly_history(np.array([np.full(840, 0.2), load])), 12)
    np.testing.assert_allclose(forecast.futures(12)[1], 10, atol=0.7)


def test_in_a_dear_spell_the_dear_days_count_most_and_a_fixed_tariff_favours_none():
    fixed = np.full(24 * 29, 0.2)
    spell = np.where(np.arange(len(fixed)) >= len(fixed) - 48, 1.0, fixed)
    rounded = np.append(fixed[:-24], fixed[-24:].astype(np.float32))
    weights = [SeriesForecast(hourly_history(buy[None])).weights() for buy in (spell, fixed, rounded)]
    assert weights[0][:2].sum() > 0.9 > 0.1 > weights[1][:2].sum()
    np.testing.assert_allclose(weights[1], weights[2])


@pytest.mark.parametrize("admm", [None, AdmmSettings(max_iterations=500)])
def test_net_load_is_shared_by_battery_power_as_far_as_the_links_allow(admm):
    stations = [
        Station(name, 0, battery=Battery(max_kwh=99, charge_kw=kw, discharge_kw=kw))
        for name, kw in (("A", 10), ("B", 30))
    ]
    for limit_kw, expected in ((50, [2, 6]), (1, [7, 1])):
        system = System.of(Scenario(stations, Tariff(0.1), [Link("A", "B", limit_kw)], slot_minutes=60))
        assert LoadSharing(system, make_market(system.network, admm)).parts(
            np.array([8.0, 0.0])
        ) == pytest.approx(expected, abs=1e-2)


def test_with_no_history_it_starts_as_the_lyapunov_controller_and_then_learns():
    result = compare(short_days(episode_days=14), ["adaptive", "lyapunov"], 0)
    ours, papers = (result.trajectory(name).battery_kw for name in result.policies)
    np.testing.assert_allclose(ours[:144], papers[:144], atol=0.3)  # lyapunov updates its w only hourly
    assert result.total("adaptive", "adjusted_cost") < 0.98 * result.total("lyapunov", "adjusted_cost")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_bounds_and_promise_hold_by_construction_once_it_has_learned(seed):
    scenario = random_scenario(seed, slots=24 * 8, slot_minutes=60, episode_days=2)
    fast = Battery(max_kwh=10, charge_kw=40, discharge_kw=40)  # against assumption A1
    scenario = replace(
        scenario, stations=[replace(scenario.stations[0], battery=fast), *scenario.stations[1:]]
    )
    result = compare(scenario, BOTH, "all")
    assert all(map(result.keeps_constraints, BOTH)) and not result.summary["projected_slots"].any()
    assert_no_resale_or_circles(System.of(scenario), result.trajectory("adaptive-admm", 3))


def test_a_tight_budget_is_spent_whole_and_when_energy_is_dear():
    buy = np.tile(np.repeat([0.1, 0.4], [18, 6]), 14)
    station = Station("A", 10, flexible_share=1, shed_cost=0.005, shed_limit=0.1)
    ratio = (
        compare(Scenario([station], Tariff(buy), slot_minutes=60), "adaptive", 1)
        .trajectory("adaptive")
        .shed_ratio
    )
    assert 0.0999 < ratio.mean() <= 0.1 and ratio[buy[:168] < 0.2].sum() < 0.02 * ratio.sum()


def test_without_links_a_station_bids_on_its_own_data_alone():
    scenario, charges = short_days(), []
    for stations in (scenario.stations, [scenario.stations[0], *short_days("volatile").stations[1:]]):
        env = EVShareEnv(replace(scenario, stations=stations), sharing="off")
        observation, _ = env.reset(options={"episode": 9})
        policy = make_policy("adaptive-admm", env)
        for _ in range(100):
            observation, _, _, _, info = env.step(policy.predict(observation)[0])
        charges.append(info["stored_kwh"][0])
    assert charges[0] == charges[1] != env.system.params[0, INITIAL_KWH]


@pytest.mark.slow
@needs_measured_data
@pytest.mark.parametrize("year", ["nsw-2024", "germany-2024"])
def test_it_is_near_the_bound_on_a_measured_year(year):
    bound = np.loadtxt(MEASURED / year / "reference.csv", delimiter=",", skiprows=1)[:, 1].sum()
    result = compare(MEASURED / year / "scenario.toml", BOTH, "test")
    central, distributed = result.summary["adjusted_cost"] / bound - 1
    assert (
        0 < central <= 0.025 and distributed <= central + 0.005 and all(map(result.keeps_constraints, BOTH))
    )


@pytest.mark.parametrize("start", [datetime(2024, 3, 10), datetime(2024, 10, 6)])
def test_a_clock_change_costs_nothing_under_a_timetable(start):
    """The last of the four weeks begins with the change. The battery must be full for the dear hour."""
    battery = Battery(max_kwh=40, charge_kw=10, discharge_kw=10, initial_kwh=0)
    tariff = Tariff(0.2, periods=[Period(buy=0.05, hours=[17, 18]), Period(buy=0.6, hours=[18, 19])])

    def cost(zone):
        keys = {"slot_minutes": 60, "start": start, "slots": 28 * 24, "timezone": zone}
        return compare(Scenario([Station("A", 10, battery=battery)], tariff, **keys), "adaptive", [3]).summary

    assert cost("Europe/Berlin")["adjusted_cost"].item() == pytest.approx(
        cost("UTC")["adjusted_cost"].item(), rel=2e-3
    )
