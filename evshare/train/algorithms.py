"""The default settings of PPO and SAC for this environment."""

from typing import Any, NamedTuple

from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import LinearSchedule

DISCOUNT_HOURS = 16.0  # about the time from storing a kWh to using it


class Algorithm(NamedTuple):
    model: Any
    environments: int
    steps: int
    steps_per_validation: int
    settings: dict[str, Any]


ALGORITHMS = {
    "ppo": Algorithm(
        PPO,
        environments=128,
        steps=2_000_000,
        steps_per_validation=163_840,
        settings={
            "n_steps": 128,
            "batch_size": 2048,
            "n_epochs": 5,
            "gae_lambda": 0.88,
            "learning_rate": LinearSchedule(1e-3, 2e-5, 1.0),
            # Bids far from the usual price all act alike, so wide exploration teaches nothing.
            "policy_kwargs": {"net_arch": [64, 64], "log_std_init": -1.2},
        },
    ),
    "sac": Algorithm(
        SAC,
        environments=32,
        steps=300_000,
        steps_per_validation=20_000,
        settings={
            "buffer_size": 500_000,
            "batch_size": 512,
            "learning_starts": 2_000,
            "learning_rate": LinearSchedule(1e-3, 1e-4, 1.0),
            # A stored kWh pays off many slots later, so let values travel back quickly.
            "n_steps": 3,
            "tau": 0.03,
            "ent_coef": "auto_0.01",
            "policy_kwargs": {"net_arch": [64, 64]},
        },
    ),
}
