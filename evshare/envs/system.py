"""The fixed parameters of a community, as arrays that compiled code can read. It holds no series."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from evshare.aliases import released_names
from evshare.arrays import Floats, Ints, frozen
from evshare.data import Scenario, Tariff
from evshare.data.model.device import Device
from evshare.data.model.grid_rows import GridRows
from evshare.data.model.quantity import Cost, Quantity, State
from evshare.data.model.sharing_terms import MID_MARKET
from evshare.envs.devices import DEVICES
from evshare.envs.devices.battery import MAX_KWH, MIN_KWH
from evshare.envs.devices.connection import RATED_EXPORT_KWH, RATED_IMPORT_KWH
from evshare.envs.devices.drivers import MISJUDGES
from evshare.envs.devices.vehicles import CHARGERS, FIRST_CHARGER, GIVE_KWH, RATE_KWH, own_rates_kwh
from evshare.envs.fields import BUILT_IN, PARAMETERS, SHARED, Field, Groups, Layout, fields_of
from evshare.envs.network import Network
from evshare.envs.own_devices import by_kind, each_device

__getattr__ = released_names(__name__)


@dataclass(frozen=True, eq=False)
class System:
    """A community's fixed parameters, which any policy may know. Reach it as `env.unwrapped.system`.

    `names` lists the stations. `stations`, `links` and `chargers` are counts. `slot_hours` is the length of a slot,
    and `episode_slots` that of an episode. `grid` has the rows of the shared grid.

    With `has_own_tariffs`, prices per kWh have a last axis of stations wherever they appear, and station i pays
    `charge_shares[i]` of the `peak_prices`. `price_rule` is that of `Sharing`, or "agreed".
    """

    names: tuple[str, ...]
    params: Floats  # [station, column]; each device names its columns
    network: Network  # has no links where sharing is off
    slot_hours: float
    episode_slots: int
    price_range: tuple[float, float] | None  # declared lowest sell price and highest buy price
    # By charge, per kW of a peak that lasts the episode. It follows the season, so a reset sets it.
    peak_prices: Floats = field(default_factory=lambda: np.empty(0))
    window_slots: Ints = field(default_factory=lambda: np.empty(0, int))  # by charge
    is_monthly: bool = False  # whether peaks start again each month
    nets_meters: bool = False  # whether the stations share over the grid; not where sharing is off
    has_own_rates: bool = False  # whether a vehicle's rate can be below its charger's
    # Users' own, by class and station, without their series.
    devices: dict[type[Device], dict[int, Device]] = field(default_factory=dict)
    grid: GridRows = GridRows.none(0)  # noqa: RUF009  # the limits that the stations share
    buses: tuple[str, ...] = ()  # the names of a feeder's
    has_own_tariffs: bool = False
    charge_shares: Floats = field(default_factory=lambda: np.empty((0, 0)))  # [station, charge]
    price_rule: str = MID_MARKET  # where stations share
    observes_agreed_price: bool = False  # as it does where that is a series

    @classmethod
    def of(cls, scenario: Scenario, linked: bool = True, episode_slots: int | None = None) -> "System":
        slots = episode_slots or scenario.episode_slots
        hours, links = scenario.slot_hours, scenario.links if linked else ()
        index = {name: i for i, name in enumerate(scenario.names)}
        network = Network.build(
            len(index),
            np.array([(index[link.first], index[link.second]) for link in links]),
            np.array([link.limit_kw * hours for link in links]),
        )
        columns = {
            k: each
            for device in DEVICES
            if hasattr(device, "values")
            for k, each in device.values(scenario).items()
        }
        params = np.column_stack([np.full(len(index), columns[k], float) for k in range(len(PARAMETERS))])
        shares = bool(links) or (linked and scenario.nets_meters)
        return cls(
            scenario.names,
            params,
            network,
            hours,
            slots,
            _declared_range(set(scenario.tariffs)),
            scenario.peak_prices(0, slots),
            scenario.window_slots,
            scenario.tariff.billing == "month",
            linked and scenario.nets_meters,
            scenario.stays.max_kw is not None,
            by_kind(scenario),
            scenario.grid.rows,
            scenario.feeder.lines.buses if scenario.feeder else (),
            scenario.has_own_tariffs,
            scenario.charge_shares,
            scenario.sharing.rule if shares else MID_MARKET,
            shares and bool(scenario.sharing.series()),
        )

    @property
    def stations(self) -> int:
        return len(self.names)

    @property
    def links(self) -> int:
        return len(self.network.ends)

    @property
    def link_names(self) -> list[tuple[str, str]]:
        """The two stations of each link. A positive flow goes to the first, from the second."""
        return [(self.names[first], self.names[second]) for first, second in self.network.ends.tolist()]

    @property
    def slots_per_day(self) -> float:
        return 24 / self.slot_hours

    @property
    def has_battery(self) -> np.ndarray:
        return self.params[:, MAX_KWH] > self.params[:, MIN_KWH]

    @cached_property
    def charger_stations(self) -> Ints:
        """The station of each charger."""
        return np.repeat(np.arange(self.stations), self.params[:, CHARGERS].astype(int))

    @cached_property
    def chargers(self) -> int:
        return len(self.charger_stations)

    @cached_property
    def misjudges(self) -> bool:
        return bool(self.params[:, MISJUDGES].any())

    @cached_property
    def lends(self) -> bool:
        return bool(self.params[:, GIVE_KWH].any())

    @cached_property
    def has_windows(self) -> bool:
        return bool(np.any(self.window_slots > 1))

    @cached_property
    def ratings_kwh(self) -> Floats:
        """What each charger gives in a slot."""
        return frozen(self.params[self.charger_stations, RATE_KWH])

    @cached_property
    def gives_kwh(self) -> Floats:
        """What each charger's vehicle can give in a slot."""
        return frozen(self.params[self.charger_stations, GIVE_KWH])

    def rates_kwh(self, max_kw: Floats | None) -> Floats:
        """The most that each charger's vehicle takes in a slot, given the `max_kw` that is observed."""
        return (
            self.ratings_kwh if max_kw is None else own_rates_kwh(self.ratings_kwh, max_kw, self.slot_hours)
        )

    def by_station(self, prices: Any) -> Floats:
        """Prices per kWh, with a last axis that broadcasts over the stations."""
        return np.asarray(prices) if self.has_own_tariffs else np.asarray(prices)[..., None]

    def padded(self, stations: Ints, values: Floats) -> Floats:
        """[station], from the values of some stations."""
        return np.bincount(stations, values, self.stations).astype(float)

    def station_sums(self, per_charger: Floats) -> Floats:
        """Sums over each station's chargers, along the last axis."""
        sums = np.zeros((*per_charger.shape[:-1], self.stations))
        if len(having := np.flatnonzero(self.params[:, CHARGERS])):
            firsts = self.params[having, FIRST_CHARGER].astype(int)
            sums[..., having] = np.add.reduceat(per_charger, firsts, axis=-1, dtype=float)
        return sums

    @cached_property
    def is_constrained(self) -> bool:
        """Whether a limit, a demand charge, a fee or tariffs of their own give the meters more than two prices."""
        has_limits = np.isfinite(self.params[:, [RATED_IMPORT_KWH, RATED_EXPORT_KWH]]).any()
        return any(
            (has_limits, len(self.peak_prices), self.nets_meters, self.grid.rows, self.has_own_tariffs)
        )

    @property
    def is_site(self) -> bool:
        """Whether there are deadlines, limits, peaks or own devices, which the paper's controllers know nothing of."""
        return bool(self.chargers or self.is_constrained or self.devices)

    @cached_property
    def is_real(self) -> bool:
        """Whether any station has more than the paper's."""
        return bool(self.groups().keys() - {"community", "station", "link", "agreement"})

    @property
    def components(self) -> tuple[str, ...]:
        """The rows of `info["station_costs"]`."""
        groups = self.groups()
        return tuple(cost.name for cost in self.fields(Cost) if cost.per in groups)

    @cached_property
    def charger_fields(self) -> list[str]:
        """The fields of a `Reading` that have a value for each charger."""
        states = Layout(self.fields(State), self.groups()).fields
        return [each.name for each in states if each.is_observed and each.per.startswith("charger")]

    @property
    def own_loads(self) -> list[str]:
        """The setpoints of users' own devices, without their unit."""
        return [kind.setpoint().removesuffix("_kw") for kind in self.devices]

    def devices_with(self, quantity: str) -> list[Device]:
        """The user's devices that declare a quantity; none if it is built in."""
        return [each for _, each in each_device(self.devices) if quantity in each.quantities]

    def fields(self, kind: type[Quantity]) -> list[Field]:
        """The quantities of one kind: those of every built-in device, and then those of this system's own."""
        own = [each for device in self.devices for each in fields_of(device)]
        return [each for each in (*BUILT_IN, *own) if isinstance(each.quantity, kind)]

    def groups(self, by_station: bool = False) -> Groups:
        """The groups of fields that this community has."""
        found = {"community": np.array([SHARED]), "station": np.arange(self.stations)}
        for device in DEVICES:
            if hasattr(device, "groups"):
                found |= device.groups(self, by_station)
        return found


def _declared_range(tariffs: set[Tariff]) -> tuple[float, float] | None:
    """Over all tariffs, if each has one. A range of buy prices alone would overflow batteries."""
    ranges = [tariff.price_range for tariff in tariffs if tariff.price_range]
    if len(ranges) < len(tariffs):
        return None
    sells = [each.sell for tariff in tariffs for each in (tariff, *tariff.periods)]  # type: ignore[attr-defined]
    lows, highs = zip(*ranges, strict=True)
    return min([*lows, *(sell for sell in sells if isinstance(sell, float))]), max(highs)
