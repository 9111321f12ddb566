"""The table of effects between species, with false discoveries controlled."""

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.multitest import multipletests

from marstab._base import BoolArray, FloatArray, IntArray, check_alpha, check_choice
from marstab.data.layout import Role
from marstab.fit.fitted import Fitted
from marstab.hypothesis.parameters import Tested, cells_to_test, full_model

ADJUSTMENTS = ("fdr_bh", "fdr_by", "holm", "bonferroni", "none")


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
    return fitted.has_errors and fitted.estimate.converged


def can_be_tested(fitted: Fitted) -> bool:
    """Whether there are links whose tests mean what they say."""
    return tests_hold(fitted) and bool(free_between(full_model(fitted)).any())


def links(
    fitted: Fitted, alpha: float, adjust: str | None, inflation: FloatArray | float = 1
) -> pd.DataFrame:
    """A row for each free effect between species. After `select`, they are the full model's.

    `inflation` multiplies their variances.
    """
    fitted = full_model(fitted)
    structure, cells = fitted.structure, free_between(fitted)
    estimate, error, df = (part[cells] for part in cells_to_test(fitted, "links"))
    null = structure.constant.coef[cells] / structure.weight.coef[cells]
    hypotheses = np.array([structure.index.coef[cells], null])
    tests = tested(Tested(estimate, error * np.sqrt(inflation), df), hypotheses, alpha, adjust)
    return pd.DataFrame({"estimate": estimate} | tests, labels(fitted, *np.nonzero(cells)))


def statistics(fitted: Fitted) -> pd.Series:
    """The t statistic of each link."""
    cells, found = free_between(fitted), cells_to_test(fitted, "links")
    return pd.Series(found.estimate[cells] / found.error[cells], labels(fitted, *np.nonzero(cells)))


def net_effects(fitted: Fitted, coef: FloatArray) -> FloatArray:
    """Each species' effects summed over its lags, from the cells at the moderators' means."""
    columns = fitted.panel.columns
    plain = columns.of(Role.SPECIES, Role.LAG)
    return coef[..., plain] @ np.eye(len(fitted.species))[columns.species[plain]]
