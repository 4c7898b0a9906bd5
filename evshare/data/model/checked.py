"""What the parts of a scenario share: they check their values, and cannot be changed afterwards."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import InitVar, dataclass, field
from datetime import datetime
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from evshare.arrays import Floats, frozen
from evshare.data.model import limits
from evshare.data.model.declared import Series, field_rules, series_quantities
from evshare.errors import EvshareError, check_choice, check_flag, check_number, check_whole


class TimeIndex(NamedTuple):
    """The time index that a pandas Series came with."""

    key: str
    start: datetime
    slot_minutes: float


class Immutable:
    """What the frozen dataclasses share: copies are needless, and arrays stay read-only through pickle."""

    def _set(self, key: str, value: object) -> None:
        object.__setattr__(self, key, value)

    def _number(self, key: str, low: float, high: float = np.inf, *, above: bool = False) -> None:
        self._set(key, check_number(key, getattr(self, key), low, high, above=above))

    def _check_name(self, kind: str) -> None:
        if not isinstance(name := vars(self)["name"], str) or not name.strip():
            raise EvshareError(f"A {kind}'s name must be some text, not {name!r}.")

    def _unlimited_as_none(self, *keys: str) -> None:
        for key in keys:
            if isinstance(limit := getattr(self, key), Real) and limit == np.inf:
                self._set(key, None)

    def _check_fields(self) -> None:
        """Hold each field to what its type declares."""
        for key, rule, kind, may_be_none in field_rules(type(self)):
            if (value := getattr(self, key)) is None and may_be_none:
                continue
            if kind is Series:
                self._series(key, rule.low, rule.high)  # type: ignore[attr-defined]
            elif kind is float:
                self._number(key, rule.low, rule.high, above=rule.above)
            elif kind is int:
                self._set(key, check_whole(key, value, rule.low, rule.high))
            elif kind is bool:
                check_flag(key, value)
            else:
                check_choice(key, value, rule.names)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        for key, value in state.items():
            self._set(key, frozen(value) if isinstance(value, np.ndarray) else value)


@dataclass(frozen=True, eq=False)
class HasSeries(Immutable):
    stamps: tuple[TimeIndex, ...] = field(default=(), init=False, repr=False)
    # The slots and slot_minutes of the first scenario that held the series. `dataclasses.replace` hands it on.
    _placed: InitVar[tuple[int, float] | None] = field(default=None, kw_only=True)

    def known_slot_minutes(self) -> float | None:
        """The slot length that the series had in a scenario, unless their number of slots has changed since."""
        slots, slot_minutes = vars(self).get("_placed") or (0, None)
        return slot_minutes if any(len(values) == slots for values in self.series().values()) else None

    def _series(self, key: str, low: float, high: float) -> None:
        given = getattr(self, key)
        self._set("stamps", self.stamps + _stamps(key, given))
        self._set(key, _checked_series(key, given, low, high))

    def series(self) -> dict[str, Floats]:
        """The fields that hold one value per slot."""
        values = ((key, getattr(self, key)) for key in series_quantities(type(self)))
        return {key: value for key, value in values if isinstance(value, np.ndarray)}


def _stamps(key: str, given: Series) -> tuple[TimeIndex, ...]:
    index = getattr(given, "index", None)
    if index is None or not hasattr(index, "tz") or len(index) < 2:
        return ()
    if index.hasnans or not limits.YEARS[0] <= index[0].year <= limits.YEARS[1]:
        raise EvshareError(f"{key} has a missing or impossible time in its index. Correct it.")
    steps_s = (index[1:] - index[:-1]).total_seconds()
    if steps_s.min() != steps_s.max() or steps_s.min() <= 0:
        raise EvshareError(
            f"{key} has an uneven or unsorted time index. Sort it and resample it to the slot."
        )
    return (TimeIndex(key, index[0].to_pydatetime(), steps_s[0] / 60),)


def _checked_series(key: str, given: Series, low: float, high: float) -> float | Floats:
    if np.isscalar(given) or given is None:
        return check_number(key, given, low, high)
    try:
        values = np.asarray(given)
        if values.ndim == 1:
            limits.check_size(1, len(values))
        # float32 stays as it is: it halves the memory of large synthetic scenarios.
        values = np.array(values, dtype=np.float32 if values.dtype == np.float32 else np.float64)
    except EvshareError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise EvshareError(f"{key} must be a number or a series of numbers: {error}") from None
    if values.ndim != 1 or not len(values):
        raise EvshareError(f"{key} must hold one value per slot, but has shape {values.shape}.")
    if not low <= values.min() <= values.max() <= high:
        slot = int(np.argmin((values >= low) & (values <= high)))
        check_number(f"{key} at slot {slot}", float(values[slot]), low, high)
    return frozen(values)


def check_same_length(series: dict[str, Floats]) -> None:
    by_length = {len(values): key for key, values in series.items()}
    if len(by_length) > 1:
        found = ", ".join(f"{key} has {length:,}" for length, key in by_length.items())
        raise EvshareError(f"All series need the same number of slots, but {found}.")


def in_slots(series: Series, first: int, stop: int) -> Floats:
    if isinstance(series, np.ndarray):
        return series[first:stop].astype(np.float64)
    return np.full(stop - first, series)


def is_empty(cell: object) -> bool:
    """As text, so that the missing values of numpy and pandas need neither."""
    return str(cell).strip() in ("", "None", "nan", "NaT", "<NA>")


def listed(key: str, given: Any) -> tuple[Any, ...]:
    if isinstance(given, str | Mapping) or not np.iterable(given):
        raise EvshareError(f"{key} must be a list, not {given!r:.60}.")
    return tuple(given)


@contextmanager
def blaming(what: object) -> Iterator[None]:
    """Put a file's or key's name in front of any message raised inside."""
    try:
        yield
    except EvshareError as error:
        raise EvshareError(f"{what}: {error}") from None
    except OSError as error:
        raise EvshareError(f"{what}: it cannot be read: {error.strerror or error}.") from None
