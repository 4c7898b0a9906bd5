"""The folder of a training run: the best agent, the latest model, and the learning curve."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from evshare.errors import EvshareError
from evshare.evaluate.export import write_csv
from evshare.files import atomic, check_folder, read_json, write_text
from evshare.policies.learned import AGENT_FILE, Agent

KIND, FORMAT = "training", 1
STATISTICS = ("obs_rms", "ret_rms")


class Checkpoint:
    """`identity` holds the settings that must stay the same for a run to resume."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        check_folder(folder)
        self.agent_file, self.model_file = folder / AGENT_FILE, folder / "checkpoint.zip"
        self._folder, self._record_file = folder, folder / "training.json"
        self._record: dict[str, Any] = {"kind": KIND, "format": FORMAT, "identity": identity, "curve": []}
        if self._record_file.exists():
            self._record = read_json(self._record_file, KIND, FORMAT)
        elif self.agent_file.exists() or self.model_file.exists():
            raise EvshareError(
                f"{folder} holds an agent that training would overwrite. Choose another folder."
            )
        for key, value in identity.items():
            if self._record["identity"].get(key) != value:
                raise EvshareError(
                    f"{folder} holds a run with another {key}. Keep that to resume it, or choose another folder."
                )
        self.resumes = self.model_file.exists() and "obs_rms" in self._record
        self._write_record()

    @property
    def curve(self) -> list[dict[str, float]]:
        return self._record["curve"]

    def best_cost(self) -> float:
        return min((point["validation_cost"] for point in self.curve), default=np.inf)

    def add(self, agent: Agent, point: dict[str, float]) -> None:
        """Note a validation, and keep the agent if it is the best so far."""
        if point["validation_cost"] < self.best_cost() or not self.agent_file.exists():
            agent.save(self.agent_file)
        self.curve.append(point)

    def save(self, model: BaseAlgorithm, normaliser: VecNormalize) -> None:
        with atomic(self.model_file) as scratch, scratch.open("wb") as file:
            model.save(file)
        for name in STATISTICS:
            self._record[name] = {
                key: np.asarray(value).tolist() for key, value in vars(getattr(normaliser, name)).items()
            }
        self._write_record()

    def restore(self, normaliser: VecNormalize) -> None:
        for name in STATISTICS:
            vars(getattr(normaliser, name)).update(
                {key: np.array(value) for key, value in self._record[name].items()}
            )

    def _write_record(self) -> None:
        write_text(self._record_file, json.dumps(self._record, indent=1))

    def draw_curve(self, references: dict[str, float], currency: str) -> None:
        table = pd.DataFrame(self.curve, columns=["steps", "seconds", "validation_cost"])
        write_csv(table, self._folder / "learning-curve.csv")
        figure = Figure(figsize=(6.5, 3.8), layout="constrained")
        axes = figure.subplots()
        axes.plot(
            table["steps"] / 1e6, table["validation_cost"], "o-", color="#D55E00", markersize=3, label="agent"
        )
        for (name, cost), style in zip(references.items(), ("--", ":"), strict=False):
            axes.axhline(cost, color="#444444", linestyle=style, label=name)
        axes.set_xlabel("Training steps (millions)")
        axes.set_ylabel(
            f"Adjusted cost of the validation episodes ({currency})", parse_math=False, fontsize=9
        )
        figure.legend(frameon=False, ncols=3, loc="outside upper center")
        figure.savefig(self._folder / "learning-curve.png", dpi=150)
