"""Works out the stations of a new scenario from a log of charging sessions."""

from collections import Counter
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.data.reading.options import VisitOptions
from evshare.data.reading.sessions import Log, chosen_sites, read_log
from evshare.data.reading.visits import charging_time_column
from evshare.errors import EvshareError

RATINGS_KW = (3.7, 7.4, 11.0, 22.0, 50.0, 150.0, 350.0)  # of common chargers
SERVED_SHARE = 0.99  # of the logged energy: the rest may be slips in the log


class LoggedStation(NamedTuple):
    name: str
    site: str | None  # a name or a glob; None for the whole log
    charger_kw: float


class StationPlan(NamedTuple):
    stations: list[LoggedStation]
    charging_time_column: str | None
    notes: list[str]

    def rating_note(self) -> str:
        ratings = [f"{each.charger_kw:g} at {each.name}" for each in self.stations]
        if len({each.charger_kw for each in self.stations}) == 1:
            ratings = [f"{self.stations[0].charger_kw:g}"]
        return (
            f"charger_kw is {', '.join(ratings)}, the lowest common rating that delivers {SERVED_SHARE:.0%} of the "
            f"logged energy within the {'charging times' if self.charging_time_column else 'stays'}. Correct "
            "it if your chargers differ."
        )


def logged_stations(
    file: Path, patterns: list[str], all_sites: bool, zone: str | None, charger_kw: float | None
) -> StationPlan:
    """A station for each pattern, or with `all_sites` for each site that they match. With neither, one for the log."""
    try:
        log, column, notes = _read(file, zone)
    except EvshareError as error:
        if all_sites:
            raise
        if charger_kw is None:
            raise EvshareError(
                f"{error}\nTo write the scenario anyway, and set the log's options in it, add --charger-kw."
            ) from None
        unread = [LoggedStation(each if patterns[1:] else "site", each, charger_kw) for each in patterns]
        return StationPlan(unread or [LoggedStation("site", None, charger_kw)], None, [])
    if all_sites:
        patterns = sorted(set(chosen_sites([*patterns] or None, log.sites) or log.sites))
    members = [chosen_sites(pattern, log.sites) or [] for pattern in patterns] or [log.sites]
    for site, count in Counter(site for sites in members for site in sites).most_common(1):
        if count > 1:
            raise EvshareError(
                f"The site {site!r} would be in {count} stations. Give --site names that do not overlap."
            )
    stations = []
    for pattern, sites in zip_longest(patterns, members):
        name = "site" if len(members) == 1 else sites[0] if len(sites) == 1 else str(pattern)
        if len(sites) > 1:
            notes.append(
                f"{len(sites):,} sites of the log are behind the one meter of {name!r}. If each has its own, add "
                "--all-sites."
            )
        rows = log.sessions[log.sessions["site"].isin(sites)]
        hours = (rows["end_s"] - rows["start_s"]) / 3600
        hours = np.fmin(hours, rows["kwh"] / rows["max_kw"]) if column else hours
        stations.append(LoggedStation(name, pattern, charger_kw or least_rating_kw(rows["kwh"], hours)))
    return StationPlan(stations, column, notes)


def _read(file: Path, zone: str | None) -> tuple[Log, str | None, list[str]]:
    """The log, with each vehicle's rate if it has usable charging times; their column; and a note on them."""
    log = read_log([file], VisitOptions(), zone, plugged_in=True)
    if (column := charging_time_column(log)) is None:
        text = "The log has no charging times, so uncontrolled vehicles take charger_kw. If they charge more slowly, "
        return log, None, [text + "its peaks, and every saving, are overstated."]
    try:
        log = read_log([file], VisitOptions(charging_time_column=column), zone, plugged_in=True)
    except EvshareError as error:
        return (
            log,
            None,
            [f"The charging times are not used, so uncontrolled vehicles take charger_kw. {error}"],
        )
    return log, column, [f"Each vehicle charges no faster than it did in the log, by {column!r}."]


def least_rating_kw(kwh: Floats, hours: Floats) -> float:
    enough = (kw for kw in RATINGS_KW if np.minimum(kwh, kw * hours).sum() >= SERVED_SHARE * kwh.sum())
    return next(enough, RATINGS_KW[-1])
