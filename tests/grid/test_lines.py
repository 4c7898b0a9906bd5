"""A feeder's lines in each form, what is refused, and their AC flows."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from evshare import Feeder, Scenario, Station, Tariff
from evshare.data.model import limits
from evshare.data.model.power_flow import ac_flows
from evshare.errors import EvshareError, EvshareWarning

HEADER = "from,to,r_ohm,x_ohm,load_kw,rating_kw\n"
TEXT = HEADER + "1,2,0.25,0.125,1200.5,400\n2,3,0.5,0,,\n2,yard,1.5,0.75,-20,\n"
COLUMNS = {
    "from": [1, 2.0, "2"],
    "to": [2, 3, " yard"],
    "r_ohm": [0.25, 0.5, 1.5],
    "x_ohm": [0.125, 0, 0.75],
    "load_kw": [1200.5, None, -20],
    "rating_kw": [400, np.nan, np.inf],
}


def rows(*ends, **cells):
    return [{"from": a, "to": b, "r_ohm": 1, "x_ohm": 1} | cells for a, b in ends]


def flows(feeder, shares=(1.0,), **kw_at):
    at = np.array([feeder.lines.numbers[bus] for bus in kw_at], int)
    return ac_flows(feeder, np.array(shares), at, np.tile(list(kw_at.values()), (len(shares), 1)), str)


def on(feeder, *buses, kw=100):
    stations = [Station(f"s{k}", 1, bus=bus, import_limit_kw=kw) for k, bus in enumerate(buses)]
    return Scenario(stations, Tariff(0.2), feeder=feeder)


def test_every_form_gives_the_same_lines(tmp_path):
    frame = pd.DataFrame(COLUMNS)
    european = TEXT.replace(",", ";").replace(".", ",").replace("1200", "1.200").replace("\n", "\r\n")
    spelt = TEXT.replace(HEADER, "My feeder\n\nFrom bus,TO,R (Ω),x_ohms,Load [kW],Rating kW\n")
    for name, text in (("plain", TEXT), ("european", "\ufeff" + european), ("spelt", spelt)):
        (tmp_path / f"{name}.csv").write_bytes(text.encode())
    frame.to_csv(tmp_path / "pandas.csv", index=False)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        frame[:1].to_excel(book, sheet_name="old", index=False)
        frame.to_excel(book, sheet_name="new", index=False)
    files = [
        *tmp_path.glob("*.csv"),
        str(tmp_path / "plain.csv"),
        {"file": tmp_path / "book.xlsx", "sheet": "new"},
    ]
    for given in (COLUMNS, frame, frame.to_dict("records"), *files):
        lines = Feeder(given, 11).lines
        assert lines.buses == ("1", "2", "3", "yard") and lines.near_ends.tolist() == [0, 1, 1]
        found = [each.tolist() for each in (lines.r_ohm, lines.x_ohm, lines.load_kw, lines.load_kvar)]
        assert found == [[0.25, 0.5, 1.5], [0.125, 0, 0.75], [1200.5, 0, -20], [0, 0, 0]]
        assert lines.rating_kw.tolist() == [400, np.inf, np.inf] and not lines.notes


def test_the_built_in_feeder_loads_no_pandas():
    code = "import evshare, sys; evshare.load_scenario('ieee33'); sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            rows((1, 2), (2, 3), (2, 4), (4, 5), (5, 3)),
            r"row 5 \(bus 5 to 3\) closes a loop .* buses 2, 3, 4, 5\.",
        ),
        (rows((1, 2), (2, 3), (3, 1)), "row 3 .* closes a loop"),
        (rows((1, 2), (7, 8)), r"row 2 \(bus 7 to 8\) is on an island"),
        (rows((1, 2), (7, 8), (8, 9), (9, 7)), "row 2 .* island"),
        (rows((1, 2), (2, 3), (4, 3)), r"row 3 \(bus 4 to 3\) runs towards bus 1"),
        (rows((1, 2), (2, 2)), "row 2 .* to itself"),
        (rows((1, 2), (2, 3), (3, 2)), "row 3 .* same buses as row 2"),
        (rows((1, 2), r_ohm=-1), r"row 1 \(bus 1 to 2\): r_ohm must be at least 0"),
        (rows((1, 2), x_ohm=None), "row 1 has no x_ohm"),
        (rows((1, 2), x_ohm="1,5"), "row 1: x_ohm must be a finite number"),
        (rows((1, 2), rating_kw=0), "row 1 .* leave it blank"),
        (rows((1, None)), "row 1 has no to"),
        (rows((1, 2), rating=5), "unknown column 'rating'.* Did you mean 'rating_kw'"),
        (rows((1, 2), p_mw=5), "unknown column 'p_mw'"),
        (rows((1, 2), R_OHM=5), "'r_ohm' and 'R_OHM' are both r_ohm"),
        ({"from": [1], "to": [2], "r_ohm": [1]}, "there is no column x_ohm"),
        (COLUMNS | {"to": [2]}, "the same length"),
        ([], "it has no lines"),
        (pd.DataFrame(COLUMNS)[:0], "it has no lines"),
        ([(1, 2, 1, 1)], "row 1 must have the keys"),
        (33, 'give "ieee33"'),
        ("ieee34", "ieee34: there is no such file"),
        ({"file": "a.csv", "shet": "a"}, "Did you mean 'sheet'"),
        (rows(*((0, k + 1) for k in range(limits.BUSES))), "5,001 buses is past the limit"),
    ],
)
def test_bad_lines_are_named(given, message):
    with pytest.raises(EvshareError, match=f"^feeder: .*{message}"):
        Feeder(given, 11)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"Title\n{TEXT}\n3,yard,1,1,,\n", r"lines.csv: row 7 \(bus 3 to yard\) closes a loop"),
        (TEXT.replace("1,2,0.25", "Mittelspannung,2,0.25"), "'Mittelspannung' under the header"),
        (TEXT.replace("0.75", "ca. 1"), "'ca. 1' in row 4"),
    ],
)
def test_a_file_is_blamed_by_its_own_rows(tmp_path, text, message):
    (tmp_path / "lines.csv").write_text(text)
    with pytest.raises(EvshareError, match=message):
        Feeder(tmp_path / "lines.csv", 11)


def test_an_unused_column_warns_and_is_noted():
    with pytest.warns(EvshareWarning, match="not used: 'cable'"):
        feeder = Feeder(rows((1, 2), cable="NAYY"), 11)
    assert any(text.startswith("feeder lines: These columns") for text in on(feeder, 2).notes)


def test_ieee33_has_its_published_voltage_and_losses():
    found = flows(Feeder("ieee33"))
    assert found.voltage_pu.min() == pytest.approx(0.91309, abs=5e-6) and found.voltage_pu.argmin() == 17
    assert found.losses_kw == pytest.approx(202.68, abs=0.005)
    assert found.line_kw[0, 0] == pytest.approx(3715 + 202.68, abs=0.005)


@pytest.mark.parametrize("ohm", [0, 1e-12])
def test_lines_with_no_impedance(ohm):
    """At 1 kV, 90 kW through 1 Ω leave v (1 − v) = 0.09, so v = 0.9, and 10 kW are lost."""
    short = {"r_ohm": ohm, "x_ohm": 0}
    lines = [
        *rows(("c", "d"), **short, load_kw=20),
        *rows(("b", "c"), **short, load_kw=40),
        *rows(("a", "b"), x_ohm=0),
        *rows(("root", "a"), **short, load_kw=7),
    ]
    found = flows(Feeder(lines, 1), d=30)
    assert found.voltage_pu[0] == pytest.approx([1, 0.9, 0.9, 0.9, 1])
    assert found.line_kw[0] == pytest.approx([50, 90, 100, 107]) and found.losses_kw == pytest.approx(10)


def test_a_ratio_and_a_shunt():
    """The source is 1.02 × 1.05 behind 1 Ω, and the shunt is 4 Ω, whatever the load share."""
    lines = [*rows((1, 2), x_ohm=0, ratio=1.05), *rows((2, 3), r_ohm=0, x_ohm=0, shunt_kw=250)]
    found, v = flows(Feeder(lines, 1, root_pu=1.02), [0.3]), 0.8 * 1.02 * 1.05
    assert found.voltage_pu[0] == pytest.approx([1.02, v, v])
    assert found.line_kw[0] == pytest.approx([1.25 * 250 * v**2, 250 * v**2])


def test_a_busbar_at_the_root_joins_no_branches():
    lines = [*rows((0, 1), r_ohm=0, x_ohm=0), *rows((1, 2), (1, 3), (3, 4), load_kw=333)]
    scenario = on(Feeder(lines, 11), 2, 1)
    assert scenario.feeder.lines.trunks.tolist() == [-1, -1, 1, 2, 2]
    assert scenario.grid.rows.weights.tolist() == [[1, 0], [-1, 0]]
    with pytest.warns(EvshareWarning, match="No station moves a voltage"):
        assert on(Feeder(lines[:1], 11), 1).grid.rooms_kw(0, 2).shape == (2, 0)


def test_stations_and_loads_that_the_feeder_cannot_take():
    feeder = Feeder("ieee33")
    with pytest.raises(EvshareError, match="'s1' is on bus 34, which the feeder lacks"):
        on(feeder, 18, 34)
    with pytest.raises(EvshareError, match="not converge when station 's1' imports its 9000 kW at bus 18"):
        on(feeder, 2, 18, kw=9000)
    with pytest.raises(
        EvshareError, match=r"at a load_share of 3.63 \(its highest is 45\), as the voltage collapses"
    ):
        on(Feeder("ieee33", load_share=[0.5, 45]), 18)
    with pytest.raises(EvshareError, match="rows of the shared grid × stations is past the limit"):
        on(Feeder(rows(*((0, k + 1) for k in range(4000))), 11), *range(1, 700))


@pytest.mark.parametrize(("highest", "tolerance"), [(1.6, 1e-9), (2.7, 1e-7)])
@pytest.mark.filterwarnings("ignore:Other customers")
def test_the_table_of_rooms_agrees_with_direct_flows(highest, tolerance):
    shares = np.linspace(0, highest, 211)
    feeder = Feeder("ieee33", load_share=shares)
    below, above = np.split(on(feeder, 18).grid.feeder.margins_kw(shares, np.arange(64)), 2, axis=1)
    pu = 0.95 + 0.1 * below / (below + above)
    assert abs(pu - flows(feeder, shares).voltage_pu[:, 1:]).max() < tolerance
