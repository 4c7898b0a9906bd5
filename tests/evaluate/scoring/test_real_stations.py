from pathlib import Path

import numpy as np
import pytest

from evshare.errors import EvshareError
from evshare.evaluate import compare, load_results
from evshare.evaluate.scoring.audit import VIOLATIONS, audit
from evshare.evaluate.studies import reproduce
from tests.helpers import short_days


@pytest.mark.slow
@pytest.mark.parametrize("charging", ["chargers", "station"])
def test_runs_pass_the_audit_and_open_again(charging, tmp_path):
    result = compare("workplace", "llf,random", charging=charging, bills="nash", out=tmp_path)
    assert not result.failures and not result.summary[list(VIOLATIONS)].any(axis=None)
    assert result.scores("llf")["projected_slots"] == 0 < result.scores("random")["projected_slots"]
    row, unmet = result.scores("random"), result.trajectory("random").unmet_kwh.sum()
    assert row["requested_kwh"] == pytest.approx(row["delivered_kwh"] + unmet)
    assert load_results(tmp_path).to_dict() == result.to_dict()


@pytest.mark.parametrize(
    ("key", "count"),
    [
        ("grid_kw", "grid_violations"),
        ("lost_load_kw", "grid_violations"),
        ("vehicle_kw", "vehicle_violations"),
        ("unmet_kwh", "vehicle_violations"),
        ("station_costs", "cost_violations"),
    ],
)
def test_a_planted_violation_is_found(key, count):
    result = compare("workplace", "llf", 0)
    played, scenario = result.trajectory("llf"), result.scenario
    planted = np.copy(getattr(played, key))
    planted[0, 0] += 1e4
    found = audit(result.system, scenario.episode_window(0), played._replace(**{key: planted}), scenario, 0)
    assert getattr(found, count) >= 1


def test_the_studies_refuse_real_stations(tmp_path):
    with pytest.raises(EvshareError, match="paper's stations"):
        reproduce(tmp_path, "workplace")


def test_stored_results_of_format_2_open():
    result = load_results(Path(__file__).parents[2] / "stored/format2/results")
    delivered_kwh = result.trajectory("llf").vehicle_kw.sum() * result.scenario.slot_hours
    assert result.scores("llf")["delivered_kwh"] == pytest.approx(delivered_kwh) != 0


def test_a_wrong_cost_of_any_component_is_found():
    scenario = short_days()
    result = compare(scenario, "random")
    played, episode = result.trajectory("random"), result.episodes[0]
    for row in range(len(result.system.components)):
        costs = played.station_costs.copy()
        costs[5, row, 1] += 0.01
        wrong = played._replace(station_costs=costs)
        assert (
            audit(result.system, scenario.episode_window(episode), wrong, scenario, episode).cost_violations
            == 1
        )
