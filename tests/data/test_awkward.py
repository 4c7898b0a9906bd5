"""The files in awkward/ have made-up values in the layouts of real publishers."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from evshare import EvshareError, load_scenario
from evshare.data import read_series, read_sessions, read_visits
from evshare.data.reading.urdb import read_rate

HERE = Path(__file__).parent / "awkward"
CASES = json.loads((HERE / "expected.json").read_text(encoding="utf-8"))
READ = [case for case in CASES if "must_say" not in case and case["reader"] in ("series", "sessions")]


def cases_with(key):
    return pytest.mark.parametrize(
        "case", [case for case in CASES if key in case], ids=lambda case: case["kind"]
    )


@pytest.mark.parametrize("case", READ, ids=lambda case: case["kind"])
def test_awkward_layouts_are_read_right_and_raise_no_doubt(case, cli):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        if "a day of each" in case["kind"]:
            warnings.filterwarnings("ignore", "Check: values cover only")
        if "over three columns" in case["kind"]:
            warnings.filterwarnings("ignore", "Check: column .*Gesamtverbrauch .* is read")
        warnings.filterwarnings("ignore", ".*fractions of a day|.*with a missing")  # both are told
        read = read_series if case["reader"] == "series" else read_sessions
        got = read(
            HERE / case["file"], **case["options"], **{"slot_minutes": 1} if read is read_sessions else {}
        )
    if read is read_sessions:
        assert (got.attrs["sessions"], got.sum().sum() / 60) == pytest.approx(
            (case["count"], case["energy_kwh"])
        )
        flags = [
            f"--{key.replace('_', '-')}={value}"
            for key, value in case["options"].items()
            if key != "dayfirst"
        ]
        assert (
            "session log"
            in cli(
                "inspect", HERE / case["file"], *flags, *["--monthfirst"] * ("dayfirst" in case["options"])
            ).output
        )
        if "peak_kw" in case:
            assert got.sum(axis=1).resample("h").sum().max() / 60 == pytest.approx(case["peak_kw"], rel=1e-4)
    else:
        assert (len(got), got.mean()) == pytest.approx((case["count"], case["mean"]), rel=1e-5)
    if "first_local" in case:
        assert (
            f"{got.index[0] + pd.Timedelta(hours=case['utc_offset_hours']):%m-%d %H:%M}"
            == case["first_local"]
        )
        assert got.index[-1] - got.index[0] < pd.Timedelta(days=366)
    else:
        assert got.index[0] == pd.Timestamp(case["first_utc"])


@cases_with("stay_hours")
def test_awkward_logs_give_the_right_stays(case):
    log = read_visits(HERE / case["file"], **case["options"])
    assert (len(log), log.arrival_s.min()) == (case["count"], pd.Timestamp(case["first_utc"]).timestamp())
    assert log.energy_kwh.sum() == pytest.approx(case["energy_kwh"])
    assert np.mean(log.departure_s - log.arrival_s) / 3600 == pytest.approx(case["stay_hours"], rel=1e-4)


def test_tables_of_the_same_hours_are_refused_until_one_is_chosen():
    path, options = HERE / "green-button-blocks.csv", {"timezone": "America/Denver", "unit": "kWh"}
    with pytest.raises(EvshareError, match=r"several tables.*sheet"):
        read_series(path, **options)
    tables = [read_series(path, sheet=number, **options) for number in "123"]
    assert [(len(table), table.iloc[0]) for table in tables] == [(24, 1.885), (24, 0.136), (24, 1.312)]


@cases_with("currency")
def test_awkward_prices_set_the_scenarios_currency(case, tmp_path):
    source = json.dumps({"file": str(HERE / case["file"]), **case["options"]}, separators=(", ", " = "))
    (file := tmp_path / "site.toml").write_text(
        f'format = 2\n[tariff]\nbuy = {source}\n[[station]]\nname = "A"\n'
    )
    assert load_scenario(file).currency == case["currency"]


@cases_with("per_kw_month")
def test_an_awkward_tariff_record(case):
    rate = read_rate(HERE / case["file"])
    assert sorted({period.buy for period in rate.periods}) == [0.11, 0.27]
    assert [(charge.per_kw_month, len(charge.months)) for charge in rate.demand_charges] == [
        (7.5, 8),
        (12, 4),
    ]


def written(folder, times, values, column):
    pd.DataFrame({"time": times, column: values}).to_csv(folder / "data.csv", index=False)
    return folder / "data.csv"


def test_a_running_total_warns_until_it_is_declared():
    path, options = HERE / "meter-registers.csv", {"column": "Import T1 kWh", "timezone": "Europe/Amsterdam"}
    with pytest.warns(UserWarning, match="running total"):
        read_series(path, **options)
    assert read_series(path, cumulative=True, **options).sum() / 4 == pytest.approx(5251.981 - 5210)


def test_the_unit_option_settles_what_a_header_says(tmp_path):
    with pytest.raises(EvshareError, match="Set unit"):
        read_series(HERE / "tariff-rp.csv", timezone="Asia/Jakarta")
    path = written(tmp_path, ["2024-01-01 00:00Z", "2024-01-01 01:00Z"], [3, 2], "price (EUR/MWh)")
    with pytest.warns(UserWarning, match="seems to be in per_MWh"):
        assert read_series(path, unit="per_kWh").tolist() == [3, 2]


@pytest.mark.filterwarnings("ignore:.*values cover only")
def test_tmy3_needs_no_option():
    assert f"{read_series(HERE / 'tmy3-mixed-years.csv').index[0]:%m-%d %H:%M}" == "01-01 06:00"


def test_a_typical_year_may_change_year_before_the_month_ends(tmp_path):
    hours = pd.date_range("2001-01-01", periods=8760, freq="h")
    years = 2005 + (hours + pd.Timedelta(hours=5)).month * 7 % 12
    times = [f"{year}-{hour:%m-%d %H:%M}" for year, hour in zip(years, hours, strict=True)]
    series = read_series(written(tmp_path, times, np.arange(8760) % 7, "kW"), timezone="UTC")
    assert series.index.tz_localize(None).tolist() == hours.tolist()


@pytest.mark.parametrize(("late_hours", "doubt"), [(12, "at night"), (4, "hours from noon")])
def test_sunshine_at_the_wrong_time_warns(tmp_path, late_hours, doubt):
    hours = pd.date_range("2024-01-01", periods=72, freq="h")
    sun = np.cos((hours.hour.to_numpy() + 0.5 - 12 - late_hours) * np.pi / 12).clip(min=0)
    with pytest.warns(UserWarning, match=doubt):
        read_series(written(tmp_path, hours, sun.round(3), "GHI (W/m2)"), timezone="Europe/Berlin")


def test_a_year_with_most_rows_missing_warns(tmp_path):
    hours = pd.date_range("2024-01-01", periods=8760, freq="h")
    with pytest.warns(UserWarning, match="cover only"):
        read_series(written(tmp_path, hours[hours.day == 1], 1.0, "kW"), timezone="UTC")


def test_sessions_that_all_start_at_midnight_warn(tmp_path):
    rows = "".join(f"2024-01-0{day},2024-01-0{day + 1},5\n" for day in range(1, 8))
    (tmp_path / "log.csv").write_text("start,end,kWh\n" + rows)
    with pytest.warns(UserWarning, match="midnight"):
        read_sessions(tmp_path / "log.csv", timezone="UTC")


def test_aligning_keeps_the_noon_of_pv_stamped_in_utc_and_a_joined_currency_is_found(tmp_path):
    (tmp_path / "site.toml").write_text(f"""format = 1
timezone = "America/Denver"
slot_minutes = 60
[tariff]
buy = {{ file = '{HERE}/elspotprices.csv', column = "SpotPriceEUR", unit = "per_MWh", shift_days = 118 }}
[[station]]
name = "A"
demand = 1.0
pv = {{ file = '{HERE}/pv-utc-stamps.csv', timezone = "UTC", align = true }}
""")
    scenario = load_scenario(tmp_path / "site.toml")
    peak = pd.Timestamp(scenario.time_of(int(scenario.stations[0].pv_kw.argmax())))
    assert (peak.tz_convert("UTC").hour, scenario.currency) == (19, "EUR")


@pytest.mark.parametrize("name", ["nem12.csv", "weather.epw"])
def test_a_record_cut_short_is_an_error(tmp_path, name):
    (tmp_path / name).write_bytes((HERE / name).read_bytes().rstrip()[:-120])
    with pytest.raises(EvshareError, match="cut short"):
        read_series(tmp_path / name)
