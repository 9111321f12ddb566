"""How far the t statistic of a self-effect lies below zero, at each value that it might have.

A species' past depends on the noise of earlier steps, and the other regressors soak up a part of
that noise. So the estimate is too low, most of all near a random walk, with a trend, or with an
intercept for each of many short series. Let H be the hat matrix of the species' equation, and L
the response of its past to each step's noise, where a share r of a shock is left after one step.
The score then has the mean -tr(H L) (McCullagh and Tibshirani 1990), and about the variance
tr(L' M L), where M projects off the other regressors. Their ratio is the shift. For a random walk
it gives nearly the critical values of Dickey and Fuller, with or without a trend.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.layout import Role
from marstab.fit.fitted import Fitted
from marstab.numerics import linalg

# The values of r. They crowd towards 1, where the shift of a long series changes fastest.
_ROOTS = np.concatenate([np.linspace(-1, 0.6, 9), 1 - np.geomspace(0.3, 1e-3, 13), [1.0]])
# Near a random walk the sum of squares varies so much that the mean of its inverse root is larger
# than the inverse root of its mean. With this factor, 5 random walks of 50 rows keep their level.
_SKEW = 1.05


class Shift(NamedTuple):
    """What is added to a parameter's t statistic, at each of some rising values of it."""

    values: FloatArray
    shifts: FloatArray


class _Traces(NamedTuple):
    """For one design, at each of `_ROOTS`."""

    mean: FloatArray  # tr(H L)
    variance: FloatArray  # tr(L' M L), with a column for each regressor left out of M


def _over_later_rows(values: FloatArray, last: IntArray, root: float) -> FloatArray:
    """L' `values`: in each row, their discounted sum over the later rows up to its `last`."""
    sums = signal.lfilter([0, 1], [1, -root], values[::-1], axis=0)[::-1]
    return sums - (root ** (last - np.arange(len(last))))[:, None] * sums[last]


def _traces(design: FloatArray, used: BoolArray, has_step: BoolArray) -> _Traces:
    """`design` has a column for each parameter, and is 0 in the rows that are not `used`."""
    design = design / np.linalg.norm(design, axis=0).clip(1e-300)
    values, vectors = np.linalg.eigh(design.T @ design)
    spanned = values > 1e-12 * values[-1]
    to_basis = vectors[:, spanned] / np.sqrt(values[spanned])
    basis = design @ to_basis
    # Each regressor less its regression on the others, as a unit vector in that basis.
    own = (to_basis / np.linalg.norm(to_basis, axis=1, keepdims=True).clip(1e-300)).T
    begins = np.flatnonzero(~has_step)
    run = np.cumsum(~has_step) - 1
    last = np.append(begins[1:], len(has_step))[run] - 1
    mean, variance = [], []
    for root in _ROOTS:
        carried = _over_later_rows(basis, last, root)[has_step]
        whole = _over_later_rows(used[:, None] * 1.0, last, root**2)[has_step].sum()
        mean.append((carried * basis[has_step]).sum())
        variance.append(whole - (carried**2).sum() + ((carried @ own) ** 2).sum(axis=0))
    return _Traces(np.array(mean), np.array(variance))


class _Equations:
    """The traces of each species' equation, which are found once for each distinct design."""

    def __init__(self, fitted: Fitted) -> None:
        self._panel = panel = fitted.panel
        structure = fitted.structure
        past = np.roll(panel.filled(panel.mean), 1, axis=0)
        self._regressors = np.column_stack([np.ones(len(past)), past, panel.filled_u])
        # A time effect has one row of each run, and a shrunk effect soaks up little.
        idle = np.append(structure.is_time_effect | fitted.estimator.shrunk, True)
        self._index = np.where(idle[structure.index.coef], -1, structure.index.coef)
        self._weight = structure.weight.coef
        self._known: dict[bytes, _Traces] = {}

    def of_self_effect(self, strata: IntArray, species: int) -> FloatArray:
        """The score's mean and variance, for a self-effect that these strata share."""
        panel, index = self._panel, self._index[strata, species]
        rows = np.flatnonzero(np.isin(panel.stratum, strata))
        has_step = panel.has_step[rows] & (np.diff(rows, prepend=-2) == 1)
        used = has_step & np.isfinite(panel.mean[rows, species])
        place = np.full(index.shape, -1)
        place[index >= 0] = np.unique(index[index >= 0], return_inverse=True)[1]
        weight = self._weight[strata, species] * (index >= 0)
        key = b"".join(part.tobytes() for part in (strata, used, place, weight))
        if key not in self._known:
            stratum = np.searchsorted(strata, panel.stratum[rows])
            cells = self._regressors[rows] * weight[stratum] * used[:, None]
            design = np.zeros((len(rows), place.max() + 1))
            np.add.at(design, (np.arange(len(rows))[:, None], place[stratum]), cells)
            self._known[key] = _traces(design, used, has_step)
        mean, variance = self._known[key]
        return np.array([mean, variance[:, place[0, panel.columns.of(Role.SPECIES)[species]]]])


def shifts(fitted: Fitted, errors: FloatArray) -> dict[int, Shift]:
    """The shift of each self-effect, by its place among the parameters, which have `errors`."""
    panel, structure, equations = fitted.panel, fitted.structure, _Equations(fitted)
    index, weight = linalg.diagonal(structure.index.B), linalg.diagonal(structure.weight.B)
    # All that a species keeps of its own past: over its lags, and at the moderators' means.
    lags = panel.columns.are(Role.SPECIES, Role.LAG) & ~panel.between
    kept = (fitted.at_means.coef * lags).sum(axis=-1)
    found = {}
    for at in np.flatnonzero(fitted.spec.effects.on_self & (errors > 0)):
        strata, species = np.nonzero(index == at)
        each = [equations.of_self_effect(strata[species == i], i) for i in np.unique(species)]
        mean, variance = np.sum(each, axis=0)
        first = strata[0], species[0]
        error, sums, usable = errors[at] * abs(weight[first]), _ROOTS, np.isfinite(_ROOTS)
        if panel.interval is not None:
            usable, step = _ROOTS > 0.01, panel.typical_interval
            sums = np.log(_ROOTS.clip(0.01)) / step
            error *= step * np.exp(min(kept[first] * step, 0))
        # A large first value or a strong covariate makes the true error smaller than noise would.
        shift = (
            mean * np.minimum(error, _SKEW * variance.clip(1e-300) ** -0.5) * np.sign(weight[first])
        )
        values = fitted.params[at] + (sums - kept[first]) / weight[first]
        order = np.argsort(values[usable])
        found[int(at)] = Shift(values[usable][order], shift[usable][order])
    return found
