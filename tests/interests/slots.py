"""Small scenarios that can be worked on paper."""

import numpy as np

from evshare import Scenario, Sharing, Station, Tariff
from evshare.envs import EVShareEnv
from evshare.evaluate import rollout
from evshare.evaluate.scoring.audit import audit_episode


def station(name, kw, buy=None, sell=0.0, **more):
    """With that net load, which is a number or a list."""
    kw = np.array(kw, float)[()]
    tariff = None if buy is None else Tariff(buy, sell)
    return Station(name, np.maximum(kw, 0), np.maximum(-kw, 0), tariff=tariff, **more)


def hours(stations, slots=1, tariff=None, over="grid", fee=0.0, price="mid-market", **more):
    sharing = Sharing(over, fee, price=price)
    return Scenario(
        stations, tariff or Tariff(0.30, 0.05), slot_minutes=60, slots=slots, sharing=sharing, **more
    )


class Fixed:
    """Gives one action throughout, or else random ones."""

    def __init__(self, env, action=None, seed=0):
        self.space, self.action = env.action_space, action
        self.space.seed(seed)

    def predict(self, observation):
        return self.space.sample() if self.action is None else self.action, None


def played(scenario, **asked):
    """The trajectory of one action, once the audit has agreed with it."""
    env = EVShareEnv(scenario, split="all")
    trajectory = rollout(env, Fixed(env, env.codec.encode_action(**asked)), 0)
    assert audit_episode(scenario, 0, trajectory).cost_violations == 0
    return trajectory
