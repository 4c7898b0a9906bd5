"""A scenario: stations, links and prices over time, cut into episodes."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.data import limits
from evshare.data.clock import seconds_into_week, time_zone
from evshare.data.parts import Immutable, Link, Series, Station, Tariff, check_same_length
from evshare.errors import EvshareError, check_choice, check_number, check_whole, suggest

SPLITS = ("train", "test", "all")
MIN_SPREAD = 0.001  # per kWh; with the sell price at the buy price or above, the programs are unbounded
DEFAULT_START = datetime(2024, 1, 1)  # a Monday


class Window(NamedTuple):
    """The inputs of a run of slots. Prices are per kWh; energies are kWh per slot, as [slot, station]."""

    buy: Floats
    sell: Floats
    pv_kwh: Floats
    demand_kwh: Floats
    flexible_kwh: Floats
    week_s: Floats  # local seconds since Monday 00:00


@dataclass(frozen=True, eq=False)
class Scenario(Immutable):
    """Everything that an environment needs. Change a copy with `dataclasses.replace`.

    `start`, `slot_minutes` and `timezone` default to the time index of any pandas Series given, and
    otherwise to Monday 2024-01-01, ten minutes and UTC. `slots` is needed only where every series is
    a number, and then defaults to four episodes.
    """

    stations: Sequence[Station] = field(repr=False)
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
    notes: Sequence[str] = ()  # what was done to the data on its way in

    def __post_init__(self) -> None:
        for key in ("stations", "links", "dropped_episodes", "notes"):
            self._set(key, tuple(getattr(self, key)))
        self._check_parts()
        self._check_links()
        self._settle_clock()
        self._settle_length()

    def _check_parts(self) -> None:
        if not self.stations or not all(isinstance(station, Station) for station in self.stations):
            raise EvshareError("stations must hold at least one Station, and nothing else.")
        limits.check_size(len(self.stations), 0)
        if not isinstance(self.tariff, Tariff):
            raise EvshareError("tariff must be a Tariff, such as Tariff(buy=0.2, sell=0.05).")
        check_names(self.names)

    def _check_links(self) -> None:
        limits.check_links(len(self.links))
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

    def _settle_clock(self) -> None:
        stamps = [stamp for part in self._parts().values() for stamp in part.stamps]
        if self.slot_minutes is None:
            self._set("slot_minutes", stamps[0].slot_minutes if stamps else 10.0)
        self._number("slot_minutes", 0, 1440, above=True)
        self._number("episode_days", self.slot_minutes / 1440)
        start = self.start or (stamps[0].start if stamps else DEFAULT_START)
        if not isinstance(start, datetime):
            raise EvshareError(f"start must be a datetime, not {start!r}.")
        if self.timezone is None:
            self._set("timezone", getattr(start.tzinfo, "key", None) or start.strftime("%z") or "UTC")
        zone = time_zone(self.timezone)

        def in_utc(moment: datetime) -> datetime:
            return datetime.fromtimestamp(moment.replace(tzinfo=moment.tzinfo or zone).timestamp(), UTC)

        self._set("start", in_utc(start))
        for stamp in stamps:
            if in_utc(stamp.start) != self.start or not np.isclose(stamp.slot_minutes, self.slot_minutes):
                raise EvshareError(
                    f"{stamp.key} runs from {stamp.start} in steps of {stamp.slot_minutes:g} minutes, but the "
                    f"scenario from {start} with slot_minutes {self.slot_minutes:g}. Put them on one index."
                )

    def _settle_length(self) -> None:
        series = {
            f"{owner} {key}": values
            for owner, part in self._parts().items()
            for key, values in part.series().items()
        }
        check_same_length(series)
        if series:
            self._set("slots", len(next(iter(series.values()))))
        elif self.slots is None:
            self._set("slots", 4 * round(self.episode_days * self.slots_per_day))
        limits.check_size(len(self.stations), check_whole("slots", self.slots, 1))
        limits.check_limit(
            "(stations + links) × slots in an episode",
            (len(self.stations) + len(self.links)) * self.episode_slots,
            limits.EPISODE_VALUES,
            "Use fewer links, longer slots or a smaller episode_days.",
        )
        for episode in self.dropped_episodes:
            check_whole("dropped_episodes", episode, 0, self.episode_count - 1)
        if not self.episodes("all"):
            raise EvshareError("Every episode is dropped. Supply data with fewer gaps.")
        dearest = np.max(np.abs(self.tariff.buy + self.tariff.buy_fee))
        check_number("buy + buy_fee", dearest, 0, limits.PRICE_PER_KWH)

    def _parts(self) -> dict[str, Tariff | Station]:
        return {"tariff": self.tariff} | {f"station {station.name!r}": station for station in self.stations}

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(station.name for station in self.stations)

    @property
    def slot_hours(self) -> float:
        return self.slot_minutes / 60

    @property
    def slots_per_day(self) -> float:
        return 1440 / self.slot_minutes

    @property
    def episode_slots(self) -> int:
        """Data shorter than an episode makes one short episode."""
        return min(round(self.episode_days * self.slots_per_day), self.slots)

    @property
    def episode_count(self) -> int:
        return self.slots // self.episode_slots

    def episodes(self, split: str = "all") -> list[int]:
        """The episodes of a split. Episode k is a test episode where k mod 4 = 3."""
        check_choice("split", split, SPLITS)
        kept = (k for k in range(self.episode_count) if k not in self.dropped_episodes)
        return [k for k in kept if split == "all" or (k % 4 == 3) == (split == "test")]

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

    def time_of(self, slot: int) -> datetime:
        """When a slot of the whole series starts, in local time."""
        return (self.start + timedelta(minutes=slot * self.slot_minutes)).astimezone(time_zone(self.timezone))

    def week_seconds(self, first: int, stop: int) -> Floats:
        utc_s = self.start.timestamp() + np.arange(first, stop) * self.slot_minutes * 60
        return seconds_into_week(utc_s, time_zone(self.timezone)) if len(utc_s) else utc_s

    def prices(self, first: int, stop: int) -> tuple[Floats, Floats]:
        """The buy and sell prices that stations face in slots `first` up to `stop`."""
        buy = _cut(self.tariff.buy, first, stop) + _cut(self.tariff.buy_fee, first, stop)
        return buy, np.minimum(_cut(self.tariff.sell, first, stop), buy - MIN_SPREAD)

    def window(self, first: int, stop: int) -> Window:
        """The inputs of slots `first` up to `stop`, in the units of the equations."""
        energies = np.empty((3, len(self.stations), stop - first))
        pv, demand, flexible = energies
        for i, station in enumerate(self.stations):
            pv[i] = _cut(station.pv_kw, first, stop)
            demand[i] = _cut(station.demand_kw, first, stop)
            if station.min_demand_kw is None:
                flexible[i] = station.flexible_share * demand[i]
            else:
                flexible[i] = np.maximum(demand[i] - _cut(station.min_demand_kw, first, stop), 0)
        energies *= self.slot_hours
        return Window(*self.prices(first, stop), pv.T, demand.T, flexible.T, self.week_seconds(first, stop))

    def episode_window(self, episode: int) -> Window:
        first = self.check_episode(episode) * self.episode_slots
        return self.window(first, first + self.episode_slots)

    def divided(self, groups: Sequence[int]) -> "Scenario":
        """Stations trade only within their group. Links are closed, not removed, so the spaces stay the same."""
        group = dict(zip(self.names, groups, strict=True))
        links = [
            link if group[link.first] == group[link.second] else replace(link, limit_kw=0)
            for link in self.links
        ]
        return replace(self, links=links)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of every value that can change a result."""
        digest = hashlib.sha256()
        parts: list[Any] = [self, self.tariff, *self.stations]
        for part in parts:
            for key in (f.name for f in fields(part)):
                value = getattr(part, key)
                if key not in ("stations", "tariff", "stamps", "notes"):
                    digest.update(
                        value.data if isinstance(value, np.ndarray) else f"{key}={value!r}".encode()
                    )
        return digest.hexdigest()


def _cut(series: Series, first: int, stop: int) -> Floats:
    if isinstance(series, np.ndarray):
        return series[first:stop].astype(np.float64)
    return np.full(stop - first, series)


def check_names(names: Sequence[str]) -> None:
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise EvshareError(f"{count} stations have the name {name!r}. Give each its own.")
