"""statsmodels' tests of the residuals, as tables that skip what is missing and stop at gaps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.stattools import jarque_bera

from marstab._base import FloatArray, check_choice, check_count
from marstab.checks import statistics
from marstab.fit.fitted import Fitted


def _by_species(
    fitted: Fitted, test: Callable[[FloatArray], Any], columns: list[str]
) -> pd.DataFrame:
    parts = (map(test, fitted.standardised[span].T) for span in fitted.panel.group_rows)
    return fitted.concat_groups([pd.DataFrame(rows, fitted.surveys, columns) for rows in parts])


def normality(fitted: Fitted, method: str | None) -> pd.DataFrame:
    check_choice("method", method or "jarquebera", ("jarquebera",))

    def test(z: FloatArray) -> Any:
        z = z[np.isfinite(z)]
        return jarque_bera(z) if len(z) > 2 else [np.nan] * 4

    return _by_species(fitted, test, ["statistic", "pvalue", "skew", "kurtosis"])


def heteroskedasticity(
    fitted: Fitted, method: str | None, alternative: str, use_f: bool
) -> pd.DataFrame:
    check_choice("method", method or "breakvar", ("breakvar",))
    sides = ("two-sided", "increasing", "decreasing", "2-sided", "2", "inc", "dec", "i", "d")
    check_choice("alternative", alternative, sides)
    return _by_species(
        fitted,
        lambda z: statistics.variance_break(z, alternative, use_f),
        ["statistic", "pvalue"],
    )


def serial_correlation(
    fitted: Fitted, method: str | None, df_adjust: bool, lags: Any
) -> pd.DataFrame:
    ljung = check_choice("method", method or "ljungbox", ("ljungbox", "boxpierce")) == "ljungbox"
    lags = max(min(10, int(fitted.reported.sum()) // 5), 1) if lags is None else lags
    longest = check_count(
        "lags", max(lags) if np.ndim(lags) else lags, most=max(len(fitted.reported), 1000)
    )
    wanted = list(lags) if np.ndim(lags) else list(range(1, longest + 1))
    index = pd.MultiIndex.from_product([fitted.surveys, ["statistic", "pvalue"]])

    def test(span: slice) -> pd.DataFrame:
        z, has_step = fitted.standardised[span], fitted.panel.has_step[span]
        value, df = statistics.portmanteau(z, has_step, max(wanted), ljung)
        both = np.stack([value.T, stats.chi2.sf(value, df - df_adjust).T], axis=1)
        columns = pd.RangeIndex(1, max(wanted) + 1, name="lag")
        return pd.DataFrame(both.reshape(len(index), -1), index, columns)[wanted]

    return fitted.concat_groups([test(span) for span in fitted.panel.group_rows])
