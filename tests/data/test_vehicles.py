import subprocess
import sys
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from evshare import EvshareError, Scenario, Station, Tariff, Vehicles, load_scenario
from evshare.data import read_visits, synthetic_scenario
from evshare.errors import EvshareWarning

ROWS = [
    ("2024-07-01 08:50", "2024-07-01 11:59", 100),
    ("2024-07-01 09:10", "2024-07-01 09:20", 2),
    ("2024-07-01 10:00", "2024-07-02 02:00", 32),
]
TABLE = pd.DataFrame(ROWS, columns=["arrival", "departure", "energy_kwh"])


def scenario_of(sessions=ROWS, chargers=None, buy=0.2, **settings):
    vehicles = Vehicles(sessions, 10, chargers)
    stations = [Station("A", vehicles=vehicles), Station("none", 1), Station("B", vehicles=vehicles)]
    return Scenario(stations, Tariff(buy), **{"slot_minutes": 60, "timezone": "Europe/Berlin"} | settings)


def rows(stays):
    return np.column_stack(stays).tolist()


def test_stays_are_floored_capped_and_take_the_first_free_charger():
    scenario = scenario_of()
    assert (scenario.slots, scenario.time_of(0).isoformat()) == (48, "2024-07-01T00:00:00+02:00")
    assert scenario.chargers == (2, 0, 2)
    assert rows(scenario.stays) == [
        [0, 0, 8, 11, 30],
        [2, 2, 8, 11, 30],
        [0, 1, 9, 10, 2],
        [2, 3, 9, 10, 2],
        [0, 1, 10, 26, 32],
        [2, 3, 10, 26, 32],
    ]
    assert rows(scenario.stays.cut(10, 24))[::2] == [[0, 0, 0, 1, 10], [0, 1, 0, 14, 28]]
    assert rows(scenario.stays.cut(24, 48))[0] == [0, 1, 0, 2, 4]
    assert rows(replace(scenario, slot_minutes=10).stays)[0] == [0, 0, 53, 71, 30]


def test_every_kind_of_table_gives_the_same_stays(tmp_path):
    naive = TABLE.astype({"arrival": "M8[ns]", "departure": "M8[ns]"})
    aware = naive.assign(**{k: naive[k].dt.tz_localize("Europe/Berlin") for k in ("arrival", "departure")})
    naive.to_csv(tmp_path / "naive.csv", index=False)
    aware.to_csv(tmp_path / "aware.csv", index=False)
    arrays = {name: column.to_numpy() for name, column in naive.items()}
    for table in (naive, aware, arrays, TABLE.to_dict("records"), *tmp_path.iterdir()):
        assert rows(scenario_of(table).stays) == rows(scenario_of().stays)
    assert scenario_of(aware, timezone=None).timezone == "Europe/Berlin"


def test_a_vehicle_stays_until_it_is_unplugged(tmp_path):
    (log := tmp_path / "log.csv").write_text(
        "site,start,done charging,end,kWh\nA,2024-07-01 08:00,2024-07-01 09:00,2024-07-01 17:00,5\n"
        "B,2024-07-01 06:00,2024-07-01 09:00,2024-07-01 10:00,7\n"
    )
    assert rows(scenario_of(read_visits(log, site="A")).stays)[0] == [0, 0, 8, 17, 5]
    assert "has 2 sites" in " ".join(scenario_of(log).notes)


def test_vehicles_that_are_left_out_are_counted():
    with pytest.warns(EvshareWarning, match=r"no free charger: 2 at A \(34.0 kWh\)"):
        scenario = scenario_of(chargers=1)
    assert scenario.stays.kwh.tolist() == [30, 30]
    assert "no free charger" not in " ".join(replace(scenario, stations=scenario_of().stations).notes)
    with pytest.warns(EvshareWarning, match="none is in the scenario's span"):
        scenario_of(start=datetime(2023, 1, 1), slots=24)


@pytest.mark.parametrize(("buy", "usual"), [(0.2, 0.2), (-0.3, 0.3), (0, 0.001)])
def test_default_penalties_follow_the_price_and_stay_positive(buy, usual):
    scenario = scenario_of(buy=buy)
    assert scenario.unmet_costs == pytest.approx([10 * usual] * 3)
    assert scenario.lost_load_costs == pytest.approx([100 * usual] * 3)
    assert f"unmet_cost is {10 * usual:g} USD" in " ".join(scenario.notes)


@pytest.mark.parametrize(
    ("sessions", "named"),
    [
        (
            [ROWS[0], ("2024-07-01 09:00", "2024-07-01 08:00", 1)],
            "session 2: its departure.* before its arrival",
        ),
        ([(*ROWS[0][:2], -1)], "session 1: energy_kwh"),
        ([(3, 5, 1)], "session 1: arrival must be a time"),
        ([(ROWS[0][0], pd.NaT, 1)], "session 1: departure must be a time"),
        ([(ROWS[0][0], "2024-07-01 12:00Z", 1)], "some times have a zone"),
        (TABLE.drop(columns="departure"), "no column 'departure'"),
        (7, "sessions must be a list"),
    ],
)
def test_a_bad_table_names_its_row(sessions, named):
    with pytest.raises(EvshareError, match=named):
        Vehicles(sessions, 7)


def test_the_fingerprint_sees_the_sessions():
    later = [*ROWS[:2], ("2024-07-01 11:00", *ROWS[2][1:])]
    assert scenario_of().fingerprint == scenario_of(TABLE).fingerprint != scenario_of(later).fingerprint


def test_workplace_stations_differ_and_adding_one_changes_no_other():
    three, five = (synthetic_scenario("workplace", count, weeks=4) for count in (3, 5))
    assert sum(three.chargers) == 95 and five.chargers[:3] == three.chargers
    assert np.array_equal(three.stays.kwh, five.stays.kwh[five.stays.station < 3])
    assert len(set(np.bincount(five.stays.station, five.stays.kwh))) == 5
    assert five.notes == load_scenario("workplace").notes == ("The data is synthetic.",)


def test_vehicles_load_no_pandas():
    code = (
        f"import sys, evshare as e; e.load_scenario('workplace'); e.Vehicles({ROWS}, 7); print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "pandas" not in loaded.split()
