"""Random intercepts, as states that never change. `parts.cluster_start` has their distribution."""

import numpy as np

from marstab.data.panel import Panel
from marstab.numerics.linalg import padded, padded_vector
from marstab.specification.parts.system import Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.layout import StateLayout, StepKinds
from marstab.specification.transforms.transform import Adjoint, Transform


class RandomIntercepts(Transform):
    """Adds a state for each species and level, which acts at every step as its group's A does."""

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
