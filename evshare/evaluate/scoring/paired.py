"""Differences between policies, episode by episode, with bootstrap intervals."""

import numpy as np
import pandas as pd

from evshare.arrays import Floats, Ints
from evshare.errors import EvshareError

CONFIDENCE = 0.95
RESAMPLES = 9_999


def resamples(rng: np.random.Generator, size: int) -> Ints:
    """[resample, draw], with replacement."""
    return rng.integers(size, size=(RESAMPLES, size))


def interval(resampled: Floats) -> Floats:
    return np.quantile(resampled, [0.5 - CONFIDENCE / 2, 0.5 + CONFIDENCE / 2])


def resampled_sums(values: Floats) -> tuple[Ints, Floats]:
    """For [episode, seed]: the episodes of each resample, and their sum, as a mean over resampled seeds."""
    rng = np.random.default_rng(0)
    episodes, seeds = (resamples(rng, size) for size in values.shape)
    return episodes, np.mean([values[episodes, seed[:, None]].sum(axis=1) for seed in seeds.T], axis=0)


def mean_over_seeds(values: Floats) -> tuple[float, float, float]:
    """The mean of [episode, seed], and the two ends of its interval."""
    low, high = interval(resampled_sums(values)[1] / len(values))
    return values.mean(), low, high


def paired_differences(costs: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """For `costs` as [episode, policy]: each policy's mean cost less the baseline's, and its interval.

    Whole episodes are resampled. Pairing removes the weather and the prices, which all policies share.
    """
    if min(costs.shape) < 2:
        raise EvshareError("Paired differences need two policies and two episodes. Try episodes='test'.")
    differences = costs.drop(columns=baseline).sub(costs[baseline], axis=0)
    draws = resamples(np.random.default_rng(0), len(costs))
    low, high = np.transpose([interval(each[draws].mean(axis=1)) for each in differences.to_numpy().T])
    columns = {"mean": differences.mean(), "low": low, "high": high, "cheaper_in": (differences < 0).sum()}
    return pd.DataFrame(columns)
