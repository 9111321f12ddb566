"""Intervals and p-values from draws, which run down the first axis."""

from typing import Any

import numpy as np
from scipy import stats

from marstab._base import FloatArray

_HUGE = 1e300


def quantiles(draws: FloatArray, levels: list[float], method: str) -> FloatArray:
    """Quantiles of each column, ignoring NaN and allowing infinities."""
    finite = draws.clip(-_HUGE, _HUGE)
    empty = np.isnan(draws).all(axis=0)
    quantile: Any = np.nanquantile if np.isnan(draws).any() else np.quantile
    found = quantile(np.where(empty, 0, finite), levels, axis=0, method=method)
    found = np.where(np.abs(found) > 1e250, np.copysign(np.inf, found), found)
    return np.where(empty, np.nan, found)


def joint_alpha(draws: FloatArray, alpha: float) -> float:
    """The level for each column at which a share 1 - `alpha` of rows lies inside all."""
    ranks = stats.rankdata(draws, axis=0, nan_policy="omit")
    count = np.isfinite(ranks).sum(axis=0) + 1
    depth = np.nan_to_num(np.minimum(ranks, count - ranks) / count, nan=0.5).min(axis=1)
    return min(alpha, 2 * float(np.quantile(depth, alpha, method="lower")))


def interval(draws: FloatArray, alpha: float, joint: bool, method: str) -> FloatArray:
    """Lower and upper ends."""
    alpha = joint_alpha(draws, alpha) if joint else alpha
    return quantiles(draws, [alpha / 2, 1 - alpha / 2], method)


def two_sided(differences: FloatArray) -> FloatArray:
    """The level at which each column's interval just reaches zero."""
    tail = np.minimum((differences <= 0).sum(axis=0), (differences >= 0).sum(axis=0))
    return np.minimum(2 * (tail + 1) / ((~np.isnan(differences)).sum(axis=0) + 1), 1)
