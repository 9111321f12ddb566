"""How well a model fits: information criteria, and the share of the variance explained."""

from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, IntArray
from marstab.data.panel import over_replicates
from marstab.fit.fitted import Fitted
from marstab.numerics.grouping import average, totals

CRITERIA = ("aic", "aicc", "bic", "hqic")


def penalty(name: str, k: Any, values: int, rows: int) -> Any:
    """What `k` parameters add to -2 log L, with so many values and rows in it."""
    if name == "aicc":
        residual_df = np.asarray(values - k - 1)
        return np.where(residual_df > 0, 2 * k * values / residual_df.clip(1), np.inf)
    if name == "aic":
        return 2.0 * k
    return k * (np.log(rows) if name == "bic" else 2 * np.log(np.log(max(rows, 2))))


def criterion(fitted: Fitted, name: str) -> float:
    """A fit's criterion. Empty rows and given first rows do not count."""
    values, rows = int(fitted.counted.sum()), int(fitted.counted.any(axis=1).sum())
    return float(penalty(name, fitted.n_parameters, values, rows) - 2 * fitted.plain.llf)


_COLUMNS = ["total", "conditional"]


class _RSquared(pd.DataFrame):
    """A plain table, but that statsmodels' `summary_col` can print it as one number."""

    def __float__(self) -> float:
        return float(self["total"].mean())

    def __reduce__(self) -> tuple[Any, ...]:
        return pd.DataFrame, (pd.DataFrame(self),)


def _shares(fitted: Fitted, part: IntArray, count: int) -> FloatArray:
    """Of abundance and of its change, within each `part` of the rows: (parts, surveys, 2)."""
    panel, shares = fitted.panel, []
    values = over_replicates(panel.measured, axis=1)
    change = np.where(panel.has_step[:, None], values - np.roll(values, 1, axis=0), np.nan)
    for target in (values, change):
        both = np.isfinite(target) & np.isfinite(fitted.residuals)
        target = np.where(both, target, np.nan)
        unexplained, total = (
            totals(np.where(both, errors, 0) ** 2, part, count)
            for errors in (fitted.residuals, target - average(target, part, count)[part])
        )
        shares.append(1 - unexplained / np.where(total > 0, total, np.nan))
    return np.stack(shares, axis=-1)


def by_group(fitted: Fitted) -> pd.DataFrame:
    shares = _shares(fitted, fitted.panel.stratum, fitted.panel.n_strata)
    return _RSquared(fitted.concat([pd.DataFrame(x, fitted.surveys, _COLUMNS) for x in shares]))


def pooled(fitted: Fitted) -> pd.DataFrame:
    shares = _shares(fitted, np.zeros_like(fitted.panel.stratum), 1)
    return pd.DataFrame(shares[0], fitted.surveys, _COLUMNS)


def adjusted(fitted: Fitted) -> float:
    """The mean of `total`, less what so many coefficients would explain by chance."""
    table, values = by_group(fitted), np.isfinite(fitted.residuals).sum()
    residual_df = values - fitted.shrinkage.df_by_parameter[fitted.structure.is_coefficient].sum()
    return (
        float(1 - (1 - float(table)) * (values - len(table)) / residual_df)
        if residual_df > 0
        else np.nan
    )
