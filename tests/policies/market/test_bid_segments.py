"""The market clears any segments, the grid's among them, as a general solver does."""

import cvxpy as cp
import numpy as np
import pytest

from evshare.envs import System
from evshare.envs.quantities import Reading
from evshare.policies import AdmmSettings
from evshare.policies.bidding import make_market
from tests.helpers import random_scenario


def random_curves(rng, stations):
    """Steps and slopes, with many ties. The last two segments let each station balance by itself."""
    low = rng.choice([-0.1, 0.01, 0.1, 0.1, 0.3, 1], (stations, 9))
    high = low + rng.choice([0, 0, 0.2], low.shape)
    kwh = rng.normal(0, 4, low.shape) * (rng.random(low.shape) < 0.7)
    low[:, -2:] = high[:, -2:] = [-0.5, 3]
    kwh[:, -2:] = [60, -60]
    return np.stack([low, high, kwh], axis=2)


@pytest.mark.parametrize("admm", [None, AdmmSettings(max_iterations=20_000, tolerance_kwh=1e-8, rho=0.3)])
@pytest.mark.parametrize("seed", range(15))
def test_a_closed_market_gives_up_the_least_value(seed, admm):
    network = System.of(random_scenario(seed, stations=6, slot_minutes=10)).network
    curves = random_curves(np.random.default_rng(seed), 6)
    low, high, kwh = np.moveaxis(curves, 2, 0)
    given_up, flow = cp.Variable(kwh.shape, nonneg=True), cp.Variable(len(network.ends))
    loss = cp.sum(cp.multiply(low, given_up) + cp.multiply((high - low) / (2 * abs(kwh) + 1e-9), given_up**2))
    imports = network.imports(np.eye(len(network.ends))).T @ flow
    rules = [
        given_up <= abs(kwh),
        cp.abs(flow) <= network.limit_kwh,
        cp.sum(kwh.clip(min=0) - given_up, axis=1) == imports,
    ]
    least = cp.Problem(cp.Minimize(loss), rules).solve(solver=cp.CLARABEL)

    outcome, flow_kwh = make_market(network, admm, closed=True).clear(
        lambda _: curves, Reading(0, 0.1, 0.01, None)
    )
    given_up.value = (kwh.clip(min=0) - outcome[:, :-1]).clip(min=0)
    assert loss.value == pytest.approx(least, abs=1e-4)
    np.testing.assert_allclose(outcome[:, :-1].sum(axis=1), network.imports(flow_kwh[None])[0], atol=1e-6)
    assert np.all(abs(flow_kwh) <= network.limit_kwh + 1e-9)
