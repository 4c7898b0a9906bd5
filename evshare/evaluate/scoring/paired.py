"""Differences between policies, episode by episode, with bootstrap intervals."""

import numpy as np
import pandas as pd

from evshare.errors import EvshareError

CONFIDENCE = 0.95
RESAMPLES = 9_999


def paired_differences(costs: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """For `costs` as [episode, policy]: each policy's mean cost less the baseline's, and its interval.

    Whole episodes are resampled. Pairing removes the weather and the prices, which all policies share.
    """
    from scipy import stats

    if min(costs.shape) < 2:
        raise EvshareError("Paired differences need two policies and two episodes. Try episodes='test'.")
    differences = costs.drop(columns=baseline).sub(costs[baseline], axis=0)
    low, high = stats.bootstrap(
        (differences.to_numpy(),),
        np.mean,
        n_resamples=RESAMPLES,
        batch=500,
        confidence_level=CONFIDENCE,
        method="percentile",
        rng=np.random.default_rng(0),
    ).confidence_interval
    columns = {"mean": differences.mean(), "low": low, "high": high, "cheaper_in": (differences < 0).sum()}
    return pd.DataFrame(columns)
