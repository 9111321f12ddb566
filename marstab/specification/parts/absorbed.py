"""What the likelihood must be given back for its time effects.

Each time's effect is fitted to a few plots, so the plain likelihood puts Q too low: by a third
with three plots. Integrating the effects out adds h log|2 pi F| / 2 for a row of leverage h whose
forecast error has the covariance F (Cox and Reid 1987). For exact samples F is Q, and that is the
restricted likelihood. For others, F is taken as Q plus the samples' own variance.
"""

import numpy as np

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.families.family import Samples
from marstab.numerics import linalg
from marstab.numerics.grouping import average
from marstab.numerics.solve import inverse
from marstab.specification.structure import Matrices, Structure


def _counting_variance(panel: Panel) -> FloatArray:
    """On the scale of the state, that of each group's typical count of each species."""
    variance = np.zeros(panel.mean_samples.shape)
    size = panel.group_means(average(panel.size.swapaxes(0, 1), [0] * panel.y.shape[1], 1)[0])
    for family, own in panel.surveys.by_family():
        if family.is_count:
            no_dispersion = np.zeros((*variance[:, own].shape, len(family.parameters)))
            typical = Samples(panel.mean_samples[:, own], size[:, own], no_dispersion)
            variance[:, own] = family.rough_signal(typical).variance
    return panel.over_surveys(variance)


class Absorbed:
    """That term of the log-likelihood."""

    def __init__(self, panel: Panel, structure: Structure) -> None:
        self._panel, self._structure = panel, structure
        self._counting = _counting_variance(panel)

    def _forecast_cov(self, m: Matrices) -> FloatArray:
        sampling = self._counting + linalg.diagonal(m.R) @ self._panel.error_weights
        return m.noise + sampling[..., None] * np.eye(sampling.shape[-1])

    def by_row(self, params: FloatArray) -> FloatArray:
        F = self._forecast_cov(self._structure.matrices(params))
        return self._panel.leverage * np.log(np.linalg.det(2 * np.pi * F))[self._panel.group] / 2

    def term(self, params: FloatArray) -> tuple[float, FloatArray]:
        """Its value and its gradient."""
        structure, cells = self._structure, self._structure.zeros()
        precision = inverse(self._forecast_cov(structure.matrices(params)))
        cells.noise[:] = structure.absorbed[:, None, None] * precision / 2
        by_error = linalg.diagonal(cells.noise) @ self._panel.error_weights.T
        cells.R[:] = by_error[..., None] * np.eye(by_error.shape[-1])
        return float(self.by_row(params).sum()), structure.pull_back(cells)
