"""Species that arrive and die out."""

import numpy as np

from marstab.data.panel import Panel
from marstab.numerics.linalg import outer, padded_vector
from marstab.specification.parts.system import Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.layout import StateLayout, StepKinds
from marstab.specification.transforms.transform import Adjoint, Transform


class Presence(Transform):
    """Lets a step join only the species that are there at both of its ends.

    An absent species' slot holds an exact 0. One that arrives begins around its group's level,
    and its first sample is taken as given: see `Specification.arrivals`.
    """

    changes_noise = True

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        assert panel.present is not None
        size, row = inner.size, kinds.row
        was_there = padded_vector(panel.was_present, size, True)
        self._stays = was_there & padded_vector(panel.present, size, True)
        self._acts = outer(self._stays[row], was_there[row])
        self._varies = outer(self._stays[row], self._stays[row])
        mean, variance = (part[panel.group, : self.p] * panel.arrives for part in panel.moments)
        self._arrival_mean = padded_vector(mean, size)
        self._arrival_cov = padded_vector(variance[row], size)[..., None] * np.eye(size)

    @staticmethod
    def applies(panel: Panel) -> bool:
        return panel.present is not None

    def _masked(self, steps: Steps) -> Steps:
        return Steps(steps.T * self._acts, steps.W * self._varies, steps.c * self._stays)

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        T, W, c, _ = self._masked(steps)
        J = self._stays[self.kinds.row, : self.p, None] * np.eye(self.p)

        def adjoint(grad: Steps, cells: Matrices) -> Steps:
            return self._masked(grad)

        return Steps(T, W + self._arrival_cov, c + self._arrival_mean, J), adjoint
