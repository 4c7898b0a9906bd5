"""A station's vehicles, and how their sessions become stays on the slots."""

import os
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import lru_cache
from heapq import heappop, heappush
from typing import Annotated, Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints, frozen
from evshare.data.model import limits
from evshare.data.model.checked import Immutable
from evshare.data.model.declared import FORMAT_3, Choices, Efficiency, Penalty, Range, Size, UnitCost
from evshare.data.model.local_time import ROUNDING_S, midnights_around
from evshare.data.model.session_table import Sessions, sessions_from_table
from evshare.data.model.statements import typical_statements
from evshare.data.model.stays import Stays as Stays
from evshare.errors import EvshareError


@dataclass(frozen=True, eq=False)
class Vehicles(Immutable):
    """Vehicles that must be charged by the time they leave.

    `sessions` is the path of a session log, or a table of arrival, departure and energy_kwh: a DataFrame,
    a dict of columns or a list of rows. Times with no zone are on the scenario's clock. `chargers` defaults to
    the most ever in use at once, and `unmet_cost`, per kWh lacking at departure, to 10 × the median buy price.

    A table may add stated_departure and stated_kwh, which controllers then see in place of the truth, and max_kw,
    a vehicle's own rate. `misjudge="typical"` draws the statements that it lacks. With `discharge_kw`, a vehicle may
    give energy, at no more than `charger_kw`, down to `lend_kwh` below its charge on arrival. It then needs
    1 / `round_trip` as much back, and each kWh given costs `wear_cost`. A warning names a table's other columns.

    A stated departure is rounded down to slots. One before the arrival counts as a stay of one slot, and a note counts
    those. A drawn statement is the truth times a ratio from ACN's training weeks, which depends on whether the stay or
    the energy is below, near or above its station's median. The log's first arrivals seed the draws.
    """

    sessions: Annotated[Any, Sessions] = field(repr=False)  # stored as that
    charger_kw: Annotated[float, Range(0, limits.POWER_KW, above=True)]
    chargers: Annotated[int, Range(1, limits.CHARGERS)] | None = None
    unmet_cost: Penalty | None = None
    misjudge: Annotated[str, Choices(("typical",))] | None = field(default=None, metadata=FORMAT_3)
    discharge_kw: Size = field(default=0.0, metadata=FORMAT_3)
    lend_kwh: Size = field(default=0.0, metadata=FORMAT_3)
    round_trip: Efficiency = field(default=0.85, metadata=FORMAT_3)
    wear_cost: UnitCost = field(default=0.0, metadata=FORMAT_3)

    def __post_init__(self) -> None:
        self._check_fields()
        if isinstance(self.sessions, str | os.PathLike):
            from evshare.data.reading.visits import read_visits  # loads pandas

            self._set("sessions", read_visits(self.sessions))
        elif not isinstance(self.sessions, Sessions):
            self._set("sessions", sessions_from_table(self.sessions))
        if (
            self.misjudge
            and self.sessions.stated_departure_s is not None
            and self.sessions.stated_kwh is not None
        ):
            raise EvshareError(
                "misjudge is for sessions that hold no statements, and these do. Leave it out."
            )

    @property
    def giving_kw(self) -> float:
        """The most that a vehicle gives: the charger's rating holds in both directions."""
        return min(self.discharge_kw, self.charger_kw)

    @property
    def misjudges(self) -> bool:
        """Whether controllers see what the drivers stated."""
        stated = self.misjudge, self.sessions.stated_departure_s, self.sessions.stated_kwh
        return any(each is not None for each in stated)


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
    stated_backwards: int  # sessions whose stated departure is before their arrival


@lru_cache(maxsize=128)  # fair bills copy a scenario for each coalition
def park(vehicles: Vehicles, start_s: float, slot_s: float, slots: int, zone: tzinfo) -> Parked:
    def slot_of(times_s: Floats) -> Ints:
        return ((times_s - start_s + ROUNDING_S) // slot_s).astype(np.int64)

    log = in_order(vehicles, zone)
    first = slot_of(log.arrival_s)
    stop = np.maximum(slot_of(log.departure_s), first + 1)
    inside = (first < slots) & (stop > 0)
    first, stop, log = first[inside], stop[inside], log.moved(np.flatnonzero(inside))
    energy, kw = log.energy_kwh, np.minimum(_or(log.max_kw, np.full(len(log), np.inf)), vehicles.charger_kw)
    kwh = np.minimum(energy, kw * (stop - first) * slot_s / 3600)
    charger = first_free(first, stop, vehicles.chargers or len(first))
    served = charger >= 0

    stated_s = _or(log.stated_departure_s, log.departure_s)
    # A request that is cut to the true stay would give that stay away to a controller that was told another.
    unstated_kwh = np.where(np.isnan(_or(log.stated_departure_s, np.full(len(log), np.nan))), kwh, energy)
    stated = {
        "stated_stop": np.maximum(slot_of(stated_s), first + 1),
        "stated_kwh": _or(log.stated_kwh, unstated_kwh),
    }
    stays = Stays(np.zeros_like(first), charger, first, stop, kwh, max_kw=kw, **stated).only(served)

    deliverable = np.maximum(np.minimum(energy, kw * ((log.departure_s - log.arrival_s) / 3600)), kwh)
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
        stated_backwards=int(np.sum((stated_s < log.arrival_s)[served])),
    )


def in_order(vehicles: Vehicles, zone: tzinfo) -> Sessions:
    """By arrival and in UTC, with the statements that `misjudge` draws."""
    log = vehicles.sessions.in_utc(zone)
    log = log.moved(np.argsort(log.arrival_s, kind="stable"))
    if not vehicles.misjudge:
        return log
    stay_s, kwh = typical_statements(log.arrival_s, log.departure_s - log.arrival_s, log.energy_kwh)
    drawn = {"stated_departure_s": log.arrival_s + stay_s, "stated_kwh": kwh.clip(max=limits.POWER_KW)}
    return replace(log, **{key: values for key, values in drawn.items() if getattr(log, key) is None})


def _or(given: Floats | None, otherwise: Floats) -> Floats:
    return otherwise if given is None else np.where(np.isnan(given), otherwise, given)


def first_free(first: Ints, stop: Ints, chargers: int) -> Ints:
    """The lowest free charger for each vehicle in order of arrival, or -1. Each stays for a slot at least."""
    free, taken, gone = list(range(min(chargers, len(first)))), [-1] * len(first), 0
    leaving = np.argsort(stop, kind="stable")
    gone_by, order = np.searchsorted(stop[leaving], first, side="right").tolist(), leaving.tolist()
    for k, by_now in enumerate(gone_by):
        while gone < by_now:
            if (charger := taken[order[gone]]) >= 0:
                heappush(free, charger)
            gone += 1
        if free:
            taken[k] = heappop(free)
    return np.array(taken, np.int64)


def community_stays(parked: list[Parked | None], vehicles: list[Vehicles]) -> Stays:
    """The stays of all stations together, with the optional fields that any of their `vehicles` have."""
    keys = [*Stays._fields, *("stated_stop", "stated_kwh") * any(each.misjudges for each in vehicles)]
    keys += ["max_kw"] * any(each.sessions.max_kw is not None for each in vehicles)
    none = np.zeros(0, np.int64)
    parts, chargers = [Stays(none, none, none, none, np.zeros(0))], 0
    for i, each in enumerate(parked):
        if each:
            stays = each.stays
            parts.append(stays._replace(station=stays.station + i, charger=stays.charger + chargers))
            chargers += each.chargers
    joined = {key: np.concatenate([part._asdict().get(key, none) for part in parts]) for key in keys}
    order = np.argsort(joined["first"], kind="stable")
    return Stays(**{key: frozen(column[order]) for key, column in joined.items()})


def whole_days_s(logs: list[Sessions], zone: tzinfo) -> tuple[float, float]:
    """From the midnight before the first arrival to the midnight after the last departure."""
    logs = [log.in_utc(zone) for log in logs]
    arrival_s = np.concatenate([log.arrival_s for log in logs])
    last_s = max(log.departure_s.max() for log in logs)
    return midnights_around(arrival_s.min(), max(last_s - 1e-3, arrival_s.max()), zone)
