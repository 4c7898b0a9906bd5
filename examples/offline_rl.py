"""Record a policy's episodes as a Minari data set, and restore its environment. It needs minari[create,hdf5].

The data set goes to $MINARI_DATASETS_PATH, or else to Minari's own folder.
"""

import gymnasium as gym
import minari

import evshare

POLICY, NAME = "lyapunov", "evshare/lyapunov-v0"

env = gym.make("evshare:evshare/EVShare-v0", scenario="paper", episode_days=1)
policy = evshare.make_policy(POLICY, env)
collector = minari.DataCollector(env, record_infos=True)
for seed in range(3):
    observation, truncated = collector.reset(seed=seed)[0], False
    while not truncated:
        observation, _, _, truncated, _ = collector.step(policy.predict(observation)[0])
collector.create_dataset(NAME, algorithm_name=POLICY, description="Synthetic training days of evshare.")
collector.close()

dataset = minari.load_dataset(NAME)
restored, episode = dataset.recover_environment(), dataset[0]
restored.reset(seed=0)
replayed = sum(restored.step(action)[1] for action in episode.actions)
print(
    f"{dataset.total_steps} steps; the first day's return is {episode.rewards.sum():.4f}, replayed {replayed:.4f}"
)
