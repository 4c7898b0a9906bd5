"""Turns observations and actions to and from physical quantities.

The scales are constants. Scales taken from the data would let the future into the observation, and
would tie a trained agent to one scenario. Those of vehicles follow the chargers' ratings.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import borrowing, compiled, inlined
from evshare.data.model.device import Device
from evshare.data.model.grid_rows import SIDE_NAMES
from evshare.data.model.local_time import DAY_S, WEEK_S
from evshare.data.model.quantity import Setpoint, State
from evshare.data.model.scenario import Window
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH, MAX_KWH, MIN_KWH, stored_entry
from evshare.envs.devices.connection import POWER_SCALE_KW
from evshare.envs.devices.demand import QUEUE_SCALE, queue_entry
from evshare.envs.devices.shared_grid import room_scales_kw
from evshare.envs.dynamics import coded
from evshare.envs.fields import (
    BUDGET,
    BUY,
    DAY_SIN,
    DEMAND,
    FLEXIBLE,
    HEADER,
    PER_STATION,
    PROGRESS,
    PV,
    QUEUE,
    SELL,
    SHARED,
    STORED,
    WEEK_SIN,
    Field,
    Layout,
    per_slot,
)
from evshare.envs.observed_forecasts import side_rows
from evshare.envs.own_devices import each_device, range_kw
from evshare.envs.quantities import Action, Decision, Observation, Reading
from evshare.envs.system import System
from evshare.errors import EvshareError, check_choice

CHARGING_MODES = ("chargers", "station")
SHARED_NAMES = ("buy_price", "sell_price", "day_sin", "day_cos", "week_sin", "week_cos", "progress")
STATION_NAMES = ("pv_kw", "demand_kw", "flexible_kw", "stored_kwh", "queue", "shed_budget")
PRICE_SCALE = 0.05
SQUASHED_BOUND = 10.0  # above what the largest accepted price and power give


def spread(key: str, value: ArrayLike, size: int) -> Floats:
    """`size` values, from as many or from one number. Compiled code would read past the end of too few."""
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype == float:
        return value
    if np.shape(value) not in ((), (size,)):
        raise EvshareError(f"{key} must be a number or hold {size} values, not {np.shape(value)}.")
    return np.full(size, value, dtype=float)


def squash(value: ArrayLike, scale: float) -> Floats:
    """Linear near zero and logarithmic beyond `scale`, so that a price spike stays of order one."""
    return np.arcsinh(np.divide(value, scale)) / 2


def _coded_room(room_kw: Floats, scale_kw: Floats) -> Floats:
    """x / (x + scale), which is 1 where a limit does not apply."""
    return 1 - scale_kw / (room_kw + scale_kw)


def _room_kw(entries: Floats, scale_kw: Floats) -> Floats:
    return np.divide(scale_kw * entries, 1 - entries, out=np.full(entries.shape, np.inf), where=entries < 1)


@compiled
def unsquash(entry: float, scale: float) -> float:
    grown = np.exp(2.0 * np.float64(entry)) if entry else 1.0  # sinh takes three times as long
    return (grown - 1 / grown) / 2 * scale


@compiled
def read_observation(
    params: Floats, slot_hours: float, episode_slots: int, observation: Floats, stations: Floats
) -> tuple[int, float, float]:
    """Fill `stations` as in `Reading`, and return the slot and the two prices."""
    for i in range(len(params)):
        at = HEADER + PER_STATION * i
        for column in range(STORED):
            stations[i, column] = unsquash(observation[at + column], POWER_SCALE_KW * slot_hours)
        span_kwh = params[i, MAX_KWH] - params[i, MIN_KWH]
        stations[i, STORED] = params[i, MIN_KWH] + span_kwh * observation[at + STORED]
        queue = np.float64(observation[at + QUEUE])
        stations[i, QUEUE] = QUEUE_SCALE * queue / max(1 - queue, 1e-8)
        stations[i, BUDGET] = np.float64(observation[at + BUDGET]) * episode_slots
    slot = round(np.float64(observation[PROGRESS]) * episode_slots)
    return slot, unsquash(observation[BUY], PRICE_SCALE), unsquash(observation[SELL], PRICE_SCALE)


@compiled
def _decoded(observation: Floats, first: int, codes: Floats) -> Floats:
    """The observation, with `coded` undone from `first` on."""
    values = observation.astype(np.float64)
    for k in range(len(codes)):
        entry, scale, logarithmic = values[first + k], codes[k, 0], codes[k, 1]
        values[first + k] = scale * (np.sinh(2 * entry) if logarithmic else entry / max(1 - entry, 1e-8))
    return values


@inlined
def entry_for(value: float, high: float, low: float) -> float:
    """The entry that asks for a value, where 1 asks for `high` and −1 for `low`."""
    full = -low if value < 0 else high
    return min(max(value / full, -1.0), 1.0) if full else 0.0


@inlined
def rounded_down(action: Floats, k: int, entry: float) -> None:
    action[k] = entry
    if action[k] > entry:
        action[k] = entry * (1 - 1.2e-7)


@compiled
def _fill_entries(asked: Floats, ranges: Floats, action: Floats) -> None:
    """`ranges` is [entry, (high, low, whether it rounds down)]. NaN is handed on, for the step to refuse."""
    for k in range(len(asked)):
        high, low, rounds_down = ranges[k, 0], ranges[k, 1], ranges[k, 2]
        if np.isnan(asked[k]):
            action[k] = np.nan if high or low else 0.0
        elif rounds_down:
            rounded_down(action, k, entry_for(asked[k], high, low))
        else:
            action[k] = entry_for(asked[k], high, low)


@borrowing
def write_action(
    params: Floats,
    limit_kwh: Floats,
    battery_kwh: Floats,
    shed_ratio: Floats,
    flow_kwh: Floats,
    action: Floats,
) -> None:
    """The first entries of an action, for compiled controls."""
    stations = len(params)
    for i in range(stations):
        action[i] = entry_for(battery_kwh[i], params[i, CHARGE_KWH], -params[i, DISCHARGE_KWH])
        rounded_down(action, stations + i, entry_for(shed_ratio[i], 1.0, 0.0))
    for link in range(len(action) - 2 * stations):
        action[2 * stations + link] = entry_for(flow_kwh[link], limit_kwh[link], -limit_kwh[link])


def _by_entry(layout: Layout, columns_of: Callable[[Field], tuple[Any, ...]]) -> Floats:
    """[entry, column], from three columns for each field that has members."""
    table = np.empty((layout.stop, 3))
    for field in layout.fields:
        if len(rows := table[layout.slices[field.key]]):
            rows[:, 0], rows[:, 1], rows[:, 2] = columns_of(field)
    return table[layout.first :]


class Codec:
    """The spaces of one environment, and its conversions. Reach it as `env.unwrapped.codec`."""

    def __init__(
        self, system: System, flows_in_action: bool, charging: str = "chargers", forecast_hours: int = 0
    ) -> None:
        check_choice("charging", charging, CHARGING_MODES)
        self.system, self.by_station = system, charging == "station"
        self.flows = system.links if flows_in_action else 0
        self.groups = {**system.groups(self.by_station), "chosen link": system.network.ends[: self.flows, 0]}
        self.action = Layout(system.fields(Setpoint), self.groups)
        hidden = ("charger",) * self.by_station  # their summary stands for them
        shown = [
            field for field in system.fields(State) if field.is_observed and not field.per.startswith(hidden)
        ]
        self.observed = Layout(shown, self.groups, HEADER + PER_STATION * system.stations)
        self._reshaped = [
            each for each in self.observed.fields if not each.per.startswith(("charger", "station"))
        ]
        self.peak_flags = slice(self.observed.stop, self.observed.stop + len(system.peak_prices))
        self.rooms = slice(self.peak_flags.stop, self.peak_flags.stop + system.grid.rows)
        self._room_scales_kw = room_scales_kw(system) if system.grid.rows else np.empty(0)
        powers = ("pv_kw", "demand_kw", "arriving_kw")[: 3 if system.chargers else 2]
        self.forecast_hours = forecast_hours
        self.forecast_series = [
            *SHARED_NAMES[:2],
            *(f"{at}/{name}" for at in system.names for name in powers),
        ]
        self._forecast_owners = np.concatenate([[SHARED] * 2, np.repeat(range(system.stations), len(powers))])
        self._forecast_scales = np.where(self._forecast_owners == SHARED, PRICE_SCALE, POWER_SCALE_KW)[
            :, None
        ]
        self._sides = side_rows(system.grid)  # the last series are their rooms
        self.forecast_series += [self._room_name(rows[0]) for rows in self._sides]
        self._side_scales_kw = np.array([self._room_scales_kw[rows].max() for rows in self._sides])[:, None]
        self.action_size = self.action.stop
        self.observation_size = self.rooms.stop + forecast_hours * len(self.forecast_series)
        self.forecasts = slice(self.rooms.stop, self.observation_size)
        self._rooms_ahead = slice(self.observation_size - forecast_hours * len(self._sides), None)
        # [entry, (scale, whether logarithmic, lower bound)], and [entry, (high, low, whether it rounds down)].
        self.codes, self._ranges = _by_entry(self.observed, self._code), _by_entry(self.action, self._range)
        self.charging_kwh = self._ranges[self.action.slices.get("charging", slice(0)), 0].copy()

    def _own(self, field: Field) -> list[Device]:
        """The user's devices that a field belongs to; none if it is built in."""
        return [each for _, each in each_device(self.system.devices) if field.name in each.quantities]

    def _code(self, field: Field) -> tuple[Any, ...]:
        if devices := self._own(field):
            return [each.scale(field.name) for each in devices], True, -SQUASHED_BOUND
        scale = np.broadcast_to(field.quantity.scale(self.system), self.system.stations)[
            self.groups[field.per]
        ]
        return np.where(scale > 0, scale, 1), field.quantity.logarithmic, 0

    def _range(self, field: Field) -> tuple[Any, ...]:
        """In kWh per slot, or as a ratio."""
        if devices := self._own(field):
            low, high = np.transpose([range_kw(each) for each in devices]) * self.system.slot_hours
        else:
            amounts = field.quantity.low, field.quantity.high
            low, high = (each(self.system, self.by_station) if callable(each) else each for each in amounts)
        return high, low, field.quantity.rounds_down

    @cached_property
    def observation_names(self) -> list[str]:
        names = self.system.names
        own = [f"{station}/{name}" for station in names for name in STATION_NAMES]
        flags = [f"peak_counts[{k}]" for k in range(len(self.system.peak_prices))]
        rooms = [
            self._room_name(row) + (f"[{self.system.buses[bus]}]" if bus >= 0 else "")
            for row, bus in enumerate(self.system.grid.bus)
        ]
        ahead = [f"{name}+{h + 1}h" for name in self.forecast_series for h in range(self.forecast_hours)]
        return [*SHARED_NAMES, *own, *self.observed.names(names), *flags, *rooms, *ahead]

    def _room_name(self, row: int) -> str:
        """As "transformer/import_room_kw"."""
        grid = self.system.grid
        return f"{grid.names[grid.limit[row]]}/{SIDE_NAMES[grid.side[row]]}_room_kw"

    @cached_property
    def action_names(self) -> list[str]:
        names, links = self.action.names(self.system.names), self.system.link_names[: self.flows]
        names[self.action.slices["flow"]] = [f"{first}/flow from {second}" for first, second in links]
        return names

    @cached_property
    def observation_owners(self) -> Ints:
        """The station that each entry belongs to, or SHARED."""
        own = np.repeat(np.arange(self.system.stations), PER_STATION)
        flags = np.full(self.rooms.stop - self.peak_flags.start, SHARED)
        ahead = np.pad(self._forecast_owners, (0, len(self._sides)), constant_values=SHARED)
        ahead = ahead.repeat(self.forecast_hours)
        return np.concatenate([np.full(HEADER, SHARED), own, self.observed.owners, flags, ahead])

    def seen_by(self, station: int) -> Flags:
        """The entries that a station has as an agent of its own. Of the rooms, those are the ones that cover it."""
        seen = np.isin(self.observation_owners, (station, SHARED))
        if self._sides:
            seen[self.rooms] = covers = self.system.grid.weights[:, station] != 0
            seen[self._rooms_ahead] = np.repeat(
                [covers[rows].any() for rows in self._sides], self.forecast_hours
            )
        return seen

    @cached_property
    def data_entries(self) -> Ints:
        """The entries that come from the scenario's series."""
        own = HEADER + PER_STATION * np.arange(self.system.stations)[:, None] + [PV, DEMAND, FLEXIBLE]
        return np.concatenate(
            [[BUY, SELL], own.ravel(), np.arange(self.observed.stop, self.observation_size)]
        )

    def action_space(self) -> "Box[Any]":
        return Box(-1.0, 1.0, (self.action_size,), np.float32)

    def observation_space(self) -> "Box[Any]":
        wide, stations = SQUASHED_BOUND, self.system.stations
        low = [-wide, -wide, -1, -1, -1, -1, 0] + [0, 0, 0, 0, 0, -1] * stations
        high = [wide, wide, 1, 1, 1, 1, 1] + [wide, wide, wide, 1, 1, 1] * stations
        shares = self.rooms.stop - self.peak_flags.start
        high += [*np.where(self.codes[:, 1], wide, 1), *[1] * shares]
        low += [*self.codes[:, 2], *[0] * shares] + [-wide] * 2 * self.forecast_hours
        high += [wide] * (self._rooms_ahead.start - len(high))
        high += [1] * (self.observation_size - len(high))
        low += [0] * (len(high) - len(low))
        return Box(np.array(low, np.float32), np.array(high, np.float32))

    def write_inputs(self, window: Window, slots: ArrayLike, observations: Floats) -> None:
        """Write the entries that no action changes, one row per slot of `window`."""
        observations[:, BUY] = squash(window.buy, PRICE_SCALE)
        observations[:, SELL] = squash(window.sell, PRICE_SCALE)
        for column, period_s in ((DAY_SIN, DAY_S), (WEEK_SIN, WEEK_S)):
            angle = 2 * np.pi * window.week_s / period_s
            observations[:, column], observations[:, column + 1] = np.sin(angle), np.cos(angle)
        observations[:, PROGRESS] = np.divide(slots, self.system.episode_slots)
        for column, kwh in (
            (PV, window.pv_kwh),
            (DEMAND, window.demand_kwh),
            (FLEXIBLE, window.flexible_kwh),
        ):
            observations[:, HEADER + column : self.observed.first : PER_STATION] = squash(
                kwh, POWER_SCALE_KW * self.system.slot_hours
            )

    def write_rooms(self, room_kw: Floats, observations: Floats) -> None:
        observations[:, self.rooms] = _coded_room(room_kw, self._room_scales_kw)

    def write_forecasts(self, forecasts: Floats, observations: Floats) -> None:
        """Write [row, series, hour ahead] of prices and kW."""
        others, room_kw = np.split(forecasts, [len(self._forecast_scales)], axis=1)
        entries = squash(others / self._forecast_scales, 1.0).clip(-SQUASHED_BOUND, SQUASHED_BOUND)
        entries = np.hstack([entries, _coded_room(room_kw, self._side_scales_kw)])
        observations[:, self.forecasts] = entries.reshape(len(observations), -1)

    def check_observation(self, observation: Floats) -> None:
        if observation.shape != (self.observation_size,):
            raise EvshareError(
                f"An observation of this environment has shape ({self.observation_size},), "
                f"not {observation.shape}. Pass what its reset or step returned."
            )

    def read(self, observation: Floats) -> Reading:
        self.check_observation(observation)
        system = self.system
        stations = np.empty((system.stations, PER_STATION))
        header = read_observation(
            system.params, system.slot_hours, system.episode_slots, observation, stations
        )
        more = self._read_devices(observation) if self.observed.fields else {}
        if len(self._room_scales_kw):
            more["room_kw"] = _room_kw(observation[self.rooms].astype(float), self._room_scales_kw)
        return Reading(*header, stations, **more)

    def _read_devices(self, observation: Floats) -> dict[str, Floats]:
        values = _decoded(observation, self.observed.first, self.codes)
        found = self.observed.cut(values)
        for field in self._reshaped:
            own, padded = found[field.name], field.quantity.padded
            found[field.name] = self._padded(field, own) if padded else own.reshape(self.system.stations, -1)
        if "slots_left" in found:
            found["slots_left"] = found["slots_left"].round()
        return found | ({"peak_counts": values[self.peak_flags]} if "peak_kw" in found else {})

    def _padded(self, field: Field, by_member: Floats) -> Floats:
        return np.bincount(self.groups[field.per], by_member, self.system.stations).astype(float)

    def write(
        self,
        battery_kwh: Floats,
        shed_ratio: Floats,
        flow_kwh: Floats,
        vehicle_kwh: Floats | None = None,
        curtail_ratio: Floats | None = None,
        **others: Any,
    ) -> Floats:
        """The action for the fields of a `Decision`. `vehicle_kwh` has a value for each charging entry."""
        if unknown := others and others.keys() - self._setpoints.keys():
            Decision(**dict.fromkeys(unknown))  # which refuses a name that no device declares
        others["battery_kwh"], others["shed_ratio"], others["flow_kwh"] = battery_kwh, shed_ratio, flow_kwh
        others["vehicle_kwh"], others["curtail_ratio"] = vehicle_kwh, curtail_ratio
        return self._write(others)

    def _write(self, decided: Mapping[str, Any]) -> Floats:
        asked, action = np.zeros(self.action_size), np.empty(self.action_size, np.float32)
        for name, (entries, size, members) in self._setpoints.items():
            if (value := decided.get(name)) is not None:
                value = spread(name, value, size)
                asked[entries] = value if members is None else value[members]
        _fill_entries(asked, self._ranges, action)
        return action

    @cached_property
    def _setpoints(self) -> dict[str, tuple[slice, int, Ints | None]]:
        """By a `Decision`'s name for it: its entries, its number of values, and those that count, if not all."""
        found: dict[str, tuple[slice, int, Ints | None]] = {}
        for field in self.action.fields:
            if len(members := self.groups[field.per]):
                size, counted = (
                    (self.system.stations, members) if field.quantity.padded else (len(members), None)
                )
                found[per_slot(field.name)] = self.action.slices[field.key], size, counted
        return found

    def _hours(self, field: Field) -> float:
        """What turns a setpoint into its amount in a slot."""
        return self.system.slot_hours if field.name.endswith("_kw") else 1.0

    def charging_entries(self, vehicle_kwh: Floats) -> Floats:
        return self._write({"vehicle_kwh": vehicle_kwh})[self.action.slices["charging"]]

    def decode_observation(self, observation: ArrayLike) -> Observation:
        """The physical quantities of an observation."""
        entries = np.asarray(observation, np.float32)
        slot, buy, sell, stations = reading = self.read(entries)
        # The weekly angle gives the day; the daily one is seven times finer.
        week_h, day_h = (
            float(np.arctan2(entries[at], entries[at + 1])) / (2 * np.pi) * hours
            for at, hours in ((WEEK_SIN, 168), (DAY_SIN, 24))
        )
        hour = round(24 * round((week_h - day_h) / 24) + day_h, 5) % 168
        pv, demand, flexible = stations[:, :STORED].T / self.system.slot_hours
        more = dict(vars(reading))
        if self.forecast_hours:
            ahead = entries[self.forecasts].astype(float).reshape(-1, self.forecast_hours)
            others, rooms = np.split(ahead, [len(self._forecast_scales)])
            others = np.sinh(2 * others) * self._forecast_scales
            more["forecast"] = np.vstack([others, _room_kw(rooms, self._side_scales_kw)])
        return Observation(buy, sell, hour, slot, pv, demand, flexible, *stations[:, STORED:].T, **more)

    def encode_observation(self, seen: Observation) -> Floats:
        """The inverse of `decode_observation`."""
        system = self.system
        kwh = (np.array([kw]) * system.slot_hours for kw in (seen.pv_kw, seen.demand_kw, seen.flexible_kw))
        buy, sell, week_s = np.array([[seen.buy_price], [seen.sell_price], [seen.hour_of_week * 3600]])
        observations = np.empty((1, self.observation_size), np.float32)
        self.write_inputs(Window(buy, sell, *kwh, week_s), seen.slot, observations)  # type: ignore[call-arg]
        observation = observations[0]
        for i, own in enumerate(observation[HEADER : self.observed.first].reshape(-1, PER_STATION)):
            own[STORED] = stored_entry(system.params, i, float(seen.stored_kwh[i]))
            own[QUEUE], own[BUDGET] = (
                queue_entry(float(seen.queue[i])),
                seen.shed_budget[i] / system.episode_slots,
            )
        if self.observed.fields:
            by_field = [
                np.ravel(getattr(seen, field.name))[self.groups[field.per] if field.quantity.padded else ...]
                for field in self.observed.fields
            ]
            values = np.concatenate(by_field, dtype=float)
            observation[self.observed.first : self.observed.stop] = [*map(coded, values, *self.codes.T[:2])]
        if len(system.peak_prices):
            observation[self.peak_flags] = seen.peak_counts
        if system.grid.rows:
            self.write_rooms(np.asarray(seen.room_kw), observations)
        if self.forecast_hours:
            self.write_forecasts(seen.forecast[None], observations)
        return observation

    def encode_action(
        self,
        battery_kw: ArrayLike = 0.0,
        shed_ratio: ArrayLike = 0.0,
        flow_kw: ArrayLike = 0.0,
        vehicle_kw: ArrayLike = 0.0,
        curtail_ratio: ArrayLike = 0.0,
        **others: ArrayLike,
    ) -> Floats:
        """The action for physical values, each a number or an array. Values past a rating are clipped to it."""
        action = Action(battery_kw, shed_ratio, flow_kw, vehicle_kw, curtail_ratio, **others)
        decided = {}
        for field in self.action.fields:
            if (name := per_slot(field.name)) in self._setpoints and (
                kw := getattr(action, field.name)
            ) is not None:
                decided[name] = spread(field.name, kw, self._setpoints[name][1]) * self._hours(field)
        return self._write(decided)

    def decode_action(self, action: ArrayLike) -> Action:
        """What an action requests, before any projection."""
        entries, (high, low, _) = self.checked(action, ()), self._ranges.T
        asked, found = self.action.cut(np.maximum(entries, 0) * high - np.minimum(entries, 0) * low), {}
        for field in self.action.fields:
            values = asked[field.key] / self._hours(field)
            found[field.name] = self._padded(field, values) if field.quantity.padded else values
        return Action(**found)

    def checked(self, action: ArrayLike, batch: tuple[int, ...]) -> Floats:
        """`action` as a fresh float64 array, if it has the right shape."""
        try:
            entries = np.array(action, np.float64, order="C")
        except (TypeError, ValueError):
            raise EvshareError(f"An action must be an array of numbers, not {action!r:.80}.") from None
        if entries.shape != (*batch, self.action_size):
            raise EvshareError(
                f"The action has shape {entries.shape}, but must have shape {(*batch, self.action_size)}: "
                + ", ".join(f"{len(members)} {name}" for name, members in self.action.stations.items())
                + " entries. env.unwrapped.codec.encode_action builds one."
            )
        return entries
