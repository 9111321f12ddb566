"""Where each species' variation comes from, and how steady it leaves the total."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from marstab._base import FloatArray, IntArray, listing
from marstab.community import PORTFOLIO_INDEX
from marstab.data.formula.design import Formula
from marstab.data.panel import over_replicates
from marstab.dynamics import requests, what_if
from marstab.dynamics.responses import propagate
from marstab.fit.fitted import Fitted, with_level
from marstab.inference.bootstrap.intervals import widened_for_curvature
from marstab.inference.what_if.question import Question
from marstab.inference.what_if.scales import scales_of
from marstab.numerics import linalg
from marstab.numerics.grouping import average
from marstab.specification.parts.system import effect_by_row
from marstab.specification.structure import Matrices

_MOST_NUMBERS = 2_000_000  # in the courses of one chunk of draws
_NOT_STATIONARY = "B is not stationary, so the species have no variance of their own to speak of."


def _terms(fitted: Fitted, with_moderators: bool) -> dict[str, IntArray]:
    """The covariates of each term of the formula, and those of any time effects."""
    panel, design, found = fitted.panel, fitted.definition.source.design, {}
    left = panel.is_exog | (~panel.in_state)
    left[panel.moderators] = with_moderators
    names, aliases = np.array(panel.covariates, dtype=object), fitted.labels.aliases
    terms = design.terms.covariates if isinstance(design, Formula) else ()
    labels = [":".join(factor.label for factor in term) for term in terms]
    # A column's name stands for all its terms, so it gets what the others leave.
    for label in sorted(labels, key=lambda label: len(aliases.get(label, ()))):
        found[label] = np.flatnonzero(left & np.isin(names, aliases.get(label, [])))
        left[found[label]] = False
    found = {label: found[label] for label in labels}
    found |= {names[j]: np.array([j]) for j in np.flatnonzero(left)}
    return {name: x for name, x in (found | {"time_effects": panel.time_columns}).items() if x.size}


class _Sources:
    """What moves the species at a stack of parameters, with or without the links among them."""

    def __init__(self, question: "_OfVariation", m: Matrices, links: bool) -> None:
        self._question, self._panel, spec = question, question.fitted.panel, question.fitted.spec
        self._m = m if links else m._replace(coef=m.coef * ~self._panel.between)
        self._dynamics, self._p = spec.dynamics, spec.dynamics.p
        self.system = spec.dynamics.system(self._m, question.point)

    @cached_property
    def _steps(self) -> tuple[FloatArray, IntArray, FloatArray | None]:
        """T, which of those each row has, and in continuous time the response to a rate."""
        if self._panel.interval is None:
            return self.system.B, self._panel.group, None
        steps = self._dynamics.forward(self._m)[0]
        return steps.leading(self._p).T, self._dynamics.kinds.of_row, steps.J

    def _settled(self, forcing: FloatArray, group: Any) -> FloatArray:
        """The lasting change in the state, from a steady `forcing` of (..., species, columns)."""
        system = self.system
        if system.rates is not None:
            return -np.linalg.pinv(system.rates.B)[:, group] @ forcing
        padded = linalg.padded_vector(forcing.mT, system.B.shape[-1]).mT
        return linalg.equilibrium(system.B[:, group], padded, system.stationary[:, group])

    @np.errstate(over="ignore", invalid="ignore")
    def course(self, columns: IntArray) -> FloatArray:
        """What some covariates add to each species in each row, as (draws, rows, species)."""
        panel, (T, which, J) = self._panel, self._steps
        effects = panel.regressors.moved(self._m.coef, panel.regressors_at_means)
        effects, u = effects[..., 1 + self._p + columns], self._question.u[:, columns]
        forcing, direct = (
            effect_by_row(panel, effects, u * acts)
            for acts in (panel.in_state[columns], ~panel.in_state[columns])
        )
        by_run = average(forcing.swapaxes(0, 1), panel.run, len(panel.firsts)).swapaxes(0, 1)
        forcing = forcing if J is None else linalg.apply(J[:, which], forcing)
        path = linalg.padded_vector(forcing, T.shape[-1])
        # Each run begins where its mean covariates would have brought it.
        path[:, panel.firsts] = self._settled(by_run[..., None], panel.group[panel.firsts])[..., 0]
        propagate(T, which, panel.has_step, path.swapaxes(0, 1))
        return path[..., : self._p] + direct

    def of_noise(self) -> FloatArray:
        """The covariance that process noise gives the species, as (draws, groups, p, p)."""
        scale = self._panel.noise_scale
        squares = 1 if scale is None else self._panel.group_means(scale[:, None] ** 2)[..., None]
        return self.system.cov[..., : self._p, : self._p] * squares

    def of_drivers(self) -> FloatArray:
        """The same of any hidden drivers."""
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


class _OfVariation(Question):
    def __init__(self, fitted: Fitted, at: Any) -> None:
        super().__init__(fitted, at)
        panel, u = fitted.panel, fitted.panel.filled_u.copy()
        if panel.latent.any():
            smoothed = fitted.smoother.variables("smoothed").mean[:, len(panel.species) :]
            u[:, panel.latent] = panel.filled(smoothed)
        self.terms, self.means = _terms(fitted, at is None), panel.group_means(u)
        self.u = u - self.means[panel.group]

    @abstractmethod
    def _values(self, m: Matrices) -> FloatArray:
        """The numbers of the table, as (draws, groups, ...)."""

    def evaluate(self, params: FloatArray) -> FloatArray:
        """`_values` for a stack of parameters, a few megabytes at a time."""
        spec = self.fitted.spec
        size = max(_MOST_NUMBERS // (len(self.u) * spec.dynamics.layout.size), 1)
        chunks = np.split(params, range(size, len(params), size))
        return np.concatenate([self._values(spec.structure.matrices(chunk)) for chunk in chunks])

    def _cautions(self, drawn: FloatArray | None, alpha: float) -> list[str]:
        if not self.systems(self.fitted.params).stationary.all():
            return [_NOT_STATIONARY]
        lost = 0 if drawn is None else np.isnan(drawn).all(axis=-1).mean(axis=0).max()
        text = f"{lost:.0%} of the draws are not stationary, and the intervals leave those out."
        return [text] if lost > alpha / 2 else []


class Partition(_OfVariation):
    """Each species' variance on the model's scale, as shares by source."""

    @cached_property
    def _sampling_beyond_R(self) -> FloatArray:
        """Each group's mean variance of a sample, less the part that R has."""
        fitted, panel = self.fitted, self.fitted.panel
        if fitted.spec.observation.is_exact:
            return np.zeros((panel.n_groups, len(panel.species)))
        cov = fitted.smoother.variables("predicted").cov
        spread = np.where(np.isnan(panel.rough), np.nan, fitted.smoother.residual_spread)
        errors = panel.over_surveys(spread**2) - linalg.diagonal(cov)[:, : len(panel.species)]
        typical = panel.group_means(np.where(panel.has_step[:, None], errors, np.nan))
        return typical - self._of_R(fitted.matrices)

    def _of_R(self, m: Matrices) -> FloatArray:
        return linalg.diagonal(m.R) @ self.fitted.panel.error_weights

    @property
    def sources(self) -> list[str]:
        panel = self.fitted.panel
        hidden = ["random_intercepts"] * bool(panel.clusters) + ["factors"] * bool(panel.n_factors)
        return [*self.terms, *hidden, "own", "other_species", "sampling"]

    def _values(self, m: Matrices) -> FloatArray:
        panel, whole = self.fitted.panel, _Sources(self, m, links=True)

        def by_group(values: FloatArray) -> FloatArray:
            return np.stack([values[:, rows].mean(axis=1) for rows in panel.members], axis=1)

        courses = [whole.course(columns) for columns in self.terms.values()]
        total = np.sum(courses, axis=0)
        parts = [by_group(x * total) - by_group(x) * by_group(total) for x in courses]
        parts += [whole.of_intercepts()] if panel.clusters else []
        parts += [linalg.diagonal(whole.of_drivers())] if panel.n_factors else []
        noise = linalg.diagonal(whole.of_noise())
        own = linalg.diagonal(_Sources(self, m, links=False).of_noise())
        sampling = (self._sampling_beyond_R + self._of_R(m)).clip(0)
        parts += [np.where(np.isnan(own), noise, own), noise - own, sampling]
        shares = np.stack(parts, axis=-1)
        return shares / np.where(np.isnan(noise), np.nan, np.nansum(shares, axis=-1))[..., None]

    def table(self, draws: FloatArray | None = None, alpha: float = 0.05) -> pd.DataFrame:
        fitted, sources = self.fitted, pd.Index(self.sources, name="source")
        (shares,) = self.evaluate(fitted.params[None])
        drawn = None if draws is None else self.evaluate(draws)
        cautions = self._cautions(drawn, alpha)
        if (unsplit := np.isnan(shares[..., -2]) & ~np.isnan(shares[..., -1])).any():
            cautions.append(
                "Without the links a self-effect of 1 or more in size would never settle, so own "
                f"includes other_species for {listing(fitted.species[unsplit.any(axis=0)])}."
            )
        if drawn is None:
            table = fitted.concat([pd.DataFrame(x, fitted.species, sources) for x in shares])
        else:
            lower, upper = self.ends(drawn, alpha)
            columns = {"estimate": shares, "lower": lower, "upper": upper}
            table = self.labelled(columns, with_level(fitted.species, sources))
        return self.noted(table, cautions)


class Portfolio(_OfVariation):
    """The measures of the total, in a typical label of any random intercepts."""

    def __init__(self, fitted: Fitted, at: Any, log_base: float | None, weights: Any) -> None:
        super().__init__(fitted, at)
        scales = scales_of(fitted, log_base)
        self._scales, self._weights = scales, requests.weights_of(weights, fitted.species)
        columns = np.concatenate([np.zeros(0, dtype=np.intp), *self.terms.values()])
        self._columns = columns[fitted.panel.in_state[columns]]

    def _moments(self, sources: _Sources, centre: FloatArray) -> tuple[FloatArray, FloatArray]:
        panel, unit = self.fitted.panel, self._scales.unit
        V = (sources.of_noise() + sources.of_drivers()) * linalg.outer(unit, unit)
        course = sources.course(self._columns) if self._columns.size else None
        found = []
        for g, rows in enumerate(panel.members):
            states = centre[:, g, None] + (0 if course is None else course[:, rows])
            found.append(what_if.lognormal(self._scales.logs(states), V[:, g]))
        means, covs = zip(*found, strict=True)
        return np.stack(means, axis=1), np.stack(covs, axis=1)

    def _values(self, m: Matrices) -> FloatArray:
        """The estimates and then those with no links, along the last axis."""
        whole, is_exog = _Sources(self, m, links=True), self.fitted.panel.is_exog
        in_state = whole.system.A + linalg.apply(whole.system.C, self.means[:, is_exog])
        centre = linalg.equilibrium(whole.system.B, in_state[..., None])[
            ..., : len(self._weights), 0
        ]
        mean, linked = self._moments(whole, centre)
        alone = self._moments(_Sources(self, m, links=False), centre)[1]
        return np.concatenate(
            [what_if.portfolio(mean * self._weights, x) for x in (linked, alone)], -1
        )

    def _observed(self, g: int) -> FloatArray:
        """Those of the samples themselves, in the rows that have every species."""
        panel, rows = self.fitted.panel, self.fitted.panel.members[g]
        surveys = panel.surveys
        counts = over_replicates(panel.y / np.nan_to_num(panel.size, nan=1), axis=1)[
            :, surveys.leading
        ]
        values = np.where(
            surveys.are_raw[surveys.leading], counts, np.exp(self._scales.logs(panel.mean))
        )
        table = pd.DataFrame(np.where(panel.is_present, values, 0)[rows]).dropna()
        if len(table) < 3:
            return np.full(len(PORTFOLIO_INDEX), np.nan)
        mean = table.mean().to_numpy()
        label = (
            0 * table.index
            if panel.clusters is None
            else panel.clusters.number[rows, -1][table.index]
        )
        relative = (table / table.groupby(label).transform("mean")).fillna(1)
        return what_if.portfolio(mean * self._weights, relative.cov().to_numpy())

    def table(self, draws: FloatArray | None = None, alpha: float = 0.05) -> pd.DataFrame:
        estimate, no_links = np.split(self.evaluate(self.fitted.params[None])[0], 2, axis=-1)
        columns, drawn = {"estimate": estimate}, None
        if draws is not None:
            drawn = np.split(self.evaluate(draws), 2, axis=-1)[0]
            ranked, centre = drawn.copy(), self.evaluate(np.median(draws, axis=0)[None])[0, :, :3]
            # A total that never settles is the least steady.
            ranked[np.isnan(drawn[..., 0]), 0] = np.inf
            ends = widened_for_curvature(ranked.reshape(len(ranked), -1), centre.ravel(), alpha)
            columns["lower"], columns["upper"] = ends
        observed = np.array([self._observed(g) for g in range(len(estimate))])
        table = self.labelled(
            columns | {"no_links": no_links, "observed": observed}, PORTFOLIO_INDEX
        )
        return self.noted(table, self._cautions(drawn, alpha))
