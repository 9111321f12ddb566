"""Rows at times whose effects the fit has not seen."""

from marstab.data.panel import Panel
from marstab.specification.parts.system import Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.layout import StateLayout, StepKinds
from marstab.specification.transforms.transform import Adjoint, Transform


class NewTimes(Transform):
    """Takes each such effect as further noise, with the covariance of the effects that it has."""

    changes_noise = True

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        assert panel.times is not None
        codes = panel.times.coding.codes
        self._products = codes.T @ codes / codes.any(axis=1).sum()
        # An effect is a rate in continuous time, and lasts for the whole interval.
        self._weight = (panel.at_new_time * panel.step_lengths)[kinds.row, None, None]

    @staticmethod
    def applies(panel: Panel) -> bool:
        return bool(panel.at_new_time.any())

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        effects = m.C[..., self.panel.time_columns]
        cov = self.kinds.from_groups(effects @ self._products @ effects.mT)

        def adjoint(grad: Steps, cells: Matrices) -> Steps:
            grad_cov = self.kinds.sum_by_group(grad.W * self._weight)
            cells.C[..., self.panel.time_columns] += 2 * grad_cov @ effects @ self._products
            return grad

        return steps._replace(W=steps.W + self._weight * cov), adjoint
