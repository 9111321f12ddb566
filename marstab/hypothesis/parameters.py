"""The one default interval and p-value of each parameter, and of any combination of them.

All are t tests, with errors that allow for the coefficients that a short series has used up. An
effect is tested without the ridge's prior on itself, a self-effect allows for its bias, and a
variance is tested as a standard deviation. After `select`, the tests are those of the full model.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from marstab._base import BoolArray, FloatArray, IntArray, as_list, check_alpha
from marstab.data.panel import ages
from marstab.estimation.base import FitOptions
from marstab.estimation.shrinkage import df_by_equation
from marstab.fit import fitting
from marstab.fit.fitted import Fitted, kept_with_fit
from marstab.hypothesis import self_effects
from marstab.hypothesis.self_effects import Shift
from marstab.specification.structure import Matrices

_FAR = 1e6  # in standard errors, beyond any quantile
_FEWEST_PAIRS = 3  # of samples, one just after the other, from which a link is tested


class Tested(NamedTuple):
    """What a t test needs. A value that is fixed has an error of 0."""

    estimate: FloatArray
    error: FloatArray
    df: FloatArray


class Pivots(NamedTuple):
    """For each of some quantities, a statistic that has a t distribution at the true value."""

    estimate: FloatArray
    error: FloatArray
    df: FloatArray
    is_variance: BoolArray
    shifts: Mapping[int, Shift]  # by position, for the self-effects

    def _curve(self, k: int) -> tuple[FloatArray, FloatArray]:
        """A self-effect's statistic at some rising values, between which it is linear."""
        values, shifts = self.shifts[k]
        reach = _FAR * self.error[k] + np.abs(values - self.estimate[k]).max()
        values = np.concatenate([[values[0] - reach], values, [values[-1] + reach]])
        return values, (self.estimate[k] - values) / self.error[k] + np.pad(shifts, 1, "edge")

    @np.errstate(divide="ignore", invalid="ignore")
    def statistics(self, nulls: FloatArray | float = 0.0) -> FloatArray:
        """The statistic of the hypothesis that each quantity has its value in `nulls`."""
        nulls = np.broadcast_to(nulls, self.estimate.shape)
        of_roots = 2 * (self.estimate - np.sqrt(self.estimate * nulls))
        found = np.where(self.is_variance, of_roots, self.estimate - nulls) / self.error
        for k in self.shifts:
            # A value is rejected only if all beyond it are too, so that the interval has no holes.
            values, curve = self._curve(k)
            here = np.interp(nulls[k], values, curve)
            above, below = (
                curve[values > nulls[k]].max(initial=here),
                curve[values < nulls[k]].min(initial=here),
            )
            found[k] = min(above, 0) + max(below, 0)
        return found

    def pvalues(self, nulls: FloatArray | float = 0.0) -> FloatArray:
        return 2 * stats.t.sf(np.abs(self.statistics(nulls)), self.df)

    @np.errstate(divide="ignore", invalid="ignore")
    def ends(self, alpha: float) -> FloatArray:
        """The values that are not rejected, as (quantities, 2)."""
        critical = stats.t.isf(check_alpha(alpha) / 2, self.df)
        estimate, steps = self.estimate[:, None], np.outer(critical * self.error, [-1, 1])
        of_roots = estimate * (1 + steps / (2 * estimate)).clip(0) ** 2
        found = np.where(self.is_variance[:, None], of_roots, estimate + steps)
        for k in self.shifts:
            values, curve = self._curve(k)
            found[k, 0] = _first_crossing(values, curve, critical[k])
            found[k, 1] = _first_crossing(values[::-1], -curve[::-1], critical[k])
        return found


def _first_crossing(values: FloatArray, curve: FloatArray, level: float) -> float:
    """Where a curve that starts above `level` first falls to it."""
    at = np.argmax(curve <= level)
    return float(np.interp(level, curve[[at, at - 1]], values[[at, at - 1]]))


def rows_and_residual_df(fitted: Fitted) -> tuple[FloatArray, FloatArray]:
    """For each equation, the number of its values, and its residual degrees of freedom."""
    panel, structure, used = fitted.panel, fitted.structure, fitted.estimator.rows_used
    rows = np.zeros(structure.index.A.shape)
    np.add.at(rows, panel.stratum[used], np.isfinite(panel.mean[used]))
    rows -= structure.absorbed[:, None]
    residual_df = rows - df_by_equation(structure, fitted.shrinkage.df_by_parameter)
    variance = np.diagonal(structure.index.noise, axis1=1, axis2=2)
    shared = (variance == variance[0]).all(axis=0)
    rows, residual_df = (np.where(shared, x.sum(axis=0), x).clip(1) for x in (rows, residual_df))
    return rows, residual_df


def _by_parameter(fitted: Fitted, by_equation: FloatArray) -> FloatArray:
    """The mean over the equations that each parameter is in; over all, if it is in none."""
    structure = fitted.structure
    index = np.concatenate([structure.index.coef, structure.index.noise], axis=-1) + 1
    values = np.broadcast_to(by_equation[..., None], index.shape).ravel()
    total, count = (np.bincount(index.ravel(), x, structure.size + 1)[1:] for x in (values, None))
    return np.where(count > 0, total / count.clip(1), by_equation.mean())


def never_side_by_side(fitted: Fitted) -> BoolArray:
    """The links whose cause was never, or hardly ever, seen just before the species affected.

    The likelihood may still have a peak in such a link, but it rests on the model alone.
    """
    panel, structure = fitted.panel, fitted.structure
    if panel.complete:
        return np.zeros(structure.size, dtype=bool)
    seen, lags = np.isfinite(panel.mean), np.ones(len(panel.columns.role), dtype=np.intp)
    lags[panel.columns.covariates[panel.regressors.column]] = panel.regressors.lag
    met = np.zeros(structure.index.coef.shape)
    for lag in np.unique(lags):
        columns = np.flatnonzero((lags == lag) & (panel.columns.species >= 0))
        # With a sample in every other row, two steps are as near as two samples can be.
        for distance in (lag, lag + 1):
            before = np.roll(seen, distance, axis=0) & (ages(panel.contiguous) >= distance)[:, None]
            for g, rows in enumerate(panel.stratum_rows):
                pairs = seen[rows].T @ (before[rows] * 1.0)
                met[g][:, columns] += pairs[:, panel.columns.species[columns]]
    index = structure.index.coef
    total = np.bincount(index[index >= 0], met[index >= 0], structure.size)
    return structure.uses(index[:, panel.between]) & (total < _FEWEST_PAIRS)


@kept_with_fit
def _small_sample(fitted: Fitted) -> tuple[FloatArray, FloatArray]:
    """For each parameter: the factor by which its equation's variance is too small, and its df."""
    rows, residual_df = (_by_parameter(fitted, x) for x in rows_and_residual_df(fitted))
    factor = np.ones(len(rows)) if fitted.estimator.corrects_Q_for_df else rows / residual_df
    df, shared = np.minimum(residual_df, fitted.estimator.most_df()), fitted.errors.between_times
    df[shared.params] = np.minimum(df[shared.params], shared.df)
    return np.where(never_side_by_side(fitted), np.nan, factor), df


def without_own_prior(fitted: Fitted) -> tuple[FloatArray, FloatArray]:
    """Each parameter at the means and its standard error, with any priors on the others alone."""
    return fitted.estimator.for_tests(fitted.spec.at_means(fitted.params), fitted.errors_at_means)


def cells_to_test(fitted: Fitted, what: str) -> Tested:
    """The cells of [A, B, C], at the moderators' means, whose zeros may be far from the data."""
    fitted.need_estimate(what)
    if fitted.cov_type == "none":
        raise ValueError(f'{what} needs standard errors: fit without cov_type="none".')
    structure, (factor, df) = fitted.structure, _small_sample(fitted)
    (params, errors), index = without_own_prior(fitted), structure.index.coef
    if fitted.use_t:
        errors = errors * np.sqrt(factor)
    estimate = structure.matrices(params).coef
    return Tested(
        np.where(np.isnan(estimate), fitted.at_means.coef, estimate),
        np.append(errors, 0)[index] * np.abs(structure.weight.coef),
        np.append(df if fitted.use_t else df + np.inf, np.inf)[index],
    )


@kept_with_fit
def full_model(fitted: Fitted) -> Fitted:
    """The fit of the model from which `select` chose this one; this one, if it did not."""
    definition, options = fitted.definition, fitted.definition.options
    if not (options.selected and fitted.is_estimated):
        return fitted
    own = [rule for rule in as_list(options.constraints) if rule not in options.selected]
    definition = definition.with_options(replace(options, constraints=own, selected=()))
    full = fitting.fit(
        definition, fitted.fixed, FitOptions(), fitted.chosen_cov_type, fitted.estimate.method
    )
    return replace(full, use_t=fitted.use_t)


def _in_full_model(fitted: Fitted) -> sparse.csr_array:
    """Each parameter of a selected model, as the mean of the full model's in the same cells."""
    small, full = fitted.structure, full_model(fitted).structure
    pairs = np.unique([_flat(small.index), _flat(full.index)], axis=1)
    own, other = pairs[:, (pairs >= 0).all(axis=0)]
    return sparse.csr_array((1 / np.bincount(own)[own], (own, other)), (small.size, full.size))


def _flat(index: Matrices) -> IntArray:
    return np.concatenate([part.ravel() for part in index])


def _correlations(fitted: Fitted) -> FloatArray:
    """The correlations of the estimates. Under a ridge, a shrunk effect's are taken as 0."""
    cov, shrunk = fitted.errors.cov(fitted.cov_type), fitted.estimator.shrunk
    spread = np.sqrt(np.diagonal(cov))
    found = np.nan_to_num(cov / np.outer(spread, spread))
    return np.where(shrunk[:, None] | shrunk, np.eye(len(cov)), found)


def _combined(fitted: Fitted, weights: sparse.csr_array) -> Pivots:
    """The pivots of some combinations. One of a single parameter keeps that parameter's test."""
    own, weights = pivots(fitted), sparse.csr_array(weights)
    weights.eliminate_zeros()
    touched = np.split(weights.indices, weights.indptr[1:-1])
    error, is_variance = abs(weights) @ own.error, np.zeros(len(touched), dtype=bool)
    if several := [k for k, at in enumerate(touched) if len(at) > 1]:
        scaled = weights[several].toarray() * np.nan_to_num(own.error)
        spread = np.sqrt((scaled @ _correlations(fitted) * scaled).sum(axis=1))
        error[several] = np.where(np.isnan(error[several]), np.nan, spread)
    shifts = {}
    for k, at in enumerate(touched):
        if len(at) == 1:
            weight = weights.data[weights.indptr[k]]
            is_variance[k] = own.is_variance[at[0]] and weight > 0
            if (shift := own.shifts.get(at[0])) is not None:
                order = np.argsort(weight * shift.values)
                shifts[k] = Shift(
                    weight * shift.values[order], np.sign(weight) * shift.shifts[order]
                )
    df = np.array([own.df[at].min(initial=np.inf) for at in touched])
    return Pivots(weights @ own.estimate, error, df, is_variance, shifts)


def _of_large_samples(fitted: Fitted) -> Pivots:
    errors, size = fitted.errors.standard_errors(fitted.cov_type), fitted.structure.size
    return Pivots(fitted.params, errors, np.full(size, np.inf), np.zeros(size, dtype=bool), {})


@kept_with_fit
def pivots(fitted: Fitted) -> Pivots:
    """The default test of each free parameter, from which its interval and p-value both come."""
    if not (fitted.use_t and fitted.has_errors and fitted.structure.size):
        return _of_large_samples(fitted)
    if full_model(fitted) is not fitted:
        return _combined(full_model(fitted), _in_full_model(fitted))
    structure, (factor, df) = fitted.structure, _small_sample(fitted)
    plain = fitted.errors.standard_errors(fitted.cov_type)
    estimate, errors = fitted.estimator.for_tests(fitted.params, lambda: plain)
    is_own = structure.is_coefficient & (errors != 0)  # A ridge has no errors of other parameters.
    of_Q = np.where(structure.uses(structure.index.noise), factor, 1)
    is_own[fitted.errors.between_times.params] = False
    errors = np.where(is_own, errors, plain) * np.sqrt(factor * of_Q)
    shifts = self_effects.shifts(fitted, errors)
    return Pivots(estimate * of_Q, errors, df, structure.is_variance, shifts)


def of_combinations(fitted: Fitted, weights: FloatArray) -> tuple[Pivots, FloatArray]:
    """The pivots of some combinations of the free parameters, and their correlations."""
    if full_model(fitted) is not fitted:
        return of_combinations(full_model(fitted), weights @ _in_full_model(fitted))
    scaled = weights * np.nan_to_num(pivots(fitted).error)
    cov = scaled @ _correlations(fitted) @ scaled.T if len(weights) > 1 else np.ones((1, 1))
    spread = np.sqrt(np.diagonal(cov))
    return _combined(fitted, sparse.csr_array(weights)), cov / np.outer(spread, spread)


def intervals_by_cell(fitted: Fitted, ends: FloatArray) -> tuple[Matrices, Matrices]:
    """The lower and the upper end of each cell, from the parameters' `ends`; NaN if it is fixed."""
    structure = fitted.structure
    one, other = (structure.matrices(end) for end in ends.T)
    lower, upper = (
        Matrices._make(
            np.where(index < 0, np.nan, pick(a, b))
            for index, a, b in zip(structure.index, one, other, strict=True)
        )
        for pick in (np.minimum, np.maximum)
    )
    return lower, upper
