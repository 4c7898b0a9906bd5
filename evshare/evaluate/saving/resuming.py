"""Keeps each finished run on disk, under a name that stands for everything that could change it."""

import hashlib
import json
import os
import sys
import uuid
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from evshare.catalog import CATALOG, Spec
from evshare.data import Scenario
from evshare.errors import EvshareError
from evshare.evaluate.playing.job import Job
from evshare.evaluate.saving.loaded_code import Source
from evshare.evaluate.scoring.run import Run
from evshare.files import DAMAGE, atomic, write_text

RUNS = "runs"
SOURCES = "sources"  # inside RUNS: each list of modules that a run of a user's policy was made with
CODE_OPTIONS = ("market", "policy")  # of built-in policies: they can name a user's module


def library_versions() -> dict[str, str]:
    return {name: version(name) for name in ("numpy", "scipy", "numba", "clarabel", "gymnasium")}


@cache
def code_digest() -> str:
    """Stands for this copy of evshare. The version number would miss edits to a checkout."""
    package = Path(__file__).parents[2]
    return _digest([*package.rglob("*.py"), *package.rglob("*.npz")])


def _digest(files: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for file in sorted(files):
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _inputs_digest(spec: Spec) -> str:
    """Stands for the files that a policy's options name, and for the source of a user's policy."""
    files = []
    for value in spec.options.values():
        if isinstance(value, str) and os.path.isfile(value):
            files.append(Path(value))
        elif isinstance(value, str) and os.path.isdir(value):
            files += [file for file in Path(value).iterdir() if file.is_file()]
    if spec.name not in CATALOG:
        top = sys.modules[spec.name.partition(":")[0].partition(".")[0]]
        files += [file for folder in getattr(top, "__path__", ()) for file in Path(folder).rglob("*.py")]
        if not hasattr(top, "__path__"):
            if not getattr(top, "__file__", None):
                return uuid.uuid4().hex
            files.append(Path(str(top.__file__)))
    return _digest(files)


def _device_classes(scenario: Scenario) -> set[type]:
    return {type(device) for station in scenario.stations for device in station.devices}


def _is_importable(kind: type) -> bool:
    """Whether its module's source stands for it. That of a script, a notebook or a function does not."""
    return (
        kind.__module__ != "__main__"
        and getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
    )


def runs_users_code(scenario: Scenario, job: Job) -> bool:
    """Whether the job names code from outside evshare. Of an object, there is no telling."""
    named = (
        [job.policy.name, *map(job.policy.options.get, CODE_OPTIONS)] if isinstance(job.policy, Spec) else []
    )
    return any(name and name not in CATALOG for name in named) or bool(_device_classes(scenario))


def _name(key: object) -> str:
    return hashlib.sha256(repr(key).encode()).hexdigest()[:32]


def _seal(archive: zipfile.ZipFile, name: str) -> bytes:
    """Ties an archive's content to its file name. Reading an entry checks it against its CRC."""
    return _name((name, [(entry.filename, entry.CRC) for entry in archive.infolist()])).encode()


def is_sealed(file: Path) -> bool:
    """Whether a run file is as the store wrote it: not edited, and not another under its name."""
    try:
        with zipfile.ZipFile(file) as archive:
            return archive.comment == _seal(archive, file.name)
    except (OSError, *DAMAGE):
        return False


class RunStore:
    """Runs of policy objects are kept but never reused: nothing tells whether an object has changed."""

    def __init__(self, folder: Path, scenario: Scenario, jobs: list[Job]) -> None:
        setting: tuple[object, ...] = scenario.fingerprint, code_digest(), library_versions()
        if kinds := _device_classes(scenario):
            modules = sorted(kind.__module__ if _is_importable(kind) else uuid.uuid4().hex for kind in kinds)
            setting += tuple(modules)
        policies = {
            label: (policy.name, sorted(policy.options.items()), _inputs_digest(policy))
            if isinstance(policy, Spec)
            else uuid.uuid4().hex
            for label, policy in {job.label: job.policy for job in jobs}.items()
        }
        self._keys = [(setting, job._replace(label="", policy=policies[job.label])) for job in jobs]
        self._folder, self._jobs = folder / RUNS, jobs
        self._are_users = [runs_users_code(scenario, job) for job in jobs]
        self._current_sources = self._find_current_sources() if any(self._are_users) else []

    def _find_current_sources(self) -> list[str]:
        names, is_current = [], cache(Source.is_current)
        for file in (self._folder / SOURCES).glob("*.json"):
            with suppress(OSError, *DAMAGE):
                sources = [Source(*each) for each in json.loads(file.read_bytes())]
                if _name(sources) == file.stem and all(map(is_current, sources)):
                    names.append(file.stem)
        return names

    def _file(self, k: int, sources_name: str) -> Path:
        return self._folder / f"{_name((self._keys[k], sources_name))}.npz"

    def find(self, k: int) -> Run | None:
        """The saved run of the k-th job. A missing or damaged one is simply run again."""
        job = self._jobs[k]
        names = self._current_sources if self._are_users[k] else [_name([])]
        files = [file for name in names if is_sealed(file := self._file(k, name))]
        if not files:
            return None
        try:
            run = Run.load(max(files, key=os.path.getmtime), job.label)
            if not job.groups:
                run.trajectory()
        except EvshareError:
            return None
        return run

    def keep(self, k: int, run: Run, sources: Sequence[Source] = ()) -> None:
        name = _name(list(sources))
        if sources and name not in self._current_sources:
            write_text(self._folder / SOURCES / f"{name}.json", json.dumps(sources))
        with atomic(file := self._file(k, name)) as scratch:
            run.save(scratch)
            with zipfile.ZipFile(scratch, "a") as archive:
                archive.comment = _seal(archive, file.name)
        run.file = file
