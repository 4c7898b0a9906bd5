"""Puts the series of a scenario file on one grid of slots, and says what that took."""

from dataclasses import replace
from datetime import UTC, date, datetime, time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.data.file_format.schema import FileSource
from evshare.data.file_format.slot_length import fitting_slot_minutes, mixing_note
from evshare.data.file_format.source_tables import Key, SourceReader
from evshare.data.model import limits
from evshare.data.model.checked import blaming
from evshare.data.model.declared import PRICE
from evshare.data.model.local_time import DAY_S, time_zone, unix_seconds
from evshare.data.model.resampling import Cut, Spans, episodes_touching
from evshare.data.model.session_table import Sessions
from evshare.data.reading.aligning import aligned, aligned_sessions
from evshare.data.reading.measured import Measured
from evshare.data.reading.plausibility import sunshine_doubts
from evshare.data.reading.zones import moment
from evshare.errors import EvshareError, check_choice, check_number

QUIET_S = 7 * DAY_S  # a log that misses less at an end had no visitors; one that misses more, no data


class Assembly(NamedTuple):
    series: dict[Key, Floats | Sessions]
    settings: dict[str, Any]  # for `Scenario`
    sources: dict[Key, Measured]


def assemble(table: Any, sources: dict[Key, Any], folder: Path) -> Assembly:
    slot_s = 60 * limits.check_slot_minutes(table.slot_minutes)
    check_choice("long_gaps", table.long_gaps, ("error", "drop"))
    reader, measured = SourceReader(folder, table.timezone), {}
    logs: dict[Key, Sessions] = {}
    moving = [
        key for key, source in sources.items() if source.align or (table.align and source.align is None)
    ]
    for key, source in sources.items():
        with blaming(key):
            if key.role == "vehicles":
                measured[key], logs[key] = reader.vehicles(source, to_align=key in moving)
            else:
                measured[key] = reader.measure(source, key)
    zone = table.timezone or next((each.zone for each in measured.values() if each.zone), "UTC")
    currency = table.currency or next((each.currency for each in measured.values() if each.currency), "USD")
    for key, each in measured.items():
        if each.currency not in (None, currency) and sources[key].scale is None:
            measured[key] = each.noted(
                f"Its prices are in {each.currency}, not {currency}; scale converts them."
            )

    asked_s = [_unix("start", table.start, zone), _unix("end", table.end, zone)]
    if moving and len(moving) == len(sources) and None in asked_s:
        # Something has to set the dates: the prices, if they come from a file.
        moving.remove(next((key for key in moving if key.quantity == PRICE), moving[0]))
    if fixed := [key for key in logs if key not in moving]:
        span_s = _span_for_logs({key: each for key, each in measured.items() if key not in moving}, asked_s)
        measured |= {key: _with_quiet_days(measured[key], span_s, asked_s) for key in fixed}
    first_s, last_s = _common_span(
        {key: each for key, each in measured.items() if key not in moving}, asked_s, slot_s
    )
    if moving:  # aligning walks through every day
        limits.check_size(len(table.stations), int((last_s - first_s) / slot_s))
    for key in moving:
        with blaming(key):
            if key in logs:
                logs[key] = aligned_sessions(logs[key], measured[key], first_s, last_s, zone)
            measured[key] = aligned(measured[key], first_s, last_s, zone, keep_weekdays=key.role != "pv")
    first_s, last_s = _common_span(measured, asked_s, slot_s)
    for key, each in measured.items():
        if key.role == "pv" and zone != "UTC":
            measured[key] = replace(each, notes=(*each.notes, *sunshine_doubts(each, zone)))

    settings: dict[str, Any] = {"currency": currency}
    if table.timezone or measured or np.isfinite(first_s):  # otherwise sessions in the file may state one
        settings["timezone"] = zone
    if np.isfinite(first_s):
        settings["start"] = datetime.fromtimestamp(first_s, UTC)
    if not np.isfinite(last_s - first_s):
        return Assembly({}, settings, {})
    notes, files = [], {key: each for key, each in measured.items() if isinstance(sources[key], FileSource)}
    fitting = fitting_slot_minutes(list(files.values()), first_s, last_s)
    # Files of the first two formats keep the slots, and so the spaces, that they were released with.
    if (
        "slot_minutes" not in table.model_fields_set
        and table.format >= 3
        and fitting not in (None, table.slot_minutes)
    ):
        notes.append(
            f"slot_minutes is {fitting:g}, as slots of {table.slot_minutes:g} would mix the files' intervals."
        )
        table, slot_s = table.model_copy(update={"slot_minutes": fitting}), 60 * fitting
    slots = int((last_s - first_s) / slot_s + 1e-9)
    limits.check_size(len(table.stations), slots)
    edges_s = first_s + slot_s * np.arange(slots + 1)
    measured |= {key: each.noted(text) for key, each in files.items() if (text := mixing_note(each, edges_s))}
    episode_days = check_number("episode_days", table.episode_days, 0, above=True)
    episode_slots = max(round(min(episode_days * DAY_S / slot_s, slots)), 1)
    gaps: Spans = ()
    for key, each in measured.items():
        with blaming(key):
            measured[key], spoiled = _account_for_gaps(each, edges_s, episode_slots, table)
        gaps += spoiled
    notes += [f"{key}: {note}" for key, each in measured.items() for note in each.notes]
    if any(each.end_s[-1] - each.start_s[0] > last_s - first_s + DAY_S for each in measured.values()):
        notes.append(f"The span that all series cover is used: {moment(first_s)} to {moment(edges_s[-1])}.")
    episode_minutes = episode_slots * table.slot_minutes
    dropped = episodes_touching(gaps, episode_minutes, slots // episode_slots)
    cut = Cut(table.slot_minutes, slots, episode_minutes, dropped, gaps)
    settings |= {"slots": slots, "slot_minutes": table.slot_minutes, "dropped_episodes": dropped}
    settings |= {"notes": notes, "_cut": cut}
    series = {key: logs[key] if key in logs else each.slot_means(edges_s) for key, each in measured.items()}
    return Assembly(series, settings, measured)


def _span_for_logs(measured: dict[Key, Measured], asked_s: list[float | None]) -> list[float]:
    """What the series cover, or with none of those, what any log of vehicles does."""
    spans_s = {key: (each.start_s[0], each.end_s[-1]) for key, each in measured.items()}
    if series := [span for key, span in spans_s.items() if key.role != "vehicles"]:
        found_s = np.max(series, axis=0)[0], np.min(series, axis=0)[1]
    else:
        found_s = np.min(list(spans_s.values())), np.max(list(spans_s.values()))
    return [found if asked is None else asked for found, asked in zip(found_s, asked_s, strict=True)]


def _with_quiet_days(measured: Measured, span_s: list[float], asked_s: list[float | None]) -> Measured:
    """A log of vehicles, stretched to the span of the other series where that is near, or was asked for."""
    own_s = (measured.start_s[0], measured.end_s[-1])
    if span_s[0] >= own_s[1] or span_s[1] <= own_s[0]:
        return measured
    low, high = (
        edge if asked is not None or abs(edge - own) < QUIET_S else own
        for edge, own, asked in zip(span_s, own_s, asked_s, strict=True)
    )
    edges_s = np.array([min(low, own_s[0]), *measured.start_s, own_s[1], max(high, own_s[1])])
    kept = np.diff(edges_s) > 0
    if own_s[0] - low >= DAY_S or high - own_s[1] >= DAY_S:
        measured = measured.noted(f"The log runs from {measured.span()}, and no vehicle comes outside that.")
    values = np.pad(measured.values, 1)[kept]
    return replace(measured, start_s=edges_s[:-1][kept], end_s=edges_s[1:][kept], values=values)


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
    measured: Measured, edges_s: Floats, episode_slots: int, table: Any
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
