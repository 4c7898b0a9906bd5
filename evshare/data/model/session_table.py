"""Charging sessions as times and energies, from a table in Python."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any

import numpy as np

from evshare.arrays import Floats, Ints, frozen
from evshare.data.model import limits
from evshare.data.model.checked import Immutable, is_empty, listed
from evshare.data.model.declared import FORMAT_3
from evshare.data.model.local_time import unix_seconds, zone_name
from evshare.errors import EvshareError, check_number, note

COLUMNS = ("arrival", "departure", "energy_kwh")
OPTIONAL_COLUMNS = ("stated_departure", "stated_kwh", "max_kw")
OPTIONAL_FIELDS = ("stated_departure_s", "stated_kwh", "max_kw")
_TIMES, _AMOUNTS = ("arrival_s", "departure_s", "stated_departure_s"), ("energy_kwh", "stated_kwh", "max_kw")
_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True, eq=False)
class Sessions(Immutable):
    """Times are seconds since 1970: in UTC, or with `local` on the clock of the scenario that holds them."""

    arrival_s: Floats = field(repr=False)
    departure_s: Floats = field(repr=False)
    energy_kwh: Floats = field(repr=False)
    local: bool = False
    zone: str | None = field(default=None, compare=False)  # that the times came in
    notes: tuple[str, ...] = field(default=(), compare=False)
    # NaN for a session that leaves one empty.
    stated_departure_s: Floats | None = field(default=None, repr=False, metadata=FORMAT_3)
    stated_kwh: Floats | None = field(default=None, repr=False, metadata=FORMAT_3)
    max_kw: Floats | None = field(default=None, repr=False, metadata=FORMAT_3)

    def __post_init__(self) -> None:
        for key, values in self._arrays().items():
            self._set(key, frozen(np.array(values, dtype=np.float64)))
        self._set("notes", tuple(self.notes))
        limits.check_limit("sessions", len(self), limits.FILE_ROWS, "Use a shorter span.")
        for key, values in self._arrays(_AMOUNTS).items():
            good = (values > 0 if key == "max_kw" else values >= 0) & (values <= limits.POWER_KW)
            for row in np.flatnonzero(~(good | (np.isnan(values) & (key in OPTIONAL_FIELDS))))[:1]:
                place = f"session {row + 1}: {key}"
                check_number(place, values[row].item(), 0, limits.POWER_KW, above=key == "max_kw")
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

    def _arrays(self, keys: tuple[str, ...] = _TIMES + _AMOUNTS) -> dict[str, Floats]:
        return {key: values for key in keys if (values := getattr(self, key)) is not None}

    def moved(self, rows: Ints, shift_s: Floats | float = 0.0) -> "Sessions":
        """These sessions, each later by its shift. They keep no zone and no notes."""
        arrays: dict[str, Any] = {key: values[rows] for key, values in self._arrays().items()}
        return Sessions(**arrays | {key: arrays[key] + shift_s for key in self._arrays(_TIMES)})

    def in_utc(self, zone: tzinfo) -> "Sessions":
        """A local time in the repeated hour of autumn is the earlier one."""
        if not self.local or zone.utcoffset(None) == timedelta():
            return self
        epoch = _EPOCH.replace(tzinfo=zone)
        times: dict[str, Any] = {
            key: np.array(
                [(epoch + timedelta(seconds=s)).timestamp() if s == s else s for s in each.tolist()]
            )
            for key, each in self._arrays(_TIMES).items()
        }
        times["departure_s"] = np.maximum(times["departure_s"], times["arrival_s"])
        return replace(self, local=False, **times)


def sessions_from_table(table: Any) -> Sessions:
    """From a DataFrame or a dict with `COLUMNS`, or from rows that hold them as a dict or in that order.

    `OPTIONAL_COLUMNS` are known by name, and may have empty cells.
    """
    if isinstance(table, Mapping) or hasattr(table, "columns"):
        keys = list(table)
        names = (*COLUMNS, *(name for name in OPTIONAL_COLUMNS if name in keys))
        columns = {name: _column(table, name) for name in names}
        sites = set(table["site"]) if "site" in keys else set()
    else:
        rows = [_row(row, k + 1) for k, row in enumerate(listed("sessions", table))]
        keys = list(dict.fromkeys(key for row in rows for key in row))
        names = (*COLUMNS, *(name for name in OPTIONAL_COLUMNS if name in keys))
        columns = {name: [row.get(name) for row in rows] for name in names}
        sites = {row.get("site") for row in rows}
    notes = [f"The table has {len(sites)} sites, and the sessions of all of them are used."] * (
        len(sites) > 1
    )
    if unused := [repr(key) for key in keys if key not in (*names, "site")]:
        notes.append(
            f"These keys of the sessions are not used: {', '.join(unused)}. A session may hold "
            f"{', '.join(COLUMNS + OPTIONAL_COLUMNS)}; any other setting belongs to Vehicles, for all of them."
        )
        note(notes[-1])
    if len({len(column) for column in columns.values()}) > 1:
        found = ", ".join(f"{name} has {len(column):,}" for name, column in columns.items())
        raise EvshareError(f"The columns of sessions need the same length, but {found}.")

    first = _moment("session 1: arrival", columns["arrival"][0]) if columns["arrival"] else _EPOCH
    local = first.tzinfo is None

    def number(name: str, row: int, cell: object) -> float:
        if name in OPTIONAL_COLUMNS and is_empty(cell):
            return np.nan
        if name in _AMOUNTS:
            return check_number(f"session {row}: {name}", cell)
        if ((moment := _moment(f"session {row}: {name}", cell)).tzinfo is None) != local:
            raise EvshareError(f"session {row}: some times have a zone and some have none. Use one kind.")
        return unix_seconds(f"session {row}", moment, UTC)

    arrays: dict[str, Any] = {
        name + "_s" * (name not in _AMOUNTS): [number(name, k + 1, cell) for k, cell in enumerate(column)]
        for name, column in columns.items()
    }
    zone = None if local else zone_name(first.tzinfo) or first.strftime("%z")
    return Sessions(**arrays, local=local, zone=None if zone == "+0000" else zone, notes=tuple(notes))


def _column(table: Any, name: str) -> list[Any]:
    if name not in table:
        raise EvshareError(
            f"sessions has no column {name!r}. It needs {', '.join(COLUMNS)}, and has: {', '.join(map(str, table))}."
        )
    return list(listed(name, table[name]))


def _row(row: Any, number: int) -> Mapping[str, Any]:
    if isinstance(row, Mapping) and all(name in row for name in COLUMNS):
        return row
    if isinstance(row, Mapping | str) or not np.iterable(row) or len(tuple(row)) != len(COLUMNS):
        raise EvshareError(f"session {number} must hold {', '.join(COLUMNS)}, not {row!r:.80}.")
    return dict(zip(COLUMNS, row, strict=True))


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
