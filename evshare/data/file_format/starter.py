"""Writes a scenario to start from."""

import json
from pathlib import Path

import pandas as pd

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
    write_text(file, from_template("starter.toml", file, {'"SERIES_FILE"': series_file.name}))
    return file, series_file


def free_files(path: Path, *endings: str) -> list[Path]:
    """The scenario file that `path` stands for, and one beside it for each ending. None of them may exist."""
    file = path if path.suffix.lower() == ".toml" else path / "scenario.toml"
    files = [file, *(file.with_name(f"{file.stem}-{ending}") for ending in endings)]
    for existing in filter(Path.exists, files):
        raise EvshareError(f"{existing} exists, and would be overwritten. Give another name.")
    return files


def from_template(name: str, file: Path, texts: dict[str, str]) -> str:
    """The template with its placeholders replaced by `texts`, each as a TOML string."""
    template = Path(__file__).with_name(name).read_text(encoding="utf-8").replace("THIS_FILE", file.name)
    for placeholder, text in texts.items():
        template = template.replace(placeholder, json.dumps(text, ensure_ascii=False))
    return template
