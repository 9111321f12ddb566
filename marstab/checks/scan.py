"""The gain in likelihood from one more break, at every date at once."""

import numpy as np
import pandas as pd

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.checks.regression import Regression, by_parameter, from_each_time_on
from marstab.data.panel import Panel
from marstab.numerics import linalg
from marstab.numerics.grouping import totals
from marstab.specification.definition import Definition
from marstab.specification.regimes import changing_columns


def _interpolated(values: FloatArray) -> FloatArray:
    values, rows = values.copy(), np.arange(len(values))
    for column in values.T:
        if (seen := np.isfinite(column)).any() and not seen.all():
            column[:] = np.interp(rows, rows[seen], column[seen])
    return np.nan_to_num(values)


class Scan:
    """Least squares on the samples as they are, with gaps bridged by straight lines.

    With complete logs that is the model itself. Otherwise it is only a statistic, whose
    distribution comes from treating simulated samples in the same way.
    """

    def __init__(self, definition: Definition, letters: str) -> None:
        self._panel, self._letters = definition.spec.panel, letters
        self.time: IntArray = pd.factorize(definition.labels.grid.keys.time, sort=True)[0]
        self.live = self._panel.has_step & self._panel.seen
        structure = definition.spec.structure
        ones = np.ones((len(self.time), structure.index.coef.shape[-1]))
        marks = by_parameter(self._panel, structure, ones)
        self._marks = np.hstack(marks)  # the rows of each regressor
        self._column = np.arange(len(marks)).repeat([part.shape[1] for part in marks])
        self._changes = changing_columns(self._panel, definition.names, letters)[self._column]

    def regression(self, panel: Panel) -> Regression:
        """That of each row of `panel`, which has this model's design, on the row before."""
        x, u = _interpolated(panel.mean), _interpolated(panel.u)
        causes = np.column_stack([np.roll(x, 1, axis=0), u])
        table = np.column_stack([np.ones(len(x)), causes - causes.mean(axis=0)])
        weight = self.live * np.sqrt(panel.weights / panel.step_lengths**2)
        return Regression(x, table[:, self._column] * self._marks, weight)

    def _of_coefficients(self, regression: Regression, dates: IntArray) -> FloatArray:
        z = regression.x[:, self._changes] * regression.weight[:, None]
        z = z / np.linalg.norm(z, axis=0).clip(1e-300)
        others = np.hstack([z, regression.basis, regression.white])
        sums = from_each_time_on(linalg.outer(z, others), self.time)[dates]
        own, known, scores = np.split(sums, np.cumsum([z.shape[1], regression.basis.shape[1]]), -1)
        gram = own - known @ known.mT + 1e-9 * np.eye(z.shape[1])
        left = np.eye(scores.shape[-1]) - scores.mT @ np.linalg.solve(gram, scores)
        return -self.live.sum() * np.linalg.slogdet(left).logabsdet

    def _of_noise(self, regression: Regression, dates: IntArray) -> FloatArray:
        white, group = regression.white, self._panel.group
        # Each group's residuals are first given the same covariance.
        cov = totals(linalg.outer(white, white), group, group.max() + 1)
        cov /= np.bincount(group, self.live).clip(1)[:, None, None]
        white = linalg.apply(np.linalg.pinv(linalg.matrix_root(cov))[group], white)
        later = from_each_time_on(linalg.outer(white, white), self.time)
        steps = from_each_time_on(self.live * 1.0, self.time)

        def deviance(products: FloatArray, count: FloatArray) -> FloatArray:
            return count * np.linalg.slogdet(products / count[..., None, None]).logabsdet

        before = deviance(later[0] - later[dates], steps[0] - steps[dates])
        return deviance(later[0], steps[0]) - before - deviance(later[dates], steps[dates])

    def ratios(self, panel: Panel, dates: IntArray) -> FloatArray:
        """Twice the gain in log-likelihood from a break at each of `dates`, which number times."""
        regression, found = self.regression(panel), np.zeros(len(dates))
        if self._changes.any():
            found += self._of_coefficients(regression, dates)
        return found + self._of_noise(regression, dates) if "Q" in self._letters else found

    def dates(self, trim: float) -> IntArray:
        """Those that leave a share `trim` of each group's steps, and enough rows, on both sides."""
        panel, p = self._panel, len(self._panel.species)
        least = 1 + len(np.unique(self._column[self._changes])) + p * ("Q" in self._letters)
        by_group = np.eye(panel.n_groups)[panel.group] * self.live[:, None]
        later = from_each_time_on(by_group, self.time)
        sides = np.stack([later, later[0] - later]).reshape(2, len(later), -1, panel.n_regimes)
        needed = np.maximum(trim * sides[:, 0].sum(axis=(0, 2)), least)
        allowed: BoolArray = (sides.min(axis=0).max(axis=-1) >= needed).all(axis=-1)
        return np.flatnonzero(allowed & (np.bincount(self.time, self.live) > 0))
