"""Results: tests of the residuals, which skip what is missing and stop at gaps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.stattools import jarque_bera

from marstab._base import FloatArray, check_choice, check_count
from marstab.front.inferring import Inferring
from marstab.inference import residual_tests
from marstab.inference.diagnostics import Diagnostics


class Checking(Inferring):
    """statsmodels' tests here give tables, with a row for each species."""

    def diagnostics(self, lags: int = 5, alpha: float = 0.05) -> Diagnostics:
        """Check the residuals, and say what looks wrong.

        Parameters
        ----------
        lags : int
            The longest lag of the correlations.
        alpha : float
            Each check's chance of a false alarm, over all species and groups.

        Returns
        -------
        Diagnostics
        """
        return Diagnostics(self._fitted, lags, alpha)

    def _by_species(self, test: Callable[[FloatArray], Any], columns: list[str]) -> pd.DataFrame:
        fitted = self._fitted
        parts = (map(test, fitted.standardised[span].T) for span in fitted.form.spans)
        return fitted.joined([pd.DataFrame(rows, fitted.species, columns) for rows in parts])

    def test_normality(self, method: str | None = None) -> pd.DataFrame:
        """Jarque and Bera's test: ``statistic``, ``pvalue``, ``skew``, ``kurtosis``."""
        check_choice("method", method or "jarquebera", ("jarquebera",))

        def test(z: FloatArray) -> Any:
            z = z[np.isfinite(z)]
            return jarque_bera(z) if len(z) > 2 else [np.nan] * 4

        return self._by_species(test, ["statistic", "pvalue", "skew", "kurtosis"])

    def test_heteroskedasticity(
        self, method: str | None = None, alternative: str = "two-sided", use_f: bool = True
    ) -> pd.DataFrame:
        """Compare the variance of the last third of the residuals with the first's.

        The arguments are those of statsmodels; the columns ``statistic`` and ``pvalue``.
        """
        check_choice("method", method or "breakvar", ("breakvar",))
        sides = ("two-sided", "increasing", "decreasing", "2-sided", "2", "inc", "dec", "i", "d")
        check_choice("alternative", alternative, sides)
        return self._by_species(
            lambda z: residual_tests.variance_break(z, alternative, use_f), ["statistic", "pvalue"]
        )

    def test_serial_correlation(
        self, method: str | None = None, df_adjust: bool = False, lags: Any = None
    ) -> pd.DataFrame:
        """The Ljung-Box or Box-Pierce test, up to each lag.

        Parameters
        ----------
        method : {"ljungbox", "boxpierce"}, optional
        df_adjust : bool
            Take one degree of freedom off, for the species' own lag.
        lags : int or sequence of int, optional
            The longest lag, or the lags to report.

        Returns
        -------
        DataFrame
            For each species a row ``statistic`` and a row ``pvalue``; a column a lag.
        """
        ljung = (
            check_choice("method", method or "ljungbox", ("ljungbox", "boxpierce")) == "ljungbox"
        )
        fitted = self._fitted
        lags = max(min(10, self.nobs // 5), 1) if lags is None else lags
        wanted = list(lags) if np.ndim(lags) else list(range(1, check_count("lags", lags) + 1))
        index = pd.MultiIndex.from_product([fitted.species, ["statistic", "pvalue"]])

        def test(span: slice) -> pd.DataFrame:
            z, linked = fitted.standardised[span], fitted.panel.linked[span]
            value, df = residual_tests.portmanteau(z, linked, max(wanted), ljung)
            both = np.stack([value.T, stats.chi2.sf(value, df - df_adjust).T], axis=1)
            columns = pd.RangeIndex(1, max(wanted) + 1, name="lag")
            return pd.DataFrame(both.reshape(len(index), -1), index, columns)[wanted]

        return fitted.joined([test(span) for span in fitted.form.spans])
