"""Charging sessions as times and energies, from a table in Python."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any

import numpy as np

from evshare.arrays import Floats, frozen
from evshare.data.model import limits
from evshare.data.model.checked import Immutable, listed
from evshare.data.model.local_time import unix_seconds, zone_name
from evshare.errors import EvshareError, check_number

COLUMNS = ("arrival", "departure", "energy_kwh")
_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True, eq=False)
class Sessions(Immutable):
    """Times are seconds since 1970: in UTC, or with `local` on the clock of the scenario that holds them."""

    arrival_s: Floats = field(repr=False)
    departure_s: Floats = field(repr=False)
    energy_kwh: Floats = field(repr=False)
    local: bool = False
    zone: str | None = None  # that the times came in
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for key in ("arrival_s", "departure_s", "energy_kwh"):
            self._set(key, frozen(np.array(getattr(self, key), dtype=np.float64)))
        self._set("notes", tuple(self.notes))
        limits.check_limit("sessions", len(self), limits.FILE_ROWS, "Use a shorter span.")
        for row in np.flatnonzero(~((self.energy_kwh >= 0) & (self.energy_kwh <= limits.POWER_KW)))[:1]:
            check_number(f"session {row + 1}: energy_kwh", self.energy_kwh[row].item(), 0, limits.POWER_KW)
        for row in np.flatnonzero(~(self.departure_s >= self.arrival_s))[:1]:
            arrival, departure = (
                f"{_EPOCH + timedelta(seconds=times_s[row])}{' UTC' * (not self.local)}"
                for times_s in (self.arrival_s, self.departure_s)
            )
            raise EvshareError(
                f"session {row + 1}: its departure, {departure}, is before its arrival, {arrival}. Correct it."
            )

    def __len__(self) -> int:
        return len(self.energy_kwh)

    def unix_s(self, zone: tzinfo) -> tuple[Floats, Floats]:
        """Arrivals and departures in UTC. A local time in the repeated hour of autumn is the earlier one."""
        if not self.local or zone.utcoffset(None) == timedelta():
            return self.arrival_s, self.departure_s
        epoch = _EPOCH.replace(tzinfo=zone)
        arrival_s, departure_s = (
            np.array([(epoch + timedelta(seconds=s)).timestamp() for s in times_s.tolist()])
            for times_s in (self.arrival_s, self.departure_s)
        )
        return arrival_s, np.maximum(departure_s, arrival_s)


def sessions_from_table(table: Any) -> Sessions:
    """From a DataFrame or a dict with `COLUMNS`, or from rows that hold them as a dict or in that order."""
    notes = []
    if isinstance(table, Mapping) or hasattr(table, "columns"):
        columns = [_column(table, name) for name in COLUMNS]
        if "site" in table and (sites := len(set(table["site"]))) > 1:
            notes.append(f"The table has {sites} sites, and the sessions of all of them are used.")
    else:
        rows = [_row(row, k + 1) for k, row in enumerate(listed("sessions", table))]
        columns = [[row[k] for row in rows] for k in range(len(COLUMNS))]
    if len({len(column) for column in columns}) > 1:
        found = ", ".join(f"{name} has {len(c):,}" for name, c in zip(COLUMNS, columns, strict=True))
        raise EvshareError(f"The columns of sessions need the same length, but {found}.")
    arrivals, departures = (
        [_moment(f"session {k + 1}: {name}", value) for k, value in enumerate(column)]
        for name, column in zip(COLUMNS[:2], columns, strict=False)
    )
    local = not arrivals or arrivals[0].tzinfo is None
    for k, pair in enumerate(zip(arrivals, departures, strict=True)):
        if any((moment.tzinfo is None) != local for moment in pair):
            raise EvshareError(f"session {k + 1}: some times have a zone and some have none. Use one kind.")
    arrival_s, departure_s = (
        np.array([unix_seconds(f"session {k + 1}", moment, UTC) for k, moment in enumerate(moments)])
        for moments in (arrivals, departures)
    )
    kwh = np.array([check_number(f"session {k + 1}: energy_kwh", each) for k, each in enumerate(columns[2])])
    zone = None if local else zone_name(arrivals[0].tzinfo) or arrivals[0].strftime("%z")
    return Sessions(arrival_s, departure_s, kwh, local, None if zone == "+0000" else zone, tuple(notes))


def _column(table: Any, name: str) -> list[Any]:
    if name not in table:
        raise EvshareError(
            f"sessions has no column {name!r}. It needs {', '.join(COLUMNS)}, and has: {', '.join(map(str, table))}."
        )
    return list(listed(name, table[name]))


def _row(row: Any, number: int) -> tuple[Any, ...]:
    if isinstance(row, Mapping) and all(name in row for name in COLUMNS):
        return tuple(row[name] for name in COLUMNS)
    if isinstance(row, Mapping | str) or not np.iterable(row) or len(tuple(row)) != len(COLUMNS):
        raise EvshareError(f"session {number} must hold {', '.join(COLUMNS)}, not {row!r:.80}.")
    return tuple(row)


def _moment(key: str, given: object) -> datetime:
    value = given.astype("M8[us]").item() if isinstance(given, np.datetime64) else given
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value)
        except ValueError:
            value = None
    if not isinstance(value, date) or value != value:  # pandas' NaT is a datetime
        raise EvshareError(f"{key} must be a time, such as '2024-01-01 08:30', not {given!r:.60}.")
    if not isinstance(value, datetime):
        return datetime.combine(value, time())
    return value
