"""Writes a scenario to start from."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from evshare.data.synthetic.generator import synthetic_scenario
from evshare.errors import EvshareError
from evshare.files import write_text


def write_starter(path: Path) -> tuple[Path, Path]:
    """A commented scenario file at `path`, or in that folder, and four weeks of synthetic series beside it."""
    file, series_file = free_files(path, "synthetic.csv")
    scenario = synthetic_scenario("paper", 2, weeks=4)
    columns = {
        "time": [scenario.time_of(t).isoformat() for t in range(scenario.slots)],
        "price": scenario.tariff.buy,
    }
    for name, station in zip(("depot", "car park"), scenario.stations, strict=True):
        columns |= {f"{name} demand (kW)": station.demand_kw, f"{name} pv (kW)": station.pv_kw}
    write_text(
        series_file, pd.DataFrame(columns).to_csv(index=False, float_format="%.4f", lineterminator="\n")
    )
    write_text(file, from_template("starter.toml", file, {"series": series_file.name}))
    return file, series_file


def free_files(path: Path, *endings: str) -> list[Path]:
    """The scenario file that `path` stands for, and one beside it for each ending. None of them may exist."""
    file = path if path.suffix.lower() == ".toml" else path / "scenario.toml"
    files = [file, *(file.with_name(f"{file.stem}-{ending}") for ending in endings)]
    for existing in filter(Path.exists, files):
        raise EvshareError(f"{existing} exists, and would be overwritten. Give another name.")
    return files


def from_template(name: str, file: Path, values: dict[str, Any]) -> str:
    """A Jinja template beside this module, for `file`. Its filter `toml` quotes text."""
    templates = Environment(
        loader=PackageLoader(__package__, "."),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=StrictUndefined,
    )
    templates.filters["toml"] = partial(json.dumps, ensure_ascii=False)
    return templates.get_template(name).render(values, file=file.name)
