"""Calls users' own devices, in Python, around the compiled step."""

from collections import Counter
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data import Scenario
from evshare.data.model.checked import in_slots
from evshare.data.model.device import Device
from evshare.data.model.quantity import Cost, Input, Record, Setpoint, State
from evshare.envs.fields import BUILT_IN, DEMAND, PROJECTED, PV, REWARD, ROUNDING, fields_of, per_slot
from evshare.envs.quantities import Reading
from evshare.errors import EvshareError

Devices = Mapping[type[Device], Mapping[int, Device]]  # by class, and then by station
# What readings, `info`, a device's `now`, frames, scores and the tables of results call something else.
TAKEN = """
    slot hours stations buy_price sell_price hour_of_week forecast pv_kw demand_kw flexible_kw shed_budget count index
    cost costs projected episode_index station_costs import_kw charger_kw from_peers_kw placed to_frame time
    policy station month seed days bill total adjusted carbon total_cost adjusted_cost carbon_cost promise max_shed
    max_shed_ratio stored_credit exported_kwh from_peers_kwh requested_kwh delivered_kwh shared_kwh lent_kwh
    lost_load_kwh short_of_uncontrolled_kwh
"""


def by_kind(scenario: Scenario) -> dict[type[Device], dict[int, Device]]:
    """The scenario's own devices, without their series."""
    found: dict[type[Device], dict[int, Device]] = {}
    for i, station in enumerate(scenario.stations):
        for device in station.devices:
            found.setdefault(type(device), {})[i] = device.without_inputs()
    for name, count in Counter(kind.kind() for kind in found).items():
        if count > 1:
            raise EvshareError(f"Two classes of device are called {name}. Use one for all, or rename one.")
    taken = {*TAKEN.split(), *(name for field in BUILT_IN for name in (field.name, field.key))}
    taken |= {f"{field.name}_cost" for field in BUILT_IN if isinstance(field.quantity, Cost)}
    for kind in found:
        names = {name for field in fields_of(kind) for name in (field.name, field.key)}
        names |= {per_slot(kind.setpoint()), *(f"{name}_cost" for name in kind.declared(Cost))}
        for name in sorted(names & taken):
            raise EvshareError(
                f"{kind.kind()} declares {name}, which already names something else here. Rename it."
            )
        taken |= names
    return found


def each_device(devices: Devices) -> Iterator[tuple[int, Device]]:
    """With the number of its station."""
    for by_station in devices.values():
        yield from by_station.items()


def inputs_of(scenario: Scenario, i: int, device: Device) -> dict[str, Any]:
    """The inputs of station i's device of that class: each a number, or a series over all the scenario's slots."""
    whole = next(each for each in scenario.stations[i].devices if type(each) is type(device))
    return {name: getattr(whole, name) for name in whole.input_keys()}


def device_inputs(scenario: Scenario, first: int, stop: int) -> dict[str, Floats]:
    """By name, as [slot, station], with 0 at stations that lack the device."""
    found: dict[str, Floats] = {}
    for i, station in enumerate(scenario.stations):
        for device in station.devices:
            for name in device.input_keys():
                table = found.setdefault(name, np.zeros((max(stop - first, 0), len(scenario.stations))))
                table[:, i] = in_slots(getattr(device, name), first, first + len(table))
    return found


def opening_states(devices: Devices, stations: int) -> dict[str, Floats]:
    """By name, as [station]."""
    found: dict[str, Floats] = {}
    for i, device in each_device(devices):
        for name, state in device.declared(State).items():
            found.setdefault(name, np.zeros(stations))[i] = device.amount(state.initial)
    return found


def present_of(device: Device, hours: float, values: Any) -> SimpleNamespace:
    """The `now` that a device's methods take. `values` gives an input or a state by its name."""
    return SimpleNamespace(
        hours=hours, **{name: values(name) for name in (*device.declared(Input), *device.declared(State))}
    )


def range_kw(device: Device) -> tuple[float, float]:
    """What its entry of the action spans."""
    setpoint = device.declared(Setpoint)[device.setpoint()]
    return device.amount(setpoint.low), device.amount(setpoint.high)


def feasible_kw(device: Device, now: SimpleNamespace, asked_kw: Any) -> Floats:
    """The nearest to a request that the device can take in this slot."""
    (low, high), (least, most) = range_kw(device), device.limits(now)
    slack = ROUNDING * (high - low)  # a state that was read from an observation may be just outside its range
    if not (np.all(least <= slack) and np.all(most >= -slack)):
        raise EvshareError(
            f"The limits of {device.kind()} must allow a power of zero, and are from {np.max(least):g} to "
            f"{np.min(most):g} kW. Put a price on what it lacks, as a Cost."
        )
    return np.clip(asked_kw, np.clip(least, low, 0), np.clip(most, 0, high))


def checked_outcome(device: Device, method: str, outcome: Any, needed: list[str]) -> Mapping[str, Any]:
    """What `step` or `plan` returned, if that holds the `needed` names and nothing undeclared."""
    given = set(outcome) if isinstance(outcome, Mapping) else set()
    if not isinstance(outcome, Mapping) or not set(needed) <= given <= set(outcome_names(device)):
        raise EvshareError(
            f"{device.kind()}.{method} must return a dict with the keys {', '.join(needed) or '(none)'}, "
            f"not {sorted(given) if given else outcome!r:.80}."
        )
    return outcome


def outcome_names(device: Device) -> list[str]:
    return [*device.declared(State), *device.declared(Record), *device.declared(Cost)]


def settle_devices(
    devices: Devices, hours: float, reading: Reading, planned_kwh: Mapping[str, Floats] | None = None
) -> tuple[dict[str, Floats], Reading]:
    """Gives each device what is planned for it, or else its default, as far as that can be done.

    Returns those fields of a `Decision`; and the reading in which they are demand and PV, for the other devices to
    work around.
    """
    if not devices:
        return {}, reading
    stations = reading.stations.copy()
    decided = {per_slot(kind.setpoint()): np.zeros(len(reading.stations)) for kind in devices}
    for i, device in each_device(devices):
        name = per_slot(device.setpoint())
        now = present_of(device, hours, lambda key, i=i: getattr(reading, key)[i : i + 1])
        asked_kw = planned_kwh[name][i] / hours if planned_kwh else device.default(now)
        decided[name][i] = kwh = feasible_kw(device, now, asked_kw).item() * hours
        stations[i, DEMAND if kwh > 0 else PV] += abs(kwh)
    return decided, reading._replace(stations=stations)


class OwnDevices:
    """Those of a simulator. `envs` is always an array of its environments."""

    def __init__(self, simulator: Any) -> None:
        self._simulator, self._hours = simulator, simulator.system.slot_hours
        # Each has its station, and its place in the group of its class.
        self._members = [
            (device, i, member)
            for by_station in simulator.system.devices.values()
            for member, (i, device) in enumerate(by_station.items())
        ]

    def _now(self, device: Device, member: int, envs: Ints) -> SimpleNamespace:
        return present_of(device, self._hours, lambda name: self._simulator.state_of(name)[envs, member])

    def _entries(self, device: Device, member: int) -> int:
        return self._simulator.codec.action.slices[device.setpoint().removesuffix("_kw")].start + member

    def begin(self, envs: Ints) -> None:
        simulator = self._simulator
        for name, values in opening_states(simulator.system.devices, simulator.system.stations).items():
            simulator.state_of(name)[envs] = values[simulator.codec.observed.stations[name]]
        self._show_inputs(envs)

    def _show_inputs(self, envs: Ints) -> None:
        simulator = self._simulator
        slots = simulator.present_slots()[envs]
        for device, i, member in self._members:
            for name, series in inputs_of(simulator.scenario, i, device).items():
                simulator.state_of(name)[envs, member] = series[slots] if np.ndim(series) else series

    def fill_defaults(self, actions: Floats) -> None:
        """Write each device's default into a batch of actions, for controls that have no entry for it."""
        envs = np.arange(len(actions))
        for device, _, member in self._members:
            now, (low, high) = self._now(device, member, envs), range_kw(device)
            kw = feasible_kw(device, now, device.default(now))
            actions[:, self._entries(device, member)] = kw / np.where(kw < 0, -low or 1, high or 1)

    def request(self, envs: Ints) -> None:
        """Cut what the actions ask for to what each device can do, and hand the sums to the compiled step."""
        simulator, self._requests = self._simulator, []
        self._sums_kwh = np.zeros((2, len(envs), simulator.system.stations))
        for device, i, member in self._members:
            now, (low, high) = self._now(device, member, envs), range_kw(device)
            entry = simulator.batch.actions[envs, self._entries(device, member)]
            asked_kw = np.maximum(entry, 0) * high - np.minimum(entry, 0) * low
            kw = feasible_kw(device, now, asked_kw)
            self._requests.append((asked_kw, kw))
            self._sums_kwh[:, :, i] += np.maximum([kw, -kw], 0) * self._hours
        simulator.state_of("taking_kwh")[envs], simulator.state_of("feeding_kwh")[envs] = self._sums_kwh

    def settle(self, envs: Ints, records: Floats) -> None:
        """Step each device, with any cut by the connection shared pro rata, and add it to the records."""
        simulator = self._simulator
        left_kwh = np.array([simulator.state_of(name)[envs] for name in ("taking_kwh", "feeding_kwh")])
        kept = np.divide(left_kwh, self._sums_kwh, out=np.ones_like(left_kwh), where=self._sums_kwh > 0)
        columns = simulator.record.cut(records) | simulator.costs.cut(records)
        for kind in simulator.system.devices:  # stations without one record zeros
            for field in fields_of(kind):
                if field.name in columns:
                    columns[field.name][envs] = 0.0
        for (device, i, member), (asked_kw, kw) in zip(self._members, self._requests, strict=True):
            low, high = range_kw(device)
            records[envs, PROJECTED] += abs(asked_kw - kw) > ROUNDING * (high - low)
            now, done = (
                self._now(device, member, envs),
                {device.setpoint(): kw * np.where(kw < 0, *kept[::-1, :, i])},
            )
            outcome = stepped(
                device, SimpleNamespace(**vars(now), **{key: kw.copy() for key, kw in done.items()})
            )
            for name, values in (outcome | done | {f"requested_{device.setpoint()}": asked_kw}).items():
                columns[name][envs, i] = values
            for name in device.declared(State):
                simulator.state_of(name)[envs, member] = outcome[name]
            records[envs, REWARD] -= sum(outcome[name] for name in device.declared(Cost))
        self._show_inputs(envs)


def stepped(device: Device, now: SimpleNamespace) -> dict[str, Floats]:
    """What the device's `step` returns, if that is a finite number for each name and each row of `now`."""
    shape, found = np.shape(getattr(now, device.setpoint())), {}
    for name, values in checked_outcome(device, "step", device.step(now), outcome_names(device)).items():
        if np.shape(values) not in ((), shape) or not np.isfinite(values).all():
            raise EvshareError(
                f"{device.kind()}.step must give {name} as finite numbers, in the shape of the arrays of `now`, "
                f"not {values!r:.60}."
            )
        found[name] = np.full(shape, values, float)
    return found
