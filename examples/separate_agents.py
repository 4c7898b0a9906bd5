"""Each station learns a policy of its own, from its own bill, on the PettingZoo form behind import ceilings."""

import numpy as np

import evshare
from evshare.envs.multiagent import parallel_env
from evshare.policies import CeilingWrapper, MultiAgent

env = CeilingWrapper(parallel_env("business-park", charging="station", starts="random", episode_days=2))
stations, rng = env.possible_agents, np.random.default_rng(0)
PRICES = [env.observation_names[stations[0]].index(name) for name in ("buy_price", "cheaper_share+6h")]


def linear(weights):
    """Sets the ceiling, the charging and the battery from the price now and from how it will move."""
    return lambda observation: np.clip(weights @ [1, *observation[PRICES]], -1, 1)


def returns(weights, seed):
    observations, totals = env.reset(seed=seed)[0], dict.fromkeys(stations, 0.0)
    while env.agents:
        observations, rewards, *_ = env.step(
            {name: linear(weights[name])(observations[name]) for name in stations}
        )
        totals = {name: totals[name] + rewards[name] for name in stations}
    return totals


# Evolution strategies. Each station tries a change and its opposite on the same two days, and moves to the better.
weights = {name: np.zeros((3, 3)) for name in stations}
for seed in range(150):
    change = {name: rng.normal(0, 0.15, (3, 3)) for name in stations}
    plus, minus = (
        returns({name: weights[name] + sign * change[name] for name in stations}, seed) for sign in (1, -1)
    )
    for name in stations:
        weights[name] += 0.15 * np.sign(plus[name] - minus[name]) * change[name]

team = MultiAgent({name: linear(weights[name]) for name in stations})
policies = {"separate agents": team, "untrained": "ceilings"}
result = evshare.compare("business-park", policies, [3, 7], wrappers={"separate agents": CeilingWrapper})
print(result.summary[["adjusted_cost", "delivered_kwh"]])
