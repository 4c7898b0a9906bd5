"""Windows, days and months where the clock changes, or where slots are long."""

from datetime import datetime

import numpy as np
import pytest

from evshare import Battery, DemandCharge, Period, Scenario, Station, Tariff, compare
from evshare.data.model.remarks import SPLIT_SLOTS
from evshare.envs import EVShareEnv
from evshare.policies.bid_segments import IMPORT, BidSegments
from evshare.policies.market.curves import KWH

pytestmark = pytest.mark.filterwarnings("ignore:Some tariff times")
AUTUMN, SPRING = datetime(2024, 11, 3), datetime(2024, 3, 10)  # in New York, at 02:00


def site(kw, start, slot_minutes=60, window=None, zone="America/New_York", battery=None, **times):
    tariff = Tariff(0.1, demand_charges=[DemandCharge(30, window_minutes=window)], billing="month")
    return Scenario(
        [Station("A", kw, battery=battery)], tariff, (), "site", slot_minutes, start, zone, **times
    )


def months(scenario, policy="uncontrolled", episodes="whole"):
    result = compare(scenario, policy, episodes)
    assert result.keeps_constraints(policy)  # the audit works the charge out again
    return result.by_month


@pytest.mark.parametrize(
    ("start", "window", "kw", "peak_kw"),
    [
        (AUTUMN, 120, [3, 6, 12, 1, 1], 7),  # 00:00 to 02:00 lasts three hours
        (AUTUMN, 120, [1, 1, 1, 4, 12, 9], 8),  # 02:00 to 04:00 is as ever
        (SPRING, 120, [1, 1, 8, 1, 1], 8),  # 02:00 to 04:00 lasts one
        (SPRING, 180, [4, 8, 3, 3, 3], 6),  # 00:00 to 03:00 lasts two
        (AUTUMN, 1440, [26] + [1] * 24, 2),
        (SPRING, 1440, [24] + [1] * 22, 2),
        (datetime(2024, 11, 3, 1), 120, [6, 6], 4),  # the hour before the data counts as 0
        (datetime(2024, 6, 3, 21), 420, [7, 7, 7], 3),  # midnight cuts a window of seven hours
    ],
)
def test_a_window_is_averaged_over_the_time_that_it_lasts(start, window, kw, peak_kw):
    (row,) = months(site(kw, start, window=window)).to_dict("records")
    assert row["billed_peak_1_kw"] == pytest.approx(peak_kw)
    assert row["demand_charge"] == pytest.approx(30 * peak_kw * row["days"] / (31 if start == SPRING else 30))


def test_a_bid_knows_what_is_left_of_a_stretched_window():
    """The three hours from 00:00 may take 18 kWh under a peak of 6 kW, and the first two took 7."""
    env = EVShareEnv(site([3, 4, 12, 1, 1], AUTUMN, window=120))
    env.reset(seed=0)
    for _ in range(2):
        observation = env.step(np.zeros(env.action_space.shape, np.float32))[0]
    reading = env.codec.read(observation)._replace(peak_kw=np.array([[6.0]]))
    curves = BidSegments.of(env).curves_around(reading, np.array([12.0]), np.zeros(1), None)
    assert abs(curves[0, IMPORT, KWH]) == pytest.approx(11)


def test_an_hour_that_is_repeated_is_two_windows_of_an_hour():
    scenario = site([0, 0, 2, 4, 6, 10, 0, 0], AUTUMN, slot_minutes=30, window=60)
    assert months(scenario)["billed_peak_1_kw"].item() == pytest.approx(8)


@pytest.mark.parametrize(
    ("zone", "start", "slot_minutes", "window"),
    [
        ("Europe/London", datetime(2024, 10, 26, 12), 15, 45),
        ("Europe/Berlin", datetime(2024, 3, 30, 12), 30, 90),
        ("Australia/Lord_Howe", datetime(2024, 4, 6, 12), 30, 60),  # by half an hour
        ("America/Havana", datetime(2024, 11, 2, 12), 60, 180),  # back to midnight
        ("America/Santiago", datetime(2024, 9, 7, 12), 60, 120),  # past midnight
        ("America/New_York", datetime(2024, 11, 2, 12), 120, 240),
    ],
)
def test_a_steady_load_is_billed_as_itself_and_the_optimum_meets_its_bound(zone, start, slot_minutes, window):
    slots = 1440 // slot_minutes
    assert months(site(10, start, slot_minutes, window, zone, slots=slots))[
        "billed_peak_1_kw"
    ].item() == pytest.approx(10)
    kw = np.random.default_rng(0).uniform(0, 20, slots)
    uneven = site(kw, start, slot_minutes, window, zone, Battery(max_kwh=20, charge_kw=6, discharge_kw=6))
    result = compare(uneven, "offline", "whole")
    assert result.scores("offline")["gap"] == pytest.approx(0, abs=1e-4) and result.keeps_constraints(
        "offline"
    )


@pytest.mark.parametrize("slot_minutes", [60, 120, 480, 1440])
@pytest.mark.parametrize(
    ("zone", "start", "days"),
    [
        ("Europe/Berlin", datetime(2024, 3, 1), [31, 30]),
        ("Europe/Berlin", datetime(2024, 10, 1), [31, 30]),
        ("America/Asuncion", datetime(2023, 9, 1), [30, 31]),  # October begins at 01:00
    ],
)
def test_a_whole_month_has_its_days_and_costs_its_price(zone, start, days, slot_minutes):
    table = months(site(10, start, slot_minutes, zone=zone, slots=63 * 1440 // slot_minutes)).iloc[:2]
    assert table["days"].tolist() == pytest.approx(days)
    assert table["demand_charge"].tolist() == pytest.approx([300, 300])


def test_the_weeks_of_a_month_add_up_to_it_and_data_may_begin_late():
    scenario = site(10, datetime(2024, 3, 1, 1), 120, zone="Europe/Berlin", slots=35 * 12)
    march = months(scenario, episodes="all").iloc[0]
    assert [march["days"], march["demand_charge"]] == pytest.approx([31 - 1 / 24, 300 * (1 - 1 / 744)])


@pytest.mark.parametrize(
    ("rules", "month", "slot_minutes", "is_noted"),
    [
        ({"periods": [Period(0.3, hours=[8, 20])]}, 3, 120, True),
        ({"periods": [Period(0.3, hours=[8, 20])]}, 5, 120, False),
        ({"periods": [Period(0.3, hours=[8, 20])]}, 3, 60, False),
        ({"demand_charges": [DemandCharge(9, window_minutes=240)]}, 3, 120, True),
        ({"demand_charges": [DemandCharge(9)], "billing": "month"}, 3, 120, True),
        ({"demand_charges": [DemandCharge(9)]}, 3, 120, False),
    ],
)
def test_long_slots_that_the_clock_moves_off_the_tariffs_times_are_noted(
    rules, month, slot_minutes, is_noted
):
    times = {"start": datetime(2024, month, 1), "timezone": "America/New_York", "slot_minutes": slot_minutes}
    assert (SPLIT_SLOTS in Scenario([Station("A", 1)], Tariff(0.1, **rules), **times).notes) == is_noted
