import shutil
import subprocess
import sys

import pytest

from evshare import EvshareError, Link, load_scenario
from tests.helpers import ROOT

TEXT = """format = 1
slot_minutes = 30
[tariff]
buy = { file = "data/series.csv", column = "price", unit = "per_kWh" }
sell = 0.01
[sharing]
limit_kw = 50
[[station]]
name = "A"
demand = { file = "data/series.csv", column = "load", unit = "kW" }
min_demand = 1
[station.battery]
max_kwh = 100
charge_kw = 10
discharge_kw = 10
[[station]]
name = "B"
demand = 4
[[station]]
name = "C"
demand = 0
pv = 7.5
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/series.csv").write_text(
        "time,price,load\n2024-01-01T00:00Z,0.1,2\n2024-01-01T00:30Z,0.2,6\n"
    )

    def load(old="", new=""):
        (tmp_path / "site.toml").write_text(TEXT.replace(old, new))
        return load_scenario(tmp_path / "site.toml")

    return load


def test_files_and_numbers_become_series(load):
    scenario = load()
    window = scenario.window(0, 2)
    assert (scenario.name, scenario.slots, len(scenario.links)) == ("site", 2, 3)
    assert window.buy.tolist() == [0.1, 0.2]
    assert window.demand_kwh.tolist() == [[1, 2, 0], [3, 2, 0]]
    assert window.flexible_kwh[:, 0].tolist() == [0.5, 2.5]
    assert scenario.stations[1].battery is None


def test_links_may_be_listed_with_limits_of_their_own(load):
    scenario = load("limit_kw = 50", 'limit_kw = 50\nlinks = [["A", "B"], ["C", "B", 5]]')
    assert scenario.links == (Link("A", "B", 50), Link("C", "B", 5))


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("format = 1", "", "format"),
        ("format = 1", "format = 5", "format is 5"),
        (
            "max_kwh = 100",
            "max_kwh = 100\nmin_kw = 1",
            r"unknown key station\[1\].battery.min_kw. Did you mean 'min_kwh'",
        ),
        ('column = "load"', 'colum = "load"', r"unknown key station\[1\].demand.colum"),
        ("slot_minutes", "slot_minute", "Did you mean 'slot_minutes'"),
        ("max_kwh = 100", "max_kwh = -1", "'A': battery: max_kwh"),
        ("demand = 4", 'demand = "four"', r"station\[2\].demand should be a valid number"),
        ("demand = 4", "", r"station\[2\].demand is missing"),
        ("demand = 4", "demand = nan", "demand_kw"),
        ("limit_kw = 50", "", "limit_kw"),
        ("limit_kw = 50", 'links = [["A"]]', "sharing.links"),
        ('"load"', '"lod"', "Did you mean 'load'"),
        ("data/series.csv", "gone.csv", "gone.csv"),
        ("[tariff]", "[tariff", "line 3"),
    ],
)
def test_mistakes_name_the_file_and_the_key(load, old, new, named):
    with pytest.raises(EvshareError, match=f"(?s)site.toml.*{named}"):
        load(old, new)


def test_a_fee_sets_the_currency_before_a_sell_price_does(load, tmp_path):
    (tmp_path / "two.csv").write_text("time,EUR/kWh,CHF/kWh\n2024-01-01T00:00Z,0,1\n2024-01-01T00:30Z,0,1\n")
    keys = (
        'sell = { file = "two.csv", column = "EUR/kWh" }\nbuy_fee = { file = "two.csv", column = "CHF/kWh" }'
    )
    assert load("sell = 0.01", keys).currency == "CHF"


NEW_FIELDS = """
    boiler_kw: PowerSeries = field(default=0.0, metadata=FORMAT_4)
    floors: int = field(default=1, metadata=FORMAT_4)
"""
USE_THEM = """
from dataclasses import replace
from pathlib import Path
from evshare import load_scenario
from evshare.data.file_format.snapshot import write_snapshot
write_snapshot(scenario := load_scenario("site.toml"), Path("site.npz"))
station = replace(load_scenario("site.npz"), slot_minutes=60).stations[0]
other = replace(scenario, stations=[replace(scenario.stations[0], floors=1), *scenario.stations[1:]])
print(station.boiler_kw, station.floors, scenario.format, scenario.fingerprint == other.fingerprint)
"""


@pytest.mark.slow
def test_a_new_field_of_station_needs_no_other_edit(load, tmp_path):
    shutil.copytree(ROOT / "evshare", tmp_path / "evshare", ignore=shutil.ignore_patterns("__pycache__"))
    parts, opening = tmp_path / "evshare/data/model/parts.py", "    shed_limit: Share = 0.2\n"
    parts.write_text(parts.read_text("utf-8").replace(opening, opening + NEW_FIELDS), "utf-8")
    keys = 'floors = 3\nboiler_kw = { file = "data/series.csv", column = "load", unit = "kWh" }'
    (tmp_path / "site.toml").write_text(
        TEXT.replace("format = 1", "format = 4").replace("min_demand = 1", keys)
    )
    done = subprocess.run([sys.executable, "-c", USE_THEM], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "[8.] 3 4 False\n", done.stderr
