"""A scenario with all its series in one .npz file, so that saved results do not depend on other files."""

import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from evshare.data.model import limits
from evshare.data.model.checked import is_unset
from evshare.data.model.parking import Vehicles
from evshare.data.model.parts import Battery, Link, Station, Tariff
from evshare.data.model.scenario import Scenario
from evshare.data.model.session_table import Sessions
from evshare.data.model.sharing_terms import Sharing
from evshare.data.model.tariff_rules import DemandCharge, Period
from evshare.errors import EvshareError
from evshare.files import open_archive, write_archive

KIND, FORMAT = "scenario", 3
SNAPSHOT_FILE = "scenario.npz"
_PARTS: dict[str, type] = {  # by the key that holds them
    "scenario": Scenario,
    "stations": Station,
    "battery": Battery,
    "vehicles": Vehicles,
    "sessions": Sessions,
    "tariff": Tariff,
    "periods": Period,
    "demand_charges": DemandCharge,
    "links": Link,
    "sharing": Sharing,
}


def _taken_apart(scenario: Scenario) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A header and its arrays. As format 1, which earlier releases read, unless the scenario needs more."""
    arrays: dict[str, np.ndarray] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"series{len(arrays)}"] = value
            return {"array": name}
        if is_dataclass(value):
            kept = [f for f in fields(value) if f.init and not is_unset(f, getattr(value, f.name))]
            return {field.name: plain(getattr(value, field.name)) for field in kept}
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        return value.isoformat() if isinstance(value, datetime) else value

    keys = plain(scenario)
    return {"kind": KIND, "format": scenario.format, "scenario": keys}, arrays


def _put_together(header: Mapping[str, Any], arrays: Any) -> Scenario:
    def built(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [built(key, item) for item in value]
        if not isinstance(value, dict):
            return datetime.fromisoformat(value) if key == "start" else value
        if "array" in value:
            return arrays[value["array"]]
        return _PARTS.get(key, dict)(**{name: built(name, item) for name, item in value.items()})

    if not isinstance(scenario := built("scenario", header["scenario"]), Scenario):
        raise TypeError("it holds no scenario")
    return scenario


def write_snapshot(scenario: Scenario, path: Path) -> None:
    write_archive(path, *_taken_apart(scenario), compress=False)


def to_plain(scenario: Scenario) -> dict[str, Any]:
    """A snapshot in the types of JSON."""
    header, arrays = _taken_apart(scenario)
    return header | {"arrays": {name: [each.dtype.str, each.tolist()] for name, each in arrays.items()}}


def from_plain(plain: Mapping[str, Any]) -> Scenario:
    if plain.get("kind") != KIND or plain.get("format") not in range(1, FORMAT + 1):
        raise EvshareError(
            "This dict is no scenario that evshare can read. Give a name, a path or a Scenario."
        )
    return _put_together(plain, {name: np.array(v, dtype) for name, (dtype, v) in plain["arrays"].items()})


def _check_unpacked_size(path: Path) -> None:
    """Snapshots are written uncompressed, so only another kind of archive is much larger inside."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:  # opening it reports these
        size, limit = (
            sum(m.file_size for m in archive.infolist()),
            max(limits.FILE_BYTES, path.stat().st_size),
        )
        limits.check_limit(f"unpacked bytes in {path}", size, limit, "Is this a saved scenario?")


def read_snapshot(path: Path) -> Scenario:
    _check_unpacked_size(path)
    with open_archive(path, KIND, FORMAT) as (header, arrays):
        return _put_together(header, arrays)
