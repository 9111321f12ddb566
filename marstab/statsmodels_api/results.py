"""What every `MLEResults` has, with labels, and with gaps and segments honoured."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tsa.statespace.kalman_filter import FilterResults
from statsmodels.tsa.statespace.kalman_smoother import SmootherResults
from statsmodels.tsa.statespace.mlemodel import MLEResults
from statsmodels.tsa.vector_ar.hypothesis_test_results import CausalityTestResults

from marstab._base import FloatArray, Seed, check_choice, check_count, copied_property
from marstab._findings import Finding, warn
from marstab.checks.of_fit import unidentified
from marstab.fit import goodness, tables
from marstab.fit import goodness as information
from marstab.fit.fitted import Fitted
from marstab.fit.standard_errors import COV_TYPES
from marstab.hypothesis import parameters, wald
from marstab.prediction import forecasts, futures, news, paths, rows, updating
from marstab.prediction.forecasts import Prediction
from marstab.prediction.news import News
from marstab.prediction.rows import Scope
from marstab.resampling.runner import Runner
from marstab.specification.definition import Definition
from marstab.statsmodels_api import residual_tests

_DRAWS_WITH_GIVEN = 100  # by default, since each then needs a pass of the smoother
_Results = TypeVar("_Results", bound="StateSpaceResults")
_NO_TERMS = (
    "The parameters are cells of matrices, not terms of one formula. Name them in "
    't_test or wald_test, as in "B[a,b] = 0, B[b,a] = 0".'
)


def _covariance_of(kind: str) -> property:
    def get(self: StateSpaceResults) -> pd.DataFrame:
        return self._covariance(kind)

    return property(get, doc=f"Covariance of the estimates from {COV_TYPES[kind]}.")


def _criterion(name: str, title: str) -> property:
    def get(self: StateSpaceResults) -> float:
        return information.criterion(self._fitted, name)

    return property(get, doc=title)


def _array_of(output: str, name: str) -> property:
    def get(self: StateSpaceResults) -> FloatArray:
        values = getattr(getattr(self._fitted.smoother, output), name)
        return values[..., np.append(self._fitted.reported, True)[: values.shape[-1]]]

    return property(get, doc=f"statsmodels' array ``{name}``, with time on its last axis.")


class StateSpaceResults(MLEResults):
    """A `Fitted` in statsmodels' terms. Nothing is computed before it is asked for."""

    nobs_diffuse = k_diffuse_states = loglikelihood_burn = 0
    scale = 1.0

    def __init__(self, model: Any, fitted: Fitted) -> None:
        # The base class would run the smoother and compute every error at once.
        self.model, self.data = model, model.data
        self._fitted, self._said = fitted, set[Finding]()
        self._cache: dict[str, Any] = {}
        self._use_t, self.k_constant = fitted.use_t, model.k_constant
        self.cov_type = fitted.cov_type
        self.cov_kwds = {"description": f"Errors are from {COV_TYPES[self.cov_type]}."}
        self.fixed_params, self.param_names = list(fitted.fixed), model.param_names
        self.nobs = self.nobs_effective = int(fitted.reported.sum())

    def _warn_once(self, *findings: Finding) -> None:
        new = [finding for finding in findings if finding not in self._said]
        self._said.update(new)
        warn(*new)

    def _warn_of_unidentified(self, cov_type: str) -> None:
        self._warn_once(*unidentified(self._fitted, cov_type))

    def _plausible_parameters(self, n: int, width: int, run: Runner) -> FloatArray:
        """Draws from `n` replicates, each of which will lead to `width` numbers."""
        params, failures = futures.plausible_parameters(self._fitted, n, width, run)
        warn(*failures)
        return params

    def __copy__(self: _Results) -> _Results:
        twin = object.__new__(type(self))
        twin.__dict__ = dict(vars(self))
        return twin

    def __deepcopy__(self: _Results, memo: dict[int, Any]) -> _Results:
        return copy.copy(self)

    @cached_property
    def df_model(self) -> float:
        """The free parameters, variances included; with `shrink`, their effective number."""
        return self._fitted.n_parameters

    @cached_property
    def df_resid(self) -> float:
        """The values in the likelihood, less `df_model`."""
        return int(self._fitted.counted.sum()) - self.df_model

    @property
    def params(self) -> pd.Series:
        """Every parameter by name, with variances and covariances as such."""
        return self._fitted.all_params

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """The optimiser's report, under statsmodels' names."""
        iterations, calls = tables.peaks(self._fitted)[["iterations", "evaluations"]].sum().tolist()
        return {
            "converged": self._fitted.estimate.converged,
            "iterations": iterations,
            "fcalls": calls,
            "fopt": -self.llf / self.nobs,
        }

    @property
    def llf(self) -> float:
        """The log-likelihood, from the Kalman filter; with counts, by expectation propagation."""
        return self._fitted.llf

    @property
    def llf_obs(self) -> pd.Series:
        """Each row's part of the log-likelihood."""
        terms = self._fitted.smoother.log_likelihood_by_row[:, None]
        return self._fitted.by_row(terms, pd.Index(["llf"]))["llf"]

    aic = _criterion("aic", "Akaike's criterion. Every free parameter counts.")
    aicc = _criterion("aicc", "AIC corrected for the number of values in the likelihood.")
    bic = _criterion("bic", "Schwarz's criterion, by the rows in the likelihood.")
    hqic = _criterion("hqic", "Hannan and Quinn's criterion, by the same rows.")

    def info_criteria(self, criteria: str, method: str = "standard") -> float:
        """An information criterion. Empty rows and given first rows do not count.

        Parameters
        ----------
        criteria : {"aic", "aicc", "bic", "hqic"}
        method : {"standard"}
            Lütkepohl's form needs one forecast covariance for all rows, which
            gaps and segments rule out.

        Returns
        -------
        float
        """
        name = check_choice("criteria", str(criteria).lower(), information.CRITERIA)
        if method != "standard":
            raise NotImplementedError(
                'Only method="standard" has a meaning here: with gaps and segments the '
                "rows do not share one forecast covariance."
            )
        return information.criterion(self._fitted, name)

    def _covariance(self, kind: str) -> pd.DataFrame:
        names, free = self._fitted.parameter_names, self._fitted.free
        whole = np.full((len(names),) * 2, np.nan)
        whole[np.ix_(free, free)] = self._fitted.errors.cov(kind)
        self._warn_of_unidentified(kind)
        return pd.DataFrame(whole, names, names)

    cov_params_approx = _covariance_of("approx")
    cov_params_oim = _covariance_of("oim")
    cov_params_opg = _covariance_of("opg")
    cov_params_robust = _covariance_of("robust")
    cov_params_robust_oim = _covariance_of("robust_oim")
    cov_params_robust_approx = _covariance_of("robust_approx")

    @property
    def cov_params_default(self) -> pd.DataFrame:
        """Covariance of the estimates, of the kind `cov_type`."""
        return self._covariance(self.cov_type)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> pd.DataFrame | FloatArray:
        """Covariance of the estimates, of those in `column`, or of combinations of them.

        A parameter that is fixed, on a bound or not identified has NaN. The
        arguments are those of statsmodels.
        """
        names = self._fitted.parameter_names
        cov = (
            self.cov_params_default * (scale or 1)
            if cov_p is None
            else wald.covariance(cov_p, names)
        )
        if column is not None:
            at = np.arange(len(names))
            at = (
                pd.Series(at, names)[column]
                if np.asarray(column).dtype.kind in "UO"
                else at[column]
            )
            return pd.DataFrame(cov).iloc[at, at]
        if r_matrix is None:
            return cov
        left = wald.combinations(r_matrix, names)
        return wald.combined_cov(
            cov, left, left if other is None else wald.combinations(other, names)
        )

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN if fixed, on a bound or not identified."""
        errors = self._fitted.errors.standard_errors(self.cov_type)
        self._warn_of_unidentified(self.cov_type)
        return self._fitted.by_parameter(errors)

    @property
    def zvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self.params / self.bse

    tvalues = zvalues

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero, which agree with `conf_int`."""
        self._warn_of_unidentified(self.cov_type)
        return self._fitted.by_parameter(parameters.pivots(self._fitted).pvalues())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """An interval for each parameter of the model as written.

        An effect has the t interval of ``links(check=False)``, which under the ridge is free of
        its own prior. A self-effect's allows for its bias, and so lies mostly above the estimate.
        After `MAR1.select` they are those of the full model. ``fit(use_t=False)`` gives the
        estimate plus or minus 1.96 standard errors instead.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``; NaN if a parameter is fixed, on a bound or not identified.
        """
        self._warn_of_unidentified(self.cov_type)
        lower, upper = map(self._fitted.by_parameter, parameters.pivots(self._fitted).ends(alpha).T)
        return pd.DataFrame({"lower": lower, "upper": upper})

    def _unlabelled(self) -> LikelihoodModelResults:
        """The estimates as statsmodels' own tests want them."""
        cov = np.nan_to_num(self.cov_params_default)
        results = LikelihoodModelResults(self.model, self.params.to_numpy(), cov)
        results.df_resid, results.use_t = self.df_resid, self.use_t
        return results

    def _is_default_test(self, cov: Any, use_t: bool | None) -> bool:
        """Whether a test is ours, and not statsmodels' own on a covariance as it stands."""
        return cov is None and self._fitted.use_t and self._fitted.has_errors and use_t is not False

    def _hypothesis(self, r_matrix: Any, cov_p: Any) -> tuple[Any, FloatArray | None]:
        hypothesis = wald.hypothesis(r_matrix, self.bse)
        cov = wald.covariance(cov_p, self.bse.index)
        return hypothesis, None if cov is None else np.nan_to_num(cov)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear hypothesis, such as ``"Peter.B[a,b] = Paul.B[a,b]"``.

        The arguments and the result are those of statsmodels.
        """
        (weights, values), cov = self._hypothesis(r_matrix, cov_p)
        results, is_default = self._unlabelled(), self._is_default_test(cov, use_t)
        for row, value in zip(weights, values, strict=True):
            warn(*wald.about_null(self._fitted, results.cov_params(), row[None], value, is_default))
        if is_default:
            return wald.t_tests(self._fitted, weights, values)
        return results.t_test((weights, values), cov, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, such as ``"B[a,b] = 0, B[b,a] = 0"``.

        The arguments and the result are those of statsmodels.
        """
        (weights, values), cov = self._hypothesis(r_matrix, cov_p)
        results = self._unlabelled()
        is_default = self._is_default_test(cov, None) and invcov is df_constraints is None
        warn(*wald.about_null(self._fitted, results.cov_params(), weights, values, is_default))
        if is_default:
            return wald.joint_test(self._fitted, weights, values, use_f is None or use_f)
        return results.wald_test((weights, values), cov, invcov, use_f, df_constraints, scalar)

    def test_causality(
        self,
        caused: Any,
        causing: Any = None,
        kind: str = "f",
        signif: float = 0.05,
        *,
        group: Any = None,
    ) -> CausalityTestResults:
        """Granger's test that some species do not help to predict others, as in ``VAR``.

        It tests all their effects at once, at every lag and with every moderator. In spite of
        its name it is about prediction: a driver that was not measured can pass it.

        Parameters
        ----------
        caused, causing : str, int or list
            Species or guilds. By default `causing` is all the others.
        kind : {"f", "wald"}
        signif : float
            The level of the critical value.
        group : optional
            By default, all the groups together.

        Returns
        -------
        CausalityTestResults
            statsmodels', with ``test_statistic``, ``pvalue``, ``df`` and ``summary()``.

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.5]], Q=0.1, species=["wolf", "moose"])
        >>> MAR1(pair.simulate(200, rng=0)).fit().test_causality("moose", "wolf").conclusion
        'reject'
        """
        return wald.granger(self._fitted, caused, causing, kind, signif, group)

    filtered_state = _array_of("filtered", "filtered_state")
    filtered_state_cov = _array_of("filtered", "filtered_state_cov")
    predicted_state = _array_of("filtered", "predicted_state")
    predicted_state_cov = _array_of("filtered", "predicted_state_cov")
    forecasts = _array_of("filtered", "forecasts")
    forecasts_error = _array_of("filtered", "forecasts_error")
    forecasts_error_cov = _array_of("filtered", "forecasts_error_cov")
    forecasts_error_diffuse_cov = predicted_diffuse_state_cov = None
    smoothed_state = _array_of("smoothed", "smoothed_state")
    smoothed_state_cov = _array_of("smoothed", "smoothed_state_cov")
    smoothed_state_autocov = _array_of("smoothed", "smoothed_state_autocov")
    smoothing_error = _array_of("smoothed", "smoothing_error")
    scaled_smoothed_estimator = _array_of("smoothed", "scaled_smoothed_estimator")
    scaled_smoothed_estimator_cov = _array_of("smoothed", "scaled_smoothed_estimator_cov")
    smoothed_state_disturbance = _array_of("smoothed", "smoothed_state_disturbance")
    smoothed_state_disturbance_cov = _array_of("smoothed", "smoothed_state_disturbance_cov")
    smoothed_measurement_disturbance = _array_of("smoothed", "smoothed_measurement_disturbance")
    smoothed_measurement_disturbance_cov = _array_of(
        "smoothed", "smoothed_measurement_disturbance_cov"
    )

    @cached_property
    def filter_results(self) -> FilterResults:
        """statsmodels' unlabelled filter results."""
        return self._fitted.smoother.new_filter(filtering=True).filter()

    @cached_property
    def smoother_results(self) -> SmootherResults:
        """statsmodels' unlabelled smoother results."""
        return self._fitted.smoother.new_filter().smooth()

    @property
    def standardized_forecasts_error(self) -> FloatArray:
        """Forecast errors made independent, (series, rows); NaN where there is none."""
        return self._fitted.smoother.independent_errors[self._fitted.reported].T

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """One-step predictions; NaN in a first row that the model takes as given."""
        return self._fitted.by_row(self._fitted.smoother.fitted_values, self._fitted.surveys)

    @property
    def resid(self) -> pd.DataFrame:
        """The left side less `fittedvalues`, averaged over any replicates; NaN if censored."""
        return self._fitted.by_row(self._fitted.residuals, self._fitted.surveys)

    @property
    def sse(self) -> float:
        """Sum of the squared residuals."""
        return float(np.nansum(self._fitted.residuals**2))

    @property
    def mse(self) -> float:
        """`sse` over `nobs`, as in statsmodels."""
        return self.sse / self.nobs

    @property
    def mae(self) -> float:
        """Mean size of the residuals."""
        return float(np.nanmean(np.abs(self._fitted.residuals)))

    @property
    def rsquared_adj(self) -> float:
        """The mean total R-squared, less what so many coefficients would explain by chance."""
        return goodness.adjusted(self._fitted)

    @copied_property
    def states(self) -> SimpleNamespace:
        """Log abundances (or logits) without observation error, and latent covariates.

        ``predicted``, ``filtered`` and ``smoothed`` have a row for each step;
        ``predicted_cov`` and the like add the index level ``species``.
        """
        return tables.states(self._fitted)

    def test_normality(self, method: str | None = None) -> pd.DataFrame:
        """Jarque and Bera's test: ``statistic``, ``pvalue``, ``skew``, ``kurtosis``."""
        return residual_tests.normality(self._fitted, method)

    def test_heteroskedasticity(
        self, method: str | None = None, alternative: str = "two-sided", use_f: bool = True
    ) -> pd.DataFrame:
        """Compare the variance of the last third of the residuals with the first's.

        The arguments are those of statsmodels; the columns ``statistic`` and ``pvalue``.
        """
        return residual_tests.heteroskedasticity(self._fitted, method, alternative, use_f)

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
        return residual_tests.serial_correlation(self._fitted, method, df_adjust, lags)

    def get_prediction(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        information_set: str = "predicted",
        signal_only: bool = False,
        *,
        exog: Any = None,
        group: Any = None,
        segment: Any = None,
    ) -> Prediction:
        """Predictions with their uncertainty, inside the data or beyond it.

        Parameters
        ----------
        start, end : int or time, optional
            The first and last row. A whole number is a position, unless it is
            one of the times and those are all larger than any position (years).
            A partial date, such as "2002", reaches to its own end.
        dynamic : bool, int or time
            Use no data from this row on: True for `start`, or a number of rows
            after it (before it, if negative).
        information_set : {"predicted", "filtered", "smoothed"}
            Use the rows before each one, up to it, or all of them.
        signal_only : bool
            Leave observation error out of the uncertainty.
        exog : DataFrame or {"mean", "resample"}, optional
            For rows beyond the data: the columns that the covariates are made
            from, and any exposure of counts, by name, with a row for each step.
            With groups, the same rows serve each, unless there is a column of groups.
            ``"mean"`` holds them at their means, and ``"resample"`` mixes 30 futures made of
            whole years or blocks of the past. Those that follow from the calendar carry on.
        group, segment : optional
            Predict only this group, or this segment.

        Returns
        -------
        Prediction
        """
        chosen = rows.between(self._fitted, start, end, Scope(exog, group, segment))
        params = futures.quick_parameters(self._fitted) if chosen.is_new.any() else None
        return forecasts.predict(chosen, information_set, signal_only, dynamic, params)

    def get_forecast(
        self,
        steps: Any = 1,
        signal_only: bool = False,
        *,
        exog: Any = None,
        group: Any = None,
        segment: Any = None,
        given: Any = None,
        bootstrap: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Prediction:
        """Forecasts with their uncertainty, from the end of each group's data.

        Parameters
        ----------
        steps : int or time
            How many steps, or the last time to reach.
        signal_only, exog, group
            As for `get_prediction`.
        segment : optional
            Continue this segment, and not the one that began last.
        given : DataFrame or mapping, optional
            Future values of some species, in the units of the data, with a row for each step and
            NaN where one is not given. The others are forecast as if these had been seen. That is
            a prediction, and no experiment: for that, see `MAR1Results.scenario`.
        bootstrap : int, optional
            The spread and the intervals include the error of the parameters. By default that
            comes from some quick draws with a fixed seed, and a number asks for a bootstrap of
            that size instead. With 0 the parameters are taken as known, as in statsmodels. So
            are parameters that were given, as to `MAR1.smooth` or `apply`.
        rng, n_jobs, progress
            As for `MAR1Results.bootstrap`.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> from marstab import MAR1, Community
        >>> pair = Community([[0.6, 0], [-0.3, 0.8]], Q=0.1, species=["wolf", "moose"])
        >>> data = pair.simulate(300, rng=0)
        >>> MAR1(data).fit().get_forecast(2).conf_int().round(1)
        species  lower wolf  lower moose  upper wolf  upper moose
        step
        300            -1.1         -0.7         0.2          0.6
        301            -1.1         -0.7         0.4          0.9
        """
        chosen = rows.ahead(self._fitted, steps, Scope(exog, group, segment, given))
        params = futures.quick_parameters(self._fitted) if bootstrap is None else None
        if given is not None and params is not None:
            params = params[:_DRAWS_WITH_GIVEN]
        if bootstrap is not None and check_count("bootstrap", bootstrap, 0):
            width = len(chosen.at) * len(self._fitted.surveys) ** 2
            params = self._plausible_parameters(bootstrap, width, Runner.of(rng, n_jobs, progress))
        if given is not None:
            return forecasts.given_some_species(chosen, signal_only, params)
        return forecasts.predict(chosen, "predicted", signal_only, params=params)

    def predict(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        information_set: str = "predicted",
        signal_only: bool = False,
        *,
        exog: Any = None,
        group: Any = None,
        segment: Any = None,
    ) -> pd.DataFrame:
        """The means of `get_prediction`, which has the arguments."""
        chosen = rows.between(self._fitted, start, end, Scope(exog, group, segment))
        return forecasts.predict(chosen, information_set, signal_only, dynamic).predicted_mean

    def forecast(
        self,
        steps: Any = 1,
        signal_only: bool = False,
        *,
        exog: Any = None,
        group: Any = None,
        segment: Any = None,
    ) -> pd.DataFrame:
        """The means of `get_forecast`, which has the arguments."""
        chosen = rows.ahead(self._fitted, steps, Scope(exog, group, segment))
        return forecasts.predict(chosen, "predicted", signal_only).predicted_mean

    def simulate(
        self,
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
        bootstrap: int = 0,
    ) -> pd.DataFrame:
        """Simulate observations, with the data's own covariates and segments but no gaps.

        Parameters
        ----------
        nsimulations : int
            Number of rows; with ``anchor="end"``, for each group.
        measurement_shocks, state_shocks : array_like, optional
            Noise to use in place of random draws, a row for each step. As in
            statsmodels, a row of `state_shocks` moves the next row's state.
        initial_state : array_like, optional
            The state in the first row. By default it is drawn, given earlier data.
        anchor : {"start", "end"}, int or time
            Where to begin; ``"end"`` is the step after the data.
        repetitions : int, optional
            Number of paths, which become an inner level of the columns.
        exog, group, segment
            As for `get_prediction`.
        rng : int or Generator, optional
            Seed.
        bootstrap : int
            Replicates from which each path takes parameters of its own. With 0 the parameters are
            taken as known, and the paths of a short series are too much alike.

        Returns
        -------
        DataFrame
            The left side, and then any latent covariates. A censored value is -inf, the
            log of the zero that would be recorded.
        """
        generator, params = np.random.default_rng(rng), None
        if check_count("bootstrap", bootstrap, 0):
            params = self._plausible_parameters(bootstrap, 0, Runner.of(generator, 1, None))
        return paths.simulate(
            self._fitted,
            nsimulations,
            anchor,
            Scope(exog, group, segment),
            measurement_shocks=measurement_shocks,
            state_shocks=state_shocks,
            initial_state=initial_state,
            repetitions=repetitions,
            params=params,
            rng=generator,
        )

    def impulse_responses(
        self,
        steps: int = 1,
        impulse: Any = 0,
        orthogonalized: bool = False,
        cumulative: bool = False,
        *,
        group: Any = None,
    ) -> pd.DataFrame:
        """Response of each species to one shock, at steps 0 to `steps`.

        Parameters
        ----------
        steps : int
            The last step.
        impulse : str, int or array_like
            The species or latent covariate that is raised by 1, or a shock to each.
        orthogonalized : bool
            Shock a column of Q's Cholesky factor instead.
        cumulative : bool
            Sum the responses over steps.
        group : optional
            Give only this group's.

        Returns
        -------
        DataFrame
        """
        return paths.impulse_responses(
            self._fitted, steps, impulse, orthogonalized, cumulative, group
        )

    def _on(self: _Results, definition: Definition, refit: bool, fit_kwargs: Any) -> _Results:
        model, fitted = self.model._of(definition), self._fitted
        warn(*definition.source.findings)
        if not refit:
            if fit_kwargs:
                raise ValueError("fit_kwargs has no effect without refit=True.")
            return type(self)(model, updating.same_parameters(fitted, definition))
        keywords = {"cov_type": fitted.chosen_cov_type} | dict(fit_kwargs or {})
        with model.fix_params({k: v for k, v in fitted.fixed.items() if k in model.param_names}):
            if fitted.estimate.method == "cls":
                return model.fit_cls(**keywords)
            keywords = {
                "boundary": fitted.definition.options.boundary,
                "use_t": fitted.use_t,
            } | keywords
            start = None if updating.lacking(fitted, definition) else self.params[model.param_names]
            return model.fit(**{"start_params": start} | keywords)

    def append(
        self: _Results,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: Mapping[str, Any] | None = None,
        *,
        time: Any = None,
        segments: Any = None,
        groups: Any = None,
        copy_initialization: bool | None = None,
    ) -> _Results:
        """Results for the data with later rows added.

        Parameters
        ----------
        endog : DataFrame or array_like
            The new rows. For a formula, a table like the first one.
        exog : DataFrame or array_like, optional
            Their covariates, if those are not in `endog`.
        refit : bool
            Estimate the parameters again, starting from the present ones.
        fit_kwargs : dict, optional
            Keywords of `MAR1.fit`.
        time, segments, groups : optional
            Those of the new rows, if they are not in the columns or the index
            that the model took them from.
        copy_initialization : bool, optional
            Accepted as in statsmodels. The kind of initialization is always kept.

        Returns
        -------
        MAR1Results
        """
        keys = {"time": time, "segments": segments, "groups": groups}
        longer = updating.on_rows(self._fitted, endog, exog, keys, keep=True, refit=refit)
        return self._on(longer, refit, fit_kwargs)

    def extend(
        self: _Results,
        endog: Any,
        exog: Any = None,
        fit_kwargs: Mapping[str, Any] | None = None,
        *,
        time: Any = None,
        segments: Any = None,
        groups: Any = None,
        copy_initialization: bool | None = None,
    ) -> _Results:
        """Add rows as `append` does with no refit, and report on the new rows alone."""
        longer = self.append(
            endog, exog, False, fit_kwargs, time=time, segments=segments, groups=groups
        )
        return type(self)(longer.model, updating.new_rows_only(self._fitted, longer._fitted))

    def apply(
        self: _Results,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: Mapping[str, Any] | None = None,
        *,
        time: Any = None,
        segments: Any = None,
        groups: Any = None,
        copy_initialization: bool | None = None,
    ) -> _Results:
        """Results for other data in place of these. The arguments are as for `append`."""
        keys = {"time": time, "segments": segments, "groups": groups}
        other = updating.on_rows(self._fitted, endog, exog, keys, keep=False, refit=refit)
        return self._on(other, refit, fit_kwargs)

    def news(
        self,
        comparison: Any,
        impact_date: Any = None,
        impacted_variable: Any = None,
        start: Any = None,
        end: Any = None,
        periods: int | None = None,
        exog: Any = None,
        comparison_type: str | None = None,
        *,
        group: Any = None,
    ) -> News:
        """How new and revised data changed the estimates of some rows.

        Parameters
        ----------
        comparison : MAR1Results or DataFrame
            Results with the same parameters on other data, or those data.
        impact_date : int or time, optional
            The one row to report on. By default, the step after the data.
        impacted_variable : str or list, optional
            The species to report on. By default all.
        start, end, periods : optional
            A range of rows instead: `start` with `end` or a number of `periods`.
        exog, group
            As for `get_prediction`.
        comparison_type : {"previous", "updated"}, optional
            What `comparison` is. By default, the one with more values is the later.

        Returns
        -------
        News
        """
        other = comparison if isinstance(comparison, StateSpaceResults) else self.apply(comparison)
        old, new = news.in_order(self._fitted, other._fitted, comparison_type)
        if impact_date is not None:
            start = end = impact_date
        return news.news(old, new, start, end, periods, impacted_variable, Scope(exog, group))

    def t_test_pairwise(
        self,
        term_name: str | None = None,
        method: str = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
    ) -> NoReturn:
        """Not available: name the parameters in `t_test`."""
        raise NotImplementedError(_NO_TERMS)

    def normalized_cov_params(self) -> NoReturn:
        """Not available: see `cov_params`."""
        raise NotImplementedError("No scale is factored out of the covariance. Use cov_params().")

    def initialize(self, model: Any = None, params: Any = None, **kwargs: Any) -> NoReturn:
        """Not available: see `MAR1.smooth`."""
        raise NotImplementedError("Results are fixed once made. Use model.smooth(params).")

    def remove_data(self) -> NoReturn:
        """Not available: results need their data."""
        raise NotImplementedError("Results are rebuilt from their data, which are all they store.")

    def get_smoothed_decomposition(
        self, decomposition_of: str = "smoothed_state", state_index: Any = None
    ) -> NoReturn:
        """Not available: see `news`."""
        raise NotImplementedError(
            "Each segment's start is carried in the intercepts, so the smoother's split into "
            "data, intercepts and prior would mislead. Use news() for the effect of data."
        )
