"""The program of one station among others whose play is held: it has their offers, and a cost of its meter."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.envs import System
from evshare.planning.case import Case, Plan
from evshare.planning.interior_point import solve_exactly
from evshare.planning.program import Frame, best_plan
from evshare.planning.sparse_model import Model, Place, Solution


class Offers(NamedTuple):
    """[slot, link]: the most that the station may buy, or if negative sell; and at what price."""

    kwh: Floats
    prices: Floats


class MeterCosts(NamedTuple):
    """A convex cost of the meter in each slot, which is straight between some points."""

    kwh: Floats  # [slot, point], rising
    first_cost: Floats  # [slot]: at the first point
    slopes: Floats  # [slot, point − 1]


class ResponsePlan(NamedTuple):
    plan: Plan
    traded_kwh: Floats  # [slot, link]
    curtailed_kwh: Floats  # [slot]


def response_plan(system: System, case: Case, offers: Offers, meter: MeterCosts | None) -> ResponsePlan:
    """For the first station of `system`. Any other is left out. `meter` stands for the grid's prices."""
    terms, is_first, is_offered = case.terms, np.arange(system.stations) == 0, offers.kwh != 0
    terms = terms._replace(
        **{key: np.where(is_first, getattr(terms, key), 0) for key in ("import_kwh", "export_kwh")}
    )
    if meter:
        terms = terms._replace(buy=0 * terms.buy, sell=0 * terms.sell)
    case = case._replace(terms=terms, passed_kwh=abs(offers.kwh).sum(axis=1, keepdims=True))
    traded: Ints = np.empty(0, int)
    traded_kwh, curtailed_kwh = np.zeros(offers.kwh.shape), np.zeros(len(offers.kwh))

    def links(frame: Frame) -> None:
        nonlocal traded
        (slot, link), kwh = np.nonzero(is_offered), offers.kwh[is_offered]
        bounds = np.minimum(kwh, 0), np.maximum(kwh, 0)
        traded = frame.model.variables(Place(link, slot), *bounds, offers.prices[is_offered])
        frame.model.add(frame.balance[slot, 0], traded)

    def solver(model: Model) -> Solution:
        if meter:
            _add_meter(model, meter)
        solution = solve_exactly(model, quick=True)
        traded_kwh[is_offered] = solution.values[0, traded]
        for output in model.outputs.get("curtailed_kw", ()):
            curtailed_kwh[:] = solution.values[0, output.variables[:, 0]]
        return solution._replace(objective=solution.objective + (meter.first_cost.sum() if meter else 0))

    return ResponsePlan(best_plan(system, case, solver, links), traded_kwh, curtailed_kwh)


def _add_meter(model: Model, meter: MeterCosts) -> None:
    """bought − sold = the first point + Σ segments, each of which costs its slope."""
    slots, widths_kwh = np.arange(len(meter.kwh)), np.diff(meter.kwh)
    rows, (slot, segment) = model.rows(Place(0 * slots, slots), meter.kwh[:, 0]), np.nonzero(widths_kwh)
    for output in model.outputs["grid_kw"]:
        model.add(rows, output.variables[:, 0], output.factor)
    segments = model.variables(
        Place(segment, slot), 0, widths_kwh[slot, segment], meter.slopes[slot, segment]
    )
    model.add(rows[slot], segments, -1)
