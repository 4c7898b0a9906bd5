"""A scenario's limits and feeder, in words and as series."""

from collections.abc import Iterator
from itertools import groupby, islice
from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.grid_remarks import limit_rooms
from evshare.data.model.grid_rows import IMPORT, SIDE_NAMES
from evshare.data.model.power_flow import ac_flows
from evshare.data.model.tariff_rules import times_in_words
from evshare.errors import some

SHARES = 65  # the load shares at which flows are run, from the lowest to the highest


def grid_lines(scenario: Any, most: int) -> Iterator[str]:
    """For the first `most` limits and stations."""
    costs = [
        f"excess costs {cost:.4g} {scenario.currency} per kWh" for cost in scenario.grid.rows.excess_costs
    ]
    for k, (limit, rooms) in enumerate(islice(groupby(limit_rooms(scenario), lambda room: room.limit), most)):
        words = [some(list(limit.stations)) if limit.stations else "all stations"]
        words += [
            f"room to {SIDE_NAMES[side]} {_span(kw)} kW" for _, side, kw in rooms if not np.isnan(kw).all()
        ]
        words += [f"after a background of {_span(limit.background)} kW"] * bool(np.any(limit.background))
        words += [times_in_words(limit)]
        if limit.series().keys() - {"background"}:
            words += [f"known {limit.notice_hours:g} h ahead" if limit.notice_hours else "with no notice"]
        yield f"limit {limit.name}: {'; '.join([*words, costs[k]])}"
    if len(scenario.limits) > most:
        yield f"limits that are not shown: {len(scenario.limits) - most:,}"
    if scenario.feeder:
        yield from _feeder_lines(scenario, most, costs[len(scenario.limits) :][:1])


def _feeder_lines(scenario: Any, most: int, cost: list[str]) -> Iterator[str]:
    feeder, lines, placed = scenario.feeder, scenario.feeder.lines, scenario.grid.feeder
    words = [
        f"{len(lines.buses):,} buses at {feeder.kv:g} kV, fed from bus {lines.buses[0]} at {feeder.root_pu:g} per unit",
        f"rated lines: {np.isfinite(lines.rating_kw).sum():,}",
        f"voltages must stay from {feeder.min_pu:g} to {feeder.max_pu:g}",
    ]
    yield f"feeder: {'; '.join(words + cost)}"
    shares, pu = _own_voltages(feeder)
    low, high = (lines.buses[pick(pu) % len(lines.buses)] for pick in (np.argmin, np.argmax))
    yield (
        f"feeder's other loads: {_span(shares * lines.load_kw.sum())} kW; under them alone, the lowest voltage is "
        f"{pu.min():.4f} at bus {low}, and the highest {pu.max():.4f} at bus {high}"
    )
    rows = np.flatnonzero(placed.rows.side == IMPORT)
    rooms_kw = placed.margins_kw(shares, rows).clip(min=0)
    for station, weights in zip(scenario.stations[:most], placed.rows.weights[rows].T, strict=False):
        alone_kw = (rooms_kw[:, weights > 0] / weights[weights > 0]).min(axis=1, initial=np.inf)
        room = f"alone, it has room to import {_span(alone_kw)} kW" if weights.any() else "nothing limits it"
        yield f"{station.name} on the feeder: bus {station.bus}; {room}"


def grid_series(scenario: Any, most: int) -> dict[str, tuple[Floats, str]]:
    """With their units, for the first `most` sides of limits."""
    found = {
        f"{limit.name}, room to {SIDE_NAMES[side]}": (np.broadcast_to(kw, scenario.slots), "kW of room")
        for limit, side, kw in islice(limit_rooms(scenario), most)
        if not np.isnan(kw).all()
    }
    if feeder := scenario.feeder:
        shares, pu = _own_voltages(feeder)
        lowest_pu = np.interp(np.broadcast_to(feeder.load_share, scenario.slots), shares, pu.min(axis=1))
        found["feeder, lowest voltage under its other loads"] = (lowest_pu, "per unit")
    return found


def _own_voltages(feeder: Any) -> tuple[Floats, Floats]:
    """Load shares, and [share, bus] with no station."""
    shares = np.unique(np.linspace(np.min(feeder.load_share), np.max(feeder.load_share), SHARES, dtype=float))
    return shares, ac_flows(feeder, shares, np.empty(0, int), np.empty((len(shares), 0)), str).voltage_pu


def _span(kw: Floats) -> str:
    low, high = (
        f"{each:,.0f}" if abs(each) >= 100 else f"{each:.3g}" for each in (np.nanmin(kw), np.nanmax(kw))
    )
    return low if low == high else f"{low} to {high}"
