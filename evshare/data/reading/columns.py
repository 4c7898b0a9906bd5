"""A column's numbers with their unit and currency, wherever the file states those."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data.reading import units
from evshare.data.reading.numbers import parse_numbers, split_unit
from evshare.data.reading.options import FileOptions
from evshare.data.reading.plausibility import DOUBT, unit_doubts
from evshare.data.reading.publishers import UNKNOWN, Publisher, matching
from evshare.data.reading.table import TextTable, folded
from evshare.errors import EvshareError

_UNIT_NAMES = r"units?( of measure(ment)?)?|uom|einheit|eenheid|unit[eéaà]|unidad"
_CURRENCY_NAMES = r"currency( code)?|w.hrung"


class ColumnValues(NamedTuple):
    values: Floats
    unit: str  # a key of `units.UNITS`
    currency: str | None
    notes: list[str]


def column_numbers(
    table: TextTable, column: str, decimal: str | None, strict: bool = True, text: pd.Series | None = None
) -> Floats:
    """`text` stands in for the column's cells."""
    neighbours = (split_unit(cell)[0] for name in table.of_kind("number") for cell in table.sample[name])
    cells = table.text(column) if text is None else text
    return parse_numbers(cells, decimal, neighbours, table.points_are_decimal, strict)


def _said_above(table: TextTable, column: str) -> list[str]:
    """The texts that may state the unit of a whole column, best first."""
    keyed = table.stated(f"({re.escape(folded(column))} )?({_UNIT_NAMES})") or ""
    return [column, table.said_of(column), keyed, *table.under.get(column, ()), table.titled(column)]


def _header_unit(table: TextTable, column: str, publisher: Publisher) -> str | None:
    known = (unit for pattern, unit in publisher.units.items() if matching(pattern, [column]))
    return next(known, None) or next(filter(None, map(units.stated_unit, _said_above(table, column))), None)


def _unit_columns(table: TextTable, column: str) -> list[str]:
    """Its own, as "Energy unit" is of "Energy", and then those for all."""
    patterns = (f"{re.escape(folded(column))} ?({_UNIT_NAMES})", _UNIT_NAMES)
    return [name for pattern in patterns for name in matching(pattern, table.names)]


def _unit_column(table: TextTable, column: str) -> str | None:
    names = _unit_columns(table, column)
    return next((name for name in names if any(map(units.stated_unit, set(table.sample[name])))), None)


def foreign_unit(table: TextTable, column: str) -> str | None:
    """What the file states, where that is amperes, miles or the like."""
    if re.sub(r"(?<=[(\[])A(?=[)\]])", "B", column) in set(table.names) - {column}:
        return None  # "Site (A)" beside "Site (B)"
    header, *texts = _said_above(table, column)
    if column_unit(table, column, UNKNOWN):
        return units.foreign_unit(header)
    texts += [cell for name in _unit_columns(table, column)[:1] for cell in dict.fromkeys(table.sample[name])]
    stated = (text if re.search(r"[(\[]", text) else f"({text})" for text in texts)
    return next(filter(None, map(units.foreign_unit, (header, *stated))), None)


def column_unit(table: TextTable, column: str, publisher: Publisher) -> str | None:
    """The unit that the publisher, the header, the rows above it, the cells or a column of units states."""
    beside = _unit_column(table, column)
    texts = [
        *(split_unit(cell)[1] for cell in table.sample[column]),
        *(table.sample[beside] if beside else ()),
    ]
    by_rows = (units.stated_unit(text) for text, _ in Counter(texts).most_common())
    return _header_unit(table, column, publisher) or next(filter(None, by_rows), None)


def read_quantity(
    table: TextTable,
    column: str,
    options: FileOptions,
    publisher: Publisher,
    strict: bool = True,
    usual_unit: str | None = None,
) -> ColumnValues:
    """Rows that state a unit of their own are converted to the column's."""
    text, stated, notes = table.text(column), column_unit(table, column, publisher), []
    if foreign := foreign_unit(table, column):
        if not options.unit or abs(options.scale) == 1:
            raise EvshareError(
                f"column {column!r} is in {foreign}, which evshare does not convert. Choose another column, or set "
                "scale to the factor that converts it and unit to the result. If its header misleads, rename it."
            )
        notes.append(f"{DOUBT}column {column!r} is in {foreign}, and scale turns it into {options.unit}.")
    if usual_unit and not (stated or options.unit):
        stated = usual_unit
        notes.append(f"It states no unit, so it is read in {stated}.")
    own = pd.Series("", text.index, object)
    if re.search("[A-DF-Za-df-z]", "".join(text)):  # most columns are spared a look at each cell
        numbers, tails = zip(*map(split_unit, text), strict=True)
        text, own = pd.Series(numbers, text.index, object, column), pd.Series(tails, text.index, object)
    values = column_numbers(table, column, options.decimal, strict, text)
    unit = stated if options.unit is None else units.named_unit(options.unit)  # size is never a guide
    if unit is None:
        raise EvshareError(
            f"column {column!r} does not state its unit. Set unit to one of: {', '.join(units.UNITS)}."
        )
    in_header = _header_unit(table, column, publisher)
    if not in_header and (beside := _unit_column(table, column)):
        own = own.where(own != "", table.text(beside))
    own = own[~np.isnan(values)]
    found = {cell: units.stated_unit(cell) for cell in own.unique()}
    # A unit that all rows share counts as a header's does: the option overrules it, with a warning.
    if len(set(found.values())) > 1 or (in_header and any(found.values())):
        is_settled = bool(in_header or options.unit) or len(set(found.values()) - {None}) == 1
        values[~np.isnan(values)] *= _factors(own, found, unit, is_settled, column)
    if in_header or len(set(found.values())) == 1:
        notes += unit_doubts(unit, stated, column)
    is_price = units.UNITS[unit].quantity == units.PRICE
    return ColumnValues(values, unit, _currency(table, column, list(found)) if is_price else None, notes)


def _factors(
    own: pd.Series, found: dict[str, str | None], unit: str, is_settled: bool, column: str
) -> Floats:
    """From each row's `own` unit to `unit`. One that states none is in `unit`, if that `is_settled`."""
    factors, target = {}, units.UNITS[unit]
    for cell, name in found.items():
        is_bare = is_settled and (not cell or units.is_only_a_currency(cell))
        each = units.UNITS[name] if name else target if is_bare else None
        if each is None or each.kind != target.kind:
            raise EvshareError(
                f"column {column!r} is in {unit}, but its row {own.index[own == cell][0]} is in "
                f"{cell or 'no stated unit'}. Make them agree, or choose rows with where."
            )
        factors[cell] = each.factor / target.factor
    return own.map(factors).to_numpy(float)


def _currency(table: TextTable, column: str, row_units: list[str]) -> str | None:
    """By the header, or else by the rows, or else by what stands above them."""
    header, *above = _said_above(table, column)
    if own := units.stated_currency(header):
        return own
    beside = [cell for name in matching(_CURRENCY_NAMES, table.names) for cell in table.text(name).unique()]
    signs = re.findall("[€£]", "".join(table.sample[column]))
    by_rows = sorted(set(filter(None, map(units.stated_currency, [*row_units, *beside, *set(signs)]))))
    if len(by_rows) > 1:
        raise EvshareError(
            f"column {column!r} has prices in {' and '.join(by_rows)}. Choose rows with where."
        )
    texts = [*by_rows, *above, table.stated(_CURRENCY_NAMES) or ""]
    return next(filter(None, map(units.stated_currency, texts)), None)
