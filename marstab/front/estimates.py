"""Results: the parameters, their errors, Wald tests and information criteria."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.tsa.statespace.mlemodel import MLEResults

from marstab._base import BoolArray, FloatArray, check_alpha, check_choice, listing, warn
from marstab.front.inherited import refusal
from marstab.inference import findings
from marstab.inference.criteria import CRITERIA, penalty
from marstab.inference.errors import COV_TYPES, Errors
from marstab.inference.fitted import Fitted

_NO_TERMS = refusal(
    "The parameters are cells of matrices, not terms of one formula. Name them in "
    't_test or wald_test, as in "B[a,b] = 0, B[b,a] = 0".'
)
_EAGER_CHECK = 150  # up to so many parameters, a fit checks that they are identified


def _covariance_of(kind: str) -> Any:
    def get(self: "Estimates") -> pd.DataFrame:
        return self._covariance(kind)

    return property(get, doc=f"Covariance of the estimates from {COV_TYPES[kind]}.")


def _criterion(name: str, title: str) -> Any:
    return property(lambda self: self.info_criteria(name), doc=title)


class Estimates(MLEResults):
    """What every statsmodels result has. Nothing is computed before it is asked for."""

    nobs_diffuse = k_diffuse_states = loglikelihood_burn = 0
    scale = 1.0
    t_test_pairwise = wald_test_terms = _NO_TERMS
    normalized_cov_params = refusal("No scale is factored out. Use cov_params().")
    initialize = refusal("Results are fixed once made. Use model.smooth(params).")
    remove_data = refusal("Results are rebuilt from their data, which are all they store.")

    def __init__(
        self,
        model: Any,
        fitted: Fitted,
        held: Mapping[str, float],
        cov_type: str | None,
        notes: list[str],
    ) -> None:
        # The base class would run the smoother and compute every error at once.
        self.model, self.data, self._fitted, self._notes = (model, model.data, fitted, notes)
        self._held, self._errors, self._warned = dict(held), Errors(fitted), set[str]()
        self._cache: dict[str, Any] = {}
        self._use_t, self.k_constant = False, model.k_constant
        self.cov_type = check_choice("cov_type", cov_type or self._errors.default, list(COV_TYPES))
        self.cov_kwds = {"description": f"Errors are from {COV_TYPES[self.cov_type]}."}
        self.fixed_params, self.param_names = list(held), model.param_names
        self._names = pd.Index(self.param_names, name="parameter")
        self._free: BoolArray = ~self._names.isin(self.fixed_params)
        self.nobs = self.nobs_effective = int(fitted.shown.sum())
        self.df_model = fitted.structure.size
        self.df_resid = int(fitted.counted.sum()) - self.df_model

    def _by_param(self, values: Any, fill: Any = np.nan) -> pd.Series:
        """`values` of the free parameters, among all of them."""
        whole = np.full(len(self._names), fill)
        whole[self._free] = values
        return pd.Series(whole, self._names)

    def _say(self, found: list[findings.Finding]) -> None:
        for text, category in found:
            if text not in self._warned:
                self._warned.add(text)
                warn(text, category)

    def _warn(self) -> None:
        """Say aloud what is wrong with a new fit."""
        fitted = self._fitted
        self._say(findings.findings(fitted, self._errors))
        several = len(fitted.estimate.peaks) > 1 and fitted.estimate.converged
        if several and fitted.structure.size <= _EAGER_CHECK:
            self._say(findings.unidentified(fitted, self._errors, "approx"))

    @property
    def params(self) -> pd.Series:
        """Every parameter by name, with variances and covariances as such."""
        params = self._by_param(self._fitted.params)
        params[~self._free] = [self._held[name] for name in self._names[~self._free]]
        return params

    @property
    def converged(self) -> bool:
        """Whether the estimator reached its optimum."""
        return self._fitted.estimate.converged

    @property
    def at_bound(self) -> pd.Series:
        """Which parameters ended on a bound, or as a variance of zero."""
        return self._by_param(self._errors.at_bound | self._errors.collapsed, False)

    @property
    def peaks(self) -> pd.DataFrame:
        """Where each start ended: ``llf``, ``converged`` and the work it took."""
        peaks = self._fitted.estimate.peaks or [(self.llf, self.converged, 0, 0)]
        columns = ["llf", "converged", "iterations", "evaluations"]
        return pd.DataFrame(peaks, columns=columns).rename_axis("start")

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """The optimiser's report, under statsmodels' names."""
        iterations, calls = self.peaks[["iterations", "evaluations"]].sum().tolist()
        fopt = -self.llf / self.nobs
        return {
            "converged": self.converged,
            "iterations": iterations,
            "fcalls": calls,
            "fopt": fopt,
        }

    @property
    def llf(self) -> float:
        """The log-likelihood, from the Kalman filter."""
        return self._fitted.llf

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
        name = check_choice("criteria", str(criteria).lower(), CRITERIA)
        if method != "standard":
            raise NotImplementedError(
                'Only method="standard" has a meaning here: with gaps and segments the '
                "rows do not share one forecast covariance."
            )
        counted = self._fitted.counted
        cost = penalty(name, self.df_model, counted.sum(), counted.any(axis=1).sum())
        return float(cost - 2 * self.llf)

    def _covariance(self, kind: str) -> pd.DataFrame:
        whole = np.full((len(self._names),) * 2, np.nan)
        whole[np.ix_(self._free, self._free)] = self._errors.cov(kind)
        self._say(findings.unidentified(self._fitted, self._errors, kind))
        return pd.DataFrame(whole, self._names, self._names)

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
    ) -> Any:
        """Covariance of the estimates, of those in `column`, or of combinations of them.

        A parameter that is fixed, on a bound or not identified has NaN. The
        arguments are those of statsmodels.
        """
        cov = self.cov_params_default * (scale or 1) if cov_p is None else cov_p
        if column is not None:
            at = np.arange(len(self._names))
            labelled = np.asarray(column).dtype.kind in "UO"
            at = pd.Series(at, self._names)[column] if labelled else at[column]
            return pd.DataFrame(cov).iloc[at, at]
        if r_matrix is None:
            return cov
        left = np.asarray(r_matrix)
        right = left if other is None else np.asarray(other)
        void = np.isnan(np.diagonal(cov))
        touched = np.logical_or.outer((left != 0) @ void, (right != 0) @ void)
        return np.where(touched, np.nan, left @ np.nan_to_num(cov) @ right.T)

    @cached_property
    def _bse(self) -> FloatArray:
        errors = self._errors.standard_errors(self.cov_type)
        self._say(findings.unidentified(self._fitted, self._errors, self.cov_type))
        return errors

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN if fixed, on a bound or not identified."""
        return self._by_param(self._bse)

    @property
    def zvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self.params / self.bse

    tvalues = zvalues

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `zvalues`, from the normal distribution."""
        return pd.Series(2 * stats.norm.sf(self.zvalues.abs()), self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Large-sample intervals. For short series, `bootstrap` covers better.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, by parameter.
        """
        half = stats.norm.isf(check_alpha(alpha) / 2) * self.bse
        return pd.DataFrame({"lower": self.params - half, "upper": self.params + half})

    def _hypothesis(self, r_matrix: Any) -> tuple[FloatArray, FloatArray]:
        try:
            rule = patsy.DesignInfo(self.param_names).linear_constraint(r_matrix)
        except patsy.PatsyError as error:
            raise ValueError(
                f"Cannot read the hypothesis {r_matrix!r}: {error.message}. The "
                f"parameters are {listing(self.param_names)}."
            ) from None
        void = self._names[rule.coefs.any(axis=0) & self.bse.isna().to_numpy()]
        if len(void):
            raise ValueError(
                f"{listing(void)} has no standard error: it is fixed, on a bound or not "
                "identified. Use compare_lr_test with n, or bootstrap."
            )
        return rule.coefs, rule.constants

    def _on_arrays(self) -> LikelihoodModelResults:
        """The estimates as statsmodels' own tests want them."""
        cov = np.nan_to_num(self.cov_params_default)
        plain = LikelihoodModelResults(self.model, self.params.to_numpy(), cov)
        plain.df_resid, plain.use_t = self.df_resid, self.use_t
        return plain

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear hypothesis, such as ``"Peter.B[a,b] = Paul.B[a,b]"``.

        The arguments and the result are those of statsmodels.
        """
        return self._on_arrays().t_test(self._hypothesis(r_matrix), cov_p, use_t)

    def wald_test(self, r_matrix: Any, *args: Any, **kwargs: Any) -> Any:
        """Test linear hypotheses jointly, such as ``"B[a,b] = 0, B[b,a] = 0"``.

        The arguments and the result are those of statsmodels.
        """
        return self._on_arrays().wald_test(self._hypothesis(r_matrix), *args, **kwargs)
