"""Turns observations and actions to and from physical quantities.

The scales are constants. Scales taken from the data would let the future into the observation, and
would tie a trained agent to one scenario. Those of vehicles follow the chargers' ratings.
"""

from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.data.model.local_time import DAY_S, WEEK_S
from evshare.data.model.scenario import Window
from evshare.envs import fields
from evshare.envs.devices.battery import MAX_KWH, MIN_KWH, battery_request_kwh, stored_entry
from evshare.envs.devices.connection import POWER_SCALE_KW
from evshare.envs.devices.demand import QUEUE_SCALE, queue_entry
from evshare.envs.devices.vehicle_to_grid import GIVE_KWH
from evshare.envs.devices.vehicles import CHARGERS, RATE_KWH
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
    Layout,
)
from evshare.envs.quantities import Action, Observation, Reading
from evshare.envs.system import System
from evshare.errors import EvshareError, check_choice

CHARGING_MODES = ("chargers", "station")
SHARED_NAMES = ("buy_price", "sell_price", "day_sin", "day_cos", "week_sin", "week_cos", "progress")
STATION_NAMES = ("pv_kw", "demand_kw", "flexible_kw", "stored_kwh", "queue", "shed_budget")
PRICE_SCALE = 0.05
_NO_FLOWS = np.empty(0)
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
def _decoded(observation: Floats, first: int, scales: Floats, logarithmic: Floats) -> Floats:
    """The observation, with `coded` undone from `first` on."""
    values = observation.astype(np.float64)
    for k in range(len(scales)):
        entry = values[first + k]
        values[first + k] = scales[k] * (
            np.sinh(2 * entry) if logarithmic[k] else entry / max(1 - entry, 1e-8)
        )
    return values


@compiled
def _shares(kwh: Floats, full_kwh: Floats) -> Floats:
    return np.minimum(np.maximum(kwh / np.maximum(full_kwh, 1e-300), 0.0), 1.0)


@compiled
def write_action(
    params: Floats,
    limit_kwh: Floats,
    battery_kwh: Floats,
    shed_ratio: Floats,
    flow_kwh: Floats,
    action: Floats,
) -> None:
    stations = len(params)
    for i in range(stations):
        full_kwh = abs(battery_request_kwh(params, i, 1.0 if battery_kwh[i] > 0 else -1.0))
        action[i] = battery_kwh[i] / full_kwh if full_kwh else 0.0
        action[stations + i] = shed_ratio[i]
        if action[stations + i] > shed_ratio[i]:  # rounding up to float32 would break a promise kept exactly
            action[stations + i] = shed_ratio[i] * (1 - 1.2e-7)
    for link in range(len(action) - 2 * stations):
        action[2 * stations + link] = flow_kwh[link] / limit_kwh[link] if limit_kwh[link] else 0.0
    for k in range(len(action)):
        if abs(action[k]) > 1:
            action[k] = np.sign(action[k])


class Codec:
    """The spaces of one environment, and its conversions. Reach it as `env.unwrapped.codec`."""

    def __init__(
        self, system: System, flows_in_action: bool, charging: str = "chargers", forecast_hours: int = 0
    ) -> None:
        check_choice("charging", charging, CHARGING_MODES)
        self.system, self.by_station = system, charging == "station"
        self.flows = system.links if flows_in_action else 0
        self.groups = {**system.groups(self.by_station), "chosen link": system.network.ends[: self.flows, 0]}
        self.action = Layout(fields.ACTION, self.groups)
        hidden = ("charger",) * self.by_station  # their summary stands for them
        shown = fields.Table(
            field for field in fields.STATE if field.scale and not field.per.startswith(hidden)
        )
        self.observed = Layout(shown, self.groups, HEADER + PER_STATION * system.stations)
        self.peak_flags = slice(self.observed.stop, self.observed.stop + len(system.peak_prices))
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
        self.action_size = self.action.stop
        self.observation_size = self.peak_flags.stop + forecast_hours * len(self.forecast_series)
        self.scales, self.logarithmic = np.ones((2, len(self.observed.owners)))  # of the observed entries
        for field in self.observed.fields:
            assert field.scale
            own = np.arange(self.observed.stop)[self.observed.slices[field.name]] - self.observed.first
            scale = np.broadcast_to(field.scale(system), system.stations)[self.groups[field.per]]
            self.scales[own], self.logarithmic[own] = np.where(scale > 0, scale, 1), field.logarithmic
        ratings_kwh = system.params.T[[RATE_KWH, GIVE_KWH]] * (
            system.params[:, CHARGERS] if self.by_station else 1
        )
        # What an entry of 1 asks for, and one of −1.
        self.charging_kwh, self.giving_kwh = ratings_kwh[:, self.groups.get("charging entry", [])].copy()

    @cached_property
    def observation_names(self) -> list[str]:
        names = self.system.names
        own = [f"{station}/{name}" for station in names for name in STATION_NAMES]
        flags = [f"peak_counts[{k}]" for k in range(len(self.system.peak_prices))]
        ahead = [f"{name}+{h + 1}h" for name in self.forecast_series for h in range(self.forecast_hours)]
        return [*SHARED_NAMES, *own, *self.observed.names(names), *flags, *ahead]

    @cached_property
    def action_names(self) -> list[str]:
        names, links = self.action.names(self.system.names), self.system.link_names[: self.flows]
        names[self.action.slices["flow"]] = [f"{first}/flow from {second}" for first, second in links]
        return names

    @property
    def observation_owners(self) -> Ints:
        """The station that each entry belongs to, or SHARED."""
        own = np.repeat(np.arange(self.system.stations), PER_STATION)
        flags = np.full(len(self.system.peak_prices), SHARED)
        ahead = np.repeat(self._forecast_owners, self.forecast_hours)
        return np.concatenate([np.full(HEADER, SHARED), own, self.observed.owners, flags, ahead])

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
        high += [*np.where(self.logarithmic, wide, 1), *[1] * len(self.system.peak_prices)]
        low += [0] * (len(high) - len(low)) + [-wide] * 2 * self.forecast_hours
        high += [wide] * (self.observation_size - len(high))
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

    def write_forecasts(self, forecasts: Floats, observations: Floats) -> None:
        """Write [row, series, hour ahead] of prices and kW."""
        entries = squash(forecasts / self._forecast_scales, 1.0).reshape(len(observations), -1)
        observations[:, self.peak_flags.stop :] = entries.clip(-SQUASHED_BOUND, SQUASHED_BOUND)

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
        return Reading(*header, stations, **self._read_devices(observation) if system.is_real else {})

    def _read_devices(self, observation: Floats) -> dict[str, Floats]:
        values = _decoded(observation, self.observed.first, self.scales, self.logarithmic)
        found = self.observed.cut(values)
        for field in self.observed.fields:
            if not field.per.startswith(("charger", "station")):
                found[field.name] = found[field.name].reshape(self.system.stations, -1)
        if "slots_left" in found:
            found["slots_left"] = found["slots_left"].round()
        return found | ({"peak_counts": values[self.peak_flags]} if "peak_kw" in found else {})

    def write(
        self,
        battery_kwh: Floats,
        shed_ratio: Floats,
        flow_kwh: Floats,
        vehicle_kwh: Floats | None = None,
        curtail_ratio: Floats | None = None,
    ) -> Floats:
        """The action for decisions in kWh per slot. `vehicle_kwh` has a value for each charging entry."""
        action, slices = np.zeros(self.action_size, np.float32), self.action.slices
        system, first = self.system, action[: slices["flow"].stop]
        write_action(
            system.params,
            system.network.limit_kwh,
            spread("battery_kwh", battery_kwh, system.stations),
            spread("shed_ratio", shed_ratio, system.stations),
            spread("flow_kwh", flow_kwh, self.flows) if self.flows else _NO_FLOWS,
            first,
        )
        if vehicle_kwh is not None and "charging" in slices:
            action[slices["charging"]] = self.charging_entries(
                spread("vehicle_kwh", vehicle_kwh, len(self.charging_kwh))
            )
        if curtail_ratio is not None and "curtail_ratio" in slices:
            ratios = spread("curtail_ratio", curtail_ratio, system.stations)
            action[slices["curtail_ratio"]] = np.clip(ratios[self.groups["curtailing station"]], 0, 1)
        return action

    def charging_entries(self, vehicle_kwh: Floats) -> Floats:
        taking = _shares(vehicle_kwh, self.charging_kwh)
        return (
            taking - _shares(-vehicle_kwh, self.giving_kwh) * (self.giving_kwh > 0)
            if self.system.lends
            else taking
        )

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
            ahead = entries[self.peak_flags.stop :].astype(float).reshape(-1, self.forecast_hours)
            more["forecast"] = np.sinh(2 * ahead) * self._forecast_scales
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
            values = np.concatenate(
                [np.ravel(getattr(seen, name)) for name in self.observed.slices], dtype=float
            )
            observation[self.observed.first : self.observed.stop] = [
                *map(coded, values, self.scales, self.logarithmic)
            ]
        if len(system.peak_prices):
            observation[self.peak_flags] = seen.peak_counts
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
    ) -> Floats:
        """The action for physical values, each a number or an array. Values past a rating are clipped to it."""
        hours, stations = self.system.slot_hours, self.system.stations
        return self.write(
            spread("battery_kw", battery_kw, stations) * hours,
            spread("shed_ratio", shed_ratio, stations),
            spread("flow_kw", flow_kw, self.flows) * hours,
            spread("vehicle_kw", vehicle_kw, len(self.charging_kwh)) * hours,
            spread("curtail_ratio", curtail_ratio, stations),
        )

    def decode_action(self, action: ArrayLike) -> Action:
        """What an action requests, before any projection."""
        system, asked = self.system, self.action.cut(self.checked(action, ()))
        battery_kwh = np.array(
            [battery_request_kwh(system.params, i, a) for i, a in enumerate(asked["battery"])]
        )
        flow_kwh, more = asked["flow"] * system.network.limit_kwh[: self.flows], {}
        if "charging" in asked:
            kwh = (
                np.maximum(asked["charging"], 0) * self.charging_kwh
                + np.minimum(asked["charging"], 0) * self.giving_kwh
            )
            more["vehicle_kw"] = kwh / system.slot_hours
        if "curtail_ratio" in asked:
            ratios = np.maximum(asked["curtail_ratio"], 0)
            more["curtail_ratio"] = np.bincount(self.groups["curtailing station"], ratios, system.stations)
        shed_ratio = np.maximum(asked["shed_ratio"], 0.0)
        return Action(battery_kwh / system.slot_hours, shed_ratio, flow_kwh / system.slot_hours, **more)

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
