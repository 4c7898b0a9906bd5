"""Stamps that end intervals, days in rows, registers, stacked tables and long headers, with synthetic values."""

import io

import numpy as np
import pandas as pd
import pytest

from evshare import EvshareError, load_scenario
from evshare.data import read_series, read_sessions

pytestmark = pytest.mark.filterwarnings("error")
PARIS = "Europe/Paris"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(tmp_path / "data", **{"timezone": PARIS} | options)

    return read


def edges(step, day="2025-05-13", days=2):
    return pd.date_range(day, pd.Timestamp(day) + pd.Timedelta(days=days), freq=step, tz=PARIS)


def rows(times, stamp="%Y-%m-%d %H:%M", header="time,kW"):
    return header + "\n" + "".join(f"{time.strftime(stamp)},{k % 7}\n" for k, time in enumerate(times))


def assert_is(series, starts, values=None):
    assert series.index.tolist() == starts.tolist()
    assert series.tolist() == pytest.approx(np.arange(len(starts)) % 7 if values is None else values)


def workbook(cells):
    pd.DataFrame(cells).to_excel(content := io.BytesIO(), index=False, header=False)
    return content.getvalue()


@pytest.mark.parametrize("day", ["2025-05-13", "2025-03-29", "2025-10-25"])
@pytest.mark.parametrize("step", ["10min", "30min"])
@pytest.mark.parametrize(
    ("stamp", "header"),
    [("%Y-%m-%d %H:%M", "t,kW"), ("%Y-%m-%dT%H:%M%z", "t,kW"), ("%d.%m.%Y,%H:%M", "Datum,Uhrzeit,kW"),
     ("%Y,%m,%d,%H,%M", "Year,Month,Day,Hour,Minute,kW")],
)  # fmt: skip
def test_stamps_from_one_step_after_midnight_to_midnight_are_ends(read, day, step, stamp, header):
    times = edges(step, day)
    series = read(rows(times[1:], stamp, header))
    assert_is(series, times[:-1])
    assert "end their intervals" in " ".join(series.attrs["notes"])


def test_stamps_in_utc_may_fill_the_days_of_the_place(read):
    times = edges("30min").tz_convert("UTC")
    assert_is(read(rows(times[1:], "%Y-%m-%dT%H:%MZ")), times[:-1])
    days = pd.date_range("2025-01-13", periods=48, freq="h", tz="UTC")  # 01:00 to 00:00 in Paris
    assert_is(read(rows(days, "%Y-%m-%dT%H:%MZ")), days)


def test_hourly_ends_warn_only_if_they_could_be_the_starts_of_whole_days_in_utc(read):
    assert_is(read(rows(edges("h")[1:])), edges("h")[:-1])
    winter = edges("h", "2025-01-13")
    with pytest.warns(UserWarning, match="end their intervals"):
        assert_is(read(rows(winter[1:])), winter[:-1])


@pytest.mark.parametrize(
    ("part", "header", "options"),
    [
        (slice(1, -1), "time,kW", {}), (slice(2, None), "time,kW", {}), (slice(None), "time,kW", {}),
        (slice(1, None), "IntervalStart,kW", {}), (slice(1, None), "Début,kW", {}),
        (slice(1, None), "Stamps mark the start of the interval\ntime,kW", {}),
        (slice(1, None), "time,kW", {"stamp": "start"}),
    ],
)  # fmt: skip
def test_starts_stay_starts(read, part, header, options):
    times = edges("30min")[part]
    assert_is(read(rows(times, header=header), **options), times)


@pytest.mark.parametrize(
    "form",
    [
        "time,kW\n{0:%F %R} - {1:%F %R}",
        "date,time,kW\n{0:%F},{0:%R}-{1:%R}",
        "time,until,kW\n{0:%F %R},{1:%F %R}",
    ],
)
def test_a_stamp_with_its_end_beside_it_is_a_start(read, form):
    times, (header, row) = edges("30min")[1:], form.split("\n")
    lines = [row.format(time, time + times.freq) + f",{k % 7}" for k, time in enumerate(times)]
    assert_is(read("\n".join([header, *lines])), times)


@pytest.mark.parametrize("order", [1, -1])
def test_a_midnight_that_closes_its_date(read, order):
    times = edges("30min")
    lines = [f"{times[k]:%F},{times[k + 1]:%R},{k % 7}" for k in range(96)][::order]
    assert_is(read("\n".join(["date,time,kW", *lines])), times[:-1])


def test_midnight_after_the_evening_by_sorting_or_pasting_is_not_24_00(read):
    times = edges("h", days=1)[:-1]
    header, *lines = rows(times, "%Y-%m-%d %I:%M %p").splitlines()
    assert_is(read("\n".join([header, *sorted(lines)])), times)
    assert_is(read("\n".join([header, *lines * 3])), times)


def test_a_file_with_part_of_a_day_follows_the_others(tmp_path):
    times = edges("30min")
    header, *lines = rows(times[1:]).splitlines()
    for name, part in (("a", lines[:48]), ("b", lines[48:60])):
        (tmp_path / f"{name}.csv").write_text("\n".join([header, *part]))
    assert_is(read_series(tmp_path / "*.csv", timezone=PARIS), times[:60])
    (tmp_path / "b.csv").write_text(rows(edges("30min", "2025-05-20")[:-1]))
    with pytest.raises(EvshareError, match=r"b\.csv.*set stamp"):
        read_series(tmp_path / "*.csv", timezone=PARIS)


def day_rows(labels, days=("2025-05-13", "2025-05-14")):
    values = (np.arange(len(days) * len(labels)) % 7).reshape(len(days), -1).tolist()
    return [
        ["Meter", "Date", *labels, "Total"],
        *(["M", day, *own, sum(own)] for day, own in zip(days, values, strict=True)),
    ]


def text_of(cells):
    return "".join(";".join(map(str, row)) + "\n" for row in cells)


HALVES = edges("30min", days=1)
LABELS = {
    "starts": [f"{t:%R}" for t in HALVES[:-1]],
    "ends": [f"{t:%T}" for t in HALVES[1:]],
    "ends to 24:00": [f"{t:%R}" for t in HALVES[1:-1]] + ["24:00"],
    "twelve hours": [f"{t:%I:%M %p}" for t in HALVES[1:]],
    "ranges": [f"{t:%R} - {t + HALVES.freq:%R}" for t in HALVES[:-1]],
    "French": [f"{t:%Hh%M}" for t in HALVES[:-1]],
    "numbers": list(range(1, 49)),
    "hours": [f"H{k:02}" for k in range(1, 25)],
    "hours from 0": list(range(24)),
    "hour ending": [f"HE {k}" for k in range(1, 25)],
    "quarters": [f"Q{k}" for k in range(1, 97)],
}


@pytest.mark.parametrize("save", [text_of, workbook])
@pytest.mark.parametrize("form", LABELS)
def test_a_day_to_a_row(read, form, save):
    series = read(save(day_rows(LABELS[form])), unit="kW")
    assert_is(series, edges(f"{1440 // len(LABELS[form])}min")[:-1])


def test_a_day_to_a_column(read):
    cells = zip(*(row[1:-1] for row in day_rows(LABELS["ends"])), strict=True)
    assert_is(read(text_of(cells), unit="kW"), edges("30min")[:-1])


def test_days_in_rows_keep_their_unit_their_labels_and_their_totals(read):
    cells = day_rows([f"{label} (kWh)" for label in LABELS["starts"]])
    text = text_of([*cells, ["N", "2025-05-13", *[9] * 49]])
    assert_is(read(text, column="M"), edges("30min")[:-1], np.arange(96) % 7 * 2)
    totals = read(text, column="Total", unit="kWh", where={"Meter": "M"})
    assert (totals * 24).tolist() == pytest.approx([cells[1][-1], cells[2][-1]])
    with pytest.raises(EvshareError, match=r"rows 2 and 4.*'Meter'"):
        read(text)


def test_25_columns_count_the_hours_of_a_long_day(read):
    cells = [
        ["Date", *range(1, 26)],
        ["2025-10-25", *np.arange(24) % 7, ""],
        ["2025-10-26", *np.arange(24, 49) % 7],
    ]
    series = read(text_of(cells), unit="kW")
    assert_is(series, edges("h", "2025-10-25")[:-1])
    assert len(series.attrs["notes"]) == 1


@pytest.mark.parametrize(
    "labels", [[f"Charger {k}" for k in range(1, 25)], LABELS["starts"][:-1], range(1, 31)]
)
def test_columns_that_are_not_a_days_intervals_are_left_alone(read, labels):
    with pytest.raises(EvshareError, match="set column"):
        read(text_of(day_rows(labels)), unit="kW")


def registers(times, resting):
    lines = ["time,register,kW"]
    for k, time in enumerate(times):
        running, other = ("Day", "Night") if 7 <= time.hour < 22 else ("Night", "Day")
        lines += [f"{time:%F %R},{running},{k % 7 - 1}", f"{time:%F %R},Export,50"]
        lines += [f"{time:%F %R},{other},{resting}"] * (resting is not None)
    return "\n".join(lines)


@pytest.mark.parametrize("resting", [None, "", 0])
def test_where_lists_registers_that_take_turns(read, resting):
    times = edges("30min", "2025-10-25")[:-1]
    series = read(registers(times, resting), where={"register": ["day", "night"]})
    assert_is(series, times, np.arange(len(times)) % 7 - 1)


def test_a_list_in_where_is_checked_and_serves_scenarios_and_inspect(read, tmp_path, cli):
    text = registers(edges("h")[:-1], None).replace("-1\n", "1\n")
    with pytest.raises(EvshareError, match="no row has register = 'Nihgt'"):
        read(text, where={"register": ["Day", "Nihgt"]})
    with pytest.raises(EvshareError, match="different values"):
        read(text, where={"register": ["Day", "Export"]})
    flags = ["--where", "register=Day", "--where", "register=Night", "--timezone", PARIS]
    assert "48 values of 60 minutes" in cli("inspect", tmp_path / "data", *flags).output
    (tmp_path / "site.toml").write_text(
        f'format = 2\ntimezone = "{PARIS}"\nslot_minutes = 60\n[tariff]\nbuy = 0.1\n[[station]]\nname = "A"\n'
        'demand = { file = "data", where = { register = ["Day", "Night"] } }\n'
    )
    assert load_scenario(tmp_path / "site.toml").stations[0].demand_kw.tolist() == [
        abs(k % 7 - 1) for k in range(48)
    ]


def test_tables_of_following_days_are_joined(read):
    times = edges("h")[:-1]
    header, *lines = rows(times).splitlines()
    series = read("\n".join(["Day 1", header, *lines[:24], "Total,66", "", "Day 2", header, *lines[24:]]))
    assert_is(series, times)
    assert "2 tables" in series.attrs["notes"][0]


@pytest.mark.parametrize(
    "second", ["time,W", "Zeit,Leistung (W)", "Unit: W\ntime,power"], ids=["unit", "language", "title"]
)
def test_tables_that_differ_are_not_joined(read, second):
    first, later = edges("h")[:24], edges("h")[24:48]
    text = rows(first, header="Unit: kW\ntime,power") + "\n" + rows(later, header=second)
    with pytest.raises(EvshareError, match="several tables"):
        read(text)
    assert_is(read(text, sheet="1"), first)
    assert_is(read(text, sheet="2"), later, np.arange(24) % 7 / 1000)
    with pytest.raises(EvshareError, match="Unknown sheet '3'"):
        read(text, sheet="3")


def test_a_broken_row_before_a_second_header_is_no_title(read):
    with pytest.raises(EvshareError, match=r"row 4.*not a date"):
        read(rows(edges("h")[:2]) + "2025-05-33 02:00,4\n" + rows(edges("h")[3:9]))


def test_a_log_with_a_second_table_in_another_unit_is_refused(tmp_path):
    row = "2025-05-13 08:00Z,2025-05-13 09:00Z,5\n"
    (tmp_path / "log.csv").write_text(f"start,end,kWh\n{row * 3}start,end,Wh\n{row}")
    with pytest.raises(EvshareError, match=r"several tables.*row 5"):
        read_sessions(tmp_path / "log.csv")


METERS, KINDS = ["Meter", "M1", "M1", "M2", "M2"], ["Code", *["Share [Wh]", "Total use [kWh]"] * 2]
HEADERS = {
    "meters first": [METERS, ["Intervals", 24, 24, 24, 24], KINDS, ["Sum", 1, 2, 3, 4]],
    "meters last": [KINDS, METERS],
    "merged": [["", "M1", "", "M2", ""], KINDS],
}


@pytest.mark.parametrize("form", HEADERS)
def test_a_meter_over_several_columns(read, form):
    times = edges("h")[:24]
    cells = [
        *HEADERS[form],
        *([f"{t:%F %R}", *(k % 7 + c for c in (10, 20, 30, 40))] for k, t in enumerate(times)),
    ]
    with pytest.warns(UserWarning, match=r"Total use.* is read, and not .*Share"):
        assert_is(read(workbook(cells), column="M2", unit=None), times, np.arange(24) % 7 + 40)
    assert_is(read(text_of(cells), column="M1", unit="Wh"), times, (np.arange(24) % 7 + 10) / 1000)
    full_name = "Total use [kWh] M1" if form == "meters last" else "M1 Total use"
    assert_is(read(text_of(cells), column=full_name), times, np.arange(24) % 7 + 20)
    with pytest.raises(EvshareError, match=r"several columns.*M1.*M2"):
        read(text_of(cells), column="Share")
