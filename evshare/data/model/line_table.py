"""From a table of lines, in any form that a user has, to its columns."""

import csv
import difflib
import os
import re
from collections.abc import Mapping
from importlib.resources import files
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from evshare.data.model import limits
from evshare.data.model.checked import is_empty, listed
from evshare.errors import EvshareError, check_choice, check_number, note, suggest

BUILT_IN_KV = {"ieee33": 12.66}  # the feeder of Baran and Wu (1989)
MOST_OHM, MOST_KW = 1e9, limits.POWER_KW
# For each column of numbers: what a blank stands for, if it may be blank, and its range.
NUMBERS: dict[str, tuple[float | None, float, float]] = {
    "r_ohm": (None, 0, MOST_OHM),
    "x_ohm": (None, 0, MOST_OHM),
    "load_kw": (0.0, -MOST_KW, MOST_KW),
    "load_kvar": (0.0, -MOST_KW, MOST_KW),
    "rating_kw": (np.inf, 0, MOST_KW),
    "shunt_kw": (0.0, -MOST_KW, MOST_KW),
    "shunt_kvar": (0.0, -MOST_KW, MOST_KW),
    "ratio": (1.0, 0.5, 2),
}
COLUMNS = ("from", "to", *NUMBERS)
NEEDED, RARE = COLUMNS[:4], COLUMNS[-3:]
FILE_KEYS = ("file", "decimal", "encoding", "sheet")


def bus_name(bus: object) -> str:
    """Bus 18 is the same as "18" and 18.0."""
    return re.sub(r"^(\d+)\.0+$", r"\1", str(bus).strip())


def line_columns(given: Any) -> dict[str, Any]:
    """The arguments of `Lines`."""
    if isinstance(given, str) and given in BUILT_IN_KV:  # the reader of users' files would load pandas
        rows = csv.DictReader(files(__package__).joinpath(f"{given}.csv").read_text("utf-8").splitlines())
        given = [{key: float(cell) for key, cell in row.items()} for row in rows]
    if isinstance(given, str | os.PathLike):
        given = {"file": given}
    if isinstance(given, dict) and "file" in given:
        return _from_file(given)
    if hasattr(given, "columns") or isinstance(given, Mapping):
        keys, notes = _recognised(list(given.keys()))
        return _arguments({key: listed(key, given[name]) for key, name in keys.items()}, None, notes)
    if not np.iterable(given):
        raise EvshareError(f'give "ieee33", the path of a table, or its rows; not {given!r:.60}.')
    limits.check_buses(len(given := list(given)))
    for k, row in enumerate(given):
        if not isinstance(row, Mapping):
            raise EvshareError(f"row {k + 1} must have the keys {', '.join(NEEDED)}, not {row!r:.60}.")
    keys, notes = _recognised(list(dict.fromkeys(name for row in given for name in row)) or list(NEEDED))
    return _arguments({key: [row.get(name) for row in given] for key, name in keys.items()}, None, notes)


def _from_file(source: Mapping[str, Any]) -> dict[str, Any]:
    from evshare.data.reading.named_columns import NamedColumns  # loads pandas

    for key, value in source.items():
        check_choice("key", key, FILE_KEYS)
        if not isinstance(value, str | os.PathLike):
            raise EvshareError(f"{key} must be text, not {value!r:.60}.")
    if not os.path.isfile(path := os.path.expanduser(source["file"])):
        raise EvshareError('there is no such file. Give the path of a table of lines, or "ieee33".')
    table = NamedColumns(Path(path), **{key: source[key] for key in source if key != "file"})
    limits.check_buses(len(table.rows))
    keys, notes = _recognised(table.names)
    numbers = table.numbers([name for key, name in keys.items() if key in NUMBERS])
    columns = {key: numbers[name] if key in NUMBERS else table.labels(name) for key, name in keys.items()}
    return _arguments(columns, table.rows, [*table.notes, *notes])


def _recognised(names: list[Any]) -> tuple[dict[str, Any], list[str]]:
    """The table's own name for each of `COLUMNS` that it has, such as "R (Ω)" or "From bus"; and a note on the rest."""
    keys: dict[str, Any] = {}
    others = {}
    for name in names:
        words = re.findall(r"[^\W_]+", re.sub("ω|ohms", "ohm", str(name).casefold()))
        key = "_".join(dict.fromkeys(word for word in words if word != "bus"))
        if key in keys:
            raise EvshareError(f"the columns {keys[key]!r} and {name!r} are both {key}. Keep one.")
        if key in COLUMNS:
            keys[key] = name
        else:
            others[name] = key
    absent = [key for key in COLUMNS if key not in keys]
    for name, key in others.items():
        # Without a column that was meant to count, the feeder would be another one.
        is_power = re.search(r"(^|_)[km](w|va|var)$", key)
        if absent and (is_power or difflib.get_close_matches(key, absent, cutoff=0.7)):
            raise EvshareError(f"unknown column {name!r}. Rename or remove it. {suggest(key, absent)}")
    for key in (key for key in NEEDED if key in absent):
        raise EvshareError(
            f"there is no column {key}. It needs {', '.join(NEEDED)}, and has: {', '.join(map(str, names)):.200}."
        )
    if not others:
        return keys, []
    unused = f"These columns are not used: {', '.join(map(repr, others)):.200}. A line may have {', '.join(COLUMNS)}."
    note(f"feeder lines: {unused}")
    return keys, [unused]


def _arguments(columns: dict[str, Any], rows: list[int] | None, notes: list[str]) -> dict[str, Any]:
    if len({len(cells) for cells in columns.values()}) > 1:
        found = ", ".join(f"{key} has {len(cells):,}" for key, cells in columns.items())
        raise EvshareError(f"the columns need the same length, but {found}.")
    limits.check_buses(count := len(columns["from"]))

    def value(key: str, row: int, cell: Any) -> Any:
        blank = NUMBERS[key][0] if key in NUMBERS else None
        if is_empty(cell) or (isinstance(cell, Real) and cell == blank):
            if blank is None:
                raise EvshareError(f"row {row} has no {key}. Fill it in, or remove the row.")
            return blank
        return check_number(f"row {row}: {key}", cell) if key in NUMBERS else cell

    numbers = rows or range(1, count + 1)
    return {"notes": notes, "rows": rows} | {
        key + "_bus" * (key not in NUMBERS): [
            value(key, row, cell) for row, cell in zip(numbers, columns.get(key, [None] * count), strict=True)
        ]
        for key in COLUMNS
        if key in columns or key not in RARE
    }
