"""Builds a `Scenario` from a TOML file."""

import math
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

from evshare.data.file_format.assembly import Key, assemble
from evshare.data.file_format.schema import (
    OWN_VEHICLE_KEYS,
    FileSource,
    ScenarioTable,
    SessionSource,
    SharingTable,
    Table,
    names_a_log,
    parse_scenario,
)
from evshare.data.model import limits
from evshare.data.model.parking import Vehicles
from evshare.data.model.parts import Battery, Link, Station, Tariff, all_pairs
from evshare.data.model.scenario import Scenario, check_names
from evshare.data.model.sharing_terms import Sharing
from evshare.data.model.tariff_rules import DemandCharge, Period
from evshare.data.reading import raw
from evshare.data.reading.measured import Measured
from evshare.data.reading.options import blaming
from evshare.data.reading.urdb import read_rate
from evshare.errors import EvshareError

POWERS = ("demand", "pv", "min_demand")


def read_with_sources(path: Path) -> tuple[Scenario, dict[Key, Measured]]:
    """The scenario, and its series as they were before they were put on the slots."""
    with blaming(path):
        document, file_notes = _document(path)
        table = parse_scenario(document)
        names = [station.name for station in table.station]
        limits.check_size(len(names), 0)
        check_names(names)
        with blaming("sharing"):
            sharing = _sharing(table.sharing)
        links = _links(table.sharing, names) if sharing.over == "links" else ()
        owners: dict[str, Table] = {"tariff": table.tariff} | {
            f"station {s.name!r}": s for s in table.station
        }
        sources = {
            Key(owner, role): value
            for owner, part in owners.items()
            for role, value in part
            if isinstance(value, FileSource | SessionSource)
            or (role == "vehicles" and value and names_a_log(value))
        }
        assembly = assemble(table, sources, path.parent)

        def keys_of(owner: str, part: Table) -> dict[str, Any]:
            given = part.given().items()
            return {
                role + "_kw" * (role in POWERS): assembly.series.get(Key(owner, role), value)
                for role, value in given
            }

        stations = []
        for station in table.station:
            keys = keys_of(f"station {station.name!r}", station)
            if station.battery:
                with blaming(f"Station {station.name!r}: battery"):
                    keys["battery"] = Battery(**station.battery.given())
            if station.vehicles:
                with blaming(f"Station {station.name!r}: vehicles"):
                    keys["vehicles"] = _vehicles(station.vehicles, keys["vehicles"])
            if station.curtail is False and station.export_limit_kw not in (None, math.inf):
                raise EvshareError(
                    f"Station {station.name!r}: export_limit_kw cannot be kept with curtail = false. Remove one."
                )
            stations.append(Station(**keys))
        with blaming("tariff"):
            tariff, notes = _tariff(keys_of("tariff", table.tariff), path.parent, table)
        if table.tariff.urdb and assembly.settings["currency"] != "USD":
            notes.append(f"tariff: The record's prices are in USD, not {assembly.settings['currency']}.")
        assembly.settings["notes"] = [*file_notes, *notes, *assembly.settings.get("notes", ())]
        settings: dict[str, Any] = {
            "name": table.name or path.stem,
            "slot_minutes": table.slot_minutes,
            "episode_days": table.episode_days,
            "sharing": sharing,
        }
        return Scenario(stations, tariff, links, **settings | assembly.settings), assembly.sources


def _tariff(keys: dict[str, Any], folder: Path, table: ScenarioTable) -> tuple[Tariff, list[str]]:
    for key, kind in (("period", Period), ("demand_charge", DemandCharge)):
        keys[f"{key}s"] = rules = []
        for number, rule in enumerate(keys.pop(key, ()), 1):
            with blaming(f"{key} {number}"):
                rules.append(kind(**rule.given()))
    if "urdb" not in keys:
        return Tariff(**keys), []
    rate = read_rate(folder / Path(keys.pop("urdb")).expanduser(), keys.pop("urdb_tier", None))
    keys["periods"] = [*rate.periods, *keys["periods"]]
    charges, notes = rate.demand_charges, rate.notes
    if table.format < 3:  # such a file keeps the peaks and the spaces that it was released with
        notes = [*notes, *rate.window_notes(table.slot_minutes)]
    else:
        charges = [replace(charge, window_minutes=rate.window_minutes) for charge in charges]
    keys["demand_charges"] = [*charges, *keys["demand_charges"]]
    notes = [f"tariff: {note}" for note in notes]
    return Tariff(float(rate.per_kwh.min()), **keys), notes


def _vehicles(table: Any, logged: object) -> Vehicles:
    own = {key: value for key, value in table.given().items() if key in OWN_VEHICLE_KEYS}
    if names_a_log(table):
        return Vehicles(logged, **own)
    for key in sorted(table.model_fields_set - {"sessions", *own}):
        raise EvshareError(f"{key} is for a session log, and these sessions are in the file. Leave it out.")
    if isinstance(table.sessions, dict):
        return Vehicles(table.sessions, **own)
    return Vehicles([row.given() if isinstance(row, Table) else row for row in table.sessions], **own)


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


def _sharing(table: SharingTable | None) -> Sharing:
    given = table.given() if table else {}
    sharing = Sharing(**{key: given.pop(key) for key in ("over", "fee") if key in given})
    if sharing.over == "grid" and given:
        raise EvshareError(f'{min(given)} is for links, and over = "grid" has none. Leave one of them out.')
    return sharing


def _links(sharing: SharingTable | None, names: list[str]) -> tuple[Link, ...]:
    if sharing is None:
        return ()

    def common_limit_kw() -> float:
        if sharing.limit_kw is None:
            raise EvshareError("the key sharing.limit_kw is missing. Add it, or give each link a limit.")
        return sharing.limit_kw

    if sharing.links is None:
        return all_pairs(names, common_limit_kw())
    for link in sharing.links:
        if len(link) not in (2, 3) or not all(isinstance(name, str) for name in link[:2]):
            raise EvshareError(f'sharing.links: write ["A", "B"] or ["A", "B", limit_kw], not {link!r}.')
    return tuple(
        Link(link[0], link[1], link[2] if len(link) == 3 else common_limit_kw()) for link in sharing.links
    )
