"""A scenario: stations, links and prices over time, cut into episodes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, frozen
from evshare.data import limits, recutting, remarks
from evshare.data.checked import Immutable, check_same_length, in_slots
from evshare.data.clock import (
    DAY_S,
    ROUNDING_S,
    changes_clock,
    into_week,
    local_seconds,
    time_zone,
    unix_seconds,
    zone_name,
)
from evshare.data.fingerprint import digest
from evshare.data.parts import MIN_SPREAD, Link, Station, Tariff
from evshare.data.periods import splits_slots
from evshare.data.session_table import Sessions
from evshare.data.vehicles import Parked, Stays, community_stays, park, whole_days_s
from evshare.errors import EvshareError, check_choice, check_number, check_whole, note, suggest

SPLITS = ("train", "test", "all")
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
    a number, and then defaults to four episodes. A copy with another `slot_minutes` is resampled.
    Where sessions are the only dated data, the scenario covers the whole days that they touch.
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
    _cut: InitVar[recutting.Cut | None] = field(default=None, kw_only=True)  # of the scenario that is copied

    def __post_init__(self, _cut: recutting.Cut | None) -> None:
        for key in ("stations", "links", "dropped_episodes", "notes"):
            if not np.iterable(given := getattr(self, key)):
                raise EvshareError(f"{key} must be a list, not {given!r}.")
            self._set(key, tuple(given))
        self._check_parts()
        self._check_links()
        self._settle_clock(_cut)
        if _cut and _cut.slot_minutes != self.slot_minutes:
            self._resample(_cut)
        self._settle_length()
        self._settle_dropped(_cut)
        self._settle_notes()
        if misread := recutting.place(self._parts(), self.slots, self.slot_minutes):
            self._note(misread)

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self._set("notes", (*self.notes, text))
            note(text)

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

    def _settle_clock(self, before: recutting.Cut | None) -> None:
        stamped = [(part, stamp) for part in self._parts().values() for stamp in part.stamps]
        stamps = [stamp for _, stamp in stamped]
        if self.slot_minutes is None:
            self._set("slot_minutes", stamps[0].slot_minutes if stamps else 10.0)
        self._set("slot_minutes", limits.check_slot_minutes(self.slot_minutes))
        self._number("episode_days", self.slot_minutes / 1440)
        start = self.start or (stamps[0].start if stamps else self._start_of_sessions())
        if not isinstance(start, datetime) or start != start:  # pandas' NaT is a datetime
            raise EvshareError(f"start must be a datetime, not {start!r}.")
        if self.timezone is None:
            self._set("timezone", (name := zone_name(start.tzinfo)) or start.strftime("%z") or "UTC")
            if not name and changes_clock(start):
                self._note(
                    f"The data's time zone has no name, so the clock stays at {self.timezone} all year. "
                    "For summer time, set timezone to a name such as 'Europe/Berlin'."
                )
        zone = time_zone(self.timezone)

        def in_utc(moment: datetime) -> datetime:
            return datetime.fromtimestamp(unix_seconds("start", moment, zone), UTC)

        self._set("start", in_utc(start))
        for part, stamp in stamped:
            step = self.slot_minutes
            if before and recutting.is_on(part, before, step):  # it is about to be resampled
                step = before.slot_minutes
            if in_utc(stamp.start) != self.start or not np.isclose(stamp.slot_minutes, step):
                raise EvshareError(
                    f"{stamp.key} runs from {stamp.start} in steps of {stamp.slot_minutes:g} minutes, but the "
                    f"scenario from {start} with slot_minutes {step:g}. Put them on one index."
                )

    def _logs(self) -> list[Sessions]:
        return [s.vehicles.sessions for s in self.stations if s.vehicles and len(s.vehicles.sessions)]

    def _start_of_sessions(self) -> datetime:
        if not (logs := self._logs()):
            return DEFAULT_START
        if self.timezone is None:
            self._set("timezone", next((log.zone for log in logs if log.zone), "UTC"))
        zone = time_zone(self.timezone)
        start = datetime.fromtimestamp(whole_days_s(logs, zone)[0], zone)
        text = f"The scenario starts on {start:%Y-%m-%d}, the day of the first arrival ({self.timezone})."
        self._set("notes", (*self.notes, text))
        return start

    def _resample(self, before: recutting.Cut) -> None:
        """Series with as many values as before are on the old slots. Others came with the new slot_minutes."""
        parts = self._parts().values()
        old = {part for part in parts if recutting.is_on(part, before, self.slot_minutes)}
        if not old and (self.slots != before.slots or any(part.series() for part in parts)):
            return
        self._set("slots", before.slots_of(self.slot_minutes))
        limits.check_size(len(self.stations), self.slots)
        tariff, *stations = (
            recutting.resampled(part, before, self.slot_minutes) if part in old else part for part in parts
        )
        self._set("tariff", tariff)
        self._set("stations", tuple(stations))
        self._note(recutting.resampling_note(before, self.slot_minutes))

    def _settle_length(self) -> None:
        series = {
            f"{owner} {key}": values
            for owner, part in self._parts().items()
            for key, values in part.series().items()
        }
        check_same_length(series)
        if series:
            self._set("slots", len(next(iter(series.values()))))
        elif self.slots is None and (logs := self._logs()):
            span_s = whole_days_s(logs, time_zone(self.timezone))[1] - self.start.timestamp()
            if span_s <= 0:
                raise EvshareError(
                    f"Every session ends before start, {self.time_of(0)}. Use an earlier start."
                )
            self._set("slots", int(np.ceil(span_s / (60 * self.slot_minutes) - recutting.ROUNDING)))
        elif self.slots is None:
            if 4 * self.episode_days * self.slots_per_day > limits.SLOTS + 2:
                raise EvshareError(
                    f"Four episodes of {self.episode_days:g} days are past the limit of {limits.SLOTS:,} slots. "
                    "Use a smaller episode_days or a larger slot_minutes."
                )
            self._set("slots", 4 * round(self.episode_days * self.slots_per_day))
        limits.check_size(len(self.stations), check_whole("slots", self.slots, 1))
        limits.check_limit(
            "(stations + links) × slots in an episode",
            (len(self.stations) + len(self.links)) * self.episode_slots,
            limits.EPISODE_VALUES,
            "Use fewer links, longer slots or a smaller episode_days.",
        )
        last = datetime(limits.YEARS[1], 12, 31, tzinfo=UTC)
        if self.slots / self.slots_per_day > (last - self.start).total_seconds() / DAY_S:
            raise EvshareError(
                f"The data runs past the year {last.year}. Use an earlier start or fewer slots."
            )

    def _settle_dropped(self, before: recutting.Cut | None) -> None:
        """Dropped episodes stand for stretches of time, so they are renumbered when episodes change length."""
        minutes, gaps = self.episode_slots * self.slot_minutes, None
        if before and before.dropped_episodes == self.dropped_episodes:
            same_span = abs(self.slots * self.slot_minutes - before.minutes) < self.slot_minutes
            gaps = before.gaps if self.dropped_episodes or same_span else ()
            if gaps and (same_span or minutes != before.episode_minutes):
                self._set("dropped_episodes", recutting.episodes_touching(gaps, minutes, self.episode_count))
            if self.dropped_episodes != before.dropped_episodes:
                self._note(
                    f"With episodes of {minutes / 1440:g} days, those dropped for gaps in the data are: "
                    f"{', '.join(map(str, self.dropped_episodes)) or 'none'}."
                )
        for episode in self.dropped_episodes:
            check_whole("dropped_episodes", episode, 0, self.episode_count - 1)
        if len(set(self.dropped_episodes)) == self.episode_count:
            raise EvshareError(
                "Every episode is dropped. Supply data with fewer gaps, or lower episode_days."
            )
        if gaps is None:
            gaps = tuple((k * minutes, (k + 1) * minutes) for k in self.dropped_episodes)
        cut = recutting.Cut(self.slot_minutes, self.slots, minutes, tuple(self.dropped_episodes), gaps)
        self._set("_cut", cut)

    def _settle_notes(self) -> None:
        buy, sell = self._uncut_prices(0, self.slots)
        check_number("buy + buy_fee", np.max(np.abs(buy)), 0, limits.PRICE_PER_KWH)
        parking = {name: each for name, each in zip(self.names, self._parked, strict=True) if each}
        notes = [text for text in self.notes if not str(text).startswith(remarks.OPENINGS)]
        for station in self.stations:
            read = station.vehicles.sessions.notes if station.vehicles else ()
            notes += [
                said for text in read if (said := f"station {station.name!r} vehicles: {text}") not in notes
            ]
        notes += remarks.on_sell_price(buy, sell, self.currency)
        notes += remarks.on_penalties(list(self.stations), buy, self.currency)
        notes += remarks.on_sessions(parking)
        surprises = list(remarks.on_missing_vehicles(parking))
        rules = [*self.tariff.periods, *self.tariff.demand_charges]
        if rules and splits_slots(rules, self._local_seconds(0, 1)[0], 60 * self.slot_minutes):
            surprises.append(remarks.SPLIT_SLOTS)
        for text in surprises:
            if text not in self.notes:
                note(text)
        self._set("notes", (*notes, *surprises))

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
        return round(min(self.episode_days * self.slots_per_day, self.slots))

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

    def _local_seconds(self, first: int, stop: int) -> Floats:
        utc_s = self.start.timestamp() + np.arange(first, stop) * self.slot_minutes * 60
        return local_seconds(utc_s, time_zone(self.timezone))

    def week_seconds(self, first: int, stop: int) -> Floats:
        return into_week(self._local_seconds(first, stop))

    def _uncut_prices(self, first: int, stop: int) -> tuple[Floats, Floats]:
        local_s = self._local_seconds(first, stop) + ROUNDING_S if self.tariff.periods else None
        return self.tariff.prices(first, stop, local_s)

    def prices(self, first: int, stop: int) -> tuple[Floats, Floats]:
        """The buy and sell prices that stations face in slots `first` up to `stop`."""
        buy, sell = self._uncut_prices(first, stop)
        return buy, np.minimum(sell, buy - MIN_SPREAD)

    def peak_slots(self, first: int, stop: int) -> Flags:
        """[slot, demand charge]: whether the slot counts towards that charge's peak."""
        counts = np.zeros((stop - first, len(self.tariff.demand_charges)), bool)
        for k, charge in enumerate(self.tariff.demand_charges):
            counts[:, k] = charge.matches(self._local_seconds(first, stop) + ROUNDING_S)
        return counts

    def carbon(self, first: int, stop: int) -> Floats | None:
        """kg per kWh imported in each slot, if the tariff states it."""
        return None if self.tariff.carbon is None else in_slots(self.tariff.carbon, first, stop)

    @cached_property
    def _parked(self) -> list[Parked | None]:
        grid = (self.start.timestamp(), 60 * self.slot_minutes, self.slots, time_zone(self.timezone))
        return [park(station.vehicles, *grid) if station.vehicles else None for station in self.stations]

    @cached_property
    def stays(self) -> Stays:
        """Every vehicle that gets a charger, in slots of the whole series. `Stays.cut` gives an episode's."""
        return community_stays(self._parked)

    @cached_property
    def chargers(self) -> tuple[int, ...]:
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

    def _penalties(self, given: list[float | None], factor: float) -> Floats:
        default = factor * remarks.usual_price(self.prices(0, self.slots)[0])[0]
        return frozen(np.array([default if cost is None else cost for cost in given]))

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
        group = dict(zip(self.names, groups, strict=True))
        links = [
            link if group[link.first] == group[link.second] else replace(link, limit_kw=0)
            for link in self.links
        ]
        return replace(self, links=links)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of every value that can change a result."""
        return digest([self, self.tariff, *self.stations])


def check_names(names: Sequence[str]) -> None:
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise EvshareError(f"{count} stations have the name {name!r}. Give each its own.")
