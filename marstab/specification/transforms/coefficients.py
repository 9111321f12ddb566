"""The start of the pipeline: the species' own steps, from the cells of A, B, C and Q."""

from collections.abc import Callable

import numpy as np

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.dynamics.measures import System
from marstab.numerics import linalg
from marstab.specification.parts.system import Steps, effect_by_row, effect_gradient
from marstab.specification.structure import Matrices
from marstab.specification.transforms.layout import StepKinds


class Coefficients:
    """x[t] = A + B x[t-1] + C u[t] + w, plus B_z (x[t-1] - x0) (z[t] - z0) for each moderator z."""

    def __init__(self, panel: Panel, kinds: StepKinds) -> None:
        self.panel, self.kinds, p = panel, kinds, len(panel.species)
        self._moderated = panel.regressors.moderated
        self._column_of_B = np.eye(p)[self._moderated.species]
        self._z = self._moderated.factors(panel.filled_u[kinds.row])
        self.inputs = np.column_stack([np.ones(len(panel.u)), self._inputs(panel.filled_u)])
        self._input_columns = np.append(0, 1 + p + np.arange(len(panel.covariates)))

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
        T, W = kinds.from_groups(m.B), kinds.from_groups(m.noise)
        if columns.size:
            T = T + self._change_in_B(kinds.from_groups(m.C), self._z)
        c = effect_by_row(self.panel, m.coef[..., self._input_columns], self.inputs)

        def adjoint(grad: Steps, cells: Matrices) -> None:
            cells.B[:] += kinds.sum_by_group(grad.T)
            cells.noise[:] += kinds.sum_by_group(grad.W)
            cells.coef[..., self._input_columns] += effect_gradient(self.panel, grad.c, self.inputs)
            if columns.size:
                grad_slopes = grad.T @ self._column_of_B.T * self._z[:, None]
                cells.C[..., columns] += kinds.sum_by_group(grad_slopes)

        return Steps(T, W, c), adjoint

    def system(self, m: Matrices, at: FloatArray | None) -> System:
        """Each group's system with the moderators `at` these values, or else at their means.

        The moderators' own effects there are part of A.
        """
        panel, A, B = self.panel, m.A, m.B
        if panel.moderators.size:
            u = np.zeros(len(panel.covariates))
            u[panel.moderators] = panel.moderator_means if at is None else at
            B = B + self._change_in_B(m.C, self._moderated.factors(u))
            A = A + linalg.apply(m.C, self._inputs(u))
        return System(B, m.noise, A, m.C[..., panel.is_exog])
