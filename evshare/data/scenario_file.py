"""Builds a `Scenario` from a TOML file."""

import tomllib
from pathlib import Path
from typing import Any

from evshare.data.parts import Battery, Link, Station, Tariff, all_pairs
from evshare.data.scenario import Scenario
from evshare.data.schema import FileSource, ScenarioTable, SharingTable, parse_scenario
from evshare.data.series import read_series
from evshare.errors import EvshareError

POWERS = ("demand", "pv", "min_demand")


def read_scenario_file(path: Path) -> Scenario:
    try:
        return _build(parse_scenario(tomllib.loads(path.read_text("utf-8-sig"))), path)
    except (EvshareError, tomllib.TOMLDecodeError) as error:
        raise EvshareError(f"{path}: {error}") from None


def _build(table: ScenarioTable, path: Path) -> Scenario:
    def resolve(value: Any) -> Any:
        if isinstance(value, FileSource):
            return read_series(path.parent / value.file, value.column, value.unit)
        return value

    stations = []
    for station in table.station:
        keys = {k + "_kw" * (k in POWERS): resolve(value) for k, value in station.given().items()}
        if station.battery:
            try:
                keys["battery"] = Battery(**station.battery.given())
            except EvshareError as error:
                raise EvshareError(f"Station {station.name!r}: battery: {error}") from None
        stations.append(Station(**keys))
    return Scenario(
        stations,
        Tariff(**{key: resolve(value) for key, value in table.tariff.given().items()}),
        _links(table.sharing, [station.name for station in stations]),
        name=table.name or path.stem,
        slot_minutes=table.slot_minutes,
        timezone=table.timezone,
        currency=table.currency,
        episode_days=table.episode_days,
    )


def _links(sharing: SharingTable | None, names: list[str]) -> tuple[Link, ...]:
    if sharing is None:
        return ()

    def common_limit_kw() -> float:
        if sharing.limit_kw is None:
            raise EvshareError("the key sharing.limit_kw is missing. Add it, or give each link a limit.")
        return sharing.limit_kw

    if sharing.links is None:
        return all_pairs(list(dict.fromkeys(names)), common_limit_kw())
    for link in sharing.links:
        if len(link) not in (2, 3) or not all(isinstance(name, str) for name in link[:2]):
            raise EvshareError(f'sharing.links: write ["A", "B"] or ["A", "B", limit_kw], not {link!r}.')
    return tuple(
        Link(link[0], link[1], link[2] if len(link) == 3 else common_limit_kw()) for link in sharing.links
    )
