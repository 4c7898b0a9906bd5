"""From a file on disk to text or rows: archives, encodings and spreadsheets."""

import gzip
import io
import math
import warnings
import zipfile
import zlib
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import charset_normalizer
import pandas as pd

from evshare.data.model import limits
from evshare.errors import EvshareError, check_choice

# Files of numbers have too few words to judge by: asked to, the library takes UTF-8 with "€" for a code page, and
# "£" for Polish. With a sample of one byte, it gives the first of these encodings in which the whole file is valid.
_DETECTION: dict[str, Any] = {
    "cp_isolation": ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"],
    "steps": 1,
    "chunk_size": 1,
    "threshold": math.inf,
    "preemptive_behaviour": False,
}


def unpacked(path: Path) -> bytes:
    """A file's bytes, out of gzip or a zip of one file. The content decides, not the name."""
    limits.check_file(path.stat().st_size)
    with path.open("rb") as file:
        content = file.read(limits.FILE_BYTES + 1)
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.FILE_BYTES + 1)
        elif content.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if len(members := _members(archive)) == 1:
                    with archive.open(members[0]) as member:
                        content = member.read(members[0].file_size + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, RuntimeError) as error:
        raise EvshareError(f"the archive is damaged or cut short ({error}). Download it again.") from None
    limits.check_file(len(content))
    return content


def _members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    members = [member for member in archive.infolist() if not member.is_dir()]
    limits.check_file(sum(member.file_size for member in members))
    return members


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text with Unix line ends, and the encoding that it had."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise EvshareError("this is an old .xls workbook, or an encrypted one. Save it as .xlsx or CSV.")
    encoding = encoding or charset_normalizer.from_bytes(content, **_DETECTION)[0].encoding.replace("_", "-")
    try:
        text = content.decode(encoding).rstrip("\x00\x1a")
    except (UnicodeError, LookupError) as error:
        raise EvshareError(
            f"it is not valid {encoding} ({error}). Set encoding, or save it as UTF-8."
        ) from None
    if "\x00" in text:
        raise EvshareError(
            f"it is not text in {encoding}. Give a CSV, TSV, gzip, zip, xlsx or Parquet file. If it is UTF-16 with no "
            'byte-order mark, save it as UTF-8 or set encoding to "utf-16-le".'
        )
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n"), encoding


def encoding_notes(encoding: str, fix: str) -> list[str]:
    """For an encoding that was detected. Only those of Unicode are certain."""
    if encoding.startswith("utf"):
        return []
    return [f"It is not UTF-8, and was read as {encoding}; if names look wrong, {fix}."]


def workbook_cells(content: bytes, sheet: str | None) -> pd.DataFrame:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:  # it may have come out of another archive
            _members(archive)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # exporters often state them wrongly
        filled = [
            page.title
            for page in book.worksheets
            if any(map(any, page.iter_rows(max_row=50, values_only=True)))
        ]
        if sheet is None and len(filled) > 1:
            raise EvshareError(
                f"the workbook has several sheets: {', '.join(filled)}. Choose one with sheet."
            )
        check_choice("sheet", sheet := sheet or (filled or book.sheetnames)[0], book.sheetnames)
        rows, width, size = [], 0, 0
        for row in book[sheet].iter_rows(values_only=True):
            rows.append([cell_text(cell) for cell in row])
            width = max(width, len(row))
            size += sum(len(cell) for cell in row if isinstance(cell, str))  # cells can share one stored text
            limits.check_file(size, len(rows), len(rows) * width)
    except EvshareError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise
        raise EvshareError(
            f"it is neither an xlsx workbook nor a zip of one file ({error}). Unpack it, or save it as CSV."
        ) from None
    return pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)


def cell_text(cell: object) -> str:
    if isinstance(cell, datetime):  # a spreadsheet's times are fractions of a day, a little off the second
        return (cell + timedelta(milliseconds=500)).isoformat(" ", "seconds")
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if cell is None else cell.isoformat() if isinstance(cell, date | time) else str(cell)
