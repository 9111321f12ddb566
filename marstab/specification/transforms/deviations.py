"""Sites whose B deviates from their group's."""

from marstab.data.panel import Panel
from marstab.numerics import linalg
from marstab.numerics.grouping import totals
from marstab.specification.parts.system import Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.layout import StateLayout, StepKinds
from marstab.specification.transforms.transform import Adjoint, Transform


class Deviations(Transform):
    """Adds dB (x[t-1] - the site's mean) to each step, so that dB does not move that mean."""

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        assert panel.sites is not None
        self._site, self._site_of_kind = panel.sites.number, panel.sites.number[kinds.row]
        self._centres = panel.sites.centres[self._site] * panel.was_present

    @staticmethod
    def applies(panel: Panel) -> bool:
        return panel.sites is not None

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        T = steps.T + m.dB[..., self._site_of_kind, :, :]
        c = steps.c - linalg.apply(m.dB[..., self._site, :, :], self._centres)

        def adjoint(grad: Steps, cells: Matrices) -> Steps:
            cells.dB[:] += totals(grad.T, self._site_of_kind, len(cells.dB))
            cells.dB[:] -= totals(linalg.outer(grad.c, self._centres), self._site, len(cells.dB))
            return grad

        return steps._replace(T=T, c=c), adjoint
