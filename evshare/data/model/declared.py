"""What the fields of a scenario's dataclasses declare. Its files, its fingerprint and its resampling follow from that.

A field's type says whether it holds a `Series`, or other parts. Its metadata may give:

- `format`: the first file format that has it, as in `FORMAT_2`;
- `key`: its name in a scenario file, where that differs;
- `quantity`: the unit of a series. Without one, a name that ends in `_kw` is a power, and any other plain numbers.

A field with `compare=False` changes no result, and is left out of the fingerprint.
"""

from collections.abc import Iterator
from dataclasses import Field, fields, is_dataclass
from functools import cache
from typing import Annotated, Any, get_args

import numpy as np

NEWEST_FORMAT = 4
FORMAT_2, FORMAT_3, FORMAT_4 = ({"format": number} for number in (2, 3, 4))
PRICE, POWER, IRRADIANCE, CARBON, PLAIN = "per kWh", "kW", "W/m²", "kg per kWh", "plain numbers"

Series = Annotated[Any, "series"]
"""A number, or one value per slot: a list, an array or a pandas Series. Stored as a float or an array."""


def _within(annotation: Any) -> Iterator[Any]:
    yield annotation
    for inner in get_args(annotation):
        yield from _within(inner)


def part_class(field: Field[Any]) -> Any:
    """The dataclass that a field holds one or several of, or None."""
    return next(filter(is_dataclass, _within(field.type)), None)


@cache
def series_quantities(part: type) -> dict[str, str]:
    """The fields of a dataclass that take a series, and the quantity of each."""
    return {
        field.name: field.metadata.get("quantity", POWER if field.name.endswith("_kw") else PLAIN)
        for field in fields(part)
        if "input" in field.metadata or Series in _within(field.type)
    }


def first_format(field: Field[Any]) -> int:
    return field.metadata.get("format", 1)


def stored_fields(part: Any) -> Iterator[tuple[Field[Any], Any]]:
    """Fields and values, but for those of later formats that are at their default: so older files and digests hold."""
    for field in fields(part):
        value = getattr(part, field.name)
        if field.init and (
            first_format(field) == 1 or isinstance(value, np.ndarray) or value != field.default
        ):
            yield field, value


def format_of(value: Any) -> int:
    """The earliest format that can hold a scenario, or a part of one."""
    if isinstance(value, tuple):
        return max(map(format_of, value), default=1)
    stored = stored_fields(value) if is_dataclass(value) else ()
    return max((max(first_format(field), format_of(inner)) for field, inner in stored), default=1)
