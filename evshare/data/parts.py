"""The parts of a scenario. Each checks its own values and cannot be changed afterwards."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field
from datetime import datetime
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from evshare.arrays import Floats, frozen
from evshare.data import limits
from evshare.errors import EvshareError, check_number, check_whole

Series = Any
"""A number, or one value per slot: a list, an array or a pandas Series. Stored as a float or an array."""


class Stamps(NamedTuple):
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

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        for key, value in state.items():
            self._set(key, frozen(value) if isinstance(value, np.ndarray) else value)


@dataclass(frozen=True, eq=False)
class _HasSeries(Immutable):
    stamps: tuple[Stamps, ...] = field(default=(), init=False, repr=False)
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
        return {key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)}


def _stamps(key: str, given: Series) -> tuple[Stamps, ...]:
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
    return (Stamps(key, index[0].to_pydatetime(), steps_s[0] / 60),)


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


@dataclass(frozen=True, kw_only=True)
class Battery(Immutable):
    """A station's storage. Powers are measured outside it; `wear_cost` is per kWh charged or discharged."""

    max_kwh: float
    charge_kw: float
    discharge_kw: float
    min_kwh: float = 0.0
    initial_kwh: float | None = None  # half-way between the bounds
    charge_efficiency: float = 0.95
    discharge_efficiency: float = 0.95
    wear_cost: float = 0.01

    def __post_init__(self) -> None:
        for key in ("min_kwh", "max_kwh", "charge_kw", "discharge_kw"):
            self._number(key, 0, limits.POWER_KW)
        if self.max_kwh <= self.min_kwh:
            raise EvshareError(
                f"max_kwh ({self.max_kwh:g}) must be above min_kwh ({self.min_kwh:g}). "
                "For a station with no storage, leave the battery out."
            )
        if self.initial_kwh is None:
            self._set("initial_kwh", (self.min_kwh + self.max_kwh) / 2)
        self._number("initial_kwh", self.min_kwh, self.max_kwh)
        for key in ("charge_efficiency", "discharge_efficiency"):
            self._number(key, limits.LEAST_EFFICIENCY, 1)
        self._number("wear_cost", 0, limits.PRICE_PER_KWH)


@dataclass(frozen=True, eq=False)
class Station(_HasSeries):
    """A charging station. Demand may be shed down to `min_demand_kw`, or by `flexible_share` of itself.

    Shedding P kW for an hour costs `shed_cost` × P². `shed_limit` is the promise β: the largest mean
    share of the flexible demand that may be shed over an episode.
    """

    name: str
    demand_kw: Series = field(repr=False)
    pv_kw: Series = field(default=0.0, repr=False)
    battery: Battery | None = None
    flexible_share: float = 0.0
    min_demand_kw: Series | None = field(default=None, repr=False)
    shed_cost: float = 0.01
    shed_limit: float = 0.2

    def __post_init__(self, _placed: tuple[int, float] | None) -> None:
        self._set("_placed", _placed)
        if not isinstance(self.name, str) or not self.name.strip():
            raise EvshareError(f"A station's name must be some text, not {self.name!r}.")
        try:
            self._check()
        except EvshareError as error:
            raise EvshareError(f"Station {self.name!r}: {error}") from None

    def _check(self) -> None:
        self._series("demand_kw", 0, limits.POWER_KW)
        self._series("pv_kw", 0, limits.POWER_KW)
        self._number("flexible_share", 0, 1)
        self._number("shed_cost", 0, limits.PRICE_PER_KWH)
        self._number("shed_limit", 0, 1)
        if not isinstance(self.battery, Battery | None):
            raise EvshareError(f"battery must be a Battery or None, not {self.battery!r}.")
        if self.min_demand_kw is None:
            return
        if self.flexible_share:
            raise EvshareError("give flexible_share or min_demand_kw, not both.")
        self._series("min_demand_kw", 0, limits.POWER_KW)
        check_same_length(self.series())
        if np.any(excess := np.atleast_1d(self.min_demand_kw > self.demand_kw)):
            raise EvshareError(f"min_demand_kw is above demand_kw at slot {np.argmax(excess)}. Lower it.")


@dataclass(frozen=True, eq=False)
class Tariff(_HasSeries):
    """Grid prices per kWh. Stations pay `buy` + `buy_fee`, and earn `sell`, held just below what they pay.

    `price_range` declares the lowest sell price and the highest buy price (fee included) to expect.
    """

    buy: Series = field(repr=False)
    sell: Series = field(default=0.0, repr=False)
    buy_fee: Series = field(default=0.0, repr=False)
    price_range: tuple[float, float] | None = None

    def __post_init__(self, _placed: tuple[int, float] | None) -> None:
        self._set("_placed", _placed)
        for key in ("buy", "sell", "buy_fee"):
            self._series(key, -limits.PRICE_PER_KWH, limits.PRICE_PER_KWH)
        if self.price_range is None:
            return
        if np.shape(self.price_range) != (2,):
            raise EvshareError(f"price_range must be [lowest, highest], not {self.price_range!r}.")
        most = limits.DECLARED_PRICE_PER_KWH
        low = check_number("price_range's lowest price", self.price_range[0], -most, most)
        high = check_number("price_range's highest price", self.price_range[1], low, most, above=True)
        self._set("price_range", (low, high))


@dataclass(frozen=True)
class Link(Immutable):
    """A line between two stations, by name. Its flow is positive when `first` buys from `second`.

    A `limit_kw` of `inf` means no limit. It is held as the largest power allowed, because actions are shares of it.
    """

    first: str
    second: str
    limit_kw: float

    def __post_init__(self) -> None:
        if self.first == self.second:
            raise EvshareError(f"links: {self.first!r} is linked to itself. Name two different stations.")
        if isinstance(self.limit_kw, Real) and self.limit_kw > limits.POWER_KW:
            self._set("limit_kw", limits.POWER_KW)
        self._number("limit_kw", 0, limits.POWER_KW)


def check_same_length(series: dict[str, Floats]) -> None:
    by_length = {len(values): key for key, values in series.items()}
    if len(by_length) > 1:
        found = ", ".join(f"{key} has {length:,}" for length, key in by_length.items())
        raise EvshareError(f"All series need the same number of slots, but {found}.")


def all_pairs(names: Sequence[str], limit_kw: float) -> tuple[Link, ...]:
    """A link between every two stations."""
    limits.check_links(len(names) * (len(names) - 1) // 2)
    return tuple(Link(first, second, limit_kw) for first, second in combinations(names, 2))


def ring(names: Sequence[str], limit_kw: float, neighbours: int = 2) -> tuple[Link, ...]:
    """Stations in a circle, each linked to the `neighbours` nearest, half of them on either side."""
    count = len(names)
    if check_whole("neighbours", neighbours) >= count - 1:
        return all_pairs(names, limit_kw)
    if neighbours % 2:
        raise EvshareError(f"neighbours must be even, not {neighbours}: half of them lie on either side.")
    limits.check_links(count * neighbours // 2)
    reach = range(1, neighbours // 2 + 1)
    return tuple(Link(names[i], names[(i + k) % count], limit_kw) for i in range(count) for k in reach)
