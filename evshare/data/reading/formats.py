"""Formats that are not a table under a header. Each becomes one, which the general reader then takes."""

import csv
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import NamedTuple

from evshare.data.model import limits
from evshare.errors import EvshareError

Rows = list[list[str]]
EPW_HEADER_ROWS = 8
EPW_MISSING = 9999
PVGIS_MARKS = r"Irradiance Time Offset|^LOCATION,unknown,-,unknown,ECMWF/ERA,"


class Converted(NamedTuple):
    name: str
    columns: list[str]
    rows: Rows
    zone: str
    is_prescribed: bool = True  # whether the format fixes the zone, whatever the place
    notes: tuple[str, ...] = ()


def _epw(rows: Rows) -> Converted:
    columns = ["Year", "Month", "Day", "Hour ending", "GHI (W/m2)", "DNI (W/m2)", "DHI (W/m2)"]
    cells = [
        row[:4] + [row[field] if float(row[field]) < EPW_MISSING else "" for field in (13, 14, 15)]
        for row in rows[EPW_HEADER_ROWS:]
    ]
    header = "\n".join(",".join(row) for row in rows[:EPW_HEADER_ROWS])
    if re.search(PVGIS_MARKS, header):
        return Converted(
            "EPW", columns, cells, "UTC", notes=("PVGIS writes its hours in UTC, whatever zone it names.",)
        )
    return Converted("EPW", columns, cells, rows[0][8], is_prescribed=False)


def _nem12(rows: Rows) -> Converted:
    """A 200 record describes a channel, and each 300 record after it holds one day of it.

    Quality N marks null data, which is written as 0: of a whole day, or in a 400 record of some of its intervals.
    """
    cells: Rows = []
    channel: list[str] = []
    count = 0  # of the intervals in the latest day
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
                cells.append([start, channel[1], channel[4], channel[7], "" if quality[0] == "N" else value])
            limits.check_file(rows=len(cells))
        elif row[0] == "400" and row[3].startswith("N"):
            first, last = int(row[1]), int(row[2])
            if not 1 <= first <= last <= count:
                raise ValueError(f"a 400 record names the intervals {first} to {last} of {count}")
            for cell in cells[len(cells) - count :][first - 1 : last]:
                cell[-1] = ""
    return Converted("NEM12", ["time", "NMI", "channel", "unit", "value"], cells, "UTC+10")


def _omie(rows: Rows) -> Converted:
    """Portugal's file has the same layout as Spain's, and counts its periods on Spain's clock too."""
    cells = [["-".join(row[:3]), row[3], row[4], row[5]] for row in rows[1:] if row[0] != "*"]
    name = "OMIE Portugal" if rows[0][0].endswith("PT") else "OMIE"
    return Converted(
        name, ["date", "period", "Portugal (EUR/MWh)", "Spain (EUR/MWh)"], cells, "Europe/Madrid"
    )


# A pattern for how the text begins, its separator, and its converter.
_FORMATS: tuple[tuple[str, str, Callable[[Rows], Converted]], ...] = (
    ("100,NEM12,", ",", _nem12),
    ("MARGINALPDBC(PT)?;", ";", _omie),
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
