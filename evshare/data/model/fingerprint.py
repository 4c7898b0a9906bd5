"""Digests a scenario's values. A field of a later format counts only where it is set, so older digests hold."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from evshare.data.model.checked import FORMAT_3, is_unset
from evshare.data.model.parking import Vehicles
from evshare.data.model.session_table import Sessions

_SKIPPED = ("stations", "tariff", "stamps", "notes", "zone")


def digest(parts: list[Any]) -> str:
    total = hashlib.sha256()
    for part in parts:
        for piece in _pieces(part):
            total.update(piece)
    return total.hexdigest()


def _pieces(part: Any) -> Iterator[bytes | memoryview]:
    for field in fields(part):
        value = getattr(part, field.name)
        if field.name in _SKIPPED or is_unset(field, value):
            continue
        if isinstance(value, Vehicles | Sessions):
            yield from _pieces(value)
        elif field.name == "demand_charges":  # their text is digested, and had no windows before format 3
            yield f"{field.name}={value!r}".replace(", window_minutes=None", "").encode()
        else:
            yield field.name.encode() * (field.metadata == FORMAT_3)
            yield value.data if isinstance(value, np.ndarray) else f"{field.name}={value!r}".encode()
