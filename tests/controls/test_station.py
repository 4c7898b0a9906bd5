import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from evshare import EvshareError, compare
from evshare.catalog import SHIPPED_STATION
from evshare.controls.agent import Agent
from evshare.controls.policy import ControlPolicy
from evshare.data import synthetic_scenario
from tests.helpers import random_real_scenario, short_days
from tests.policies.test_scale import rescaled


def test_untrained_it_is_adaptive_and_trained_it_is_not():
    result = compare(
        short_days(),
        {"untrained": lambda env: ControlPolicy(env, "station")}
        | {n: n for n in ("adaptive", "ppo-station")},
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


def shipped_network():
    """A forward pass of its own, from the arrays in the file."""
    with np.load(SHIPPED_STATION) as file:
        arrays = dict(file)

    def act(features):
        signal = ((features - arrays["mean"]) / arrays["scale"]).clip(-10, 10)
        for k, activation in enumerate([np.tanh, np.tanh, lambda x: x.clip(-1, 1)]):
            signal = activation(signal @ arrays[f"weight{k}"].T + arrays[f"bias{k}"])
        return signal

    return act


def test_the_shipped_weights_give_the_released_actions():
    features = np.linspace(-1, 1, 40).reshape(2, 20)
    released = np.array([[-0.2101, 0.0977, 0.0139, 0.4356], [-0.1745, 0.1625, 0.0501, -0.8725]])
    for act in (shipped_network(), Agent.load(SHIPPED_STATION).act):
        assert act(features) == pytest.approx(released, abs=1e-4)


@pytest.mark.parametrize(("stations", "slot_minutes"), [(1, 10), (10, 60)])
def test_its_network_steers_it_with_any_number_of_stations_and_slot_length(stations, slot_minutes):
    def playing(act):
        def make(env):
            policy = ControlPolicy(env, "station")
            policy.agent = SimpleNamespace(act=act)
            return policy

        return make

    scenario = replace(
        synthetic_scenario("paper", stations, weeks=2), slot_minutes=slot_minutes, episode_days=2
    )
    networks = {"own": playing(shipped_network()), "zeros": playing(lambda seen: np.zeros((len(seen), 4)))}
    result = compare(scenario, {"shipped": "ppo-station"} | networks, 5)
    shipped, own, zeros = (result.trajectory(name).battery_kw for name in ("shipped", "own", "zeros"))
    assert shipped == pytest.approx(own, abs=0.01) and abs(shipped - zeros).max() > 1
    assert result.keeps_constraints("shipped")


@pytest.mark.parametrize("seed", range(5))
def test_it_keeps_every_constraint_at_real_stations(seed):
    result = compare(random_real_scenario(seed), "ppo-station")
    assert result.keeps_constraints("ppo-station") and not result.scores("ppo-station")["projected_slots"]


@pytest.mark.slow
def test_it_saw_only_synthetic_data_and_runs_without_torch():
    assert Agent.load(SHIPPED_STATION).origin["scenarios"] == ["drawn"]
    code = "import evshare, sys; evshare.compare(policies='ppo-station'); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_training_gives_an_agent_that_fits_other_scenarios(tmp_path, monkeypatch):
    pytest.importorskip("stable_baselines3", reason="needs the train extra")
    from evshare.train import algorithms, recipes, training

    short = algorithms.STATION._replace(
        settings=algorithms.STATION.settings | {"n_steps": 8, "batch_size": 24}
    )
    monkeypatch.setitem(recipes.RECIPES["station"].algorithms, "ppo", short)
    monkeypatch.setattr(recipes, "VALIDATION_DRAWS", 1)
    monkeypatch.setattr("evshare.train.draws.GROUPS", ((2, 2, False), (1, 2, True)))
    settings = training.TrainSettings(control="station", steps=100)
    agent = training.train("paper", tmp_path, settings)
    assert compare(short_days(stations=5), {"it": f"learned:path={agent}"}).keeps_constraints("it")
    with pytest.raises(EvshareError, match="draws synthetic scenarios of its own"):
        training.train("volatile", tmp_path / "other", settings)
