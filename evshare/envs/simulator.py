"""The state of a batch of environments, and the episode data that the dynamics read."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from evshare.arrays import Flags, Floats, Ints, frozen
from evshare.compiling import specialised
from evshare.data import Scenario
from evshare.data.model import limits
from evshare.data.model.local_time import WEEK_S
from evshare.data.model.quantity import Cost, Input, Record, State
from evshare.data.model.scenario import Window
from evshare.envs import dynamics, fields
from evshare.envs.batch import CURSOR_COLUMNS, FIRST_SLOT, NEXT_STAY, ROW, SLOT, Batch
from evshare.envs.codec import Codec
from evshare.envs.cost_signal import SHEDDING, record_of
from evshare.envs.devices import billing, shared_grid, vehicles
from evshare.envs.devices.battery import INITIAL_KWH, MAX_KWH, MIN_KWH
from evshare.envs.fields import Layout
from evshare.envs.observed_forecasts import Outlook
from evshare.envs.own_stepping import OwnDevices
from evshare.envs.starts import Split, Starts
from evshare.envs.system import System
from evshare.errors import EvshareError, check_choice, check_whole
from evshare.threads import bounds, check_threads, together

SHARING_MODES = ("links", "auto", "off")
FLOAT32 = np.dtype(np.float32)
NO_RECORDS = np.empty((0, 0))
SHORTEST_MONTH_DAYS = 27.9  # with an hour lost to summer time
CACHE_BYTES = 64 << 20  # episodes that no environment is playing are kept up to this size


class Simulator:
    """`size` environments of one scenario. The Gymnasium, vector and PettingZoo interfaces all hold one."""

    def __init__(
        self,
        scenario: Scenario,
        size: int = 1,
        sharing: str = "links",
        split: Split = "train",
        charging: str = "chargers",
        starts: str = "episodes",
        episode_days: float | None = None,
        forecast_hours: int = 0,
        forecast: str = "past",
        cost_signal: str = SHEDDING,
        by_field: bool = True,
        threads: int = 1,
    ) -> None:
        """`by_field` lets the state be stored field by field, where that is quicker."""
        check_choice("sharing", sharing, SHARING_MODES)
        self.scenario, self.sharing = scenario, sharing
        self.size = check_whole("num_envs", size, 1, limits.ENVIRONMENTS)
        self.starts = Starts(scenario, split, starts, episode_days)
        self.outlook = Outlook(scenario, self.starts, forecast_hours, forecast)
        members = len(scenario.stations) + len(scenario.links) * (sharing != "off") + sum(scenario.chargers)
        fix = "Lower num_envs." if members <= limits.BATCH_VALUES else limits.FEWER_CHARGERS
        limits.check_limit(
            "environments × (stations + links + chargers)", size * members, limits.BATCH_VALUES, fix
        )
        if charging == "chargers":  # each has two entries in every observation
            self._check_bytes(2 * FLOAT32.itemsize * sum(scenario.chargers) * self.starts.slots, pages=1)
        self.system = system = System.of(scenario, sharing != "off", self.starts.slots)
        self.codec = Codec(system, sharing == "links", charging, self.outlook.hours)
        self.initial_kwh = system.params[:, INITIAL_KWH].copy()
        groups = self.codec.groups
        self._inputs, self._state = (Layout(system.fields(kind), groups) for kind in (Input, State))
        self.record = Layout(system.fields(Record), groups, fields.TOTALS)
        self.costs = Layout(system.fields(Cost), groups, self.record.stop)
        self.signal_key = record_of(cost_signal, self.record.slices, scenario.name)
        self._summed_signal = None if cost_signal == SHEDDING else self.record.slices[self.signal_key]
        # [2, entry]: the entries of a record that hold a state after its slot, and where the state has them.
        states = [name for name in self.record.slices if name in self._state.slices]
        self.recorded_states = np.hstack(
            [
                [self.record.slices[name].start + self._state.stations[name], np.r_[self._state.slices[name]]]
                for name in states
            ]
        )
        self._costs_shape = (len(self.costs.fields), system.stations)
        self._action_shape = (self.codec.action_size,)
        self._observations_shape = (self.size, self.codec.observation_size)
        self.info_keys = (*self.record.slices, "station_costs", "cost", "projected", "episode_index")
        self._blank_info: dict[str, Any] = dict.fromkeys(self.info_keys)  # a copy never has to grow
        arrays = [*self.record.slices.values(), slice(self.costs.first, None)]
        self._cut_record, self._cut_records = (
            itemgetter(*arrays),
            itemgetter(*((..., each) for each in arrays)),
        )

        # A page of rows holds one episode, or else all those that start in one of the scenario's own, so that
        # random starts need no new pages. The extra row is the observation after the last slot.
        self._shares_pages = not self.starts.are_episodes
        self.page_rows = system.episode_slots + (scenario.episode_slots if self._shares_pages else 1)
        self._page_bytes = self.page_rows * (8 * self._inputs.stop + 4 * self.codec.observation_size)
        self._pages = min(scenario.episode_count, max(size, CACHE_BYTES // self._page_bytes))
        self._origins = np.full(size, -1)  # the first slot of each environment's page
        self._set_episodes(np.full(size, -1))
        self.cursor = np.zeros((size, CURSOR_COLUMNS), np.int64)
        self.cursor[:, SLOT] = system.episode_slots
        self.peak_prices = np.tile(system.peak_prices, (size, 1))
        months = int(system.episode_slots / system.slots_per_day / SHORTEST_MONTH_DAYS) + 2
        self._month_prices = np.zeros((size, months * ("month" in groups), len(system.peak_prices)))
        # Many small communities step faster stored field by field. Spare rows keep the fields in different cache sets.
        self._order: Literal["C", "F"] = (
            "F" if by_field and size > members and not system.is_real and sharing != "auto" else "C"
        )
        # Such a step is too short to share.
        parts = bounds(size, check_threads(threads) if self._order == "C" else min(check_threads(threads), 1))
        self.thread_envs = [slice(*part) for part in parts]  # those that each thread steps
        rows = size + 72 * (self._order == "F")
        self.state = np.zeros((rows, self._state.stop), order=self._order)
        self.record_size = self.costs.stop
        self._records_shape = (rows, self.record_size)
        self.parts = dynamics.parts_of(system, sharing, self.codec.by_station)
        self.own_devices = OwnDevices(self) if system.devices else None
        self._allocate()

    def _check_bytes(self, page_bytes: int, pages: int) -> None:
        fix = "Lower num_envs" if pages > 1 and page_bytes <= limits.EPISODE_BYTES else "Lower episode_days"
        fix += " or forecast_hours" * bool(self.outlook.hours) + "."
        fix += f" {limits.FEWER_CHARGERS}" * any(self.scenario.chargers)
        limits.check_limit("bytes of episodes in play", pages * page_bytes, limits.EPISODE_BYTES, fix)

    def _allocate(self) -> None:
        self._check_bytes(self._page_bytes, self._pages)
        system, codec, rows = self.system, self.codec, self._pages * self.page_rows
        self._page_of: dict[int, int] = {}
        self.page_origins = [-1] * self._pages  # the first slot of each page that is filled
        self._step: Callable[..., int] | None = None
        columns = self.scenario.stays._asdict()
        stays = np.column_stack([columns.get(key, 0.0 * columns["kwh"]) for key in vehicles.STAY_COLUMNS])
        if system.chargers and not len(stays):
            stays = np.zeros((1, stays.shape[1]))  # a stay of no length keeps the chargers in the step
        self._latest_stops = np.maximum.accumulate(self.scenario.stays.stop)
        places = np.arange(self._state.stop)
        observed = np.concatenate([[], *(places[self._state.slices[name]] for name in codec.observed.slices)])
        self.batch = Batch(
            system.params,
            system.network,
            shared_grid.table(system.grid),
            self.peak_prices,
            self._month_prices,
            stays,
            np.column_stack([observed, codec.codes[:, :2]]),
            fields.offsets(self._inputs, self._state, codec.action, self.record, self.costs),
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
        self.thread_batches = [self.batch.part(envs) for envs in self.thread_envs] if self.is_threaded else []

    @property
    def is_threaded(self) -> bool:
        return len(self.thread_envs) > 1

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_page_of", "_step", "batch", "thread_batches")
        return {key: value for key, value in vars(self).items() if key not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._allocate()
        self._point(np.flatnonzero(self.episode >= 0))

    def checked_stored(self, stored_kwh: Any, envs: int = 1) -> Floats:
        """[environment, station], from one value, one per station, or a row for each environment."""
        system, shape = self.system, (envs, self.system.stations)
        try:
            given = self.initial_kwh if stored_kwh is None else np.array(stored_kwh, float)
        except (TypeError, ValueError):
            given = np.empty(0)
        if given.shape not in ((), shape[1:], shape):
            raise EvshareError(
                f"stored_kwh must be a number, or hold one for each of the {system.stations} stations, "
                f"not {stored_kwh!r:.60}."
            )
        stored, low, high = np.broadcast_to(given, shape), *system.params[:, [MIN_KWH, MAX_KWH]].T
        slack = fields.ROUNDING * high  # a value read from an observation may be just outside
        for env, i in np.argwhere(~((stored >= low - slack) & (stored <= high + slack))):
            raise EvshareError(
                f"stored_kwh of {system.names[i]!r} must be from {low[i]:g} to {high[i]:g}, "
                f"not {stored[env, i]:g}."
            )
        return stored.clip(low, high)

    def restart(self, envs: Sequence[int] | Ints, episodes: Sequence[int] | Ints) -> None:
        """The released form of `begin`, which takes the scenario's episodes."""
        self.begin(envs, np.asarray(episodes, int) * self.scenario.episode_slots)

    def begin(
        self, envs: Sequence[int] | Ints, first_slots: Sequence[int] | Ints, stored_kwh: Floats | None = None
    ) -> None:
        chosen, firsts, whole = (
            np.asarray(envs, int),
            np.asarray(first_slots, int),
            self.scenario.episode_slots,
        )
        episodes = self.episode.copy()
        episodes[chosen] = firsts // whole
        self._set_episodes(episodes)
        self._origins[chosen] = firsts - firsts % whole * self._shares_pages
        self.cursor[chosen, SLOT], self.cursor[chosen, FIRST_SLOT] = 0, firsts
        self.cursor[chosen, NEXT_STAY] = np.searchsorted(self._latest_stops, firsts, side="right")
        if self._month_prices.size:
            for first in np.unique(firsts).tolist():
                prices = self.scenario.billing_periods(first, first + self.system.episode_slots)[1]
                self._month_prices[chosen[firsts == first], : len(prices)] = prices
            self.peak_prices[chosen] = self._month_prices[chosen, 0]
        elif self.peak_prices.size:
            self.peak_prices[chosen] = self.scenario.peak_prices(firsts, self.system.episode_slots)
        self.state[chosen] = 0.0
        self.state_of("stored_kwh")[chosen] = self.initial_kwh if stored_kwh is None else stored_kwh
        self.state_of("charge_share")[chosen] = self.system.charge_shares.ravel()
        if self.own_devices:
            self.own_devices.begin(chosen)
        if (
            len(firsts)
            and self._pages < self.size
            and (needed := len(set(self._origins) - {-1})) > self._pages
        ):
            self._pages = needed  # chosen starts can outnumber the scenario's episodes
            self._allocate()
            chosen = np.flatnonzero(episodes >= 0)
        self._point(chosen)

    def _set_episodes(self, episodes: Ints) -> None:
        """Infos share this array from step to step, so it is replaced and never changed."""
        self.episode, self._episode_of_first = frozen(episodes), episodes[0]

    def state_of(self, name: str) -> Floats:
        """A view of one field of the state, as [environment, member]. It is empty without the device."""
        return self.state[: self.size, self._state.slices.get(name, slice(0))]

    def input_of(self, name: str) -> Floats:
        """One input of the present slot, such as a term, as [environment, member]."""
        return self.batch.inputs[self.cursor[:, ROW], self._inputs.slices[name]]

    def _point(self, envs: Ints) -> None:
        origins, cursor = self._origins[envs], self.cursor
        pages = np.array([self._page(first) for first in origins.tolist()], int)
        cursor[envs, ROW] = pages * self.page_rows + cursor[envs, FIRST_SLOT] - origins + cursor[envs, SLOT]

    def _page(self, first: int) -> int:
        if first in self._page_of:
            return self._page_of[first]
        page, scenario = len(self._page_of), self.scenario
        if page == self._pages:
            page = self._page_of.pop(next(k for k in self._page_of if k not in self._origins))
        stop = min(first + self.page_rows - 1, scenario.episode_count * scenario.episode_slots)
        # The last row repeats the last slot: the true next one belongs to another episode, maybe a test one.
        slots = np.minimum(np.arange(stop - first + 1), stop - first - 1)
        window = Window(*(part[slots] for part in scenario.window(first, stop)))
        window.week_s[-1] = (window.week_s[-1] + self.system.slot_hours * 3600) % WEEK_S
        rows = slice(page * self.page_rows, page * self.page_rows + len(slots))
        tables = scenario.terms(first, stop)._asdict() | billing.inputs(scenario, first, stop)
        if self.system.grid.rows:
            tables["room_kw"] = scenario.grid.rooms_kw(first, stop)
        if (agreed := scenario.agreed_prices(first, stop)) is not None:
            tables["agreed_price"] = agreed
        series = window._asdict() | {key: each[slots] for key, each in tables.items()}
        for name, entries in self._inputs.cut(self.batch.inputs[rows]).items():
            entries[:] = series[name].reshape(entries.shape)
        templates = self.batch.templates[rows]
        self.codec.write_inputs(window, np.arange(len(slots)), templates)
        templates[:, self.codec.peak_flags] = series["peak_counts"]
        if self.system.grid.rows:
            self.codec.write_rooms(series["room_kw"], templates)
        if self.system.observes_agreed_price:
            self.codec.write_agreed(series["agreed_price"], templates)
        if self.outlook.hours:
            self.codec.write_forecasts(self.outlook.forecasts(first, stop)[slots], templates)
        self._page_of[first], self.page_origins[page] = page, first
        return page

    def _fit_to_episodes(self, observations: Floats, any_ended: bool) -> None:
        """Write what a shared page cannot know: how far each episode is, and that no slot follows its last."""
        observations[:, fields.PROGRESS] = self.cursor[:, SLOT] / self.system.episode_slots
        if any_ended:
            envs, entries = np.flatnonzero(self.ended())[:, None], self.codec.data_entries
            observations[envs, entries] = self.batch.templates[self.cursor[envs, ROW] - 1, entries]

    def slots(self) -> Ints:
        """How many slots of its episode each environment has played."""
        return self.cursor[:, SLOT].copy()

    def present_slots(self) -> Ints:
        """Each environment's slot of the whole series. After an episode's last slot, it is that one."""
        return self.cursor[:, FIRST_SLOT] + np.minimum(self.cursor[:, SLOT], self.system.episode_slots - 1)

    def ended(self) -> Flags:
        return self.cursor[:, SLOT] == self.system.episode_slots

    def _compile(self) -> Callable[..., int]:
        arrays = np.empty((0, 0), FLOAT32), self.new_records()
        self._step = specialised(dynamics.step_batch, self.batch, *arrays, *self.parts)
        return self._step

    def observe(self) -> Floats:
        observations = np.empty(self._observations_shape, FLOAT32)
        step = self._step or self._compile()
        step(self.batch, observations, NO_RECORDS, *self.parts)
        if self._shares_pages:
            self._fit_to_episodes(observations, True)
        return observations

    def step(self, actions: ArrayLike, batch: tuple[int, ...]) -> tuple[Floats, Floats, int]:
        """Step with actions of shape `batch` + (action size,). Returns observations, records and endings."""
        entries = self.batch.actions
        shape = entries.shape if batch else self._action_shape
        is_usual = type(actions) is np.ndarray and actions.dtype is FLOAT32 and actions.shape == shape
        entries[...] = actions if is_usual else self.codec.checked(actions, batch)
        observations = np.empty(self._observations_shape, FLOAT32)
        records = np.empty(self._records_shape, float, self._order)
        if self.own_devices:
            self.own_devices.request(running := np.flatnonzero(~self.ended()), entries)
        real, rare, summed, routed = self.parts  # quicker than a star in the call
        step = self._step_in_threads if self.thread_batches else self._step or self._compile()
        ended = step(self.batch, observations, records, real, rare, summed, routed)
        if ended < 0:
            env = -1 - ended
            raise EvshareError(
                f"The action{f' of environment {env}' if batch else ''} is NaN or infinite at entry "
                f"{np.argmin(np.isfinite(entries[env]))}. Nothing was stepped; pass finite values in [-1, 1]."
            )
        if self.own_devices:
            self.own_devices.settle(running, records)
            observations = self.observe()
        elif self._shares_pages:
            self._fit_to_episodes(observations, ended > 0)
        return observations, records[: self.size] if batch else records, ended

    def _step_in_threads(self, batch: Batch, observations: Floats, records: Floats, *parts: Any) -> int:
        """As `step_batch`. No thread may start if another's action will be refused."""
        if (env := dynamics.first_not_finite(batch.actions, batch.cursor, batch.episode_slots)) >= 0:
            return -1 - env
        pairs = zip(self.thread_batches, self.thread_envs, strict=True)
        calls = [(own, observations[envs], records[envs], *parts) for own, envs in pairs]
        return sum(together(self._step or self._compile(), calls))

    def new_records(self) -> Floats:
        return np.empty(self._records_shape, float, self._order)

    def opening_records(self) -> Floats:
        """The records behind the `info` of a reset: nothing is done yet, and each state is what it is."""
        records = np.zeros((self.size, self.record_size))
        records[:, self.recorded_states[0]] = self.state[: self.size, self.recorded_states[1]]
        return records

    def signal(self, records: Floats) -> Any:
        """`info["cost"]`, of one record or of each."""
        if self._summed_signal:
            return records[..., self._summed_signal].sum(axis=-1)
        return records.T[fields.MEAN_SHED_RATIO]

    def info(self, record: Floats) -> dict[str, Any]:
        """The first environment's record by name. The arrays are views of it."""
        info = self._blank_info.copy()
        info.update(zip(self.info_keys, self._cut_record(record)))  # noqa: B905  # a keyword takes time
        info["station_costs"] = info["station_costs"].reshape(self._costs_shape)
        info["cost"] = self.signal(record)
        # TorchRL needs a dtype, and Gymnasium would batch a NumPy bool scalar as objects.
        info["projected"] = np.array(record.item(fields.PROJECTED) > 0.0)
        info["episode_index"] = self._episode_of_first
        return info

    def infos(self, records: Floats) -> dict[str, Any]:
        """As `info`, with a row for each environment."""
        infos: dict[str, Any] = dict(zip(self.info_keys, self._cut_records(records), strict=False))
        infos["station_costs"] = infos["station_costs"].reshape(-1, *self._costs_shape)
        infos["cost"] = self.signal(records)
        infos["projected"] = records[:, fields.PROJECTED] > 0.0
        infos["episode_index"] = self.episode
        return infos
