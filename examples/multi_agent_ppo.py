"""Independent PPO and MAPPO on a game. In both, each station has an actor of its own, which sees only its features.

    python examples/multi_agent_ppo.py evshare/Community-v0 --method mappo --rounds 400

Under "ippo", each learns from its own bill, with its own critic. Under "mappo", all learn from the community's, with
one critic that sees the state.
"""

import argparse

import numpy as np
from ppo import ENVIRONMENTS, PPO, STEPS, seeded

import evshare
from evshare.envs.multiagent import parallel_batch
from evshare.policies import MultiAgent

ROUNDS = 400


def train(task, method, seed, rounds=ROUNDS):
    next_seeds, is_shared = seeded(seed), method == "mappo"
    envs = parallel_batch(task, ENVIRONMENTS, starts="random")
    (stations, features), entries = envs.single_observation_space.shape, envs.single_action_space.shape[1]
    critics = (1, envs.state_space.shape[0]) if is_shared else (stations, features)
    # The others' exploration is noise in each one's reward, so there is little of it, and advantages look less far.
    learner = PPO(stations, features, entries, *critics, gae_lambda=0.5, first_noise=0.2)
    for done in range(rounds):
        observations, week = envs.reset(seed=next_seeds())[0], []
        for _ in range(STEPS):
            actions = learner.act(observations, explore=True)
            for_critics = envs.state()[:, None] if is_shared else observations
            following, rewards, *_ = envs.step(actions)
            week.append(
                (observations, actions, for_critics, rewards.sum(1, keepdims=True) if is_shared else rewards)
            )
            observations = following
        learner.update(*map(np.array, zip(*week, strict=True)), done / rounds)
    return learner


def team(learner, task):
    """For `compare`, which gives each station's policy that station's features alone."""
    names = parallel_batch(task).possible_agents

    def policy_of(i):
        return lambda observation: learner.act(np.tile(observation, (1, len(names), 1)))[0, i]

    return MultiAgent({name: policy_of(i) for i, name in enumerate(names)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", nargs="?", default="evshare/Community-v0")
    parser.add_argument("--method", choices=["ippo", "mappo"], default="mappo")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--rounds", type=int, default=3, help=f"of {ENVIRONMENTS} weeks; the results take {ROUNDS}"
    )
    given = parser.parse_args()
    policies = {given.method: team(train(**vars(given)), given.task), "untrained": "ceilings"}
    print(evshare.compare(given.task, policies, episodes=[2]).by_station["adjusted_cost"].unstack().round())
