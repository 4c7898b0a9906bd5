"""What a market takes, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.envs import System
from evshare.envs.quantities import Reading

Bidder = Callable[[Reading], Floats]
"""From the stations' readings to their curves. Row i of the answer depends on station i's readings alone."""

PRICE = -1  # the column of an outcome that follows those of the segments


class Clearing(NamedTuple):
    """What a market has decided for one slot.

    Attributes:
        outcome: [station, segment + 1]: the kWh that each segment takes, and last the station's price. A station that
            takes no part has zeros, and NaN for its price.
        flow_kwh: [link]: positive when the link's first station buys.
    """

    outcome: Floats
    flow_kwh: Floats


def mark_absent(outcome: Floats, stations: Flags) -> None:
    """A station that takes no part has taken nothing, and has no price."""
    outcome[stations] = 0.0
    outcome[stations, PRICE] = np.nan


def mean_prices(reading: Reading) -> tuple[float, float]:
    """Buy and sell, over the stations. Where their tariffs differ, the curves hold them, and these are only a scale."""
    if isinstance(reading.buy, np.ndarray):
        return float(reading.buy.mean()), float(reading.sell.mean())
    return reading.buy, reading.sell


@dataclass
class Traffic:
    """Of an episode so far."""

    rounds: int = 0
    messages: int = 0


class Market(ABC):
    """Turns the stations' bids into powers and flows. Write `clear`, and give the class to a policy as `market=`.

    Attributes:
        system: The stations' fixed parameters. `system.network` has the links' `ends` and `limit_kwh`.
        clears: What the market allows for: "links", "meters" for sharing over the grid, and "limits" for a shared
            grid. A scenario that needs more is refused.
        grid: The rows of the shared grid. A policy that bids above its `unmet_cost` raises their `excess_costs` here.
        surcharges: [station]: what shared limits added to its prices in the last slot. If the market sets them,
            `lyapunov` keeps a reserve after scarce hours.
    """

    clears: Collection[str] = ("links",)

    def __init__(self, system: System) -> None:
        self.system, self.grid, self.surcharges = system, system.grid, np.zeros(system.stations)

    @abstractmethod
    def clear(self, bidder: Bidder, reading: Reading) -> Clearing:
        """One slot. `bidder(reading)` gives the curves."""

    def start(self, episode: int) -> None:  # noqa: B027
        """Called as each episode begins."""

    def resize(self, station_kwh: float, price_scale: float | None = None) -> None:  # noqa: B027
        """Fit the defaults to stations that move this much in a slot, and to a price that stands for buy − sell."""

    def count(self, messages: int, rounds: int = 1) -> None:
        """Add to the episode's `messages` and `rounds`. A message goes from one party to one other, and may be lost."""
        traffic = self.traffic
        traffic.messages += messages
        traffic.rounds += rounds

    @cached_property
    def traffic(self) -> Traffic:
        return Traffic()

    def diagnostics(self) -> dict[str, float]:
        """Further figures about the episode so far, which results keep."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Release anything held outside this process."""
