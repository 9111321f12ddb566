"""Least squares as it would be if every state were seen, and how far an estimate lies from that.

Least squares on the states is efficient, so the difference is independent of it (Hausman 1978).
Its covariance M is the estimate's own, V, less that of least squares, V_c (Orchard and Woodbury
1972; Louis 1982). A ridge whose prior has the precision P keeps K = I - V P of an estimate, and
then M = K V - K V_c K'. All is in the optimiser's coordinates, where variances stay positive.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray
from marstab.data.layout import Role
from marstab.estimation.base import Estimator
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.moments import by_stratum, complete_information, residual_products
from marstab.numerics import linalg
from marstab.numerics.solve import scaled_inverse
from marstab.specification.specification import Specification
from marstab.statespace.smoother import Smoother

# Pairs of draws for each row. They are averaged over all the rows, so that few are enough.
_SMOOTHED_DRAWS = 64


class CompleteData:
    """The regression of each species' step on the states before it.

    It has any random intercepts, deviations in B and latent covariates as known values. A species
    that is absent still has its equation. Each row counts by its `Panel.weights`.
    States are (rows, data sets, slots).
    """

    def __init__(self, spec: Specification, quick: bool = False) -> None:
        self._spec, panel, whole = spec, spec.panel, spec.structure
        in_steps = whole.is_coefficient | whole.uses(whole.index.noise)
        self.estimates = in_steps & ~whole.uses(whole.index.C[..., ~panel.in_state])
        self.solver = LeastSquares(whole.without(~self.estimates))
        self._is_weighted = not (quick and self.solver.is_slow_to_weight)
        self._rows = panel.has_step & ~panel.idle
        self._counts = np.bincount(panel.stratum, self._rows, panel.n_strata)

    @cached_property
    def _inputs(self) -> FloatArray:
        panel = self._spec.panel
        return np.delete(panel.filled_u * panel.in_state, panel.covariates_of(Role.TIME), axis=1)

    def _products(self, states: FloatArray, noise: FloatArray) -> FloatArray:
        """Cross-products of [1, x[t-1], u[t], noise[t]]: (data sets, strata, columns, columns)."""
        panel, dynamics, p = self._spec.panel, self._spec.dynamics, self._spec.dynamics.p
        x, u = np.moveaxis(states[..., dynamics.slots], 0, -1), self._inputs
        table = np.empty((len(x), 1 + 2 * p + u.shape[1], len(u)))
        table[:, 0] = 1
        table[:, 1 : 1 + p] = np.roll(x[:, :p], 1, axis=-1)
        table[:, 1 + p : -p] = u.T
        table[:, panel.columns.covariates[panel.latent]] = x[:, p:]
        made = panel.regressors.values(x[:, :p], panel.filled_u)
        table[:, panel.columns.of(Role.LAG, Role.PRODUCT)] = made.swapaxes(0, 1)
        table[:, -p:] = np.moveaxis(noise, 0, -1)
        table[..., ~self._rows] = 0
        table *= np.sqrt(panel.weights)
        return by_stratum(panel, table)

    @np.errstate(all="ignore")
    def fit(self, truths: FloatArray, states: FloatArray, noise: FloatArray) -> FloatArray:
        """`truths`, with the parameters that this `estimates` replaced; NaN for a failed fit."""
        coef, products = self._spec.structure.matrices(truths).coef, self._products(states, noise)
        # A step is its coefficients times its regressors, plus its noise.
        columns, size = coef.shape[-1], products.shape[-1]
        to_steps = np.broadcast_to(np.eye(size), (*coef.shape[:-2], size, size)).copy()
        to_steps[..., columns:, :columns] = coef
        moments, solver = to_steps @ products @ to_steps.mT, self.solver
        found, converged = solver.fit(moments, self._is_weighted, tolerance=1e-6)
        coef = solver.structure.matrices(found).coef
        counts = np.broadcast_to(self._counts, moments.shape[:2])
        Q = solver.noise(residual_products(moments, coef), counts)
        params = np.broadcast_to(truths, (len(found), truths.shape[-1])).copy()
        params[:, self.estimates] = solver.pack(moments, coef, Q)
        params[~converged] = np.nan
        return params

    def information(self, params: FloatArray) -> FloatArray:
        """What the states would tell of the parameters that this `estimates`, given the data.

        The expected cross-products come from draws of each row's smoothed state.
        """
        spec, structure = self._spec, self.solver.structure
        mean, cov = Smoother(spec, params).states("smoothed")
        white = np.random.default_rng(0).standard_normal((len(mean), _SMOOTHED_DRAWS, len(mean.T)))
        errors = white @ linalg.matrix_root(cov)
        states = mean[:, None] + np.hstack([errors, -errors])
        moments = self._products(states, 0 * states[..., : spec.dynamics.p]).mean(axis=0)
        precision = np.linalg.inv(spec.structure.matrices(params).noise)
        of_Q = structure.uses(structure.index.noise)
        # Q is known by the number of steps, and a coefficient by their whole weight.
        by_number = moments * (self._counts / moments[:, 0, 0].clip(1e-300))[:, None, None]
        return np.where(
            np.outer(of_Q, of_Q),
            complete_information(structure, by_number, precision),
            complete_information(structure, moments, precision),
        )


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


def missing_information(
    estimator: Estimator, params: FloatArray, root: FloatArray
) -> MissingInformation:
    """The error that comes of not seeing the states, at the estimate `params`.

    `root` times its transpose is the estimate's covariance, in the optimiser's coordinates.
    """
    V, free = root @ root.T, ~estimator.spec.structure.at_bound(params)
    kept = np.eye(len(V)) - V * estimator.prior_precision(params)
    M = kept @ V - kept @ _complete_covariance(estimator, params) @ kept.T
    # Chance leaves M negative in some directions. Whitening first frees their cut from the units.
    whiten = np.linalg.inv(root[free])
    values, vectors = np.linalg.eigh(whiten @ M[np.ix_(free, free)] @ whiten.T)
    return MissingInformation(kept, root @ (vectors * np.sqrt(values.clip(0))) @ vectors.T)
