"""What `adaptive` takes stored energy to be worth, with batteries that lose some of it."""

from dataclasses import replace

import numpy as np
import pytest

from evshare import Battery, Scenario, Station, Tariff, compare
from evshare.data import synthetic_scenario
from evshare.envs import System
from evshare.policies.adaptive.valuation import LEVELS, storage_values

ETA_CHARGE, ETA_DISCHARGE, WEAR = 0.8, 0.7, 0.01
LOSSY = Battery(
    max_kwh=48,
    initial_kwh=0,
    charge_kw=10,
    discharge_kw=10,
    charge_efficiency=ETA_CHARGE,
    discharge_efficiency=ETA_DISCHARGE,
    wear_cost=WEAR,
)


def values_before_one_hour(net_kw, end_value):
    """The value of each kWh, where an hour at 0.3 and 0.1 is left and the battery can move 0.5 kWh in it."""
    station = Station("A", 0, battery=replace(LOSSY, max_kwh=LEVELS, charge_kw=0.5, discharge_kw=0.5))
    params, table = System.of(Scenario([station], Tariff(0.3), slot_minutes=60)).params, np.empty((1, LEVELS))
    buy, sell, net_kwh = (np.full((1, 1), value) for value in (0.3, 0.1, net_kw))
    storage_values(params, 0, buy, sell, net_kwh, np.ones(1), 0.0, end_value, table)
    return table[0]


def test_the_first_kwh_is_worth_what_it_delivers():
    # Of the 0.5 kWh that it can deliver, 0.2 cover the deficit and 0.3 are sold. What stays is worth 0.02.
    first, *others = values_before_one_hour(0.2, end_value=0.02)
    assert first == pytest.approx(0.2 * (0.3 - WEAR) + 0.3 * (0.1 - WEAR) + 0.02 * (1 - 0.5 / ETA_DISCHARGE))
    assert others == pytest.approx([0.02] * len(others))


def test_the_last_kwh_is_worth_what_it_would_cost_to_store():
    # Without it, the battery would take the 0.2 kWh of surplus and buy 0.3. What it cannot make up is worth 1.
    *others, last = values_before_one_hour(-0.2, end_value=1.0)
    assert last == pytest.approx(0.2 * (0.1 + WEAR) + 0.3 * (0.3 + WEAR) + 1 - 0.5 * ETA_CHARGE)
    assert others == pytest.approx([1] * len(others))


def after_a_week_of(buy, sell=0.01, demand_kw=20, pv_kw=0, battery=LOSSY):
    """What `adaptive` does on the eighth of eight equal days, given hour by hour."""
    buy, sell, demand_kw, pv_kw = (np.resize(hourly, 8 * 24) for hourly in (buy, sell, demand_kw, pv_kw))
    stations = [Station("A", demand_kw, pv_kw, battery)]
    scenario = Scenario(stations, Tariff(buy, sell), slot_minutes=60, episode_days=1)
    return compare(scenario, "adaptive", 7).trajectory("adaptive")


@pytest.mark.parametrize(("margin", "fullest_kwh"), [(0.97, 0), (1.03, 48)])
@pytest.mark.parametrize("trade", ["buys and uses", "saves PV and uses", "buys and sells"])
def test_it_cycles_just_where_the_spread_pays_for_both_losses(trade, margin, fullest_kwh):
    def day(early, late):
        return np.repeat([early, late], [16, 8])

    dear = margin * ((0.1 + WEAR) / ETA_CHARGE / ETA_DISCHARGE + WEAR)
    played = after_a_week_of(
        **{
            "buys and uses": {"buy": day(0.1, dear)},
            "saves PV and uses": {"buy": day(0.11, dear), "sell": 0.1, "pv_kw": day(40, 0)},
            "buys and sells": {"buy": day(0.1, 1.0), "sell": day(0.01, dear), "demand_kw": 0},
        }[trade]
    )
    assert played.stored_kwh.max() == pytest.approx(fullest_kwh, abs=1)
    assert played.stored_kwh[-1, 0] == pytest.approx(0, abs=1)


def test_it_buys_at_night_for_the_evening():
    # Only the first six hours are cheap enough, and they are just enough to fill the battery.
    played = after_a_week_of(np.repeat([0.15, 0.2, 0.35], [6, 14, 4]))
    assert played.stored_kwh[[5, 19, 23], 0] == pytest.approx([48, 48, 0], abs=2)


@pytest.mark.parametrize(("last_price", "left_kwh"), [(0.13, 48), (0.17, 0)])
def test_what_is_left_at_the_end_is_valued_at_the_median_price(last_price, left_kwh):
    # The median is 0.2 and the mean near 0.5. A kWh bought in the last hours pays below 0.8 × 0.2 − 0.01.
    played = after_a_week_of(np.repeat([0.2, 2.0, last_price], [13, 4, 7]))
    assert played.stored_kwh[-1, 0] == pytest.approx(left_kwh, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "largest_gap"), [("paper", 0.022), ("volatile", 0.06)])
def test_on_a_synthetic_week_it_is_near_the_bound_and_ahead_of_the_others(name, largest_gap):
    policies = ["greedy-sharing", "lyapunov", "lyapunov-admm", "adaptive", "adaptive-admm", "offline"]
    result = compare(synthetic_scenario(name, 3, weeks=5), policies, 4)  # a training week
    gap = result.summary["gap"]
    assert all(map(result.keeps_constraints, ["adaptive", "adaptive-admm"]))
    assert 0 < gap["adaptive"] <= largest_gap and gap["adaptive-admm"] <= gap["adaptive"] + 0.005
    assert gap["adaptive"] < gap["lyapunov"] < gap["greedy-sharing"]
    assert gap["lyapunov-admm"] <= gap["lyapunov"] + 0.0025


def test_a_long_step_is_worth_as_much_as_its_equal_slots():
    # Each move is a whole number of slices, so neither pass rounds.
    battery = Battery(
        max_kwh=LEVELS, charge_kw=5, discharge_kw=3, charge_efficiency=1, discharge_efficiency=1
    )
    params = System.of(Scenario([Station("A", 0, battery=battery)], Tariff(0.3), slot_minutes=60)).params
    rng, spans = np.random.default_rng(0), np.array([1, 2, 4, 12, 3])
    steps = rng.uniform(0.1, 0.4, (1, 5)), np.full((1, 5), 0.02), np.array([[2.0, -1, 7, 1, -9]])
    coarse, fine = np.empty((2, 1, LEVELS))
    storage_values(params, 0, *steps, np.ones(1), 0.0, 0.2, coarse, spans)
    storage_values(params, 0, *(np.repeat(each, spans, axis=1) for each in steps), np.ones(1), 0.0, 0.2, fine)
    assert np.ptp(fine) > 0.01
    np.testing.assert_allclose(coarse, fine, atol=1e-6)
