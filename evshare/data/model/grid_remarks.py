"""The notes on limits and a feeder that cannot do what their user may expect."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.grid_rows import IMPORT, SIDE_NAMES
from evshare.data.model.local_time import ROUNDING_S
from evshare.data.model.remarks import Remark
from evshare.data.model.shared_limit import Limit
from evshare.errors import some

LINES = "feeder lines:"
_NEVER, _USED_UP, _SLACK = "These limits never apply", "Other customers alone", "These limits can never bind"
_NO_FEEDER, _UNMOVED = "There is no feeder, so", "No station moves a voltage"
OPENINGS = (LINES, _NEVER, _USED_UP, _SLACK, _NO_FEEDER, _UNMOVED)


class Room(NamedTuple):
    """One side of a limit."""

    limit: Limit
    side: int
    kw: Floats  # in each slot, or once for all of them; NaN where the limit does not apply


def limit_rooms(scenario: Any) -> Iterator[Room]:
    """Over the whole span, one at a time: `scenario.grid` would hold every row of every slot at once."""
    is_timed = any(limit.is_timed for limit in scenario.limits)
    local_s = scenario._local_seconds(0, scenario.slots) + ROUNDING_S if is_timed else None
    for limit in scenario.limits:
        applies = limit.matches(local_s) if limit.is_timed else [True]
        for side, way in SIDE_NAMES.items():
            if (kw := getattr(limit, f"{way}_kw")) is not None:
                yield Room(
                    limit, side, np.where(applies, np.maximum(kw - side * limit.background, 0), np.nan)
                )


def on_grid(scenario: Any) -> Iterator[Remark]:
    feeder = scenario.grid.feeder  # first, as making the grid checks the stations' names
    never, used_up, slack = [], {}, []
    stations = dict(zip(scenario.names, scenario.stations, strict=True))
    for limit, side, kw in limit_rooms(scenario):
        way = SIDE_NAMES[side]
        name = limit.name + " (export)" * (side != IMPORT)
        connections = [getattr(stations[each], f"{way}_limit_kw") for each in limit.stations or stations]
        if np.isnan(kw).all():
            never.append(name)
        elif None not in connections and sum(connections) <= np.nanmin(kw):
            slack.append(f"{name}, with {np.nanmin(kw):,.6g} kW of room for {sum(connections):,.6g} kW")
        used_up[name] = round(np.mean((kw == 0) & (side * limit.background > 0)) * scenario.slots)
    if feeder:
        yield from ((f"{LINES} {text}", False) for text in scenario.feeder.lines.notes)
        used_up |= feeder.broken_slots(scenario.slots)
        if not np.any(feeder.rows.bus >= 0):
            yield f"{_UNMOVED} of the feeder, as all are at its root. Check each station's bus.", True
    elif placed := [each.name for each in scenario.stations if each.bus is not None]:
        yield f"{_NO_FEEDER} the bus of {some(placed)} is not used.", False
    if never:
        yield f"{_NEVER}, as no slot is in their months, days and hours: {some(never)}.", True
    if counts := [f"{name} in {count:,}" for name, count in used_up.items() if count]:
        text = (
            f"{_USED_UP} use up a limit in some of the {scenario.slots:,} slots: {some(counts)}. The stations have no "
            "room then, and pay for their own excess only."
        )
        yield text, True
    if slack:
        yield f"{_SLACK}, as the stations' own connections are smaller: {some(slack)}.", False
