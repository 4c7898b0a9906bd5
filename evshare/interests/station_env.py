"""A Gymnasium environment for one station, among others that play by themselves."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from evshare.arrays import Floats
from evshare.data import ScenarioLike
from evshare.envs import EVShareEnv
from evshare.envs.devices.battery import INITIAL_KWH
from evshare.envs.station_views import StationInfos, StationViews
from evshare.errors import EvshareError, check_choice
from evshare.interests.selfish import SelfishStations
from evshare.interests.team import Agents, split_by_kind

# Of the others' play; beyond it, the episodes that were played longest ago are forgotten.
KEPT_BYTES = 256 << 20
ARRAY_BYTES = 120  # besides its entries


class StationEnv(gym.Env[Floats, Floats]):
    """One station's observation, action, reward and info, as it has them in the PettingZoo form.

    The reward is minus its own bill. `others` is a built-in policy's name, an agent, or a dict with one of those for
    each other station, as `MultiAgent` takes them. Further arguments, and the options of `reset`, are `EVShareEnv`'s.

    A station that a name plays does not react to the others. So its play is worked out when an episode is first
    played, and kept for the next time. With starts="random", few episodes come twice.

    To score an agent that was trained here, pass `MultiAgent({station: agent, ...})` to `compare`.

    Attributes:
        joint: The `EVShareEnv` of all stations.
        observation_names: A name for each entry.
        action_names: The same, for the action.
    """

    metadata = EVShareEnv.metadata

    def __init__(
        self, scenario: ScenarioLike, station: str, others: Any = "adaptive", **options: Any
    ) -> None:
        self.joint = joint = EVShareEnv(scenario, **options)
        check_choice("station", station, joint.system.names)
        self.station, self._i = station, joint.system.names.index(station)
        self.render_mode, self._infos = joint.render_mode, StationInfos(joint)
        self._views = views = StationViews(joint.codec)
        self.observation_space = views.observation_spaces[station]
        self.action_space = views.action_spaces[station]
        self.observation_names = views.observation_names[station]
        self.action_names = views.action_names[station]
        self._seen, self._own = views.seen[station], views.places[station]
        if isinstance(others, Mapping) and station in others:
            raise EvshareError(f"others has a policy for {station!r}, which the learner plays. Leave it out.")
        names, agents = split_by_kind(others, [name for name in joint.system.names if name != station])
        self._selfish, self._agents = SelfishStations(joint, names), Agents(self._views, agents, padded=False)
        self._has_agents = bool(agents)
        # By an episode's start: the others' entries in each slot, as far as it has been played.
        self._kept: dict[tuple[int, bytes], list[Floats]] = {}
        self._slot = joint.system.episode_slots

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        self._state, info = self.joint.reset(seed=seed, options=options)
        system = self.joint.system
        start = self.joint.first_slot, np.delete(system.params[:, INITIAL_KWH], self._i).tobytes()
        self._kept[start] = self._play = self._kept.pop(start, [])
        episode_bytes = system.episode_slots * (4 * self._views.size + ARRAY_BYTES)
        while len(self._kept) > max(KEPT_BYTES // episode_bytes, 1):
            del self._kept[next(iter(self._kept))]
        self._slot = 0
        self._agents.reset()
        return self._state.take(self._seen), self._infos.of(self._i, info)

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if self._slot == self.joint.system.episode_slots:
            raise ResetNeeded("No episode is running. Call env.reset() first.")
        if self._slot == len(self._play):
            self._play.append(self._views.entries(self._selfish.actions()).astype(np.float32))
        entries = self._play[self._slot].copy()
        if self._has_agents:
            entries += self._views.entries(self._agents.actions(self._state))
        entries[self._own] = self._views.checked(self.station, action)
        self._state, _, _, truncated, info = self.joint.step(self._views.matched(entries))
        self._slot += 1
        own = self._infos.of(self._i, info)
        return self._state.take(self._seen), -sum(own["costs"].tolist()), False, truncated, own

    def render(self) -> Any:
        return self.joint.render()

    def close(self) -> None:
        self._selfish.close()


station_env = StationEnv
