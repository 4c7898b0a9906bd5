"""A scenario's time: its clock, its slots and the length of its episodes, settled from what was given."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model import limits, resampling
from evshare.data.model.checked import HasSeries, Immutable, check_same_length
from evshare.data.model.feeder import Feeder
from evshare.data.model.local_time import (
    DAY_S,
    ROUNDING_S,
    changes_clock,
    into_week,
    local_seconds,
    month_of,
    time_zone,
    unix_seconds,
    zone_name,
)
from evshare.data.model.parking import whole_days_s
from evshare.data.model.parts import Link, Station, Tariff
from evshare.data.model.session_table import Sessions
from evshare.data.model.shared_limit import Limit
from evshare.data.model.sharing_terms import Sharing
from evshare.errors import EvshareError, check_whole, note

DEFAULT_START = datetime(2024, 1, 1)  # a Monday
DEFAULT_START_S = DEFAULT_START.replace(tzinfo=UTC).timestamp()


class Timing(Immutable):
    """The base of `Scenario`, which documents these fields and gives their defaults."""

    stations: Sequence[Station]
    tariff: Tariff
    links: Sequence[Link]
    limits: Sequence[Limit]
    feeder: Feeder | None
    sharing: Sharing
    slot_minutes: float
    start: datetime
    timezone: str
    episode_days: float
    slots: int
    dropped_episodes: Sequence[int]
    notes: Sequence[str]

    def _settle_time(self, before: resampling.Cut | None) -> None:
        """`before` is the cut of the scenario that is copied."""
        self._settle_clock(before)
        if before and before.slot_minutes != self.slot_minutes:
            self._resample(before)
        self._settle_length()
        self._settle_dropped(before)

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self._set("notes", (*self.notes, text))
            note(text)

    def _parts(self) -> dict[str, HasSeries]:
        parts: dict[str, HasSeries] = {"tariff": self.tariff}
        parts |= {"sharing": self.sharing} if self.sharing.series() else {}
        for station in self.stations:
            parts[owner := f"station {station.name!r}"] = station
            parts |= {f"{owner} {device.kind()}": device for device in station.devices}
            parts |= {f"{owner} tariff": station.tariff} if station.tariff else {}
        parts |= {f"limit {limit.name!r}": limit for limit in self.limits}
        return parts | ({"feeder": self.feeder} if self.feeder else {})

    def _settle_clock(self, before: resampling.Cut | None) -> None:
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
            if before and resampling.is_on(part, before, step):  # it is about to be resampled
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

    def _resample(self, before: resampling.Cut) -> None:
        """Series with as many values as before are on the old slots. Others came with the new slot_minutes."""
        parts = self._parts().values()
        old = {part for part in parts if resampling.is_on(part, before, self.slot_minutes)}
        if not old and (self.slots != before.slots or any(part.series() for part in parts)):
            return
        self._set("slots", before.slots_of(self.slot_minutes))
        limits.check_size(len(self.stations), self.slots)

        def renewed(part: Any) -> Any:
            new = resampling.resampled(part, before, self.slot_minutes) if part in old else part
            if isinstance(part, Station) and old.intersection([*part.devices, part.tariff]):
                return replace(new, devices=[*map(renewed, part.devices)], tariff=renewed(part.tariff))
            return new

        for key in ("tariff", "sharing", "feeder"):
            self._set(key, renewed(getattr(self, key)))
        self._set("stations", tuple(map(renewed, self.stations)))
        self._set("limits", tuple(map(renewed, self.limits)))
        self._note(resampling.resampling_note(before, self.slot_minutes))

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
            self._set("slots", int(np.ceil(span_s / (60 * self.slot_minutes) - resampling.ROUNDING)))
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

    def _settle_dropped(self, before: resampling.Cut | None) -> None:
        """Dropped episodes stand for stretches of time, so they are renumbered when episodes change length."""
        minutes, gaps = self.episode_slots * self.slot_minutes, None
        if before and before.dropped_episodes == self.dropped_episodes:
            same_span = abs(self.slots * self.slot_minutes - before.minutes) < self.slot_minutes
            gaps = before.gaps if self.dropped_episodes or same_span else ()
            if gaps and (same_span or minutes != before.episode_minutes):
                self._set("dropped_episodes", resampling.episodes_touching(gaps, minutes, self.episode_count))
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
        cut = resampling.Cut(self.slot_minutes, self.slots, minutes, tuple(self.dropped_episodes), gaps)
        self._set("_cut", cut)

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

    def time_of(self, slot: int) -> datetime:
        """When a slot of the whole series starts, in local time."""
        return (self.start + timedelta(minutes=slot * self.slot_minutes)).astimezone(time_zone(self.timezone))

    def times(self, first: int, stop: int) -> Any:
        """When slots `first` up to `stop` start, as a pandas `DatetimeIndex` in local time."""
        import pandas as pd  # slow to load

        return pd.DatetimeIndex([self.time_of(slot) for slot in range(first, stop)], name="time")

    def _local_seconds(self, first: int, stop: int) -> Floats:
        utc_s = self.start.timestamp() + np.arange(first, stop) * self.slot_minutes * 60
        return local_seconds(utc_s, time_zone(self.timezone))

    def week_seconds(self, first: int, stop: int) -> Floats:
        return into_week(self._local_seconds(first, stop))

    def months(self, first: int, stop: int) -> Ints:
        """The local month of each slot, from 1 to 12."""
        return month_of(self._local_seconds(first, stop) + ROUNDING_S)
