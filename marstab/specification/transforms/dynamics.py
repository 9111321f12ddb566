"""The pipeline: the species' own steps, and then the transforms that a model has, in order."""

from collections.abc import Callable

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.data.panel import Panel
from marstab.dynamics.measures import System
from marstab.numerics import linalg
from marstab.numerics.linalg import padded_vector
from marstab.specification.state_space import Steps, effect_by_row, effect_gradient
from marstab.specification.structure import Matrices
from marstab.specification.transforms.adjustments import Deviations, NewTimes, NoiseScale, Presence
from marstab.specification.transforms.continuous import Discretise
from marstab.specification.transforms.further_states import Factors, Lags, RandomIntercepts
from marstab.specification.transforms.latent import LatentProcesses
from marstab.specification.transforms.layout import StateLayout, StepKinds
from marstab.specification.transforms.transform import Transform


class Coefficients:
    """x[t] = A + B x[t-1] + C u[t] + w, plus B_z (x[t-1] - x0) (z[t] - z0) for each moderator z."""

    def __init__(self, panel: Panel, kinds: StepKinds) -> None:
        self.panel, self.kinds, p = panel, kinds, len(panel.species)
        self._moderated = panel.regressors.moderated
        self._column_of_B = np.eye(p)[self._moderated.species]
        self._z = self._moderated.factors(panel.filled_u[kinds.row])
        self.inputs = np.column_stack([np.ones(len(panel.u)), self._inputs(panel.filled_u)])
        self._input_columns = np.append(0, panel.columns.covariates)

    def _inputs(self, u: FloatArray) -> FloatArray:
        """What each column of C multiplies, apart from the state."""
        inputs, moderated = u * self.panel.is_input, self._moderated
        inputs[..., moderated.column] = -moderated.x0 * moderated.factors(u)
        return inputs

    def _change_in_B(self, C: FloatArray, z: FloatArray) -> FloatArray:
        return (C[..., self._moderated.column] * z[..., None, :]) @ self._column_of_B

    def forward(self, m: Matrices) -> tuple[Steps, Callable[[Steps, Matrices], None]]:
        """The steps, and a function that adds their gradient to that by cell."""
        kinds, columns = self.kinds, self._moderated.column
        T, W = kinds.from_strata(m.B), kinds.from_strata(m.noise)
        if columns.size:
            T = T + self._change_in_B(kinds.from_strata(m.C), self._z)
        c = effect_by_row(self.panel, m.coef[..., self._input_columns], self.inputs)

        def adjoint(grad: Steps, cells: Matrices) -> None:
            cells.B[:] += kinds.sum_by_stratum(grad.T)
            cells.noise[:] += kinds.sum_by_stratum(grad.W)
            cells.coef[..., self._input_columns] += effect_gradient(self.panel, grad.c, self.inputs)
            if columns.size:
                grad_slopes = grad.T @ self._column_of_B.T * self._z[:, None]
                cells.C[..., columns] += kinds.sum_by_stratum(grad_slopes)

        return Steps(T, W, c), adjoint

    def system(self, m: Matrices, at: FloatArray | None) -> System:
        """Each stratum's system with the moderators `at` these values, or else at their means.

        The moderators' own effects there are part of A.
        """
        panel, A, B = self.panel, m.A, m.B
        if panel.moderators.size:
            u = np.zeros(len(panel.covariates))
            u[panel.moderators] = panel.moderator_means if at is None else at
            B = B + self._change_in_B(m.C, self._moderated.factors(u))
            A = A + linalg.apply(m.C, self._inputs(u))
        return System(B, m.noise, A, m.C[..., panel.is_exog])


# Presence comes last, so that nothing that the others add can reach an absent species.
TRANSFORMS: tuple[type[Transform], ...] = (
    Deviations,
    NoiseScale,
    NewTimes,
    Discretise,
    Lags,
    LatentProcesses,
    Factors,
    RandomIntercepts,
    Presence,
)


class Dynamics:
    """T, W and c of a whole model."""

    def __init__(self, panel: Panel) -> None:
        self.p, self.kinds = len(panel.species), StepKinds(panel)
        self.coefficients = Coefficients(panel, self.kinds)
        self.layout = StateLayout().with_block("species", panel.species, range(self.p))
        self.transforms: list[Transform] = []
        for transform in TRANSFORMS:
            if transform.applies(panel):
                self.transforms.append(transform(panel, self.kinds, self.layout))
                self.layout = self.transforms[-1].layout
        self.slots: IntArray = np.array(self.layout.variables)
        # Whether the states are the species, and each step is its stratum's B and Q.
        self.is_plain = self.kinds.are_strata and not self.transforms
        self.has_plain_steps = self.is_plain or (
            bool(self.transforms) and all(x.keeps_steps for x in self.transforms)
        )
        self.is_regression = all(x.keeps_regression for x in self.transforms)
        self.changes_noise = any(x.changes_noise for x in self.transforms)
        self.can_set_B = all(x.keeps_B for x in self.transforms)

    def forward(self, m: Matrices) -> tuple[Steps, Callable[[Steps, Matrices], None]]:
        """The steps, and a function that adds their gradient to that by cell."""
        steps, to_cells = self.coefficients.forward(m)
        adjoints = []
        for transform in self.transforms:
            steps, adjoint = transform.forward(m, steps)
            adjoints.append(adjoint)

        def pull_back(grad: Steps, cells: Matrices) -> None:
            for adjoint in reversed(adjoints):
                grad = adjoint(grad, cells)
            to_cells(grad, cells)

        return steps, pull_back

    def system(self, m: Matrices, at: FloatArray | None = None) -> System:
        """Each stratum's system of one step, with any moderators `at` some values or means."""
        system = self.coefficients.system(m, at)
        for transform in self.transforms:
            system = transform.system(m, system)
        return system

    def impact(self, m: Matrices) -> FloatArray:
        """The state's response to each variable's noise: (strata, states, variables)."""
        impact = np.broadcast_to(np.eye(self.p), m.B.shape)
        for transform in self.transforms:
            impact = transform.impact(m, impact)
        return padded_vector(impact.mT, self.layout.size).mT

    def responding(self, m: Matrices) -> FloatArray:
        """Each stratum's T for the moving slots, in one step at the moderators' means."""
        T = self.system(m).B
        for transform in self.transforms:
            T = transform.responding(m, T)
        return T
