"""The environment as an agent meets it in training."""

from collections.abc import Sequence

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from evshare.arrays import Floats
from evshare.policies.learned.control import Controls
from evshare.train.vec_env import BatchVecEnv, EVShareVecEnv


class Arena(BatchVecEnv):
    """One equal batch of environments for each scenario, behind `Controls`, with a steadied reward."""

    def __init__(self, batches: Sequence[EVShareVecEnv], control: str) -> None:
        self._parts = [
            (batch, Controls(batch.simulator.codec, control, batch.num_envs, batch.simulator))
            for batch in batches
        ]
        controls = self._parts[0][1]
        super().__init__(
            sum(batch.num_envs for batch in batches), controls.observation_space(), controls.action_space()
        )

    def reset(self) -> Floats:
        features = []
        for k, (batch, controls) in enumerate(self._parts):
            batch.seed(self._seeds[k * batch.num_envs])
            features.append(self._staggered(batch, controls))
        self._reset_seeds()
        return np.concatenate(features)

    def _staggered(self, batch: EVShareVecEnv, controls: Controls) -> Floats:
        """Spread the environments over the episode. In step, each rollout would show one time of day."""
        slots = batch.simulator.system.episode_slots
        restart_at = np.arange(batch.num_envs) * slots // batch.num_envs
        neutral = np.zeros((batch.num_envs, *controls.action_space().shape))
        features = controls.features(batch.reset())
        for slot in range(1, slots):
            observations = batch.step(controls.actions(neutral))[0]
            if len(late := np.flatnonzero(restart_at == slot)):
                observations = batch.restart(late)
            features = controls.features(np.asarray(observations))
        return features

    def step_wait(self) -> VecEnvStepReturn:
        steps = []
        for (batch, controls), chosen in zip(
            self._parts, np.split(self._actions, len(self._parts)), strict=True
        ):
            observations, rewards, dones, _ = batch.step(controls.actions(chosen))
            rewards = controls.steadied(rewards, batch.stored_kwh)
            steps.append((controls.features(np.asarray(observations)), rewards, dones))
        features, rewards, dones = map(np.concatenate, zip(*steps, strict=True))
        # Scores end with the episode and the agent sees the clock, so no info asks to bootstrap past it.
        return features, rewards, dones, [{} for _ in dones]
