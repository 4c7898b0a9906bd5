"""A scenario: stations, links and prices over time, cut into episodes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field, fields, replace
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, frozen
from evshare.data.model import grid_remarks, limits, remarks, resampling, sharing_remarks
from evshare.data.model.checked import in_slots
from evshare.data.model.declared import FORMAT_3, FORMAT_4, format_of
from evshare.data.model.feeder import Feeder
from evshare.data.model.fingerprint import digest
from evshare.data.model.local_time import (
    time_zone,
)
from evshare.data.model.parking import Parked, Stays, community_stays, park
from evshare.data.model.parts import MIN_SPREAD as MIN_SPREAD
from evshare.data.model.parts import Link, Station, Tariff
from evshare.data.model.pricing import Pricing
from evshare.data.model.shared_grid import SharedGrid
from evshare.data.model.shared_limit import Limit
from evshare.data.model.sharing_terms import Sharing
from evshare.data.model.tariff_rules import Timed, splits_slots
from evshare.errors import EvshareError, check_choice, check_number, check_whole, note, suggest

SPLITS = ("train", "validation", "test", "all")
HOLD_BACK_EVERY = 5


def is_test(episode: Any) -> Any:
    """For one episode, or an array of them."""
    return episode % 4 == 3


class Window(NamedTuple):
    """The inputs of a run of slots. Energies are kWh per slot, as [slot, station].

    Prices are per kWh, as [slot]; or as [slot, station], where the stations' tariffs differ.
    """

    buy: Floats
    sell: Floats
    pv_kwh: Floats
    demand_kwh: Floats
    flexible_kwh: Floats
    week_s: Floats  # local seconds since Monday 00:00


@dataclass(frozen=True, eq=False)
class Scenario(Pricing):
    """Everything that an environment needs. It cannot be changed, but `dataclasses.replace` makes a changed copy.

    **Time.** `start`, `slot_minutes` and `timezone` default to the time index of any pandas Series given, and otherwise
    to Monday 2024-01-01, ten minutes and UTC. Zones of `zoneinfo`, `pytz` and `dateutil` keep their summer time. A zone
    with no name becomes its offset at the start, with a note if it has summer time.

    **Span.** The series set it. Without a `start` or a time index, sessions start it on the day of the first arrival.
    Without a series or `slots`, they end it with the day of the last departure. Where every series is a number and
    there are no sessions, `slots` defaults to four episodes.

    **A copy covers the same time as its original:**

    - With another `slot_minutes`, series are resampled, and a remainder shorter than a slot is left out. If every
      series is a number, `slots` is scaled.
    - A new series that comes with the new `slot_minutes` is resampled too if it has as many values as the original's,
      unless its time index has the new step. Any other is taken to be on the new slots.
    - With another `episode_days`, `dropped_episodes` is renumbered to cover the same gaps, unless you give other
      numbers. A scenario from a file knows where its gaps are; otherwise all of a dropped episode counts as one.

    `Scenario(stations, tariff)` never resamples: it reads arrays at its own `slot_minutes`. It warns if a station or a
    tariff comes from a scenario with another slot length.
    """

    stations: Sequence[Station] = field(repr=False, metadata={"key": "station"})
    tariff: Tariff
    links: Sequence[Link] = field(default=(), repr=False)
    name: str = "custom"
    slot_minutes: float = None  # type: ignore[assignment]
    start: datetime = None  # type: ignore[assignment]
    timezone: str = None  # type: ignore[assignment]
    currency: str = "USD"
    episode_days: float = 7.0
    slots: int = None  # type: ignore[assignment]
    dropped_episodes: Sequence[int] = ()
    notes: Sequence[str] = field(default=(), compare=False)  # what was done to the data on its way in
    sharing: Sharing = field(default=Sharing(), repr=False, kw_only=True, metadata=FORMAT_3)
    limits: Sequence[Limit] = field(
        default=(), kw_only=True, repr=False, metadata=FORMAT_4 | {"key": "limit"}
    )
    feeder: Feeder | None = field(default=None, kw_only=True, repr=False, metadata=FORMAT_4)
    _cut: InitVar[resampling.Cut | None] = field(default=None, kw_only=True)  # of the scenario that is copied

    def __post_init__(self, _cut: resampling.Cut | None) -> None:
        for key in ("stations", "links", "limits", "dropped_episodes", "notes"):
            if not np.iterable(given := getattr(self, key)):
                raise EvshareError(f"{key} must be a list, not {given!r}.")
            self._set(key, tuple(given))
        self._check_parts()
        self._check_links()
        self._settle_time(_cut)
        self._settle_notes()
        if misread := resampling.place(self._parts(), self.slots, self.slot_minutes):
            self._note(misread)

    def _check_parts(self) -> None:
        if not self.stations or not all(isinstance(station, Station) for station in self.stations):
            raise EvshareError("stations must hold at least one Station, and nothing else.")
        limits.check_size(len(self.stations), 0)
        if not isinstance(self.tariff, Tariff):
            raise EvshareError("tariff must be a Tariff, such as Tariff(buy=0.2, sell=0.05).")
        check_names(self.names)
        for limit in (each for each in self.limits if not isinstance(each, Limit)):
            raise EvshareError(
                f'limits must hold such as Limit("transformer", import_kw=400), not {limit!r:.60}.'
            )
        check_names([limit.name for limit in self.limits], "limits")
        if not isinstance(self.feeder, Feeder | None):
            raise EvshareError(f'feeder must be such as Feeder("ieee33"), not {self.feeder!r:.60}.')

    def _check_links(self) -> None:
        limits.check_links(len(self.links))
        if not isinstance(self.sharing, Sharing):
            raise EvshareError(
                f'sharing must be such as Sharing(over="grid", fee=0.02), not {self.sharing!r:.60}.'
            )
        if self.nets_meters and self.links:
            raise EvshareError(
                'Stations that share over the grid have no links. Remove them, or over = "grid".'
            )
        if len(self.sharing.communities) not in (0, len(self.stations)):
            raise EvshareError(f"communities needs a number for each of the {len(self.stations):,} stations.")
        known, pairs = set(self.names), set()
        for link in self.links:
            if not isinstance(link, Link):
                raise EvshareError(f"links must hold Link(first, second, limit_kw), not {link!r}.")
            pair = frozenset((link.first, link.second))
            for name in pair - known:
                raise EvshareError(f"links: there is no station {name!r}. {suggest(name, self.names)}")
            if pair in pairs:
                raise EvshareError(f"links: {link.first!r} and {link.second!r} are linked twice. Keep one.")
            pairs.add(pair)

    def _settle_notes(self) -> None:
        buy, sell = self._uncut_prices(0, self.slots)
        check_number("buy + buy_fee", np.max(np.abs(buy)), 0, limits.PRICE_PER_KWH)
        parking = {name: each for name, each in zip(self.names, self._parked, strict=True) if each}
        openings = remarks.OPENINGS + grid_remarks.OPENINGS + sharing_remarks.OPENINGS
        notes = [text for text in self.notes if not str(text).startswith(openings)]
        for station in self.stations:
            read = station.vehicles.sessions.notes if station.vehicles else ()
            notes += [
                said for text in read if (said := f"station {station.name!r} vehicles: {text}") not in notes
            ]
        notes += remarks.on_sell_price(buy, sell, self.currency, self.names)
        notes += remarks.on_replaced_charges(list(self.stations), self.tariff)
        notes += remarks.on_unpaid_exports(list(self.stations), self.tariffs)
        notes += remarks.on_penalties(list(self.stations), self._usual_prices, self.currency)
        if self.limits or self.feeder:
            shared: list[Any] = [*self.limits, *filter(None, [self.feeder])]
            notes += remarks.on_excess_costs(shared, self.common_buy, self.currency, self.has_own_tariffs)
        notes += remarks.on_sessions(parking)
        surprises = list(remarks.on_missing_vehicles(parking))
        for text, is_surprise in (
            *remarks.on_cheap_refusals(list(self.stations), self.unmet_costs, buy),
            *remarks.on_drivers(list(self.stations)),
            *remarks.on_tariff(self.tariff, self.demand_charges, self.slot_minutes),
            *sharing_remarks.on_sharing(self),
            *remarks.on_flooring(parking, self.slot_minutes),
            *grid_remarks.on_grid(self),  # which also checks the limits and the feeder against the stations
        ):
            (surprises if is_surprise else notes).append(text)
        rules: list[Timed] = [period for tariff in set(self.tariffs) for period in tariff.periods]
        rules += self.demand_charges
        monthly = self.tariff.billing == "month"
        if rules and splits_slots(rules, self._local_seconds(0, self.slots), 60 * self.slot_minutes, monthly):
            surprises.append(remarks.SPLIT_SLOTS)
        timed = [limit for limit in self.limits if limit.is_timed]
        if timed and splits_slots(timed, self._local_seconds(0, self.slots), 60 * self.slot_minutes, False):
            surprises.append(remarks.SPLIT_LIMITS)
        for text in surprises:
            if text not in self.notes:
                note(text)
        self._set("notes", (*notes, *surprises))

    def _repr_html_(self) -> str:
        from evshare.data.inspecting.card import scenario_card  # loads pandas

        return scenario_card(self)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(station.name for station in self.stations)

    @property
    def nets_meters(self) -> bool:
        """Whether the stations share over the public grid."""
        return self.sharing.over == "grid"

    @cached_property
    def format(self) -> int:
        """The earliest file format that can hold it."""
        return format_of(self)

    def episodes(self, split: str = "all") -> list[int]:
        """The episodes of a split. Episode k is a test episode where k mod 4 = 3; "validation" is part of "train"."""
        check_choice("split", split, SPLITS)
        if split == "validation":
            training = self.episodes("train")
            return training[2::HOLD_BACK_EVERY] or training[-1:]
        kept = (k for k in range(self.episode_count) if k not in self.dropped_episodes)
        return [k for k in kept if split == "all" or is_test(k) == (split == "test")]

    def training_split(self) -> tuple[list[int], list[int]]:
        """Episodes to learn from and to validate on. A single training episode has to serve as both."""
        episodes, held_back = self.episodes("train"), self.episodes("validation")
        if not episodes:
            raise EvshareError(f"{self.name} has no training episode. Supply more data.")
        return [k for k in episodes if k not in held_back] or episodes, held_back

    def episodes_or_all(self, split: str) -> tuple[list[int], str | None]:
        """The episodes of a split; where it has none, all of them and a note that says so."""
        if episodes := self.episodes(split):
            return episodes, None
        return self.episodes("all"), (
            f"{self.name} has no {split} episode (every fourth is a test episode, and the data holds "
            f"{self.episode_count}), so episodes are taken from all of them."
        )

    def check_episode(self, episode: object) -> int:
        number = check_whole("episode", episode)
        if number >= self.episode_count:
            raise EvshareError(f"There is no episode {number}: choose from 0 to {self.episode_count - 1}.")
        if number in self.dropped_episodes:
            raise EvshareError(f"Episode {number} was dropped for a gap in the data. Choose another.")
        return number

    @cached_property
    def _parked(self) -> list[Parked | None]:
        grid = (self.start.timestamp(), 60 * self.slot_minutes, self.slots, time_zone(self.timezone))
        return [park(station.vehicles, *grid) if station.vehicles else None for station in self.stations]

    @cached_property
    def stays(self) -> Stays:
        """Every vehicle that gets a charger, in slots of the whole series. `Stays.cut` gives an episode's."""
        return community_stays(self._parked, [each.vehicles for each in self.stations if each.vehicles])

    @cached_property
    def chargers(self) -> tuple[int, ...]:
        """How many each station has."""
        return tuple(each.chargers if each else 0 for each in self._parked)

    @cached_property
    def unmet_costs(self) -> Floats:
        """Each station's price of a kWh that a vehicle lacks when it leaves."""
        given = [station.vehicles.unmet_cost if station.vehicles else None for station in self.stations]
        return self._penalties(given, remarks.UNMET_FACTOR)

    @cached_property
    def lost_load_costs(self) -> Floats:
        """Each station's price of a kWh of demand that its connection cannot carry."""
        return self._penalties(
            [station.lost_load_cost for station in self.stations], remarks.LOST_LOAD_FACTOR
        )

    @cached_property
    def grid(self) -> SharedGrid:
        """The limits and the feeder, as rows on the meters. Without either, it has no rows."""
        usual = remarks.usual_price(self.common_buy)[0] if self.limits or self.feeder else 0.0
        return SharedGrid(self, remarks.EXCESS_FACTOR * usual)

    @cached_property
    def _usual_prices(self) -> list[tuple[float, str]]:
        """Each station's `usual_price`."""
        found = [remarks.usual_price(buy) for buy in np.c_[self.prices(0, self.slots)[0]].T]
        return found if self.has_own_tariffs else found * len(self.stations)

    def _penalties(self, given: list[float | None], factor: float) -> Floats:
        pairs = zip(given, self._usual_prices, strict=True)
        return frozen(np.array([factor * usual if cost is None else cost for cost, (usual, _) in pairs]))

    def window(self, first: int, stop: int) -> Window:
        """The inputs of slots `first` up to `stop`, in the units of the equations."""
        energies = np.empty((3, len(self.stations), stop - first))
        pv, demand, flexible = energies
        for i, station in enumerate(self.stations):
            pv[i] = in_slots(station.pv_kw, first, stop)
            demand[i] = in_slots(station.demand_kw, first, stop)
            if station.min_demand_kw is None:
                flexible[i] = station.flexible_share * demand[i]
            else:
                flexible[i] = np.maximum(demand[i] - in_slots(station.min_demand_kw, first, stop), 0)
        energies *= self.slot_hours
        return Window(*self.prices(first, stop), pv.T, demand.T, flexible.T, self.week_seconds(first, stop))

    def episode_window(self, episode: int) -> Window:
        first = self.check_episode(episode) * self.episode_slots
        return self.window(first, first + self.episode_slots)

    def divided(self, groups: Sequence[int]) -> "Scenario":
        """Stations trade only within their group. Links are closed, not removed, so the spaces stay the same."""
        if self.nets_meters:
            pairs = list(zip(groups, self.sharing.communities or groups, strict=True))
            numbers = np.unique(pairs, axis=0, return_inverse=True)[1].ravel().tolist()
            return replace(self, sharing=replace(self.sharing, communities=numbers))
        group = dict(zip(self.names, groups, strict=True))
        links = [
            link if group[link.first] == group[link.second] else replace(link, limit_kw=0)
            for link in self.links
        ]
        return replace(self, links=links)

    def alone(self, i: int, limits: Sequence[Limit] = (), peers_kw: float | None = None) -> "Scenario":
        """Station i by itself, under `limits`. With `peers_kw`, a link joins it to a station that takes any trade.

        It holds nothing that was not checked and noted already, so it skips both.
        """
        station, part = replace(self.stations[i], tariff=None), object.__new__(Scenario)
        peers = () if peers_kw is None else (Station(f"peers of {station.name}"),)
        vars(part).update({key: vars(self)[key] for key in (*(each.name for each in fields(self)), "_cut")})
        vars(part).update(stations=(station, *peers), tariff=self.tariffs[i], sharing=Sharing(), feeder=None)
        links = tuple(Link(station.name, each.name, peers_kw or 0) for each in peers)
        vars(part).update(links=links, limits=tuple(limits), _parked=[self._parked[i], *[None] * len(peers)])
        return part

    def whole(self) -> "Scenario":
        """The entire span as one episode, billed by the month."""
        if gaps := vars(self)["_cut"].gaps:
            raise EvshareError(
                f"{self.name} cannot be played whole, as its data has a gap after "
                f"{self.time_of(max(int(gaps[0][0] / self.slot_minutes), 0)):%Y-%m-%d %H:%M}. Set start and end to a "
                "span without one, or raise max_gap_minutes to fill it."
            )
        tariff = replace(self.tariff, billing="month")
        return replace(self, tariff=tariff, episode_days=self.slots / self.slots_per_day)

    @property
    def is_whole(self) -> bool:
        return self.tariff.billing == "month" and self.episode_slots == self.slots

    @cached_property
    def fingerprint(self) -> str:
        """A digest of every value that can change a run."""
        return digest(self)


def check_names(names: Sequence[str], kind: str = "stations") -> None:
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise EvshareError(f"{count} {kind} have the name {name!r}. Give each its own.")
