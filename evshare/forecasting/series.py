"""What the coming hours may look like, judging by the past alone.

Each recent day, taken from the current time of day onwards, is one possible future. It is shifted by how
today differs from that day so far, times how long such differences last. That persistence is regressed
from the same past, for each series and lead time, so no figure here belongs to a particular region.
"""

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import compiled
from evshare.data.model.local_time import DAY_S, WEEK_S, clock_shifts
from evshare.data.model.scenario import Window
from evshare.envs.fields import STORED
from evshare.envs.quantities import Reading
from evshare.forecasting.persistence import Fit, fit_persistence

DAYS = 35
SETTLED_DAYS = DAYS + 10  # running averages that start this far back have forgotten their start
MEMORY_DAYS = 42.0  # a day's weight falls to 1/e at this age
OTHER_KIND_WEIGHT = 0.1  # of a weekday for a weekend day, and the reverse
LEVEL_HOURS = (0.0, 2.0, 12.0)  # "how today differs" is measured over these spans
LEAST_SPREAD = 0.1  # of the median daily price; a fixed tariff has no spread of its own


def history_slots(slot_hours: float) -> int:
    """How much of the past an outlook uses."""
    return round((DAYS + 0.5) * 24 / slot_hours)


def series_of(window: Window) -> Floats:
    """[series, slot]: the two prices, and then each station's PV, its demand and its flexible demand."""
    return np.column_stack(window[:-1]).T


def present_of(reading: Reading) -> Floats:
    """The same series in the slot at hand."""
    return np.concatenate([(reading.buy, reading.sell), reading.stations[:, :STORED].T.ravel()])


def by_the_clock(stations: int) -> Flags:
    """Which of those series move with the clock when it changes: all but PV."""
    return np.repeat([True, False, True], [2, stations, 2 * stations])


class Outlook:
    """Follows several series slot by slot. The first is the buy price; the others affect only themselves."""

    def __init__(
        self,
        past: Floats,
        slots_to_come: int,
        slot_hours: float,
        leads: int,
        week_s: float | None = None,
        timetable: Floats | None = None,
    ) -> None:
        """`past` is [series, slot]; `leads` is how many slots ahead `futures` is likely to be asked for.

        Given `week_s`, the local time of week at the end of `past`, it allows for how weekends differ. Given the
        `timetable` of the slots to come, the first two series are the prices, and are taken from it where it has them.
        """
        self.day = max(round(24 / slot_hours), 1)
        self.known = past.shape[1]
        self._values = np.hstack([past, np.empty((len(past), slots_to_come + 1))])
        self._levels = np.zeros((*self._values.shape, len(LEVEL_HOURS)))
        self._keep = np.array([np.exp(-slot_hours / hours) if hours else 0.0 for hours in LEVEL_HOURS])
        slots = np.arange(-self.known, slots_to_come + leads + 1)
        self._weekend = np.zeros(len(slots))
        if week_s is not None:
            self._weekend[(week_s + (slots + 0.5) * slot_hours * 3600) % WEEK_S >= 5 * DAY_S] = 1
        self._leads, self._timetable, self._first = leads, timetable, self.known
        self._fitted_at = self._levels_known = -self.day
        self._slot_hours, self._changes = slot_hours, dict[int, int]()
        # The prices alone, followed as far as they are published.
        self._published = (
            None if timetable is None else Outlook(past[:2], slots_to_come, slot_hours, leads, week_s)
        )

    def follow_clock(self, past_week_s: Floats, week_s: Floats, series: Flags) -> None:
        """Keep the past of some series on the present local clock, given that of the past and of the slots to come."""
        steps = np.diff(clock_shifts(np.append(past_week_s, week_s), self._slot_hours), prepend=0)
        self._changes = {int(slot): int(steps[slot]) for slot in np.flatnonzero(steps)}
        self._by_clock = series
        for slot in self._changes:
            if slot < self.known:
                self._change_clock(slot)
        if self._published:
            self._published.follow_clock(past_week_s, week_s, series[:2])

    def _change_clock(self, slot: int) -> None:
        """Move what came before `slot` to where the new clock has its time of day."""
        then = np.clip(np.arange(slot) + self._changes[slot], 0, slot - 1)
        self._values[self._by_clock, :slot] = self._values[self._by_clock][:, then]
        self._fitted_at = -self.day

    @property
    def days(self) -> int:
        """Whole days before the latest slot."""
        return min(max(self.known - 1, 0) // self.day, DAYS)

    def add(self, values: Floats) -> None:
        if self.known in self._changes:
            self._change_clock(self.known)
        self._values[:, self.known] = values
        self.known += 1

    def recent(self, slots: int) -> Floats:
        return self._values[:, max(self.known - slots, 0) : self.known]

    def weights(self, week_s: float) -> Floats:
        """How much each past day counts, yesterday first. `week_s` is the local time of week."""
        if not self.days:
            return np.ones(1)
        age = np.arange(self.days + 1)
        hours_ahead = np.arange(24)[:, None]
        weekend = (week_s + 3600 * hours_ahead - DAY_S * age) % WEEK_S >= 5 * DAY_S
        alike = np.mean(weekend[:, 1:] == weekend[:, :1], axis=0)
        weights = np.exp(-age[1:] / MEMORY_DAYS) * OTHER_KIND_WEIGHT ** (1 - alike)
        weights /= 1 + self._price_distances() ** 2
        return weights / weights.sum()

    def _price_distances(self) -> Floats:
        """How far each past day's mean price is from that of the last 24 hours, in usual spreads.

        Dear days come in spells. In one, this lets the few dear days outweigh the many ordinary ones.
        """
        means = self.recent(self.days * self.day)[0].reshape(self.days, -1).mean(axis=1)[::-1]
        low, median, high = np.percentile(means, [25, 50, 75])
        return (means - means[0]) / (high - low + LEAST_SPREAD * abs(median) + 1e-12)

    def futures(self, leads: int) -> Floats:
        """[series, past day, lead]: the slots after the latest one. There is one until a whole day is known."""
        return self.mean_futures(np.ones(leads, np.int64))

    def mean_futures(self, spans: Ints) -> Floats:
        """[series, past day, step]: as `futures`, but the means over steps of so many slots each."""
        futures = self._shifted_days(spans) if self.days else self._first_day(spans)
        if self._timetable is not None and len(spans):
            self._carry_on_from_published(futures, spans)
            known = _step_means(self._known_prices(int(spans.sum())), spans)
            futures[:2] = np.where(np.isnan(known[:, None]), futures[:2], known[:, None])
        return futures

    def _carry_on_from_published(self, futures: Floats, spans: Ints) -> None:
        """Prices that are not yet published follow from the last ones that are, and not from the present slot's."""
        assert self._timetable is not None and self._published
        prices, published, leads = self._timetable, self._published, int(spans.sum())
        now = self.known - self._first
        if not (ahead := int(np.argmax(np.isnan(prices[:, now : now + leads]).any(axis=0)))):
            return
        for values in prices[:, published.known - self._first : now + ahead].T:
            published.add(values)
        by_slot = np.empty((2, days := futures.shape[1], leads))
        by_slot[..., :ahead] = prices[:, None, now : now + ahead]
        by_slot[..., ahead:] = published.futures(leads - ahead)[:, :days]
        futures[:2] = _step_means(by_slot, spans)

    def highest(self, series: slice, spans: Ints) -> Floats:
        """[series, step]: means over the steps ahead of the highest value that any past day had at each time."""
        by_day = self.recent(self.days * self.day)[series].reshape(-1, self.days, self.day)
        return _step_means(by_day.max(axis=1)[:, np.arange(spans.sum()) % self.day], spans)

    def _first_day(self, spans: Ints) -> Floats:
        """A time of day that has been seen repeats itself. At any other, the latest slot holds."""
        then = np.minimum((self.known + np.arange(spans.sum())) % self.day, self.known - 1)
        return _step_means(self._values[:, then], spans)[:, None]

    def _known_prices(self, leads: int) -> Floats:
        """[(buy, sell), lead], or NaN. A series that has repeated last week's for a day is a timetable too."""
        assert self._timetable is not None
        known, day = self._timetable[:, self.known - self._first :][:, :leads], self.day
        before = self.recent(8 * day)[:2]
        then, now = before[:, :day], before[:, -day:]
        if np.isnan(known[0, 0]) and self.known >= 8 * day and np.all(abs(then - now) <= 1e-4 * abs(then)):
            return np.where(np.isnan(known), before[:, day + np.arange(leads) % (7 * day)], known)
        return known

    def _shifted_days(self, spans: Ints) -> Floats:
        if self.known - self._fitted_at >= self.day or spans.sum() > self._leads:
            self._leads = max(self._leads, int(spans.sum()))
            self._fitted = fit_persistence(
                self._values[:, : self.known], self._weekend, self.days, self.day, self._keep, self._leads
            )
            self._fitted_at, self._levels_known = self.known, max(self.known - SETTLED_DAYS * self.day, 0)
        fit = self._fitted
        _follow(self._values, self._weekend, fit, self._keep, self._levels_known, self.known, self._levels)
        self._levels_known = self.known
        edges, days = np.concatenate([[0], np.cumsum(spans)]), self.days
        # A recent day runs into the present, and the oldest one carries on for it: the days form a ring.
        ring = days * self.day
        slots = self.known - ring + np.arange(ring + edges[-1]) % ring
        prices, futures = self.recent(ring)[0], np.empty((len(self._values), days, len(spans)))
        shifts = np.empty(futures.shape[1:])
        _futures(
            self._values, self._weekend, self._levels, fit, self.known - 1, edges, slots, futures, shifts
        )
        # A spike times a spike must not leave the range of the prices by more than its width.
        low, high = prices.min(), prices.max()
        shifted = fit.knee * np.sinh(np.arcsinh(futures[0] / fit.knee) + shifts)
        futures[0] = np.minimum(np.maximum(shifted, 2 * low - high), 2 * high - low)
        return futures


def _step_means(series: Floats, spans: Ints) -> Floats:
    return np.add.reduceat(series, np.cumsum(spans) - spans, axis=-1) / spans


@compiled
def _follow(
    values: Floats, weekend: Floats, fit: Fit, keep: Floats, first: int, stop: int, levels: Floats
) -> None:
    """Fill in each series' running averages, without its spikes and its weekends."""
    bounds, contrast = fit.bounds, fit.contrast
    for s in range(len(values)):
        for t in range(first, stop):
            value = values[s, t] if s else np.arcsinh(values[s, t] / fit.knee)
            value = min(max(value, bounds[0, s]), bounds[1, s])
            if weekend[t]:
                value -= contrast[s, (t - fit.first) % contrast.shape[1]]
            for f in range(len(keep)):
                levels[s, t, f] = value + keep[f] * (levels[s, t - 1, f] - value) if t else value


@compiled
def _futures(
    values: Floats,
    weekend: Floats,
    levels: Floats,
    fit: Fit,
    now: int,
    edges: Ints,
    slots: Ints,
    futures: Floats,
    shift: Floats,
) -> None:
    """Fill `futures` from the ring of `slots`. The price comes last, and its `shift` is left to the caller."""
    spread, level_spread, persistence, contrast = fit.spread, fit.level_spread, fit.persistence, fit.contrast
    day, (days, steps), features = spread.shape[1], shift.shape, levels.shape[2]
    effect, to_weekend = np.empty((features + 1, steps)), np.empty((days, steps))
    phase, sums = (now - fit.first) % day, np.zeros(len(slots) + 1)
    for step in range(steps):  # each past day is moved to the kind of day ahead: by +1, 0 or -1 weekends
        middle = (edges[step] + edges[step + 1] - 1) // 2
        for k in range(days):
            to_weekend[k, step] = weekend[now + 1 + middle] - weekend[slots[(days - k - 1) * day + middle]]
    for s in range(len(values) - 1, -1, -1):
        total = 0.0
        for count in range(len(slots)):
            total += values[s, np.uint64(slots[count])]
            sums[count + 1] = total
        for step in range(steps):
            middle = (edges[step] + edges[step + 1] - 1) // 2
            then = (phase + 1 + middle) % day
            effect[features, step] = contrast[s, then]
            for f in range(features):
                effect[f, step] = persistence[s, f, middle] * spread[s, then] / level_spread[s, phase, f]
        for k in range(days):
            start = (days - k - 1) * day
            for step in range(steps):
                shift[k, step] = effect[features, step] * to_weekend[k, step]
            for f in range(features):
                difference = levels[s, now, f] - levels[s, now - (k + 1) * day, f]
                for step in range(steps):
                    shift[k, step] += effect[f, step] * difference
            for step in range(steps):
                total = sums[np.uint64(start + edges[step + 1])] - sums[np.uint64(start + edges[step])]
                futures[s, k, step] = total / (edges[step + 1] - edges[step]) + (shift[k, step] if s else 0.0)
