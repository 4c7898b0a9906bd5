"""Turns a log of charging sessions into demand."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data import limits
from evshare.data.clock import DAY_S, time_zone
from evshare.data.reading import units
from evshare.data.reading.measured import Measured
from evshare.data.reading.options import Paths, SessionOptions, blaming, expand
from evshare.data.reading.publishers import UNKNOWN, matching
from evshare.data.reading.series import TableReader, column_numbers, column_unit
from evshare.data.reading.stamps import Stamps, parse_stamps
from evshare.data.reading.table import Table, folded, read_table
from evshare.data.reading.timeline import find_zone, unknown_zone, with_zone_column
from evshare.data.reading.zones import as_index, to_utc
from evshare.errors import EvshareError, check_number

# Patterns for each column's name, best first.
NAMES = {
    "start": (r"(?!.*(zone|dis ?connect))(.*(start|begin|connect|plug ?-?in|arriv).*|von|from)",),
    "charging_end": (r".*(done ?charging|charg\w* ?(end|stop|complete)|end of charg).*",),
    "charging_time": (r"(active )?(charg\w* ?(time|duration|hours|minutes)|ladedauer|ladezeit).*",),
    "end": (r"(?!.*zone)(.*(\bend|stop|disconnect|plug ?-?out|unplug|depart|finish).*|bis|to)",),
    "duration": (r".*(duration|dauer).*",),
    "energy": (
        r"(?!.*(request|price|cost|rate|saving)).*(energ|kwh).*",
        r"(?!.*request).*(\b[km]?wh\b|consum|verbrauch).*",
    ),
    "site": (
        r"site ?(name)?|standort",
        "site ?id",
        r"(location|station|ladestation)( ?name)?",
        r"(location|station|charger|charge ?point|evse) ?(id|name)?",
    ),
}
DURATION_UNITS = {"h": r"h|hrs?|hours?|stunden", "min": r"mins?|minutes?|minuten", "s": r"s|secs?|seconds?"}
ONE_SITE = "all"
NO_ENERGY = "with no energy"
LONGEST_S = 90 * 86400  # a longer session is a mistyped date
SHORTEST_S = 60  # energy with no time to it is spread over this long


@dataclass(frozen=True, eq=False)
class Log:
    sessions: pd.DataFrame  # start_s, end_s, kwh and site of each usable row
    skipped: dict[str, int]  # by reason
    zone: str | None
    facts: dict[str, str]
    notes: tuple[str, ...]

    @property
    def sites(self) -> list[str]:
        return sorted(self.sessions["site"].unique())

    def demand(self, sites: list[str] | None = None) -> Measured:
        """Each session's energy spread evenly over its time, over the whole days that the log touches."""
        chosen = self.sessions if sites is None else self.sessions[self.sessions["site"].isin(sites)]
        first, last = (
            pd.Timestamp(s, unit="s", tz=time_zone(self.zone or "UTC"))
            for s in (self.sessions["start_s"].min(), self.sessions["end_s"].max() - 1)
        )
        days_s = [
            day.tz_localize(first.tz, ambiguous=True, nonexistent="shift_forward").timestamp()
            for day in (
                first.tz_localize(None).floor("D"),
                last.tz_localize(None).floor("D") + pd.Timedelta(days=1),
            )
        ]
        edges_s, at = np.unique(
            np.concatenate([chosen["start_s"], chosen["end_s"], days_s]), return_inverse=True
        )
        kw = (chosen["kwh"] * 3600 / (chosen["end_s"] - chosen["start_s"])).to_numpy()

        def running(each: Floats) -> Floats:
            return np.cumsum(np.bincount(at[:-2], np.concatenate([each, -each]), len(edges_s)))[:-1]

        # The count is exact, so an idle station is at zero and not at a rounding error.
        power = np.where(running(np.ones(len(kw))) > 0, running(kw).clip(min=0), 0.0)
        return Measured(
            edges_s[:-1], edges_s[1:], power, units.POWER, self.zone, facts=self.facts, notes=self.notes
        )


def read_sessions(
    path: Paths, slot_minutes: float = 10, timezone: str | None = None, **options: Any
) -> pd.DataFrame:
    """Demand in kW, with a column for each site, indexed by UTC slot starts. Energy is conserved.

    `options` are the other fields of `SessionOptions`. `attrs` holds `sessions`, the rows used;
    `skipped`, the others by reason; and `notes`. A warning tells of rows that could not be read.
    """
    slot_s = 60 * check_number("slot_minutes", slot_minutes, 0, above=True)
    log = read_log(expand(path), SessionOptions(timezone=timezone, **options))
    first, last = log.sessions["start_s"].min() // slot_s, -(-log.sessions["end_s"].max() // slot_s)
    limits.check_size(len(log.sites), int(last - first))
    edges_s = np.arange(first, last + 1) * slot_s
    demand = {}
    for site in log.sites:
        measured = log.demand([site])
        # Slots may stick out past the log's days, where nothing is drawn.
        inside = edges_s.clip(measured.start_s[0], measured.end_s[-1])
        demand[site] = measured.slot_means(inside) * np.diff(inside) / slot_s
    table = pd.DataFrame(demand, as_index(edges_s[:-1]))
    table.attrs = log.facts | {
        "sessions": len(log.sessions),
        "skipped": log.skipped,
        "notes": list(log.notes),
    }
    if set(log.skipped) - {NO_ENERGY}:
        warnings.warn(" ".join(log.notes), stacklevel=2)
    return table


def read_log(
    files: list[Path], options: SessionOptions, usual_zone: str | None = None, read: TableReader = read_table
) -> Log:
    logs = []
    for file in files:
        with blaming(file):
            logs.append(_read_one(read(file, options).rows_where(options.where or {}), options, usual_zone))
    sessions = pd.concat([log.sessions.assign(file=k) for k, log in enumerate(logs)])
    skipped = sum((Counter(log.skipped) for log in logs), Counter())
    notes = list(dict.fromkeys(note for log in logs for note in log.notes))
    key = ["start_s", "end_s", "kwh", "site"]
    # Exports that overlap repeat sessions. Within one file, twins may be two cars.
    from_earlier_file = (sessions.groupby(key)["file"].transform("min") < sessions["file"]).to_numpy()
    skipped += Counter({"already in an earlier file": int(from_earlier_file.sum())})
    sessions = sessions[~from_earlier_file][key]
    if twins := sessions.duplicated().sum():
        notes.append(f"{twins:,} sessions are the same as another, and are kept.")
    if skipped:
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in skipped.items())
        notes.insert(0, f"{len(sessions):,} sessions are used. Rows left out: {reasons}.")
    return Log(sessions, dict(skipped), logs[0].zone, logs[0].facts, tuple(notes))


def session_columns(table: Table, options: SessionOptions) -> dict[str, str]:
    """The column for each role that the table has."""
    spaced = {re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name): name for name in table.names}
    given = {role: name for role in NAMES if (name := getattr(options, f"{role}_column", None))}
    found = {role: table.find(name, f"{role}_column") for role, name in given.items()}
    for role, patterns in NAMES.items():
        if role in found or (role not in ("start", "energy", "site") and {"end", "duration"} & set(given)):
            continue
        for pattern in patterns:
            names = [
                spaced[name] for name in matching(pattern, list(spaced)) if spaced[name] not in found.values()
            ]
            if role in ("start", "charging_end", "end"):
                names = [name for name in names if table.kinds[name] == "date"] or [
                    name for name in names if table.kinds[name] == "clock" and role != "start"
                ]
            elif role != "site":
                names = [name for name in names if table.kinds[name] in ("number", "clock")]
            if len(names) > 1 and role == "energy":
                raise EvshareError(
                    f"several columns could hold the energy: {', '.join(names)}. Set energy_column."
                )
            if names:
                found[role] = names[0]
                break
    if "start" not in found and (
        dates := [name for name in table.of_kind("date") if name not in found.values()]
    ):
        found["start"] = dates[0]
    return found


def _read_one(table: Table, options: SessionOptions, usual_zone: str | None) -> Log:
    columns = session_columns(table, options)
    ends = [role for role in ("charging_end", "charging_time", "end", "duration") if role in columns]
    for needed, key in (
        (ends, "end_column or duration_column"),
        ("start" in columns, "start_column"),
        ("energy" in columns, "energy_column"),
    ):
        if not needed:
            raise EvshareError(
                f"a column of the session log is not recognised. Set {key} to one of: {', '.join(table.names)}."
            )
    stated = column_unit(table, columns["energy"], UNKNOWN)
    unit = units.UNITS[units.settle_unit(options.unit, stated, columns["energy"])]
    if not unit.per_interval or unit.quantity != units.POWER:
        raise EvshareError(
            f"column {columns['energy']!r} is not an energy. Set energy_column, or unit to Wh, kWh or MWh."
        )
    kwh = (
        column_numbers(table, columns["energy"], options.decimal, strict=False) * unit.factor * options.scale
    )

    clock = _Clock(table, options, usual_zone, columns)
    start_s = clock.utc_s("start")
    end_s, instant = np.full(len(kwh), np.nan), np.zeros(len(kwh), bool)
    for role in ends:  # the time spent charging where it is known, and else the time plugged in
        candidate = (
            clock.utc_s(role)
            if role.endswith("end")
            else start_s + _duration_s(table, columns[role], options)
        )
        end_s = np.where(np.isnan(end_s) & (candidate > start_s), candidate, end_s)
        instant |= candidate == start_s
    end_s = np.where(np.isnan(end_s) & instant, start_s + SHORTEST_S, end_s)

    faults = {
        NO_ENERGY: kwh == 0,
        "with a missing, unreadable or negative energy": ~(kwh > 0),
        "with no readable start": np.isnan(start_s),
        "with no end after the start": np.isnan(end_s),
        f"longer than {LONGEST_S // 86400} days": end_s - start_s > LONGEST_S,
    }
    usable, skipped, notes = np.ones(len(kwh), bool), {}, [*table.notes, *clock.notes]
    for reason, rows in faults.items():
        if count := int(np.sum(rows & usable)):
            skipped[reason] = count
            if reason != NO_ENERGY:
                notes.append(f"The first row {reason} is row {table.cells.index[np.argmax(rows & usable)]}.")
        usable &= ~rows
    if usable.sum() < np.sum(kwh != 0) / 2 or not usable.any():
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in skipped.items())
        raise EvshareError(
            f"most rows cannot be used: {reasons}. {' '.join(notes)} Check the columns, dayfirst and time_format."
        )
    site = table.text(columns["site"]).replace("", "(no site)").to_numpy() if "site" in columns else ONE_SITE
    sessions = pd.DataFrame({"start_s": start_s, "end_s": end_s, "kwh": kwh, "site": site})[usable]
    facts = {f"{role.replace('_', ' ')} from": name for role, name in columns.items()}
    return Log(sessions, skipped, clock.zone, facts, tuple(notes))


class _Clock:
    """The time columns of a log in UTC. They are parsed together, so that one settles the date order of all."""

    def __init__(
        self, table: Table, options: SessionOptions, usual_zone: str | None, columns: dict[str, str]
    ) -> None:
        roles = [role for role in ("start", "charging_end", "end") if role in columns]
        texts = [self._whole_stamps(table, columns, role) for role in roles]
        stamps = parse_stamps(pd.concat(texts), options.dayfirst, options.time_format)
        self.notes: list[str] = []
        self._utc_s, self.zone = {}, options.timezone
        for role, *parts in zip(roles, *(np.split(values, len(roles)) for values in stamps), strict=True):
            (local_s, offset_s), shown_zone = with_zone_column(table, Stamps(*parts))
            if (
                table.kinds[columns[role]] == "clock" and role != "start"
            ):  # an end with no date may be tomorrow
                local_s = local_s + DAY_S * (local_s < stamps.local_s[: len(local_s)])
            stated = find_zone(table, columns[role]) or find_zone(table, columns["start"])
            zone = (stated if stated == "UTC" else options.timezone or stated) or shown_zone
            is_local = np.isnan(offset_s) & ~np.isnan(local_s)
            self._utc_s[role] = local_s - offset_s
            if is_local.any():
                if zone is None and (zone := usual_zone):
                    self.notes.append(
                        f"It states no time zone, and was read in {zone}; set timezone if that is wrong."
                    )
                if zone is None:
                    raise unknown_zone(table, columns[role], is_local)
                first, second = (
                    to_utc(local_s, time_zone(zone), side, "shift_forward") for side in (True, False)
                )
                too_early = first <= self._utc_s["start"] if role != "start" else False
                self._utc_s[role] = np.where(is_local, np.where(too_early, second, first), local_s - offset_s)
            self.zone = self.zone or (shown_zone if zone == "UTC" else zone)

    @staticmethod
    def _whole_stamps(table: Table, columns: dict[str, str], role: str) -> pd.Series:
        """Join a date and a time of day that stand in columns of their own."""
        column = columns[role]
        text = table.text(column)
        if table.kinds[column] == "clock":
            return table.text(columns["start"]) + " " + text
        clocks = [
            name
            for name in matching(
                NAMES[role][0] + ("|time|uhrzeit" * (role == "start")), table.of_kind("clock")
            )
        ]
        if clocks and not any(
            re.search(r":\d\d", cell) and not cell.endswith(" 00:00:00") for cell in table.sample[column]
        ):
            return text.str.removesuffix(" 00:00:00") + " " + table.text(clocks[0])
        return text

    def utc_s(self, role: str) -> Floats:
        return self._utc_s[role]


def _duration_s(table: Table, column: str, options: SessionOptions) -> Floats:
    if table.kinds[column] == "clock":
        parts = (
            table.text(column)
            .str.extract(r"^(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?$")
            .astype(float)
        )
        in_minutes = re.search(r"(?<!h[: ])\bmm[: ]ss", folded(column))
        return (parts.fillna({0: 0, 3: 0}) @ np.array([DAY_S, 3600, 60, 1])).to_numpy() / (
            60 if in_minutes else 1
        )
    words = folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column))
    unit = options.duration_unit or next(
        (u for u, pattern in DURATION_UNITS.items() if re.search(rf"\b({pattern})\b", words)), None
    )
    if unit is None:
        raise EvshareError(
            f'column {column!r} does not state its unit. Set duration_unit to "h", "min" or "s".'
        )
    return column_numbers(table, column, options.decimal, strict=False) * {"h": 3600, "min": 60, "s": 1}[unit]
