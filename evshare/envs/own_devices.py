"""Users' own devices, as the step, the controllers and the audit call them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.data import Scenario
from evshare.data.model.checked import in_slots
from evshare.data.model.device import Device
from evshare.data.model.quantity import Cost, Input, Record, Setpoint, State
from evshare.envs.fields import BUILT_IN, DEMAND, PV, ROUNDING, fields_of, per_slot
from evshare.envs.quantities import Reading
from evshare.errors import EvshareError

Devices = Mapping[type[Device], Mapping[int, Device]]  # by class, and then by station
# What readings, `info`, a device's `now`, frames, scores and the tables of results call something else.
TAKEN = """
    slot hours stations buy_price sell_price hour_of_week forecast pv_kw demand_kw flexible_kw shed_budget count index
    cost costs projected episode_index station_costs import_kw charger_kw from_peers_kw placed to_frame time
    policy station month seed days bill total adjusted carbon total_cost adjusted_cost carbon_cost promise max_shed
    max_shed_ratio stored_credit exported_kwh from_peers_kwh requested_kwh delivered_kwh shared_kwh lent_kwh
    lost_load_kwh short_of_uncontrolled_kwh fixed_charge sharing_carbon_cost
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
    if not found:
        return found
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


def observed_states(devices: Devices, reading: Reading) -> dict[str, Floats]:
    return {name: getattr(reading, name) for kind in devices for name in kind.declared(State)}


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


def outcome_names(device: Device | type[Device]) -> list[str]:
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
    decided: dict[str, Floats] = {
        per_slot(kind.setpoint()): np.zeros(len(reading.stations)) for kind in devices
    }
    for i, device in each_device(devices):
        name = per_slot(device.setpoint())
        now = present_of(device, hours, lambda key, i=i: getattr(reading, key)[i : i + 1])
        asked_kw = planned_kwh[name][i] / hours if planned_kwh else device.default(now)
        decided[name][i] = kwh = feasible_kw(device, now, asked_kw).item() * hours
        stations[i, DEMAND if kwh > 0 else PV] += abs(kwh)
    return decided, reading._replace(stations=stations)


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
