"""What the coming hours may look like, judging by the past alone.

Each recent day, taken from the current time of day onwards, is one possible future. It is shifted by how
today differs from that day so far, times how long such differences last. That persistence is regressed
from the same past, for each series and lead time, so no figure here belongs to a particular region.
"""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.data.model.local_time import DAY_S
from evshare.forecasting.history import PAST_DAYS, RunningHistory, is_weekend
from evshare.forecasting.persistence import Fit, fit_persistence

SETTLING_DAYS = 10  # running averages that start this long before the oldest day have forgotten their start
MEMORY_DAYS = 42.0  # a day's weight falls to 1/e at this age
OTHER_KIND_WEIGHT = 0.1  # of a weekday for a weekend day, and the reverse
LEVEL_HOURS = (0.0, 2.0, 12.0)  # "how today differs" is measured over these spans
LEAST_SPREAD = 0.1  # of the median daily price; a fixed tariff has no spread of its own


class SeriesForecast:
    """Forecasts all series of a history. The first `tariffs` are buy prices; the others affect only themselves."""

    def __init__(
        self,
        history: RunningHistory,
        leads: int = 0,
        timetable: Floats | None = None,
        most_days: int = PAST_DAYS,
        tells_weekends: bool = True,
        tariffs: int = 1,
    ) -> None:
        """`leads` is how many slots ahead `futures` is likely to be asked for.

        Given the episode's `timetable`, the sell prices come next, and both are taken from it where it has them.
        """
        self._history, self._leads, self._timetable, self._most_days = history, leads, timetable, most_days
        self._tariffs, self._prices = tariffs, np.s_[: 2 * tariffs]
        hours, week_s = history.slot_hours, history.week_s
        self._levels = np.zeros((*history.by_series.shape, len(LEVEL_HOURS)))
        self._keep = np.array([np.exp(-hours / span) if span else 0.0 for span in LEVEL_HOURS])
        middles_s = (
            week_s[history.start] + (np.arange(len(week_s) + leads) - history.start + 0.5) * hours * 3600
        )
        self._weekend = is_weekend(middles_s // DAY_S) * float(tells_weekends)
        self._fitted_at = self._levels_known = -history.day_slots
        if timetable is not None:  # the prices alone, followed as far as they are published
            self._published = SeriesForecast(
                history.only(self._prices), leads, None, most_days, tells_weekends, tariffs
            )

    @property
    def days(self) -> int:
        """Whole days before the latest slot."""
        return min(max(self._history.known - 1, 0) // self._history.day_slots, self._most_days)

    def weights(self) -> Floats:
        """How much each past day counts, yesterday first. Its kind is compared over the next 24 hours."""
        if not self.days:
            return np.ones(1)
        ages, now_s = np.arange(1, self.days + 1), self._history.week_s[self._history.known - 1]
        days = (now_s + 3600 * np.arange(24)[:, None]) // DAY_S
        alike = np.mean(is_weekend(days - ages) == is_weekend(days), axis=0)
        weights = np.exp(-ages / MEMORY_DAYS) * OTHER_KIND_WEIGHT ** (1 - alike)
        weights /= 1 + np.mean(self._price_distances() ** 2, axis=1)
        return weights / weights.sum()

    def _by_day(self, series: slice) -> Floats:
        """[series, day, slot], with the oldest day first."""
        day = self._history.day_slots
        return self._history.recent(self.days * day)[series].reshape(-1, self.days, day)

    def _price_distances(self) -> Floats:
        """[past day, tariff]: how far each day's mean price is from that of the last 24 hours, in usual spreads.

        Dear days come in spells. In one, this lets the few dear days outweigh the many ordinary ones.
        """
        means = self._by_day(np.s_[: self._tariffs]).mean(axis=2).T[::-1]
        low, median, high = np.percentile(means, [25, 50, 75], axis=0)
        return (means - means[0]) / (high - low + LEAST_SPREAD * abs(median) + 1e-12)

    def futures(self, leads: int) -> Floats:
        """[series, past day, lead]: the slots after the latest one. There is one until a whole day is known."""
        return self.mean_futures(np.ones(leads, np.int64))

    def mean_futures(self, spans: Ints) -> Floats:
        """[series, past day, step]: as `futures`, but the means over steps of so many slots each."""
        futures = self._shifted_days(spans) if self.days else self._first_day(spans)
        if self._timetable is not None and len(spans):
            timetable = self._timetable[:, self._history.known - self._history.start :][:, : spans.sum()]
            if ahead := int(np.argmax(np.isnan(timetable).any(axis=0))):
                futures[self._prices] = _step_means(
                    self._after_published(self._timetable, ahead, spans.sum()), spans
                )
            known = _step_means(self._known_prices(timetable), spans)[:, None]
            futures[self._prices] = np.where(np.isnan(known), futures[self._prices], known)
        return futures

    def _after_published(self, timetable: Floats, ahead: int, leads: int) -> Floats:
        """[price, past day, lead]: prices carry on from the `ahead` published ones, and not from this slot's."""
        published, now = self._published._history, self._history.known - self._history.start
        for prices in timetable[:, published.known - published.start : now + ahead].T:
            published.append(prices)
        by_slot = np.empty((len(timetable), days := max(self.days, 1), leads))
        by_slot[..., :ahead] = timetable[:, None, now : now + ahead]
        by_slot[..., ahead:] = self._published.futures(leads - ahead)[:, :days]
        return by_slot

    def _known_prices(self, timetable: Floats) -> Floats:
        """[price, lead], or NaN. A tariff that has repeated last week's prices for a day is a timetable too."""
        day, is_unknown = self._history.day_slots, np.isnan(timetable[: self._tariffs, 0])
        before = self._history.recent(8 * day)[self._prices]
        if before.shape[1] < 8 * day or not is_unknown.any():
            return timetable
        then, now = before[:, :day], before[:, -day:]
        repeats = is_unknown & (abs(then - now) <= 1e-4 * abs(then)).reshape(2, self._tariffs, day).all(
            axis=(0, 2)
        )
        if not repeats.any():
            return timetable
        last_week = before[:, day + np.arange(timetable.shape[1]) % (7 * day)]
        return np.where(np.isnan(timetable) & np.tile(repeats, 2)[:, None], last_week, timetable)

    def highest(self, series: slice, spans: Ints) -> Floats:
        """[series, step]: means over the steps ahead of the highest value that any past day had at each time."""
        return _step_means(
            self._by_day(series).max(axis=1).take(np.arange(spans.sum()), 1, mode="wrap"), spans
        )

    def _first_day(self, spans: Ints) -> Floats:
        """A time of day that has been seen repeats itself. At any other, the latest slot holds."""
        history = self._history
        then = np.minimum((history.known + np.arange(spans.sum())) % history.day_slots, history.known - 1)
        return _step_means(history.by_series[:, then], spans)[:, None]

    def _shifted_days(self, spans: Ints) -> Floats:
        history, days = self._history, self.days
        values, known, day = history.by_series, history.known, history.day_slots
        has_moved = any(self._fitted_at <= slot < known for slot in history.changes)
        if has_moved or known - self._fitted_at >= day or spans.sum() > self._leads:
            self._leads = max(self._leads, int(spans.sum()))
            self._fitted = fit_persistence(
                values[:, :known], self._weekend, days, day, self._keep, self._leads, self._tariffs
            )
            self._fitted_at, self._levels_known = (
                known,
                max(known - (self._most_days + SETTLING_DAYS) * day, 0),
            )
        fit = self._fitted
        _follow(values, self._weekend, fit, self._keep, self._levels_known, known, self._levels)
        self._levels_known = known
        edges = np.concatenate([[0], np.cumsum(spans)])
        # A recent day runs into the present, and the oldest one carries on for it: the days form a ring.
        ring = days * day
        slots = known - ring + np.arange(ring + edges[-1]) % ring
        futures = np.empty((len(values), days, len(spans)))
        shifts = np.empty((self._tariffs, days, len(spans)))
        _futures(values, self._weekend, self._levels, fit, known - 1, edges, slots, futures, shifts)
        for s, (prices, knee) in enumerate(zip(history.recent(ring), fit.knee, strict=False)):
            # A spike times a spike must not leave the range of the prices by more than its width.
            low, high = prices.min(), prices.max()
            shifted = knee * np.sinh(np.arcsinh(futures[s] / knee) + shifts[s])
            futures[s] = np.minimum(np.maximum(shifted, 2 * low - high), 2 * high - low)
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
            value = values[s, t] if s >= len(fit.knee) else np.arcsinh(values[s, t] / fit.knee[s])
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
    shifts: Floats,
) -> None:
    """Fill `futures` from the ring of `slots`. The buy prices come last, and their `shifts` are left to the caller."""
    spread, level_spread, persistence, contrast = fit.spread, fit.level_spread, fit.persistence, fit.contrast
    day, (days, steps), features = spread.shape[1], shifts.shape[1:], levels.shape[2]
    effect, to_weekend = np.empty((features + 1, steps)), np.empty((days, steps))
    phase, sums = (now - fit.first) % day, np.zeros(len(slots) + 1)
    for step in range(steps):  # each past day is moved to the kind of day ahead: by +1, 0 or -1 weekends
        middle = (edges[step] + edges[step + 1] - 1) // 2
        for k in range(days):
            to_weekend[k, step] = weekend[now + 1 + middle] - weekend[slots[(days - k - 1) * day + middle]]
    for s in range(len(values) - 1, -1, -1):
        total, is_price, shift = 0.0, s < len(shifts), shifts[min(s, len(shifts) - 1)]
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
                futures[s, k, step] = total / (edges[step + 1] - edges[step]) + (
                    0.0 if is_price else shift[k, step]
                )
