"""Builds a `Scenario` from a TOML file."""

import math
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from evshare.data.file_format.assembly import assemble
from evshare.data.file_format.schema import TariffTable, TomlTable, VehiclesTable, is_source, parse_scenario
from evshare.data.file_format.source_tables import Key
from evshare.data.model import limits
from evshare.data.model.checked import blaming
from evshare.data.model.declared import POWER, series_quantities
from evshare.data.model.device import Device
from evshare.data.model.feeder import Feeder
from evshare.data.model.full_service import at_unmet_cost, in_full_service
from evshare.data.model.line_table import BUILT_IN_KV
from evshare.data.model.parking import Vehicles
from evshare.data.model.parts import Link, Station, Tariff, all_pairs, check_kinds
from evshare.data.model.scenario import Scenario, check_names
from evshare.data.model.shared_limit import Limit
from evshare.data.model.sharing_terms import Sharing
from evshare.data.reading import raw
from evshare.data.reading.measured import Measured
from evshare.data.reading.urdb import read_rate
from evshare.errors import EvshareError

Read = dict[int, Any]  # what was read for each source, by the `id` of its table


def read_with_sources(path: Path) -> tuple[Scenario, dict[Key, Measured]]:
    """The scenario, and its series as they were before they were put on the slots."""
    with blaming(path):
        document, file_notes = _document(path)
        table = parse_scenario(document)
        names = [station.name for station in table.stations]
        limits.check_size(len(names), 0)
        check_names(names)
        check_names([limit.name for limit in table.limits or ()], "limits")
        with blaming("sharing"):
            over = _sharing(table.sharing).over
        links = _links(table.sharing, names) if over == "links" else ()
        sources = dict(_sources("tariff", table.tariff))
        for station in table.stations:
            with blaming(f"Station {station.name!r}"):
                check_kinds([device.kind for device in station.devices or ()])
            sources |= _sources(f"station {station.name!r}", station)
        for limit in table.limits or ():
            sources |= _sources(f"limit {limit.name!r}", limit)
        for key in ("feeder", "sharing"):
            sources |= _sources(key, getattr(table, key)) if getattr(table, key) else ()
        assembly = assemble(table, sources, path.parent)
        read = {id(sources[key]): values for key, values in assembly.series.items()}

        notes: list[str] = []

        def tariff_of(owner: str, given: Any) -> Tariff:
            with blaming(owner):
                tariff, said = _tariff(given, table, read, path.parent)
            if given.urdb and (currency := assembly.settings["currency"]) != "USD":
                said.append(f"The record's prices are in USD, not {currency}.")
            notes.extend(f"{owner}: {text}" for text in said)
            return tariff

        tariff = tariff_of("tariff", table.tariff)
        stations = [
            _station(each, read, each.tariff and tariff_of(f"station {each.name!r} tariff", each.tariff))
            for each in table.stations
        ]
        unpriced = [each.name for each in stations if each.vehicles and each.vehicles.unmet_cost is None]
        if served := unpriced * table.full_service:  # until their price is known, so that no default is noted
            stations = [
                at_unmet_cost(each, limits.PENALTY_PER_KWH) if each.name in served else each
                for each in stations
            ]
        with blaming("sharing"):
            sharing = _sharing(table.sharing, read)
        assembly.settings["notes"] = [*file_notes, *notes, *assembly.settings.get("notes", ())]
        own = {"name": table.name or path.stem, "slot_minutes": table.slot_minutes}
        own |= {"stations": stations, "tariff": tariff, "links": links, "sharing": sharing}
        own["limits"] = [Limit(**_arguments(limit, read)) for limit in table.limits or ()]
        own["feeder"] = table.feeder and _feeder(table.feeder, read, path.parent)
        others = _arguments(table, read, without=(*own, "start", "timezone", "currency"))
        scenario = Scenario(**others | own | assembly.settings)
        return in_full_service(scenario, served) if served else scenario, assembly.sources


def _sources(owner: str, table: TomlTable, within: str = "") -> Iterator[tuple[Key, Any]]:
    """The tables that name files, in a part and in the parts that it holds."""
    for name, value in table.given(table.part).items():
        role = within + (type(table).model_fields[name].alias or name)
        if is_source(value):
            quantity = series_quantities(table.part).get(name, POWER)
            yield (
                Key(owner, role, quantity, is_signed=issubclass(table.part, Device) or name == "background"),
                value,
            )
        elif isinstance(value, TariffTable):
            yield from _sources(f"{owner} tariff", value)
        elif isinstance(value, list | TomlTable) and not isinstance(value, VehiclesTable):
            for k, each in enumerate(value if isinstance(value, list) else [value]):
                if isinstance(each, TomlTable):
                    yield from _sources(owner, each, f"{getattr(each, 'kind', f'{role}[{k + 1}]')}.")


def _arguments(table: TomlTable, read: Read, without: tuple[str, ...] = ()) -> dict[str, Any]:
    """For a table's dataclass, with the parts that it holds built."""

    def built(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [built(f"{key} {number}", item) for number, item in enumerate(value, 1)]
        if not isinstance(value, TomlTable):
            return value
        with blaming(key):
            if isinstance(value, VehiclesTable):
                return _vehicles(value, read)
            return read[id(value)] if is_source(value) else value.part(**_arguments(value, read))

    given, keys = table.given(table.part), type(table).model_fields
    return {name: built(keys[name].alias or name, given[name]) for name in given if name not in without}


def _station(table: Any, read: Read, tariff: Tariff | None) -> Station:
    with blaming(f"Station {table.name!r}"):
        arguments = _arguments(table, read, without=("tariff",))
        if table.curtail is False and table.export_limit_kw not in (None, math.inf):
            raise EvshareError("export_limit_kw cannot be kept with curtail = false. Remove one.")
    return Station(**arguments, tariff=tariff)


def _tariff(table: Any, scenario: Any, read: Read, folder: Path) -> tuple[Tariff, list[str]]:
    keys = _arguments(table, read)
    if table.urdb is None:
        return Tariff(**keys), []
    rate = read_rate(folder / Path(table.urdb).expanduser(), table.urdb_tier)
    keys["periods"] = [*rate.periods, *keys.get("periods", ())]
    charges, notes = rate.demand_charges, [*rate.notes]
    if scenario.format < 3:  # such a file keeps the peaks and the spaces that it was released with
        notes += rate.window_notes(scenario.slot_minutes)
    else:
        charges = [replace(charge, window_minutes=rate.window_minutes) for charge in charges]
    keys["demand_charges"] = [*charges, *keys.get("demand_charges", ())]
    if own := sorted(keys.keys() & {"fixed_per_month", "fixed_per_day"}):
        notes += [f"The record's fixed charge is replaced by {' and '.join(own)}."] * bool(rate.fixed)
    elif scenario.format < 4:  # such a file keeps the bills that it was released with
        notes += [
            f"Its fixed charge of {words} is in no bill. To bill it, set format = 4."
            for words in rate.fixed_words()
        ]
    else:
        keys |= rate.fixed
    return Tariff(float(rate.per_kwh.min()), **keys), notes


def _feeder(table: Any, read: Read, folder: Path) -> Feeder:
    keys = _arguments(table, read)
    if isinstance(lines := table.lines, str) and lines not in BUILT_IN_KV:
        lines = {"file": lines}
    if isinstance(lines, dict) and isinstance(lines.get("file"), str):
        keys["lines"] = lines | {"file": folder / Path(lines["file"]).expanduser()}
    return Feeder(**keys)


def _vehicles(table: Any, read: Read) -> Vehicles:
    own, sessions = _arguments(table, read, without=("sessions",)), table.sessions
    if is_source(table):
        return Vehicles(read[id(table)], **own)
    for key in sorted(table.model_fields_set - {"sessions", *own}):
        raise EvshareError(f"{key} is for a session log, and these sessions are in the file. Leave it out.")
    if isinstance(sessions, list):
        sessions = [row.given() if isinstance(row, TomlTable) else row for row in sessions]
    return Vehicles(sessions, **own)


def _document(path: Path) -> tuple[dict[str, Any], list[str]]:
    limits.check_limit("bytes", path.stat().st_size, limits.SCENARIO_FILE_BYTES, "Is this a scenario file?")
    text, encoding = raw.decode(path.read_bytes(), None)
    notes = raw.encoding_notes(encoding, "save it as UTF-8")
    if "\xa0" in text:  # as in text copied from a web page
        text = text.replace("\xa0", " ")
        notes.append(r'Its no-break spaces were read as spaces; to keep one, write "\u00a0".')
    try:
        return tomllib.loads(text), [f"{path.name}: {note}" for note in notes]
    except (ValueError, RecursionError) as error:
        raise EvshareError(
            f"it is not valid TOML: {error}. Numbers take a decimal point, text takes straight quotes, and "
            "paths take / or single quotes. `evshare init` writes an example."
        ) from None


def _sharing(table: Any, read: Read | None = None) -> Sharing:
    """Before the files are read, it lacks a price that is in one."""
    if table is None:
        return Sharing()
    sharing = Sharing(**_arguments(table, read or {}, ("price",) * (read is None and is_source(table.price))))
    if sharing.over == "grid" and (for_links := table.model_fields_set & {"limit_kw", "links"}):
        raise EvshareError(
            f'{min(for_links)} is for links, and over = "grid" has none. Leave one of them out.'
        )
    return sharing


def _links(sharing: Any, names: list[str]) -> tuple[Link, ...]:
    if sharing is None:
        return ()

    def common_limit_kw() -> float:
        if sharing.limit_kw is None:
            raise EvshareError(
                "the key sharing.limit_kw is missing. Add it, or give each link a limit. To share without links, "
                'set over = "grid".'
            )
        return sharing.limit_kw

    if sharing.links is None:
        return all_pairs(names, common_limit_kw())
    for link in sharing.links:
        if len(link) not in (2, 3) or not all(isinstance(name, str) for name in link[:2]):
            raise EvshareError(f'sharing.links: write ["A", "B"] or ["A", "B", limit_kw], not {link!r}.')
    return tuple(
        Link(link[0], link[1], link[2] if len(link) == 3 else common_limit_kw()) for link in sharing.links
    )
