"""Effects from more than one step back."""

from dataclasses import replace

from marstab._base import FloatArray
from marstab.data.panel import Panel
from marstab.dynamics.measures import System
from marstab.numerics.linalg import padded, padded_vector
from marstab.specification.parts.system import Steps
from marstab.specification.structure import Matrices
from marstab.specification.transforms.layout import Past, StateLayout, StepKinds, shift_matrix
from marstab.specification.transforms.transform import Adjoint, Transform


class Lags(Transform):
    """Adds B_2 x[t-2] + B_3 x[t-3] + ..., in companion form: the state keeps those values."""

    keeps_regression = True
    keeps_B = False

    def __init__(self, panel: Panel, kinds: StepKinds, inner: StateLayout) -> None:
        super().__init__(panel, kinds, inner)
        self._delayed = panel.regressors.delayed
        past, latest = [], list(inner.variables)
        for slot, species in enumerate(self._delayed.species.tolist(), inner.size):
            past.append(Past(slot, latest[species], species))
            latest[species] = slot
        names = [panel.covariates[column] for column in self._delayed.column]
        self.layout = inner.with_block("lags", names, past=past)
        self._shift = shift_matrix(past, self.layout.size)

    @staticmethod
    def applies(panel: Panel) -> bool:
        return panel.regressors.order > 1

    def _companion(self, T: FloatArray, effects: FloatArray) -> FloatArray:
        companion = padded(T, self.layout.size) + self._shift
        companion[..., : self.p, self.n_inner :] = effects
        return companion

    def forward(self, m: Matrices, steps: Steps) -> tuple[Steps, Adjoint]:
        size, columns = self.layout.size, self._delayed.column
        T = self._companion(steps.T, self.kinds.from_groups(m.C[..., columns]))

        def adjoint(grad: Steps, cells: Matrices) -> Steps:
            cells.C[..., columns] += self.kinds.sum_by_group(grad.T[:, : self.p, self.n_inner :])
            return grad.leading(self.n_inner)

        return Steps(T, padded(steps.W, size), padded_vector(steps.c, size)), adjoint

    def system(self, m: Matrices, system: System) -> System:
        size = self.layout.size
        return replace(
            system,
            B=self._companion(system.B, m.C[..., self._delayed.column]),
            Q=padded(system.Q, size),
            A=padded_vector(system.A, size),
            C=padded_vector(system.C.mT, size).mT,
            past=tuple(self._delayed.species.tolist()),
        )
