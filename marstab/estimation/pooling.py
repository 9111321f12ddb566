"""The estimator for `random_B`: penalised quasi-likelihood (Breslow and Clayton 1993).

It takes turns. Given each site's deviations from its stratum's B, all else is a maximum of the
likelihood, random intercepts included. Given that, the deviations and their spread come from a
linear mixed model. They sum to zero, so the mean B has much less of the bias of short series than
separate fits would have.

Near the fit, site k has the log-likelihood h' u - u' I u / 2 in the change u of its entries of B.
That change is X b + d, where b are the mean effects and any gradients, and d ~ N(0, S) with S
diagonal. With M = (1 + I S)^-1, integrating d out leaves the score M h and the information M I.
No I is inverted, so a site that says nothing of an entry does no harm.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.data.layout import Role
from marstab.estimation.base import Estimate, FitOptions, Refitter, has_overshot, keeping_last
from marstab.estimation.covariance import ObservedInformation
from marstab.estimation.mle import MaximumLikelihood
from marstab.numerics import linalg
from marstab.numerics.grouping import average
from marstab.numerics.threads import one_thread
from marstab.specification.specification import Specification
from marstab.statespace.loglike import Likelihood

_PRIOR_SITES = 4  # the weight, in sites, with which each variance is drawn to their common one
_PRIOR_DF = 0.75  # for each entry; see `shrunk`
# The iteration starts from a spread of 0.2 in B. The other two say when it has settled, or failed
# to.
_FIRST_VARIANCE, _SPREAD_SETTLED, _MOST_STEPS = 0.04, 1e-5, 300


class Pooled(NamedTuple):
    """The mixed model at some variances."""

    deviations: FloatArray  # (sites, entries)
    df: FloatArray  # of the deviations of each entry, in effect
    centred_score: FloatArray  # h - I X b
    covariance: FloatArray  # of b


class MixedModel(NamedTuple):
    """h, I and X, each with a first axis of sites. The entries are standardised."""

    score: FloatArray
    information: FloatArray
    design: FloatArray

    def at(self, variances: FloatArray) -> Pooled:
        h, information, X = self
        M = np.linalg.inv(np.eye(len(variances)) + information * variances)
        weighted = M @ information @ X
        covariance = np.linalg.pinv(np.tensordot(X, weighted, ((0, 1), (0, 1))), 1e-12, True)
        means = covariance @ np.tensordot(linalg.apply(M, h), X, 2)
        centred = h - linalg.apply(information, X @ means)
        # What the means use up is taken off, as in the restricted likelihood.
        left = linalg.diagonal(M @ information) - (weighted @ covariance * weighted).sum(axis=-1)
        deviations = variances * linalg.apply(M, centred)
        return Pooled(deviations, variances * left.sum(axis=0).clip(0), centred, covariance)

    def shrunk(self) -> Pooled:
        """The solution at variances that take a spread within chance as none.

        At the best variances, the B of 8 sites that are alike errs by 40% more than one B for all.
        Tests keep those, since they must allow for a spread that the data do not rule out.
        """
        return self.at(self.variances(_PRIOR_DF * self.score.shape[1]))

    def variances(self, prior_df: float = 1e-9) -> FloatArray:
        """The variance among sites of each entry of B, by restricted likelihood.

        They come from Schall's (1991) iteration, and are drawn towards a common value.
        """
        variances = np.full(self.score.shape[1], _FIRST_VARIANCE)
        for _ in range(_MOST_STEPS):
            deviations, df, _, _ = self.at(variances)
            squares, before = (deviations**2).sum(axis=0), variances
            common = squares.sum() / (df.sum() + prior_df)
            variances = (squares + _PRIOR_SITES * common) / (df + _PRIOR_SITES)
            if np.abs(np.sqrt(variances) - np.sqrt(before)).max() < _SPREAD_SETTLED:
                break
        return variances


_STEP, _FURTHEST_PEAK = 1e-4, 1.0  # in standardised effects


class SiteEffects:
    """The entries of B that differ between sites, standardised by the species' spreads."""

    def __init__(self, spec: Specification) -> None:
        panel = spec.panel
        assert panel.sites is not None
        self._spec, self._sites, self._entries = spec, panel.sites, spec.deviating.any(axis=0)
        within = panel.mean - panel.sites.centres[panel.sites.number]
        spread = np.sqrt(np.nanmean(within**2, axis=0)).clip(1e-100)
        self._unit = (spread[:, None] / spread / panel.typical_interval)[self._entries]

    def standardised(self, cells: FloatArray) -> FloatArray:
        return cells[..., self._entries] / self._unit

    def cells(self, standardised: FloatArray) -> FloatArray:
        """The inverse of `standardised`, with 0 for the other entries."""
        cells = np.zeros((*standardised.shape[:-1], *self._entries.shape))
        cells[..., self._entries] = standardised * self._unit
        return cells

    @cached_property
    def design(self) -> tuple[IntArray, FloatArray]:
        """The parameters that move whole sites' B, and by how much: (sites, entries, parameters).

        They are those of B itself, and the slopes on any moderator that is constant in each site.
        """
        panel, structure, sites = self._spec.panel, self._spec.structure, self._sites
        p, count, moderated = len(panel.species), len(sites.names), panel.regressors.moderated
        steps = panel.has_step
        z = moderated.factors(panel.filled_u)[steps]
        means = np.nan_to_num(average(z, sites.number[steps], count))
        is_gradient = np.isclose(
            z, means[sites.number[steps]], 0, 1e-9 * np.abs(z).max(initial=0)
        ).all(axis=0)
        columns = np.append(
            panel.columns.of(Role.SPECIES), panel.columns.of(Role.PRODUCT)[is_gradient]
        )
        causes = np.append(np.arange(p), moderated.species[is_gradient])
        factors = np.hstack([np.ones((count, p)), means[:, is_gradient]])
        index, weight = (
            x.coef[sites.group][..., columns] for x in (structure.index, structure.weight)
        )
        site, i, j = np.nonzero(index >= 0)
        params, place = np.unique(index[site, i, j], return_inverse=True)
        design = np.zeros((count, len(params), p, p))
        np.add.at(design, (site, place, i, causes[j]), weight[site, i, j] * factors[site, j])
        return params, self.standardised(design).mT

    def mixed_model(self, params: FloatArray, deviations: FloatArray) -> MixedModel:
        """The quadratic approximation at these values.

        Sites are independent, so one entry is moved in all of them at once, and the passes of the
        filter are as many as the entries.
        """
        free, likelihood = self._spec.deviating, Likelihood(self._spec.with_free_deviations)

        def score(standardised: FloatArray) -> FloatArray:
            by_cell = np.zeros(free.shape)
            by_cell[free] = likelihood(np.append(params, self.cells(standardised)[free]))[1][
                len(params) :
            ]
            return by_cell[:, self._entries] * self._unit

        at = self.standardised(deviations)
        slope = score(at)
        changes = np.stack([slope - score(at + step) for step in _STEP * np.eye(at.shape[1])], -1)
        values, vectors = np.linalg.eigh(np.nan_to_num(changes + changes.mT) / (2 * _STEP))
        # With counts the curvature can vanish, and no peak may then be further off than this.
        values = np.maximum(values, np.abs(linalg.apply(vectors.mT, slope)) / _FURTHEST_PEAK)
        information = vectors * values[:, None] @ vectors.mT
        return MixedModel(slope + linalg.apply(information, at), information, self.design[1])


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
        self.description = self.description._replace(criterion="penalised quasi-likelihood")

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
        """The linear mixed model that stands for this fit near the estimate `params`."""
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
