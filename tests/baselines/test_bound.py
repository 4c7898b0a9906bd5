"""The certified bound, against Clarabel's optimum and against what its plan costs."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from evshare import compare, make_policy
from evshare.baselines import offline
from evshare.data.model.parts import ring
from evshare.envs import EVShareEnv
from evshare.errors import EvshareError, EvshareWarning
from evshare.planning import certified
from evshare.planning.duality import dual_value, polished
from evshare.planning.restarted_pdhg import RestartedPdhg
from evshare.planning.sparse_model import Model, Place
from tests.helpers import random_real_scenario, random_scenario, short_days


def figures(scenario, **settings):
    env = EVShareEnv(scenario, split="all", **settings)
    env.reset(options={"episode": 0})
    policy = make_policy("offline", env)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EvshareWarning)
        policy.reset()
    return policy.diagnostics()


def treat_as_large(monkeypatch):
    monkeypatch.setattr(offline, "EXACT_VALUES", 0)
    monkeypatch.setattr(offline, "EXACT_STATIONS", 0)


def certified_gap(scenario, monkeypatch, **settings):
    """Checks that the optimum lies where the certificate says."""
    exact = figures(scenario, **settings)
    assert "bound_gap" not in exact
    treat_as_large(monkeypatch)
    found = figures(scenario, **settings)
    optimum, bound, gap = exact["lower_bound"], found["lower_bound"], found["bound_gap"]
    assert bound <= optimum + 1e-6 * abs(optimum)
    assert optimum - bound <= (gap + 1e-5) * max(abs(optimum), abs(bound))
    return gap


def test_any_prices_give_a_bound_and_the_best_give_the_optimum():
    # x + 2y + y² with x + y = 3 and x ≤ 1 is least at (1, 2): 9, at prices of -6 and 5.
    model = Model(1, 1)
    both, one = model.variables(Place(np.arange(2)), 0, 10, [1, 2], [0, 1]), Place(np.arange(1))
    model.add(model.rows(one, 3), both)
    model.add(model.rows(one, 1, equal=False), both[0])
    pdhg = RestartedPdhg(model)
    form = pdhg.columns, pdhg.rows
    assert dual_value(*form, np.array([-6.0, 5.0])) == pytest.approx(9)
    for prices in np.random.default_rng(0).normal(0, 8, (200, 2)):
        assert (
            dual_value(*form, prices) - 1e-9 <= dual_value(*form, polished(*form, prices, 1e-9)) <= 9 + 1e-9
        )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("make", [random_scenario, random_real_scenario])
def test_the_optimum_lies_within_the_certificate(make, seed, monkeypatch):
    assert certified_gap(make(seed, lowest_price=0.02), monkeypatch) <= 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_it_holds_at_negative_prices(seed, monkeypatch):
    certified_gap(random_real_scenario(seed, lowest_price=-0.5), monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("sharing", ["links", "auto", "off"])
@pytest.mark.parametrize("link_kw", [50, 0.5])
def test_dense_links_are_certified_whether_or_not_they_bind(link_kw, sharing, monkeypatch):
    scenario = short_days(stations=7)
    scenario = replace(scenario, links=ring(scenario.names, link_kw, 7))
    assert certified.is_dense(EVShareEnv(scenario).system.network)
    assert certified_gap(scenario, monkeypatch, sharing=sharing) <= 1e-3


@pytest.mark.parametrize("link_kw", [50, 0.5])
def test_the_copper_plate_does_not_change_an_exact_bound(link_kw, monkeypatch):
    scenario = short_days(stations=7)
    scenario = replace(scenario, links=ring(scenario.names, link_kw, 7))
    over_links = figures(scenario)
    monkeypatch.setattr(certified, "RELAXED_FLOWS", 0)
    assert figures(scenario) == pytest.approx(over_links, rel=1e-6)


def test_a_wide_gap_is_said_and_is_the_gap_of_the_run(monkeypatch):
    treat_as_large(monkeypatch)
    monkeypatch.setattr(certified, "ROUND_STEPS", 40)
    monkeypatch.setattr(certified, "MOST_ROUNDS", 1)
    result = compare(short_days("workplace"), ["offline"], episodes=[0])
    assert "below the optimum" in str(result)
    (run,) = result.runs
    cost, bound = run.scores["adjusted_cost"], run.diagnostics["lower_bound"]
    assert run.diagnostics["bound_gap"] == pytest.approx((cost - bound) / max(abs(cost), abs(bound)))
    assert result.keeps_constraints("offline")


def test_too_large_a_program_is_refused(monkeypatch):
    treat_as_large(monkeypatch)
    monkeypatch.setattr("evshare.data.model.limits.BOUND_VARIABLES", 100)
    with pytest.raises(EvshareError, match="Leave out offline"):
        figures(short_days())
