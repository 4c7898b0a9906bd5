"""Which rows of a shared grid a program holds. A feeder has two for each bus, and few of them ever bind.

Leaving rows out only relaxes the program, so its optimum stays a lower bound.
"""

from collections.abc import Callable
from itertools import count

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data import Scenario
from evshare.data.model.grid_rows import EXPORT, IMPORT, GridRows
from evshare.envs import System
from evshare.planning.case import Case, Plan
from evshare.planning.grid_limits import Rooms

ROOM_SAMPLES, RANDOM_GROUPS = 5, 60
# On a station's import limit: what it is taken to export at most, without a lower limit on that.
EXPORT_FACTOR = 2
EXACT = 1e-7  # of the largest meter: a row that is passed by less is kept


def likely_rows(scenario: Scenario, room_kw: Floats) -> Ints:
    """The rows of the scenario's own limits, and those of its feeder that bind first at some [sample, row] rooms.

    Stations are tried alone, all together, and in random groups, each in proportion to its connection.
    """
    grid, own = scenario.grid.rows, scenario.grid.own_rows
    found = [np.arange(own)]
    if own < grid.rows:
        import_kw, export_kw = scenario.connection_kwh / scenario.slot_hours
        chances = np.append(1, np.geomspace(0.05, 0.9, RANDOM_GROUPS))
        groups = np.random.default_rng(0).random((len(import_kw), len(chances))) < chances
        order = np.argsort(room_kw[:, own:][:, grid.side[own:] == IMPORT].sum(axis=1))
        samples_kw = room_kw[order[np.linspace(0, len(order) - 1, ROOM_SAMPLES).astype(int)]]
        for side, kw in ((IMPORT, import_kw), (EXPORT, np.minimum(export_kw, EXPORT_FACTOR * import_kw))):
            rows = own + np.flatnonzero(grid.side[own:] == side)
            alone_kw = abs(grid.weights[rows]) * kw
            loads_kw = np.hstack([alone_kw, alone_kw @ groups])
            for sample_kw in samples_kw[:, rows, None]:
                uses = loads_kw / (sample_kw + 1e-9)
                found.append(rows[uses.argmax(axis=0)[uses.max(axis=0) > 1]])
    return np.unique(np.concatenate(found))


def screened(scenario: Scenario, rooms: Rooms) -> Rooms:
    """From every row's room in each slot, those of the likely rows."""
    rows = likely_rows(scenario, rooms.kwh / scenario.slot_hours)
    return Rooms(rows, rooms.kwh[:, rows])


def with_missed_rows(
    system: System,
    case: Case,
    room_kwh: Floats,
    solve: Callable[[Case], Plan],
    tolerance: float = EXACT,
    most_solves: float = np.inf,
) -> tuple[Case, Plan]:
    """Solves from the case's rows, and again with those that the plan broke, until it breaks none.

    `room_kwh` is [step, row], for all rows.
    """
    assert case.rooms
    rows = case.rooms.rows
    for solves in count(1):
        plan = solve(case := case._replace(rooms=Rooms(rows, room_kwh[:, rows])))
        assert plan.meter_kwh is not None
        missed = missed_rows(system.grid, rows, plan.meter_kwh, room_kwh, tolerance)
        if not len(missed) or solves >= most_solves:
            break
        rows = np.union1d(rows, missed)
    return case, plan


def missed_rows(
    grid: GridRows, held: Ints, meter_kwh: Floats, room_kwh: Floats, tolerance: float = EXACT
) -> Ints:
    """Of each limit, the rows that the meters pass by more than a program with the `held` rows pays for."""
    over_kwh = meter_kwh @ grid.weights.T - room_kwh
    is_missed = grid.unpaid(over_kwh, held) > tolerance * abs(meter_kwh).max()
    is_missed &= over_kwh == grid.by_limit(over_kwh)[:, grid.limit]
    return np.flatnonzero(is_missed.any(axis=0))
