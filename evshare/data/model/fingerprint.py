"""Digests a scenario's values. Stored results hold these digests, so the bytes that a value gives must never change."""

import hashlib
from collections.abc import Iterator
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from evshare.data.model.declared import first_format, stored_fields
from evshare.data.model.device import Device
from evshare.data.model.parking import Vehicles
from evshare.data.model.session_table import Sessions
from evshare.errors import EvshareError


def digest(scenario: Any) -> str:
    total = hashlib.sha256(b"".join(_pieces(scenario, without=("tariff", "stations"))))
    for part in (scenario.tariff, *scenario.stations):
        for piece in _pieces(part):
            total.update(piece)
    return total.hexdigest()


def _pieces(part: Any, without: tuple[str, ...] = ()) -> Iterator[bytes | memoryview]:
    for field, value in stored_fields(part):
        if not field.compare or field.name in without:
            continue
        if isinstance(value, Vehicles | Sessions):
            yield from _pieces(value)
            continue
        if first_format(field) >= 3:  # which of the optional arrays this is
            yield field.name.encode()
        yield value.data if isinstance(value, np.ndarray) else f"{field.name}={as_text(value)}".encode()


def as_text(value: Any) -> str:
    if isinstance(value, Device):
        return value.kind() + as_text(tuple(sorted(device_values(value).items())))
    if is_dataclass(value):
        inside = (f"{field.name}={as_text(each)}" for field, each in stored_fields(value) if field.compare)
        return f"{type(value).__qualname__}({', '.join(inside)})"
    if isinstance(value, tuple):
        return f"({', '.join(map(as_text, value))}{',' * (len(value) == 1)})"
    if isinstance(value, np.ndarray):
        return f"{value.dtype.str}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    return repr(value)  # a number, a flag, text, a time or None


def device_values(device: Device) -> dict[str, Any]:
    """A device's fields, in the types that a file gives back."""

    def storable(key: str, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return tuple(storable(key, item) for item in value)
        value = value.item() if isinstance(value, np.generic) else value
        is_numbers = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        if is_numbers or type(value) in (bool, int, float, str, type(None)):
            return value
        raise EvshareError(
            f"{device.kind()}: {key} holds {value!r:.60}, which cannot be saved. Give a field numbers, flags or "
            "text, and make anything else a method or a class attribute."
        )

    return {field.name: storable(field.name, value) for field, value in stored_fields(device)}
