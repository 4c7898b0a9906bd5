"""A scenario with all its series in one .npz file, so that saved results do not depend on other files."""

import zipfile
from contextlib import suppress
from dataclasses import asdict, fields
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from evshare.data import limits
from evshare.data.parts import Battery, Link, Station, Tariff
from evshare.data.scenario import Scenario
from evshare.files import open_archive, write_archive

KIND, FORMAT = "scenario", 1
SNAPSHOT_FILE = "scenario.npz"


def write_snapshot(scenario: Scenario, path: Path) -> None:
    arrays: dict[str, np.ndarray] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"series{len(arrays)}"] = value
            return {"array": name}
        if isinstance(value, Scenario | Station | Tariff):
            return {field.name: plain(getattr(value, field.name)) for field in fields(value) if field.init}
        if isinstance(value, Battery | Link):
            return asdict(value)
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        return value.isoformat() if isinstance(value, datetime) else value

    write_archive(path, {"kind": KIND, "format": FORMAT, "scenario": plain(scenario)}, arrays, compress=False)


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

        def filled(keys: dict[str, Any]) -> dict[str, Any]:
            return {k: arrays[v["array"]] if isinstance(v, dict) else v for k, v in keys.items()}

        keys = header["scenario"]
        keys["stations"] = [
            Station(**filled(station | {"battery": station["battery"] and Battery(**station["battery"])}))
            for station in keys["stations"]
        ]
        keys["tariff"] = Tariff(**filled(keys["tariff"]))
        keys["links"] = [Link(**link) for link in keys["links"]]
        keys["start"] = datetime.fromisoformat(keys["start"])
        return Scenario(**keys)
