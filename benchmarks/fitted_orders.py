"""How much the ceilings' rule allows: fit all of a week's orders to that very week, with its future known.

No agent behind `CeilingWrapper` should be expected to do better. It is a search, so the figure is a lower bound.
Usage: python -m benchmarks.fitted_orders SCENARIO EPISODE
"""

import sys

import gymnasium as gym
import numpy as np

import evshare
from evshare.controls import CeilingWrapper

PAIRS, ROUNDS, NOISE, RATE = 64, 1200, 0.15, 0.03


def fitted_cost(scenario, episode):
    """The least adjusted cost that evolution strategies find."""
    plain = gym.make_vec("evshare/EVShare-v0", 2 * PAIRS, scenario=scenario, charging="station")
    envs, rng = CeilingWrapper(plain, stored_credit=True), np.random.default_rng(0)
    orders, best = np.zeros((168, 1, *envs.single_action_space.shape)), np.inf
    momentum = np.zeros_like(orders)
    for done in np.arange(ROUNDS) / ROUNDS:
        # A peak moves only if many hours' orders move together, so some noise lasts a day and some the week.
        noise = (
            sum(rng.normal(size=(168 // h, PAIRS, orders.shape[2])).repeat(h, 0) for h in (1, 4, 24, 168)) / 2
        )
        noise = np.hstack([noise, -noise])
        envs.reset(options={"episode": episode})
        returns = sum(envs.step(each)[1] for each in orders + NOISE * (1 - 0.9 * done) * noise)
        ranks, best = returns.argsort().argsort() / len(returns) - 0.5, min(best, -returns.max())
        momentum = 0.8 * momentum + (ranks @ noise)[:, None] / np.sqrt(len(returns))
        orders = (orders + RATE * (1 - 0.9 * done) * momentum).clip(-1, 1)
    return best


if __name__ == "__main__":
    scenario, episode = evshare.load_scenario(sys.argv[1]), int(sys.argv[2])
    result = evshare.compare(scenario, ["uncontrolled", "ceilings", "adaptive", "offline"], [episode])
    costs = result.episode_costs.iloc[0].to_dict() | {"fitted orders": fitted_cost(scenario, episode)}
    for name, cost in costs.items():
        print(f"{name}: {(costs['uncontrolled'] - cost) / (costs['uncontrolled'] - costs['offline']):.1%}")
