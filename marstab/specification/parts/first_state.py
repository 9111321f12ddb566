"""The distribution of the state's moving slots in each run's first row."""

from collections.abc import Callable

import numpy as np

from marstab._base import BoolArray, FloatArray
from marstab.data.panel import Panel
from marstab.families.family import Gaussian
from marstab.numerics import linalg
from marstab.specification.parts.observation import Observation
from marstab.specification.state_space import (
    Gradient,
    InitialMoments,
    Normal,
    OwnsCells,
    Sampling,
    Steps,
)
from marstab.specification.structure import Matrices
from marstab.specification.transforms.dynamics import Dynamics

_TINY = 1e-12  # added to variances that are used as weights, since one may be zero

# Takes the gradient by the first states, and adds to that by the state space or by the cells.
Adjoint = Callable[[Normal, Gradient, Matrices], None]


def _no_parameters(grad_first: Normal, grad: Gradient, cells: Matrices) -> None:
    """The adjoint of first states that no parameter moves."""


class FirstState(OwnsCells):
    """Each variable is independently around its stratum's level. The subclasses refine this."""

    takes_first_row = False  # whether that row is given, and so left out of the likelihood
    is_linear = True  # in the matrices that the dynamics read

    def __init__(self, panel: Panel, dynamics: Dynamics, observation: Observation) -> None:
        self.panel, self.dynamics, self.observation = panel, dynamics, observation
        self.p, self._stratum = dynamics.p, panel.stratum[panel.firsts]
        past = dynamics.layout.past
        self._past_slots = np.array([x.slot for x in past], dtype=np.intp)
        self._past_variables = np.array([x.variable for x in past], dtype=np.intp)

    def _levels(self) -> Gaussian:
        """The mean and variance of each variable in each run's stratum."""
        at = np.ix_(self._stratum, self.panel.variable_columns)
        return Gaussian(self.panel.moments.mean[at], self.panel.moments.variance[at])

    def _by_slot(self, now: Gaussian, earlier: Gaussian) -> Gaussian:
        """Independent slots, from the variables' current and earlier values."""
        slots = Gaussian(*np.zeros((2, len(self._stratum), self.dynamics.layout.n_moving)))
        for part, of_now, of_earlier in zip(slots, now, earlier, strict=True):
            part[:, self.dynamics.slots] = of_now
            part[:, self._past_slots] = of_earlier[:, self._past_variables]
            part *= self.not_carried
        slots.variance[:, self.dynamics.layout.blocks.get("factors", slice(0))] = 1
        return slots

    @property
    def not_carried(self) -> BoolArray:
        """Each run's slots but for the earlier values that it carries from the row before."""
        fresh = np.ones((len(self._stratum), self.dynamics.layout.n_moving), dtype=bool)
        if self.panel.presample is not None:
            fresh[np.ix_(self.panel.presample[self.panel.firsts], self._past_slots)] = False
        return fresh

    @staticmethod
    def _stacked(slots: Gaussian, steps: Steps, is_certain: bool = False) -> Normal:
        """A copy of `slots` for each parameter vector."""
        zero = np.zeros((*steps.c.shape[:-2], 1, 1), steps.c.dtype)
        mean, size = slots.mean + zero, slots.mean.shape[-1]
        if is_certain:  # With many lags, real zeros for every run would fill the memory.
            return Normal(mean, np.broadcast_to(zero[..., None], (*mean.shape, size)))
        return Normal(mean, (slots.variance + zero)[..., None] * np.eye(size))

    def forward(self, m: Matrices, steps: Steps, sampling: Sampling) -> tuple[Normal, Adjoint]:
        """Each run's first state, and the way back for its gradient."""
        levels = self._levels()
        return self._stacked(self._by_slot(levels, levels), steps), _no_parameters

    @property
    def certain(self) -> BoolArray:
        """The species whose first state has no variance."""
        return np.zeros(self.p, dtype=bool)


class Conditional(FirstState):
    """N(y - d, H), with replicates weighted by their precision.

    A variable with no normal sample there is around its stratum's level. A count or a censored
    value then updates that in the filter: see `Specification.updating`.
    """

    takes_first_row = True

    def __init__(self, panel: Panel, dynamics: Dynamics, observation: Observation) -> None:
        super().__init__(panel, dynamics, observation)
        samples, variables = panel.series[panel.firsts], np.arange(len(dynamics.slots))
        normal = np.isfinite(samples) & ~panel.not_normal[panel.firsts]
        sees = observation.variable == variables[:, None]
        self._sampled = normal[:, None] & sees  # (runs, variables, series)
        self._samples, given = np.nan_to_num(samples), self._sampled.any(axis=-1)
        self._replicated = bool((self._sampled.sum(axis=-1) > 1).any())
        level = variance = np.zeros(given.shape)
        if not given.all() or self._past_slots.size:
            level, variance = self._levels()
        now = Gaussian(level * ~given, variance * ~given)
        # The presample's rows replace a species' earlier values before any step reads them.
        earlier = Gaussian(
            np.where(given, panel.variables[panel.firsts], level), variance * (variables >= self.p)
        )
        self._fixed = self._by_slot(now, earlier)
        self._is_certain = not (observation.has_error or self._fixed.variance.any())
        # A level is one of samples, so it loses the offset that a sample there would have.
        self._unsampled = ~given[..., None] * np.eye(len(sees.T))[observation.leading]

    def _weights(self, H: FloatArray) -> FloatArray:
        """Each sample's share in the mean of its variable."""
        if not self._replicated:
            return self._sampled
        weights = self._sampled / (linalg.diagonal(H)[..., None, :] + _TINY)
        total = weights.sum(axis=-1, keepdims=True)
        return weights / np.where(total == 0, 1, total)

    def forward(self, m: Matrices, steps: Steps, sampling: Sampling) -> tuple[Normal, Adjoint]:
        firsts, slots = self.panel.firsts, self.dynamics.slots
        mean, cov = self._stacked(self._fixed, steps, self._is_certain)
        H = sampling.H[..., self.observation.kind[firsts], :, :]
        weights = self._weights(H)
        mean[..., slots] += linalg.apply(weights, self._samples)
        if sampling.d is not None:
            mean[..., slots] -= linalg.apply(weights + self._unsampled, sampling.d[..., firsts, :])
        if self.observation.has_error:
            cov[..., slots[:, None], slots] += weights @ H @ weights.mT

        def adjoint(grad_first: Normal, grad: Gradient, cells: Matrices) -> None:
            grad_mean = grad_first.mean[:, slots]
            if grad.d is not None:
                grad.d[firsts] -= linalg.apply((weights + self._unsampled).mT, grad_mean)
            if grad.variance is None:
                return
            grad_variance = linalg.diagonal(grad_first.cov)[:, slots]
            grad.variance[firsts] += linalg.apply(weights.mT**2, grad_variance)
            if self._replicated:
                # A sample with more error pulls the mean less: d mean / d H = -weight * gap / H.
                gaps = self._samples - mean[:, self.observation.slot]
                if sampling.d is not None:
                    gaps -= sampling.d[firsts]
                pulls = linalg.apply(weights.mT, grad_mean) * gaps
                grad.variance[firsts] -= pulls / (linalg.diagonal(H) + _TINY)

        return Normal(mean, cov), adjoint


class Stationary(FirstState):
    """N((I - T)^-1 c, V) with V = T V T' + W, at the first row's covariates; NaN if none."""

    is_linear = False

    def __init__(self, panel: Panel, dynamics: Dynamics, observation: Observation) -> None:
        super().__init__(panel, dynamics, observation)
        self._kind = dynamics.kinds.of_row[panel.firsts]
        self._distinct = np.unique(self._kind, return_inverse=True)

    def forward(self, m: Matrices, steps: Steps, sampling: Sampling) -> tuple[Normal, Adjoint]:
        (kinds, of_run), firsts = self._distinct, self.panel.firsts
        size = self.dynamics.layout.n_moving
        moving = steps.leading(size)
        T, W = moving.T[..., kinds, :, :], moving.W[..., kinds, :, :]
        settles = linalg.is_stationary(T)
        cov = linalg.lyapunov(T, W, settles)[..., of_run, :, :]
        T, settles = T[..., of_run, :, :], settles[..., of_run]
        mean = linalg.equilibrium(T, moving.c[..., firsts, :, None], settles)[..., 0]

        def adjoint(grad_first: Normal, grad: Gradient, cells: Matrices) -> None:
            # The adjoints solve the same two equations, with T transposed.
            grad_c = linalg.equilibrium(T.mT, grad_first.mean[..., None], settles)[..., 0]
            grad_W = linalg.lyapunov(T.mT, grad_first.cov, settles)
            grad_T = linalg.outer(grad_c, mean) + 2 * grad_W @ T @ cov
            grad.c[firsts, :size] = grad_c
            np.add.at(grad.T[:, :size, :size], self._kind, grad_T)
            np.add.at(grad.W[:, :size, :size], self._kind, grad_W)

        return Normal(mean, cov), adjoint


class Known(FirstState):
    """The species have a distribution that the user gave."""

    def __init__(
        self, panel: Panel, dynamics: Dynamics, observation: Observation, species: Normal
    ) -> None:
        super().__init__(panel, dynamics, observation)
        self._species = species

    def forward(self, m: Matrices, steps: Steps, sampling: Sampling) -> tuple[Normal, Adjoint]:
        first, adjoint = super().forward(m, steps, sampling)
        first.mean[..., : self.p], first.cov[..., : self.p, : self.p] = self._species
        return first, adjoint

    @property
    def certain(self) -> BoolArray:
        return np.diagonal(self._species.cov) == 0


class Estimated(Known):
    """The species' first state is a parameter, x0, with no variance."""

    def __init__(self, panel: Panel, dynamics: Dynamics, observation: Observation) -> None:
        p = dynamics.p
        super().__init__(panel, dynamics, observation, Normal(np.zeros(p), np.zeros((p, p))))

    def forward(self, m: Matrices, steps: Steps, sampling: Sampling) -> tuple[Normal, Adjoint]:
        first, _ = super().forward(m, steps, sampling)
        first.mean[..., : self.p] = m.x0

        def adjoint(grad_first: Normal, grad: Gradient, cells: Matrices) -> None:
            cells.x0[:] += grad_first.mean[:, : self.p]

        return first, adjoint

    def start_params(self, rough: InitialMoments, cells: Matrices) -> None:
        seen = self.panel.mean[self.panel.firsts]
        cells.x0[:] = np.where(np.isnan(seen), rough.mean[self._stratum, : self.p], seen)

    def add_information(self, rough: InitialMoments, index: Matrices, total: FloatArray) -> None:
        free = index.x0 >= 0
        total[index.x0[free], index.x0[free]] += rough.precision[self._stratum, : self.p][free]
