"""Where the optimiser starts, and the scales on which it moves."""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from marstab._base import FloatArray
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.moments import (
    complete_information,
    observed_moments,
    residual_products,
    rough_moments,
)
from marstab.numerics import linalg
from marstab.numerics.solve import scaled_inverse
from marstab.specification.specification import Specification
from marstab.specification.state_space import InitialMoments

# The first start puts this share of the residual variance down to sampling error. Others try more
# or less.
_USUAL_ERROR_SHARE = 0.3


class Starts:
    """Rough estimates from least squares, and random points around them."""

    def __init__(self, spec: Specification) -> None:
        self._spec, panel = spec, spec.panel
        p, c = spec.structure.index.coef.shape[1:]
        levels = spec.intercepts.rough_levels if spec.intercepts else 0.0
        self._moments, paired = rough_moments(panel, levels), observed_moments(panel, levels)
        moments = np.where(paired[:, :1, :1] > 3 * c, paired, self._moments)
        # Covariates of the observations start with no effect.
        acts = np.concatenate([np.ones(1 + p), panel.in_state, np.ones(p)])
        moments = moments * np.outer(acts, acts)
        self._interval = panel.typical_interval
        if panel.interval is not None:
            # Rates come from the regression of the change over a typical interval.
            change = np.eye(c + p)
            change[c:] = (change[c:] - change[1 : 1 + p]) / self._interval
            moments = change @ moments @ change.T
        ridge = 1e-8 * linalg.diagonal(moments) + (linalg.diagonal(moments) == 0)
        moments = moments + ridge[..., None] * np.eye(c + p)
        self._coef = LeastSquares(spec.unshrunk_structure).coefficients(moments)

        values = panel.variables
        least = 0.01 * np.nanvar(values, axis=0) + 1e-12
        variance = np.maximum(panel.stratum_variances(values), least)
        # The covariance of a step's innovations, process and observation together.
        self._innovation_cov = 0.5 * variance[..., None] * np.eye(values.shape[1])
        residual = residual_products(moments, self._coef) / moments[:, :1, :1] * self._interval**2
        self._innovation_cov[:, :p, :p] = 0.02 * self._innovation_cov[:, :p, :p] + residual
        self._innovation_cov[:, :p, :p] *= 0.9 + 0.1 * np.eye(p)
        self._precision = np.linalg.inv(self._innovation_cov)
        self._rough = InitialMoments(
            panel.stratum_means(values),
            variance,
            linalg.diagonal(self._precision),
            self._moments[:, 0, 0].clip(1),
            np.full(values.shape[1], _USUAL_ERROR_SHARE),
        )

    def _point(self, error_share: FloatArray | float) -> FloatArray:
        """The rough estimate, with a share of each variance put down to observation."""
        spec, structure = self._spec, self._spec.structure
        variance, guess = linalg.diagonal(self._innovation_cov), structure.zeros()
        estimated = linalg.diagonal(structure.index.R) >= 0
        whose = spec.panel.variable_of_error
        share = np.broadcast_to(error_share, variance.shape[-1])
        error = np.where(
            estimated, (share * variance)[:, whose], linalg.diagonal(structure.constant.R)
        )
        lost = error[:, np.unique(whose, return_index=True)[1]] / variance
        counts = spec.panel.surveys.species[spec.panel.surveys.are_raw]
        lost[:, counts] = share[counts]
        kept, identity = np.sqrt((1 - lost).clip(0.1)), np.eye(variance.shape[-1])
        guess.coef[:] = self._coef
        guess.Q[:] = self._innovation_cov * linalg.outer(kept, kept) / self._interval
        guess.R[:] = error[..., None] * np.eye(len(whose))
        if structure.partly_fixed_Q:
            # Large free variances keep it a covariance, whatever is fixed.
            fixed = np.abs(structure.constant.Q).sum(axis=-1, keepdims=True)
            guess.Q[:] = (guess.Q + fixed) * identity
        for part in spec.parts_with_cells:
            part.start_params(self._rough._replace(error_share=share), guess)
        return spec.coordinates.from_params(structure.nearest(guess))

    def _shrunk_to_stationarity(self, point: FloatArray) -> FloatArray:
        """`point`, with its dynamics shrunk until they have a likelihood."""
        spec, point, structure = self._spec, point.copy(), self._spec.structure
        memory = spec.effects.all | structure.uses(structure.index.arma[..., 1:])
        for _ in range(60):
            if spec.allows(spec.state_space(spec.coordinates.to_params(point))):
                break
            point[memory] *= 0.9
        return point

    def first(self) -> FloatArray:
        """The least-squares start."""
        return self._shrunk_to_stationarity(self._point(_USUAL_ERROR_SHARE))

    def random(self, rng: np.random.Generator) -> FloatArray:
        """A start with the variances split at random and the coefficients jittered."""
        structure = self._spec.structure
        point = self._point(rng.uniform(0.05, 0.95, self._innovation_cov.shape[-1]))
        jitter = self._root @ rng.standard_normal(structure.size) * rng.uniform(0.3, 2)
        moves = ~(structure.is_noise | structure.uses(structure.index.x0))
        return self._shrunk_to_stationarity(
            (point + jitter * moves).clip(structure.lower, structure.upper)
        )

    @cached_property
    def inverse_information(self) -> FloatArray:
        """A rough inverse Hessian. It makes the optimiser blind to units and origins."""
        spec = self._spec
        total = complete_information(spec.structure, self._moments, self._precision)
        total *= self._interval**2
        for part in spec.parts_with_cells:
            part.add_information(self._rough, spec.structure.index, total)
        if spec.penalty is not None:
            total += np.diag(spec.penalty.precision)
        point = self._point(_USUAL_ERROR_SHARE)
        total = spec.coordinates.pull_back(point, spec.coordinates.pull_back(point, total).T)
        size = np.diagonal(total)
        return scaled_inverse(total + np.diag(1e-9 * size + (size == 0)))

    def in_standard_errors(self, move: FloatArray) -> float:
        """The length of a move, by the rough information."""
        return float(np.linalg.norm(solve_triangular(self._root, move, lower=True)))

    @cached_property
    def _root(self) -> FloatArray:
        return np.linalg.cholesky(self.inverse_information)
