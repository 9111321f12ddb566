"""`BootstrapResults`."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from marstab._base import check_alpha, confidence
from marstab._findings import Finding, warn, warned
from marstab.checks.sensitivity import kept_analysis
from marstab.dynamics.measures import DISTINCT
from marstab.fit import moderators, wording
from marstab.narrative import answer, evidence, paper, summary
from marstab.report import inference_figures
from marstab.report.blocks import Block, block
from marstab.report.tables import Summarised, Summary
from marstab.resampling import quantities
from marstab.resampling.bootstrap import Bootstrap, Noted, pairs_to_compare
from marstab.resampling.quantities import Quantity
from marstab.what_if import checked
from marstab.what_if.partition import Partition
from marstab.what_if.portfolio import Portfolio
from marstab.what_if.scenarios import Asked, Keystones, Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BY_STATES = "Refits are least squares on the states, plus the error of not seeing them."


def _distinct(table: pd.DataFrame) -> pd.DataFrame:
    """`table`, without the measures that follow from others and that a summary leaves out."""
    is_of_measures = "measure" in table.index.names
    return table[table.index.isin(DISTINCT, level="measure")] if is_of_measures else table


def _legend(table: pd.DataFrame) -> list[str]:
    kind = f"{confidence(table.attrs['alpha'])} bootstrap intervals: {table.attrs['method']}."
    how = [_BY_STATES] if table.attrs["refit"] == "states" else []
    return [kind, *how, *table.attrs["notes"]]


class BootstrapResults(Summarised):
    """Refits of series simulated from a fit. Get them from `MAR1Results.bootstrap`.

    In every method, `of` is ``"params"``, ``"stability"``, ``"eigenvalues"``,
    ``"long_term_change"``, ``"sensitivity"`` (of ``det_squared``), ``"lyapunov_exponent"``, or a
    function of a `Community` that returns numbers. Each table's ``attrs["notes"]`` says
    what its reader must know, such as why an interval has no width.

    Attributes
    ----------
    n : int
        Replicates asked for.
    n_failed : int
        Those whose refit did not converge. They are in no table.
    kind : {"residual", "parametric"}
    refit : {"full", "states"}
        How the replicates were refitted. Each table's ``attrs["refit"]`` says so too.
    """

    _title = "Bootstrap"

    def __init__(self, bootstrap: Bootstrap) -> None:
        self._bootstrap, self._fitted = bootstrap, bootstrap.fitted
        self.n, self.n_failed = bootstrap.n, bootstrap.n - len(bootstrap.draws)
        self.kind, self.refit = bootstrap.calibration.kind, bootstrap.calibration.refit
        warn(*bootstrap.failures)

    @staticmethod
    def _warned(noted: Noted) -> pd.DataFrame:
        warn(*noted.findings)
        return noted.table

    @property
    def n_nonstationary(self) -> int:
        """Replicates in which some group's B is not stationary.

        They are kept, and rank as the least stable.
        """
        return self._bootstrap.n_nonstationary

    def draws(self, of: Quantity = "params") -> pd.DataFrame:
        """The replicates' own estimates.

        Parameters
        ----------
        of : str or callable

        Returns
        -------
        DataFrame
            A row for each replicate; NaN, with a warning, where undefined.
        """
        return self._warned(self._bootstrap.table_of_draws(quantities.check_quantity(of)))

    def bias(self, of: Quantity = "params") -> pd.Series:
        """The mean of the draws less the estimate.

        Parameters
        ----------
        of : str or callable

        Returns
        -------
        Series
        """
        draws = self.draws(of)
        bias = (draws.mean() - quantities.estimate(self._fitted, of)[0]).rename("bias")
        bias.attrs = draws.attrs
        return bias

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        of: Quantity = "params",
        method: str = "auto",
        joint: bool = False,
        at: Any = None,
    ) -> pd.DataFrame:
        """Confidence intervals.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        of : str or callable
        method : {"auto", "calibrated", "bias-corrected", "percentile"}
            ``"calibrated"`` inverts a test, at the cost of two more bootstraps on
            first use. Its interval allows for the estimate's bias, and so need
            not contain the estimate. ``"bias-corrected"`` (Kilian 1998) suits smooth
            functions, such as a response. ``"percentile"`` is that of Ives et al.
            (2003), which can cover far less often than it claims. ``"auto"`` gives an effect
            between species, or of a covariate, the interval of `MAR1Results.links`; long-term
            change the bias-corrected one; and all else the calibrated one.
        joint : bool
            Widen the intervals so that all hold at once.
        at : mapping or DataFrame, optional
            The moderators' values, as for `MAR1Results.stability`.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``. ``attrs["method"]`` names the method.

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.8]], Q=0.1, species=["wolf", "moose"])
        >>> data = pair.simulate(300, rng=0)
        >>> boot = MAR1(data).fit().bootstrap(200, rng=0)
        >>> boot.conf_int(of="stability").loc[["max_eigenvalue"]].round(1)
                        estimate  lower  upper
        measure
        max_eigenvalue       0.8    0.7    0.9
        """
        of, points = quantities.check_quantity(of), moderators.points(self._fitted, at)
        return self._warned(self._bootstrap.conf_int(of, check_alpha(alpha), method, points, joint))

    def contrast(
        self,
        a: Any,
        b: Any,
        *,
        of: Quantity = "stability",
        alpha: float = 0.05,
        method: str = "auto",
        at: Any = None,
    ) -> pd.DataFrame:
        """Group `a` less group `b`. For stability, above zero means `a` is less stable.

        Parameters
        ----------
        a, b
            Groups; or two values of the moderators, such as ``{"temp": 20}``, which are then
            compared in each group.
        of : str or callable
            With ``"params"``, the cells of B and C, which by default have the intervals of
            `MAR1Results.group_differences`.
        alpha, method
            As for `conf_int`.
        at : mapping, optional
            The moderators' values at which two groups are compared.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and the two-sided ``pvalue``, which is NaN
            where the groups share what decides the value.

        Examples
        --------
        >>> import marstab
        >>> lakes = marstab.datasets.simulated_lakes()
        >>> res = marstab.MAR1.from_formula(
        ...     "log(small)", lakes, time="date", segments="year", groups="lake"
        ... ).fit()
        >>> contrast = res.bootstrap(200, rng=0).contrast("Peter", "West Long")
        >>> contrast.loc[["max_eigenvalue"]].round(1)
                        estimate  lower  upper  pvalue
        measure
        max_eigenvalue       0.5    0.2    0.8     0.0
        """
        of, alpha = quantities.check_quantity(of), check_alpha(alpha)
        return self._warned(self._bootstrap.contrast(a, b, of, alpha, method, at))

    def _with_intervals(self, ask: checked.Ask, check: bool, alpha: float) -> pd.DataFrame:
        return warned(checked.with_intervals(ask, self._bootstrap, check, check_alpha(alpha)))

    def scenario(
        self,
        hold: Any = None,
        harvest: Any = None,
        covariates: Any = None,
        *,
        steps: int | None = None,
        duration: int | None = None,
        at: Any = None,
        log_base: float | None = None,
        alpha: float = 0.05,
        check: bool = True,
    ) -> pd.DataFrame:
        """What a change would do to each species, as a multiple of its abundance, with intervals.

        If the model is amended, that model is resampled, once, with this bootstrap's size and seed.
        ``lower`` and ``upper`` span both readings of B, in that model and in each alternative that
        is plausible. A long-run interval has no end where the species that are not held may be
        unstable.

        Parameters
        ----------
        hold, harvest, covariates, steps, duration, at, log_base, check
            As for `MAR1Results.scenario`.
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
        """
        asked = Asked(hold, harvest, covariates, steps, duration)
        return self._with_intervals(lambda x: Scenario(x, at, log_base, asked), check, alpha)

    def keystones(
        self,
        factor: float = 0.5,
        *,
        at: Any = None,
        log_base: float | None = None,
        alpha: float = 0.05,
        check: bool = True,
    ) -> pd.DataFrame:
        """How much each species matters, with intervals, and how often it ``ranks_first``.

        Parameters
        ----------
        factor, at, log_base, check
            As for `MAR1Results.keystones`.
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
        """
        return self._with_intervals(lambda x: Keystones(x, at, log_base, factor), check, alpha)

    def portfolio(
        self,
        weights: Any = None,
        *,
        at: Any = None,
        log_base: float | None = None,
        alpha: float = 0.05,
        check: bool = True,
    ) -> pd.DataFrame:
        """How steady the total abundance is, with bias-corrected intervals.

        Parameters
        ----------
        weights, at, log_base, check
            As for `MAR1Results.portfolio`.
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
        """
        return self._with_intervals(lambda x: Portfolio(x, at, log_base, weights), check, alpha)

    def variance_partition(
        self, *, at: Any = None, alpha: float = 0.05, check: bool = True
    ) -> pd.DataFrame:
        """The shares of each species' variance by source, with a row and an interval for each.

        Parameters
        ----------
        at, check
            As for `MAR1Results.variance_partition`.
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
        """
        return self._with_intervals(lambda x: Partition(x, at), check, alpha)

    def _block(self, title: str, of: str, alpha: float, method: str) -> tuple[Block, list[Finding]]:
        table, findings = self._bootstrap.conf_int(of, alpha, method)
        values = pd.DataFrame(self._bootstrap.values(of, ranked=False))
        table.insert(1, "bias", values.mean().to_numpy() - table["estimate"])
        if of == "params":
            structure = self._fitted.structure
            effects = structure.is_coefficient | structure.uses(structure.index.D)
            table = table[effects & ~structure.uses(structure.index.A) & ~structure.is_time_effect]
        return block(title, _distinct(table), *_legend(table)), findings

    def _contrast_block(
        self, a: Any, b: Any, alpha: float, method: str
    ) -> tuple[Block, list[Finding]]:
        table, findings = self._bootstrap.contrast(a, b, "stability", alpha, method, None)
        return block(f"Contrast: {a} less {b}", _distinct(table), *table.attrs["notes"]), findings

    def _facts(self) -> Block:
        text = (
            f"{self.n:,} {self.kind} replicates: {self.n_failed:,} failed and are left out; "
            f"{self.n_nonstationary:,} are not stationary and rank as the least stable."
        )
        return Block("The replicates", notes=[text])

    def _blocks(self, alpha: float, method: str) -> list[Block]:
        """All that follows the answer."""
        groups, pairs = self._fitted.strata, pairs_to_compare(self._fitted)
        parts = [
            self._block("Interactions and covariates", "params", alpha, method),
            self._block("Stability (lower means more stable)", "stability", alpha, method),
            *(self._contrast_block(groups[a], groups[b], alpha, method) for a, b in pairs),
        ]
        # A finding that stands under its table needs no warning too.
        warn(*dict.fromkeys(x for part, findings in parts for x in findings if x not in part.notes))
        return [self._facts(), *(part for part, _ in parts)]

    def _evidence(self, alpha: float, method: str) -> evidence.Evidence:
        fitted = self._fitted
        analysis = kept_analysis(fitted)
        return evidence.gather(fitted, analysis, check_alpha(alpha), self._bootstrap, method)

    def summary(self, alpha: float = 0.05, *, method: str = "auto", check: bool = True) -> Summary:
        """The answer; intervals and bias of B, C and stability; and contrasts between groups.

        Up to three groups are all compared; more, each with the reference.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.
        check : bool
            With False, leave out the answer and the table of other models.

        Returns
        -------
        Summary
        """
        opening = summary.opening(self._evidence(alpha, method)) if check else []
        return Summary(self._title, [*opening, *self._blocks(check_alpha(alpha), method)])

    def answer(self, alpha: float = 0.05, *, method: str = "auto") -> Summary:
        """What the data say, in sentences, with this bootstrap in place of the usual quick one.

        If the model is amended, that model is resampled with this bootstrap's size and seed.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.

        Returns
        -------
        Summary
        """
        return Summary(answer.TITLE, answer.answer(self._evidence(alpha, method)))

    def coefficient_table(
        self, alpha: float = 0.05, *, method: str = "auto", digits: int = 2
    ) -> Summary:
        """The coefficients as a table for a paper, with this bootstrap's intervals.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.
        digits : int
            Decimal places.

        Returns
        -------
        Summary
        """
        table = self.conf_int(alpha, method=method)
        ends = table[["lower", "upper"]].to_numpy()
        return paper.coefficient_table(self._fitted, ends, alpha, _legend(table), digits)

    def stability_table(
        self, alpha: float = 0.05, *, measures: Any = None, method: str = "auto", digits: int = 2
    ) -> Summary:
        """The measures of stability as a table for a paper, with this bootstrap's intervals.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.
        measures, digits
            As for `MAR1Results.stability_table`.

        Returns
        -------
        Summary
        """
        return paper.stability_table(
            self._fitted,
            lambda of: self.conf_int(alpha, of=of, method=method),
            _legend,
            measures,
            digits,
        )

    def _repr_html_(self) -> str:
        if self._bootstrap.calibration.is_done:
            return self.summary().as_html()
        hint = Block("", notes=["summary() gives the intervals, after two more bootstraps."])
        return Summary("Bootstrap", [self._facts(), hint]).as_html()

    def __repr__(self) -> str:
        return f"<BootstrapResults of {self.n:,} {self.kind} replicates: see summary()>"

    def plot(
        self,
        alpha: float = 0.05,
        *,
        method: str = "auto",
        measures: Any = None,
        fig: "Figure | None" = None,
    ) -> "Figure":
        """Each stability measure with its interval, by group.

        Dashed lines mark 0 and 1 where those matter. An open arrow is an interval with no end.

        Parameters
        ----------
        alpha, method
            As for `conf_int`.
        measures : str or list, optional
            By default, all.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        scales = wording.measure_scales(measures)
        table = self.conf_int(alpha, of="stability", method=method)
        return inference_figures.stability(table, scales, fig)
