import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from evshare import compare, load_scenario
from evshare.data import read_visits
from evshare.data.file_format.starter import write_starter
from tests.helpers import MEASURED, needs_measured_data

LOG = """site,start,end,kWh
north,2024-03-04 08:00,2024-03-04 10:00,20
north,2024-03-05 08:00,2024-03-05 16:00,30
south,2024-03-05 09:00,2024-03-05 10:00,45
"""


def test_one_site_runs_on_synthetic_files_and_overwrites_nothing(cli, tmp_path):
    *_, advice = cli("init", tmp_path, "--one-site").stdout.splitlines()
    assert "adaptive" in advice and len(list(tmp_path.glob("scenario-synthetic-*"))) == 2
    scenario = load_scenario(file := tmp_path / "scenario.toml")
    assert scenario.episodes("test") and [each.per_kw_month for each in scenario.tariff.demand_charges] == [
        15
    ]
    scores = json.loads(cli("compare", "--scenario", file, "--policies", "llf", "--json").stdout)["policies"][
        "llf"
    ]
    assert scores["delivered_kwh"] > 1000 and scores["demand_charge_cost"] > 0
    assert "would be overwritten" in cli("init", file, "--one-site").stderr


def test_a_site_starts_from_its_own_log(cli, tmp_path):
    (log := tmp_path / 'the "log".csv').write_text(LOG)
    words = ["init", tmp_path / "a" / "site.toml", "--sessions", log]
    assert "Add --timezone" in cli(*words).stderr
    words += ["--timezone", "America/Denver"]
    assert "north" in cli(*words, "--site", "nort").stderr and not (tmp_path / "a").exists()
    assert "charger_kw is 11," in cli(*words, "--site", "north").stdout  # 20 kWh in two hours
    scenario = load_scenario(words[1])
    assert (
        scenario.stays.kwh.tolist() == [20, 30] and scenario.time_of(scenario.stays.first[0].item()).hour == 8
    )


def test_a_record_that_cannot_be_used_leaves_a_scenario_to_correct(cli, tmp_path):
    (record := tmp_path / "rate.json").write_text("{}")
    ended = cli("init", tmp_path, "--tariff", record, "--timezone", "UTC", "--charger-kw", 22)
    assert ended.exit_code == 1 and "Correct that in" in ended.stderr
    assert 'urdb = "rate.json"' in (tmp_path / "scenario.toml").read_text()


def started(cli, folder, log, *words):
    """What `init` prints, and the scenario that it writes."""
    (folder / "log.csv").write_text(log, encoding="utf-8")
    ended = cli("init", folder, "--sessions", folder / "log.csv", "--timezone", "America/Denver", *words)
    return ended.output, None if ended.exit_code else load_scenario(folder / "scenario.toml")


@pytest.mark.parametrize(
    ("words", "kwh", "charger_kw"),
    [
        (["--site", "south", "--site", "nor*"], {"south": 45, "north": 50}, [50, 11]),
        (["--all-sites"], {'"{{ é }}"': 2, "north": 50, "south": 45}, [3.7, 11, 50]),
        (["--all-sites", "--site", "*th", "--charger-kw", 60], {"north": 50, "south": 45}, [60, 60]),
        (["--site", "*th", "--site", "*é*"], {"*th": 95, '"{{ é }}"': 2}, [50, 3.7]),
        ([], {"site": 97}, [50]),
    ],
)
def test_each_site_that_is_named_is_a_station(cli, tmp_path, words, kwh, charger_kw):
    log = LOG + '"""{{ é }}""",2024-03-05 09:00,2024-03-05 10:00,2\n'
    said, scenario = started(cli, tmp_path, log, *words)
    assert (
        dict(zip(scenario.names, np.bincount(scenario.stays.station, scenario.stays.kwh), strict=True)) == kwh
    )
    assert [each.vehicles.charger_kw for each in scenario.stations] == charger_kw
    assert ("behind the one meter" in said) == (max(kwh.values()) > 50) and "no charging times" in said


def test_a_site_is_never_counted_twice(cli, tmp_path):
    assert (
        "'north' would be in 2 stations" in started(cli, tmp_path, LOG, "--site", "north", "--site", "*")[0]
    )
    assert not (tmp_path / "scenario.toml").exists()


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Charging Time (hh:mm:ss)", ("4:00:00", "1:00:00")),
        ("charging minutes", ("240", "60")),
        ("doneChargingTime", ("2024-03-10 04:00", "2024-03-10 00:00")),  # the clock skips an hour
    ],
)
def test_uncontrolled_repeats_the_logged_charging(cli, tmp_path, header, cells):
    stay = "2024-03-09 23:00,2024-03-10 09:00"
    said, scenario = started(
        cli, tmp_path, f"start,end,kWh,{header}\n{stay},12,{cells[0]}\n{stay},7,{cells[1]}\n"
    )
    grid_kw = compare(scenario, "uncontrolled", "whole").trajectory("uncontrolled").grid_kw[:, 0]
    assert grid_kw[92:112] == pytest.approx([3 + 7] * 4 + [3] * 12 + [0] * 4, abs=1e-5)
    assert f"by {header!r}" in said and "charger_kw is 7.4," in said
    assert not any("is not used" in text for text in scenario.notes)
    assert any(f"{header!r} is not used" in text for text in read_visits(tmp_path / "log.csv").notes)


def test_charging_times_that_cannot_be_used_are_named(cli, tmp_path):
    log = "start,end,kWh,charging time\n2024-03-04 08:00,2024-03-04 10:00,5,90\n"
    said, scenario = started(cli, tmp_path, log)
    assert "charging times are not used" in said and "duration_unit" in said and scenario.stays.max_kw is None


def test_the_starter_loads_with_its_optional_keys_and_inspect_shows_them(tmp_path, cli):
    file, _ = write_starter(tmp_path)
    optional = r"(?m)^# (?=\[|(?!demand|pv)\w+ = )"
    file.write_text(re.sub(optional, "", file.read_text()))
    shown = cli("inspect", file).output
    for line in (
        "period 1: buy 0.3 USD per kWh; months 6, 7, 8; weekdays; 16 to 21 h",
        "demand charge 1: 15 USD",
        "depot vehicles: 1 request 25.0 kWh; chargers: 2 of 11 kW",
        "depot connection: import up to 150 kW; export up to 50 kW",
        "carbon: mean 0.4",
    ):
        assert line in shown


def test_a_tariff_of_your_own_needs_the_clock(cli, tmp_path):
    (record := tmp_path / "record.json").write_text("{}")
    assert "Add --timezone" in cli("init", tmp_path, "--tariff", record).stderr


def test_the_next_command_serves_every_vehicle_until_the_file_says_otherwise(cli, tmp_path):
    """A quarter of an hour at 44 kW costs 60 a kWh in demand charges. Twice that, rounded up, is 200."""
    (folder := tmp_path / "my sites").mkdir()
    log = LOG + "south,2024-03-20 09:00,2024-03-20 09:15,11\nsouth,2024-04-02 09:00,2024-04-02 10:00,1\n"
    said, scenario = started(cli, folder, log, "--all-sites", "--start", "2024-03-01", "--end", "2024-04-01")
    *_, how, last = said.splitlines()
    file = folder / "scenario.toml"
    assert "full_service" in how and file.read_text().splitlines()[-1].startswith("# Next: evshare compare")
    assert scenario.unmet_costs.tolist() == [200, 200] and not any(
        "By default" in text for text in scenario.notes
    )
    assert cli(*shlex.split(last)[2:]).exit_code == 0
    months = pd.read_csv(folder / "scenario-results/months.csv")
    assert months["delivered_kwh"].tolist() == pytest.approx([50, 56] * 2) and set(
        months["fixed_charge"]
    ) == {120}
    assert not any("full_service" in text for text in compare(file, "idle", unmet_cost=1).notes)
    file.write_text(file.read_text().replace("# unmet_cost = 1", "unmet_cost = 1"))
    assert load_scenario(file).unmet_costs.tolist() == [1, 200]
    file.write_text(file.read_text().replace("full_service = true", ""))
    assert load_scenario(file).unmet_costs.tolist() == pytest.approx([1, 0.8])


def test_a_span_must_not_be_empty(cli, tmp_path):
    assert (
        "later than --start" in started(cli, tmp_path, LOG, "--start", "2024-03-05", "--end", "2024-03-05")[0]
    )


@pytest.mark.slow
@needs_measured_data
def test_a_measured_log_gives_two_months_bills_for_four_sites(cli, tmp_path):
    words = ["--sessions", MEASURED / "exports/boulder-sessions.csv", "--timezone", "America/Denver"]
    words += ["--tariff", MEASURED / "tariffs/sce-tou-8.json", "--start", "2018-03-01", "--end", "2018-05-01"]
    words += [f"--site=*{name}*" for name in ("BASELINE", "FACILITIES", "SPRUCE", "ATRIUM")]
    ended = cli(*shlex.split(cli("init", tmp_path, *words).stdout.splitlines()[-1])[2:])
    statements = pd.read_csv(tmp_path / "scenario-results/statements.csv")
    assert statements.groupby("policy").size().tolist() == [8, 8] and set(statements["fixed_charge"]) == {
        447.44
    }
    assert "Statements under adaptive" in ended.stdout
    assert pd.read_csv(tmp_path / "scenario-results/summary.csv")["vehicles_short"].tolist() == [0, 0]
