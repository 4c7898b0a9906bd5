"""Reads a file of sunshine or PV as the output of one kW of panels, on a scenario's slots."""

from pathlib import Path
from typing import Any

from evshare.arrays import Floats
from evshare.data.file_format.assembly import assemble
from evshare.data.file_format.schema import parse_scenario
from evshare.data.file_format.source_tables import Key
from evshare.data.model.declared import IRRADIANCE, NEWEST_FORMAT
from evshare.data.model.scenario import Scenario
from evshare.data.reading.options import SeriesOptions
from evshare.data.reading.series import measure_series
from evshare.errors import EvshareError


def read_pv_profile(file: Path, column: str | None, scenario: Scenario) -> tuple[Floats, list[str]]:
    """It is read as a station's `pv` with `align = true`. A kW is the output at 1,000 W/m², or else the highest."""
    found = measure_series([file], SeriesOptions(column=column), scenario.timezone)
    if not (highest := float(found.values.max())) > 0:
        raise EvshareError(f"{file} has no value above zero. Check the file and the column.")
    is_irradiance = found.quantity == IRRADIANCE
    source: dict[str, Any] = {"file": str(file), "align": True} | ({"column": column} if column else {})
    source |= {"peak_kw": 1.0} if is_irradiance else {"scale": 1 / highest}
    span = {"start": scenario.time_of(0), "end": scenario.time_of(scenario.slots)}
    table = parse_scenario(
        {
            "format": NEWEST_FORMAT,
            "timezone": scenario.timezone,
            "slot_minutes": scenario.slot_minutes,
            **span,
        }
        | {"tariff": {"buy": 0.0}, "station": [{"name": file.name, "pv": source}]}
    )
    assembly = assemble(table, {(key := Key(file.name, "pv")): table.stations[0].pv_kw}, Path())
    rating = (
        "the output at 1,000 W/m²"
        if is_irradiance
        else f"a kW of its highest output, which is {highest:.4g} kW"
    )
    notes = [text for text in assembly.settings["notes"] if text.startswith(str(key))]
    return assembly.series[key], [*notes, f"{key}: A kW of PV is {rating}."]  # type: ignore[return-value]
