"""Chooses between columns that fit: by the unit that each states, and then by the finer values."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.data.reading import units
from evshare.data.reading.columns import column_numbers, column_unit, foreign_unit
from evshare.data.reading.numbers import split_unit
from evshare.data.reading.options import FileOptions
from evshare.data.reading.plausibility import DOUBT
from evshare.data.reading.publishers import UNKNOWN, matching
from evshare.data.reading.table import TextTable
from evshare.errors import EvshareError

FIRST_ROWS = 100  # most columns differ within these, and are spared a full reading
MOST_DECIMALS = 6


class Choice(NamedTuple):
    column: str
    unit: str | None  # as the file states it, or as a twin shows it
    notes: list[str]


def choose_column(
    table: TextTable,
    fitting: list[str],
    options: FileOptions,
    usual_units: Collection[str] = (),
    spare: Sequence[str] = (),
) -> Choice | None:
    """None where the file leaves it open. A `spare` column serves only as a twin: the same values, but for rounding."""
    names = [name for name in fitting if not foreign_unit(table, name)] or fitting
    stated = {
        name: column_unit(table, name, UNKNOWN) for name in (*names, *spare) if not foreign_unit(table, name)
    }
    asked = options.unit and units.named_unit(options.unit)
    best = [name for name in names if stated.get(name) in ([asked] if asked else usual_units)] or names
    if not best:
        return None
    first = next((name for name in best if stated.get(name)), best[0])
    twins = {first: stated.get(first) or asked}
    if unit := twins[first]:
        others = {name: own for name, own in stated.items() if name != first}
        twins |= {
            name: shown
            for name, own in others.items()
            if (shown := _twin_unit(table, options, first, unit, name, own))
        }
    is_open = not set(best) <= set(twins)
    if is_open and not (first := _main_column(table, best)):
        return None
    column = first
    if not is_open and len(twins) > 1:
        kept = asked if asked in twins.values() else asked and unit  # the option may correct a header
        column = min(
            (name for name in twins if kept in (None, twins[name])),
            key=lambda name: _coarseness(_numbers(table, options, name), str(twins[name])),
        )
    notes = []
    if rest := [name for name in fitting if name != column]:
        is_guess = is_open or any(not stated.get(name, True) and name not in twins for name in rest)
        notes.append(
            f"{DOUBT * is_guess}{'c' if is_guess else 'C'}olumn {table.titled(column)!r} is read, and not "
            f"{', '.join(repr(table.titled(name)) for name in rest[:6])}; name another if that is wrong."
        )
    return Choice(column, twins.get(column), notes)


def _main_column(table: TextTable, names: list[str]) -> str:
    """Of a meter's columns, which stand together and have titles of their own: its total, or else its first."""
    numbers = table.of_kind("number")
    titles = {table.titled(name): name for name in names if table.titled(name) != name}
    places = [numbers.index(name) for name in names if name in numbers]
    if not len(titles) == len(places) == len(names) or np.ptp(places) >= len(names):
        return ""
    return titles[next(iter(matching(r".*\b(total|gesamt).*", list(titles)) or titles))]


def _numbers(table: TextTable, options: FileOptions, name: str, rows: int | None = None) -> Floats:
    text = table.cells[name].iloc[:rows].map(lambda cell: split_unit(cell.strip())[0])
    try:
        return column_numbers(table, name, options.decimal, strict=False, text=text)
    except EvshareError:  # if this column is read, the reader tells why it cannot be
        return np.full(len(text), np.nan)


def _coarseness(values: Floats, unit: str) -> tuple[int, float]:
    """How many values are missing, and the last digit's worth in the others."""
    known = values[np.isfinite(values)]
    digits = next(
        (k for k in range(-3, MOST_DECIMALS) if np.array_equal(known.round(k), known)), MOST_DECIMALS
    )
    return len(values) - len(known), round(10.0**-digits * units.UNITS[unit].factor, 15)


def _twin_unit(
    table: TextTable, options: FileOptions, column: str, unit: str, other: str, stated: str | None
) -> str | None:
    """The unit in which `other` repeats `column`, if it does."""
    kind = units.UNITS[unit].kind
    possible = [name for name, each in units.UNITS.items() if each.kind == kind and stated in (None, name)]

    def agree(own: Floats, others: Floats, other_unit: str) -> bool:
        rounding = max(_coarseness(own, unit)[1], _coarseness(others, other_unit)[1])
        own = own * units.UNITS[unit].factor
        apart = np.abs(own - others * units.UNITS[other_unit].factor)
        close = apart < 0.9999 * rounding
        return (
            close.sum() == np.isfinite(apart).sum() > len(own) / 2 and np.abs(own[close]).max() > 2 * rounding
        )

    for rows in (FIRST_ROWS, None):
        if possible:
            own, others = (_numbers(table, options, name, rows) for name in (column, other))
            possible = [name for name in possible if agree(own, others, name)]
    return next(iter(possible), None)
