"""A baseline for any single-agent task: a daily schedule that sees the clock, and nothing else.

    python examples/blind_schedule.py --task evshare/Workplace-v1 --generations 50

It holds one number for each hour of the day and each kind of order, which all stations share. The cross-entropy method
fits them. An agent that does no better has not shown that it gains from what it observes.
"""

import argparse

import gymnasium as gym
import numpy as np

import evshare

CANDIDATES, ELITE, WEEKS = 48, 12, 8  # in each generation
FIRST_SPREAD = 0.4
MEAN_STEP, VARIANCE_STEP = 0.7, 0.3  # below 1, so that one generation's weeks do not decide too much


def fit(task, seed=0, generations=50, cost_price=0.0):
    """A function from observation to action. It maximises the return, less `cost_price` times `info["cost"]`."""
    envs, rng = gym.make_vec(task, CANDIDATES * WEEKS), np.random.default_rng(seed)
    training_weeks, _ = envs.scenario.training_split()  # without the validation weeks
    sin, cos = (envs.observation_names.index(name) for name in ("day_sin", "day_cos"))
    orders, order_of_entry = np.unique(
        [name.split("/")[-1] for name in envs.action_names], return_inverse=True
    )

    def hour(observation):
        angle = np.arctan2(observation[..., sin], observation[..., cos])
        return np.rint(angle / (2 * np.pi) * 24).astype(int) % 24

    def returns(tables):
        """Every candidate plays the same weeks, so that luck does not rank them."""
        weeks = rng.choice(training_weeks, WEEKS, replace=False)
        observations, _ = envs.reset(options={"episode": np.tile(weeks, CANDIDATES)})
        candidate, total, ended = np.repeat(np.arange(CANDIDATES), WEEKS), 0.0, np.False_
        while not ended.all():
            actions = tables[candidate, hour(observations)][:, order_of_entry]
            observations, rewards, _, ended, info = envs.step(actions)
            total += rewards - cost_price * info["cost"]
        return np.bincount(candidate, total)

    mean, variance = np.zeros((24, len(orders))), FIRST_SPREAD**2
    for _ in range(generations):
        noise = np.sqrt(variance) * rng.standard_normal((CANDIDATES // 2, *mean.shape))
        noise = np.concatenate([noise, -noise])
        elite = noise[np.argsort(returns(np.clip(mean + noise, -1, 1)))[-ELITE:]]
        mean = mean + MEAN_STEP * elite.mean(axis=0)
        variance += VARIANCE_STEP * (elite.var(axis=0, ddof=1) - variance)

    table = np.clip(mean, -1, 1)[:, order_of_entry].astype(np.float32)
    return lambda observation: table[hour(observation)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--task", default="evshare/Apartments-v1")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--generations", type=int, default=3, help="the reference results take 50")
    parser.add_argument("--cost-price", type=float, default=0.0, help='reward lost per unit of info["cost"]')
    asked = parser.parse_args()
    policies = {"blind schedule": fit(**vars(asked)), "untrained": "ceilings"}
    print(evshare.compare(asked.task, policies, "validation").summary[["adjusted_cost", "delivered_kwh"]])
