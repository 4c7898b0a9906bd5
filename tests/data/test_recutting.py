import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from evshare import EvshareError, Scenario, Station, Tariff, load_scenario
from evshare.errors import EvshareWarning
from tests.helpers import random_scenario

FLAT = Tariff(0.2)


def noted(said, scenario, **changes):
    with pytest.warns(EvshareWarning, match=said):
        copy = replace(scenario, **changes)
    assert any(said in note for note in copy.notes)
    return copy


def test_slots_that_do_not_divide_each_other_are_weighted_by_time():
    station = Station("A", [6, 12, 0, 30], min_demand_kw=[6, 0, 0, 3])
    scenario = Scenario([station], Tariff([0.3, 0.6, 0.9, 0.1]), slot_minutes=10)
    copy = noted("last 10 minutes", scenario, slot_minutes=15)
    np.testing.assert_allclose(copy.stations[0].demand_kw, [8, 4])
    np.testing.assert_allclose(copy.stations[0].min_demand_kw, [4, 0])
    np.testing.assert_allclose(copy.tariff.buy, [0.4, 0.8])
    with pytest.raises(EvshareError, match="slot_minutes is 60"):
        replace(scenario, slot_minutes=60)


@pytest.mark.parametrize("minutes", [0.1, 4, 15, 60, 240])
def test_resampling_conserves_energy_and_time(minutes):
    scenario = pickle.loads(pickle.dumps(random_scenario(1, stations=3, slot_minutes=10)))
    copy = noted("resampled", scenario, slot_minutes=minutes)
    assert copy.time_of(copy.slots) == scenario.time_of(scenario.slots)
    np.testing.assert_allclose(*(np.sum(s.episode_window(0)[2:5], axis=1) for s in (copy, scenario)))
    assert replace(copy, currency="USD").fingerprint == copy.fingerprint


def test_series_that_come_with_the_new_slots_are_left_alone():
    scenario = Scenario([Station("A", [1, 3, 5, 7])], Tariff([1, 1, 2, 2]), slot_minutes=30)
    both = replace(scenario, stations=[Station("A", [9, 8])], tariff=Tariff([4, 5]), slot_minutes=60)
    assert (list(both.stations[0].demand_kw), both.notes) == ([9, 8], ())
    one = noted("resampled", scenario, tariff=Tariff([4, 5]), slot_minutes=60)
    assert (list(one.stations[0].demand_kw), list(one.tariff.buy)) == ([2, 6], [4, 5])


def test_a_time_index_tells_old_slots_from_new():
    def depot(step):
        return [Station("A", pd.Series([1, 3, 5, 7], pd.date_range("2024-05-01", periods=4, freq=step)))]

    scenario = Scenario(depot("30min"), FLAT)
    assert list(noted("resampled", scenario, slot_minutes=60).stations[0].demand_kw) == [2, 6]
    assert replace(scenario, stations=depot("h"), slot_minutes=60).slots == 4


def test_constants_keep_their_span_unless_slots_is_given():
    scenario = Scenario([Station("A", 1)], FLAT)
    assert noted("resampled", scenario, slot_minutes=60).slots == 28 * 24
    assert replace(scenario, slot_minutes=60, slots=5).slots == 5


def test_a_station_from_a_scenario_with_other_slots_is_pointed_out_once():
    hourly = Scenario([Station("A", [1, 2])], FLAT, slot_minutes=60)
    with pytest.warns(EvshareWarning, match="60-minute slots in another scenario"):
        moved = Scenario([replace(hourly.stations[0], shed_cost=1)], FLAT)
    with warnings.catch_warnings(action="error"):
        assert len(replace(moved, name="again").notes) == 1
        assert Scenario(hourly.stations, FLAT, slot_minutes=60).notes == ()


def test_dropped_episodes_keep_their_place_in_time():
    weeks = Scenario([Station("A", 1)], FLAT, dropped_episodes=[1])
    days = noted("dropped", weeks, episode_days=1)
    assert days.dropped_episodes == tuple(range(7, 14))
    fives = noted("dropped", days, episode_days=5)
    assert fives.dropped_episodes == (1, 2)
    assert noted("dropped", fives, episode_days=7).dropped_episodes == (1,)
    assert noted("resampled", weeks, slot_minutes=60).dropped_episodes == (1,)
    assert replace(weeks, episode_days=1, dropped_episodes=[2]).dropped_episodes == (2,)


def test_a_file_knows_its_gaps_even_after_the_last_episode(tmp_path):
    hours = pd.date_range("2024-01-01", periods=10 * 24, freq="h", tz="UTC").delete(range(200, 210))
    pd.Series(1, hours, name="kW").to_csv(tmp_path / "load.csv", index_label="time")
    (tmp_path / "site.toml").write_text(
        'format = 1\nlong_gaps = "drop"\ntariff.buy = 1\n'
        'station = [{name = "A", demand = {file = "load.csv", unit = "kW"}}]'
    )
    week = load_scenario(tmp_path / "site.toml")
    assert week.dropped_episodes == ()
    assert noted("dropped", week, episode_days=1).dropped_episodes == (8,)
