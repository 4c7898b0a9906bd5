"""The folder of a training run: the best agent, the latest model, and the learning curve."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pydantic import Field, FiniteFloat, NonNegativeInt
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from evshare.controls.agent import AGENT_FILE, Agent
from evshare.errors import EvshareError, note
from evshare.evaluate.saving.csv_tables import write_csv
from evshare.evaluate.saving.validation import Record, damaged
from evshare.files import atomic, check_folder, read_json, set_aside, write_text

KIND, FORMAT = "training", 1
EVOLUTION = "es"  # the algorithm that keeps neither a model nor statistics
STATISTICS = ("obs_rms", "ret_rms")
WRITTEN = RECORD, _, MODEL, CURVE_TABLE, CURVE_FIGURE = (
    "training.json",
    AGENT_FILE,
    "checkpoint.zip",
    "learning-curve.csv",
    "learning-curve.png",
)
RESTORE = "Restore it from a copy, or choose another folder."
START_OVER = f"Restore it from a copy, or remove {MODEL} to train from the start."


class _Point(Record):
    steps: NonNegativeInt = Field(lt=2**63)
    seconds: FiniteFloat
    validation_cost: FiniteFloat


class _Statistics(Record):
    mean: list[FiniteFloat] | FiniteFloat
    var: list[FiniteFloat] | FiniteFloat
    count: FiniteFloat = Field(gt=0)


class _Training(Record):
    identity: dict[str, Any] = Field(min_length=1)
    curve: list[_Point]
    restarted_at: NonNegativeInt = 0  # the points before this one are of a model that was lost
    obs_rms: _Statistics | None = None
    ret_rms: _Statistics | None = None

    def check(self) -> None:
        if self.restarted_at > len(self.curve):
            raise ValueError("restarted_at lies past the curve")
        for name in STATISTICS * (self.identity.get("algorithm") != EVOLUTION):
            if (statistics := getattr(self, name)) is None:
                if self.curve[self.restarted_at :] or self.model_fields_set & set(STATISTICS):
                    raise ValueError(f"it lacks {name}")
            elif np.any(np.less(statistics.var, 0)):
                raise ValueError(f"{name} has a negative variance")


class Checkpoint:
    """`identity` holds the settings that must stay the same for a run to resume."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        check_folder(folder)
        self.agent_file, self.model_file = folder / AGENT_FILE, folder / MODEL
        self._folder, self._record_file = folder, folder / RECORD
        self._record: dict[str, Any] = {"kind": KIND, "format": FORMAT, "identity": identity, "curve": []}
        if self._record_file.exists():
            self._record = read_json(self._record_file, KIND, FORMAT)
            _Training.of(self._record, self._record_file, RESTORE)
        elif self.agent_file.exists() or self.model_file.exists():
            raise EvshareError(
                f"{folder} holds an agent that training would overwrite. Choose another folder."
            )
        for key, value in identity.items():
            if self._record["identity"].get(key) != value:
                raise EvshareError(
                    f"{self._record_file} is of a run with another {key}. Keep that to resume it, or "
                    "choose another folder."
                )
        self._state_file = self.agent_file if identity.get("algorithm") == EVOLUTION else self.model_file
        self.resumes = self._state_file.exists() and (
            self._state_file is self.agent_file or "obs_rms" in self._record
        )
        self.write_record()

    @property
    def curve(self) -> list[dict[str, float]]:
        return self._record["curve"][self._record.get("restarted_at", 0) :]

    def best_cost(self) -> float:
        return min((point["validation_cost"] for point in self.curve), default=np.inf)

    def add(self, agent: Agent, point: dict[str, float]) -> None:
        """Note a validation, and keep the agent if it is the best so far."""
        if point["validation_cost"] < self.best_cost() or not self.agent_file.exists():
            agent.save(self.agent_file)
        self._record["curve"].append(point)

    def save(self, model: BaseAlgorithm, normaliser: VecNormalize) -> None:
        with atomic(self.model_file) as scratch, scratch.open("wb") as file:
            model.save(file)
        for name in STATISTICS:
            self._record[name] = {
                key: np.asarray(value).tolist() for key, value in vars(getattr(normaliser, name)).items()
            }
        self.write_record()

    def start_over(self) -> None:
        """Without its model a run cannot go on, and its curve and its agent must not pass for the new run's."""
        if self.curve:
            place = set_aside(self._folder, WRITTEN)
            note(f"{self._state_file} is missing, so training starts over. The earlier run is in {place}.")
            self._record = {key: value for key, value in self._record.items() if key not in STATISTICS}
            self._record["restarted_at"] = len(self._record["curve"])
            self.write_record()

    def restore(self, normaliser: VecNormalize) -> None:
        for name in STATISTICS:
            statistics = getattr(normaliser, name)
            for key in _Statistics.model_fields:
                value = np.array(self._record[name][key], float)
                if value.shape != np.shape(getattr(statistics, key)):
                    raise damaged(self._record_file, f"{name}.{key} has the wrong length", RESTORE)
                setattr(statistics, key, value)

    def load_model(self, algorithm: type[BaseAlgorithm], normaliser: VecNormalize) -> Any:
        """The latest model. The best agent is checked too, since training may never write it again."""
        self.restore(normaliser)
        try:
            if self.curve:
                Agent.load(self.agent_file)
        except EvshareError as error:
            raise EvshareError(f"{error} {START_OVER}") from None
        try:
            with zipfile.ZipFile(self.model_file) as archive:
                if entry := archive.testzip():
                    raise ValueError(f"{entry} fails its checksum")
            return algorithm.load(self.model_file, normaliser, device="cpu")
        except Exception as error:  # zipfile, pickle, torch and Stable-Baselines3 each have their own
            raise damaged(self.model_file, f"{error!s:.200}", START_OVER) from None

    def write_record(self) -> None:
        write_text(self._record_file, json.dumps(self._record, indent=1))

    def draw_curve(self, references: dict[str, float], unit: str) -> None:
        table = pd.DataFrame(self.curve, columns=["steps", "seconds", "validation_cost"])
        write_csv(table, self._folder / CURVE_TABLE)
        figure = Figure(figsize=(6.5, 3.8), layout="constrained")
        axes = figure.subplots()
        axes.plot(
            table["steps"] / 1e6, table["validation_cost"], "o-", color="#D55E00", markersize=3, label="agent"
        )
        for (name, cost), style in zip(references.items(), ("--", ":"), strict=False):
            axes.axhline(cost, color="#444444", linestyle=style, label=name)
        axes.set_xlabel("Training steps (millions)")
        axes.set_ylabel(f"Adjusted cost of the validation episodes ({unit})", parse_math=False, fontsize=9)
        figure.legend(frameon=False, ncols=3, loc="outside upper center")
        figure.savefig(self._folder / CURVE_FIGURE, dpi=150)
