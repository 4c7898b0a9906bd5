"""A model that RL Zoo saved, with the normalisation that lies beside it."""

import os
import pickle
from importlib import import_module
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.agents.sb3_models import normaliser_of
from evshare.agents.spaces import check_spaces
from evshare.arrays import Floats
from evshare.controls.agent import AGENT_FILE
from evshare.controls.tasks import TASKS, is_any_site
from evshare.errors import EvshareError, check_choice, note, suggest
from evshare.policies.layers import control_of, is_vec_normalize, layers

# The Zoo's names for those with continuous actions.
ALGORITHMS = {name.lower(): ("stable_baselines3", name) for name in ("A2C", "DDPG", "PPO", "SAC", "TD3")}
ALGORITHMS |= {name.lower(): ("sb3_contrib", name) for name in ("ARS", "CrossQ", "TQC", "TRPO")}
ALGORITHMS |= {"ppo_lstm": ("sb3_contrib", "RecurrentPPO")}
WRAPPER_KEYS = ("env_wrapper", "vec_env_wrapper", "frame_stack")
# As saved, these would reserve a replay buffer, seed the global generators and import the Zoo.
FOR_ACTING = {"buffer_size": 1, "seed": None, "learning_rate": 0.0, "lr_schedule": None, "clip_range": 0.0}


def settings_folder(path: object) -> Path | None:
    """Where the Zoo keeps the settings of this zip file, or of this run's folder. None for any other path."""
    if not isinstance(path, str | os.PathLike) or Path(path, AGENT_FILE).exists():
        return None
    run = Path(path).parent if Path(path).suffix == ".zip" else Path(path)
    found = [file.parent for file in run.glob("*/config.yml") if file.with_name("args.yml").exists()]
    return found[0] if len(found) == 1 else None


class ZooModel:
    """Takes the observations of `env` as they are. As `path`, a run's folder stands for its final model."""

    def __init__(self, env: gym.Env[Any, Any], path: str | os.PathLike[str]) -> None:
        folder = settings_folder(path)
        assert folder
        last = folder.parent / f"{folder.name}.zip"
        file = last if Path(path).is_dir() else Path(path)
        if not file.exists():
            saved = sorted(each.name for each in file.parent.glob("*.zip"))
            raise EvshareError(
                f"There is no {file}. {suggest(file.name, saved) if saved else 'The run has saved no model yet.'}"
            )
        try:
            arguments, config = _settings(folder / "args.yml"), _settings(folder / "config.yml")
            check_choice("algorithm", arguments["algo"], ALGORITHMS)
            module, name = ALGORITHMS[arguments["algo"]]
            if wrappers := " and ".join(key for key in WRAPPER_KEYS if key in config):
                raise EvshareError(
                    f"{file} was trained with the Zoo's {wrappers}, which evshare does not rebuild. In Python, give "
                    f"compare {name}.load(FILE), and a function in wrappers that builds them, with any VecNormalize. "
                    'docs/libraries.md shows how, under "RL Zoo".'
                )
            self.model = getattr(import_module(module), name).load(
                file, device="cpu", custom_objects=FOR_ACTING
            )
            self._statistics = _statistics(folder / "vecnormalize.pkl", "normalize" in config, self.model)
            trained_on = arguments["env"]
        except EvshareError:
            raise
        except ImportError as error:
            raise EvshareError(
                f"{file} needs {error.name}. Score it where it was trained, or: pip install rl_zoo3"
            ) from None
        except Exception as error:  # yaml, zipfile, pickle, torch and Stable-Baselines3 each have their own
            raise EvshareError(
                f"{file} or a file in {folder} is damaged: {error!r:.200}. Restore the run from a copy."
            ) from None
        self.observation_space, self.action_space = self.model.observation_space, self.model.action_space
        self._check(env, trained_on)
        options = arguments.get("env_kwargs") or config.get("env_kwargs") or {}
        trained_on += "".join(f", {key}={value}" for key, value in options.items())
        note(f"It is RL Zoo's {name}, trained on {trained_on}.")
        if self._statistics:
            note(
                f"Observations are normalised with the statistics in {folder / 'vecnormalize.pkl'}."
                + " They are the last that the run saved, and may be later than this model." * (file != last)
            )

    def _check(self, env: gym.Env[Any, Any], trained_on: str) -> None:
        if (trained_on in TASKS or is_any_site(trained_on)) and not any(map(control_of, layers(env))):
            raise EvshareError(f"The model was trained on the task {trained_on}. Name that as the scenario.")
        if self._statistics and any(map(is_vec_normalize, layers(env))):
            raise EvshareError(
                "The model brings its own normalisation. Leave VecNormalize out of the wrappers."
            )
        check_spaces(self, env)

    def predict(
        self, observation: Floats, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Floats, Any]:
        if self._statistics:
            mean, deviation, most = self._statistics
            observation = np.clip((observation - mean) / deviation, -most, most).astype(np.float32)
        return self.model.predict(observation, state, episode_start, deterministic)


def _settings(file: Path) -> dict[str, Any]:
    """Those that are set, as text. The Zoo writes them as the one argument of an OrderedDict."""
    yaml = import_module("yaml")
    (pairs,) = yaml.load(file.read_bytes(), yaml.BaseLoader)  # which builds no objects
    return {key: value for key, value in pairs if value not in ("null", "false")}


def _statistics(file: Path, is_expected: bool, model: Any) -> tuple[Floats, Floats, float] | None:
    """The mean, deviation and clipping of observations, if they were normalised."""
    if file.exists():
        saved = pickle.loads(file.read_bytes())
        if saved.norm_obs:
            return saved.obs_rms.mean, np.sqrt(saved.obs_rms.var + saved.epsilon), saved.clip_obs
    elif is_expected:
        raise EvshareError(
            f"The model was trained with normalize, and {file} is missing. Put it back, or let the training end."
        )
    else:
        normaliser_of(model)  # which refuses one that took its normalisation over from an earlier run
    return None
