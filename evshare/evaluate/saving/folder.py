"""A comparison as a folder: writes it, and opens it again."""

import json
import os
import platform
import shutil
from contextlib import suppress
from dataclasses import fields
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from evshare.data import Scenario
from evshare.data.file_format.snapshot import SNAPSHOT_FILE, read_snapshot, write_snapshot
from evshare.errors import EvshareError, note
from evshare.evaluate.saving.csv_tables import TABLE_FILES, TRAJECTORIES, write_tables, write_trajectories
from evshare.evaluate.saving.record import Results, RunFiles, is_the_run
from evshare.evaluate.saving.resuming import RUNS, library_versions
from evshare.evaluate.saving.validation import damaged
from evshare.evaluate.scoring.comparison import FORMAT, KIND, Comparison
from evshare.evaluate.scoring.run import Run
from evshare.evaluate.scoring.text import rerun_command
from evshare.files import atomic, claim_folder, locked, read_json, set_aside, write_text
from evshare.version import __version__

RESULTS, REPORT, FIGURES = "results.json", "report.html", "figures"
WRITTEN = (RESULTS, SNAPSHOT_FILE, *TABLE_FILES, TRAJECTORIES, REPORT, FIGURES)
FIX = "Restore it from a copy, or run the comparison again."


def check_results_folder(folder: Path) -> None:
    with locked(folder, KIND):
        claim_folder(folder, WRITTEN, KIND, FORMAT)


def save_results(result: Comparison, folder: Path, every_slot: bool = True) -> None:
    """Write a comparison whose runs are already in the folder; with `every_slot`, also as CSV."""
    document = result.to_dict() | {
        "rerun": rerun_command(result),
        "scenario_fingerprint": result.scenario.fingerprint,
        "versions": _versions(),
        "run_files": [[run.label, run.file.name] for run in result.runs if run.file],
    }
    with locked(folder, KIND):
        _set_aside(folder, document)
        with atomic(folder / SNAPSHOT_FILE) as scratch:
            write_snapshot(result.scenario, scratch)
            document["snapshot_fingerprint"] = read_snapshot(scratch).fingerprint
            write_text(folder / RESULTS, json.dumps(document, indent=1))  # first: it marks the others as ours
        write_report(result, folder)
        write_tables(result, folder)
        if every_slot:
            write_trajectories(result, folder)


def _versions() -> dict[str, str]:
    """cvxpy is an extra, and no built-in policy uses it. Its key is a released one."""
    versions = {"evshare": __version__, "python": platform.python_version(), "cvxpy": "not installed"}
    with suppress(PackageNotFoundError):
        versions["cvxpy"] = version("cvxpy")
    return versions | library_versions()


def write_report(result: Comparison, folder: str | os.PathLike[str]) -> Path:
    """Draw a comparison as one HTML page, with each figure also as PDF and PNG. Returns the page's file."""
    from evshare.evaluate.report.sections import write_comparison_page  # matplotlib is slow to load

    with locked(path := Path(folder), KIND):
        write_comparison_page(result, path / REPORT, path / FIGURES)
    return path / REPORT


def redraw_report(folder: Path) -> Path:
    """Draw the results that a folder holds, with no other comparison replacing them meanwhile."""
    _check_holds_results(folder)
    with locked(folder, KIND):
        return write_report(load_results(folder), folder)


def _set_aside(folder: Path, new: dict[str, Any]) -> None:
    """Move other results that the folder holds to earlier/N, so that they are neither lost nor mixed in."""
    if (old := claim_folder(folder, WRITTEN, KIND, FORMAT)) is None:
        return
    # Fixed charges change the statements, and no run.
    is_same = old.get("bills") in (None, new["bills"]) and old.get("by_month") == new.get("by_month")
    if old.get("run_files") == new["run_files"] and is_same:
        return
    place = set_aside(folder, WRITTEN)
    (place / RUNS).mkdir()
    with suppress(EvshareError):  # the runs of a damaged record stay where they are
        for _, name in RunFiles.of(old, place / RESULTS, FIX).run_files:
            if (folder / RUNS / name).exists():
                shutil.copy(folder / RUNS / name, place / RUNS / name)


def _check_holds_results(folder: Path) -> None:
    if not (folder / RESULTS).is_file():
        raise EvshareError(f"{folder} holds no {RESULTS}. Give a folder written by `evshare compare --out`.")


def _scenario_of(saved: Results, folder: Path) -> Scenario:
    scenario = read_snapshot(file := folder / SNAPSHOT_FILE)
    if scenario.fingerprint in (saved.scenario_fingerprint, saved.snapshot_fingerprint):
        return scenario
    which = f"the scenario that {folder / RESULTS} was made from"
    if saved.snapshot_fingerprint or scenario.name != saved.scenario:
        raise EvshareError(f"{file} is not {which}. {FIX}")
    saved.notes.append(
        f"{file} may not be {which}: the fingerprints differ. Run the comparison again to be sure."
    )
    note(saved.notes[-1])
    return scenario


def load_results(folder: str | os.PathLike[str]) -> Comparison:
    """The comparison that `compare(out=folder)` wrote.

    It checks `results.json`, and that `scenario.npz` and each run are the ones which that describes. A file that is
    damaged, or belongs to other results, is refused by name. The same `compare` then repeats only the damaged runs.

    Commands that share a folder lock it, through hidden `.lock` files. `compare` and `report` take turns to write, and
    a second `reproduce` or `train` is refused while the first runs. Where the file system has no locks, a warning says
    so. In the folder's CSV files, a name that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    with locked(path := Path(folder), KIND, reading=True):
        _check_holds_results(path)
        saved = Results.of(read_json(path / RESULTS, KIND, FORMAT), path / RESULTS, FIX)
        scenario = _scenario_of(saved, path)
        runs = []
        for (label, name), scores in zip(saved.run_files, saved.run_scores(), strict=True):
            try:
                runs.append(run := Run.load(file := path / RUNS / name, label))
                fits = is_the_run(run, file, scores, scenario)
            except EvshareError as error:
                raise EvshareError(f"{error} {path / RESULTS} lists it. {FIX}") from None
            if not fits:
                raise EvshareError(
                    f"{file} is not the run of {label} that {path / RESULTS} describes: one of the two is "
                    f"damaged, or belongs to other results. {FIX}"
                )
            run.scores["seconds"] = scores.seconds
            run.set_carbon_apart(scenario)
    apart = {"scenario", "bills", "group_costs"}
    settings = saved.model_dump(include={field.name for field in fields(Comparison)} - apart)
    result = Comparison(scenario, runs=runs, offline_bound=saved.lower_bound, **settings)
    costs = {label: result.total(label, "total_cost") for label in result.policies}
    try:
        result.bills, result.group_costs = saved.bill_tables(scenario.names, costs)
        result.fair_shares = saved.fair_shares(result.by_month)
    except ValueError as error:
        raise damaged(path / RESULTS, error, FIX) from None
    if result.uncontrolled_kwh is None and any(scenario.chargers) and (listed := result.uncontrolled_label):
        result.uncontrolled_kwh = result.total(listed, "delivered_kwh")  # older records lack it
    return result
