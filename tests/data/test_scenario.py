import pickle
from dataclasses import FrozenInstanceError, replace
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

from evshare import Battery, EvshareError, Link, Scenario, Station, Tariff, load_scenario
from evshare.data import ring, synthetic_scenario
from evshare.data.file_format.snapshot import write_snapshot
from evshare.errors import EvshareWarning
from tests.helpers import random_scenario

FLAT = Tariff(0.2)
A, B = Station("A", 10), Station("B", 5)
SIZES = {"max_kwh": 10, "charge_kw": 1, "discharge_kw": 1}


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: Battery(**SIZES, min_kwh=11), "max_kwh"),
        (lambda: Battery(**SIZES, initial_kwh=11), "initial_kwh"),
        (lambda: Battery(**SIZES, charge_efficiency=95), "charge_efficiency"),
        (lambda: Battery(**SIZES, discharge_efficiency=0), "discharge_efficiency"),
        (lambda: Station("A", [1, np.nan]), "'A': demand_kw at slot 1"),
        (lambda: Station("A", 1, [0, -2]), "pv_kw at slot 1"),
        (lambda: Station("A", [[1, 2]]), "one value per slot"),
        (lambda: Station("A", "ten"), "demand_kw"),
        (lambda: Station("A", 1, flexible_share=40), "flexible_share"),
        (lambda: Station("A", [3, 1], min_demand_kw=2), "above demand_kw at slot 1"),
        (lambda: Tariff(0.1, price_range=(0.2, 0.1)), "price_range"),
        (lambda: Scenario([], FLAT), "stations"),
        (lambda: Scenario([A, A], FLAT), "the name 'A'"),
        (lambda: Scenario([A, B], FLAT, [Link("A", "C", 1)]), "no station 'C'"),
        (lambda: Scenario([A, B], FLAT, [Link("A", "B", 1), Link("B", "A", 1)]), "twice"),
        (lambda: Scenario([Station("A", [1, 2])], Tariff([1, 2, 3])), "same number of slots"),
        (lambda: Scenario([A], FLAT, timezone="Mars/Olympus"), "timezone"),
        (lambda: Scenario([A], FLAT, slot_minutes=0), "slot_minutes"),
        (lambda: load_scenario("papr"), "paper, volatile"),
        (lambda: load_scenario(Scenario([A], FLAT), stations=2), "built-in"),
    ],
)
def test_impossible_values_name_their_key(build, named):
    with pytest.raises(EvshareError, match=named):
        build()


def test_a_scenario_cannot_be_changed_even_through_its_source_or_a_pickle():
    source = np.ones(4)
    scenario = Scenario([Station("A", source)], FLAT)
    source[0] = 9
    for copy in (scenario, pickle.loads(pickle.dumps(scenario))):
        assert copy.stations[0].demand_kw[0] == 1
        with pytest.raises(ValueError, match="read-only"):
            copy.stations[0].demand_kw[0] = 2
        with pytest.raises(FrozenInstanceError):
            copy.name = "other"


def test_window_gives_prices_and_energies_per_slot():
    station = Station("A", [60, 30], 12, min_demand_kw=[30, 30])
    window = Scenario([station], Tariff([0.1, -0.1], sell=0.01, buy_fee=0.05)).window(0, 2)
    np.testing.assert_allclose([window.buy, window.sell], [[0.15, -0.05], [0.01, -0.051]])
    np.testing.assert_allclose(np.hstack(window[2:5]), [[2, 10, 5], [2, 5, 0]])


def test_pandas_brings_its_clock_and_must_agree_on_it():
    index = pd.date_range("2024-03-31 01:00", periods=4, freq="30min", tz="Europe/Berlin")
    demand = Station("A", pd.Series(1.0, index))
    scenario = Scenario([demand], Tariff(pd.Series(0.2, index.tz_convert("UTC"))), timezone="Europe/Berlin")
    assert (scenario.slot_minutes, scenario.start) == (30, datetime(2024, 3, 31, tzinfo=UTC))
    assert list(scenario.window(0, 4).week_s / 3600 - 6 * 24) == [1, 1.5, 3, 3.5]
    with pytest.raises(EvshareError, match="one index"):
        Scenario([demand], Tariff(pd.Series(0.2, index.shift(1))))
    with pytest.raises(EvshareError, match="uneven"):
        Station("A", pd.Series(1.0, index.delete(1)))


@pytest.mark.parametrize(
    ("zone", "name"),
    [
        ("Europe/Berlin", "Europe/Berlin"),  # pytz's, under pandas 2
        (timezone(timedelta(hours=5.5)), "+0530"),
        (tz.tzoffset(None, -7200), "-0200"),
        ("UTC", "+0000"),
    ],
)
def test_any_kind_of_zone_keeps_its_clock(zone, name):
    index = pd.date_range("2024-03-30", periods=72, freq="h", tz=zone)
    scenario = Scenario([Station("A", pd.Series(1.0, index))], FLAT)
    assert (scenario.timezone, scenario.notes) == (name, ())
    assert scenario.time_of(71).isoformat() == index[-1].isoformat()


def test_a_dateutil_zone_keeps_its_summer_time():
    scenario = Scenario([A], FLAT, start=datetime(2024, 3, 30, tzinfo=tz.gettz("Europe/Berlin")))
    assert scenario.time_of(2 * 144).isoformat() == "2024-04-01T01:00:00+02:00"


def test_a_pytz_zone_is_not_left_on_local_mean_time():
    start = datetime(2024, 7, 1, tzinfo=pytest.importorskip("pytz").timezone("Europe/Berlin"))
    assert Scenario([A], FLAT, start=start).time_of(0).isoformat() == "2024-07-01T00:00:00+02:00"


def test_summer_time_that_is_lost_is_pointed_out():
    with pytest.warns(EvshareWarning, match=r"stays at \+0100"):
        Scenario([A], FLAT, start=datetime(2024, 1, 1, tzinfo=tz.tzstr("CET-1CEST")))


def test_the_note_on_a_cut_sell_price_follows_the_tariff():
    scenario = Scenario([A], Tariff([0.1, 0.3, 0.301, 0.5], sell=0.3), notes=["mine"])
    assert scenario.notes[0] == "mine" and "cut in 2 of 4 slots, by up to 0.201 USD" in scenario.notes[1]
    assert replace(scenario, name="copy").notes == scenario.notes
    (_, again) = replace(scenario, tariff=replace(scenario.tariff, sell=0.2)).notes
    assert "1 of 4" in again
    assert replace(scenario, tariff=replace(scenario.tariff, buy_fee=1)).notes == ("mine",)


def test_every_fourth_episode_is_for_testing():
    scenario = load_scenario("paper")
    assert scenario.episodes("test") == list(range(3, 52, 4))
    assert sorted(scenario.episodes("train") + scenario.episodes("test")) == list(range(52))


def test_a_snapshot_holds_the_whole_scenario(tmp_path):
    scenario = random_scenario(3, stations=5, timezone="Europe/Berlin", notes=["a note"])
    write_snapshot(scenario, tmp_path / "s.npz")
    again = load_scenario(tmp_path / "s.npz")
    assert (again.fingerprint, again.notes) == (scenario.fingerprint, scenario.notes)
    assert replace(scenario, links=scenario.links[1:]).fingerprint != scenario.fingerprint


def test_a_ring_gives_each_station_its_neighbours():
    links = ring(list("ABCDEFG"), 1, neighbours=4)
    assert all(sum(name in (link.first, link.second) for link in links) == 4 for name in "ABCDEFG")


def test_paper_has_two_short_stations_one_with_spare_pv_and_bounded_prices():
    scenario = load_scenario("paper")
    year = scenario.window(0, scenario.slots)
    assert list(year.pv_kwh.sum(axis=0) > year.demand_kwh.sum(axis=0)) == [False, True, False]
    assert [(s.battery.max_kwh, s.battery.charge_kw) for s in scenario.stations] == [
        (100, 10),
        (200, 20),
        (200, 20),
    ]
    low, high = scenario.tariff.price_range
    assert low <= year.sell.min() and year.buy.max() <= high + 1e-12
    weekend = year.week_s >= 5 * 86400
    assert year.demand_kwh[weekend].mean() < 0.9 * year.demand_kwh[~weekend].mean()
    assert year.pv_kwh[24 * 1008 : 28 * 1008].sum() > 2 * year.pv_kwh[: 4 * 1008].sum()


def test_volatile_has_spikes_and_negative_prices():
    buy, _ = load_scenario("volatile").prices(0, 52416)
    assert buy.min() < 0 and buy.max() > 30 * np.median(buy)


def test_the_generator_is_seeded_and_its_stations_differ():
    first, again, other = (synthetic_scenario("paper", 7, weeks=1, seed=seed) for seed in (1, 1, 2))
    assert first.fingerprint == again.fingerprint != other.fingerprint
    assert (
        len({s.demand_kw.tobytes() for s in first.stations})
        == len({s.pv_kw.tobytes() for s in first.stations})
        == 7
    )
