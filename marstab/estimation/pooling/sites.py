"""Each site's score and information for its own entries of B."""

from functools import cached_property

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.estimation.pooling.mixed_model import MixedModel
from marstab.numerics import linalg
from marstab.numerics.grouping import average
from marstab.specification.specification import Specification
from marstab.statespace.loglike import Likelihood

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
        """The parameters that move whole sites' B, and by how much: (sites, entries, those).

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
        columns = np.append(1 + np.arange(p), 1 + p + moderated.column[is_gradient])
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
