import re

import numpy as np
import pandas as pd
import pytest

from evshare import EvshareError, Link, Scenario, Sharing, Station, Tariff, Vehicles, compare, load_scenario
from evshare.data import read_visits
from evshare.data.file_format.snapshot import from_plain, to_plain

LOG = """site,said,arrival,departure,wanted (Wh),energy_kwh,kW,charging minutes
A,2024-01-01 12:00,2024-01-01 08:00,2024-01-01 17:00,30000,12,6,180
A,,2024-01-01 09:00,2024-01-01 15:00,,8,,
A,2024-01-01 07:00,2024-01-01 10:00,2024-01-01 14:00,5000,9,50,60
A,soon,2024-01-02 10:00,2024-01-02 14:00,-1,2,2,60
"""
STATED = 'stated_departure_column = "said"\nstated_energy_column = "wanted (Wh)"'


def site(folder, vehicles="", tariff="", sharing="", number=3, sessions='"log.csv"', top=""):
    (folder / "log.csv").write_text(LOG)
    (folder / "site.toml").write_text(
        f'format = {number}\ntimezone = "Europe/Berlin"\nslot_minutes = 60\n{top}\n'
        f"[tariff]\nbuy = 0.3\nsell = 0.1\n{tariff}\n"
        f'{sharing}\n[[station]]\nname = "A"\n[station.vehicles]\nsessions = {sessions}\ncharger_kw = 11\n{vehicles}\n'
    )
    return load_scenario(folder / "site.toml")


def test_statements_are_read_from_a_log_and_the_truth_fills_the_gaps(tmp_path):
    scenario = site(tmp_path, STATED)
    assert list(scenario.stays.stated_stop) == [12, 15, 11, 38] and list(scenario.stays.stated_kwh) == [
        30,
        8,
        5,
        2,
    ]
    notes = " ".join(scenario.notes)
    assert "before the arrival: 1 at A" in notes and "1 cells of 'said' cannot be used" in notes
    assert from_plain(to_plain(scenario)).fingerprint == scenario.fingerprint != site(tmp_path).fingerprint
    assert (scenario.format, site(tmp_path).format) == (3, 2)


def test_the_forms_in_python_agree_with_the_file(tmp_path):
    expected = site(tmp_path, STATED + '\npower_column = "kW"').stays._asdict()
    names = {"stated_departure_column": "said", "stated_energy_column": "wanted (Wh)", "power_column": "kW"}
    table = (
        pd.read_csv(tmp_path / "log.csv")
        .assign(stated_kwh=[30, None, 5, np.nan])
        .rename(columns={"kW": "max_kw"})
    )
    table["stated_departure"] = pd.to_datetime(table["said"], errors="coerce")
    for sessions in (read_visits(tmp_path / "log.csv", **names), table, table.to_dict("records")):
        station = Station("A", vehicles=Vehicles(sessions, 11))
        stays = Scenario([station], Tariff(0.3), slot_minutes=60, timezone="Europe/Berlin").stays
        assert {key: list(each) for key, each in stays._asdict().items()} == {
            k: list(v) for k, v in expected.items()
        }


def test_statements_move_with_an_aligned_log(tmp_path):
    scenario = site(tmp_path, STATED + "\nalign = true", top="start = 2024-12-30\nend = 2025-01-01")
    assert list(scenario.stays.stated_stop) == [12, 15, 11, 38]


@pytest.mark.parametrize(
    ("key", "rates"),
    [('power_column = "kW"', [6, 11, 11, 2]), ('charging_time_column = "charging minutes"', [4, 11, 9, 2])],
)
def test_uncontrolled_repeats_the_rates_of_a_log(tmp_path, key, rates):
    scenario = site(tmp_path, key)
    assert list(scenario.stays.max_kw) == rates and scenario.stays.stated_kwh is None
    assert compare(scenario, "uncontrolled").trajectory("uncontrolled").vehicle_kw[8].sum() == pytest.approx(
        rates[0]
    )


ROW = "[{{ arrival = 2024-01-01T08:00:00, departure = 2024-01-01T09:00:00, energy_kwh = 2, {} }}]"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sharing": '[sharing]\nover = "grid"\nfee = -1'}, "sharing: fee"),
        ({"sharing": '[sharing]\nover = "gird"'}, "sharing: .*'grid'"),
        ({"sharing": "[sharing]\nlimit_kw = 5\nfee = 0.1"}, 'Set over = "grid"'),
        ({"sharing": '[sharing]\nover = "grid"\nlimit_kw = 5'}, "limit_kw is for links"),
        ({"vehicles": "round_trip = 1.2"}, "'A': vehicles: round_trip"),
        ({"vehicles": "lend_kwh = -2"}, "'A': vehicles: lend_kwh"),
        ({"vehicles": 'misjudge = "wild"'}, "'A': vehicles: .*typical"),
        ({"vehicles": STATED + '\nmisjudge = "typical"'}, "hold no statements"),
        ({"vehicles": 'stated_energy_column = "wish"'}, "stated_energy_column"),
        ({"vehicles": 'stated_energy_column = "kW"'}, "which is in kW"),
        ({"vehicles": 'stated_departure_column = "site"'}, "most cells of 'site'"),
        ({"vehicles": 'power_column = "kW"\ncharging_time_column = "kW"'}, "Keep one"),
        ({"sessions": ROW.format("max_kw = 0")}, "session 1: max_kw"),
        ({"sessions": ROW.format("stated_kwh = -3")}, "session 1: stated_kwh"),
        ({"tariff": "published_at = 25"}, "tariff: published_at"),
        ({"tariff": 'billing = "monthly"'}, "tariff: .*'month'"),
        (
            {"tariff": "demand_charge = [{ per_kw_month = 1, window_minutes = 0 }]"},
            "demand_charge 1: window_minutes",
        ),
    ],
)
def test_a_wrong_value_names_its_place(tmp_path, keys, message):
    with pytest.raises(EvshareError, match=message):
        site(tmp_path, **keys)


@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize(
    ("keys", "place"),
    [
        ({"vehicles": "discharge_kw = 3"}, "station[1].vehicles.discharge_kw"),
        ({"vehicles": STATED}, "station[1].vehicles.stated_departure_column"),
        ({"sessions": ROW.format("max_kw = 3")}, "station[1].vehicles.sessions[1].max_kw"),
        ({"sharing": '[sharing]\nover = "grid"'}, "sharing.over"),
        (
            {"tariff": "demand_charge = [{ per_kw_month = 1, window_minutes = 60 }]"},
            "tariff.demand_charge[1].window_minutes",
        ),
    ],
)
def test_an_older_file_is_told_which_number_to_write(tmp_path, keys, place, number):
    with pytest.raises(EvshareError, match=re.escape(f"{place} is a key of format 3. Set `format = 3`")):
        site(tmp_path, number=number, **keys)


def test_a_community_has_no_links():
    with pytest.raises(EvshareError, match="have no links"):
        Scenario([Station("A"), Station("B")], Tariff(1), [Link("A", "B", 1)], sharing=Sharing("grid"))


def test_inspect_shows_each_part(tmp_path, cli):
    tariff = 'published_at = 12.75\nbilling = "month"\ndemand_charge = [{ per_kw_month = 1, window_minutes = 120 }]'
    site(
        tmp_path,
        STATED + '\npower_column = "kW"\ndischarge_kw = 4',
        tariff,
        '[sharing]\nover = "grid"\nfee = 0.02',
    )
    output = cli("inspect", tmp_path / "site.toml").output
    for words in (
        "from 12:45",
        "first of each month",
        "over 120 minutes",
        "fee of 0.02",
        "1.45 times",
        "from 2 to 11 kW",
        "up to 4 kW",
    ):
        assert words in output
