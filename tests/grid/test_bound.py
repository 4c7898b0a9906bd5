"""The lower bound on a shared grid, and what it says a limit is worth."""

import numpy as np
import pandas as pd
import pytest

from evshare import (
    Battery,
    EvshareError,
    Feeder,
    Limit,
    Station,
    compare,
    load_scenario,
    make_policy,
)
from evshare.baselines import offline_problem
from evshare.data.model import limits
from evshare.envs import EVShareEnv
from evshare.errors import EvshareWarning
from evshare.planning import grid_screening, limit_values
from tests.grid.cases import night_shift, plain_stations, play, written_out
from tests.grid.odd_grids import hourly, line, odd_lifelike_grid
from tests.helpers import MEASURED, needs_measured_data

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")


def optimum(scenario):
    env = EVShareEnv(scenario, split="all")
    env.reset(options={"episode": 0})
    policy = make_policy("offline", env)
    policy.reset()
    return policy


@pytest.mark.parametrize(
    ("limit", "bound", "per_kw"),
    [
        # 24 kWh fit in the cheap hours, and 14 are dear. A kW more moves 2 kWh.
        ({}, 2.4 + 4.2, 2 * 0.2),
        # 32 kWh fit, and 6 are unmet. A kW more serves 4 of them.
        ({"import_kw": 8}, 1.6 + 4.8 + 6, 2 * 0.9 + 2 * 0.7),
        # At 0.05 the excess is worth paying, up to the chargers' 14 kW.
        ({"excess_cost": 0.05}, 2.8 + 4 * 0.05 + 3.0, 2 * 0.05),
        # The chargers can take only half of the kW, which the row's price does not tell.
        ({"import_kw": 13.5}, 2.7 + 3.3, 1 * 0.2),
        # Others take all the room and half of a further kW. Nothing is served, and then 2 kWh are.
        ({"background": 12.5}, 38.0, 1 * 0.9 + 1 * 0.7),
        # It applies to the first hour only.
        ({"import_kw": 5, "hours": [0, 1]}, 1.9 + 5.7, 0.2),
        ({"import_kw": 20}, 2.8 + 3.0, 0.0),
    ],
)
def test_the_bound_and_the_worth_of_a_kw_on_paper(limit, bound, per_kw):
    policy = optimum(night_shift(**limit))
    values = policy.limit_values()
    assert policy.lower_bound == pytest.approx(bound)
    assert values.per_kw[0, 0] == pytest.approx(per_kw, abs=1e-5) and np.isnan(values.per_kw[0, 1])
    assert values.is_exact.all()


def test_a_worth_that_is_not_solved_for_is_an_upper_bound(monkeypatch):
    monkeypatch.setattr(limit_values, "MOST_SOLVES", 0)
    values = optimum(night_shift(import_kw=13.5)).limit_values()
    assert values.per_kw[0, 0] == pytest.approx(0.4, abs=1e-5) and not values.is_exact[0, 0]
    values = optimum(night_shift(background=12.5)).limit_values()
    assert values.per_kw[0, 0] >= 1.6 - 1e-5


def test_local_prices_and_the_worth_of_exporting_on_paper():
    """A is past its limit, at 2 a kWh. B's spare PV is curtailed, and a kW would sell 24 kWh at 0.02."""
    stations = [Station("A", 10), Station("B", 1, 9, curtail=True), Station("C", 3)]
    own = Limit("in", ["A"], 4, excess_cost=2), Limit("out", ["B"], export_kw=5)
    values = optimum(hourly(stations, *own)).limit_values()
    assert values.local_prices == pytest.approx(np.tile([2.1, 0, 0.1], (24, 1)), abs=1e-5)
    assert values.per_kw[[0, 1], [0, 1]] == pytest.approx([48, 0.48])
    with pytest.raises(EvshareError, match="no shared limit"):
        optimum(hourly(stations)).limit_values()


def test_losing_load_is_no_way_round_an_excess():
    scenario = hourly(
        [Station("A", 10, import_limit_kw=20, lost_load_cost=1)], Limit("L", None, 4, excess_cost=5)
    )
    result = compare(scenario, ["offline", "greedy", "adaptive"], 0)
    assert result.lower_bound == pytest.approx(24 * (1 + 30))
    for policy in result.policies:
        assert result.total(policy, "adjusted_cost") == pytest.approx(result.lower_bound)


def test_a_bound_that_wastes_energy_says_so():
    full = Battery(max_kwh=10, initial_kwh=10, charge_kw=10, discharge_kw=10, wear_cost=0)
    scenario = hourly([Station("A", 0, 6, full)], Limit("L", export_kw=5, excess_cost=9))
    with pytest.warns(EvshareWarning, match="charge and discharge at once"):
        optimum(scenario)


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_is_that_of_a_cvxpy_model_whichever_rows_it_starts_from(seed, monkeypatch):
    scenario = plain_stations(seed, 12)
    expected = pytest.approx(written_out(scenario, 12), rel=1e-5)
    assert optimum(scenario).lower_bound == expected
    assert offline_problem(scenario, 0).solve() == pytest.approx(expected.expected, rel=1e-4)
    monkeypatch.setattr("evshare.planning.grid_screening.likely_rows", lambda *_: np.zeros(1, int))
    assert optimum(scenario).lower_bound == expected


def test_the_cvxpy_form_has_each_limits_excess():
    problem = offline_problem(night_shift(excess_cost=0.05), 0)
    problem.solve()
    assert problem.limit_excess_kwh.value[:3, 0] == pytest.approx([2, 2, 0], abs=1e-4)
    assert problem.solve([problem.limit_excess_kwh <= 0]) == pytest.approx(6.6, rel=1e-5)


def test_a_program_past_the_limit_on_weights_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "PROGRAM_WEIGHTS", 10)
    with pytest.raises(EvshareError, match="48 weights of the shared grid"):
        optimum(night_shift())


def test_the_likely_rows_of_a_feeder_are_the_ends_of_its_branches():
    lines = [line(0, 1, 0.01), *(line(*ends, 0.05, load_kw=5) for ends in ((1, 2), (2, 3), (1, 4), (4, 5)))]
    stations = [
        Station(name, 1, bus=bus, import_limit_kw=200, export_limit_kw=0) for name, bus in ("A2", "B4")
    ]
    scenario = hourly(stations, Limit("L", import_kw=1e6), feeder=Feeder(lines, 0.4))
    rows = grid_screening.likely_rows(scenario, scenario.grid.rooms_kw(0, 24))
    assert rows[0] == 0 and scenario.grid.rows.bus[rows[1:]].tolist() == [3, 5]


@pytest.mark.parametrize("seed", range(10))
def test_the_simulator_reaches_the_bound_or_a_note_says_that_it_does_not(seed):
    result = compare(odd_lifelike_grid(seed, 18, lowest_price=0.02), "offline", 0)
    is_reached = result.total("offline", "adjusted_cost") == pytest.approx(
        result.lower_bound, rel=1e-3, abs=0.02
    )
    assert is_reached or any("the optimum lies between" in text for text in result.notes)


@needs_measured_data
@pytest.mark.slow
@pytest.mark.parametrize("name", ["acn-group", "acn-flexible", "acn-feeder"])
def test_the_bound_of_a_measured_week_matches_its_reference(name):
    folder = MEASURED / "acn-2019"
    reference = pd.read_csv(folder / f"{name}-reference.csv", index_col="episode")
    played, policy = play(load_scenario(folder / f"{name}.toml"), "offline", 47)
    assert policy.lower_bound == pytest.approx(reference.lower_bound[47], rel=1e-4)
    assert played.excess_kwh.sum() < 0.01
