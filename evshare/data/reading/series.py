"""The one reader of prices, powers and irradiance."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data import limits
from evshare.data.reading import units
from evshare.data.reading.measured import Measured
from evshare.data.reading.numbers import parse_numbers
from evshare.data.reading.options import FileOptions, Paths, SeriesOptions, blaming, expand
from evshare.data.reading.plausibility import DOUBT, series_doubts, unit_doubts
from evshare.data.reading.publishers import Publisher, matching, recognise
from evshare.data.reading.table import Table, folded, read_table
from evshare.data.reading.timeline import Timeline, interval_seconds, read_timeline, time_columns
from evshare.data.reading.zones import as_index, moment
from evshare.errors import EvshareError

TableReader = Callable[[Path, FileOptions], Table]
RUNNING_TOTAL = r"cumul|kumul|lifetime|running total|meter ?reading|z.hlerstand"
PEAK_IRRADIANCE = 1000.0  # W/m², at which panels are rated


def read_series(
    path: Paths,
    column: str | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    where: dict[str, Any] | None = None,
    stamp: str | None = None,
    **options: Any,
) -> pd.Series:
    """One column of a file, list or glob, indexed by UTC interval starts; in kW, W/m² or currency per kWh.

    `options` are the other fields of `SeriesOptions`. Missing values are left out. `attrs` holds the
    unit, how the file was understood, and notes on what was assumed or skipped. What looks misread gives a warning.
    """
    given = SeriesOptions(column=column, unit=unit, timezone=timezone, where=where, stamp=stamp, **options)
    measured = measure_series(expand(path), given)
    series = pd.Series(measured.values, as_index(measured.start_s), name=measured.facts["column"])
    series.attrs = measured.facts | {"unit": measured.quantity, "notes": list(measured.notes)}
    if doubts := [note for note in measured.notes if note.startswith(DOUBT)]:
        warnings.warn(" ".join(doubts), stacklevel=2)
    return series


class _Part(NamedTuple):
    """One file's share of a series."""

    file: Path
    table: Table
    column: str
    unit: str
    values: Floats
    timeline: Timeline
    publisher: str


def measure_series(
    files: list[Path],
    options: SeriesOptions,
    usual_zone: str | None = None,
    read: TableReader = read_table,
    usual_unit: str | None = None,
) -> Measured:
    parts: list[_Part] = []
    for file in files:
        with blaming(file):
            parts.append(part := _read_part(file, read(file, options), options, usual_zone, usual_unit))
            limits.check_limit(
                "rows in one series", sum(len(p.values) for p in parts), limits.FILE_ROWS, "Use fewer files."
            )
            if (part.unit, part.timeline.are_ends) != (parts[0].unit, parts[0].timeline.are_ends):
                raise EvshareError(
                    f"its unit or its kind of stamp differs from that of {files[0]}. Make them agree."
                )
    with blaming(files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"):
        return _joined(parts, options)


def value_columns(table: Table) -> list[str]:
    times = time_columns(table)
    return [name for name in table.of_kind("number") if name not in times]


def column_unit(table: Table, column: str, publisher: Publisher) -> str | None:
    """The unit that the publisher, the header, the rows above it, or a column of units states."""
    known = (unit for pattern, unit in publisher.units.items() if matching(pattern, [column]))
    beside = [table.text(name).unique() for name in matching("units?|einheit", table.names)]
    elsewhere = table.stated(f"({re.escape(folded(column))} )?units?") or next(
        (u[0] for u in beside if len(u) == 1), ""
    )
    texts = (column, table.said_of(column), elsewhere)
    return next(known, None) or next(filter(None, map(units.stated_unit, texts)), None)


def column_numbers(table: Table, column: str, decimal: str | None, strict: bool = True) -> Floats:
    neighbours = (cell for name in table.of_kind("number") for cell in table.sample[name])
    return parse_numbers(table.text(column), decimal, neighbours, table.points_are_decimal, strict)


def _read_part(
    file: Path, table: Table, options: SeriesOptions, usual_zone: str | None, usual_unit: str | None
) -> _Part:
    publisher = recognise(table)
    where = {folded(key): value for key, value in [*publisher.where.items(), *(options.where or {}).items()]}
    table = table.rows_where(where)
    if options.column is not None:
        column = table.find(options.column)
    else:
        choices = matching(publisher.column, table.names) or value_columns(table)
        if len(choices) != 1:
            raise EvshareError(
                f"set column to the one that holds the values: {', '.join(choices or table.names)}."
            )
        column = choices[0]
    values = column_numbers(table, column, options.decimal)
    timeline = read_timeline(table, options, publisher, usual_zone, values)
    stated = column_unit(table, column, publisher)
    if usual_unit and not (stated or options.unit):
        stated = usual_unit
        timeline.notes.append(f"It states no unit, so it is read in {stated}.")
    unit = units.settle_unit(options.unit, stated, column)
    timeline.notes.extend(unit_doubts(unit, stated, column))
    return _Part(file, table, column, unit, values, timeline, publisher.name)


def _joined(parts: list[_Part], options: SeriesOptions) -> Measured:
    first, unit = parts[0], units.UNITS[parts[0].unit]
    rows = pd.concat(
        pd.DataFrame({"time": p.timeline.utc_s, "value": p.values, "part": k, "row": p.table.cells.index})
        for k, p in enumerate(parts)
    )
    rows = rows.dropna(subset="time").sort_values(["time", "value"], kind="stable")
    notes = list(dict.fromkeys(note for part in parts for note in (*part.table.notes, *part.timeline.notes)))
    repeated = rows["time"].duplicated().to_numpy()
    for k in np.flatnonzero(repeated & (rows["value"].diff() > 0).to_numpy()):
        raise _conflict(parts, rows.iloc[k - 1], rows.iloc[k])
    if repeated.any():
        notes.append(f"{repeated.sum():,} rows repeat another's time and value, and count once.")
    times_s, values = rows[~repeated][["time", "value"]].to_numpy().T
    known = ~np.isnan(values)
    if not known.any():
        raise EvshareError(f"column {first.column!r} has no values. Choose another column.")
    if not known.all():
        notes.append(f"{np.sum(~known):,} rows have no value.")

    is_total = options.cumulative
    if is_total is None:
        is_total = unit.per_interval and bool(re.search(RUNNING_TOTAL, folded(first.column)))
    if is_total:
        if not unit.per_interval:
            raise EvshareError(
                f"cumulative is for energy, and {first.column!r} is in {first.unit}. Set unit."
            )
        start_s, lengths_s, values = _increases(times_s[known], values[known], notes)
        known = values >= 0
    else:
        lengths_s = interval_seconds(times_s, first.timeline.are_ends)
        start_s = times_s - lengths_s * (0.5 if first.timeline.are_middles else first.timeline.are_ends)
    values = values * unit.factor * options.scale / (lengths_s / 3600 if unit.per_interval else 1)
    quantity = unit.quantity
    if options.peak_kw is not None:
        if quantity != units.IRRADIANCE:
            raise EvshareError(
                f"peak_kw is for irradiance, and {first.column!r} is in {first.unit}. Use scale."
            )
        values, quantity = values * options.peak_kw / PEAK_IRRADIANCE, units.POWER
    for k in np.flatnonzero(np.isinf(values)):
        raise EvshareError(f"the value for {moment(times_s[k])} is too large to hold. Correct it, or scale.")
    facts = {
        "publisher": first.publisher or "not recognised",
        "column": first.column,
        "unit in the file": first.unit,
        "time from": ", ".join(first.timeline.columns)
        + (
            " (interval ends)"
            if first.timeline.are_ends
            else " (interval middles)" * first.timeline.are_middles
        ),
    }
    intervals = start_s[known], (start_s + lengths_s)[known], values[known]
    currency = units.stated_currency(first.column) if quantity == units.PRICE else None
    measured = Measured(
        *intervals, quantity, first.timeline.zone, first.timeline.typical_year, currency, facts
    )
    return replace(measured, notes=(*notes, *series_doubts(measured)))


def _increases(times_s: Floats, totals: Floats, notes: list[str]) -> tuple[Floats, Floats, Floats]:
    """The start, length and energy of the interval between each two readings of a meter."""
    energy = np.diff(totals)
    if not len(energy) or np.mean(energy < 0) > 0.2:
        raise EvshareError("the values do not rise as a running total does. Set cumulative to false.")
    notes.append("The values are a running total, so their increases are used.")
    if falls := np.sum(energy < 0):
        notes.append(f"{DOUBT}the total falls {falls:,} times, and those intervals have no value.")
    return times_s[:-1], np.diff(times_s), energy


def _conflict(parts: list[_Part], one: pd.Series, other: pd.Series) -> EvshareError:
    (a, row_a), (b, row_b) = sorted((int(row["part"]), int(row["row"])) for row in (one, other))
    table = parts[a].table
    cells_a, cells_b = table.cells.loc[row_a], parts[b].table.cells.loc[row_b]
    labels = [*table.of_kind("text"), *matching(r".*\b(id|node|site|meter)\b.*", table.of_kind("number"))]
    fix = "Remove one. If it is a clock change, set timezone to a named zone; if several nodes, set where."
    for name in (name for name in labels if cells_b.get(name, cells_a[name]) != cells_a[name]):
        choices = ", ".join(table.text(name).unique()[:12])
        fix = (
            f"Column {name!r} has several values ({choices}). Choose one with where, as in "
            f'{{ "{name}" = "{cells_a[name].strip()}" }}.'
        )
        break
    places = (
        f"rows {row_a} and {row_b}"
        if a == b
        else f"row {row_a} of {parts[a].file} and row {row_b} of {parts[b].file}"
    )
    return EvshareError(f"{places} give different values for {moment(one['time'])}. {fix}")
