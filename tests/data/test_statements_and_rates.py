import numpy as np
import pandas as pd
import pytest

from evshare import Scenario, Station, Tariff, Vehicles, compare
from evshare.data import read_visits
from evshare.data.file_format.snapshot import from_plain, to_plain
from tests.data.logged_site import STATED, site


def test_statements_are_read_from_a_log_and_the_truth_fills_the_gaps(tmp_path):
    scenario = site(tmp_path, STATED)
    assert list(scenario.stays.stated_stop) == [12, 15, 11, 38] and list(scenario.stays.stated_kwh) == [
        30,
        8,
        5,
        2,
    ]
    notes = " ".join(scenario.notes)
    assert "before the arrival: 1 at A" in notes and "1 cells of 'said' cannot be used" in notes
    assert from_plain(to_plain(scenario)).fingerprint == scenario.fingerprint != site(tmp_path).fingerprint
    assert (scenario.format, site(tmp_path).format) == (3, 2)


def test_the_forms_in_python_agree_with_the_file(tmp_path):
    expected = site(tmp_path, STATED + '\npower_column = "kW"').stays._asdict()
    names = {"stated_departure_column": "said", "stated_energy_column": "wanted (Wh)", "power_column": "kW"}
    table = (
        pd.read_csv(tmp_path / "log.csv")
        .assign(stated_kwh=[30, None, 5, np.nan])
        .rename(columns={"kW": "max_kw"})
    )
    table["stated_departure"] = pd.to_datetime(table["said"], errors="coerce")
    for sessions in (read_visits(tmp_path / "log.csv", **names), table, table.to_dict("records")):
        station = Station("A", vehicles=Vehicles(sessions, 11))
        stays = Scenario([station], Tariff(0.3), slot_minutes=60, timezone="Europe/Berlin").stays
        assert {key: list(each) for key, each in stays._asdict().items()} == {
            k: list(v) for k, v in expected.items()
        }


def test_statements_move_with_an_aligned_log(tmp_path):
    scenario = site(tmp_path, STATED + "\nalign = true", top="start = 2024-12-30\nend = 2025-01-01")
    assert list(scenario.stays.stated_stop) == [12, 15, 11, 38]


@pytest.mark.parametrize(
    ("key", "rates"),
    [('power_column = "kW"', [6, 11, 11, 2]), ('charging_time_column = "charging minutes"', [4, 11, 9, 2])],
)
def test_uncontrolled_repeats_the_rates_of_a_log(tmp_path, key, rates):
    scenario = site(tmp_path, key)
    assert list(scenario.stays.max_kw) == rates and scenario.stays.stated_kwh is None
    assert compare(scenario, "uncontrolled").trajectory("uncontrolled").vehicle_kw[8].sum() == pytest.approx(
        rates[0]
    )
