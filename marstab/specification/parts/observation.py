"""How the samples see the state."""

import numpy as np

from marstab._base import FloatArray, IntArray
from marstab.data.panel import Panel
from marstab.specification.parameters import Matrices, Structure
from marstab.specification.parts.one_step import OneStep
from marstab.specification.parts.system import (
    Gradient,
    Sampling,
    effect_by_row,
    effect_gradient,
)


class Observation:
    """y = Z x + d + v. The variance of a sample's error v is R plus its own known part.

    The errors of two replicates are independent.
    """

    def __init__(self, panel: Panel, structure: Structure, dynamics: OneStep) -> None:
        self.panel, self.variable = panel, panel.variable_of_series
        rows, replicates, p = panel.y.shape
        self.slot = dynamics.slots[self.variable]
        self.Z = np.eye(dynamics.n_states)[self.slot]
        self.shares_states = len(self.variable) > len(dynamics.slots)
        # One series of each variable stands for it in predictions.
        self.reported = np.unique(self.variable, return_index=True)[1]
        visit = np.zeros(len(self.variable))
        visit[: replicates * p] = np.arange(replicates).repeat(p)
        self._same_visit = visit[:, None] == visit

        self._known: FloatArray | None = None
        self.kind: IntArray = panel.group  # which of the matrices H each row has
        self._group_of_kind = np.arange(panel.n_groups)
        if panel.known_variance is not None:
            self._known = np.zeros((rows, len(self.variable)))
            self._known[:, : replicates * p] = np.nan_to_num(panel.known_variance).reshape(rows, -1)
            self.kind, self._group_of_kind = np.arange(rows), panel.group
        elif structure.same_in_all_groups("R"):
            self.kind, self._group_of_kind = np.zeros(rows, dtype=np.intp), self._group_of_kind[:1]

        self.has_error = bool(structure.nonzero.R.any()) or self._known is not None
        self.estimates_error = bool((structure.index.R >= 0).any())
        self.has_offset = not panel.in_state.all()
        self._inputs = panel.filled_u * ~panel.in_state
        self._species_of_series = np.eye(len(dynamics.slots), p)[self.variable]

    @property
    def is_regression(self) -> bool:
        """Whether the samples are the state itself."""
        return not self.has_error and not self.has_offset

    def sampling(self, m: Matrices) -> Sampling:
        H, d = m.R[..., self._group_of_kind, :, :], None
        if self.shares_states:
            H = H[..., self.variable[:, None], self.variable] * self._same_visit
        if self._known is not None:
            H = H + self._known[..., None] * np.eye(len(self.variable))
        if self.has_offset:
            d = effect_by_row(self.panel, m.C, self._inputs) @ self._species_of_series.T
        return Sampling(H, d)

    def pull_back(self, by: Gradient, into: Matrices) -> None:
        """Add the gradient by the cells that `sampling` reads to `into`."""
        if by.variance is not None:
            by_group = np.add.reduceat(by.variance, [span.start for span in self.panel.spans])
            identity = np.eye(into.R.shape[-1])
            into.R[:] += (by_group @ identity[self.variable])[..., None] * identity
        if by.d is not None:
            into.C[:] += effect_gradient(self.panel, by.d @ self._species_of_series, self._inputs)
