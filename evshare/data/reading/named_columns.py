"""A table with no times, whose columns are known by their names."""

from pathlib import Path
from typing import Any

from evshare.data.reading.numbers import MISSING, parse_numbers
from evshare.data.reading.options import FileOptions
from evshare.data.reading.table import read_table
from evshare.errors import EvshareError


class NamedColumns:
    """`rows` has each row's number in the file. `options` are those of `FileOptions`."""

    def __init__(self, path: Path, **options: Any) -> None:
        self._options = FileOptions(**options)
        self._table = table = read_table(path, self._options)
        self.names, self.rows, self.notes = table.names, table.cells.index.tolist(), table.notes

    def labels(self, name: str) -> list[str]:
        # The reader of series drops a first row that begins with such as "Total" or "Mittelspannung".
        for title in (each for each in self._table.under.get(name, ()) if each.lower() not in MISSING):
            raise EvshareError(
                f"the row with {title!r} under the header looks like a title or a sum. Remove it, or move it down."
            )
        return self._table.text(name).tolist()

    def numbers(self, names: list[str]) -> dict[str, list[float]]:
        """NaN where a cell is blank. "inf", which pandas writes for no limit, is a number."""
        texts = {name: self._table.text(name) for name in names}
        cells = [cell for text in texts.values() for cell in text]
        found = {}
        for name, text in texts.items():
            is_inf = text.str.lower() == "inf"
            values = parse_numbers(
                text.mask(is_inf, ""), self._options.decimal, cells, self._table.points_are_decimal
            )
            values[is_inf.to_numpy(bool)] = float("inf")
            found[name] = values.tolist()
        return found
