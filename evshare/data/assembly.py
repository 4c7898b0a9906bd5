"""Puts the series of a scenario file on one grid of slots, and says what that took."""

from dataclasses import replace
from datetime import UTC, date, datetime, time
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.data import limits
from evshare.data.clock import DAY_S, time_zone, unix_seconds
from evshare.data.reading import units
from evshare.data.reading.aligning import aligned
from evshare.data.reading.measured import Measured
from evshare.data.reading.options import FileOptions, SeriesOptions, SessionOptions, blaming, expand
from evshare.data.reading.series import measure_series
from evshare.data.reading.sessions import read_log
from evshare.data.reading.table import Table, folded, read_table
from evshare.data.reading.zones import moment
from evshare.data.recutting import Cut, Spans, episodes_touching
from evshare.data.schema import ScenarioTable, SessionSource
from evshare.errors import EvshareError, check_choice, check_number, suggest

NIGHT_DRAW = 0.05  # of the peak; an inverter or a sensor at night reads less than this below zero
PRICES = ("buy", "sell", "buy_fee")


class Key(NamedTuple):
    owner: str  # "tariff", or a station
    role: str

    def __str__(self) -> str:
        return f"{self.owner} {self.role}"


class Assembly(NamedTuple):
    series: dict[Key, Floats]
    settings: dict[str, Any]  # for `Scenario`
    sources: dict[Key, Measured]


def assemble(table: ScenarioTable, sources: dict[Key, Any], folder: Path) -> Assembly:
    slot_s = 60 * limits.check_slot_minutes(table.slot_minutes)
    check_choice("long_gaps", table.long_gaps, ("error", "drop"))
    reader, measured = _Reader(folder, table.timezone), {}
    for key, source in sources.items():
        with blaming(key):
            measured[key] = reader.measure(source, key.role)
    zone = table.timezone or next((each.zone for each in measured.values() if each.zone), "UTC")
    currency = table.currency or next((each.currency for each in measured.values() if each.currency), "USD")
    for key, each in measured.items():
        if each.currency not in (None, currency) and sources[key].scale is None:
            measured[key] = each.noted(
                f"Its prices are in {each.currency}, not {currency}; scale converts them."
            )

    asked_s = [_unix("start", table.start, zone), _unix("end", table.end, zone)]
    moving = [
        key for key, source in sources.items() if source.align or (table.align and source.align is None)
    ]
    if moving and len(moving) == len(sources) and None in asked_s:
        moving.pop(0)  # something has to set the dates: the prices, if they come from a file
    first_s, last_s = _common_span(
        {key: each for key, each in measured.items() if key not in moving}, asked_s, slot_s
    )
    if moving:  # aligning walks through every day
        limits.check_size(len(table.station), int((last_s - first_s) / slot_s))
    for key in moving:
        with blaming(key):
            measured[key] = aligned(measured[key], first_s, last_s, zone, keep_weekdays=key.role != "pv")
    first_s, last_s = _common_span(measured, asked_s, slot_s)

    settings: dict[str, Any] = {"timezone": zone, "currency": currency}
    if np.isfinite(first_s):
        settings["start"] = datetime.fromtimestamp(first_s, UTC)
    if not np.isfinite(last_s - first_s):
        return Assembly({}, settings, {})
    slots = int((last_s - first_s) / slot_s + 1e-9)
    limits.check_size(len(table.station), slots)
    edges_s = first_s + slot_s * np.arange(slots + 1)
    episode_days = check_number("episode_days", table.episode_days, 0, above=True)
    episode_slots = max(round(min(episode_days * DAY_S / slot_s, slots)), 1)
    gaps: Spans = ()
    for key, each in measured.items():
        with blaming(key):
            measured[key], spoiled = _account_for_gaps(each, edges_s, episode_slots, table)
        gaps += spoiled
    notes = [f"{key}: {note}" for key, each in measured.items() for note in each.notes]
    if any(each.end_s[-1] - each.start_s[0] > last_s - first_s + DAY_S for each in measured.values()):
        notes.append(f"The span that all series cover is used: {moment(first_s)} to {moment(edges_s[-1])}.")
    episode_minutes = episode_slots * table.slot_minutes
    dropped = episodes_touching(gaps, episode_minutes, slots // episode_slots)
    cut = Cut(table.slot_minutes, slots, episode_minutes, dropped, gaps)
    settings |= {"slots": slots, "dropped_episodes": dropped, "notes": notes, "_cut": cut}
    return Assembly({key: each.slot_means(edges_s) for key, each in measured.items()}, settings, measured)


class _Reader:
    """Reads sources. Each file is parsed once, however many series it holds."""

    def __init__(self, folder: Path, usual_zone: str | None) -> None:
        self._folder, self._usual_zone = folder, usual_zone
        self._tables: dict[tuple[object, ...], Table] = {}

    def _table(self, file: Path, options: FileOptions) -> Table:
        key = (file, options.encoding, options.sheet)
        if key not in self._tables:
            self._tables[key] = read_table(file, options)
        return self._tables[key]

    def measure(self, source: Any, role: str) -> Measured:
        keys = {
            k: v
            for k, v in source.given().items()
            if k not in ("file", "sessions", "site", "align", "shift_days")
        }
        if isinstance(source, SessionSource):
            log = read_log(
                expand(source.sessions, self._folder), SessionOptions(**keys), self._usual_zone, self._table
            )
            measured = log.demand(_chosen_sites(source.site, log.sites))
        else:
            measured = measure_series(
                expand(source.file, self._folder), SeriesOptions(**keys), self._usual_zone, self._table
            )
        if source.shift_days:
            shift_s = DAY_S * check_number("shift_days", source.shift_days, -36500, 36500)
            measured = replace(measured, start_s=measured.start_s + shift_s, end_s=measured.end_s + shift_s)
        if measured.quantity == units.IRRADIANCE and role == "pv":
            raise EvshareError("this is irradiance. Set peak_kw to the output of the panels at 1,000 W/m².")
        if measured.quantity != (units.PRICE if role in PRICES else units.POWER):
            raise EvshareError(
                f"it needs a {'price' if role in PRICES else 'power'}, but the values are "
                f"{measured.quantity}. Check column and unit."
            )
        return measured if role in PRICES else _not_negative(measured, NIGHT_DRAW * (role == "pv"))


def _chosen_sites(asked: str | int | list[str | int] | None, sites: list[str]) -> list[str] | None:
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


def _not_negative(measured: Measured, tolerated_share: float) -> Measured:
    values, lowest = measured.values, int(np.argmin(measured.values))
    if values[lowest] < -tolerated_share * max(values.max(), 0):
        raise EvshareError(
            f"it is {values[lowest]:g} kW at {moment(measured.start_s[lowest])}. If that marks a missing value, "
            "empty the cell; if the file counts this power as negative, set scale = -1."
        )
    if count := np.sum(values < 0):
        return replace(measured, values=values.clip(min=0)).noted(
            f"{count:,} small negative readings became zero."
        )
    return measured


def _unix(key: str, edge: date | datetime | None, zone: str) -> float | None:
    if edge is None:
        return None
    when = edge if isinstance(edge, datetime) else datetime.combine(edge, time())
    return unix_seconds(key, when, time_zone(zone))


def _common_span(
    measured: dict[Key, Measured], asked_s: list[float | None], slot_s: float
) -> tuple[float, float]:
    first_s = max(
        [*(each.start_s[0] for each in measured.values()), -np.inf if asked_s[0] is None else asked_s[0]]
    )
    last_s = min(
        [*(each.end_s[-1] for each in measured.values()), np.inf if asked_s[1] is None else asked_s[1]]
    )
    if last_s - first_s < slot_s:
        spans = [
            f"  {key}: {each.span()}{' (a typical year)' * each.typical_year}"
            for key, each in measured.items()
        ]
        spans += [
            f"  {key}: {moment(s)}" for key, s in zip(("start", "end"), asked_s, strict=True) if s is not None
        ]
        fix = "Supply data for the same dates, or set align = true on the series from other years."
        raise EvshareError("\n".join(["the series do not overlap by a whole slot:", *spans, fix]))
    return first_s, last_s


def _account_for_gaps(
    measured: Measured, edges_s: Floats, episode_slots: int, table: ScenarioTable
) -> tuple[Measured, Spans]:
    """Note the short gaps, which `slot_means` fills. Returns the long ones, too."""
    gaps = measured.gaps()
    gaps = gaps[(gaps[:, 1] > edges_s[0]) & (gaps[:, 0] < edges_s[-1])]
    minutes = np.diff(gaps, axis=1)[:, 0] / 60
    is_long = minutes > check_number("max_gap_minutes", table.max_gap_minutes, 0)
    if np.any(~is_long):
        where = f"{minutes[~is_long].sum():,.0f} minutes in all, the first at {moment(gaps[~is_long][0, 0])}"
        measured = measured.noted(f"{np.sum(~is_long):,} short gaps were filled: {where}.")
    if not is_long.any():
        return measured, ()
    if table.long_gaps == "error":
        raise EvshareError(
            f"it has no data from {moment(gaps[is_long][0, 0])} to {moment(gaps[is_long][0, 1])} "
            f"({is_long.sum():,} long gaps "
            'in all). Set long_gaps = "drop" to leave out those episodes, or raise max_gap_minutes to fill them.'
        )
    spans = tuple((low, high) for low, high in ((gaps[is_long] - edges_s[0]) / 60).tolist())
    spoiled = episodes_touching(
        spans, episode_slots * table.slot_minutes, (len(edges_s) - 1) // episode_slots
    )
    return measured.noted(
        f"{is_long.sum():,} long gaps; episodes dropped: {', '.join(map(str, spoiled)) or 'none'}."
    ), spans
