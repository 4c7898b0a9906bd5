"""The vehicles still to come: in each future, those of a past day. A station's follow from its own alone."""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model.parking import Stays
from evshare.envs import System
from evshare.envs.quantities import Reading
from evshare.forecasting.history import PAST_DAYS, is_weekend
from evshare.forecasting.past_days import PastDays
from evshare.forecasting.visits import Visits

RECENT_HOURS, LASTING_HOURS = 3.0, 5.0  # with no past day, the latest arrivals repeat for up to so long
SIGMAS = 2.0  # a count within so many standard deviations of the usual one is put down to chance
PRIOR = 0.3  # of a day's usual arrivals: by then, today's weigh as much as the past
BUSIEST = 2.5  # times the usual: the most that a day is taken to be
LOOK_DAYS, KEPT_DAYS = 8, PAST_DAYS + 8


def ratio_beyond_chance(seen: Floats, usual: Floats, prior: Floats | float = 0.0) -> Floats:
    """seen / usual for two counts, shrunk to 1 as far as Poisson noise explains it, and by `prior` more of each."""
    trust = np.maximum(1 - SIGMAS**2 * (usual + 1) / np.maximum((seen - usual) ** 2, 1e-9), 0)
    return 1 + trust * (seen - usual) / (usual + prior + 1)


class Arrivals:
    """Made at the start of an episode, and told of each slot once."""

    def __init__(self, system: System, days: PastDays, past: Stays) -> None:
        self._system, self._days = system, days
        # Those of the past's first slot may have come before it.
        self.seen = Visits.sure(system, past).moved(past.first - days.history.start).only(past.first > 0)
        self._slots_left = np.full(system.chargers, np.inf)
        self._today = -1

    def present(self, reading: Reading) -> Visits:
        return Visits.present(self._system, reading)

    def add(self, reading: Reading) -> None:
        is_new = (reading.slots_left >= self._slots_left) | (reading.slot == 0)
        self._slots_left = reading.slots_left
        if not np.any(is_new & (reading.need_kwh > 0)):
            return
        here = Visits.present(self._system, reading)
        here = here.only(here.kwh > 0)
        if reading.slot:
            new = here.only(is_new[here.charger])
            self.seen = self.seen.joined(new.moved(new.first + reading.slot))
        else:
            self._join_cut_stays(here)

    def _join_cut_stays(self, here: Visits) -> None:
        """The episode's start cut these stays in two."""
        cut = np.flatnonzero(self.seen.stop == 0)
        _, before, after = np.intersect1d(self.seen.charger[cut], here.charger, return_indices=True)
        self.seen.stop[cut[before]] = here.stop[after]
        self.seen.kwh[cut[before]] += here.kwh[after]
        self.seen = self.seen.joined(here.only(~np.isin(here.charger, here.charger[after])))

    def coming(self, slot: int, slots: int) -> Visits:
        """Those that are expected after `slot` and within `slots`, with slots counted from it."""
        today = int(self._days.time_of(slot))
        if len(self._days.whole(today)):
            visits = self._sampled(today, slot, slot + slots)
        else:
            visits = self._repeated(slot)
            visits = visits.only((visits.first > slot) & (visits.first < slot + slots))
        stop = np.minimum(visits.stop, self._system.episode_slots)  # as the episode's end will cut them
        kwh = visits.kwh * (stop - visits.first) / (visits.stop - visits.first)
        return visits._replace(
            charger=np.full(len(kwh), -1), first=visits.first - slot, stop=stop - slot, kwh=kwh
        )

    def _sampled(self, today: int, slot: int, stop: int) -> Visits:
        """The rest of today is as much busier or quieter than the samples as it has been so far."""
        if today != self._today:
            self.seen = self.seen.only(self.seen.first > slot - KEPT_DAYS * self._system.slots_per_day)
            self._today, self._expected = today, self._of_sampled_days(today)
        expected, (midnight, tomorrow) = self._expected, self._days.slot_at(np.array([today, today + 1]))
        now, tonight, last = np.searchsorted(expected.first, [slot + 1, tomorrow, stop])
        so_far, all_day = (
            self._count(expected.only(np.s_[:end])) / self._days.futures for end in (now, tonight)
        )
        busy = ratio_beyond_chance(
            self._count(self.seen.only(self.seen.first >= midnight)), so_far, PRIOR * all_day
        )
        visits = expected.only(np.s_[now:last])
        return visits.times(np.where(visits.first < tomorrow, np.minimum(busy, BUSIEST)[visits.station], 1))

    def _count(self, visits: Visits) -> Floats:
        return np.bincount(visits.station, visits.vehicles, self._system.stations).astype(float)

    def _of_sampled_days(self, today: int) -> Visits:
        """From this morning until LOOK_DAYS later, by time of arrival."""
        days, seen, found = self._days, self.seen, []
        times = days.time_of(seen.first)
        seen_days = times.astype(int)
        seen = seen.times(self._growth(seen_days, today))
        last_day = min(int(days.time_of(self._system.episode_slots)), today + LOOK_DAYS)
        for day in range(today, last_day + 1):
            future, which = np.nonzero(days.sample(day, today)[:, None] == seen_days)
            found.append(seen.only(which).moved(days.slot_at(day + times[which] % 1))._replace(future=future))
        visits = Visits.joined(*found)
        return visits.only(np.argsort(visits.first, kind="stable"))

    def _growth(self, seen_days: Ints, today: int) -> Floats:
        """For each vehicle seen: how much busier, for its kind of day, yesterday was than the vehicle's own day.

        The extra vehicles are set against the busier of the two kinds, so that a crowd on a quiet Saturday does not
        multiply Monday's. A quiet yesterday scales nothing down: it may have been a holiday.
        """
        counts, days = np.zeros((today + 1, self._system.stations)), self._days.whole(today)
        np.add.at(counts, (seen_days, self.seen.station), 1)
        usual = np.zeros(counts.shape)
        for same_kind in (days[is_weekend(days)], days[~is_weekend(days)]):
            if len(same_kind):
                usual[same_kind] = np.median(counts[same_kind], axis=0)
        extra = (usual + 1) * np.maximum(ratio_beyond_chance(counts, usual) - 1, 0)
        size = np.maximum(usual, usual[today - 1]) + 1
        return np.clip((size + extra[today - 1]) / (size + extra), 1, BUSIEST)[seen_days, self.seen.station]

    def _repeated(self, slot: int) -> Visits:
        """With no past day, all that were seen come again a day later. The latest also come again and again from
        now on: in the first future hardly at all, and in the last for longest."""
        seen, day, futures = self.seen, round(self._system.slots_per_day), self._days.futures
        span = max(round(RECENT_HOURS / self._system.slot_hours), 1)
        recent = seen.only(seen.first > slot - span)
        lasting = (np.arange(futures) + 0.5) / futures * LASTING_HOURS / self._system.slot_hours
        again = recent.first + span * np.arange(1, lasting[-1] // span + 2, dtype=int)[:, None]
        future, turn, which = np.nonzero(again <= slot + lasting[:, None, None])
        soon = recent.only(which).moved(again[turn, which])._replace(future=future)
        return soon.joined(seen.moved(seen.first + day))
