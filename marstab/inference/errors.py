"""Covariances of the estimates. A parameter with no ordinary one gets NaN."""

from functools import cached_property

import numpy as np

from marstab._base import BoolArray, FloatArray
from marstab.estimation.curvature import Inverse, collapsed
from marstab.estimation.information import complete_information, plain_variances
from marstab.estimation.innovations import information_and_scores
from marstab.estimation.starts import scaled_inverse
from marstab.inference.fitted import Fitted

COV_TYPES = {
    "approx": "the Hessian of the log-likelihood",
    "oim": "the information matrix",
    "opg": "the outer product of the scores",
    "robust": "a sandwich around the information matrix",
    "robust_oim": "a sandwich around the information matrix",
    "robust_approx": "a sandwich around the Hessian",
    "none": "nothing: they were not computed",
}
_MAX_DENSE = 6000


class Errors:
    """Each kind of covariance of one fit."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self._known = fitted, dict[str, Inverse]()
        self._closed_form = fitted.exact or fitted.estimate.method == "cls"
        self.default = "oim" if self._closed_form else "approx"

    @cached_property
    def collapsed(self) -> BoolArray:
        if self._closed_form:
            return np.zeros(self.fitted.structure.size, dtype=bool)
        return collapsed(self.fitted.form, self.fitted.params)

    @cached_property
    def at_bound(self) -> BoolArray:
        return self.fitted.structure.at_bound(self.fitted.params)

    @cached_property
    def _by_filter(self) -> tuple[FloatArray, FloatArray]:
        return information_and_scores(self.fitted.form, self.fitted.params)

    def _least_squares(self) -> Inverse:
        fitted, structure = self.fitted, self.fitted.structure
        if structure.size > _MAX_DENSE:
            raise ValueError(
                f"The covariance of {structure.size:,} parameters is too large (the "
                f"limit is {_MAX_DENSE:,}). Use bootstrap() for intervals."
            )
        Q, cov = fitted.matrices.Q, np.zeros((structure.size,) * 2)

        def information(weights: FloatArray, kept: BoolArray) -> FloatArray:
            return complete_information(structure, fitted.moments, weights)[np.ix_(kept, kept)]

        free = ~self.at_bound
        cov[np.ix_(free, free)] = scaled_inverse(information(np.linalg.inv(Q), free))
        if fitted.estimate.method == "cls":  # unweighted, so a sandwich
            free = free & structure.is_coefficient
            bread = scaled_inverse(information(np.eye(len(Q[0])) + 0 * Q, free))
            cov[np.ix_(free, free)] = bread @ information(Q, free) @ bread
        return Inverse(cov, [])

    def _compute(self, kind: str) -> Inverse:
        size = self.fitted.structure.size
        if kind == "none" or not size:
            return Inverse(np.full((size, size), np.nan), [])
        if kind == "oim" and self._closed_form:
            return self._least_squares()
        if not self.fitted.is_maximum:
            raise ValueError(
                f"cov_type={kind!r} holds at the likelihood's maximum, and this "
                'least-squares fit is not there. Use "oim", or fit().'
            )
        curvature = self.fitted.curvature
        if kind == "approx":
            return curvature.invert(curvature.observed)
        information, scores = self._by_filter
        outer = curvature.along_basis(scores.T @ scores)
        if kind == "opg":
            return curvature.invert(outer)
        if kind == "robust_approx":
            return curvature.invert(curvature.observed, outer)
        bread = curvature.along_basis(information)
        return curvature.invert(bread, None if kind == "oim" else outer)

    def ridges(self, kind: str) -> list[BoolArray]:
        """The sets of parameters along which the likelihood is flat."""
        if kind == "none" or (kind == "oim" and self._closed_form):
            return []
        ridges = (ridge & ~self.collapsed for ridge in self._inverse(kind).ridges)
        return [ridge for ridge in ridges if ridge.any()]

    def _inverse(self, kind: str) -> Inverse:
        if kind not in self._known:
            self._known[kind] = self._compute(kind)
        return self._known[kind]

    def cov(self, kind: str) -> FloatArray:
        void = np.any([self.at_bound, self.collapsed, *self.ridges(kind)], axis=0)
        cov = self._inverse(kind).cov
        void |= ~(np.diagonal(cov) > 0)
        return np.where(void[:, None] | void, np.nan, cov)

    def standard_errors(self, kind: str) -> FloatArray:
        fitted = self.fitted
        if kind == "oim" and self._closed_form and fitted.solver.plain and fitted.solver.pooled:
            moments = fitted.moments.sum(axis=0)
            return np.sqrt(plain_variances(fitted.structure, moments, fitted.matrices.Q[0]))
        return np.sqrt(np.diagonal(self.cov(kind)))
