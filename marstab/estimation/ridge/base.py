"""What the two ridge estimators share."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from marstab._advice import BOOTSTRAP, Either
from marstab._base import BoolArray, FloatArray
from marstab.estimation.base import Estimator, keeping_last
from marstab.estimation.ridge import marginal_likelihood
from marstab.estimation.ridge.marginal_likelihood import Quadratic, Shrinkage
from marstab.numerics.threads import one_thread
from marstab.specification.specification import Specification


class RidgeEstimator(Estimator):
    """The posterior's mode, at the strength that the marginal likelihood calls for."""

    name = "ridge"
    solves_directly = tests_use_covariance = False
    corrects_Q_for_df = True

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        assert spec.penalty is not None
        self._ridge = spec.penalty

    @abstractmethod
    def _quadratics(self, params: FloatArray) -> list[Quadratic]:
        """The log-likelihood of the coefficients near `params`, with all else fixed."""

    @keeping_last
    def shrinkage(self, params: FloatArray) -> Shrinkage:
        with one_thread():
            return marginal_likelihood.shrinkage(self._quadratics(params), self._ridge)

    @property
    def caveat(self) -> str | None:
        return (
            "With shrink, errors and intervals come from the ridge's posterior, which is too sure "
            f"that effects are small. Use {Either('links()', 'the supported links')} for the "
            f"effects between species, and {BOOTSTRAP} for the measures."
        )

    @property
    def shrunk(self) -> BoolArray:
        return self._ridge.shrunk

    def prior_precision(self, params: FloatArray) -> FloatArray:
        return self._ridge.at(float(self.shrinkage(params).strength), None).precision

    def n_parameters(self, params: FloatArray) -> float:
        return float(self.shrinkage(params).df_by_parameter.sum())

    def for_tests(
        self, params: FloatArray, standard_errors: Callable[[], FloatArray]
    ) -> tuple[FloatArray, FloatArray]:
        """Each parameter under the other effects' priors alone.

        If the posterior has the mean b and the variance v, and the prior the precision q, these
        are b / u and v / u with u = 1 - q v.
        """
        _, u, variances = self.shrinkage(params)
        u = np.where(u > 1e-12, u, np.nan)
        variances = np.where(self.spec.structure.at_bound(params), np.nan, variances)
        return params / u, np.sqrt(variances / u)

    def facts(self, params: FloatArray) -> list[list[str]]:
        how = "learnt from the data" if self._ridge.given is None else "given"
        return [["Ridge", f"standard deviation {self.shrinkage(params).strength:.3g}, {how}"]]
