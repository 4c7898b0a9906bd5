"""Keeps each finished run on disk, under a name that stands for everything that could change it."""

import hashlib
from pathlib import Path

from evshare.data import Scenario
from evshare.evaluate.runs import Run, Task


class RunStore:
    def __init__(self, folder: Path, scenario: Scenario) -> None:
        self._folder, self._scenario = folder / "runs", scenario

    def keep(self, task: Task, run: Run) -> None:
        key = hashlib.sha256(repr((self._scenario.fingerprint, task)).encode()).hexdigest()
        run.save(self._folder / f"{key[:32]}.npz")
