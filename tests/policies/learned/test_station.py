import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from evshare import EvshareError, compare
from evshare.catalog import SHIPPED_STATION
from evshare.data import synthetic_scenario
from evshare.policies.learned.agent import Agent
from evshare.policies.learned.corrections import StationPolicy
from tests.helpers import random_real_scenario, short_days
from tests.policies.test_scale import rescaled


def test_untrained_it_is_adaptive_and_trained_it_is_not():
    result = compare(
        short_days(),
        {"untrained": lambda env: StationPolicy(env, None)} | {n: n for n in ("adaptive", "ppo-station")},
        9,
    )
    untrained, adaptive, trained = (result.trajectory(name).battery_kw for name in result.policies)
    assert np.array_equal(untrained, adaptive) and not np.allclose(trained, adaptive)


def test_it_does_the_same_in_any_currency_and_at_any_size():
    usual, other = (
        compare(rescaled(short_days(), power, money), "ppo-station", 9).total("ppo-station", "adjusted_cost")
        / power
        / money
        for power, money in ((1, 1), (300, 150))
    )
    assert other == pytest.approx(usual, rel=1e-3)


@pytest.mark.parametrize(("stations", "slot_minutes"), [(1, 10), (10, 60)])
def test_it_beats_lyapunov_with_any_number_of_stations_and_slot_length(stations, slot_minutes):
    scenario = replace(synthetic_scenario("paper", stations, weeks=6), slot_minutes=slot_minutes)
    result = compare(scenario, ["ppo-station", "lyapunov"], 5)
    assert result.summary["adjusted_cost"].is_monotonic_increasing and result.keeps_constraints("ppo-station")


@pytest.mark.parametrize("seed", range(5))
def test_it_keeps_every_constraint_at_real_stations(seed):
    result = compare(random_real_scenario(seed), "ppo-station")
    assert result.keeps_constraints("ppo-station") and not result.scores("ppo-station")["projected_slots"]


def test_it_saw_only_synthetic_data_and_runs_without_torch():
    assert Agent.load(SHIPPED_STATION).origin["scenarios"] == ["drawn"]
    code = "import evshare, sys; evshare.compare(policies='ppo-station'); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_training_gives_an_agent_that_fits_other_scenarios(tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3", reason="needs the train extra")
    from evshare.train import training

    short = training.STATION._replace(settings=training.STATION.settings | {"n_steps": 8, "batch_size": 24})
    monkeypatch.setattr(training, "STATION", short)
    monkeypatch.setattr(training, "VALIDATION_DRAWS", 1)
    monkeypatch.setattr("evshare.train.station_arena.GROUPS", ((2, 2, False), (1, 2, True)))
    settings = training.TrainSettings(control="station", steps=100)
    agent = training.train("paper", tmp_path, settings)
    assert compare(short_days(stations=5), {"it": f"learned:path={agent}"}).keeps_constraints("it")
    with pytest.raises(EvshareError, match="draws synthetic scenarios of its own"):
        training.train("volatile", tmp_path / "other", settings)
