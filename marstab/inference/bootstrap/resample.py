"""Simulate from a fit and fit again."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from marstab._base import ConvergenceWarning, FloatArray, check_choice, warn
from marstab.dynamics import linalg
from marstab.estimation import simulate
from marstab.estimation.fit import Problem
from marstab.estimation.least_squares import LeastSquares
from marstab.estimation.moments import observed_moments
from marstab.estimation.statespace import StateSpace
from marstab.inference.fitted import Fitted

_FILTERED_CHUNK = 25
_CHUNK_NUMBERS = 500_000  # small enough to stay in the processor's cache


@dataclass(frozen=True)
class Simulator:
    """Series like the data, from given parameters."""

    form: StateSpace
    params: FloatArray
    residuals: FloatArray | None = None  # by row; without them the noise is normal
    stationary: bool = False  # else pieces start as the model says

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, count: int, rng: np.random.Generator) -> FloatArray:
        """A stack (rows, count, series)."""
        form, panel = self.form, self.form.panel
        system = form.system(self.params)
        if self.stationary:
            system = simulate.stationary_start(form, system)
        if self.residuals is None:
            given = form.structure.start == "conditional" and not self.stationary
            return simulate.observations(form, system, count, rng, given)
        pool = np.flatnonzero(panel.pairs)
        size = np.bincount(panel.group[pool], minlength=panel.n_groups)
        offset, size = (np.cumsum(size) - size)[panel.group], size[panel.group]
        picks = (rng.random((len(size), count)) * size[:, None]).astype(np.intp)
        noise = self.residuals[pool].take(picks + offset[:, None], axis=0, mode="clip")
        return simulate.states(form, system, noise, rng)

    def at(self, params: FloatArray) -> "Simulator":
        """The same at other parameters, with residuals stretched to their Q."""
        if self.residuals is None:
            return replace(self, params=params)
        old, new = (
            linalg.matrix_root(self.form.structure.matrices(values).Q)
            for values in (self.params, params)
        )
        stretch = (new @ np.linalg.pinv(old, hermitian=True))[self.form.panel.group]
        return replace(self, params=params, residuals=linalg.apply(stretch, self.residuals))


@dataclass(frozen=True)
class Refitter:
    """An estimator, for stacks of series. A refit that fails is a row of NaN."""

    form: StateSpace
    method: str
    warm: tuple[FloatArray, FloatArray] | None = None  # start and inverse Hessian

    @cached_property
    def _solver(self) -> LeastSquares:
        return LeastSquares(self.form.structure)

    @property
    def chunk(self) -> int:
        """How many series to take at a time."""
        if self.method == "ml":
            return _FILTERED_CHUNK
        c = self.form.structure.index.coef.shape[2]
        joint = 0 if self._solver.plain else self.form.structure.is_coefficient.sum() ** 2
        numbers = max(self.form.series.size + len(self.form.series) * c, joint // 8)
        return int(np.clip(_CHUNK_NUMBERS // numbers, 8 if joint < 1e6 else 1, 1000))

    def _moments(self, series: FloatArray) -> FloatArray:
        return observed_moments(self.form.panel, series[..., : self.form.p])

    def __call__(self, series: FloatArray) -> FloatArray:
        if self.method == "ml":
            return self._climb(series)[0]
        return self._solve(self._moments(series))

    def heights(self, series: FloatArray) -> FloatArray:
        """The log-likelihood that each refit reaches."""
        if self.method == "ml":
            return self._climb(series)[1]
        moments = self._moments(series)
        return self._solver.log_likelihood(moments, self._solve(moments))

    @np.errstate(all="ignore")
    def _solve(self, moments: FloatArray) -> FloatArray:
        params, converged = self._solver.fit(moments, self.method == "gls", 1e-6)
        params[~converged] = np.nan
        return params

    def _climb(self, series: FloatArray) -> tuple[FloatArray, FloatArray]:
        assert self.warm is not None
        problem = Problem(self.form)
        found = np.full((series.shape[1], self.form.structure.size + 1), np.nan)
        for row, one in zip(found, series.swapaxes(0, 1), strict=True):
            problem.likelihood.use(simulate.as_panel(self.form.panel, one))
            peak = problem.climb(*self.warm, tolerance=1e-4)
            if peak.converged:
                row[:] = np.append(problem.coordinates.to_params(peak.point), peak.value)
        return found[:, :-1], found[:, -1]


@dataclass(frozen=True)
class Replicates:
    """The task of a bootstrap."""

    simulator: Simulator
    refitter: Refitter

    def __call__(self, count: int, rng: np.random.Generator) -> FloatArray:
        return self.refitter(self.simulator(count, rng))


def simulator_of(fitted: Fitted, kind: str, start: str) -> Simulator:
    """The simulator of a fit: of its own residuals, if it has whole rows of them."""
    check_choice("kind", kind, ("auto", "residual", "parametric"))
    check_choice("start", start, ("observed", "stationary"))
    if kind == "residual" and not fitted.exact:
        raise ValueError(
            'kind="residual" needs complete data, no observation error and the '
            'conditional start. Use kind="parametric".'
        )
    if start == "stationary":
        simulate.stationary_start(fitted.form, fitted.system)  # refuse before any work
    residuals = None
    if fitted.exact and kind != "parametric":
        means = fitted.panel.group_means(fitted.residuals)
        residuals = np.nan_to_num(fitted.residuals - means[fitted.panel.group])
    return Simulator(fitted.form, fitted.params, residuals, start == "stationary")


def refitter_of(fitted: Fitted) -> Refitter:
    """The estimator that made a fit."""
    method = fitted.estimate.method
    warm = fitted.curvature.warm_start() if method == "ml" else None
    return Refitter(fitted.form, method, warm)


def successes(draws: FloatArray) -> FloatArray:
    """The rows of `draws` whose refit succeeded, with a word about the others."""
    good = np.isfinite(draws.reshape(len(draws), -1)).all(axis=1)
    if not good.any():
        raise ValueError(
            f"All {len(draws):,} refits failed. The model is too rich for these data, or "
            "its fit is explosive."
        )
    if not good.all():
        text = f"{(~good).sum():,} of {len(draws):,} refits failed, and are left out."
        warn(text, ConvergenceWarning)
    return draws if good.all() else draws[good]
