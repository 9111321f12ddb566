"""How far an estimate lies from the one that the states would give, if they were seen.

Least squares on the states is efficient, so the difference is independent of it (Hausman 1978).
Its covariance M is the estimate's own, V, less that of least squares, V_c (Orchard and Woodbury
1972; Louis 1982). A ridge whose prior has the precision P keeps K = I - V P of an estimate, and
then M = K V - K V_c K'. All is in the optimiser's coordinates, where variances stay positive.
"""

from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray
from marstab.estimation.base import Estimator
from marstab.estimation.complete_data import CompleteData
from marstab.numerics.solve import scaled_inverse


class MissingInformation(NamedTuple):
    """What turns an estimate from the states into one from the samples."""

    kept: FloatArray  # K
    root: FloatArray  # of M

    def __call__(self, points: FloatArray, rng: np.random.Generator) -> FloatArray:
        white = rng.standard_normal((len(points), self.root.shape[1]))
        return points @ self.kept.T + white @ self.root.T


def _complete_covariance(estimator: Estimator, params: FloatArray) -> FloatArray:
    """V_c. It is 0 for the parameters of which the states say nothing."""
    spec, complete = estimator.spec, CompleteData(estimator.spec)
    own = np.ix_(complete.estimates, complete.estimates)
    jacobian = spec.coordinates.jacobian(spec.coordinates.from_params(params))[own]
    cov = np.zeros((len(params), len(params)))
    cov[own] = scaled_inverse(jacobian.T @ complete.information(params) @ jacobian)
    return cov


def missing_information(estimator: Estimator, params: FloatArray) -> MissingInformation | None:
    """That of the estimate `params`; None if the likelihood is flat there in some direction."""
    root, spec = estimator.curvature(params).root, estimator.spec
    if root is None:
        return None
    V, free = root @ root.T, ~spec.structure.at_bound(params)
    kept = np.eye(len(V)) - V * estimator.prior_precision(params)
    M = kept @ V - kept @ _complete_covariance(estimator, params) @ kept.T
    # Chance leaves M negative in some directions. Whitening first frees their cut from the units.
    whiten = np.linalg.inv(root[free])
    values, vectors = np.linalg.eigh(whiten @ M[np.ix_(free, free)] @ whiten.T)
    return MissingInformation(kept, root @ vectors * np.sqrt(values.clip(0)))
