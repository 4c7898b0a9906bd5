"""Finds the further tables of a file that has several, one below the other."""

import re
from typing import NamedTuple

import pandas as pd

from evshare.data.reading.header import cell_kind
from evshare.data.reading.numbers import MISSING
from evshare.data.reading.units import stated_currency, stated_unit
from evshare.data.reading.zones import stated_zone


class Heading(NamedTuple):
    """Of a further table, by the numbers of its rows."""

    first: int  # of the titles above its header
    header: int
    is_alike: bool  # it has the first table's header, and states no other unit, currency or zone


def later_headings(body: pd.DataFrame, top: list[list[str]], header: list[str]) -> list[Heading]:
    """`body` begins with the first table's data, and `top` is all that stands above it."""
    rows = body.to_numpy()
    kinds = [cell_kind(cell.strip()) for cell in rows[0]]
    lead = next((kinds.index(kind) for kind in ("date", "number") if kind in kinds), 0)
    amounts = max(kinds.count("date") + kinds.count("number"), 2)
    named = next(c for c, name in enumerate(header) if name)

    def is_data(k: int) -> bool:
        return k < len(rows) and cell_kind(rows[k][lead].strip()) == kinds[lead]

    def is_other_header(k: int) -> bool:
        names = {cell.strip() for cell in rows[k] if cell.strip().lower() not in MISSING}
        is_text = all(cell_kind(name) == "text" and not name.startswith("#") for name in names)
        return len(names) >= amounts and is_text and is_data(k + 1)

    def is_title(k: int) -> bool:
        """A row with numbers and a broken time is none. It is for the reader to report."""
        is_worded = re.match(r"\W*[^\W\d]", rows[k][lead]) or "number" not in map(cell_kind, rows[k])
        return bool(is_worded) and not is_data(k)

    headings: list[Heading] = []
    floor, known = 0, _facts(top)
    for k, (cell, name) in enumerate(zip(rows[:, lead], rows[:, named], strict=True)):
        is_same = name.strip() == header[named] and [each.strip() for each in rows[k]] == header
        if is_same or (
            cell and not cell[0].isdigit() and not re.search(r"\d\d", cell) and is_other_header(k)
        ):
            first = next((j + 1 for j in range(k - 1, floor, -1) if not is_title(j)), min(floor + 1, k))
            is_alike = is_same and _facts(rows[first:k].tolist()) <= known
            headings.append(Heading(body.index[first], body.index[k], is_alike))
            floor = k
    return headings


def _facts(rows: list[list[str]]) -> set[str | None]:
    lines = [", ".join(row) for row in rows]
    return {None} | {find(line) for line in lines for find in (stated_unit, stated_currency, stated_zone)}
