"""What the vehicles of past days needed: by when, with how high a peak, and with what margin for their errors."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import compiled
from evshare.data import Scenario
from evshare.envs import System
from evshare.envs.devices.battery import DISCHARGE_KWH, ETA_DISCHARGE, MAX_KWH, MIN_KWH
from evshare.envs.devices.drivers import MISJUDGES
from evshare.policies.vehicle_segments import due_by_kwh

MARGIN_HOURS = (0, 0.5, 1, 2, 3, 4, 6, 8, 12, 24)
# Of the energy asked for: what the margin lets an agent lose that always charges as late as it may.
LATE_LOSS = 0.01
LEAST_STAYS = 30  # with fewer to learn from, no statement is trusted


class CompiledStays(NamedTuple):
    """`Stays` for compiled code, which cannot read optional fields: each vehicle has a statement and a rate."""

    station: Ints
    first: Ints
    stop: Ints
    kwh: Floats
    stated_stop: Ints
    stated_kwh: Floats
    rate_kwh: Floats


def readable_stays(scenario: Scenario, system: System, first: int, readable: Flags) -> CompiledStays:
    """The vehicles that came in slots that may be read, in order of arrival. Slots are counted from `first`."""
    stays = scenario.stays
    rows = np.arange(*np.searchsorted(stays.first, [first, first + len(readable)]))
    stays = stays.only(rows[readable[stays.first[rows] - first]]).since(first)
    stated = (stays.stop, stays.kwh) if stays.stated_stop is None else (stays.stated_stop, stays.stated_kwh)
    rate_kwh = system.ratings_kwh[stays.charger] if stays.max_kw is None else stays.max_kw * system.slot_hours
    return CompiledStays(stays.station, stays.first, stays.stop, stays.kwh, *stated, rate_kwh)


@compiled
def known_stay(stays: CompiledStays, k: int, slot: int) -> tuple[int, float]:
    """The departure and the request: the truth once the vehicle has left, and else what was stated."""
    stop, kwh = stays.stop[k], stays.kwh[k]
    if stop > slot:
        stop, kwh = stays.stated_stop[k], stays.stated_kwh[k]
    return stop, min(kwh, stays.rate_kwh[k] * (stop - stays.first[k]))


@compiled
def due_of_arrivals(stays: CompiledStays, starts: Ints, horizons: Floats, stations: int) -> Floats:
    """[start, station, horizon], of the vehicles that come after the start. It reads up to the last horizon."""
    due = np.zeros((len(starts), stations, len(horizons)))
    for row, start in enumerate(starts):
        end = start + int(horizons[-1])
        for k in range(np.searchsorted(stays.first, start + 1), np.searchsorted(stays.first, end)):
            stop, kwh = known_stay(stays, k, end)
            for h in range(len(horizons)):
                due[row, stays.station[k], h] += due_by_kwh(kwh, stop - start, stays.rate_kwh[k], horizons[h])
    return due


@compiled
def least_peaks(
    stays: CompiledStays, params: Floats, net_kwh: Floats, counts: Flags, ends: Ints, day: int, groups: Ints
) -> Floats:
    """[day, group]: the least import c per slot that would have served each day, given the day before it to prepare.

    Let U(t) and L(t) be the energy drawn by slot t if all vehicles charge as early, or as late, as they can. With a
    battery of energy B and power P, for all slots s < t between which the group's row of `counts` is true:

        c ≥ (L(t) − U(s) − B) / (t − s)    and    c ≥ (L(t) − U(s)) / (t − s) − P
    """
    size = groups.max() + 1
    peaks, B, P = np.zeros((len(ends), size)), np.zeros(size), np.zeros(size)
    for i, group in enumerate(groups):
        B[group] += (params[i, MAX_KWH] - params[i, MIN_KWH]) * params[i, ETA_DISCHARGE]
        P[group] += params[i, DISCHARGE_KWH]
    for d, end in enumerate(ends):
        start = end - 2 * day
        U, L = np.zeros((size, 2 * day + 1)), np.zeros((size, 2 * day + 1))
        for i, group in enumerate(groups):
            total = 0.0
            for t in range(2 * day):
                total += net_kwh[start + t, i]
                U[group, t + 1] += total
                L[group, t + 1] += total
        for k in range(np.searchsorted(stays.first, end)):
            if stays.stop[k] > start:
                stop, kwh = known_stay(stays, k, end)
                rate, group = stays.rate_kwh[k], groups[stays.station[k]]
                for t in range(max(stays.first[k] - start, 0), 2 * day + 1):
                    U[group, t] += min(kwh, rate * (start + t - stays.first[k]))
                    L[group, t] += due_by_kwh(kwh, stop - start, rate, t)
        for g in range(size):
            counted = counts[g, start:end]
            peaks[d, g] = max(
                _steepest(U[g], L[g], B[g], counted), _steepest(U[g], L[g], 0.0, counted) - P[g]
            )
    return peaks


@compiled
def _steepest(U: Floats, L: Floats, B: float, counts: Flags) -> float:
    """The largest (L(t) − U(s) − B) / (t − s) with t in the second day, or 0; by Dinkelbach's method."""
    c = 0.0
    while True:
        s, worst, better = 0, 0.0, c
        for t in range(1, len(L)):
            if not counts[t - 1]:
                s = t
                continue
            excess = L[t] - U[s] - B - c * (t - s)
            if 2 * t > len(L) and excess > worst:
                worst, better = excess, c + excess / (t - s)
            if U[t] - c * t < U[s] - c * s:
                s = t
        if better <= c * (1 + 1e-9):
            return c
        c = better


def margins(stays: CompiledStays, params: Floats, now: Ints, day: int) -> Floats:
    """[slot of `now`, station]: how many slots before its stated departure a vehicle is to be full.

    It is the least of MARGIN_HOURS with which those that have left would have lost at most LATE_LOSS.
    """
    found, slots = np.zeros((len(now), len(params))), np.multiply(MARGIN_HOURS, day / 24)
    for i in np.flatnonzero(params[:, MISJUDGES]):
        own = np.flatnonzero(stays.station == i)
        _, first, stop, kwh, stated_stop, stated_kwh, rate = (
            column[own[np.argsort(stays.stop[own], kind="stable")], None] for column in stays
        )
        starts = np.maximum(np.floor(stated_stop - stated_kwh / rate - slots), first)
        lost = np.maximum(kwh - rate * np.maximum(stop - starts, 0), 0)
        excess = np.vstack([np.ones_like(slots), np.cumsum(lost - LATE_LOSS * kwh, axis=0)])
        gone = np.searchsorted(stop[:, 0], now, side="right")
        is_enough = (excess[gone] <= 0) & (gone[:, None] >= LEAST_STAYS)
        found[:, i] = np.where(is_enough, slots, 7.0 * day).min(axis=1)
    return found
