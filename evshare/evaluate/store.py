"""Keeps each finished run on disk, under a name that stands for everything that could change it."""

import hashlib
import os
import sys
import uuid
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from pathlib import Path

import evshare
from evshare.catalog import CATALOG, Spec
from evshare.data import Scenario
from evshare.errors import EvshareError
from evshare.evaluate.runs import Run, Task

RUNS = "runs"


def library_versions() -> dict[str, str]:
    return {name: version(name) for name in ("numpy", "scipy", "numba", "cvxpy", "clarabel", "gymnasium")}


@cache
def code_digest() -> str:
    """Stands for this copy of evshare. The version number would miss edits to a checkout."""
    package = Path(evshare.__file__).parent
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


class RunStore:
    """Runs of policy objects are kept but never reused: nothing tells whether an object has changed."""

    def __init__(self, folder: Path, scenario: Scenario, tasks: list[Task]) -> None:
        setting = scenario.fingerprint, code_digest(), library_versions()
        policies = {
            label: (policy.name, sorted(policy.options.items()), _inputs_digest(policy))
            if isinstance(policy, Spec)
            else uuid.uuid4().hex
            for label, policy in {task.label: task.policy for task in tasks}.items()
        }
        keys = ((setting, task._replace(label="", policy=policies[task.label])) for task in tasks)
        self._files = [
            folder / RUNS / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.npz" for key in keys
        ]
        self._tasks = tasks

    def find(self, k: int) -> Run | None:
        """The saved run of the k-th task. A missing or damaged one is simply run again."""
        try:
            run = Run.load(self._files[k], self._tasks[k].label)
            if not self._tasks[k].groups:
                run.trajectory()
        except EvshareError:
            return None
        return run

    def keep(self, k: int, run: Run) -> None:
        run.save(self._files[k])
