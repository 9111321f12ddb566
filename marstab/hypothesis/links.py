"""The table of effects between species, with false discoveries controlled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.multitest import multipletests

from marstab._base import BoolArray, FloatArray, IntArray, check_alpha, check_choice
from marstab._findings import Either, Finding
from marstab.data.layout import Role
from marstab.estimation.shrinkage import df_by_equation
from marstab.fit.fitted import Fitted

ADJUSTMENTS = ("fdr_bh", "fdr_by", "holm", "bonferroni", "none")
AS_LINKS = "Effects of other species and of covariates have the t intervals of the links' tests."


def without_own_prior(fitted: Fitted) -> tuple[FloatArray, FloatArray]:
    """Each parameter at the means and its standard error, with any priors on the others alone."""
    return fitted.estimator.for_tests(fitted.spec.at_means(fitted.params), fitted.errors_at_means)


def rows_and_residual_df(fitted: Fitted) -> tuple[FloatArray, FloatArray]:
    """The values behind each equation's variance, and those less its effective coefficients."""
    panel, structure, used = fitted.panel, fitted.structure, fitted.estimator.rows_used
    rows = np.zeros(structure.index.A.shape)
    np.add.at(rows, panel.stratum[used], np.isfinite(panel.mean[used]))
    rows -= structure.absorbed[:, None]
    residual_df = rows - df_by_equation(structure, fitted.shrinkage.df_by_parameter)
    variance = np.diagonal(structure.index.noise, axis1=1, axis2=2)
    shared = (variance == variance[0]).all(axis=0)
    rows, residual_df = (np.where(shared, x.sum(axis=0), x).clip(1) for x in (rows, residual_df))
    return rows, residual_df


class Tested(NamedTuple):
    """What a test needs of each cell of [A, B, C]. A fixed cell has an error of 0."""

    estimate: FloatArray
    error: FloatArray
    df: FloatArray


def cells_to_test(fitted: Fitted, what: str) -> Tested:
    """Without their own priors, and at the moderators' means, whose zeros may be far from data."""
    fitted.need_estimate(what)
    if fitted.cov_type == "none":
        raise ValueError(f'{what} needs standard errors: fit without cov_type="none".')
    structure, (rows, residual_df) = fitted.structure, rows_and_residual_df(fitted)
    params, errors = without_own_prior(fitted)
    error = np.append(errors, 0)[structure.index.coef] * np.abs(structure.weight.coef)
    if not fitted.estimator.corrects_Q_for_df:
        error *= np.sqrt(rows / residual_df)[..., None]
    estimate = structure.matrices(params).coef
    estimate = np.where(np.isnan(estimate), fitted.at_means.coef, estimate)
    most = np.append(fitted.estimator.most_df(), np.inf)[structure.index.coef]
    return Tested(estimate, error, np.minimum(residual_df[..., None], most))


def about_selection(fitted: Fitted) -> Iterator[Finding]:
    """What the reader of any test of a chosen model's effects must be told."""
    if fitted.definition.options.selected:
        way = Either("the links() of the full model", "the links of a fit without --select")
        yield Finding(
            "tests_after_selection",
            "This model was chosen by select, so its links are those that looked strongest, and "
            f"their p-values are too small. Read {way}.",
        )


def tested(
    found: Tested, hypotheses: FloatArray, alpha: float, adjust: str | None
) -> dict[str, FloatArray]:
    """Intervals and tests of some values. Equal columns of `hypotheses` count as one test."""
    estimate, error, df = found
    half = stats.t.isf(check_alpha(alpha) / 2, df) * error
    pvalue = adjusted = 2 * stats.t.sf(np.abs(estimate / error), df)
    if check_choice("adjust", adjust or "none", ADJUSTMENTS) != "none" and pvalue.size:
        # One with no error still counts.
        _, first, which = np.unique(hypotheses, True, True, axis=1)
        distinct = multipletests(np.nan_to_num(pvalue[first], nan=1), method=adjust)[1]
        adjusted = np.where(np.isnan(pvalue), np.nan, distinct[which.ravel()])
    return {
        "lower": estimate - half,
        "upper": estimate + half,
        "pvalue": pvalue,
        "adjusted": adjusted,
        "supported": adjusted <= alpha,
    }


def labels(fitted: Fitted, g: IntArray, i: IntArray, j: IntArray) -> pd.MultiIndex:
    """The stratum, if any, the species affected and the cause of some cells of B and C."""
    levels = {
        "affected": fitted.species[i],
        "cause": pd.Index(fitted.panel.columns.names)[j],
    }
    levels = {name: outer[g] for name, outer in fitted.stratum_levels.items()} | levels
    return pd.MultiIndex.from_arrays([*levels.values()], names=[*levels])


def free_between(fitted: Fitted) -> BoolArray:
    """The cells that `links` has a row for, in its order."""
    return (fitted.structure.index.coef >= 0) & fitted.panel.between


def tests_hold(fitted: Fitted) -> bool:
    """Whether Wald's tests of this fit mean what they say."""
    is_honest = fitted.estimate.converged and not fitted.definition.options.selected
    return fitted.has_errors and is_honest


def can_be_tested(fitted: Fitted) -> bool:
    """Whether there are links whose tests mean what they say."""
    return tests_hold(fitted) and bool(free_between(fitted).any())


def links(fitted: Fitted, alpha: float, adjust: str | None) -> pd.DataFrame:
    """A row for each free effect between species."""
    structure, cells = fitted.structure, free_between(fitted)
    found = Tested._make(part[cells] for part in cells_to_test(fitted, "links"))
    null = structure.constant.coef[cells] / structure.weight.coef[cells]
    tests = tested(found, np.array([structure.index.coef[cells], null]), alpha, adjust)
    return pd.DataFrame({"estimate": found.estimate} | tests, labels(fitted, *np.nonzero(cells)))


def tested_intervals(fitted: Fitted, alpha: float) -> FloatArray:
    """The ends that `links` gives, for each effect between species or of a covariate.

    There is a row for each parameter, which is NaN for all others, and where that test does not
    hold. It is NaN too for a parameter that is given at a moderator's zero and tested at its mean.
    """
    structure, ends = fitted.structure, np.full((fitted.structure.size, 2), np.nan)
    if not tests_hold(fitted):
        return ends
    index = structure.index.coef
    is_effect = fitted.panel.between | fitted.panel.columns.are(Role.COVARIATE, Role.ABSENCE)
    cells = is_effect & (index >= 0) & (fitted.at_means.coef == fitted.matrices.coef)
    found = Tested._make(part[cells] for part in cells_to_test(fitted, "An interval"))
    tests = tested(found, index[cells][None], alpha, None)
    of_cells = np.stack([tests["lower"], tests["upper"]]) - structure.constant.coef[cells]
    ends[index[cells]] = np.sort(of_cells / structure.weight.coef[cells], axis=0).T
    ends[fitted.spec.effects.on_self] = np.nan  # These may be tied to an effect between species.
    return ends


def supported_effects(fitted: Fitted, alpha: float = 0.05) -> FloatArray:
    """Each stratum's `net_effects`, with 0 for a pair that has free effects and none supported."""
    table, free = links(fitted, alpha, "fdr_bh"), free_between(fitted)
    coef, supported = fitted.at_means.coef.copy(), np.zeros(free.shape, dtype=bool)
    supported[free] = table["supported"]
    shrunk = np.append(fitted.estimator.shrunk, False)[fitted.structure.index.coef]
    coef[free & shrunk] = table["estimate"][shrunk[free]]
    whose = fitted.panel.columns.species[:, None] == np.arange(len(fitted.species))
    return np.where((free @ whose) & ~(supported @ whose), 0, net_effects(fitted, coef))


def net_effects(fitted: Fitted, coef: FloatArray) -> FloatArray:
    """Each species' effects summed over its lags, from the cells at the moderators' means."""
    columns = fitted.panel.columns
    plain = columns.of(Role.SPECIES, Role.LAG)
    return coef[..., plain] @ np.eye(len(fitted.species))[columns.species[plain]]
