"""The tables of a scenario file, made from the dataclasses that they describe. Those check the values."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import MISSING, Field, fields
from datetime import date, datetime
from typing import Annotated, Any, ClassVar, Union, get_args, get_origin

import pydantic
from pydantic import BaseModel, ConfigDict, Discriminator, PlainValidator, Tag, ValidationError, create_model

from evshare.data.model.checked import blaming
from evshare.data.model.declared import NEWEST_FORMAT, first_format, part_class, per_class, series_quantities
from evshare.data.model.device import Device, device_class
from evshare.data.model.feeder import Feeder
from evshare.data.model.own_tariffs import COMMON_KEYS
from evshare.data.model.parking import Vehicles
from evshare.data.model.parts import Tariff
from evshare.data.model.scenario import Scenario
from evshare.data.model.sharing_terms import Sharing
from evshare.data.reading.options import SeriesOptions, SessionOptions, VisitOptions
from evshare.errors import EvshareError, suggest


class TomlTable(BaseModel):
    """Its fields have the names that they have in `part`. The file's keys are their aliases."""

    model_config = ConfigDict(extra="forbid", strict=True, protected_namespaces=())
    part: ClassVar[Any] = None

    def given(self, kind: Any = None) -> dict[str, Any]:
        """What the file sets, or of that the fields of the dataclass `kind`. The others keep their defaults."""
        names = {field.name for field in fields(kind)} if kind else self.model_fields_set
        return {name: value for name, value in self if name in self.model_fields_set & names}


_TABLES: dict[str, type[TomlTable]] = {}  # by the key that holds them, or by their tag in a union


def _key(kind: Any, default: Any = None, since: int = 1, alias: str | None = None) -> Any:
    """For `create_model`. A default of ... makes the key required, and `since` is the first format that has it."""
    return kind, pydantic.Field(default, alias=alias, json_schema_extra={"format": since})


def _keys_of(part: type, without: Collection[str] = ()) -> dict[str, Any]:
    return {
        field.name: _key(
            Source if field.name in series_quantities(part) else _in_a_file(field),
            ... if field.default is field.default_factory is MISSING else None,
            first_format(field),
            field.metadata.get("key"),
        )
        for field in fields(part)
        if field.init and field.name not in without
    }


def _in_a_file(field: Field[Any]) -> Any:
    """A field's type as TOML has it: a table for a dataclass, and a list for any sequence."""
    kind, key = field.type, field.metadata.get("key", field.name)
    if type(None) in get_args(kind) and len(get_args(kind)) == 2:
        kind = next(each for each in get_args(kind) if each is not type(None))
    kind = get_args(kind)[0] if get_origin(kind) is Annotated else kind
    is_list = get_origin(kind) in (Sequence, tuple)
    if (inner := part_class(field)) is Device:
        kind = Annotated[Any, PlainValidator(lambda given: _device_table(given).model_validate(given))]
    elif inner:
        kind = _TABLES.get(key) or _table(key, inner, _keys_of(inner))
    elif is_list:
        kind = get_args(kind)[0]
    elif isinstance(kind, str):  # a device's module has `from __future__ import annotations`
        kind = {each.__name__: each for each in (bool, int, float, str)}.get(kind, Any)
    elif kind not in (bool, int, float, str) and get_origin(kind) not in (list, Mapping):
        kind = Any
    return list[kind] if is_list else kind  # type: ignore[valid-type]


def _table(key: str | None, part: Any, keys: dict[str, Any]) -> Any:
    table = create_model(f"{part.__name__}Table", __base__=TomlTable, **keys)
    table.part = part
    if key:
        _TABLES[key] = table
    return table


class _KindOnly(TomlTable):
    model_config = ConfigDict(extra="ignore")
    kind: str


def _device_table(given: Any) -> type[TomlTable]:
    return _table_of_device(device_class(_KindOnly.model_validate(given).kind))


@per_class
def _table_of_device(device: type[Device]) -> type[TomlTable]:
    return _table(None, device, {"kind": _key(str, ...)} | _keys_of(device))


# A source's keys are its reader's options, so that the two cannot drift apart.
_PATHS = _key(str | list[str], ...)
_MOVES = {"align": _key(bool), "shift_days": _key(float)}
_SITE = {"site": _key(str | int | list[str | int])}
FileSource = _table("(file)", SeriesOptions, _MOVES | _keys_of(SeriesOptions) | {"file": _PATHS})
SessionSource = _table(
    "(sessions)", SessionOptions, _MOVES | _keys_of(SessionOptions) | {"sessions": _PATHS} | _SITE
)


def _source_kind(value: object) -> str:
    return "(number)" if not isinstance(value, dict) else "(sessions)" if "sessions" in value else "(file)"


def _one_of(choose: Any, **kinds: Any) -> Any:
    """A union of which `choose` names the member, so that only that member's complaints are shown."""
    members = tuple(Annotated[kind, Tag(f"({tag})")] for tag, kind in kinds.items())
    return Annotated[Union[members], Discriminator(choose)]  # noqa: UP007


Source = _one_of(_source_kind, number=float, file=FileSource, sessions=SessionSource)
SessionRow = _table(
    "sessions",
    dict,
    {"arrival": _key(Any, ...), "departure": _key(Any, ...), "energy_kwh": _key(float, ...)}
    | {
        "stated_departure": _key(Any, since=3),
        "stated_kwh": _key(float, since=3),
        "max_kw": _key(float, since=3),
    },
)


def _sessions_kind(value: object) -> str:
    if isinstance(value, list) and not any(isinstance(item, str) for item in value):
        return "(rows)" if any(isinstance(item, dict) for item in value) else "(lists)"
    return "(columns)" if isinstance(value, dict) else "(paths)"


_SESSIONS = _one_of(
    _sessions_kind,
    paths=str | list[str],
    rows=list[SessionRow],  # type: ignore[valid-type]
    lists=list[list[Any]],
    columns=dict[str, list[Any]],
)
VehiclesTable = _table(
    "vehicles",
    Vehicles,
    {"sessions": _key(_SESSIONS, ...)}
    | _keys_of(Vehicles, without=["sessions"])
    | (_SITE | {"skip_backwards": _key(bool)} | _MOVES | _keys_of(VisitOptions)),
)


def is_source(value: Any) -> bool:
    """Whether this is a table that names files to be read."""
    if isinstance(value, VehiclesTable):
        return _sessions_kind(value.sessions) == "(paths)"
    return isinstance(value, FileSource | SessionSource)


_tariff_keys = _keys_of(Tariff) | {
    "buy": _key(Source),
    "urdb": _key(str, since=2),
    "urdb_tier": _key(int, since=2),
}
# Where nothing else does, the first series from a file sets the dates, the zone and the currency.
TariffTable = _table("tariff", Tariff, dict.fromkeys(("buy", "urdb", "urdb_tier", "buy_fee")) | _tariff_keys)
_PRICE = _one_of(lambda value: "(rule)" if isinstance(value, str) else "(source)", rule=str, source=Source)
SharingTable = _table(
    "sharing",
    Sharing,
    {
        "limit_kw": _key(float),
        "links": _key(list[list[Any]]),
        "over": _key(str, since=3),
        "fee": _key(float, since=3),
        "price": _key(_PRICE, since=4),
    }
    | _keys_of(Sharing, without=("over", "fee", "communities", "price")),
)
FeederTable = _table("feeder", Feeder, {"lines": _key(Any, ...)} | _keys_of(Feeder, without=["lines"]))
ScenarioTable = _table(
    None,
    Scenario,
    {"format": _key(int, ...)}
    | _keys_of(Scenario, without=("links", "slots", "dropped_episodes", "notes"))
    | {"sharing": _key(SharingTable), "slot_minutes": _key(float, 10.0), "episode_days": _key(float, 7.0)}
    | {"start": _key(datetime | date), "end": _key(datetime | date), "align": _key(bool, False)}
    | {"max_gap_minutes": _key(float, 180.0), "long_gaps": _key(str, "error")}
    | {"full_service": _key(bool, False, since=4)},
)


def parse_scenario(document: dict[str, Any]) -> Any:
    """The document as a `ScenarioTable`."""
    if "format" not in document:
        raise EvshareError(f"the key format is missing. Put `format = {NEWEST_FORMAT}` on the first line.")
    if document["format"] not in range(1, NEWEST_FORMAT + 1):
        raise EvshareError(
            f"format is {document['format']!r}, and this evshare reads up to format {NEWEST_FORMAT}. "
            "Correct the number, or upgrade evshare."
        )
    try:
        table = ScenarioTable.model_validate(document)
    except ValidationError as error:
        raise EvshareError("\n".join(_explain(each, document) for each in error.errors()[:8])) from None
    _check_tariff(table.tariff, table.timezone)
    number, key = max(_formats_of_keys(document, ScenarioTable), key=lambda each: each[0])
    if number > table.format:
        raise EvshareError(f"{key} is a key of format {number}. Set `format = {number}` on the first line.")
    for k, station in enumerate(table.stations):
        if station.tariff:
            with blaming(f"Station {station.name!r:.60}"):
                _check_tariff(station.tariff, table.timezone)
                for key in filter(station.tariff.model_fields_set.__contains__, COMMON_KEYS):
                    raise EvshareError(f"tariff.{key} is the same for all stations. Move it to [tariff].")
        if table.format == 1 and station.demand_kw is None:
            raise EvshareError(f"the key station[{k + 1}].demand is missing. Add it.")
    return table


def _check_tariff(table: Any, timezone: str | None) -> None:
    if table.buy is None and table.urdb is None:
        raise EvshareError("the key tariff.buy is missing. Add it.")
    if table.buy is not None and table.urdb is not None:
        raise EvshareError("tariff.buy and tariff.urdb both set the price. Remove one; buy_fee adds to it.")
    if table.urdb is None and table.urdb_tier is not None:
        raise EvshareError("tariff.urdb_tier is for a record that urdb names. Leave it out.")
    if table.urdb is not None and timezone is None:
        raise EvshareError('tariff.urdb is on the local clock. Set timezone, such as "America/Los_Angeles".')


def file_keys(table: type[TomlTable]) -> dict[str, Any]:
    """Pydantic's fields, by their names in the file."""
    return {field.alias or name: field for name, field in table.model_fields.items()}


def _formats_of_keys(value: Any, table: type[TomlTable] | None, place: str = "") -> Iterator[tuple[int, str]]:
    """The first format that has each key of a document, and the key's place."""
    if table and isinstance(value, list):
        for k, item in enumerate(value):
            yield from _formats_of_keys(item, table, f"{place}[{k + 1}]")
    elif table and isinstance(value, dict):
        keys = file_keys(table)
        for key in filter(keys.__contains__, value):
            yield keys[key].json_schema_extra["format"], (inside := f"{place}.{key}".lstrip("."))
            yield from _formats_of_keys(value[key], _TABLES.get(key), inside)


def _explain(problem: Any, document: dict[str, Any]) -> str:
    place = problem["loc"]
    steps = (
        f"[{s + 1}]" if isinstance(s, int) else f".{s}"
        for s in place
        if not re.match(r"\(|str$|int$|list\[|date(time)?$", str(s))
    )
    key = "".join(steps).lstrip(".")
    part = document[place[0]][place[1]] if place[0] in ("station", "limit") and len(place) > 2 else {}
    owner = f"{place[0].title()} {name!r:.60}: " if (name := part.get("name")) else ""
    if problem["type"] == "extra_forbidden":
        table = next((_TABLES[step] for step in reversed(place[:-1]) if step in _TABLES), ScenarioTable)
        if len(place) == 5 and place[2] == "device":
            table = _device_table(part["device"][place[3]])
        if table is _TABLES["station"] and place[-1] in file_keys(TariffTable).keys() - COMMON_KEYS:
            return f"{owner}unknown key {key}. A station's own {place[-1]} goes under [station.tariff]."
        return f"{owner}unknown key {key}. {suggest(place[-1], file_keys(table))}"
    if problem["type"] == "missing":
        return f"{owner}the key {key} is missing. Add it."
    if problem["type"] == "value_error":
        return f"{owner}{key}: {problem['ctx']['error']}"
    heading, given = re.sub(r"\[\d+]", "", key), problem["input"]
    if problem["type"] == "list_type" and place[-1] in _TABLES and isinstance(given, dict):
        return f"{owner}{key} is a list of tables. Begin each with [[{heading}]], in double brackets."
    if problem["type"] == "model_type" and place[-1] in _TABLES:
        return f"{owner}{key} should be a table, not {given!r:.60}. Begin it with [{heading}], in single brackets."
    wanted = "should be a table" if problem["type"] == "model_type" else problem["msg"].removeprefix("Input ")
    return f"{owner}{key} {wanted}, not {given!r:.60}."
