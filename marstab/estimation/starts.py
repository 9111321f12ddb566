"""Where the optimiser starts, and the scales on which it moves."""

from functools import cached_property

import numpy as np

from marstab._base import FloatArray
from marstab.dynamics import linalg
from marstab.estimation.information import complete_information
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.moments import observed_moments, residual_products, rough_moments
from marstab.estimation.statespace import StateSpace
from marstab.specification.coordinates import Coordinates
from marstab.specification.parameters import Matrices


def scaled_inverse(matrix: FloatArray) -> FloatArray:
    """Inverse of a positive definite matrix whose scales differ widely."""
    size = np.sqrt(np.diagonal(matrix))
    scale = np.outer(size, size)
    inverse = np.linalg.inv(matrix / scale + 1e-12 * np.eye(len(size)))
    return (inverse + inverse.T) / 2 / scale


class Starts:
    """Rough estimates from least squares, and random points around them."""

    def __init__(self, form: StateSpace, coordinates: Coordinates) -> None:
        self.form, self.coordinates = form, coordinates
        panel, structure = form.panel, form.structure
        p, c = structure.index.coef.shape[1:]
        self._moments = rough_moments(panel)
        paired = observed_moments(panel)
        moments = np.where(paired[:, :1, :1] > 3 * c, paired, self._moments)
        # Covariates of the observations start with no effect.
        acts = np.concatenate([np.ones(1 + p), panel.in_state, np.ones(p)])
        moments = moments * np.outer(acts, acts)
        ridge = 1e-8 * linalg.diagonal(moments) + (linalg.diagonal(moments) == 0)
        moments = moments + ridge[..., None] * np.eye(c + p)
        self._coef = LeastSquares(structure).coefficients(moments)

        values = panel.variables
        self._mean, spread = panel.group_means(values), panel.group_variances(values)
        self._spread = np.maximum(spread, 0.01 * np.nanvar(values, axis=0) + 1e-12)
        # The covariance of a step's surprises, process and observation together.
        self._total = 0.5 * self._spread[..., None] * np.eye(values.shape[1])
        residual = residual_products(moments, self._coef) / moments[:, :1, :1]
        self._total[:, :p, :p] = 0.02 * self._total[:, :p, :p] + residual
        self._total[:, :p, :p] *= 0.9 + 0.1 * np.eye(p)

    def _point(self, error_share: FloatArray | float) -> FloatArray:
        """The rough estimate, with a share of each variance put down to observation."""
        form, structure, p = self.form, self.form.structure, self.form.p
        variance = linalg.diagonal(self._total)
        estimated = linalg.diagonal(structure.index.R) >= 0
        known = linalg.diagonal(structure.value.R)
        error = np.where(estimated, error_share * variance, known)
        kept = np.sqrt((1 - error / variance).clip(0.1))
        Q = self._total * linalg.outer(kept, kept)
        if structure.partly_fixed_Q:
            # Large free variances keep it a covariance, whatever is fixed.
            fixed = np.abs(structure.value.Q) * (structure.index.Q < 0)
            Q = (Q + fixed.sum(axis=-1, keepdims=True)) * np.eye(Q.shape[-1])
        arma = np.zeros(structure.index.arma.shape)
        for n, (ar, differences, _) in enumerate(structure.orders):
            memory = 0.7 * (ar > 0 and not differences)
            arma[:, n, 0], arma[:, n, 1:2] = (1 - memory) * self._mean[:, p + n], memory
        firsts = form.panel.firsts[: len(structure.index.x0)]
        x0 = form.panel.mean[firsts]
        x0 = np.where(np.isnan(x0), self._mean[form.panel.group[firsts], :p], x0)
        R = error[..., None] * np.eye(Q.shape[-1])
        params = structure.nearest(Matrices(self._coef, Q, R, arma, x0))
        return self.coordinates.from_params(params)

    def _tamed(self, point: FloatArray) -> FloatArray:
        """`point`, with its dynamics shrunk until they have a likelihood."""
        index, point = self.form.structure.index, point.copy()
        uses = self.form.structure.uses
        dynamics = uses(index.B) | uses(index.arma[..., 1:])
        for _ in range(60):
            if self.form.allows(self.form.system(self.coordinates.to_params(point))):
                break
            point[dynamics] *= 0.9
        return point

    def first(self) -> FloatArray:
        """The least-squares start."""
        return self._tamed(self._point(0.3))

    def random(self, rng: np.random.Generator) -> FloatArray:
        """A start with the variances split at random and the coefficients jittered."""
        structure = self.form.structure
        point = self._point(rng.uniform(0.05, 0.95, self._spread.shape[-1]))
        jitter = self._root @ rng.standard_normal(structure.size) * rng.uniform(0.3, 2)
        moves = structure.is_coefficient | structure.uses(structure.index.arma)
        return self._tamed((point + jitter * moves).clip(structure.lower, structure.upper))

    @cached_property
    def inverse_information(self) -> FloatArray:
        """A rough inverse Hessian. It makes the optimiser blind to units and origins."""
        form, structure, p = self.form, self.form.structure, self.form.p
        precision, counts = np.linalg.inv(self._total), self._moments[:, 0, 0].clip(1)
        total = complete_information(structure, self._moments, precision)
        for g, n in np.ndindex(structure.index.arma.shape[:2]):
            index, (ar, differences, _) = (structure.index.arma[g, n], structure.orders[n])
            level, spread = (np.zeros(len(index)), np.full(len(index), self._spread[g, p + n]))
            level[0], spread[0] = 1, 0
            level[1 : 1 + ar] = self._mean[g, p + n] * (not differences)
            block = (np.outer(level, level) + np.diag(spread))[np.ix_(index >= 0, index >= 0)]
            index = index[index >= 0]
            total[index[:, None], index] += block * counts[g] * precision[g, p + n, p + n]
        for index, row in zip(structure.index.x0, form.panel.firsts, strict=False):
            own = np.diagonal(precision[form.panel.group[row]])[:p]
            total[index[index >= 0], index[index >= 0]] += own[index >= 0]
        point = self._point(0.3)
        total = self.coordinates.pull_back(point, total)
        total = self.coordinates.pull_back(point, total.T)
        size = np.diagonal(total)
        return scaled_inverse(total + np.diag(1e-9 * size + (size == 0)))

    @cached_property
    def _root(self) -> FloatArray:
        return np.linalg.cholesky(self.inverse_information)
