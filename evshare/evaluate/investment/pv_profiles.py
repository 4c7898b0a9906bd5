"""What a kW of PV gives at each station: from its own PV, another station's, a series or a file."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from evshare.arrays import Flags
from evshare.data import Scenario
from evshare.data.file_format.pv_profile import read_pv_profile
from evshare.data.model.checked import blaming
from evshare.errors import EvshareError, some, suggest


def pv_profiles(
    scenario: Scenario, sources: Sequence[Any], column: str | None, is_needed: Flags
) -> tuple[list[Any], list[str]]:
    """In kW for a kW of PV, and notes on them. Each station has a source, which is None for its own PV."""
    files = [_file(source, scenario) for source in sources]
    with blaming("pv_profile"):
        read = {file: read_pv_profile(file, column, scenario) for file in dict.fromkeys(files) if file}
    if column is not None and not read:
        raise EvshareError("pv_column is for a pv_profile that is a file. Leave it out.")
    profiles = [
        read[file][0] if file else _by_highest(scenario, i, sources[i]) for i, file in enumerate(files)
    ]
    if lacking := list(compress(scenario.names, is_needed & [not np.any(each) for each in profiles])):
        raise EvshareError(
            f"There is no PV profile to scale at {some(lacking)}. Name a file of sunshine or PV, or a station that "
            "has PV, with pv_profile (--pv-profile); or cap PV there at 0 with max_pv_kw (--max-pv-kw)."
        )
    notes = [text for _, said in read.values() for text in said]
    if names := list(compress(scenario.names, is_needed & [file is None for file in files])):
        notes.append(
            f"At {some(names)}, a kW of PV is a kW of the highest output in the profile. Panels are often rated "
            "above that, so raise pv_per_kw if your price is for the rating."
        )
    return profiles, notes


def _file(source: Any, scenario: Scenario) -> Path | None:
    if not isinstance(source, str | os.PathLike) or source in scenario.names:
        return None
    if not (file := Path(source).expanduser()).is_file():
        raise EvshareError(
            f"pv_profile: {str(source)!r} is no file, and no station. {suggest(source, scenario.names)}"
        )
    return file


def _by_highest(scenario: Scenario, i: int, source: Any) -> Any:
    if source is None or isinstance(source, str):
        kw = scenario.stations[i if source is None else scenario.names.index(source)].pv_kw
    else:  # the scenario checks a series against its slots
        stations = [*scenario.stations]
        with blaming(f"pv_profile of {stations[i].name!r}"):
            stations[i] = replace(stations[i], pv_kw=source)
            kw = replace(scenario, stations=stations).stations[i].pv_kw
    return np.asarray(kw, float) / (np.max(kw) or 1)
