"""Windows, months and publication keep to the local clock. Berlin's skips 02:00 on 31 March 2024, and repeats it on
27 October. Slots are hours."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from evshare import DemandCharge, Scenario, Station, Tariff, compare
from evshare.envs import EVShareEnv
from tests.by_hand.pages import printed_tables

BERLIN = {"slot_minutes": 60, "timezone": "Europe/Berlin"}


def clock(start, slots):
    return pd.date_range(start, periods=slots, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("start", "slots", "day", "shares"),
    [
        (datetime(2024, 1, 10), 72, 12, [3 / 31]),
        (datetime(2024, 7, 10), 72, 12, [3 / 31]),
        (datetime(2024, 3, 30), 95, 2, [0, 2 / 30]),
        (datetime(2024, 10, 26), 73, 28, [3 / 31]),
    ],
)
def test_windows_open_at_local_midnight_in_every_season(start, slots, day, shares):
    """A draws 10 kW from 09:00 to 11:00, which is half of two windows. B draws 6 kW for the whole of one."""
    times = clock(start, slots)
    hours = np.where(times.day == day, times.hour, -1)
    stations = [Station("A", 10.0 * np.isin(hours, [9, 10])), Station("B", 6.0 * np.isin(hours, [14, 15]))]
    tariff = Tariff(0.2, demand_charges=[DemandCharge(30, window_minutes=120)])
    result = compare(Scenario(stations, tariff, start=start, **BERLIN), "idle,offline", "whole")
    months, charges = result.by_month.loc["idle"], 30 * np.outer(shares, [5, 6]).ravel()
    assert list(months["billed_peak_1_kw"][-2:]) == pytest.approx([5, 6])
    assert list(months["demand_charge"]) == pytest.approx(charges)
    assert result.lower_bound == pytest.approx(0.2 * 32 + charges.sum(), rel=1e-5)
    assert result.scores("idle")["cost_violations"] == 0


def test_a_month_begins_at_local_midnight_and_its_episodes_share_one_peak():
    """Episodes of 24 slots from 29 March, so the third ends at 01:00 on 1 April. Only its last slot draws more."""
    start = datetime(2024, 3, 29)
    stations = [
        Station("A", np.where(np.arange(72) == 71, 16.0, 10)),
        Station("B", np.repeat([1.0, 3, 2], 24)),
    ]
    tariff = Tariff(
        0.2, demand_charges=[DemandCharge(31 * 30)], billing="month"
    )  # a day costs 30 per kW, then 31
    result = compare(Scenario(stations, tariff, start=start, episode_days=1, **BERLIN), "idle", "all")
    months = result.by_month.loc["idle"]
    assert list(months.index.unique("month")) == ["2024-03", "2024-04"]
    assert list(months["peak_kw"]) == list(months["billed_peak_1_kw"]) == [10, 3, 16, 2]
    assert list(months["imported_kwh"]) == [10 * 71, 24 + 3 * 24 + 2 * 23, 16, 2]
    assert list(months["demand_charge"]) == pytest.approx(
        [30 * 3 * 10, 30 * (1 + 3 + 2), 31 / 24 * 16, 31 / 24 * 2]
    )


@pytest.mark.parametrize(("start", "hours"), [(datetime(2024, 3, 30), 23), (datetime(2024, 10, 26), 25)])
def test_prices_appear_at_the_local_hour_for_the_whole_local_day(start, hours):
    """The second day has `hours` slots, of which 11 follow 13:00."""
    tariff = Tariff(np.linspace(0.1, 0.3, 96), published_at=13)
    env = EVShareEnv(Scenario([Station("A", 1)], tariff, start=start, **BERLIN), split="all")
    env.reset(options={"episode": 0})
    known = []
    for _ in range(24 + hours):
        known.append(np.isfinite(env.timetable()[0]).sum())
        env.step(np.zeros(env.action_space.shape, np.float32))
    assert known == [24] * 13 + [24 + hours] * hours + [48 + hours] * 11


def test_a_month_with_a_clock_change_is_shown_as_whole():
    start, slots = datetime(2024, 3, 1), 743 + 36
    scenario = Scenario(
        [Station("A", 1)], Tariff(0.1, demand_charges=[DemandCharge(20)]), start=start, slots=slots, **BERLIN
    )
    assert printed_tables(str(compare(scenario, "idle", "whole")))[-2][:4] == [
        "bill|idle",
        "2024-03|94.30",  # 743 × 0.1 + 20
        "2024-04 (1.5 days)|4.60",  # 36 × 0.1 + 20 × 1.5 / 30
        "total|98.90",
    ]
