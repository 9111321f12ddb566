"""Intervals and p-values from draws, which run down the first axis.

Only the order of the values is used. So a quantity and any rising or falling function of
it get matching intervals.
"""

from typing import Any, Protocol

import numpy as np
from scipy import special, stats

from marstab._base import FloatArray, IntArray
from marstab.resampling.quantities import HUGE

# Where estimates say nothing of the truth, this floor keeps the interval at the truths' own range.
_LEAST_SLOPE = 0.02


class Intervals(Protocol):
    """An interval at any level, for each column of some quantity."""

    draws: FloatArray  # whose joint spread is that of the errors

    def ends(self, alpha: Any) -> FloatArray:
        """The lower and the upper ones. `alpha` is a number, or one for each column."""

    def pvalues(self) -> FloatArray:
        """The level at which each interval just reaches zero."""


def _with_infinities(values: FloatArray) -> FloatArray:
    return np.where(np.abs(values) > 1e-40 * HUGE, np.copysign(np.inf, values), values)


def joint_alpha(draws: FloatArray, alpha: float) -> float:
    """The level for each column at which a share 1 - `alpha` of rows lies inside all."""
    ranks, count = _ranks(draws)
    depth = np.nan_to_num(np.minimum(ranks, count + 1 - ranks) / (count + 1), nan=0.5).min(axis=1)
    return min(alpha, 2 * float(np.quantile(depth, alpha, method="lower")))


def _ranks(values: FloatArray) -> tuple[FloatArray, IntArray]:
    """Ranks within each column, NaN where the value is, and how many each column has."""
    missing = np.isnan(values)
    ranks = stats.rankdata(np.where(missing, np.inf, values), axis=0)
    return np.where(missing, np.nan, ranks), (~missing).sum(axis=0)


def _normal_scores(values: FloatArray) -> FloatArray:
    ranks, count = _ranks(values)
    return special.ndtri(ranks / (count + 1))


class _Ordered:
    """Each column's values in order, without its NaNs."""

    def __init__(self, values: FloatArray) -> None:
        self._values, self._count = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0)

    def at(self, score: Any) -> FloatArray:
        """The value whose normal score is nearest to `score`."""
        middle = (self._count - 1) / 2
        rank = middle + (special.ndtr(np.nan_to_num(score)) - 0.5) * (self._count + 1)
        # Halves are rounded outwards, so that a change of sign changes nothing else.
        rank = np.where(rank > middle, np.floor(rank + 0.5 + 1e-9), np.ceil(rank - 0.5 - 1e-9))
        rank = rank.clip(0, (self._count - 1).clip(0)).astype(np.intp)
        return np.take_along_axis(self._values, rank[None], axis=0)[0]


class Percentiles:
    """The interval of Ives et al. (2003): quantiles of the bootstrap's own estimates."""

    def __init__(self, draws: FloatArray) -> None:
        self.draws = draws

    def ends(self, alpha: float) -> FloatArray:
        finite, empty = self.draws.clip(-1e3 * HUGE, 1e3 * HUGE), np.isnan(self.draws).all(axis=0)
        quantile: Any = np.nanquantile if np.isnan(finite).any() else np.quantile
        found = quantile(np.where(empty, 0, finite), [alpha / 2, 1 - alpha / 2], axis=0)
        return np.where(empty, np.nan, _with_infinities(found))

    def pvalues(self) -> FloatArray:
        tail = np.minimum((self.draws <= 0).sum(axis=0), (self.draws >= 0).sum(axis=0))
        return np.minimum(2 * (tail + 1) / ((~np.isnan(self.draws)).sum(axis=0) + 1), 1)


class Inversion:
    """The values at which estimates like the one observed are not rare.

    `truths` and `estimates` are pairs. On the scale of normal scores they are fitted by
    estimate = slope * truth + error, and a value is kept if it leaves the `observed`
    estimate an error inside the central 1 - alpha of those errors. Values outside the
    central 1 - alpha of the truths are not considered.

    The interval is then widened to hold the middle of any `held` sets of truths. Each comes
    with a share of the normal quantile: 1 holds its central 1 - alpha.
    """

    def __init__(
        self,
        observed: FloatArray,
        truths: FloatArray,
        estimates: FloatArray,
        *held: tuple[FloatArray, float],
    ) -> None:
        lost = np.isnan(truths) | np.isnan(estimates)
        truths, estimates = (np.where(lost, np.nan, values) for values in (truths, estimates))
        true_scores = _normal_scores(truths)
        scores = _normal_scores(np.vstack([estimates, observed]))
        scores, self._observed = scores[:-1], scores[-1]
        spread = np.nansum(true_scores**2, axis=0)
        slope = np.nansum(true_scores * scores, axis=0) / np.where(spread > 0, spread, np.inf)
        self._slope = slope.clip(_LEAST_SLOPE)
        self._errors = _Ordered(scores - self._slope * true_scores)
        self._truths = _Ordered(truths)
        self._held = [(_Ordered(values), level) for values, level in held]
        self.draws = truths

    def ends(self, alpha: Any) -> FloatArray:
        z = -special.ndtri(np.divide(alpha, 2))
        low, high = ((self._observed - self._errors.at(side * z)) / self._slope for side in (1, -1))
        kept = np.stack([self._truths.at(score.clip(-z, z)) for score in (low, high)])
        kept[:, (low > z) | (high < -z)] = np.nan  # every truth considered was rejected
        lower, upper = kept
        for held, level in self._held:
            lower, upper = np.fmin(lower, held.at(-level * z)), np.fmax(upper, held.at(level * z))
        return np.where(
            np.isnan(self._observed), np.nan, _with_infinities(np.stack([lower, upper]))
        )

    def pvalues(self) -> FloatArray:
        # No level can be told from zero that is under one draw in each tail.
        inside, outside = np.full((2, len(self._slope)), [[2 / (len(self.draws) + 1)], [1.0]])
        for _ in range(20):
            middle = np.sqrt(inside * outside)
            lower, upper = self.ends(middle)
            holds_zero = (lower <= 0) & (upper >= 0)
            inside = np.where(holds_zero, middle, inside)
            outside = np.where(holds_zero, outside, middle)
        return np.where(np.isnan(self._observed), np.nan, outside)


def widened_for_curvature(draws: FloatArray, at_centre: FloatArray, alpha: float) -> FloatArray:
    """Ends that hold both the percentile interval and Efron's (1982) bias-corrected one.

    Error in the parameters pushes a curved function of them to one side, so that its value
    `at_centre` of their draws is no median of its own.
    """
    ordered, z = _Ordered(draws), -special.ndtri(alpha / 2)
    below = (draws < at_centre).sum(axis=0) / (~np.isnan(draws)).sum(axis=0).clip(1)
    shift = 2 * np.where(np.isnan(at_centre), 0, special.ndtri(below.clip(0.02, 0.98)))
    return np.stack([ordered.at(shift.clip(None, 0) - z), ordered.at(shift.clip(0) + z)])
