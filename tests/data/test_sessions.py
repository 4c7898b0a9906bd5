import json

import pandas as pd
import pytest

from evshare import EvshareError
from evshare.data import read_sessions
from tests.helpers import MEASURED, needs_measured_data


def acn(start, done, end, kwh, site):
    times = {"connectionTime": start, "doneChargingTime": done, "disconnectTime": end}
    stamps = {key: time and f"Mon, 25 Mar 2019 {time}:00 GMT" for key, time in times.items()}
    return stamps | {
        "kWhDelivered": kwh,
        "siteID": site,
        "stationID": "1-1-19",
        "userInputs": [{"kWhRequested": 9}],
    }


LOGS = {
    "unix times": (
        "start,end,kWh,site\n1553508900,1553512500,8,A\n1553509800,1553511600,1.5,B\n"
        "1553509800,1553511600,1.5,b\n"
    ),
    "ends": (
        "start,end,energy_kwh,site\n2019-03-25T10:15Z,2019-03-25T11:15Z,8,A\n"
        "2019-03-25T10:30Z,2019-03-25T11:00Z,3,B\n"
    ),
    "minutes": (
        "Standort;Beginn (MEZ);Dauer [min];Energie [Wh]\nA;25.03.2019 11:15;60;8.000,0\n"
        "B;25.03.2019 11:30;30;3.000,0\n"
    ),
    "split": (
        "Date,Start Time,End Time,Time Zone,kWh,Location\n3/25/2019,3:15 AM,4:15 AM,PDT,8,A\n"
        "3/25/2019,3:30 AM,4:00 AM,PDT,3,B\n"
    ),
    "charging time": (
        "Station_Name,Start_Date___Time,Start_Time_Zone,End_Date___Time,Charging_Time__hh_mm_ss_,Energy__kWh_\n"
        "A,2019/03/25 10:15:00+00,MDT,2019/03/25 19:00:00+00,1:00:00,8\n"
        "B,2019/03/25 10:30:00+00,MDT,2019/03/25 11:00:00+00,0:00:00,3\n"
    ),
    "ACN-Data": json.dumps(
        {"_items": [acn("10:15", "11:15", "18:00", 8, "A"), acn("10:30", None, "11:00", 3, "B")]}
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "log").write_text(text, encoding)
        return read_sessions(tmp_path / "log", 30, **options)

    return read


@pytest.mark.filterwarnings("ignore:1 site names differ")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("layout", LOGS)
def test_energy_is_spread_over_the_charging_time(read, layout, encoding):
    demand = read(LOGS[layout], encoding)
    assert demand.index[0] == pd.Timestamp("2019-03-25 10:00", tz="UTC")
    assert demand.to_dict("list") == {"A": [4, 8, 4], "B": [0, 6, 0]}


def test_rows_that_cannot_be_used_are_counted_and_reported(read):
    good = LOGS["ends"].partition("\n")[2]
    bad = (
        "2019-03-25T10:00Z,2019-03-25T11:00Z,0,A\nnever,,2,A\n2019-03-25T10:00Z,2019-03-25T09:00Z,2,A\n"
        "2019-03-25T10:00Z,,-1,A\n"
    )
    with pytest.warns(UserWarning, match="no readable start is row 7"):
        demand = read(LOGS["ends"] + good + bad)
    assert demand.sum().sum() / 2 == 22 and demand.attrs["sessions"] == 4
    assert list(demand.attrs["skipped"].values()) == [1, 1, 1, 1]


def test_a_session_across_the_repeated_hour_keeps_its_energy(read):
    demand = read("start,end,kWh\n2024-10-27 02:30,2024-10-27 02:00,5\n", timezone="Europe/Berlin")
    assert demand["all"].to_dict() == {pd.Timestamp("2024-10-27 00:30", tz="UTC"): 10}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LOGS["ends"].replace("Z", ""), "row 2.*timezone"),
        (LOGS["ends"].replace("energy_kwh", "energy"), "Set unit"),
        (LOGS["ends"].replace("energy_kwh", "amount"), "energy_column"),
        (LOGS["minutes"].replace(" [min]", ""), "duration_unit"),
        (LOGS["split"].replace("3/25", "3/4"), "dayfirst"),
        (LOGS["ACN-Data"][:-9], "cut short"),
    ],
)
def test_a_log_that_cannot_be_read_says_why(read, text, message):
    with pytest.raises(EvshareError, match=f"log: .*{message}"):
        read(text)


@needs_measured_data
@pytest.mark.parametrize("slot_minutes", [7, 10, 60])
def test_a_real_log_keeps_all_its_energy(slot_minutes):
    demand = read_sessions(MEASURED / "exports/boulder-sessions.csv", slot_minutes)
    assert demand.sum().sum() * slot_minutes / 60 == pytest.approx(20_368.833, abs=1e-6)
    assert (demand.attrs["sessions"], demand.attrs["skipped"]) == (2786, {"with no energy": 214})
