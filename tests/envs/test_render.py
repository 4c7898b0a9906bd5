import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from evshare import Scenario, Station, Tariff
from evshare.envs import EVShareEnv
from evshare.envs.render import Frame, canvas_of
from tests.helpers import random_lifelike_scenario, random_scenario


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("make", [random_scenario, random_lifelike_scenario])
def test_the_axes_hold_still_and_the_bars_balance(make, seed):
    env = EVShareEnv(make(seed, slots=12, stations=3))
    env.reset(seed=seed)
    env.action_space.seed(seed)
    limits, highest = set(), 0
    for slot in range(13):
        if slot % 4 == 0:
            figure = canvas_of(Frame(env.simulator, 0, env.record)).figure
            limits.add(tuple((*axes.axis(), *axes.get_position().bounds) for axes in figure.axes))
            heights = np.reshape([bar.get_height() for bar in figure.axes[0].patches], (2, -1, 3))
            assert_allclose(heights[0].sum(axis=0), heights[1].sum(axis=0), atol=1e-6)
            highest = max(highest, heights.max())
        if slot < 12:
            env.step(env.action_space.sample())
    assert len(limits) == 1 and highest > 1


def test_the_limits_are_shown_in_kw():
    station = Station("A", 2, import_limit_kw=30, export_limit_kw=10)
    env = EVShareEnv(Scenario([station], Tariff(0.2), slot_minutes=15, slots=4), render_mode="ansi")
    env.reset(seed=0)
    assert re.search(r"import limit kW +export limit kW.*\nA +30.0 +10.0 ", env.render())
