"""The ridge for any model: searches of the posterior, between which its strength is learnt."""

from dataclasses import replace

import numpy as np

from marstab._base import FloatArray
from marstab.estimation import hessian
from marstab.estimation.base import SAME_OPTIMUM, Estimate, FitOptions, has_overshot, keeping_last
from marstab.estimation.covariance import ObservedInformation
from marstab.estimation.mle.estimator import MaximumLikelihood, WarmRefitter
from marstab.estimation.ridge import marginal_likelihood
from marstab.estimation.ridge.base import RidgeEstimator
from marstab.estimation.ridge.marginal_likelihood import Quadratic, Shrinkage
from marstab.specification.specification import Specification
from marstab.statespace.loglike import Likelihood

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
        self.description = self.description.replace("maximum likelihood", "ridge")

    def _quadratics(self, params: FloatArray) -> list[Quadratic]:
        structure = self.spec.structure
        observed = structure.uses(structure.index.C[..., ~self.spec.panel.in_state])
        at = np.flatnonzero(structure.is_coefficient & ~observed)
        gram = hessian.regression_information(self._unpenalised, params)[np.ix_(at, at)]
        score = Likelihood(self._unpenalised)(params)[1][at]
        return [Quadratic(at, gram, score + gram @ params[at])]

    def _df(self, found: Shrinkage) -> FloatArray:
        return marginal_likelihood.df_by_equation(self.spec.structure, found.df_by_parameter)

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
        unshrunk = marginal_likelihood.df_by_equation(
            self.spec.structure, ~self._ridge.shrunk * 1.0
        )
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
