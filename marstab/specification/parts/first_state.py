"""The distribution of the state in each run's first row."""

from typing import NamedTuple

import numpy as np

from marstab._base import BoolArray, FloatArray
from marstab.data.panel import Panel
from marstab.numerics import linalg
from marstab.specification.parts.observation import Observation
from marstab.specification.parts.one_step import OneStep
from marstab.specification.parts.system import Gradient, InitialMoments, Sampling, StateSpace, Steps
from marstab.specification.structure import Matrices

_TINY = 1e-12  # added to variances that are used as weights, since one may be zero


class Normal(NamedTuple):
    """Means and covariances."""

    mean: FloatArray
    cov: FloatArray


class FirstState:
    """Each variable independently around its group's level. The kinds refine this."""

    takes_first_row = False  # whether that row is given, and so left out of the likelihood
    is_linear = True  # in the matrices that the dynamics read

    def __init__(self, panel: Panel, dynamics: OneStep, observation: Observation) -> None:
        self.panel, self.dynamics, self.observation = panel, dynamics, observation
        self.p, self._group = dynamics.p, panel.group[panel.firsts]

    def _levels(self) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of each variable in each run's group."""
        at = np.ix_(self._group, self.panel.variable_columns)
        return self.panel.moments.mean[at], self.panel.moments.variance[at]

    def _around(self, mean: FloatArray, variance: FloatArray, earlier: FloatArray) -> Normal:
        """States from the variables. Their earlier values have the variance `earlier`."""
        dynamics = self.dynamics
        centre, spread = np.zeros((2, len(mean), dynamics.n_states))
        centre[:, dynamics.slots], spread[:, dynamics.slots] = mean, variance
        centre[:, dynamics.past_slots] = mean[:, dynamics.past_variables]
        spread[:, dynamics.past_slots] = earlier[:, dynamics.past_variables]
        return self.without_past(Normal(centre, spread[..., None] * np.eye(dynamics.n_states)))

    def without_past(self, first: Normal) -> Normal:
        """`first`, less the earlier values of the runs that carry those from the row before."""
        if self.panel.presample is None:
            return first
        kept = np.ones(first.mean.shape)
        kept[np.ix_(self.panel.presample[self.panel.firsts], self.dynamics.past_slots)] = 0
        return Normal(first.mean * kept, first.cov * linalg.outer(kept, kept))

    @staticmethod
    def _stacked(fixed: Normal, steps: Steps) -> Normal:
        """A copy of `fixed` for each parameter vector."""
        zero = np.zeros(steps.c.shape[:-2], steps.c.dtype)[..., None, None]
        return Normal(fixed.mean + zero, fixed.cov + zero[..., None])

    def distribution(self, m: Matrices, steps: Steps, sampling: Sampling) -> Normal:
        raise NotImplementedError

    def pull_back(
        self, system: StateSpace, grad_mean: FloatArray, grad: Gradient, cells: Matrices
    ) -> None:
        """Pass the gradient by the first states on: to the other parts' in `grad`, or to cells."""

    @property
    def certain(self) -> BoolArray:
        """The species whose first state has no variance."""
        return np.zeros(self.p, dtype=bool)

    def start_params(self, rough: InitialMoments, cells: Matrices) -> None:
        """Write starting values for any cells of its own."""

    def add_information(self, rough: InitialMoments, index: Matrices, total: FloatArray) -> None:
        """Add the rough information about those cells to `total`."""


class Conditional(FirstState):
    """N(y - d, H), with replicates weighted by their precision.

    A variable with no normal sample there is around its group's level. A count or a censored
    value then updates that in the filter: see `Specification.updating`.
    """

    takes_first_row = True

    def __init__(self, panel: Panel, dynamics: OneStep, observation: Observation) -> None:
        super().__init__(panel, dynamics, observation)
        samples, variables = panel.series[panel.firsts], np.arange(len(dynamics.slots))
        normal = np.isfinite(samples) & ~panel.not_normal[panel.firsts]
        sees = observation.variable == variables[:, None]
        self._sampled = normal[:, None] & sees  # (runs, variables, series)
        self._samples, given = np.nan_to_num(samples), self._sampled.any(axis=-1)
        self._replicated = bool((self._sampled.sum(axis=-1) > 1).any())
        level = variance = np.zeros(given.shape)
        if not given.all() or dynamics.past_slots.size:
            level, variance = self._levels()
        level = np.where(given, panel.variables[panel.firsts], level)
        self._fixed = self._around(level, variance * ~given, variance)
        self._fixed.mean[:, dynamics.slots] *= ~given
        # A level is one of samples, so it loses the offset that a sample there would have.
        self._unsampled = ~given[..., None] * np.eye(len(sees.T))[observation.leading]

    def _weights(self, H: FloatArray) -> FloatArray:
        """Each sample's share in the mean of its variable."""
        if not self._replicated:
            return self._sampled
        weights = self._sampled / (linalg.diagonal(H)[..., None, :] + _TINY)
        total = weights.sum(axis=-1, keepdims=True)
        return weights / np.where(total == 0, 1, total)

    def _first_H(self, H: FloatArray) -> FloatArray:
        return H[..., self.observation.kind[self.panel.firsts], :, :]

    def distribution(self, m: Matrices, steps: Steps, sampling: Sampling) -> Normal:
        (mean, cov), slots = self._stacked(self._fixed, steps), self.dynamics.slots
        H = self._first_H(sampling.H)
        weights = self._weights(H)
        mean[..., slots] += linalg.apply(weights, self._samples)
        if sampling.d is not None:
            offsets = sampling.d[..., self.panel.firsts, :]
            mean[..., slots] -= linalg.apply(weights + self._unsampled, offsets)
        if self.observation.has_error:
            cov[..., slots[:, None], slots] += weights @ H @ weights.mT
        return Normal(mean, cov)

    def pull_back(
        self, system: StateSpace, grad_mean: FloatArray, grad: Gradient, cells: Matrices
    ) -> None:
        if grad.d is None and grad.variance is None:
            return
        firsts, slots, H = self.panel.firsts, self.dynamics.slots, self._first_H(system.H)
        weights, grad_mean = self._weights(H), grad_mean[:, slots]
        if grad.d is not None:
            grad.d[firsts] -= linalg.apply((weights + self._unsampled).mT, grad_mean)
        if grad.variance is None:
            return
        grad_spread = linalg.diagonal(grad.first_cov)[:, slots]
        grad.variance[firsts] += linalg.apply(weights.mT**2, grad_spread)
        if self._replicated:
            # A sample with more error pulls the mean less: d mean / d H = -weight * gap / H.
            gaps = self._samples - system.c[firsts][:, self.observation.slot]
            if system.d is not None:
                gaps -= system.d[firsts]
            pulls = linalg.apply(weights.mT, grad_mean) * gaps
            grad.variance[firsts] -= pulls / (linalg.diagonal(H) + _TINY)


class Arriving(FirstState):
    """Species that arrive, each as `WithAbsences` has it."""

    def distribution(self, m: Matrices, steps: Steps, sampling: Sampling) -> Normal:
        mean, variance = self._levels()
        return self._stacked(self._around(mean, variance, variance), steps)


class Stationary(FirstState):
    """N((I - T)^-1 c, V) with V = T V T' + W, at the first row's covariates; NaN if none."""

    is_linear = False

    def __init__(self, panel: Panel, dynamics: OneStep, observation: Observation) -> None:
        super().__init__(panel, dynamics, observation)
        self._kinds = np.unique(dynamics.kind[panel.firsts], return_inverse=True)

    def distribution(self, m: Matrices, steps: Steps, sampling: Sampling) -> Normal:
        kinds, own = self._kinds
        T, W = steps.T[..., kinds, :, :], steps.W[..., kinds, :, :]
        forcing, settles = steps.c[..., self.panel.firsts, :, None], linalg.is_stationary(T)
        mean = linalg.equilibrium(T[..., own, :, :], forcing, settles[..., own])
        return Normal(mean[..., 0], linalg.lyapunov(T, W, settles)[..., own, :, :])

    def pull_back(
        self, system: StateSpace, grad_mean: FloatArray, grad: Gradient, cells: Matrices
    ) -> None:
        # The adjoints solve the same two equations, with T transposed.
        firsts, kind = self.panel.firsts, self.dynamics.kind[self.panel.firsts]
        T, settles = system.T[kind], np.ones(len(kind), dtype=bool)
        grad.c[firsts] = linalg.equilibrium(T.mT, grad_mean[..., None], settles)[..., 0]
        adjoint = linalg.lyapunov(T.mT, grad.first_cov, settles)
        through_mean = linalg.outer(grad.c[firsts], system.c[firsts])
        np.add.at(grad.T, kind, through_mean + 2 * adjoint @ T @ system.first_cov)
        np.add.at(grad.W, kind, adjoint)


class Given(FirstState):
    """The species have a distribution that the user gave."""

    def __init__(
        self, panel: Panel, dynamics: OneStep, observation: Observation, species: Normal
    ) -> None:
        super().__init__(panel, dynamics, observation)
        mean, variance = self._levels()
        self._fixed, p = self._around(mean, variance, variance), self.p
        self._fixed.mean[:, :p], self._fixed.cov[:, :p, :p] = species

    def distribution(self, m: Matrices, steps: Steps, sampling: Sampling) -> Normal:
        return self._stacked(self._fixed, steps)

    @property
    def certain(self) -> BoolArray:
        return np.diagonal(self._fixed.cov[0])[: self.p] == 0


class Estimated(Given):
    """The species' first state is a parameter, x0, with no variance."""

    def __init__(self, panel: Panel, dynamics: OneStep, observation: Observation) -> None:
        p = dynamics.p
        super().__init__(panel, dynamics, observation, Normal(np.zeros(p), np.zeros((p, p))))

    def distribution(self, m: Matrices, steps: Steps, sampling: Sampling) -> Normal:
        first = super().distribution(m, steps, sampling)
        first.mean[..., : self.p] = m.x0
        return first

    def pull_back(
        self, system: StateSpace, grad_mean: FloatArray, grad: Gradient, cells: Matrices
    ) -> None:
        cells.x0[:] += grad_mean[:, : self.p]

    def start_params(self, rough: InitialMoments, cells: Matrices) -> None:
        seen = self.panel.mean[self.panel.firsts]
        cells.x0[:] = np.where(np.isnan(seen), rough.mean[self._group, : self.p], seen)

    def add_information(self, rough: InitialMoments, index: Matrices, total: FloatArray) -> None:
        free = index.x0 >= 0
        total[index.x0[free], index.x0[free]] += rough.precision[self._group, : self.p][free]
