"""What a market takes, and what it gives back."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.envs.quantities import Reading

Bidder = Callable[[Reading], Floats]
"""From the stations' readings to their curves. Row i of the answer depends on station i's readings alone."""

PRICE = -1  # the column of an outcome that follows those of the segments


class Clearing(NamedTuple):
    outcome: Floats  # [station, segment]: the kWh that it takes; then the station's price
    flow_kwh: Floats


def mark_absent(outcome: Floats, stations: Flags) -> None:
    """A station that takes no part has taken nothing, and has no price."""
    outcome[stations] = 0.0
    outcome[stations, PRICE] = np.nan


class Market(Protocol):
    def resize(self, station_kwh: float, price_scale: float | None = None) -> None:
        """Fit the defaults to stations that move this much in a slot, and to a price that stands for buy − sell."""

    def start(self, episode: int) -> None: ...

    def clear(self, bidder: Bidder, reading: Reading) -> Clearing: ...

    def diagnostics(self) -> dict[str, float]: ...

    def close(self) -> None: ...
