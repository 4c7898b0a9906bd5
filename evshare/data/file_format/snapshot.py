"""A scenario with all its series in one .npz file, so that saved results do not depend on other files."""

import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import MISSING, fields, is_dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from evshare.data.model import limits
from evshare.data.model.declared import NEWEST_FORMAT, part_class, stored_fields
from evshare.data.model.device import Device, device_class
from evshare.data.model.fingerprint import device_values
from evshare.data.model.scenario import Scenario
from evshare.errors import EvshareError
from evshare.files import open_archive, write_archive

KIND, FORMAT = "scenario", NEWEST_FORMAT
SNAPSHOT_FILE = "scenario.npz"


def _taken_apart(scenario: Scenario) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A header and its arrays. As format 1, which earlier releases read, unless the scenario needs more."""
    arrays: dict[str, np.ndarray] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"series{len(arrays)}"] = value
            return {"array": name}
        if isinstance(value, Device):
            return {"kind": value.kind()} | {key: plain(each) for key, each in device_values(value).items()}
        if is_dataclass(value):
            return {field.name: plain(each) for field, each in stored_fields(value)}
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        return value.isoformat() if isinstance(value, datetime) else value

    keys = plain(scenario)
    return {"kind": KIND, "format": scenario.format, "scenario": keys}, arrays


def _put_together(header: Mapping[str, Any], arrays: Any) -> Scenario:
    def built(value: Any, part: Any) -> Any:
        """`part` is the dataclass that a table stands for."""
        if isinstance(value, list):
            return tuple(built(item, part) for item in value)
        if not isinstance(value, dict):
            return value
        if value.keys() == {"array"}:
            return arrays[value["array"]]
        given = dict(value)
        if part is Device:
            part = _saved_device_class(given.pop("kind"), set(given))
        elif part is Scenario and "start" in given:
            given["start"] = datetime.fromisoformat(given["start"])
        inner = {field.name: part_class(field) for field in fields(part)} if part else {}
        return (part or dict)(**{name: built(item, inner.get(name)) for name, item in given.items()})

    if not isinstance(scenario := built(header["scenario"], Scenario), Scenario):
        raise TypeError("it holds no scenario")
    return scenario


def _saved_device_class(kind: str, saved: set[str]) -> type[Device]:
    device = device_class(kind)
    own = {
        field.name: field.default is field.default_factory is MISSING
        for field in fields(device)
        if field.init
    }
    if differing := saved - set(own) | {name for name, is_needed in own.items() if is_needed} - saved:
        raise EvshareError(
            f"The {kind} that was saved and the class that is imported differ in {', '.join(sorted(differing))}. "
            "Import the class as it was then."
        )
    return device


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
