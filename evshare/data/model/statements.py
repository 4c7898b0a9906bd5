"""What drivers would state, for a log that does not say: misjudge = "typical"."""

import numpy as np

from evshare.arrays import Floats

# Stated over true, as quantiles at these normal scores. They are those of 11,110 claimed sessions in the training
# weeks of acn-drivers (ACN-Data). Small values are overstated most, so each table has a row for those that are
# below, near and above their station's median.
SCORES = np.arange(-2.5, 2.6, 0.5)
NEAR_MEDIAN = (2 / 3, 3 / 2)
STAY_RATIOS = (
    (0.19, 0.29, 0.47, 0.72, 0.92, 1.12, 1.58, 2.37, 3.78, 6.31, 13.95),
    (0.08, 0.10, 0.15, 0.41, 0.67, 0.86, 0.96, 1.03, 1.19, 1.44, 1.79),
    (0.07, 0.09, 0.10, 0.20, 0.34, 0.50, 0.71, 0.83, 0.95, 1.07, 1.17),
)
ENERGY_RATIOS = (
    (0.93, 1.00, 1.17, 1.39, 1.71, 2.23, 3.30, 5.18, 8.12, 17.65, 37.87),
    (0.55, 0.74, 1.00, 1.10, 1.31, 1.55, 1.99, 2.68, 3.83, 5.45, 6.94),
    (0.20, 0.66, 1.00, 1.01, 1.16, 1.39, 1.73, 2.29, 3.03, 3.97, 5.53),
)


def typical_statements(arrival_s: Floats, stay_s: Floats, kwh: Floats) -> tuple[Floats, Floats]:
    """The stated stays and energies of sessions in order of arrival. The first arrivals are the seed."""
    if not len(kwh):
        return stay_s, kwh
    scores = np.random.default_rng(np.abs(arrival_s[:3]).astype(np.int64)).normal(size=(len(kwh), 2))
    return _misjudged(stay_s, STAY_RATIOS, scores[:, 0]), _misjudged(kwh, ENERGY_RATIOS, scores[:, 1])


def _misjudged(true: Floats, ratios: tuple[tuple[float, ...], ...], scores: Floats) -> Floats:
    size = np.digitize(true, np.multiply(NEAR_MEDIAN, np.median(true)))
    return true * np.choose(size, [np.interp(scores, SCORES, row) for row in ratios])
