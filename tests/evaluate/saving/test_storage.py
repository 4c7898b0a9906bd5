"""A folder of results gives the numbers that were written to it, or says which file is wrong."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from evshare import Battery, EvshareError, Link, Scenario, Station, Tariff, compare
from evshare.data.file_format.snapshot import write_snapshot
from evshare.errors import EvshareWarning
from evshare.evaluate import load_results
from evshare.evaluate.report.page import write_page
from evshare.evaluate.saving import folder as saving
from evshare.evaluate.studies import load_studies, reproduce
from evshare.files import locked
from tests.damage import spoiled
from tests.helpers import ROOT, random_scenario, short_days


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr("evshare.evaluate.report.sections.write_comparison_page", lambda *_: None)


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/format1", tmp_path / "stored")


def assert_refused_or_unchanged(folder, name, whole):
    try:
        result = load_results(folder)
    except EvshareError as error:
        assert name in str(error)
    else:
        assert (result.episodes, result.seeds, result.policies) == (
            whole.episodes,
            whole.seeds,
            whole.policies,
        )
        assert result.scores(whole.policies[0]) == whole.scores(whole.policies[0])
        assert result.bills is None or result.bills["nash"].equals(whole.bills["nash"])
        assert name == "results.json" or all(
            map(np.array_equal, result.runs[0].trajectory(), whole.runs[0].played)
        )


def opened(folder):
    result = load_results(folder)
    result.runs[0].played = result.runs[0].trajectory()
    return result


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fingerprints differ")
def test_no_damage_to_a_key_of_the_results_changes_a_number(stored):
    whole, file = opened(stored), stored / "results.json"
    for _, document in spoiled(json.loads(file.read_text())):
        file.write_text(json.dumps(document))
        assert_refused_or_unchanged(stored, file.name, whole)


def test_no_damage_to_a_run_file_changes_a_number(stored):
    whole, (file,) = opened(stored), (stored / "runs").iterdir()
    content = file.read_bytes()
    with np.load(file) as archive:
        arrays = dict(archive)
    for _, header in spoiled(json.loads(arrays["header"].tobytes())):
        np.savez(file, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
        assert_refused_or_unchanged(stored, file.name, whole)
    for key, array in arrays.items():
        for wrong in (array[1:], array.astype(str), array * np.nan):
            np.savez(file, **arrays | {key: wrong})
            with pytest.raises(EvshareError, match=file.name):
                load_results(stored)
    for at in range(0, len(content), len(content) // 40):
        file.write_bytes(content[:at] + bytes([content[at] ^ 0xFF]) + content[at + 1 :])
        assert_refused_or_unchanged(stored, file.name, whole)


def test_damaged_studies_are_refused_or_can_be_shown(stored):
    file = stored / "studies.json"
    for _, document in spoiled(json.loads(file.read_text())):
        file.write_text(json.dumps(document))
        try:
            found = load_studies(stored)
        except EvshareError as error:
            assert file.name in str(error)
        else:
            assert "claim" in repr(found) and set(found.claims["held"]) <= {True, False, None}
            write_page(found.page, "", "", [each for each in found.findings.values() if each.is_whole()])


def test_running_again_sets_damaged_records_aside(tmp_path):
    def run():
        compare(short_days(), "idle", out=tmp_path)
        reproduce(tmp_path, Scenario([Station("A", 10)], Tariff(0.2), slots=3), "batteries")

    run()
    for name, key in (("results.json", "run_files"), ("studies.json", "studies")):
        (tmp_path / name).write_text(json.dumps(json.loads((tmp_path / name).read_text()) | {key: 5}))
    with pytest.warns(EvshareWarning, match="studies.json was damaged"):
        run()
    assert load_results(tmp_path).policies == ["idle"] and load_studies(tmp_path).findings
    assert len(list(tmp_path.glob("earlier/*/*.json"))) == 2


def test_a_scenario_or_a_run_of_other_results_is_refused(tmp_path):
    one, other = tmp_path / "one", tmp_path / "other"
    dearer = replace(short_days(), tariff=replace(short_days().tariff, buy=short_days().tariff.buy + 1e-6))
    (own,), (foreign,) = (
        compare(s, "idle", out=out).runs for s, out in ((short_days(), one), (dearer, other))
    )
    shutil.copy(foreign.file, own.file)
    with pytest.raises(EvshareError, match="is not the run of idle"):
        load_results(one)
    shutil.copy(one / "scenario.npz", other)
    with pytest.raises(EvshareError, match="is not the scenario"):
        load_results(other)


def test_an_older_record_that_cannot_vouch_for_its_scenario_says_so(stored):
    scenario = load_results(stored).scenario
    write_snapshot(replace(scenario, currency="JPY"), stored / "scenario.npz")
    with pytest.warns(EvshareWarning, match="may not be the scenario"):
        assert "fingerprints differ" in load_results(stored).notes[-1]
    write_snapshot(replace(scenario, name="other"), stored / "scenario.npz")
    with pytest.raises(EvshareError, match="is not the scenario"):
        load_results(stored)


def made_with_numpy():
    names, number = np.array(["A", "B"]), np.float64
    stations = [
        Station(name, number(3), battery=Battery(max_kwh=number(9), charge_kw=2, discharge_kw=2))
        for name in names
    ]
    tariff = Tariff(np.full(4, 0.2, np.float32), price_range=(number(0), 1))
    return Scenario(stations, tariff, [Link(*names, 5)], timezone="Asia/Tokyo", slot_minutes=60)


@pytest.mark.parametrize(
    ("scenario", "sharing"), [(random_scenario(0, stations=3), "off"), (made_with_numpy(), "links")]
)
def test_whole_results_are_not_refused(tmp_path, scenario, sharing):
    result = compare(scenario, "random,idle", seeds=[1, 0], sharing=sharing, bills="shapley", out=tmp_path)
    result.runs[0].save(result.runs[0].file)  # without its seal, as in a folder from an earlier version
    again = load_results(tmp_path)
    assert again.summary.equals(result.summary) and again.bills.equals(result.bills)


def test_a_second_comparison_and_a_report_wait_for_the_first(tmp_path, monkeypatch):
    writing, waiting, write_tables = threading.Event(), threading.Semaphore(0), saving.write_tables

    def slowly(result, folder):
        if result.policies == ["random"]:
            writing.set()
            assert waiting.acquire(timeout=30) and waiting.acquire(timeout=30)
        write_tables(result, folder)

    monkeypatch.setattr(saving, "write_tables", slowly)
    monkeypatch.setattr("evshare.files.note", lambda _: waiting.release())
    with ThreadPoolExecutor(3) as pool:
        calls = [pool.submit(compare, short_days(), "random", out=tmp_path)]
        assert writing.wait(60)
        calls += [pool.submit(compare, short_days(), "idle", out=tmp_path)]
        calls += [pool.submit(saving.redraw_report, tmp_path)]
        for call in calls:
            call.result()
    for folder, policy in ((tmp_path, "idle"), (tmp_path / "earlier/1", "random")):
        assert load_results(folder).policies == [policy]
        assert {file.name.split("-")[1] for file in folder.glob("trajectories/*")} == {policy}


def test_a_second_reproduction_in_a_folder_is_refused(tmp_path):
    with (
        locked(tmp_path, "studies"),
        ThreadPoolExecutor(1) as pool,
        pytest.raises(EvshareError, match="Another"),
    ):
        pool.submit(reproduce, tmp_path, short_days(), "shedding").result()
