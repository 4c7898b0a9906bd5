"""Limits and feeders in files, in `init` and `inspect`, and in copies of a scenario."""

import pickle
import re
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from evshare import Battery, Feeder, Limit, Scenario, Sharing, Station, Tariff, load_scenario
from evshare.data.file_format.snapshot import write_snapshot
from evshare.data.inspecting.grid_summary import grid_lines, grid_series
from evshare.errors import EvshareError, EvshareWarning

# Berlin's clocks go forward on the Sunday, so these two days have 47 hours.
FILE = """format = 4
timezone = "Europe/Berlin"
slot_minutes = 60
[tariff]
buy = 0.2
[[station]]
name = "a"
bus = 2
import_limit_kw = 90
[[station]]
name = "<b> $x^$"
bus = 3
import_limit_kw = 40
[[limit]]
name = "<i> $y^$"
stations = ["a"]
import_kw = { file = "grid.csv", column = "limit" }
export_kw = 50
background = { file = "grid.csv", column = "others" }
notice_hours = 6
hours = [1, 4]
[feeder]
lines = "net/lines.csv"
kv = 1
min_pu = 0.8
load_share = { file = "grid.csv", column = "share" }
excess_cost = 3
"""


@pytest.fixture
def write(tmp_path):
    times = pd.date_range("2024-03-30", periods=47, freq="h", tz="Europe/Berlin")
    columns = {
        "limit (MW)": 0.07,
        "others (kW)": np.where(times.day == 30, -10, 80),
        "share": np.linspace(0, 1, 47),
    }
    pd.DataFrame(columns, times).to_csv(tmp_path / "grid.csv", index_label="time")
    (tmp_path / "net").mkdir()
    (tmp_path / "net/lines.csv").write_text(
        "from;to;r_ohm;x_ohm;load_kw;rating_kw\n1;2;1;0;90;\n1;3;0,5;0;20;35\n"
    )

    def written(old="", new=""):
        (tmp_path / "site.toml").write_text(FILE.replace(old, new))
        return tmp_path / "site.toml"

    return written


pytestmark = pytest.mark.filterwarnings("ignore:Other customers")


def test_inspect_on_a_case_worked_by_hand(cli, write, tmp_path):
    """At 1 kV, P MW through R Ω leave v (1 − v) = P R. So 90 kW give 0.9 at bus 2, and 180 kW give 0.76458.

    Then m is 0.13542 / 90, and the room is from 0.1 / m to 0.2 / m. Line 1-3 loses 0.2 kW of the 20.2 that enter it.
    """
    shown = cli("inspect", write(), "--out", tmp_path).stdout
    for line in (
        "limit <i> $y^$: a; room to import 0 to 80 kW; room to export 40 to 130 kW; after a background of -10 to 80 kW"
        "; 1 to 4 h; known 6 h ahead; excess costs 4 USD per kWh",
        "feeder: 3 buses at 1 kV, fed from bus 1 at 1 per unit; rated lines: 1; voltages must stay from 0.8 to 1.05; "
        "excess costs 3 USD per kWh",
        "other loads: 0 to 110 kW; under them alone, the lowest voltage is 0.9000 at bus 2, and the highest 1.0000",
        "a on the feeder: bus 2; alone, it has room to import 66.5 to 133 kW",
        "<b> $x^$ on the feeder: bus 3; alone, it has room to import 14.8 to 35 kW",
        "use up a limit in some of the 47 slots: <i> $y^$ in 2.",  # Sunday has no 2 o'clock
        "room to import: mean 48, highest 80 kW of room",  # 3 slots of 80, and 2 of 0
    ):
        assert line in shown
    assert (tmp_path / "inspect.png").exists()
    card = load_scenario(write())._repr_html_()
    assert "limit &lt;i&gt; $y^$: a; room" in card and "<i>" not in card and "66.5 to 133" in card


def test_the_plotted_voltage(write):
    lowest_pu = grid_series(load_scenario(write()), 4)["feeder, lowest voltage under its other loads"][0]
    assert lowest_pu == pytest.approx((1 + np.sqrt(1 - 0.36 * np.linspace(0, 1, 47))) / 2, abs=1e-6)


def test_a_station_near_the_root_has_more_room_alone():
    """At 1 kV, 90 kW through 1 Ω cost 0.1 per unit, as 45 kW do through 2 Ω. Half of that is allowed."""
    feeder = Feeder({"from": [1, 2], "to": [2, 3], "r_ohm": [1, 1], "x_ohm": [0, 0]}, 1)
    stations = [Station("near", bus=2, import_limit_kw=90), Station("far", bus=3, import_limit_kw=45)]
    *_, near, far = grid_lines(Scenario(stations, Tariff(0.2), feeder=feeder), 2)
    assert near.endswith("import 45 kW") and far.endswith("import 22.5 kW")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 4", "format = 3", "is a key of format 4"),
        ("notice_hours", "notice", r"Limit '<i>.*unknown key limit\[1\].notice. Did you mean 'notice_hours'"),
        ("min_pu", "minpu", "unknown key feeder.minpu. Did you mean 'min_pu'"),
        ("[[limit]]", "[limit]", r"Begin each with \[\[limit\]\]"),
        ('["a"]', '["c"]', "there is no station 'c'"),
        ('["a"]', '"a"', "stations should be a valid list"),
        ("bus = 2\n", "", "Station 'a' has no bus"),
        ("bus = 2\n", "bus = 2.5\n", "bus must be a whole number or a name"),
        ("import_limit_kw = 90", "", "Station 'a' has no import_limit_kw"),
        ("kv = 1\n", "", "kv is missing"),
        ('lines = "net/lines.csv"', "", "the key feeder.lines is missing"),
        ("net/lines.csv", "lines.csv", "lines.csv: there is no such file"),
        ('"net/lines.csv"', '{ file = "net/lines.csv", decimal = "." }', "'0,5' in row 3"),
        ('"net/lines.csv"', "[{ from = 1, to = 2, r_ohms = 1, x = 1 }]", "there is no column x_ohm"),
        ('column = "limit"', 'column = "others"', "import_kw: it is -10 kW"),
        ('column = "limit"', 'column = "share"', "unit"),
        ('column = "share"', 'column = "share", unit = "kW"', "feeder load_share: it takes plain numbers"),
        ('column = "share"', 'column = "others"', "load_share at slot 0 must be at least 0"),
    ],
)
@pytest.mark.filterwarnings("ignore:feeder lines")
def test_errors_in_a_file(write, old, new, message):
    with pytest.raises(EvshareError, match=message):
        load_scenario(write(old, new))


def test_notes_on_limits_that_do_little_or_too_much(write):
    scenario = load_scenario(write())

    def said(**changes):
        return " ".join(replace(scenario, **changes).notes)

    with pytest.warns(EvshareWarning, match="never apply.*: summer"):
        said(limits=[Limit("summer", import_kw=5, months=[7])])
    assert (
        "never bind, as the stations' own connections are smaller: big, with 130 kW of room for 130 kW"
        in said(limits=[Limit("big", import_kw=140, background=10)])
    )
    quiet = said(limits=[Limit("ban", import_kw=0), Limit("tight", import_kw=129, export_kw=500)])
    assert "never" not in quiet and "Other customers" not in quiet
    assert "never bind" in said(limits=[Limit("one", ["a"], import_kw=90)])
    assert "never bind" not in said(limits=[Limit("dips", import_kw=np.linspace(129, 500, 47))])
    assert "out (export) in 47" in said(limits=[Limit("out", export_kw=5, background=-6)])
    # v (1 − v) = 0.0475 at 0.95, which 90 kW reach at a share of 0.528: from slot 25 of 0 to 46.
    with pytest.warns(EvshareWarning, match=r"slots: feeder in 22\."):
        said(limits=(), feeder=replace(scenario.feeder, min_pu=0.95))
    assert "no feeder, so the bus of a, <b> $x^$ is not used" in said(feeder=None)


def test_the_starters(cli, tmp_path):
    cli("init", tmp_path / "a")
    file = tmp_path / "a/scenario.toml"
    keys = r"\[\[limit|\[feeder|name|stations|export_kw|background|notice|excess|lines|kv|load_|m.._pu|bus|import"
    file.write_text(re.sub(f"(?m)^# (?={keys})", "", file.read_text()))
    assert load_scenario(file).grid.rows.names == ("transformer", "feeder")
    cli("init", tmp_path / "b", "--group-limit-kw", 62.5)
    assert load_scenario(tmp_path / "b/scenario.toml").grid.rooms_kw(0, 1).tolist() == [[62.5]]
    assert "must be above 0" in cli("init", tmp_path / "c", "--group-limit-kw", 0).stderr


@pytest.fixture(scope="module")
def community():
    times = pd.date_range("2024-03-25", periods=14 * 24, freq="h", tz="Europe/Berlin")
    wave = pd.Series(np.arange(len(times)) % 5 / 4, times)
    lines = {"from": [1, 2], "to": [2, "end"], "r_ohm": [0.5, 0.2], "x_ohm": [0.1, 0.3], "load_kw": [30, 20]}
    lines |= {"rating_kw": [90, None], "ratio": [1.01, 1], "shunt_kvar": [0, -4], "cable": ["A", "B"]}
    with pytest.warns(EvshareWarning):
        feeder = Feeder(lines, 1, load_share=wave, root_pu=1.02)
    battery = Battery(max_kwh=40, charge_kw=5, discharge_kw=5)
    return Scenario(
        [
            Station(name, 9, battery=battery, bus=bus, import_limit_kw=60)
            for name, bus in (("a", 2), ("b", "end"))
        ],
        Tariff(0.2),
        sharing=Sharing("grid"),
        limits=[
            Limit("group", import_kw=50 + 20 * wave, background=8 * wave - 2, hours=(6, 20), notice_hours=3)
        ],
        feeder=feeder,
    )


def rooms(scenario):
    return scenario.grid.rooms_kw(0, scenario.slots)


def test_copies_keep_the_grid(community, tmp_path):
    assert (community.slot_minutes, community.timezone, community.format) == (60, "Europe/Berlin", 4)
    assert rooms(community)[5:9, 0].tolist() == [np.inf, 55, 58, 61]
    write_snapshot(community, tmp_path / "saved.npz")
    spec = gym.make("evshare/EVShare-v0", scenario=community).spec
    same = [
        load_scenario(tmp_path / "saved.npz"),
        pickle.loads(pickle.dumps(community)),
        gym.make(type(spec).from_json(spec.to_json())).unwrapped.scenario,
        replace(community),
    ]
    assert {each.fingerprint for each in same} == {community.fingerprint}
    for copy in (
        *same,
        community.whole(),
        community.divided([0, 1]),
        load_scenario(f"{tmp_path}/saved.npz+2h"),
    ):
        assert np.array_equal(rooms(copy), rooms(community))
        assert np.array_equal(copy.grid.rows.weights, community.grid.rows.weights)
        assert sum("'cable'" in text for text in copy.notes) == 1 and copy.feeder.lines.notes


def test_changed_copies(community):
    with pytest.warns(EvshareWarning, match="resampled"):
        halves = replace(community, slot_minutes=30)
    assert rooms(halves) == pytest.approx(rooms(community).repeat(2, axis=0))
    assert halves.grid.notice_slots.tolist() == [6, 0, 0]
    assert replace(community, stations=community.stations[1:]).grid.rows.weights.shape == (7, 1)
    plain = replace(community, feeder=None)
    assert plain.grid.rows.names == ("group",) and not any("cable" in text for text in plain.notes)


def test_each_value_moves_the_fingerprint(community):
    feeder, (limit,), (a, b) = community.feeder, community.limits, community.stations
    lines = [replace(feeder.lines, **{key: [1, 1]}) for key in ("r_ohm", "load_kvar", "ratio", "shunt_kw")]
    changes = [
        {},
        {"stations": [a, replace(b, bus=2)]},
        *(
            {"limits": [replace(limit, **each)]}
            for each in ({"background": 1}, {"notice_hours": 0}, {"hours": None})
        ),
        *(
            {"feeder": replace(feeder, **each)}
            for each in ({"root_pu": 1}, {"load_share": feeder.load_share / 2})
        ),
        *({"feeder": replace(feeder, lines=each)} for each in lines),
    ]
    assert len({replace(community, **each).fingerprint for each in changes}) == len(changes)


@pytest.mark.parametrize("name", ["energy-hub", "ieee33"])
def test_the_built_in_sites_always_leave_room(name):
    scenario = load_scenario(name)
    assert rooms(scenario).min() > 0 and scenario.episode_count == 52
    assert not any("never" in text for text in scenario.notes) and "The data is synthetic." in scenario.notes
