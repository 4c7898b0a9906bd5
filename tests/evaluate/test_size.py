"""`size`, on a day that can be worked on paper: a kWh costs 0.10, but 0.50 from 18 to 20 h. Exports earn nothing."""

import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from evshare import (
    Battery,
    DemandCharge,
    EvshareError,
    Limit,
    Period,
    Scenario,
    Station,
    Tariff,
    Vehicles,
    compare,
    load_scenario,
)
from evshare.data.file_format.snapshot import write_snapshot
from evshare.data.model import limits
from evshare.evaluate import size
from evshare.evaluate.investment.api import spread_over_a_year
from evshare.evaluate.investment.wording import on_flatness
from evshare.evaluate.scoring.comparison import Comparison

ANNUITY = 0.129504575  # 10 years at 5%, from a table
LOSSLESS = Battery(
    max_kwh=7, charge_kw=1, discharge_kw=1, charge_efficiency=1, discharge_efficiency=1, wear_cost=0
)
SUN = np.tile([0] * 11 + [0.5, 1, 0.5] + [0] * 10, 2)  # 2 kWh a day for each kW
TARIFF = Tariff(0.1, periods=[Period(0.5, hours=(18, 20))])


def town(battery=LOSSLESS, tariff=TARIFF, demand_kw=(10, 4), pv_kw=(0, 0), **more):
    stations = [Station(name, kw, sun, battery) for name, kw, sun in zip("AB", demand_kw, pv_kw, strict=True)]
    return Scenario(stations, tariff, **{"slot_minutes": 60, "episode_days": 1, "slots": 48} | more)


def sunny(**more):
    return town(None, pv_kw=(3 * SUN, 50 * SUN), **more)


@pytest.mark.parametrize(
    ("terms", "kwh"),
    [
        # A kWh saves 0.40 a day, or 146 a year, until the dear hours' demand is covered.
        ({"battery_per_kwh": 1120}, [20, 8]),  # 145.05 a year
        ({"battery_per_kwh": 1130}, [0, 0]),  # 146.34
        ({"battery_per_kwh": 1450, "interest": 0}, [20, 8]),
        ({"battery_per_kwh": 1450, "interest": 0, "years": 9}, [0, 0]),
        # At four hours, only half of it can be used in time, which saves 73.
        ({"battery_per_kwh": 560, "battery_hours": 4}, [40, 16]),
        ({"battery_per_kwh": 570, "battery_hours": 4}, [0, 0]),
        ({"battery_per_kwh": 500, "max_battery_kwh": 12}, [12, 8]),
        ({"battery_per_kwh": 500, "max_battery_kwh": {"B": 0}}, [20, 0]),
        ({"battery_per_kwh": 0}, [20, 8]),
    ],
)
def test_batteries_cover_the_dear_hours_if_that_pays(terms, kwh):
    found = size(town(), **terms)
    assert found.sizes["battery_kwh"].tolist() == pytest.approx(kwh, rel=1e-5)
    batteries = [station.battery for station in found.scenario.stations]
    assert [each.max_kwh if each else 0 for each in batteries] == found.sizes["battery_kwh"].tolist()
    hours = terms.get("battery_hours", 2)
    assert found.sizes["battery_kw"].tolist() == pytest.approx(np.divide(kwh, hours), rel=1e-5)
    assert ("Nothing pays" in repr(found)) == (not any(kwh)) == (found.payback_years is None)
    assert ("battery_kwh is at its cap at A." in repr(found)) == (kwh[0] == 12)


def test_a_battery_is_of_the_stations_own_kind_or_else_of_the_usual_one():
    own = replace(LOSSLESS, max_kwh=10, min_kwh=2, initial_kwh=3, discharge_efficiency=0.8, wear_cost=0.01)
    scenario = replace(town(), stations=[Station("A", 10, battery=own), Station("B", 4)])
    found = size(scenario, battery_per_kwh=500)
    first, second = (station.battery for station in found.scenario.stations)
    assert [first.max_kwh, first.min_kwh, first.initial_kwh] == pytest.approx(
        [31.25, 6.25, 9.375]
    )  # 20 / 0.8²
    assert (second.max_kwh, second.min_kwh, second.wear_cost) == (pytest.approx(8 / 0.95, rel=1e-5), 0, 0)
    # Both end empty, and pay 0.10 a kWh for their opening charge. A charges 25 − 3.125 kWh, and B half of its size.
    day = 22 * 14 * 0.1 + 25 * 0.1 + (25 - 3.125 + 20) * 0.01 + 4 / 0.95 * 0.1 * (1 + 1 / 0.95)
    assert found.optimum_cost == pytest.approx(365 * day + ANNUITY * 500 * (31.25 + 8 / 0.95), rel=1e-5)
    said = repr(found)
    assert "batteries at A, and are priced whole" in said and "A new battery at B is 95% efficient" in said


@pytest.mark.parametrize(("price", "kwh"), [(560, 60), (570, 20)])
def test_one_size_serves_all_episodes(price, kwh):
    """Past 20 kWh, A's battery is used on one day of the two, and saves 73 a year."""
    found = size(town(demand_kw=(np.repeat([10.0, 30], 24), 4)), battery_per_kwh=price)
    assert found.sizes["battery_kwh"].tolist() == pytest.approx([kwh, 8], rel=1e-5)


def test_a_battery_lowers_a_months_peak_across_a_change_of_the_clock():
    """A's one hour at 33 kW falls to 18, by all that its cap allows."""
    demand_kw, charged = np.full(47, 10.0), Tariff(0.1, demand_charges=[DemandCharge(310)])
    demand_kw[30] = 33
    full = replace(LOSSLESS, initial_kwh=7)
    clock = {"timezone": "Europe/Berlin", "start": datetime(2024, 3, 30), "slots": 47}
    found = size(
        town(full, charged, (demand_kw, 4), **clock), "whole", 100, 1, max_battery_kwh={"A": 15, "B": 0}
    )
    assert found.sizes["battery_kwh"].tolist() == [15, 0]
    span = 0.1 * (47 * 14 + 23) + 310 * 2 / 31 * (18 + 4)  # two days of March, which last 47 hours
    assert found.optimum_cost == pytest.approx(span * 365 * 24 / 47 + ANNUITY * 1500)
    assert "own peak" not in repr(found) and "They fall in March only." in repr(found)


def test_a_battery_pays_by_keeping_a_shared_limit():
    """At noon the stations take 6 kW too many, at 2 a kWh. Only A may build, and B's demand counts too."""
    demand_kw = np.tile([4.0] * 12 + [12] + [4] * 11, 2)
    scenario = town(tariff=Tariff(0.1), demand_kw=(10, demand_kw), limits=[Limit("group", import_kw=16)])
    found = size(scenario, battery_per_kwh=500, max_battery_kwh={"B": 0})
    assert found.sizes["battery_kwh"].tolist() == pytest.approx([12, 0], rel=1e-5)
    assert found.yearly.loc["none", ["excess_kwh", "wear_and_penalties"]].tolist() == pytest.approx(
        [2190, 4380]
    )


@pytest.mark.parametrize(("price", "kw"), [(570, [0, 0]), (560, [10, 4]), (280, [20, 8])])
@pytest.mark.parametrize("curtail", [False, True])
def test_pv_grows_while_it_is_used(price, kw, curtail):
    """A kW saves 73 a year while its noon is used, and then 36.50."""
    scenario = sunny()
    stations = [replace(each, export_limit_kw=0 if curtail else None) for each in scenario.stations]
    found = size(replace(scenario, stations=stations), pv_per_kw=price)
    assert found.sizes["pv_kw"].tolist() == pytest.approx(kw, rel=1e-5)
    for station, peak_kw in zip(found.scenario.stations, kw, strict=True):
        assert station.pv_kw == pytest.approx(peak_kw * SUN if peak_kw else 0, rel=1e-5)


def test_every_figure_of_the_answer():
    found = size(sunny(tariff=replace(TARIFF, fixed_per_month=10, fixed_per_day=1)), pv_per_kw=400)
    bill = 365 * 14 * (22 * 0.1 + 2 * 0.5) + 2 * (120 + 365)
    assert bill == pytest.approx(17322)
    assert repr(found).split("\n\nThe sell price")[0].split("\n\nAt A, B")[0].splitlines() == [
        "custom: 2 stations; episodes 0, 1 (1 day each); costs in USD",
        "Under adaptive, the equipment lowers the bill by 1,022.00 USD a year. It costs 5,600.00, and pays back in "
        "5.5 years.",
        "After its annuity of 725.23, the stations are 296.77 a year better off.",
        "",
        "station  PV kW  investment",
        "A        10.00    4,000.00",
        "B         4.00    1,600.00",
        "",
        "a year under adaptive       bill  wear and penalties  annuity      total",
        "none                   17,322.00                0.00     0.00  17,322.00",
        "built                  16,300.00                0.00   725.23  17,025.23",
        "",
        "The sizes are the best with the future known, when a year costs 17,025.23 in total.",
    ]
    assert [*on_flatness(found)] == [
        "With half the PV and the future known, a year costs 148.39 (0.9%) more."
    ]
    assert {
        "A year is taken as 182 times these 2 days.",
        "The annuity is 12.95% of the price: 10 years at 5%.",
    } < {*found.notes}
    assert "ageing" in found.notes[-1] and "tax" in found.notes[-1]
    more = [296.77, 148.39, 74.19, 0, 7 * (400 * ANNUITY - 36.5), 14 * (400 * ANNUITY - 36.5)]
    assert found.flatness.index.tolist() == [0, 0.5, 0.75, 1, 1.5, 2]
    assert found.plot().axes[0].lines[0].get_ydata() == pytest.approx(more, abs=0.01)


def test_flatness_varies_one_kind_at_a_time_and_stops_at_the_caps():
    found = size(town(pv_kw=(SUN, SUN)), battery_per_kwh=500, pv_per_kw=400, max_pv_kw=3)
    more = found.flatness - found.optimum_cost
    assert more["battery_kwh"][[0.5, 2]].tolist() == pytest.approx(
        [14 * (146 - 500 * ANNUITY), 28 * 500 * ANNUITY], 1e-4
    )
    assert more["pv_kw"].dropna().tolist() == pytest.approx(
        np.multiply([6, 3, 1.5, 0], 73 - 400 * ANNUITY), abs=0.01
    )


def test_the_saving_is_that_of_adaptive_and_counts_what_is_left_in_the_battery():
    cars = Vehicles(
        [(f"2024-01-0{day} 17:00", f"2024-01-0{day} 20:00", 30) for day in (1, 2)], 11, unmet_cost=2
    )
    worn = replace(LOSSLESS, wear_cost=0.01, initial_kwh=7)
    scenario = replace(
        town(),
        stations=[Station("A", 2, battery=worn, vehicles=cars, import_limit_kw=6), Station("B", 4, 2 * SUN)],
    )
    found = size(scenario, battery_per_kwh=100)
    bare = replace(scenario, stations=[replace(each, battery=None) for each in scenario.stations])
    none, built = (compare(each, "adaptive", "all") for each in (bare, found.scenario))
    before, after = (each.by_station.sum() for each in (none, built))
    gained_kwh = sum(built.trajectory("adaptive", k).stored_kwh[-1].sum() for k in (0, 1))
    gained_kwh -= 2 * sum(station.battery.initial_kwh for station in found.scenario.stations)
    assert abs(gained_kwh) > 1 and found.saving == pytest.approx(
        182.5 * (before["grid"] - after["grid"] + 0.1 * gained_kwh)
    )
    assert found.yearly["wear_and_penalties"]["built"] == pytest.approx(
        182.5 * (after["battery"] + after["unmet"])
    )
    first, second = (each.total("adaptive", "delivered_kwh") / 60 for each in (built, none))
    assert first > second + 0.1
    assert f"get {first:.2%} of the energy that they ask for, against {second:.2%} without it" in repr(found)
    less = 182.5 * (before["unmet"] - after["unmet"] - after["battery"])
    assert f"and {less:,.2f} less in wear and penalties" in repr(found)
    assert (
        found.sizes["pv_kw"].tolist() == [0, 2] and found.investment == 100 * found.sizes["battery_kwh"].sum()
    )


@pytest.mark.parametrize("profile", ["B", SUN * 7, {"A": "B"}])
def test_a_profile_can_be_named(profile):
    found = size(town(None, pv_kw=(0, 5 * SUN)), pv_per_kw=400, pv_profile=profile)
    assert found.sizes["pv_kw"].tolist() == pytest.approx([10, 4], rel=1e-5)


@pytest.mark.parametrize(("column", "kw"), [("GHI (W/m2)", [12.5, 5]), ("PV (kW)", [10, 4])])
def test_a_profile_comes_from_a_file_of_another_year(cli, tmp_path, column, kw):
    """A kW of panels gives 0.8 kW at 800 W/m²."""
    times = pd.date_range("2018-12-20", periods=24 * 30, freq="h")
    columns = {"time": times, "GHI (W/m2)": np.tile(800 * SUN, 15), "PV (kW)": np.tile(6 * SUN, 15)}
    pd.DataFrame(columns).to_csv(file := tmp_path / "sun=2019.csv", index=False)
    write_snapshot(town(None), tmp_path / "town.npz")
    words = (
        "--scenario",
        tmp_path / "town.npz",
        "--pv-per-kw",
        400,
        "--pv-profile",
        file,
        "--pv-column",
        column,
    )
    found = json.loads(cli("size", *words, "--json").stdout)
    assert [found["sizes"][name]["pv_kw"] for name in "AB"] == pytest.approx(kw, rel=1e-5)
    assert any("A kW of PV is" in text for text in found["notes"])


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({}, "Nothing has a price"),
        ({"battery_per_kwh": -1}, "battery_per_kwh is -1, and a price cannot be negative. Give"),
        ({"pv_per_kw": -1}, "pv_per_kw is -1"),
        ({"pv_per_kw": float("nan")}, "finite number"),
        ({"pv_per_kw": 1}, "no PV profile to scale at A. Name a file"),
        ({"pv_per_kw": 1, "pv_profile": "A"}, "no PV profile to scale at A, B"),
        ({"pv_per_kw": 1, "pv_profile": "C"}, "'C' is no file, and no station"),
        ({"pv_per_kw": 1, "pv_profile": [1, 2]}, "pv_profile of 'A'"),
        ({"pv_per_kw": 1, "pv_profile": "B", "pv_column": "GHI"}, "pv_column is for"),
        (
            {"battery_per_kwh": 1, "max_pv_kw": 3},
            "max_pv_kw is for equipment that has a price. Add pv_per_kw",
        ),
        ({"battery_per_kwh": 1, "max_battery_kwh": {"C": 3}}, "Unknown station in max_battery_kwh, 'C'"),
        ({"battery_per_kwh": 1, "max_battery_kwh": -3}, "at least 0"),
        ({"battery_per_kwh": 1, "interest": 5}, "For 5%, give 0.05"),
        ({"battery_per_kwh": 1, "years": 0}, "years must be at least 1"),
        ({"battery_per_kwh": 1, "battery_hours": 0}, "battery_hours"),
    ],
)
def test_bad_terms_name_the_fix(terms, words):
    with pytest.raises(EvshareError, match=words):
        size(town(pv_kw=(0, SUN)), **terms)


def test_what_always_pays_needs_a_cap_or_a_limit():
    """A kW exports 2 kWh a day for 0.09 each, or 65.70 a year."""
    paid = sunny(tariff=Tariff(0.1, 0.09))
    with pytest.raises(EvshareError, match=r"more pv_kw always pays at B\. Cap it with max_pv_kw"):
        size(paid, pv_per_kw=400, max_pv_kw={"A": 30})
    stations = [
        replace(each, export_limit_kw=5000) for each in paid.stations
    ]  # far past the stations' own scale
    found = size(replace(paid, stations=stations), pv_per_kw=400, max_pv_kw={"A": 30})
    assert found.sizes["pv_kw"].tolist() == pytest.approx([30, 5004], rel=1e-5)


def test_too_large_a_program_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(limits, "SIZING_VARIABLES", 600)
    with pytest.raises(EvshareError, match=r"672 variables .* Choose fewer episodes"):
        size(town(), battery_per_kwh=1)


def test_the_default_episodes_cover_the_last_year_evenly():
    weeks = spread_over_a_year(town(episode_days=7, slots=24 * 7 * 80))
    assert len(weeks) == 12 and weeks[0] == 30 and weeks[-1] == 77 and set(np.diff(weeks)) == {4, 5}


def test_the_command_saves_the_scenario_and_loses_nothing(cli, tmp_path):
    stations = [replace(each, name=name) for each, name in zip(town().stations, ("=A", "<b>"), strict=True)]
    write_snapshot(replace(town(), stations=stations), tmp_path / "town.npz")
    words = (
        "size",
        "--scenario",
        tmp_path / "town.npz",
        "--battery-per-kwh",
        500,
        "--out",
        (out := tmp_path / "out"),
    )
    ended = cli(*words, "--max-battery-kwh", "=A=12")
    assert "sized.npz" in ended.stderr and "With half the batteries" in ended.stdout
    assert [each.battery.max_kwh for each in load_scenario(out / "sized.npz").stations] == pytest.approx(
        [12, 8]
    )
    assert (
        pd.read_csv(out / "sizes.csv")["station"].tolist() == ["'=A", "<b>"]
        and (out / "flatness.png").exists()
    )
    assert cli(*words, "--max-battery-kwh", "=A=12").exit_code == 0 and not (out / "earlier").exists()
    cli(*words, "--battery-per-kwh", 5000)
    assert (out / "earlier/1/flatness.png").exists() and not (out / "flatness.png").exists()
    assert "STATION=VALUE" in cli(*words, "--max-battery-kwh", 1, "--max-battery-kwh", 2).stderr
    assert "&lt;b&gt;" in size(tmp_path / "town.npz", battery_per_kwh=500)._repr_html_()


@pytest.mark.parametrize(
    ("days", "episodes", "months"),
    [
        (365, [0, 91, 182, 274], None),
        (365, [0, 121, 182, 274], "January, May, July, October"),
        (300, [0, 91, 182, 274], "January, April, July, October"),
    ],
)
def test_a_season_that_is_missing_is_noted(days, episodes, months):
    notes = size(town(slots=24 * days), episodes, battery_per_kwh=5000).notes
    assert [text.partition(" only.")[0] for text in notes if "Other seasons" in text] == [
        f"They fall in {months}"
    ] * bool(months)


def test_a_constraint_that_adaptive_breaks_is_noted(monkeypatch):
    monkeypatch.setattr(Comparison, "violations", lambda self, policy: {"battery_violations": 2})
    assert size(town(), battery_per_kwh=5000).notes[0] == "adaptive has 2 battery violations."


def test_a_demand_charge_begins_within_slots_that_are_otherwise_alike():
    """From 18 to 20 h, a kW costs 1 a day. So a kWh of battery saves 182.50 a year, until it covers both hours."""
    charged = Tariff(0.1, demand_charges=[DemandCharge(30, hours=(18, 20))])
    found = size(town(tariff=charged), battery_per_kwh=1400)
    assert found.sizes["battery_kwh"].tolist() == pytest.approx([20, 8], rel=1e-5)


def test_load_is_lost_behind_a_shared_limit_where_pv_does_not_pay():
    """A's connection of 6 kW loses 4 of its 10, in the sun too."""
    weak = Station("A", 10, SUN, import_limit_kw=6, lost_load_cost=0.15)
    scenario = replace(town(tariff=Tariff(0.1)), stations=[weak], limits=[Limit("group", import_kw=100)])
    found = size(scenario, pv_per_kw=5000)
    assert not found.best.any() and found.optimum_cost == pytest.approx(8760 * (0.6 + 4 * 0.15))


def test_a_battery_that_serves_more_may_raise_the_bill_and_a_controller_may_lose_by_it():
    """A's connection of 6 kW lacks 4 for two hours a day. Those 8 kWh cost 0.10 each, in place of 5."""
    peaked = Station("A", np.tile([2.0] * 18 + [10] * 2 + [2] * 4, 2), battery=LOSSLESS, import_limit_kw=6)
    scenario = replace(town(tariff=Tariff(0.1)), stations=[replace(peaked, lost_load_cost=5)])
    found = size(scenario, battery_per_kwh=500)
    assert found.sizes["battery_kwh"].item() == pytest.approx(8, rel=1e-5)
    found.yearly.loc["built", ["bill", "total"]] = found.yearly.loc["none", ["bill", "total"]] + [292, 10]
    said = repr(found)
    assert "raises the bill by 292.00 USD a year. It costs 4,000.00, which the bill never pays back." in said
    assert "are 10.00 a year worse off." in said and found.yearly["lost_load_kwh"]["none"] == pytest.approx(
        2920
    )
