"""`MAR1Results`, a fitted model."""

from __future__ import annotations

import inspect
import os
import pickle
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from marstab import through_time
from marstab._base import Seed, check_alpha, is_number, listing, require
from marstab._findings import BOOTSTRAP, Finding, warn, warned
from marstab.checks import obs_error_sensitivity, verdicts
from marstab.checks.of_fit import unidentified
from marstab.checks.sensitivity import SensitivityAnalysis, kept_analysis
from marstab.community import Community, Transition
from marstab.fit import by_label, goodness, moderators, tables, wording
from marstab.hypothesis import differences, links, parameters
from marstab.hypothesis.profile import Profile
from marstab.narrative import answer, estimates, evidence, figures, paper, summary
from marstab.prediction import rows
from marstab.report import inference_figures, what_if_figures
from marstab.report.tables import Summary
from marstab.resampling import likelihood_ratio, quantities, recovery
from marstab.resampling.bootstrap import Bootstrap
from marstab.resampling.likelihood_ratio import LikelihoodRatioTest
from marstab.resampling.reactivity import ReactivityTest
from marstab.resampling.runner import Runner
from marstab.result_classes.bootstrap import BootstrapResults
from marstab.result_classes.diagnostics import Diagnostics
from marstab.result_classes.robustness import Robustness
from marstab.statsmodels_api.results import StateSpaceResults
from marstab.storage import trust
from marstab.storage.writing import write_whole
from marstab.treatments import effects, growth
from marstab.what_if import checked, risk
from marstab.what_if.partition import Partition
from marstab.what_if.portfolio import Portfolio
from marstab.what_if.scenarios import Asked, Keystones, Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _for_each_group(of_community: Callable[..., Any]) -> Callable[[_Method], _Method]:
    """Give a method the docstring of the `Community` method that it calls for each group."""

    def document(method: _Method) -> _Method:
        note = "Notes\n-----\nIt is of the model as written. Any groups add an outer index level."
        method.__doc__ = f"{inspect.getdoc(of_community)}\n\n{note}"
        return method

    return document


class MAR1Results(StateSpaceResults):
    """A `MAR1` at its estimates. Get one from `MAR1.fit`, `fit_cls` or `smooth`.

    Every output is labelled, and with groups has an outer index level ``group``.
    Standard errors, smoothed states and the like are computed when first used.
    Where a figure shows one `group`, the default is the reference.

    Attributes
    ----------
    model : MAR1
    nobs : int
        Rows on the time grid, empty ones included.
    cov_type : str
    fixed_params : list of str
    """

    @property
    def converged(self) -> bool:
        """Whether the estimator reached its optimum."""
        return self._fitted.estimate.converged

    @property
    def at_bound(self) -> pd.Series:
        """Which parameters ended on a bound, or as a variance of zero."""
        errors = self._fitted.errors
        return self._fitted.by_parameter(errors.at_bound | errors.on_boundary, False)

    @property
    def peaks(self) -> pd.DataFrame:
        """Where each start ended: ``llf``, ``converged`` and the work it took."""
        return tables.peaks(self._fitted)

    @property
    def A(self) -> pd.Series:
        """Intercepts. With moderators they hold at the moderators' means, as `B` does."""
        return tables.matrix(self._fitted, tables.one_step(self._fitted).coef, ["A"])["A"]

    @property
    def B(self) -> pd.DataFrame:
        """Effect of each species (column) on each species (row), in one step.

        Lags and moderators add columns, such as ``a[t-2]`` and ``a:temp``. The plain columns
        hold at the moderators' means, and ``a:temp`` is how they change from there. In continuous
        time those slopes are in `rates`.
        """
        return tables.effects(self._fitted, of_species=True)

    @property
    def rates(self) -> pd.DataFrame:
        """In continuous time: M, the effect of each species (column) on each one's rate (row).

        Without ``continuous=True`` the table has no columns.
        """
        return tables.rates(self._fitted)

    @property
    def C(self) -> pd.DataFrame:
        """Effect of each covariate (column) on each species (row)."""
        return tables.effects(self._fitted, of_species=False)

    @property
    def D(self) -> pd.DataFrame:
        """Offsets, and effects of `obs_formula` (column), on each left-side column (row)."""
        return tables.effects_on_samples(self._fitted)

    @property
    def Q(self) -> pd.DataFrame:
        """Covariance of the species' process noise."""
        return tables.matrix(self._fitted, tables.one_step(self._fitted).Q)

    @property
    def R(self) -> pd.DataFrame:
        """Covariance of the observation error of the left side.

        With `obs_error_by`, the index has its levels too, as ``level``.
        """
        return tables.errors_of_samples(self._fitted)

    @property
    def random_effects(self) -> pd.DataFrame:
        """How far each label of `random` has its intercepts from its group's A, given the data.

        Nested intercepts are summed for each innermost label. Without `random` the table is empty.
        """
        return tables.random_effects(self._fitted)

    @property
    def random_B(self) -> pd.DataFrame:
        """Each label's own B, drawn towards its group's as far as the labels are alike.

        Any moderators are at the label's own means. Without `random_B` the table is empty.
        """
        return by_label.interactions(self._fitted)

    @property
    def random_B_sd(self) -> pd.DataFrame:
        """The standard deviation among labels of each entry of B, or of M in continuous time."""
        return by_label.spread(self._fitted)

    @property
    def time_effects(self) -> pd.DataFrame:
        """How far each time (row) moved each species' intercept from A, in all segments.

        A time at which a species has no sample is NaN. Without `time_effects` the table is empty.
        """
        return tables.time_effects(self._fitted)

    @property
    def loadings(self) -> pd.DataFrame:
        """Effect on each species (row) of one standard deviation of each hidden driver (column)."""
        return tables.matrix(self._fitted, self._fitted.matrices.L, self._fitted.panel.factor_names)

    @property
    def factors(self) -> pd.DataFrame:
        """Each hidden driver in the step into each row, given all the data."""
        return tables.factors(self._fitted)

    @property
    def rsquared(self) -> pd.DataFrame:
        """Share of the variance of each species that the one-step predictions explain.

        ``total`` is of the left side: log abundance, or counts. ``conditional`` is of its
        change over one step, and so gives no credit for mere persistence. As one number,
        which is what statsmodels' ``summary_col`` prints, it is the mean of ``total``.
        """
        return goodness.by_group(self._fitted)

    @property
    def rsquared_pooled(self) -> pd.DataFrame:
        """`rsquared` over all the groups at once, so that their different means count too."""
        return goodness.pooled(self._fitted)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every cell of A, B, C and Q, and of any D, R, alpha, V and G, one to a row.

        Parameters
        ----------
        alpha : float
            0.05 gives the 95% large-sample intervals of `conf_int`.

        Returns
        -------
        DataFrame
            ``group`` (if there are groups), ``matrix``, ``affected``, ``cause``,
            ``estimate``, ``std_error``, ``lower``, ``upper``, ``parameter`` and
            ``status``: "free", "fixed", "bound" or "unidentified".
        """
        self._warn_of_unidentified(self.cov_type)
        ends = parameters.pivots(self._fitted).ends(alpha)
        return tables.tidy(self._fitted, *parameters.intervals_by_cell(self._fitted, ends))

    @property
    def shrinkage(self) -> pd.Series:
        """The ridge's ``strength`` and the ``effective_parameters``, which the criteria use.

        The strength is the prior's standard deviation for an effect between standardised
        species: the smaller, the more they are shrunk. Without `shrink` it is infinite.
        """
        strength, size = float(self._fitted.shrinkage.strength), self._fitted.n_parameters
        return pd.Series({"strength": strength, "effective_parameters": size})

    def links(
        self, alpha: float = 0.05, adjust: str | None = "fdr_bh", *, check: bool = True
    ) -> pd.DataFrame:
        """Which effects between species the data support, and which of those are robust.

        A link is ``supported`` if it stands after allowing for how many were tried, and for any
        season, trend, shift or likeness of plots. It is ``robust`` if neither sampling error, a
        hidden driver, the species' own past nor a fixed total would explain it. `robustness` has
        the details.

        Under `shrink`, each effect is judged with the others shrunk but its own prior divided
        out, so its estimate is larger than the one in `B`. With `moderators`, a species'
        plain effect is the one at their means.

        Parameters
        ----------
        alpha : float
            The share of the supported links that may be false. The intervals, which are
            not adjusted, have the level 1 - `alpha`.
        adjust : {"fdr_bh", "fdr_by", "holm", "bonferroni", "none"}
            By default, Benjamini and Hochberg's rule. Holm's and Bonferroni's bound the
            chance of even one false link.
        check : bool
            With False, take the model as written to be true. The table then ends at ``supported``.

        Returns
        -------
        DataFrame
            A row for each free effect, by ``affected`` and ``cause``: ``estimate``, ``lower``,
            ``upper``, ``pvalue`` (from Student's t), and ``adjusted``, all from the amended
            model; ``supported``, ``robust``, and the explanations that it is ``lost_to``; and its
            estimate ``as_written``. An effect on a bound, or not identified, has NaN and is not
            supported.

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0.3], [0, 0.5]], Q=0.1, species=["wolf", "moose"])
        >>> MAR1(pair.simulate(200, rng=0)).fit().links()["supported"]
        affected  cause
        wolf      moose     True
        moose     wolf     False
        Name: supported, dtype: bool
        """
        table = (verdicts.link_table if check else links.links)(self._fitted, alpha, adjust)
        if self._fitted.estimator.tests_use_covariance:
            self._warn_of_unidentified(self.cov_type)
        return table

    def effects(self, alpha: float = 0.05, *, check: bool = True) -> pd.DataFrame:
        """What each term of the formula does to each species, in one step and in the long run.

        A treatment that is given to whole plots has the plots as its replicates. A step, or any
        slow covariate that all plots share, is tested against the slowest return that the data
        allow. As for `links`, an effect must also hold in each alternative that is plausible.

        Parameters
        ----------
        alpha : float
            The share of the supported effects that may be false. Intervals have the level
            1 - `alpha`.
        check : bool
            With False, take the model as written to be true, and each row as a replicate.

        Returns
        -------
        DataFrame
            A row for each ``term`` and ``species``. A 0/1 term or a factor's level is switched on,
            and a number rises by its standard deviation, ``per``. ``estimate``, ``lower``,
            ``upper``, ``pvalue``, ``adjusted`` and ``supported`` are of the effect on one step's
            growth, on the model's scale. ``long_run``, with ``long_run_lower`` and
            ``long_run_upper``, is the multiple of the usual abundance once it has passed through
            the web; NaN where there is no long run. A harmonic or a spline has one joint test, and
            no estimate. `plot_scenario` draws the table.

        Examples
        --------
        >>> import numpy as np
        >>> from marstab import MAR1, Community
        >>> drug = (np.arange(200) % 20 < 5) * 1.0
        >>> truth = Community([[0.5]], Q=0.01, C=[-0.4], species=["a"])
        >>> logs = truth.simulate(200, covariates=drug, rng=0)
        >>> res = MAR1.from_formula("log(a) ~ drug", np.exp(logs).assign(drug=drug)).fit()
        >>> res.effects()[["estimate", "supported"]].round(1)
                      estimate  supported
        term species
        drug a            -0.4       True
        """
        return warned(effects.effects(self._fitted, check_alpha(alpha), check))

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
        *,
        check: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, jointly over the species.

        The tests allow for all that those of `effects` do, and each is from the plausible model
        that is least sure of its term. For a treatment of whole plots it is Simes' test, whose
        statistic is the largest squared t.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have only one parameter.
        extra_constraints, combine_terms
            Must be None. Test any other set of parameters with `wald_test`.
        scalar : bool
            Accepted as in statsmodels. The statistics are always plain numbers.
        check : bool
            As for `effects`.

        Returns
        -------
        WaldTestResults
            statsmodels' class, whose ``table`` has F, its p-value and its degrees of freedom.
        """
        if extra_constraints or combine_terms:
            raise ValueError("Only the formula's own terms are tested. For others, use wald_test.")
        table = effects.joint_tests(self._fitted, skip_single, check)
        return WaldTestResults(None, "F", None, table=table)

    def growth(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each species' long-run change in log abundance, for each unit of the time.

        With ``B="identity"`` that is the drift of a random walk (Dennis et al. 1991), with any
        covariates at their means. With a trend in the formula, it is the trend carried through B.
        A model with neither cannot grow, and is refused.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper`` on the model's scale, and the same as ``percent``,
            ``percent_lower`` and ``percent_upper``. ``attrs["notes"]`` names the unit of time.

        Examples
        --------
        >>> import pandas as pd
        >>> from marstab import MAR1
        >>> data = pd.DataFrame({"year": range(2000, 2006), "seal": [100, 108, 110, 121, 124, 135]})
        >>> res = MAR1.from_formula("log(seal)", data, time="year", B="identity").fit()
        >>> res.growth()["percent"].round(1).tolist()
        [6.2]
        """
        self._fitted.need_estimate("growth")
        return warned(growth.growth(self._fitted, check_alpha(alpha)))

    def _analysis(self, rivals: bool | None, period: Any, rng: Seed) -> SensitivityAnalysis | None:
        """The one that is kept with the fit, unless the arguments ask for another."""
        kept = kept_analysis(self._fitted)
        if kept is None or (rivals is None and period is None and is_number(rng) and rng == 0):
            return kept
        return SensitivityAnalysis(self._fitted, rivals, period, rng)

    def robustness(
        self, alpha: float = 0.05, *, rivals: bool | None = None, period: Any = None, rng: Seed = 0
    ) -> Robustness:
        """The sensitivity analysis from which `links`, `answer` and every other claim come.

        It amends the model for what the data can decide: a season, a trend or a shift, and
        segments that share their times or differ in their means or their B. It then tries other
        explanations that they can seldom rule out. Other arguments than the defaults give an
        analysis of its own, and change no claim.

        Parameters
        ----------
        alpha : float
            The rate of false discoveries among the links, and one less the level of the intervals.
            Each check is made at 1%.
        rivals : bool, optional
            Whether to fit the rivals that need a search: sampling error, a hidden driver and
            further lags. By default they are fitted for up to 15 species.
        period : str or float, optional
            The length of the season, in the units of the time. With dates it is a year. With
            numbered times it is taken from the name of their column, or sought.
        rng : int or Generator
            Seed of the simulated tests, and of the residuals of counts and censored values.

        Returns
        -------
        Robustness

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> data = Community([[0.5, 0], [0, 0.5]], Q=0.1).simulate(200, rng=0)
        >>> data[100:] += 3
        >>> found = MAR1(data).fit().robustness()
        >>> found.checks["remedy"]["shift"]
        '+ press(step, 100) + pulse(step, 100)'
        >>> found.links["lost_to"].tolist()
        ['shift', 'shift']
        """
        self._fitted.need_estimate("robustness")
        if (analysis := self._analysis(rivals, period, rng)) is None:
            raise ValueError("robustness needs a fit that has converged, and has standard errors.")
        return Robustness(analysis, check_alpha(alpha), self.model._of)

    def group_differences(
        self,
        alpha: float = 0.05,
        adjust: str | None = "fdr_bh",
        *,
        pairs: str = "reference",
        check: bool = True,
    ) -> pd.DataFrame:
        """How each group's effects, of species and of covariates, differ from the reference's.

        Parameters
        ----------
        alpha, adjust, check
            As for `links`, whose estimates these are.
        pairs : {"reference", "all"}
            ``"all"`` compares every pair of groups, and adjusts for them all. The index then has
            the level ``versus``, for the group whose estimate is under ``reference``.

        Returns
        -------
        DataFrame
            A row for each effect that both estimate: the ``reference``'s, the group's ``own``,
            their ``difference`` and its ``std_error``, and then the columns of `links` up to
            ``supported``.

        Examples
        --------
        >>> import marstab
        >>> lakes = marstab.datasets.simulated_lakes()
        >>> res = marstab.MAR1.from_formula(
        ...     "log(small)", lakes, time="date", segments="year", groups="lake"
        ... ).fit()
        >>> res.group_differences()[["difference", "supported"]].round(1)
                                  difference  supported
        group     affected cause
        Peter     small    small         0.2      False
        West Long small    small        -0.2      False
        """
        tabulate = verdicts.difference_table if check else differences.differences
        return tabulate(self._fitted, alpha, adjust, pairs)

    def answer(self, alpha: float = 0.05, *, intervals: bool = True, period: Any = None) -> Summary:
        """What the fit says, in a few sentences, and what casts doubt on it.

        They name the supported `links`, the half-life of the most lasting disturbance, any cycle,
        and any `group_differences`. All come from `robustness`: the half-life's interval spans
        the models that the data do not reject. The doubts are the fit's warnings and, for up to
        20 species, what the residuals show at 1%.

        Parameters
        ----------
        alpha : float
            The rate of false discoveries, and one less the level of the intervals.
        intervals : bool
            With False, leave out the simulations that give the half-life its interval. A model of
            more than 30 species has none unless it is bootstrapped, and the answer says so.
        period : str or float, optional
            As for `robustness`.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import numpy as np
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0.3], [-0.3, 0.5]], Q=0.1, species=["wolf", "moose"])
        >>> data = np.exp(pair.simulate(200, rng=0))
        >>> MAR1.from_formula("log(wolf) + log(moose)", data).fit().answer()
        What the data say
        ...Doubling wolf predicts that moose is ...% lower one step later...
        """
        self._said.update(unidentified(self._fitted, self.cov_type))  # The text has this.
        analysis = self._analysis(None, period, 0)
        found = evidence.gather(self._fitted, analysis, check_alpha(alpha), intervals=intervals)
        return Summary(answer.TITLE, answer.answer(found))

    def coefficient_table(self, alpha: float = 0.05, *, digits: int = 2) -> Summary:
        """B and C as "estimate [interval]", and the pooled R-squared: a table for a paper.

        It is table 1 of Ives et al. (2003). The estimates are those of the model as written, with
        the intervals of `conf_int`. A star marks a link that `links` supports, and a footnote
        names any on which the two differ.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        digits : int
            Decimal places.

        Returns
        -------
        Summary
            With ``as_latex``, ``as_html`` and ``as_csv``.

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.8]], Q=0.1, species=["wolf", "moose"])
        >>> data = pair.simulate(300, rng=0)
        >>> MAR1(data).fit().coefficient_table().tables[0]
          Affected                   wolf                moose
        0     wolf      0.61 [0.52, 0.72]  -0.04 [-0.11, 0.02]
        1    moose  -0.30 [-0.39, -0.20]*    0.77 [0.71, 0.84]
        """
        ends = self.conf_int(alpha)[self._fitted.free].to_numpy()
        return paper.coefficient_table(
            self._fitted, ends, alpha, [estimates.about_intervals(self._fitted, alpha)], digits
        )

    def stability_table(self, *, measures: Any = None, digits: int = 2) -> Summary:
        """The measures by group, under their names in words: a table for a paper.

        It is table 3 of Ives et al. (2003). The bootstrap's ``stability_table`` adds intervals.

        Parameters
        ----------
        measures : str or list, optional
            Any of `stability`, and ``"eigenvalues"``. By default five that differ in meaning.
        digits : int
            Decimal places.

        Returns
        -------
        Summary

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.8]], Q=0.1, species=["wolf", "moose"])
        >>> data = pair.simulate(300, rng=0)
        >>> MAR1(data).fit().stability_table(measures="return_time").tables[0]
                         Measure Estimate
        0  Return time, in steps     5.21
        """
        return paper.stability_table(
            self._fitted,
            lambda of: self._for_communities(getattr(Community, of)).to_frame(),
            lambda _: [f"These are estimates alone: {BOOTSTRAP} gives intervals."],
            measures,
            digits,
        )

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        full: bool = False,
        check: bool = True,
    ) -> Summary:
        """The `answer`, a table of other models, and then the estimates of the model as written.

        Parameters
        ----------
        alpha : float
            As for `answer`.
        title : str, optional
        full : bool
            Show the matrices of more than eight species too, and every difference between groups.
        check : bool
            With False, give the estimates alone. Their stars then take the model to be true.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.8]], Q=0.1, species=["wolf", "moose"])
        >>> data = pair.simulate(300, rng=0)
        >>> print(MAR1(data).fit().summary())
        MAR(1) model of 2 species
        ...Half of a disturbance fades in...Interactions B...
        """
        self._said.update(unidentified(self._fitted, self.cov_type))  # The text has this.
        return summary.summary(self._fitted, alpha, title, full, check)

    def _for_communities(
        self, method: Callable[..., Any], *arguments: Any, at: Any = None, **keywords: Any
    ) -> Any:
        """A method of `Community`, for each group."""
        result, findings = moderators.for_communities(
            self._fitted,
            lambda community: method(community, *arguments, **keywords),
            moderators.points(self._fitted, at),
        )
        warn(*findings)
        return result

    def community(self, group: Any = None, *, at: Any = None, present: Any = None) -> Community:
        """The fitted system without its data.

        Its covariates are those that act on the state, less any moderators.

        Parameters
        ----------
        group : optional
            Which group's, if there are several.
        at : mapping, optional
            The value of each of the moderators' own columns. By default, their means.
        present : list of str, optional
            For a model with `present`: the species that are there. By default, all.

        Returns
        -------
        Community
        """
        fitted = self._fitted
        g, where = fitted.stratum_number(group), moderators.one_point(fitted, at)
        warn(*where.findings)
        if present is None:
            return fitted.community(g, *where.arrays)
        community, findings = moderators.of_some(fitted, g, present, *where.arrays)
        warn(*findings)
        return community

    def stability(self, *, at: Any = None) -> pd.Series:
        """Eight measures of stability, of the model as written. Lower is always more stable.

        `Community.stability` says what each one means. Any groups add an outer index level.

        Parameters
        ----------
        at : mapping or DataFrame, optional
            Values of the moderators' own columns, such as ``{"temp": 20}``; by default their
            means. Several values, or a table, add an outer level to the index.

        Returns
        -------
        Series

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.8]], Q=0.1, species=["wolf", "moose"])
        >>> data = pair.simulate(300, rng=0)
        >>> print(MAR1(data).fit().stability()["max_eigenvalue"].round(1))
        0.8
        """
        return self._for_communities(Community.stability, at=at)

    def stability_by_label(self) -> pd.DataFrame:
        """The measures of each label's B in `random_B`.

        Those of `stability` are of the mean B, and are not the mean of these.

        Returns
        -------
        DataFrame
            A row for each label, and a column for each measure.
        """
        return by_label.stability(self._fitted)

    def stability_over_time(
        self, boot: BootstrapResults | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """For a model with moderators: the measures that would hold if each step's B stayed.

        Parameters
        ----------
        boot : BootstrapResults, optional
            Adds calibrated intervals, each for its own step, as ``max_eigenvalue_lower``
            and so on.
        alpha : float

        Returns
        -------
        DataFrame
            A row for each step, and a column for each measure.
        """
        checked = None if boot is None else self._checked(boot)._bootstrap
        return warned(through_time.stability_over_time(self._fitted, checked, alpha))

    def lyapunov_exponent(self) -> float | pd.Series:
        """The log growth of a perturbation, for each step, along the moderators' own sequence.

        Below 0 perturbations die away, even if some seasons alone are not stable. Without
        moderators it is the log of ``max_eigenvalue``. For an interval, pass the bootstrap
        ``of="lyapunov_exponent"``.

        Returns
        -------
        float
        """
        fitted = self._fitted
        if fitted.systems.no_measures:
            warn(Finding("no_measures", fitted.systems.no_measures))
        values = quantities.evaluate(fitted, quantities.LYAPUNOV, fitted.params[None])[0]
        return fitted.concat(values.tolist())

    @_for_each_group(Community.reactivity)
    def reactivity(self, kind: str = "mean") -> float | pd.Series:
        return self._for_communities(Community.reactivity, kind)

    @_for_each_group(Community.stationary_mean)
    def stationary_mean(self, covariates: Any = None) -> pd.Series:
        return self._for_communities(Community.stationary_mean, covariates)

    @_for_each_group(Community.stationary_cov)
    def stationary_cov(self, covariate_cov: Any = None) -> pd.DataFrame:
        return self._for_communities(Community.stationary_cov, covariate_cov)

    @_for_each_group(Community.sensitivity)
    def sensitivity(self, of: str = "det_squared") -> pd.DataFrame:
        return self._for_communities(Community.sensitivity, of)

    @_for_each_group(Community.sensitivity_sums)
    def sensitivity_sums(
        self,
        of: str = "det_squared",
        guilds: Mapping[str, Sequence[str]] | None = None,
        *,
        absolute: bool = True,
        mean: bool = False,
    ) -> pd.Series:
        return self._for_communities(
            Community.sensitivity_sums, of, guilds, absolute=absolute, mean=mean
        )

    @_for_each_group(Community.long_term_change)
    def long_term_change(self, form: str = "equilibrium") -> pd.DataFrame:
        return self._for_communities(Community.long_term_change, form)

    @_for_each_group(Community.transition)
    def transition(self, x0: Any, steps: int, covariates: Any = None) -> Transition:
        return self._for_communities(Community.transition, x0, steps, covariates)

    @_for_each_group(Community.modes)
    def modes(self) -> pd.DataFrame:
        return self._for_communities(Community.modes)

    @_for_each_group(Community.eigenvalues)
    def eigenvalues(self) -> pd.Series:
        return self._for_communities(Community.eigenvalues)

    @_for_each_group(Community.pulse_response)
    def pulse_response(self, steps: int = 10) -> pd.DataFrame:
        return self._for_communities(Community.pulse_response, steps)

    @_for_each_group(Community.press_response)
    def press_response(self, steps: int = 10, on: str = "species") -> pd.DataFrame:
        return self._for_communities(Community.press_response, steps, on)

    @_for_each_group(Community.amplification)
    def amplification(self, steps: int = 20) -> pd.Series:
        return self._for_communities(Community.amplification, steps)

    @_for_each_group(Community.worst_perturbation)
    def worst_perturbation(self, steps: int = 1) -> pd.Series:
        return self._for_communities(Community.worst_perturbation, steps)

    @_for_each_group(Community.fevd)
    def fevd(self, steps: int = 10, shocks: str = "cholesky") -> pd.DataFrame:
        return self._for_communities(Community.fevd, steps, shocks)

    @_for_each_group(Community.variance_sources)
    def variance_sources(self, shocks: str = "symmetric") -> pd.DataFrame:
        return self._for_communities(Community.variance_sources, shocks)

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
        check: bool = True,
    ) -> pd.DataFrame:
        """Each species' typical abundance as a multiple of its usual one, after a change.

        It takes the links to be causal, and warns of those that it rests on and are not robust.

        Parameters
        ----------
        hold : mapping, optional
            The multiple of its usual abundance at which a species is kept. With 0 it is removed.
        harvest : mapping, optional
            The share of a species that is taken after each step's growth, or in continuous time in
            each unit of time. A negative one stocks.
        covariates : mapping, optional
            What is added to a raw column. The terms made from it are averaged over the rows, and a
            lagged one changes so many steps later.
        steps : int, optional
            The steps after the change began, up to 10,000. By default, the long run.
        duration : int, optional
            The change lasts so many steps, and is then lifted. It needs `steps`.
        at : mapping, optional
            Values of any moderators. By default they are at their means.
        log_base : float, optional
            The base, for columns that you logged yourself.
        check : bool
            Answer from the amended model of `robustness`. With False, from the model as written.

        Returns
        -------
        DataFrame
            The ``estimate`` takes growth to be linear in log abundance, as it was fitted.
            ``ricker`` takes the same B for growth that is linear in abundance; the data seldom
            choose. ``outside`` marks a species that ends beyond all the abundances that were seen.
        """
        asked = Asked(hold, harvest, covariates, steps, duration)
        return self._answer_to(lambda x: Scenario(x, at, log_base, asked), check)

    def _answer_to(self, ask: checked.Ask, check: bool) -> pd.DataFrame:
        return warned(checked.answer(ask, self._fitted, check))

    def keystones(
        self,
        factor: float = 0.5,
        *,
        at: Any = None,
        log_base: float | None = None,
        check: bool = True,
    ) -> pd.DataFrame:
        """How much each species matters: the others' long-run change if it is held low.

        It warns if the ranking would be another one were growth linear in abundance.

        Parameters
        ----------
        factor : float
            The multiple of its usual abundance at which each species is held in turn.
        at, log_base, check
            As for `scenario`.

        Returns
        -------
        DataFrame
            A row for each species that is held, with the columns of `Community.keystones`.
        """
        return self._answer_to(lambda x: Keystones(x, at, log_base, factor), check)

    def portfolio(
        self,
        weights: Any = None,
        *,
        at: Any = None,
        log_base: float | None = None,
        check: bool = True,
    ) -> pd.DataFrame:
        """How steady the total abundance is, and how far the species rise and fall together.

        The covariates take their own course.

        Parameters
        ----------
        weights : mapping, optional
            What one individual of each species adds to the total, such as its mass.
        at, log_base, check
            As for `scenario`.

        Returns
        -------
        DataFrame
            The table of `Community.portfolio`, with a column of the ``observed`` values. Those
            include sampling error, and the model's do not.
        """
        return self._answer_to(lambda x: Portfolio(x, at, log_base, weights), check)

    def variance_partition(self, *, at: Any = None, check: bool = True) -> pd.DataFrame:
        """The shares of each species' variance (row), on the model's scale, by source.

        Parameters
        ----------
        at, check
            As for `scenario`.

        Returns
        -------
        DataFrame
            Each term of the formula has the covariance of its contribution, carried through B,
            with the total; so have any time effects, random intercepts and factors. ``own`` is
            what noise would give with no links, ``other_species`` what the links add or take
            away, and ``sampling`` the error of a sample. Shares can be negative.
        """
        return self._answer_to(lambda x: Partition(x, at), check)

    def risk(
        self,
        below: Any,
        steps: Any,
        *,
        exog: Any = None,
        harvest: Any = None,
        bootstrap: int = 500,
        rng: Seed = None,
        group: Any = None,
        segment: Any = None,
        log_base: float | None = None,
        check: bool = True,
    ) -> pd.DataFrame:
        """For each step ahead, the chance that a species has by then been under its threshold.

        It allows for the uncertainty of the parameters and of the last state. In continuous time
        it counts dips between the steps. A species that is absent is under any threshold.

        Parameters
        ----------
        below : mapping
            Thresholds, in the units of the data: with an exposure, for the effort in `exog`. For
            counts, they are on the expected count.
        steps, exog, bootstrap, rng, group
            As for `get_forecast`.
        segment : optional
            Keep to this one. By default each segment that reaches its group's last time has rows.
        harvest, log_base, check
            As for `scenario`. A season that the checks added goes on, a shift persists, and a
            trend stays at its last value.

        Returns
        -------
        DataFrame
            A column for each species in `below`, and one for ``any`` of them.
        """
        asked = risk.Asked(below, steps, rows.Scope(exog, group, segment), harvest, log_base)
        return warned(risk.risk(self._fitted, asked, check, bootstrap, Runner.of(rng, 1, None)))

    def bootstrap(
        self,
        n: int = 2000,
        *,
        kind: str = "auto",
        start: str = "observed",
        refit: str = "auto",
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Simulate series like the data from the fit, and refit each.

        Parameters
        ----------
        n : int
            Number of replicates.
        kind : {"auto", "residual", "parametric"}
            Resample whole rows of residuals within each group, or draw normal
            noise and repeat the data's gaps. ``"auto"`` resamples unless there
            are gaps or observation error. With gaps, ``"residual"`` draws from the
            complete transitions.
        start : {"observed", "stationary"}
            Begin each segment as the model's initialization does, which by default
            is at its observed first values, or in the stationary distribution.
        refit : {"auto", "full", "states"}
            ``"full"`` refits each replicate as the data were fitted. ``"states"`` fits the
            simulated states by least squares and adds the error of not seeing them, which is
            far quicker where a fit needs the Kalman filter. ``"auto"`` takes it where
            simulations have shown it to cover. A fit by least squares is always refitted in full.
        rng : int or Generator, optional
            Seed. The draws are the same for any `n_jobs`.
        n_jobs : int
            Processes to use, through joblib; -1 for all cores.
        progress : bool, optional
            Show a bar. By default only in a terminal or a notebook.

        Returns
        -------
        BootstrapResults

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.8]], Q=0.1, species=["wolf", "moose"])
        >>> data = pair.simulate(300, rng=0)
        >>> boot = MAR1(data).fit().bootstrap(200, rng=0)
        >>> boot.n_failed, boot.kind
        (0, 'residual')
        """
        run = Runner.of(rng, n_jobs, progress)
        return BootstrapResults(Bootstrap.of(self._fitted, n, run, kind, start, refit))

    def test_reactivity(
        self,
        n: int = 10_000,
        *,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> ReactivityTest:
        """Test, for each group, the null hypothesis that no perturbation grows.

        The null is the nearest B, within the constraints, whose largest singular
        value is 1. Series are simulated from it with normal noise and the fit's
        own mean, covariates, segments, gaps and observation error.

        Parameters
        ----------
        n : int
            Number of simulated series.
        rng, n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        ReactivityTest

        References
        ----------
        Neubert, Caswell and Solow (2009). Detecting reactivity. Ecology 90, 2683-2688.

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.8]], Q=0.1, species=["wolf", "moose"])
        >>> data = pair.simulate(300, rng=0)
        >>> MAR1(data).fit().test_reactivity(200, rng=0).pvalue > 0.05
        True
        """
        return ReactivityTest(self._fitted, n, Runner.of(rng, n_jobs, progress))

    def compare_lr_test(
        self,
        restricted: MAR1Results,
        n: int | None = None,
        *,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> LikelihoodRatioTest:
        """Test a model nested in this one, and fitted to the same data.

        Parameters
        ----------
        restricted : MAR1Results
        n : int, optional
            Simulate so many series from `restricted` for the p-value, in place
            of the chi-squared distribution.
        rng, n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        statistic, pvalue, df
            A named tuple.
        """
        if not isinstance(restricted, MAR1Results):
            raise TypeError("restricted must be the results of a fit: call its fit().")
        run = Runner.of(rng, n_jobs, progress)
        test, findings = likelihood_ratio.compare(self._fitted, restricted._fitted, n, run)
        warn(*findings)
        return test

    def profile(self, name: str) -> Profile:
        """The profile likelihood of one parameter.

        Parameters
        ----------
        name : str
            Such as ``"B[a,b]"``.

        Returns
        -------
        Profile
        """
        return Profile(self._fitted, name, self.bse.get(name, float("nan")))

    def recovery(
        self,
        n: int = 500,
        nobs: int | None = None,
        *,
        refit: str = "auto",
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Take the fit for the truth, and see how well a study would recover it.

        Parameters
        ----------
        n : int
            Number of simulated studies.
        nobs : int, optional
            Rows in each, over all groups. The data's own covariates, gaps and
            segments are repeated or cut short to fill them.
        refit, rng, n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        DataFrame
            For each parameter and measure: ``true``, ``mean``, ``bias``, ``sd``
            and ``rmse``; and the shares of studies in which a coefficient has the
            right sign (``sign_found``), is also 1.96 ``sd`` from zero
            (``detected``), or in which a measure is ``undefined``.
        """
        return warned(
            recovery.recovery(self._fitted, n, nobs, refit, Runner.of(rng, n_jobs, progress))
        )

    def obs_error_sensitivity(self, ratios: Any = (0, 0.25, 0.5, 0.75, 1)) -> pd.DataFrame:
        """Stability if observation error were each of several sizes.

        The model is refitted with `obs_ratio` in place of its own observation
        error, for latent covariates too (Ives et al. 2003, figure 8).

        Parameters
        ----------
        ratios : sequence of float
            Observation variance as a multiple of process variance.

        Returns
        -------
        DataFrame
            By ratio: the measures, ``llf`` and ``converged``.
        """
        return warned(obs_error_sensitivity.by_ratio(self._fitted, ratios))

    def diagnostics(self, lags: int = 5, alpha: float = 0.05, *, rng: Seed = None) -> Diagnostics:
        """Check the residuals, and say what looks wrong.

        Parameters
        ----------
        lags : int
            The longest lag of the correlations.
        alpha : float
            Each check's chance of a false alarm, over all species and groups.
        rng : int or Generator, optional
            Seed of the residuals of counts and censored values. By default they are the same
            every time.

        Returns
        -------
        Diagnostics

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.8]], Q=0.1, species=["wolf", "moose"])
        >>> data = pair.simulate(300, rng=0)
        >>> MAR1(data).fit().diagnostics().findings
        []
        """
        return Diagnostics(self._fitted, lags, alpha, rng)

    def plot_fit(
        self,
        species: Any = None,
        group: Any = None,
        alpha: float = 0.05,
        *,
        fig: Figure | None = None,
    ) -> Figure:
        """The data, with the fitted states and their band.

        With counts or observation error these are the smoothed states. Otherwise, those
        would be the data themselves, so the one-step predictions are drawn. Long times with no
        data are skipped. Three or more segments side by side are thin lines, with no band.

        Parameters
        ----------
        species : str or list, optional
        group : optional
            By default, all of each.
        alpha : float
            0.05 gives a 95% band.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        return figures.fit(self._fitted, species, group, alpha, fig)

    def plot_coefficients(self, group: Any = None, *, ax: Axes | None = None) -> Axes:
        """B and C as a heat map: blue raises, red lowers, and a zero is blank.

        The numbers are the coefficients. The colours are those of standardised species and
        covariates, so that they do not depend on units.

        Parameters
        ----------
        group : optional
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        return figures.coefficients(self._fitted, group, ax)

    def plot_sensitivity(
        self, of: str = "det_squared", group: Any = None, *, ax: Axes | None = None
    ) -> Axes:
        """The derivative of a stability measure by each interaction, as a heat map.

        Parameters
        ----------
        of : str
            Any measure of `stability`.
        group : optional
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        return figures.sensitivity(self._fitted, of, group, ax)

    def plot_network(
        self,
        group: Any = None,
        threshold: float = 0,
        *,
        supported: bool = True,
        ax: Axes | None = None,
    ) -> Axes:
        """The supported links as arrows from cause to affected, wider if stronger.

        A link that is not robust is dashed.

        Parameters
        ----------
        group : optional
        threshold : float
            Leave out effects no larger than this.
        supported : bool
            Draw only the effects that `links` supports at 5%, and those fixed by constraints.
            With False, or if the fit has no standard errors, all of B is drawn.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        return figures.network(self._fitted, group, threshold, supported, ax)

    def plot_links(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Axes:
        """The `links` with their intervals, filled if they are robust; the surest 24 at most.

        Parameters
        ----------
        alpha : float
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        return figures.link_intervals(self._fitted, self.links(alpha), alpha, ax)

    def plot_random_B(self, *, fig: Figure | None = None) -> Figure:
        """Each label's effects by its own rows alone, and after partial pooling.

        Parameters
        ----------
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        return inference_figures.pooling(by_label.own_and_pooled(self._fitted), fig)

    def plot_pulse_response(
        self, steps: int = 10, group: Any = None, *, fig: Figure | None = None
    ) -> Figure:
        """Draw each species' path in the `steps` after one push on each, in one `group`."""
        return figures.one_community(self._fitted, group).plot_pulse_response(steps, fig=fig)

    def plot_press_response(
        self, steps: int = 10, on: str = "species", group: Any = None, *, fig: Figure | None = None
    ) -> Figure:
        """Draw each species' path under a steady push `on` each cause, in one `group`."""
        return figures.one_community(self._fitted, group).plot_press_response(steps, on, fig=fig)

    def _checked(self, boot: BootstrapResults) -> BootstrapResults:
        if not isinstance(boot, BootstrapResults) or boot._bootstrap.fitted is not self._fitted:
            raise ValueError("boot must be what these results' bootstrap() returned.")
        return boot

    def plot_eigenvalues(
        self, boot: BootstrapResults | None = None, *, ax: Axes | None = None
    ) -> Axes:
        """The eigenvalues of each group's B in the unit circle.

        Parameters
        ----------
        boot : BootstrapResults, optional
            Adds the eigenvalues of its first 500 draws.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        draws = None if boot is None else self._checked(boot)._bootstrap.draws
        return figures.eigenvalues(self._fitted, draws, ax)

    def plot_stability(
        self,
        boot: BootstrapResults | None = None,
        *,
        measures: Any = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Each stability measure, by group.

        Parameters
        ----------
        boot : BootstrapResults, optional
            Adds its calibrated 95% intervals.
        measures : str or list, optional
            By default, all.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        if boot is not None:
            return self._checked(boot).plot(measures=measures, fig=fig)
        table = self.stability().to_frame("estimate")
        return inference_figures.stability(table, wording.measure_scales(measures), fig)

    def plot_stability_over_time(
        self,
        boot: BootstrapResults | None = None,
        against: str | None = None,
        *,
        fig: Figure | None = None,
    ) -> Figure:
        """The main measures of `stability_over_time`, by group.

        Parameters
        ----------
        boot : BootstrapResults, optional
            Adds 95% bands.
        against : str, optional
            A column of the moderators, to draw against in place of time.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        return through_time.plot(self._fitted, self.stability_over_time(boot), against, fig)

    def plot_ellipse(
        self,
        species: Any = (0, 1),
        x0: Any = None,
        steps: int = 16,
        group: Any = None,
        *,
        ax: Axes | None = None,
    ) -> Axes:
        """The stationary distribution of two species, and the return to it.

        Covariates are held at their means. Outlines show the 95% region after
        1, 2, 4, ... steps.

        Parameters
        ----------
        species : pair of str or int
        x0 : mapping or array_like, optional
            Every species' log abundance at the start. By default the two are
            three standard deviations off their means, one up and one down.
        steps : int
        group : optional
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        return figures.ellipse(self._fitted, species, x0, steps, group, ax)

    def plot_diagnostics(
        self, variable: Any = None, lags: int = 10, fig: Figure | None = None, figsize: Any = None
    ) -> Figure:
        """Residuals in time and by prediction, their quantiles and autocorrelation.

        Parameters
        ----------
        variable : str, int or list, optional
            The species to show. By default all.
        lags : int
        fig : Figure, optional
        figsize : pair of float, optional

        Returns
        -------
        Figure
        """
        if fig is None and figsize is not None:
            fig = require("matplotlib.pyplot", "plot").figure(figsize=figsize, layout="constrained")
        return self.diagnostics(lags).plot(variable, fig=fig)

    def plot_obs_error_sensitivity(self, table: Any = None, *, fig: Figure | None = None) -> Figure:
        """Stability against the assumed size of observation error.

        Parameters
        ----------
        table : DataFrame or sequence of float, optional
            What `obs_error_sensitivity` returned, or ratios for it.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        if table is None:
            table = self.obs_error_sensitivity()
        elif not isinstance(table, pd.DataFrame):
            table = self.obs_error_sensitivity(table)
        names = ["max_eigenvalue", "det_per_species", "reactivity_log"]
        return inference_figures.curves(table, wording.scales(names), fig)

    def plot_scenario(self, table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
        """The changes in a `table` from `scenario`, or the long-run ones in one from `effects`."""
        is_of_effects = "long_run" in getattr(table, "columns", ())
        return (what_if_figures.effects if is_of_effects else what_if_figures.scenario)(table, ax)

    def plot_risk(self, table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
        """The curves of a `table` from `risk`."""
        return what_if_figures.risk(table, ax)

    def plot_variance_partition(self, *, ax: Axes | None = None) -> Axes:
        """The shares of `variance_partition`, stacked. Negative ones lie to the left of zero."""
        return what_if_figures.shares(self.variance_partition(), ax)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Store these results in a form that later versions of marstab can load.

        The file is a pickle that holds the data, the model's keywords and the
        estimates. Read it with `load`. An existing file is replaced only if it is empty, or if
        marstab wrote it.

        Parameters
        ----------
        fname : str, Path or binary file
        remove_data : bool
            Must be False: results are rebuilt from their data.
        """
        if remove_data:
            self.remove_data()
        content = pickle.dumps(self, protocol=4)
        if isinstance(fname, str | os.PathLike):
            write_whole(Path(fname), content)
        else:
            fname.write(content)

    @classmethod
    def load(cls, fname: Any, *, trusted: bool = False) -> MAR1Results:
        """Open results that any release has saved, without running code from the file.

        Parameters
        ----------
        fname : str, Path or binary file
        trusted : bool
            Read the file as any pickle is read, which can run any code. It is needed if the
            formula calls a function of your own. Pass it only for a file whose maker you trust.

        Returns
        -------
        MAR1Results
        """
        is_path = isinstance(fname, str | os.PathLike)
        content = Path(fname).expanduser().read_bytes() if is_path else fname.read()
        if trusted:
            return pickle.loads(content)
        # The model's module imports this one, so it is reached as a pickle reaches it.
        return sys.modules["marstab"]._restore(trust.stored_text(content), trusted=False)

    def __reduce__(self) -> tuple[Callable[[str], Any], tuple[str]]:
        return self.model._stored(self._fitted)

    def __repr__(self) -> str:
        return f"<MAR1Results of {listing(self._fitted.species, 6)}: see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
