"""The estimator for `random_B`: penalised quasi-likelihood (Breslow and Clayton 1993).

It takes turns. Given each site's deviations from its group's B, all else is a maximum of the
likelihood, random intercepts included. Given that, the deviations and their spread come from a
linear mixed model. They sum to zero, so the mean B has much less of the bias of short series than
separate fits would have.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.estimation.base import Estimate, FitOptions, Refitter, has_overshot, keeping_last
from marstab.estimation.covariance import ObservedInformation
from marstab.estimation.mle.estimator import MaximumLikelihood
from marstab.estimation.pooling.mixed_model import MixedModel
from marstab.estimation.pooling.sites import SiteEffects
from marstab.numerics.threads import one_thread
from marstab.specification.specification import Specification

_MOST_ROUNDS = 30
_SETTLED = 2e-3  # the change in any standardised deviation that ends the rounds


class _WithSampledSites(ObservedInformation):
    """The information given the deviations, less what having sampled the sites takes away."""

    def __init__(self, estimator: "PartialPooling", params: FloatArray) -> None:
        super().__init__(estimator.spec, estimator.starts, params)
        self._estimator = estimator

    @cached_property
    def observed(self) -> FloatArray:
        given, (at, added) = super().observed, self._estimator.added_covariance(self.params)
        if not np.isfinite(given).all():
            return given
        # The means become less certain, and all else keeps its regression on them.
        means = self._directions[at]
        cov = means @ np.linalg.pinv(given, 1e-12, True) @ means.T
        lost = np.linalg.pinv(cov, 1e-12, True) - np.linalg.pinv(cov + added, 1e-12, True)
        return given - means.T @ lost @ means


@dataclass(frozen=True)
class _Refitter:
    """The whole estimator again, from nearby, for each data set."""

    spec: Specification
    chunk = 5

    def params(self, series: FloatArray, near: FloatArray) -> FloatArray:
        found = np.full((series.shape[1], near.shape[-1]), np.nan)
        for number, start in enumerate(np.broadcast_to(near, found.shape)):
            if not np.isinf(series[:, number]).any():
                own = PartialPooling(self.spec.with_series(series[:, number]))
                estimate = own.fit(FitOptions(start))
                found[number] = estimate.params if estimate.converged else np.nan
        return found

    def log_likelihoods(self, series: FloatArray, near: FloatArray) -> FloatArray:
        raise NotImplementedError("A quasi-likelihood cannot be compared with another.")


class PartialPooling(MaximumLikelihood):
    """After a fit, its specification has the deviations and their spread."""

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        assert spec.panel.sites is not None
        self._sites, self.effects = spec.panel.sites, SiteEffects(spec)
        self.description = self.description.replace(
            "maximum likelihood", "penalised quasi-likelihood"
        )

    def most_df(self) -> FloatArray:
        """The sites, less the means and gradients that each entry has."""
        (at, design), df = self.effects.design, super().most_df()
        df[at] = len(design) - max(np.linalg.matrix_rank(x) for x in design.swapaxes(0, 1))
        return df

    def check(self) -> None:
        super().check()
        count, df = len(self._sites.names), self.most_df().min()
        if df < 2:
            raise ValueError(
                f"random_B has {count} labels, too few: with these groups and gradients it needs "
                f"{count - df + 2:.0f}. Give each its own B as a group instead."
            )

    def fit(self, options: FitOptions) -> Estimate:
        spec, effects = self.spec, self.effects
        deviations, step = np.zeros(spec.deviating.shape), 1.0
        before = effects.standardised(deviations)
        first = estimate = MaximumLikelihood(spec.with_deviations(deviations)).fit(options)
        for _ in range(_MOST_ROUNDS):
            with one_thread():
                model = effects.mixed_model(estimate.params, deviations)
                change = model.shrunk().deviations - effects.standardised(deviations)
            if is_settled := np.abs(change).max() < _SETTLED:
                break
            if has_overshot(change, before):
                step /= 2
            deviations, before = deviations + step * effects.cells(change) * spec.deviating, change
            again = replace(options, start_params=estimate.params, starts=1)
            estimate = MaximumLikelihood(spec.with_deviations(deviations)).fit(again)
        by_name = dict(zip(self._sites.names, deviations, strict=True))
        converged = bool(is_settled and estimate.converged)
        sites = by_name, effects.cells(np.sqrt(model.variances()))
        return Estimate(estimate.params, self.name, converged, first.peaks, sites)

    @keeping_last
    def mixed_model(self, params: FloatArray) -> MixedModel:
        """That at the estimate `params`."""
        with one_thread():
            return self.effects.mixed_model(params, self.spec.structure.constant.dB)

    def added_covariance(self, params: FloatArray) -> tuple[IntArray, FloatArray]:
        """The means and gradients, and what the sampling of sites adds to their covariance."""
        model, spread = self.mixed_model(params), self.effects.standardised(self._sites.spread)
        added = model.at(spread**2).covariance - model.at(0 * spread).covariance
        return self.effects.design[0], added

    @keeping_last
    def curvature(self, params: FloatArray) -> ObservedInformation:
        return _WithSampledSites(self, params)

    def n_parameters(self, params: FloatArray) -> float:
        return len(params) + float(self.mixed_model(params).shrunk().df.sum())

    def facts(self, params: FloatArray) -> list[list[str]]:
        text = "each has its own B, and the likelihood and criteria take those as given"
        return [["Labels", f"{len(self._sites.names)}; {text}"]]

    def refitter(self, params: FloatArray) -> Refitter:
        return _Refitter(self.spec)
