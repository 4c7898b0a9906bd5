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
from evshare.data.model import limits
from evshare.data.model.checked import blaming
from evshare.data.model.declared import PLAIN
from evshare.data.reading import units
from evshare.data.reading.choosing import choose_column
from evshare.data.reading.columns import ColumnValues, column_numbers, read_quantity
from evshare.data.reading.day_rows import unrolled
from evshare.data.reading.measured import Measured
from evshare.data.reading.options import FileOptions, Paths, SeriesOptions, expand
from evshare.data.reading.plausibility import DOUBT, series_doubts
from evshare.data.reading.publishers import Publisher, matching, recognise
from evshare.data.reading.table import ONE_TABLE, TextTable, folded, read_table
from evshare.data.reading.timeline import (
    ASSUMED_ENDS,
    Timeline,
    interval_seconds,
    read_timeline,
    time_columns,
)
from evshare.data.reading.zones import as_index, moment
from evshare.errors import EvshareError

TableReader = Callable[[Path, FileOptions], TextTable]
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

    A file may state these in any of the places listed:

    | What | Where |
    |---|---|
    | zone | in the stamp, in the header (`UTCStart`), above it, or in a column; each time column takes its own |
    | unit | in the header, above it, in the cells (`15.26 kWh`) or in a column; rows in different units are converted |
    | currency | likewise, or in a column or key `currency`; `p/kWh` is pence of GBP, and `ct/kWh` cents of EUR |

    Some formats have rules of their own:

    - **JSON** must hold a list of records. Of several lists, the one with times is read if it is at least twice as long
      as any other, with a note. A value inside an object is named by its path or its key, as in `column="SE3"`.
    - **NEM12** is on UTC+10 at any site. Intervals of quality N are gaps, and `where` chooses an `NMI` and a `channel`.
    - **OMIE** is on Spain's clock. `marginalpdbcpt` gives Portugal's price and `marginalpdbc` Spain's, unless `column`
      names the other.
    - **EPW** from PVGIS is in UTC, whatever zone it names.
    - **Parquet** columns of lists or records are not read. There and in a workbook, text that is stored once counts
      towards the size limit for every cell that holds it.

    A date may come with the number of a period, counted from local midnight. Months from different years become one
    typical year. Times must lie between 1679 and 2261.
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
    table: TextTable
    column: str
    unit: str
    values: Floats
    timeline: Timeline
    publisher: str
    currency: str | None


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
            if len({each.currency for each in parts} - {None}) > 1:
                raise EvshareError(
                    f"its prices are in {part.currency}, unlike those before it. Make them agree."
                )
            if part.unit != parts[0].unit:
                raise EvshareError(f"its unit differs from that of {files[0]}. Make them agree.")
    if ends := next((part for part in parts if part.timeline.are_ends), None):
        for k, part in enumerate(parts):
            if not part.timeline.are_ends:  # a part of a day cannot show it, so it follows the others
                with blaming(part.file):
                    if not part.timeline.may_be_ends or part.timeline.columns != ends.timeline.columns:
                        raise EvshareError(
                            f"its kind of stamp differs from that of {ends.file}. Make them agree, or set stamp."
                        )
                    as_ends = replace(options, stamp="end")
                    parts[k] = _read_part(
                        part.file, read(part.file, options), as_ends, usual_zone, usual_unit
                    )
    with blaming(files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"):
        return _joined(parts, options)


def value_columns(table: TextTable) -> list[str]:
    times = time_columns(table)
    return table.foremost([name for name in table.of_kind("number") if name not in times])


def chosen_columns(
    table: TextTable, options: SeriesOptions, publisher: Publisher
) -> tuple[TextTable, list[str]]:
    """The rows that the options keep, and the columns that may hold the values.

    `column` may name a value of a label column instead, such as a meter's channel, and then chooses its rows.
    """
    where = {folded(key): value for key, value in [*publisher.where.items(), *(options.where or {}).items()]}
    if options.column is None or not table.fitting(options.column):
        table = unrolled(table)
    usual = matching(publisher.column, table.names)
    if options.column is not None:
        fitting = table.fitting(options.column)
        if fitting or not (labels := table.labelled_with(options.column)):
            table = table.rows_where(where)
            if len(fitting) > 1 and (choice := choose_column(table, fitting, options)):
                return replace(table, notes=[*table.notes, *choice.notes]), [choice.column]
            return table, [table.find(options.column)]
        where[folded(labels[0])] = options.column
        if len(labels) > 1 or len(usual or value_columns(table)) != 1:
            raise EvshareError(
                f"{options.column!r} is no column, but a value of {' and of '.join(map(repr, labels))}. Choose "
                f'its rows with where, as in {{ "{labels[0]}" = "{options.column}" }}, and set column to one of: '
                f"{', '.join(value_columns(table))}."
            )
    table = table.rows_where(where)
    return table, usual or value_columns(table)


def _read_part(
    file: Path, table: TextTable, options: SeriesOptions, usual_zone: str | None, usual_unit: str | None
) -> _Part:
    publisher = recognise(table)
    table, choices = chosen_columns(table, options, publisher)
    if usual_unit == PLAIN:  # no unit and no publisher tells which column is meant
        choices = choices if options.column else value_columns(table)
    elif len(choices) > 1 and (choice := choose_column(table, choices, options)):
        table = replace(table, notes=[*table.notes, *choice.notes])
        choices, usual_unit = [choice.column], choice.unit or usual_unit
    if len(choices) != 1:
        raise EvshareError(
            f"set column to the one that holds the values: {', '.join(map(table.titled, choices or table.names))}."
        )
    values, unit, currency, notes = (
        ColumnValues(column_numbers(table, choices[0], options.decimal), PLAIN, None, [])
        if usual_unit == PLAIN
        else read_quantity(table, choices[0], options, publisher, usual_unit=usual_unit)
    )
    timeline = read_timeline(table, options, publisher, usual_zone, values)
    timeline.notes.extend(notes)
    return _Part(file, table, choices[0], unit, values, timeline, publisher.name, currency)


def _joined(parts: list[_Part], options: SeriesOptions) -> Measured:
    first, unit = parts[0], units.UNITS.get(parts[0].unit, units.Unit(PLAIN, 1))
    rows = pd.concat(
        pd.DataFrame(
            {"time": p.timeline.utc_s, "value": p.values, "part": k, "row": range(len(p.values))}
        ).assign(label=p.table.listed_labels(options.where).to_numpy())
        for k, p in enumerate(parts)
    )
    rows = rows.dropna(subset="time").sort_values(["time", "value"], kind="stable", ignore_index=True)
    if rows["label"].nunique() > 1:  # registers take turns, and one that rests may have a row of zeros
        is_running = rows["value"].fillna(0) != 0
        running = rows["label"].where(is_running).groupby(rows["time"]).transform("first")
        rows = rows[is_running | running.isna() | (running == rows["label"])]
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
        notes = [note for note in notes if not note.endswith(ASSUMED_ENDS)]  # readings have no intervals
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
    measured = Measured(
        *intervals, quantity, first.timeline.zone, first.timeline.typical_year, first.currency, facts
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
    cells_a, cells_b = table.cells.iloc[row_a], parts[b].table.cells.iloc[row_b]
    row_a, row_b = cells_a.name, cells_b.name
    fix = "Remove one. If it is a clock change, set timezone to a named zone; if several nodes, set where."
    if a == b and any(row_a < row < row_b for row in table.later_headers):
        fix = f"The file holds several tables, and the header is repeated between those rows. {ONE_TABLE}"
    for name in (name for name in table.labels if cells_b.get(name, cells_a[name]) != cells_a[name]):
        choices = ", ".join(table.text(name).unique()[:12])
        fix = (
            f"Column {name!r} has several values ({choices}). Choose one with where, as in "
            f'{{ "{name}" = "{cells_a[name].strip()}" }}, or a list of those that take turns.'
        )
        break
    places = (
        f"rows {row_a} and {row_b}"
        if a == b
        else f"row {row_a} of {parts[a].file} and row {row_b} of {parts[b].file}"
    )
    return EvshareError(f"{places} give different values for {moment(one['time'])}. {fix}")
