"""The one simulator: samples from a specification and parameters.

Arrays here are (rows, paths, columns). The parameters are one vector for all
paths, or a stack with a vector for each.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.data.panel import Panel
from marstab.dynamics.responses import propagate
from marstab.numerics import linalg
from marstab.numerics.grouping import positions_by_label
from marstab.specification.specification import Specification
from marstab.specification.state_space import Normal, StateSpace
from marstab.statespace.smoother import Smoother


class Shocks(NamedTuple):
    """Noise to use in place of normal draws."""

    process: FloatArray | None = None  # of each variable, in the step into each row
    observation: FloatArray | None = None  # of each series
    first_state: FloatArray | None = None  # the whole state in the very first row


def _times(matrices: FloatArray, which: IntArray, vectors: FloatArray) -> FloatArray:
    """Each row of `vectors` times the matrix that `which` gives it."""
    if matrices.ndim > 3:  # each path has its own
        product = np.empty((*vectors.shape[:2], matrices.shape[-2]))
        for rows in positions_by_label(which):
            by_path = vectors[rows].swapaxes(0, 1) @ matrices[:, which[rows[0]]].mT
            product[rows] = by_path.swapaxes(0, 1)
        return product
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return vectors @ matrices[which].mT


def _by_row(values: FloatArray, rows: IntArray | slice) -> FloatArray:
    """Some rows of a system's (paths, rows, columns) or (rows, columns), laid out as here."""
    return values[rows, None] if values.ndim == 2 else values[:, rows].swapaxes(0, 1)


def _normal(cov: FloatArray, which: IntArray, count: int, rng: np.random.Generator) -> FloatArray:
    white = rng.standard_normal((len(which), count, cov.shape[-1]))
    return _times(linalg.matrix_root(cov), which, white)


def _states(
    spec: Specification,
    system: StateSpace,
    path: FloatArray,
    rng: np.random.Generator,
    first_state: FloatArray | None = None,
    stretch: tuple[IntArray, Normal] | None = None,
) -> FloatArray:
    """The whole state in each row, from the noise `path` of each step, which is overwritten."""
    panel = spec.panel
    rows = np.arange(len(panel.stratum)) if stretch is None else stretch[0]
    follows = np.diff(rows, prepend=-2) == 1
    has_step, kind = panel.has_step[rows] & follows, spec.dynamics.kinds.of_row[rows]
    path += _by_row(system.c, rows)
    T, which, joined = system.T, kind, has_step
    if system.carry.any():
        carry_kind = spec.carry_kind[panel.run[rows]]
        carry = np.broadcast_to(system.carry, (*T.shape[:-3], *system.carry.shape[-3:]))
        which = np.where(has_step, kind, T.shape[-3] + carry_kind)
        T = np.concatenate([T, carry], axis=-3)
        carrying = np.nonzero(system.carry)[-3]  # the kinds that keep anything
        joined = has_step | (np.isin(carry_kind, carrying) & follows)
    mean, cov = system.c, system.first_cov
    if stretch is not None:
        begins = rows[~joined]
        mean, cov = mean.copy(), cov[panel.run]
        mean[begins], cov[begins] = stretch[1].mean[begins], stretch[1].cov[begins]
        cov = cov[rows[~has_step]]
    path[~has_step] = _by_row(mean, rows[~has_step])
    if linalg.diagonal(cov).any():
        path[~has_step] += _normal(cov, np.arange(cov.shape[-3]), path.shape[1], rng)
    if first_state is not None:
        path[0] = first_state
    return propagate(T, which, joined, path)


def _noise_sizes(panel: Panel) -> FloatArray:
    """What multiplies each variable's draw from Q, as (rows, variables)."""
    species = np.repeat(panel.weights[:, None] ** -0.5, len(panel.species), axis=1)
    return linalg.padded_vector(species, len(panel.variable_names), 1)


@np.errstate(over="ignore", invalid="ignore")
def simulate_states(
    spec: Specification, system: StateSpace, count: int, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """The whole state in each row, and the species' noise in the step into it.

    That noise acts as an intercept does. In continuous time it is the mean over the interval.
    """
    panel, dynamics, p = spec.panel, spec.dynamics, spec.dynamics.p
    kinds, Q = dynamics.kinds, system.matrices.Q
    sizes = _noise_sizes(panel)
    noise = _normal(Q, panel.stratum, count, rng) * sizes[:, None]
    impact = kinds.from_strata(dynamics.impact(system.matrices))
    if system.J is not None:
        impact = np.concatenate([system.J @ impact[..., :p, :], impact[..., p:, :]], axis=-2)
    path = noise.copy() if dynamics.is_plain else _times(impact, kinds.of_row, noise)
    if dynamics.changes_noise:  # What happens within an interval, or on arrival, is noise too.
        impact = impact * sizes[kinds.row, None]
        rest = system.W - impact @ kinds.from_strata(Q) @ impact.mT
        path += _normal(rest, kinds.of_row, count, rng)
    return _states(spec, system, path, rng), noise[..., :p]


@np.errstate(over="ignore", invalid="ignore")
def simulate(
    spec: Specification,
    system: StateSpace,
    count: int,
    rng: np.random.Generator,
    shocks: Shocks = Shocks(),  # noqa: B008 (it is immutable)
    stretch: tuple[IntArray, Normal] | None = None,
    signal_only: bool = False,
) -> FloatArray:
    """Every series in every row, with no gaps; or with `signal_only`, before it is sampled.

    `stretch` has some rows to keep to, and the state of every row given earlier data,
    from which each run of those rows begins.
    """
    panel, observation = spec.panel, spec.observation
    rows = np.arange(len(panel.stratum)) if stretch is None else stretch[0]
    path, stratum, kind = shocks.process, panel.stratum[rows], spec.dynamics.kinds.of_row[rows]
    if path is None and spec.dynamics.changes_noise:
        path = _normal(system.W, kind, count, rng)
    else:
        if path is None:
            path = _normal(system.matrices.Q, stratum, count, rng) * _noise_sizes(panel)[rows, None]
        if not spec.dynamics.is_plain:
            path = _times(spec.dynamics.impact(system.matrices), stratum, path)
    errors = shocks.observation
    if errors is None and observation.has_error and not signal_only:
        errors = _normal(system.H, observation.kind[rows], count, rng)

    series = _states(spec, system, path, rng, shocks.first_state, stretch)

    if not np.array_equal(observation.slot, np.arange(series.shape[-1])):
        series = series[..., observation.slot]
    if system.d is not None:
        series += _by_row(system.d, rows)
    if signal_only:
        return series
    if errors is not None:
        series = series + errors
    for family, own in observation.families():
        params = observation.family_params(system.matrices, rows[:, None], own)
        params = params[:, None] if params.ndim == 3 else params.swapaxes(0, 1)
        size = observation.size[rows][:, None, own]
        series[..., own] = family.draw(series[..., own], size, params, rng)
    return series


@dataclass(frozen=True)
class Simulator:
    """Data sets like a model's own: the same covariates, runs, gaps and given rows."""

    spec: Specification
    residuals: FloatArray | None = None  # whitened, in the rows `pairs`; else noise is normal
    stationary: bool = False  # runs start in the stationary distribution, whatever the model

    @classmethod
    def of_residuals(
        cls, spec: Specification, params: FloatArray, residuals: FloatArray, stationary: bool
    ) -> "Simulator":
        """One that draws whole rows of `residuals`, centred, within each stratum."""
        panel = spec.panel
        whole = np.where(panel.pairs[:, None], residuals, np.nan)
        centred = (whole - panel.stratum_means(whole)[panel.stratum])[panel.pairs]
        rows = np.bincount(panel.stratum, panel.pairs, panel.n_strata).clip(1)
        left = 1 - spec.structure.absorbed / rows  # the share of Q that the residuals show
        root = linalg.matrix_root(spec.structure.matrices(params).Q * left[:, None, None])
        whiten = np.linalg.pinv(root, hermitian=True)[panel.stratum[panel.pairs]]
        return cls(spec, linalg.apply(whiten, centred), stationary)

    def with_new_sites(
        self, params: FloatArray, count: int, rng: np.random.Generator
    ) -> tuple["Simulator", FloatArray]:
        """A simulator and its parameters, in which each data set has drawn its sites' B anew."""
        spec = self.spec
        if spec.panel.sites is None:
            return self, params
        spread = (spec.panel.sites.spread * spec.deviating)[spec.deviating]
        deviations = spread * rng.standard_normal((count, len(spread)))
        stack = np.hstack([np.broadcast_to(params, (count, params.shape[-1])), deviations])
        return replace(self, spec=spec.with_free_deviations), stack

    def state_space(self, params: FloatArray) -> StateSpace:
        if self.stationary:
            return self.spec.with_stationary_start().state_space(params)
        return self.spec.state_space(params)

    def _from_first_states(self, system: StateSpace, params: FloatArray) -> StateSpace:
        """`system`, with the states that samples taken as given have updated."""
        if self.stationary or not self.spec.given:
            return system
        for at in np.ndindex(params.shape[:-1]):
            updated = Smoother(self.spec, params[at]).updated_system
            system.c[at] = updated.c
            if self.spec.updating.any():
                system.first_cov[at] = updated.first_cov
            if self.spec.arriving.any():
                system.W[at] = updated.W
        return system

    @property
    def needs_stationary(self) -> bool:
        return self.stationary or self.spec.choices.start == "stationary"

    def allows(self, params: FloatArray) -> bool:
        return self.spec.allows(self.state_space(params))

    def _resampled(self, Q: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        assert self.residuals is not None
        panel, root = self.spec.panel, linalg.matrix_root(Q)
        owner = panel.stratum[panel.pairs]
        sizes = np.bincount(owner, minlength=panel.n_strata)
        offset, size = (np.cumsum(sizes) - sizes)[panel.stratum], sizes[panel.stratum]
        picks = (rng.random((len(size), count)) * size[:, None]).astype(np.intp) + offset[:, None]
        if root.ndim > 3:
            return _times(root, panel.stratum, self.residuals.take(picks, axis=0, mode="clip"))
        return linalg.apply(root[owner], self.residuals).take(picks, axis=0, mode="clip")

    @property
    def kind(self) -> str:
        return "parametric" if self.residuals is None else "residual"

    def __call__(self, params: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        simulator, params = self.with_new_sites(params, count, rng)
        return simulator._series(params, count, rng)

    def _series(self, params: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
        spec, panel = self.spec, self.spec.panel
        system = self._from_first_states(self.state_space(params), params)
        shocks = Shocks()
        if self.residuals is not None:
            shocks = Shocks(process=self._resampled(system.matrices.Q, count, rng))
        series = simulate(spec, system, count, rng, shocks)
        if spec.first_state.takes_first_row and not self.stationary:
            series[panel.firsts] = panel.series[panel.firsts, None]
        row, column = np.nonzero(np.isnan(panel.series) | spec.arriving)
        series[row, :, column] = panel.series[row, column, None]
        return series
