"""Tells a file's header from the titles above it and the data below."""

import re
from collections import Counter

from evshare.data.reading.durations import looks_like_duration
from evshare.data.reading.numbers import MISSING, looks_numeric, split_unit
from evshare.data.reading.stamps import looks_like_clock, looks_like_date
from evshare.data.reading.units import foreign_unit, is_only_a_unit
from evshare.errors import EvshareError

_SUMS = r"(?i).*(\bsums?\b|summ[ea]|somm[ea]|total|gesamt|\b(min|max)(imum)?\b|\bmean\b|average|mittel)"


def _is_amount(text: str) -> bool:
    return looks_numeric(text) or looks_numeric(split_unit(text)[0])


def cell_kind(text: str) -> str:
    tests = {
        "date": looks_like_date,
        "clock": looks_like_clock,
        "number": _is_amount,
        "duration": looks_like_duration,
    }
    return next((kind for kind, test in tests.items() if test(text)), "text") if text else "empty"


def _bare_kind(text: str) -> str:
    kind = cell_kind(text)
    return "text" if kind == "duration" or (kind == "number" and not looks_numeric(text)) else kind


def main_kind(kinds: list[str]) -> str:
    counts = Counter(kind for kind in kinds if kind != "empty")
    # Dashes and "n/a" are text, so a column of numbers may be mostly text.
    return next(
        (kind for kind in ("date", "clock", "number", "duration") if counts[kind] > counts.total() / 4),
        "text" if counts else "empty",
    )


def find_header(rows: list[list[str]]) -> tuple[int | None, int]:
    """Where the header and the first data row are. Data rows are known by the column that holds the time."""
    # A name may be "7 kW" or "24h", so here only bare numbers count.
    kinds = [[_bare_kind(cell) for cell in row] for row in rows]
    body = [main_kind(list(column)) for column in zip(*kinds[len(rows) // 2 :], strict=True)]
    lead = next((body.index(kind) for kind in ("date", "number") if kind in body), None)
    if lead is None:
        raise EvshareError(
            f"it has no rows of dates or numbers. It ends with {' '.join(rows[-1]).strip()!r:.80}."
        )
    is_data = [row[lead] == body[lead] for row in kinds]
    columns = [c for c, kind in enumerate(body) if kind != "empty"]
    amounts = [c for c in columns if body[c] == "number" and c != lead]
    filled = [sum(bool(row[c]) or c == lead for c in columns) for row in rows]
    # A title may hold a date too, but then a row of nothing but names follows it.
    is_names = [
        filled[r] == len(columns) and set(kinds[r]) <= {"text", "empty"} and not is_units_row(rows[r])
        for r in range(len(rows))
    ]
    first = next(
        r for r in range(len(rows)) if is_data[r] and (any(is_names[:r]) or not any(is_names[r : r + 5]))
    )
    above = [
        r
        for r in range(first)
        if filled[r] > 1 and not (r and filled[r - 1] == len(columns) and is_units_row(rows[r]))
    ]
    header = max(
        above, key=lambda r: (filled[r], "number" not in kinds[r], rows[r][lead] != "", r), default=None
    )
    if header is not None:
        # Titles and sums may follow the header. Other rows with a broken time are for the reader to report.
        for r in range(start := header + 1, first):
            has_number = "number" in kinds[r]
            if has_number and filled[r] > 1 and not re.fullmatch(r"\D+", rows[r][lead]):
                break
            has_titles = any(kinds[r][c] == "text" and rows[r][c].lower() not in MISSING for c in amounts)
            if re.match(_SUMS, rows[r][lead]) or (has_titles and not has_number):
                start = r + 1
        first = next(
            r for r in range(start, first + 1) if r == first or (filled[r] > 1 and "number" in kinds[r])
        )
    return header, first


def titles_of(rows: list[list[str]], column: int, are_merged: bool = False) -> tuple[str, ...]:
    """A column's words in further rows of a header. A merged cell stands in the first of its columns."""
    cells = (next(filter(None, row[column:0:-1]), "") if are_merged else row[column] for row in rows)
    return tuple(cell for cell in cells if cell_kind(cell) == "text")


def is_units_row(row: list[str]) -> bool:
    units = [is_only_a_unit(cell) or bool(foreign_unit(f"({cell})")) for cell in row[1:] if cell]
    return sum(units) > len(units) / 2 and not re.search(
        r"time|date|stamp|start|zeit|datum", row[0], re.IGNORECASE
    )
