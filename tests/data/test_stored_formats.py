import re

import numpy as np
import pytest

from evshare import (
    Battery,
    DemandCharge,
    EvshareError,
    Link,
    Period,
    Scenario,
    Sharing,
    Station,
    Tariff,
    Vehicles,
    load_scenario,
)
from evshare.data.file_format.snapshot import write_snapshot
from evshare.files import open_archive
from tests.data.logged_site import ROW, STATED, site
from tests.helpers import ROOT

STORED = ROOT / "tests/stored"


@pytest.mark.parametrize("name", ["scenario.toml", "scenario.npz"])
def test_the_stored_sample_holds_what_it_says(name):
    scenario = load_scenario(STORED / "format2" / name)
    sunday = scenario.stays.cut(72, 96)
    assert np.column_stack(sunday).tolist() == [[0, 0, 7, 16, 30], [0, 1, 9, 12, 18], [1, 2, 10, 12, 14]]
    assert scenario.prices(5, 7)[0] == pytest.approx([0.14, 0.23])
    assert scenario.peak_slots(0, 96).reshape(4, 24).sum(axis=1).tolist() == [8, 8, 24, 24]
    assert [(s.import_limit_kw, s.export_limit_kw, s.curtail) for s in scenario.stations] == [
        (10, None, False),
        (8, 4, True),
    ]
    assert (scenario.unmet_costs[0], scenario.lost_load_costs[1]) == (2, 9)
    assert scenario.fingerprint == load_scenario(STORED / "format2/scenario.npz").fingerprint


@pytest.mark.parametrize("number", [1, 2])
def test_a_snapshot_has_the_lowest_format_that_holds_it(number, tmp_path):
    scenario = load_scenario(STORED / f"format{number}/scenario.toml")
    write_snapshot(scenario, tmp_path / "scenario.npz")
    with (
        open_archive(tmp_path / "scenario.npz", "scenario", number) as (header, _),
        open_archive(STORED / f"format{number}/scenario.npz", "scenario", number) as (stored, _),
    ):
        assert header["format"] == number
        assert header["scenario"]["stations"] == stored["scenario"]["stations"]
    assert load_scenario(tmp_path / "scenario.npz").fingerprint == scenario.fingerprint


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize(
    ("keys", "place"),
    [
        ({"vehicles": "discharge_kw = 3"}, "station[1].vehicles.discharge_kw"),
        ({"vehicles": STATED}, "station[1].vehicles.stated_departure_column"),
        ({"sessions": ROW.format("max_kw = 3")}, "station[1].vehicles.sessions[1].max_kw"),
        ({"sharing": '[sharing]\nover = "grid"'}, "sharing.over"),
        (
            {"tariff": "demand_charge = [{ per_kw_month = 1, window_minutes = 60 }]"},
            "tariff.demand_charge[1].window_minutes",
        ),
    ],
)
def test_an_older_file_is_told_which_number_to_write(tmp_path, keys, place, number):
    with pytest.raises(EvshareError, match=re.escape(f"{place} is a key of format 3. Set `format = 3`")):
        site(tmp_path, number=number, **keys)


def full_scenario(**tariff):
    row = {"arrival": "2024-01-01 01:00", "departure": "2024-01-01 03:00", "energy_kwh": 5}
    battery = Battery(max_kwh=5, charge_kw=1, discharge_kw=2)
    stations = [
        Station("Café 'A'", [1, 2, 3, 4], battery=battery, import_limit_kw=9),
        Station("B", 1, vehicles=Vehicles([row | {"max_kw": 3}] if tariff else [row], 11)),
    ]
    charge = DemandCharge(3, months=[1], also=[{"hours": [1, 2]}], window_minutes=120 if tariff else None)
    prices = Tariff(0.25, periods=[Period(0.5, hours=[1, 3])], demand_charges=[charge], **tariff)
    joined = {"sharing": Sharing("grid", 0.125)} if tariff else {"links": [Link("Café 'A'", "B", 5)]}
    return Scenario(stations, prices, slot_minutes=60, **joined)


def test_fingerprints_are_those_that_stored_results_hold():
    """The digests were taken before the fingerprint spelt its values out."""
    assert full_scenario().fingerprint.startswith("4addafbb9aa16903")
    assert full_scenario(billing="month").fingerprint.startswith("9da2297e409ef1df")
