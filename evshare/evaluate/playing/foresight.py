"""Tells whether a policy has seen the future of the episode that it plays."""

import numpy as np

from evshare.arrays import Floats
from evshare.envs import EVShareEnv
from evshare.envs.watching import Watcher


class Foresight(Watcher):
    """Notices any environment, a copy included, that reads this episode or plays it ahead of `env`."""

    def __init__(self, env: EVShareEnv, episode: int) -> None:
        self._env, self._episode = env, episode
        self._window = env.scenario.episode_window(episode)
        self.seen = False

    def on_future(self, env: EVShareEnv) -> None:
        self.seen = self.seen or env is self._env or self._holds_episode(env)

    def on_step(self, env: EVShareEnv, record: Floats) -> None:
        if env is not self._env and not self.seen and env.slot > self._env.slot:
            self.seen = self._holds_episode(env)

    def _holds_episode(self, env: EVShareEnv) -> bool:
        """Learning from other episodes, or from other data, is no foresight."""
        if not env.resets or env.episode != self._episode:
            return False
        return all(map(np.array_equal, env.scenario.episode_window(self._episode), self._window))
