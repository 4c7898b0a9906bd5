"""The parts of a scenario. Each checks its own values and cannot be changed afterwards."""

from collections.abc import Callable, Sequence
from dataclasses import InitVar, dataclass, field
from itertools import combinations
from numbers import Integral, Real
from typing import Annotated, Any, Self

import numpy as np

from evshare.arrays import Floats
from evshare.data.model import limits
from evshare.data.model.checked import HasSeries, Immutable, blaming, check_same_length, in_slots, listed
from evshare.data.model.declared import (
    FORMAT_2,
    FORMAT_3,
    FORMAT_4,
    CarbonSeries,
    Choices,
    Efficiency,
    Penalty,
    PowerSeries,
    PriceSeries,
    Range,
    Share,
    Size,
    UnitCost,
)
from evshare.data.model.device import Device
from evshare.data.model.parking import Vehicles
from evshare.data.model.tariff_rules import DemandCharge, Period
from evshare.errors import EvshareError, check_number, check_whole

MIN_SPREAD = 0.001  # per kWh; with the sell price at the buy price or above, the programs are unbounded


class _FollowsItsSize(Immutable):
    """Tells a start that `dataclasses.replace` hands on from one that its caller states, even an equal one.

    `replace` passes the caller's changes first, and then the original's other fields in their order.
    """

    def __new__(cls, *_: Any, **given: Any) -> Self:
        self, keys = super().__new__(cls), list(given)
        if given.get("_default_kwh") is not None and "initial_kwh" in keys[keys.index("_default_kwh") :]:
            self._set("_default_kwh", given["_default_kwh"])
        return self


@dataclass(frozen=True, kw_only=True)
class Battery(_FollowsItsSize):
    """A station's storage. Powers are measured outside it; `wear_cost` is per kWh charged or discharged.

    Every episode starts at `initial_kwh`. Left out, that is half-way between `min_kwh` and `max_kwh`, and it stays
    half-way in a copy that `dataclasses.replace` resizes. A value that was given stays as it is, and the built-in
    and saved scenarios all give one: add `initial_kwh=None` to resize those.
    """

    _default_kwh: InitVar[float | None] = None  # `initial_kwh`, where that was left out. It must come first.
    max_kwh: Size
    charge_kw: Size
    discharge_kw: Size
    min_kwh: Size = 0.0
    initial_kwh: float | None = None
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    wear_cost: UnitCost = 0.01

    def __post_init__(self, _default_kwh: float | None) -> None:
        self._check_fields()
        if self.max_kwh <= self.min_kwh:
            raise EvshareError(
                f"max_kwh ({self.max_kwh:g}) must be above min_kwh ({self.min_kwh:g}). "
                "For a station with no storage, leave the battery out."
            )
        if self.initial_kwh is None or "_default_kwh" in vars(self):
            self._set("initial_kwh", (self.min_kwh + self.max_kwh) / 2)
            self._set("_default_kwh", self.initial_kwh)
        else:
            try:
                self._number("initial_kwh", self.min_kwh, self.max_kwh)
            except EvshareError as error:
                raise EvshareError(
                    f"{error} Without it, or with None, the battery starts half full."
                ) from None


@dataclass(frozen=True, eq=False)
class Tariff(HasSeries):
    """Grid prices per kWh. Stations pay `buy` + `buy_fee`, and earn `sell`, held just below what they pay.

    `price_range` declares the lowest sell price and the highest buy price (fee included) to expect.
    `periods` replace `buy` or `sell` at their times. `carbon` is in kg per kWh imported, and `carbon_price`,
    per kg, adds to what stations pay. With `published_at`, each day's prices are known from that hour of the day
    before. With `billing="month"`, the peaks of demand charges start again on the first of each month.

    `fixed_per_month` and `fixed_per_day` are paid for each station's meter, whatever it does. So they are in monthly
    bills and statements, and in no reward or cost.
    """

    buy: PriceSeries = field(repr=False)
    sell: PriceSeries = field(default=0.0, repr=False)
    buy_fee: PriceSeries = field(default=0.0, repr=False)
    price_range: tuple[float, float] | None = None
    periods: Sequence[Period] = field(default=(), metadata=FORMAT_2 | {"key": "period"})
    demand_charges: Sequence[DemandCharge] = field(default=(), metadata=FORMAT_2 | {"key": "demand_charge"})
    carbon: CarbonSeries | None = field(default=None, repr=False, metadata=FORMAT_2)
    carbon_price: UnitCost = field(default=0.0, metadata=FORMAT_2)
    published_at: Annotated[float, Range(0, 24)] | None = field(default=None, metadata=FORMAT_3)
    billing: Annotated[str, Choices(("episode", "month"))] = field(default="episode", metadata=FORMAT_3)
    fixed_per_month: Penalty = field(default=0.0, compare=False, metadata=FORMAT_4)
    fixed_per_day: Penalty = field(default=0.0, compare=False, metadata=FORMAT_4)

    def __post_init__(self, _placed: tuple[int, float] | None) -> None:
        self._set("_placed", _placed)
        self._check_fields()
        for key, kind in (("periods", Period), ("demand_charges", DemandCharge)):
            self._set(key, listed(key, getattr(self, key)))
            for rule in getattr(self, key):
                if not isinstance(rule, kind):
                    raise EvshareError(f"{key} must hold {kind.__name__}(...), not {rule!r:.60}.")
        if self.carbon is None and self.carbon_price:
            raise EvshareError("carbon_price needs carbon, in kg per kWh. Add it, or leave the price out.")
        if self.price_range is None:
            return
        if np.shape(self.price_range) != (2,):
            raise EvshareError(f"price_range must be [lowest, highest], not {self.price_range!r}.")
        most = limits.DECLARED_PRICE_PER_KWH
        low = check_number("price_range's lowest price", self.price_range[0], -most, most)
        high = check_number("price_range's highest price", self.price_range[1], low, most, above=True)
        self._set("price_range", (low, high))

    def prices(
        self, first: int, stop: int, local_s: Floats | None, read: Callable[..., Floats] = in_slots
    ) -> tuple[Floats, Floats]:
        """What stations pay, and the sell price before it is held below that. Periods need the slots' clock."""
        buy, sell = read(self.buy, first, stop), read(self.sell, first, stop)
        if local_s is not None:
            for period in self.periods:
                matching = period.matches(local_s)
                for prices, price in ((buy, period.buy), (sell, period.sell)):
                    if price is not None:
                        prices[matching] = price
        buy += read(self.buy_fee, first, stop)
        if self.carbon_price:
            buy += self.carbon_price * read(self.carbon, first, stop)
        return buy, sell


@dataclass(frozen=True, eq=False)
class Station(HasSeries):
    """A charging station. Demand may be shed down to `min_demand_kw`, or by `flexible_share` of itself.

    Shedding P kW for an hour costs `shed_cost` × P². `shed_limit` is the promise β: the largest mean
    share of the flexible demand that may be shed over an episode.

    A connection limit of None or `inf` is no limit. `curtail` lets PV be thrown away, and an export limit implies
    it. `lost_load_cost`, per kWh of demand that the connection cannot carry, defaults to 100 × the median buy price.

    `devices` holds a user's own, with at most one of each subclass of `Device`. `bus` is its place on a `Feeder`.

    `tariff` replaces the scenario's prices, periods, demand charges and fixed charges at this station.
    `published_at`, `billing`, `carbon` and `carbon_price` stay the scenario's.
    """

    name: str
    demand_kw: PowerSeries = field(default=0.0, repr=False, metadata={"key": "demand"})
    pv_kw: PowerSeries = field(default=0.0, repr=False, metadata={"key": "pv"})
    battery: Battery | None = None
    flexible_share: Share = 0.0
    min_demand_kw: PowerSeries | None = field(default=None, repr=False, metadata={"key": "min_demand"})
    shed_cost: UnitCost = 0.01
    shed_limit: Share = 0.2
    vehicles: Vehicles | None = field(default=None, metadata=FORMAT_2)
    import_limit_kw: Size | None = field(default=None, metadata=FORMAT_2)
    export_limit_kw: Size | None = field(default=None, metadata=FORMAT_2)
    curtail: bool = field(default=False, metadata=FORMAT_2)
    lost_load_cost: Penalty | None = field(default=None, metadata=FORMAT_2)
    devices: Sequence[Device] = field(default=(), metadata=FORMAT_4 | {"key": "device"})
    bus: int | str | None = field(default=None, metadata=FORMAT_4)
    tariff: Tariff | None = field(default=None, metadata=FORMAT_4)

    def __post_init__(self, _placed: tuple[int, float] | None) -> None:
        self._set("_placed", _placed)
        self._check_name("station")
        self._unlimited_as_none("import_limit_kw", "export_limit_kw")
        with blaming(f"Station {self.name!r}"):
            self._check_fields()
            self._check_parts()
            self._check_min_demand()
        self._set("curtail", self.curtail or self.export_limit_kw is not None)

    def _check_parts(self) -> None:
        if not isinstance(self.battery, Battery | None):
            raise EvshareError(f"battery must be a Battery or None, not {self.battery!r}.")
        if not isinstance(self.vehicles, Vehicles | None):
            raise EvshareError(f"vehicles must be Vehicles(sessions, charger_kw), not {self.vehicles!r:.60}.")
        if not isinstance(self.tariff, Tariff | None):
            raise EvshareError(f"tariff must be such as Tariff(buy=0.2, sell=0.05), not {self.tariff!r:.60}.")
        if isinstance(self.bus, bool) or not isinstance(self.bus, Integral | str | None):
            raise EvshareError(f"bus must be a whole number or a name, not {self.bus!r:.60}.")
        self._set("bus", int(self.bus) if isinstance(self.bus, Integral) else self.bus)
        self._set("devices", listed("devices", self.devices))
        for device in (each for each in self.devices if not isinstance(each, Device)):
            raise EvshareError(f"devices must hold instances of a subclass of Device, not {device!r:.60}.")
        check_kinds([device.kind() for device in self.devices])

    def _check_min_demand(self) -> None:
        if self.min_demand_kw is None:
            return
        if self.flexible_share:
            raise EvshareError("give flexible_share or min_demand_kw, not both.")
        check_same_length(self.series())
        if np.any(excess := np.atleast_1d(self.min_demand_kw > self.demand_kw)):
            raise EvshareError(f"min_demand_kw is above demand_kw at slot {np.argmax(excess)}. Lower it.")


def check_kinds(kinds: list[str]) -> None:
    """Of one station's devices."""
    for kind in (kind for kind in kinds if kinds.count(kind) > 1):
        raise EvshareError(f"it has two of {kind}. Merge them, or give one a subclass of its own.")


@dataclass(frozen=True)
class Link(Immutable):
    """A line between two stations, by name. Its flow is positive when `first` buys from `second`.

    A `limit_kw` of `inf` means no limit. It is held as the largest power allowed, because actions are shares of it.
    """

    first: str
    second: str
    limit_kw: Size

    def __post_init__(self) -> None:
        if self.first == self.second:
            raise EvshareError(f"links: {self.first!r} is linked to itself. Name two different stations.")
        if isinstance(self.limit_kw, Real) and self.limit_kw > limits.POWER_KW:
            self._set("limit_kw", limits.POWER_KW)
        self._check_fields()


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
