"""Plays one episode, and records it."""

from collections.abc import Collection
from contextlib import nullcontext
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd

from evshare.agents.calling import Player
from evshare.agents.wrapping import is_vec_env
from evshare.arrays import Floats
from evshare.data import Scenario
from evshare.data.inspecting.card import card
from evshare.data.model import limits
from evshare.data.model.quantity import Record
from evshare.envs import EVShareEnv
from evshare.envs.fields import known_fields
from evshare.envs.network import Network
from evshare.envs.watching import WATCHERS, Watcher
from evshare.errors import EvshareError, note
from evshare.evaluate.playing.frames import frame_of
from evshare.policies import Policy
from evshare.policies.base import EpisodePolicy, unwrap
from evshare.tuples import Extended

MOST_STEPS_IN_A_SLOT = 100_000  # a wrapper may ask for a slot's action in parts, but not for ever
# Releases took these by position too. Any record that a device has declared since goes by name.
_RELEASED = (
    "requested_vehicle_kw vehicle_kw unmet_kwh requested_curtailed_kw curtailed_kw lost_load_kw shared_kw"
)


class _Arrays(NamedTuple):
    requested_battery_kw: Floats
    requested_shed_ratio: Floats
    requested_flow_kw: Floats
    battery_kw: Floats
    shed_ratio: Floats
    flow_kw: Floats
    grid_kw: Floats
    stored_kwh: Floats
    station_costs: Floats


class Trajectory(Extended, _Arrays, by_position=_RELEASED):
    """What happened in one episode: the arrays of the environment's `info`, with the slot as their first axis.

    Every scenario has `battery_kw`, `shed_ratio` and `flow_kw`, each also as `requested_...`; and `grid_kw`,
    `stored_kwh` and `station_costs`. The others are `None` where the scenario lacks their device, and are no part of
    the tuple.
    """

    @classmethod
    def _declared(cls) -> Collection[str]:
        return [field.name for field in known_fields(Record)]

    def placed(self, scenario: Scenario, episode: int) -> "Trajectory":
        """The same arrays, with the scenario and the episode that `to_frame` needs."""
        copy = self._replace()
        vars(copy)["_place"] = scenario, episode
        return copy

    def to_frame(self) -> pd.DataFrame:
        """A row for each slot, indexed by its start on the scenario's clock.

        Columns have two levels, the quantity and its station or link, so `frame["grid_kw"]` has a column for each
        station. It holds the inputs too: `buy_price`, `sell_price`, `pv_kw`, `demand_kw` and `flexible_kw`. Each
        component of cost is a quantity, such as `grid_cost`. `vehicle_kw` is summed by station, and `charger_kw` has
        each charger's. Each shared limit has its `limit_load_kw`, `import_room_kw`, `export_room_kw` and
        `limit_excess_kwh`; a feeder's voltages have only the last.

        Where the stations' tariffs differ, the two prices have a column for each. Sharing at an agreed price adds
        `agreed_price`, and an auction each station's `named_price`.
        """
        if "_place" not in vars(self):
            raise EvshareError("This trajectory knows no times. Use placed(scenario, episode).to_frame().")
        scenario, episode = vars(self)["_place"]
        return frame_of(scenario, episode, self._asdict())

    def _repr_html_(self) -> str | None:
        if "_place" not in vars(self):
            return None
        (scenario, episode), frame = vars(self)["_place"], self.to_frame()
        quantities = frame.columns.unique("quantity")
        shown = frame[[name for name in ("vehicle_kw", "battery_kw", "grid_kw") if name in quantities]]
        title = f"{scenario.name}, episode {episode}: {len(frame):,} slots"
        return card(title, shown, [f"to_frame() has: {', '.join(quantities)}."], max_rows=6, max_cols=12)

    def from_peers_kw(self, network: Network) -> Floats:
        """[slot, station], over links or over the grid."""
        return self.shared_kw if self.shared_kw is not None else network.imports(self.flow_kw)

    def or_zeros(self, key: str) -> Floats:
        """A [slot, station] array, as zeros where the scenario lacks its device."""
        array = getattr(self, key)
        return np.zeros_like(self.grid_kw) if array is None else array


class _Journal(Watcher):
    """The records of one environment, as they were before any wrapper saw them."""

    def __init__(self, env: EVShareEnv) -> None:
        self._env = env
        self.episodes: list[list[Floats]] = [[]]

    def on_reset(self, env: EVShareEnv) -> None:
        if env is self._env:
            self.episodes.append([])

    def on_step(self, env: EVShareEnv, record: Floats) -> None:
        if env is self._env:
            self.episodes[-1].append(record.copy())


def rollout(env: gym.Env[Any, Any], policy: Policy, episode: int, seed: int = 0) -> Trajectory:
    """Play one episode of `env` with a policy, and return what the environment inside any wrappers did.

    `compare` plays each run through this. For an agent from another library:

    | If the agent | Then |
    |---|---|
    | declares spaces that differ from the environment's | it is refused, with the options under which it would fit |
    | has a `predict` that takes `state` and `episode_start` | its state is carried along, from `None` in each episode |
    | holds a `VecNormalize` | those statistics are applied, unless the wrappers are seen to have done so |
    | was trained under `VecNormalize`, and loaded without it | it is refused; behind your own wrapper, it gets a note |
    | holds a training environment with a wrapper that is missing here | it gets a note |

    Two mistakes cannot be detected, so check them yourself:

    - A lost normalisation shows only in the last observation that the model saved. An off-policy model such as SAC
      gives no sign of it if its observation space is unbounded, or once it has been given a new environment.
    - A saved model does not record its wrappers. If one of them left the spaces unchanged, as noise or a delay does,
      a loaded model fits just as well without it.
    """
    core = unwrap(env)
    slots = core.system.episode_slots
    recorded_bytes = 8 * slots * core.system.chargers
    limits.check_limit(
        "bytes of one episode's charging", recorded_bytes, limits.EPISODE_BYTES, limits.FEWER_CHARGERS
    )
    with (
        _Journal(core) as journal,
        policy.behind(env) if isinstance(policy, EpisodePolicy) else nullcontext(),
    ):
        observation = _reset(env, episode, seed)
        if len(journal.episodes) == 1 or core.first_slot != episode * core.scenario.episode_slots:
            raise EvshareError(
                f"The wrappers did not begin episode {episode} at its first slot. Their reset must pass `options` "
                "inwards."
            )
        records, player = journal.episodes[-1], Player(policy, env, observation)
        if hasattr(policy, "reset"):  # a Stable-Baselines3 model has none
            policy.reset()
        idle_steps, ended_early = 0, False
        while (played := len(records)) < slots:
            if records is not journal.episodes[-1]:
                raise EvshareError(
                    f"The environment was reset after {played} of the episode's {slots} slots. Only whole "
                    "episodes are scored: leave out the time limit, or whatever else resets it."
                )
            if idle_steps > MOST_STEPS_IN_A_SLOT:
                raise EvshareError("The wrappers never step the environment. Their step must call its step.")
            action = player.act(observation)
            for watcher in WATCHERS.get():
                watcher.on_action(core, action)
            observation, ended = _step(env, action)
            ended_early |= ended and len(records) < slots
            idle_steps = idle_steps + 1 if len(records) == played else 0
    if ended_early:
        note("A wrapper ended the episode early. It was played on, as only whole episodes are scored.")
    infos = core.infos(np.array(records))
    arrays = {key: infos[key].copy() for key in (*core.simulator.record.slices, "station_costs")}
    return Trajectory(**arrays).placed(core.scenario, episode)


def _reset(env: Any, episode: int, seed: int) -> Any:
    if not is_vec_env(env):
        return env.reset(seed=seed, options={"episode": episode})[0]
    env.seed(seed)
    env.set_options({"episode": episode})
    return env.reset()


def _step(env: Any, action: Any) -> tuple[Any, bool]:
    """The next observation, and whether the episode is said to be over."""
    if not is_vec_env(env):
        observation, _, terminated, truncated, _ = env.step(action)
        return observation, bool(terminated or truncated)
    observations, _, dones, _ = env.step(np.reshape(action, (1, *env.action_space.shape)))
    return observations, bool(dones[0])
