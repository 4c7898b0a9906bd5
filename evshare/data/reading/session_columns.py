"""Finds the columns of a session log, and reads its times and durations."""

import contextlib
import re

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data.model.local_time import DAY_S, time_zone
from evshare.data.reading import durations
from evshare.data.reading.choosing import Choice, choose_column
from evshare.data.reading.columns import column_numbers, foreign_unit
from evshare.data.reading.options import SessionOptions
from evshare.data.reading.plausibility import DOUBT, session_doubts
from evshare.data.reading.publishers import matching
from evshare.data.reading.stamps import MIDNIGHT_TAIL, Stamps, has_clock, parse_stamps, stated_dayfirst
from evshare.data.reading.table import TextTable, words_of
from evshare.data.reading.zone_columns import assumed_zone, find_zone, settle_zone, zone_column
from evshare.data.reading.zones import FARTHEST_S, to_utc
from evshare.errors import EvshareError

_NOT_STATED = r"(?!.*(stated|estimated|expected|planned))"
_END = r"(?!.*zone)(.*(\bend|stop|disconnect|plug ?-?out|unplug|depart|finish).*|bis|to)"
_ENERGY = r"(?!.*(request|price|cost|rate|saving)).*(energ|kwh).*"
NAMED_ONLY = ("stated_departure", "stated_energy", "power")  # roles that no header gives a column
# Patterns for each column's name, best first.
NAMES = {
    "start": (r"(?!.*(zone|dis ?connect))(.*(start|begin|connect|plug ?-?in|arriv).*|von|from)",),
    "charging_end": (r".*(done ?charging|charg\w* ?(end|stop|complete)|end of charg).*",),
    "charging_time": (r"(active )?(charg\w* ?(time|duration|hours|minutes)|ladedauer|ladezeit).*",),
    "end": (_NOT_STATED + _END, _END),
    "duration": (r".*(duration|dauer).*",),
    "energy": (
        _NOT_STATED + _ENERGY,
        _ENERGY,
        r"(?!.*request).*(\b[km]?wh\b|consum|verbrauch).*",
    ),
    "site": (
        r"site ?(name)?|standort",
        "site ?id",
        r"(location|station|ladestation)( ?name)?",
        r"(location|station|charger|charge ?point|evse) ?(id|name)?",
    ),
}


def session_columns(
    table: TextTable, options: SessionOptions
) -> tuple[dict[str, str], str | None, list[str]]:
    """The column for each role that the table has; the energy's unit, if choosing its column showed that; and notes."""
    spaced = {re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name): name for name in table.names}
    given = {
        role: name for role in (*NAMES, *NAMED_ONLY) if (name := getattr(options, f"{role}_column", None))
    }
    found = {role: table.find(name, f"{role}_column") for role, name in given.items()}
    if "charging_time" in found and table.kinds[found["charging_time"]] == "date":
        found["charging_end"] = found.pop("charging_time")
    for role in found.keys() & NAMED_ONLY:
        if foreign := foreign_unit(table, found[role]):
            raise EvshareError(
                f"{role}_column is {found[role]!r}, which is in {foreign}. Name another column, or convert this one."
            )
    energy, notes = Choice("", None, []), list[str]()
    for role, patterns in NAMES.items():
        if role in found or (role not in ("start", "energy", "site") and {"end", "duration"} & set(given)):
            continue
        for pattern in patterns:
            names = [
                spaced[name] for name in matching(pattern, list(spaced)) if spaced[name] not in found.values()
            ]
            if role in ("start", "charging_end", "end"):
                clocks = [name for name in names if table.kinds[name] == "clock" and role != "start"]
                names = [name for name in names if _holds_times(table, name)] or clocks
                if not table.of_kind("clock"):  # then a date alone is the coarser of two
                    names = [
                        n for n in names if table.kinds[n] != "date" or has_clock(table.sample[n])
                    ] or names
            elif role != "site":
                kinds = ("number",) if role == "energy" else ("number", "clock", "duration")
                names = [name for name in names if table.kinds[name] in kinds]
            names = table.foremost(names)
            if len(names) > 1 and role in ("charging_time", "duration"):
                names = [_finest_duration(table, options, names, notes)]
            if names and role == "energy":
                energy = _energy_choice(table, options, names, found)
                names = [energy.column]
                if foreign_unit(table, energy.column):  # it stays only if no later pattern finds a better one
                    found[role] = energy.column
                    continue
            if names:
                found[role] = names[0]
                break
    if "start" not in found and (
        dates := [name for name in table.of_kind("date") if name not in found.values()]
    ):
        found["start"] = dates[0]
    return found, energy.unit, [*notes, *energy.notes]


def _energy_choice(
    table: TextTable, options: SessionOptions, fitting: list[str], found: dict[str, str]
) -> Choice:
    spare = [name for name in table.of_kind("number") if name not in found.values()]
    if not (choice := choose_column(table, fitting, options, ("Wh", "kWh", "MWh"), spare)):
        raise EvshareError(f"several columns could hold the energy: {', '.join(fitting)}. Set energy_column.")
    return choice


def _finest_duration(table: TextTable, options: SessionOptions, names: list[str], notes: list[str]) -> str:
    """The first in the unit asked for, unless another gives the same lengths with less rounding."""
    asked = [name for name in names if durations.stated_unit(words_of(name)) == (options.duration_unit or "")]
    seconds = {}
    for name in asked or names:
        with contextlib.suppress(EvshareError):  # if this column is read, the reader tells why it cannot be
            seconds[name] = np.nan_to_num(duration_s(table, name, options, []), posinf=0).clip(0, FARTHEST_S)
    rounding_s = {name: np.gcd.reduce([3600, *each.round().astype(int)]) for name, each in seconds.items()}
    first = (asked or names)[0]
    twins = [
        name
        for name in seconds
        if first in seconds and all(abs(seconds[name] - seconds[first]) < rounding_s[first])
    ]
    if (best := min(twins, key=rounding_s.__getitem__, default=first)) != names[0]:
        notes.append(f"Column {best!r} is read, and not {names[0]!r}; name another if that is wrong.")
    return best


def _holds_times(table: TextTable, name: str) -> bool:
    """Dates, or numbers as large as Unix times and a spreadsheet's day numbers."""
    return table.kinds[name] == "date" or bool(re.fullmatch(r"\d{5,}([.,]\d+)?", table.sample[name][0]))


def whole_stamps(table: TextTable, columns: dict[str, str], role: str) -> pd.Series:
    """Join a date and a time of day that stand in columns of their own."""
    column = columns[role]
    text = table.text(column)
    if table.kinds[column] == "clock":
        return table.text(columns["start"]).str.replace(MIDNIGHT_TAIL, "", regex=True) + " " + text
    if role in NAMED_ONLY:
        return text
    clocks = matching(NAMES[role][-1] + "|time|uhrzeit" * (role == "start"), table.of_kind("clock"))
    if clocks and not has_clock(table.sample[column]):
        return text.str.replace(MIDNIGHT_TAIL, "", regex=True) + " " + table.text(clocks[0])
    return text


def _both_passes(local_s: Floats, zone: str) -> list[Floats]:
    """Unix times, taking the hour that repeats as its first pass, and as its second."""
    return [to_utc(local_s, time_zone(zone), is_first, "shift_forward") for is_first in (True, False)]


class LogClock:
    """The time columns of a log in UTC. They are parsed together, so that one settles the date order of all."""

    def __init__(
        self, table: TextTable, options: SessionOptions, usual_zone: str | None, columns: dict[str, str]
    ) -> None:
        roles = [role for role in ("start", "charging_end", "end", "stated_departure") if role in columns]
        texts = [whole_stamps(table, columns, role) for role in roles]
        dayfirst = stated_dayfirst(columns["start"]) if options.dayfirst is None else options.dayfirst
        stamps = parse_stamps(pd.concat(texts), dayfirst, options.time_format)
        stamps.local_s[np.abs(stamps.local_s) > FARTHEST_S] = np.nan  # such as 9999-12-31 for "still open"
        starts_s = stamps.local_s[: len(texts[0])]
        self.notes = session_doubts(starts_s[~np.isnan(starts_s)])
        self.utc_s, self.zone = dict[str, Floats](), options.timezone
        self._table, self._columns, self._starts_s = table, columns, starts_s
        for role, *parts in zip(roles, *(np.split(values, len(roles)) for values in stamps), strict=True):
            self._place(role, Stamps(*parts), options.timezone, usual_zone)

    def _place(self, role: str, own: Stamps, timezone: str | None, usual_zone: str | None) -> None:
        """Put one column in UTC. What an end does not state of its zone, it takes from the start."""
        table, column, start = self._table, self._columns[role], self._columns["start"]
        beside_start = zone_column(table, start)
        beside = zone_column(table, column) or beside_start
        stated = find_zone(table, column) or (
            None if "local" in words_of(column) else find_zone(table, start)
        )
        (local_s, offset_s), zone, shown_zone, doubts = settle_zone(table, own, beside, stated, timezone)
        if table.kinds[column] == "clock" and role != "start":  # it may be tomorrow
            local_s = local_s + DAY_S * (local_s < self._starts_s)
        is_borrowed = role != "start" and beside == beside_start and np.isnan(own.offset_s).all()
        if is_borrowed and len(np.unique(offset_s[~np.isnan(offset_s)])) > 1:
            zone = zone or usual_zone
            offset_s = self._ends_offsets_s(offset_s, zone)
        is_local = np.isnan(offset_s) & ~np.isnan(local_s)
        self.utc_s[role] = local_s - offset_s
        if is_local.any():
            self.notes += [doubt for doubt in doubts if doubt not in self.notes]
            zone = zone or assumed_zone(table, column, is_local, usual_zone, self.notes)
            first, second = _both_passes(local_s, zone)
            too_early = first <= self.utc_s["start"] if role != "start" else False
            self.utc_s[role] = np.where(is_local, np.where(too_early, second, first), local_s - offset_s)
        self.zone = self.zone or (shown_zone if zone in ("UTC", None) else zone)

    def _ends_offsets_s(self, offset_s: Floats, zone: str | None) -> Floats:
        """A start's offset is wrong for an end after a clock change. NaN leaves the ends to a zone that fits."""
        (first, second), starts_s = _both_passes(self._starts_s, zone or "UTC"), self.utc_s["start"]
        if np.all((first == starts_s) | (second == starts_s) | np.isnan(starts_s)):
            return np.full(len(offset_s), np.nan)
        self.notes.append(
            f"{DOUBT}the ends state no zone, and take that of their starts, so a stay across a clock change is an "
            "hour off. To prevent that, set timezone to the name of the place's zone."
        )
        return offset_s


def duration_s(table: TextTable, column: str, options: SessionOptions, notes: list[str]) -> Floats:
    """Each cell by its own form. A plain number has the unit of the option or of the header."""
    text, header = table.text(column), words_of(column)
    in_minutes = bool(re.search(r"(?<!h[: ])\bmm[: ]ss", header))
    seconds = np.fmax(
        text.map({cell: durations.clock_seconds(cell, in_minutes) for cell in text.unique()}).to_numpy(float),
        text.map({cell: durations.worded_seconds(cell) for cell in text.unique()}).to_numpy(float),
    )
    numbers = column_numbers(table, column, options.decimal, strict=False)
    if not np.any(np.nan_to_num(numbers)):
        return np.fmax(seconds, numbers)
    is_clock = bool(re.search(r"\b(h+[: ]mm|mm[: ]ss)", header))
    unit = options.duration_unit or (None if is_clock else durations.stated_unit(header))
    if unit is None and is_clock and np.nanmedian(numbers) < 1:
        unit = "d"
        notes.append(
            f"The numbers in {column!r} are read as a spreadsheet's fractions of a day; see duration_unit."
        )
    if unit is None and table.kinds[column] != "number":
        return seconds  # the few numbers among them are unreadable
    if unit is None:
        raise EvshareError(
            f"column {column!r} does not state the unit of its numbers. Set duration_unit to one of: "
            f"{', '.join(durations.UNITS)}."
        )
    return np.fmax(seconds, numbers * durations.UNITS[unit][0])
