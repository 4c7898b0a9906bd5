"""The audit of users' own devices. Their declarations and their own methods are all that it can hold them to."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.checked import in_slots
from evshare.data.model.device import Device
from evshare.data.model.quantity import Cost, State
from evshare.envs.own_devices import range_kw, stepped
from evshare.evaluate.playing.episode import Trajectory
from evshare.evaluate.scoring.audit_basis import SLACK, AuditBasis


class DeviceChecks:
    """Steps each device again, for all slots at once, from the states and the powers that were recorded."""

    def __init__(self, basis: AuditBasis, played: Trajectory) -> None:
        self._basis, self._played, self._zeros = basis, played, np.zeros_like(played.grid_kw)
        self.devices = [
            (i, each) for i, station in enumerate(basis.scenario.stations) for each in station.devices
        ]
        self._outcomes = [(i, each, stepped(each, self._now(i, each))) for i, each in self.devices]
        self._kinds = list(dict.fromkeys(type(device) for _, device in self.devices))
        powers_kw = [getattr(played, kind.setpoint()) for kind in self._kinds]
        self.taken_kw, self.turnover_kw = (
            sum(powers_kw, self._zeros),
            sum(map(np.abs, powers_kw), self._zeros),
        )

    def _now(self, i: int, device: Device) -> SimpleNamespace:
        first, stop, played = self._basis.first, self._basis.stop, self._played
        now = {name: in_slots(getattr(device, name), first, stop) for name in device.input_keys()}
        for name, state in device.declared(State).items():
            now[name] = np.append(device.amount(state.initial), getattr(played, name)[:-1, i])
        now[device.setpoint()] = getattr(played, device.setpoint())[:, i].copy()
        return SimpleNamespace(hours=self._basis.scenario.slot_hours, **now)

    def violations(self) -> int:
        """Slots with a power past its limits, a state out of its range, or a record that `step` does not give."""
        count = 0
        for i, device, outcome in self._outcomes:
            kw, (low, high) = getattr(self._played, device.setpoint())[:, i], range_kw(device)
            least, most = device.limits(self._now(i, device))
            good = _within(kw, np.clip(least, low, 0), np.clip(most, 0, high), high - low)
            for name, values in outcome.items():
                if isinstance(state := device.quantities[name], State):
                    good &= _within(
                        values, device.amount(state.low), device.amount(state.high), device.scale(name)
                    )
                if name not in device.declared(Cost):
                    good &= _within(getattr(self._played, name)[:, i], values, values, np.abs(values).max())
            count += int(np.count_nonzero(~good))
        return count

    def costs(self) -> list[Floats]:
        """[slot, station] for each declared cost, in the order of the record."""
        due = {name: self._zeros.copy() for kind in self._kinds for name in kind.declared(Cost)}
        for i, device, outcome in self._outcomes:
            for name in device.declared(Cost):
                due[name][:, i] = outcome[name]
        return list(due.values())

    def requests(self) -> list[tuple[Floats, Floats, Any]]:
        """For each device: the kW that were asked for, those that were taken, and the span of its entry."""
        played = self._played
        return [
            (*(getattr(played, key)[:, [i]] for key in (f"requested_{name}", name)), np.ptp(range_kw(device)))
            for i, device in self.devices
            for name in [device.setpoint()]
        ]


def _within(values: Floats, low: Any, high: Any, size: float) -> Any:
    return (values >= low - SLACK * (1 + size)) & (values <= high + SLACK * (1 + size))
