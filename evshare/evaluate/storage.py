"""A comparison as a folder: writes it, and opens it again."""

import json
import os
import platform
import shlex
import shutil
from itertools import count
from pathlib import Path
from typing import Any

from evshare import __version__
from evshare.data.snapshot import read_snapshot, write_snapshot
from evshare.errors import EvshareError
from evshare.evaluate.comparison import FORMAT, KIND, Comparison
from evshare.evaluate.export import write_tables
from evshare.evaluate.runs import Run
from evshare.evaluate.store import RUNS, library_versions
from evshare.files import check_folder, read_json, write_text

RESULTS, SCENARIO = "results.json", "scenario.npz"
WRITTEN = (RESULTS, SCENARIO, "summary.csv", "episodes.csv", "stations.csv", "trajectories", "figures")


def check_results_folder(folder: Path) -> None:
    """Refuse a folder in which results would overwrite somebody else's files."""
    check_folder(folder)
    if (folder / RESULTS).exists():
        read_json(folder / RESULTS, KIND, FORMAT)
        return
    for name in WRITTEN:
        if (folder / name).exists() and not (folder / RUNS).is_dir():
            raise EvshareError(
                f"{folder / name} is in the way of the results. Move it, or choose another folder."
            )


def save_results(result: Comparison, folder: Path) -> None:
    """Write a comparison whose runs are already in the folder."""
    document = result.to_dict() | {
        "rerun": _rerun_command(result),
        "scenario_fingerprint": result.scenario.fingerprint,
        "versions": {"evshare": __version__, "python": platform.python_version()} | library_versions(),
        "run_files": [[run.label, run.file.name] for run in result.runs if run.file],
    }
    _set_aside(folder, document)
    write_snapshot(result.scenario, folder / SCENARIO)
    write_text(folder / RESULTS, json.dumps(document, indent=1))
    write_tables(result, folder)

    from evshare.evaluate.report import write_report

    write_report(result, folder)


def _rerun_command(result: Comparison) -> str:
    words = ["evshare", "compare", "--scenario", SCENARIO, "--sharing", result.sharing]
    lists: dict[str, list[Any]] = {"policies": [*result.policies, *result.failures]}
    for flag, values in (lists | {"episodes": result.episodes, "seeds": result.seeds}).items():
        words += [f"--{flag}", ",".join(map(str, values))]
    return shlex.join(words)


def _set_aside(folder: Path, new: dict[str, Any]) -> None:
    """Move other results that the folder holds to earlier/N, so that they are neither lost nor mixed in."""
    if not (folder / RESULTS).exists():
        return
    old = read_json(folder / RESULTS, KIND, FORMAT)
    if old["run_files"] == new["run_files"]:
        return
    place = next(path for n in count(1) if not (path := folder / "earlier" / str(n)).exists())
    (place / RUNS).mkdir(parents=True)
    for _, name in old["run_files"]:
        if (folder / RUNS / name).exists():
            shutil.copy(folder / RUNS / name, place / RUNS / name)
    for name in reversed(WRITTEN):
        if (folder / name).exists():
            os.replace(folder / name, place / name)


def load_results(folder: str | os.PathLike[str]) -> Comparison:
    """The comparison that `compare(out=folder)` wrote."""
    path = Path(folder)
    if not (path / RESULTS).is_file():
        raise EvshareError(f"{path} holds no {RESULTS}. Give a folder written by `evshare compare --out`.")
    saved = read_json(path / RESULTS, KIND, FORMAT)
    try:
        runs = [Run.load(path / RUNS / Path(name).name, label) for label, name in saved["run_files"]]
        settings = {key: saved[key] for key in ("episodes", "seeds", "sharing", "failures", "notes")}
    except KeyError as error:
        raise EvshareError(f"{path / RESULTS} lacks the key {error}. Run the comparison again.") from None
    return Comparison(read_snapshot(path / SCENARIO), runs=runs, **settings)
