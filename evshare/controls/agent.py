"""Trained agents as plain arrays. Loading and running one needs neither torch nor pickle."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.envs import Codec, System
from evshare.envs.fields import HEADER, PER_STATION
from evshare.envs.simulator import Simulator
from evshare.errors import EvshareError, note
from evshare.files import open_archive, write_archive

KIND, FORMAT = "agent", 1
AGENT_FILE = "agent.npz"
SHIPPED_PPO = Path(__file__).with_name("shipped") / "ppo.npz"
PLAIN_OPTIONS = {"charging": "chargers", "forecast_hours": 0}
DEVICES = "list of entries for vehicles and peaks"
# Keys of a fit, for the features that an agent which was trained without them can do without.
OWN_TARIFFS, AGREED_SERIES = "tariff of each station", "series of agreed prices"
FEATURE_CLIP = 10.0
ACTIVATIONS: dict[str, Any] = {
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
    "clip": lambda x: np.clip(x, -1, 1),
}


def fit_of(system: System) -> dict[str, Any]:
    """What a scenario must share with the one that a bidding agent was trained on. Saved agents hold this."""
    codec = Codec(system, False)
    fit = {
        "number of stations": system.stations,
        "slot length in minutes": round(system.slot_hours * 60, 6),
        "list of stations with a battery": (np.flatnonzero(system.has_battery) + 1).tolist(),
    }
    if system.is_real:
        fit[DEVICES] = codec.observation_names[HEADER + PER_STATION * system.stations : codec.rooms.stop]
    return fit | dict.fromkeys(observed_prices(codec), "present")


def observed_prices(codec: Codec) -> dict[str, slice]:
    """Where an observation has prices beyond the first two, by their key in a fit."""
    found = {
        OWN_TARIFFS: codec.own_prices,
        AGREED_SERIES: slice(codec.own_prices.stop, codec.forecasts.start),
    }
    return {key: entries for key, entries in found.items() if entries.start < entries.stop}


def misfit(trained: dict[str, Any], system: System) -> str | None:
    """The released form of `difference`, which takes a system."""
    return difference(trained, fit_of(system))


def difference(trained: dict[str, Any], fit: dict[str, Any]) -> str | None:
    """The first way in which a fit differs from that of training."""
    for key in fit | trained:
        if trained.get(key) != fit.get(key):
            if key == DEVICES:
                return "its limits, chargers or demand charges differ from those in training"
            here, then = (each.get(key, "absent") for each in (fit, trained))
            return f"the {key} is {here!s:.60} here, and {then!s:.60} in training"
    return None


def options_of(codec: Codec) -> dict[str, Any]:
    """Those that shape an observation, as `gym.make` and `compare` take them."""
    by_station = codec.by_station and codec.system.chargers
    return {"charging": "station" if by_station else "chargers", "forecast_hours": codec.forecast_hours}


def how_to_pass(wanted: dict[str, Any], present: dict[str, Any]) -> str:
    """The end of a message that names the options which differ; empty if none does."""
    keys = [key for key in wanted if wanted[key] != present[key]]
    if not keys:
        return ""
    theirs, ours = (", ".join(f"{key}={options[key]!r}" for key in keys) for options in (wanted, present))
    flags = " ".join(f"--{key.replace('_', '-')} {wanted[key]}" for key in keys)
    return f"{theirs}, and the environment has {ours}. Pass {theirs}, or {flags}."


def _agent_file(path: str | os.PathLike[str]) -> Path:
    return Path(path) / AGENT_FILE if Path(path).is_dir() else Path(path)


@dataclass(frozen=True, eq=False)
class Agent:
    """A feed-forward network with the normalisation of its features."""

    control: str
    fit: dict[str, Any]
    mean: Floats
    scale: Floats
    weights: Sequence[Floats]  # [out, in] for each layer
    biases: Sequence[Floats]
    activations: Sequence[str]
    origin: dict[str, Any]  # how it was trained

    def act(self, features: Floats) -> Floats:
        signal = np.clip((features - self.mean) / self.scale, -FEATURE_CLIP, FEATURE_CLIP)
        for weight, bias, activation in zip(self.weights, self.biases, self.activations, strict=True):
            signal = ACTIVATIONS[activation](signal @ weight.T + bias)
        return signal

    def check_fit(self, fit: dict[str, Any]) -> None:
        """It can do without prices that it was not trained with, unless they change its forecasts."""
        spared = {AGREED_SERIES, OWN_TARIFFS} - self.fit.keys()
        spared -= {OWN_TARIFFS} if self.origin.get("options", {}).get("forecast_hours") else set()
        if reason := difference(self.fit, {key: value for key, value in fit.items() if key not in spared}):
            raise EvshareError(
                f"The agent does not fit this scenario: {reason}. Train one for it with `evshare train`."
            )

    def check_options(self, simulator: Simulator, otherwise: dict[str, Any] | None = None) -> None:
        """Against those of its training, or `otherwise` if it names none. It may have learned without forecasts."""
        trained = {key: value for key, value in self.origin.get("options", otherwise or {}).items() if value}
        if advice := how_to_pass(trained, options_of(simulator.codec)):
            raise EvshareError(f"The agent was trained with {advice}")
        if self.origin.get("forecast", kind := simulator.outlook.kind) != kind:
            note(
                f"The agent was trained with forecast={self.origin['forecast']!r}, and is played with {kind!r}."
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """To a file, or into a folder that exists."""
        header = {key: getattr(self, key) for key in ("control", "fit", "activations", "origin")}
        arrays = {"mean": self.mean, "scale": self.scale}
        for k, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            arrays |= {f"weight{k}": weight, f"bias{k}": bias}
        write_archive(_agent_file(path), {"kind": KIND, "format": FORMAT} | header, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Agent":
        """From an agent file, or from the folder that `evshare train` wrote."""
        file = _agent_file(path)
        if file.name == "checkpoint.zip" and file.with_name(AGENT_FILE).exists():
            raise EvshareError(f"{file} is a Stable-Baselines3 checkpoint. Use the {AGENT_FILE} beside it.")
        if file.suffix == ".zip":
            raise EvshareError(
                f"{file} {'is no saved agent' if file.exists() else 'does not exist'}. learned:path= takes an "
                f"{AGENT_FILE}, or a model in the folder where RL Zoo saved it with its settings. Load any other "
                "model in Python, as in compare(scenario, [PPO.load(FILE)])."
            )
        with open_archive(file, KIND, FORMAT) as (header, arrays):
            layers = range(len(header["activations"]))
            weights, biases = ([arrays[f"{name}{k}"] for k in layers] for name in ("weight", "bias"))
            normalisation = arrays["mean"], arrays["scale"]
            agent = cls(
                header["control"],
                header["fit"],
                *normalisation,
                weights,
                biases,
                header["activations"],
                header["origin"],
            )
            if not np.isfinite(agent.act(agent.mean)).all():
                raise ValueError("its weights are not finite")
            return agent
