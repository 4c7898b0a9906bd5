import numpy as np
import pytest

from evshare import compare
from evshare.envs import System
from tests.helpers import assert_no_resale_or_circles, random_scenario, short_days


@pytest.mark.parametrize("name", ["lyapunov-admm", "adaptive-admm"])
@pytest.mark.parametrize("faults", ["message_loss=0.2", "outage=0.2", "message_loss=0.6:outage=0.5"])
def test_faults_break_no_constraint(name, faults):
    for scenario in (short_days(episode_days=7), random_scenario(1, slots=100, stations=7)):
        result = compare(scenario, {"it": f"{name}:{faults}"}, 0)
        scores = result.scores("it")
        assert not any(scores[key] for key in scores if key.endswith(("violations", "projected_slots")))
        assert scores["keeps_shed_limit"] or scenario.name != "paper"
        assert_no_resale_or_circles(System.of(scenario), result.trajectory("it"))


def test_losses_are_seeded_and_cost_money():
    policies = [f"lyapunov-admm:message_loss={chance}" for chance in (0, 0.5, 1)]
    first, again = (compare(short_days(), policies, [1, 2], seeds=[0, 1]) for _ in range(2))
    costs = first.summary["adjusted_cost"]
    assert costs.equals(again.summary["adjusted_cost"]) and costs.is_monotonic_increasing
    assert first.by_episode.loc[policies[1], "total_cost"].nunique() == 4
    assert costs.iloc[2] == pytest.approx(
        compare(short_days(), "lyapunov", [1, 2], sharing="off").total("lyapunov", "adjusted_cost")
    )


def test_a_station_that_is_out_leaves_everything_to_the_grid():
    result = compare(short_days(), ["lyapunov-admm:outage=1", "idle"])
    np.testing.assert_array_equal(*(result.trajectory(name).grid_kw for name in result.policies))
