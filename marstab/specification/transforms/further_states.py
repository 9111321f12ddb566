"""The transforms that add earlier values, hidden drivers or random intercepts to the state."""

from dataclasses import replace

import numpy as np

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.dynamics.measures import System
from marstab.numerics.linalg import apply, diagonal, padded, padded_vector
from marstab.specification.state_space import InitialMoments, Steps
from marstab.specification.structure import Matrices, Structure
from marstab.specification.transforms.layout import Past, StateLayout, StepKinds, shift_matrix
from marstab.specification.transforms.transform import Adjoint, Transform


class Lags(Transform):
    """Adds B_2 x[t-2] + B_3 x[t-3] + ..., in companion form: the state keeps those values."""

    keeps_regression = True
    keeps_B = False

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        self._delayed = panel.regressors.delayed
        past, latest = [], list(inner.variables)
        for slot, species in enumerate(self._delayed.species.tolist(), inner.size):
            past.append(Past(slot, latest[species], species))
            latest[species] = slot
        names = [panel.covariates[column] for column in self._delayed.column]
        self.layout = inner.with_block("lags", names, past=past)
        self._shift = shift_matrix(past, self.layout.size)

    @staticmethod
    def applies(panel: Panel) -> bool:
        return panel.regressors.order > 1

    def _companion(self, T: FloatArray, effects: FloatArray) -> FloatArray:
        companion = padded(T, self.layout.size) + self._shift
        companion[..., : self.p, self.n_inner :] = effects
        return companion

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        size, columns = self.layout.size, self._delayed.column
        T = self._companion(steps.T, self.kinds.from_strata(m.C[..., columns]))

        def adjoint(grad: Steps, cells: Matrices) -> Steps:
            cells.C[..., columns] += self.kinds.sum_by_stratum(grad.T[:, : self.p, self.n_inner :])
            return grad.leading(self.n_inner)

        return Steps(T, padded(steps.W, size), padded_vector(steps.c, size)), adjoint

    def system(self, m: Matrices, system: System) -> System:
        size = self.layout.size
        return replace(
            system,
            B=self._companion(system.B, m.C[..., self._delayed.column]),
            Q=padded(system.Q, size),
            A=padded_vector(system.A, size),
            C=padded_vector(system.C.mT, size).mT,
            past=tuple(self._delayed.species.tolist()),
        )


# With no memory a driver is part of Q, and with no end to its memory it is part of A.
MEMORY_BOUNDS = (0.01, 0.99)
_FIRST_MEMORIES = (0.75, 0.4)  # of the first driver and the last


class Factors(Transform):
    """Adds L g[t-1] to the species' step. Each driver g is an AR(1) process of variance 1.

    Its memory over one step is rho. It acts as an intercept does, and begins anew in each run.
    """

    changes_noise = True

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        self.layout = inner.with_block("factors", panel.factor_names)
        self._lengths = panel.step_lengths[kinds.row, None]

    @staticmethod
    def applies(panel: Panel) -> bool:
        return panel.n_factors > 0

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        p, n, size, kinds = self.p, self.n_inner, self.layout.size, self.kinds
        own, J = np.arange(n, size), np.eye(p) if steps.J is None else steps.J
        L, rho = kinds.from_strata(m.L), m.rho[..., kinds.stratum, :]
        memory = rho**self._lengths
        T, W = padded(steps.T, size), padded(steps.W, size)
        T[..., :p, n:], T[..., own, own], W[..., own, own] = J @ L, memory, 1 - memory**2

        def adjoint(grad: Steps, cells: Matrices) -> Steps:
            grad_effects = grad.T[:, :p, n:]
            grad_memory = grad.T[:, own, own] - 2 * memory * grad.W[:, own, own]
            cells.L[:] += kinds.sum_by_stratum(J.mT @ grad_effects)
            cells.rho[:] += kinds.sum_by_stratum(grad_memory * self._lengths * memory / rho)
            grad_J = grad_effects @ L.mT + (0 if grad.J is None else grad.J)
            return grad.leading(n)._replace(J=grad_J)

        return Steps(T, W, padded_vector(steps.c, size), steps.J), adjoint

    def start_params(self, rough: InitialMoments, cells: Matrices) -> None:
        # The drivers take a share of the noise, along its first principal components.
        noise, count, share = cells.noise.mean(axis=0), self.panel.n_factors, rough.error_share[0]
        spread = np.sqrt(diagonal(noise))[:, None]
        values, vectors = np.linalg.eigh(noise / spread / spread.T)
        cells.L[:] = (spread * vectors * np.sqrt(share * values.clip(0.1)))[:, ::-1][:, :count]
        cells.noise[:] *= 1 - share / 2
        cells.rho[:] = np.linspace(*_FIRST_MEMORIES, count)
        # The likelihood has a peak at which the drivers hold the memory that species share, and
        # often one at which the links do. The first start and half of the others seek the former.
        if share < 0.5:
            links = cells.B * (1 - np.eye(self.p))
            cells.B[:] -= links
            cells.A[:] += apply(links, rough.mean[:, : self.p])

    def add_information(self, rough: InitialMoments, index: Matrices, total: FloatArray) -> None:
        steps = rough.transitions[:, None]
        of_loadings = (steps * rough.precision[:, : self.p])[..., None]
        for params, information in ((index.L, of_loadings), (index.rho, steps)):
            free = params >= 0
            np.add.at(total, (params[free],) * 2, np.broadcast_to(information, free.shape)[free])


def oriented(panel: Panel, structure: Structure, params: FloatArray) -> FloatArray:
    """`params` with the most lasting driver first, and each raising the species on the whole.

    Their order and signs do not change the likelihood, unless a parameter of theirs is held.
    """
    index = structure.index
    if not panel.n_factors or (index.L < 0).any() or (index.rho < 0).any():
        return params
    m, params = structure.matrices(params), params.copy()
    order = np.argsort(-m.rho, axis=-1, kind="stable")
    L = np.take_along_axis(m.L, order[:, None], axis=-1)
    effects = (L / np.nanstd(panel.mean, axis=0)[:, None]).sum(axis=1, keepdims=True)
    params[index.L] = np.where(effects < 0, -L, L)
    params[index.rho] = np.take_along_axis(m.rho, order, axis=-1)
    return params


class RandomIntercepts(Transform):
    """Adds a state for each species and level, which acts at every step as its stratum's A does."""

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        self.layout = inner.with_block(
            "intercepts", [f"{x}.intercept" for x in panel.intercept_names]
        )

    @staticmethod
    def applies(panel: Panel) -> bool:
        return panel.clusters is not None

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        p, n, size = self.p, self.n_inner, self.layout.size
        T = padded(steps.T, size)
        T[..., :p, n:] = np.tile(np.eye(p) if steps.J is None else steps.J, self.panel.n_levels)
        T[..., n:, n:] = np.eye(size - n)

        def adjoint(grad: Steps, cells: Matrices) -> Steps:
            by_level = grad.T[:, :p, n:].reshape(len(grad.T), p, -1, p)
            return grad.leading(n)._replace(J=by_level.sum(axis=2))

        return Steps(T, padded(steps.W, size), padded_vector(steps.c, size), steps.J), adjoint
