"""A station's vehicles, and their stays: which charger each holds in which slots, and what it requests."""

import os
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import lru_cache
from heapq import heappop, heappush
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints, frozen
from evshare.data.model import limits
from evshare.data.model.checked import Immutable
from evshare.data.model.local_time import ROUNDING_S, midnights_around
from evshare.data.model.session_table import Sessions, sessions_from_table
from evshare.errors import check_whole


@dataclass(frozen=True, eq=False)
class Vehicles(Immutable):
    """Vehicles that must be charged by the time they leave.

    `sessions` is the path of a session log, or a table of arrival, departure and energy_kwh: a DataFrame,
    a dict of columns or a list of rows. Times with no zone are on the scenario's clock. `chargers` defaults to
    the most ever in use at once, and `unmet_cost`, per kWh lacking at departure, to 10 × the median buy price.
    """

    sessions: Any = field(repr=False)  # stored as `Sessions`
    charger_kw: float
    chargers: int | None = None
    unmet_cost: float | None = None

    def __post_init__(self) -> None:
        self._number("charger_kw", 0, limits.POWER_KW, above=True)
        if self.chargers is not None:
            self._set("chargers", check_whole("chargers", self.chargers, 1, limits.CHARGERS))
        if self.unmet_cost is not None:
            self._number("unmet_cost", 0, limits.PENALTY_PER_KWH)
        if isinstance(self.sessions, str | os.PathLike):
            from evshare.data.reading.visits import read_visits  # loads pandas

            self._set("sessions", read_visits(self.sessions))
        elif not isinstance(self.sessions, Sessions):
            self._set("sessions", sessions_from_table(self.sessions))


class Stays(NamedTuple):
    """An entry for each vehicle, sorted by `first`. It is connected in slots `first` up to `stop`."""

    station: Ints
    charger: Ints  # numbered over the whole community, station by station
    first: Ints
    stop: Ints
    kwh: Floats  # the request

    def cut(self, first: int, stop: int) -> "Stays":
        """Those present in slots `first` up to `stop`, counted from `first`. A cut request is shared by time."""
        here = (self.first < stop) & (self.stop > first) & (first < stop)
        begin, end = self.first[here], self.stop[here]
        low, high = np.maximum(begin, first), np.minimum(end, stop)
        kwh = self.kwh[here] * ((high - low) / (end - begin))
        return Stays(self.station[here], self.charger[here], low - first, high - first, kwh)


class Parked(NamedTuple):
    """One station's sessions on the slots. Its chargers are numbered from 0."""

    stays: Stays
    chargers: int
    outside: int  # sessions that miss the scenario's span
    turned_away: int
    turned_away_kwh: float
    capped: int  # sessions whose energy is more than their stay allows
    capped_kwh: float
    floored: int  # sessions that lose energy only because their times are floored to slots
    floored_kwh: float
    overhanging_kwh: float  # of stays that begin before the scenario's span or end after it, and outside it


@lru_cache(maxsize=128)  # fair bills copy a scenario for each coalition
def park(vehicles: Vehicles, start_s: float, slot_s: float, slots: int, zone: tzinfo) -> Parked:
    arrival_s, departure_s = vehicles.sessions.unix_s(zone)
    order = np.argsort(arrival_s, kind="stable")
    first, stop = (
        ((times_s[order] - start_s + ROUNDING_S) // slot_s).astype(np.int64)
        for times_s in (arrival_s, departure_s)
    )
    stop = np.maximum(stop, first + 1)
    inside = (first < slots) & (stop > 0)
    first, stop, energy = first[inside], stop[inside], vehicles.sessions.energy_kwh[order][inside]
    kwh = np.minimum(energy, vehicles.charger_kw * (stop - first) * slot_s / 3600)
    charger = first_free(first, stop, vehicles.chargers or len(first))
    served = charger >= 0
    stays = Stays(np.zeros_like(first[served]), charger[served], first[served], stop[served], kwh[served])
    stay_h = (departure_s - arrival_s)[order][inside] / 3600
    deliverable = np.maximum(np.minimum(energy, vehicles.charger_kw * stay_h), kwh)
    excess, floored = (energy - deliverable)[served], (deliverable - kwh)[served]
    within = stays.cut(0, slots)
    return Parked(
        within,
        vehicles.chargers or int(charger.max(initial=0)) + 1,
        outside=int(np.sum(~inside)),
        turned_away=int(np.sum(~served)),
        turned_away_kwh=float(kwh[~served].sum()),
        capped=int(np.sum(excess > 1e-9 * kwh[served])),
        capped_kwh=float(excess.sum()),
        floored=int(np.sum(floored > 1e-9 * kwh[served])),
        floored_kwh=float(floored.sum()),
        overhanging_kwh=float(np.sum(stays.kwh - within.kwh)),
    )


def first_free(first: Ints, stop: Ints, chargers: int) -> Ints:
    """The lowest free charger for each vehicle in turn, or -1."""
    free = list(range(min(chargers, len(first))))
    busy: list[tuple[int, int]] = []
    taken = []
    for arrives, leaves in zip(first.tolist(), stop.tolist(), strict=True):
        while busy and busy[0][0] <= arrives:
            heappush(free, heappop(busy)[1])
        taken.append(heappop(free) if free else -1)
        if taken[-1] >= 0:
            heappush(busy, (leaves, taken[-1]))
    return np.array(taken, np.int64)


def community_stays(parked: list[Parked | None]) -> Stays:
    """The stays of all stations together."""
    none = np.zeros(0, np.int64)
    parts, chargers = [Stays(none, none, none, none, np.zeros(0))], 0
    for i, each in enumerate(parked):
        if each:
            stays = each.stays
            parts.append(stays._replace(station=stays.station + i, charger=stays.charger + chargers))
            chargers += each.chargers
    joined = Stays(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    order = np.argsort(joined.first, kind="stable")
    return Stays(*(frozen(column[order]) for column in joined))


def whole_days_s(logs: list[Sessions], zone: tzinfo) -> tuple[float, float]:
    """From the midnight before the first arrival to the midnight after the last departure."""
    arrival_s, departure_s = (
        np.concatenate(times_s) for times_s in zip(*(log.unix_s(zone) for log in logs), strict=True)
    )
    return midnights_around(arrival_s.min(), max(departure_s.max() - 1e-3, arrival_s.max()), zone)
