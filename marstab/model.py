"""`MAR1`, the model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd

from marstab import through_time
from marstab._base import (
    FloatArray,
    Seed,
    as_list,
    check_alpha,
    check_choice,
    check_count,
    check_keywords,
    is_number,
    listing,
)
from marstab._findings import Keyword, warn, warned
from marstab._progress import working
from marstab.checks.breaks import Search
from marstab.checks.table import warnings_of
from marstab.data import more_rows, source
from marstab.data.observation import measurement
from marstab.data.time.keys import KEYWORDS
from marstab.estimation.base import FitOptions
from marstab.estimation.boundary import BOUNDARIES
from marstab.fit import fitting, wording
from marstab.fit.fitted import Fitted
from marstab.narrative import facts
from marstab.report import inference_figures
from marstab.report.blocks import Block
from marstab.report.tables import Summary
from marstab.resampling.runner import Runner
from marstab.result_classes.breaks import Breaks
from marstab.result_classes.selection import SelectionResults, select
from marstab.results import MAR1Results
from marstab.selection.selector import Selector
from marstab.specification import capabilities, options, remedies
from marstab.specification.definition import Definition, with_formula_trend
from marstab.specification.options import UNSTRUCTURED_UNLESS_SHRUNK, Options
from marstab.statsmodels_api.model import StateSpaceModel
from marstab.storage import stored
from marstab.validation.cross_validation import CrossValidation, validate
from marstab.validation.folds import plan
from marstab.validation.refits import BASELINES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = ("bfgs", "lbfgs", "cg", "ncg", "newton", "nm", "powell")  # statsmodels' names
_COV_KWDS = ("approx_complex_step", "approx_centered")
_IDLE = ("full_output", "low_memory", "flags", "optim_score", "optim_hessian", "optim_complex_step")


class MAR1(StateSpaceModel):
    """A first-order multivariate autoregressive model of log abundances.

    The state follows ``x[t] = A + B x[t-1] + C u[t] + w[t]`` and is seen as
    ``y[t] = x[t] + v[t]``, with normal noise of covariance Q and R. In every
    matrix the row is the species affected and the column the cause.

    Parameters
    ----------
    endog : DataFrame, Series or array_like
        Log abundances, or counts if `family` says so: a column for each species, NaN
        where missing.
    exog : DataFrame, Series or array_like, optional
        Covariates.
    time : str or array_like, optional
        Dates, periods or numbers. By default it is an index of dates, or else a column that is
        named like a time, or else the order of the rows. A skipped step is missing.
    step : str or number, optional
        Such as ``"7D"``, ``"MS"`` or ``1``; inferred if the times are regular.
        Each interval is rounded to whole steps.
    segments : str or array_like, optional
        Labels of stretches with no transition between them, such as years or
        cages. They share all parameters.
    groups : str, list of str or array_like, optional
        Labels of sites or treatments. Several columns give a group, such as ``"20:dry"``, for
        each combination.
    reference : optional
        The group that the others are compared with. By default the first.
    varying : sequence of {"A", "B", "C", "D", "Q", "R"}
        The matrices that differ between groups. A negative binomial's alpha goes with R.
    duplicates : {"raise", "mean", "replicates"}
        What two rows at one step are: an error, to be averaged, or several
        observations of one state.
    trend : {"c", "n"}
        ``"n"`` drops A.
    covariates_in : {"state", "observation"} or mapping
        Where covariates act, for all or by name.
    missing_exog : {"raise", "interpolate", "restart"}
        What a missing covariate does: raise, get a straight line across the gap,
        or cut the segment there.
    guilds : mapping, optional
        Names for sets of species, usable wherever a species' name is.
    constraints : sequence of str, optional
        Such as ``"fish -> phyto = 0"``, ``"a -> b >= 0 @ Peter"``,
        ``"a -> b = c -> d"``, ``"a -> b = -1 * b -> a"`` or ``"a -> b same"``.
    B, C : "diagonal" or DataFrame, optional
        In a table, a number is fixed, an empty cell is free, and equal words
        share a parameter, in both tables. ``"1 - p"`` or ``"-2 * p"`` is tied to the word ``p``.
        ``B="identity"`` gives random walks with drift, for `MAR1Results.growth`.
    process_cov : str, mapping or list
        ``"unstructured"``, ``"diagonal"``, ``"scalar"``, ``"equal"`` (one variance
        and one covariance), a mapping as for `obs_error`,
        or a list of sets of species that are correlated within. With `shrink`, the
        default is ``"diagonal"``.
    obs_error : number, array_like, str or mapping, optional
        A known variance or matrix; ``"diagonal"`` or ``"scalar"`` to estimate it;
        or by species a number (known) or a word (shared among equal words).
    obs_ratio : number or mapping, optional
        Observation variance as a known multiple of process variance.
    latent : mapping of str to LatentCovariate, optional
        Covariates that are seen with error or with gaps.
    initialization : {"conditional", "stationary", "estimated"} or (mean, cov)
        The state in each segment's first row: given by the data, drawn from the
        stationary distribution, a parameter, or of known distribution.
    family : {"normal", "poisson", "negbin", "binomial", "tweedie"} or mapping
        The distribution of a sample, for all or by species or guild. A species that is not
        normal is given as raw counts or biomass, and its state is the log of the mean m for a
        unit of exposure, or the logit. The negative binomial's variance is m + alpha m^2, and
        the Tweedie's is phi m^power.
    exposure : str, number, array_like or mapping, optional
        Each sample's effort, or a binomial's trials. No effort means no sample. For a
        normal species, its log is subtracted.
    states : mapping, optional
        Columns that see one state, as in ``{"seals": ["north", "south"]}``. Each after the
        first has an offset in D. B, Q and guilds are by state, and `obs_error` by column.
    obs_formula : str, optional
        A right side that acts on each sample and not on the state, such as
        ``"~ gear + wind"``. Its coefficients are D. ``"~ 0"`` drops the offsets of `states`.
    obs_error_by : str or array_like, optional
        Labels of samples, such as their gear. Each label has its own estimated R.
    obs_variance, obs_cv : str, number, array_like or mapping, optional
        Each sample's known variance on the log scale, or its coefficient of variation.
        `obs_error` is added to it.
    shrink : "ridge" or number, optional
        Draw the free effects between species towards zero, by an amount learnt from the
        data. A number is the prior's standard deviation, for standardised species.
    random : str or array_like, optional
        Labels, such as cages, that each have their own A, drawn around their group's. A label
        is constant within a segment; without `segments`, each label is one. A list of columns,
        such as ``["block", "stand"]``, gives nested intercepts, outermost first.
    random_B : str or array_like, optional
        Labels, such as sites, that each have their own free entries of B, drawn around their
        group's, and their own intercepts. Tests then count labels as the replicates.
    lags : int or mapping
        How many steps back the species act, for all or by species or guild. The further causes
        are called ``a[t-2]`` and so on, in names and in constraints.
    present : "span" or mapping, optional
        When each species is there: from its first positive value in a segment to its last, and
        for counts or censored values to the zero after that; or by species a column of True and
        False. An absent species has no state and no effect.
    moderators : str, optional
        A right side, such as ``"~ temp"``, with which B changes: ``B[t] = B + z[t] B_z``. Each
        is a covariate too. The further causes are called ``a:temp``.
    continuous : bool
        Fit ``dx = (a + M x + c u) dt + dW`` at the times as they are, with `step` as the unit
        of time. Constraints then apply to the rates M.
    time_effects : bool
        Give each species an intercept at each time, which all segments and groups share. B then
        comes from the differences among plots, and not from their good and bad years.
    noise_scale : str or array_like, optional
        What multiplies the process noise's standard deviation in the step into each row. Q is
        the noise at a scale of 1, which future rows have unless ``exog`` gives theirs.
    factors : int
        So many hidden AR(1) drivers of the growth of all species, in each segment by itself. Their
        effects vary between groups if C does. Stability is that of B, as with covariates.
    breaks : mapping, optional
        The matrices that change at some dates, as in ``{"1976": ("A", "B")}``. A changes wherever
        B or C does. The state is carried across, and outputs gain the index level ``regime``.
    relative : bool, optional
        Whether the data are shares of a total, such as reads with their depth or per cents. By
        default that is seen from the data. One share must fall as another rises, so shares alone
        give no robust link. It changes no estimate.

    References
    ----------
    Ives, Dennis, Cottingham and Carpenter (2003). Estimating community stability
    and ecological interactions from time-series data. Ecological Monographs 73,
    301-330.

    Examples
    --------
    >>> from marstab import Community
    >>> pair = Community([[0.6, 0.2], [-0.1, 0.8]], Q=0.1, species=["wolf", "moose"])
    >>> MAR1(pair.simulate(5000, rng=0)).fit().B.round(1)
    cause     wolf  moose
    affected
    wolf       0.6    0.2
    moose     -0.1    0.8
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        time: Any = None,
        step: Any = None,
        segments: Any = None,
        groups: Any = None,
        reference: Any = None,
        varying: Any = ("A", "B", "Q"),
        duplicates: str = "raise",
        trend: str = "c",
        covariates_in: str | Mapping[str, str] = "state",
        missing_exog: str = "raise",
        guilds: Mapping[str, Any] | None = None,
        constraints: Any = None,
        B: Any = None,
        C: Any = None,
        process_cov: Any = UNSTRUCTURED_UNLESS_SHRUNK,
        obs_error: Any = None,
        obs_ratio: Any = None,
        latent: Mapping[str, Any] | None = None,
        initialization: Any = "conditional",
        family: str | Mapping[str, str] = "normal",
        exposure: Any = None,
        states: Mapping[str, Any] | None = None,
        obs_formula: str | None = None,
        obs_error_by: Any = None,
        obs_variance: Any = None,
        obs_cv: Any = None,
        shrink: str | float | None = None,
        random: Any = None,
        random_B: Any = None,
        lags: int | Mapping[str, int] = 1,
        present: str | Mapping[str, Any] | None = None,
        moderators: str | None = None,
        continuous: bool = False,
        time_effects: bool = False,
        noise_scale: Any = None,
        factors: int = 0,
        breaks: Mapping[Any, Any] | None = None,
        relative: bool | None = None,
        **unknown: Any,
    ) -> None:
        check_keywords(unknown, (), MAR1)
        keywords = dict(locals())
        rows = source.from_arrays(
            endog, exog, keywords, _callers_names() if obs_formula or moderators else {}
        )
        self._set_up(_defined(rows, Options.of(keywords)))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        *,
        zeros: str | float = "raise",
        detection_limit: Any = None,
        time: Any = None,
        step: Any = None,
        segments: Any = None,
        groups: Any = None,
        reference: Any = None,
        varying: Any = ("A", "B", "Q"),
        duplicates: str = "raise",
        trend: str = "c",
        covariates_in: str | Mapping[str, str] = "state",
        missing_exog: str = "raise",
        guilds: Mapping[str, Any] | None = None,
        constraints: Any = None,
        B: Any = None,
        C: Any = None,
        process_cov: Any = UNSTRUCTURED_UNLESS_SHRUNK,
        obs_error: Any = None,
        obs_ratio: Any = None,
        latent: Mapping[str, Any] | None = None,
        initialization: Any = "conditional",
        family: str | Mapping[str, str] = "normal",
        exposure: Any = None,
        states: Mapping[str, Any] | None = None,
        obs_formula: str | None = None,
        obs_error_by: Any = None,
        obs_variance: Any = None,
        obs_cv: Any = None,
        shrink: str | float | None = None,
        random: Any = None,
        random_B: Any = None,
        lags: int | Mapping[str, int] = 1,
        present: str | Mapping[str, Any] | None = None,
        moderators: str | None = None,
        continuous: bool = False,
        time_effects: bool = False,
        noise_scale: Any = None,
        factors: int = 0,
        breaks: Mapping[Any, Any] | None = None,
        relative: bool | None = None,
        **unknown: Any,
    ) -> MAR1:
        """A model from a formula and a table.

        Parameters
        ----------
        formula : str
            Species on the left and covariates on the right, as in
            ``"log(a) + log(b) ~ temp + harmonic(month, 12)"``. Beside patsy's
            language there are ``lag(x, k)``, ``harmonic(t, period, order)``,
            ``press(t, start)`` and ``pulse(t, start, end)``; ``(1|block/cage)`` is `random`.
            Odd names go in backticks. A formula is code: take none
            from a source you distrust.
        data : DataFrame
            A row for each sample. It is not changed.
        zeros : {"raise", "missing", "half_min", "censored"} or number
            What ``log`` does with a zero: raise, take it as missing, put half the
            column's smallest positive value or this number in its place, or take it
            to mean below a limit of detection.
        detection_limit : str, number, array_like or mapping, optional
            That limit. By default the column that ``read_table(censored="column")`` made,
            or else the species' smallest positive value.
        time, step, segments, groups, reference, varying, duplicates, trend
            As for `MAR1`, as are all the other keywords. A column's name may stand
            for its values.

        Returns
        -------
        MAR1

        Examples
        --------
        >>> import marstab
        >>> lakes = marstab.datasets.simulated_lakes()
        >>> model = MAR1.from_formula(
        ...     "log(small) + log(daphnia) ~ nutrient", lakes,
        ...     time="date", segments="year", groups="lake", constraints="nutrient -> daphnia = 0",
        ... )
        >>> model.endog_names
        ['small', 'daphnia']
        """
        check_keywords(unknown, (), cls.from_formula)
        keywords = dict(locals())
        chosen = Options.of(keywords)
        rows = source.from_formula(formula, data, keywords, _callers_names())
        return cls._of(_defined(*with_formula_trend(rows, chosen)))

    @property
    def constraints(self) -> list[str]:
        """The constraints, with any that `select` added."""
        return as_list(self._definition.options.constraints)

    def clone(self, endog: Any, exog: Any = None, **keywords: Any) -> MAR1:
        """This model on other data, with any of its keywords changed.

        Parameters
        ----------
        endog, exog
            As for `MAR1Results.append`.
        **keywords
            Those of `MAR1`.

        Returns
        -------
        MAR1
        """
        known = [*KEYWORDS.values(), *options.NAMES, *measurement.KEYWORDS]
        check_keywords(keywords, known, self.clone)
        rows = more_rows.other_rows(self._definition.source, endog, exog, keywords)
        chosen = Options.of(vars(self._definition.options) | keywords)
        return self._of(_defined(*with_formula_trend(rows, chosen)))

    def _results(self, fitted: Fitted) -> MAR1Results:
        """Results of a new fit, with its warnings given."""
        is_own = fitted.definition.spec is self._definition.spec
        model = self if is_own else self._of(fitted.definition)
        params = fitted.all_params.to_numpy()
        model._check_likelihood(params)
        model._workspace.waiting = params
        results = MAR1Results(model, fitted)
        results._warn_once(*warnings_of(fitted))
        return results

    @overload
    def fit(
        self,
        start_params: Any = ...,
        *,
        starts: int | None = ...,
        boundary: str = ...,
        use_t: bool = ...,
        rng: Seed = ...,
        cov_type: str | None = ...,
        method: str = ...,
        maxiter: int | None = ...,
        return_params: Literal[False] = ...,
        **tuning: Any,
    ) -> MAR1Results: ...

    @overload
    def fit(
        self, start_params: Any = ..., *, return_params: Literal[True], **tuning: Any
    ) -> pd.Series: ...

    def fit(
        self,
        start_params: Any = None,
        *,
        starts: int | None = None,
        boundary: str = "auto",
        use_t: bool = True,
        rng: Seed = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        method: str = "bfgs",
        maxiter: int | None = None,
        disp: bool | int = False,
        callback: Callable[[FloatArray], object] | None = None,
        return_params: bool = False,
        **tuning: Any,
    ) -> MAR1Results | pd.Series:
        """Estimate the parameters by maximum likelihood.

        Complete data without observation error need no search: the maximum comes
        from least squares, iterated if there are constraints. Anything else is
        climbed along the exact score from several starts.

        Parameters
        ----------
        start_params : array_like or Series, optional
            The first start, and the only one unless `starts` is given.
        starts : int, optional
            How many starts. By default up to 30, fewer for large models, and 8
            if those all agree.
            With ample data and no observation error, 4 that agree will do. With counts or
            censored values, which cost more, there are up to 8, and 3 that agree will do.
        boundary : {"auto", "allow"}
            What to do if the maximum has a singular Q, or a sampling variance of zero. By default
            it is replaced by the maximum under a weak penalty that keeps variances off zero.
            Criteria, likelihood ratios and profiles still use the plain maximum. ``"allow"``
            keeps that as the estimate, as MARSS does.
        use_t : bool
            By default, intervals and p-values allow for the length of the series and for the bias
            of self-effects. False gives statsmodels' normal ones, which are too sure.
        rng : int or Generator, optional
            Seed of the random starts. By default they are the same every time.
        transformed, includes_fixed : bool
            How to read `start_params`, as in statsmodels.
        cov_type : {"oim", "approx", "opg", "robust", "robust_approx", "none"}
            By default ``"oim"`` where least squares is exact, else ``"approx"``.
        cov_kwds : dict, optional
            Accepted as in statsmodels. The derivatives here need no tuning.
        method : str
            Accepted as in statsmodels. Every name, such as ``"lbfgs"`` or ``"nm"``, means the one
            optimiser here: a bounded BFGS along the exact score.
        maxiter : int, optional
            Iterations allowed to each start; over 1,000 by default.
        disp : bool
            Print where each start ended.
        callback : callable, optional
            Called with the untransformed parameters after each iteration.
        return_params : bool
            Return the parameters alone.
        **tuning
            statsmodels' ``full_output``, ``low_memory``, ``flags``, ``optim_score``,
            ``optim_complex_step`` and ``optim_hessian``, which change nothing here.

        Returns
        -------
        MAR1Results

        Warns
        -----
        ConvergenceWarning, IdentificationWarning, StationarityWarning
            Each is repeated in the summary.

        Examples
        --------
        >>> from marstab import Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.8]], Q=0.1, species=["wolf", "moose"])
        >>> data = pair.simulate(300, rng=0)
        >>> MAR1(data).fit().B.round(1) + 0.0
        cause     wolf  moose
        affected
        wolf       0.6    0.0
        moose     -0.3    0.8
        """
        check_keywords(tuning, _IDLE, self.fit)
        check_choice("method", method, _METHODS)
        definition = self._definition.with_boundary(check_choice("boundary", boundary, BOUNDARIES))
        check_keywords(cov_kwds or {}, _COV_KWDS, self.fit)
        if start_params is not None:
            start_params = self._whole(start_params, transformed, includes_fixed)[self._free]
        with working("fitting"):
            how = FitOptions(start_params, starts, rng, maxiter, callback)
            fitted = fitting.fit(definition, self._fixed_values, how, cov_type)
        results = self._results(replace(fitted, use_t=bool(use_t)))
        if disp:
            print(results.peaks)
        return results.params[self._free] if return_params else results

    def fit_constrained(
        self, constraints: Mapping[str, float], start_params: Any = None, **fit_kwds: Any
    ) -> MAR1Results:
        """`fit`, with some parameters held at given values.

        Parameters
        ----------
        constraints : mapping
            Values by the parameter's name.
        start_params, **fit_kwds
            As for `fit`.

        Returns
        -------
        MAR1Results
        """
        with self.fix_params(constraints):
            return self.fit(start_params, **fit_kwds)

    def fit_cls(self, *, cov_type: str | None = None) -> MAR1Results:
        """Estimate by conditional least squares (Ives et al. 2003, eqs. 30 and 31).

        It uses the transitions with every species seen at both ends, and honours
        fixed, shared and bounded coefficients. It takes the data to be exact: the
        results are those of this model without observation error, and say so. It
        refuses counts, censored values, and keywords that describe single samples.

        Parameters
        ----------
        cov_type : str, optional
            As for `fit`.

        Returns
        -------
        MAR1Results
        """
        return self._results(fitting.fit_cls(self._definition, self._fixed_values, cov_type))

    def smooth(
        self,
        params: Any,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
        cov_type: str | None = None,
        cov_kwds: Any = None,
        return_ssm: bool = False,
        low_memory: bool = False,
    ) -> MAR1Results:
        """Results at given parameters, with nothing estimated.

        Parameters
        ----------
        params : array_like, Series or mapping
            In the order of `param_names`, or by name.
        transformed, includes_fixed, complex_step, cov_type, cov_kwds, low_memory
            As in statsmodels.
        return_ssm : bool
            Return statsmodels' unlabelled smoother results instead.

        Returns
        -------
        MAR1Results
        """
        check_keywords(cov_kwds or {}, _COV_KWDS, self.smooth)
        whole = self.update(params, transformed, includes_fixed)
        fixed = {name: whole[self.param_names.index(name)] for name in self._fixed_values}
        fitted = fitting.given(self._definition, whole[self._free], fixed, cov_type)
        if not fitted.smoother.is_defined:
            raise ValueError(
                "These parameters define no model: one is missing, Q or R is not a covariance, "
                f"or B is explosive under {Keyword('initialization', 'stationary')}."
            )
        return (
            self.ssm.smooth(complex_step=complex_step) if return_ssm else MAR1Results(self, fitted)
        )

    filter = smooth  # results run the smoother only if it is needed

    def predict(
        self,
        params: Any,
        exog: Any = None,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        information_set: str = "predicted",
        signal_only: bool = False,
        *,
        group: Any = None,
        segment: Any = None,
        transformed: bool = True,
        includes_fixed: bool = False,
    ) -> pd.DataFrame:
        """`MAR1Results.predict` at `params`."""
        return self.smooth(params, transformed, includes_fixed).predict(
            start,
            end,
            dynamic,
            information_set,
            signal_only,
            exog=exog,
            group=group,
            segment=segment,
        )

    def simulate(
        self,
        params: Any,
        nsimulations: int,
        measurement_shocks: Any = None,
        state_shocks: Any = None,
        initial_state: Any = None,
        anchor: Any = None,
        repetitions: int | None = None,
        exog: Any = None,
        *,
        rng: Seed = None,
        group: Any = None,
        segment: Any = None,
        transformed: bool = True,
        includes_fixed: bool = False,
    ) -> pd.DataFrame:
        """`MAR1Results.simulate` at `params`."""
        given = measurement_shocks, state_shocks, initial_state
        return self.smooth(params, transformed, includes_fixed).simulate(
            nsimulations, *given, anchor, repetitions, exog, rng=rng, group=group, segment=segment
        )

    def impulse_responses(
        self,
        params: Any,
        steps: int = 1,
        impulse: Any = 0,
        orthogonalized: bool = False,
        cumulative: bool = False,
        *,
        group: Any = None,
        transformed: bool = True,
        includes_fixed: bool = False,
    ) -> pd.DataFrame:
        """`MAR1Results.impulse_responses` at `params`."""
        results = self.smooth(params, transformed, includes_fixed)
        return results.impulse_responses(steps, impulse, orthogonalized, cumulative, group=group)

    def select(
        self,
        ic: str = "aic",
        *,
        delta: float = 3.0,
        starts: int = 500,
        self_effects: bool = False,
        leaders: int = 20,
        max_models: int = 500,
        rng: Seed = None,
    ) -> SelectionResults:
        """Search for the coefficients that are zero, and those that differ between groups.

        The search keeps to the model's constraints. Any group can lack an effect,
        share it with others, or have its own. The search is exact if Q is diagonal
        and the species have at most 500,000 choices between them; otherwise it
        changes each effect in turn from random starts (Ives et al. 2003). Models are
        scored by conditional least squares. With gaps or observation error that
        is only a screen, and the leaders are refitted by maximum likelihood.

        Parameters
        ----------
        ic : {"aic", "aicc", "bic"}
            The criterion.
        delta : float
            Keep the models within this much of the best.
        starts : int
            Number of random starts.
        self_effects : bool
            Let a species' effect on itself be zero too.
        leaders : int
            How many models to refit at a time. That goes on, for up to 25 rounds,
            until a round brings none within `delta`.
        max_models : int
            The most models to keep.
        rng : int or Generator, optional
            Seed of the starts. By default they are the same every time.

        Returns
        -------
        SelectionResults

        Examples
        --------
        >>> from marstab import Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.8]], Q=0.1, species=["wolf", "moose"])
        >>> data = pair.simulate(300, rng=0)
        >>> MAR1(data).select("bic").best.constraints
        ['moose -> wolf = 0']
        """
        if self._fixed_values:
            raise ValueError("select cannot run under fix_params. Use constraints instead.")
        self._check_likelihood()
        capabilities.require(self._definition.spec, "select")
        full = self._definition.at_means()
        selector = Selector(full, ic, bool(self_effects), starts, delta, max_models, leaders)
        return select(full, selector, rng, self._of)

    def cross_validate(
        self,
        horizon: int = 1,
        *,
        initial: int | None = None,
        folds: int = 10,
        by: str = "time",
        starts: int = 1,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> CrossValidation:
        """Refit on the past and score forecasts of the future, beside three simpler models.

        Nothing is learnt from the rows that are scored: not a transform's mean, a replacement
        for zeros, a first row's prior or a ridge's strength. Covariates are taken as known.

        Parameters
        ----------
        horizon : int
            Each sample is forecast from the data up to so many steps before it.
        initial : int, optional
            The steps in the first fit. By default half of them.
        folds : int
            How many refits. By time, each serves the origins up to the next. With fewer than
            ten origins or segments, each is a fold.
        by : {"time", "segments"}
            With ``"segments"``, whole segments, or labels of `random`, are held out in turn.
        starts : int
            As for `fit`, in each refit.
        rng : int or Generator, optional
            Seed of the draws behind the CRPS of counts. By default they are the same every time.
        n_jobs, progress
            As for `MAR1Results.bootstrap`.

        Returns
        -------
        CrossValidation

        Examples
        --------
        >>> from marstab import Community
        >>> x = Community([[0.6, 0.4], [-0.4, 0.5]], Q=0.1).simulate(200, rng=0)
        >>> MAR1(x).cross_validate().table["log_score"].idxmin()
        'model'
        """
        self._check_likelihood()
        definition, run = self._definition, Runner.of(0 if rng is None else rng, n_jobs, progress)
        chosen = plan(definition, horizon, initial, folds, by)
        found = validate(definition, self._fixed_values, ("model", *BASELINES), chosen, starts, run)
        warn(*found.findings)
        return CrossValidation(definition, found)

    def find_breaks(
        self,
        varying: Any = ("A",),
        *,
        alpha: float = 0.05,
        most: int = 3,
        trim: float = 0.15,
        n: int = 199,
        rng: Seed = None,
    ) -> Breaks:
        """Search for dates at which some matrices change.

        Breaks are added one at a time. Each is tested against series simulated from the fit
        without it, which allows for all the dates that were tried.

        Parameters
        ----------
        varying : sequence of {"A", "B", "C", "Q"}
            The matrices that change. A changes wherever B or C does.
        alpha : float
            The level of each test.
        most : int
            The most breaks.
        trim : float
            The least share of the steps in a regime.
        n : int
            Series to simulate for each test.
        rng : int or Generator, optional
            Their seed. By default they are the same every time.

        Returns
        -------
        Breaks

        Examples
        --------
        >>> from marstab import Community
        >>> data = Community([[0.5, 0.2], [0, 0.5]], Q=0.1).simulate(200, rng=0)
        >>> data[120:] += 1.5
        >>> MAR1(data).find_breaks().table["time"].tolist()
        [120]
        """
        self._check_likelihood()
        capabilities.require(self._definition.spec, "find_breaks")
        given = [check_choice("varying", x, tuple("ABCQ")) for x in "".join(as_list(varying))]
        if not given or not (is_number(trim) and 0 < trim < 0.5):
            raise ValueError("find_breaks needs a matrix in varying, and a trim from 0 to 0.5.")
        if (check_count("n", n, most=100_000) + 1) * check_alpha(alpha) < 1:
            raise ValueError(f"{n} simulations can give no p-value under {alpha:g}. Raise n.")
        search = Search(self._definition, self._fixed_values, "".join(sorted({*given})), trim)
        generator = np.random.default_rng(0 if rng is None else rng)
        outcome = search.run(alpha, check_count("most", most), n, generator)
        return Breaks(search, outcome, alpha, self._of)

    def rolling(
        self,
        window: int,
        *,
        stride: int = 1,
        bootstrap: int = 0,
        alpha: float = 0.05,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Coefficients and stability in a window that moves through time.

        Each group is fitted by itself, by maximum likelihood.

        Parameters
        ----------
        window : int
            Steps in a window, not counting the time between segments.
        stride : int
            Steps from one window to the next.
        bootstrap : int
            Replicates for calibrated intervals in each window; 0 for none.
        alpha : float
            0.05 gives 95% intervals.
        rng, n_jobs, progress
            As for `MAR1Results.bootstrap`.

        Returns
        -------
        DataFrame
            A row for each window, labelled by its last time. The columns are the
            coefficients, the measures and ``converged``; intervals add the
            suffixes ``_lower`` and ``_upper``.
        """
        self._check_likelihood()
        table = through_time.rolling(
            self._definition,
            self._fixed_values,
            check_count("window", window, 3),
            check_count("stride", stride),
            check_count("bootstrap", bootstrap, 0),
            check_alpha(alpha),
            Runner.of(rng, n_jobs, progress),
        )
        return warned(table)

    def plot_rolling(
        self,
        table: pd.DataFrame | int,
        columns: Any = ("max_eigenvalue", "det_per_species", "reactivity_log"),
        *,
        fig: Figure | None = None,
    ) -> Figure:
        """Measures or coefficients through time.

        Parameters
        ----------
        table : DataFrame or int
            What `rolling` returned, or a window for it.
        columns : str or sequence of str
            What to draw, one panel each.
        fig : Figure, optional

        Returns
        -------
        Figure
        """
        table = table if isinstance(table, pd.DataFrame) else self.rolling(table)
        names = [check_choice("columns", name, list(table)) for name in as_list(columns)]
        return inference_figures.curves(table, wording.scales(names), fig)

    def _stored(self, fitted: Fitted | None) -> tuple[Callable[[str], Any], tuple[str]]:
        return restore, (
            stored.write(self._definition if fitted is None else fitted.definition, fitted),
        )

    def __reduce__(self) -> tuple[Callable[[str], Any], tuple[str]]:
        return self._stored(None)

    def _described(self) -> Summary:
        size = len(self.param_names)
        title = f"MAR1 of {listing(self.endog_names, 6)}: {self.nobs} rows, {size} parameters"
        return Summary(title, [Block("", rows=facts.of_model(self._definition), stubs=2)])

    def __repr__(self) -> str:
        return self._described().as_text()

    def _repr_html_(self) -> str:
        return self._described().as_html()


def _callers_names() -> dict[str, Any]:
    """What a formula may use from the code that called our caller."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame and frame.f_back
    return {**frame.f_globals, **frame.f_locals} if frame else {}


def _defined(rows: source.Source, chosen: Options) -> Definition:
    """A new model's definition, with its warnings given."""
    definition = remedies.define_or_refuse_once(rows, chosen)
    warn(*rows.findings, *remedies.model_findings(definition))
    return definition


def restore(text: str, trusted: bool = True) -> MAR1 | MAR1Results:
    """Rebuild what was pickled."""
    definition, fitted = stored.read(text, trusted)
    model = MAR1._of(definition)
    return model if fitted is None else MAR1Results(model, fitted)


# Pickles call it as marstab._restore, so that this module is free to move.
restore.__module__, restore.__qualname__ = "marstab", "_restore"
