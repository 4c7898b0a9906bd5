"""Where in the data an environment's episodes start, and how long they last."""

import warnings
from collections.abc import Mapping, Sequence
from datetime import date, datetime, time
from typing import Any

import numpy as np
from numpy.random import Generator

from evshare.data import Scenario
from evshare.data.model import limits
from evshare.data.model.local_time import time_zone
from evshare.errors import EvshareError, check_choice, check_number, check_whole, note, suggest

Split = str | Sequence[int]
START_MODES = ("episodes", "random")
RESET_OPTIONS = ("episode", "start", "stored_kwh")


def checked_options(options: object, known: Sequence[str] = RESET_OPTIONS) -> Mapping[str, Any]:
    """The options of a `reset`. An unknown one is no error, as it may be meant for a wrapper."""
    if not options:
        return {}
    if not isinstance(options, Mapping):
        raise EvshareError(
            f"The options of reset must be a dict such as {{'episode': 3}}, not {options!r:.80}."
        )
    for key in options:
        if key not in known:
            note(f"reset ignores the unknown option {key!r}. {suggest(key, known)}")
    return options


class Starts:
    """The first slots that a split allows. The scenario's own episodes draw the split, whatever is played."""

    def __init__(self, scenario: Scenario, split: Split, mode: str, episode_days: float | None) -> None:
        check_choice("starts", mode, START_MODES)
        self._scenario, whole = scenario, scenario.episode_slots
        self.episodes, self._note = _episodes_of(scenario, split)
        self.slots = whole if episode_days is None else _slots_in(scenario, episode_days)
        self.are_episodes = mode == "episodes" and self.slots == whole

        # By episode, the slot at which the split is next left. An episode outside it stands alone.
        self.inside = np.isin(np.arange(scenario.episode_count), self.episodes)
        self.stops = whole * np.arange(1, scenario.episode_count + 1)
        for k in np.flatnonzero(self.inside[:-1] & self.inside[1:])[::-1]:
            self.stops[k] = self.stops[k + 1]

        offsets = np.arange(whole) if mode == "random" else self.slots * np.arange(whole // self.slots or 1)
        firsts = (whole * np.array(self.episodes)[:, None] + offsets).ravel()
        self._firsts = firsts[firsts + self.slots <= self.stops[firsts // whole]]
        if not len(self._firsts):
            longest = max(self.stops[k] - k * whole for k in self.episodes) / scenario.slots_per_day
            raise EvshareError(
                f"episode_days={episode_days:g} does not fit in the split, whose longest unbroken stretch is "
                f"{longest:g} days. Lower it, or use split='all'."
            )

    def choose(self, rng: Generator, episode: object = None, start: object = None) -> int:
        """The first slot that was asked for, or else one drawn from the split."""
        if episode is None and start is None:
            if self._note:
                warnings.warn(self._note, stacklevel=3)
                self._note = None
            return int(self._firsts[rng.integers(len(self._firsts))])
        if episode is not None and start is not None:
            raise EvshareError("reset was given both episode and start. Give one.")
        scenario, whole = self._scenario, self._scenario.episode_slots
        first = _slot_at(scenario, start) if episode is None else scenario.check_episode(episode) * whole
        if not 0 <= first <= (last := scenario.episode_count * whole - self.slots):
            raise EvshareError(
                f"An episode of {self.slots} slots cannot start at slot {first}. Choose a start from 0 to "
                f"{last}, which is {scenario.time_of(0).isoformat()} to {scenario.time_of(last).isoformat()}."
            )
        touched = range(first // whole, (first + self.slots - 1) // whole + 1)
        for k in touched:
            scenario.check_episode(k)
        if (episode is None or len(touched) > 1) and not self.inside[touched].all():
            note(
                "The start that reset was given plays data outside the split. If that is meant, use split='all'."
            )
        return first


def _episodes_of(scenario: Scenario, split: Split) -> tuple[list[int], str | None]:
    if isinstance(split, str):
        return scenario.episodes_or_all(split)
    if not np.iterable(split) or not (episodes := [scenario.check_episode(k) for k in split]):
        raise EvshareError(f"split must be a name such as 'train', or a list of episodes, not {split!r:.60}.")
    return episodes, None


def _slots_in(scenario: Scenario, episode_days: float) -> int:
    days = check_number("episode_days", episode_days, scenario.slot_minutes / 1440, limits.SLOTS)
    slots = round(days * scenario.slots_per_day)
    limits.check_limit(
        "(stations + links) × slots in an episode",
        (len(scenario.stations) + len(scenario.links)) * slots,
        limits.EPISODE_VALUES,
        "Use a smaller episode_days.",
    )
    if abs(slots - days * scenario.slots_per_day) > 1e-6:
        note(f"episode_days={days:g} is no whole number of slots, so an episode lasts {slots} slots.")
    return slots


def _slot_at(scenario: Scenario, start: Any) -> int:
    """A slot number as it is, or the slot that begins at a time. A time without a zone is local."""
    if not isinstance(start, str | date | np.datetime64):
        return check_whole("start", start)
    try:
        if isinstance(start, date) and not isinstance(start, datetime):
            start = datetime.combine(start, time())
        moment = datetime.fromisoformat(str(start))
    except ValueError:
        raise EvshareError(
            f"start must be a slot number or a time such as '2024-01-08 06:00', not {start!r:.60}."
        ) from None
    moment = moment if moment.tzinfo else moment.replace(tzinfo=time_zone(scenario.timezone))
    slot = (moment.timestamp() - scenario.start.timestamp()) / (60 * scenario.slot_minutes)
    if abs(slot - round(slot)) > 1e-6:
        raise EvshareError(
            f"No slot begins at {moment.isoformat()}. Use {scenario.time_of(int(slot // 1)).isoformat()}."
        )
    return round(slot)
