"""Reads a session log as vehicles, each with the time that it was plugged in."""

from dataclasses import replace
from typing import Any

import numpy as np

from evshare.data.model.session_table import OPTIONAL_FIELDS, Sessions
from evshare.data.reading.options import Paths, VisitOptions, expand
from evshare.data.reading.sessions import Log, chosen_sites, read_log
from evshare.data.reading.table import folded
from evshare.data.reading.zone_columns import ASSUMED_ZONE
from evshare.errors import EvshareError, check_flag

Sites = str | int | list[str | int] | None


def read_visits(path: Paths, site: Sites = None, skip_backwards: bool = False, **options: Any) -> Sessions:
    """The sessions of a log, for `Vehicles`. Stamps that state no zone are on the scenario's clock.

    `site` is a name, a glob or a list, and `options` are the fields of `VisitOptions`. A departure before
    its arrival is an error, unless `skip_backwards` leaves such rows out.

    A vehicle stays for the time that it was plugged in; if the log gives only the charging time, a note says so. In
    the optional columns of statements and rates, a cell that is unreadable or impossible counts as empty, and a note
    names the first. `scale` applies to those energies and powers too.
    """
    files, given = expand(path), VisitOptions(**options)
    log = read_log(files, given, "UTC+0", plugged_in=True)
    sessions = visits(log, site, check_flag("skip_backwards", skip_backwards))
    if (assumed := ASSUMED_ZONE.format("UTC+0")) not in log.notes:
        return sessions
    # Only stamps that state no zone move with the zone that is assumed.
    other = visits(read_log(files, given, "UTC+1", plugged_in=True), site, skip_backwards=True)
    moved_s = (sessions.arrival_s - 3600, sessions.departure_s - 3600)
    if len(other) != len(sessions) or not np.allclose(moved_s, (other.arrival_s, other.departure_s), 0, 1):
        read_log(files, given, plugged_in=True)  # some stamps state a zone; this names a row that does not
    return replace(sessions, local=True, zone=None, notes=tuple(n for n in sessions.notes if n != assumed))


def charging_time_column(log: Log) -> str | None:
    """The column that says for how long, or until when, each vehicle charged."""
    return log.facts.get("charging time from") or log.facts.get("charging end from")


def visits(log: Log, site: Sites, skip_backwards: bool) -> Sessions:
    """The sessions of some sites, from a log that was read with `plugged_in`."""
    sites, notes = chosen_sites(site, log.sites) or log.sites, list(log.notes)
    for name, place in log.backwards.items():
        if not skip_backwards and (site is None or folded(name) in map(folded, sites)):
            raise EvshareError(
                f"{place}: the departure is before the arrival. Correct it, or set skip_backwards to leave "
                "such rows out."
            )
    if site is None and len(sites) > 1:
        notes.append(f"The log has {len(sites):,} sites, and all of them are used; site chooses some.")
    if "max_kw" not in log.sessions and (column := charging_time_column(log)):
        notes.append(
            f"{column!r} is not used, so every vehicle can charge at charger_kw, and uncontrolled peaks may be above "
            "the logged ones. In format 3, charging_time_column gives each vehicle its logged rate."
        )
    rows = log.sessions[log.sessions["site"].isin(sites)]
    columns = (rows[name].to_numpy() for name in ("start_s", "end_s", "kwh"))
    optional = {name: rows[name].to_numpy() for name in OPTIONAL_FIELDS if name in rows}
    return Sessions(*columns, local=False, zone=log.zone, notes=tuple(notes), **optional)  # type: ignore[misc]
