"""Which column is read where several fit, and which is never read. All values are synthetic."""

import json

import pandas as pd
import pytest

from evshare import EvshareError, load_scenario
from evshare.data import read_series, read_visits
from evshare.data.reading.units import foreign_unit

WH = [378, 10073, 5051, 16380, 7756]
EXACT, ROUNDED, OTHER = [wh / 1000 for wh in WH], [0, 10, 5, 16, 8], [31, 12, 45, 60, 22]
TIMES = pd.date_range("2025-03-03 08:00", periods=5, freq="h", tz="UTC")


@pytest.fixture
def log(tmp_path):
    def log(columns, **options):
        table = pd.DataFrame({"start": TIMES, "end": TIMES + pd.Timedelta(hours=3), **columns})
        table.to_csv(tmp_path / "log.csv", index=False)
        return read_visits(tmp_path / "log.csv", **options)

    return log


@pytest.fixture
def series(tmp_path):
    def series(columns, **options):
        pd.DataFrame({"time": TIMES, **columns}).to_csv(tmp_path / "data.csv", index=False)
        return read_series(tmp_path / "data.csv", **options)

    return series


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("columns", "options", "kwh"),
    [
        ({"Energy (kWh)": ROUNDED, "Energy (Wh)": WH}, {}, EXACT),
        ({"Energy in kilowatt-hours": ROUNDED, "Energie (Wattstunden)": WH}, {}, EXACT),
        ({"Energy (kWh)": ROUNDED, "Energy (Wh)": WH}, {"unit": "kWh"}, ROUNDED[1:]),
        ({"Energy (kWh)": [0, 10, 5, 16, 7], "Consumption": WH}, {}, EXACT),
        ({"Energy (kWh)": ROUNDED, "Geladen": WH}, {"unit": "Wh"}, EXACT),
        ({"kWh": ROUNDED, "Verbrauch": EXACT}, {"unit": "kWh"}, EXACT),
        ({"Energy (kWh)": EXACT, "Consumption": ROUNDED}, {}, EXACT),
        ({"Energy (kWh)": EXACT, "Consumption": OTHER}, {}, EXACT),
        ({"Energy (kWh)": EXACT, "Grid energy (Wh)": OTHER}, {"unit": "kWh"}, EXACT),
        ({"Energy (kWh)": EXACT, "Energy class": OTHER}, {}, EXACT),
        ({"Energy (%)": OTHER, "Consumption (Wh)": WH}, {}, EXACT),
        ({"Energy (kWh/100km)": OTHER, "Energy": EXACT}, {"unit": "kWh"}, EXACT),
        ({"Energy (kWh)": ROUNDED, "Wh": WH}, {"energy_column": "Energy"}, ROUNDED[1:]),
    ],
)
def test_the_stated_unit_and_the_finer_values_choose_the_energy(log, columns, options, kwh, order):
    assert log(dict(list(columns.items())[::order]), **options).energy_kwh.tolist() == pytest.approx(kwh)


@pytest.mark.parametrize(
    ("header", "options", "stays_s"),
    [
        ("Duration (h),Duration (s)", {}, [4500, 10000]),
        ("Duration (h),Duration (s)", {"duration_unit": "h"}, [3600, 10800]),
        ("Duration (h),Duration (s)", {"duration_unit": "s"}, [4500, 10000]),
        ("Duration (h),Idle duration (ms)", {}, [3600, 10800]),
        ("Duration (h),Other duration", {}, [3600, 10800]),
    ],
)
def test_they_choose_the_start_and_the_duration(tmp_path, header, options, stays_s):
    rows = "2025-03-03,2025-03-03 08:10Z,5,1,4500\n2025-03-04,2025-03-04 09:00Z,5,3,10000\n"
    (tmp_path / "log.csv").write_text(f"Start date,Start time,kWh,{header}\n{rows}")
    visits = read_visits(tmp_path / "log.csv", **options)
    assert (visits.arrival_s % 86400).tolist() == [8 * 3600 + 600, 9 * 3600]
    assert (visits.departure_s - visits.arrival_s).tolist() == stays_s


def test_a_unit_that_corrects_a_header_is_not_put_on_its_twin(log):
    visits = log({"Energy (kWh)": [380, 10070, 5050, 16380, 7760], "Billed (MWh)": EXACT}, unit="Wh")
    assert visits.energy_kwh.tolist() == pytest.approx([0.38, 10.07, 5.05, 16.38, 7.76])


def test_a_choice_is_told_and_an_open_one_is_refused(log):
    notes = " ".join(log({"Energy (kWh)": ROUNDED, "Consumption": WH}).notes)
    assert "'Consumption' is read, and not 'Energy (kWh)'" in notes and "read in Wh" in notes
    with pytest.raises(EvshareError, match="several columns could hold the energy"):
        log({"Energy (kWh)": EXACT, "Solar energy (kWh)": OTHER})


def test_columns_that_part_late_are_no_twins(tmp_path):
    times = pd.date_range("2025-03-03", periods=150, freq="h", tz="UTC")
    pd.DataFrame({"time": times, "a (kW)": [5, 9] * 75, "b (kW)": [5, 9] * 74 + [6, 9]}).to_csv(
        tmp_path / "a.csv", index=False
    )
    with pytest.raises(EvshareError, match="set column"):
        read_series(tmp_path / "a.csv")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"Load (kW)": ROUNDED, "Load (W)": WH}, {}),
        ({"Load (kW)": ROUNDED, "Load (W)": WH}, {"column": "Load"}),
        ({"Load (%)": OTHER, "Load (kW)": EXACT}, {"column": "Load"}),
        ({"Current (A)": OTHER, "SoC": OTHER[::-1], "Load": EXACT}, {"unit": "kW"}),
        ({"Price (EUR/MWh)": OTHER, "Load (kW)": EXACT}, {"unit": "kW"}),
        ({"Site (A)": EXACT, "Site (B)": OTHER}, {"unit": "kW", "column": "Site (A)"}),
    ],
)
def test_they_choose_a_series_too(series, columns, options):
    assert series(columns, **options).tolist() == pytest.approx(EXACT)


def test_a_column_with_no_unit_may_be_the_one_that_was_meant(series):
    with pytest.raises(EvshareError, match="set column"):
        series({"load": OTHER, "PV (kW)": EXACT})
    with pytest.raises(EvshareError, match="set column"):  # as whole MW, anything would round to these
        series({"load": [0, 1, 0, 1, 0], "PV (kW)": EXACT})
    with pytest.warns(UserWarning, match=r"'PV \(kW\)' is read, and not 'load'"):
        series({"load": OTHER, "PV (kW)": EXACT}, unit="kW")


FOREIGN = {
    "amperes": ["Current (A)", "I [A]", "max_current_a", "MaxAmps", "Intensité (en A)", "Current L1", "Stromstärke"],
    "miles": ["milesRequested", "Range (mi)", "Miles Added", "range_miles"],
    "kilometres": ["Reichweite [km]", "km"],
    "percent": ["SoC", "Charge %", "Load (% of rated kW)", "battery_pct", "Energy (percent)", "SOCStart"],
    "energy per distance": ["Verbrauch (kWh/100 km)", "mi/kWh", "WhPerMile"],
    "volt-amperes": ["Demand (kVA)", "kvarh"],
    None: [
        "Phase A", "Power (kW) (A)", "Miles Street", "Price incl. VAT (19%)", "Price with 19 %", "Lamps",
        "Current price", "Eight Miles (kW)", "kWh", "Energy at 80% SoC (kWh)", "Load (MW)", "Price (MA)",
        "Current power",
    ],
}  # fmt: skip


@pytest.mark.parametrize(
    ("header", "unit"), [(header, unit) for unit, each in FOREIGN.items() for header in each]
)
def test_units_that_are_not_ours(header, unit):
    assert foreign_unit(header) == unit


@pytest.mark.parametrize(
    ("role", "header", "unit"),
    [
        ("power", "Max current (A)", "amperes"),
        ("stated_energy", "milesRequested", "miles"),
        ("stated_energy", "Target (%)", "percent"),
        ("energy", "Range added (mi)", "miles"),
    ],
)
def test_a_logs_column_in_such_a_unit_is_refused(log, role, header, unit):
    scale = 1 if role == "energy" else 2  # which is the energy's, and converts no other column
    with pytest.raises(EvshareError, match=f"is in {unit}"):
        log({"kWh": EXACT, header: OTHER}, unit="kWh", scale=scale, **{f"{role}_column": header})


def test_a_series_in_such_a_unit_needs_a_scale(series, tmp_path, cli):
    for columns in ({"value": OTHER, "unit": "A"}, {"Current (A)": OTHER}):
        with pytest.raises(EvshareError, match=r"is in amperes.*scale"):
            series(columns, unit="kW")
    with pytest.warns(UserWarning, match="is in amperes"):
        assert series(columns, unit="W", scale=230).tolist() == pytest.approx([0.23 * amps for amps in OTHER])
    assert "in amperes" in cli("inspect", tmp_path / "data.csv").output


@pytest.mark.parametrize("header", ["time,a,b\n,A,kW", "time,a,b\nUnit,%,V", "Unit: A\ntime,a,b"])
def test_such_a_unit_counts_above_and_below_the_header(tmp_path, header):
    (tmp_path / "a.csv").write_text(header + "\n" + "".join(f"{time},1,2\n" for time in TIMES))
    with pytest.raises(EvshareError, match=r"is in (amperes|percent)"):
        read_series(tmp_path / "a.csv", column="a", unit="kW")


def stamp(hour):
    return f"2025-03-03T{hour:02}:00:00Z"


def session(**more):
    return {"start_date_time": stamp(8), "end_date_time": stamp(11), "total_energy": 20.5, **more}


PERIODS = [
    {"start_date_time": stamp(hour), "tariff_id": "7", "dimensions": [{"volume": 9}]} for hour in (8, 9)
]
READINGS = [{"timestamp": stamp(hour), "energy_kwh": hour} for hour in (8, 9, 10)]


@pytest.fixture
def saved(tmp_path):
    def saved(document):
        (tmp_path / "log.json").write_text(json.dumps(document))
        return tmp_path / "log.json"

    return saved


@pytest.mark.parametrize(
    "document",
    [
        session(),
        [session(charging_periods=PERIODS)],
        {"data": session(charging_periods=PERIODS), "status_code": 1000, "timestamp": stamp(12)},
        session(readings=READINGS),
        {"from": stamp(0), "to": stamp(23), "energy": 99, "sessions": [session()]},
    ],
)
def test_a_document_with_one_session(saved, document):
    visits = read_visits(saved(document), unit="kWh")
    assert (visits.energy_kwh.tolist(), (visits.departure_s - visits.arrival_s).tolist()) == (
        [20.5],
        [3 * 3600],
    )


def test_the_readings_in_a_session_are_still_a_series(saved):
    assert read_series(saved(session(readings=READINGS))).tolist() == [8, 9, 10]


@pytest.mark.parametrize("prefix", ["", "inputs."])
@pytest.mark.parametrize("others", [[], [session(inputs=None, start_date_time=stamp(9))]])
def test_the_first_statement_in_a_records_list_is_read(saved, prefix, others):
    inputs = [{"kWhRequested": 25, "leaves": stamp(12)}, {"kWhRequested": 30, "leaves": stamp(14)}]
    path = saved({"_items": [session(inputs=inputs), *others]})
    visits = read_visits(
        path, unit="kWh", stated_energy_column=f"{prefix}kWhRequested", stated_departure_column="leaves"
    )
    assert (visits.stated_kwh[0], visits.stated_departure_s[0] - visits.arrival_s[0]) == (25, 4 * 3600)
    assert "first statement" in " ".join(visits.notes)
    with pytest.raises(EvshareError, match="no energy_column"):
        read_visits(saved([session(inputs=inputs)] * 2), energy_column="kWhRequested")


def test_one_file_serves_as_a_series_and_as_a_log(saved, tmp_path):
    saved(session(readings=READINGS))
    (tmp_path / "site.toml").write_text(
        'format = 3\nslot_minutes = 60\n[tariff]\nbuy = 0.1\n[[station]]\nname = "A"\ndemand = { file = "log.json" }\n'
        'vehicles = { sessions = "log.json", unit = "kWh", charger_kw = 11 }\n'
    )
    (station,) = load_scenario(tmp_path / "site.toml").stations
    assert (station.demand_kw.tolist(), station.vehicles.sessions.energy_kwh.tolist()) == ([8, 9, 10], [20.5])
