"""The keys and types of a scenario file, format 1. The parts that they build check the values."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Discriminator, Tag, ValidationError

from evshare.errors import EvshareError, suggest

FORMAT = 1


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    def given(self) -> dict[str, Any]:
        """The keys that the file sets. The others keep the defaults of the part that is built."""
        return {key: getattr(self, key) for key in self.model_fields_set}


class FileSource(Table):
    file: str
    column: str
    unit: str


def _source_kind(value: object) -> str:
    return "(file)" if isinstance(value, dict) else "(number)"


Source = Annotated[
    Annotated[float, Tag("(number)")] | Annotated[FileSource, Tag("(file)")], Discriminator(_source_kind)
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
    timezone: str = "UTC"
    slot_minutes: float = 10.0
    currency: str = "USD"
    episode_days: float = 7.0
    tariff: TariffTable
    sharing: SharingTable | None = None
    station: list[StationTable]


_TABLES: dict[str, type[Table]] = {
    "(file)": FileSource,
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
    steps = (f"[{s + 1}]" if isinstance(s, int) else f".{s}" for s in place if not str(s).startswith("("))
    key = "".join(steps).lstrip(".")
    if problem["type"] == "extra_forbidden":
        table = next((_TABLES[step] for step in reversed(place[:-1]) if step in _TABLES), ScenarioTable)
        return f"unknown key {key}. {suggest(place[-1], table.model_fields)}"
    if problem["type"] == "missing":
        return f"the key {key} is missing. Add it."
    wanted = "should be a table" if problem["type"] == "model_type" else problem["msg"].removeprefix("Input ")
    return f"{key} {wanted}, not {problem['input']!r:.60}."
