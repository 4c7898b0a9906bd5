import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from evshare import EvshareError, Scenario, Station, Tariff, compare, make_policy
from evshare.controls.agent import SHIPPED_PPO
from evshare.envs import EVShareEnv
from evshare.evaluate import rollout
from evshare.files import write_archive
from evshare.policies import BidWrapper, DirectWrapper
from tests.helpers import short_days


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["paper", "volatile"])
def test_the_shipped_agent_beats_greedy_sharing(scenario):
    result = compare(scenario, ["ppo", "greedy-sharing"], "test")
    assert result.keeps_constraints("ppo") and result.summary["adjusted_cost"].idxmin() == "ppo"


@pytest.mark.slow
def test_an_agent_runs_without_torch():
    code = "import evshare, sys; evshare.compare(policies=sys.argv[1]); assert 'torch' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code, f"learned:path={SHIPPED_PPO}"]).returncode == 0


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (
            lambda s: replace(s, stations=s.stations[:2], links=()),
            "number of stations is 2 here, and 3 in training",
        ),
        (lambda s: replace(s, slot_minutes=15), "slot length"),
        (lambda s: replace(s, stations=[replace(x, battery=None) for x in s.stations]), "battery"),
    ],
)
def test_an_agent_that_does_not_fit_is_refused(change, reason):
    with pytest.raises(EvshareError, match=reason):
        make_policy("ppo", EVShareEnv(change(short_days())))


def test_files_that_are_not_agents_are_explained(tmp_path):
    (tmp_path / "cut.npz").write_bytes(SHIPPED_PPO.read_bytes()[:2000])
    write_archive(tmp_path / "newer.npz", {"kind": "agent", "format": 99}, {})
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], object))
    reasons = {
        "cut.npz": "damaged",
        "newer.npz": "Upgrade",
        "pickled.npz": "damaged",
        "no.npz": "Cannot read",
        "a.zip": "agent.npz",
    }
    for name, reason in reasons.items():
        with pytest.raises(EvshareError, match=reason):
            make_policy("learned", EVShareEnv(short_days()), path=tmp_path / name)


@pytest.mark.parametrize(("wrapper", "shed_all"), [(BidWrapper, -1), (DirectWrapper, 1)])
def test_the_wrappers_keep_the_promise_whatever_the_agent_does(wrapper, shed_all):
    scenario = short_days()
    env = wrapper(
        EVShareEnv(replace(scenario, stations=[replace(s, shed_limit=0.01) for s in scenario.stations]))
    )
    env.reset(options={"episode": 1})
    steps = [env.step(np.array([1] * 3 + [shed_all] * 3)) for _ in range(144)]
    used = np.mean([info["shed_ratio"] for *_, info in steps], axis=0)
    assert np.all((used > 0.00999) & (used <= 0.01))
    assert all(step[0] in env.observation_space and not step[4]["projected"] for step in steps)


def test_an_agent_that_learned_without_forecasts_passes_over_them():
    plain, longer = (EVShareEnv(short_days(), forecast_hours=hours) for hours in (0, 3))
    played = [rollout(env, make_policy("ppo", env), 1).battery_kw for env in (plain, longer)]
    np.testing.assert_array_equal(*played)


def test_an_export_limit_alone_is_part_of_the_bids():
    scenario = Scenario([Station("A", 0, 10, export_limit_kw=4, curtail=True)], Tariff(0.3, 0.1), slots=144)
    (env := BidWrapper(EVShareEnv(scenario, split="all"))).reset()
    info = env.step(np.zeros(2))[4]
    assert info["requested_curtailed_kw"] == pytest.approx([6], rel=1e-5) and not info["projected"]


def test_a_high_bid_charges_and_a_low_one_discharges():
    env, powers = BidWrapper(EVShareEnv(short_days())), []
    for bid in (0.9, -0.9):
        env.reset(options={"episode": 1})
        powers.append(sum(env.step(np.array([bid] * 3 + [0] * 3))[4]["battery_kw"].sum() for _ in range(80)))
    assert powers[0] > 0 > powers[1]
