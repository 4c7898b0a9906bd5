"""What the coming hours may look like, judging by the past alone.

Each recent day, taken from the current time of day onwards, is one possible future. It is shifted by how
today differs from that day so far, times how long such differences last. That persistence is regressed
from the same past, for each series and lead time, so no figure here belongs to a particular region.
"""

import numpy as np
from scipy.fft import next_fast_len
from scipy.ndimage import uniform_filter1d

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.data.clock import DAY_S, WEEK_S

DAYS = 28
MEMORY_DAYS = 42.0  # a day's weight falls to 1/e at this age
OTHER_KIND_WEIGHT = 0.1  # of a weekday for a weekend day, and the reverse
LEVEL_HOURS = (0.0, 2.0, 12.0)  # "how today differs" is measured over these spans
OUTLIER_REACH = 0.5  # past the 10-90% range, in its widths; spikes beyond stay out of the regression
LEAST_SPREAD = 0.1  # of the median daily price; a fixed tariff has no spread of its own
RIDGE = 0.01


def history_slots(slot_hours: float) -> int:
    """How much of the past an outlook uses."""
    return round((DAYS + 0.5) * 24 / slot_hours)


class Outlook:
    """Follows several series slot by slot. The first is the buy price; the others affect only themselves."""

    def __init__(self, past: Floats, slots_to_come: int, slot_hours: float, leads: int) -> None:
        """`past` is [series, slot]; `leads` is how many slots ahead `futures` can see."""
        self.day = max(round(24 / slot_hours), 1)
        self.known = past.shape[1]
        self._values = np.hstack([past, np.empty((len(past), slots_to_come + 1))])
        self._levels = np.empty((*self._values.shape, len(LEVEL_HOURS)))
        self._keep = np.array([np.exp(-slot_hours / hours) if hours else 0.0 for hours in LEVEL_HOURS])
        self._leads = leads
        self._fitted_at = self._levels_known = -self.day

    @property
    def days(self) -> int:
        """Whole days before the latest slot."""
        return min(max(self.known - 1, 0) // self.day, DAYS)

    def add(self, values: Floats) -> None:
        self._values[:, self.known] = values
        self.known += 1

    def recent(self, slots: int) -> Floats:
        return self._values[:, max(self.known - slots, 0) : self.known]

    def weights(self, week_s: float) -> Floats:
        """How much each past day counts, yesterday first. `week_s` is the local time of week."""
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
        """[series, past day, lead]: the slots after the latest one. Needs at least one whole day."""
        if self.known - self._fitted_at >= self.day:
            self._fit()
        _smooth(self._values, self._bounds, self._keep, self._levels_known, self.known, self._levels)
        self._levels_known = self.known
        phase = (self.known - self._fitted_at - 1) % self.day
        fit = self._spread, self._level_spread, self._persistence
        return _futures(self._values, self._levels, *fit, self.known - 1, phase, self.days, leads)

    def _fit(self) -> None:
        days, series = self.days, len(self._values)
        recent = self.recent(days * self.day)
        low, high = np.percentile(recent, [10, 90], axis=1)
        self._bounds = np.array([low, high]) + np.outer([-OUTLIER_REACH, OUTLIER_REACH], high - low)
        by_day = np.clip(recent, *self._bounds[:, :, None]).reshape(series, days, self.day)
        unusual = by_day - by_day.mean(axis=1, keepdims=True)
        # A difference at noon says little, in kWh, about the night: measure each against its hour's spread.
        spread = np.sqrt(
            uniform_filter1d(np.mean(unusual**2, axis=1), self.day // 12 + 1, mode="wrap").clip(min=0)
        )
        self._spread = spread + 0.05 * spread.mean(axis=1, keepdims=True) + 1e-12
        spreads = np.tile(self._spread, days + 3)  # the extra days let the averages settle
        level_spreads = self._smoothed(spreads)[:, 3 * self.day :]
        self._level_spread = np.ascontiguousarray(level_spreads[:, -self.day :])
        unusual = unusual.reshape(series, -1)
        features, targets = self._smoothed(unusual) / level_spreads, unusual / spreads[:, 3 * self.day :]
        self._persistence = _regress(features, targets, self._leads)
        self._fitted_at, self._levels_known = self.known, 0

    def _smoothed(self, values: Floats) -> Floats:
        levels = np.empty((*values.shape, len(LEVEL_HOURS)))
        unbounded = np.outer([-np.inf, np.inf], np.ones(len(values)))
        _smooth(values, unbounded, self._keep, 0, values.shape[1], levels)
        return levels


def _regress(features: Floats, targets: Floats, leads: int) -> Floats:
    """[series, lead, feature]: ridge regression of each target, 1 to `leads` slots later, on the features."""
    slots = targets.shape[1]
    size = next_fast_len(slots + leads + 1, real=True)
    spectrum = np.fft.rfft(targets, size)[:, :, None] * np.fft.rfft(features, size, axis=1).conj()
    lagged = np.fft.irfft(spectrum, size, axis=1)[:, 1 : leads + 1] / slots
    gram = np.einsum("stf,stg->sfg", features, features) / slots + RIDGE * np.eye(features.shape[2])
    return np.ascontiguousarray(np.linalg.solve(gram, lagged.transpose(0, 2, 1)).transpose(0, 2, 1))


@compiled
def _smooth(values: Floats, bounds: Floats, keep: Floats, first: int, stop: int, levels: Floats) -> None:
    for s in range(len(values)):
        for t in range(first, stop):
            value = min(max(values[s, t], bounds[0, s]), bounds[1, s])
            for f in range(len(keep)):
                levels[s, t, f] = value + keep[f] * (levels[s, t - 1, f] - value) if t else value


@compiled
def _futures(
    values: Floats,
    levels: Floats,
    spread: Floats,
    level_spread: Floats,
    persistence: Floats,
    now: int,
    phase: int,
    days: int,
    leads: int,
) -> Floats:
    day = spread.shape[1]
    futures, effect = np.zeros((len(values), days, leads)), np.empty((levels.shape[2], leads))
    for s in range(len(values)):
        for lead in range(leads):
            for f in range(len(effect)):
                effect[f, lead] = (
                    persistence[s, lead, f] * spread[s, (phase + 1 + lead) % day] / level_spread[s, phase, f]
                )
        for k in range(days):
            then = t = now - (k + 1) * day
            for lead in range(leads):
                t += 1
                if t > now:  # a recent day runs into the present; the oldest one carries on for it
                    t -= days * day
                futures[s, k, lead] = values[s, t]
            for f in range(len(effect)):
                difference = levels[s, now, f] - levels[s, then, f]
                for lead in range(leads):
                    futures[s, k, lead] += effect[f, lead] * difference
    return futures
