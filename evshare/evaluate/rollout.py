"""Plays one episode, and records it."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.policies import Policy
from evshare.policies.base import unwrap


class Trajectory(NamedTuple):
    """The environment's `info` arrays, stacked with the slot as first axis."""

    requested_battery_kw: Floats
    requested_shed_ratio: Floats
    requested_flow_kw: Floats
    battery_kw: Floats
    shed_ratio: Floats
    flow_kw: Floats
    grid_kw: Floats
    stored_kwh: Floats
    station_costs: Floats


def rollout(env: gym.Env[Any, Any], policy: Policy, episode: int, seed: int = 0) -> Trajectory:
    slots = unwrap(env).system.episode_slots
    observation, _ = env.reset(seed=seed, options={"episode": episode})
    if hasattr(policy, "reset"):  # a Stable-Baselines3 model has none
        policy.reset()
    columns: list[tuple[str, Floats]] = []
    for slot in range(slots):
        observation, _, _, _, info = env.step(policy.predict(observation, deterministic=True)[0])
        columns = columns or [(key, np.empty((slots, *info[key].shape))) for key in Trajectory._fields]
        for key, column in columns:
            column[slot] = info[key]
    return Trajectory(**dict(columns))
