"""Clears the market by truncated ADMM. The exchange relays link offers, and sees nothing else."""

from dataclasses import dataclass

import numpy as np

from evshare.arrays import Floats, Ints, compiled
from evshare.envs.codec import Reading
from evshare.envs.routing import DUST_KWH, cancel_circles, repaired
from evshare.envs.system import LINK, MIRROR, SIGN, Network
from evshare.errors import check_choice, check_flag, check_number, check_whole
from evshare.policies.admm_station import LocalStations, Stations
from evshare.policies.market import Bidder, Clearing


@dataclass(frozen=True)
class AdmmSettings:
    """The paper's variant is `warm_start=False, repair="grid"`."""

    max_iterations: int = 4
    tolerance_kwh: float = 1e-4
    rho: float | None = None  # per kWh, as a multiple of buy − sell; by default it follows the links
    warm_start: bool = True  # carry ε and d / ρ over from the last slot
    repair: str = "reoptimise"  # or "grid": keep the battery and shedding of the last iteration

    def __post_init__(self) -> None:
        check_whole("max_iterations", self.max_iterations, 1)
        check_number("tolerance_kwh", self.tolerance_kwh, 0)
        if self.rho is not None:
            check_number("rho", self.rho, 0, above=True)
        check_flag("warm_start", self.warm_start)
        check_choice("repair", self.repair, ("reoptimise", "grid"))

    def rho_for(self, network: Network) -> float:
        if self.rho is not None:
            return float(self.rho)
        # A station answers a price on all its links at once, so more links need a stiffer penalty.
        links_per_station = len(network.arcs) / (len(network.starts) - 1)
        return max(0.1, 0.03 * links_per_station)

    def local_stations(self, network: Network, first: int, stop: int) -> LocalStations:
        """The ADMM state of the stations from `first` up to `stop`."""
        starts = network.starts[first : stop + 1]
        limit_kwh = network.limit_kwh[network.arcs[starts[0] : starts[-1], LINK]]
        reoptimise = self.repair == "reoptimise"
        return LocalStations(
            starts - starts[0], limit_kwh, self.rho_for(network), self.warm_start, reoptimise
        )


class AdmmMarket:
    """Runs the rounds of each slot between `stations`."""

    def __init__(self, network: Network, settings: AdmmSettings, stations: Stations | None = None) -> None:
        self.network, self.settings = network, settings
        self.rho = settings.rho_for(network)
        self.stations = stations or settings.local_stations(network, 0, len(network.starts) - 1)
        self.iterations: list[int] = []  # one count per slot of the episode
        self.residuals_kwh: list[float] = []  # one per iteration of the last slot
        self._agreed = np.zeros(len(network.arcs))

    def start(self) -> None:
        self.iterations = []
        self._agreed[:] = 0.0
        self.stations.start()

    def clear(self, bidder: Bidder, reading: Reading) -> Clearing:
        stations, settings, arcs = self.stations, self.settings, self.network.arcs
        if not settings.warm_start:
            self._agreed[:] = 0.0
        heard, imports, flow = np.empty(len(arcs)), np.zeros(len(arcs)), np.empty(len(self.network.ends))
        self.residuals_kwh = residuals = []
        offers, again = stations.open(bidder, reading), True
        while again:
            residuals.append(_relay(arcs, offers, self._agreed, heard, imports))
            again = residuals[-1] > settings.tolerance_kwh and len(residuals) < settings.max_iterations
            offers = stations.hear(heard, again)
        self.iterations.append(len(residuals))

        _net_out(*self.network, imports, flow)
        # A withdrawal can leave the next station along overcommitted. With no circles, that soon ends.
        while True:
            kept, outcome = stations.accept(imports)
            if not _withdraw(arcs, kept, imports, flow):
                return Clearing(outcome, flow)

    def diagnostics(self) -> dict[str, float]:
        counts = self.iterations or [0]
        return {"rho": self.rho, "mean_iterations": float(np.mean(counts)), "max_iterations": max(counts)}

    def close(self) -> None:
        self.stations.close()


@compiled
def _relay(arcs: Ints, offers: Floats, agreed: Floats, heard: Floats, imports: Floats) -> float:
    """Pass each offer to the other end. Returns the larger of max |e − ε| and the largest change in ε."""
    residual = 0.0
    for arc in range(len(arcs)):
        mine, theirs = offers[arc], offers[arcs[arc, MIRROR]]
        if np.isnan(mine + theirs):  # unless both ends skip the round, their ε and d drift apart
            heard[arc], residual = np.nan, np.inf
            continue
        heard[arc], imports[arc] = theirs, repaired(mine, theirs)
        residual = max(residual, abs(mine + theirs) / 2, abs((mine - theirs) / 2 - agreed[arc]))
        agreed[arc] = (mine - theirs) / 2
    return residual


@compiled
def _net_out(ends: Ints, limit_kwh: Floats, starts: Ints, arcs: Ints, imports: Floats, flow: Floats) -> None:
    for arc in range(len(arcs)):
        flow[arcs[arc, LINK]] = arcs[arc, SIGN] * imports[arc]
    cancel_circles(Network(ends, limit_kwh, starts, arcs), flow)
    for arc in range(len(arcs)):
        imports[arc] = arcs[arc, SIGN] * flow[arcs[arc, LINK]]


@compiled
def _withdraw(arcs: Ints, kept: Floats, imports: Floats, flow: Floats) -> bool:
    """Cut each flow to what both ends stand by. True if that changed any."""
    changed = False
    for arc in range(len(arcs)):
        kwh = repaired(kept[arc], kept[arcs[arc, MIRROR]])
        changed |= abs(kwh - imports[arc]) > DUST_KWH
        imports[arc], flow[arcs[arc, LINK]] = kwh, arcs[arc, SIGN] * kwh
    return changed
