"""A linear stand-in for any model, in which further terms can be tried at next to no cost."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.data.panel import Panel
from marstab.fit.fitted import Fitted
from marstab.numerics.grouping import totals
from marstab.numerics.linalg import apply, outer
from marstab.specification.structure import Structure

_NEGLIGIBLE = 1e-7  # the share of a column's length that counts as none
_MOST_NUMBERS, _MOST_OPERATIONS = 2e7, 1e10  # of the regressors, and to decompose them once


class Test(NamedTuple):
    """A statistic and its p-value."""

    statistic: float
    pvalue: float


UNTESTED = Test(np.nan, np.nan)


def _f_test(explained: float, df: int, left: float, residual_df: int) -> Test:
    ratio = explained / df / (left / residual_df)
    return Test(ratio, stats.f.sf(ratio, df, residual_df))


def basis_of(columns: FloatArray, lengths: FloatArray | None = None) -> FloatArray:
    """Orthonormal columns with the same span, less what is negligible beside their `lengths`."""
    lengths = np.linalg.norm(columns, axis=0) if lengths is None else lengths
    q, r, _ = linalg.qr(columns / lengths.clip(1e-300), mode="economic", pivoting=True)
    return q[:, np.abs(np.diagonal(r)) > _NEGLIGIBLE]


def by_parameter(panel: Panel, structure: Structure, values: FloatArray) -> list[FloatArray]:
    """For each column of [A, B, C], its `values` once for each set of groups that share it."""
    index, found = structure.index.coef, []
    for j, column in enumerate(values.T):
        sets, which = np.unique(index[..., j], axis=0, return_inverse=True)
        found.append(column[:, None] * (which.ravel()[panel.stratum, None] == np.arange(len(sets))))
    return found


def is_affordable(panel: Panel, structure: Structure) -> bool:
    """Whether the regressors can be held, and decomposed in a second or two."""
    columns = len(np.unique(structure.index.coef.max(axis=1)))
    numbers = len(panel.stratum) * columns
    return numbers <= _MOST_NUMBERS and numbers * columns <= _MOST_OPERATIONS


def regressors(fitted: Fitted) -> FloatArray:
    """What each column of [A, B, C] multiplies, as far as the rows before can tell."""
    past = fitted.panel.filled(fitted.smoother.past)
    return np.column_stack([np.ones(len(past)), past])


@dataclass(frozen=True)
class Regression:
    """All the species on the same regressors. A row with a weight of 0 is left out."""

    y: FloatArray  # NaN where a species was not seen
    x: FloatArray
    weight: FloatArray  # by which a row is multiplied

    @classmethod
    def of_residuals(cls, fitted: Fitted, z: FloatArray) -> "Regression":
        """Regress a fit's standardised residuals `z` on its own regressors.

        With complete logs this regression is the model itself.
        """
        panel, z = fitted.panel, fitted.panel.over_surveys(z)
        live = np.isfinite(z).any(axis=1) & panel.has_step
        spread = pd.DataFrame(panel.over_surveys(fitted.smoother.residual_spread)).mask(np.isnan(z))
        size = (spread / spread.median()).mean(axis=1).where(live, 1).to_numpy()
        x = np.hstack(by_parameter(panel, fitted.structure, regressors(fitted)))
        return cls(z * size[:, None], x, live / size)

    @classmethod
    def of_one(cls, y: FloatArray, x: FloatArray, extra: FloatArray) -> "Regression":
        """Regress one species' `y` on `x`, in the rows where `y`, `x` and `extra` are all known."""
        known = np.isfinite(np.column_stack([y, x, extra])).all(axis=1)
        return cls(np.nan_to_num(y)[:, None], np.nan_to_num(x), known * 1.0)

    def adding(self, columns: FloatArray) -> "Regression":
        return replace(self, x=np.column_stack([self.x, columns]))

    def weighted(self, factor: FloatArray | BoolArray) -> "Regression":
        return replace(self, weight=self.weight * factor)

    def balanced(self, group: IntArray) -> "Regression":
        """This regression, weighted so that the residuals have one size in all groups.

        An outlier then shrinks the other residuals of its own group.
        """
        if not group.any():
            return self
        squares = np.bincount(group, (self.white**2).sum(axis=1))
        size = np.sqrt(squares / np.bincount(group, self.weight > 0).clip(1))
        return self.weighted(size.max() / np.where(size > 0, size, 1)[group])

    @cached_property
    def basis(self) -> FloatArray:
        return basis_of(self.x * self.weight[:, None])

    @property
    def df(self) -> int:
        """The residual degrees of freedom."""
        return np.count_nonzero(self.weight) - self.basis.shape[1]

    def _left(self, columns: FloatArray) -> FloatArray:
        weighted = columns * self.weight[:, None]
        return weighted - self.basis @ (self.basis.T @ weighted)

    @cached_property
    def residuals(self) -> FloatArray:
        """Weighted. A missing residual is taken to be 0."""
        return self._left(np.nan_to_num(self.y))

    @cached_property
    def white(self) -> FloatArray:
        """The residuals, turned into orthonormal columns."""
        return basis_of(self.residuals)

    @property
    def can_test(self) -> bool:
        """Whether there are rows enough for the residuals' covariance and some further terms."""
        return self.df >= self.y.shape[1] + 8

    def new_part(self, columns: FloatArray) -> FloatArray:
        """A basis of what `columns` add to the regressors."""
        return basis_of(self._left(columns), np.linalg.norm(columns * self.weight[:, None], axis=0))

    def bartlett(self, log_ratio: FloatArray, added: int) -> FloatArray:
        """The chi-squared statistic of so many `added` columns, from minus log Wilks' lambda."""
        return log_ratio * (self.df - (self.white.shape[1] + added + 1) / 2)

    def test(self, columns: FloatArray) -> Test:
        """The likelihood-ratio test that `columns` affect no species."""
        new = self.new_part(columns)
        if not new.size:
            return UNTESTED
        correlations = np.linalg.svd(new.T @ self.white, compute_uv=False)
        log_ratio = -np.log((1 - correlations**2).clip(1e-300)).sum()
        statistic = float(self.bartlett(log_ratio, new.shape[1]))
        return Test(statistic, stats.chi2.sf(statistic, new.shape[1] * self.white.shape[1]))

    def f_test(self, columns: FloatArray) -> tuple[float, Test]:
        """For one species: the coefficient of the first of `columns`, and the F test of all."""
        columns = np.nan_to_num(columns)
        new, y = self.new_part(columns), self.residuals[:, 0]
        if not new.size or np.count_nonzero(self.weight) < self.x.shape[1] + columns.shape[1] + 3:
            return np.nan, UNTESTED
        explained, left = ((new.T @ y) ** 2).sum(), self.df - new.shape[1]
        slope = np.linalg.lstsq(self._left(columns), y, rcond=None)[0][0]
        return slope, _f_test(explained, new.shape[1], y @ y - explained, left)

    def _explained_by_label(self, label: IntArray) -> tuple[float, int]:
        """The sum of squares that each label's own coefficients explain, and their number."""
        x, y = self.x * self.weight[:, None], self.y * self.weight[:, None]
        products, score = (totals(z, label, label.max() + 1) for z in (outer(x, x), x * y))
        inverse = np.linalg.pinv(products, 1e-9, hermitian=True)
        return (score * apply(inverse, score)).sum(), round((inverse * products).sum())

    def split_test(self, coarse: IntArray, fine: IntArray, spent: int = 0) -> Test:
        """For one species: the F test that `fine` labels need their own coefficients.

        Under the null, the `coarse` labels have theirs. `spent` counts any means taken out before.
        """
        (by_fine, many), (by_coarse, few) = map(self._explained_by_label, (fine, coarse))
        left = ((self.y[:, 0] * self.weight) ** 2).sum() - by_fine
        df = int(np.count_nonzero(self.weight)) - spent - many
        if min(many - few, df) < 2 or left <= 0:
            return UNTESTED
        return _f_test(by_fine - by_coarse, many - few, left, df)

    def row_pvalues(self) -> FloatArray:
        """The chance of residuals as large as each row's, judged by the other rows; or NaN."""
        live, e = self.weight > 0, self.residuals
        seen, room = np.isfinite(self.y) & live[:, None], 1 - (self.basis**2).sum(axis=1)
        counts, found = seen.sum(axis=0).clip(1), np.full(len(e), np.nan)
        e = e * seen / np.sqrt(counts / live.sum())
        products, rows = e.T @ e, np.flatnonzero(live & (room > 1e-6))
        patterns, which = np.unique(seen[rows], axis=0, return_inverse=True)
        for number, own in enumerate(patterns):
            at, k = rows[which.ravel() == number], own.sum()
            values = self.residuals[np.ix_(at, own)]
            inverse = np.linalg.pinv(products[np.ix_(own, own)], hermitian=True)
            share = ((values @ inverse) * values).sum(axis=1) / room[at]
            found[at] = stats.beta.sf(share, k / 2, (self.df - k) / 2)
        return found


def from_each_time_on(values: FloatArray, time: IntArray) -> FloatArray:
    """The sums of the rows' `values` at each time and all later ones."""
    return totals(values, time, time.max() + 1)[::-1].cumsum(axis=0)[::-1]
