"""Dynamics with further lags, and with effects that change with moderators."""

import numpy as np

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.dynamics.measures import System
from marstab.numerics import linalg
from marstab.specification.parts.one_step import OneStep
from marstab.specification.parts.system import Gradient, Steps, by_group, padded
from marstab.specification.structure import Matrices


class WithCauses(OneStep):
    """x[t] = A + (B + sum of z[t] B_z) x[t-1] + B_2 x[t-2] + ... + C u[t] + w, in companion form.

    After the species, the state holds the earlier values that the next step needs.
    """

    is_plain = False

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        p, self._delayed, self._moderated = (
            self.p,
            panel.regressors.delayed,
            panel.regressors.moderated,
        )
        self.state_names += [panel.covariates[column] for column in self._delayed.column]
        self.past_slots, self.past_variables = np.arange(p, self.n_states), self._delayed.species
        self.can_set_B = not self.past_slots.size
        self._shift, latest = np.zeros((self.n_states,) * 2), list(range(p))
        for slot, species in enumerate(self.past_variables.tolist(), p):
            self._shift[slot, latest[species]], latest[species] = 1, slot
        # Each moderated effect adds to its species' column of B.
        self._to_column = np.eye(self.n_states)[self._moderated.species]
        self._z = panel.filled_u[:, self._moderated.moderator]
        if self._moderated.column.size:
            self.kind = np.arange(len(panel.group))

    def _companion(self, m: Matrices) -> FloatArray:
        T = padded(m.B, len(self.past_slots)) + self._shift
        T[..., : self.p, self.p :] = m.C[..., self._delayed.column]
        return T

    def _with_past(self, values: FloatArray) -> FloatArray:
        """Values for the species along the last axis, with zeros for the rest of the state."""
        return values @ np.eye(self.p, self.n_states)

    def steps(self, m: Matrices) -> Steps:
        T, W, group = self._companion(m), padded(m.Q, len(self.past_slots)), self.panel.group
        if self._moderated.column.size:
            T, W = T[..., group, :, :], W[..., group, :, :]
            slopes = m.C[..., self._moderated.column][..., group, :, :]
            T[..., : self.p, :] += (slopes * self._z[:, None]) @ self._to_column
        return Steps(T, W, self._with_past(super().steps(m).c))

    def pull_back(self, m: Matrices, grad: Gradient, cells: Matrices) -> None:
        p, grad_T, grad_W = self.p, grad.T[:, : self.p], grad.W
        if self._moderated.column.size:
            grad_slopes = grad_T @ self._to_column.T * self._z[:, None]
            cells.C[..., self._moderated.column] += by_group(self.panel, grad_slopes)
            grad_T, grad_W = by_group(self.panel, grad_T), by_group(self.panel, grad_W)
        cells.B[:] += grad_T[..., :p]
        cells.C[..., self._delayed.column] += grad_T[..., p:]
        cells.Q[:] += grad_W[:, :p, :p]
        self._pull_back_inputs(grad.c[:, :p], cells)

    def impact(self, m: Matrices) -> FloatArray:
        return self._with_past(super().impact(m)).mT

    def carry(self) -> FloatArray | None:
        carried = self.panel.presample
        return None if carried is None else self._shift * carried[self.panel.firsts, None, None]

    def system(self, m: Matrices, at: FloatArray | None) -> System:
        """The moderators' own effects at those values are part of A."""
        panel, B = self.panel, self._companion(m)
        u = np.zeros(len(panel.covariates))
        u[panel.moderators] = panel.moderator_means if at is None else at
        B[..., : self.p, :] += (
            m.C[..., self._moderated.column] * u[self._moderated.moderator]
        ) @ self._to_column
        A, C = (
            self._with_past(m.A + linalg.apply(m.C, u)),
            self._with_past(m.C[..., panel.is_exog].mT).mT,
        )
        return System(
            B, padded(m.Q, len(self.past_slots)), A, C, past=tuple(self.past_variables.tolist())
        )
