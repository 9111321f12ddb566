"""The ridge for a model in which each row is a regression on the one before."""

from functools import cached_property

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray, check_memory
from marstab.estimation import identifiability
from marstab.estimation.base import Estimator
from marstab.estimation.covariance import Covariance
from marstab.estimation.gls.estimator import GeneralisedLeastSquares, check_covariance_size
from marstab.estimation.gls.information import complete_information
from marstab.estimation.gls.moments import residual_products
from marstab.estimation.gls.solver import LeastSquares
from marstab.estimation.ridge import marginal_likelihood
from marstab.estimation.ridge.base import RidgeEstimator
from marstab.estimation.ridge.marginal_likelihood import Quadratic
from marstab.numerics.linalg import diagonal
from marstab.numerics.solve import inverse, scaled_inverse
from marstab.specification.parts.penalty import Ridge
from marstab.specification.specification import Specification

_MOST_ROUNDS = 300


class RidgeSolver(LeastSquares):
    """The strength, the coefficients and Q, each updated in turn, on a stack of data sets."""

    def __init__(self, ridge: Ridge) -> None:
        super().__init__(ridge.structure)
        self._ridge, self.unweighted = ridge, False

    def _round(self, moments: FloatArray, Q: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Better coefficients and a better Q."""
        parts, counts = list(self.normal_equations(moments, inverse(Q))), moments[..., 0, 0]
        strength, df_by_parameter, _ = marginal_likelihood.shrinkage(parts, self._ridge)
        precision = self._ridge.scale / strength[:, None] ** 2
        penalised = (
            Quadratic(at, gram + precision[:, at, None] * np.eye(len(at)), right)
            for at, gram, right in parts
        )
        coef = self.solved(penalised, strength.shape)
        df = marginal_likelihood.df_by_equation(self.structure, df_by_parameter)
        products, identity = residual_products(moments, coef), np.eye(Q.shape[-1])
        df_correction = self._ridge.df_correction(df)
        for _ in range(8):  # towards the optimum of `Ridge.term` with the likelihood
            own = diagonal(Q) if self.structure.diagonal_Q else 1 / diagonal(inverse(Q))
            Q = self.noise(products + (df_correction * own)[..., None] * identity, counts)
        return coef, Q

    def fit(
        self, moments: FloatArray, gls: bool, tolerance: float = 1e-11
    ) -> tuple[FloatArray, BoolArray]:
        unpenalised = LeastSquares(self.structure.without(self._ridge.shrunk))
        coef = unpenalised.coefficients(moments)
        Q, todo = self._noise_left(moments, coef), np.arange(len(moments))
        for _ in range(_MOST_ROUNDS):
            coef[todo], better = self._round(moments[todo], Q[todo])
            # The coefficients are exact for the Q that is kept, so that need not be so exact.
            moved = np.abs(diagonal(better) / diagonal(Q[todo]) - 1) > np.sqrt(tolerance)
            going = moved.any(axis=(1, 2))
            Q[todo[going]], todo = better[going], todo[going]
            if not todo.size:
                break
        params = self.pack(moments, coef, Q)
        converged = np.isfinite(params.sum(axis=1))
        converged[todo] = False
        return params, converged


class RidgeRegression(RidgeEstimator, GeneralisedLeastSquares):
    """The ridge by least squares."""

    description = "ridge regression"

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        self._solver = RidgeSolver(self._ridge)

    @cached_property
    def independent_blocks(self) -> list[tuple[Estimator, IntArray]]:
        return [(self, np.arange(self.spec.structure.size))]

    def check(self) -> None:
        panel, structure = self.spec.panel, self.spec.unshrunk_structure
        coefficients = (self.spec.structure.index.coef >= 0).sum(axis=-1)
        check_memory(3.0 * (coefficients**2).sum(), "The ridge", "Use fewer species or lags.")
        identifiability.check_length(panel, structure, panel.pairs)
        identifiability.check_collinearity(panel, LeastSquares(structure), self._moments)

    def _quadratics(self, params: FloatArray) -> list[Quadratic]:
        weights = inverse(self.spec.structure.matrices(params).Q)
        return list(self._solver.normal_equations(self._moments, weights))

    def _of_noise(self, params: FloatArray) -> FloatArray:
        structure = self.spec.structure
        precision = inverse(structure.matrices(params).Q)
        alone = structure.without(structure.is_coefficient)
        return scaled_inverse(complete_information(alone, self._moments, precision))

    def variances(self, params: FloatArray, kind: str) -> FloatArray | None:
        structure, variances = self.spec.structure, self.shrinkage(params).variances.copy()
        variances[~structure.is_coefficient] = diagonal(self._of_noise(params))
        return None if kind == "none" else np.where(structure.at_bound(params), np.nan, variances)

    def covariance(self, params: FloatArray, kind: str) -> Covariance:
        check_covariance_size(len(params))
        cov, noise = np.zeros((len(params),) * 2), ~self.spec.structure.is_coefficient
        precision = self._ridge.scale / self.shrinkage(params).strength ** 2
        for part in self._quadratics(params):
            cov[np.ix_(part.params, part.params)] = part.covariance(precision)
        cov[np.ix_(noise, noise)] = self._of_noise(params)
        return Covariance(cov, [])
