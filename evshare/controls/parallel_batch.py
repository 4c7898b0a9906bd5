"""Many copies of a task, with an agent for each station, as arrays."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from gymnasium.vector import VectorWrapper
from gymnasium.vector.utils import batch_space

from evshare.arrays import Flags, Floats
from evshare.controls.safety import of_the_step
from evshare.controls.tasks import TASKS, task_of
from evshare.controls.wrappers import control_in
from evshare.envs.station_views import Views
from evshare.errors import EvshareError, suggest


class ParallelBatch(VectorWrapper):
    """`num_envs` copies of `parallel_env(task)`, stepped in one compiled call. It needs no PettingZoo.

    `task` is an id, with that task's options; or a native batch behind `CeilingWrapper` or `GameWrapper`. It is a
    Gymnasium vector environment whose arrays have a second axis of stations, in the order of `possible_agents`:

    | | Shape |
    |---|---|
    | observations | [environment, station, feature] |
    | actions | [environment, station, entry] |
    | rewards | [environment, station] |
    | terminated, truncated | [environment] |
    | `state()` | [environment, feature], within `state_space` |

    Seeds, the options of `reset`, `autoreset_mode` and the infos are those of `gym.make_vec`.
    """

    def __init__(self, task: Any, num_envs: int | None = None, **options: Any) -> None:
        if named := task_of(task):
            task = named.make(num_envs=1 if num_envs is None else num_envs, **options)
        elif isinstance(task, str):
            raise EvshareError(f"There is no task {task!r}. {suggest(task, TASKS)}")
        elif options or num_envs is not None or not hasattr(task, "num_envs") or not control_in(task):
            raise EvshareError(
                "parallel_batch takes a task's id with its options, or else only a native batch behind a control, "
                'such as GameWrapper(gym.make_vec("evshare/EVShare-v0", 64, scenario=...)).'
            )
        super().__init__(task)
        self._control, views = task.plant, task.plant.views()
        self.possible_agents, self.state_space = list(views.seen), views.state_space
        self.observation_names, self.action_names = views.observation_names, views.action_names
        self._seen, self._state = _stacked(views), None
        self._order = np.concatenate(list(views.places.values())).argsort()
        whole = views.state_space
        self.single_observation_space = Box(whole.low[self._seen], whole.high[self._seen])
        self.single_action_space = Box(-1.0, 1.0, (len(self._seen), len(self._control.entries)), np.float32)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        self._state, infos = self.env.reset(seed=seed, options=options)
        return self._state.take(self._seen, axis=1), infos

    def step(self, actions: Floats) -> tuple[Floats, Floats, Flags, Flags, dict[str, Any]]:
        if np.shape(actions) != self.action_space.shape:
            raise EvshareError(
                f"The actions must be [environment, station, entry], with shape {self.action_space.shape}; got "
                f"{np.shape(actions)}."
            )
        joint = np.reshape(actions, (self.num_envs, -1)).take(self._order, axis=1)
        self._state, _, terminated, truncated, infos = self.env.step(joint)
        control, bills = self._control, np.einsum("eci->ei", of_the_step(infos, "station_costs"))
        for k in np.flatnonzero(infos.get("_final_obs", ())):
            infos["final_obs"][k] = infos["final_obs"][k].take(self._seen)
        rewards = control.reward_scale * (control.additions.by_station - bills)
        return self._state.take(self._seen, axis=1), rewards, terminated, truncated, infos

    def state(self) -> Floats:
        """All stations' features, for a centralised critic."""
        if self._state is None:
            raise ResetNeeded("No episode has started. Call env.reset() first.")
        return self._state.copy()


def _stacked(views: Views) -> Any:
    """[station, feature]: where the state has what each station sees."""
    if len({len(seen) for seen in views.seen.values()}) > 1:
        raise EvshareError(
            "The stations see different numbers of features, so they fit in no one array. Leave out forecast_hours, "
            "or use parallel_env."
        )
    return np.array(list(views.seen.values()))


parallel_batch = ParallelBatch
