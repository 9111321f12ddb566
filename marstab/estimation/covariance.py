"""The likelihood's curvature at an estimate: errors, and what is not determined."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray
from marstab._progress import tick
from marstab.estimation import hessian
from marstab.estimation.starts import Starts
from marstab.numerics import linalg
from marstab.numerics.threads import one_thread
from marstab.specification.specification import Specification
from marstab.statespace.loglike import Likelihood
from marstab.statespace.smoother import Smoother

# Share of the complete data's information below which a direction is flat.
_FLAT = 1e-6
_STEP = 1e-4  # of a difference, in standard errors
_WORTH_CLOSED_FORM = 40  # parameters; for fewer, differences are as quick
# From so many, the exact curvature of those parameters would cost more than the fit.
_MANY_TIME_EFFECTS, _MANY_COVARIATE_EFFECTS = 100, 30
_MOST_TAKEN = 0.1  # the share of a direction's curvature that may rest on rough ones
_MOST_REDONE = 300  # rough parameters, beyond which their exact curvature would take too long
_MANY_DIRECTIONS = 100  # beyond which differences are one-sided, and good to four digits


class Covariance(NamedTuple):
    """A covariance of the parameters, and the sets of them that it cannot cover."""

    cov: FloatArray
    flat_directions: list[BoolArray]


def on_boundary(spec: Specification, params: FloatArray) -> BoolArray:
    """The variances that are zero, and the blocks of Q that are singular."""
    structure, panel = spec.structure, spec.panel
    # A search through counts stops sooner, and so further from zero. So does a quick one.
    least = 1e-4 if spec.choices.is_quick else 1e-7 if panel.surveys.are_normal else 1e-5
    # The least eigenvalue of a block's correlations. Towards zero the likelihood is so flat that
    # a search through counts was seen to stop at 2e-4.
    singular = 1e-6 if panel.surveys.are_normal and not spec.choices.is_quick else 1e-3
    variances = panel.stratum_variances(panel.variables)
    floor = least * variances
    m, found = structure.matrices(params), np.zeros(structure.size, dtype=bool)
    for values, index, whose in (
        (linalg.diagonal(m.Q), linalg.diagonal(structure.index.Q), slice(None)),
        (linalg.diagonal(m.R), linalg.diagonal(structure.index.R), panel.variable_of_error),
        (
            linalg.diagonal(m.V),
            linalg.diagonal(structure.index.V),
            np.arange(m.V.shape[-1]) % len(panel.species),
        ),
    ):
        found |= structure.uses(index[values <= floor[:, whose]])
    for family, own in panel.surveys.by_family():
        if family.parameters:
            added = family.added_variance(m.family[:, own], panel.mean_samples[:, own])
            share = max(least, family.negligible_share)
            gone = added <= share * variances[:, panel.surveys.species[own]]
            found |= structure.uses(structure.index.family[:, own][gone]) & structure.is_dispersion
    for block in structure.blocks:
        gone = np.diagonal(found[block])
        found[block[gone]] = True
        rest = block[np.ix_(~gone, ~gone)]
        size = np.sqrt(np.diagonal(params[rest]))
        if rest.size and np.linalg.eigvalsh(params[rest] / np.outer(size, size))[0] < singular:
            found[rest] = True
    return found


def _taken_as_rough(spec: Specification) -> BoolArray:
    """The parameters whose curvature is taken to be what it would be if all states were seen.

    Each direction of the others carries their regression along, so that the others' errors are
    right to the second order. The errors of these themselves are rough.
    """
    structure = spec.structure
    rough = structure.is_time_effect & (structure.is_time_effect.sum() > _MANY_TIME_EFFECTS)
    if spec.choices.is_quick:
        others = structure.is_coefficient & ~spec.effects.all
        rough |= others & (others.sum() > _MANY_COVARIATE_EFFECTS)
        is_only_noise = not (structure.is_noise & ~structure.uses(structure.index.Q)).any()
        if is_only_noise and not (spec.panel.n_factors or spec.observation.has_error):
            rough = rough | structure.uses(structure.index.Q)
    return rough


def _leans_on_rough_part(matrix: FloatArray, exact: int) -> bool:
    """Whether the rough parameters take up much of the curvature in any exact direction.

    They do where the directions carry the wrong regression, as with a noise scale or much error.
    """
    taken = (matrix[:exact, exact:] ** 2).sum(axis=1)
    return bool((taken > _MOST_TAKEN * np.abs(np.diagonal(matrix)[:exact]).clip(0.1)).any())


class ObservedInformation:
    """Second derivatives at `params`, in the optimiser's coordinates."""

    def __init__(self, spec: Specification, starts: Starts, params: FloatArray) -> None:
        self._spec, self._starts, self.params = spec, starts, params
        self._point = spec.coordinates.from_params(params)
        is_free, is_rough = ~spec.structure.at_bound(params), _taken_as_rough(spec)
        self._n_exact = int((is_free & ~is_rough).sum())
        self._free = np.append(
            np.flatnonzero(is_free & ~is_rough), np.flatnonzero(is_free & is_rough)
        )

    @cached_property
    def _basis(self) -> FloatArray:
        """Directions of about one standard error each, that keep bounds in place."""
        rough, free = self._starts.inverse_information, self._free
        held = np.setdiff1d(np.arange(len(rough)), free)
        rough = rough - rough[:, held] @ np.linalg.solve(rough[np.ix_(held, held)], rough[held])
        basis = np.zeros((len(rough), len(free)))
        basis[free] = np.linalg.cholesky(rough[np.ix_(free, free)])
        return basis

    @cached_property
    def observed(self) -> FloatArray:
        """Minus the Hessian along `_basis`."""
        cheap = hessian.in_closed_form(self._spec).sum() > _WORTH_CLOSED_FORM
        # The closed form costs as the square of the columns, of which each time has one.
        cheap &= self._spec.structure.is_time_effect.sum() <= _MANY_TIME_EFFECTS
        with one_thread():
            matrix = self._from_closed_form() if cheap else self._from_differences()
        return (matrix + matrix.T) / 2

    def _from_differences(self) -> FloatArray:
        slope, exact = hessian.likelihood_near(self._spec, self.params).at_point, self._n_exact
        is_one_sided = self._spec.choices.is_quick or exact > _MANY_DIRECTIONS
        here, size = slope(self._point)[1], len(self._free)

        def row(direction: FloatArray) -> FloatArray:
            behind = here if is_one_sided else slope(self._point - _STEP * direction)[1]
            change = behind - slope(self._point + _STEP * direction)[1]
            tick()
            return change / (_STEP if is_one_sided else 2 * _STEP)

        def rows(directions: FloatArray) -> FloatArray:
            return np.reshape([*map(row, directions)], (-1, len(here))) @ self._basis

        matrix = np.eye(size)
        matrix[:exact] = rows(self._basis.T[:exact])
        matrix[exact:, :exact] = matrix[:exact, exact:].T
        if 0 < size - exact <= _MOST_REDONE and _leans_on_rough_part(matrix, exact):
            matrix[exact:] = rows(self._basis.T[exact:])
        return matrix

    def _from_closed_form(self) -> FloatArray:
        spec, coordinates, starts = self._spec, self._spec.coordinates, self._starts
        errors = np.sqrt(np.diagonal(starts.inverse_information))
        steps = _STEP * np.linalg.norm(coordinates.jacobian(starts.first()) * errors, axis=1)
        # Parameters are quadratic in the coordinates, so the score adds a term of its own.
        score = Likelihood(spec)(self.params)[1]
        bends = np.array([coordinates.pull_back(direction, score) for direction in self._basis.T])
        bends -= coordinates.pull_back(0 * score, score)
        skipped = _taken_as_rough(spec) & spec.structure.is_noise & ~hessian.in_closed_form(spec)
        matrix = -self._along_basis(hessian.hessian(spec, self.params, steps * ~skipped))
        is_kept = ~skipped[self._free]
        return np.where(
            np.outer(is_kept, is_kept), matrix - bends @ self._basis, np.eye(len(matrix))
        )

    @cached_property
    def _directions(self) -> FloatArray:
        """`_basis` as changes in the parameters."""
        return self._spec.coordinates.jacobian(self._point) @ self._basis

    def _along_basis(self, information: FloatArray) -> FloatArray:
        """An information matrix of the parameters, in the terms of `observed`."""
        return self._directions.T @ information @ self._directions

    def _invert(self, information: FloatArray, meat: FloatArray | None = None) -> Covariance:
        """The inverse, or the sandwich around `meat`, over the directions not flat."""
        if not np.isfinite(information).all():
            size = len(self.params)
            return Covariance(np.full((size, size), np.nan), [np.ones(size, dtype=bool)])
        values, vectors = np.linalg.eigh(information)
        steep = values > _FLAT
        inverse = vectors[:, steep] / values[steep] @ vectors[:, steep].T
        inverse = inverse if meat is None else inverse @ meat @ inverse
        scale = np.linalg.norm(self._directions, axis=1, keepdims=True)
        moves = np.abs(self._directions @ vectors[:, ~steep]) > 0.01 * scale
        flat_directions = [direction for direction in moves.T if direction.any()]
        return Covariance(self._directions @ inverse @ self._directions.T, flat_directions)

    @cached_property
    def _by_filter(self) -> tuple[FloatArray, FloatArray]:
        """The information matrix and the outer product of the scores, along `_basis`."""
        information, scores = Smoother(self._spec, self.params).information_and_scores()
        return self._along_basis(information), self._along_basis(scores.T @ scores)

    def covariance(self, kind: str) -> Covariance:
        """The covariance of the estimates, of any of statsmodels' kinds."""
        if kind == "approx":
            return self._invert(self.observed)
        information, outer = self._by_filter
        if kind == "opg":
            return self._invert(outer)
        if kind == "robust_approx":
            return self._invert(self.observed, outer)
        return self._invert(information, None if kind == "oim" else outer)

    @property
    def root(self) -> FloatArray | None:
        """L, where L L' is the covariance in the coordinates; None if some direction is flat."""
        if not np.isfinite(self.observed).all():
            return None
        values, vectors = np.linalg.eigh(self.observed)
        if not (values > _FLAT).all():
            return None
        # Unlike the vectors themselves, this symmetric root moves smoothly with the data.
        return self._basis @ (vectors / np.sqrt(values)) @ vectors.T

    @property
    def inverse_hessian(self) -> FloatArray:
        """One that is positive definite, from which to fit similar data."""
        rough = self._starts.inverse_information
        if not np.isfinite(self.observed).all():
            return rough
        values, vectors = np.linalg.eigh(self.observed)
        turned = self._basis @ vectors
        exact = turned / np.abs(values).clip(0.02) @ turned.T
        return exact + rough - self._basis @ self._basis.T
