"""Turns observations to and from physical quantities.

The scales are constants. Scales taken from the data would let the future into the observation, and
would tie a trained agent to one scenario. Those of vehicles follow the chargers' ratings.
"""

from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import compiled
from evshare.data.model.grid_rows import SIDE_NAMES
from evshare.data.model.local_time import DAY_S, WEEK_S
from evshare.data.model.quantity import State
from evshare.data.model.scenario import Window
from evshare.envs.devices.battery import MAX_KWH, MIN_KWH, stored_entry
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
)
from evshare.envs.observed_forecasts import side_rows
from evshare.envs.quantities import Observation, Reading
from evshare.envs.system import System
from evshare.errors import EvshareError

SHARED_NAMES = ("buy_price", "sell_price", "day_sin", "day_cos", "week_sin", "week_cos", "progress")
STATION_NAMES = ("pv_kw", "demand_kw", "flexible_kw", "stored_kwh", "queue", "shed_budget")
PRICE_SCALE = 0.05
SQUASHED_BOUND = 10.0  # above what the largest accepted price and power give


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


class ObservationCodec:
    """The half of `Codec` for observations. Each slice says where a part of them lies."""

    def __init__(self, system: System, by_station: bool, forecast_hours: int) -> None:
        self.system, self._groups, names = system, system.groups(by_station), system.names
        hidden = ("charger",) * by_station  # their summary stands for them
        shown = [
            field for field in system.fields(State) if field.is_observed and not field.per.startswith(hidden)
        ]
        self.observed = Layout(shown, self._groups, HEADER + PER_STATION * system.stations)
        self.codes = self.observed.table(self._code)  # [entry, (scale, whether logarithmic, lower bound)]
        self._reshaped = [
            each for each in self.observed.fields if not each.per.startswith(("charger", "station"))
        ]
        self.peak_flags = slice(self.observed.stop, self.observed.stop + len(system.peak_prices))
        self.rooms = slice(self.peak_flags.stop, self.peak_flags.stop + system.grid.rows)
        self._room_scales_kw = room_scales_kw(system) if system.grid.rows else np.empty(0)
        # These three give, by the name of a series, the station whose it is.
        own = {
            f"{at}/{key}": i
            for key in SHARED_NAMES[:2]
            for i, at in enumerate(names)
            if system.has_own_tariffs
        }
        prices = own or dict.fromkeys(SHARED_NAMES[:2], SHARED)
        self._price_owners = own | ({"agreed_price": SHARED} if system.observes_agreed_price else {})
        self.own_prices = slice(self.rooms.stop, self.rooms.stop + len(own))
        self._prices = slice(self.rooms.stop, self.rooms.stop + len(self._price_owners))

        keys = ("pv_kw", "demand_kw", "arriving_kw")[: 3 if system.chargers else 2]
        powers = {f"{at}/{key}": i for i, at in enumerate(names) for key in keys}
        self._sides = side_rows(system.grid)  # the last series are their rooms
        self.forecast_hours, self._forecast_prices = forecast_hours, len(prices)
        self.forecast_series = [*prices, *powers, *(self._room_name(rows[0]) for rows in self._sides)]
        self._forecast_owners = [*prices.values(), *powers.values(), *[SHARED] * len(self._sides)]
        self._forecast_scales = np.repeat([PRICE_SCALE, POWER_SCALE_KW], [len(prices), len(powers)])[:, None]
        self._side_scales_kw = np.array([self._room_scales_kw[rows].max() for rows in self._sides])[:, None]
        self.observation_size = self._prices.stop + forecast_hours * len(self.forecast_series)
        self.forecasts = slice(self._prices.stop, self.observation_size)
        self._rooms_ahead = slice(self.observation_size - forecast_hours * len(self._sides), None)

    def _code(self, field: Field) -> tuple[Any, ...]:
        if devices := self.system.devices_with(field.name):
            return [each.scale(field.name) for each in devices], True, -SQUASHED_BOUND
        scale = np.broadcast_to(field.quantity.scale(self.system), self.system.stations)[
            self._groups[field.per]
        ]
        return np.where(scale > 0, scale, 1), field.quantity.logarithmic, 0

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
        return [*SHARED_NAMES, *own, *self.observed.names(names), *flags, *rooms, *self._price_owners, *ahead]

    def _room_name(self, row: int) -> str:
        """As "transformer/import_room_kw"."""
        grid = self.system.grid
        return f"{grid.names[grid.limit[row]]}/{SIDE_NAMES[grid.side[row]]}_room_kw"

    @cached_property
    def observation_owners(self) -> Ints:
        """The station that each entry belongs to, or SHARED."""
        own = np.repeat(np.arange(self.system.stations), PER_STATION)
        flags = np.full(self.rooms.stop - self.peak_flags.start, SHARED)
        prices = np.array([*self._price_owners.values()], int)
        ahead = np.repeat(self._forecast_owners, self.forecast_hours)
        return np.concatenate([np.full(HEADER, SHARED), own, self.observed.owners, flags, prices, ahead])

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

    def observation_space(self) -> "Box[Any]":
        wide, stations = SQUASHED_BOUND, self.system.stations
        low = [-wide, -wide, -1, -1, -1, -1, 0] + [0, 0, 0, 0, 0, -1] * stations
        high = [wide, wide, 1, 1, 1, 1, 1] + [wide, wide, wide, 1, 1, 1] * stations
        shares = self.rooms.stop - self.peak_flags.start
        high += [*np.where(self.codes[:, 1], wide, 1), *[1] * shares]
        prices = len(self._price_owners) + self._forecast_prices * self.forecast_hours
        low += [*self.codes[:, 2], *[0] * shares, *[-wide] * prices]
        high += [wide] * (self._rooms_ahead.start - len(high))
        high += [1] * (self.observation_size - len(high))
        low += [0] * (len(high) - len(low))
        return Box(np.array(low, np.float32), np.array(high, np.float32))

    def write_inputs(self, window: Window, slots: ArrayLike, observations: Floats) -> None:
        """Write the entries that no action changes, one row per slot of `window`."""
        buy, sell = window.buy, window.sell
        if self.system.has_own_tariffs:
            observations[:, self.own_prices] = squash(np.hstack([buy, sell]), PRICE_SCALE)
            buy, sell = buy.mean(axis=1), sell.mean(axis=1)
        observations[:, BUY], observations[:, SELL] = squash(buy, PRICE_SCALE), squash(sell, PRICE_SCALE)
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

    def write_agreed(self, price: ArrayLike, observations: Floats) -> None:
        observations[:, self.own_prices.stop] = squash(price, PRICE_SCALE)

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
        if not self._price_owners:
            return Reading(*header, stations, **more)
        prices = np.sinh(2 * observation[self._prices].astype(float)) * PRICE_SCALE
        if system.observes_agreed_price:
            more["agreed_price"] = prices[-1]
        own = prices[: 2 * system.stations].reshape(2, -1) if system.has_own_tariffs else header[1:]
        return Reading(header[0], *own, stations, **more)

    def _read_devices(self, observation: Floats) -> dict[str, Floats]:
        values = _decoded(observation, self.observed.first, self.codes)
        found = self.observed.cut(values)
        for field in self._reshaped:
            own, padded = found[field.name], field.quantity.padded
            found[field.name] = (
                self.system.padded(self._groups[field.per], own)
                if padded
                else own.reshape(self.system.stations, -1)
            )
        if "slots_left" in found:
            found["slots_left"] = found["slots_left"].round()
        return found | ({"peak_counts": values[self.peak_flags]} if "peak_kw" in found else {})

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
        buy, sell, week_s = (
            np.array([each], float) for each in (seen.buy_price, seen.sell_price, seen.hour_of_week * 3600)
        )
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
                np.ravel(getattr(seen, field.name))[self._groups[field.per] if field.quantity.padded else ...]
                for field in self.observed.fields
            ]
            values = np.concatenate(by_field, dtype=float)
            observation[self.observed.first : self.observed.stop] = [*map(coded, values, *self.codes.T[:2])]
        if len(system.peak_prices):
            observation[self.peak_flags] = seen.peak_counts
        if system.grid.rows:
            self.write_rooms(np.asarray(seen.room_kw), observations)
        if system.observes_agreed_price:
            self.write_agreed(seen.agreed_price, observations)
        if self.forecast_hours:
            self.write_forecasts(seen.forecast[None], observations)
        return observation
