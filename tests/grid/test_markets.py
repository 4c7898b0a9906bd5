"""The central and the distributed market on a shared grid."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from evshare import (
    Feeder,
    Limit,
    Link,
    Period,
    Station,
    Tariff,
)
from evshare.policies.market.envelopes import Envelopes
from evshare.policies.market.meters import COORDINATOR
from tests.grid.cases import night_shift, parked, plain_stations, play, written_out
from tests.grid.odd_grids import hourly, line

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")


@pytest.mark.parametrize("seed", range(9))
def test_the_central_market_clears_each_slot_as_a_cvxpy_model_does(seed):
    """With no battery, the slots are apart, so the best of each is the optimum of all."""
    scenario = plain_stations(seed, 8, batteries=False)
    played, _ = play(scenario, "lyapunov", w=0)
    assert played.station_costs.sum() == pytest.approx(written_out(scenario, 8), rel=1e-4)


@pytest.mark.parametrize("seed", [0, 3, 6, 9])
def test_with_more_rounds_the_operator_comes_close_to_the_central_market(seed):
    scenario = plain_stations(seed, 8, batteries=False)
    central, asked = (
        play(scenario, "lyapunov", w=0)[0],
        play(scenario, "lyapunov-admm", w=0, max_iterations=30)[0],
    )
    assert asked.station_costs.sum() == pytest.approx(central.station_costs.sum(), rel=2e-3)


@pytest.mark.parametrize("policy", ["greedy-sharing", "lyapunov", "lyapunov-admm", "adaptive-admm"])
def test_a_link_goes_round_a_limit_and_no_further(policy):
    stations = [Station("A", 10), Station("B", 3)]
    scenario = hourly(stations, Limit("L", ["A"], 6, excess_cost=2), links=[Link("A", "B", 20)])
    played, _ = play(scenario, policy)
    assert played.excess_kwh[1:].sum() < 1e-3
    # At one price for both, ADMM has no reason to take back what its first rounds overshot.
    assert played.grid_kw[-1] == pytest.approx([6, 7], abs=1.01 if "admm" in policy else 1e-3)


@pytest.mark.parametrize("links", [[], [Link("A", "B", 5)]])
def test_the_operator_hears_one_number_from_each_station_in_a_round(links):
    played, policy = play(replace(night_shift(), links=links), "lyapunov-admm", record_messages=True)
    heard = pd.DataFrame(policy.market.messages).query(f"receiver == {COORDINATOR}")
    rounds = heard.groupby(["slot", "sender"]).size()
    assert rounds[0].tolist() == [rounds[0, 0]] * 2 and 1 < rounds[0, 0] <= 4 and rounds[23, 0] == 1
    assert heard.offer_kwh[:2].tolist() == pytest.approx([10, 4])  # what each wants at the grid's price
    assert played.grid_kw[0].sum() == pytest.approx(12, abs=1e-3)


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_few_rounds_still_keep_the_room(rounds):
    played, _ = play(night_shift(import_kw=8), "lyapunov-admm", max_iterations=rounds)
    assert played.excess_kwh.sum() < 1e-3 and played.vehicle_kw.sum() == pytest.approx(32, abs=0.01)


def test_envelopes_on_paper():
    """The group has 6 kWh to spare, or 2 for each. A's own limit leaves it 1, and B's limit on exports 4."""
    own = Limit("A", ["A"], 11, excess_cost=1), Limit("B", ["B"], export_kw=9, excess_cost=4)
    grid = hourly([Station(name, 1) for name in "ABC"], Limit("all", None, 14, excess_cost=2), *own).grid
    found = Envelopes.around(np.array([10.0, -5, 3]), grid.rows, grid.rooms_kw(0, 1)[0])
    assert found.high_kwh.tolist() == [11, -3, 5] and found.low_kwh.tolist() == [-np.inf, -9, -np.inf]
    assert found.over_price == pytest.approx([3, 2, 2], rel=1e-5)
    assert found.under_price == pytest.approx([0, 4, 0], rel=1e-5)


def test_a_station_that_supplies_a_neighbour_is_given_the_room_for_it():
    stations = [Station("A", 10), Station("B", 3), Station("C"), Station("D")]
    limits = Limit("closed", ["A"], 0, excess_cost=2), Limit("all", import_kw=16, excess_cost=2)
    played, _ = play(hourly(stations, *limits, links=[Link("A", "B", 10)]), "lyapunov-admm")
    assert played.grid_kw[-1, :2] == pytest.approx([0, 13], abs=0.05)


def test_the_operator_learns_in_one_round_who_can_give_way_on_each_branch():
    """Both are past their room, A by more. A can wait, and B cannot, so B's cheap excess is paid."""
    stations = [
        Station("A", vehicles=parked((0, 24, 60), kw=60), bus=1, import_limit_kw=60),
        Station("B", vehicles=parked((0, 1, 20), kw=20), bus=2, import_limit_kw=60),
    ]
    feeder = Feeder([line(0, 1, 0.4), line(0, 2, 0.4)], 0.4, excess_cost=0.5)
    scenario = hourly(stations, feeder=feeder, tariff=Tariff(0.3, 0.0, periods=[Period(0.1, hours=[0, 2])]))
    played, _ = play(scenario, "lyapunov-admm", max_iterations=2)
    assert played.grid_kw[0, 1] == pytest.approx(20, abs=0.01) and played.grid_kw[0, 0] < 21
