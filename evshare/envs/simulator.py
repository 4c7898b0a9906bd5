"""The state of a batch of environments, and the episode data that the dynamics read."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any, Literal

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import specialised
from evshare.data import Scenario, limits
from evshare.data.clock import WEEK_S
from evshare.data.scenario import Window
from evshare.envs import dynamics, fields
from evshare.envs.batch import CURSOR_COLUMNS, FIRST_SLOT, NEXT_STAY, ROW, SLOT, Batch
from evshare.envs.codec import Codec
from evshare.envs.devices.battery import INITIAL_KWH
from evshare.envs.fields import Layout
from evshare.envs.system import System
from evshare.errors import EvshareError, check_choice, check_whole, note, suggest

SHARING_MODES = ("links", "auto", "off")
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
        self,
        scenario: Scenario,
        size: int = 1,
        sharing: str = "links",
        split: str = "train",
        charging: str = "chargers",
    ) -> None:
        check_choice("sharing", sharing, SHARING_MODES)
        self.scenario, self.sharing = scenario, sharing
        self.size = check_whole("num_envs", size, 1, limits.ENVIRONMENTS)
        self.split_episodes, self._split_note = scenario.episodes_or_all(split)
        self.system = system = System.of(scenario, linked=sharing != "off")
        self.codec = Codec(system, flows_in_action=sharing == "links", charging=charging)
        members = system.stations + system.links + system.chargers
        limits.check_limit(
            "environments × (stations + links + chargers)",
            size * members,
            limits.BATCH_VALUES,
            "Lower num_envs.",
        )
        groups = self.codec.groups
        self._inputs, self._state = Layout(fields.INPUTS, groups), Layout(fields.STATE, groups)
        self.record = Layout(fields.RECORD, groups, fields.TOTALS)
        self._costs = Layout(fields.COSTS, groups, self.record.stop)
        self._costs_shape = (len(self._costs.fields), system.stations)
        self._action_shape = (self.codec.action_size,)
        self._observations_shape = (self.size, self.codec.observation_size)
        self.info_keys = (*self.record.slices, "station_costs", "cost", "projected")
        arrays = [*self.record.slices.values(), slice(self._costs.first, None)]
        self._cut_record, self._cut_records = (
            itemgetter(*arrays),
            itemgetter(*((..., each) for each in arrays)),
        )

        # One page of rows per episode. The extra row is the observation after the last slot.
        self._page_rows = system.episode_slots + 1
        page_bytes = self._page_rows * (8 * self._inputs.stop + 4 * self.codec.observation_size)
        self._pages = min(scenario.episode_count, max(size, CACHE_BYTES // page_bytes))
        limits.check_limit(
            "bytes of episodes in play", self._pages * page_bytes, limits.EPISODE_BYTES, "Lower num_envs."
        )
        self.episode = np.full(size, -1)
        self.cursor = np.zeros((size, CURSOR_COLUMNS), np.int64)
        self.cursor[:, SLOT] = system.episode_slots
        # Many small communities step faster stored field by field. Spare rows keep the fields in different cache sets.
        self._order: Literal["C", "F"] = (
            "F" if size > members and not system.is_real and sharing != "auto" else "C"
        )
        rows = size + 72 * (self._order == "F")
        self.state = np.zeros((rows, self._state.stop), order=self._order)
        self._records_shape = (rows, self._costs.stop)
        self._real = system.is_real or None
        self._allocate()

    def _allocate(self) -> None:
        system, codec, rows = self.system, self.codec, self._pages * self._page_rows
        self._page_of: dict[int, int] = {}
        self._step: Callable[..., int] | None = None
        stays = np.column_stack(self.scenario.stays).astype(float)
        if system.chargers and not len(stays):
            stays = np.zeros((1, stays.shape[1]))  # a stay of no length keeps the chargers in the step
        self._latest_stops = np.maximum.accumulate(self.scenario.stays.stop)
        places = np.arange(self._state.stop)
        observed = np.concatenate([[], *(places[self._state.slices[name]] for name in codec.observed.slices)])
        self._batch = Batch(
            system.params,
            system.network,
            system.peak_prices,
            stays,
            np.column_stack([observed, codec.scales, codec.logarithmic]),
            fields.offsets(self._inputs, self._state, codec.action, self.record, self._costs),
            system.slot_hours,
            system.episode_slots,
            self.sharing == "auto",
            codec.by_station,
            np.zeros((rows, self._inputs.stop)),
            np.zeros((rows, codec.observation_size), np.float32),
            self.cursor,
            self.state,
            np.empty((self.size, codec.action_size)),
        )

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_page_of", "_step", "_batch")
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
        self.cursor[chosen, SLOT] = 0
        self.cursor[chosen, FIRST_SLOT] = first_slots = self.episode[chosen] * self.system.episode_slots
        self.cursor[chosen, NEXT_STAY] = np.searchsorted(self._latest_stops, first_slots, side="right")
        self.state[chosen] = 0.0
        self.state_of("stored_kwh")[chosen] = self.system.params[:, INITIAL_KWH]
        self._point(chosen)

    def state_of(self, name: str) -> Floats:
        """A view of one field of the state, as [environment, member]. It is empty without the device."""
        return self.state[: self.size, self._state.slices.get(name, slice(0))]

    def _point(self, envs: Ints) -> None:
        pages = np.array([self._page(k) for k in self.episode[envs].tolist()], int)
        self.cursor[envs, ROW] = pages * self._page_rows + self.cursor[envs, SLOT]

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
        first = episode * self.system.episode_slots
        counts = self.scenario.peak_slots(first, first + self.system.episode_slots)
        series = window._asdict() | {"peak_counts": np.concatenate([counts, counts[-1:]])}
        for name, entries in self._inputs.cut(self._batch.inputs[rows]).items():
            entries[:] = series[name].reshape(entries.shape)
        self.codec.write_inputs(window, np.arange(self._page_rows), self._batch.templates[rows])
        self._batch.templates[rows, self.codec.observed.stop :] = series["peak_counts"]
        self._page_of[episode] = page
        return page

    def ended(self) -> Flags:
        return self.cursor[:, SLOT] == self.system.episode_slots

    def observe(self) -> Floats:
        observations = np.empty(self._observations_shape, FLOAT32)
        dynamics.observe(self._batch, observations, self._real)
        return observations

    def step(self, actions: ArrayLike, batch: tuple[int, ...]) -> tuple[Floats, Floats, int]:
        """Step with actions of shape `batch` + (action size,). Returns observations, records and endings."""
        entries = self._batch.actions
        shape = entries.shape if batch else self._action_shape
        is_usual = type(actions) is np.ndarray and actions.dtype is FLOAT32 and actions.shape == shape
        entries[...] = actions if is_usual else self.codec.checked(actions, batch)
        observations = np.empty(self._observations_shape, FLOAT32)
        records = np.empty(self._records_shape, float, self._order)
        if self._step is None:
            self._step = specialised(dynamics.step_batch, self._batch, observations, records, self._real)
        ended = self._step(self._batch, observations, records, self._real)
        if ended < 0:
            env = -1 - ended
            raise EvshareError(
                f"The action{f' of environment {env}' if batch else ''} is NaN or infinite at entry "
                f"{np.argmin(np.isfinite(entries[env]))}. Nothing was stepped; pass finite values in [-1, 1]."
            )
        return observations, records[: self.size] if batch else records, ended

    def info(self, record: Floats) -> dict[str, Any]:
        """One environment's record by name. The arrays are views of it."""
        info = dict(zip(self.info_keys, self._cut_record(record)))  # noqa: B905  # a keyword takes time
        info["station_costs"] = info["station_costs"].reshape(self._costs_shape)
        info["cost"] = record.item(fields.MEAN_SHED_RATIO)
        info["projected"] = record.item(fields.PROJECTED) > 0.0
        return info

    def infos(self, records: Floats) -> dict[str, Any]:
        """As `info`, with a row for each environment."""
        infos: dict[str, Any] = dict(zip(self.info_keys, self._cut_records(records), strict=False))
        infos["station_costs"] = infos["station_costs"].reshape(-1, *self._costs_shape)
        infos["cost"] = records[:, fields.MEAN_SHED_RATIO]
        infos["projected"] = records[:, fields.PROJECTED] > 0.0
        return infos
