"""Finds the table in a file: its separator, its header and its rows, all still as text."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from evshare.data.model import limits
from evshare.data.reading import raw
from evshare.data.reading.formats import converted
from evshare.data.reading.header import cell_kind, find_header, is_units_row, main_kind, titles_of
from evshare.data.reading.numbers import split_unit
from evshare.data.reading.options import FileOptions
from evshare.data.reading.records import json_records, log_keys
from evshare.data.reading.stacked import later_headings
from evshare.errors import EvshareError, check_choice, suggest

SAMPLE_ROWS = 400  # the header must be in the first half of these
MOST_RATINGS = 5  # a column with more values than this holds readings
ONE_TABLE = 'Keep one table; or, in a text file, choose one by its number, as in sheet = "1".'
LISTS = (list, tuple, set)
SEPARATORS = "\t;|,"  # the comma last, because it is also a decimal mark


def folded(text: object) -> str:
    """A name without differences of case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).replace("_", " ").casefold().split())


def words_of(name: str) -> str:
    """A folded name with the words of camel case apart: "utc start time" for "UTCStartTime"."""
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z])", " ", name))


@dataclass(eq=False)
class TextTable:
    cells: pd.DataFrame  # text, indexed by the row's number in the file
    layout: str  # how the file was read, in words
    preamble: list[list[str]] = field(default_factory=list)  # the rows above the header
    points_are_decimal: bool = True  # false where 1.234 could be a thousand and more
    notes: list[str] = field(default_factory=list)
    clock: str | None = None  # the zone that the format prescribes
    nested: frozenset[str] = frozenset()  # columns from objects inside the records of a JSON file
    over: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # titles above names that repeat
    under: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # titles below the names
    later_headers: tuple[int, ...] = ()  # the rows in which further tables have the header again
    parsed_times: dict[object, Any] = field(default_factory=dict, init=False)  # all columns share them

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    @cached_property
    def sample(self) -> dict[str, list[str]]:
        """Cells from all over each column."""
        rows = self.cells.iloc[:: max(len(self.cells) // 97, 1)]
        return {name: [cell.strip() for cell in rows[name]] for name in self.names}

    @cached_property
    def kinds(self) -> dict[str, str]:
        return {name: main_kind([cell_kind(cell) for cell in cells]) for name, cells in self.sample.items()}

    def of_kind(self, kind: str) -> list[str]:
        return [name for name in self.names if self.kinds[name] == kind]

    def foremost(self, names: list[str]) -> list[str]:
        """Nested columns, and ratings such as "22 kW", serve unasked only where no other does."""

        def is_rating(name: str) -> bool:
            cells = set(self.sample[name]) - {""}
            return 0 < len(cells) <= MOST_RATINGS and all(split_unit(cell)[1] for cell in cells)

        return [name for name in names if name not in self.nested and not is_rating(name)] or names

    def text(self, name: str) -> pd.Series:
        return pd.Series([cell.strip() for cell in self.cells[name].tolist()], self.cells.index, object, name)

    def titles(self, name: str) -> tuple[str, ...]:
        return (*self.over.get(name, ()), *self.under.get(name, ()))

    def titled(self, name: str) -> str:
        """A name that repeats, with the titles that tell its column from the others."""
        plain = self._plain(name)
        others = [
            set(self.titles(each)) for each in self.names if each != name and self._plain(each) == plain
        ]
        above, below = (
            [title for title in titles.get(name, ()) if not all(title in each for each in others)]
            for titles in (self.over, self.under)
        )
        return " ".join([*above, plain, *below]) if above or below else name

    def _plain(self, name: str) -> str:
        """Without the number that a repeated name was given."""
        plain = re.sub(r" #\d+$", "", name)
        return plain if plain in self.cells else name

    def fitting(self, wanted: object) -> list[str]:
        """The columns called `wanted`: exactly, but for case, up to a bracket, as the end of a path, or by a title."""

        def begins(text: str) -> bool:
            return bool(re.match(re.escape(folded(wanted)) + r"( ?[(\[]|$)", folded(text)))

        tests = (
            lambda name: wanted in (name, self._plain(name)),
            lambda name: folded(wanted) in (folded(name), folded(self._plain(name))),
            begins,
            lambda name: name in self.nested and folded(name).endswith(f".{folded(wanted)}"),
            lambda name: self.titles(name) and any(map(begins, (self.titled(name), *self.titles(name)))),
        )
        return next(filter(None, ([name for name in self.names if test(name)] for test in tests)), [])

    def find(self, wanted: object, key: str = "column") -> str:
        """The one column that is `fitting`."""
        if len(matches := self.fitting(wanted)) > 1:
            raise EvshareError(
                f"{key} {wanted!r} fits several columns: {', '.join(map(self.titled, matches[:12]))}. Rename one, or "
                "give its full name."
            )
        if not matches:
            raise EvshareError(
                f"there is no {key} {wanted!r}. {suggest(wanted, self.names)} {' '.join(self.notes)}".strip()
            )
        return matches[0]

    def labelled_with(self, wanted: object) -> list[str]:
        """The columns of labels, such as channels or nodes, in which `wanted` is a value."""
        return [name for name in self.labels if folded(wanted) in map(folded, self.text(name).unique())]

    @property
    def labels(self) -> list[str]:
        """The columns that can tell several series in one table apart."""
        numbered = [
            n for n in self.of_kind("number") if re.search(r"\b(id|node|site|meter|nmi)\b", folded(n))
        ]
        return [*self.of_kind("text"), *numbered]

    def rows_where(self, where: Mapping[str, object]) -> "TextTable":
        """A column may have a list of values, and then any of them keeps a row."""
        table = self
        for column, given in where.items():
            text = table.text(table.find(column, "column for where"))
            values, kept = text.unique(), []
            for wanted in given if isinstance(given, LISTS) and given else [given]:
                if not (
                    found := [value for value in values if folded(value) in (folded(wanted), f"{wanted}.0")]
                ):
                    raise EvshareError(
                        f"where: no row has {column} = {wanted!r}. {suggest(wanted, list(values))}"
                    )
                kept += found
            table = replace(table, cells=table.cells[text.isin(kept)])
        return table

    def listed_labels(self, where: Mapping[str, object] | None) -> pd.Series:
        """What each row has in the columns for which `where` lists several values."""
        listed = (
            self.text(self.find(key)) for key, given in (where or {}).items() if isinstance(given, LISTS)
        )
        return sum((text + "\n" for text in listed), pd.Series("", self.cells.index, object))

    @property
    def above(self) -> str:
        """All that stands above the header."""
        return "\n".join(", ".join(filter(None, row)) for row in self.preamble)

    def said_of(self, column: str) -> str:
        """What a comment such as "time in UTC, output in kW" says of a column."""
        found = re.search(rf"(?<!\w){re.escape(column)} in ([\w/+:-]+)", self.above)
        return found[1] if found else ""

    def stated(self, key: str) -> str | None:
        """A fact from above the header, which stands beside its key, or under it in a row of keys."""
        for r, row in enumerate(self.preamble):
            for c, cell in enumerate(row):
                name, colon, rest = cell.lstrip("# ").partition(":")
                if re.fullmatch(key, folded(name)):
                    if colon and rest.strip():
                        return rest.strip()
                    beside = sum(map(bool, row)) == 2
                    place = row[c + 1 :] if beside else [below[c] for below in self.preamble[r + 1 : r + 2]]
                    return place[0] if place else None
        return None


def read_table(path: Path, options: FileOptions) -> TextTable:
    content = raw.unpacked(path)
    if content.startswith(b"PAR1"):
        from evshare.data.reading.parquet import parquet_cells

        cells = parquet_cells(content)
        return _with_rows(TextTable(cells.set_axis(cells.index + 1), "Parquet"))
    if content.startswith(b"PK\x03\x04"):
        cells = raw.workbook_cells(content, options.sheet)
        return _under_header(cells.set_axis(cells.index + 1), "xlsx", is_even=True)
    text, encoding = raw.decode(content, options.encoding)
    if re.match(r'\s*(\{\s*"|\[\s*\{)', text):
        found = json_records(text, options.sheet, log_keys(options))
        cells = pd.DataFrame(found.rows, range(1, len(found.rows) + 1), dtype=object).fillna("")
        table = _with_rows(TextTable(cells, "JSON", found.facts, notes=found.notes, nested=found.nested))
    elif known := converted(text):
        cells = pd.DataFrame(known.rows, range(1, len(known.rows) + 1), known.columns, object)
        clock = known.zone if known.is_prescribed else None
        table = _with_rows(
            TextTable(cells, known.name, [["time zone", known.zone]], notes=list(known.notes), clock=clock)
        )
    else:
        separator = _separator(text)
        is_even = len({len(row) for row in _sample_rows(text, separator)}) == 1
        layout = f"{encoding} text, separated by {separator!r}"
        cells = _text_cells(text, separator)
        table = _under_header(cells.set_axis(cells.index + 1), layout, is_even, options.sheet)
        table.points_are_decimal = separator == ","
    if not options.encoding:
        table.notes += raw.encoding_notes(encoding, "set encoding")
    return table


def _sample_rows(text: str, separator: str) -> list[list[str]]:
    lines = text[: 1 << 20].split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    return [
        next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
        for line in lines
        if line.strip()
    ]


def _separator(text: str) -> str:
    """Of those that split the rows, the one that leaves most dates and numbers: another may be inside a cell."""
    readable = {}
    for separator in SEPARATORS:
        rows = _sample_rows(text, separator)
        if not rows:
            raise EvshareError("it is empty.")
        body = [[cell.strip() for cell in row if cell.strip()] for row in rows[len(rows) // 2 :]]
        body = [row for row in body if row]
        if sum(len(row) > 1 for row in body) > len(body) / 4:
            cells = (cell for row in body[:10] for cell in row[:50])
            readable[separator] = sum(cell_kind(cell) != "text" for cell in cells)
    if not readable:
        raise EvshareError(
            "it has one column only. It needs times and values, separated by commas, semicolons or tabs."
        )
    return max(readable, key=readable.__getitem__)


def _text_cells(text: str, separator: str) -> pd.DataFrame:
    rows, width = text.count("\n") + 1, max(map(len, _sample_rows(text, separator))) + 1
    limits.check_file(rows=rows, cells=rows * (width - 1))
    try:
        return pd.read_csv(
            io.StringIO(text),
            sep=separator,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        cause = str(error).strip().removeprefix("Error tokenizing data. C error: ")
        raise EvshareError(
            f"its rows are uneven, or a quote is left open ({cause}). Repair that row."
        ) from None


def _under_header(cells: pd.DataFrame, layout: str, is_even: bool, chosen: str | None = None) -> TextTable:
    """`is_even`: all rows have the same number of fields, so no stray separator has moved a cell.

    Of several tables, one below the other, `chosen` is the number of one. Without it, those that are alike are joined.
    """
    top = {number: [cell.strip() for cell in row] for number, *row in cells.head(SAMPLE_ROWS).itertuples()}
    top = {number: row for number, row in top.items() if any(row)}
    if not top:
        raise EvshareError("it is empty.")
    header, first = find_header(list(top.values()))
    numbers, rows = list(top), list(top.values())
    names = [f"column {c + 1}" for c in range(cells.shape[1])] if header is None else list(rows[header])
    if header is not None and header + 1 < first and is_units_row(rows[header + 1]):
        names = [
            f"{name} [{unit.strip('[]()')}]" if unit else name
            for name, unit in zip(names, rows[header + 1], strict=True)
        ]

    body = cells.loc[numbers[first] :]
    later = [] if header is None else later_headings(body, rows[:first], rows[header])
    if later and chosen is not None:
        check_choice("sheet", chosen, [str(k + 1) for k in range(len(later) + 1)])
        edges = [1, *(each.first for each in later), len(cells) + 1]
        return _under_header(cells.loc[edges[int(chosen) - 1] : edges[int(chosen)] - 1], layout, is_even)
    if unlike := next((each for each in later if not each.is_alike), None):
        raise EvshareError(
            f"it holds several tables, and the header in row {unlike.header}, or a unit or zone above it, differs from "
            f"the first. {ONE_TABLE}"
        )
    body = body.drop([row for each in later for row in range(each.first, each.header + 1)])
    notes = []
    if any(any(map(str.strip, cells.loc[each.first : each.header - 1].to_numpy().flat)) for each in later):
        notes.append(
            f"Its {len(later) + 1} tables, one below the other, are read as one, without their titles."
        )
    last_named = max(c for c, name in enumerate(names) if name)
    for c in range(last_named + 1, len(names)):
        spilled = body.index[body[c].str.strip() != ""]
        if len(spilled) and (not is_even or all(map(str.isdigit, body[c][spilled]))):
            raise EvshareError(
                f"row {spilled[0]} has more fields than the header. If it has decimal commas between "
                "separating commas, export it with semicolons or decimal points."
            )
    used = [c for c in range(last_named + 1) if names[c] or any(row[c] for row in rows[first:])]
    if header is None:
        used = [c for c in used if any(row[c] for row in rows[first:])]
    firsts: dict[str, int] = {}
    used = [
        c for c in used if firsts.setdefault(names[c], c) == c or not body[c].equals(body[firsts[names[c]]])
    ]
    seen: Counter[str] = Counter()
    unique = []
    for c in used:
        seen[name := " ".join(names[c].lstrip("#").split()) or f"column {c + 1}"] += 1
        unique.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    layout += "; no header" if header is None else f"; header in row {numbers[header]}"
    table = TextTable(
        body[used].set_axis(unique, axis=1), layout, rows[: first if header is None else header], notes=notes
    )
    if header is not None:
        columns, above = (
            dict(zip(unique, used, strict=True)),
            table.preamble if max(seen.values()) > 1 else [],
        )
        table.over = {name: titles_of(above, c, are_merged=True) for name, c in columns.items()}
        table.under = {name: titles_of(rows[header + 1 : first], c) for name, c in columns.items()}
        table.later_headers = tuple(each.header for each in later)
    return _with_rows(table)


def _with_rows(table: TextTable) -> TextTable:
    blank = table.cells
    for name in table.names:
        blank = blank[[not cell.strip() for cell in blank[name].tolist()]] if len(blank) else blank
    table.cells = table.cells.drop(blank.index)
    if table.cells.empty:
        raise EvshareError("it has no rows of data.")
    return table
