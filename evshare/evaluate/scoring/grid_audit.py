"""The audit of the shared grid. It reads the limits and the feeder as the user gave them, and not as `GridRows`."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data import Feeder, Scenario
from evshare.data.model import remarks
from evshare.data.model.checked import in_slots
from evshare.data.model.feeder_rows import station_buses
from evshare.data.model.local_time import ROUNDING_S
from evshare.data.model.power_flow import Flows, ac_flows
from evshare.evaluate.playing.episode import Trajectory
from evshare.evaluate.scoring.audit_basis import SLACK, AuditBasis

# The step interpolates between AC flows, to about 1e-9 per unit. It is less exact where the other loads alone take a
# voltage towards collapse.
FLOW_SLACK, COLLAPSING_SLACK, COLLAPSING_PU = 1e-7, 1e-4, 0.8
KEPT_FLOWS, KEPT_VALUES = 16, 1_100_000  # a year's test weeks; and slots × buses of each


class _Bound(NamedTuple):
    """One limit:  excess = the largest, over its rows, of 0 and  weights · meters − room."""

    price: float
    weights: Floats  # [row, station]
    room_kw: Floats  # [slot, row]
    slack_kw: Floats | float = 0.0  # by row: how far the step's room may be from this one


def own_flows(feeder: Feeder, first: int, stop: int) -> Flows:
    """In each slot, under the other loads alone, with rated lines only. It is the same for every policy."""
    is_small = (stop - first) * len(feeder.lines) <= KEPT_VALUES
    return (_own_flows if is_small else _own_flows.__wrapped__)(feeder, first, stop)


@lru_cache(KEPT_FLOWS)
def _own_flows(feeder: Feeder, first: int, stop: int) -> Flows:
    shares, case = np.unique(in_slots(feeder.load_share, first, stop), return_inverse=True)
    nobody = np.empty(0, int), np.empty((len(shares), 0))
    voltage_pu, line_kw, losses_kw = ac_flows(
        feeder, shares, *nobody, lambda k: f"at load_share {shares[k]:g}"
    )
    return Flows(voltage_pu[case], line_kw[:, np.isfinite(feeder.lines.rating_kw)][case], losses_kw[case])


def _both_ways(weights: Floats, in_kw: Floats, out_kw: Floats) -> tuple[Floats, Floats]:
    """Stations never pay for what the others alone exceed."""
    return np.vstack([weights, -weights]), np.maximum(np.column_stack([in_kw, out_kw]), 0)


def _price(scenario: Scenario, given: float | None) -> float:
    if given is not None:
        return given
    return remarks.EXCESS_FACTOR * remarks.usual_price(scenario.common_buy)[0]


def _limits(basis: AuditBasis) -> Iterator[_Bound]:
    scenario, span = basis.scenario, (basis.first, basis.stop)
    for limit in scenario.limits:
        applies = limit.matches(scenario._local_seconds(*span) + ROUNDING_S)
        in_kw, out_kw = (
            np.where(applies, np.inf if kw is None else in_slots(kw, *span), np.inf)
            for kw in (limit.import_kw, limit.export_kw)
        )
        others_kw, covered = (
            in_slots(limit.background, *span),
            np.isin(scenario.names, limit.stations or scenario.names),
        )
        rows = _both_ways(1.0 * covered, in_kw - others_kw, out_kw + others_kw)
        yield _Bound(_price(scenario, limit.excess_cost), *rows)


def _feeder(basis: AuditBasis, feeder: Feeder) -> Iterator[_Bound]:
    """Its voltages, with S and m as in the manual's model; and then its rated lines."""
    lines, buses = feeder.lines, station_buses(feeder, basis.scenario.stations)
    price, own = _price(basis.scenario, feeder.excess_cost), own_flows(feeder, basis.first, basis.stop)
    slack = FLOW_SLACK if own.voltage_pu.min() > COLLAPSING_PU else COLLAPSING_SLACK
    S = _falls_per_kw(feeder, buses, basis.station("import_limit_kw"))
    if (moved := S.any(axis=1)).any():
        m, v = S[moved].max(axis=1), own.voltage_pu[:, moved]
        rows = _both_ways(S[moved] / m[:, None], (v - feeder.min_pu) / m, (feeder.max_pu - v) / m)
        yield _Bound(price, *rows, np.tile(slack / m, 2))
    rated = np.isfinite(lines.rating_kw)
    for beyond, kw, flow_kw in zip(
        lines.feeding(buses)[rated], lines.rating_kw[rated], own.line_kw.T, strict=True
    ):
        if beyond.any():
            rows = _both_ways(1.0 * beyond, kw - flow_kw, kw + flow_kw)
            yield _Bound(price, *rows, 10 * slack * (kw + np.abs(flow_kw).max()))


def _falls_per_kw(feeder: Feeder, buses: Ints, limits_kw: Floats) -> Floats:
    """[bus, station]. The root keeps its voltage, so no station moves a bus that lies on another line from it."""
    kw, trunks = np.where(limits_kw > 0, limits_kw, 1), feeder.lines.trunks
    cases = np.vstack([np.diag(kw), 0 * kw])
    v = ac_flows(feeder, np.ones(len(cases)), buses, cases, lambda _: "at a station's limit").voltage_pu
    is_joined = (trunks[:, None] == trunks[buses]) & (trunks[:, None] >= 0)
    return np.where(is_joined, np.maximum(v[-1] - v[:-1], 0).T / kw, 0)


def _parts(weights: Floats, meters_kw: Floats) -> Floats:
    """Each station's part of a row's excess: in proportion to its term, as far as that pushes."""
    pushing_kw = np.maximum(weights * meters_kw, 0)
    return pushing_kw / np.maximum(pushing_kw.sum(axis=-1, keepdims=True), 1e-300)


def excess_costs(basis: AuditBasis, played: Trajectory) -> tuple[Floats, Flags] | None:
    """[slot, station]: what the excess costs, and whether it was recorded rightly. None where nothing is shared."""
    feeder, hours, meters_kw = basis.scenario.feeder, basis.scenario.slot_hours, played.grid_kw
    bounds = [*_limits(basis), *(_feeder(basis, feeder) if feeder else ())]
    if not bounds:
        return None
    cost, good = np.zeros_like(meters_kw), np.ones(len(meters_kw), bool)
    if np.shape(played.limit_excess_kwh) != (len(meters_kw), len(bounds)):
        return cost, np.zeros(cost.shape, bool)
    rounding_kw = SLACK * (1 / hours + np.abs(meters_kw).sum(axis=1, keepdims=True))
    unexplained_kw = played.or_zeros("excess_kwh") / hours
    # The voltages come last. Several buses can be the worst, and what is left to explain tells which was taken.
    for k in sorted(range(len(bounds)), key=lambda k: len(bounds[k].weights)):
        bound, booked_kw = bounds[k], played.limit_excess_kwh[:, k] / hours
        over_kw = meters_kw @ bound.weights.T - bound.room_kw
        reaches = over_kw + bound.slack_kw >= booked_kw[:, None] - rounding_kw
        least_kw = np.maximum((over_kw - bound.slack_kw).max(axis=1), 0) - rounding_kw[:, 0]
        good &= (booked_kw >= least_kw) & (reaches.any(axis=1) | (booked_kw <= 0))
        slots = np.flatnonzero(booked_kw > 0)
        kw = booked_kw[slots, None] * _parts(bound.weights[over_kw[slots].argmax(axis=1)], meters_kw[slots])
        for tied in np.flatnonzero(reaches[slots].sum(axis=1) > 1):
            slot = slots[tied]
            choices_kw = booked_kw[slot] * _parts(bound.weights[reaches[slot]], meters_kw[slot])
            kw[tied] = choices_kw[np.abs(choices_kw - unexplained_kw[slot]).sum(axis=1).argmin()]
        unexplained_kw[slots] -= kw
        cost[slots] += bound.price * kw * hours
    return cost, good[:, None] & (np.abs(unexplained_kw) <= rounding_kw)
