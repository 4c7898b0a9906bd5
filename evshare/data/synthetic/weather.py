"""Sunshine, and the slow noise behind clouds and prices."""

import numpy as np
from numpy.random import Generator

from evshare.arrays import Floats
from evshare.compiling import compiled

SLOTS_PER_HOUR = 6  # unless a caller gives its own


@compiled
def _autoregress(noise: Floats, keep: float) -> Floats:
    fresh = np.sqrt(1 - keep * keep)
    for t in range(1, len(noise)):
        noise[t] = keep * noise[t - 1] + fresh * noise[t]
    return noise


def persistent(rng: Generator, slots: int, hours: float, per_hour: int = SLOTS_PER_HOUR) -> Floats:
    """Standard normal noise whose correlation falls to 1/e in `hours`."""
    return _autoregress(rng.standard_normal(slots), np.exp(-1 / (hours * per_hour)))


def hours_of_day(slots: int, per_hour: int = SLOTS_PER_HOUR) -> Floats:
    """In the middle of each slot."""
    return (np.arange(slots) % (24 * per_hour) + 0.5) / per_hour


def clear_sky(slots: int, per_hour: int = SLOTS_PER_HOUR, first_day: float = 0) -> Floats:
    """Cloudless output as a share of the peak, at 39° north."""
    latitude = np.radians(39)
    day = np.arange(slots) / (24 * per_hour) + first_day
    declination = np.radians(-23.44) * np.cos(2 * np.pi * (day + 10) / 365)
    hour_angle = np.radians(15 * (hours_of_day(slots, per_hour) - 11.9))
    height = np.sin(latitude) * np.sin(declination)
    height = height + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    return 1.02 * np.maximum(height, 0) ** 1.15


def sky(rng: Generator, clearness: float, region: Floats, per_hour: int = SLOTS_PER_HOUR) -> Floats:
    """The share of sunshine let through: the `region`'s weather, the site's, and passing clouds."""
    site, clouds = (persistent(rng, len(region), hours, per_hour) for hours in (14, 0.4))
    return 0.08 + 0.92 / (1 + np.exp(-(clearness + 0.8 * region + 1.3 * site + clouds)))
