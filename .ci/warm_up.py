"""Compiles code that the tests will need, on the core that installing and linting leave idle."""

from dataclasses import replace

import gymnasium as gym

from evshare import compare, load_scenario

for name in ("paper", "workplace", "energy-hub"):
    day = replace(load_scenario(name), episode_days=1)
    compare(
        day, ["uncontrolled", "llf", "greedy-sharing", "lyapunov-admm", "adaptive", "ceilings", "offline"], 3
    )

for task in ("evshare/Paper-v0", "evshare/Workplace-v0"):
    env = gym.make(task)
    env.reset(seed=0)
    env.step(env.action_space.sample())
