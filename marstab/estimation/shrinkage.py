"""How strong a ridge the data call for, where the log-likelihood is quadratic.

With the unshrunk coefficients profiled out, let d be the eigenvalues of the information about
the standardised effects, and z the score at zero along their vectors. A prior of variance v
has the log evidence sum(v z^2 / (1 + v d) - log(1 + v d)) / 2, up to a constant.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.numerics import linalg
from marstab.numerics.solve import inverse, solve
from marstab.specification.parts.penalties import Ridge
from marstab.specification.structure import Structure

# The log evidence that is given up for more shrinking: one standard error's worth. Real series
# hold less than their rows suggest, and the very best strength then forecasts worse.
_ONE_STANDARD_ERROR = 0.5
_GRID = np.geomspace(1e-3**2, 3.0**2, 24)  # of the prior's variance


class Shrinkage(NamedTuple):
    """What a ridge does."""

    strength: FloatArray
    df_by_parameter: FloatArray  # of one parameter, that each counts for
    variances: FloatArray  # of the coefficients' posterior, with the other parameters held


class Quadratic(NamedTuple):
    """The log-likelihood right' b - b' gram b / 2 of some parameters, with any stack in front."""

    params: IntArray
    gram: FloatArray
    right: FloatArray

    def spectrum(self, scale: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The eigenvalues d and the scores z of this file's formula."""
        shrunk = np.flatnonzero(scale[self.params])
        unpenalised = np.flatnonzero(scale[self.params] == 0)
        both = np.concatenate([self.gram[..., shrunk], self.right[..., None]], axis=-1)
        profiled = solve(
            self.gram[..., unpenalised[:, None], unpenalised], both[..., unpenalised, :]
        )
        left = both[..., shrunk, :] - self.gram[..., shrunk[:, None], unpenalised] @ profiled
        left = np.nan_to_num(left) / np.sqrt(scale[self.params[shrunk], None])
        values, vectors = np.linalg.eigh(left[..., :-1] / np.sqrt(scale[self.params[shrunk]]))
        informed = values > 1e-9 * values.max(axis=-1, keepdims=True, initial=0)
        return values * informed, linalg.apply(vectors.mT, left[..., -1]) * informed

    def covariance(self, precision: FloatArray) -> FloatArray:
        """The covariance of the posterior, under priors of this precision, by parameter."""
        return inverse(self.gram + precision[..., self.params, None] * np.eye(len(self.params)))


def _bisect(
    is_low: Callable[[FloatArray], BoolArray], low: FloatArray, high: FloatArray
) -> FloatArray:
    for _ in range(24):
        middle = np.sqrt(low * high)
        below = is_low(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low


def _learnt_strength(parts: Sequence[Quadratic], scale: FloatArray) -> FloatArray:
    """For each of a stack, the prior's standard deviation: one standard error under the best."""
    spectra = zip(*(part.spectrum(scale) for part in parts), strict=True)
    d, z = (np.concatenate(x, axis=-1) for x in spectra)

    def height(variance: FloatArray) -> FloatArray:
        v = variance[..., None]
        return (v * z**2 / (1 + v * d) - np.log1p(v * d)).sum(axis=-1) / 2

    def is_rising(variance: FloatArray) -> BoolArray:
        kept = 1 / (1 + variance[..., None] * d)
        return ((z * kept) ** 2 - d * kept).sum(axis=-1) > 0

    near = np.argmax([height(variance) for variance in _GRID], axis=0)
    best = _bisect(
        is_rising, _GRID[(near - 1).clip(0)], _GRID[(near + 1).clip(None, len(_GRID) - 1)]
    )
    enough = height(best) - _ONE_STANDARD_ERROR
    return np.sqrt(_bisect(lambda variance: height(variance) < enough, _GRID[0 * near], best))


def quick_strength(height: Callable[[FloatArray], FloatArray], count: int) -> FloatArray:
    """`_learnt_strength` to about three figures, from a third as many values of the evidence.

    `height` takes a variance for each of `count` data sets.
    """
    grid = np.linspace(np.log(_GRID[0]), np.log(_GRID[-1]), 12)
    heights = np.array([height(np.full(count, np.exp(x))) for x in grid])
    peak = grid[heights.argmax(axis=0)]
    for step in (0.7, 0.2, 0.05):  # Each round goes to the top of a parabola.
        left, top, right = (height(np.exp(peak + x)) for x in (-step, 0, step))
        move = (right - left) / (2 * (2 * top - left - right).clip(1e-300))
        peak = (peak + step * move.clip(-1.5, 1.5)).clip(grid[0], grid[-1])

    def fall(values: FloatArray) -> FloatArray:
        """In standard errors beyond the one that is given up, which is nearly linear."""
        return np.sqrt((top - values).clip(0) / _ONE_STANDARD_ERROR) - 1

    too_low = (fall(heights) > 0) & (grid[:, None] < peak)
    last = len(grid) - 1 - too_low[::-1].argmax(axis=0)
    # False position, between two ends that each have a place and a fall.
    low = np.array([grid[last], fall(heights)[last, np.arange(count)]])
    high = np.array([peak, -np.ones(count)])
    for _ in range(5):
        middle = low[0] + (high[0] - low[0]) * low[1] / (low[1] - high[1]).clip(1e-300)
        middle = middle.clip(grid[0], grid[-1])
        found = [middle, fall(height(np.exp(middle)))]
        low, high = np.where(found[1] > 0, found, low), np.where(found[1] > 0, high, found)
    return np.exp(np.where(too_low.any(axis=0), middle, grid[0]) / 2)


def shrinkage_of(parts: Sequence[Quadratic], ridge: Ridge) -> Shrinkage:
    """What `ridge` does to the parameters of `parts`, at its own strength or a learnt one."""
    if ridge.given is None:
        strength = _learnt_strength(parts, ridge.scale)
    else:
        strength = np.full(parts[0].right.shape[:-1], ridge.given)
    precision = ridge.scale / strength[..., None] ** 2
    variances = np.zeros(precision.shape)
    for part in parts:
        variances[..., part.params] = linalg.diagonal(part.covariance(precision))
    return Shrinkage(strength, 1 - precision * variances, variances)


def df_by_equation(structure: Structure, df_by_parameter: FloatArray) -> FloatArray:
    """Effective coefficients as (..., strata, species), from each parameter's share of one.

    Time effects are counted apart, in `Structure.absorbed`.
    """
    index, df_by_parameter = structure.index.coef, df_by_parameter * ~structure.is_time_effect
    cells = np.bincount(index[index >= 0], minlength=structure.size).clip(1)
    return ((df_by_parameter / cells)[..., index] * (index >= 0)).sum(axis=-1)
