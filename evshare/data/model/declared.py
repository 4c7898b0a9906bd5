"""What the fields of a scenario's dataclasses declare. Its files, its fingerprint and its resampling follow from that.

A field's type says whether it holds a `Series` or other parts, and gives its `Range` or its `Choices`. Its metadata may
give `format`, the first file format that has it, and `key`, its name in a scenario file where that differs.

A series whose type names no quantity is a power if its name ends in `_kw`, and otherwise plain numbers.
A field with `compare=False` changes no run, and is left out of the fingerprint.
"""

from collections.abc import Callable, Iterator
from dataclasses import Field, fields, is_dataclass
from functools import cache
from typing import Annotated, Any, NamedTuple, TypeVar, get_args

import numpy as np

from evshare.data.model import limits

NEWEST_FORMAT = 4
FORMAT_2, FORMAT_3, FORMAT_4 = ({"format": number} for number in (2, 3, 4))
PRICE, POWER, IRRADIANCE, CARBON, PLAIN = "per kWh", "kW", "W/m²", "kg per kWh", "plain numbers"

Series = Annotated[Any, "series"]
"""A number, or one value per slot: a list, an array or a pandas Series. Stored as a float or an array."""


class Range(NamedTuple):
    low: Any = -np.inf
    high: float = np.inf
    above: bool = False  # whether `low` itself is refused


class Choices(NamedTuple):
    names: tuple[str, ...]


Size = Annotated[float, Range(0, limits.POWER_KW)]  # in kW or kWh
Share = Annotated[float, Range(0, 1)]
Efficiency = Annotated[float, Range(limits.LEAST_EFFICIENCY, 1)]
UnitCost = Annotated[float, Range(0, limits.PRICE_PER_KWH)]
Penalty = Annotated[float, Range(0, limits.PENALTY_PER_KWH)]
Price = Annotated[float, Range(-limits.PRICE_PER_KWH, limits.PRICE_PER_KWH)]
PowerSeries = Annotated[Series, Range(0, limits.POWER_KW)]
SignedPowerSeries = Annotated[Series, Range(-limits.POWER_KW, limits.POWER_KW), POWER]
PriceSeries = Annotated[Series, Range(-limits.PRICE_PER_KWH, limits.PRICE_PER_KWH), PRICE]
CarbonSeries = Annotated[Series, Range(0, limits.CARBON_KG_PER_KWH), CARBON]


Found = TypeVar("Found")


def per_class(find: Callable[[Any], Found]) -> Callable[[type], Found]:
    """`cache`, which mypy does not let take a class."""
    return cache(find)


def _within(annotation: Any) -> Iterator[Any]:
    yield annotation
    for inner in get_args(annotation):
        yield from _within(inner)


def _declarations(part: type) -> dict[str, tuple[Any, ...]]:
    """For each field of a dataclass, all that its type is made of."""
    return {field.name: tuple(_within(field.type)) for field in fields(part)}


@per_class
def field_rules(part: type) -> list[tuple[str, Any, Any, bool]]:
    """For each field that declares a check: its name, its `Range` or `Choices`, its kind, and whether None will do."""
    rules = []
    for key, declared in _declarations(part).items():
        rule = next((each for each in declared if isinstance(each, Range | Choices)), None)
        kind = (
            Series
            if "series" in declared
            else next((each for each in (float, int, bool) if each in declared), str)
        )
        if rule or kind in (Series, bool):
            rules.append((key, rule or Range(), kind, type(None) in declared))
    return rules


def part_class(field: Field[Any]) -> Any:
    """The dataclass that a field holds one or several of, or None."""
    return next(filter(is_dataclass, _within(field.type)), None)


@per_class
def series_quantities(part: type) -> dict[str, str]:
    """The fields of a dataclass that take a series, and the quantity of each."""
    return {
        key: next(
            (each for each in (PRICE, CARBON, POWER) if each in declared),
            POWER if key.endswith("_kw") else PLAIN,
        )
        for key, declared in _declarations(part).items()
        if "series" in declared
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
