"""`Diagnostics`: does the model fit?"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from marstab._base import (
    BoolArray,
    FloatArray,
    Seed,
    check_alpha,
    check_count,
    copied_property,
    listing,
)
from marstab._findings import Finding
from marstab.checks import advice, counts, segments, statistics
from marstab.checks.statistics import along_slowest_mode
from marstab.data.panel import ages
from marstab.data.time.grid import show
from marstab.dynamics.inputs import some_species
from marstab.fit import tables
from marstab.fit.fitted import Fitted
from marstab.report import data_figures, residual_figures
from marstab.report.blocks import Block, block
from marstab.report.tables import Summarised, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Diagnostics(Summarised):
    """Checks of the one-step residuals. Get them from `MAR1Results.diagnostics`.

    No pair of residuals spans a segment's end or a gap. Each test has its own
    ``pvalue``, and is ``flagged`` if that is below `alpha` after Holm's
    correction for all the rows of its table.

    A count or a censored value has a randomised quantile residual: the normal score of a
    level drawn from those that it spans in its predicted distribution.
    """

    def __init__(self, fitted: Fitted, lags: int, alpha: float, rng: Seed = None) -> None:
        self._fitted, self._alpha = fitted, check_alpha(alpha)
        self._z = fitted.standardised if rng is None else fitted.standardised_with(rng)
        self._lags = pd.RangeIndex(
            1, min(check_count("lags", lags), len(fitted.reported)) + 1, name="lag"
        )

    def _each_group(self, compute: Callable[[FloatArray, BoolArray, slice], Any]) -> Any:
        fitted = self._fitted
        z, has_step = self._z, fitted.panel.has_step
        return fitted.concat_spans(
            [compute(z[span], has_step[span], span) for span in fitted.panel.spans]
        )

    def _flag(self, table: pd.DataFrame, share: float = 1) -> pd.DataFrame:
        # Holm's steps; statsmodels' version runs the garbage collector at every call.
        pvalues = table["pvalue"].to_numpy()
        order = np.argsort(pvalues)[: np.isfinite(pvalues).sum()]
        below = pvalues[order] * np.arange(len(order), 0, -1) <= share * self._alpha
        flagged = np.isin(np.arange(len(table)), order[below.cumprod() > 0])
        return table.assign(flagged=flagged)

    def _by_lag(self, compute: Callable[[FloatArray, BoolArray, int], FloatArray]) -> pd.DataFrame:
        return self._each_group(
            lambda z, has_step, _: pd.DataFrame(
                [compute(z, has_step, lag) for lag in self._lags], self._lags, self._fitted.surveys
            )
        )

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

        def compute(z: FloatArray, has_step: BoolArray, _: slice) -> pd.DataFrame:
            stack = [statistics.correlation(z, has_step, lag)[0] for lag in lags]
            return pd.DataFrame(np.concatenate(stack), index, names.rename("cause"))

        return self._each_group(compute)

    @copied_property
    def serial_correlation(self) -> pd.DataFrame:
        """The Ljung-Box test over all the lags."""

        def compute(z: FloatArray, has_step: BoolArray, _: slice) -> pd.DataFrame:
            value, df = statistics.portmanteau(z, has_step, len(self._lags), True)
            columns = {"statistic": value[-1], "pvalue": stats.chi2.sf(value[-1], df[-1])}
            return pd.DataFrame(columns, self._fitted.surveys)

        return self._flag(self._each_group(compute))

    @copied_property
    def normality(self) -> pd.DataFrame:
        """Skewness, excess kurtosis, and Shapiro and Wilk's test (of 5,000 values at most)."""

        def one(z: FloatArray) -> list[float]:
            z = z[np.isfinite(z)]
            if len(z) < 4:
                return [np.nan] * 3
            return [stats.skew(z), stats.kurtosis(z), stats.shapiro(z[:5000]).pvalue]

        columns = ["skewness", "kurtosis", "pvalue"]
        names = self._fitted.surveys
        return self._flag(
            self._each_group(lambda z, *_: pd.DataFrame(map(one, z.T), names, columns))
        )

    @cached_property
    def _past(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The regressors of each row, the species one lag further back, and the weights."""
        smoother, p = self._fitted.smoother, len(self._fitted.species)
        panel, before = self._fitted.panel, smoother.past[:, :p]
        twice = np.where(np.isnan(before).all(axis=1, keepdims=True), np.nan, np.roll(before, 1, 0))
        if (order := panel.regressors.order) > 1:
            states = np.roll(smoother.variables("filtered").mean[:, :p], order + 1, axis=0)
            twice = np.where((ages(panel.contiguous) > order)[:, None], states, np.nan)
        base = np.column_stack([np.ones(len(before)), smoother.past])
        spread = smoother.residual_spread  # which is 0 for an absent species
        return base, twice, 1 / np.where(spread > 0, spread, np.nan)

    def _added(self, span: slice, i: int, extra: FloatArray) -> tuple[float, float, float]:
        base, _, weights = self._past
        z, weight = self._z[span, i], weights[span, i, None]
        return statistics.added_variable(z, base[span] * weight, extra * weight)

    @copied_property
    def second_lag(self) -> pd.DataFrame:
        """The F test of adding every species' abundance two steps back, or after its `lags`."""
        names = self._fitted.surveys

        def compute(z: FloatArray, has_step: BoolArray, span: slice) -> pd.DataFrame:
            rows = [self._added(span, i, self._past[1][span])[1:] for i in range(len(names))]
            return pd.DataFrame(rows, names, ["statistic", "pvalue"])

        return self._flag(self._each_group(compute))

    @copied_property
    def segment_means(self) -> pd.DataFrame:
        """The one-sided test of adding the mean of a segment's earlier values.

        It helps to predict if each segment has a level of its own. The species' own second lag
        is allowed for. With under three segments, or with a random intercept for each, it is NaN.
        """
        fitted, (base, twice, weights) = self._fitted, self._past
        segment, p = fitted.labels.grid.segment, len(fitted.species)
        intercepts, earlier = fitted.spec.intercepts, pd.DataFrame(base[:, 1 : 1 + p])
        label = 0 * segment if intercepts is None else intercepts.cluster_of_row()
        so_far = (
            earlier.groupby(segment).cumsum() / earlier.notna().groupby(segment).cumsum()
        ).to_numpy()

        def compute(z: FloatArray, has_step: BoolArray, span: slice) -> pd.DataFrame:
            rows = np.full((len(fitted.surveys), 2), np.nan)
            if len(np.unique(segment[span])) >= len(np.unique(label[span])) + 2:
                for j, i in enumerate(fitted.panel.surveys.species):
                    others = np.column_stack([base, twice[:, i]])[span] * weights[span, j, None]
                    extra = (so_far[:, i] * weights[:, j])[span, None]
                    slope, statistic, pvalue = statistics.added_variable(z[:, j], others, extra)
                    rows[j] = (
                        np.sign(slope) * np.sqrt(statistic),
                        pvalue / 2 if slope > 0 else 1 - pvalue / 2,
                    )
            return pd.DataFrame(rows, fitted.surveys, ["statistic", "pvalue"])

        return self._flag(self._each_group(compute))

    @copied_property
    def shared_times(self) -> pd.DataFrame:
        """The F test that segments' residuals move together, as in good and bad years.

        It is flagged at half of `alpha`. With `time_effects`, or no shared times, it is NaN.
        """
        return self._flag(segments.shared_times(self._fitted, self._z), 0.5)

    @copied_property
    def segment_B(self) -> pd.DataFrame:
        """The F test that segments, or labels of `random`, differ in the effects on each species.

        It is flagged at half of `alpha`. With `random_B`, or under four segments, it is NaN.
        """
        return self._flag(segments.segment_B(self._fitted, self._z), 0.5)

    @copied_property
    def curvature(self) -> pd.DataFrame:
        """The F test of adding the square of each species and covariate."""
        names = self._fitted.surveys
        causes = self._fitted.panel.cause_names
        index = pd.MultiIndex.from_product([names, causes], names=["affected", "cause"])

        def compute(z: FloatArray, has_step: BoolArray, span: slice) -> pd.DataFrame:
            values = pd.DataFrame(self._past[0][span, 1 : 1 + len(causes)])
            squares = ((values - values.mean()) ** 2).to_numpy().T[..., None]
            rows = [self._added(span, i, x) for i in range(len(names)) for x in squares]
            return pd.DataFrame(rows, index, ["coefficient", "statistic", "pvalue"])

        return self._flag(self._each_group(compute))

    @copied_property
    def shared_driver(self) -> pd.DataFrame:
        """For each pair of species, the two marks of a persistent driver that was left out.

        ``correlation`` is that of their residuals, and ``memory`` the z-value of their
        two effects on each other together, signed as that correlation. The ``pvalue``
        is the larger of the two tests'. Real interactions can leave the same marks.
        """
        fitted, (one, other) = self._fitted, np.triu_indices(len(self._fitted.species), 1)
        index = pd.MultiIndex.from_arrays(
            [fitted.species[one], fitted.species[other]], names=["one", "other"]
        )
        effects = fitted.at_means.B / tables.errors_by_cell(fitted, at_means=True).B

        def compute(z: FloatArray, has_step: BoolArray, span: slice) -> pd.DataFrame:
            z = fitted.panel.over_surveys(z)
            now, pairs = statistics.correlation(z, has_step, 0)
            later, lagged_pairs = statistics.correlation(z, has_step, 1)
            # An effect that the model holds fixed is left in the residuals.
            scores = effects[fitted.panel.group[span.start]]
            scores = np.where(np.isnan(scores), later * np.sqrt(lagged_pairs), scores)
            correlation = now[one, other]
            memory = np.sign(correlation) * (scores + scores.T)[one, other] / np.sqrt(2)
            fisher = np.arctanh(np.abs(correlation).clip(0, 1 - 1e-12))
            alike = 2 * stats.norm.sf(fisher * np.sqrt((pairs[one, other] - 3).clip(0)))
            pvalue = np.maximum(alike, stats.norm.sf(memory))
            return pd.DataFrame(
                {"correlation": correlation, "memory": memory, "pvalue": pvalue}, index
            )

        return self._flag(self._each_group(compute))

    @copied_property
    def overdispersion(self) -> pd.DataFrame:
        """For each Poisson or binomial count, the test of a further error on the state's scale.

        The model is refitted with that error's ``variance``, and ``statistic`` is twice the
        gain in log-likelihood. They are NaN where the model already has such an error or an
        alpha, or the parameters were not estimated.
        """
        return self._flag(counts.overdispersion(self._fitted))

    @copied_property
    def excess_zeros(self) -> pd.DataFrame:
        """For each count, the zeros ``observed`` and those ``expected`` one step ahead."""
        return self._flag(counts.excess_zeros(self._fitted))

    @copied_property
    def outliers(self) -> pd.DataFrame:
        """The residuals too large for chance, with Bonferroni's ``pvalue``."""
        fitted = self._fitted
        z, df = self._z, (fitted.structure.index.coef >= 0).sum(axis=-1)
        df = df[:: fitted.panel.n_regimes, fitted.panel.surveys.species]
        parts = map(statistics.outlier_pvalues, (z[s] for s in fitted.panel.spans), df)
        pvalue = np.concatenate(list(parts)) * np.isfinite(z).sum()
        rows, i = np.nonzero(pvalue < self._alpha)
        columns = {"species": fitted.surveys[i], "residual": z[rows, i], "pvalue": pvalue[rows, i]}
        return pd.DataFrame(columns, fitted.labels.grid.index[rows])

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
        return list(self._findings(advice.CHECKS).values())

    def _findings(self, checks: Iterable[str]) -> dict[str, Finding]:
        """The sentence of each of some `checks` that is flagged."""
        found = {}
        for name in checks:
            table = getattr(self, name)
            if name == "outliers":
                table = table.set_index("species", append=True).assign(flagged=True)
            keys = table.index[table["flagged"]].to_frame(index=False)
            if name == "curvature":
                keys["affected"] = keys.pop("cause").astype(str) + " -> " + keys["affected"]
            words = [
                f"{show(last)} ({', '.join(map(show, outer))})" if outer else show(last)
                for *outer, last in keys.itertuples(index=False)
            ]
            if words:
                found[name] = advice.about(self._fitted, name, listing(words, 6))
        return found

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
