"""Dynamics of species that arrive and die out."""

import numpy as np

from marstab.data.panel import Panel
from marstab.numerics import linalg
from marstab.specification.parts.one_step import OneStep
from marstab.specification.parts.system import Gradient, Steps, by_group
from marstab.specification.structure import Matrices


class WithAbsences(OneStep):
    """A step joins only the species that are there at both of its ends.

    An absent species' slot holds an exact 0. One that arrives begins around its group's level,
    and its first sample is taken as given: see `Specification.updating`.
    """

    is_regression = is_plain = False
    has_own_noise = True

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        assert panel.present is not None
        self.kind, self._stays = np.arange(len(panel.group)), panel.present & panel.was_present
        self._acts = linalg.outer(self._stays, panel.was_present)
        self._varies = linalg.outer(self._stays, self._stays)
        mean, variance = (part[panel.group, : self.p] * panel.arrives for part in panel.moments)
        self._arrival = mean, variance[..., None] * np.eye(self.p)

    def steps(self, m: Matrices) -> Steps:
        (B, Q, drift), group = super().steps(m), self.panel.group
        W = Q[..., group, :, :] * self._varies + self._arrival[1]
        return Steps(B[..., group, :, :] * self._acts, W, drift * self._stays + self._arrival[0])

    def pull_back(self, m: Matrices, grad: Gradient, cells: Matrices) -> None:
        cells.B[:] += by_group(self.panel, grad.T * self._acts)
        cells.Q[:] += by_group(self.panel, grad.W * self._varies)
        self._pull_back_inputs(grad.c * self._stays, cells)
