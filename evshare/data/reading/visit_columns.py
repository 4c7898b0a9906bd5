"""The columns of a log that only vehicles have: what drivers stated, and each vehicle's own rate."""

from dataclasses import replace

import numpy as np

from evshare.arrays import Floats
from evshare.data.reading import units
from evshare.data.reading.columns import column_unit, read_quantity
from evshare.data.reading.options import VisitOptions
from evshare.data.reading.publishers import UNKNOWN
from evshare.data.reading.session_columns import LogClock, duration_s
from evshare.data.reading.table import TextTable
from evshare.errors import EvshareError


def visit_columns(
    table: TextTable,
    options: VisitOptions,
    columns: dict[str, str],
    clock: LogClock,
    kwh: Floats,
    energy_unit: str,
    notes: list[str],
) -> dict[str, Floats]:
    """By the fields of `Sessions`. A cell that cannot be used counts as empty, and a note says how many."""

    def amounts(role: str, usual_unit: str) -> Floats:
        if not (unit := column_unit(table, columns[role], UNKNOWN)):
            notes.append(f"{columns[role]!r} states no unit, so it is read in {usual_unit}.")
        read = read_quantity(
            table, columns[role], replace(options, unit=unit or usual_unit), UNKNOWN, strict=False
        )
        if units.UNITS[read.unit].kind != units.UNITS[usual_unit].kind:
            raise EvshareError(
                f"{role}_column is {columns[role]!r}, which is in {read.unit}. Name one in a unit such as {usual_unit}."
            )
        return read.values * units.UNITS[read.unit].factor * options.scale

    def usable(role: str, values: Floats, good: np.ndarray, key: str = "") -> Floats:
        is_written, good = (
            (table.text(columns[role]) != "").to_numpy() & (kwh > 0),
            good & np.isfinite(values),
        )
        if (bad := is_written & ~good).any():
            row = table.cells.index[np.argmax(bad)]
            if bad.sum() > is_written.sum() / 2:
                raise EvshareError(
                    f"most cells of {columns[role]!r} cannot be used, first in row {row}. Check {key or role}_column."
                )
            notes.append(
                f"{bad.sum():,} cells of {columns[role]!r} cannot be used and count as empty, first in row {row}."
            )
        return np.where(good, values, np.nan)

    found = {}
    if "stated_departure" in columns:
        found["stated_departure_s"] = usable(
            "stated_departure", clock.utc_s["stated_departure"], np.array(True)
        )
    if "stated_energy" in columns:
        stated_kwh = amounts("stated_energy", energy_unit)
        found["stated_kwh"] = usable("stated_energy", stated_kwh, stated_kwh >= 0)
    if "power" in columns:
        kw = amounts("power", "kW")
        found["max_kw"] = usable("power", kw, kw > 0)
    if options.charging_time_column:
        if columns.get("charging_time") == table.find(options.charging_time_column, "charging_time_column"):
            role, seconds = "charging_time", duration_s(table, columns["charging_time"], options, notes)
        else:
            role, seconds = "charging_end", clock.utc_s["charging_end"] - clock.utc_s["start"]
        found["max_kw"] = kwh / usable(role, seconds / 3600, seconds > 0, "charging_time")
    return found
