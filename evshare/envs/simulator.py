"""The state of a batch of environments, and the episode data that the dynamics read."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from evshare.arrays import Flags, Floats, Ints
from evshare.data import Scenario, limits
from evshare.data.clock import WEEK_S
from evshare.data.scenario import Window
from evshare.envs import dynamics
from evshare.envs.codec import Codec
from evshare.envs.system import INITIAL_KWH, System
from evshare.errors import EvshareError, check_choice, check_whole, note, suggest

SHARING_MODES = ("links", "auto", "off")
FIELD_NAMES = dynamics.STATION_FIELDS + dynamics.LINK_FIELDS
INFO_KEYS = (*FIELD_NAMES, "station_costs", "cost", "projected")
FLOAT32 = np.dtype(np.float32)
CACHE_BYTES = 64 << 20  # episodes that no environment is playing are kept up to this size
RESET_OPTIONS = ("episode",)


def checked_options(options: object, known: Sequence[str] = RESET_OPTIONS) -> Mapping[str, Any]:
    """The options of a `reset`. An unknown one is no error, as it may be meant for a wrapper."""
    if not options:
        return {}
    if not isinstance(options, Mapping):
        raise EvshareError(
            f"The options of reset must be a dict such as {{'episode': 3}}, not {options!r:.80}."
        )
    for key in options:
        if key not in known:
            note(f"reset ignores the unknown option {key!r}. {suggest(key, known)}")
    return options


class Simulator:
    """`size` environments of one scenario. The Gymnasium, vector and PettingZoo interfaces all hold one."""

    def __init__(
        self, scenario: Scenario, size: int = 1, sharing: str = "links", split: str = "train"
    ) -> None:
        check_choice("sharing", sharing, SHARING_MODES)
        self.scenario, self.sharing = scenario, sharing
        self.size = check_whole("num_envs", size, 1, limits.ENVIRONMENTS)
        self.split_episodes, self._split_note = scenario.episodes_or_all(split)
        self.system = system = System.of(scenario, linked=sharing != "off")
        self.codec = Codec(system, flows_in_action=sharing == "links")
        n, links = system.stations, system.links
        self._record_size = dynamics.TOTALS + dynamics.STATION_BLOCKS * n + len(dynamics.LINK_FIELDS) * links
        limits.check_limit(
            "environments × (stations + links)", size * (n + links), limits.BATCH_VALUES, "Lower num_envs."
        )
        station_blocks = [dynamics.TOTALS + k * n for k in range(dynamics.STATION_BLOCKS + 1)]
        link_blocks = [station_blocks[-1] + k * links for k in range(len(dynamics.LINK_FIELDS) + 1)]
        named = [*pairwise(station_blocks[: len(dynamics.STATION_FIELDS) + 1]), *pairwise(link_blocks)]
        self._cut_fields = itemgetter(*(slice(*bounds) for bounds in named))
        self._cut_batch = itemgetter(*((..., slice(*bounds)) for bounds in named))
        self._costs_shape = (len(dynamics.COMPONENTS), n)
        self._costs = slice(station_blocks[len(dynamics.STATION_FIELDS)], station_blocks[-1])

        # One page of rows per episode. The extra row is the observation after the last slot.
        self._page_rows = system.episode_slots + 1
        page_bytes = self._page_rows * (8 * (2 + 3 * n) + 4 * self.codec.observation_size)
        self._pages = min(scenario.episode_count, max(size, CACHE_BYTES // page_bytes))
        limits.check_limit(
            "bytes of episodes in play", self._pages * page_bytes, limits.EPISODE_BYTES, "Lower num_envs."
        )
        self.episode = np.full(size, -1)
        self.cursor = np.zeros((size, 2), np.int64)
        self.cursor[:, 1] = system.episode_slots
        self.state = np.zeros((size, n, 3))
        self._actions = np.empty((size, self.codec.action_size))
        self._allocate()

    def _allocate(self) -> None:
        system, rows = self.system, self._pages * self._page_rows
        self._page_of: dict[int, int] = {}
        self._inputs = np.zeros((rows, 2 + 3 * system.stations))
        self._templates = np.zeros((rows, self.codec.observation_size), np.float32)
        self._fixed: tuple[Any, ...] = (
            *(
                system.params,
                *system.network,
                self.sharing == "auto",
                system.slot_hours,
                system.episode_slots,
            ),
            *(self._inputs, self._templates, self.cursor, self.state),
        )

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_page_of", "_inputs", "_templates", "_fixed")
        return {key: value for key, value in vars(self).items() if key not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._allocate()
        self._point(np.flatnonzero(self.episode >= 0))

    def choose_episode(self, rng: Generator, asked: object = None) -> int:
        """The episode asked for, or else one drawn from the split."""
        if asked is not None:
            return self.scenario.check_episode(asked)
        if self._split_note:
            warnings.warn(self._split_note, stacklevel=3)
            self._split_note = None
        return self.split_episodes[rng.integers(len(self.split_episodes))]

    def restart(self, envs: Sequence[int] | Ints, episodes: Sequence[int] | Ints) -> None:
        chosen = np.asarray(envs, int)
        self.episode[chosen] = episodes
        self.cursor[chosen, 1] = 0
        self.state[chosen] = 0.0
        self.state[chosen, :, 0] = self.system.params[:, INITIAL_KWH]
        self._point(chosen)

    def _point(self, envs: Ints) -> None:
        self.cursor[envs, 0] = [self._page(k) * self._page_rows for k in self.episode[envs].tolist()]

    def _page(self, episode: int) -> int:
        if episode in self._page_of:
            return self._page_of[episode]
        page = len(self._page_of)
        if page == self._pages:
            page = self._page_of.pop(next(k for k in self._page_of if k not in self.episode))
        # The last row repeats the last slot: the true next one belongs to another episode, maybe a test one.
        window = Window(
            *(np.concatenate([part, part[-1:]]) for part in self.scenario.episode_window(episode))
        )
        window.week_s[-1] = (window.week_s[-1] + self.system.slot_hours * 3600) % WEEK_S
        rows = slice(page * self._page_rows, (page + 1) * self._page_rows)
        self._inputs[rows] = np.column_stack(window[:-1])
        self.codec.write_inputs(window, np.arange(self._page_rows), self._templates[rows])
        self._page_of[episode] = page
        return page

    def ended(self) -> Flags:
        return self.cursor[:, 1] == self.system.episode_slots

    def observe(self) -> Floats:
        observations = np.empty((self.size, self.codec.observation_size), np.float32)
        system = self.system
        dynamics.observe(
            system.params, system.episode_slots, self._templates, self.cursor, self.state, observations
        )
        return observations

    def step(self, actions: ArrayLike, batch: tuple[int, ...]) -> tuple[Floats, Floats, int]:
        """Step with actions of shape `batch` + (action size,). Returns observations, records and endings."""
        entries = self._actions
        is_usual = (
            type(actions) is np.ndarray
            and actions.dtype is FLOAT32
            and actions.shape == (*batch, entries.shape[1])
        )
        entries[...] = actions if is_usual else self.codec.checked(actions, batch)
        observations = np.empty((self.size, self.codec.observation_size), np.float32)
        records = np.empty((self.size, self._record_size))
        ended = dynamics.step_batch(*self._fixed, entries, observations, records)  # type: ignore[call-arg]
        if ended < 0:
            env = -1 - ended
            raise EvshareError(
                f"The action{f' of environment {env}' if batch else ''} is NaN or infinite at entry "
                f"{np.argmin(np.isfinite(entries[env]))}. Nothing was stepped; pass finite values in [-1, 1]."
            )
        return observations, records, ended

    def info(self, record: Floats) -> dict[str, Any]:
        """One environment's record by name. The arrays are views of it."""
        # Spelled out: a loop over the names would add a tenth to the time of a step.
        asked_battery, asked_shed, battery, shed, grid, stored, asked_flow, flow = self._cut_fields(record)
        return {
            "requested_battery_kw": asked_battery,
            "requested_shed_ratio": asked_shed,
            "battery_kw": battery,
            "shed_ratio": shed,
            "grid_kw": grid,
            "stored_kwh": stored,
            "requested_flow_kw": asked_flow,
            "flow_kw": flow,
            "station_costs": record[self._costs].reshape(self._costs_shape),
            "cost": record.item(dynamics.MEAN_SHED_RATIO),
            "projected": record.item(dynamics.PROJECTED) > 0,
        }

    def infos(self, records: Floats) -> dict[str, Any]:
        """As `info`, with a row for each environment."""
        infos: dict[str, Any] = dict(zip(FIELD_NAMES, self._cut_batch(records), strict=True))
        infos["station_costs"] = records[:, self._costs].reshape(-1, *self._costs_shape)
        infos["cost"] = records[:, dynamics.MEAN_SHED_RATIO]
        infos["projected"] = records[:, dynamics.PROJECTED] > 0
        return infos
