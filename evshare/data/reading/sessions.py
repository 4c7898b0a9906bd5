"""Reads a log of charging sessions, and turns it into demand."""

import warnings
from collections import Counter
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data.model import limits
from evshare.data.model.checked import blaming
from evshare.data.model.local_time import DAY_S, midnights_around, time_zone
from evshare.data.reading import units
from evshare.data.reading.columns import read_quantity
from evshare.data.reading.measured import Measured
from evshare.data.reading.options import Paths, SessionOptions, VisitOptions, expand
from evshare.data.reading.plausibility import duration_doubts
from evshare.data.reading.publishers import UNKNOWN
from evshare.data.reading.series import TableReader
from evshare.data.reading.session_columns import LogClock, duration_s, session_columns
from evshare.data.reading.table import TextTable, folded, read_table
from evshare.data.reading.visit_columns import visit_columns
from evshare.data.reading.zones import as_index
from evshare.errors import EvshareError, suggest

ONE_SITE = "all"
NO_ENERGY = "with no energy"
BACKWARDS = "with the departure before the arrival"
CHARGING, PLUGGED_IN = ("charging_end", "charging_time"), ("end", "duration")  # columns that end a session
LONGEST_S = 90 * DAY_S  # a longer session is a mistyped date
LONGEST_SLOT_MINUTES = 10 * 366 * 1440
SHORTEST_S = 60  # energy with no time to it is spread over this long


@dataclass(frozen=True, eq=False)
class Log:
    sessions: pd.DataFrame  # start_s, end_s, kwh and site of each usable row; and any `visit_columns`
    skipped: dict[str, int]  # by reason
    zone: str | None
    facts: dict[str, str]
    notes: tuple[str, ...]
    backwards: dict[str, str]  # by site, its first row with the departure before the arrival

    @property
    def sites(self) -> list[str]:
        return sorted(self.sessions["site"].unique())

    def demand(self, sites: list[str] | None = None) -> Measured:
        """Each session's energy spread evenly over its time, over the whole days that the log touches."""
        chosen = self.sessions if sites is None else self.sessions[self.sessions["site"].isin(sites)]
        zone = time_zone(self.zone or "UTC")
        days_s = midnights_around(self.sessions["start_s"].min(), self.sessions["end_s"].max() - 1e-3, zone)
        edges_s, at = np.unique(
            np.concatenate([chosen["start_s"], chosen["end_s"], days_s]), return_inverse=True
        )
        kw = (chosen["kwh"] * 3600 / (chosen["end_s"] - chosen["start_s"])).to_numpy()

        def running(each: Floats) -> Floats:
            return np.cumsum(np.bincount(at[:-2], np.concatenate([each, -each]), len(edges_s)), dtype=float)[
                :-1
            ]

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
    `skipped`, the others by reason; and `notes`. A warning tells of unreadable rows and of guesses.

    A duration may be written as `1:17:00`, `1h17m0s`, `1 hour 17 minutes` or `PT1H17M`. A plain number has the unit of
    its header or of `duration_unit`. Numbers below 1 under a header such as `(hh:mm:ss)` are a spreadsheet's fractions
    of a day, and a note says so.
    """
    slot_s = 60 * limits.check_slot_minutes(slot_minutes, LONGEST_SLOT_MINUTES)
    if slot_s < 1:  # the index is in seconds
        raise EvshareError(f"slot_minutes must be a second or more, not {slot_minutes:g} minutes.")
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
    if set(log.skipped) - {NO_ENERGY} or len(log.notes) > bool(log.skipped):
        warnings.warn(" ".join(log.notes), stacklevel=2)
    return table


def chosen_sites(asked: str | int | list[str | int] | None, sites: list[str]) -> list[str] | None:
    if asked is None:
        return None
    chosen = []
    for pattern in asked if isinstance(asked, list) else [asked]:
        found = [
            site
            for site in sites
            if folded(site) == folded(pattern) or fnmatchcase(folded(site), folded(pattern))
        ]
        if not found:
            raise EvshareError(f"the log has no site {pattern!r}. {suggest(pattern, sites)}")
        chosen += found
    return chosen


def read_log(
    files: list[Path],
    options: SessionOptions,
    usual_zone: str | None = None,
    read: TableReader = read_table,
    plugged_in: bool = False,
) -> Log:
    """A session lasts while it charges, or with `plugged_in` until it leaves. Either stands in for the other."""
    logs = []
    for file in files:
        with blaming(file):
            table = read(file, options).rows_where(options.where or {})
            logs.append(_read_one(table, options, usual_zone, plugged_in))
    sessions = pd.concat([log.sessions.assign(file=k) for k, log in enumerate(logs)])
    skipped = sum((Counter(log.skipped) for log in logs), Counter())
    notes = list(dict.fromkeys(note for log in logs for note in log.notes))
    spellings = sessions["site"].groupby(sessions["site"].map(folded).to_numpy()).transform("first")
    if respelled := np.sum(spellings.to_numpy() != sessions["site"].to_numpy()):
        notes.append(
            f"{respelled:,} site names differ from another only in case or spacing, and count as it."
        )
    sessions["site"] = spellings.to_numpy()
    key = ["start_s", "end_s", "kwh", "site"]
    # Exports that overlap repeat sessions. Within one file, twins may be two cars.
    from_earlier_file = (sessions.groupby(key)["file"].transform("min") < sessions["file"]).to_numpy()
    skipped += Counter({"already in an earlier file": int(from_earlier_file.sum())})
    sessions = sessions[~from_earlier_file].drop(columns="file")
    if twins := sessions.duplicated(key).sum():
        notes.append(f"{twins:,} sessions are the same as another, and are kept.")
    if skipped:
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in skipped.items())
        notes.insert(0, f"The log has {len(sessions):,} usable sessions. Rows left out: {reasons}.")
    backwards = {
        site: f"{file}, {row}"
        for file, log in zip(files, logs, strict=True)
        for site, row in log.backwards.items()
    }
    return Log(sessions, dict(skipped), logs[0].zone, logs[0].facts, tuple(notes), backwards)


def _site_names(cells: pd.Series) -> np.ndarray:
    """As they would be typed: a Mac may write an accent apart from its letter, and a web page a no-break space."""
    return cells.str.normalize("NFC").str.replace("\xa0", " ").replace("", "(no site)").to_numpy()


def _read_one(table: TextTable, options: SessionOptions, usual_zone: str | None, plugged_in: bool) -> Log:
    columns, energy_unit, choices = session_columns(table, options)
    ends = [
        role for role in (PLUGGED_IN + CHARGING if plugged_in else CHARGING + PLUGGED_IN) if role in columns
    ]
    for needed, key in (
        (ends, "end_column or duration_column"),
        ("start" in columns, "start_column"),
        ("energy" in columns, "energy_column"),
    ):
        if not needed:
            raise EvshareError(
                f"a column of the session log is not recognised. Set {key} to one of: {', '.join(table.names)}."
            )
    energy = read_quantity(table, columns["energy"], options, UNKNOWN, False, energy_unit)
    unit = units.UNITS[energy.unit]
    if not unit.per_interval or unit.quantity != units.POWER:
        raise EvshareError(
            f"column {columns['energy']!r} is not an energy. Set energy_column, or unit to Wh, kWh or MWh."
        )
    kwh = energy.values * unit.factor * options.scale
    clock = LogClock(table, options, usual_zone, columns)
    start_s = clock.utc_s["start"]
    end_s, instant = np.full(len(kwh), np.nan), np.zeros(len(kwh), bool)
    backward, stand_ins = np.zeros(len(kwh), bool), 0
    notes = [*table.notes, *clock.notes, *choices, *energy.notes]
    for role in ends:
        if role != ends[0] and not np.isnan(end_s[kwh > 0]).any():
            break  # a column that no row needs may be as unclear as it likes
        if role.endswith("end"):
            candidate = clock.utc_s[role]
        else:
            candidate = start_s + duration_s(table, columns[role], options, notes)
            notes += duration_doubts(candidate, clock.utc_s["end"], columns[role]) if "end" in columns else []
        if plugged_in:
            backward |= np.isnan(end_s) & (candidate < start_s)
            stand_ins += np.sum(np.isnan(end_s) & (candidate > start_s) & ~backward) * (role in CHARGING)
        end_s = np.where(np.isnan(end_s) & (candidate > start_s), candidate, end_s)
        instant |= candidate == start_s
    end_s = np.where(np.isnan(end_s) & instant, start_s + SHORTEST_S, end_s)

    faults = {
        NO_ENERGY: kwh == 0,
        "with a missing, unreadable or negative energy": ~(kwh > 0) | np.isinf(kwh),
        "with no readable start": np.isnan(start_s),
        BACKWARDS: backward,
        "with no end after the start": np.isnan(end_s),
        f"longer than {LONGEST_S // DAY_S} days": end_s - start_s > LONGEST_S,
    }
    usable, skipped = np.ones(len(kwh), bool), {}
    if stand_ins:
        notes.append(f"{stand_ins:,} sessions give no departure, and leave when their charging ends.")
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
    site = _site_names(table.text(columns["site"])) if "site" in columns else ONE_SITE
    sessions = pd.DataFrame({"start_s": start_s, "end_s": end_s, "kwh": kwh, "site": site})
    if isinstance(options, VisitOptions):
        sessions = sessions.assign(**visit_columns(table, options, columns, clock, kwh, energy.unit, notes))
    wrong = sessions["site"][backward & (kwh != 0)].drop_duplicates()
    backwards = {name: f"row {table.cells.index[k]}" for k, name in wrong.items()}
    facts = {f"{role.replace('_', ' ')} from": name for role, name in columns.items()}
    return Log(sessions[usable], skipped, clock.zone, facts, tuple(notes), backwards)
