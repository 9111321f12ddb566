"""What moves the species: covariates, noise, hidden drivers and random intercepts."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab._findings import Finding
from marstab.data.layout import Role
from marstab.dynamics.responses import propagate
from marstab.fit.fitted import Fitted
from marstab.fit.terms import terms_of
from marstab.numerics import linalg
from marstab.numerics.grouping import average
from marstab.specification.state_space import effect_by_row
from marstab.specification.structure import Matrices
from marstab.what_if.question import Question, told_apart

_MOST_NUMBERS = 2_000_000  # in the courses of one chunk of draws
_OUR_SOURCES = ("time_effects", "random_intercepts", "factors", "own", "other_species", "sampling")
_NOT_STATIONARY = "B is not stationary, so the species have no variance of their own to speak of."


def _terms(fitted: Fitted, with_moderators: bool) -> dict[str, IntArray]:
    """The covariates of each term of the formula, and those of any time effects."""
    panel = fitted.panel
    left_out = () if with_moderators else panel.moderators
    found = {
        told_apart(term.label, _OUR_SOURCES, "covariate"): np.setdiff1d(term.columns, left_out)
        for term in terms_of(fitted)
    }
    found["time_effects"] = panel.covariates_of(Role.TIME)
    return {name: columns for name, columns in found.items() if columns.size}


class Sources:
    """What moves the species at a stack of parameters, with or without the links among them."""

    def __init__(self, question: "OfVariation", m: Matrices, links: bool) -> None:
        self._question, self._panel, spec = question, question.fitted.panel, question.fitted.spec
        self._m = m if links else m._replace(coef=m.coef * ~self._panel.between)
        self._dynamics, self._p = spec.dynamics, spec.dynamics.p
        self.system = spec.dynamics.system(self._m, question.point)

    @cached_property
    def _steps(self) -> tuple[FloatArray, IntArray, FloatArray | None]:
        """The transition matrices, each row's number among them, and any response to a rate.

        The last is None but in continuous time.
        """
        if self._panel.interval is None:
            return self.system.B, self._panel.stratum, None
        steps = self._dynamics.forward(self._m)[0]
        return steps.leading(self._p).T, self._dynamics.kinds.of_row, steps.J

    def _settled(self, forcing: FloatArray, stratum: Any) -> FloatArray:
        """The lasting change in the state, from a steady `forcing` of (..., species, columns)."""
        system = self.system
        if system.rates is not None:
            return -np.linalg.pinv(system.rates.B)[:, stratum] @ forcing
        padded = linalg.padded_vector(forcing.mT, system.B.shape[-1]).mT
        return linalg.equilibrium(system.B[:, stratum], padded, system.stationary[:, stratum])

    @np.errstate(over="ignore", invalid="ignore")
    def course(self, columns: IntArray) -> FloatArray:
        """What some covariates add to each species in each row, as (draws, rows, species)."""
        panel, (T, which, J) = self._panel, self._steps
        effects = panel.regressors.moved(self._m.coef, panel.regressors_at_means)
        effects, u = effects[..., panel.columns.covariates[columns]], self._question.u[:, columns]
        forcing, direct = (
            effect_by_row(panel, effects, u * acts)
            for acts in (panel.in_state[columns], ~panel.in_state[columns])
        )
        by_run = average(forcing.swapaxes(0, 1), panel.run, len(panel.firsts)).swapaxes(0, 1)
        forcing = forcing if J is None else linalg.apply(J[:, which], forcing)
        path = linalg.padded_vector(forcing, T.shape[-1])
        # Each run begins where its mean covariates would have brought it.
        path[:, panel.firsts] = self._settled(by_run[..., None], panel.stratum[panel.firsts])[
            ..., 0
        ]
        propagate(T, which, panel.has_step, path.swapaxes(0, 1))
        return path[..., : self._p] + direct

    def of_noise(self) -> FloatArray:
        """The covariance that process noise gives the species, as (draws, strata, p, p)."""
        scale = self._panel.noise_scale
        squares = 1 if scale is None else self._panel.stratum_means(scale[:, None] ** 2)[..., None]
        return self.system.cov[..., : self._p, : self._p] * squares

    def of_drivers(self) -> FloatArray:
        """The covariance that any hidden drivers give the species, as (draws, strata, p, p)."""
        system, L, n = self.system, self._m.L, self.system.B.shape[-1]
        if system.rates is not None:
            L = np.linalg.pinv(system.rates.B) @ (system.B - np.eye(n)) @ L
        T, own = linalg.padded(system.B, n + L.shape[-1]), np.arange(n, n + L.shape[-1])
        W = np.zeros(T.shape)
        T[..., : self._p, n:], T[..., own, own], W[..., own, own] = (
            L,
            self._m.rho,
            1 - self._m.rho**2,
        )
        return linalg.lyapunov(T, W)[..., : self._p, : self._p]

    def of_intercepts(self) -> FloatArray:
        """The variance of each species' mean among the labels of random intercepts."""
        intercepts, p, total = self._question.fitted.spec.intercepts, self._p, 0
        assert intercepts is not None
        for level, runs in enumerate(intercepts.levels):
            own, x0 = slice(level * p, (level + 1) * p), runs.centred_x0[runs.heads]
            G = self._m.G[..., own, :]
            total += self._m.V[..., own, own] + G @ (x0.T @ x0 / len(x0)) @ G.mT
        response = self._settled(np.zeros_like(total) + np.eye(p), slice(None))[..., :p, :]
        return linalg.diagonal(response @ total @ response.mT)


class OfVariation(Question):
    """A question about the variation that the `Sources` give."""

    def __init__(self, fitted: Fitted, at: Any) -> None:
        super().__init__(fitted, at)
        panel, u = fitted.panel, fitted.panel.filled_u.copy()
        if panel.latent.any():
            smoothed = fitted.smoother.variables("smoothed").mean[:, len(panel.species) :]
            u[:, panel.latent] = panel.filled(smoothed)
        self.terms, self.means = _terms(fitted, at is None), panel.stratum_means(u)
        self.u = u - self.means[panel.stratum]

    @abstractmethod
    def _values(self, m: Matrices) -> FloatArray:
        """The numbers of the table, as (draws, strata, ...)."""

    def evaluate(self, params: FloatArray) -> FloatArray:
        """`_values` for a stack of parameters, a few megabytes at a time."""
        spec = self.fitted.spec
        size = max(_MOST_NUMBERS // (len(self.u) * spec.dynamics.layout.size), 1)
        chunks = np.split(params, range(size, len(params), size))
        return np.concatenate([self._values(spec.structure.matrices(chunk)) for chunk in chunks])

    def _findings(self, drawn: FloatArray | None, alpha: float) -> list[Finding]:
        if not self.systems(self.fitted.params).stationary.all():
            return [Finding("not_stationary", _NOT_STATIONARY)]
        lost = 0 if drawn is None else np.isnan(drawn).all(axis=-1).mean(axis=0).max()
        text = f"{lost:.0%} of the draws are not stationary, and the intervals leave those out."
        return [Finding("draws_not_stationary", text)] if lost > alpha / 2 else []
