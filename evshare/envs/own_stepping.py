"""Steps users' own devices, in Python, around the compiled step."""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model.device import Device
from evshare.data.model.quantity import Cost, State
from evshare.envs.fields import PROJECTED, REWARD, ROUNDING
from evshare.envs.own_devices import feasible_kw, opening_states, outcome_names, present_of, range_kw, stepped

SUMS = "taking_kwh", "feeding_kwh"  # the states through which the compiled step sees them


class _Member(NamedTuple):
    device: Device
    inputs: dict[str, Any]  # each a number, or a series over all the scenario's slots
    station: int
    place: int  # among the devices of its class
    entry: int  # of the action


class OwnDevices:
    """Those of a simulator. `envs` is always an array of its environments."""

    def __init__(self, simulator: Any) -> None:
        self._simulator, self._hours, self._members = simulator, simulator.system.slot_hours, list[_Member]()
        for kind, by_station in simulator.system.devices.items():
            first_entry = simulator.codec.action.slices[kind.setpoint().removesuffix("_kw")].start
            for place, (i, device) in enumerate(by_station.items()):
                whole = next(each for each in simulator.scenario.stations[i].devices if type(each) is kind)
                inputs = {name: getattr(whole, name) for name in kind.input_keys()}
                self._members.append(_Member(device, inputs, i, place, first_entry + place))

    def _now(self, member: _Member, envs: Ints) -> SimpleNamespace:
        return present_of(
            member.device, self._hours, lambda name: self._simulator.state_of(name)[envs, member.place]
        )

    def begin(self, envs: Ints) -> None:
        simulator = self._simulator
        for name, values in opening_states(simulator.system.devices, simulator.system.stations).items():
            simulator.state_of(name)[envs] = values[simulator.codec.observed.stations[name]]
        self._show_inputs(envs)

    def _show_inputs(self, envs: Ints) -> None:
        slots = self._simulator.present_slots()[envs]
        for member in self._members:
            for name, series in member.inputs.items():
                self._simulator.state_of(name)[envs, member.place] = (
                    series[slots] if np.ndim(series) else series
                )

    def fill_defaults(self, actions: Floats) -> None:
        """Write each device's default into a batch of actions, and request it, for controls with no entry for it."""
        envs = np.arange(self._simulator.size)
        for member in self._members:
            device, now = member.device, self._now(member, envs)
            kw, (low, high) = feasible_kw(device, now, device.default(now)), range_kw(device)
            actions[:, member.entry] = kw / np.where(kw < 0, -low or 1, high or 1)
        self.request(envs, actions)

    def request(self, envs: Ints, actions: Floats) -> None:
        """Cut what the actions ask for to what each device can do, and hand the sums to the compiled step."""
        simulator, self._requests_kw = self._simulator, []
        self._sums_kwh = np.zeros((len(SUMS), len(envs), simulator.system.stations))
        for member in self._members:
            entry, (low, high) = actions[envs, member.entry], range_kw(member.device)
            asked_kw = np.maximum(entry, 0) * high - np.minimum(entry, 0) * low
            kw = feasible_kw(member.device, self._now(member, envs), asked_kw)
            self._requests_kw.append((asked_kw, kw))
            self._sums_kwh[:, :, member.station] += np.maximum([kw, -kw], 0) * self._hours
        for name, kwh in zip(SUMS, self._sums_kwh, strict=True):
            simulator.state_of(name)[envs] = kwh

    def settle(self, envs: Ints, records: Floats) -> None:
        """Step each device, with any cut by the connection shared pro rata, and add it to the records."""
        simulator, sums_kwh = self._simulator, self._sums_kwh
        left_kwh = np.array([simulator.state_of(name)[envs] for name in SUMS])
        taken, fed = np.divide(left_kwh, sums_kwh, out=np.ones_like(sums_kwh), where=sums_kwh > 0)
        columns = simulator.record.cut(records) | simulator.costs.cut(records)
        for kind in simulator.system.devices:  # a station without one records zeros
            for name in (*outcome_names(kind), kind.setpoint(), f"requested_{kind.setpoint()}"):
                columns[name][envs] = 0.0
        for member, (asked_kw, kw) in zip(self._members, self._requests_kw, strict=True):
            device, i, now = member.device, member.station, self._now(member, envs)
            records[envs, PROJECTED] += abs(asked_kw - kw) > ROUNDING * np.ptp(range_kw(device))
            columns[f"requested_{device.setpoint()}"][envs, i] = asked_kw
            columns[device.setpoint()][envs, i] = done_kw = kw * np.where(kw < 0, fed[:, i], taken[:, i])
            setattr(now, device.setpoint(), done_kw)
            for name, values in stepped(device, now).items():
                columns[name][envs, i] = values
                if isinstance(device.quantities[name], State):
                    simulator.state_of(name)[envs, member.place] = values
                elif isinstance(device.quantities[name], Cost):
                    records[envs, REWARD] -= values
        self._show_inputs(envs)
