"""Covariances of the estimates. A parameter with no ordinary one gets NaN."""

from functools import cached_property

import numpy as np

from marstab._base import BoolArray, FloatArray, IntArray
from marstab.estimation.base import Estimator
from marstab.estimation.covariance import Covariance
from marstab.estimation.gls import check_covariance_size
from marstab.fit.between_times import BetweenTimes, between_times
from marstab.specification import capabilities

COV_TYPES = {
    "approx": "the Hessian of the log-likelihood",
    "oim": "the information matrix",
    "opg": "the outer product of the scores",
    "robust": "a sandwich around the information matrix",
    "robust_oim": "a sandwich around the information matrix",
    "robust_approx": "a sandwich around the Hessian",
    "none": "nothing: they were not computed",
}


@np.errstate(divide="ignore", invalid="ignore")
def correlations(cov: FloatArray, one: IntArray, other: IntArray) -> FloatArray:
    return cov[one, other] / np.sqrt(cov[one, one] * cov[other, other])


class StandardErrors:
    """Each kind of covariance of one estimate, held as its independent blocks."""

    def __init__(self, estimator: Estimator, params: FloatArray) -> None:
        self._estimator, self._params = estimator, params
        self._blocks: dict[str, list[tuple[IntArray, Covariance]]] = {"none": []}
        self.at_bound = estimator.spec.structure.at_bound(params)

    @cached_property
    def on_boundary(self) -> BoolArray:
        return self._estimator.on_boundary(self._params)

    @cached_property
    def between_times(self) -> BetweenTimes:
        return between_times(self._estimator.spec, self._params)

    def _inverses(self, kind: str) -> list[tuple[IntArray, Covariance]]:
        if kind not in self._blocks:
            if kind != self._estimator.default_cov_type:
                capabilities.require(self._estimator.spec, "cov_type")
            self._blocks[kind] = [
                (at, estimator.covariance(self._params[at], kind))
                for estimator, at in self._estimator.independent_blocks
                if at.size
            ]
        return self._blocks[kind]

    def flat_directions(self, kind: str) -> list[IntArray]:
        """The sets of parameters along which the likelihood is flat."""
        if self._estimator.variances(self._params, kind) is not None:
            return []
        flat_directions = [
            at[direction]
            for at, inverse in self._inverses(kind)
            for direction in inverse.flat_directions
        ]
        flat_directions = [direction[~self.on_boundary[direction]] for direction in flat_directions]
        return [direction for direction in flat_directions if direction.size]

    def standard_errors(self, kind: str) -> FloatArray:
        variances = self._estimator.variances(self._params, kind)
        if variances is None:
            variances = np.full(len(self._params), np.nan)
            for at, inverse in self._inverses(kind):
                variances[at] = np.diagonal(inverse.cov)
            for undefined in (
                self.at_bound,
                self.on_boundary,
                ~(variances > 0),
                *self.flat_directions(kind),
            ):
                variances[undefined] = np.nan
        variances[self.between_times.params] += np.diagonal(self.between_times.cov)
        return np.sqrt(variances)

    def correlations(self, kind: str, one: IntArray, other: IntArray) -> FloatArray:
        """The correlation of each parameter in `one` with its partner in `other`."""
        found = np.zeros(len(one))
        for at, inverse in self._inverses(kind):
            place = np.full(len(self._params), -1)
            place[at] = np.arange(len(at))
            inside = (place[one] >= 0) & (place[other] >= 0)
            found[inside] = correlations(inverse.cov, place[one[inside]], place[other[inside]])
        return found

    def cov(self, kind: str) -> FloatArray:
        check_covariance_size(len(self._params))
        cov = np.zeros((len(self._params),) * 2)
        for at, inverse in self._inverses(kind):
            cov[np.ix_(at, at)] = inverse.cov
        shared, added, _ = self.between_times
        cov[np.ix_(shared, shared)] += added
        undefined = np.isnan(self.standard_errors(kind))
        return np.where(undefined[:, None] | undefined, np.nan, cov)
