import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from evshare import EvshareError
from evshare.data import read_series
from evshare.data.model import limits
from tests.helpers import MEASURED, needs_measured_data

TIMES = pd.date_range("2024-01-12 22:00", periods=30, freq="h")
VALUES = np.round(np.linspace(-20.5, 1234.25, 30), 2)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, **options)

    return read


def sample(stamp="%Y-%m-%d %H:%M", sep=",", number="{}".format, header=("Time (UTC)", "Price (€/MWh)")):
    rows = [header, *((t.strftime(stamp), number(v)) for t, v in zip(TIMES, VALUES, strict=True))]
    return "".join(sep.join(f'"{cell}"' if sep in cell else cell for cell in row) + "\n" for row in rows)


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def assert_is(series, first, step, values):
    assert list(series.index) == list(pd.date_range(first, periods=len(values), freq=step, tz="UTC"))
    np.testing.assert_allclose(series, values)


HEADER, *ROWS = sample().splitlines(keepends=True)
STAMPS = [
    "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.000+00:00", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M",
    "%m/%d/%y %I:%M %p", "%d-%b-%Y %H:%M", "%B %d, %Y %I %p", "%a, %d %b %Y %H:%M:%S GMT", "%Y%m%d%H%M",
    "%Y%m%dT%H%M%S", "%Y%m%d:%H%M", "%d.%m.%Y %H.%M", "%Y-%m-%dT%H",
]  # fmt: skip
FORMS = {
    **{stamp: sample(stamp) for stamp in STAMPS},
    **{encoding: sample().encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32", "cp1252")},
    "decimal commas": sample(sep=";", number=german),
    "quoted decimal commas": sample(number=german),
    "thousands": sample(sep="\t", number="{:,.2f}".format),
    "currency and minus signs": sample(number=lambda v: f"{v} €".replace("-", "−")),
    "upper case": sample("%d %b %Y %I:%M %p").upper(),
    "old Mac line ends": sample().replace("\n", "\r"),
    "Windows with blank rows": sample().replace("\n", "\r\n,\r\n\r\n"),
    "titles": "Prices; all of them\nExported,2024-02-01\n\n" + sample(),
    "dated title": "2024-02-01,\n" + sample(),
    "footer": sample() + "Total,9\nSource: the market\n",
    "units row": "Time (UTC),Price\n,€/MWh\n" + "".join(ROWS),
    "trailing separators": sample().replace("\n", ",\n"),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "pasted twice": sample() + sample(),
    "unix time": "timestamp,price_eur_mwh\n"
    + "".join(f"{int(t.timestamp())},{v}\n" for t, v in zip(TIMES, VALUES, strict=True)),
    "date and time": sample("%d.%m.%Y;%H:%M", header=("Date;Time (UTC)", "EUR/MWh")).replace(",", ";"),
    "hour ending": "Date,Hour Ending (UTC),$/MWh\n"
    + "".join(f"{t.date()},{t.hour + 1},{v}\n" for t, v in zip(TIMES, VALUES, strict=True)),
    "gzip": gzip.compress(sample().encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_spelling_gives_the_same_series(read, form):
    assert_is(read(FORMS[form]), TIMES[0], "h", VALUES / 1000)


def test_workbooks_parquet_zip_and_globs(tmp_path):
    table = pd.DataFrame({"Time (UTC)": TIMES, "Price (€/MWh)": VALUES})
    table.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    table.set_index(TIMES.tz_localize("UTC").tz_convert("Asia/Tokyo")).iloc[:, 1:].to_parquet(
        tmp_path / "a.parquet"
    )
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("inner.csv", sample())
    table[:20].to_csv(tmp_path / "part2.csv", index=False)
    table[15:].to_csv(tmp_path / "part1.csv", index=False)
    for path in ("a.xlsx", "a.parquet", "a.zip", "part*.csv"):
        assert_is(read_series(tmp_path / path), TIMES[0], "h", VALUES / 1000)


@pytest.mark.parametrize(
    ("header", "options", "value"),
    [
        ("load_kW", {}, 6), ("Load [W]", {}, 0.006), ("MW", {}, 6000), ("Energy (kWh)", {}, 24), ("Wh", {}, 0.024),
        ("Energy (k Wh)", {}, 24), ("E [kW-h]", {}, 24),
        ("ct/kWh", {}, 0.06), ("GHI (W/m²)", {}, 6), ("GHI", {"unit": "W/m2", "peak_kw": 50}, 0.3),
        ("x", {"unit": "mwh", "scale": 0.5}, 12000), ("MW", {"unit": "per_MWh"}, 0.006),
    ],
)  # fmt: skip
def test_units(read, header, options, value):
    assert read(
        f"time,{header}\n2024-01-01T00:00Z,6\n2024-01-01T00:15Z,6\n", **options
    ).tolist() == pytest.approx([value] * 2)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
def test_both_clock_changes(read, day, stamp, order):
    utc = pd.date_range(f"{day} 22:00", periods=21, freq="30min", tz="UTC")
    local = (utc[:-1] if stamp == "start" else utc[1:]).tz_convert("Europe/Berlin")
    rows = [f"{t:%Y-%m-%d %H:%M},{k}\n" for k, t in enumerate(local)][::order]
    assert_is(
        read("time,kW\n" + "".join(rows), timezone="Europe/Berlin", stamp=stamp),
        f"{day} 22:00",
        "30min",
        range(20),
    )


@pytest.mark.parametrize(
    ("day", "hours", "first"),
    [("03/10", [1, 2, 4, 5], "03-10 06:00"), ("11/03", [1, 2, 2, 3], "11-03 05:00")],
)
def test_hour_ending_labels_across_clock_changes(read, day, hours, first):
    text = "Delivery Date,Hour Ending,kW\n" + "".join(
        f"{day}/2024,{hour:02}:00,{k}\n" for k, hour in enumerate(hours)
    )
    assert_is(read(text, timezone="America/Chicago", dayfirst=False), f"2024-{first}", "h", range(4))


def test_energy_is_divided_by_its_own_interval_when_the_step_changes_or_rows_are_missing(read):
    times = pd.date_range("2025-09-30", periods=24, freq="h").append(
        pd.date_range("2025-10-01", periods=40, freq="15min")
    )
    series = read("utc,kWh\n" + "".join(f"{t},1\n" for t in times.delete([20, 50, 51])))
    assert series.tolist() == [1] * 23 + [4] * 38


PJM = "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,total_lmp_da\n" + "".join(
    f"3/4/2025 {h + 5}:00:00 AM,3/4/2025 {h or 12}:00:00 AM,{k},{node},{10 * k + h}\n"
    for h in (0, 1)
    for k, node in ((1, "A"), (2, "B"))
)
LAYOUTS = {
    "AEMO": (
        "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP\nX,2030/01/01 00:05:00,1,10\nX,2030/01/01 00:10:00,1,20\n",
        {},
        "2029-12-31 14:00",
        "5min",
        [0.01, 0.02],
    ),
    "California ISO": (
        "INTERVALSTARTTIME_GMT,OPR_DT,OPR_HR,LMP_TYPE,MW\n"
        + "".join(
            f"2030-01-01T0{h}:00:00-00:00,2030-01-01,{h - 7},{kind},{h * k}\n"
            for h in (9, 8)
            for k, kind in enumerate(["MCC", "LMP"])
        ),
        {},
        "2030-01-01 08:00",
        "h",
        [0.008, 0.009],
    ),
    "ENTSO-E": (
        '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]"\n'
        + "".join(
            f'"31.03.2030 0{h}:00 - 31.03.2030 0{h + 1}:00","{v}"\n' for h, v in ((1, 5), (2, ""), (3, 7))
        ),
        {},
        "2030-03-31 00:00",
        "h",
        [0.005, 0.007],
    ),
    "SMARD.de": (
        "Datum von;Datum bis;Last [MWh] Originalauflösungen;Rest [MWh] Originalauflösungen\n"
        "01.02.2030 00:00;01.02.2030 01:00;1.000,50;-\n01.02.2030 01:00;01.02.2030 02:00;2,00;-\n",
        {"column": "last"},
        "2030-01-31 23:00",
        "h",
        [1000500, 2000],
    ),
    "NSRDB": (
        "Source,Time Zone,GHI Units\nNSRDB,-5,w/m2\nYear,Month,Day,Hour,Minute,DNI,GHI\n"
        "2030,7,1,9,0,1,300\n2030,7,1,9,30,1,400\n",
        {},
        "2030-07-01 14:00",
        "30min",
        [300, 400],
    ),
    "PVWatts": (
        "PVWatts\nLongitude (DD),-105.2\n,Jan,0\n\nMonth,Day,Hour,Albedo,AC System Output (W)\n"
        "7,1,9,0.2,1500\n7,1,10,0.2,2500\n",
        {},
        "2001-07-01 16:00",
        "h",
        [1.5, 2.5],
    ),
    "PJM": (PJM, {"where": {"pnode_name": "b"}}, "2025-03-04 05:00", "h", [0.02, 0.021]),
}


@pytest.mark.parametrize("publisher", LAYOUTS)
def test_publishers_layouts_with_made_up_values(read, publisher):
    text, options, *expected = LAYOUTS[publisher]
    series = read(text, **options)
    assert_is(series, *expected)
    assert series.attrs["publisher"] == publisher


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("utc,kW\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n", {}, "row 2.*dayfirst"),
        ("utc,kW\n13/02/2024 00:00,1\n02/14/2024 01:00,2\n", {}, "row 2 has the day first.*row 3"),
        ("utc,kW\n24/01/13 00:00,1\n24/01/14 00:00,2\n", {}, "may start with the year"),
        ("time,kW\n2024-01-01 00:00,1\n2024-01-01 01:00,2\n", {}, "row 2.*timezone"),
        ("utc,load\n2024-01-01 00:00,1\n2024-01-01 01:00,2\n", {}, "Set unit"),
        ("utc;kW\n2024-01-01 00:00;1.234\n2024-01-01 01:00;2\n", {}, "row 2.*decimal"),
        ("utc,kW\n2024-01-01 00:00,1,5\n2024-01-01 01:00,2,5\n", {}, "row 2 has more fields"),
        ("utc,kW\n2024-01-01 00:00,1\n2024-01-01 00:00,2\n", {}, "rows 2 and 3 give different values"),
        ("utc,a kW,b kW\n2024-01-01 00:00,1,2\n2024-01-01 01:00,2,3\n", {}, "column.*a kW, b kW"),
        ("utc,kW,kW\n2024-01-01 00:00,1,2\n2024-01-01 01:00,2,3\n", {"column": "kW"}, "several columns"),
        (
            "time,kW\n2024-03-31 01:00,1\n2024-03-31 02:00,2\n",
            {"timezone": "Europe/Berlin"},
            "row 3.*skipped",
        ),
        (PJM, {}, r"pnode_name.*\(A, B\).*where"),
        (PJM, {"where": {"pnode_name": "C"}}, "no row has"),
        (PJM.replace("3/4/2025", "04/03/2025"), {"where": {"pnode_id": 1}}, "dayfirst"),
        (sample().replace("-20.5", "about 3"), {}, "'about 3' in row 2"),
        (sample().replace("2024-01-13 05:00", "2024-01-13 25:00"), {}, "row 9.*not a date"),
        (sample().replace("2024-01-12 22:00", "soon"), {}, "row 2.*not a date"),
        (HEADER, {}, "no rows"),
        ("", {}, "empty"),
        (b"\x89PNG\r\n\x00\x01" * 9 + b"x", {}, "not text"),
        (gzip.compress(sample().encode())[:-20], {}, "cut short"),
    ],
)
def test_what_is_ambiguous_or_broken_names_the_file_and_the_fix(read, text, options, message):
    with pytest.raises(EvshareError, match=f"data.csv: .*{message}"):
        read(text, **options)


def test_options_settle_what_is_ambiguous(read):
    text = "time;kW\n01/02/2024 00:00;1.234\n01/02/2024 01:00;2\n"
    assert_is(read(text, dayfirst=True, decimal=",", timezone="UTC+2"), "2024-01-31 22:00", "h", [1234, 2])
    assert_is(
        read(text, time_format="%m/%d/%Y %H:%M", decimal=".", timezone="UTC"), "2024-01-02", "h", [1.234, 2]
    )


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_past_the_limit_is_refused_packed_or_not(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    with pytest.raises(EvshareError, match="past the limit"):
        read(pack(sample().encode() * 100))


@needs_measured_data
@pytest.mark.parametrize(
    ("file", "options", "count", "first", "mean"),
    [
        ("aemo", {"column": "RRP"}, 8928, "2023-12-31 14:00", 0.0811739),
        ("caiso-oasis", {}, 743, "2019-03-01 08:00", 0.0382225),
        ("entsoe", {}, 8760, "2018-12-31 23:00", 0.0376666),
        ("smard-en", {"column": "Germany/Luxembourg"}, 2899, "2022-12-31 23:00", 0.1118401),
        ("smard-de", {"column": "Gesamt"}, 4559, "2023-12-31 23:00", 53_337_030),
        ("nsrdb", {"column": "GHI"}, 2976, "2023-01-01 07:00", 129.3263),
        ("pvwatts", {}, 8760, "2000-12-31 20:00", 14_088.198 / 8760),
        ("pjm-layout", {"where": {"pnode_name": "SOUTH HUB"}}, 48, "2025-11-02 04:00", 0.0485),
    ],
)
def test_real_exports(file, options, count, first, mean):
    series = read_series(MEASURED / "exports" / f"{file}.csv", **options)
    assert (len(series), series.index[0]) == (count, pd.Timestamp(first, tz="UTC"))
    assert series.mean() == pytest.approx(mean, rel=2e-6) and len(set(np.diff(series.index))) == 1
    if file == "entsoe":
        assert series["2019-10-27 00:00":"2019-10-27 01:00"].tolist() == pytest.approx([-0.02997, -0.00997])


def test_a_row_of_symbols_under_the_header_is_not_the_header(tmp_path):
    file = tmp_path / "prices.csv"
    file.write_text(
        "Time (UTC),Price [EUR/MWh]\n,€\n2024-01-01 00:00,20\n2024-01-01 01:00,30\n", encoding="utf-8"
    )
    assert read_series(file).tolist() == [0.02, 0.03]
