"""A comparison as a folder: writes it, and opens it again."""

import json
import os
import platform
import shutil
from pathlib import Path
from typing import Any

import pandas as pd

from evshare import __version__
from evshare.data.snapshot import SNAPSHOT_FILE, read_snapshot, write_snapshot
from evshare.errors import EvshareError
from evshare.evaluate.comparison import FORMAT, KIND, Comparison
from evshare.evaluate.export import write_tables
from evshare.evaluate.runs import Run
from evshare.evaluate.store import RUNS, library_versions
from evshare.evaluate.text import rerun_command
from evshare.files import check_folder, claim_folder, read_json, set_aside, write_text

RESULTS, REPORT, FIGURES = "results.json", "report.html", "figures"
TABLES = ("summary.csv", "episodes.csv", "stations.csv", "bills.csv", "trajectories")
WRITTEN = (RESULTS, SNAPSHOT_FILE, *TABLES, REPORT, FIGURES)


def check_results_folder(folder: Path) -> None:
    claim_folder(folder, WRITTEN, KIND, FORMAT)


def save_results(result: Comparison, folder: Path) -> None:
    """Write a comparison whose runs are already in the folder."""
    document = result.to_dict() | {
        "rerun": rerun_command(result),
        "scenario_fingerprint": result.scenario.fingerprint,
        "versions": {"evshare": __version__, "python": platform.python_version()} | library_versions(),
        "run_files": [[run.label, run.file.name] for run in result.runs if run.file],
    }
    _set_aside(folder, document)
    write_text(folder / RESULTS, json.dumps(document, indent=1))  # first: it marks the other files as ours
    write_snapshot(result.scenario, folder / SNAPSHOT_FILE)
    write_report(result, folder)
    write_tables(result, folder)


def write_report(result: Comparison, folder: str | os.PathLike[str]) -> Path:
    """Draw a comparison as one HTML page, with each figure also as PDF and PNG. Returns the page's file."""
    from evshare.evaluate.report.sections import write_comparison_page  # matplotlib is slow to load

    check_folder(path := Path(folder))
    write_comparison_page(result, path / REPORT, path / FIGURES)
    return path / REPORT


def _set_aside(folder: Path, new: dict[str, Any]) -> None:
    """Move other results that the folder holds to earlier/N, so that they are neither lost nor mixed in."""
    if not (folder / RESULTS).exists():
        return
    old = read_json(folder / RESULTS, KIND, FORMAT)
    if old["run_files"] == new["run_files"] and old.get("bills") in (None, new["bills"]):
        return
    place = set_aside(folder, WRITTEN)
    (place / RUNS).mkdir()
    for _, name in old["run_files"]:
        if (folder / RUNS / name).exists():
            shutil.copy(folder / RUNS / name, place / RUNS / name)


def load_results(folder: str | os.PathLike[str]) -> Comparison:
    """The comparison that `compare(out=folder)` wrote."""
    path = Path(folder)
    if not (path / RESULTS).is_file():
        raise EvshareError(f"{path} holds no {RESULTS}. Give a folder written by `evshare compare --out`.")
    saved = read_json(path / RESULTS, KIND, FORMAT)
    try:
        runs = [Run.load(path / RUNS / Path(name).name, label) for label, name in saved["run_files"]]
        settings = {
            key: saved[key]
            for key in ("episodes", "seeds", "sharing", "failures", "notes", "specs", "billing")
        }
        if saved["bills"]:
            settings["bills"] = pd.DataFrame(saved["bills"]).set_index(["policy", "station"])
    except KeyError as error:
        raise EvshareError(f"{path / RESULTS} lacks the key {error}. Run the comparison again.") from None
    return Comparison(read_snapshot(path / SNAPSHOT_FILE), runs=runs, **settings)
