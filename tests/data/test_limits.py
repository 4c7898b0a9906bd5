"""Absurd numbers, and small files that unpack large."""

import gzip
import json
import re
from dataclasses import fields, replace
from datetime import UTC, datetime
from functools import partial

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from pyarrow import parquet

from evshare import Battery, EvshareError, Link, Scenario, Station, Tariff, load_scenario
from evshare.data import read_series, read_sessions, ring, synthetic_scenario
from evshare.data.model import limits

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")
ABSURD = [10**400, 1e308, 1e-308, float("nan"), 10**30]
SITE = """format = 1
slot_minutes = 30
episode_days = 1
max_gap_minutes = 60
start = 2024-01-01
end = 2024-01-02
tariff = { buy = 0.2, sell = 0.1, buy_fee = 0.1, price_range = [0.1, 0.3] }
sharing = { limit_kw = 5, links = [["A", "B", 3], ["A", "C"]] }
[[station]]
name = "A"
demand = { file = "series.csv", unit = "kW", scale = 1, shift_days = 0, align = true }
pv = { file = "series.csv", unit = "W/m2", peak_kw = 5, align = true }
flexible_share = 0.1
shed_cost = 0.1
shed_limit = 0.1
battery = { max_kwh = 9, min_kwh = 0, charge_kw = 1, discharge_kw = 1, charge_efficiency = 1, wear_cost = 0 }
[[station]]
name = "B"
demand = { sessions = "log.csv", scale = 1, align = true }
[[station]]
name = "C"
demand = 2
min_demand = 1
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "series.csv").write_text("time,x\n2024-01-01T00:00Z,2\n2024-01-01T12:00Z,6\n")
    (tmp_path / "log.csv").write_text("start,end,energy (kWh)\n2024-01-01T01:00Z,2024-01-01T02:00Z,7\n")
    return tmp_path


def load(folder, text):
    (folder / "site.toml").write_text(text)
    return load_scenario(folder / "site.toml")


def refused_or_finite(build, *arguments, **keys):
    try:
        made = build(*arguments, **keys)
    except EvshareError:
        return True
    if isinstance(made, Scenario):
        assert made.time_of(made.slots) > made.time_of(0)
        return all(np.isfinite(part).all() for part in made.episode_window(0))
    return np.isfinite(made.to_numpy()).all()


@pytest.mark.slow
@pytest.mark.parametrize("value", ABSURD, ids=lambda value: str(value)[:6])
def test_any_number_in_any_key_of_a_file(folder, value):
    assert load(folder, SITE).slots == 48
    for match in re.finditer(r"(?<=[ \[])[\d.]+(?=[,\]\s])", SITE):
        text = f"{SITE[: match.start()]}{value}{SITE[match.end() :]}"
        assert refused_or_finite(load, folder, text), text


@pytest.mark.parametrize("value", ABSURD, ids=lambda value: str(value)[:6])
def test_any_number_in_any_argument(folder, value):
    battery = Battery(max_kwh=1, charge_kw=1, discharge_kw=1)
    station, tariff = Station("A", 1), Tariff(1)
    for part, whole in [
        (battery, lambda b: Scenario([Station("A", 1, battery=b)], tariff)),
        (station, lambda s: Scenario([s], tariff)),
        (tariff, lambda t: Scenario([station], t)),
        (Scenario([station], tariff), lambda s: s),
        (Scenario([Station("A", [1, 2])], tariff), lambda s: s),
    ]:
        for key in {field.name for field in fields(part) if field.init} - {"name", "currency"}:
            for given in (value, [value, value]):
                assert refused_or_finite(lambda w, p, c: w(replace(p, **c)), whole, part, {key: given}), key
    for key in ("scale", "peak_kw"):
        assert refused_or_finite(read_series, "series.csv", unit="W/m2", **{key: value}), key
    for key in ("scale", "slot_minutes"):
        assert refused_or_finite(read_sessions, "log.csv", **{key: value}), key
    for key in ("stations", "seed", "weeks", "neighbours"):
        assert refused_or_finite(synthetic_scenario, **{"weeks": 1, key: value}), key


@pytest.mark.parametrize("year", [1, 1500, 9998, 9999])
def test_dates_out_of_range(folder, year):
    for key in ("start", "end"):
        assert refused_or_finite(load, folder, re.sub(f"{key} = 2024", f"{key} = {year:04}", SITE))
    start = datetime(year, 12, 31, tzinfo=UTC)
    assert refused_or_finite(Scenario, [Station("A", 1)], Tariff(1), start=start, timezone="Asia/Tokyo")
    read_log = partial(read_sessions, start_column="start", end_column="end")
    for name, read in (("series.csv", read_series), ("log.csv", read_log)):
        (folder / name).write_text((folder / name).read_text().replace("2024", f"{year:04}"))
        with pytest.raises(EvshareError, match="time_format"):
            read(name, unit="kWh", timezone="Asia/Tokyo", time_format="%Y-%m-%dT%H:%MZ")


def test_a_value_too_large_to_hold(folder):
    (folder / "series.csv").write_text(f"time,x\n2024-01-01T00:00Z,2\n2024-01-01T12:00Z,{10**400}\n")
    with pytest.raises(EvshareError, match="2024-01-01 12:00 UTC is too large"):
        read_series("series.csv", unit="kW")


def test_a_huge_episode_is_all_the_data_or_is_named():
    assert Scenario([Station("A", [1, 2])], Tariff(1), episode_days=1e308).episode_slots == 2
    with pytest.raises(EvshareError, match="episode_days"):
        Scenario([Station("A", 1)], Tariff(1), episode_days=1e308)


def test_an_infinite_link_has_the_largest_power(folder):
    scenario = load(folder, SITE.replace("limit_kw = 5", "limit_kw = inf").replace('"B", 3', '"B", inf'))
    links = [*scenario.links, Link("A", "B", np.inf), *ring("ABCD", 1e12)]
    assert {link.limit_kw for link in links} == {limits.POWER_KW}


ROWS, LONG = 200, "x" * 2000
TIMES = np.datetime64("2024-01-01T00:00:00") + 600 * np.arange(ROWS)


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 100_000)
    monkeypatch.setattr(limits, "FILE_CELLS", 10_000)


def read_parquet_with(remark, path, **options):
    parquet.write_table(pa.table({"time": TIMES, "kW": np.arange(ROWS), "remark": remark}), path, **options)
    return read_series(path, "kW", "kW", "UTC")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (pa.string(), {}),
        (pa.large_string(), {"row_group_size": 40}),
        (pa.dictionary(pa.int32(), pa.string()), {}),
        (pa.binary(len(LONG)), {}),
        (pa.string(), {"use_dictionary": False, "column_encoding": {"remark": "DELTA_BYTE_ARRAY"}}),
    ],
)
def test_parquet_text_counts_as_it_is_spelt_out(tmp_path, small_limits, kind, options):
    with pytest.raises(EvshareError, match=r"unpacked\) is past the limit"):
        read_parquet_with(pa.array([LONG] * ROWS, kind), tmp_path / "a", **options)
    few = pa.array(["xx", None] * (ROWS // 2), pa.binary(2) if kind == pa.binary(len(LONG)) else kind)
    assert list(read_parquet_with(few, tmp_path / "b", **options)) == list(range(ROWS))


def test_parquet_lists_are_not_read(tmp_path, small_limits, monkeypatch):
    sizes, read = [], parquet.ParquetFile.read

    def measured(*arguments):
        sizes.append((table := read(*arguments)).nbytes)
        return table

    monkeypatch.setattr(parquet.ParquetFile, "read", measured)
    assert len(read_parquet_with([[LONG]] * ROWS, tmp_path / "a")) == ROWS
    assert sum(sizes) < limits.FILE_BYTES


def test_other_files_that_unpack_large(tmp_path, small_limits):
    book = openpyxl.Workbook()
    book.active.append(["time", "kW"])
    other = book.create_sheet("unread")
    for row in range(100, 100 + ROWS):
        other.cell(row, 1, f"{row}{LONG}")
    book.save(tmp_path / "book")
    (tmp_path / "book.gz").write_bytes(gzip.compress((tmp_path / "book").read_bytes()))
    (tmp_path / "sparse.json").write_text(json.dumps([{f"key {k}": 1} for k in range(ROWS)]))
    for name in ("book.gz", "sparse.json"):
        with pytest.raises(EvshareError, match="past the limit"):
            read_series(tmp_path / name)
    np.savez_compressed(tmp_path / "scenario.npz", header=np.zeros(limits.FILE_BYTES))
    with pytest.raises(EvshareError, match="past the limit"):
        load_scenario(tmp_path / "scenario.npz")
