"""Trained agents as plain arrays. Loading and running one needs neither torch nor pickle."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.envs import Codec, EVShareEnv, System
from evshare.envs.fields import BUY, DEMAND, HEADER, PER_STATION, PV
from evshare.errors import EvshareError, note
from evshare.files import open_archive, write_archive
from evshare.policies.base import EpisodePolicy
from evshare.policies.fitting import PLAIN_OPTIONS, how_to_pass, options_of
from evshare.policies.learned.control import EXTRA_FEATURES, Controls

KIND, FORMAT = "agent", 1
AGENT_FILE = "agent.npz"
SHIPPED_PPO = Path(__file__).with_name("ppo.npz")
DEVICES = "list of entries for vehicles and peaks"
FEATURE_CLIP = 10.0
FAMILIAR = (
    0.3,
    2.0,
)  # an episode's mean entry over that of training; entries are logarithmic, so this is wide
ACTIVATIONS: dict[str, Any] = {
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
    "clip": lambda x: np.clip(x, -1, 1),
}


def fit_of(system: System) -> dict[str, Any]:
    """What a scenario must share with the one that an agent was trained on."""
    return {
        "number of stations": system.stations,
        "slot length in minutes": round(system.slot_hours * 60, 6),
        "list of stations with a battery": (np.flatnonzero(system.has_battery) + 1).tolist(),
    } | (
        {DEVICES: Codec(system, False).observation_names[HEADER + PER_STATION * system.stations :]}
        if system.is_real
        else {}
    )


def misfit(trained: dict[str, Any], system: System) -> str | None:
    """The released form of `difference`, which takes a system."""
    return difference(trained, fit_of(system))


def difference(trained: dict[str, Any], fit: dict[str, Any]) -> str | None:
    """The first way in which a fit differs from that of training."""
    for key in fit | trained:
        if trained.get(key) != fit.get(key):
            if key == DEVICES:
                return "its limits, chargers or demand charges differ from those in training"
            return f"the {key} is {fit.get(key)!s:.60} here, and {trained.get(key)!s:.60} in training"
    return None


def check_fit(trained: dict[str, Any], fit: dict[str, Any]) -> None:
    if reason := difference(trained, fit):
        raise EvshareError(
            f"The agent does not fit this scenario: {reason}. Train one for it with `evshare train`."
        )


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
        if file.suffix == ".zip":
            raise EvshareError(f"{file} is a Stable-Baselines3 checkpoint. Use the {AGENT_FILE} beside it.")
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


def check_options(agent: Agent, env: EVShareEnv, otherwise: dict[str, Any] | None = None) -> None:
    """Against those of its training, or `otherwise` if it names none. One trained without forecasts ignores them."""
    origin = agent.origin
    trained = origin.get("options", otherwise or {})
    if advice := how_to_pass({key: value for key, value in trained.items() if value}, options_of(env.codec)):
        raise EvshareError(f"The agent was trained with {advice}")
    if origin.get("forecast", kind := env.simulator.outlook.kind) != kind:
        note(f"The agent was trained with forecast={origin['forecast']!r}, and is played with {kind!r}.")


class LearnedPolicy(EpisodePolicy):
    """Runs the agent at `path`, which may also be an `Agent`."""

    def __init__(self, env: gym.Env[Any, Any], path: str | os.PathLike[str] | Agent | None = None) -> None:
        super().__init__(env)
        if not isinstance(path, str | os.PathLike | Agent):
            raise EvshareError(
                "Name the agent's file, as in learned:path=DIR/agent.npz. `evshare train` writes one."
            )
        self.agent = path if isinstance(path, Agent) else Agent.load(path)
        check_fit(self.agent.fit, fit_of(self.system))
        if (
            "options" in self.agent.origin
            or len(self.agent.mean) != self.codec.observation_size + EXTRA_FEATURES
        ):
            check_options(self.agent, self.env, PLAIN_OPTIONS)
        self._controls = Controls(self.codec, self.agent.control, 1, self.env.simulator)

    def start(self) -> None:
        self._summed = np.zeros(HEADER + PER_STATION * self.system.stations)

    def _check_familiar(self, mean: Floats) -> None:
        """A network reads prices and powers on fixed scales, so it cannot follow a scenario's."""
        if self.system.episode_slots < self.system.slots_per_day:
            return
        powers = HEADER + np.add.outer(PER_STATION * np.arange(self.system.stations), [PV, DEMAND])
        for what, entries in (("prices", np.array(BUY)), ("powers", powers)):
            trained = self.agent.mean[entries].sum()
            if trained > 0 and not FAMILIAR[0] < mean[entries].sum() / trained < FAMILIAR[1]:
                note(
                    f"The agent was trained on {what} of another size. Train one for these with `evshare train`."
                )

    def act(self, observation: Floats) -> Floats:
        self.codec.check_observation(observation)
        self._summed += observation[: len(self._summed)]
        if self.env.slot == self.system.episode_slots - 1:
            self._check_familiar(self._summed / self.system.episode_slots)
        if self.codec.forecast_hours and len(self.agent.mean) < len(observation) + EXTRA_FEATURES:
            observation = observation[: self.codec.peak_flags.stop]  # it was trained without forecasts
        return self._controls.actions(self.agent.act(self._controls.features(observation[None])))[0]
