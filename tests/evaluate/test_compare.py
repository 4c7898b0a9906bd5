import json
import shlex

import numpy as np
import pandas as pd
import pytest

from evshare import Battery, EvshareError, Scenario, Station, Tariff, compare, make_policy
from evshare.envs import EVShareEnv
from evshare.evaluate import load_results, rollout
from evshare.evaluate.scoring.audit import audit
from tests.figures import full_figures
from tests.helpers import short_days


class Constant:
    def __init__(self, env, level=1.0):
        print("a policy may chatter")
        self.action = np.full(env.action_space.shape, level, np.float32)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.action, None


def test_scores_match_a_case_worked_on_paper():
    battery = Battery(
        max_kwh=50, initial_kwh=20, charge_kw=10, discharge_kw=10, discharge_efficiency=1, wear_cost=0
    )
    scenario = Scenario([Station("A", 10, battery=battery)], Tariff([0.2, 0.3, 0.7]), slot_minutes=60)
    table = compare(scenario, ["idle", "greedy", "offline"]).summary
    # Greedy empties the battery in the first two hours and pays 7. The 20 kWh are worth the median, 0.3.
    assert list(table["total_cost"][:2]) == pytest.approx([12, 7])
    assert list(table["adjusted_cost"][:2]) == pytest.approx([12, 13])
    # The optimum charges 10 kWh at 0.2 (9.5 arrive) and discharges 10 at 0.7: 12 + 2 − 7 + 0.5 × 0.3.
    assert table.loc["idle", "gap"] == pytest.approx(12 / 7.15 - 1)
    assert table.loc["idle", "saving"] == pytest.approx(1 / 13)


def test_the_gap_is_undefined_where_the_bound_is_not_positive():
    result = compare(Scenario([Station("A", 0, 60)], Tariff(0.2, 0.1), slots=2), ["idle", "offline"])
    assert result.lower_bound < 0 and result.to_dict()["policies"]["idle"]["gap"] is None
    assert "there is no gap" in str(result)


@pytest.mark.parametrize(
    ("field", "value", "count"),
    [
        ("stored_kwh", 101, "battery_violations"),
        ("battery_kw", 11, "battery_violations"),
        ("grid_kw", 1e3, "balance_violations"),
        ("grid_kw", np.nan, "balance_violations"),
        ("flow_kw", -51, "link_violations"),
        ("requested_shed_ratio", 2, "projected_slots"),
    ],
)
def test_the_audit_finds_what_is_planted_in_a_trajectory(field, value, count):
    env = EVShareEnv(short_days())
    played, window = rollout(env, make_policy("lyapunov", env), 0), env.scenario.episode_window(0)
    assert getattr(audit(env.system, window, played), count) == 0
    getattr(played, field)[-1, 0] = value
    assert getattr(audit(env.system, window, played), count) == 1


def test_users_pass_objects_and_factories_and_a_broken_promise_shows():
    env = EVShareEnv(scenario := short_days())
    policies = {
        "object": Constant(env),
        "factory": Constant,
        "ours": make_policy("lyapunov", env),
        "named": "lyapunov",
    }
    result = compare(scenario, policies, [1, 2])
    cost = result.summary["total_cost"]
    assert cost["object"] == cost["factory"] and cost["ours"] == cost["named"]
    assert not result.summary.loc["object", "keeps_shed_limit"] and "BROKEN" in str(result)
    assert result.by_station.loc["named", "total_cost"].sum() == pytest.approx(cost["named"])
    assert result.cumulative_cost["named"].iloc[-1] == pytest.approx(cost["named"])
    with pytest.raises(EvshareError, match="another scenario"):
        compare(short_days("volatile"), [policies["ours"]])


@pytest.mark.slow
@full_figures()
def test_saved_results_open_again_and_can_be_rerun(tmp_path, monkeypatch, cli):
    result = compare(short_days(), ["greedy", "lyapunov-admm:max_iterations=2"], "3,7", out=tmp_path)
    again = load_results(tmp_path)
    assert again.to_dict() == result.to_dict()
    np.testing.assert_array_equal(
        again.trajectory("greedy", 7).grid_kw, result.trajectory("greedy", 7).grid_kw
    )
    slots = pd.read_csv(tmp_path / "trajectories/1-greedy-episode7-seed0-stations.csv")
    assert slots.filter(like="_cost").sum().sum() == pytest.approx(
        result.by_episode.loc[("greedy", 7, 0), "total_cost"]
    )
    assert (tmp_path / "figures/cumulative-cost.png").stat().st_size > 5000

    monkeypatch.chdir(tmp_path)
    rerun = cli(*shlex.split(json.loads((tmp_path / "results.json").read_text())["rerun"])[1:], "--json")
    assert [row["total_cost"] for row in json.loads(rerun.stdout)["policies"].values()] == list(
        result.summary["total_cost"]
    )


@pytest.mark.slow
def test_a_folder_loses_neither_earlier_results_nor_other_files(tmp_path):
    compare(short_days(), "idle", out=tmp_path / "a")
    compare(short_days("volatile"), "greedy", out=tmp_path / "a")
    assert load_results(tmp_path / "a/earlier/1").policies == ["idle"]
    assert not list((tmp_path / "a/trajectories").glob("*idle*"))
    (tmp_path / "results.json").write_text("{}")
    with pytest.raises(EvshareError, match="not an evshare results file"):
        compare(short_days(), "idle", out=tmp_path)
