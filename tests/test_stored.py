"""Files as a release wrote them. Never regenerate them: a new format gets a new folder."""

import json
import shutil

import pytest

from evshare import compare
from evshare.evaluate import load_results, size, write_report
from evshare.evaluate.studies import load_studies
from tests.helpers import ROOT, skip_without_extra_of


def folders_with(name):
    """A format's folder holds only the kinds of file that have that format."""
    folders = sorted(file.parent for file in (ROOT / "tests/stored").glob(f"*/{name}"))
    return pytest.mark.parametrize("folder", folders, ids=lambda folder: folder.name)


@folders_with("results.json")
def test_results_open_whole(folder, tmp_path):
    saved, result = json.loads((folder / "results.json").read_text()), load_results(folder)
    for policy, scores in saved["policies"].items():
        assert result.trajectory(policy).station_costs.sum() == pytest.approx(scores["total_cost"])
        assert result.bills.loc[policy, "nash"].sum() == pytest.approx(scores["total_cost"])
    assert write_report(result, tmp_path).exists()


@folders_with("studies.json")
def test_studies_open_whole(folder):
    assert list(load_studies(folder).claims["study"]) == ["shedding"] * 2


@folders_with("agent.npz")
@pytest.mark.parametrize("scenario", ["scenario.toml", "scenario.npz"])
def test_a_scenario_and_an_agent_give_the_stored_cost(folder, scenario):
    again = compare(folder / scenario, [f"learned:path={folder / 'agent.npz'}"])
    assert again.summary["total_cost"].item() == pytest.approx(
        load_results(folder).summary["total_cost"].item()
    )


@folders_with("training.json")
def test_a_training_record_opens_and_goes_on(folder, tmp_path):
    skip_without_extra_of("evshare.train")
    from evshare.train import TrainSettings, train

    shutil.copy(folder / "training.json", tmp_path)
    before = json.loads((folder / "training.json").read_text())
    train(folder / "scenario.toml", tmp_path, TrainSettings(steps=1))
    after = json.loads((tmp_path / "training.json").read_text())
    assert after["curve"][: len(before["curve"])] == before["curve"]
    assert after["identity"]["scenario"] == before["identity"]["scenario"]


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["scenario.toml", "results/scenario.npz"])
def test_format_3_gives_the_stored_months(scenario, tmp_path):
    folder = ROOT / "tests/stored/format3"
    stored, again = load_results(folder / "results"), compare(folder / scenario, ["llf", "offline"], "whole")
    assert again.scenario.fingerprint == stored.scenario.fingerprint
    assert again.lower_bound == pytest.approx(stored.lower_bound)
    assert again.by_month.loc["llf"].to_numpy() == pytest.approx(stored.by_month.loc["llf"].to_numpy())
    assert list(stored.savings["lyapunov"]) == ["uncontrolled", "smart_charging", "battery", "sharing"]
    assert stored.trajectory("offline").vehicle_kw.min() < 0 < stored.trajectory("offline").shared_kw.max()
    assert write_report(stored, tmp_path).exists()


@pytest.mark.parametrize("scenario", ["scenario.toml", "results/scenario.npz"])
def test_a_stored_heat_pump_gives_its_stored_costs(scenario):
    import examples.heat_pump  # noqa: F401  # a file never imports its devices

    folder = ROOT / "tests/stored/format4"
    stored, again = (
        load_results(folder / "results"),
        compare(folder / scenario, ["uncontrolled", "offline"], 0),
    )
    assert again.scenario.fingerprint == stored.scenario.fingerprint
    for key in ("total_cost", "pump_kwh", "cold_cost"):
        assert again.summary[key].tolist() == pytest.approx(stored.summary[key].tolist(), rel=1e-5)
    assert stored.trajectory("offline").tank_kwh[:, 0] == pytest.approx([5, 2, 5, 0], abs=1e-5)


@pytest.mark.parametrize("scenario", ["scenario.toml", "results/scenario.npz"])
def test_a_stored_shared_grid_gives_its_stored_scores(scenario):
    folder = ROOT / "tests/stored/format4-grid"
    stored = load_results(folder / "results")
    again = compare(folder / scenario, stored.policies, 0)
    assert again.scenario.fingerprint == stored.scenario.fingerprint
    assert again.lower_bound == pytest.approx(stored.lower_bound, rel=1e-5)
    for key in ("total_cost", "excess_kwh", "min_voltage_pu", "feeder_losses_kwh"):
        assert again.scores("uncontrolled")[key] == pytest.approx(
            stored.scores("uncontrolled")[key], rel=1e-6
        )
    # The contract leaves 75 kW for a load of 90, and then 45 for 70.
    assert stored.by_limit.loc[("uncontrolled", "contract"), "excess_kwh"] == pytest.approx(15 + 25)
    worth = [each.limit_values["worth_per_kw"].tolist() for each in (again, stored)]
    assert worth[0] == pytest.approx(worth[1], abs=1e-4) and stored.local_prices.shape == (4, 2)


@pytest.mark.parametrize("scenario", ["scenario.toml", "results/scenario.npz"])
def test_stored_tariffs_of_their_own_give_their_stored_bills(scenario):
    folder = ROOT / "tests/stored/format4-interests"
    stored = load_results(folder / "results")
    again = compare(folder / scenario, stored.policies, 0)
    assert again.scenario.fingerprint == stored.scenario.fingerprint
    assert again.lower_bound == pytest.approx(stored.lower_bound, rel=1e-5)
    # The roof sells 4 and then 6 kWh to the shop, whose peak of 6 kW costs 0.1 for each.
    roof, shop = 0.4 - (0.4 + 0.72) - 0.2, 0.6 + 0.6 + 2.4 + (0.44 + 0.78) + 0.6
    for each in (stored, again):
        assert each.by_station.loc["uncontrolled", "total_cost"].tolist() == pytest.approx([roof, shop])


@folders_with("sizes.json")
def test_stored_sizes_open_and_are_set_aside_by_new_ones(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    saved = json.loads((folder / "sizes.json").read_text())
    again = size(folder / "sized.npz", battery_per_kwh=500, out=tmp_path).to_dict()
    assert again["optimum_cost"] == pytest.approx(saved["optimum_cost"]) and again.keys() >= saved.keys()
    assert json.loads((tmp_path / "earlier/1/sizes.json").read_text()) == saved
