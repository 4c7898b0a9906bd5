"""Adds a user's own device to the program, from what its `plan` returns."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from evshare.arrays import Ints
from evshare.data.model.device import Device
from evshare.data.model.quantity import Cost, Input, State
from evshare.envs.own_devices import checked_outcome, range_kw
from evshare.errors import EvshareError
from evshare.planning.case import Case
from evshare.planning.linear import Constraint, Linear
from evshare.planning.sparse_model import Model, Place


class DeviceProgram:
    """What a device's `plan` is given, to add variables and constraints of its own."""

    def __init__(self, model: Model, at: Place) -> None:
        self._model, self._at = model, at._replace(slots=1, size_kwh=np.inf)

    def variable(self, low: Any, high: Any) -> Linear:
        """A new unknown in each step. Its bounds are finite numbers, or arrays such as an input."""
        if not (np.isfinite(low).all() and np.isfinite(high).all() and np.all(np.less_equal(low, high))):
            raise EvshareError(
                f"program.variable needs finite bounds, the lower first, not {low!r:.40}, {high!r:.40}."
            )
        return Linear([(self._model.variables(self._at, low, high), 1.0)])

    def require(self, constraint: Constraint) -> None:
        """Keep `a <= b`, `a >= b` or `a == b` in each step."""
        if not isinstance(constraint, Constraint):
            raise EvshareError(
                "program.require takes a comparison with an expression on one side, such as a <= b."
            )
        rows = self._model.rows(self._at, -constraint.expression.constant, constraint.equal)
        for variables, factor in constraint.expression.terms:
            self._model.add(rows, variables, factor)

    def _terms(self, value: Any) -> list[tuple[Ints, Any]]:
        """An expression's terms, with its constant as a variable that is fixed."""
        expression = Linear.of(value)
        constant = expression.constant
        return expression.terms + (self.variable(constant, constant).terms if np.any(constant) else [])


def add_device(
    model: Model, at: Place, balance: Ints, case: Case, i: int, device: Device, slot_hours: float
) -> Ints:
    """state' = plan(state, power, inputs) in each step. Returns the kWh that it takes. `at` is its station's steps."""
    program, steps, setpoint = DeviceProgram(model, at), case.steps, device.setpoint()
    hours, is_first = steps.slots * slot_hours, np.arange(len(steps.slots)) == 0
    low_kw, high_kw = range_kw(device)
    taken = model.variables(at._replace(size_kwh=np.inf), low_kw * hours, high_kw * hours)
    model.add(balance, taken, -1)
    now: dict[str, Any] = {"hours": hours, setpoint: Linear([(taken, 1 / hours)])}
    for name in device.declared(Input):
        now[name] = steps.total(case.devices[name][: steps.edges[-1], i]) / steps.slots
    after = {}
    for name, state in device.declared(State).items():
        low, high = device.amount(state.low), device.amount(state.high)
        after[name] = program.variable(low, high)
        before = np.roll(after[name].terms[0][0], 1)
        now[name] = Linear([(before, 1.0 - is_first)], np.clip(case.devices[name][i], low, high) * is_first)

    outcome = checked_outcome(
        device, "plan", _planned(device, now, program), [*after, *device.declared(Cost)]
    )
    for name, variable in after.items():
        program.require(variable == outcome[name])
    for name, value in {**outcome, **after, setpoint: now[setpoint]}.items():
        for variables, factor in program._terms(value):
            if name in device.declared(Cost):
                model.add_cost(variables, factor)
            else:  # an output holds a power as kWh per step
                model.output(
                    name,
                    variables,
                    factor * (hours if name.endswith("_kw") else 1),
                    (np.arange(len(hours)), i),
                )
    return taken


def _planned(device: Device, now: dict[str, Any], program: DeviceProgram) -> Any:
    try:
        return device.plan(SimpleNamespace(**now), program)
    except TypeError as error:
        raise EvshareError(
            f"The planners need {device.kind()} as a linear program, and its plan failed: {error}. Write a method "
            "plan(self, now, program) that only adds expressions and scales them, and states a minimum or a maximum "
            "with program.variable and program.require."
        ) from error
