import pytest

from evshare import EvshareError, load_scenario
from evshare.data import read_series, read_sessions

ROWS = "2024-01-13 00:00Z;{0};60,22\xa0€\n2024-01-13 01:00Z;{0};31,41\xa0€\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ["Œuvre", "ÉCOLE", "é", "Åre £", "São João", "Größe – Süd"])
def test_small_western_files_keep_their_names(tmp_path, name, encoding):
    (tmp_path / "a.csv").write_text("Échéance;zone;Prix (€/MWh)\n" + ROWS.format(name), encoding)
    series = read_series(tmp_path / "a.csv", where={"zone": name})
    assert (series.tolist(), series.attrs["column"]) == (pytest.approx([0.06022, 0.03141]), "Prix (€/MWh)")
    assert ["read as cp1252" in note for note in series.attrs["notes"]] == [True] * (encoding == "cp1252")


@pytest.mark.parametrize("name", ["ÉCOLE", "x"])
@pytest.mark.parametrize("sign", ["", " €"])
def test_utf_8_is_never_taken_for_a_code_page(tmp_path, name, sign):
    rows = "".join(f"2024-01-01 {hour:02}:00,{name},33.086{sign}\r\n" for hour in range(9))
    (tmp_path / "a.csv").write_bytes(f"time,site,Price (€/MWh)\r\n{rows}".encode())
    assert read_series(tmp_path / "a.csv", timezone="UTC").attrs["column"] == "Price (€/MWh)"


@pytest.mark.parametrize(
    ("encoding", "message"), [("cp1250", "no row has"), ("utf-16-be", "UTF-16.*set encoding")]
)
def test_encoding_overrules_the_detection(tmp_path, encoding, message):
    (path := tmp_path / "a.csv").write_text("time;zone;€/MWh\n" + ROWS.format("Łódź"), encoding)
    with pytest.raises(EvshareError, match=message):
        read_series(path, where={"zone": "Łódź"})
    assert read_series(path, where={"zone": "Łódź"}, encoding=encoding).attrs["notes"] == []
    for wrong in ("utf-8", "hex"):
        with pytest.raises(EvshareError, match=f"not valid {wrong}"):
            read_series(path, encoding=wrong)


def test_bytes_that_cp1252_lacks_do_not_keep_the_numbers_from_being_read(tmp_path):
    (tmp_path / "a.csv").write_text("time,備考、,kW\n2024-01-13 00:00Z,,1\n2024-01-13 01:00Z,,2\n", "cp932")
    series = read_series(tmp_path / "a.csv")
    assert series.tolist() == [1, 2] and "set encoding" in series.attrs["notes"][0]


def test_a_site_has_the_name_that_one_would_type(tmp_path):
    text = "site,start,end,kWh\nCafe\u0301\xa0Nord,2024-01-13 08:00Z,2024-01-13 09:00Z,5\n"
    (tmp_path / "log.csv").write_text(text, "utf-8")
    assert list(read_sessions(tmp_path / "log.csv")) == ["Café Nord"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_scenario_file_in_a_code_page_is_read_with_a_note(tmp_path, encoding):
    text = (
        'format = 2\nstart = 2024-01-01\nend = 2024-01-02\n[tariff]\nbuy = 0.1\n[[station]]\nname = "Süd"\n'
    )
    (tmp_path / "site.toml").write_text(text, encoding)
    scenario = load_scenario(tmp_path / "site.toml")
    assert scenario.stations[0].name == "Süd"
    assert ("read as cp1252" in " ".join(scenario.notes)) == (encoding == "cp1252")


def test_no_break_spaces_in_a_scenario_file_are_spaces(tmp_path):
    text = (
        'format = 2\nstart = 2024-01-01\nend = 2024-01-02\n[tariff]\nbuy = 0.1\n[[station]]\nname = "A B"\n'
    )
    (tmp_path / "site.toml").write_text(text.replace(" ", "\xa0"), "utf-8")
    scenario = load_scenario(tmp_path / "site.toml")
    assert scenario.stations[0].name == "A B" and "no-break" in scenario.notes[0]
