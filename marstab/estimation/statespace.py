"""The model in state-space form, and the way back for gradients.

The state z holds the species, then for each latent covariate its recent values
and shocks. A step is z[t] = M (c0[t] + T0 z[t-1] + noise), where M passes a
latent covariate's new value on to the species within the same step.

Everything here is indexed by the row that a transition leads *to*. A row that
begins a piece has T = 0, and its prior for intercept and covariance.
"""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray
from marstab.data.panel import Panel
from marstab.dynamics import linalg
from marstab.estimation.latent_form import LatentForm
from marstab.specification.parameters import Matrices, Structure


class System(NamedTuple):
    """The state-space matrices at one value of the parameters."""

    matrices: Matrices
    T: Any  # (groups, states, states)
    W: Any  # the same: covariance of a step's noise
    H: Any  # (groups, series, series)
    intercept: Any  # (rows, states); the prior mean in a piece's first row
    prior_cov: Any  # (pieces, states, states)
    offset: Any  # (rows, species): the effect of covariates on the observations
    drift: Any  # (rows, species): A + C u


class Gradient(NamedTuple):
    """Derivatives of the log-likelihood by the parts of a `System`."""

    T: FloatArray
    W: FloatArray
    R: FloatArray  # (groups, variables): by each observation variance
    intercept: FloatArray
    prior_cov: FloatArray
    offset: FloatArray | None


class StateSpace:
    """One panel and one structure in state-space form."""

    def __init__(self, panel: Panel, structure: Structure) -> None:
        self.panel, self.structure = panel, structure
        _, replicates, p = panel.y.shape
        self.p, self.latent = p, LatentForm(p, structure.orders, panel.latent)
        self.k_states = self.latent.k_states
        # Series are replicates of the species, then the latent covariates.
        variables = np.arange(p + len(structure.orders))
        self.variable = np.concatenate([np.tile(variables[:p], replicates), variables[p:]])
        self.design = np.eye(self.k_states)[self.latent.slots[self.variable]]
        batch = np.append(np.arange(replicates).repeat(p), np.zeros(len(variables) - p))
        self._together = batch[:, None] == batch
        ends = np.searchsorted(panel.group, np.arange(panel.n_groups + 1))
        self.spans = [slice(a, b) for a, b in zip(ends[:-1], ends[1:], strict=True)]
        u = panel.filled(panel.u)
        self.u_state = u * (panel.in_state & ~panel.latent)
        self.u_observed = u * ~panel.in_state
        self.has_offset = not panel.in_state.all()
        self._piece_group = panel.group[panel.firsts]
        self._learn_prior(panel)

    def with_data(self, panel: Panel) -> "StateSpace":
        """The form for other values with the same gaps."""
        other = copy.copy(self)
        other.panel = panel
        other._learn_prior(panel)
        return other

    def with_obs(self, obs: FloatArray) -> "StateSpace":
        """The form with the same priors, filtering `obs` instead."""
        other = copy.copy(self)
        other.obs = obs
        return other

    def _learn_prior(self, panel: Panel) -> None:
        """The parts of each piece's prior that come from the data alone."""
        p, firsts, slots = self.p, panel.firsts, self.latent.slots
        hidden = panel.u[:, panel.latent]
        self.series = np.hstack([panel.y.reshape(len(hidden), -1), hidden])
        self.obs = self.series.copy()
        values = panel.variables
        conditional = self.structure.start == "conditional"
        given = np.isfinite(values[firsts]) & conditional
        level, variance = values[firsts], np.zeros(given.shape)
        if not given.all() or self.latent.lag_slots.size:
            variance = panel.group_variances(values)[self._piece_group]
            level = np.where(given, level, panel.group_means(values)[self._piece_group])
        self._mean, spread = np.zeros((2, len(firsts), self.k_states))
        self._mean[:, slots], spread[:, slots] = level, variance * ~given
        self._mean[:, self.latent.lag_slots] = level[:, self.latent.lag_owners]
        spread[:, self.latent.lag_slots] = variance[:, self.latent.lag_owners]
        self._cov = spread[:, :, None] * np.eye(self.k_states)
        if conditional:
            self.obs[firsts] = np.nan
        elif self.structure.prior is not None:
            self._mean[:, :p], self._cov[:, :p, :p] = self.structure.prior
        else:
            self._cov[:, :p, :p] = 0

    @property
    def observed(self) -> BoolArray:
        """The values that the likelihood counts."""
        return np.isfinite(self.obs)

    @property
    def counted_rows(self) -> Any:
        """The rows with any of those."""
        return self.observed.any(axis=1)

    @cached_property
    def _first_weights(self) -> FloatArray:
        """The share of R in the covariance of the mean of a first row's replicates."""
        seen = np.isfinite(self.series[self.panel.firsts])[:, :, None]
        share = seen * np.eye(len(self.latent.slots))[self.variable]
        share /= share.sum(axis=1, keepdims=True).clip(1)
        return share.mT @ self._together @ share

    def _by_row(self, effects: Any, u: FloatArray) -> Any:
        if len(self.spans) == 1:
            return u @ effects[0].T
        return linalg.apply(effects[self.panel.group], u)

    def system(self, params: Any) -> System:
        """The matrices at `params`, which may be complex."""
        m, panel, p = self.structure.matrices(params), self.panel, self.p
        drift = m.A[panel.group] + self._by_row(m.C, self.u_state)
        offset = self._by_row(m.C, self.u_observed) if self.has_offset else None
        T, W, intercept = m.B, m.Q, drift.copy()
        if self.structure.orders:
            T, W, intercept = self.latent.assemble(m, drift, panel.group)
        H = m.R
        if panel.y.shape[1] > 1:
            H = H[:, self.variable[:, None], self.variable] * self._together

        start, group = self.structure.start, self._piece_group
        mean, cov = self._mean.astype(params.dtype), self._cov.astype(params.dtype)
        if start == "stationary":
            settles = linalg.is_stationary(T)
            mean = linalg.equilibrium(T[group], intercept[panel.firsts, :, None], settles[group])
            mean, cov = mean[..., 0], linalg.lyapunov(T, W, settles)[group]
        elif start == "estimated":
            mean[:, :p] = m.x0
        elif start == "conditional":
            cov[self.latent.grid] += m.R[group] * self._first_weights
            if offset is not None:
                mean[:, :p] -= offset[panel.firsts]
        intercept[panel.firsts] = mean
        return System(m, T, W, H, intercept, cov, offset, drift)

    def pull_back(self, system: System, gradient: Gradient) -> FloatArray:
        """The score, from the gradient by the system's parts, which it overwrites."""
        panel, m, p, group = self.panel, system.matrices, self.p, self._piece_group
        by_T, by_W, by_variance, by_intercept, by_cov, by_offset = gradient
        by_mean = by_intercept[panel.firsts]
        by_intercept[panel.firsts] = 0
        by_R = by_variance[:, :, None] * np.eye(m.R.shape[-1])
        by_x0 = by_mean[: len(m.x0), :p]
        if self.structure.start == "conditional":
            np.add.at(by_R, group, by_cov[self.latent.grid] * self._first_weights)
            if by_offset is not None:
                by_offset[panel.firsts] -= by_mean[:, :p]
        elif self.structure.start == "stationary":
            T, settles = system.T[group], np.ones(len(group), dtype=bool)
            pushed = linalg.equilibrium(T.mT, by_mean[..., None], settles)[..., 0]
            adjoint = linalg.lyapunov(T.mT, by_cov, settles)
            by_intercept[panel.firsts] = pushed
            through_mean = linalg.outer(pushed, system.intercept[panel.firsts])
            np.add.at(by_T, group, through_mean + 2 * adjoint @ T @ system.prior_cov)
            np.add.at(by_W, group, adjoint)

        result = Matrices(np.zeros(m.coef.shape), by_W, by_R, np.zeros(m.arma.shape), by_x0)
        if self.structure.orders:
            result = self.latent.pull_back(m, by_T, by_W, by_intercept, self.spans, result)
        else:
            result.B[:] = by_T
        for g, span in enumerate(self.spans):
            by_drift = by_intercept[span, :p]
            result.A[g] = by_drift.sum(axis=0)
            result.C[g] += by_drift.T @ self.u_state[span]
            if by_offset is not None:
                result.C[g] += by_offset[span].T @ self.u_observed[span]
        return self.structure.pull_back(result)

    def signal(self, system: System, states: FloatArray) -> FloatArray:
        """The mean of each series given `states`, which are (rows, ..., states)."""
        signal = states @ self.design.T
        if self.has_offset:
            offset = self.series_offset(system)
            signal += offset.reshape(len(offset), *[1] * (states.ndim - 2), -1)
        return signal

    def series_offset(self, system: System) -> Any:
        """The effect of covariates on each series."""
        hidden = np.zeros((len(system.offset), len(self.structure.orders)))
        return np.hstack([system.offset, hidden])[:, self.variable]

    def allows(self, system: System) -> bool:
        """Whether the system defines a distribution at all."""
        if not np.isfinite(system.prior_cov).all():
            return False  # a stationary start for an explosive B
        Q = system.matrices.Q.real
        return not self.structure.partly_fixed_Q or linalg.is_covariance(Q)
