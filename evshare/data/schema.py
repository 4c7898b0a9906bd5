"""The keys and types of a scenario file, format 1. The parts that they build check the values."""

import re
from dataclasses import fields
from datetime import date, datetime
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Discriminator, Tag, ValidationError, create_model

from evshare.data.reading.options import SeriesOptions, SessionOptions
from evshare.errors import EvshareError, suggest

FORMAT = 1


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    def given(self) -> dict[str, Any]:
        """The keys that the file sets. The others keep the defaults of the part that is built."""
        return {key: getattr(self, key) for key in self.model_fields_set}


def _with_options(name: str, options: type, **own: Any) -> Any:
    """A source table whose keys are a reader's options, so that the two cannot drift apart."""
    keys = {field.name: (field.type | None, None) for field in fields(options)}  # type: ignore[operator]
    return create_model(
        name, __base__=Table, align=(bool | None, None), shift_days=(float | None, None), **keys, **own
    )  # type: ignore[call-overload]


FileSource = _with_options("FileSource", SeriesOptions, file=(str | list[str], ...))
SessionSource = _with_options(
    "SessionSource",
    SessionOptions,
    sessions=(str | list[str], ...),
    site=(str | int | list[str | int] | None, None),
)


def _source_kind(value: object) -> str:
    return "(number)" if not isinstance(value, dict) else "(sessions)" if "sessions" in value else "(file)"


Source = Annotated[
    Annotated[float, Tag("(number)")]
    | Annotated[FileSource, Tag("(file)")]  # type: ignore[valid-type]
    | Annotated[SessionSource, Tag("(sessions)")],  # type: ignore[valid-type]
    Discriminator(_source_kind),
]


class BatteryTable(Table):
    max_kwh: float
    charge_kw: float
    discharge_kw: float
    min_kwh: float | None = None
    initial_kwh: float | None = None
    charge_efficiency: float | None = None
    discharge_efficiency: float | None = None
    wear_cost: float | None = None


class StationTable(Table):
    name: str
    demand: Source
    pv: Source | None = None
    min_demand: Source | None = None
    flexible_share: float | None = None
    shed_cost: float | None = None
    shed_limit: float | None = None
    battery: BatteryTable | None = None


class TariffTable(Table):
    buy: Source
    buy_fee: Source | None = None
    sell: Source | None = None
    price_range: list[float] | None = None


class SharingTable(Table):
    limit_kw: float | None = None
    links: list[list[Any]] | None = None


class ScenarioTable(Table):
    format: int
    name: str | None = None
    timezone: str | None = None
    slot_minutes: float = 10.0
    currency: str | None = None
    episode_days: float = 7.0
    start: datetime | date | None = None
    end: datetime | date | None = None
    align: bool = False
    max_gap_minutes: float = 180.0
    long_gaps: str = "error"
    tariff: TariffTable
    sharing: SharingTable | None = None
    station: list[StationTable]


_TABLES: dict[str, type[Table]] = {
    "(file)": FileSource,
    "(sessions)": SessionSource,
    "battery": BatteryTable,
    "station": StationTable,
    "tariff": TariffTable,
    "sharing": SharingTable,
}


def parse_scenario(document: dict[str, Any]) -> ScenarioTable:
    if "format" not in document:
        raise EvshareError(f"the key format is missing. Put `format = {FORMAT}` on the first line.")
    if document["format"] != FORMAT:
        raise EvshareError(
            f"format is {document['format']!r}, and this evshare reads format {FORMAT}. "
            "Correct the number, or upgrade evshare."
        )
    try:
        return ScenarioTable.model_validate(document)
    except ValidationError as error:
        raise EvshareError("\n".join(_explain(problem) for problem in error.errors()[:8])) from None


def _explain(problem: Any) -> str:
    place = problem["loc"]
    steps = (
        f"[{s + 1}]" if isinstance(s, int) else f".{s}"
        for s in place
        if not re.match(r"\(|str$|int$|list\[|date(time)?$", str(s))
    )
    key = "".join(steps).lstrip(".")
    if problem["type"] == "extra_forbidden":
        table = next((_TABLES[step] for step in reversed(place[:-1]) if step in _TABLES), ScenarioTable)
        return f"unknown key {key}. {suggest(place[-1], table.model_fields)}"
    if problem["type"] == "missing":
        return f"the key {key} is missing. Add it."
    wanted = "should be a table" if problem["type"] == "model_type" else problem["msg"].removeprefix("Input ")
    return f"{key} {wanted}, not {problem['input']!r:.60}."
