"""Turns actions to and from physical quantities."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing, compiled, inlined
from evshare.data.model.quantity import Setpoint
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.fields import (
    Field,
    Layout,
    per_slot,
)
from evshare.envs.own_devices import range_kw
from evshare.envs.quantities import Action, Decision
from evshare.envs.system import System
from evshare.errors import EvshareError


def spread(key: str, value: ArrayLike, size: int) -> Floats:
    """`size` values, from as many or from one number. Compiled code would read past the end of too few."""
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype == float:
        return value
    if np.shape(value) not in ((), (size,)):
        raise EvshareError(f"{key} must be a number or hold {size} values, not {np.shape(value)}.")
    return np.full(size, value, dtype=float)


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


class ActionCodec:
    """The half of `Codec` for actions."""

    def __init__(self, system: System, flows_in_action: bool, by_station: bool) -> None:
        self.system, self.by_station = system, by_station
        self.flows = system.links if flows_in_action else 0
        self.groups = {**system.groups(by_station), "chosen link": system.network.ends[: self.flows, 0]}
        self.action = Layout(system.fields(Setpoint), self.groups)
        self.action_size = self.action.stop
        self._ranges = self.action.table(self._range)  # [entry, (high, low, whether it rounds down)]
        self.charging_kwh = self._ranges[self.action.slices.get("charging", slice(0)), 0].copy()

    def _range(self, field: Field) -> tuple[Any, ...]:
        """In kWh per slot, or as a ratio."""
        if devices := self.system.devices_with(field.name):
            low, high = np.transpose([range_kw(each) for each in devices]) * self.system.slot_hours
        else:
            amounts = field.quantity.low, field.quantity.high
            low, high = (each(self.system, self.by_station) if callable(each) else each for each in amounts)
        return high, low, field.quantity.rounds_down

    @cached_property
    def action_names(self) -> list[str]:
        names, links = self.action.names(self.system.names), self.system.link_names[: self.flows]
        names[self.action.slices["flow"]] = [f"{first}/flow from {second}" for first, second in links]
        return names

    def action_space(self) -> "Box[Any]":
        return Box(-1.0, 1.0, (self.action_size,), np.float32)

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
            found[field.name] = (
                self.system.padded(self.groups[field.per], values) if field.quantity.padded else values
            )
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
