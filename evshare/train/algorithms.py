"""The default settings of PPO and SAC for this environment."""

import math
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.utils import LinearSchedule

COPIES = 8
NOISE_STEPS = 24  # for which PPO keeps one draw of its exploration


class PairedBuffer(RolloutBuffer):
    """Sets each copy's advantage against the mean of its set. The critic then learns only how copies differ.

    Steps that share a draw of the noise all get the advantage of the first. A later one's own would count the gain
    from a higher ceiling, and not the peak that was paid for it.
    """

    def compute_returns_and_advantage(self, last_values: Any, dones: np.ndarray) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        sets = self.advantages.reshape(self.buffer_size, -1, COPIES)
        sets -= sets.mean(axis=2, keepdims=True)
        self.returns = self.values + self.advantages
        for step in range(self.buffer_size):
            if step % NOISE_STEPS:
                goes_on = self.episode_starts[step] == 0
                self.advantages[step, goes_on] = self.advantages[step - 1, goes_on]


class Algorithm(NamedTuple):
    model: Any
    environments: int
    steps: int
    steps_per_validation: int
    discount_hours: float  # about the time from storing a kWh to using it
    settings: dict[str, Any]
    copies: int = 1  # that play each episode, and are rewarded against their mean


ALGORITHMS = {
    "ppo": Algorithm(
        PPO,
        environments=128,
        steps=2_000_000,
        steps_per_validation=163_840,
        discount_hours=16.0,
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
        environments=256,  # steps are far cheaper than updates, and fresh ones keep the critic honest
        steps=4_000_000,
        steps_per_validation=256_000,
        discount_hours=8.0,
        settings={
            "buffer_size": 1_000_000,
            "batch_size": 512,
            "learning_starts": 50_000,
            "learning_rate": LinearSchedule(1e-3, 2e-5, 1.0),
            # A stored kWh pays off many slots later, so let values travel back quickly.
            "n_steps": 6,
            "tau": 0.02,
            "ent_coef": "auto_0.01",
            "target_entropy": 0.0,
            # A bid moves the value little beside the weather. A small critic misses that, and misleads the actor.
            "policy_kwargs": {"net_arch": {"pi": [64, 64], "qf": [192, 192]}},
        },
    ),
}

# PPO for the network that every station shares. `draws.GROUPS` fixes the number of environments.
STATION = ALGORITHMS["ppo"]._replace(
    steps=3_000_000,
    steps_per_validation=500_000,
    settings={
        "n_steps": 256,
        "batch_size": 5312,  # an eighth of a rollout
        "n_epochs": 3,
        "gae_lambda": 0.95,
        "learning_rate": LinearSchedule(6e-4, 2e-5, 1.0),
        "policy_kwargs": {"net_arch": [32, 32], "log_std_init": -1.0},
    },
)

# For import ceilings. A peak pays off over the whole episode, so PPO discounts nothing.
CEILINGS = {
    "ppo": Algorithm(
        PPO,
        environments=256,
        steps=12_000_000,
        steps_per_validation=500_000,
        discount_hours=math.inf,
        copies=COPIES,
        settings={
            "n_steps": 168,
            "batch_size": 5376,  # an eighth of a rollout
            "n_epochs": 3,
            "gae_lambda": 0.98,
            "learning_rate": LinearSchedule(1e-3, 2e-5, 1.0),
            "rollout_buffer_class": PairedBuffer,
            # Noise that is drawn anew in each step sets the peak by its highest draw, and tries no lasting change.
            "use_sde": True,
            "sde_sample_freq": NOISE_STEPS,
            "policy_kwargs": {"net_arch": [64, 64], "log_std_init": -3.0},
        },
    ),
    "sac": ALGORITHMS["sac"]._replace(
        steps=2_000_000,
        steps_per_validation=100_000,
        discount_hours=100.0,
        settings=ALGORITHMS["sac"].settings | {"target_entropy": "auto", "n_steps": 3},
    ),
}
