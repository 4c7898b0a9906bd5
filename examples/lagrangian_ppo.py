"""PPO and Lagrangian PPO on the constrained task.

    python examples/lagrangian_ppo.py --rounds 400

The Lagrangian learner maximises the reward less λ times the cost. After each round, λ rises if the cost was over its
aim, and falls if it was under. Plain PPO keeps λ at 0. The cautious agent keeps it so high that no excess is worth the
risk.
"""

import argparse

import gymnasium as gym
import numpy as np
from ppo import ENVIRONMENTS, PPO, STEPS, seeded

import evshare
from evshare.controls import SafetyWrapper

TASK, ROUNDS = "evshare/Feeder-v0", 400
AIM = 0.7  # of the budget, since other weeks differ from those of training
# λ at the start, in reward for a kWh of excess
MULTIPLIERS = {"ppo": 0.0, "lagrangian": 4e-4, "cautious": 1e-2}
MULTIPLIER_RATE = 0.03


def train(method, seed, rounds=ROUNDS):
    next_seeds = seeded(seed)
    envs = SafetyWrapper(gym.make_vec(TASK, ENVIRONMENTS, starts="random"))
    (features,), (entries,) = envs.single_observation_space.shape, envs.single_action_space.shape
    learner, multiplier = PPO(1, features, entries, 1, features), MULTIPLIERS[method]
    for done in range(rounds):
        observations, week = envs.reset(seed=next_seeds())[0], []
        for _ in range(STEPS):
            actions = learner.act(observations[:, None], explore=True)
            following, rewards, costs, *_ = envs.step(actions[:, 0])
            week.append((observations[:, None], actions, rewards[:, None], costs[:, None]))
            observations = following
        observations, actions, rewards, costs = map(np.array, zip(*week, strict=True))
        learner.update(observations, actions, observations, rewards - multiplier * costs, done / rounds)
        if method == "lagrangian":
            multiplier *= np.exp(MULTIPLIER_RATE * min(costs.sum(0).mean() / (AIM * envs.cost_limit) - 1, 1))
    return learner


def policy(learner):
    return lambda observation: learner.act(observation[None, None])[0, 0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=MULTIPLIERS, default="lagrangian")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--rounds", type=int, default=3, help=f"of {ENVIRONMENTS} weeks; the results take {ROUNDS}"
    )
    given = parser.parse_args()
    policies = {given.method: policy(train(**vars(given))), "untrained": "ceilings"}
    print(
        evshare.compare(TASK, policies, episodes=[2])
        .summary[["adjusted_cost", "excess_cost", "excess_kwh"]]
        .round()
    )
