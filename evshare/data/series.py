"""Reads one column of a table as a time series."""

from pathlib import Path

import pandas as pd

from evshare.errors import EvshareError, check_choice


def read_series(path: Path, column: str, unit: str) -> pd.Series:
    """A column of a CSV file whose first column holds ISO times, indexed in UTC."""
    check_choice("unit", unit, ("kW", "per_kWh"))
    try:
        table = pd.read_csv(path, index_col=0)
        check_choice("column", column, list(table.columns))
        return table[column].set_axis(pd.to_datetime(table.index, utc=True))
    except (OSError, ValueError) as error:
        raise EvshareError(f"{path}: {error}") from None
