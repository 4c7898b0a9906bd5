import json

from evshare import load_scenario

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
