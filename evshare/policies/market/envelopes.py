"""Operating envelopes: a range for each station's meter, such that any meters within their ranges keep the shared grid.

A station holds its envelope as steps in the price of its own grid segments, so every market can clear within it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.data.model.grid_rows import EXPORT, IMPORT, GridRows
from evshare.envs.fields import ROUNDING
from evshare.envs.quantities import Reading
from evshare.policies.market.curves import KWH, SEGMENT_COLUMNS, put, put_fixed


class Envelopes(NamedTuple):
    """By station. Each kWh outside the range costs the most that it could add to the cost of excess."""

    low_kwh: Floats
    high_kwh: Floats
    under_price: Floats
    over_price: Floats
    held_kwh: Floats  # what it takes from its peers at any price

    @classmethod
    def holding(cls, held_kwh: Floats) -> "Envelopes":
        """With no range."""
        wide, free = np.full(len(held_kwh), np.inf), np.zeros(len(held_kwh))
        return cls(-wide, wide, free, free, held_kwh)

    @classmethod
    def around(cls, meter_kwh: Floats, grid: GridRows, room_kwh: Floats) -> "Envelopes":
        """What a row has left over at these meters goes to its stations in equal parts."""
        part_kwh = np.maximum(room_kwh - grid.weights @ meter_kwh, 0) / abs(grid.weights).sum(axis=1)
        up, down = (_least_by_station(grid.weights, part_kwh, side) for side in (IMPORT, EXPORT))
        under, over = (grid.surcharges(side) * (1 + ROUNDING) for side in (EXPORT, IMPORT))
        return cls(meter_kwh - down, meter_kwh + up, under, over, np.zeros(len(meter_kwh)))


def without_excess(meter_kwh: Floats, grid: GridRows, room_kwh: Floats) -> Floats:
    """The meters that push a row past its room, cut pro rata."""
    over = np.flatnonzero(grid.weights @ meter_kwh > room_kwh)
    terms = grid.weights[over] * meter_kwh
    cuts = (terms.sum(axis=1) - room_kwh[over]) / np.maximum(terms, 0).sum(axis=1)
    return meter_kwh * (1 - (cuts[:, None] * (terms > 0)).max(axis=0, initial=0))


@compiled
def _least_by_station(weights: Floats, by_row: Floats, side: int) -> Floats:
    """Over the rows that each station pushes, on that side of its meter."""
    least = np.full(weights.shape[1], np.inf)
    for row in range(len(weights)):
        for i in range(len(least)):
            if side * weights[row, i] > 0:
                least[i] = min(least[i], by_row[row])
    return least


def added_segments(grid_segments: Ints) -> int:
    """They come first in a curve, so that they lie alike at stations with different numbers of chargers."""
    return 1 + 2 * len(grid_segments)


def enveloped_segments(grid_segments: Ints) -> Ints:
    """Those that stand for the grid in a curve of `Enveloped`."""
    added = added_segments(grid_segments)
    return np.append(np.arange(1, added), added + grid_segments)


@dataclass(frozen=True, eq=False)
class Enveloped:
    """A bidder whose stations keep to their envelopes."""

    bidder: Any
    grid_segments: Ints
    envelopes: Envelopes

    def __call__(self, reading: Reading) -> Floats:
        return _split(self.bidder(reading), self.grid_segments, *self.envelopes)

    def own_reading(self, i: int, reading: Reading) -> Reading:
        return self.bidder.own_reading(i, reading)

    def for_station(self, i: int) -> "Enveloped":
        own = Envelopes(*(each[i : i + 1].copy() for each in self.envelopes))
        return Enveloped(self.bidder.for_station(i), self.grid_segments, own)

    def plain(self, outcome: Floats) -> Floats:
        """An outcome in the segments of `bidder`."""
        added = added_segments(self.grid_segments)
        found = outcome[:, added:].copy()
        found[:, self.grid_segments] += outcome[:, 1:added:2] + outcome[:, 2:added:2]
        return found


@compiled
def _split(
    curves: Floats,
    grid_segments: Ints,
    low_kwh: Floats,
    high_kwh: Floats,
    under_price: Floats,
    over_price: Floats,
    held_kwh: Floats,
) -> Floats:
    """Export and then each tier of import cover the meter's range from the bottom up. Each is cut in three."""
    added = 1 + 2 * len(grid_segments)
    found = np.zeros((len(curves), added + curves.shape[1], SEGMENT_COLUMNS))
    for i in range(len(curves)):
        for segment in range(curves.shape[1]):
            put(
                found,
                i,
                added + segment,
                curves[i, segment, 0],
                curves[i, segment, 1],
                curves[i, segment, KWH],
            )
        put_fixed(found, i, 0, -held_kwh[i])
        bottom = -curves[i, grid_segments[0], KWH]
        for k, segment in enumerate(grid_segments):
            price, kwh = curves[i, segment, 0], curves[i, segment, KWH]
            under = min(max(low_kwh[i] - bottom, 0.0), abs(kwh))
            over = min(max(bottom + abs(kwh) - high_kwh[i], 0.0), abs(kwh) - under)
            put(found, i, 1 + 2 * k, price - under_price[i], price - under_price[i], np.sign(kwh) * under)
            put(found, i, 2 + 2 * k, price + over_price[i], price + over_price[i], np.sign(kwh) * over)
            found[i, added + segment, KWH] = np.sign(kwh) * (abs(kwh) - under - over)
            bottom += abs(kwh)
    return found
