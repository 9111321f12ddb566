"""`Diagnostics`: does the model fit?"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from marstab._base import (
    BoolArray,
    FloatArray,
    Seed,
    check_alpha,
    check_count,
    copied_property,
)
from marstab.checks import counts, residuals, statistics
from marstab.checks.statistics import along_slowest_mode
from marstab.checks.subject import Outcome, Subject
from marstab.checks.table import Use, named, used_as
from marstab.dynamics.inputs import some_species
from marstab.fit.fitted import Fitted
from marstab.report import data_figures, residual_figures
from marstab.report.blocks import Block, block
from marstab.report.tables import Summarised, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_AT_HALF_ALPHA = ("shared_times", "segment_B")  # Together they ask one question of the segments.


class Diagnostics(Summarised):
    """Checks of the one-step residuals. Get them from `MAR1Results.diagnostics`.

    No pair of residuals spans a segment's end or a gap. Each test has its own
    ``pvalue``, and is ``flagged`` if that is below `alpha` after Holm's
    correction for all the rows of its table.

    A count or a censored value has a randomised quantile residual: the normal score of a
    level drawn from those that it spans in its predicted distribution.
    """

    def __init__(self, fitted: Fitted, lags: int, alpha: float, rng: Seed = None) -> None:
        lags = min(check_count("lags", lags), len(fitted.reported))
        self._subject = Subject(fitted, check_alpha(alpha), 0 if rng is None else rng, lags)
        self._fitted, self._z = fitted, self._subject.z
        self._lags = pd.RangeIndex(1, lags + 1, name="lag")
        self._outcomes: dict[str, Outcome] = {}

    def _outcome(self, name: str) -> Outcome:
        if name not in self._outcomes:
            subject = self._subject
            if name in _AT_HALF_ALPHA:
                subject = replace(subject, alpha=subject.alpha / 2)
            self._outcomes[name] = named(Use.DIAGNOSTIC)[name].test(subject)
        return self._outcomes[name]

    def _table(self, name: str) -> pd.DataFrame:
        table = self._outcome(name).table
        assert table is not None
        return table

    def _by_lag(self, compute: Callable[[FloatArray, BoolArray, int], FloatArray]) -> pd.DataFrame:
        def of_group(rows: slice) -> pd.DataFrame:
            z, has_step = self._z[rows], self._fitted.panel.has_step[rows]
            values = [compute(z, has_step, lag) for lag in self._lags]
            return pd.DataFrame(values, self._lags, self._fitted.surveys)

        return self._subject.by_group(of_group)

    @property
    def residuals(self) -> pd.DataFrame:
        """One-step errors over their standard deviations, or randomised quantile residuals."""
        return self._fitted.by_row(self._z, self._fitted.surveys)

    @copied_property
    def acf(self) -> pd.DataFrame:
        """Autocorrelation of each species' residuals, by lag."""
        return self._by_lag(lambda *given: np.diagonal(statistics.correlation(*given)[0]))

    @copied_property
    def pacf(self) -> pd.DataFrame:
        """Partial autocorrelation, by lag."""
        return self._by_lag(statistics.partial_correlation)

    @copied_property
    def pairs(self) -> pd.DataFrame:
        """The number of pairs behind each entry of `acf`."""
        return self._by_lag(lambda *given: statistics.unbroken(*given).sum(axis=0))

    @copied_property
    def ccf(self) -> pd.DataFrame:
        """Correlation of each species (row) with each (column) `lag` steps before."""
        names, lags = self._fitted.surveys, range(len(self._lags) + 1)
        index = pd.MultiIndex.from_product([lags, names], names=["lag", "affected"])

        def of_group(rows: slice) -> pd.DataFrame:
            z, has_step = self._z[rows], self._fitted.panel.has_step[rows]
            stack = [statistics.correlation(z, has_step, lag)[0] for lag in lags]
            return pd.DataFrame(np.concatenate(stack), index, names.rename("cause"))

        return self._subject.by_group(of_group)

    @copied_property
    def serial_correlation(self) -> pd.DataFrame:
        """The Ljung-Box test over all the lags."""
        return self._table("serial_correlation")

    @copied_property
    def normality(self) -> pd.DataFrame:
        """Skewness, excess kurtosis, and Shapiro and Wilk's test (of 5,000 values at most)."""
        return self._table("normality")

    @copied_property
    def second_lag(self) -> pd.DataFrame:
        """The F test of adding every species' abundance two steps back, or after its `lags`."""
        return self._table("second_lag")

    @copied_property
    def segment_means(self) -> pd.DataFrame:
        """The one-sided test of adding the mean of a segment's earlier values.

        It helps to predict if each segment has a level of its own. The species' own second lag
        is allowed for. With under three segments, or with a random intercept for each, it is NaN.
        """
        return self._table("segment_means")

    @copied_property
    def shared_times(self) -> pd.DataFrame:
        """The F test that segments' residuals move together, as in good and bad years.

        It is flagged at half of `alpha`. With `time_effects`, or no shared times, it is NaN.
        """
        return self._table("shared_times")

    @copied_property
    def segment_B(self) -> pd.DataFrame:
        """The F test that segments, or labels of `random`, differ in the effects on each species.

        It is flagged at half of `alpha`. With `random_B`, or under four segments, it is NaN.
        """
        return self._table("segment_B")

    @copied_property
    def curvature(self) -> pd.DataFrame:
        """The F test of adding the square of each species and covariate."""
        return self._table("curvature")

    @copied_property
    def shared_driver(self) -> pd.DataFrame:
        """For each pair of species, the two marks of a persistent driver that was left out.

        ``correlation`` is that of their residuals, and ``memory`` the z-value of their
        two effects on each other together, signed as that correlation. The ``pvalue``
        is the larger of the two tests'. Real interactions can leave the same marks.
        """
        return residuals.shared_driver(self._subject)

    @copied_property
    def overdispersion(self) -> pd.DataFrame:
        """For each Poisson or binomial count, the test of a further error on the state's scale.

        The model is refitted with that error's ``variance``, and ``statistic`` is twice the
        gain in log-likelihood. They are NaN where the model already has such an error or an
        alpha, or the parameters were not estimated.
        """
        return self._table("overdispersion")

    @copied_property
    def excess_zeros(self) -> pd.DataFrame:
        """For each count, the zeros ``observed`` and those ``expected`` one step ahead."""
        return self._table("excess_zeros")

    @copied_property
    def outliers(self) -> pd.DataFrame:
        """The rows whose residuals, taken together, are too large for chance.

        Each has the ``species`` with its largest ``residual``, and Bonferroni's ``pvalue``. This is
        the test that `MAR1Results.robustness` makes.
        """
        return self._table("outliers")

    @copied_property
    def projection(self) -> pd.Series:
        """The dynamics along each group's slowest mode (Ives et al. 2003, eq. 39).

        Covariates are taken out and residuals scaled alike, so what differs
        between groups is how slowly they return to zero. A missing residual
        counts as none.
        """
        return along_slowest_mode(self._fitted, self._z)

    @copied_property
    def findings(self) -> list[str]:
        """What looks wrong and what to try, in sentences; empty if nothing does."""
        checks = used_as(Use.DIAGNOSTIC)
        return [
            x for check in checks for x in check.findings(self._subject, self._outcome(check.name))
        ]

    def summary(self) -> Summary:
        """The tests, and the findings."""
        tests = ("serial_correlation", "second_lag", "normality")
        pvalues = pd.concat({name: getattr(self, name)["pvalue"] for name in tests}, axis=1)
        if self.segment_means["pvalue"].notna().any():
            pvalues["segment_means"] = self.segment_means["pvalue"]
        of_segments = {
            name: getattr(self, name)["pvalue"] for name in ("shared_times", "segment_B")
        }
        bent = self.curvature.dropna().sort_values("pvalue").head(5)
        blocks = [
            block(
                "Residual autocorrelation", self.acf[self.acf.index.get_level_values("lag") <= 3]
            ),
            block("P-values of the tests", pvalues),
            block(
                "P-values of the tests of segments",
                pd.DataFrame(of_segments).dropna(axis=1, how="all").dropna(how="all"),
            ),
            block("Strongest curvature", bent),
            block("Overdispersion", self.overdispersion.dropna()),
            block("Zeros", self.excess_zeros),
            block("Outliers", self.outliers, most=20),
            Block("Findings", notes=self.findings or ["No check found anything wrong."]),
        ]
        return Summary("Diagnostics", blocks)

    def _chosen(self, species: Any) -> list[str]:
        return some_species(self._fitted.surveys, species)

    @property
    def _limits(self) -> pd.DataFrame:
        """The limits within which 95% of correlations lie by chance."""
        return 1.96 / np.sqrt(self.pairs.clip(1))

    def plot(self, species: Any = None, *, fig: "Figure | None" = None) -> "Figure":
        """For each species: residuals in time and by prediction, quantiles, and `acf`.

        Parameters
        ----------
        species : str or list, optional
            By default, all.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        fitted, names = self._fitted, self._chosen(species)
        predicted = fitted.by_row(fitted.smoother.fitted_values, fitted.surveys)
        z, mean, acf, band = (x[names] for x in (self.residuals, predicted, self.acf, self._limits))
        return residual_figures.overview(z, mean, acf, band, fig)

    def plot_pacf(self, species: Any = None, *, fig: "Figure | None" = None) -> "Figure":
        """`pacf`. A lag well beyond the dotted lines is memory that the model missed.

        Parameters
        ----------
        species : str or list, optional
            By default, all.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        names, title = self._chosen(species), "Partial autocorrelation of the residuals"
        return residual_figures.by_lag(self.pacf[names], self._limits[names], title, fig)

    def plot_causes(
        self, species: Any = None, causes: Any = None, *, fig: "Figure | None" = None
    ) -> "Figure":
        """Residuals against each species one step before, and each covariate.

        A bend or a slope is an effect that the model lacks.

        Parameters
        ----------
        species : str or list, optional
            By default, all.
        causes : str or list, optional
            Species and covariates. By default, all.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        fitted = self._fitted
        names = pd.Index(fitted.panel.cause_names)
        values = fitted.by_row(fitted.smoother.past[:, : len(names)], names)[
            some_species(names, causes)
        ]
        return residual_figures.against(self.residuals[self._chosen(species)], values, fig)

    def plot_counts(self, species: Any = None, *, fig: "Figure | None" = None) -> "Figure":
        """How often counts of each size were seen, and how often the fit expects them.

        Too many zeros and large counts together mean more clumping than the family allows.

        Parameters
        ----------
        species : str or list, optional
            By default, all.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        table = counts.frequencies(self._fitted, self._chosen(species))
        return residual_figures.frequencies(table, fig)

    def plot_projection(self, *, fig: "Figure | None" = None) -> "Figure":
        """`projection`, as in figure 9 of Ives et al. (2003). A less stable group wanders further.

        Parameters
        ----------
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        return data_figures.slowest_mode(self.projection, fig)
