"""A user's own device through the data layer: its checks, its copies, its digest and its files."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from evshare import Battery, EvshareError, Scenario, Station, Tariff, load_scenario
from evshare.data.file_format.snapshot import from_plain, to_plain, write_snapshot
from evshare.devices import Device, Input, Setpoint
from evshare.errors import EvshareWarning


class Freezer(Device):
    rated_kw: float
    doors: int = 1
    curve: tuple[float, ...] = ()
    leak_kw = Input(default=0.0)
    outside_c = Input(default=20.0)
    cooling_kw = Setpoint(high="rated_kw")


class Fridge(Freezer):
    pass


TEXT = """format = 4
slot_minutes = 60
tariff.buy = 0.2
[[station]]
name = "shop"
battery = { max_kwh = 8, charge_kw = 1, discharge_kw = 1 }
[[station.device]]
kind = "Freezer"
rated_kw = 3
curve = [1, 2.5]
leak_kw = { file = "a.csv", column = "leak (Wh)" }
outside_c = { file = "a.csv", column = "outside (°C)" }
"""
ROWS = "time,leak (Wh),outside (°C)\n" + "".join(
    f"2024-01-01T0{k // 2}:{30 * (k % 2):02}Z,{wh},{c}\n"
    for k, (wh, c) in enumerate([(500, -4), (1500, -2), (-1000, 1), (0, 5)])
)


@pytest.fixture
def load(tmp_path):
    (tmp_path / "a.csv").write_text(ROWS, encoding="utf-8")

    def load(old="", new="", suffix=""):
        (tmp_path / "shop.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
        return load_scenario(f"{tmp_path / 'shop.toml'}{suffix}")

    return load


def shop(*devices, demand_kw=0.0, **settings):
    return Scenario([Station("shop", demand_kw, devices=devices)], Tariff(0.2), **settings)


def test_a_power_is_converted_and_other_inputs_are_plain_means(load):
    scenario = load()
    (freezer,) = scenario.stations[0].devices
    assert (type(freezer), freezer.rated_kw, freezer.doors, scenario.format) == (Freezer, 3, 1, 4)
    assert freezer.leak_kw == pytest.approx([2, -1]) and freezer.outside_c == pytest.approx([-3, 3])
    assert load(suffix="+2h").stations[0].devices[0].outside_c == pytest.approx([-3, 3])


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("format = 4", "format = 3", r"station\[1\].device is a key of format 4"),
        (
            "rated_kw",
            "rate_kw",
            r"'shop': unknown key station\[1\].device\[1\].rate_kw. Did you mean 'rated_kw'",
        ),
        ("rated_kw = 3", "", r"device\[1\].rated_kw is missing"),
        ("rated_kw = 3", 'rated_kw = "3"', "rated_kw should be a valid number"),
        ("rated_kw = 3", "rated_kw = nan", "'shop': device 1: Freezer: rated_kw must be a finite"),
        ('kind = "Freezer"', "", r"device\[1\].kind is missing"),
        (
            '"Freezer"',
            '"Freezr"',
            r"device\[1\]: There is no device of kind 'Freezr'.*Did you mean 'Freezer'",
        ),
        ('column = "leak', 'colum = "leak', "leak_kw.colum. Did you mean 'column'"),
        ('"leak (Wh)"', '"outside (°C)"', "Freezer.leak_kw: .* is in degrees"),
        (', column = "outside (°C)"', "", "Freezer.outside_c: .*set column"),
        ('"outside (°C)"', '"outside (°C)", unit = "W"', "outside_c: it takes plain numbers"),
        ("[[station.device]]", TEXT[TEXT.index("[[station.d") :] + "[[station.device]]", "two of Freezer"),
    ],
)
def test_a_mistake_in_a_device_names_its_place(load, old, new, named):
    with pytest.raises(EvshareError, match=f"(?s)shop.toml.*{named}"):
        load(old, new)


def test_inputs_set_the_span_and_are_checked_with_the_other_series():
    hourly = pd.Series([1.0, 2, 3], pd.date_range("2024-05-01", periods=3, freq="h", tz="UTC"))
    freezer = Freezer(rated_kw=1, outside_c=hourly)
    scenario = shop(freezer)
    assert (scenario.slots, scenario.slot_minutes, scenario.start.month) == (3, 60, 5)
    with pytest.raises(EvshareError, match="station 'shop' Freezer outside_c has 3"):
        shop(freezer, demand_kw=[1, 2])
    with pytest.raises(EvshareError, match=r"outside_c runs from 2024-05-01 00:00.*one index"):
        shop(freezer, demand_kw=hourly.shift(1, "h"))


@pytest.mark.parametrize("demand_kw", [0.0, [2, 2, 2, 2]])
def test_a_copy_on_other_slots_takes_the_means_of_the_inputs_only(demand_kw):
    freezer = Freezer(rated_kw=1, outside_c=[1, 3, -2, -6], curve=np.arange(4.0))
    with pytest.warns(EvshareWarning, match="resampled"):
        copy = replace(shop(freezer, demand_kw=demand_kw, slot_minutes=30), slot_minutes=60)
    (freezer,) = copy.stations[0].devices
    assert (copy.slots, list(freezer.outside_c), list(freezer.curve)) == (2, [2, -4], [0, 1, 2, 3])


def test_the_fingerprint_sees_the_kind_and_every_value():
    changes = [{}, {"rated_kw": 2}, {"doors": 2}, {"curve": (1,)}, {"leak_kw": [0, 1]}, {"outside_c": [0, 1]}]
    changes += [{"leak_kw": [1, 0]}]
    devices = [[], [Fridge(rated_kw=1)], *([Freezer(**{"rated_kw": 1} | change)] for change in changes)]
    assert len({shop(*each, slots=2).fingerprint for each in devices}) == len(devices)
    with pytest.raises(EvshareError, match=r"Freezer: curve holds .* cannot be saved"):
        _ = shop(Freezer(rated_kw=1, curve=abs)).fingerprint


def test_a_snapshot_gives_the_device_back(tmp_path):
    scenario = shop(
        Fridge(rated_kw=2, doors=np.int64(3), curve=[1.5, 2], leak_kw=[1, 2]), Freezer(rated_kw=1)
    )
    write_snapshot(scenario, tmp_path / "a.npz")
    for again in (load_scenario(tmp_path / "a.npz"), from_plain(to_plain(scenario))):
        fridge, freezer = again.stations[0].devices
        assert (type(fridge), type(freezer), fridge.doors, list(fridge.leak_kw)) == (
            Fridge,
            Freezer,
            3,
            [1, 2],
        )
        assert (again.fingerprint, again.format) == (scenario.fingerprint, 4)


@pytest.mark.parametrize(
    ("change", "named"), [({"kind": "os.system"}, "Import the module"), ({"lid": 1}, "differ in lid")]
)
def test_a_snapshot_needs_the_class_that_was_saved(change, named):
    plain = to_plain(shop(Freezer(rated_kw=1)))
    plain["scenario"]["stations"][0]["devices"][0] |= change
    with pytest.raises(EvshareError, match=named):
        from_plain(plain)


def test_a_station_with_no_device_is_stored_as_before():
    plain = to_plain(
        Scenario([Station("A", battery=Battery(max_kwh=1, charge_kw=1, discharge_kw=1))], Tariff(1))
    )
    assert plain["format"] == 1 and "devices" not in plain["scenario"]["stations"][0]


def test_inspect_and_the_card_name_the_device(load, cli, tmp_path):
    assert "Freezer" in load()._repr_html_()
    shown = cli("inspect", tmp_path / "shop.toml").output
    assert "shop device Freezer: rated_kw 3.0, doors 1" in shown
    assert "shop Freezer.outside_c: mean 0, highest 3" in shown
