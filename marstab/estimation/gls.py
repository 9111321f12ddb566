"""The estimator for a model in which each row is a regression on the one before."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray, counted
from marstab._findings import BOOTSTRAP, FIT, left_out
from marstab.data.panel import Panel
from marstab.estimation import identifiability
from marstab.estimation.base import Description, Estimate, Estimator, FitOptions
from marstab.estimation.covariance import Covariance
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.moments import (
    complete_information,
    observed_moments,
    simulated_moments,
    unweighted_variances,
)
from marstab.numerics.solve import Bordered, scaled_inverse
from marstab.specification.specification import Specification

MAX_COVARIANCE = 6000  # parameters
_CHUNK_NUMBERS = 500_000  # small enough to stay in the processor's cache


def stack_size(numbers: int, rows: int, solver: LeastSquares) -> int:
    """How many data sets to fit at a time, if each has so many `numbers` and `rows`."""
    structure = solver.structure
    joint = 0 if solver.shares_regressors else structure.is_coefficient.sum() ** 2
    columns = structure.index.coef.shape[2]
    table = rows * (columns - len(structure.time_columns)) + len(structure.time_columns) ** 2
    numbers = max(numbers + table, joint // 8)
    return int(np.clip(_CHUNK_NUMBERS // numbers, 8 if joint < 1e6 else 1, 1000))


@dataclass(frozen=True)
class StackedRefitter:
    """Least squares for all data sets at once."""

    panel: Panel
    solver: LeastSquares
    iterate: bool

    @property
    def chunk(self) -> int:
        return stack_size(self.panel.series.size, len(self.panel.series), self.solver)

    @np.errstate(all="ignore")
    def _solve(self, moments: FloatArray) -> FloatArray:
        params, converged = self.solver.fit(moments, self.iterate, 1e-6)
        params[~converged] = np.nan
        return params

    def params(self, series: FloatArray, near: FloatArray) -> FloatArray:
        return self._solve(simulated_moments(self.panel, series))

    def log_likelihoods(self, series: FloatArray, near: FloatArray) -> FloatArray:
        moments = simulated_moments(self.panel, series)
        return self.solver.log_likelihood(moments, self._solve(moments))


class GeneralisedLeastSquares(Estimator):
    """Least squares, weighted by Q^-1 and iterated, which is the likelihood's maximum."""

    name = "gls"
    description = Description("maximum likelihood", "least squares")
    default_cov_type = "oim"
    is_least_squares = solves_directly = True
    _iterate = True

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        self._solver = LeastSquares(spec.structure)

    @cached_property
    def _moments(self) -> FloatArray:
        return observed_moments(self.spec.panel)

    def check(self) -> None:
        panel = self.spec.panel
        identifiability.check_length(panel, self.spec.structure, panel.pairs)
        identifiability.check_collinearity(panel, self._solver, self._moments)

    def fit(self, options: FitOptions) -> Estimate:
        with np.errstate(all="ignore"):
            (params,), (converged,) = self._solver.fit(self._moments[None], self._iterate)
        identifiability.check_noise(
            self.spec.panel, self.spec.structure.matrices(params).Q, self._moments
        )
        return Estimate(params, self.name, bool(converged))

    def start_params(self) -> FloatArray:
        return self._solver.fit(self._moments[None], gls=False)[0][0]

    def refitter(self, params: FloatArray) -> StackedRefitter:
        return StackedRefitter(self.spec.panel, self._solver, self._iterate)

    @cached_property
    def independent_blocks(self) -> list[tuple[Estimator, IntArray]]:
        apart = [(type(self)(spec), params) for spec, _, params in self.spec.independent_blocks]
        return [*apart] or super().independent_blocks

    def covariance(self, params: FloatArray, kind: str) -> Covariance:
        if kind != "oim":
            return super().covariance(params, kind)
        structure = self.spec.structure
        check_covariance_size(structure.size)
        precision = np.linalg.inv(structure.matrices(params).Q)
        information = complete_information(structure, self._moments, precision)
        held = np.flatnonzero(structure.at_bound(params))
        information[held] = information[:, held] = 0
        information[held, held] = 1
        cov = Bordered(structure.owner).inverse(information)
        cov[held, held] = 0
        return Covariance(cov, [])

    def variances(self, params: FloatArray, kind: str) -> FloatArray | None:
        structure, solver = self.spec.structure, self._solver
        equal = any(block[0, 0] == block[1, 1] for block in structure.blocks)
        if kind != "oim" or not (solver.unweighted and solver.pooled) or equal:
            return None
        Q = structure.matrices(params).Q[0]
        return unweighted_variances(structure, self._moments.sum(axis=0), Q)

    def on_boundary(self, params: FloatArray) -> BoolArray:
        return np.zeros(len(params), dtype=bool)  # a fit that leaves no noise is refused


class ConditionalLeastSquares(GeneralisedLeastSquares):
    """Unweighted least squares on the complete transitions (Ives et al. 2003, eqs. 30 and 31)."""

    name = "cls"
    description = Description("conditional least squares")
    _iterate = False

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        self.uses_likelihood = spec.panel.complete and self._solver.unweighted

    def _information(self, weights: FloatArray, kept: BoolArray) -> FloatArray:
        whole = complete_information(self.spec.structure, self._moments, weights)
        return whole[np.ix_(kept, kept)]

    @property
    def rows_used(self) -> BoolArray:
        return self.spec.panel.pairs

    @property
    def notes(self) -> list[str]:
        panel = self.spec.panel
        if lost := (panel.has_step & panel.seen & ~panel.pairs).sum():
            what = counted(lost, "transition")
            return [
                left_out(f"Least squares left out {what} with a missing value; {FIT} uses them.")
            ]
        return []

    def covariance(self, params: FloatArray, kind: str) -> Covariance:
        if kind != "oim" and not self.uses_likelihood:
            raise ValueError(
                f"cov_type={kind!r} holds at the likelihood's maximum, and this "
                'least-squares fit is not there. Use "oim", or fit().'
            )
        found, structure = super().covariance(params, kind), self.spec.structure
        if kind == "oim":
            # The coefficients ignore Q, so theirs is a sandwich around it.
            free = structure.is_coefficient & ~structure.at_bound(params)
            Q = structure.matrices(params).Q
            bread = scaled_inverse(self._information(np.eye(Q.shape[-1]) + 0 * Q, free))
            found.cov[np.ix_(free, free)] = bread @ self._information(Q, free) @ bread
        return found


def check_covariance_size(size: int) -> None:
    if size > MAX_COVARIANCE:
        raise ValueError(
            f"The covariance of {size:,} parameters is too large (the limit is "
            f"{MAX_COVARIANCE:,}). Use {BOOTSTRAP} for intervals."
        )
