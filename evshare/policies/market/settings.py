"""The options of the ADMM policies, and the stations that they describe."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from evshare.arrays import Ints
from evshare.envs.network import LINK, Network
from evshare.errors import check_choice, check_flag, check_number, check_whole
from evshare.policies.market.faults import FaultyStations
from evshare.policies.market.station import LocalStations, Stations

REFERENCE_KWH = 11.7  # 70 kW for ten minutes: what the stations that the defaults were chosen for move
TOLERANCE = 1e-5  # of what a station moves in a slot


@dataclass(frozen=True, kw_only=True)
class AdmmSettings:
    """The options of `lyapunov-admm` and `adaptive-admm`. The paper's variant is `warm_start=False, repair="grid"`.

    When an offer is lost, both ends of its link skip that round, as they would if offers were acknowledged. A station's
    final withdrawal from a trade is never lost, since the other end meters it. A station that is out or late trades
    nothing: its battery idles, its vehicles charge at once, and the grid covers it.

    At a station with limits, truncated rounds may agree on a sale that it cannot make. The environment cuts that, and
    counts the slot as projected.
    """

    max_iterations: int = 4
    tolerance_kwh: float | None = None  # by default it follows the size of the stations
    rho: float | None = None  # per kWh, as a multiple of buy − sell; by default it follows size and links
    warm_start: bool = True  # carry ε and d / ρ over from the last slot
    repair: str = "reoptimise"  # or "grid": keep the battery and shedding of the last iteration
    record_messages: bool = False

    message_loss: float = 0.0  # the chance that an offer is lost
    outage: float = 0.0  # the share of the time for which a station is out
    outage_slots: float = 6.0  # the mean length of an outage
    seed: int = 0

    scheduler: str | None = None  # a Dask scheduler's address, or "local", to run the stations as actors
    timeout_s: float = 2.0

    def __post_init__(self) -> None:
        check_whole("max_iterations", self.max_iterations, 1)
        if self.tolerance_kwh is not None:
            check_number("tolerance_kwh", self.tolerance_kwh, 0)
        if self.rho is not None:
            check_number("rho", self.rho, 0, above=True)
        check_flag("warm_start", self.warm_start)
        check_choice("repair", self.repair, ("reoptimise", "grid"))
        check_flag("record_messages", self.record_messages)
        check_number("message_loss", self.message_loss, 0, 1)
        check_number("outage", self.outage, 0, 1)
        check_number("outage_slots", self.outage_slots, 1)
        check_whole("seed", self.seed)
        check_number("timeout_s", self.timeout_s, 0, above=True)

    def rho_for(self, network: Network, station_kwh: float = REFERENCE_KWH) -> float:
        """For stations that move `station_kwh` in a slot."""
        if self.rho is not None:
            return float(self.rho)
        # A station answers a price on all its links at once, so more links need a stiffer penalty.
        return max(0.1, 0.03 * len(network.arcs) / network.stations) * REFERENCE_KWH / station_kwh

    def tolerance_for(self, station_kwh: float) -> float:
        return TOLERANCE * station_kwh if self.tolerance_kwh is None else self.tolerance_kwh

    def stations(self, network: Network, closed: bool = False) -> Stations:
        return self.placed(network.starts, lambda first, stop: self._local(network, first, stop, closed))

    def placed(self, starts: Ints, local: Callable[[int, int], Stations]) -> Stations:
        """Here or on the cluster, behind any faults. `local` makes some of them, and `starts` is as a network's."""
        count = len(starts) - 1
        stations = local(0, count)
        if self.scheduler is not None:
            from evshare.policies.market.remote import RemoteStations

            stations = RemoteStations(
                [local(i, i + 1) for i in range(count)], starts, self.scheduler, self.timeout_s
            )
        if self.message_loss or self.outage:
            faults = self.message_loss, self.outage, self.outage_slots, self.seed
            stations = FaultyStations(stations, np.repeat(np.arange(count), np.diff(starts)), count, *faults)
        return stations

    def _local(self, network: Network, first: int, stop: int, closed: bool) -> LocalStations:
        starts = network.starts[first : stop + 1]
        limit_kwh = network.limit_kwh[network.arcs[starts[0] : starts[-1], LINK]]
        reoptimise = self.repair == "reoptimise"
        return LocalStations(starts - starts[0], limit_kwh, self.warm_start, reoptimise, closed)
