"""The options that settle what a file leaves open. They are the keys of a source in a scenario file too."""

import codecs
import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from evshare.data.model import limits
from evshare.data.model.checked import Immutable
from evshare.data.model.declared import FORMAT_3, Choices, Range
from evshare.data.model.local_time import time_zone
from evshare.data.reading import durations
from evshare.errors import EvshareError

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True, kw_only=True)
class FileOptions(Immutable):
    unit: str | None = None
    timezone: str | None = None  # of stamps that state none
    where: Mapping[str, object] | None = None  # by column: the value, or the values, of the rows to keep
    scale: Annotated[float, Range(-limits.FACTOR, limits.FACTOR)] = 1.0
    dayfirst: bool | None = None
    time_format: str | None = None  # for strptime, where the stamps are not recognised
    decimal: Annotated[str, Choices((".", ","))] | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        self._check_fields()
        if self.timezone is not None:
            time_zone(self.timezone)
        if not isinstance(self.where, Mapping | None):
            raise EvshareError(
                f'where must map columns to values, as in {{"node": "NORTH"}}; not {self.where!r}.'
            )
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise EvshareError(
                f"Unknown encoding {self.encoding!r}. Try cp1252, cp1250 or shift_jis."
            ) from None


@dataclass(frozen=True, kw_only=True)
class SeriesOptions(FileOptions):
    column: str | None = None
    time_column: str | None = None
    stamp: Annotated[str, Choices(("start", "middle", "end"))] | None = None  # of its interval
    cumulative: bool | None = None  # whether the values are a meter's running total
    peak_kw: Annotated[float, Range(0, limits.FACTOR)] | None = None  # the output at 1,000 W/m²


@dataclass(frozen=True, kw_only=True)
class SessionOptions(FileOptions):
    start_column: str | None = None
    end_column: str | None = None
    duration_column: str | None = None
    duration_unit: Annotated[str, Choices(tuple(durations.UNITS))] | None = None  # of plain numbers
    energy_column: str | None = None
    site_column: str | None = None


@dataclass(frozen=True, kw_only=True)
class VisitOptions(SessionOptions):
    """For a log that is read as vehicles. These columns are used only where they are named."""

    stated_departure_column: str | None = field(default=None, metadata=FORMAT_3)
    stated_energy_column: str | None = field(default=None, metadata=FORMAT_3)
    # The vehicle's own rate, or else for how long, or until when, it took its energy.
    power_column: str | None = field(default=None, metadata=FORMAT_3)
    charging_time_column: str | None = field(default=None, metadata=FORMAT_3)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.power_column and self.charging_time_column:
            raise EvshareError("power_column and charging_time_column both set a vehicle's rate. Keep one.")


def expand(paths: Paths, folder: Path = Path()) -> list[Path]:
    """The files that a path, a glob or a list of them names, relative to `folder`."""
    files = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = folder / os.path.expanduser(given)
        if path.is_dir():
            raise EvshareError(f"{path} is a folder. Name a file, or a glob such as {path / '*.csv'}.")
        found = (
            [path]
            if path.exists()
            else [folder / name for name in sorted(glob.glob(os.path.expanduser(given), root_dir=folder))]
        )
        if not found:
            raise EvshareError(f"There is no file {path}. Check the path.")
        files += found
    if not files:
        raise EvshareError("The list of files is empty. Name at least one.")
    return list(dict.fromkeys(files))
