"""Play a week in 256 environments at once, each with its own constant shedding ratio."""

import gymnasium as gym
import numpy as np

envs = gym.make_vec("evshare:evshare/EVShare-v0", num_envs=256, sharing="auto")
ratios = np.linspace(0, 0.2, envs.num_envs)
actions = np.array([envs.codec.encode_action(shed_ratio=ratio) for ratio in ratios])

envs.reset(seed=0, options={"episode": 0})
costs = -sum(envs.step(actions)[1] for _ in range(envs.system.episode_slots))
print(
    f"Shedding nothing costs {costs[0]:.2f}; a ratio of {ratios[costs.argmin()]:.3f} costs {costs.min():.2f}."
)
