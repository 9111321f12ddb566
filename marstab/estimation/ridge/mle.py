"""The ridge for any model: climbs of the posterior, between which its strength is learnt."""

from dataclasses import replace

import numpy as np

from marstab._base import FloatArray
from marstab.estimation import hessian
from marstab.estimation.base import SAME_PEAK, Effort, Estimate
from marstab.estimation.covariance import Curvature
from marstab.estimation.mle.estimator import Climbing, WarmRefitter
from marstab.estimation.ridge import marginal_likelihood
from marstab.estimation.ridge.marginal_likelihood import Quadratic, Shrinkage
from marstab.numerics.threads import one_thread
from marstab.specification.specification import Specification
from marstab.statespace.loglike import Likelihood

_FIRST_STRENGTH = 0.05
_MOST_ROUNDS, _STARTS = 25, 4
_AGREED = 0.01  # the change in any equation's effective coefficients that ends the rounds


class RidgeClimbing(Climbing):
    """The evidence comes from the likelihood's curvature at each mode (Laplace's method)."""

    name = "ridge"
    is_maximum = False

    def __init__(self, spec: Specification) -> None:
        assert spec.penalty is not None
        super().__init__(spec.shrinking(spec.penalty.given or _FIRST_STRENGTH))
        self._ridge, self._plain = spec.penalty, spec.unshrunk()
        self.description = self.description.replace("maximum likelihood", "ridge")
        self._kept: tuple[FloatArray, Shrinkage] | None = None

    def _quadratic(self, params: FloatArray) -> Quadratic:
        """The log-likelihood of the coefficients near `params`, with all else held."""
        structure, information = (
            self.spec.structure,
            hessian.regression_information(self._plain, params),
        )
        observed = structure.uses(structure.index.C[..., ~self.spec.panel.in_state])
        at = np.flatnonzero(structure.is_coefficient & ~observed)
        gram = information[np.ix_(at, at)]
        return Quadratic(at, gram, Likelihood(self._plain)(params)[1][at] + gram @ params[at])

    def shrinkage(self, params: FloatArray) -> Shrinkage:
        if self._kept is None or not np.array_equal(self._kept[0], params):
            with one_thread():
                self._kept = (
                    params,
                    marginal_likelihood.shrinkage([self._quadratic(params)], self._ridge),
                )
        return self._kept[1]

    def _spent(self, found: Shrinkage) -> FloatArray:
        return marginal_likelihood.spent_by_equation(self.spec.structure, found.shares)

    def _at(self, params: FloatArray) -> Climbing:
        """The estimator at the strength that `params` call for."""
        found = self.shrinkage(params)
        return Climbing(self.spec.shrinking(float(found.strength), self._spent(found)))

    def _settle(self, estimate: Estimate, effort: Effort) -> Estimate:
        """Learn the strength and climb again, until the two agree."""
        found = self.shrinkage(estimate.params)
        strength, spent, step, before = float(found.strength), self._spent(found), 1.0, np.inf
        for _ in range(_MOST_ROUNDS):
            again = replace(effort, start_params=estimate.params, starts=1)
            estimate = Climbing(self.spec.shrinking(strength, spent)).fit(again)
            found = self.shrinkage(estimate.params)
            change = np.abs(self._spent(found) - spent).max()
            if change < _AGREED or not estimate.converged:
                return estimate
            if change > 0.8 * before:  # the two are overshooting each other
                step /= 2
            strength *= (float(found.strength) / strength) ** step
            spent, before = spent + step * (self._spent(found) - spent), change
        return replace(estimate, converged=False)

    def fit(self, effort: Effort) -> Estimate:
        unshrunk = marginal_likelihood.spent_by_equation(
            self.spec.structure, ~self._ridge.shrunk * 1.0
        )
        first = Climbing(self.spec.shrinking(self._ridge.given or _FIRST_STRENGTH, unshrunk))
        estimate = self._settle(first.fit(replace(effort, starts=1)), effort)
        if effort.starts != 1 and (effort.starts or effort.start_params is None):
            # Other starts are tried at the strength that was learnt.
            more = replace(effort, start_params=estimate.params, starts=effort.starts or _STARTS)
            best = self._at(estimate.params).fit(more)
            own, others = best.peaks[0].llf + SAME_PEAK, best.peaks[1:]
            if any(end.converged and end.llf > own for end in others):
                estimate = self._settle(best, effort)
            estimate = replace(estimate, peaks=best.peaks)
        return replace(estimate, method=self.name)

    def curvature(self, params: FloatArray) -> Curvature:
        kept = self._curvature
        if kept is None or not np.array_equal(kept.params, params):
            self._curvature = kept = self._at(params).curvature(params)
        return kept

    def refitter(self, params: FloatArray) -> WarmRefitter:
        """The refits keep the strength of the fit."""
        held = self._at(params)
        return WarmRefitter(held.spec, self.curvature(params).inverse_hessian, held.starts.first())
