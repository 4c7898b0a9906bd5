"""Train one small policy that every station runs, on the PettingZoo form, and score it like any other."""

import numpy as np

import evshare
from evshare.envs.multiagent import parallel_env
from evshare.policies import MultiAgent


class Linear:
    """Sets the battery from the price, PV, demand and charge that a station sees, and sheds nothing."""

    def __init__(self, weights):
        self.weights = weights

    def predict(self, observation, state=None):
        battery = np.tanh(self.weights @ [1, *observation[[0, 7, 8, 10]]])
        return np.array([battery, 0], np.float32), state


def shared_reward(env, policy, seed):
    observations, total = env.reset(seed=seed)[0], 0.0
    while env.agents:
        observations, rewards, *_ = env.step(
            {name: policy.predict(seen)[0] for name, seen in observations.items()}
        )
        total += sum(rewards.values())
    return total


# The cross-entropy method, on two days of the training weeks at a time.
env, rng = parallel_env("paper", sharing="auto", starts="random", episode_days=2), np.random.default_rng(0)
mean, spread = np.zeros(5), np.full(5, 2.0)
for generation in range(6):
    drawn = rng.normal(mean, spread, (16, 5))
    best = drawn[np.argsort([shared_reward(env, Linear(weights), generation) for weights in drawn])[-4:]]
    mean, spread = best.mean(axis=0), best.std(axis=0) + 0.1

result = evshare.compare("paper", {"team": MultiAgent(Linear(mean)), "idle": "idle"}, [3, 7], sharing="auto")
print(result.summary[["adjusted_cost", "keeps_shed_limit"]])
