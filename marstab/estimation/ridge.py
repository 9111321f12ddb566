"""The ridge's estimators: by least squares where that applies, and otherwise by search."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray, check_memory
from marstab.estimation import hessian, identifiability
from marstab.estimation.base import (
    SAME_OPTIMUM,
    Description,
    Estimate,
    Estimator,
    FitOptions,
    has_overshot,
    keeping_last,
)
from marstab.estimation.covariance import Covariance, ObservedInformation
from marstab.estimation.gls import GeneralisedLeastSquares, StackedRefitter, check_covariance_size
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.mle import MaximumLikelihood, WarmRefitter
from marstab.estimation.moments import complete_information
from marstab.estimation.ridge_solvers import RidgeSolver, SharedRidgeSolver
from marstab.estimation.shrinkage import Quadratic, Shrinkage, df_by_equation, shrinkage_of
from marstab.numerics.linalg import diagonal
from marstab.numerics.solve import inverse, scaled_inverse
from marstab.numerics.threads import one_thread
from marstab.specification.specification import Specification
from marstab.statespace.loglike import Likelihood


class RidgeEstimator(Estimator):
    """The posterior's mode, at the strength that the marginal likelihood calls for."""

    name = "ridge"
    solves_directly = tests_use_covariance = False
    corrects_Q_for_df = True

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        assert spec.penalty is not None
        self._ridge = spec.penalty

    @abstractmethod
    def _quadratics(self, params: FloatArray) -> list[Quadratic]:
        """The log-likelihood of the coefficients near `params`, with all else fixed."""

    @keeping_last
    def shrinkage(self, params: FloatArray) -> Shrinkage:
        with one_thread():
            return shrinkage_of(self._quadratics(params), self._ridge)

    @property
    def shrunk(self) -> BoolArray:
        return self._ridge.shrunk

    def prior_precision(self, params: FloatArray) -> FloatArray:
        return self._ridge.at(float(self.shrinkage(params).strength), None).precision

    def n_parameters(self, params: FloatArray) -> float:
        return float(self.shrinkage(params).df_by_parameter.sum())

    def for_tests(
        self, params: FloatArray, standard_errors: Callable[[], FloatArray]
    ) -> tuple[FloatArray, FloatArray]:
        """Each parameter under the other effects' priors alone.

        If the posterior has the mean b and the variance v, and the prior the precision q, these
        are b / u and v / u with u = 1 - q v.
        """
        _, u, variances = self.shrinkage(params)
        u = np.where(u > 1e-12, u, np.nan)
        variances = np.where(self.spec.structure.at_bound(params), np.nan, variances)
        return params / u, np.sqrt(variances / u)

    def facts(self, params: FloatArray) -> list[list[str]]:
        how = "learnt from the data" if self._ridge.given is None else "given"
        return [["Ridge", f"standard deviation {self.shrinkage(params).strength:.3g}, {how}"]]


class RidgeRegression(RidgeEstimator, GeneralisedLeastSquares):
    """The ridge by least squares."""

    description = Description("ridge regression")

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        self._solver = RidgeSolver(self._ridge)

    @cached_property
    def independent_blocks(self) -> list[tuple[Estimator, IntArray]]:
        return [(self, np.arange(self.spec.structure.size))]

    def check(self) -> None:
        panel, structure = self.spec.panel, self.spec.unshrunk_structure
        coefficients = (self.spec.structure.index.coef >= 0).sum(axis=-1)
        check_memory(3.0 * (coefficients**2).sum(), "The ridge", "Use fewer species or lags.")
        identifiability.check_length(panel, structure, panel.pairs)
        identifiability.check_collinearity(panel, LeastSquares(structure), self._moments)

    def refitter(self, params: FloatArray) -> StackedRefitter:
        if SharedRidgeSolver.applies(self._ridge):
            return StackedRefitter(self.spec.panel, SharedRidgeSolver(self._ridge), True)
        return super().refitter(params)

    def _quadratics(self, params: FloatArray) -> list[Quadratic]:
        weights = inverse(self.spec.structure.matrices(params).Q)
        return list(self._solver.normal_equations(self._moments, weights))

    def _of_noise(self, params: FloatArray) -> FloatArray:
        structure = self.spec.structure
        precision = inverse(structure.matrices(params).Q)
        alone = structure.without(structure.is_coefficient)
        return scaled_inverse(complete_information(alone, self._moments, precision))

    def variances(self, params: FloatArray, kind: str) -> FloatArray | None:
        structure, variances = self.spec.structure, self.shrinkage(params).variances.copy()
        variances[~structure.is_coefficient] = diagonal(self._of_noise(params))
        return None if kind == "none" else np.where(structure.at_bound(params), np.nan, variances)

    def covariance(self, params: FloatArray, kind: str) -> Covariance:
        check_covariance_size(len(params))
        cov, noise = np.zeros((len(params),) * 2), ~self.spec.structure.is_coefficient
        precision = self._ridge.scale / self.shrinkage(params).strength ** 2
        for part in self._quadratics(params):
            cov[np.ix_(part.params, part.params)] = part.covariance(precision)
        cov[np.ix_(noise, noise)] = self._of_noise(params)
        return Covariance(cov, [])


# Only a start: the strength is then learnt from the data.
_FIRST_STRENGTH = 0.05
_MOST_ROUNDS, _STARTS = 25, 4
_LEAST_STEP = 0.25  # If that still overshoots, the mode jumps as the strength changes.
_AGREED = 0.01  # the change in any equation's effective coefficients that ends the rounds


class PenalisedML(RidgeEstimator, MaximumLikelihood):
    """The marginal likelihood comes from the curvature at each mode (Laplace's method)."""

    def __init__(self, spec: Specification) -> None:
        assert spec.penalty is not None
        super().__init__(spec.shrinking(spec.penalty.given or _FIRST_STRENGTH))
        self._unpenalised = spec.unshrunk()
        self.description = self.description._replace(criterion="ridge")

    def _quadratics(self, params: FloatArray) -> list[Quadratic]:
        structure = self.spec.structure
        observed = structure.uses(structure.index.C[..., ~self.spec.panel.in_state])
        at = np.flatnonzero(structure.is_coefficient & ~observed)
        gram = hessian.regression_information(self._unpenalised, params)[np.ix_(at, at)]
        score = Likelihood(self._unpenalised)(params)[1][at]
        return [Quadratic(at, gram, score + gram @ params[at])]

    def _df(self, found: Shrinkage) -> FloatArray:
        return df_by_equation(self.spec.structure, found.df_by_parameter)

    def _at(self, params: FloatArray) -> MaximumLikelihood:
        """The estimator at the strength that `params` call for."""
        found = self.shrinkage(params)
        return MaximumLikelihood(self.spec.shrinking(float(found.strength), self._df(found)))

    def _settle(self, estimate: Estimate, options: FitOptions) -> Estimate:
        """Learn the strength and search again, until the two agree."""
        found = self.shrinkage(estimate.params)
        strength, df, step = float(found.strength), self._df(found), 1.0
        before = np.zeros(df.shape)
        for _ in range(_MOST_ROUNDS):
            again = replace(options, start_params=estimate.params, starts=1)
            estimate = MaximumLikelihood(self.spec.shrinking(strength, df)).fit(again)
            found = self.shrinkage(estimate.params)
            change = self._df(found) - df
            if np.abs(change).max() < _AGREED or not estimate.converged:
                return estimate
            if has_overshot(change, before):
                step /= 2
            if step < _LEAST_STEP:
                break
            strength *= (float(found.strength) / strength) ** step
            df, before = df + step * change, change
        return replace(estimate, converged=False)

    def fit(self, options: FitOptions) -> Estimate:
        unshrunk = df_by_equation(self.spec.structure, ~self._ridge.shrunk * 1.0)
        first = MaximumLikelihood(
            self.spec.shrinking(self._ridge.given or _FIRST_STRENGTH, unshrunk)
        )
        estimate = self._settle(first.fit(replace(options, starts=1)), options)
        by_default = options.start_params is None and estimate.converged
        if options.starts != 1 and (options.starts or by_default):
            # Other starts are tried at the strength that was learnt.
            more = replace(options, start_params=estimate.params, starts=options.starts or _STARTS)
            best = self._at(estimate.params).fit(more)
            own, others = best.peaks[0].llf + SAME_OPTIMUM, best.peaks[1:]
            if any(end.converged and end.llf > own for end in others):
                estimate = self._settle(best, options)
            estimate = replace(estimate, peaks=best.peaks)
        return replace(estimate, method=self.name)

    @keeping_last
    def curvature(self, params: FloatArray) -> ObservedInformation:
        return self._at(params).curvature(params)

    def refitter(self, params: FloatArray) -> WarmRefitter:
        """The refits keep the strength of the fit."""
        held = self._at(params)
        return WarmRefitter(held.spec, self.curvature(params).inverse_hessian, held.starts.first())
