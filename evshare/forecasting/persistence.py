"""Learns from the past how weekends differ, and how long a series stays unusual once it is."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from evshare.arrays import Floats
from evshare.compiling import compiled

OUTLIER_REACH = 0.5  # past the 10-90% range, in its widths; spikes beyond stay out of the regression
RIDGE = 0.01
LEAST_SPREAD_SHARE = 1e-4  # of a series' size: float32 rounding must not look like a lasting change
PRICE_KNEE = 0.3  # in median prices: above it, prices differ by a factor, and below by an amount


class Fit(NamedTuple):
    """What the past shows of each series. Phases are slots of the day, counted from the slot `first`."""

    first: int
    knee: Floats  # of each of the first series, which are buy prices, and are taken as asinh(price / knee)
    bounds: Floats  # [(low, high), series]
    contrast: Floats  # [series, phase]: what a weekend adds
    spread: Floats  # [series, phase]
    level_spread: Floats  # [series, phase, span]
    persistence: Floats  # [series, span, lead]


def fit_persistence(
    values: Floats, weekends: Floats, days: int, day: int, keep: Floats, leads: int, tariffs: int = 1
) -> Fit:
    """From the last `days` days of [series, slot]. Each of `keep` is what a running average keeps in a slot."""
    first = values.shape[1] - days * day
    recent = values[:, first:].copy()
    usual = np.median(abs(recent[:tariffs]), axis=1)
    knee = PRICE_KNEE * np.where(usual, usual, 1.0)
    recent[:tariffs] = np.arcsinh(recent[:tariffs] / knee[:, None])
    low, high = np.percentile(recent, [10, 90], axis=1)
    bounds = np.array([low, high]) + np.outer([-OUTLIER_REACH, OUTLIER_REACH], high - low)
    unusual = np.clip(recent, *bounds[:, :, None], out=recent).reshape(-1, days, day)
    unusual -= unusual.mean(axis=1, keepdims=True)
    weekend = weekends[first : first + days * day].reshape(days, day)
    contrast = _take_out(unusual, weekend - weekend.mean(axis=0))
    # A difference at noon says little, in kWh, about the night: measure each against its hour's spread.
    spread = np.sqrt(_over_two_hours(np.einsum("sdt,sdt->st", unusual, unusual) / days).clip(min=0))
    spread += 0.05 * spread.mean(axis=1, keepdims=True) + 1e-12
    spread = np.maximum(spread, LEAST_SPREAD_SHARE * np.maximum(abs(low), abs(high))[:, None])
    level_spread, gram, with_target = _normal_equations(unusual.reshape(len(spread), -1), spread, keep, leads)
    # A spike stays out of the fit, but one that is under way counts in full.
    bounds[:, :tariffs] = [[-np.inf], [np.inf]]
    return Fit(first, knee, bounds, contrast, spread, level_spread, np.linalg.solve(gram, with_target))


def _over_two_hours(by_phase: Floats) -> Floats:
    return uniform_filter1d(by_phase, by_phase.shape[1] // 12 + 1, mode="wrap")


def _take_out(unusual: Floats, weekend: Floats) -> Floats:
    """Remove from [series, day, phase] what `weekend` explains, and return that as [series, phase].

    The estimate is shrunk by its own noise, so a series that knows no weekends keeps next to none.
    """
    size = np.sum(weekend**2, axis=0)
    if not size.all():
        return np.zeros(unusual.shape[::2])
    contrast = np.einsum("sdt,dt->st", unusual, weekend) / size
    noise = np.mean(np.einsum("sdt,sdt->st", unusual, unusual) / (len(weekend) * size), axis=1)
    trust = np.clip(1 - noise / (np.mean(contrast**2, axis=1) + 1e-100), 0, 1)
    contrast = _over_two_hours(contrast) * trust[:, None]
    unusual -= contrast[:, None] * weekend
    return contrast


@compiled
def _normal_equations(
    unusual: Floats, spread: Floats, keep: Floats, leads: int
) -> tuple[Floats, Floats, Floats]:
    """`level_spread`, and the two sides of a ridge regression, for each lead, of how unusual a series will be on
    how unusual it has been over each span. It samples the past once an hour."""
    (series, slots), day, spans = unusual.shape, spread.shape[1], len(keep)
    level_spread = np.empty((series, day, spans))
    gram, with_target = np.zeros((series, spans, spans)), np.zeros((series, spans, leads))
    features, targets = np.empty((slots, spans)), np.zeros(slots + leads)
    origins = range((slots - 1) % max(day // 24, 1), slots, max(day // 24, 1))
    for s in range(series):
        for f in range(spans):
            gram[s, f, f], level = RIDGE * len(origins), spread[s, 0]
            for _ in range(4):  # the extra days let the average settle
                for phase in range(day):
                    level = level_spread[s, phase, f] = spread[s, phase] + keep[f] * (
                        level - spread[s, phase]
                    )
            level = unusual[s, 0]
            for start in range(0, slots, day):
                for phase in range(day):
                    t = start + phase
                    level = unusual[s, t] + keep[f] * (level - unusual[s, t])
                    features[t, f], targets[t] = (
                        level / level_spread[s, phase, f],
                        unusual[s, t] / spread[s, phase],
                    )
        for t in origins:
            later = targets[t + 1 : t + 1 + leads]
            for f in range(spans):
                feature = features[t, f]
                for g in range(spans):
                    gram[s, f, g] += feature * features[t, g]
                for lead in range(leads):
                    with_target[s, f, lead] += feature * later[lead]
    return level_spread, gram, with_target
