"""Formats that are not a table under a header. Each becomes one, which the general reader then takes."""

import csv
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import NamedTuple

from evshare.data import limits
from evshare.errors import EvshareError

Rows = list[list[str]]
EPW_HEADER_ROWS = 8
EPW_MISSING = 9999


class Converted(NamedTuple):
    name: str
    columns: list[str]
    rows: Rows
    zone: str


def _epw(rows: Rows) -> Converted:
    columns = ["Year", "Month", "Day", "Hour ending", "GHI (W/m2)", "DNI (W/m2)", "DHI (W/m2)"]
    cells = [
        row[:4] + [row[field] if float(row[field]) < EPW_MISSING else "" for field in (13, 14, 15)]
        for row in rows[EPW_HEADER_ROWS:]
    ]
    return Converted("EPW", columns, cells, rows[0][8])


def _nem12(rows: Rows) -> Converted:
    """A 200 record describes a channel, and each 300 record after it holds one day of it."""
    cells: Rows = []
    channel: list[str] = []
    for row in rows:
        if row[0] == "200":
            channel = row
        elif row[0] == "300":
            day, minutes = datetime.strptime(row[1], "%Y%m%d"), int(channel[8])
            count = 1440 // minutes
            quality = row[2 + count]
            if not quality[:1].isalpha():
                raise ValueError(f"the day {row[1]} does not have {count} values")
            for k, value in enumerate(row[2 : 2 + count]):
                start = str(day + timedelta(minutes=k * minutes))
                cells.append([start, channel[1], channel[4], channel[7], "" if quality == "N" else value])
            limits.check_file(rows=len(cells))
    return Converted("NEM12", ["time", "NMI", "channel", "unit", "value"], cells, "UTC+10")


def _omie(rows: Rows) -> Converted:
    cells = [["-".join(row[:3]), row[3], row[4], row[5]] for row in rows[1:] if row[0] != "*"]
    return Converted(
        "OMIE", ["date", "period", "Portugal (EUR/MWh)", "Spain (EUR/MWh)"], cells, "Europe/Madrid"
    )


# A pattern for how the text begins, its separator, and its converter.
_FORMATS: tuple[tuple[str, str, Callable[[Rows], Converted]], ...] = (
    ("100,NEM12,", ",", _nem12),
    ("MARGINALPDBC;", ";", _omie),
    ("(?s)LOCATION,.*\nDATA PERIODS,", ",", _epw),  # an ordinary table may begin with LOCATION too
)


def converted(text: str) -> Converted | None:
    """The table of a text in one of these formats, or None."""
    for opening, separator, convert in _FORMATS:
        if re.match(opening, text):
            limits.check_file(rows=text.count("\n"), cells=text.count(separator))
            try:
                rows = csv.reader(text.split("\n"), delimiter=separator, quoting=csv.QUOTE_NONE)
                return convert([row for row in rows if any(row)])
            except (IndexError, ValueError, ArithmeticError, csv.Error) as error:
                raise EvshareError(
                    f"it begins as {convert.__name__[1:].upper()} does, but a record is damaged or cut short "
                    f"({error}). Download it again."
                ) from None
    return None
