"""Record a task's weeks as a Minari data set, restore the task, and replay one. It needs minari[create,hdf5].

The data set goes to $MINARI_DATASETS_PATH, or else to Minari's own folder.
"""

import gymnasium as gym
import minari
import numpy as np

import evshare


def record(task, name, policy_name="ppo-workplace", noise=0.2, weeks=3):
    """Training weeks of a policy. The noise shows a learner what other actions would have cost."""
    env, rng = gym.make(task), np.random.default_rng(0)
    policy, collector = evshare.make_policy(policy_name, env), minari.DataCollector(env, record_infos=True)
    for seed in range(weeks):
        observation, truncated = collector.reset(seed=seed)[0], False
        while not truncated:
            action = rng.normal(policy.predict(observation)[0], noise).clip(-1, 1).astype(np.float32)
            observation, _, _, truncated, _ = collector.step(action)
    collector.create_dataset(
        name,
        algorithm_name=policy_name,
        description=f"Synthetic training weeks, with action noise of {noise}.",
    )
    collector.close()


def replay(dataset, k):
    """The return of the k-th episode's actions, on the environment that the data set names."""
    env, (metadata,) = dataset.recover_environment(), dataset.storage.get_episode_metadata([k])
    env.reset(seed=int(metadata["seed"]))
    return sum(env.step(action)[1] for action in dataset[k].actions)


if __name__ == "__main__":
    record("evshare/Workplace-v1", "evshare/workplace/noisy-ppo-v0")
    dataset = minari.load_dataset("evshare/workplace/noisy-ppo-v0")
    recorded, replayed = dataset[0].rewards.sum(), replay(dataset, 0)
    print(f"{dataset.total_steps} steps; the first week's return is {recorded:.4f}, replayed {replayed:.4f}")
