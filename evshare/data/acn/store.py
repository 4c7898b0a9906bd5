"""Where the data is kept, and the scenarios that are cached beside it."""

import contextlib
import os
from pathlib import Path

import platformdirs

from evshare.data.acn.pinned_files import SOURCES, STATEMENTS
from evshare.data.file_format.snapshot import read_snapshot, write_snapshot
from evshare.data.model.scenario import Scenario
from evshare.errors import EvshareError

RECIPE = 1  # raise it when `build` gives other scenarios, so that no cache is taken for them


def data_folder() -> Path:
    return (
        Path(os.environ.get("EVSHARE_DATA") or platformdirs.user_cache_dir("evshare")).expanduser()
        / "acn-2019"
    )


def missing_files(name: str) -> list[str]:
    needed = (file for file in SOURCES if name == "acn-drivers" or file not in STATEMENTS)
    return [file for file in needed if not (data_folder() / file).is_file()]


def load_measured(name: str) -> Scenario:
    with contextlib.suppress(EvshareError, OSError):  # a cache that is missing or damaged is made again
        return read_snapshot(_cache(name))
    if missing_files(name):
        raise EvshareError(
            f"{name} needs measured data that is not in {data_folder()}. Run `evshare download acn-2019`."
        )
    return build_and_cache()[name]


def build_and_cache() -> dict[str, Scenario]:
    from evshare.data.acn.build import build  # loads pandas

    scenarios = build(data_folder())
    for name, scenario in scenarios.items():
        write_snapshot(scenario, _cache(name))
    return scenarios


def _cache(name: str) -> Path:
    return data_folder() / f"{name}.{RECIPE}.npz"
