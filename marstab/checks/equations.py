"""Each species' step as a regression, in which further terms can be tried at next to no cost.

The response is the fit's own prediction plus its one-step error. With complete logs that is the
model itself. With hidden states it is one step of Gauss and Newton's method, so only the *change*
that a further term makes is used, and is applied to the fit's own estimates and tests.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.checks.regression import basis_of, regressors
from marstab.data.layout import Role
from marstab.data.panel import ages
from marstab.fit.fitted import Fitted
from marstab.numerics.grouping import components, positions_by_label

# With fewer residual degrees of freedom, a t statistic has no variance.
_FEWEST_DF = 3


class Solution(NamedTuple):
    """Least squares on the species' effects, and then on any further columns."""

    coefficients: FloatArray
    errors: FloatArray
    own_parts: FloatArray  # each column less its regression on all the others, at unit length
    residuals: FloatArray
    df: int

    @property
    def statistics(self) -> FloatArray:
        return self.coefficients / self.errors

    @property
    def deviance(self) -> float:
        return float(len(self.residuals) * np.log((self.residuals**2).sum().clip(1e-300)))


def _per_unit_of_rate(fitted: Fitted, species: int) -> FloatArray:
    """How far an effect of 1 moves each row's step of a species.

    In continuous time an effect is a rate. It acts for the interval d, and meanwhile fades by
    about the species' own rate m, which gives d exp(m d).
    """
    panel = fitted.panel
    if panel.interval is None:
        return np.ones(len(panel.stratum))
    own_rate = fitted.at_means.B[panel.stratum, species, species].clip(max=0)
    return panel.interval * np.exp(own_rate * panel.interval)


class Equation:
    """One species in the strata that share its effects. Intercepts and covariates are taken out."""

    def __init__(self, source: "Equations", species: int, strata: IntArray) -> None:
        fitted, structure, panel = source.fitted, source.fitted.structure, source.fitted.panel
        self.species, self.strata, self._source = species, strata, source
        z, spread = source.z[:, species], source.spread[:, species]
        self.rows = np.flatnonzero(np.isin(panel.stratum, strata) & np.isfinite(z) & panel.has_step)
        self._weight = _per_unit_of_rate(fitted, species)[self.rows, None] / spread[self.rows, None]
        index, weight = (
            part.coef[panel.stratum[self.rows], species]
            for part in (structure.index, structure.weight)
        )
        index = np.where(np.append(source.left_out, True)[index], -1, index)
        params, place = np.unique(index, return_inverse=True)
        design = np.zeros((len(self.rows), len(params)))
        cells = source.regressors[self.rows] * weight * self._weight
        np.add.at(design, (np.arange(len(self.rows))[:, None], place.reshape(index.shape)), cells)
        is_effect = np.append(fitted.spec.effects.all, False)[params]
        self._basis = basis_of(design[:, ~is_effect & (params >= 0)])
        self.params, self._design = params[is_effect], self._left(design[:, is_effect])
        self._response = self._left(z[self.rows]) + self._design @ source.estimates[self.params]
        of_others = structure.uses(structure.index.coef[:, species, panel.between[species]])
        self.is_link = (of_others & ~fitted.spec.effects.on_self)[self.params]
        self.has_free_self_effect = bool((structure.index.B[strata, species, species] >= 0).any())

    def _left(self, columns: FloatArray) -> FloatArray:
        return columns - self._basis @ (self._basis.T @ columns)

    def solve(self, further: FloatArray | None = None, kept: BoolArray | None = None) -> Solution:
        """The fit with `further` columns, which have a value for each of `rows`.

        Only the effects that are `kept` are in it. A column that adds nothing has NaN.
        """
        design = self._design if kept is None else self._design[:, kept]
        lengths = np.linalg.norm(design, axis=0)
        if further is not None:
            further = further * self._weight
            lengths = np.append(lengths, np.linalg.norm(further, axis=0))
            design = np.hstack([design, self._left(further)])
        scaled = design / lengths.clip(1e-300)
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        spanned = values > 1e-11
        duals = scaled @ (vectors[:, spanned] / values[spanned] @ vectors[:, spanned].T)
        coefficients, sizes = self._response @ duals, np.linalg.norm(duals, axis=0)
        residuals = self._response - scaled @ coefficients
        df = len(self.rows) - self._basis.shape[1] - int(spanned.sum())
        is_known = ((vectors[:, spanned] ** 2).sum(axis=1) > 0.999) & (df >= _FEWEST_DF)
        errors = np.where(is_known, sizes, np.nan) * np.sqrt((residuals**2).sum() / max(df, 1))
        lengths = lengths.clip(1e-300)
        return Solution(
            coefficients / lengths, errors / lengths, duals / sizes.clip(1e-300), residuals, df
        )

    @cached_property
    def plain(self) -> Solution:
        return self.solve()

    @property
    def last(self) -> FloatArray:
        """The species' own value one step back."""
        column = self._source.fitted.panel.columns.of(Role.SPECIES)[self.species]
        return self._source.regressors[self.rows, column]

    def further_back(self, more: int) -> FloatArray:
        """The species' own value `more` steps beyond the model's lags, as columns of regressors.

        Where some rows have no such value, further columns mark them.
        """
        values = self._source.further_back[more - 1][self.rows, self.species]
        lacking = np.isnan(values)
        centred = np.nan_to_num(values - self.last.mean())
        # Where the value is lacking, the last one takes over its part of the prediction.
        marks = [lacking, lacking * (self.last - self.last.mean())] if lacking.any() else []
        return np.column_stack([centred, *marks])


class Equations:
    """All the equations of a fit. Under a ridge, the links that are `left_out` stay as they are."""

    def __init__(self, fitted: Fitted, z: FloatArray, left_out: BoolArray) -> None:
        self.fitted, self.left_out, panel = fitted, left_out, fitted.panel
        self.z, self.regressors = panel.over_surveys(z), regressors(fitted)
        self.spread = panel.over_surveys(fitted.smoother.residual_spread)
        self.further_back = [further_back(fitted, more) for more in (1, 2)]
        self.estimates = fitted.spec.at_means(fitted.params)
        index = fitted.structure.index.coef[..., panel.columns.species >= 0]
        self._all = []
        for i in range(len(panel.species)):
            stratum, params = np.nonzero(index[:, i] >= 0)[0], index[:, i][index[:, i] >= 0]
            label = components(
                stratum, panel.n_strata + params, panel.n_strata + fitted.structure.size
            )
            # Time effects are shared by all the strata, and only together can they be taken out.
            label = label[: panel.n_strata] * (panel.times is None)
            self._all += [Equation(self, i, strata) for strata in positions_by_label(label)]

    def __iter__(self) -> Iterator[Equation]:
        return (equation for equation in self._all if len(equation.rows) > _FEWEST_DF)


def further_back(fitted: Fitted, more: int) -> FloatArray:
    """Each species so many steps beyond the model's lags; NaN before its run began."""
    panel, lag = fitted.panel, fitted.panel.regressors.order + more
    states = panel.mean
    if not (fitted.spec.is_regression and panel.complete):
        states = fitted.smoother.variables("filtered").mean[:, : len(panel.species)]
    return np.where((ages(panel.contiguous) >= lag)[:, None], np.roll(states, lag, axis=0), np.nan)
