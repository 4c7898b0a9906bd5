import shutil

import numpy as np
import pandas as pd
import pytest

from evshare import EvshareError, load_scenario
from tests.helpers import MEASURED, ROOT, needs_measured_data

STORED = ROOT / "tests/stored"
LOG_ONLY = """format = 2
timezone = "Europe/Berlin"
slot_minutes = 60
{top}
tariff.buy = 0.2
[[station]]
name = "A"
vehicles = {{ charger_kw = 11, {vehicles} }}
"""


@pytest.fixture
def folder(tmp_path):
    for name in ("scenario.toml", "series.csv", "sessions.csv"):
        shutil.copy(STORED / "format2" / name, tmp_path)
    return tmp_path


def edited(folder, old, new, name="scenario.toml"):
    text = (folder / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new, 1))
    return load_scenario(folder / "scenario.toml")


def log_only(folder, vehicles='sessions = "sessions.csv"', top=""):
    (folder / "log.toml").write_text(LOG_ONLY.format(top=top, vehicles=vehicles))
    return load_scenario(folder / "log.toml")


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("format = 2", "format = 1", "tariff.carbon is a key of format 2. Set `format = 2`"),
        ("chargers = 2", "charger = 2", r"'depot': unknown key station\[1\].vehicles.charger. Did you mean"),
        ("hours = [22", "hour = [22", r"unknown key tariff.period\[1\].hour. Did you mean 'hours'"),
        ("energy_kwh", "energy_kw", r"sessions\[1\].energy_kw. Did you mean 'energy_kwh'"),
        ("[22, 6]", "[22, 25]", "tariff: period 1: hours must lie from 0 to 24"),
        ("[22, 6]", "[6, 6]", "period 1: .* holds no time"),
        ("months = [1]", "months = [13]", "demand_charge 1: months"),
        ('"weekdays"', '"weekday"', "period 1: .*Did you mean 'weekdays'"),
        ("import_limit_kw = 8", "import_limit_kw = -8", "'shop': import_limit_kw must be at least 0"),
        ("lost_load_cost = 9", "curtail = false", "'shop': export_limit_kw"),
        ("07T12:00", "07T09:00", "'shop': vehicles: session 1: its departure"),
        ("charger_kw = 7", "charger_kw = 7\nalign = true", "align is for a session log"),
        ("carbon = {", "# {", "carbon_price needs carbon"),
        ('"carbon (g/kWh)"', '"pv (kW)"', "carbon: it needs a mass per kWh"),
    ],
)
def test_a_mistake_names_its_place(folder, old, new, named):
    with pytest.raises(EvshareError, match=f"(?s)scenario.toml.*{named}"):
        edited(folder, old, new)


def test_a_backwards_row_of_a_log_is_an_error_unless_it_is_skipped(folder):
    with pytest.raises(
        EvshareError, match=r"'depot' vehicles: .*sessions.csv, row 3: the departure is before"
    ):
        edited(folder, "04T12:00", "04T08:00", "sessions.csv")
    scenario = edited(folder, "chargers = 2", "skip_backwards = true")
    assert len(scenario.stays.kwh) == 8
    assert "1 with the departure before the arrival" in " ".join(scenario.notes)


def test_carbon_with_no_unit_is_in_kg_and_grams_are_refused(folder):
    (series := folder / "series.csv").write_text(series.read_text().replace(" (g/kWh)", ""))
    with pytest.raises(EvshareError, match="carbon at slot 0 must be at most 10"):
        edited(folder, ' (g/kWh)"', '"')
    scenario = edited(folder, '"carbon"', '"carbon", scale = 0.001')
    assert scenario.carbon(0, 1) == pytest.approx(0.4) and "read in kg_per_kWh" in " ".join(scenario.notes)


def test_sessions_alone_set_the_span(folder):
    inline = 'sessions = [["2024-01-04 07:30", "2024-01-07 16:10", 30]]'
    (folder / "utc.csv").write_text("arrival,departure,kWh\n2024-01-04T06:30Z,2024-01-07T15:10Z,30\n")
    for scenario in (log_only(folder), log_only(folder, inline), log_only(folder, 'sessions = "utc.csv"')):
        assert (scenario.time_of(0).isoformat(), scenario.slots) == ("2024-01-04T00:00:00+01:00", 96)
        assert scenario.stays.first[0] == 7


def test_quiet_days_do_not_shorten_the_span(folder):
    lines = (folder / "sessions.csv").read_text().splitlines()
    (folder / "sessions.csv").write_text("\n".join([lines[0], *lines[3:5]]))
    scenario = load_scenario(folder / "scenario.toml")
    assert (scenario.slots, scenario.stays.first[0]) == (96, 31)
    assert "no vehicle comes outside" in " ".join(scenario.notes)
    assert log_only(folder, top="start = 2024-01-01\nend = 2024-01-29").slots == 28 * 24


def test_a_log_can_be_shifted_or_aligned(folder):
    own = log_only(folder)
    shifted = log_only(folder, 'sessions = "sessions.csv", shift_days = 7')
    aligned = log_only(
        folder, 'sessions = "sessions.csv", align = true', "start = 2026-01-01\nend = 2026-01-05"
    )
    assert [f"{each.time_of(0):%a %F}" for each in (shifted, aligned)] == ["Thu 2024-01-11", "Thu 2026-01-01"]
    for moved in (shifted, aligned):
        assert np.array_equal(moved.stays, own.stays)


@pytest.mark.slow
@needs_measured_data
@pytest.mark.parametrize("name", ["acn-tou", "acn-tight"])
def test_each_measured_week_requests_what_the_reference_does(name):
    scenario = load_scenario(MEASURED / f"acn-2019/{name}.toml")
    reference = pd.read_csv(MEASURED / f"acn-2019/{name}-reference.csv")
    requested = [scenario.stays.cut(1008 * k, 1008 * (k + 1)).kwh.sum() for k in scenario.episodes("test")]
    assert requested == pytest.approx(list(reference["requested_kwh"]), abs=0.001)
