"""Training with Stable-Baselines3, and export to plain arrays. It needs the `train` extra."""

from evshare.errors import import_extra

import_extra("stable_baselines3", "train")

from evshare.train.export import export_agent  # noqa: E402
from evshare.train.training import TrainSettings, train  # noqa: E402
from evshare.train.vec_env import EVShareVecEnv  # noqa: E402

__all__ = ["EVShareVecEnv", "TrainSettings", "export_agent", "train"]
