"""The table of effects between species, with false discoveries controlled."""

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.multitest import multipletests

from marstab._base import BoolArray, FloatArray, check_alpha, check_choice, warn
from marstab.estimation.evidence import spent_by_equation
from marstab.inference.fitted import Fitted

ADJUSTMENTS = ("fdr_bh", "fdr_by", "holm", "bonferroni", "none")
_SELECTED = (
    "This model was chosen by select, so its links are those that looked strongest, and their "
    "p-values are too small. Read the links() of the full model."
)


def without_own_prior(fitted: Fitted) -> tuple[FloatArray, FloatArray]:
    """Each parameter and its standard error, with the other effects' priors alone.

    If the posterior has the mean b and the variance v, and the prior the precision q, these
    are b / u and v / u with u = 1 - q v.
    """
    ridge = fitted.spec.penalty
    if ridge is None:
        return fitted.params, fitted.errors.standard_errors(fitted.cov_type)
    _, left, variances = fitted.shrinkage
    errors = np.sqrt(np.where(fitted.errors.at_bound, np.nan, variances))
    left = np.where(left > 1e-12, left, np.nan)
    return fitted.params / left, errors / np.sqrt(left)


def _at_means(fitted: Fitted) -> tuple[FloatArray, FloatArray]:
    """The same at the moderators' means, since their zeros may lie far from any data."""
    cov, change = (
        fitted.errors.cov(fitted.cov_type),
        fitted.spec.centred(np.eye(len(fitted.params))),
    )
    errors = np.sqrt((change * (np.nan_to_num(cov) @ change)).sum(axis=0))
    return fitted.params @ change, np.where(np.isnan(np.diagonal(cov)), np.nan, errors)


def _rows_and_spare(fitted: Fitted) -> tuple[FloatArray, FloatArray]:
    """The values behind each equation's variance, and those less its effective coefficients."""
    panel, structure = fitted.panel, fitted.structure
    used = panel.pairs if fitted.estimate.method == "cls" else fitted.spec.counted_rows
    rows = np.zeros(structure.index.A.shape)
    np.add.at(rows, panel.group[used], np.isfinite(panel.mean[used]))
    spare = rows - spent_by_equation(structure, fitted.shrinkage.shares)
    variance = np.diagonal(structure.index.noise, axis1=1, axis2=2)
    shared = (variance == variance[0]).all(axis=0)
    rows, spare = (np.where(shared, x.sum(axis=0), x).clip(1) for x in (rows, spare))
    return rows, spare


def _free_between(fitted: Fitted) -> BoolArray:
    return (fitted.structure.index.coef >= 0) & fitted.panel.between


def links(fitted: Fitted, alpha: float, adjust: str | None) -> pd.DataFrame:
    """A row for each free effect between species."""
    fitted.need_estimate("links")
    check_alpha(alpha)
    adjust = check_choice("adjust", adjust or "none", ADJUSTMENTS)
    if fitted.cov_type == "none":
        raise ValueError('links needs standard errors: fit without cov_type="none".')
    if fitted.definition.options.selected:
        warn(_SELECTED)
    structure, cells = fitted.structure, _free_between(fitted)
    g, i, j = np.nonzero(cells)
    at, weight, constant = (
        x.coef[cells] for x in (structure.index, structure.weight, structure.constant)
    )
    params, errors = (
        _at_means(fitted) if fitted.panel.moderators.size else without_own_prior(fitted)
    )
    rows, spare = _rows_and_spare(fitted)
    estimate, error = constant + weight * params[at], np.abs(weight) * errors[at]
    if fitted.spec.penalty is None:
        error *= np.sqrt(rows / spare)[g, i]  # a ridge's Q has this correction already
    half = stats.t.isf(alpha / 2, spare[g, i]) * error
    pvalue = adjusted = 2 * stats.t.sf(np.abs(estimate / error), spare[g, i])
    if adjust != "none" and at.size:
        # Cells that share a parameter are one hypothesis. One with no error still counts.
        _, first, which = np.unique([at, constant / weight], True, True, axis=1)
        distinct = multipletests(np.nan_to_num(pvalue[first], nan=1), method=adjust)[1]
        adjusted = np.where(np.isnan(pvalue), np.nan, distinct[which.ravel()])
    levels = {
        "affected": fitted.species[i],
        "cause": pd.Index(fitted.panel.species + fitted.panel.covariates)[j - 1],
    }
    if fitted.groups:
        levels = {"group": pd.Index(fitted.groups, tupleize_cols=False)[g]} | levels
    columns = {
        "estimate": np.where(np.isnan(estimate), fitted.matrices.coef[cells], estimate),
        "lower": estimate - half,
        "upper": estimate + half,
        "pvalue": pvalue,
        "adjusted": adjusted,
        "supported": adjusted <= alpha,
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_arrays([*levels.values()], names=[*levels]))


def supported_effects(fitted: Fitted, alpha: float = 0.05) -> FloatArray:
    """Each group's `net_effects`, with 0 for a pair that has free effects and none supported."""
    table, free = links(fitted, alpha, "fdr_bh"), _free_between(fitted)
    coef, supported = fitted.matrices.coef.copy(), np.zeros(free.shape, dtype=bool)
    supported[free] = table["supported"]
    if fitted.spec.penalty is not None:
        coef[free] = table["estimate"]
    whose = fitted.panel.species_of_column[:, None] == np.arange(len(fitted.species))
    return np.where((free @ whose) & ~(supported @ whose), 0, net_effects(fitted, coef))


def net_effects(fitted: Fitted, coef: FloatArray) -> FloatArray:
    """The effects in `coef` of each species, summed over its lags, at the moderators' means."""
    panel, p = fitted.panel, len(fitted.species)
    means, net = panel.mean_by_moderator, coef[..., 1 : 1 + p].copy()
    for column, species, _, moderator in zip(*panel.causes, strict=True):
        net[..., species] += coef[..., 1 + p + column] * means.get(moderator, 1)
    return net
