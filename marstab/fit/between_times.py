"""The errors of covariates that all segments share, in a model with time effects.

Every plot had the same weather, so the times are the replicates of its effect, and not the rows.
That effect is a regression over the times, whose residuals are the time effects.
"""

from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.data.layout import Role
from marstab.numerics import linalg
from marstab.specification.specification import Specification

_MOST_MEMORY = 0.9  # of the product of two autocorrelations


class BetweenTimes(NamedTuple):
    """Some parameters, what the time effects add to their covariance, and their tests' df."""

    params: IntArray
    cov: FloatArray
    df: float


def _autocorrelation(values: FloatArray) -> FloatArray:
    return (values[1:] * values[:-1]).sum(axis=0) / (values**2).sum(axis=0).clip(1e-300)


def between_times(spec: Specification, params: FloatArray) -> BetweenTimes:
    panel, structure = spec.panel, spec.structure
    if panel.times is None or not panel.times.coding.shared.size:
        return BetweenTimes(np.zeros(0, dtype=np.intp), np.zeros((0, 0)), np.inf)
    coding, m = panel.times.coding, structure.matrices(params)
    informed, df = coding.codes.any(axis=1), coding.codes.shape[1]
    effects = (coding.codes @ m.coef[0][:, panel.columns.are(Role.TIME)].T)[informed]
    values = coding.shared_values[informed]
    # The likelihood already counts the plots' own noise, which is a part of each time's effect.
    plots = (panel.has_step & panel.seen).sum() / informed.sum()
    own_noise = m.noise.mean(axis=0) / plots / panel.typical_interval
    # Times in a run of good years count for less, if the covariate is slow too (Bartlett 1935).
    memory = np.outer(_autocorrelation(effects), _autocorrelation(values)).max(axis=1)
    memory = memory.clip(0, _MOST_MEMORY)
    effects = effects * np.sqrt((1 + memory) / (1 - memory))
    root = linalg.matrix_root(effects.T @ effects / df - own_noise)
    of_cells = np.kron(root @ root, np.linalg.pinv(values.T @ values, hermitian=True))
    index, weight = (
        x.C[..., coding.shared].reshape(panel.n_strata, -1)
        for x in (structure.index, structure.weight)
    )
    stratum, cell = np.nonzero(index >= 0)
    at, place = np.unique(index[stratum, cell], return_inverse=True)
    means = np.zeros((len(at), index.shape[1]))
    np.add.at(means, (place, cell), 1 / weight[stratum, cell] / np.bincount(place)[place])
    return BetweenTimes(at, means @ of_cells @ means.T, df)
