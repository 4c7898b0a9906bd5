"""Writes a scenario to start from."""

import json
from pathlib import Path

import pandas as pd

from evshare.data.synthetic.generator import synthetic_scenario
from evshare.errors import EvshareError
from evshare.files import write_text


def write_starter(path: Path) -> tuple[Path, Path]:
    """A commented scenario file at `path`, or in that folder, and four weeks of synthetic series beside it."""
    file = path if path.suffix.lower() == ".toml" else path / "scenario.toml"
    series_file = file.with_name(f"{file.stem}-synthetic.csv")
    for existing in filter(Path.exists, (file, series_file)):
        raise EvshareError(f"{existing} exists, and would be overwritten. Give another name.")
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
    template = Path(__file__).with_name("starter.toml").read_text(encoding="utf-8")
    write_text(
        file,
        template.replace('"SERIES_FILE"', json.dumps(series_file.name, ensure_ascii=False)).replace(
            "THIS_FILE", file.name
        ),
    )
    return file, series_file
