"""The keys and types of a scenario file. The parts that they build check the values."""

import re
from collections.abc import Iterator
from dataclasses import fields
from datetime import date, datetime
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Discriminator, Tag, ValidationError, create_model

from evshare.data.model.session_table import OPTIONAL_COLUMNS
from evshare.data.reading.options import VISIT_COLUMNS, SeriesOptions, SessionOptions, VisitOptions
from evshare.errors import EvshareError, suggest

FORMAT = 3
OWN_VEHICLE_KEYS = (
    "charger_kw",
    "chargers",
    "unmet_cost",
    "misjudge",
    "discharge_kw",
    "lend_kwh",
    "round_trip",
    "wear_cost",
)
_NEW_KEYS = {  # by format, and by the key of the table that holds them
    3: {
        "tariff": ("published_at", "billing"),
        "demand_charge": ("window_minutes",),
        "sharing": ("over", "fee"),
        "vehicles": (*OWN_VEHICLE_KEYS[3:], *VISIT_COLUMNS),
        "sessions": OPTIONAL_COLUMNS,
    },
    2: {
        "tariff": ("period", "demand_charge", "carbon", "carbon_price", "urdb", "urdb_tier"),
        "station": ("vehicles", "import_limit_kw", "export_limit_kw", "curtail", "lost_load_cost"),
    },
}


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


class SessionRow(Table):
    arrival: Any
    departure: Any
    energy_kwh: float
    stated_departure: Any = None
    stated_kwh: float | None = None
    max_kw: float | None = None


def _sessions_kind(value: object) -> str:
    if isinstance(value, list) and not any(isinstance(item, str) for item in value):
        return "(rows)" if any(isinstance(item, dict) for item in value) else "(lists)"
    return "(columns)" if isinstance(value, dict) else "(paths)"


VehiclesTable = _with_options(
    "VehiclesTable",
    VisitOptions,
    sessions=(
        Annotated[
            Annotated[str | list[str], Tag("(paths)")]
            | Annotated[list[SessionRow], Tag("(rows)")]
            | Annotated[list[list[Any]], Tag("(lists)")]
            | Annotated[dict[str, list[Any]], Tag("(columns)")],
            Discriminator(_sessions_kind),
        ],
        ...,
    ),
    site=(str | int | list[str | int] | None, None),
    skip_backwards=(bool | None, None),
    charger_kw=(float, ...),
    chargers=(int | None, None),
    misjudge=(str | None, None),
    **dict.fromkeys(
        ("unmet_cost", "discharge_kw", "lend_kwh", "round_trip", "wear_cost"), (float | None, None)
    ),
)


def names_a_log(vehicles: Any) -> bool:
    return isinstance(vehicles.sessions, str) or _sessions_kind(vehicles.sessions) == "(paths)"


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
    demand: Source | None = None
    pv: Source | None = None
    min_demand: Source | None = None
    flexible_share: float | None = None
    shed_cost: float | None = None
    shed_limit: float | None = None
    battery: BatteryTable | None = None
    vehicles: VehiclesTable | None = None  # type: ignore[valid-type]
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    curtail: bool | None = None
    lost_load_cost: float | None = None


class TimesTable(Table):
    months: list[int] | None = None
    days: str | None = None
    hours: list[Any] | None = None


class PeriodTable(TimesTable):
    buy: float | None = None
    sell: float | None = None


class DemandChargeTable(TimesTable):
    per_kw_month: float
    also: list[dict[str, Any]] | None = None
    window_minutes: float | None = None


class TariffTable(Table):
    buy: Source | None = None
    urdb: str | None = None
    urdb_tier: int | None = None
    buy_fee: Source | None = None
    sell: Source | None = None
    price_range: list[float] | None = None
    period: list[PeriodTable] | None = None
    demand_charge: list[DemandChargeTable] | None = None
    carbon: Source | None = None
    carbon_price: float | None = None
    published_at: float | None = None
    billing: str | None = None


class SharingTable(Table):
    limit_kw: float | None = None
    links: list[list[Any]] | None = None
    over: str | None = None
    fee: float | None = None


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
    "(rows)": SessionRow,
    "vehicles": VehiclesTable,
    "period": PeriodTable,
    "demand_charge": DemandChargeTable,
    "battery": BatteryTable,
    "station": StationTable,
    "tariff": TariffTable,
    "sharing": SharingTable,
}


def parse_scenario(document: dict[str, Any]) -> ScenarioTable:
    if "format" not in document:
        raise EvshareError(f"the key format is missing. Put `format = {FORMAT}` on the first line.")
    if document["format"] not in range(1, FORMAT + 1):
        raise EvshareError(
            f"format is {document['format']!r}, and this evshare reads up to format {FORMAT}. "
            "Correct the number, or upgrade evshare."
        )
    try:
        table = ScenarioTable.model_validate(document)
    except ValidationError as error:
        raise EvshareError(
            "\n".join(_owner(problem, document) + _explain(problem) for problem in error.errors()[:8])
        ) from None
    if table.tariff.buy is None and table.tariff.urdb is None:
        raise EvshareError("the key tariff.buy is missing. Add it.")
    if table.tariff.buy is not None and table.tariff.urdb is not None:
        raise EvshareError("tariff.buy and tariff.urdb both set the price. Remove one; buy_fee adds to it.")
    if table.tariff.urdb is None and table.tariff.urdb_tier is not None:
        raise EvshareError("tariff.urdb_tier is for a record that urdb names. Leave it out.")
    if table.tariff.urdb is not None and table.timezone is None:
        raise EvshareError('tariff.urdb is on the local clock. Set timezone, such as "America/Los_Angeles".')
    for number in range(FORMAT, table.format, -1):
        for key in _places_of(_NEW_KEYS[number], document):
            raise EvshareError(
                f"{key} is a key of format {number}. Set `format = {number}` on the first line."
            )
    for k, station in enumerate(table.station):
        if table.format == 1 and station.demand is None:
            raise EvshareError(f"the key station[{k + 1}].demand is missing. Add it.")
    return table


def _places_of(keys: dict[str, Any], value: Any, holder: str = "", place: str = "") -> Iterator[str]:
    """Where a document has any of the `keys`, which are listed by their holders."""
    if isinstance(value, list):
        for k, item in enumerate(value):
            yield from _places_of(keys, item, holder, f"{place}[{k + 1}]")
    elif isinstance(value, dict):
        for key, item in value.items():
            inside = f"{place}.{key}".lstrip(".")
            yield from [inside] if key in keys.get(holder, ()) else _places_of(keys, item, key, inside)


def _owner(problem: Any, document: dict[str, Any]) -> str:
    place = problem["loc"]
    name = place[0] == "station" and len(place) > 2 and document["station"][place[1]].get("name")
    return f"Station {name!r:.60}: " if name else ""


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
