"""Process noise whose size differs from row to row."""

from marstab.data.panel import Panel
from marstab.specification.parts.system import Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.layout import StateLayout, StepKinds
from marstab.specification.transforms.transform import Adjoint, Transform


class NoiseScale(Transform):
    """Multiplies the species' noise by each row's known scale. Q is that of a scale of 1."""

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        assert panel.noise_scale is not None
        self._squared = panel.noise_scale[kinds.row, None, None] ** 2

    @staticmethod
    def applies(panel: Panel) -> bool:
        return panel.noise_scale is not None

    def _scaled(self, steps: Steps) -> Steps:
        return steps._replace(W=steps.W * self._squared)

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        return self._scaled(steps), lambda grad, cells: self._scaled(grad)
