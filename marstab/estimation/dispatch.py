"""The one place that decides how a model is estimated."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.estimation.base import Estimate, Estimator, FitOptions, Refitter, StartResult
from marstab.estimation.gls import ConditionalLeastSquares, GeneralisedLeastSquares
from marstab.estimation.mle import MaximumLikelihood
from marstab.estimation.pooling import PartialPooling
from marstab.estimation.ridge import PenalisedML, RidgeRegression
from marstab.specification.specification import Specification


def choose(spec: Specification, method: str | None = None) -> Estimator:
    """The quickest exact way to the likelihood's maximum, unless `method` is "cls"."""
    if method == ConditionalLeastSquares.name:
        return ConditionalLeastSquares(spec)
    if spec.deviating.any():
        return PartialPooling(spec)
    if spec.is_regression and spec.panel.complete and not spec.structure.partly_fixed_Q:
        return GeneralisedLeastSquares(spec) if spec.penalty is None else RidgeRegression(spec)
    if spec.penalty is not None:
        return PenalisedML(spec)
    return BlockByBlock(spec) if spec.independent_blocks else MaximumLikelihood(spec)


@dataclass(frozen=True)
class _BlockRefitter:
    """Each block's refitter, with its rows and its parameters."""

    parts: list[tuple[Refitter, IntArray, IntArray]]

    @property
    def chunk(self) -> int:
        return min(refitter.chunk for refitter, _, _ in self.parts)

    def params(self, series: FloatArray, near: FloatArray) -> FloatArray:
        found = np.empty((series.shape[1], near.shape[-1]))
        for refitter, rows, at in self.parts:
            found[:, at] = refitter.params(series[rows], near[..., at])
        return found

    def log_likelihoods(self, series: FloatArray, near: FloatArray) -> FloatArray:
        parts = [x.log_likelihoods(series[rows], near[..., at]) for x, rows, at in self.parts]
        return np.sum(parts, axis=0)


class BlockByBlock(Estimator):
    """Strata that share no parameter are fitted apart, so that the cost is linear in them."""

    name = MaximumLikelihood.name

    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        self.description = MaximumLikelihood(spec).description

    @cached_property
    def independent_blocks(self) -> list[tuple[Estimator, IntArray]]:
        return [(choose(spec), params) for spec, _, params in self.spec.independent_blocks]

    def _joined(self, parts: list[FloatArray]) -> FloatArray:
        whole = np.empty(self.spec.structure.size, parts[0].dtype)
        for (_, at), part in zip(self.independent_blocks, parts, strict=True):
            whole[at] = part
        return whole

    def check(self) -> None:
        for estimator, _ in self.independent_blocks:
            estimator.check()

    def start_params(self) -> FloatArray:
        return self._joined([estimator.start_params() for estimator, _ in self.independent_blocks])

    def fit(self, options: FitOptions) -> Estimate:
        if options.callback is not None:  # it expects the whole vector at every iteration
            return MaximumLikelihood(self.spec).fit(options)
        start, fits, ends = options.start_params, [], []
        for estimator, at in self.independent_blocks:
            fits.append(
                estimator.fit(replace(options, start_params=None if start is None else start[at]))
            )
            ends.append(estimator.ends(fits[-1]))
        converged = all(fit.converged for fit in fits)
        return Estimate(
            self._joined([fit.params for fit in fits]), self.name, converged, summed_ends(ends)
        )

    def refitter(self, params: FloatArray) -> Refitter:
        pairs = zip(self.independent_blocks, self.spec.independent_blocks, strict=True)
        return _BlockRefitter([(x.refitter(params[at]), part.rows, at) for (x, at), part in pairs])

    def on_boundary(self, params: FloatArray) -> BoolArray:
        return self._joined(
            [estimator.on_boundary(params[at]) for estimator, at in self.independent_blocks]
        )


def summed_ends(ends: list[list[StartResult]]) -> list[StartResult]:
    """The sum of every block's best start, then of every second best, and so on."""
    ranked = [sorted(part, key=lambda end: (not end.converged, -end.llf)) for part in ends]
    sums = []
    for rank in range(max(map(len, ranked))):
        # A block that needed fewer starts gives its best again, at no further cost.
        row = [
            part[rank] if rank < len(part) else StartResult(*part[0][:2], 0, 0) for part in ranked
        ]
        llf, converged, iterations, evaluations = zip(*row, strict=True)
        sums.append(StartResult(sum(llf), all(converged), sum(iterations), sum(evaluations)))
    return sums
