"""The sizes of batteries and PV as variables of the program, shared by several episodes.

The system and its cases are those of the largest sizes allowed. Each size x then has the share x / largest of what its
device can do, in a row for each step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.envs import System
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH, INITIAL_KWH, MAX_KWH, MIN_KWH
from evshare.envs.devices.connection import CURTAILS
from evshare.planning.case import Case
from evshare.planning.grid_limits import Rooms
from evshare.planning.grid_screening import missed_rows
from evshare.planning.interior_point import solve_exactly
from evshare.planning.program import Blocks, Frame, add_episode
from evshare.planning.sparse_model import Model, Place

BATTERY, PV = range(2)
LEAST_PRICE = 0.01  # of the mean spread of the prices: of equally good sizes, this takes the smallest


class Sized(NamedTuple):
    sizes: Floats  # [(battery kWh, PV kW), station]
    running_cost: float  # adjusted, of all the episodes
    meter_kwh: Floats  # [step, station], with the episodes end to end


@dataclass(frozen=True)
class SizingProgram:
    """Minimises Σ adjusted cost + Σ price × size."""

    system: System
    largest: (
        Floats  # [(battery kWh, PV kW), station]. Where it is 0, the equipment stays as the system has it.
    )
    prices: Floats  # of a kWh and of a kW, for the time that the cases cover
    usual_kw: float  # what all stations together could take or give, without the sized equipment

    def best(self, cases: Sequence[Case], rows: Ints) -> Sized:
        """`cases` hold the room of every row of a shared grid, and `rows` are those that are likely to bind."""
        if not (rooms_kwh := [case.rooms.kwh for case in cases if case.rooms]):
            return self._solve(cases)
        while True:
            pairs = zip(cases, rooms_kwh, strict=True)
            found = self._solve([case._replace(rooms=Rooms(rows, kwh[:, rows])) for case, kwh in pairs])
            missed = missed_rows(self.system.grid, rows, found.meter_kwh, np.vstack(rooms_kwh))
            if not len(missed := np.setdiff1d(missed, rows)):
                return found
            rows = np.union1d(rows, missed)

    def _solve(self, cases: Sequence[Case]) -> Sized:
        largest, params = self.largest, self.system.params.copy()
        # A sized battery counts from its floor, and holds nothing at first but what its size brings.
        floor_kwh, opening_kwh = (params[:, key] * (largest[BATTERY] > 0) for key in (MIN_KWH, INITIAL_KWH))
        params[:, [MIN_KWH, MAX_KWH]] -= floor_kwh[:, None]
        system = replace(self.system, params=params)

        spread = float(np.mean([np.mean(case.window.buy - case.window.sell) for case in cases]))
        model = Model(self.usual_kw * system.slot_hours / system.stations / 10, spread)
        prices = np.maximum(self.prices, LEAST_PRICE * spread)[:, None]
        size = model.variables(Place(np.arange(largest.size).reshape(largest.shape)), 0, largest, prices)
        meters, opening_worth = [], 0.0
        for given in cases:
            case = given._replace(start_kwh=given.start_kwh - opening_kwh, pv_is_sized=largest[PV] > 0)
            frame, blocks = add_episode(model, system, case)
            own = _copy(model, size, largest)
            _battery(frame, blocks, own[BATTERY], largest[BATTERY], opening_kwh - floor_kwh)
            _pv(frame, own[PV], largest[PV])
            meters.append([blocks.bought, blocks.sold])
            opening_worth += case.opening_worth
        objective, (values,), _ = solve_exactly(model)
        bought_kwh, sold_kwh = values[np.concatenate(meters, axis=1)]
        running_cost = objective + opening_worth - float((prices * values[size]).sum())
        return Sized(values[size], running_cost, bought_kwh - sold_kwh)


def _copy(model: Model, size: Ints, largest: Floats) -> Ints:
    """For one episode. The solver is slow to order a variable that is in the rows of them all."""
    copy, same = model.variables(Place(size), 0, largest), model.rows(Place(size), 0)
    model.add(same, copy)
    model.add(same, size, -1)
    return copy


def _battery(frame: Frame, blocks: Blocks, size: Ints, largest: Floats, opening_kwh: Floats) -> None:
    """c, g and E each stay below the share of their largest, and E starts at the share of its opening charge."""
    model, own = frame.model, np.flatnonzero(largest)
    at, size, params = frame.at.only(np.s_[:, own]), size[own], frame.params[:, own]
    charge, discharge = (way.variables for way in model.outputs["battery_kw"])
    _below(model, at, blocks.stored[:, own], size, params[MAX_KWH] / largest[own])
    charging = _below(model, at, charge[:, own], size, at.slots * params[CHARGE_KWH] / largest[own])
    if _waste_may_pay(frame):
        _below(model, at, discharge[:, own], size, at.slots * params[DISCHARGE_KWH] / largest[own])
    else:  # no optimum needs c and g at once, so they can share a row, which saves a sixth of the solver's steps
        model.add(charging, discharge[:, own], params[CHARGE_KWH] / params[DISCHARGE_KWH])
        model.lift(discharge[:, own])
    opening_share = opening_kwh[own] / largest[own]
    model.add(blocks.kept[0, own], size, -opening_share)
    model.add_cost(size, frame.end_value[own] * opening_share)


def _waste_may_pay(frame: Frame) -> bool:
    """Whether spare energy may cost something to be rid of. A station with an export limit can always curtail."""
    return bool((frame.terms.sell < 0).any() or frame.case.rooms or frame.system.devices)


def _pv(frame: Frame, size: Ints, largest: Floats) -> None:
    """The balance gains the share of the largest PV, and no more than that is curtailed."""
    model, pv_kwh = frame.model, frame.case.window.pv_kwh
    step, i = np.nonzero(pv_kwh * largest)
    kwh_per_kw, can = pv_kwh[step, i] / largest[i], frame.params[CURTAILS, i] > 0
    model.add(frame.balance[step, i], size[i], kwh_per_kw)
    for curtailed in model.outputs.get("curtailed_kw", ()):
        where = step[can], i[can]
        _below(model, frame.at.only(where), curtailed.variables[where], size[i[can]], kwh_per_kw[can])


def _below(model: Model, at: Place, variables: Ints, size: Ints, most_kwh: Floats) -> Ints:
    """variable ≤ most_kwh × size, in place of its bound, which would only slow the solver."""
    below = model.rows(at, 0, equal=False)
    model.add(below, variables)
    model.add(below, size, -most_kwh)
    model.lift(variables)
    return below
